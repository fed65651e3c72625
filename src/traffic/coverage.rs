//! How much of the traffic the samples stand for ("Old but Gold", section 2.1).

use std::collections::BTreeSet;
use std::hash::Hash;

use rustc_hash::FxHashMap;

use super::clients::LocatedTraffic;
use crate::model::{
    Block, ClientIndex, ClientPath, Family, HOUR, IndexedCounts, IndexedSample, Time, ratio,
};

/// How many clients, blocks or ASes were seen, and how many of them have a sample.
#[derive(Clone, Copy, Default)]
pub(crate) struct SampledCount {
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
    pub(crate) clients: SampledCount,
    pub(crate) blocks: SampledCount,
    pub(crate) ases: SampledCount,
}

impl Coverage {
    pub(crate) fn of_queries(&self, queries: u64) -> Option<f64> {
        ratio(queries as f64, self.queries as f64)
    }

    fn new(
        located: &LocatedTraffic<'_>,
        samples: &[IndexedSample],
        counts: &[IndexedCounts],
        family: Option<Family>,
    ) -> Self {
        let traffic = &located.traffic;
        let is_wanted =
            |path: ClientPath| family.is_none_or(|family| traffic.family(path) == family);
        let mut coverage = Self::default();
        let mut clients: FxHashMap<ClientIndex, (ClientPath, Activity)> = FxHashMap::default();
        for row in counts
            .iter()
            .filter(|row| row.counts.queries > 0 && is_wanted(row.path))
        {
            let (_, activity) = clients
                .entry(row.path.client)
                .or_insert((row.path, Activity::default()));
            activity.queries += u64::from(row.counts.queries);
            coverage.queries += u64::from(row.counts.queries);
            coverage.tcp_queries += u64::from(row.counts.tcp_queries);
        }
        for sample in samples.iter().filter(|sample| is_wanted(sample.path)) {
            let (_, activity) = clients
                .entry(sample.path.client)
                .or_insert((sample.path, Activity::default()));
            activity.has_sample = true;
            coverage.samples += 1;
        }
        coverage.clients = sampled_count(&clients, |path| Some(path.client));
        coverage.blocks = sampled_count(&clients, |path| {
            Some(Block::of(traffic.client(path).addr()))
        });
        // An AS's IPv4 samples say nothing of its IPv6 clients.
        let by_family = sampled_count(&clients, |path| {
            Some((located.asn(path)?, traffic.family(path)))
        });
        coverage.ases = SampledCount {
            queries: by_family.queries,
            ..sampled_count(&clients, |path| located.asn(path))
        };
        coverage
    }
}

/// What a client, or a group of clients, sent.
#[derive(Clone, Copy, Default)]
struct Activity {
    queries: u64,
    has_sample: bool,
}

/// Groups the clients by `key`, which is given one of each client's paths.
fn sampled_count<K: Hash + Eq>(
    clients: &FxHashMap<ClientIndex, (ClientPath, Activity)>,
    key: impl Fn(ClientPath) -> Option<K>,
) -> SampledCount {
    let mut groups: FxHashMap<K, Activity> = FxHashMap::default();
    for &(path, activity) in clients.values() {
        if let Some(key) = key(path) {
            let group = groups.entry(key).or_default();
            group.queries += activity.queries;
            group.has_sample |= activity.has_sample;
        }
    }
    let sampled = || groups.values().filter(|group| group.has_sample);
    SampledCount {
        seen: groups.len(),
        sampled: sampled().count(),
        queries: sampled().map(|group| group.queries).sum(),
    }
}

pub(crate) struct CoverageBreakdown {
    pub(crate) overall: Coverage,
    pub(crate) families: [Coverage; 2],
    /// Within an hour, only that hour's samples count.
    pub(crate) hours: Vec<(Time, Coverage)>,
}

pub(crate) fn measure(located: &LocatedTraffic<'_>) -> CoverageBreakdown {
    let samples = &located.traffic.samples;
    let counts = &located.traffic.counts;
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
        (hour, Coverage::new(located, samples, counts, None))
    };
    CoverageBreakdown {
        overall: Coverage::new(located, samples, counts, None),
        families: Family::ALL.map(|family| Coverage::new(located, samples, counts, Some(family))),
        hours: hours.into_iter().map(within).collect(),
    }
}
