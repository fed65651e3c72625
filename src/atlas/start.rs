//! Creates a run's measurements, batch by batch, and never pays for one twice.

use std::thread;
use std::time::Duration;

use anyhow::{Context, bail};

use super::client::{Client, Fault};
use super::fetch::Fetcher;
use super::ledger::{Ledger, Run};
use super::order::{DAY, Quota};
use crate::io::clock::now;
use crate::model::{Time, plural};

/// After a creation with an unknown outcome, Atlas's list is checked this many seconds later, since it may lag.
const CHECKS: [u64; 3] = [1, 4, 15];

/// Creations of one batch that may fail with an unknown outcome before the run gives up.
const CREATIONS: usize = 3;

/// Atlas's status ids from this one up mean that a measurement is over; above it, that it failed.
const STOPPED: u64 = 4;
const FORCED_TO_STOP: u64 = 5;

const LONGEST_POLL: Duration = Duration::from_secs(60);

pub(crate) struct Starter<'a> {
    pub(crate) client: &'a Client,
    pub(crate) ledger: &'a Ledger,
    pub(crate) quota: Quota,
    /// How long a one-off batch may take, in seconds. Some probes never report.
    pub(crate) patience: u32,
}

impl Starter<'_> {
    /// Does whatever the run still lacks.
    pub(crate) fn complete(&self, run: &mut Run) -> anyhow::Result<()> {
        for index in 0..run.batches.len() {
            if run.batches[index].measurements.is_empty() {
                self.create(run, index)?;
                let created = plural(run.batches[index].measurements.len(), "measurement");
                (self.client.tell)(&format!(
                    "batch {} of {}: {created}",
                    index + 1,
                    run.batches.len()
                ));
            }
            if run.order.interval.is_none() && !run.batches[index].over {
                self.wait(run, index)?;
                run.batches[index].over = true;
                self.ledger.save(run)?;
            }
        }
        Ok(())
    }

    fn create(&self, run: &mut Run, index: usize) -> anyhow::Result<()> {
        for creation in 0.. {
            if run.batches[index].asked.is_some() {
                run.batches[index].measurements = find(self.client, &run.mark(index), &CHECKS)?;
                if !run.batches[index].measurements.is_empty() {
                    break;
                }
            }
            if creation == CREATIONS {
                bail!(
                    "Atlas keeps failing to create the measurements; the same command will go on from here"
                );
            }
            self.wait_for_quota(run, index);
            let request = run.order.request(
                run.batches[index].targets.clone(),
                &run.mark(index),
                run.measurements().next(),
                now(),
            );
            run.batches[index].asked = Some(now());
            self.ledger.save(run)?;
            match self.client.post("measurements/", &request) {
                Ok(reply) => {
                    run.batches[index].measurements =
                        serde_json::from_value(reply["measurements"].clone()).unwrap_or_default()
                }
                Err(fault @ Fault::Unknown(_)) => (self.client.tell)(&format!(
                    "warning: {fault}; checking whether the measurements were created"
                )),
                Err(fault) => {
                    run.batches[index].asked = None;
                    self.ledger.save(run)?;
                    return Err(fault).context("nothing of this batch was created");
                }
            }
            if !run.batches[index].measurements.is_empty() {
                break;
            }
        }
        self.ledger.save(run)
    }

    /// Waits until this run's batches of the last day leave room for one more.
    fn wait_for_quota(&self, run: &Run, index: usize) {
        let (mut results, mut credits) = (0, 0);
        for batch in run.batches[..=index].iter().rev() {
            let cost = run.order.cost(batch.targets.clone());
            (results, credits) = (results + cost.results, credits + cost.credits);
            let free_at = batch
                .asked
                .map_or(0, |asked| asked.saturating_add(DAY as u32));
            if (results > self.quota.daily_results || credits > self.quota.daily_credits)
                && !batch.measurements.is_empty()
                && free_at > now()
            {
                (self.client.tell)(&format!(
                    "the day's quota is used up; waiting until {}. It is safe to stop, and run this again then",
                    Time(free_at)
                ));
                return thread::sleep(Duration::from_secs(free_at.saturating_sub(now()).into()));
            }
        }
    }

    fn wait(&self, run: &Run, index: usize) -> anyhow::Result<()> {
        let batch = &run.batches[index];
        let deadline = batch
            .asked
            .unwrap_or_else(now)
            .saturating_add(self.patience);
        let (mut waiting, mut pause) = (batch.measurements.clone(), Duration::from_secs(1));
        loop {
            let mut still = Vec::new();
            for id in waiting {
                // The status lags the results. An early batch must be really over, to free its quota.
                if is_running(self.client, id)?
                    && (index + 1 < run.batches.len() || !self.all_reported(id)?)
                {
                    still.push(id);
                }
            }
            waiting = still;
            if waiting.is_empty() {
                return Ok(());
            }
            if now() >= deadline {
                (self.client.tell)(&format!(
                    "warning: going on without the last results of {}",
                    plural(waiting.len(), "measurement")
                ));
                return Ok(());
            }
            thread::sleep(pause.min(Duration::from_secs(deadline.saturating_sub(now()).into())));
            pause = (2 * pause).min(LONGEST_POLL);
        }
    }

    fn all_reported(&self, id: u64) -> anyhow::Result<bool> {
        let about = about(self.client, id)?;
        let Some(scheduled) = about["probes_scheduled"]
            .as_u64()
            .filter(|&count| count > 0 && about["is_all_scheduled"] != false)
        else {
            return Ok(false);
        };
        let mut discard = |_: &[u8]| Ok(true);
        let mut fetcher = Fetcher::new(self.client, &mut discard);
        fetcher.all_of(id)?;
        Ok(fetcher.probe_count() as u64 >= scheduled)
    }

    /// Writes all results of a one-off run.
    pub(crate) fn deliver(run: &Run, fetcher: &mut Fetcher<'_>) -> anyhow::Result<()> {
        run.measurements().try_for_each(|id| fetcher.all_of(id))
    }
}

