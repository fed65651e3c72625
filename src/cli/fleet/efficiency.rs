//! `anyscope fleet efficiency`.

use super::run::{RunFlags, run_tasks};
use crate::cli::efficiency::measure::{PingFlags, ProbeFlags};
use crate::fleet::{EfficiencyPing, EfficiencyProbe, EstimatedTask, Task, parse_name};

/// This many IPv6 clients fit in the megabyte that a broker takes by default.
const CLIENTS_PER_JOB: usize = 15_000;

/// Run `efficiency probe` or `efficiency ping` on the agents.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  anyscope fleet efficiency probe 192.0.2.53 --unicast nodes.csv --broker nats://127.0.0.1 -o rtts.jsonl"
)]
pub(super) struct Arguments {
    #[command(subcommand)]
    command: Command,

    /// Run the job only on these agents [default: all].
    #[arg(
        long,
        global = true,
        value_name = "NAME",
        value_delimiter = ',',
        value_parser = parse_name
    )]
    agents: Vec<String>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Measure the RTT from every agent to the service and to each node's unicast address.
    #[command(
        after_help = "Example:\n  anyscope fleet efficiency probe 192.0.2.53 --unicast nodes.csv --broker nats://127.0.0.1 -o rtts.jsonl"
    )]
    Probe {
        #[command(flatten)]
        probes: ProbeFlags,

        #[command(flatten)]
        run: RunFlags,
    },
    /// Ping a list of clients from agents that run at the nodes. Each agent must have its node's
    /// name.
    #[command(
        after_help = "Example:\n  anyscope fleet efficiency ping load.csv --agents ams,syd --broker nats://127.0.0.1 -o rtts.jsonl"
    )]
    Ping {
        #[command(flatten)]
        pings: PingFlags,

        #[command(flatten)]
        run: RunFlags,
    },
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<()> {
    match &arguments.command {
        Command::Probe { probes, run } => {
            let destinations = probes.destinations()?;
            let seconds = probes.tries.seconds(destinations.len());
            let task = Task::EfficiencyProbe(EfficiencyProbe {
                destinations,
                tries: probes.tries.tries(),
            });
            run_tasks(&[EstimatedTask { task, seconds }], &arguments.agents, run)
        }
        Command::Ping { pings, run } => {
            let task_for = |clients: &[_]| EstimatedTask {
                task: Task::EfficiencyPing(EfficiencyPing {
                    clients: clients.to_vec(),
                    tries: pings.tries.tries(),
                }),
                seconds: pings.tries.seconds(clients.len()),
            };
            let tasks = Vec::from_iter(pings.clients()?.chunks(CLIENTS_PER_JOB).map(task_for));
            run_tasks(&tasks, &arguments.agents, run)
        }
    }
}
