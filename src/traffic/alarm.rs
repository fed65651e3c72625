//! Decides when a latency alert starts and ends.
//!
//! A node's median is a poor guide. It flips when near clients go to sleep and far ones wake up, and one
//! health check can hold it at zero. So each client is compared with its own past instead: [`usual`]
//! remembers what RTT each block has, [`pool`] holds a series' recent clients, [`signs`] counts those that
//! are slower than usual, and [`series`] turns that into alerts.
//!
//! - A jump must be too large to be chance. It must also show in four blocks, or in half of the
//!   blocks if there are fewer than eight.
//! - A window with few samples is pooled with earlier ones, for up to six hours, until it has
//!   `--min-samples` samples and 20 votes.
//! - The service as a whole is watched too, but it alerts only while no node does.
//! - A jump that built up over more than three windows is reported as a ramp.
//! - A jump of up to six hours that recurs at the same time of day is reported only the first time,
//!   unless it becomes 1.5 times as long or 1.5 times as slow.

#[cfg(test)]
mod generated;
mod pool;
mod series;
mod signs;
mod usual;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use self::pool::Reading;
pub(crate) use self::series::{AlertChange, AlertKind, Jump, Onset, Series};
use self::usual::UsualRtts;
use crate::model::{Asn, Family, LEAST_RISE_MS, NodeIndex, Sample, Time, quantile};

pub(crate) const DEFAULT_WINDOW: u32 = 300;
pub(crate) const DEFAULT_JUMP: f64 = 2.0;

pub(crate) struct AlarmLimits {
    /// The time between two judgements, in seconds.
    pub(crate) window: u32,
    pub(crate) min_samples: usize,
    pub(crate) threshold_ms: Option<f64>,
    /// An RTT of this many times the usual one is slow.
    pub(crate) jump: f64,
}

impl AlarmLimits {
    /// The RTT from which on a client is slow.
    fn slow_from(&self, usual_ms: f64) -> f64 {
        (self.jump * usual_ms).max(usual_ms + LEAST_RISE_MS)
    }
}

/// Whose latency a series follows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Scope {
    Node(NodeIndex),
    /// All nodes together. It speaks only while no node does, so that one event is one alert.
    Service,
    As(Asn),
}

pub(crate) struct Alert {
    pub(crate) scope: Scope,
    pub(crate) family: Family,
    pub(crate) change: AlertChange,
}

#[derive(Default, Serialize, Deserialize)]
struct WatchedNode {
    name: String,
    /// The time of its newest sample, in seconds since 1970.
    latest: u32,
    families: [Series; 2],
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Detector {
    nodes: Vec<WatchedNode>,
    service: [Series; 2],
    /// By AS number.
    ases: BTreeMap<u32, [Series; 2]>,
    usual: UsualRtts,
}

fn seconds(sample: &Sample) -> u32 {
    (sample.time / 1_000_000) as u32
}

impl Detector {
    /// Adds the node if it is new.
    pub(crate) fn node(&mut self, name: &str) -> NodeIndex {
        let known = self.nodes.iter().position(|node| node.name == name);
        NodeIndex(known.unwrap_or_else(|| {
            self.nodes.push(WatchedNode {
                name: name.to_owned(),
                ..WatchedNode::default()
            });
            self.nodes.len() - 1
        }))
    }

    pub(crate) fn node_name(&self, node: NodeIndex) -> &str {
        self.nodes.get(node.0).map_or("", |node| &node.name)
    }

    pub(crate) fn series_mut(&mut self, scope: Scope, family: Family) -> &mut Series {
        match scope {
            Scope::Node(node) => &mut self.nodes[node.0].families[family],
            Scope::Service => &mut self.service[family],
            Scope::As(asn) => &mut self.ases.entry(asn.0).or_default()[family],
        }
    }

    pub(crate) fn all_series(&self) -> impl Iterator<Item = (Scope, &[Series; 2])> {
        let nodes = NodeIndex::enumerate(&self.nodes)
            .map(|(index, node)| (Scope::Node(index), &node.families));
        let ases = self
            .ases
            .iter()
            .map(|(&asn, families)| (Scope::As(Asn(asn)), families));
        nodes.chain([(Scope::Service, &self.service)]).chain(ases)
    }

    pub(crate) fn keep_only_ases(&mut self, ases: &[Asn]) {
        self.ases.retain(|&asn, _| ases.contains(&Asn(asn)));
    }