/// A new measurement may not be known yet.
fn about(client: &Client, id: u64) -> anyhow::Result<serde_json::Value> {
    match client.get(&format!("measurements/{id}/")) {
        Err(fault) if fault.is_not_found() => Ok(serde_json::Value::Null),
        result => result.with_context(|| format!("measurement {id}")),
    }
}

/// Warns if the measurement failed.
pub(crate) fn is_running(client: &Client, id: u64) -> anyhow::Result<bool> {
    let about = about(client, id)?;
    let status = about["status"]["id"]
        .as_u64()
        .or(about["status"].as_u64())
        .unwrap_or(0);
    if status > FORCED_TO_STOP {
        (client.tell)(&format!(
            "warning: measurement {id} ended with the status {}",
            about["status"]["name"].as_str().unwrap_or("failed")
        ));
    }
    Ok(status < STOPPED)
}

/// The ids of our measurements with a mark. A failure to look is an error, never "none".
fn find(client: &Client, mark: &str, pauses: &[u64]) -> anyhow::Result<Vec<u64>> {
    for &seconds in pauses {
        thread::sleep(Duration::from_secs(seconds));
        let ours = client.list(&format!("measurements/my/?page_size=500&description__contains={mark}")).context(
            "cannot check whether a batch was created, so it is not repeated; the key must be allowed to list measurements",
        )?;
        let marked = ours.iter().filter(|measurement| {
            measurement["description"]
                .as_str()
                .is_some_and(|text| text.contains(mark))
        });
        let mut ids: Vec<u64> = marked
            .filter_map(|measurement| measurement["id"].as_u64())
            .collect();
        if !ids.is_empty() {
            ids.sort_unstable();
            return Ok(ids);
        }
    }
    Ok(Vec::new())
}

/// Stops a run's measurements, or only those named. Returns how many were running.
pub(crate) fn stop(
    client: &Client,
    ledger: &Ledger,
    run: &mut Run,
    only: Option<u64>,
) -> anyhow::Result<usize> {
    // A creation whose reply was lost may be running too.
    for index in 0..run.batches.len() {
        if run.batches[index].asked.is_some() && run.batches[index].measurements.is_empty() {
            run.batches[index].measurements = find(client, &run.mark(index), &CHECKS)?;
        }
    }
    let mut stopped = 0;
    for id in run
        .measurements()
        .filter(|&id| only.is_none_or(|only| only == id))
    {
        if is_running(client, id)? {
            client
                .delete(&format!("measurements/{id}/"))
                .with_context(|| format!("cannot stop measurement {id}"))?;
            stopped += 1;
        }
    }
    run.closed |= only.is_none();
    ledger.save(run)?;
    Ok(stopped)
}
