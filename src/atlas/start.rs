//! Creates a run's measurements, batch by batch, and never pays for one twice.

use std::thread;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use tracing::{debug, info, warn};

use super::client::{ApiError, Client};
use super::download::Downloader;
use super::fetch::Fetcher;
use super::ledger::{BatchId, Ledger, Run};
use super::measurement::{details, find_marked, is_running, says_running};
use super::order::{DAY, Order, Quota};
use super::replies::Details;
use super::status::stop_run;
use crate::io::clock::now;
use crate::io::sink::Sink;
use crate::model::{Time, plural, some_of};

/// How often the creation of one batch may end with an unknown outcome before the run gives up.
const MAX_CREATIONS: usize = 3;

/// The pause between two questions about a measurement doubles from the first to the longest.
const FIRST_POLL: Duration = Duration::from_secs(5);
const LONGEST_POLL: Duration = Duration::from_secs(120);

pub(crate) struct StartOptions {
    pub(crate) order: Order,
    /// Start anew where Atlas has stopped the same periodic order.
    pub(crate) again: bool,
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
    let mut earlier = ledger
        .runs_at(client.api())?
        .into_iter()
        .find(|run| run.is_continued_by(&options.order, now()));
    if let Some(run) = earlier.as_mut().filter(|run| run.order.interval.is_some()) {
        let mut stopped = 0;
        for id in run.measurements() {
            stopped += usize::from(!is_running(client, id)?);
        }
        ensure!(
            stopped == 0 || options.again,
            "Atlas has stopped {stopped} of the {} measurements of {}, which has this same order; --again ends that run and starts anew",
            run.measurements().count(),
            run.name
        );
        if stopped > 0 {
            stop_run(client, ledger, run, None)?;
            earlier = None;
        }
    }
    let mut run = match earlier {
        Some(run) => {
            info!(
                "resuming {}; its existing measurements are not paid for again",
                run.name
            );
            run
        }
        None => Run::new(client.api(), options.order.clone(), now()),
    };
    run.plan(options.order, options.quota)?;
    let starter = Starter {
        client,
        ledger,
        quota: options.quota,
        max_wait: options.max_wait,
    };
    starter.complete(&mut run)?;
    let due = run.batches.iter().filter(|batch| batch.is_due());
    let busy = some_of(
        due.flat_map(|batch| &run.order.targets[batch.targets.clone()])
            .map(|target| target.address),
        10,
    );
    let put_off = format!(
        "Atlas has too many measurements to {busy} at present. The same command adds what is missing later, \
         and pays for nothing twice"
    );
    ensure!(run.measurements().next().is_some(), put_off);
    if run.order.interval.is_some() {
        ensure!(
            busy.is_empty(),
            "{} is measuring the other targets, but {put_off}",
            run.name
        );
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
    ensure!(
        busy.is_empty(),
        "the other targets' results are written, but {put_off}"
    );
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
    /// Creates each batch that does not exist yet, and waits for it if the run is a one-off. A busy target
    /// is put off, and gets one more try at the end.
    fn complete(&self, run: &mut Run) -> anyhow::Result<()> {
        for batch_id in run.batch_ids() {
            self.complete_batch(run, batch_id)?;
        }
        for batch_id in run.batch_ids() {
            self.complete_batch(run, batch_id)?;
        }
        Ok(())
    }

    /// Atlas refuses a whole request for one busy target, so the batch is halved until that stands alone.
    fn complete_batch(&self, run: &mut Run, batch_id: BatchId) -> anyhow::Result<()> {
        let mut parts = vec![batch_id];
        let mut next = 0;
        while let Some(&part) = parts.get(next) {
            if run[part].is_due() && !self.create(run, part)? && run[part].targets.len() > 1 {
                parts.push(run.split(part));
                self.ledger.save(run)?;
            } else {
                next += 1;
            }
        }
        for part in parts {
            if run.order.interval.is_none() && !run[part].over && !run[part].is_due() {
                self.wait_for_results(run, part)?;
                run[part].over = true;
                self.ledger.save(run)?;
            }
        }
        Ok(())
    }

    /// Creates a batch. The attempt is saved before it is made, so that after a crash or a lost
    /// reply, Atlas is searched for the batch before it is created again. Returns false if a target is busy.
    fn create(&self, run: &mut Run, batch_id: BatchId) -> anyhow::Result<bool> {
        for creation in 0.. {
            if run[batch_id].asked.is_some() {
                run[batch_id].measurements = find_marked(self.client, &run.marker(batch_id))?;
                if !run[batch_id].measurements.is_empty() {
                    break;
                }
            }
            if creation == MAX_CREATIONS {
                bail!(
                    "Atlas keeps failing to create the measurements; the same command will resume \
                     from here"
                );
            }
            self.wait_for_quota(run, batch_id);
            let request = run.order.request(
                run[batch_id].targets.clone(),
                &run.marker(batch_id),
                run.measurement_of_same_family(batch_id),
                now(),
            );
            run[batch_id].asked = Some(now());
            self.ledger.save(run)?;
            match self.client.post("measurements/", &request) {
                Ok(created) => run[batch_id].measurements = created.measurements,
                Err(error @ ApiError::Unknown(_)) => {
                    warn!("{error}; checking whether the measurements were created");
                }
                Err(error) => {
                    run[batch_id].asked = None;
                    self.ledger.save(run)?;
                    if error.is_about_busy_target() {
                        return Ok(false);
                    }
                    return Err(error).context("nothing of this batch was created");
                }
            }
            if !run[batch_id].measurements.is_empty() {
                break;
            }
        }
        info!(
            "batch {} of {}: {}",
            batch_id.0 + 1,
            run.batches.len(),
            plural(run[batch_id].measurements.len(), "measurement")
        );
        self.ledger.save(run).map(|()| true)
    }

    /// Waits until this run's batches of the last day leave room for one more.
    fn wait_for_quota(&self, run: &Run, batch_id: BatchId) {
        let mut results = 0;
        let mut credits = 0;
        let mut newest_first = Vec::from_iter(
            run.batches
                .iter()
                .filter(|batch| !batch.measurements.is_empty()),
        );
        newest_first.sort_by_key(|batch| std::cmp::Reverse(batch.asked));
        for batch in [&run[batch_id]].into_iter().chain(newest_first) {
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
        let is_last_batch = !run.batches.iter().any(|batch| batch.is_due());
        let mut pause = FIRST_POLL;
        // A batch's measurements end at about the same time, so only one is asked about until it has.
        for (index, &id) in batch.measurements.iter().enumerate() {
            loop {
                let details = details(self.client, id)?;
                // Atlas updates the status some time after the last result, so the last batch counts as
                // over once every probe has reported. An earlier batch must really stop, to free its share
                // of the quota.
                if !says_running(&details, id)
                    || is_last_batch && self.all_reported(id, &details)?
                {
                    break;
                }
                let left = plural(batch.measurements.len() - index, "measurement");
                if now() >= deadline {
                    warn!("going on without the last results of up to {left}");
                    return Ok(());
                }
                debug!("waiting for {left}");
                thread::sleep(
                    pause.min(Duration::from_secs(deadline.saturating_sub(now()).into())),
                );
                pause = (2 * pause).min(LONGEST_POLL);
            }
        }
        Ok(())
    }

    fn all_reported(&self, id: u64, details: &Details) -> anyhow::Result<bool> {
        let Some(scheduled) = details
            .probes_scheduled
            .filter(|&count| count > 0 && details.is_all_scheduled != Some(false))
        else {
            return Ok(false);
        };
        let mut discard = |_: &[u8]| Ok(true);
        let mut fetcher = Fetcher::new(self.client, &mut discard);
        fetcher.all_results(id)?;
        Ok(fetcher.probe_count() as u64 >= scheduled)
    }
}
