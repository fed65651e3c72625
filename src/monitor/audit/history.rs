//! The monitor's memory, in SQLite. Each thread has a connection of its own.

mod findings;
mod runs;
mod status;

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, ensure};
use rusqlite::{Connection, Params, Row, params};
use serde::de::DeserializeOwned;
use serde_json::Value;

pub(super) use self::runs::Run;
use crate::audit::Reference;
use crate::model::Time;
use crate::monitor::webhook::MAX_WAITING_ALERTS;

const FILE: &str = "history.sqlite";

/// Each brings a history from the version before to its own. The first makes it.
const VERSIONS: [&str; 2] = [
    include_str!("history/schema.sql"),
    include_str!("history/version_2.sql"),
];
const VERSION: u32 = VERSIONS.len() as u32;

/// How long to wait for another watch's transaction.
const BUSY_TIMEOUT: Duration = Duration::from_secs(120);

pub(super) struct History(Connection);

/// Reads a column that holds the name of a kind or a severity, or an address.
fn named<T: DeserializeOwned>(name: String) -> anyhow::Result<T> {
    Ok(serde_json::from_value(Value::String(name))?)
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
                history.0.execute_batch("PRAGMA journal_mode = WAL")?;
            }
            if version()? < VERSION {
                // Another process may have done it meanwhile.
                history.at_once(|| {
                    let mut steps = VERSIONS.iter().skip(version()? as usize);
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

    fn change(&self, statement: &str, values: impl Params) -> anyhow::Result<()> {
        Ok(self.0.execute(statement, values).map(drop)?)
    }

    pub(super) fn add_watch(&self, watch: &str, now: Time) -> anyhow::Result<()> {
        self.change(
            "INSERT OR IGNORE INTO watches (name, created) VALUES (?, ?)",
            params![watch, now.0],
        )
    }

    pub(super) fn created(&self, watch: &str) -> anyhow::Result<Time> {
        Ok(Time(self.0.query_row(
            "SELECT created FROM watches WHERE name = ?",
            [watch],
            |row| row.get(0),
        )?))
    }

    /// What went wrong with the watch's newest input.
    pub(super) fn failure(&self, watch: &str) -> anyhow::Result<Option<String>> {
        Ok(self.0.query_row(
            "SELECT failure FROM watches WHERE name = ?",
            [watch],
            |row| row.get(0),
        )?)
    }

    pub(super) fn set_failure(&self, watch: &str, failure: Option<&str>) -> anyhow::Result<()> {
        self.change(
            "UPDATE watches SET failure = ? WHERE name = ?",
            params![failure, watch],
        )
    }

    pub(super) fn reference(&self, watch: &str) -> anyhow::Result<Reference> {
        let query = "SELECT reference FROM watches WHERE name = ?";
        match self
            .0
            .query_row(query, [watch], |row| row.get::<_, Option<Vec<u8>>>(0))?
        {
            Some(packed) => Ok(serde_json::from_slice(&zstd::decode_all(&packed[..])?)?),
            None => Ok(Reference::default()),
        }
    }

    pub(super) fn set_reference(&self, watch: &str, reference: &Reference) -> anyhow::Result<()> {
        let packed = zstd::encode_all(&serde_json::to_vec(reference)?[..], 1)?;
        self.change(
            "UPDATE watches SET reference = ? WHERE name = ?",
            params![packed, watch],
        )
    }

    /// The inputs that were taken, with their sizes.
    pub(super) fn inputs(&self, watch: &str) -> anyhow::Result<BTreeMap<String, u64>> {
        let query = "SELECT name, bytes FROM inputs WHERE watch = ?";
        let rows = self.rows(query, [watch], |row| {
            Ok((row.get(0)?, row.get::<_, i64>(1)? as u64))
        })?;
        Ok(rows.into_iter().collect())
    }

    pub(super) fn add_input(&self, watch: &str, name: &str, bytes: u64) -> anyhow::Result<()> {
        self.change(
            "REPLACE INTO inputs VALUES (?, ?, ?)",
            params![watch, name, bytes as i64],
        )
    }

    pub(super) fn forget_input(&self, watch: &str, name: &str) -> anyhow::Result<()> {
        self.change(
            "DELETE FROM inputs WHERE watch = ? AND name = ?",
            [watch, name],
        )
    }

    pub(super) fn queue(&self, receiver: &str, body: &Value) -> anyhow::Result<()> {
        self.change(
            "INSERT INTO outbox (receiver, body) VALUES (?, ?)",
            [receiver, &body.to_string()],
        )?;
        let oldest = "DELETE FROM outbox WHERE id IN (SELECT id FROM outbox WHERE receiver = ? ORDER BY id DESC LIMIT -1 OFFSET ?)";
        self.change(oldest, params![receiver, MAX_WAITING_ALERTS as i64])
    }

    /// The alerts that a receiver has not taken, each after its number.
    pub(super) fn queued(&self, receiver: &str) -> anyhow::Result<Vec<(i64, Value)>> {
        let query = "SELECT id, body FROM outbox WHERE receiver = ? ORDER BY id";
        self.rows(query, [receiver], |row| {
            Ok((
                row.get(0)?,
                serde_json::from_str(&row.get::<_, String>(1)?)?,
            ))
        })
    }

    pub(super) fn dequeue(&self, number: i64) -> anyhow::Result<()> {
        self.change("DELETE FROM outbox WHERE id = ?", [number])
    }
}
