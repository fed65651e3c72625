//! What `traffic watch` needs to resume after a restart.
//!
//! It is saved as one file, so that its parts always agree.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use serde_json::json;
use tracing::{debug, info, warn};

use super::ingest::Ingested;
use crate::io::clock::now;
use crate::io::state;
use crate::model::{Family, Sample, Time};
use crate::monitor::webhook::Outbox;
use crate::report::traffic::extract::{CaptureOutcome, CaptureSummary};
use crate::report::traffic::metrics::{self, NodeState};
use crate::traffic::alarm::{AlarmLimits, AlertChange};

const FILE: &str = "watch.json";
const VERSION: u32 = 1;

/// This many of the latest captures are recognised when they come again, grown or compressed.
const MAX_CAPTURES: usize = 10_000;

/// A node's clock may be this many seconds ahead of ours.
const CLOCK_SKEW: u32 = 300;

/// A file is read again when either of these changes. It is stored as a pair.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "(u64, u64)", into = "(u64, u64)")]
pub(super) struct FileVersion {
    pub(super) bytes: u64,
    /// Microseconds since 1970.
    pub(super) modified_us: u64,
}

impl From<(u64, u64)> for FileVersion {
    fn from((bytes, modified_us): (u64, u64)) -> Self {
        Self { bytes, modified_us }
    }
}

impl From<FileVersion> for (u64, u64) {
    fn from(version: FileVersion) -> Self {
        (version.bytes, version.modified_us)
    }
}

/// How much of a capture is in the metrics already. It is stored as a pair.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(from = "(u64, [u64; 2])", into = "(u64, [u64; 2])")]
struct Progress {
    /// The time of the last packet that was counted, in microseconds since 1970.
    until_us: u64,
    /// The queries of each family.
    queries: [u64; 2],
}

impl From<(u64, [u64; 2])> for Progress {
    fn from((until_us, queries): (u64, [u64; 2])) -> Self {
        Self { until_us, queries }
    }
}

impl From<Progress> for (u64, [u64; 2]) {
    fn from(progress: Progress) -> Self {
        (progress.until_us, progress.queries)
    }
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct WatchState {
    /// The files that have been read, by absolute path.
    files: BTreeMap<String, FileVersion>,
    /// The key is a capture's id and its node. An id starts with a time, so the oldest is first.
    captures: BTreeMap<String, Progress>,
    nodes: BTreeMap<String, NodeState>,
    pub(super) outbox: Outbox,
}

impl WatchState {
    pub(super) fn load(folder: &Path) -> anyhow::Result<Self> {
        let loaded: Self = state::read(&folder.join(FILE), VERSION)?.unwrap_or_default();
        debug!(
            "starting with {} files read and {} alerts to deliver",
            loaded.files.len(),
            loaded.outbox.len()
        );
        Ok(loaded)
    }

    pub(super) fn save(&self, folder: &Path) -> anyhow::Result<()> {
        state::write(&folder.join(FILE), VERSION, self)
    }

    pub(super) fn metrics(&self, limits: &AlarmLimits) -> String {
        metrics::render(&self.nodes, limits, self.outbox.len())
    }

    pub(super) fn has_read(&self, file: &Path, version: FileVersion) -> bool {
        self.files.get(&*file.to_string_lossy()) == Some(&version)
    }

    pub(super) fn mark_read(&mut self, file: &Path, version: FileVersion) {
        self.files
            .insert(file.to_string_lossy().into_owned(), version);
    }

    pub(super) fn forget_all_but<'a>(&mut self, files: impl Iterator<Item = &'a PathBuf>) {
        let present: BTreeSet<_> = files.map(|file| file.to_string_lossy()).collect();
        self.files.retain(|file, _| present.contains(file.as_str()));
    }

    pub(super) fn count_failure(&mut self, node: &str) {
        self.nodes
            .entry(node.to_owned())
            .or_default()
            .failed_captures += 1;
    }

    /// Counts what is new in a capture, and logs and queues the alerts that it raises or ends.
    pub(super) fn add_capture(
        &mut self,
        ingested: &Ingested,
        mut samples: Vec<Sample>,
        limits: &AlarmLimits,
    ) {
        let Ingested { summary, ledger } = ingested;
        let Some(end) = summary
            .end
            .filter(|_| summary.result != CaptureOutcome::Known)
        else {
            return;
        };
        let key = format!("{} {}", ledger.id, summary.node);
        let progress = Progress {
            until_us: ledger.last_us,
            queries: summary.totals.queries,
        };
        let earlier = self.captures.insert(key, progress);
        if self.captures.len() > MAX_CAPTURES {
            self.captures.pop_first();
        }
        let counted = earlier.unwrap_or_default();
        samples.retain(|sample| sample.time > counted.until_us && !summary.taken_at_client);
        samples.sort_by_key(|sample| sample.time);
        debug!("{}: has {} new samples", summary.file, samples.len());

        let node = self.nodes.entry(summary.node.clone()).or_default();
        node.captures += u64::from(earlier.is_none());
        advance_clock(node, summary, end, limits);
        for family in Family::ALL {
            let alarm = &mut node.alarms[family];
            alarm.queries += progress.queries[family].saturating_sub(counted.queries[family]);
            let times: Vec<_> = samples
                .iter()
                .filter(|sample| Family::of(sample.service) == family)
                .map(|sample| (Time((sample.time / 1_000_000) as u32), sample.rtt))
                .collect();
            for change in alarm.take(&times, end, limits) {
                announce(&mut self.outbox, &summary.node, family, &change);
            }
        }
    }
}

/// Moves a node's latest time up to `end`, and warns of a capture that is early or late.
fn advance_clock(node: &mut NodeState, capture: &CaptureSummary, end: Time, limits: &AlarmLimits) {
    let latest_plausible = Time(now().saturating_add(CLOCK_SKEW));
    if end > latest_plausible {
        warn!(
            "{}: is dated {end}, in the future; check the node's clock",
            capture.file
        );
    } else if node.last_packet > latest_plausible.0 {
        debug!("the clock of {} is right again", capture.node);
        for alarm in &mut node.alarms {
            alarm.forget_future(latest_plausible);
        }
        node.last_packet = 0;
    }
    if end.0.saturating_add(limits.window) <= node.last_packet {
        warn!(
            "{}: ends before the last window of {}, which runs to {}, so it raises no alert",
            capture.file,
            capture.node,
            Time(node.last_packet)
        );
    }
    node.last_packet = node.last_packet.max(end.0);
}

/// Logs the start or end of an alert, and queues it for the webhook.
fn announce(outbox: &mut Outbox, node: &str, family: Family, change: &AlertChange) {
    let (status, verb) = if change.is_firing {
        ("firing", "is up to")
    } else {
        ("resolved", "is back at")
    };
    let limit = change.limit_ms.map_or(String::new(), |limit| {
        format!(", against a limit of {limit:.0} ms")
    });
    let family = family.key();
    let kind = change.kind.name();
    let text = format!(
        "{status}: at {} the median over {family} at {node} {verb} {:.0} ms{limit} ({kind})",
        change.time, change.median_ms
    );
    if change.is_firing {
        warn!("{text}");
    } else {
        info!("{text}");
    }
    outbox.push(json!({
        "version": 1,
        "text": text,
        "status": status,
        "kind": kind,
        "node": node,
        "family": family,
        "time": change.time,
        "median_ms": change.median_ms,
        "limit_ms": change.limit_ms,
        "baseline_ms": change.baseline_ms,
        "samples": change.samples,
    }));
}
