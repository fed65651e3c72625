//! `anyscope fleet efficiency`.

use super::collect::{Piece, RunFlags, run_pieces};
use crate::cli::efficiency::measure::{PingFlags, ProbeFlags};
use crate::fleet::{EfficiencyPing, EfficiencyProbe, Task, parse_name};

/// So many IPv6 clients fit the megabyte that a broker takes by default.
const JOB_CLIENTS: usize = 15_000;

/// Run `efficiency probe` or `efficiency ping` on the agents.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  anyscope fleet efficiency probe 192.0.2.53 --unicast nodes.csv --broker nats://127.0.0.1 -o times.jsonl"
)]
pub(super) struct Arguments {
    #[command(subcommand)]
    command: Command,

    /// Only these agents [default: all].
    #[arg(long, global = true, value_name = "NAME", value_delimiter = ',', value_parser = parse_name)]
    agents: Vec<String>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Time the service and each node's own address from every agent.
    #[command(
        after_help = "Example:\n  anyscope fleet efficiency probe 192.0.2.53 --unicast nodes.csv --broker nats://127.0.0.1 -o times.jsonl"
    )]
    Probe {
        #[command(flatten)]
        what: ProbeFlags,

        #[command(flatten)]
        run: RunFlags,
    },
    /// Ping a list of clients from agents that stand at the nodes, and are named after them.
    #[command(
        after_help = "Example:\n  anyscope fleet efficiency ping load.csv --agents ams,syd --broker nats://127.0.0.1 -o times.jsonl"
    )]
    Ping {
        #[command(flatten)]
        whom: PingFlags,

        #[command(flatten)]
        run: RunFlags,
    },
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<()> {
    match &arguments.command {
        Command::Probe { what, run } => {
            let destinations = what.destinations()?;
            let (targets, task) = (
                destinations.len(),
                Task::EfficiencyProbe(EfficiencyProbe {
                    destinations,
                    tries: what.tries.tries(),
                }),
            );
            run_pieces(
                vec![Piece {
                    task,
                    seconds: what.tries.seconds(targets),
                }],
                &arguments.agents,
                run,
            )
        }
        Command::Ping { whom, run } => {
            let piece = |clients: &[_]| Piece {
                task: Task::EfficiencyPing(EfficiencyPing {
                    clients: clients.to_vec(),
                    tries: whom.tries.tries(),
                }),
                seconds: whom.tries.seconds(clients.len()),
            };
            run_pieces(
                whom.clients()?.chunks(JOB_CLIENTS).map(piece).collect(),
                &arguments.agents,
                run,
            )
        }
    }
}
