//! Remembers what each receiver has been told is firing, and the alerts that it has not taken yet.
//!
//! Nothing is dropped, however long a receiver is down. Whoever was told that an alert fires is told that it
//! has ended, also if the process that ends it knows of no receiver.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, ensure};
use rusqlite::{Connection, Params, params};
use serde::Deserialize;
use serde_json::Value;

use super::alert::Alert;
use crate::audit::Severity;
use crate::model::{DAY, Time};

pub(super) const SCHEMA: &str = include_str!("outbox.sql");

/// That of a file which holds only an outbox.
const VERSION: u32 = 1;

/// How long to wait for another thread's transaction.
pub(super) const BUSY_TIMEOUT: Duration = Duration::from_secs(120);

/// An alert that was refused for good is reported for this many seconds.
const REFUSAL_LASTS: u32 = DAY;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Channel {
    Webhook,
    Alertmanager,
}

impl Channel {
    pub(super) const ALL: [Self; 2] = [Self::Webhook, Self::Alertmanager];

    fn key(self) -> &'static str {
        ["webhook", "alertmanager"][self as usize]
    }

    pub(super) fn title(self) -> &'static str {
        ["the webhook", "Alertmanager"][self as usize]
    }
}

/// An alert in the queue.
pub(super) struct Waiting {
    pub(super) number: i64,
    pub(super) subject: String,
    /// Whether it, or another that waits with the same subject, is critical.
    pub(super) is_urgent: bool,
}

/// Opens a database that holds only an outbox. `:memory:` is kept nowhere.
pub(super) fn open(path: &Path) -> anyhow::Result<Connection> {
    let open = || {
        let database = Connection::open(path)?;
        database.busy_timeout(BUSY_TIMEOUT)?;
        let version: u32 = database.query_row("PRAGMA user_version", [], |row| row.get(0))?;
        ensure!(
            version <= VERSION,
            "has version {version}, and this anyscope knows {VERSION}"
        );
        if version == 0 {
            let script = format!("BEGIN; {SCHEMA} PRAGMA user_version = {VERSION}; COMMIT");
            database.execute_batch(&script)?;
        }
        Ok(database)
    };
    open().with_context(|| path.display().to_string())
}

#[derive(Clone, Copy)]
pub(super) struct Outbox<'a>(pub(super) &'a Connection);

