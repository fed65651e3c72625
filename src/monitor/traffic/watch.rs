//! The daemon behind `traffic watch`: it stores new captures, updates metrics and raises alerts.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::SocketAddr;
use std::path::{self, Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, UNIX_EPOCH};

use anyhow::ensure;
use rusqlite::Connection;
use tokio::sync::watch;
use tracing::{debug, info, warn};

use super::alerts;
use super::ingest::{IngestError, IngestOptions, ingest};
use super::state::{FileVersion, WatchState};
use crate::formats::traffic::captures::{CaptureFile, CaptureInput, UNNAMED_NODE};
use crate::formats::traffic::store;
use crate::io::clock::{now, now_micros};
use crate::io::http::parse_url;
use crate::io::sink::lock_folder;
use crate::io::source::{Source, walk};
use crate::model::{Asn, Origins, Time};
use crate::monitor::courier::Courier;
use crate::monitor::outbox::{Channel, Outbox};
use crate::monitor::receiver::HttpReceiver;
use crate::monitor::runner::{Runner, Until, system_clock};
use crate::monitor::server;
use crate::traffic::alarm::AlarmLimits;

/// Between two scans.
const SHORTEST_PAUSE: Duration = Duration::from_millis(50);

/// The pause after the outbox could not be used.
const DELIVERY_RETRY: Duration = Duration::from_secs(60);

pub(crate) struct WatchOptions {
    /// The folders in which captures appear.
    pub(crate) folders: Vec<CaptureInput>,
    pub(crate) ingest: IngestOptions,
    pub(crate) limits: AlarmLimits,
    /// The ASes that get alerts of their own, and the table that tells a client's AS.
    pub(crate) ases: Vec<Asn>,
    pub(crate) origins: Option<Origins>,
    /// Forget the usual RTTs first.
    pub(crate) relearn: bool,
    /// Where to serve the metrics.
    pub(crate) listen: SocketAddr,
    /// The URLs to post alerts to.
    pub(crate) webhook: Option<String>,
    pub(crate) alertmanager: Option<String>,
    /// The time between two scans of the folders.
    pub(crate) scan_interval: Duration,
    /// A file is read only once it has not changed for this long.
    pub(crate) settle_time: Duration,
    /// Stop after this long. Zero reads the files that are there, settled or not.
    pub(crate) time_limit: Option<Duration>,
}

/// Runs until the time limit has passed, `stop` is set, or the store fails.
pub(crate) fn run(options: WatchOptions, stop: Arc<AtomicBool>) -> anyhow::Result<()> {
    let store = &options.ingest.store;
    for folder in &options.folders {
        check_folder(&folder.path, store)?;
    }
    let mut couriers = Vec::new();
    for (channel, flag, url) in [
        (Channel::Webhook, "--webhook", &options.webhook),
        (
            Channel::Alertmanager,
            "--alertmanager",
            &options.alertmanager,
        ),
    ] {
        if let Some(url) = url {
            let url = parse_url(url).map_err(|cause| anyhow::anyhow!("{flag} {cause}"))?;
            let receiver = Box::new(HttpReceiver::new(channel, url)?);
            couriers.push(Courier::new(channel, receiver, system_clock(), false));
        }
    }
    let _lock = lock_folder(store)?;
    let mut state = WatchState::load(store)?;
    state.detector.keep_only_ases(&options.ases);
    if options.relearn {
        state.detector.relearn();
    }
    let channels = couriers.iter().map(|courier| courier.channel).collect();
    let database = alerts::open_outbox(store)?;
    let until = match options.time_limit {
        None => Until::Stopped,
        Some(Duration::ZERO) => Until::Once,
        Some(limit) => Until::Finished(limit),
    };
    let mut runner = Runner::new(until, Arc::clone(&stop));
    for mut courier in couriers {
        let database = alerts::open_outbox(store)?;
        runner.add_delivery(move || {
            let pause = courier.deliver(Outbox(&database));
            pause
                .inspect_err(|error| warn!("{error:#}"))
                .unwrap_or(DELIVERY_RETRY)
        });
    }
    let (metrics, served) = watch::channel(String::new());
    let mut watcher = Watcher {
        options,
        state,
        metrics,
        database,
        channels,
        undelivered: 0,
        stop,
        unreadable: BTreeSet::new(),
    };
    watcher.publish()?;
    let address = server::start(watcher.options.listen, Arc::new(served))?;
    info!("metrics are at http://{address}/metrics");
    runner.add_work(move |_| {
        watcher.read_new_files()?;
        Ok(watcher.options.scan_interval.max(SHORTEST_PAUSE))
    });
    runner.run(|_| ())
}

/// Refuses a folder in which the daemon would take its own tables for captures.
fn check_folder(folder: &Path, store: &Path) -> anyhow::Result<()> {
    ensure!(folder.is_dir(), "{}: is not a folder", folder.display());
    let contains_store = path::absolute(store)?.starts_with(path::absolute(folder)?);
    ensure!(
        !contains_store && !store::is_one(folder),
        "{}: must hold only captures; choose an -o outside it",
        folder.display()
    );
    Ok(())
}

struct WatchedFile {
    node: String,
    version: FileVersion,
}

