//! Stores findings.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::Range;

use rusqlite::{Row, params};

use super::{History, named};
use crate::audit::tracking::Tracked;
use crate::audit::{Finding, Role};
use crate::model::Time;
use crate::report::monitor::StoredFinding;

const COLUMNS: &str = "SELECT rowid, watch, first_run, detail FROM findings";

fn stored(row: &Row<'_>) -> anyhow::Result<StoredFinding> {
    Ok(StoredFinding {
        row: row.get(0)?,
        watch: row.get(1)?,
        first_run: row.get(2)?,
        tracked: serde_json::from_str(&row.get::<_, String>(3)?)?,
        silence: None,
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

    /// The last `most` that lasted into a period and are wanted, the newest first. Notices are left out,
    /// since a large set of vantage points has thousands a week.
    pub(in crate::monitor::audit) fn ended_findings(
        &self,
        watch: &str,
        period: &Range<Time>,
        is_wanted: impl Fn(&StoredFinding) -> bool,
        most: usize,
    ) -> anyhow::Result<Vec<StoredFinding>> {
        let query = format!(
            "{COLUMNS} WHERE watch = ? AND until >= ? AND since < ? AND severity != 'notice' ORDER BY until DESC"
        );
        let mut statement = self.0.prepare(&query)?;
        let all = statement.query_and_then(params![watch, period.start.0, period.end.0], stored)?;
        let wanted = all.filter(|read| read.as_ref().map_or(true, &is_wanted));
        wanted.take(most).collect()
    }

    /// The last `most` with this id that have ended, in any watch, the newest first.
    pub(in crate::monitor::audit) fn ended_with_id(
        &self,
        id: &str,
        most: usize,
    ) -> anyhow::Result<Vec<StoredFinding>> {
        let query = format!(
            "{COLUMNS} INDEXED BY findings_by_id WHERE watch IN (SELECT name FROM watches) AND id = ? AND until NOT NULL ORDER BY until DESC LIMIT ?"
        );
        self.rows(&query, params![id, most as i64], stored)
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
            silence: None,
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

    /// The finding with this id that ended last.
    pub(in crate::monitor::audit) fn last_ended(
        &self,
        watch: &str,
        id: &str,
    ) -> anyhow::Result<Option<Tracked>> {
        let query = format!(
            "{COLUMNS} INDEXED BY findings_by_id WHERE watch = ? AND id = ? AND until NOT NULL ORDER BY rowid DESC LIMIT 1"
        );
        let mut rows = self.rows(&query, [watch, id], stored)?;
        Ok(rows.pop().map(|stored| stored.tracked))
    }

    pub(in crate::monitor::audit) fn watches_with_open_findings(
        &self,
    ) -> anyhow::Result<Vec<String>> {
        let query = "SELECT name FROM watches WHERE EXISTS (SELECT 1 FROM findings WHERE watch = name AND until IS NULL)";
        self.rows(query, [], |row| Ok(row.get(0)?))
    }

    /// Those of the watch's addresses, unless there is no finding to look them up for.
    pub(in crate::monitor::audit) fn roles_for(
        &self,
        watch: &str,
        findings: &[StoredFinding],
    ) -> anyhow::Result<BTreeMap<IpAddr, Role>> {
        if findings.is_empty() {
            return Ok(BTreeMap::new());
        }
        self.roles(watch)
    }

    pub(in crate::monitor::audit) fn roles(
        &self,
        watch: &str,
    ) -> anyhow::Result<BTreeMap<IpAddr, Role>> {
        let query = "SELECT address, zone, name, provider FROM addresses WHERE watch = ?";
        let rows = self.rows(query, [watch], |row| {
            let role = Role {
                zone: row.get(1)?,
                name: row.get(2)?,
                provider: row.get(3)?,
            };
            Ok((named(row.get(0)?)?, role))
        })?;
        Ok(rows.into_iter().collect())
    }
}