    /// After a wrong clock, every later sample of the node would otherwise look late.
    pub(crate) fn reset_clock(&mut self, node: NodeIndex) {
        self.nodes[node.0].latest = 0;
    }

    /// Takes the next RTTs for the usual ones. Jumps that are firing end with the next window.
    pub(crate) fn relearn(&mut self) {
        self.usual = UsualRtts::default();
        let nodes = self.nodes.iter_mut().map(|node| &mut node.families);
        let all = nodes
            .chain([&mut self.service])
            .chain(self.ases.values_mut());
        all.flatten().for_each(Series::forget);
    }

    /// Takes samples in order of time. `watched_as` gives a sample's AS if that has a series of its own.
    pub(crate) fn take(
        &mut self,
        samples: &[(NodeIndex, Sample)],
        limits: &AlarmLimits,
        watched_as: &dyn Fn(ipnet::IpNet) -> Option<Asn>,
    ) -> Vec<Alert> {
        let mut alerts = Vec::new();
        let window_of = |(_, sample): &(NodeIndex, Sample)| seconds(sample) / limits.window;
        for window in samples.chunk_by(|a, b| window_of(a) == window_of(b)) {
            let readings = self.readings(window, limits);
            let series_of = |reading: &Reading| {
                let scopes = [Scope::Node(reading.node()), Scope::Service];
                let family = Family::of(reading.service);
                scopes
                    .into_iter()
                    .chain(watched_as(reading.client).map(Scope::As))
                    .map(move |scope| (scope, family))
            };
            let mut by_series = BTreeMap::<_, Vec<Reading>>::new();
            for reading in &readings {
                for series in series_of(reading) {
                    by_series.entry(series).or_default().push(*reading);
                }
            }
            let now = Time(seconds(&window[window.len() - 1].1));
            for ((scope, family), own) in by_series {
                alerts.extend(self.judge(scope, family, own, now, limits));
            }
            for reading in &readings {
                let is_suspect = series_of(reading).any(|(scope, family)| {
                    self.series_mut(scope, family).suspects(reading, limits)
                });
                self.usual.learn(reading, is_suspect, limits);
            }
            self.usual.make_room();
        }
        alerts
    }

    /// One for each client at each node. A sample that comes late says nothing of the present, and gives none.
    fn readings(&mut self, window: &[(NodeIndex, Sample)], limits: &AlarmLimits) -> Vec<Reading> {
        let is_current = |(node, sample): &&(NodeIndex, Sample)| {
            seconds(sample).saturating_add(limits.window) > self.nodes[node.0].latest
        };
        let mut samples = Vec::from_iter(window.iter().filter(is_current));
        let client_of =
            |(node, sample): &&(NodeIndex, Sample)| (*node, sample.client, sample.service);
        samples.sort_by_key(client_of);
        let mut readings = Vec::new();
        for own in samples.chunk_by(|a, b| client_of(a) == client_of(b)) {
            let (node, middle) = own[own.len() / 2];
            let mut rtts = Vec::from_iter(own.iter().map(|(_, sample)| sample.rtt.ms()));
            rtts.sort_unstable_by(f64::total_cmp);
            let latest = &mut self.nodes[node.0].latest;
            *latest = seconds(&own[own.len() - 1].1).max(*latest);
            let mut reading = Reading {
                time: seconds(middle),
                client: middle.client,
                service: middle.service,
                node: node.0,
                samples: own.len(),
                ms: quantile(&rtts, 0.5).unwrap_or_default(),
                usual: None,
            };
            reading.usual = self.usual.of(&reading);
            readings.push(reading);
        }
        readings
    }

    fn judge(
        &mut self,
        scope: Scope,
        family: Family,
        readings: Vec<Reading>,
        now: Time,
        limits: &AlarmLimits,
    ) -> Vec<Alert> {
        let of_nodes = || self.nodes.iter().map(|node| &node.families[family]);
        let surroundings = series::Surroundings {
            now,
            latest_by_node: self.nodes.iter().map(|node| node.latest).collect(),
            weight_by_node: of_nodes().map(Series::weight).collect(),
            is_muted: AlertKind::ALL.map(|kind| {
                let has_one_node = of_nodes().filter(|series| series.weight() > 0.0).count() < 2;
                scope == Scope::Service
                    && (has_one_node || of_nodes().any(|series| series.is_raised(kind)))
            }),
        };
        let changes = self
            .series_mut(scope, family)
            .take(readings, &surroundings, limits);
        changes
            .into_iter()
            .map(|change| Alert {
                scope,
                family,
                change,
            })
            .collect()
    }
}
