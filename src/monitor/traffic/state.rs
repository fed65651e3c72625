//! What `traffic watch` needs to resume after a restart.
//!
//! It is saved as one file, so that its parts always agree.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tracing::{debug, info, warn};

use super::ingest::Ingested;
use crate::io::clock::now;
use crate::io::state;
use crate::model::{Asn, Family, NodeIndex, Sample, Time};
use crate::report::traffic::alerts;
use crate::report::traffic::extract::{CaptureOutcome, CaptureSummary};
use crate::report::traffic::metrics::{self, NodeState};
use crate::traffic::alarm::{AlarmLimits, Detector, Scope};

const FILE: &str = "watch.json";
/// Version 2 added the detector.
const VERSION: u32 = 2;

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
    #[serde(default)]
    pub(super) detector: Detector,
    /// What the alarm has said, until it is in the outbox. The first release kept its outbox here.
    #[serde(rename = "outbox")]
    pub(super) messages: Vec<Value>,
    /// Samples that wait for the other nodes' captures of the same time.
    #[serde(skip)]
    unjudged: Vec<(NodeIndex, Sample)>,
}

impl WatchState {
    pub(super) fn load(folder: &Path) -> anyhow::Result<Self> {
        let mut loaded: Self = state::read(&folder.join(FILE), VERSION)?.unwrap_or_default();
        for (name, node) in &mut loaded.nodes {
            for (family, old) in Family::ALL.into_iter().zip(&mut node.histograms) {
                if !old.healthy_medians.is_empty() || old.firing.contains(&true) {
                    let index = loaded.detector.node(name);
                    let series = loaded.detector.series_mut(Scope::Node(index), family);
                    series.resume(std::mem::take(&mut old.healthy_medians), old.firing, index);
                }
            }
        }
        debug!("starting with {} files read", loaded.files.len());
        Ok(loaded)
    }

    pub(super) fn save(&self, folder: &Path) -> anyhow::Result<()> {
        state::write(&folder.join(FILE), VERSION, self)
    }

    pub(super) fn metrics(
        &self,
        limits: &AlarmLimits,
        undelivered: usize,
        unreadable: usize,
    ) -> String {
        metrics::render(&self.nodes, &self.detector, limits, undelivered, unreadable)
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

    /// Counts what is new in a capture. Its samples wait for [`Self::judge`].
    pub(super) fn add_capture(&mut self, ingested: Ingested, limits: &AlarmLimits) {
        let Ingested {
            summary,
            ledger,
            mut samples,
        } = ingested;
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
        let index = self.detector.node(&summary.node);
        if advance_clock(node, &summary, end, limits) == Clock::Corrected {
            self.detector.reset_clock(index);
        }
        for family in Family::ALL {
            let histogram = &mut node.histograms[family];
            histogram.queries += progress.queries[family].saturating_sub(counted.queries[family]);
            let own = samples
                .iter()
                .filter(|sample| Family::of(sample.service) == family);
            histogram.take(own, Time(node.last_packet), limits);
        }
        self.unjudged
            .extend(samples.into_iter().map(|sample| (index, sample)));
    }

    /// Judges the samples before `until_us`, and logs and queues the alerts that they raise or end.
    pub(super) fn judge(
        &mut self,
        until_us: u64,
        limits: &AlarmLimits,
        watched_as: &dyn Fn(IpNet) -> Option<Asn>,
    ) {
        self.unjudged.sort_by_key(|(_, sample)| sample.time);
        let due = self
            .unjudged
            .partition_point(|(_, sample)| sample.time < until_us);
        for alert in self
            .detector
            .take(&self.unjudged[..due], limits, watched_as)
        {
            let text = alerts::sentence(&alert, &self.detector);
            match alert.change.is_firing {
                true => warn!("{text}"),
                false => info!("{text}"),
            }
            self.messages.push(alerts::json(&alert, &self.detector));
        }
        self.unjudged.drain(..due);
    }
}

#[derive(PartialEq, Eq)]
enum Clock {
    Steady,
    /// It was in the future, and is right again.
    Corrected,
}

/// Moves a node's latest time up to `end`, and warns of a capture that is early or late.
fn advance_clock(
    node: &mut NodeState,
    capture: &CaptureSummary,
    end: Time,
    limits: &AlarmLimits,
) -> Clock {
    let latest_plausible = Time(now().saturating_add(CLOCK_SKEW));
    let mut clock = Clock::Steady;
    if end > latest_plausible {
        warn!(
            "{}: is dated {end}, in the future; check the node's clock",
            capture.file
        );
    } else if node.last_packet > latest_plausible.0 {
        debug!("the clock of {} is right again", capture.node);
        clock = Clock::Corrected;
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
    clock
}
