//! `anyscope atlas fetch`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::ensure;

use super::{AtlasFlags, download_spinner};
use crate::atlas::{self, Downloader, FollowOptions, ResultSource, Wanted};
use crate::cli::{parse_duration, parse_interval, tell, warn};
use crate::io::cells;
use crate::io::clock::now;
use crate::io::sink::Sink;
use crate::model::{Time, plural};

/// Download Atlas results unchanged, one per line. Public data needs no API key.
///
/// Without a time range, it fetches all results of a one-off measurement, and the latest round of a
/// periodic one.
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  anyscope atlas fetch k | anyscope nodes -\n  anyscope atlas fetch k --every 1h -o k-root/"
)]
pub(super) struct Arguments {
    /// A measurement id, the name of a run from `atlas start`, or a root letter (a to m). A letter
    /// stands for that root server's built-in hostname.bind and traceroute measurements.
    #[arg(required = true, value_name = "ID|ROOT-LETTER")]
    sources: Vec<ResultSource>,

    /// For a root letter, fetch the IPv6 measurements.
    #[arg(short = '6', long)]
    ipv6: bool,

    /// Also fetch the probes' positions. For a root letter or a run, they are always fetched.
    #[arg(long)]
    positions: bool,

    /// Fetch results from this time on, given as a UTC date or in Unix seconds.
    #[arg(long, value_name = "TIME", value_parser = cells::time)]
    start: Option<Time>,

    /// Fetch results up to, but not including, this time [default: now].
    #[arg(long, value_name = "TIME", value_parser = cells::time)]
    stop: Option<Time>,

    /// Keep fetching into the folder that -o names, with one file for each period of this length.
    #[arg(long, value_name = "DURATION", value_parser = parse_interval, requires = "output")]
    every: Option<u32>,

    /// Wait this long after a period ends before fetching it, so that late results are included.
    #[arg(
        long,
        value_name = "DURATION",
        default_value = "30m",
        value_parser = parse_duration,
        requires = "every"
    )]
    settle: Duration,

    /// Exit as soon as the folder is up to date, for use from cron.
    #[arg(long, requires = "every")]
    once: bool,

    /// Write to this file; with --every, to this folder.
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,

    #[command(flatten)]
    atlas: AtlasFlags,
}

impl Arguments {
    fn wanted(&self) -> anyhow::Result<Wanted> {
        let is_id = |source: &ResultSource| matches!(source, ResultSource::Measurement(_));
        Ok(Wanted {
            measurements: atlas::measurement_ids(&self.sources, self.ipv6, || self.atlas.ledger())?,
            positions: self.positions || !self.sources.iter().all(is_id),
        })
    }
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let mut downloader = Downloader {
        client: &arguments.atlas.client()?,
        on_event: &mut download_spinner()?,
    };
    let wanted = arguments.wanted()?;
    ensure!(
        arguments
            .start
            .zip(arguments.stop)
            .is_none_or(|(start, stop)| start < stop),
        "--start must be before --stop"
    );
    if let Some((every, folder)) = arguments.every.zip(arguments.output.as_ref()) {
        let options = FollowOptions {
            folder: folder.clone(),
            every,
            start: arguments.start,
            stop: arguments.stop,
            settle: arguments.settle,
            once: arguments.once,
        };
        return atlas::follow(&mut downloader, &wanted, &options);
    }
    ensure!(
        arguments.start.is_some() || arguments.stop.is_none(),
        "--stop needs --start"
    );
    let range = arguments
        .start
        .map(|start| start.0..arguments.stop.map_or_else(now, |stop| stop.0));
    let mut sink = Sink::open_for_records(arguments.output.as_deref())?;
    match downloader.download(&wanted, range, &mut sink)? {
        0 => warn("Atlas has no results for this; nothing was written"),
        results => {
            sink.finish()?;
            tell(&format!("fetched {}", plural(results, "result")));
        }
    }
    Ok(())
}
