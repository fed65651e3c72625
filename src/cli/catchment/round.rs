//! `anyscope catchment round`.

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use super::ping::{PingFlags, parse_attempt, progress_bar};
use crate::cli::fleet::BrokerFlags;
use crate::cli::fleet::progress::Bars;
use crate::cli::{EXIT_INTERRUPTED, interrupted, parse_duration, runtime, tell};
use crate::fleet::{self, RoundEnd, RoundOptions, parse_name};
use crate::io::sink::Sink;
use crate::model::plural;

/// Run a whole round of pinging and collecting on a fleet that has an agent at each node.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  anyscope catchment round --source 192.0.2.9 --hitlist hitlist.txt --round 1 --broker tls://broker.example -o round-1.jsonl"
)]
pub(super) struct Arguments {
    #[command(flatten)]
    pings: PingFlags,

    /// The agents that collect replies [default: all that were started with this address as
    /// --anycast-source].
    #[arg(long, value_name = "NAME", value_delimiter = ',', value_parser = parse_name)]
    agents: Vec<String>,

    /// The agent that sends the pings [default: the first collecting agent].
    #[arg(long, value_name = "NAME", value_parser = parse_name)]
    from: Option<String>,

    /// Try up to this many addresses in a block that does not reply.
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = parse_attempt())]
    attempts: u8,

    /// How long to wait for replies after each attempt's last ping.
    #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = parse_duration)]
    wait: Duration,

    /// Write all nodes' replies to this file.
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,

    #[command(flatten)]
    broker: BrokerFlags,
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let flags = &arguments.pings;
    let hitlist = flags.hitlist()?;
    let options = RoundOptions {
        round: flags.round,
        sources: flags.source.clone(),
        collectors: arguments.agents.clone(),
        pinger: arguments.from.clone(),
        hitlist: &hitlist,
        choose_targets: &|attempt, answered| {
            flags.targets(&hitlist, attempt, |block| answered.contains(&block))
        },
        attempts: arguments.attempts,
        wait: arguments.wait,
        rate: flags.rate,
        key: flags.round_key()?,
        url: flags.url(),
    };
    let mut sink = Sink::open_for_records(arguments.output.as_deref())?;
    let summary = runtime()?.block_on(async {
        let broker = arguments.broker.connect().await?;
        let mut progress = Bars::new(progress_bar);
        fleet::run_round(&broker, &options, &mut sink, &mut progress, interrupted()).await
    })?;

    let answered = format!("{} answered", plural(summary.answered_blocks, "block"));
    let exit = match summary.end {
        RoundEnd::Finished => {
            sink.finish()?;
            tell(&format!("round {}: {answered}", flags.round));
            return Ok(ExitCode::SUCCESS);
        }
        RoundEnd::Stopped => Ok(ExitCode::from(EXIT_INTERRUPTED)),
        RoundEnd::Failed(error) => Err(error),
    };
    if summary.answered_blocks > 0 {
        let kept = match sink.finish_early()? {
            Some(path) => format!("; kept in {}", path.display()),
            None => String::new(),
        };
        tell(&format!("stopped early: {answered}{kept}"));
    }
    exit
}
