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

/// Download results, a line each, as Atlas sent them. Public data needs no key.
///
/// Without a time range it takes all of a one-off measurement, and the latest of a periodic one.
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  anyscope atlas fetch k | anyscope nodes -\n  anyscope atlas fetch k --every 1h -o k-root/"
)]
pub(super) struct Arguments {
    /// A measurement id, a run's name, or a root letter: its hostname.bind and traceroute results.
    #[arg(required = true, value_name = "ID|ROOT-LETTER")]
    sources: Vec<ResultSource>,

    /// Take a root letter's IPv6 measurements.
    #[arg(short = '6', long)]
    ipv6: bool,

    /// Add the probes' positions, as a root letter and a run always do.
    #[arg(long)]
    positions: bool,

    /// From this time on (UTC), as a date or Unix seconds.
    #[arg(long, value_name = "TIME", value_parser = cells::time)]
    start: Option<Time>,

    /// Up to this time, which is not included [default: now].
    #[arg(long, value_name = "TIME", value_parser = cells::time)]
    stop: Option<Time>,

    /// Keep the folder of -o up to date, with a file for each period of this length.
    #[arg(long, value_name = "DURATION", value_parser = parse_interval, requires = "output")]
    every: Option<u32>,

    /// Fetch a period this long after its end, so that late results are in.
    #[arg(
        long,
        value_name = "DURATION",
        default_value = "30m",
        value_parser = parse_duration,
        requires = "every"
    )]
    settle: Duration,

    /// End once the folder is up to date, as from cron.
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
