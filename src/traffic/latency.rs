//! Quantiles of the samples by node, AS and time ("Old but Gold", section 3).

use std::collections::{BTreeMap, BTreeSet};

use super::clients::Placed;
use crate::model::{Asn, HOUR, Path, Quantiles, Rtt, Time};

/// The steps of the series over time, in seconds: the first that gives at most so many points.
const STEPS: [u32; 6] = [60, 300, 900, HOUR, 6 * HOUR, 24 * HOUR];
const MAX_POINTS: u32 = 200;

#[derive(Clone, Copy, Default)]
pub(crate) struct Summary {
    pub(crate) samples: usize,
    pub(crate) times: Option<Quantiles>,
    pub(crate) queries: u64,
}

/// A node, an AS, or everything.
#[derive(Default)]
pub(crate) struct Group {
    pub(crate) all: Summary,
    pub(crate) families: [Summary; 2],
    /// For each family: before the given time, and from then on. Queries are not counted here.
    pub(crate) sides: [[Summary; 2]; 2],
    /// For each family: the ASes that sent queries.
    pub(crate) ases: [usize; 2],
    /// For each family: the node with the most queries, and their number.
    pub(crate) top_node: [Option<(u32, u64)>; 2],
}

#[derive(Default)]
struct Gathered {
    /// By family and side.
    times: [[Vec<Rtt>; 2]; 2],
    /// By family and node.
    queries: [BTreeMap<u32, u64>; 2],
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
    placed: &Placed<'_>,
    split: Option<Time>,
    key: impl Fn(Path) -> Option<K>,
) -> BTreeMap<K, Group> {
    let (traffic, mut all) = (&placed.traffic, BTreeMap::<K, Gathered>::new());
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
        let (group, family) = (all.entry(key).or_default(), traffic.family(row.path));
        *group.queries[family].entry(row.path.node).or_default() += u64::from(row.counts.queries);
        group.ases[family].extend(placed.asn(row.path));
    }
    let finish = |one: Gathered| {
        let queries = one
            .queries
            .each_ref()
            .map(|nodes| nodes.values().sum::<u64>());
        Group {
            all: summary(one.times.iter().flatten(), queries[0] + queries[1]),
            families: [0, 1].map(|family| summary(&one.times[family], queries[family])),
            sides: one
                .times
                .each_ref()
                .map(|sides| sides.each_ref().map(|side| summary(split.map(|_| side), 0))),
            ases: one.ases.each_ref().map(BTreeSet::len),
            top_node: one
                .queries
                .map(|nodes| nodes.into_iter().max_by_key(|node| node.1)),
        }
    };
    all.into_iter()
        .map(|(key, one)| (key, finish(one)))
        .collect()
}

pub(crate) struct Latency {
    pub(crate) overall: Group,
    pub(crate) nodes: BTreeMap<u32, Group>,
    pub(crate) ases: BTreeMap<Asn, Group>,
    /// Each step's start, and each family's summary.
    pub(crate) series: Vec<(Time, [Summary; 2])>,
    pub(crate) step: u32,
}

pub(crate) fn measure(placed: &Placed<'_>, split: Option<Time>) -> Latency {
    let samples = &placed.traffic.samples;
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
                        .filter(|sample| placed.traffic.family(sample.path) == family)
                        .map(|sample| sample.rtt),
                )
            };
            (
                run[0].time.floor(step),
                [0, 1].map(|family| summary([&times(family)], 0)),
            )
        });
    Latency {
        overall: groups(placed, split, |_| Some(()))
            .remove(&())
            .unwrap_or_default(),
        nodes: groups(placed, split, |path| Some(path.node)),
        ases: groups(placed, split, |path| placed.asn(path)),
        series: series.collect(),
        step,
    }
}
