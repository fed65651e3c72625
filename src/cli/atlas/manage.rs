//! `anyscope atlas list` and `anyscope atlas stop`.

use anyhow::{Context, bail};
use serde_json::json;

use super::AtlasFlags;
use crate::atlas::{self, Client, Run, Source};
use crate::cli::output::OutputFlags;
use crate::cli::tell;
use crate::io::clock::now;
use crate::model::{Time, plural};
use crate::report::listing::Listing;

/// List the runs that `atlas start` made, and ask Atlas which are still running.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  anyscope atlas list")]
pub(super) struct List {
    #[command(flatten)]
    atlas: AtlasFlags,

    #[command(flatten)]
    output: OutputFlags,
}

/// Stop runs or measurements that `atlas start` made.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  anyscope atlas stop run-3f9a0c41d2")]
pub(super) struct Stop {
    /// A run's name, or the id of one of its measurements.
    #[arg(value_name = "RUN|ID", required_unless_present = "all")]
    sources: Vec<Source>,

    /// Stop every run.
    #[arg(long, conflicts_with = "sources")]
    all: bool,

    #[command(flatten)]
    atlas: AtlasFlags,
}

/// The runs that were started at this API. Another's ids mean something else here.
fn runs_at(flags: &AtlasFlags, client: &Client) -> anyhow::Result<Vec<Run>> {
    Ok(flags
        .ledger()?
        .runs()?
        .into_iter()
        .filter(|run| run.api == client.api())
        .collect())
}

pub(super) fn list(arguments: &List) -> anyhow::Result<()> {
    let client = arguments.atlas.client()?;
    let (mut rows, mut active) = (Vec::new(), 0);
    for run in runs_at(&arguments.atlas, &client)?.iter().rev() {
        let mut running = 0;
        for batch in run
            .batches
            .iter()
            .filter(|batch| run.is_open(now()) && !batch.over)
        {
            for &id in &batch.measurements {
                running += usize::from(atlas::is_running(&client, id)?);
            }
        }
        let state = match (running, run.order.interval) {
            (1.., _) => "running",
            _ if !run.is_open(now()) => "over",
            (_, Some(_)) if run.measurements().next().is_some() => "over",
            _ => "unfinished",
        };
        active += usize::from(running > 0);
        let order = &run.order;
        rows.push(vec![
            json!(run.name),
            json!(state),
            json!(Time(run.started)),
            json!(order.interval),
            json!(order.targets.len()),
            json!(order.probe_count()),
            json!(order.credits()),
            json!(run.measurements().collect::<Vec<_>>()),
        ]);
    }
    arguments.output.write(&Listing {
        key: "runs",
        headline: format!(
            "{} started from here, {active} running.",
            plural(rows.len(), "run")
        ),
        columns: &[
            "name",
            "state",
            "started",
            "interval_seconds",
            "targets",
            "probes",
            "credits",
            "measurements",
        ],
        rows,
    })
}

pub(super) fn stop(arguments: &Stop) -> anyhow::Result<()> {
    let (client, ledger) = (
        arguments.atlas.client_with_key()?,
        arguments.atlas.ledger()?,
    );
    let mut runs = runs_at(&arguments.atlas, &client)?;
    let mut chosen: Vec<(usize, Option<u64>)> = (0..runs.len())
        .filter(|&run| arguments.all && !runs[run].closed)
        .map(|run| (run, None))
        .collect();
    for source in &arguments.sources {
        let (found, id) = match source {
            Source::Run(name) => (
                runs.iter()
                    .position(|run| run.name == *name)
                    .context(name.clone()),
                None,
            ),
            Source::Measurement(id) => (
                runs.iter()
                    .position(|run| run.measurements().any(|own| own == *id))
                    .context(id.to_string()),
                Some(*id),
            ),
            Source::RootLetter(_) => bail!("the built-in measurements are not ours to stop"),
        };
        chosen.push((found.context("not started from here")?, id));
    }
    let mut stopped = 0;
    for (run, id) in chosen {
        stopped += atlas::stop(&client, &ledger, &mut runs[run], id)?;
    }
    tell(&format!("stopped {}", plural(stopped, "measurement")));
    Ok(())
}
