//! Reads one capture into the store, so that no packet counts twice.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, bail, ensure};
use tracing::{debug, warn};

use crate::formats::traffic::captures::{CaptureFile, UNNAMED_NODE};
use crate::formats::traffic::entrada;
use crate::formats::traffic::store::ledger::Ledger;
use crate::formats::traffic::store::write::Writer;
use crate::formats::wire::copies::Copies;
use crate::formats::wire::segment;
use crate::model::{Sample, StoredQuery, Time};
use crate::report::traffic::extract::{CaptureOutcome, CaptureSummary};
use crate::traffic::tracker::{MAX_HANDSHAKE_NS, Tracker};

const DNS_PORT: u16 = 53;

/// Each keeps files open.
const MAX_NODES_OF_A_TABLE: usize = 400;

pub(crate) struct IngestOptions {
    /// The folder that holds the tables.
    pub(crate) store: PathBuf,
    /// The name server's ports.
    pub(crate) ports: BTreeSet<u16>,
    /// Whether to store each client's block in place of its address.
    pub(crate) keeps_blocks: bool,
    /// Whether [`Ingested`] holds the samples, which takes memory.
    pub(crate) returns_samples: bool,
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

/// One node's traffic on one port, out of one file.
pub(super) struct Ingested {
    pub(super) summary: CaptureSummary,
    pub(super) ledger: Ledger,
    pub(super) samples: Vec<Sample>,
}

/// Stores a file. Once `stop` is set, a capture is stored as far as it has been read.
pub(super) fn ingest(
    file: &mut CaptureFile,
    options: &IngestOptions,
    stop: &AtomicBool,
) -> Result<Vec<Ingested>, IngestError> {
    let stored = match file.is_table {
        true => store_table(file, options),
        false => store_capture(file, options, stop),
    };
    stored.map_err(|error| {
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
) -> anyhow::Result<Vec<Ingested>> {
    let mut capture = file.open()?;
    let mut intakes = Vec::new();
    for &port in &options.ports {
        intakes.push(Intake::new(file, file.node.clone(), port, options)?);
    }
    let mut copies = Copies::default();
    while !stop.load(Ordering::Relaxed)
        && let Some(frame) = capture.next()?
    {
        let Some(packet) = frame.packet() else {
            continue;
        };
        for intake in &mut intakes {
            if let Some(segment) = segment::parse(&packet, frame.time, intake.ledger.port) {
                intake.ledger.note(&packet, frame.time);
                match copies.is_one(&frame, &packet) {
                    true => intake.tracker.totals.copies += 1,
                    false => intake.tracker.take(&segment),
                }
                intake.flush_if_full()?;
                break;
            }
        }
    }
    // A port without traffic is worth a warning only if all are.
    let is_used = |intake: &Intake<'_>| intake.ledger.packets > 0;
    match intakes.iter().any(is_used) {
        true => intakes.retain(is_used),
        false => intakes.truncate(1),
    }
    for damage in &capture.damage.examples {
        warn!("{damage}");
    }
    let is_cut_off = capture.damage.count > 0;
    intakes
        .into_iter()
        .map(|intake| intake.finish(capture.frames, is_cut_off))
        .collect()
}

/// Each row's `server_location` is its node, unless the user or the file's name has given one.
fn store_table(file: &CaptureFile, options: &IngestOptions) -> anyhow::Result<Vec<Ingested>> {
    let mut intakes = BTreeMap::<String, Intake<'_>>::new();
    let mut take = |location: Option<&str>, query: &StoredQuery| -> anyhow::Result<()> {
        let node = location
            .filter(|_| file.node == UNNAMED_NODE)
            .unwrap_or(&file.node);
        let intake = match intakes.get_mut(node) {
            Some(intake) => intake,
            None => {
                ensure!(
                    intakes.len() < MAX_NODES_OF_A_TABLE,
                    "{}: has more than {MAX_NODES_OF_A_TABLE} nodes",
                    file.path.display()
                );
                let intake = Intake::new(file, node.to_owned(), DNS_PORT, options)?;
                intakes.entry(node.to_owned()).or_insert(intake)
            }
        };
        intake.ledger.note_query(query);
        intake.tracker.take_query(query);
        intake.flush_if_full()
    };
    let mut result = Ok(());
    let skipped = entrada::read(&file.path, |location, query| {
        if result.is_ok() {
            result = take(location, query);
        }
    })?;
    result?;
    for warning in skipped.warnings() {
        warn!("{warning}");
    }
    let finish = |intake: Intake<'_>| {
        let rows = intake.ledger.packets;
        intake.finish(rows, false)
    };
    intakes.into_values().map(finish).collect()
}

/// One node's traffic on one port, on its way into the store.
struct Intake<'a> {
    options: &'a IngestOptions,
    file: String,
    node: String,
    tracker: Tracker,
    ledger: Ledger,
    writer: Writer<'a>,
    samples: Vec<Sample>,
}

impl<'a> Intake<'a> {
    fn new(
        file: &CaptureFile,
        node: String,
        port: u16,
        options: &'a IngestOptions,
    ) -> anyhow::Result<Self> {
        // The captures just before this one may have left handshakes open.
        let start_us = file.start_ns / 1000;
        let just_before = start_us.saturating_sub(MAX_HANDSHAKE_NS / 1000)..=start_us;
        let left_open = Ledger::during(&options.store, &node, port, &just_before)?
            .into_iter()
            .filter(|other| other.last_us <= start_us && other.first_us < start_us)
            .flat_map(|other| other.open_handshakes);
        Ok(Self {
            options,
            file: file.path.display().to_string(),
            node,
            tracker: Tracker::new(options.keeps_blocks, port, left_open),
            ledger: Ledger::new(port),
            writer: Writer::new(&options.store),
            samples: Vec::new(),
        })
    }

