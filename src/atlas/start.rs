//! Creates a run's measurements, batch by batch, and never pays for one twice.

use std::ops::Range;
use std::thread;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use tracing::{debug, info, warn};

use super::client::{ApiError, Client};
use super::download::Downloader;
use super::fetch::Fetcher;
use super::ledger::{BatchId, Ledger, Run};
use super::measurement::{details, find_marked, is_running};
use super::order::{DAY, Order, Quota};
use crate::io::clock::now;
use crate::io::sink::Sink;
use crate::model::{Time, plural};

/// How often the creation of one batch may end with an unknown outcome before the run gives up.
const MAX_CREATIONS: usize = 3;

const LONGEST_POLL: Duration = Duration::from_secs(60);

pub(crate) struct StartOptions {
    pub(crate) order: Order,
    /// The order's batches, as [`Order::batches`] gives them for this quota.
    pub(crate) batches: Vec<Range<usize>>,
    pub(crate) quota: Quota,
    /// How many seconds to wait for a one-off batch. There is a limit because some probes never
    /// report.
    pub(crate) max_wait: u32,
}

pub(crate) enum Started {
    /// The measurements go on at Atlas, and nothing was written.
    Periodic { run: String },
    /// The measurements are over, and the sink has their results.
    OneOff { run: String, results: usize },
}

/// Carries out an order. If the ledger has an open run of the same order, that run is resumed.
pub(crate) fn start(
    downloader: &mut Downloader<'_>,
    ledger: &Ledger,
    options: StartOptions,
    mut sink: Sink,
) -> anyhow::Result<Started> {
    let client = downloader.client;
    let _lock = ledger.lock()?;
    let earlier = ledger
        .runs_at(client.api())?
        .into_iter()
        .find(|run| run.is_open(now()) && run.order == options.order);
    let mut run = match earlier {
        Some(run) => {
            info!("going on with {}, which has this same order", run.name);
            run
        }
        None => Run::new(client.api(), options.order, options.batches, now()),
    };
    let starter = Starter {
        client,
        ledger,
        quota: options.quota,
        max_wait: options.max_wait,
    };
    starter.complete(&mut run)?;
    if run.order.interval.is_some() {
        return Ok(Started::Periodic { run: run.name });
    }
    let results = downloader.stream(&mut sink, |fetcher| {
        for id in run.measurements() {
            fetcher.all_results(id)?;
        }
        fetcher.positions()
    })?;
    // The file is put in place before the run is closed, so that a crash between the two loses
    // nothing.
    if results > 0 {
        sink.finish()?;
    }
    run.closed = true;
    ledger.save(&run)?;
    ensure!(
        results > 0,
        "no probe has reported; `anyscope atlas fetch {}` gets any that come later",
        run.name
    );
    Ok(Started::OneOff {
        run: run.name,
        results,
    })
}

struct Starter<'a> {
    client: &'a Client,
    ledger: &'a Ledger,
    quota: Quota,
    max_wait: u32,
}

