//! `anyscope catchment round`.

mod course;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, ensure};

use self::course::Round;
use super::ping::{PingFlags, parse_attempt};
use crate::cli::fleet::BrokerFlags;
use crate::cli::{EXIT_INTERRUPTED, interrupted, parse_duration, runtime, tell};
use crate::fleet::{self, Known, parse_name};
use crate::io::sink::Sink;
use crate::model::{plural, some_of};

/// Run a whole round on a fleet whose agents stand at the nodes.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  anyscope catchment round --source 192.0.2.9 --hitlist hitlist.txt --round 1 --broker tls://broker.example -o round-1.jsonl"
)]
pub(super) struct Arguments {
    #[command(flatten)]
    pings: PingFlags,

    /// The agents that collect [default: all that were started with this --anycast-source].
    #[arg(long, value_name = "NAME", value_delimiter = ',', value_parser = parse_name)]
    agents: Vec<String>,

    /// The agent that pings [default: the first of them].
    #[arg(long, value_name = "NAME", value_parser = parse_name)]
    from: Option<String>,

    /// Try up to this many of a silent block's addresses.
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

/// A map that lacks a node is wrong, so a round does not start without one.
fn collectors(arguments: &Arguments, known: &[Known]) -> anyhow::Result<Vec<String>> {
    let sources = &arguments.pings.source;
    let has_sources = |agent: &&Known| {
        sources
            .iter()
            .all(|source| agent.presence.anycast_sources.contains(source))
    };
    let mut names = arguments.agents.clone();
    if names.is_empty() {
        names.extend(
            known
                .iter()
                .filter(has_sources)
                .map(|agent| agent.name.clone()),
        );
    }
    ensure!(
        !names.is_empty(),
        "no agent was started with --anycast-source {}",
        some_of(sources, 2)
    );
    for name in names.iter().chain(&arguments.from) {
        let agent = known
            .iter()
            .find(|agent| agent.name == *name)
            .filter(|agent| agent.is_online());
        let agent = agent.with_context(|| format!("the agent {name} is away, and nothing was sent; if its node is out of service, name the others with --agents"))?;
        ensure!(
            has_sources(&agent),
            "the agent {name} was not started with --anycast-source {}",
            some_of(sources, 2)
        );
    }
    Ok(names)
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let (flags, hitlist) = (&arguments.pings, arguments.pings.hitlist()?);
    flags.round_key()?;
    let sink = Sink::open(arguments.output.as_deref())?;
    runtime()?.block_on(async {
        let broker = arguments.broker.connect().await?;
        let known = fleet::agents(&broker).await?;
        let agents = collectors(arguments, &known)?;

        let mut round = Round::start(arguments, &broker, &known, agents, &hitlist, sink).await?;
        let finished = tokio::select! {
            result = interrupted() => result.map(|()| false),
            result = round.measure(&hitlist) => result.map(|()| true),
        };
        round.end().await?;
        let answered = format!("{} answered", plural(round.answered.len(), "block"));
        if matches!(finished, Ok(true)) {
            round.sink.finish()?;
            tell(&format!("round {}: {answered}", flags.round));
            return Ok(ExitCode::SUCCESS);
        }
        if !round.answered.is_empty() {
            let kept = round
                .sink
                .finish_early()?
                .map(|path| format!("; kept in {}", path.display()));
            tell(&format!(
                "stopped early: {answered}{}",
                kept.unwrap_or_default()
            ));
        }
        finished.map(|_| ExitCode::from(EXIT_INTERRUPTED))
    })
}
