//! An agent's `efficiency` tasks.

use std::time::Duration;

use futures_util::StreamExt;

use super::{ActiveRun, Agent, PART_BYTES};
use crate::fleet::message::Outcome;
use crate::fleet::task::{EfficiencyPing, EfficiencyProbe, Refusal, Tries};
use crate::formats::observations::round_trips::Record;
use crate::probe::timing::{ClientPinger, ask_all};
use crate::probe::{MAX_ATTEMPTS, RATES, Settings};

/// The most records in a part. A record of five pings has about 200 bytes.
const PART_RECORDS: usize = PART_BYTES / 256;

/// The time-out is limited because each query holds a socket open while it waits.
const MAX_TIMEOUT_MS: u32 = 10_000;

impl Agent {
    /// The agent's settings with a task's tries, or `None` if those are out of range.
    fn settings_for(&self, tries: Tries) -> Option<Settings> {
        let is_in_range = RATES.contains(&tries.rate)
            && (1..=MAX_ATTEMPTS).contains(&tries.count)
            && (1..=MAX_TIMEOUT_MS).contains(&tries.timeout_ms);
        is_in_range.then(|| Settings {
            rate: tries.rate.min(self.own.rate),
            attempts: tries.count,
            timeout: Duration::from_millis(tries.timeout_ms.into()),
            ..self.own.clone()
        })
    }

    pub(super) async fn time_nodes(
        &self,
        run: &mut ActiveRun<'_>,
        task: EfficiencyProbe,
    ) -> anyhow::Result<Outcome> {
        let Some(mut settings) = self.settings_for(task.tries) else {
            return Ok(Outcome::refused(Refusal::TriesOutOfRange));
        };
        // A job could name one address many times, so the whole job keeps to the rate that is
        // allowed for one address.
        settings.rate = settings.rate.min(self.own.target_rate);
        let (allowed, forbidden): (Vec<_>, Vec<_>) = task
            .destinations
            .into_iter()
            .partition(|destination| self.policy.allows(destination.address));
        let records = tokio::select! {
            records = ask_all(&settings, &allowed) => records,
            () = run.until_unwanted() => return Ok(Outcome::expired()),
        };
        match records {
            Ok(records) => {
                self.spool_lines(run, records.iter().map(Record::line).collect())
                    .await?
            }
            Err(error) => return Ok(Outcome::failed(format!("{error:#}"))),
        }
        Ok(Outcome::done_without(&Vec::from_iter(
            forbidden.iter().map(|destination| destination.address),
        )))
    }

    pub(super) async fn ping_clients(
        &self,
        run: &mut ActiveRun<'_>,
        task: EfficiencyPing,
    ) -> anyhow::Result<Outcome> {
        let Some(settings) = self.settings_for(task.tries) else {
            return Ok(Outcome::refused(Refusal::TriesOutOfRange));
        };
        let mut seen = std::collections::HashSet::new();
        let distinct = task
            .clients
            .into_iter()
            .filter(|client| seen.insert(client.0));
        let (allowed, forbidden): (Vec<_>, Vec<_>) =
            distinct.partition(|client| self.policy.allows_ping(client.0));
        let pinger = match ClientPinger::open(settings, &allowed) {
            Ok(pinger) => pinger,
            Err(error) => return Ok(Outcome::failed(format!("{error:#}"))),
        };
        // The records are spooled only at the end, because a pause for the disk would add to the
        // RTTs of the pings that are under way.
        let lines: Vec<String> = pinger
            .run(&allowed)
            .map(|record| record.line())
            .take_until(run.until_unwanted())
            .collect()
            .await;
        for part in lines.chunks(PART_RECORDS) {
            self.spool_lines(run, part.to_vec()).await?;
        }
        Ok(if lines.len() < allowed.len() {
            Outcome::expired()
        } else {
            Outcome::done_without(&Vec::from_iter(forbidden.iter().map(|client| client.0)))
        })
    }
}
