//! Quantiles of the samples by node, AS and time ("Old but Gold", section 3).

use std::collections::{BTreeMap, BTreeSet};

use super::clients::LocatedTraffic;
use crate::model::{Asn, Block, ClientPath, Family, HOUR, NodeIndex, Quantiles, Rtt, Time};

/// The series over time uses the shortest of these steps, in seconds, that keeps it within
/// [`MAX_POINTS`].
const STEPS: [u32; 6] = [60, 300, 900, HOUR, 6 * HOUR, 24 * HOUR];
const MAX_POINTS: u32 = 200;

#[derive(Clone, Copy, Default)]
pub(crate) struct Summary {
    pub(crate) samples: usize,
    pub(crate) times: Option<Quantiles>,
    pub(crate) queries: u64,
}

/// The figures of one node, of one AS, or of all traffic.
#[derive(Default)]
pub(crate) struct Group {
    pub(crate) all: Summary,
    pub(crate) families: [Summary; 2],
    /// For each family: before the given time, and from then on. Queries are not counted here.
    pub(crate) sides: [[Summary; 2]; 2],
    /// For each family: the ASes that sent queries.
    pub(crate) ases: [usize; 2],
    /// For each family: the node with the most queries, and their number.
    pub(crate) top_node: [Option<(NodeIndex, u64)>; 2],
}

#[derive(Default)]
struct GroupSamples {
    /// By family and side.
    times: [[Vec<Rtt>; 2]; 2],
    /// By family and node.
    queries: [BTreeMap<NodeIndex, u64>; 2],
    ases: [BTreeSet<Asn>; 2],
}

fn summary<'a>(parts: impl IntoIterator<Item = &'a Vec<Rtt>>, queries: u64) -> Summary {
    let times: Vec<f64> = parts.into_iter().flatten().map(|rtt| rtt.ms()).collect();
    Summary {
        samples: times.len(),
        times: Quantiles::of(times),
        queries,
    }
}

fn groups<K: Ord>(
    located: &LocatedTraffic<'_>,
    split: Option<Time>,
    key: impl Fn(ClientPath) -> Option<K>,
) -> BTreeMap<K, Group> {
    let traffic = &located.traffic;
    let mut all = BTreeMap::<K, GroupSamples>::new();
    for (key, sample) in traffic
        .samples
        .iter()
        .filter_map(|sample| Some((key(sample.path)?, sample)))
    {
        let side = usize::from(split.is_some_and(|split| sample.time >= split));
        all.entry(key).or_default().times[traffic.family(sample.path)][side].push(sample.rtt);
    }
    for (key, row) in traffic
        .counts
        .iter()
        .filter(|row| row.counts.queries > 0)
        .filter_map(|row| Some((key(row.path)?, row)))
    {
        let group = all.entry(key).or_default();
        let family = traffic.family(row.path);
        *group.queries[family].entry(row.path.node).or_default() += u64::from(row.counts.queries);
        group.ases[family].extend(located.asn(row.path));
    }
    let finish = |one: GroupSamples| {
        let queries = one
            .queries
            .each_ref()
            .map(|nodes| nodes.values().sum::<u64>());
        Group {
            all: summary(one.times.iter().flatten(), queries.iter().sum()),
            families: Family::ALL.map(|family| summary(&one.times[family], queries[family])),
            sides: one
                .times
                .each_ref()
                .map(|sides| sides.each_ref().map(|side| summary(split.map(|_| side), 0))),
            ases: one.ases.each_ref().map(BTreeSet::len),
            top_node: one
                .queries
                .map(|nodes| nodes.into_iter().max_by_key(|&(_, queries)| queries)),
        }
    };
    all.into_iter()
        .map(|(key, one)| (key, finish(one)))
        .collect()
}

pub(crate) struct Latency {
    pub(crate) overall: Group,
    pub(crate) nodes: BTreeMap<NodeIndex, Group>,
    pub(crate) ases: BTreeMap<Asn, Group>,
    /// Those that have a sample.
    pub(crate) blocks: BTreeMap<Block, Group>,
    /// Each node's median in each step.
    pub(crate) series_by_node: BTreeMap<NodeIndex, BTreeMap<Time, f64>>,
    /// Each step's start, and each family's summary.
    pub(crate) series: Vec<(Time, [Summary; 2])>,
    pub(crate) step: u32,
}

pub(crate) fn measure(located: &LocatedTraffic<'_>, split: Option<Time>) -> Latency {
    let samples = &located.traffic.samples;
    let span = samples
        .first()
        .zip(samples.last())
        .map_or(0, |(first, last)| last.time.seconds_from(first.time));
    let step = STEPS
        .into_iter()
        .find(|step| span / step < MAX_POINTS)
        .unwrap_or(24 * HOUR);
    let series = samples
        .chunk_by(|a, b| a.time.floor(step) == b.time.floor(step))
        .map(|run| {
            let times = |family| {
                Vec::from_iter(
                    run.iter()
                        .filter(|sample| located.traffic.family(sample.path) == family)
                        .map(|sample| sample.rtt),
                )
            };
            (
                run[0].time.floor(step),
                Family::ALL.map(|family| summary([&times(family)], 0)),
            )
        });
    let mut rtts = BTreeMap::<(NodeIndex, Time), Vec<f64>>::new();
    for sample in samples {
        rtts.entry((sample.path.node, sample.time.floor(step)))
            .or_default()
            .push(sample.rtt.ms());
    }
    let mut series_by_node = BTreeMap::<_, BTreeMap<_, _>>::new();
    for ((node, time), own) in rtts {
        series_by_node
            .entry(node)
            .or_default()
            .extend(Quantiles::of(own).map(|rtts| (time, rtts.median)));
    }
    let block_of = |path| Block::of(located.traffic.client(path).addr());
    let sampled = foldhash::HashSet::from_iter(samples.iter().map(|sample| block_of(sample.path)));
    Latency {
        blocks: groups(located, split, |path| {
            Some(block_of(path)).filter(|block| sampled.contains(block))
        }),
        series_by_node,
        overall: groups(located, split, |_| Some(()))
            .remove(&())
            .unwrap_or_default(),
        nodes: groups(located, split, |path| Some(path.node)),
        ases: groups(located, split, |path| located.asn(path)),
        series: series.collect(),
        step,
    }
}
