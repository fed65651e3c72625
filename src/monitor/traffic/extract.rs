//! Reads many captures into the store, several nodes at a time.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::{panic, thread};

use tracing::debug;

use super::ingest::{IngestError, IngestOptions, ingest};
use crate::formats::traffic::captures::CaptureFile;
use crate::io::sink::lock_folder;
use crate::report::traffic::extract::CaptureSummary;

/// Each thread takes up to about 120 MB.
const MAX_THREADS: usize = 4;

#[derive(Default)]
pub(crate) struct Extraction {
    /// The captures that were read, by node and then by time.
    pub(crate) captures: Vec<CaptureSummary>,
    /// One failed capture does not stop the others.
    pub(crate) failures: Vec<IngestError>,
}

/// `files` must be in order of time. `on_progress` is called after each of them.
pub(crate) fn run(
    files: Vec<CaptureFile>,
    options: &IngestOptions,
    stop: &AtomicBool,
    on_progress: impl Fn() + Sync,
) -> anyhow::Result<Extraction> {
    let _lock = lock_folder(&options.store)?;
    // One thread reads a node's captures in order, since each may finish handshakes of the last.
    let mut by_node: BTreeMap<String, Vec<CaptureFile>> = BTreeMap::new();
    for file in files {
        by_node.entry(file.node.clone()).or_default().push(file);
    }
    let cores = thread::available_parallelism().map_or(1, usize::from);
    let threads = cores.min(MAX_THREADS).min(by_node.len());
    debug!("reading {} nodes on {threads} threads", by_node.len());
    let queue = Mutex::new(by_node.into_values());
    let work = || {
        let mut results = Vec::new();
        for mut file in std::iter::from_fn(|| queue.lock().ok()?.next()).flatten() {
            if stop.load(Ordering::Relaxed) {
                break;
            }
            results.push(ingest(&mut file, options, stop));
            on_progress();
        }
        results
    };
    let mut extraction = Extraction::default();
    thread::scope(|scope| {
        for worker in Vec::from_iter((0..threads).map(|_| scope.spawn(work))) {
            let results = worker
                .join()
                .unwrap_or_else(|cause| panic::resume_unwind(cause));
            for result in results {
                match result {
                    Ok(parts) => extraction
                        .captures
                        .extend(parts.into_iter().map(|part| part.summary)),
                    Err(error) => extraction.failures.push(error),
                }
            }
        }
    });
    extraction.captures.sort_by(|a, b| a.node.cmp(&b.node));
    Ok(extraction)
}
