//! The efficiency factor: α = the time to the service / the least time to a global node (RIPE-393, equation 1).

use std::collections::BTreeMap;

use super::times::{ClientTimes, Node, Times};
use crate::model::{Quantiles, RoundTrip, Rtt, Scope, Time, ratio};

/// A client is well served if α is at most the first, or it loses at most so many milliseconds.
pub(crate) const GOOD: (f64, f64) = (1.1, 2.0);

#[derive(Clone, Copy)]
pub(crate) struct Alpha {
    pub(crate) service: Rtt,
    pub(crate) best: Rtt,
    pub(crate) best_node: usize,
    /// It has a time to every global node. If not, α may be higher than it seems.
    pub(crate) is_complete: bool,
}

impl Alpha {
    pub(crate) fn value(self) -> f64 {
        self.service.ms() / self.best.ms()
    }

    /// Below zero where a local node beats every global one.
    pub(crate) fn lost_ms(self) -> f64 {
        ((self.service.ms() - self.best.ms()) * 1000.0).round() / 1000.0
    }

    pub(crate) fn is_good(self) -> bool {
        self.value() <= GOOD.0 || self.lost_ms() <= GOOD.1
    }
}

/// For each client.
pub(crate) fn of_all(times: &Times) -> Vec<Option<Alpha>> {
    let is_global = |node: &Node| node.scope == Scope::Global;
    let globals = times.nodes.iter().filter(|node| is_global(node)).count();
    let of = |client: &ClientTimes| {
        let mut own = times
            .of(client)
            .filter(|time| is_global(&times.nodes[time.1]));
        let ((best, best_node), others) = (own.next()?, own.count());
        let alpha = Alpha {
            service: client.service.rtt()?,
            best,
            best_node,
            is_complete: others + 1 == globals,
        };
        // With one time among several nodes, α = 1 would only say that the others are missing.
        (alpha.is_complete || others > 0 || (alpha.value() - 1.0).abs() > GOOD.0 - 1.0)
            .then_some(alpha)
    };
    times.clients.iter().map(of).collect()
}

/// α and the time lost, over clients or over their queries.
pub(crate) struct Summary {
    pub(crate) mean: f64,
    pub(crate) median: f64,
    pub(crate) p90: f64,
    pub(crate) good_share: f64,
    pub(crate) mean_lost_ms: f64,
    pub(crate) median_lost_ms: f64,
    pub(crate) p90_lost_ms: f64,
}

/// The least values that half, and nine tenths, of the weight are at or below.
fn median_and_p90(mut values: Vec<(f64, f64)>, total: f64) -> [f64; 2] {
    values.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    [0.5, 0.9].map(|share| {
        let mut sum = 0.0;
        let reached = values.iter().find(|value| {
            sum += value.1;
            sum >= share * total
        });
        reached.or(values.last()).map_or(0.0, |value| value.0)
    })
}

pub(crate) fn summarise(alphas: impl Iterator<Item = (Alpha, f64)> + Clone) -> Option<Summary> {
    let total: f64 = alphas.clone().map(|one| one.1).sum();
    let mean = |value: fn(Alpha) -> f64| {
        ratio(
            alphas
                .clone()
                .map(|(alpha, weight)| value(alpha) * weight)
                .sum(),
            total,
        )
    };
    let [[median, p90], [median_lost_ms, p90_lost_ms]] =
        [Alpha::value, Alpha::lost_ms].map(|value| {
            median_and_p90(
                alphas
                    .clone()
                    .map(|(alpha, weight)| (value(alpha), weight))
                    .collect(),
                total,
            )
        });
    Some(Summary {
        mean: mean(Alpha::value)?,
        median,
        p90,
        good_share: mean(|alpha| u8::from(alpha.is_good()).into())?,
        mean_lost_ms: mean(Alpha::lost_ms)?,
        median_lost_ms,
        p90_lost_ms,
    })
}

/// α within one period (Figure 3).
pub(crate) struct Period {
    pub(crate) start: Time,
    pub(crate) clients: usize,
    pub(crate) mean: f64,
    pub(crate) median: f64,
    pub(crate) weighted_mean: Option<f64>,
}

pub(super) struct Periods {
    seconds: u32,
    alphas: BTreeMap<Time, Vec<(f64, f64)>>,
}

impl Periods {
    pub(super) fn new(seconds: u32) -> Self {
        Self {
            seconds,
            alphas: BTreeMap::new(),
        }
    }

    /// A client counts in a period in which it has a time to the service, and to the node that is its best overall.
    pub(super) fn add(&mut self, tries: &mut [RoundTrip], nodes: &[Node], weight: f64) {
        let to_global = |one: &RoundTrip| {
            Some((one.rtt?, one.node)).filter(|_| {
                nodes
                    .get(usize::from(one.node))
                    .is_some_and(|node| node.scope == Scope::Global)
            })
        };
        let Some((_, best)) = tries
            .iter()
            .filter(|one| one.time != Time(0))
            .filter_map(to_global)
            .min()
        else {
            return;
        };
        tries.sort_unstable_by_key(|one| one.time);
        for run in tries
            .chunk_by(|a, b| a.time.floor(self.seconds) == b.time.floor(self.seconds))
            .filter(|run| run[0].time != Time(0))
        {
            let service = run
                .iter()
                .filter(|one| one.node == RoundTrip::NOBODY)
                .filter_map(|one| one.rtt)
                .min();
            let least = run
                .iter()
                .filter_map(to_global)
                .min()
                .filter(|_| run.iter().any(|one| one.node == best && one.rtt.is_some()));
            if let Some((service, (least, _))) = service.zip(least) {
                self.alphas
                    .entry(run[0].time.floor(self.seconds))
                    .or_default()
                    .push((service.ms() / least.ms(), weight));
            }
        }
    }

    pub(super) fn finish(self) -> Vec<Period> {
        let period = |(start, alphas): (Time, Vec<(f64, f64)>)| {
            Some(Period {
                start,
                clients: alphas.len(),
                mean: alphas.iter().map(|one| one.0).sum::<f64>() / alphas.len() as f64,
                median: Quantiles::of(alphas.iter().map(|one| one.0).collect())?.median,
                weighted_mean: ratio(
                    alphas.iter().map(|one| one.0 * one.1).sum(),
                    alphas.iter().map(|one| one.1).sum(),
                ),
            })
        };
        self.alphas.into_iter().filter_map(period).collect()
    }
}
