//! Stores which findings are accepted as normal, and which are silenced until a date.

use std::collections::BTreeMap;

use rusqlite::{Row, params};

use super::{History, named, pack, unpack};
use crate::audit::{Acceptance, Finding, Reference};
use crate::model::Time;
use crate::report::monitor::Accepted;

/// The parts that were accepted together with an id. The first release did not note the finding, and gave all
/// of them one time.
const TOGETHER: &str = "watch = ?1 AND (finding = ?2 OR (coalesce(finding, ''), time, kind) IN
    (SELECT coalesce(finding, ''), time, kind FROM acceptances WHERE watch = ?1 AND id = ?2))";

fn accepted(row: &Row<'_>) -> anyhow::Result<Accepted> {
    Ok(Accepted {
        id: row.get("id")?,
        kind: named(row.get("kind")?)?,
        time: Time(row.get("time")?),
        acceptance: Acceptance {
            note: row.get("note")?,
            until: row.get::<_, Option<u32>>("until")?.map(Time),
        },
    })
}

impl History {
    pub(in crate::monitor::audit) fn accept(
        &self,
        watch: &str,
        finding: &Finding,
        acceptance: &Acceptance,
        now: Time,
    ) -> anyhow::Result<()> {
        let (kind, until) = (finding.kind.name(), acceptance.until.map(|time| time.0));
        // A silence leaves alone what was accepted for good, and keeps its note when it is extended.
        let statement = "INSERT INTO acceptances VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7) ON CONFLICT DO UPDATE
            SET kind = ?3, time = ?4, note = iif(?6 IS NULL, ?5, coalesce(?5, note)), until = ?6, finding = ?7
            WHERE ?6 IS NULL OR until NOT NULL OR id = ?7";
        for part in &finding.parts {
            let values = params![watch, part, kind, now.0, acceptance.note, until, finding.id];
            self.change(statement, values)?;
        }
        if until.is_none() && !finding.addresses.is_empty() {
            let excerpt = pack(
                &self
                    .reference(watch)?
                    .excerpt(&finding.addresses, &finding.evidence),
            )?;
            let statement =
                "INSERT INTO excerpts VALUES (?, ?, ?, 0) ON CONFLICT DO UPDATE SET is_revoked = 0";
            self.change(statement, params![watch, finding.id, excerpt])?;
        }
        Ok(())
    }

    /// For a silence whose finding is not open now. Returns whether there is one.
    pub(in crate::monitor::audit) fn extend_silence(
        &self,
        watch: &str,
        id: &str,
        until: Time,
    ) -> anyhow::Result<bool> {
        let statement =
            format!("UPDATE acceptances SET until = ?3 WHERE until NOT NULL AND {TOGETHER}");
        Ok(self.0.execute(&statement, params![watch, id, until.0])? > 0)
    }

    /// Returns the parts that were accepted, and whether the next run can unlearn what they taught.
    pub(in crate::monitor::audit) fn revoke(
        &self,
        watch: &str,
        id: &str,
    ) -> anyhow::Result<(Vec<Accepted>, bool)> {
        let statement = format!(
            "UPDATE excerpts SET is_revoked = 1 WHERE watch = ?1 AND id IN (SELECT finding FROM acceptances WHERE {TOGETHER})"
        );
        let can_unlearn = self.0.execute(&statement, [watch, id])? > 0;
        let statement = format!("DELETE FROM acceptances WHERE {TOGETHER} RETURNING *");
        Ok((self.rows(&statement, [watch, id], accepted)?, can_unlearn))
    }

    /// Each after the id of its finding. An older one comes later, since it holds less of what was learned.
    pub(in crate::monitor::audit) fn revoked_excerpts(
        &self,
        watch: &str,
    ) -> anyhow::Result<Vec<(String, Reference)>> {
        let query =
            "SELECT id, reference FROM excerpts WHERE watch = ? AND is_revoked ORDER BY rowid DESC";
        self.rows(query, [watch], |row| {
            Ok((row.get(0)?, unpack(row.get_ref(1)?.as_blob()?)?))
        })
    }

    /// Forgets these excerpts, and those whose acceptances have ended.
    pub(in crate::monitor::audit) fn forget_excerpts(
        &self,
        watch: &str,
        ids: &[String],
    ) -> anyhow::Result<()> {
        self.change(
            "DELETE FROM excerpts WHERE watch = ?1 AND (id IN (SELECT value FROM json_each(?2))
             OR NOT is_revoked AND id NOT IN (SELECT finding FROM acceptances WHERE watch = ?1 AND finding NOT NULL))",
            [watch, &serde_json::to_string(ids)?],
        )
    }

    /// The acceptances and the silences that hold at a time.
    pub(in crate::monitor::audit) fn accepted(
        &self,
        watch: &str,
        time: Time,
    ) -> anyhow::Result<Vec<Accepted>> {
        let query = "SELECT * FROM acceptances WHERE watch = ? AND (until IS NULL OR until > ?)";
        self.rows(query, params![watch, time.0], accepted)
    }

    /// Those without a date, by id.
    pub(in crate::monitor::audit) fn acceptances(
        &self,
        watch: &str,
    ) -> anyhow::Result<BTreeMap<String, Acceptance>> {
        let all = self.accepted(watch, Time(u32::MAX))?.into_iter();
        Ok(all.map(|one| (one.id, one.acceptance)).collect())
    }

    /// To accept one outage is not to accept the next. So such an acceptance ends with its fault.
    pub(in crate::monitor::audit) fn forget_past_faults(
        &self,
        watch: &str,
        is_past: impl Fn(&Accepted) -> bool,
    ) -> anyhow::Result<()> {
        for one in self.accepted(watch, Time(u32::MAX))? {
            if one.kind.is_passing() && is_past(&one) {
                self.change(
                    "DELETE FROM acceptances WHERE watch = ? AND id = ?",
                    [watch, &one.id],
                )?;
            }
        }
        Ok(())
    }
}
