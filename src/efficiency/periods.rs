//! α and reachability over time (RIPE-393, Figure 3).
//!
//! The rest of the analysis uses the least RTT of the whole run, which hides a fault that came and
//! went. Here each period is judged by its own tries.

use std::collections::BTreeMap;

use super::grade::Grade;
use super::node::{Node, TO_SERVICE};
use crate::model::{Quantiles, RoundTrip, Scope, Time, ratio};

pub(crate) struct Period {
    pub(crate) start: Time,
    /// How many clients have an α in this period.
    pub(crate) clients: usize,
    /// How many of those are badly served.
    pub(crate) badly_served: usize,
    /// How many other clients reach a node, but not the service.
    pub(crate) unreachable: usize,
    /// The mean and the median of α over clients, and its mean over queries.
    pub(crate) mean: Option<f64>,
    pub(crate) median: Option<f64>,
    pub(crate) weighted_mean: Option<f64>,
}

impl Period {
    /// The share of clients that are badly served or cannot reach the service.
    pub(super) fn failed_share(&self) -> f64 {
        (self.badly_served + self.unreachable) as f64 / (self.clients + self.unreachable) as f64
    }
}

struct ClientAlpha {
    alpha: f64,
    weight: f64,
}

/// A period to which clients are still being added.
#[derive(Default)]
struct OpenPeriod {
    clients: Vec<ClientAlpha>,
    badly_served: usize,
    unreachable: usize,
}

impl OpenPeriod {
    fn close(self, start: Time) -> Period {
        let alphas = || self.clients.iter().map(|client| client.alpha);
        let weighted = self
            .clients
            .iter()
            .map(|client| client.alpha * client.weight);
        let weights = self.clients.iter().map(|client| client.weight);
        Period {
            start,
            clients: self.clients.len(),
            badly_served: self.badly_served,
            unreachable: self.unreachable,
            mean: ratio(alphas().sum(), self.clients.len() as f64),
            median: Quantiles::of(alphas().collect()).map(|all| all.median),
            weighted_mean: ratio(weighted.sum(), weights.sum()),
        }
    }
}

pub(super) struct Periods {
    /// The length of each period.
    seconds: u32,
    by_start: BTreeMap<Time, OpenPeriod>,
}

impl Periods {
    pub(super) fn new(seconds: u32) -> Self {
        Self {
            seconds,
            by_start: BTreeMap::new(),
        }
    }

    /// Adds one client's tries.
    ///
    /// The client counts in a period if it tried the service then, and also has an RTT then to the
    /// global node that is its best over the whole run. Without that RTT, α would look too good.
    pub(super) fn add(&mut self, tries: &mut [RoundTrip], nodes: &[Node], weight: f64) {
        let rtt_and_global_node = |one: &RoundTrip| {
            let node = nodes.get(usize::from(one.node))?;
            Some((one.rtt?, one.node)).filter(|_| node.scope == Scope::Global)
        };
        let is_dated = |one: &RoundTrip| one.time != RoundTrip::UNDATED;
        let dated = tries.iter().filter(|one| is_dated(one));
        let Some((_, best_node)) = dated.filter_map(rtt_and_global_node).min() else {
            return;
        };
        let start = |one: &RoundTrip| one.time.floor(self.seconds);
        tries.sort_unstable_by_key(|one| one.time);
        for run in tries.chunk_by(|a, b| start(a) == start(b)) {
            let has_best = run
                .iter()
                .any(|one| one.node == best_node && one.rtt.is_some());
            if !is_dated(&run[0]) || !has_best {
                continue;
            }
            let Some((least, _)) = run.iter().filter_map(rtt_and_global_node).min() else {
                continue;
            };
            let to_service = || run.iter().filter(|one| one.node == TO_SERVICE);
            if let Some(service) = to_service().filter_map(|one| one.rtt).min() {
                let period = self.by_start.entry(start(&run[0])).or_default();
                let alpha = service.ms() / least.ms();
                period.clients.push(ClientAlpha { alpha, weight });
                period.badly_served += usize::from(Grade::of(service, least) == Grade::Bad);
            } else if to_service().next().is_some()
                && to_service().all(|one| one.answered_by == RoundTrip::NO_SERVER)
            {
                self.by_start.entry(start(&run[0])).or_default().unreachable += 1;
            }
        }
    }

    pub(super) fn finish(self) -> Vec<Period> {
        self.by_start
            .into_iter()
            .map(|(start, period)| period.close(start))
            .collect()
    }
}
