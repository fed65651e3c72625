//! The monitor's memory, in SQLite. Each thread has a connection of its own.

mod acceptances;
mod findings;
mod inputs;
mod runs;
mod status;
mod test_logs;
mod timelines;

use std::path::Path;

use anyhow::{Context, ensure};
use rusqlite::types::FromSql;
use rusqlite::{Connection, Params, Row, params};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

pub(super) use self::runs::Run;
pub(super) use self::test_logs::{PackedTests, Tenure};
use super::records;
use super::sight::{Crowds, Sight};
use crate::audit::Reference;
use crate::model::Time;
use crate::monitor::outbox::{self, BUSY_TIMEOUT, Outbox};

const FILE: &str = "history.sqlite";

/// Each brings a history from the version before to its own. The first makes it.
const VERSIONS: [&[&str]; 3] = [
    &[include_str!("history/schema.sql")],
    &[outbox::SCHEMA, include_str!("history/version_2.sql")],
    &[include_str!("history/version_3.sql")],
];
const VERSION: u32 = VERSIONS.len() as u32;

pub(super) struct History(Connection);

/// Reads a column that holds the name of a kind or a severity, or an address.
fn named<T: DeserializeOwned>(name: String) -> anyhow::Result<T> {
    Ok(serde_json::from_value(Value::String(name))?)
}

pub(super) fn pack(value: &impl Serialize) -> anyhow::Result<Vec<u8>> {
    Ok(zstd::encode_all(&serde_json::to_vec(value)?[..], 1)?)
}

pub(super) fn unpack<T: DeserializeOwned>(packed: &[u8]) -> anyhow::Result<T> {
    Ok(serde_json::from_slice(&zstd::decode_all(packed)?)?)
}

impl History {
    /// Makes the file if there is none.
    pub(super) fn open(state: &Path) -> anyhow::Result<Self> {
        let path = state.join(FILE);
        let open = || {
            let history = Self(Connection::open(&path)?);
            history.0.busy_timeout(BUSY_TIMEOUT)?;
            let version = || {
                history
                    .0
                    .query_row("PRAGMA user_version", [], |row| row.get::<_, u32>(0))
            };
            if version()? == 0 {
                // A fresh start would learn whatever is wrong now as normal, and resolve no alert.
                ensure!(
                    !records::exist(state),
                    "is missing or empty, although runs are kept beside it; restore it, or move the state folder away to start afresh"
                );
                history.0.execute_batch("PRAGMA journal_mode = WAL")?;
            }
            if version()? < VERSION {
                // Another process may have done it meanwhile.
                history.at_once(|| {
                    let mut steps = VERSIONS.iter().skip(version()? as usize).copied().flatten();
                    Ok(steps.try_for_each(|step| history.0.execute_batch(step))?)
                })?;
            }
            let found = version()?;
            ensure!(
                found == VERSION,
                "has version {found}, and this anyscope knows {VERSION}"
            );
            history
                .0
                .execute_batch("PRAGMA foreign_keys = ON; PRAGMA synchronous = FULL")?;
            Ok(history)
        };
        open().with_context(|| path.display().to_string())
    }

    pub(super) fn exists(state: &Path) -> bool {
        state.join(FILE).exists()
    }

    /// A number that changes whenever another connection has stored something.
    pub(super) fn version(&self) -> anyhow::Result<i64> {
        Ok(self
            .0
            .query_row("PRAGMA data_version", [], |row| row.get(0))?)
    }

    /// Stores all that `work` changes, or nothing.
    pub(super) fn at_once<T>(&self, work: impl FnOnce() -> anyhow::Result<T>) -> anyhow::Result<T> {
        self.transaction("BEGIN IMMEDIATE", work)
    }

    fn transaction<T>(
        &self,
        begin: &str,
        work: impl FnOnce() -> anyhow::Result<T>,
    ) -> anyhow::Result<T> {
        self.0.execute_batch(begin)?;
        let result = work().and_then(|value| Ok(self.0.execute_batch("COMMIT").map(|()| value)?));
        if !self.0.is_autocommit() {
            self.0.execute_batch("ROLLBACK")?;
        }
        result
    }

    fn rows<T>(
        &self,
        query: &str,
        values: impl Params,
        read: impl FnMut(&Row<'_>) -> anyhow::Result<T>,
    ) -> anyhow::Result<Vec<T>> {
        self.0
            .prepare(query)?
            .query_and_then(values, read)?
            .collect()
    }

    fn one_value<T: FromSql>(&self, query: &str, values: impl Params) -> anyhow::Result<Option<T>> {
        let mut rows = self.rows(query, values, |row| Ok(row.get::<_, Option<T>>(0)?))?;
        Ok(rows.pop().flatten())
    }

    fn change(&self, statement: &str, values: impl Params) -> anyhow::Result<()> {
        Ok(self.0.execute(statement, values).map(drop)?)
    }

    pub(super) fn add_watch(&self, watch: &str, now: Time) -> anyhow::Result<()> {
        if self.created(watch).is_ok() {
            return Ok(());
        }
        let statement = "INSERT OR IGNORE INTO watches (name, created) VALUES (?, ?)";
        self.change(statement, params![watch, now.0])
    }

    pub(super) fn created(&self, watch: &str) -> anyhow::Result<Time> {
        Ok(Time(self.0.query_row(
            "SELECT created FROM watches WHERE name = ?",
            [watch],
            |row| row.get(0),
        )?))
    }

    pub(super) fn sight(&self, watch: &str) -> anyhow::Result<Sight> {
        let read = |row: &Row<'_>| Ok(serde_json::from_str(&row.get::<_, String>(0)?)?);
        let mut rows = self.rows("SELECT sight FROM sights WHERE watch = ?", [watch], read)?;
        Ok(rows.pop().unwrap_or_default())
    }

    pub(super) fn set_sight(&self, watch: &str, sight: &Sight) -> anyhow::Result<()> {
        let text = serde_json::to_string(sight)?;
        self.change("REPLACE INTO sights VALUES (?, ?)", [watch, &text])
    }

    fn unpacked<T: DeserializeOwned + Default>(
        &self,
        column: &str,
        watch: &str,
    ) -> anyhow::Result<T> {
        let query = format!("SELECT {column} FROM watches WHERE name = ? AND {column} NOT NULL");
        let mut rows = self.rows(&query, [watch], |row| unpack(row.get_ref(0)?.as_blob()?))?;
        Ok(rows.pop().unwrap_or_default())
    }

    pub(super) fn reference(&self, watch: &str) -> anyhow::Result<Reference> {
        self.unpacked("reference", watch)
    }

    pub(super) fn set_reference(&self, watch: &str, reference: &Reference) -> anyhow::Result<()> {
        let statement = "UPDATE watches SET reference = ? WHERE name = ?";
        self.change(statement, params![pack(reference)?, watch])
    }

    pub(super) fn crowds(&self, watch: &str) -> anyhow::Result<Crowds> {
        self.unpacked("crowds", watch)
    }

    pub(super) fn set_crowds(&self, watch: &str, crowds: &Crowds) -> anyhow::Result<()> {
        let statement = "UPDATE watches SET crowds = ? WHERE name = ?";
        self.change(statement, params![pack(crowds)?, watch])
    }

    pub(super) fn outbox(&self) -> Outbox<'_> {
        Outbox(&self.0)
    }
}
