//! Reads one capture into the store, so that no packet counts twice. `extract` and `watch` share it.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, bail};

use super::captures::{Found, PortFlag};
use crate::cli::{interrupted, runtime, warn};
use crate::formats::traffic::store::ledger::Ledger;
use crate::formats::traffic::store::write::Writer;
use crate::formats::wire::segment;
use crate::model::{Sample, Time};
use crate::report::traffic::extract::{Extracted, Fate};
use crate::traffic::tracker::{LONGEST_NS, Tracker};

/// The node of captures that name none.
pub(super) const UNNAMED: &str = "unnamed";

#[derive(clap::Args)]
pub(super) struct IngestFlags {
    #[command(flatten)]
    port: PortFlag,

    /// Keep each client's block (/24 or /48), and not its address.
    #[arg(long)]
    blocks: bool,
}

/// A flag that Ctrl-C or SIGTERM sets. A second one ends the process, in case a pipe has stalled.
pub(super) fn stop_flag() -> anyhow::Result<Arc<AtomicBool>> {
    let (flag, runtime) = (Arc::new(AtomicBool::new(false)), runtime()?);
    let shared = Arc::clone(&flag);
    std::thread::spawn(move || {
        if runtime.block_on(interrupted()).is_ok()
            && !shared.swap(true, Ordering::Relaxed)
            && runtime.block_on(interrupted()).is_ok()
        {
            std::process::exit(crate::cli::EXIT_INTERRUPTED.into());
        }
    });
    Ok(flag)
}

impl IngestFlags {
    /// `each` sees the samples as they come. Once `stop` is set, the capture counts as far as it was read.
    pub(super) fn ingest(
        &self,
        found: &mut Found,
        store: &Path,
        stop: &AtomicBool,
        mut each: impl FnMut(&[Sample]),
    ) -> anyhow::Result<(Extracted, Ledger)> {
        let (mut capture, port) = (found.open()?, self.port.port);
        let (node, start) = (&found.node, found.start / 1000);
        let before = Ledger::during(
            store,
            node,
            port,
            &(start.saturating_sub(LONGEST_NS / 1000)..=start),
        )?;
        let open = before
            .into_iter()
            .filter(|other| other.last_us <= start && other.first_us < start)
            .flat_map(|other| other.open_handshakes);
        let (mut tracker, mut ledger, mut writer) = (
            Tracker::new(self.blocks, open),
            Ledger::new(port),
            Writer::new(store),
        );
        let cannot_write = || {
            format!(
                "{}: cannot store it in {}",
                found.path.display(),
                store.display()
            )
        };
        let mut flush = |tracker: &mut Tracker| {
            let (samples, counts) = tracker.drain();
            each(&samples);
            writer.add(&samples, &counts).with_context(cannot_write)
        };
        while !stop.load(Ordering::Relaxed)
            && let Some(frame) = capture.next()?
        {
            if let Some(packet) = frame.packet()
                && let Some(segment) = segment::parse(&packet, frame.time, port)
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
        let (mut totals, taken_at_client) = (tracker.totals, tracker.totals.is_at_client());
        if taken_at_client {
            writer.discard_samples();
            totals.samples = 0;
        }

        let mut same = Ledger::during(store, node, port, &(ledger.first_us..=ledger.last_us))?;
        same.retain(|other| other.shares_packets_with(&ledger));
        let result = match () {
            () if ledger.packets == 0 => Fate::Empty,
            () if same.is_empty() => Fate::Added,
            () if ledger.holds(&same) => Fate::Replaced,
            () if same
                .iter()
                .any(|other| other.holds(std::slice::from_ref(&ledger))) =>
            {
                Fate::Known
            }
            () => bail!(
                "{}: shares some of its packets with a capture that {} has for {node}; cut the overlap off with `editcap -A TIME`",
                found.path.display(),
                store.display()
            ),
        };
        if node != UNNAMED
            && Ledger::during(store, UNNAMED, port, &(start..=start))?
                .iter()
                .any(|other| other.id == ledger.id)
        {
            warn(format!(
                "{}: the folder has it for the node {UNNAMED} too; remove the three folders node={UNNAMED}",
                found.path.display()
            ));
        }
        if matches!(result, Fate::Added | Fate::Replaced) {
            writer
                .commit(node, &mut ledger, &same)
                .with_context(cannot_write)?;
        }
        let time = |micros: u64| (ledger.packets > 0).then_some(Time((micros / 1_000_000) as u32));
        let extracted = Extracted {
            file: found.path.display().to_string(),
            node: node.clone(),
            result,
            packets: capture.frames,
            start: time(ledger.first_us),
            end: time(ledger.last_us),
            queries: totals.queries.iter().sum(),
            totals,
            taken_at_client,
            is_cut_off: capture.damage.count > 0,
            id: ledger.id.clone(),
            replaces: same
                .into_iter()
                .filter(|_| result == Fate::Replaced)
                .map(|other| other.id)
                .collect(),
        };
        capture
            .damage
            .examples
            .iter()
            .map(ToString::to_string)
            .chain(extracted.warnings())
            .for_each(warn);
        Ok((extracted, ledger))
    }
}