    fn cannot_write(&self) -> String {
        format!(
            "{}: cannot store it in {}",
            self.file,
            self.options.store.display()
        )
    }

    fn flush_if_full(&mut self) -> anyhow::Result<()> {
        if self.tracker.is_full() {
            self.flush()
        } else {
            Ok(())
        }
    }

    fn flush(&mut self) -> anyhow::Result<()> {
        let (samples, counts) = self.tracker.drain();
        if self.options.returns_samples {
            self.samples.extend_from_slice(&samples);
        }
        self.writer
            .add(&samples, &counts)
            .with_context(|| self.cannot_write())
    }

    fn finish(mut self, packets: u64, is_cut_off: bool) -> anyhow::Result<Ingested> {
        self.flush()?;
        let cannot_write = self.cannot_write();
        let Self {
            options,
            file,
            node,
            tracker,
            mut ledger,
            mut writer,
            samples,
        } = self;
        let store = &options.store;
        ledger.close();
        ledger.open_handshakes = tracker.open_handshakes(ledger.last_us * 1000);
        let mut totals = tracker.totals;
        let taken_at_client = totals.is_at_client();
        if taken_at_client {
            writer.discard_samples();
            totals.samples = 0;
        }

        let span = ledger.first_us..=ledger.last_us;
        let mut overlapping = Ledger::during(store, &node, ledger.port, &span)?;
        overlapping.retain(|other| other.shares_packets_with(&ledger));
        let Some(outcome) = outcome(&ledger, &overlapping) else {
            bail!(
                "{file}: shares some of its packets with a capture that {} has for {node}; \
                 cut the overlap off, as `editcap -A TIME` does for a capture",
                store.display(),
            );
        };
        // A capture that was first extracted without its node's name would now count twice.
        if node != UNNAMED_NODE
            && Ledger::during(store, UNNAMED_NODE, ledger.port, &span)?
                .iter()
                .any(|other| other.id == ledger.id)
        {
            warn!(
                "{file}: the folder has it for the node {UNNAMED_NODE} too; \
                 remove the three folders node={UNNAMED_NODE}"
            );
        }
        if matches!(outcome, CaptureOutcome::Added | CaptureOutcome::Replaced) {
            writer
                .commit(&node, &mut ledger, &overlapping)
                .context(cannot_write)?;
        }
        if outcome != CaptureOutcome::Replaced {
            overlapping.clear();
        }

        let time = |micros: u64| (ledger.packets > 0).then_some(Time((micros / 1_000_000) as u32));
        let summary = CaptureSummary {
            file,
            node,
            port: ledger.port,
            result: outcome,
            packets,
            start: time(ledger.first_us),
            end: time(ledger.last_us),
            queries: totals.queries.iter().sum(),
            totals,
            taken_at_client,
            is_cut_off,
            id: ledger.id.clone(),
            replaces: overlapping.into_iter().map(|other| other.id).collect(),
        };
        for warning in summary.warnings() {
            warn!("{warning}");
        }
        debug!(
            "{}: {}, with {packets} packets, {} queries and {} samples",
            summary.file,
            outcome.name(),
            summary.queries,
            totals.samples
        );
        Ok(Ingested {
            summary,
            ledger,
            samples,
        })
    }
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
