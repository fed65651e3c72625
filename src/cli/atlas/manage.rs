//! `anyscope atlas list` and `anyscope atlas stop`.

use serde_json::json;

use super::AtlasFlags;
use crate::atlas::{self, ResultSource, RunState};
use crate::cli::output::OutputFlags;
use crate::cli::tell;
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
    sources: Vec<ResultSource>,

    /// Stop every run.
    #[arg(long, conflicts_with = "sources")]
    all: bool,

    #[command(flatten)]
    atlas: AtlasFlags,
}

pub(super) fn list(arguments: &List) -> anyhow::Result<()> {
    let client = arguments.atlas.client()?;
    let runs = arguments.atlas.ledger()?.runs_at(client.api())?;
    let mut rows = Vec::new();
    let mut running = 0;
    for run in runs.iter().rev() {
        let state = atlas::run_state(&client, run)?;
        running += usize::from(state == RunState::Running);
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
            "{} started from here, {running} running.",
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
    let client = arguments.atlas.client_with_key()?;
    let ledger = arguments.atlas.ledger()?;
    let stopped = atlas::stop(&client, &ledger, &arguments.sources, arguments.all)?;
    tell(&format!("stopped {}", plural(stopped, "measurement")));
    Ok(())
}
