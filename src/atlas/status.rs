//! Tells whether a run is still going, and stops runs.

use anyhow::{Context, anyhow, bail};
use tracing::debug;

use super::client::Client;
use super::ledger::{Ledger, Run};
use super::measurement::{find_marked, is_running};
use super::source::ResultSource;
use crate::io::clock::now;

#[derive(Clone, Copy, PartialEq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum RunState {
    /// At least one of its measurements is running.
    Running,
    Over,
    /// Nothing is running, but `atlas start` has more to create or to fetch.
    Unfinished,
}

pub(crate) fn run_state(client: &Client, run: &Run) -> anyhow::Result<RunState> {
    if !run.is_open(now()) {
        return Ok(RunState::Over);
    }
    // Every measurement is asked about, so that each one that failed gets its warning.
    let mut any_is_running = false;
    for batch in run.batches.iter().filter(|batch| !batch.over) {
        for &id in &batch.measurements {
            any_is_running |= is_running(client, id)?;
        }
    }
    Ok(if any_is_running {
        RunState::Running
    } else if run.order.interval.is_some() && run.measurements().next().is_some() {
        RunState::Over
    } else {
        RunState::Unfinished
    })
}

/// A run to stop, or one of its measurements.
struct Choice {
    /// The run's position in the list of runs.
    run: usize,
    only: Option<u64>,
}

/// Stops what the sources name, and with `all` every run that is not closed. Returns how many
/// measurements were running. If a source was not started from here, nothing is stopped.
pub(crate) fn stop(
    client: &Client,
    ledger: &Ledger,
    sources: &[ResultSource],
    all: bool,
) -> anyhow::Result<usize> {
    let mut runs = ledger.runs_at(client.api())?;
    let mut choices = Vec::new();
    if all {
        let unclosed = (0..runs.len()).filter(|&run| !runs[run].closed);
        choices.extend(unclosed.map(|run| Choice { run, only: None }));
    }
    for source in sources {
        choices.push(choose(&runs, source)?);
    }
    let mut stopped = 0;
    for Choice { run, only } in choices {
        stopped += stop_run(client, ledger, &mut runs[run], only)?;
    }
    Ok(stopped)
}

fn choose(runs: &[Run], source: &ResultSource) -> anyhow::Result<Choice> {
    match source {
        ResultSource::Run(name) => runs
            .iter()
            .position(|run| run.name == *name)
            .map(|run| Choice { run, only: None })
            .ok_or_else(|| anyhow!("not started from here: {name}")),
        &ResultSource::Measurement(id) => runs
            .iter()
            .position(|run| run.measurements().any(|own| own == id))
            .map(|run| Choice {
                run,
                only: Some(id),
            })
            .ok_or_else(|| anyhow!("not started from here: {id}")),
        ResultSource::RootLetter(_) => {
            bail!("the built-in measurements belong to RIPE Atlas, and cannot be stopped")
        }
    }
}

/// Stops a run's measurements, or only one of them. Returns how many were running.
pub(super) fn stop_run(
    client: &Client,
    ledger: &Ledger,
    run: &mut Run,
    only: Option<u64>,
) -> anyhow::Result<usize> {
    // If the reply to a creation was lost, its measurements may be running too.
    for batch in run.batch_ids() {
        if run[batch].asked.is_some() && run[batch].measurements.is_empty() {
            run[batch].measurements = find_marked(client, &run.marker(batch))?;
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
            debug!("stopped measurement {id}");
            stopped += 1;
        }
    }
    run.closed |= only.is_none();
    ledger.save(run)?;
    Ok(stopped)
}
