//! `anyscope fleet schedule`.

use anyhow::ensure;
use serde_json::json;

use super::{BrokerFlags, JobFlags};
use crate::cli::output::OutputFlags;
use crate::cli::{parse_interval, runtime, tell};
use crate::fleet::{self, EstimatedTask, parse_name};
use crate::model::{Time, plural};
use crate::report::listing::Listing;

/// Store a recurring job in the broker for the agents to run. With no target, list the schedules.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  anyscope fleet schedule 192.0.2.53 --name hourly --every 1h --broker nats://127.0.0.1"
)]
pub(super) struct Arguments {
    /// The interval between runs. A run expires if it has not finished when the next is due.
    #[arg(long, value_name = "DURATION", value_parser = parse_interval)]
    every: Option<u32>,

    /// The schedule's name. An existing schedule with this name is replaced.
    #[arg(long, value_name = "NAME", value_parser = parse_name, requires = "every")]
    name: Option<String>,

    /// Cancel the schedule or run with this name, even if agents are running it now.
    #[arg(long, value_name = "NAME", value_parser = parse_name, conflicts_with = "every")]
    cancel: Option<String>,

    #[command(flatten)]
    job: JobFlags,

    #[command(flatten)]
    broker: BrokerFlags,

    #[command(flatten)]
    output: OutputFlags,
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<()> {
    ensure!(
        arguments.every.is_some() || arguments.job.targets.is_empty(),
        "a schedule needs --every"
    );
    let new = arguments.every.map(|every| {
        let EstimatedTask { task, seconds } = arguments.job.task()?;
        ensure!(
            seconds < f64::from(every),
            "one run takes about {seconds:.0} s, which is longer than --every"
        );
        Ok((task, every))
    });
    let new = new.transpose()?;
    runtime()?.block_on(async {
        let broker = arguments.broker.connect().await?;
        if let Some((task, every)) = new {
            let name = arguments.name.clone();
            let agents = arguments.job.agents.clone();
            let name = fleet::add_schedule(&broker, name, agents, &task, every).await?;
            tell(&format!(
                "scheduled; `anyscope fleet results {name}` fetches its records"
            ));
        }
        if let Some(name) = &arguments.cancel {
            fleet::cancel_schedule(&broker, name).await?;
        }
        let schedules = fleet::schedules(&broker).await?;
        let rows = schedules.iter().map(|job| {
            let targets = job.task().ok().map(|task| task.target_count());
            vec![
                json!(job.id),
                json!(job.every),
                json!(Time(job.starts)),
                json!(targets),
                json!(job.agents),
            ]
        });
        arguments.output.write(&Listing {
            key: "schedules",
            headline: format!("{} in force.", plural(schedules.len(), "schedule")),
            columns: &["name", "every_seconds", "since", "targets", "agents"],
            rows: rows.collect(),
        })
    })
}
