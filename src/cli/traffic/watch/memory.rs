//! All that `traffic watch` needs to go on after a restart. It is one file, so its parts always agree.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::cli::warn;
use crate::formats::traffic::store::ledger::Ledger;
use crate::io::clock::now;
use crate::io::state;
use crate::model::{FAMILIES, Sample, Time};
use crate::report::traffic::extract::{Extracted, Fate};
use crate::report::traffic::metrics::NodeState;
use crate::traffic::alarm::{Change, Limits};

const FILE: &str = "watch.json";
const VERSION: u32 = 1;

/// A capture is known again, when it has grown or been compressed, among so many of the latest.
const MAX_CAPTURES: usize = 10_000;

/// While the webhook is away, the latest so many alerts wait.
const MAX_OUTBOX: usize = 1000;

/// A node's clock may be so many seconds ahead of ours.
const CLOCK_SKEW: u32 = 300;

/// A file's size, and when it was changed in microseconds since 1970.
pub(super) type Version = (u64, u64);

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Memory {
    files: BTreeMap<String, Version>,
    /// By a capture's id and node: the microsecond up to which it has counted, and its queries by family.
    captures: BTreeMap<String, (u64, [u64; 2])>,
    pub(super) nodes: BTreeMap<String, NodeState>,
    pub(super) outbox: VecDeque<Value>,
}

fn alert(node: &str, family: &str, change: &Change) -> Value {
    let (status, verb) = if change.is_firing {
        ("firing", "is up to")
    } else {
        ("resolved", "is back at")
    };
    let limit = change.limit_ms.map_or(String::new(), |limit| {
        format!(", against a limit of {limit:.0} ms")
    });
    json!({
        "version": 1,
        "text": format!("{status}: at {} the median over {family} at {node} {verb} {:.0} ms{limit} ({})", change.time, change.median_ms, change.kind),
        "status": status, "kind": change.kind, "node": node, "family": family, "time": change.time,
        "median_ms": change.median_ms, "limit_ms": change.limit_ms, "baseline_ms": change.baseline_ms, "samples": change.samples,
    })
}

impl Memory {
    pub(super) fn load(folder: &Path) -> anyhow::Result<Self> {
        Ok(state::read(&folder.join(FILE), VERSION)?.unwrap_or_default())
    }

    pub(super) fn save(&self, folder: &Path) -> anyhow::Result<()> {
        state::write(&folder.join(FILE), VERSION, self)
    }

    pub(super) fn has_read(&self, file: &Path, version: Version) -> bool {
        self.files.get(&*file.to_string_lossy()) == Some(&version)
    }

    pub(super) fn mark_read(&mut self, file: &Path, version: Version) {
        self.files
            .insert(file.to_string_lossy().into_owned(), version);
    }

    pub(super) fn forget_all_but<'a>(&mut self, files: impl Iterator<Item = &'a PathBuf>) {
        let present: BTreeSet<_> = files.map(|file| file.to_string_lossy()).collect();
        self.files.retain(|file, _| present.contains(file.as_str()));
    }

    /// Counts what is new in a capture. Returns the texts of the alerts that it raises or ends.
    pub(super) fn take(
        &mut self,
        extracted: &Extracted,
        ledger: &Ledger,
        mut samples: Vec<Sample>,
        limits: &Limits,
    ) -> Vec<String> {
        let Some(end) = extracted.end.filter(|_| extracted.result != Fate::Known) else {
            return Vec::new();
        };
        let known = self.captures.insert(
            format!("{} {}", ledger.id, extracted.node),
            (ledger.last_us, extracted.totals.queries),
        );
        if self.captures.len() > MAX_CAPTURES {
            self.captures.pop_first();
        }
        let (counted_until, counted) = known.unwrap_or_default();
        samples.retain(|sample| sample.time > counted_until && !extracted.taken_at_client);
        samples.sort_by_key(|sample| sample.time);
        let (node, mut texts) = (
            self.nodes.entry(extracted.node.clone()).or_default(),
            Vec::new(),
        );
        node.captures += u64::from(known.is_none());
        let latest = Time(now().saturating_add(CLOCK_SKEW));
        if end > latest {
            warn(format!(
                "{}: is dated {end}, in the future; check the node's clock",
                extracted.file
            ));
        } else if node.last_packet > latest.0 {
            node.alarms
                .iter_mut()
                .for_each(|alarm| alarm.forget_future(latest));
            node.last_packet = 0;
        }
        if end.0.saturating_add(limits.window) <= node.last_packet {
            warn(format!(
                "{}: ends before the last window of {}, which runs to {}, so it raises no alert",
                extracted.file,
                extracted.node,
                Time(node.last_packet)
            ));
        }
        node.last_packet = node.last_packet.max(end.0);
        for (family, alarm) in node.alarms.iter_mut().enumerate() {
            alarm.queries += extracted.totals.queries[family].saturating_sub(counted[family]);
            let own = samples
                .iter()
                .filter(|sample| usize::from(sample.service.is_ipv6()) == family);
            for change in alarm.take(
                &Vec::from_iter(
                    own.map(|sample| (Time((sample.time / 1_000_000) as u32), sample.rtt)),
                ),
                end,
                limits,
            ) {
                let alert = alert(&extracted.node, FAMILIES[family], &change);
                texts.extend(alert["text"].as_str().map(str::to_owned));
                self.outbox.push_back(alert);
            }
        }
        self.outbox
            .drain(..self.outbox.len().saturating_sub(MAX_OUTBOX));
        texts
    }
}
