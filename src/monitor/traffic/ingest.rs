//! Reads one capture into the store, so that no packet counts twice.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, bail};
use tracing::{debug, warn};

use crate::formats::traffic::captures::{CaptureFile, UNNAMED_NODE};
use crate::formats::traffic::store::ledger::Ledger;
use crate::formats::traffic::store::write::Writer;
use crate::formats::wire::segment;
use crate::model::{OpenHandshake, Sample, Time};
use crate::report::traffic::extract::{CaptureOutcome, CaptureSummary};
use crate::traffic::tracker::{MAX_HANDSHAKE_NS, Tracker};

pub(crate) struct IngestOptions {
    /// The folder that holds the tables.
    pub(crate) store: PathBuf,
    /// The name server's port.
    pub(crate) port: u16,
    /// Whether to store each client's block in place of its address.
    pub(crate) keeps_blocks: bool,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum IngestError {
    /// The store could not be read or written, as on a full disk. The capture may be sound.
    #[error(transparent)]
    Storage(anyhow::Error),
    /// The capture is damaged, or conflicts with the store. Reading it again would not help.
    #[error(transparent)]
    Rejected(anyhow::Error),
}

pub(super) struct Ingested {
    pub(super) summary: CaptureSummary,
    pub(super) ledger: Ledger,
}

/// Stores a capture, and passes its samples to `on_samples` in batches as they are found.
///
/// Once `stop` is set, the capture is stored as far as it has been read.
pub(super) fn ingest(
    file: &mut CaptureFile,
    options: &IngestOptions,
    stop: &AtomicBool,
    on_samples: impl FnMut(&[Sample]),
) -> Result<Ingested, IngestError> {
    store_capture(file, options, stop, on_samples).map_err(|error| {
        // A failure to read the capture is an `InputError`, so any I/O error is the store's.
        if error.chain().any(|cause| cause.is::<std::io::Error>()) {
            IngestError::Storage(error)
        } else {
            IngestError::Rejected(error)
        }
    })
}

fn store_capture(
    file: &mut CaptureFile,
    options: &IngestOptions,
    stop: &AtomicBool,
    mut on_samples: impl FnMut(&[Sample]),
) -> anyhow::Result<Ingested> {
    let mut capture = file.open()?;
    let name = file.path.display().to_string();
    let store = &options.store;
    let cannot_write = || format!("{name}: cannot store it in {}", store.display());

    let mut tracker = Tracker::new(
        options.keeps_blocks,
        handshakes_left_open(file, options)?.into_iter(),
    );
    let mut ledger = Ledger::new(options.port);
    let mut writer = Writer::new(store);
    let mut flush = |tracker: &mut Tracker| {
        let (samples, counts) = tracker.drain();
        on_samples(&samples);
        writer.add(&samples, &counts).with_context(cannot_write)
    };
    while !stop.load(Ordering::Relaxed)
        && let Some(frame) = capture.next()?
    {
        if let Some(packet) = frame.packet()
            && let Some(segment) = segment::parse(&packet, frame.time, options.port)
        {
            ledger.note(&packet, frame.time);
            tracker.take(&segment);
            if tracker.is_full() {
                flush(&mut tracker)?;
            }
        }
    }
    flush(&mut tracker)?;
    ledger.close();
    ledger.open_handshakes = tracker.open_handshakes(ledger.last_us * 1000);
    let mut totals = tracker.totals;
    let taken_at_client = totals.is_at_client();
    if taken_at_client {
        writer.discard_samples();
        totals.samples = 0;
    }

    let span = ledger.first_us..=ledger.last_us;
    let mut overlapping = Ledger::during(store, &file.node, options.port, &span)?;
    overlapping.retain(|other| other.shares_packets_with(&ledger));
    let Some(outcome) = outcome(&ledger, &overlapping) else {
        bail!(
            "{name}: shares some of its packets with a capture that {} has for {}; \
             cut the overlap off with `editcap -A TIME`",
            store.display(),
            file.node
        );
    };
    warn_if_stored_unnamed(file, &ledger, options)?;
    if matches!(outcome, CaptureOutcome::Added | CaptureOutcome::Replaced) {
        writer
            .commit(&file.node, &mut ledger, &overlapping)
            .with_context(cannot_write)?;
    }
    if outcome != CaptureOutcome::Replaced {
        overlapping.clear();
    }

    let time = |micros: u64| (ledger.packets > 0).then_some(Time((micros / 1_000_000) as u32));
    let summary = CaptureSummary {
        file: name,
        node: file.node.clone(),
        result: outcome,
        packets: capture.frames,
        start: time(ledger.first_us),
        end: time(ledger.last_us),
        queries: totals.queries.iter().sum(),
        totals,
        taken_at_client,
        is_cut_off: capture.damage.count > 0,
        id: ledger.id.clone(),
        replaces: overlapping.into_iter().map(|other| other.id).collect(),
    };
    for damage in &capture.damage.examples {
        warn!("{damage}");
    }
    for warning in summary.warnings() {
        warn!("{warning}");
    }
    debug!(
        "{}: {}, with {} packets, {} queries and {} samples",
        summary.file,
        outcome.name(),
        summary.packets,
        summary.queries,
        totals.samples
    );
    Ok(Ingested { summary, ledger })
}

/// The handshakes that were open when the node's captures just before this one ended.
fn handshakes_left_open(
    file: &CaptureFile,
    options: &IngestOptions,
) -> anyhow::Result<Vec<OpenHandshake>> {
    let start_us = file.start_ns / 1000;
    let just_before = start_us.saturating_sub(MAX_HANDSHAKE_NS / 1000)..=start_us;
    let earlier = Ledger::during(&options.store, &file.node, options.port, &just_before)?;
    Ok(earlier
        .into_iter()
        .filter(|other| other.last_us <= start_us && other.first_us < start_us)
        .flat_map(|other| other.open_handshakes)
        .collect())
}

/// Compares a capture with the stored ones that share packets with it.
///
/// Returns `None` if neither side contains the other, so that keeping either would lose packets.
fn outcome(ledger: &Ledger, overlapping: &[Ledger]) -> Option<CaptureOutcome> {
    let contains_capture = |other: &Ledger| other.holds(std::slice::from_ref(ledger));
    if ledger.packets == 0 {
        Some(CaptureOutcome::Empty)
    } else if overlapping.is_empty() {
        Some(CaptureOutcome::Added)
    } else if ledger.holds(overlapping) {
        Some(CaptureOutcome::Replaced)
    } else if overlapping.iter().any(contains_capture) {
        Some(CaptureOutcome::Known)
    } else {
        None
    }
}

/// A capture that was first extracted without its node's name would now count twice.
fn warn_if_stored_unnamed(
    file: &CaptureFile,
    ledger: &Ledger,
    options: &IngestOptions,
) -> anyhow::Result<()> {
    if file.node == UNNAMED_NODE {
        return Ok(());
    }
    let start_us = file.start_ns / 1000;
    let unnamed = Ledger::during(
        &options.store,
        UNNAMED_NODE,
        options.port,
        &(start_us..=start_us),
    )?;
    if unnamed.iter().any(|other| other.id == ledger.id) {
        warn!(
            "{}: the folder has it for the node {UNNAMED_NODE} too; \
             remove the three folders node={UNNAMED_NODE}",
            file.path.display()
        );
    }
    Ok(())
}