impl Outbox<'_> {
    fn change(self, statement: &str, values: impl Params) -> anyhow::Result<()> {
        Ok(self.0.execute(statement, values).map(drop)?)
    }

    fn alerts(self, query: &str, values: impl Params) -> anyhow::Result<Vec<Alert>> {
        let mut statement = self.0.prepare(query)?;
        let read = |row: &rusqlite::Row<'_>| {
            let body: Value = serde_json::from_str(&row.get::<_, String>(0)?)?;
            let now = Time(crate::io::clock::now());
            Ok(Alert::deserialize(&body).unwrap_or_else(|_| Alert::from_message(&body, now)))
        };
        statement.query_and_then(values, read)?.collect()
    }

    pub(super) fn queue(self, channel: Channel, alert: &Alert) -> anyhow::Result<()> {
        self.change(
            "INSERT INTO outbox (receiver, body, subject, urgency) VALUES (?, ?, ?, ?)",
            params![
                channel.key(),
                serde_json::to_string(alert)?,
                format!("{} {}", alert.id, alert.watch),
                alert.severity as u8
            ],
        )
    }

    fn told(self, channel: Channel, alert: &Alert) -> anyhow::Result<Option<Alert>> {
        let query = "SELECT body FROM firing WHERE watch = ? AND id = ? AND receiver = ?";
        let mut rows = self.alerts(query, [&alert.watch, &alert.id, channel.key()])?;
        Ok(rows.pop())
    }

    /// Notes that the receiver knows of a firing alert.
    pub(super) fn note_as_told(self, channel: Channel, alert: &Alert) -> anyhow::Result<()> {
        let body = serde_json::to_string(alert)?;
        self.change(
            "REPLACE INTO firing VALUES (?, ?, ?, ?, 0)",
            [&alert.watch, &alert.id, channel.key(), &body],
        )
    }

    /// Tells the receivers that do not know of the alert yet. If it `is_news`, it tells all of them.
    pub(super) fn fire(self, to: &[Channel], alert: &Alert, is_news: bool) -> anyhow::Result<()> {
        for &channel in to {
            let told = self.told(channel, alert)?;
            let query = "SELECT count(*) = 0 FROM firing WHERE watch = ? AND id = ? AND receiver = ? AND NOT is_refused";
            let key = [&alert.watch, &alert.id, channel.key()];
            let is_unknown: bool = self.0.query_row(query, key, |row| row.get(0))?;
            // To Alertmanager, other labels make another alert, and the old one would fire on.
            let outdated =
                told.filter(|told| channel == Channel::Alertmanager && told.labels != alert.labels);
            if is_news || is_unknown || outdated.is_some() {
                self.queue(channel, alert)?;
            }
            if let Some(outdated) = outdated {
                self.queue(channel, &outdated.withdrawn("changed"))?;
            }
            self.note_as_told(channel, alert)?;
        }
        Ok(())
    }

    /// Tells the receivers that know of the alert that it has ended. Returns whether there were any.
    pub(super) fn end(self, alert: &Alert) -> anyhow::Result<bool> {
        let mut was_firing = false;
        for channel in Channel::ALL {
            if let Some(Alert { labels, .. }) = self.told(channel, alert)? {
                let ended = Alert {
                    labels,
                    is_firing: false,
                    ..alert.clone()
                };
                self.queue(channel, &ended)?;
                was_firing = true;
            }
        }
        self.forget(alert)?;
        Ok(was_firing)
    }

    /// Notes that the alert fires no more, and tells nobody.
    pub(super) fn forget(self, alert: &Alert) -> anyhow::Result<()> {
        let statement = "DELETE FROM firing WHERE watch = ? AND id = ?";
        self.change(statement, [&alert.watch, &alert.id])
    }

    pub(super) fn firing_of(self, watch: &str) -> anyhow::Result<Vec<Alert>> {
        self.alerts(
            "SELECT body FROM firing WHERE watch = ? GROUP BY id",
            [watch],
        )
    }

    pub(super) fn firing_at(self, channel: Channel) -> anyhow::Result<Vec<Alert>> {
        self.alerts(
            "SELECT body FROM firing WHERE receiver = ?",
            [channel.key()],
        )
    }

    /// The gravest subject comes first, and the alerts of one subject stay in their order.
    pub(super) fn waiting(self, channel: Channel) -> anyhow::Result<Vec<Waiting>> {
        let query =
            "SELECT id, subject, urgency FROM outbox WHERE receiver = ? AND refused IS NULL";
        let mut rows: Vec<(i64, String, u8)> = (self.0.prepare(query)?)
            .query_map([channel.key()], |row| row.try_into())?
            .collect::<Result<_, _>>()?;
        let mut gravest: HashMap<String, u8> = HashMap::new();
        for (_, subject, urgency) in &rows {
            let own = gravest.entry(subject.clone()).or_default();
            *own = (*own).max(*urgency);
        }
        rows.sort_by_cached_key(|(number, subject, _)| (Reverse(gravest[subject]), *number));
        let describe = |(number, subject, _)| Waiting {
            number,
            is_urgent: gravest[&subject] >= Severity::Critical as u8,
            subject,
        };
        Ok(rows.into_iter().map(describe).collect())
    }

    pub(super) fn count_waiting(self, channels: &[Channel]) -> anyhow::Result<usize> {
        let query = "SELECT count(*) FROM outbox WHERE receiver = ? AND refused IS NULL";
        let count = |channel: &Channel| {
            let count: u32 = self.0.query_row(query, [channel.key()], |row| row.get(0))?;
            Ok(count as usize)
        };
        channels.iter().map(count).sum()
    }

    /// The number of the newest alert that waits. A later alert has a higher one.
    pub(super) fn newest(self) -> anyhow::Result<i64> {
        let query = "SELECT coalesce(max(id), 0) FROM outbox";
        Ok(self.0.query_row(query, [], |row| row.get(0))?)
    }

    pub(super) fn read(self, number: i64) -> anyhow::Result<Alert> {
        let mut rows = self.alerts("SELECT body FROM outbox WHERE id = ?", [number])?;
        rows.pop().context("an alert has left the outbox")
    }

    pub(super) fn remove(self, numbers: &[i64]) -> anyhow::Result<()> {
        let statement = "DELETE FROM outbox WHERE id IN (SELECT value FROM json_each(?))";
        self.change(statement, [serde_json::to_string(numbers)?])
    }

    pub(super) fn note_as_refused(self, number: i64, now: Time) -> anyhow::Result<()> {
        let Alert { watch, id, .. } = self.read(number)?;
        let statement = "UPDATE firing SET is_refused = 1
            WHERE watch = ? AND id = ? AND receiver = (SELECT receiver FROM outbox WHERE outbox.id = ?)";
        self.change(statement, params![watch, id, number])?;
        let statement = "UPDATE outbox SET refused = ? WHERE id = ?";
        self.change(statement, params![now.0, number])
    }

    /// The alerts that the receiver has lately refused for good. Older ones are forgotten.
    pub(super) fn refused(self, channel: Channel, now: Time) -> anyhow::Result<Vec<Alert>> {
        let query =
            "SELECT body FROM outbox WHERE receiver = ? AND refused NOT NULL GROUP BY subject";
        let refused = self.alerts(query, [channel.key()])?;
        if !refused.is_empty() {
            let statement = "DELETE FROM outbox WHERE abs(refused - ?) > ?";
            self.change(statement, [now.0, REFUSAL_LASTS])?;
        }
        Ok(refused)
    }
}
