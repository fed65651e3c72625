//! `anyscope atlas fetch`.

use std::ops::Range;
use std::path::PathBuf;
use std::thread;
use std::time::Duration;

use anyhow::{Context, ensure};

use super::{AtlasFlags, download};
use crate::atlas::{Archive, Client, Source};
use crate::cli::{parse_duration, parse_interval, tell, warn};
use crate::io::cells;
use crate::io::clock::now;
use crate::io::sink::Sink;
use crate::model::{Time, plural};

/// How long a follower waits before it tries again a period that failed.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(300);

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
    sources: Vec<Source>,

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
    #[arg(long, value_name = "DURATION", default_value = "30m", value_parser = parse_duration, requires = "every")]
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
    fn measurements(&self) -> anyhow::Result<Vec<u64>> {
        let mut ids = Vec::new();
        for source in &self.sources {
            match source {
                Source::Measurement(id) => ids.push(*id),
                Source::RootLetter(letter) => ids.extend(Source::built_in(*letter, self.ipv6)),
                Source::Run(name) => {
                    let run = self
                        .atlas
                        .ledger()?
                        .runs()?
                        .into_iter()
                        .find(|run| run.name == *name);
                    ids.extend(
                        run.with_context(|| {
                            format!("there is no run {name}; `atlas list` shows them")
                        })?
                        .measurements(),
                    );
                }
            }
        }
        ids.sort_unstable();
        ids.dedup();
        Ok(ids)
    }

    fn fetch(
        &self,
        client: &Client,
        ids: &[u64],
        range: Option<&Range<u32>>,
        sink: &mut Sink,
    ) -> anyhow::Result<usize> {
        let positions = self.positions
            || self
                .sources
                .iter()
                .any(|source| !matches!(source, Source::Measurement(_)));
        download(client, sink, |fetcher| {
            ids.iter()
                .try_for_each(|&id| fetcher.measurement(id, range.cloned()))?;
            if positions {
                fetcher.positions()
            } else {
                Ok(())
            }
        })
    }
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let (client, ids) = (arguments.atlas.client()?, arguments.measurements()?);
    ensure!(
        arguments
            .start
            .zip(arguments.stop)
            .is_none_or(|(start, stop)| start < stop),
        "--start must be before --stop"
    );
    if let Some((every, folder)) = arguments.every.zip(arguments.output.as_ref()) {
        return follow(
            arguments,
            &client,
            &ids,
            every,
            &Archive::open(folder, &ids)?,
        );
    }
    ensure!(
        arguments.start.is_some() || arguments.stop.is_none(),
        "--stop needs --start"
    );
    let range = arguments
        .start
        .map(|start| start.0..arguments.stop.map_or_else(now, |stop| stop.0));
    let mut sink = Sink::open(arguments.output.as_deref())?;
    match arguments.fetch(&client, &ids, range.as_ref(), &mut sink)? {
        0 => warn("Atlas has no results for this; nothing was written"),
        results => {
            sink.finish()?;
            tell(&format!("fetched {}", plural(results, "result")));
        }
    }
    Ok(())
}

fn follow(
    arguments: &Arguments,
    client: &Client,
    ids: &[u64],
    every: u32,
    archive: &Archive,
) -> anyhow::Result<()> {
    let settled = || now().saturating_sub(arguments.settle.as_secs() as u32);
    let last_whole_period = (settled() / every).saturating_sub(1) * every;
    let mut start = archive
        .end()?
        .or(arguments.start.map(|start| start.0))
        .unwrap_or(last_whole_period);
    let stop = arguments.stop.map_or(u32::MAX, |stop| stop.0);
    while start < stop {
        let period = start..(start / every + 1).saturating_mul(every).min(stop);
        if period.end > settled() {
            if arguments.once {
                break;
            }
            thread::sleep(Duration::from_secs(
                period.end.saturating_sub(settled()).into(),
            ));
            continue;
        }
        let file = archive.file_for(&period);
        let mut sink = Sink::open(Some(&file))?;
        match arguments.fetch(client, ids, Some(&period), &mut sink) {
            Ok(results) => {
                sink.finish()?;
                tell(&format!(
                    "{}: {}",
                    file.display(),
                    plural(results, "result")
                ));
                start = period.end;
            }
            // A follower outlasts an outage, but not a first period that never worked.
            Err(error)
                if !arguments.once && arguments.stop.is_none() && archive.end()?.is_some() =>
            {
                warn(format!("{error:#}; this period will be tried again"));
                thread::sleep(PAUSE_AFTER_FAILURE);
            }
            Err(error) => return Err(error),
        }
    }
    Ok(())
}
