//! Stores what service levels need, for much longer than the runs.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;
use std::ops::Range;

use rusqlite::{OptionalExtension, params};

use super::{History, Run, named};
use crate::audit::Role;
use crate::model::{DAY, Time};
use crate::sla::SharedSerials;

/// Thirteen months, so that a month can be compared with the same month of the year before.
const KEEP_TESTS: u32 = 400 * DAY;

/// The tests of one run on one day.
pub(in crate::monitor::audit) struct PackedTests {
    pub(in crate::monitor::audit) first: Time,
    pub(in crate::monitor::audit) last: Time,
    pub(in crate::monitor::audit) log: Vec<u8>,
    pub(in crate::monitor::audit) shared_serials: SharedSerials,
}

/// What an address was for, and when.
pub(in crate::monitor::audit) struct Tenure {
    pub(in crate::monitor::audit) watch: String,
    pub(in crate::monitor::audit) address: IpAddr,
    pub(in crate::monitor::audit) role: Role,
    pub(in crate::monitor::audit) first: Time,
    pub(in crate::monitor::audit) last: Time,
    pub(in crate::monitor::audit) is_current: bool,
}

/// Chooses the rows with tests between two times.
const DURING: &str = "day > ?1 - 86400 AND day < ?2 AND last >= ?1 AND first < ?2";

impl History {
    /// Does nothing if another process has stored the run's tests meanwhile.
    pub(in crate::monitor::audit) fn add_tests(
        &self,
        watch: &str,
        run: &Run,
        days: &[PackedTests],
    ) -> anyhow::Result<()> {
        let mark = "UPDATE runs SET has_tests = 1 WHERE watch = ? AND number = ? AND NOT has_tests";
        if self.0.execute(mark, params![watch, run.number])? == 0 {
            return Ok(());
        }
        for PackedTests {
            first,
            last,
            log,
            shared_serials,
        } in days
        {
            for (address, lowest) in shared_serials {
                self.change(
                    "INSERT INTO shared_serials VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE SET since = ?3 WHERE since > ?3",
                    params![address.to_string(), lowest.to_string(), first.0],
                )?;
            }
            let day = first.floor(DAY).0;
            self.change(
                "INSERT INTO tests VALUES (NULL, ?, ?, ?, ?, ?, ?)",
                params![watch, run.age, day, first.0, last.0, log],
            )?;
            // A day's summary also looks at the tests of up to two days around it.
            self.change(
                "INSERT OR IGNORE INTO unsummarised_days
                 SELECT DISTINCT day FROM tests WHERE day BETWEEN ?1 - 2 * 86400 AND ?1 + 2 * 86400",
                [day],
            )?;
        }
        Ok(())
    }

