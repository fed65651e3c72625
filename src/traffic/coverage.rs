//! How much of the traffic the samples stand for ("Old but Gold", section 2.1).

use std::collections::BTreeSet;
use std::hash::Hash;

use rustc_hash::FxHashMap;

use super::clients::Placed;
use crate::model::{Block, Counted, HOUR, Path, Time, Timed, ratio};

/// Clients, blocks or ASes.
#[derive(Clone, Copy, Default)]
pub(crate) struct Reach {
    pub(crate) seen: usize,
    pub(crate) sampled: usize,
    /// The queries of those that were sampled.
    pub(crate) queries: u64,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Coverage {
    pub(crate) samples: usize,
    pub(crate) queries: u64,
    pub(crate) tcp_queries: u64,
    pub(crate) clients: Reach,
    pub(crate) blocks: Reach,
    pub(crate) ases: Reach,
}

impl Coverage {
    pub(crate) fn of_queries(&self, queries: u64) -> Option<f64> {
        ratio(queries as f64, self.queries as f64)
    }

    fn new(
        placed: &Placed<'_>,
        samples: &[Timed],
        counts: &[Counted],
        family: Option<usize>,
    ) -> Self {
        let traffic = &placed.traffic;
        let is_wanted = |path: Path| family.is_none_or(|family| traffic.family(path) == family);
        let mut coverage = Self::default();
        // Each client's way of finding its AS, its queries, and whether it has a sample.
        let mut clients: FxHashMap<u32, (Path, u64, bool)> = FxHashMap::default();
        for row in counts
            .iter()
            .filter(|row| row.counts.queries > 0 && is_wanted(row.path))
        {
            clients
                .entry(row.path.client)
                .or_insert((row.path, 0, false))
                .1 += u64::from(row.counts.queries);
            coverage.queries += u64::from(row.counts.queries);
            coverage.tcp_queries += u64::from(row.counts.tcp_queries);
        }
        for sample in samples.iter().filter(|sample| is_wanted(sample.path)) {
            clients
                .entry(sample.path.client)
                .or_insert((sample.path, 0, false))
                .2 = true;
            coverage.samples += 1;
        }
        coverage.clients = reach(&clients, |path| Some(path.client));
        coverage.blocks = reach(&clients, |path| {
            Some(Block::of(traffic.client(path).addr()))
        });
        // An AS's IPv4 samples say nothing of its IPv6 clients.
        let by_family = reach(&clients, |path| {
            Some((placed.asn(path)?, traffic.family(path)))
        });
        coverage.ases = Reach {
            queries: by_family.queries,
            ..reach(&clients, |path| placed.asn(path))
        };
        coverage
    }
}

fn reach<K: Hash + Eq>(
    clients: &FxHashMap<u32, (Path, u64, bool)>,
    key: impl Fn(Path) -> Option<K>,
) -> Reach {
    let mut groups: FxHashMap<K, (u64, bool)> = FxHashMap::default();
    for &(path, queries, is_sampled) in clients.values() {
        if let Some(key) = key(path) {
            let group = groups.entry(key).or_default();
            *group = (group.0 + queries, group.1 || is_sampled);
        }
    }
    let sampled = || groups.values().filter(|group| group.1);
    Reach {
        seen: groups.len(),
        sampled: sampled().count(),
        queries: sampled().map(|group| group.0).sum(),
    }
}

pub(crate) struct Coverages {
    pub(crate) overall: Coverage,
    pub(crate) families: [Coverage; 2],
    /// Within an hour, only that hour's samples count.
    pub(crate) hours: Vec<(Time, Coverage)>,
}

pub(crate) fn measure(placed: &Placed<'_>) -> Coverages {
    let (samples, counts) = (&placed.traffic.samples, &placed.traffic.counts);
    let hours: BTreeSet<Time> = counts
        .iter()
        .map(|row| row.hour)
        .chain(samples.iter().map(|sample| sample.time.floor(HOUR)))
        .collect();
    let within = |hour: Time| {
        let samples = &samples[samples.partition_point(|sample| sample.time < hour)
            ..samples.partition_point(|sample| sample.time.floor(HOUR) <= hour)];
        let counts = &counts[counts.partition_point(|row| row.hour < hour)
            ..counts.partition_point(|row| row.hour <= hour)];
        (hour, Coverage::new(placed, samples, counts, None))
    };
    Coverages {
        overall: Coverage::new(placed, samples, counts, None),
        families: [0, 1].map(|family| Coverage::new(placed, samples, counts, Some(family))),
        hours: hours.into_iter().map(within).collect(),
    }
}
