//! α and reachability over time (RIPE-393, Figure 3). The least of all times hides a fault that came and went.

use std::collections::BTreeMap;

use super::alpha::is_bad;
use super::times::Node;
use crate::model::{Quantiles, RoundTrip, Scope, Time, ratio};

pub(crate) struct Period {
    pub(crate) start: Time,
    /// Those that have an α, those of them that are badly served, and those that reach a node but not the service.
    pub(crate) clients: usize,
    pub(crate) badly_served: usize,
    pub(crate) unreachable: usize,
    pub(crate) mean: Option<f64>,
    pub(crate) median: Option<f64>,
    pub(crate) weighted_mean: Option<f64>,
}

impl Period {
    pub(crate) fn failed_share(&self) -> f64 {
        (self.badly_served + self.unreachable) as f64 / (self.clients + self.unreachable) as f64
    }
}

#[derive(Default)]
struct Gathered {
    /// Each with its weight.
    alphas: Vec<(f64, f64)>,
    badly_served: usize,
    unreachable: usize,
}

pub(super) struct Periods {
    seconds: u32,
    gathered: BTreeMap<Time, Gathered>,
}

impl Periods {
    pub(super) fn new(seconds: u32) -> Self {
        Self {
            seconds,
            gathered: BTreeMap::new(),
        }
    }

    /// A client counts in a period in which it tried the service, and has a time to the node that is its best overall.
    pub(super) fn add(&mut self, tries: &mut [RoundTrip], nodes: &[Node], weight: f64) {
        let to_global = |one: &RoundTrip| {
            let node = nodes.get(usize::from(one.node))?;
            Some((one.rtt?, one.node)).filter(|_| node.scope == Scope::Global)
        };
        let dated = tries.iter().filter(|one| one.time != Time(0));
        let Some((_, best)) = dated.filter_map(to_global).min() else {
            return;
        };
        let start = |one: &RoundTrip| one.time.floor(self.seconds);
        tries.sort_unstable_by_key(|one| one.time);
        for run in tries
            .chunk_by(|a, b| start(a) == start(b))
            .filter(|run| run[0].time != Time(0))
        {
            let has_best = run.iter().any(|one| one.node == best && one.rtt.is_some());
            let Some((least, _)) = run.iter().filter_map(to_global).min().filter(|_| has_best)
            else {
                continue;
            };
            let to_service = || run.iter().filter(|one| one.node == RoundTrip::NOBODY);
            if let Some(service) = to_service().filter_map(|one| one.rtt).min() {
                let period = self.gathered.entry(start(&run[0])).or_default();
                period.alphas.push((service.ms() / least.ms(), weight));
                period.badly_served += usize::from(is_bad(service, least));
            } else if to_service().map(|one| one.answered_by).min() == Some(RoundTrip::NOBODY) {
                self.gathered.entry(start(&run[0])).or_default().unreachable += 1;
            }
        }
    }

    pub(super) fn finish(self) -> Vec<Period> {
        let period = |(
            start,
            Gathered {
                alphas,
                badly_served,
                unreachable,
            },
        ): (Time, Gathered)| Period {
            start,
            clients: alphas.len(),
            badly_served,
            unreachable,
            mean: ratio(alphas.iter().map(|one| one.0).sum(), alphas.len() as f64),
            median: Quantiles::of(alphas.iter().map(|one| one.0).collect()).map(|all| all.median),
            weighted_mean: ratio(
                alphas.iter().map(|one| one.0 * one.1).sum(),
                alphas.iter().map(|one| one.1).sum(),
            ),
        };
        self.gathered.into_iter().map(period).collect()
    }
}
