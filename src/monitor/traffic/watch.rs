//! The daemon behind `traffic watch`: it stores new captures, updates metrics and raises alerts.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::SocketAddr;
use std::path::{self, Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant, UNIX_EPOCH};

use anyhow::ensure;
use tokio::sync::watch;
use tracing::{debug, info, warn};

use super::ingest::{IngestError, IngestOptions, ingest};
use super::state::{FileVersion, WatchState};
use crate::formats::traffic::captures::{CaptureFile, CaptureInput, UNNAMED_NODE};
use crate::formats::traffic::store;
use crate::io::clock::now_micros;
use crate::io::http::parse_url;
use crate::io::sink::lock_folder;
use crate::io::source::{Source, walk};
use crate::model::{Asn, Origins};
use crate::monitor::server;
use crate::monitor::webhook::Webhook;
use crate::traffic::alarm::AlarmLimits;

/// A wait checks the stop flag this often. It is also the shortest time between two scans.
const POLL_INTERVAL: Duration = Duration::from_millis(50);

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
    /// The URL to post alerts to.
    pub(crate) webhook: Option<String>,
    /// The time between two scans of the folders.
    pub(crate) scan_interval: Duration,
    /// A file is read only once it has not changed for this long.
    pub(crate) settle_time: Duration,
    /// Stop after this long. Zero reads the files that are there, settled or not.
    pub(crate) time_limit: Option<Duration>,
}

/// Runs until the time limit has passed, `stop` is set, or the store fails.
pub(crate) fn run(options: &WatchOptions, stop: &AtomicBool) -> anyhow::Result<()> {
    let store = &options.ingest.store;
    for folder in &options.folders {
        check_folder(&folder.path, store)?;
    }
    let url = options.webhook.as_deref().map(parse_url).transpose();
    let url = url.map_err(|cause| anyhow::anyhow!("--webhook {cause}"))?;
    let webhook = url
        .map(|url| Webhook::new("the webhook", url))
        .transpose()?;
    let _lock = lock_folder(store)?;
    let start = Instant::now();
    let mut state = WatchState::load(store)?;
    state.detector.keep_only_ases(&options.ases);
    if options.relearn {
        state.detector.relearn();
        state.save(store)?;
    }
    let (metrics, served) = watch::channel(state.metrics(&options.limits, 0));
    let address = server::start(options.listen, Arc::new(served))?;
    info!("metrics are at http://{address}/metrics");
    let mut watcher = Watcher {
        options,
        state,
        metrics,
        webhook,
        stop,
        unreadable: BTreeSet::new(),
    };
    let is_over = || {
        stop.load(Ordering::Relaxed)
            || options
                .time_limit
                .is_some_and(|limit| start.elapsed() >= limit)
    };
    loop {
        watcher.read_new_files()?;
        let scanned = Instant::now();
        while !is_over() && scanned.elapsed() < options.scan_interval.max(POLL_INTERVAL) {
            std::thread::sleep(POLL_INTERVAL);
        }
        if is_over() {
            debug!("stopping");
            return Ok(());
        }
    }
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

struct Watcher<'a> {
    options: &'a WatchOptions,
    state: WatchState,
    metrics: watch::Sender<String>,
    webhook: Option<Webhook>,
    stop: &'a AtomicBool,
    /// What the last scan could not list.
    unreadable: BTreeSet<String>,
}

impl Watcher<'_> {
    fn read_new_files(&mut self) -> anyhow::Result<()> {
        let (files, unreadable) = scan(&self.options.folders);
        for error in unreadable.difference(&self.unreadable) {
            warn!("{error}; its captures are not read");
        }
        if unreadable.is_empty() {
            self.state.forget_all_but(files.keys());
        }
        let mut must_publish = !self.state.outbox.is_empty() || unreadable != self.unreadable;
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
        } = self.options;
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
        match ingest(&mut file, &self.options.ingest, self.stop) {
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

    /// Saves the state, delivers alerts and updates the metrics.
    ///
    /// Alerts are saved before they are sent, so that a crash cannot lose one.
    fn publish(&mut self) -> anyhow::Result<()> {
        let store = &self.options.ingest.store;
        self.state.save(store)?;
        let waiting = self.state.outbox.len();
        match &mut self.webhook {
            Some(webhook) => self.state.outbox.deliver(webhook),
            None => self.state.outbox.clear(),
        }
        if self.state.outbox.len() < waiting {
            self.state.save(store)?;
        }
        self.metrics.send_replace(
            self.state
                .metrics(&self.options.limits, self.unreadable.len()),
        );
        Ok(())
    }
}
