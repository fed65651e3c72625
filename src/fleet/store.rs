//! Keeps the broker's store in order: makes the streams, limits the results, and removes old jobs.
//!
//! A store that is full takes no message at all. So results may fill only a part of it, and beyond that the
//! oldest go.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use tracing::{debug, warn};

use super::broker::{AGENTS, Broker, JOBS, RESULTS, RETENTION, StreamError};
use super::message::{Job, start_of_run};
use crate::io::clock::now;
use crate::model::{plural, some_of};

/// A broker does not tell its store's size, but refuses a limit that exceeds it. Sizes are tried from that
/// of `vantage/nats-server.conf` down.
const LARGEST_STORE: u64 = 20 << 30;
const SMALLEST_STORE: u64 = 64 << 10;
const SHARE_FOR_RESULTS: f64 = 0.75;

/// Unread results are warned of from this share of their limit in size or in age.
const WARNING_SHARE: f64 = 0.8;

/// An expired job is kept this many seconds longer, for agents whose clocks are behind.
const CLOCK_SKEW: u32 = 30;

/// What the broker holds of results.
pub(crate) struct Usage {
    pub(crate) bytes: u64,
    pub(crate) limit: Option<u64>,
    pub(crate) replicas: u64,
    pub(crate) unread_runs: Vec<String>,
}

/// Creates the streams that are missing. Returns whether it created any.
pub(super) async fn create_streams(broker: &Broker, replicas: Option<u8>) -> anyhow::Result<bool> {
    let mut created = false;
    for stream in [&JOBS, &RESULTS, &AGENTS] {
        match (broker.info(stream).await?, replicas) {
            (None, _) => {
                broker.create(stream, replicas.unwrap_or(1)).await?;
                created = true;
            }
            (Some(info), Some(wanted)) if info["config"]["num_replicas"] != wanted => {
                broker
                    .configure(stream, "num_replicas", wanted.into())
                    .await?
            }
            _ => {}
        }
    }
    Ok(created)
}

/// Makes the broker drop the oldest results beyond this size.
pub(crate) async fn limit_results(broker: &Broker, bytes: u64) -> anyhow::Result<()> {
    broker.configure(&RESULTS, "max_bytes", bytes).await
}

/// Gives the results a limit, unless that would drop any.
async fn choose_limit(broker: &Broker, stored: u64) -> anyhow::Result<()> {
    let sizes = std::iter::successors(Some(LARGEST_STORE), |size| Some(size / 5 * 4));
    for size in sizes.take_while(|&size| size >= SMALLEST_STORE) {
        let limit = (SHARE_FOR_RESULTS * size as f64) as u64;
        if limit < stored {
            break;
        }
        match limit_results(broker, size).await {
            Ok(()) => return limit_results(broker, limit).await,
            Err(error) if matches!(error.downcast_ref(), Some(StreamError::NoRoom(_))) => {}
            Err(error) => return Err(error),
        }
    }
    warn!(
        "results nearly fill the broker's store, and have no limit. Save them with `anyscope fleet results`, \
         and then make room with `anyscope fleet store --limit MB`"
    );
    Ok(())
}

/// That a run's results have been saved. The first release left it empty.
#[derive(Serialize, Deserialize)]
struct ReadNote {
    version: u32,
    /// How many there were, if none had been dropped.
    records: Option<usize>,
}

/// Agents cannot publish to this subject.
pub(super) async fn note_as_read(broker: &Broker, run: &str, records: Option<usize>) {
    let note = ReadNote {
        version: 1,
        records,
    };
    if let Err(error) = broker
        .publish_json(&AGENTS, &format!("read.{run}"), &note)
        .await
    {
        debug!("{run} is not noted as read: {error:#}");
    }
}

/// How many records a run had when it was read in full.
pub(super) async fn records_when_read(broker: &Broker, run: &str) -> anyhow::Result<Option<usize>> {
    let stored = broker.next(&AGENTS, &format!("read.{run}"), 0).await?;
    Ok(stored.and_then(|stored| {
        serde_json::from_slice::<ReadNote>(&stored.bytes)
            .ok()?
            .records
    }))
}

