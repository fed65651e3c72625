//! `anyscope fleet run` and `anyscope fleet results`.

use std::path::PathBuf;

use indicatif::{ProgressBar, ProgressStyle};
use serde_json::json;

use super::progress::Bars;
use super::{BrokerFlags, JobFlags};
use crate::cli::output::OutputFlags;
use crate::cli::{parse_interval, runtime, tell};
use crate::fleet::{self, EstimatedTask, RunOptions, parse_name};
use crate::io::sink::Sink;
use crate::model::{grouped, plural};
use crate::report::listing::Listing;

/// Probe from the agents, and write their records.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  anyscope fleet run 192.0.2.53 --zone example --broker nats://127.0.0.1 -o results.jsonl"
)]
pub(super) struct Run {
    #[command(flatten)]
    job: JobFlags,

    #[command(flatten)]
    run: RunFlags,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Run")]
pub(super) struct RunFlags {
    /// Stop after this long, and keep the records that have arrived [default: estimated from the
    /// size of the job].
    #[arg(long, value_name = "DURATION", value_parser = parse_interval)]
    deadline: Option<u32>,

    /// Write the records to this file.
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,

    #[command(flatten)]
    broker: BrokerFlags,
}

/// Fetch the records of past runs. Without a name, list the runs.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  anyscope fleet results hourly --broker nats://127.0.0.1 -o hourly.jsonl"
)]
pub(super) struct Results {
    /// The name of a run, or the name of a schedule to fetch all of its runs.
    #[arg(value_name = "RUN", value_parser = parse_name)]
    runs: Vec<String>,

    #[command(flatten)]
    broker: BrokerFlags,

    #[command(flatten)]
    output: OutputFlags,
}

pub(super) fn run(arguments: &Run) -> anyhow::Result<()> {
    let task = arguments.job.task()?;
    run_tasks(&[task], &arguments.job.agents, &arguments.run)
}

fn progress_bar(targets: usize) -> anyhow::Result<ProgressBar> {
    let style = ProgressStyle::with_template("{wide_bar} {pos}/{len} targets")?;
    Ok(ProgressBar::new(targets as u64).with_style(style))
}

pub(super) fn run_tasks(
    tasks: &[EstimatedTask],
    agents: &[String],
    flags: &RunFlags,
) -> anyhow::Result<()> {
    let options = RunOptions {
        agents: agents.to_vec(),
        deadline: flags.deadline,
    };
    let mut sink = Sink::open_for_records(flags.output.as_deref())?;
    let summary = runtime()?.block_on(async {
        let broker = flags.broker.connect().await?;
        let mut progress = Bars::new(progress_bar);
        fleet::run_tasks(&broker, tasks, &options, &mut sink, &mut progress).await
    })?;
    if let Some(summary) = summary {
        sink.finish()?;
        tell(&format!(
            "{} of {} finished; wrote {}",
            grouped(
                summary
                    .shortfalls
                    .values()
                    .filter(|one| one.is_none())
                    .count()
            ),
            plural(summary.shortfalls.len(), "agent"),
            plural(summary.records, "record")
        ));
    }
    Ok(())
}

pub(super) async fn results(arguments: &Results) -> anyhow::Result<()> {
    let broker = arguments.broker.connect().await?;
    let all = fleet::runs(&broker).await?;
    if arguments.runs.is_empty() {
        return arguments.output.write(&Listing {
            key: "runs",
            headline: format!(
                "The broker has the results of {}.",
                plural(all.len(), "run")
            ),
            columns: &["name", "agents"],
            rows: all
                .iter()
                .rev()
                .map(|(run, agents)| vec![json!(run), json!(agents)])
                .collect(),
        });
    }
    let runs = fleet::select_runs(all, &arguments.runs)?;
    let mut sink = Sink::open_for_records(arguments.output.file())?;
    if let Some(records) = fleet::fetch_results(&broker, &runs, &mut sink).await? {
        sink.finish()?;
        tell(&format!("wrote {}", plural(records, "record")));
    }
    Ok(())
}