/// The files in the folders, by absolute path, and why some could not be listed.
fn scan(folders: &[CaptureInput]) -> (BTreeMap<PathBuf, WatchedFile>, BTreeSet<String>) {
    let mut files = BTreeMap::new();
    let mut errors = BTreeSet::new();
    for folder in folders {
        let (paths, unlisted) = walk(&folder.path);
        errors.extend(unlisted.iter().map(ToString::to_string));
        for path in paths {
            match version_of(&path).and_then(|version| Ok((path::absolute(&path)?, version))) {
                Ok((absolute, Some(version))) => {
                    let node = folder
                        .node_of(&path)
                        .unwrap_or_else(|| UNNAMED_NODE.to_owned());
                    files.insert(absolute, WatchedFile { node, version });
                }
                Ok((_, None)) => {}
                // Rotation removes files at any moment.
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                Err(error) => drop(errors.insert(format!("{}: {error}", path.display()))),
            }
        }
    }
    (files, errors)
}

/// Returns `None` for anything but a regular file with content.
fn version_of(path: &Path) -> io::Result<Option<FileVersion>> {
    let metadata = path.metadata()?;
    let modified = metadata
        .modified()?
        .duration_since(UNIX_EPOCH)
        .unwrap_or_default();
    Ok(
        (metadata.is_file() && metadata.len() > 0).then_some(FileVersion {
            bytes: metadata.len(),
            modified_us: modified.as_micros() as u64,
        }),
    )
}

struct Watcher {
    options: WatchOptions,
    state: WatchState,
    metrics: watch::Sender<String>,
    /// It holds the outbox.
    database: Connection,
    channels: Vec<Channel>,
    /// As the metrics show it.
    undelivered: usize,
    stop: Arc<AtomicBool>,
    /// What the last scan could not list.
    unreadable: BTreeSet<String>,
}

impl Watcher {
    fn read_new_files(&mut self) -> anyhow::Result<()> {
        let (files, unreadable) = scan(&self.options.folders);
        for error in unreadable.difference(&self.unreadable) {
            warn!("{error}; its captures are not read");
        }
        if unreadable.is_empty() {
            self.state.forget_all_but(files.keys());
        }
        let undelivered = Outbox(&self.database).count_waiting(&self.channels)?;
        let mut must_publish = undelivered != self.undelivered || unreadable != self.unreadable;
        self.unreadable = unreadable;
        let mut new_captures = Vec::new();
        for (path, WatchedFile { node, version }) in files {
            if self.state.has_read(&path, version) {
                continue;
            }
            if !self.has_settled(version) {
                debug!("{}: changed recently, so it waits", path.display());
                continue;
            }
            let opened = Source::open_binary(&path)
                .and_then(|source| CaptureFile::new(node.clone(), path.clone(), source));
            match opened {
                Ok(file) => new_captures.push((file, version)),
                Err(error) => self.reject(&node, &path, version, &error.into()),
            }
            must_publish = true;
        }
        new_captures.sort_by_key(|(file, _)| file.start_ns);
        for (file, version) in new_captures {
            if self.stop.load(Ordering::Relaxed) {
                break;
            }
            // All captures that start earlier have been read, so the windows before this one are complete.
            let window_us = u64::from(self.options.limits.window) * 1_000_000;
            self.judge(file.start_ns / 1000 / window_us * window_us);
            self.read_capture(file, version)?;
            self.publish()?;
        }
        if must_publish {
            self.judge(u64::MAX);
            self.publish()?;
        }
        Ok(())
    }

    fn judge(&mut self, until_us: u64) {
        let WatchOptions {
            ases,
            origins,
            limits,
            ..
        } = &self.options;
        let watched_as = |client| {
            origins
                .as_ref()?
                .asn_of(client)
                .filter(|asn| ases.contains(asn))
        };
        self.state.judge(until_us, limits, &watched_as);
    }

    fn has_settled(&self, version: FileVersion) -> bool {
        let age_us = now_micros().abs_diff(version.modified_us);
        self.options.time_limit == Some(Duration::ZERO)
            || age_us >= self.options.settle_time.as_micros() as u64
    }

    fn read_capture(&mut self, mut file: CaptureFile, version: FileVersion) -> anyhow::Result<()> {
        match ingest(&mut file, &self.options.ingest, &self.stop) {
            Ok(parts) => {
                for ingested in parts {
                    self.state.add_capture(ingested, &self.options.limits);
                }
                // A capture that the stop cut short is read again after a restart.
                if !self.stop.load(Ordering::Relaxed) {
                    self.state.mark_read(&file.path, version);
                }
            }
            // The capture stays unread, so that a restart picks it up.
            Err(IngestError::Storage(error)) => return Err(error),
            Err(IngestError::Rejected(error)) => {
                self.reject(&file.node, &file.path, version, &error)
            }
        }
        Ok(())
    }

    /// Counts a file as failed. It is not tried again unless it changes.
    fn reject(&mut self, node: &str, path: &Path, version: FileVersion, error: &anyhow::Error) {
        warn!("{error:#}");
        self.state.count_failure(node);
        self.state.mark_read(path, version);
    }

    /// Queues the alerts, saves the state and updates the metrics.
    ///
    /// The alerts come first, so that a crash can repeat one but not lose it.
    fn publish(&mut self) -> anyhow::Result<()> {
        let Self {
            options,
            state,
            database,
            channels,
            ..
        } = self;
        let messages = std::mem::take(&mut state.messages);
        alerts::queue(database, channels, &messages, &state.detector, Time(now()))?;
        state.save(&options.ingest.store)?;
        self.undelivered = Outbox(database).count_waiting(channels)?;
        let metrics = state.metrics(&options.limits, self.undelivered, self.unreadable.len());
        self.metrics.send_replace(metrics);
        Ok(())
    }
}