impl Starter<'_> {
    /// Creates each batch that does not exist yet, and waits for it if the run is a one-off.
    fn complete(&self, run: &mut Run) -> anyhow::Result<()> {
        for batch_id in run.batch_ids() {
            if run[batch_id].measurements.is_empty() {
                self.create(run, batch_id)?;
                let created = plural(run[batch_id].measurements.len(), "measurement");
                info!(
                    "batch {} of {}: {created}",
                    batch_id.0 + 1,
                    run.batches.len()
                );
            }
            if run.order.interval.is_none() && !run[batch_id].over {
                self.wait_for_results(run, batch_id)?;
                run[batch_id].over = true;
                self.ledger.save(run)?;
            }
        }
        Ok(())
    }

    /// Creates a batch. The attempt is saved before it is made, so that after a crash or a lost
    /// reply, Atlas is searched for the batch before it is created again.
    fn create(&self, run: &mut Run, batch_id: BatchId) -> anyhow::Result<()> {
        for creation in 0.. {
            if run[batch_id].asked.is_some() {
                run[batch_id].measurements = find_marked(self.client, &run.marker(batch_id))?;
                if !run[batch_id].measurements.is_empty() {
                    break;
                }
            }
            if creation == MAX_CREATIONS {
                bail!(
                    "Atlas keeps failing to create the measurements; \
                     the same command will go on from here"
                );
            }
            self.wait_for_quota(run, batch_id);
            let request = run.order.request(
                run[batch_id].targets.clone(),
                &run.marker(batch_id),
                run.measurements().next(),
                now(),
            );
            run[batch_id].asked = Some(now());
            self.ledger.save(run)?;
            match self.client.post("measurements/", &request) {
                Ok(reply) => {
                    run[batch_id].measurements =
                        serde_json::from_value(reply["measurements"].clone()).unwrap_or_default()
                }
                Err(error @ ApiError::Unknown(_)) => {
                    warn!("{error}; checking whether the measurements were created");
                }
                Err(error) => {
                    run[batch_id].asked = None;
                    self.ledger.save(run)?;
                    return Err(error).context("nothing of this batch was created");
                }
            }
            if !run[batch_id].measurements.is_empty() {
                break;
            }
        }
        self.ledger.save(run)
    }

    /// Waits until this run's batches of the last day leave room for one more.
    fn wait_for_quota(&self, run: &Run, batch_id: BatchId) {
        let mut results = 0;
        let mut credits = 0;
        for batch in run.batches[..=batch_id.0].iter().rev() {
            let cost = run.order.cost(batch.targets.clone());
            results += cost.results;
            credits += cost.credits;
            let free_at = batch
                .asked
                .map_or(0, |asked| asked.saturating_add(DAY as u32));
            if (results > self.quota.daily_results || credits > self.quota.daily_credits)
                && !batch.measurements.is_empty()
                && free_at > now()
            {
                info!(
                    "the day's quota is used up; waiting until {}. \
                     It is safe to stop, and run this again then",
                    Time(free_at)
                );
                return thread::sleep(Duration::from_secs(free_at.saturating_sub(now()).into()));
            }
        }
    }

    fn wait_for_results(&self, run: &Run, batch_id: BatchId) -> anyhow::Result<()> {
        let batch = &run[batch_id];
        let deadline = batch
            .asked
            .unwrap_or_else(now)
            .saturating_add(self.max_wait);
        let is_last_batch = batch_id.0 + 1 == run.batches.len();
        let mut waiting = batch.measurements.clone();
        let mut pause = Duration::from_secs(1);
        loop {
            let mut still_running = Vec::new();
            for id in waiting {
                // Atlas updates the status some time after the last result, so the last batch
                // counts as over once every probe has reported. An earlier batch must really stop,
                // to free its share of the quota.
                if is_running(self.client, id)? && (!is_last_batch || !self.all_reported(id)?) {
                    still_running.push(id);
                }
            }
            waiting = still_running;
            if waiting.is_empty() {
                return Ok(());
            }
            let left = plural(waiting.len(), "measurement");
            if now() >= deadline {
                warn!("going on without the last results of {left}");
                return Ok(());
            }
            debug!("waiting for {left}");
            thread::sleep(pause.min(Duration::from_secs(deadline.saturating_sub(now()).into())));
            pause = (2 * pause).min(LONGEST_POLL);
        }
    }

    fn all_reported(&self, id: u64) -> anyhow::Result<bool> {
        let details = details(self.client, id)?;
        let Some(scheduled) = details["probes_scheduled"]
            .as_u64()
            .filter(|&count| count > 0 && details["is_all_scheduled"] != false)
        else {
            return Ok(false);
        };
        let mut discard = |_: &[u8]| Ok(true);
        let mut fetcher = Fetcher::new(self.client, &mut discard);
        fetcher.all_results(id)?;
        Ok(fetcher.probe_count() as u64 >= scheduled)
    }
}