/// The broker drops the oldest results first. So a run is whole if nothing was ever dropped, or if a result
/// from before its start is still there.
pub(super) async fn may_have_dropped(broker: &Broker, run: &str) -> anyhow::Result<bool> {
    let oldest = broker.next(&RESULTS, ">", 0).await?;
    let is_older = |time: u32| start_of_run(run).is_some_and(|start| time < start);
    Ok(oldest.is_some_and(|oldest| oldest.sequence > 1 && !is_older(oldest.time)))
}

/// Drops the oldest result, and returns the name of its run. There may be none left.
pub(super) async fn drop_oldest_result(broker: &Broker) -> anyhow::Result<Option<String>> {
    let Some(mut oldest) = broker.next(&RESULTS, ">", 0).await? else {
        return Ok(None);
    };
    broker.delete(&RESULTS, oldest.sequence).await?;
    Ok(oldest.tokens.pop())
}

pub(crate) async fn usage(broker: &Broker) -> anyhow::Result<Usage> {
    let info = broker.info(&RESULTS).await?.unwrap_or_default();
    let notes = broker.subjects(&AGENTS).await?;
    let read = BTreeSet::from_iter(
        notes
            .iter()
            .filter_map(|subject| subject.strip_prefix("anyscope.agents.read.")),
    );
    let subjects = broker.subjects(&RESULTS).await?;
    let runs = BTreeSet::from_iter(
        subjects
            .iter()
            .filter_map(|subject| subject.rsplit('.').next()),
    );
    Ok(Usage {
        bytes: info["state"]["bytes"].as_u64().unwrap_or(0),
        limit: info["config"]["max_bytes"]
            .as_u64()
            .filter(|&limit| limit > 0),
        replicas: info["config"]["num_replicas"].as_u64().unwrap_or(1),
        unread_runs: runs.difference(&read).map(|&run| run.to_owned()).collect(),
    })
}

/// Removes the jobs that have expired or been replaced, so that no agent has to download them.
async fn remove_old_jobs(broker: &Broker) -> anyhow::Result<()> {
    let mut latest = BTreeMap::new();
    let mut sequence = 0;
    while let Some(stored) = broker.next(&JOBS, ">", sequence).await? {
        sequence = stored.sequence;
        let Ok(job) = serde_json::from_slice::<Job>(&stored.bytes) else {
            continue;
        };
        if let Some(replaced) = latest.remove(&job.id) {
            broker.delete(&JOBS, replaced).await?;
        }
        // A schedule's cancellation stays, for an agent that is away and still runs it.
        if job.every.is_none() && job.expires().saturating_add(CLOCK_SKEW) < now() {
            broker.delete(&JOBS, sequence).await?;
        } else {
            latest.insert(job.id, sequence);
        }
    }
    Ok(())
}

/// Every coordinator does this when it connects.
pub(super) async fn tend(broker: &Broker) -> anyhow::Result<()> {
    remove_old_jobs(broker).await?;
    let usage = usage(broker).await?;
    let Some(limit) = usage.limit else {
        return choose_limit(broker, usage.bytes).await;
    };
    let is_nearly_full = usage.bytes as f64 > WARNING_SHARE * limit as f64;
    if usage.unread_runs.is_empty() {
        return Ok(());
    }
    let oldest = broker.next(&RESULTS, ">", 0).await?;
    let is_about_to_expire = oldest.is_some_and(|oldest| {
        f64::from(now().saturating_sub(oldest.time)) > WARNING_SHARE * RETENTION.as_secs_f64()
            && oldest
                .tokens
                .last()
                .is_some_and(|run| usage.unread_runs.contains(run))
    });
    if is_nearly_full || is_about_to_expire {
        warn!(
            "the broker will soon drop its oldest results, and nobody has saved {}: {}. `anyscope \
             fleet results` saves them",
            plural(usage.unread_runs.len(), "run"),
            some_of(&usage.unread_runs, 3)
        );
    }
    Ok(())
}
