//! Keeps a folder up to date, with a file of results for each period.

use std::path::PathBuf;
use std::thread;
use std::time::Duration;

use tracing::{debug, info, warn};

use super::archive::Archive;
use super::download::{Downloader, Wanted};
use super::measurement::{Lifetime, details};
use crate::io::clock::now;
use crate::io::sink::Sink;
use crate::model::{Time, plural};

/// How long to wait before a period that failed is tried again.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(300);

pub(crate) struct FollowOptions {
    pub(crate) folder: PathBuf,
    /// The length of a period, in seconds.
    pub(crate) every: u32,
    /// Where to begin if the folder is empty. The default is the last whole period.
    pub(crate) start: Option<Time>,
    pub(crate) stop: Option<Time>,
    /// How long after its end a period is fetched, so that late results are in.
    pub(crate) settle: Duration,
    /// Whether to return as soon as the folder is up to date.
    pub(crate) once: bool,
}

/// Fetches period after period, from where the folder's newest file ends.
pub(crate) fn follow(
    downloader: &mut Downloader<'_>,
    wanted: &Wanted,
    options: &FollowOptions,
) -> anyhow::Result<()> {
    let archive = Archive::open(&options.folder, &wanted.measurements)?;
    let every = options.every;
    let settled_until = || now().saturating_sub(options.settle.as_secs() as u32);
    let lifetimes = wanted
        .measurements
        .iter()
        .map(|&id| Ok(Lifetime::of(&details(downloader.client, id)?)));
    let lifetimes = lifetimes.collect::<anyhow::Result<Vec<_>>>()?;
    let first_result = lifetimes
        .iter()
        .map(|lifetime| lifetime.start)
        .min()
        .unwrap_or(0);
    let last_result = lifetimes
        .iter()
        .map(|lifetime| lifetime.end.unwrap_or(u32::MAX))
        .max()
        .unwrap_or(u32::MAX);
    let last_whole_period = (settled_until().min(last_result) / every).saturating_sub(1) * every;
    let start = archive
        .end()?
        .or(options.start.map(|start| start.0))
        .unwrap_or(last_whole_period);
    let mut start = start.max(first_result - first_result % every);
    let stop = options.stop.map_or(u32::MAX, |stop| stop.0).min(
        (last_result / every)
            .saturating_add(1)
            .saturating_mul(every),
    );
    if last_result < u32::MAX {
        info!("the measurements ended at {}", Time(last_result));
    }
    let is_endless = !options.once && options.stop.is_none();
    while start < stop {
        let end = (start / every + 1).saturating_mul(every).min(stop);
        if end > settled_until() {
            if options.once {
                break;
            }
            let seconds = end.saturating_sub(settled_until());
            debug!("waiting {seconds} s for the period up to {}", Time(end));
            thread::sleep(Duration::from_secs(seconds.into()));
            continue;
        }
        let file = archive.file_for(&(start..end));
        let mut sink = Sink::open(Some(&file))?;
        match downloader.download(wanted, Some(start..end), &mut sink) {
            Ok(results) => {
                sink.finish()?;
                info!("{}: {}", file.display(), plural(results, "result"));
                start = end;
            }
            // An earlier period has worked, so this is probably an outage that will pass. If the
            // very first period fails, the request is more likely wrong.
            Err(error) if is_endless && archive.end()?.is_some() => {
                warn!("{error:#}; this period will be tried again");
                thread::sleep(PAUSE_AFTER_FAILURE);
            }
            Err(error) => return Err(error),
        }
    }
    Ok(())
}
