//! `anyscope fleet`.

mod efficiency;
pub(super) mod progress;
mod run;
mod schedule;

use std::path::PathBuf;
use std::process::ExitCode;

use serde_json::json;

use super::measure::{MethodFlags, TargetFlags};
use super::output::OutputFlags;
use super::{read_secret, runtime};
use crate::fleet::{self, Broker, BrokerAccess, EstimatedTask, Task, parse_name};
use crate::model::{Time, plural};
use crate::probe::{Cost, Settings};
use crate::report::listing::Listing;

/// Send jobs to agents through a NATS broker, and collect their records.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  anyscope fleet run 192.0.2.53 --broker nats://127.0.0.1 -o results.jsonl"
)]
pub(super) struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List the agents, and show which are online.
    #[command(after_help = "Example:\n  anyscope fleet list --broker nats://127.0.0.1")]
    List {
        #[command(flatten)]
        broker: BrokerFlags,

        #[command(flatten)]
        output: OutputFlags,
    },
    /// Show how much of the broker's store the results take, and which runs nobody has saved.
    #[command(
        after_help = "Example:\n  anyscope fleet store --limit 5000 --broker nats://127.0.0.1"
    )]
    Store {
        /// Keep at most this many megabytes of results. Older results beyond the limit are deleted
        /// immediately.
        #[arg(long, value_name = "MB", value_parser = clap::value_parser!(u32).range(1..))]
        limit: Option<u32>,

        #[command(flatten)]
        broker: BrokerFlags,

        #[command(flatten)]
        output: OutputFlags,
    },
    Run(run::Run),
    Schedule(schedule::Arguments),
    Results(run::Results),
    Efficiency(efficiency::Arguments),
}

#[derive(clap::Args)]
#[command(next_help_heading = "Broker")]
pub(super) struct BrokerFlags {
    /// The NATS server, such as nats://127.0.0.1 or tls://broker.example:4222. For a cluster,
    /// separate several URLs with commas.
    #[arg(
        long,
        value_name = "URL",
        env = "ANYSCOPE_BROKER",
        hide_env_values = true
    )]
    broker: String,

    /// The user name at the broker [default: the agent's name for an agent, and otherwise
    /// coordinator].
    #[arg(long, value_name = "NAME", value_parser = parse_name)]
    user: Option<String>,

    /// A file that holds the password [default: the environment variable ANYSCOPE_BROKER_PASSWORD].
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,

    /// Require TLS, and verify the broker's certificate against this CA certificate.
    #[arg(long, value_name = "FILE", env = "ANYSCOPE_BROKER_CA")]
    ca: Option<PathBuf>,

    /// Replicate the streams on this many servers of a cluster. Agents ignore this flag.
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=5))]
    replicas: Option<u8>,
}

impl BrokerFlags {
    pub(super) fn access(&self, default_user: &str) -> anyhow::Result<BrokerAccess> {
        Ok(BrokerAccess {
            url: self.broker.clone(),
            user: self.user.clone().unwrap_or_else(|| default_user.to_owned()),
            password: read_secret(self.password_file.as_deref(), "ANYSCOPE_BROKER_PASSWORD")?,
            ca_file: self.ca.clone(),
            replicas: self.replicas,
        })
    }

    pub(super) async fn connect(&self) -> anyhow::Result<Broker> {
        fleet::connect(&self.access("coordinator")?).await
    }
}

/// What to probe, how, and from where.
#[derive(clap::Args)]
struct JobFlags {
    #[command(flatten)]
    targets: TargetFlags,

    /// Run the job only on these agents [default: all].
    #[arg(long, value_name = "NAME", value_delimiter = ',', value_parser = parse_name)]
    agents: Vec<String>,

    #[command(flatten)]
    method: MethodFlags,
}

impl JobFlags {
    fn task(&self) -> anyhow::Result<EstimatedTask> {
        let settings = self
            .method
            .apply(Settings::at(String::new(), None, Vec::new()));
        let jobs = self.targets.resolved()?;
        let seconds = Cost::of(&jobs, &[], &settings).seconds;
        Ok(EstimatedTask {
            task: Task::probe(jobs, &settings),
            seconds,
        })
    }
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<ExitCode> {
    match &arguments.command {
        Command::List { broker, output } => runtime()?.block_on(list(broker, output))?,
        Command::Store {
            limit,
            broker,
            output,
        } => runtime()?.block_on(store(*limit, broker, output))?,
        Command::Run(arguments) => run::run(arguments)?,
        Command::Efficiency(arguments) => efficiency::run(arguments)?,
        Command::Schedule(arguments) => schedule::run(arguments)?,
        Command::Results(arguments) => runtime()?.block_on(run::results(arguments))?,
    }
    Ok(ExitCode::SUCCESS)
}

async fn list(broker: &BrokerFlags, output: &OutputFlags) -> anyhow::Result<()> {
    let agents = fleet::agents(&broker.connect().await?).await?;
    let online = agents.iter().filter(|agent| agent.is_online()).count();
    let rows = agents.iter().map(|agent| {
        let presence = &agent.presence;
        vec![
            json!(agent.name),
            json!(if agent.is_online() { "online" } else { "away" }),
            json!(Time(agent.last_heard)),
            json!(presence.software),
            json!(presence.latitude),
            json!(presence.longitude),
            json!(presence.tasks),
        ]
    });
    output.write(&Listing {
        key: "agents",
        headline: format!("{online} of {} online.", plural(agents.len(), "agent")),
        columns: &[
            "name",
            "state",
            "last_heard",
            "software",
            "latitude",
            "longitude",
            "tasks",
        ],
        rows: rows.collect(),
    })
}

async fn store(
    limit: Option<u32>,
    broker: &BrokerFlags,
    output: &OutputFlags,
) -> anyhow::Result<()> {
    let broker = broker.connect().await?;
    if let Some(megabytes) = limit {
        fleet::limit_results(&broker, u64::from(megabytes) << 20).await?;
    }
    let usage = fleet::usage(&broker).await?;
    let limit = usage.limit.map_or("no limit".to_owned(), |limit| {
        format!("a limit of {} MB", limit >> 20)
    });
    output.write(&Listing {
        key: "streams",
        headline: format!(
            "The results take {} MB, with {limit}. Not yet saved: {}.",
            usage.bytes >> 20,
            plural(usage.unread_runs.len(), "run")
        ),
        columns: &["name", "bytes", "limit_bytes", "replicas", "unread_runs"],
        rows: vec![vec![
            json!("results"),
            json!(usage.bytes),
            json!(usage.limit),
            json!(usage.replicas),
            json!(usage.unread_runs),
        ]],
    })
}
