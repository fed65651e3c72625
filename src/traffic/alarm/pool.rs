//! The recent clients of a series: those of the last window, and earlier ones while that is too thin.

use std::cmp::Reverse;
use std::net::IpAddr;

use foldhash::{HashMap, HashSet};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::AlarmLimits;
use crate::model::{Block, HOUR, NodeIndex};

/// Each host has one vote however busy it is, and a block has at most this many.
const VOTES_OF_A_BLOCK: usize = 3;

/// A pool reaches back until it has this many votes.
const ENOUGH_VOTES: usize = 20;

/// It reaches back at most this many seconds, or three windows if those are longer.
const MAX_AGE: u32 = 6 * HOUR;

/// More readings of one node would only make the state larger.
const MAX_READINGS_OF_A_NODE: usize = 3000;

/// What RTT a block is known to have, and at which node.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Expectation {
    pub(super) node: usize,
    pub(super) ms: f64,
}

/// The median of one host's samples within a window.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Reading {
    /// In seconds since 1970.
    pub(super) time: u32,
    pub(super) client: IpNet,
    pub(super) service: IpAddr,
    pub(super) node: usize,
    pub(super) samples: usize,
    pub(super) ms: f64,
    /// `None` for a block that has not been seen before.
    pub(super) usual: Option<Expectation>,
}

impl Reading {
    pub(super) fn node(&self) -> NodeIndex {
        NodeIndex(self.node)
    }

    pub(super) fn block(&self) -> Block {
        Block::of(self.client.addr())
    }

    fn host(&self) -> (IpNet, IpAddr) {
        (self.client, self.service)
    }

    pub(super) fn has_moved(&self, limits: &AlarmLimits) -> bool {
        self.is_slower(limits) && self.usual.is_some_and(|usual| usual.node != self.node)
    }

    pub(super) fn is_slower(&self, limits: &AlarmLimits) -> bool {
        self.usual
            .is_some_and(|usual| self.ms > limits.slow_from(usual.ms))
    }
}

/// One host's part in a judgement.
#[derive(Clone, Copy)]
pub(super) struct Vote {
    pub(super) reading: Reading,
    pub(super) weight: f64,
}

/// The value below which `share` of the weight lies.
pub(super) fn weighted_quantile<'a>(
    votes: impl IntoIterator<Item = &'a Vote>,
    share: f64,
    value: impl Fn(&Reading) -> Option<f64>,
) -> Option<f64> {
    let values = votes
        .into_iter()
        .filter_map(|vote| Some((value(&vote.reading)?, vote.weight)));
    let mut values = Vec::from_iter(values);
    values.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    let mut rest = share * values.iter().map(|(_, weight)| weight).sum::<f64>();
    let reached = values.iter().find(|(_, weight)| {
        rest -= weight;
        rest <= 0.0
    });
    reached.or(values.last()).map(|&(value, _)| value)
}

/// The newest reading is first.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Pool(Vec<Reading>);

impl Pool {
    /// Adds readings, and drops the older ones that are no longer needed. Each node's window ends at its
    /// own latest sample, since the nodes' captures arrive one after another.
    ///
    /// While `is_raised`, any host counts towards a full pool. Otherwise clients that have left a node of few
    /// blocks would keep its alert firing for hours.
    pub(super) fn add(
        &mut self,
        readings: Vec<Reading>,
        latest_by_node: &[u32],
        is_raised: bool,
        limits: &AlarmLimits,
    ) {
        let now = readings
            .iter()
            .map(|reading| reading.time)
            .max()
            .unwrap_or(0);
        let few_windows = limits.window.saturating_mul(3);
        self.0.extend(readings);
        self.0
            .retain(|reading| reading.time.abs_diff(now) <= MAX_AGE.max(few_windows));
        let is_recent = |reading: &Reading| {
            let latest = latest_by_node.get(reading.node).copied().unwrap_or(0);
            latest.saturating_sub(reading.time) < limits.window
                && now.saturating_sub(latest) < few_windows
        };
        self.0
            .sort_by_key(|reading| (!is_recent(reading), Reverse(reading.time)));

        let mut hosts = HashSet::default();
        let mut hosts_by_block = HashMap::<Block, usize>::default();
        let mut readings_by_node = HashMap::<usize, usize>::default();
        let mut samples = 0;
        let mut votes = 0;
        self.0.retain(|reading| {
            let in_block = hosts_by_block.entry(reading.block()).or_default();
            let of_node = readings_by_node.entry(reading.node).or_default();
            let is_new = !hosts.contains(&reading.host());
            let adds_a_vote = is_new && (is_raised || *in_block < VOTES_OF_A_BLOCK);
            let is_kept = samples < limits.min_samples
                || is_recent(reading) && *of_node < MAX_READINGS_OF_A_NODE
                || adds_a_vote && votes < ENOUGH_VOTES;
            if is_kept {
                hosts.insert(reading.host());
                *in_block += usize::from(is_new);
                *of_node += 1;
                samples += reading.samples;
                votes += usize::from(adds_a_vote);
            }
            is_kept
        });
    }

    /// Keeps the readings of three windows that are slower at another node than their usual one.
    pub(super) fn add_movers(&mut self, readings: &[Reading], now: u32, limits: &AlarmLimits) {
        self.0.splice(
            ..0,
            readings
                .iter()
                .copied()
                .filter(|reading| reading.has_moved(limits)),
        );
        self.0
            .retain(|reading| reading.time.abs_diff(now) < limits.window.saturating_mul(3));
        self.0.truncate(MAX_READINGS_OF_A_NODE);
    }

    pub(super) fn samples(&self) -> usize {
        self.0.iter().map(|reading| reading.samples).sum()
    }

    /// The seconds between its oldest and its newest reading.
    pub(super) fn span(&self) -> u32 {
        let times = || self.0.iter().map(|reading| reading.time);
        times()
            .max()
            .zip(times().min())
            .map_or(0, |(last, first)| last - first)
    }

    /// A host with several readings votes with the one that holds its middle sample.
    pub(super) fn votes(&self) -> Vec<Vote> {
        let mut readings = self.0.clone();
        readings.sort_by(|a, b| a.host().cmp(&b.host()).then(a.ms.total_cmp(&b.ms)));
        let middle = |own: &[Reading]| {
            let mut rest = own
                .iter()
                .map(|reading| reading.samples)
                .sum::<usize>()
                .div_ceil(2);
            own.iter().copied().find(|reading| {
                rest = rest.saturating_sub(reading.samples);
                rest == 0
            })
        };
        let hosts = Vec::from_iter(
            readings
                .chunk_by(|a, b| a.host() == b.host())
                .filter_map(middle),
        );
        let mut votes = Vec::new();
        for block in hosts.chunk_by(|a, b| a.block() == b.block()) {
            let weight = (VOTES_OF_A_BLOCK as f64 / block.len() as f64).min(1.0);
            votes.extend(block.iter().map(|&reading| Vote { reading, weight }));
        }
        votes
    }
}
