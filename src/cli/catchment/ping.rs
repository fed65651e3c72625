//! `anyscope catchment ping`, and the flags that it shares with a fleet's round.

use std::net::IpAddr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Instant;

use anyhow::ensure;
use indicatif::{ProgressBar, ProgressStyle};

use super::{KeyFlag, input};
use crate::cli::measure::{ExcludeFlag, check_sources, parse_rate};
use crate::cli::{NamedPath, tell, warn};
use crate::formats::catchment::hitlist::MAX_ATTEMPTS;
use crate::formats::wire::echo::{MAX_URL_BYTES, RoundKey};
use crate::io::sink::write_whole;
use crate::model::{Block, Hitlist, grouped, plural};
use crate::probe::{Pings, Sweeper, recipients};

/// Send one ping to each block of a hitlist, from inside the anycast prefix. It needs CAP_NET_RAW.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  anyscope catchment ping --source 192.0.2.9 --hitlist hitlist.txt --round 1"
)]
pub(super) struct Arguments {
    #[command(flatten)]
    pings: PingFlags,

    /// Ping only the blocks that are missing from this map, or from these replies.
    #[arg(long, value_name = "[NODE=]FILE", num_args = 1..)]
    retry: Vec<NamedPath>,

    /// Ping the Nth address that the hitlist has for each block [default: 1, or 2 with --retry].
    #[arg(long, value_name = "N", value_parser = parse_attempt())]
    attempt: Option<u8>,

    /// Say what would be sent, and send nothing.
    #[arg(long)]
    dry_run: bool,
}

#[derive(clap::Args)]
pub(super) struct PingFlags {
    /// The measurement address to send from. It must be inside the anycast prefix, and should not
    /// be the service's own address. Give the flag twice to use both IPv4 and IPv6.
    #[arg(long, value_name = "ADDR", required = true)]
    pub(super) source: Vec<IpAddr>,

    /// The addresses to ping: one per line, or a hitlist in ISI's fsdb format.
    #[arg(long, value_name = "FILE")]
    hitlist: PathBuf,

    /// The number of this round, which separates its replies from those of other rounds.
    #[arg(long, value_name = "N")]
    pub(super) round: u32,

    /// Packets per second.
    #[arg(long, value_name = "PPS", default_value_t = 1000.0, value_parser = parse_rate)]
    pub(super) rate: f64,

    #[command(flatten)]
    exclude: ExcludeFlag,

    /// The URL of a page that says who is pinging and how to opt out. Every ping carries it.
    #[arg(long, value_name = "URL", value_parser = parse_url)]
    url: Option<String>,

    #[command(flatten)]
    key: KeyFlag,

    /// The seed for shuffling the order of the pings [default: the round number].
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
}

pub(super) fn parse_attempt() -> clap::builder::RangedI64ValueParser<u8> {
    clap::value_parser!(u8).range(1..=i64::from(MAX_ATTEMPTS))
}

fn parse_url(text: &str) -> Result<String, String> {
    (text.len() <= MAX_URL_BYTES)
        .then(|| text.to_owned())
        .ok_or_else(|| format!("expected at most {MAX_URL_BYTES} bytes"))
}

impl PingFlags {
    /// The addresses that may be pinged.
    pub(super) fn hitlist(&self) -> anyhow::Result<Hitlist> {
        check_sources(&self.source)?;
        recipients::read_hitlist(&self.hitlist, &self.source, &self.exclude.read()?)
    }

    /// One address of each block that has not answered yet, in the order of sending.
    pub(super) fn targets(
        &self,
        hitlist: &Hitlist,
        attempt: u8,
        has_answered: impl Fn(Block) -> bool,
    ) -> Vec<IpAddr> {
        let seed = self.seed.unwrap_or(self.round.into());
        recipients::silent_targets(hitlist, attempt, seed, has_answered)
    }

    pub(super) fn round_key(&self) -> anyhow::Result<Option<Vec<u8>>> {
        Ok(self
            .key
            .read()?
            .map(|secret| RoundKey::derive(&secret, self.round)))
    }

    pub(super) fn url(&self) -> String {
        self.url.clone().unwrap_or_default()
    }
}

pub(super) fn progress_bar(pings: usize) -> anyhow::Result<ProgressBar> {
    Ok(
        ProgressBar::new(pings as u64).with_style(ProgressStyle::with_template(
            "{wide_bar} {pos}/{len} pings, {eta} left",
        )?),
    )
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let flags = &arguments.pings;
    let pings = Pings {
        round: flags.round,
        rate: flags.rate,
        key: flags.round_key()?.as_deref().map(RoundKey::new),
        url: flags.url(),
    };
    let hitlist = flags.hitlist()?;
    let answered = match &arguments.retry[..] {
        [] => None,
        files => Some(input::read_map(&input::inputs(files), Some(flags.round))?),
    };
    let default_attempt = if answered.is_some() { 2 } else { 1 };
    let attempt = arguments.attempt.unwrap_or(default_attempt);
    let targets = flags.targets(&hitlist, attempt, |block| {
        answered
            .as_ref()
            .is_some_and(|map| map.node_of(block).is_some())
    });
    if arguments.dry_run {
        let seconds = (targets.len() as f64 / flags.rate).ceil() as usize;
        let plan = format!(
            "Would send {}, one to each block, in about {} s.\n",
            plural(targets.len(), "ping"),
            grouped(seconds)
        );
        write_whole(None, plan.as_bytes())?;
        return Ok(ExitCode::SUCCESS);
    }
    let sweeper = Sweeper::open(&flags.source)?;
    let progress = progress_bar(targets.len())?;
    let start = Instant::now();
    let sent = sweeper.run(&targets, &pings, |done| {
        progress.set_position(done as u64);
        true
    });
    progress.finish_and_clear();
    sent.failures().for_each(warn);
    ensure!(
        sent.count > 0 || targets.is_empty(),
        "no ping could be sent"
    );
    tell(&format!(
        "round {}: sent {} in {:.1} s",
        flags.round,
        plural(sent.count, "ping"),
        start.elapsed().as_secs_f64()
    ));
    Ok(ExitCode::SUCCESS)
}
