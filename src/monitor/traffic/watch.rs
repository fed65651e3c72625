//! The daemon behind `traffic watch`: it stores new captures, updates metrics and raises alerts.

use std::collections::BTreeMap;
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
use crate::io::source::{Source, files_of};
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
    let state = WatchState::load(store)?;
    let (metrics, served) = watch::channel(state.metrics(&options.limits));
    let address = server::start(options.listen, Arc::new(served))?;
    info!("metrics are at http://{address}/metrics");
    let mut watcher = Watcher {
        options,
        state,
        metrics,
        webhook,
        stop,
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

/// The files in the folders, by absolute path.
fn scan(folders: &[CaptureInput]) -> BTreeMap<PathBuf, WatchedFile> {
    let mut files = BTreeMap::new();
    for folder in folders {
        let paths = files_of(&folder.path).inspect_err(|error| debug!("{error}"));
        for path in paths.unwrap_or_default() {
            if let Some(version) = version_of(&path)
                && let Ok(absolute) = path::absolute(&path)
            {
                let node = folder
                    .node_of(&path)
                    .unwrap_or_else(|| UNNAMED_NODE.to_owned());
                files.insert(absolute, WatchedFile { node, version });
            }
        }
    }
    files
}

/// Returns `None` for anything but a regular file with content.
fn version_of(path: &Path) -> Option<FileVersion> {
    let metadata = path.metadata().ok()?;
    let modified = metadata.modified().ok()?.duration_since(UNIX_EPOCH).ok()?;
    (metadata.is_file() && metadata.len() > 0).then_some(FileVersion {
        bytes: metadata.len(),
        modified_us: modified.as_micros() as u64,
    })
}

struct Watcher<'a> {
    options: &'a WatchOptions,
    state: WatchState,
    metrics: watch::Sender<String>,
    webhook: Option<Webhook>,
    stop: &'a AtomicBool,
}

impl Watcher<'_> {
    fn read_new_files(&mut self) -> anyhow::Result<()> {
        let files = scan(&self.options.folders);
        self.state.forget_all_but(files.keys());
        let mut must_publish = !self.state.outbox.is_empty();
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
            self.read_capture(file, version)?;
            self.publish()?;
        }
        if must_publish {
            self.publish()?;
        }
        Ok(())
    }

    fn has_settled(&self, version: FileVersion) -> bool {
        let age_us = now_micros().abs_diff(version.modified_us);
        self.options.time_limit == Some(Duration::ZERO)
            || age_us >= self.options.settle_time.as_micros() as u64
    }

    fn read_capture(&mut self, mut file: CaptureFile, version: FileVersion) -> anyhow::Result<()> {
        let mut samples = Vec::new();
        let keep = |batch: &[_]| samples.extend_from_slice(batch);
        match ingest(&mut file, &self.options.ingest, self.stop, keep) {
            Ok(ingested) => {
                self.state
                    .add_capture(&ingested, samples, &self.options.limits);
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
        self.metrics
            .send_replace(self.state.metrics(&self.options.limits));
        Ok(())
    }
}
