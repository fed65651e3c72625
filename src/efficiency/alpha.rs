//! The efficiency factor: α = the time to the service / the least time to a global node (RIPE-393, equation 1).

use super::times::{ClientTimes, Node, Times};
use crate::model::{Rtt, Scope, ratio};

/// A client is well served if α is at most the first, or it loses at most so many milliseconds.
pub(crate) const GOOD: (f64, f64) = (1.1, 2.0);

/// It is badly served from this α on, if it also loses so many milliseconds.
pub(crate) const BAD: (f64, f64) = (1.5, 10.0);

pub(super) fn is_bad(service: Rtt, best: Rtt) -> bool {
    service.ms() >= BAD.0 * best.ms() && lost_ms(service, best) >= BAD.1
}

fn lost_ms(service: Rtt, best: Rtt) -> f64 {
    ((service.ms() - best.ms()) * 1000.0).round() / 1000.0
}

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
        lost_ms(self.service, self.best)
    }

    pub(crate) fn is_bad(self) -> bool {
        is_bad(self.service, self.best)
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

/// The values at half, and at nine tenths, of the weight. Just between two values, it is their mean.
fn median_and_p90(mut values: Vec<(f64, f64)>, total: f64) -> [f64; 2] {
    values.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    let first = |is_reached: &dyn Fn(f64) -> bool| {
        let mut sum = 0.0;
        let reached = values.iter().find(|value| {
            sum += value.1;
            is_reached(sum)
        });
        reached.or(values.last()).map_or(0.0, |value| value.0)
    };
    [0.5 * total, 0.9 * total]
        .map(|goal| first(&|sum| sum >= goal).midpoint(first(&|sum| sum > goal)))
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