    /// Those of a run with these tests. Unless the run is late or from an older version, the watch's other
    /// roles are over.
    pub(in crate::monitor::audit) fn add_roles(
        &self,
        watch: &str,
        roles: &BTreeMap<IpAddr, Role>,
        tests: &[PackedTests],
        is_newest: bool,
    ) -> anyhow::Result<()> {
        let Some((PackedTests { first, .. }, PackedTests { last, .. })) =
            tests.first().zip(tests.last())
        else {
            return Ok(());
        };
        let query = "SELECT rowid FROM roles WHERE watch = ? AND is_current AND ?";
        let mut ended =
            BTreeSet::from_iter(self.rows(query, params![watch, is_newest], |row| {
                Ok(row.get::<_, i64>(0)?)
            })?);
        let mut extend = self.0.prepare(
            "UPDATE roles SET first = min(first, ?6), last = max(last, ?7) WHERE rowid = (
                SELECT rowid FROM roles WHERE (watch, address, zone, name, provider) = (?1, ?2, ?3, ?4, ?5) AND (is_current OR NOT ?8)
                ORDER BY max(first - ?7, ?6 - last) LIMIT 1) RETURNING rowid",
        )?;
        for (address, role) in roles {
            let [zone, name, provider] = [&role.zone, &role.name, &role.provider]
                .map(|text| text.as_deref().unwrap_or_default());
            let values = params![
                watch,
                address.to_string(),
                zone,
                name,
                provider,
                first.0,
                last.0,
                is_newest
            ];
            match extend
                .query_row(values, |row| row.get::<_, i64>(0))
                .optional()?
            {
                Some(row) => drop(ended.remove(&row)),
                None => self.change("INSERT INTO roles VALUES (?, ?, ?, ?, ?, ?, ?, ?)", values)?,
            }
        }
        let end = |row| self.change("UPDATE roles SET is_current = 0 WHERE rowid = ?", [row]);
        ended.into_iter().try_for_each(end)
    }

    pub(in crate::monitor::audit) fn serials_shared_before(
        &self,
        time: Time,
    ) -> anyhow::Result<SharedSerials> {
        let query = "SELECT address, lowest FROM shared_serials WHERE since < ?";
        let pairs = self.rows(query, [time.0], |row| {
            Ok((named(row.get(0)?)?, named(row.get(1)?)?))
        })?;
        Ok(pairs.into_iter().collect())
    }

    /// The one that began last comes first.
    pub(in crate::monitor::audit) fn tenures(&self) -> anyhow::Result<Vec<Tenure>> {
        let query = "SELECT watch, address, nullif(zone, ''), nullif(name, ''), nullif(provider, ''), first, last, is_current
            FROM roles ORDER BY first DESC, watch, address, zone, name, provider";
        self.rows(query, [], |row| {
            Ok(Tenure {
                watch: row.get(0)?,
                address: named(row.get(1)?)?,
                role: Role {
                    zone: row.get(2)?,
                    name: row.get(3)?,
                    provider: row.get(4)?,
                },
                first: Time(row.get(5)?),
                last: Time(row.get(6)?),
                is_current: row.get(7)?,
            })
        })
    }

    /// The rows with tests within some times: their number, and the highest id. Neither stays the same
    /// when they change.
    pub(in crate::monitor::audit) fn count_tests(
        &self,
        times: &Range<Time>,
    ) -> anyhow::Result<(u32, i64)> {
        let query = format!("SELECT count(*), coalesce(max(id), 0) FROM tests WHERE {DURING}");
        let read = |row: &rusqlite::Row<'_>| Ok((row.get(0)?, row.get(1)?));
        Ok(self
            .0
            .query_row(&query, [times.start.0, times.end.0], read)?)
    }

    pub(in crate::monitor::audit) fn packed_tests(
        &self,
        times: &Range<Time>,
    ) -> anyhow::Result<Vec<Vec<u8>>> {
        let query = format!("SELECT log FROM tests WHERE {DURING} ORDER BY day, first");
        self.rows(&query, [times.start.0, times.end.0], |row| Ok(row.get(0)?))
    }

    /// The time of the last test, and that of the first within thirteen months of it.
    pub(in crate::monitor::audit) fn span_of_tests(&self) -> anyhow::Result<Option<(Time, Time)>> {
        let query = "SELECT max(last) FROM tests WHERE day = (SELECT max(day) FROM tests)";
        let Some(last) = self.one_value(query, [])?.map(Time) else {
            return Ok(None);
        };
        let query = "SELECT first FROM tests WHERE day > ? ORDER BY day, first LIMIT 1";
        let first = self.one_value(query, [i64::from(last.0) - i64::from(KEEP_TESTS)])?;
        Ok(first.map(|first| (Time(first), last)))
    }

    pub(in crate::monitor::audit) fn summary(
        &self,
        day: Time,
        fingerprint: &[u8],
    ) -> anyhow::Result<Option<Vec<u8>>> {
        let query = "SELECT summary FROM summaries WHERE day = ? AND fingerprint = ?";
        self.one_value(query, params![day.0, fingerprint])
    }

    pub(in crate::monitor::audit) fn unsummarised_days(&self) -> anyhow::Result<Vec<Time>> {
        self.rows("SELECT day FROM unsummarised_days", [], |row| {
            Ok(Time(row.get(0)?))
        })
    }

    /// Replaces a day's summaries, each of which comes after its fingerprint.
    pub(in crate::monitor::audit) fn set_summaries(
        &self,
        day: Time,
        summaries: &[(Vec<u8>, Vec<u8>)],
    ) -> anyhow::Result<()> {
        self.change("DELETE FROM summaries WHERE day = ?", [day.0])?;
        summaries.iter().try_for_each(|(fingerprint, summary)| {
            self.change(
                "INSERT INTO summaries VALUES (?, ?, ?)",
                params![day.0, fingerprint, summary],
            )
        })
    }

    pub(in crate::monitor::audit) fn mark_summarised(&self, day: Time) -> anyhow::Result<()> {
        self.change("DELETE FROM unsummarised_days WHERE day = ?", [day.0])
    }

    /// Those that an older version stored, the oldest first.
    pub(in crate::monitor::audit) fn runs_without_tests(
        &self,
        watch: &str,
    ) -> anyhow::Result<Vec<Run>> {
        self.runs_where("watch = ? AND NOT has_tests ORDER BY id", watch)
    }

    /// By address and vantage point, the name of the node that was reached at a time.
    pub(in crate::monitor::audit) fn nodes_reached_at(
        &self,
        watch: &str,
        time: Time,
    ) -> anyhow::Result<HashMap<(IpAddr, String), String>> {
        let query = "SELECT address, vantage_point, name FROM visits JOIN nodes ON node = id
            WHERE watch = ?1 AND since <= ?2 AND (until IS NULL OR until > ?2)";
        let rows = self.rows(query, params![watch, time.0], |row| {
            Ok(((named(row.get(0)?)?, row.get(1)?), row.get(2)?))
        })?;
        Ok(rows.into_iter().collect())
    }

    /// The addresses that the watch's last run should have had.
    pub(super) fn watched_addresses(&self, watch: &str) -> anyhow::Result<BTreeSet<IpAddr>> {
        let query = "SELECT address FROM roles WHERE watch = ? AND is_current";
        Ok(self
            .rows(query, [watch], |row| named(row.get(0)?))?
            .into_iter()
            .collect())
    }

    /// They go by the watch's age, which no jump of a clock can raise.
    pub(in crate::monitor::audit) fn forget_old_tests(
        &self,
        watch: &str,
        newest: &Run,
        keep: u32,
    ) -> anyhow::Result<()> {
        let oldest = newest.age - i64::from(keep.max(KEEP_TESTS));
        self.change(
            "DELETE FROM tests WHERE watch = ? AND age < ?",
            params![watch, oldest],
        )?;
        self.change(
            "DELETE FROM summaries WHERE day < (SELECT min(day) FROM tests)",
            [],
        )?;
        self.change("DELETE FROM roles WHERE watch = ? AND NOT is_current AND last < (SELECT min(day) FROM tests)", [watch])
    }
}
