//! Stores findings and acceptances.

use std::collections::BTreeMap;

use rusqlite::{Row, params};

use super::{History, named};
use crate::audit::tracking::Tracked;
use crate::audit::{Acceptance, Finding};
use crate::model::Time;
use crate::report::monitor::{Accepted, StoredFinding};

const COLUMNS: &str = "SELECT rowid, watch, first_run, detail FROM findings";

fn stored(row: &Row<'_>) -> anyhow::Result<StoredFinding> {
    Ok(StoredFinding {
        row: row.get(0)?,
        watch: row.get(1)?,
        first_run: row.get(2)?,
        tracked: serde_json::from_str(&row.get::<_, String>(3)?)?,
    })
}

impl History {
    pub(in crate::monitor::audit) fn open_findings(
        &self,
        watch: &str,
    ) -> anyhow::Result<Vec<StoredFinding>> {
        self.rows(
            &format!("{COLUMNS} WHERE watch = ? AND until IS NULL ORDER BY rowid"),
            [watch],
            stored,
        )
    }

    /// The newest first. Notices are left out, since a large set of vantage points has thousands a week.
    pub(super) fn ended_findings(
        &self,
        watch: &str,
        since: Time,
        most: u32,
    ) -> anyhow::Result<Vec<StoredFinding>> {
        let query = format!(
            "{COLUMNS} WHERE watch = ? AND until >= ? AND severity != 'notice' ORDER BY until DESC LIMIT ?"
        );
        self.rows(&query, params![watch, since.0, most], stored)
    }

    /// `run` is the number of the run that showed it.
    pub(in crate::monitor::audit) fn add_finding(
        &self,
        watch: &str,
        tracked: Tracked,
        run: Option<u32>,
    ) -> anyhow::Result<StoredFinding> {
        let Finding {
            id, kind, severity, ..
        } = &tracked.finding;
        self.change(
            "INSERT INTO findings VALUES (?, ?, ?, ?, ?, NULL, NULL, ?, ?)",
            params![
                watch,
                id,
                kind.name(),
                severity.name(),
                tracked.since.0,
                run,
                serde_json::to_string(&tracked)?
            ],
        )?;
        Ok(StoredFinding {
            row: self.0.last_insert_rowid(),
            watch: watch.to_owned(),
            first_run: run,
            tracked,
        })
    }

    pub(in crate::monitor::audit) fn update_finding(
        &self,
        finding: &StoredFinding,
    ) -> anyhow::Result<()> {
        let end = finding
            .tracked
            .end
            .map(|(time, ending)| (time.0, ending.name()));
        let (until, ending) = end.unzip();
        self.change(
            "UPDATE findings SET until = ?, ending = ?, detail = ? WHERE rowid = ?",
            params![
                until,
                ending,
                serde_json::to_string(&finding.tracked)?,
                finding.row
            ],
        )
    }

    pub(in crate::monitor::audit) fn accept(
        &self,
        watch: &str,
        finding: &Finding,
        acceptance: &Acceptance,
        now: Time,
    ) -> anyhow::Result<()> {
        let until = acceptance.until.map(|time| time.0);
        for part in &finding.parts {
            let values = params![
                watch,
                part,
                finding.kind.name(),
                now.0,
                acceptance.note,
                until
            ];
            self.change("REPLACE INTO acceptances VALUES (?, ?, ?, ?, ?, ?)", values)?;
        }
        Ok(())
    }

    /// Those that hold at a time.
    pub(in crate::monitor::audit) fn accepted(
        &self,
        watch: &str,
        time: Time,
    ) -> anyhow::Result<Vec<Accepted>> {
        let query = "SELECT id, kind, time, note, until FROM acceptances WHERE watch = ? AND (until IS NULL OR until > ?)";
        self.rows(query, params![watch, time.0], |row| {
            Ok(Accepted {
                id: row.get(0)?,
                kind: named(row.get(1)?)?,
                time: Time(row.get(2)?),
                acceptance: Acceptance {
                    note: row.get(3)?,
                    until: row.get::<_, Option<u32>>(4)?.map(Time),
                },
            })
        })
    }

    pub(in crate::monitor::audit) fn acceptances(
        &self,
        watch: &str,
        time: Time,
    ) -> anyhow::Result<BTreeMap<String, Acceptance>> {
        let all = self.accepted(watch, time)?.into_iter();
        Ok(all
            .map(|accepted| (accepted.id, accepted.acceptance))
            .collect())
    }

    /// To accept one outage is not to accept the next. So without a date, such an acceptance ends with its fault.
    pub(in crate::monitor::audit) fn forget_past_faults(
        &self,
        watch: &str,
        time: Time,
        is_past: impl Fn(&Accepted) -> bool,
    ) -> anyhow::Result<()> {
        for accepted in self.accepted(watch, time)? {
            if accepted.kind.is_passing()
                && accepted.acceptance.until.is_none()
                && is_past(&accepted)
            {
                self.change(
                    "DELETE FROM acceptances WHERE watch = ? AND id = ?",
                    [watch, &accepted.id],
                )?;
            }
        }
        Ok(())
    }
}
