//! The efficiency factor α: a client's RTT to the service, divided by its least RTT to any global
//! node (RIPE-393, equation 1).

use super::grade::{self, GOOD_MAX_ALPHA, Grade};
use super::rtts::{ClientRtts, RttTable};
use crate::model::{NodeIndex, Rtt, Scope, ratio};

#[derive(Clone, Copy)]
pub(crate) struct Alpha {
    pub(crate) service: Rtt,
    pub(crate) best: Rtt,
    pub(crate) best_node: NodeIndex,
    /// Whether the client has an RTT to every global node. If not, the true α may be higher.
    pub(crate) is_complete: bool,
}

impl Alpha {
    pub(crate) fn value(self) -> f64 {
        self.service.ms() / self.best.ms()
    }

    /// This is below zero where a local node beats every global one.
    pub(crate) fn lost_ms(self) -> f64 {
        grade::lost_ms(self.service, self.best)
    }

    pub(crate) fn grade(self) -> Grade {
        Grade::of(self.service, self.best)
    }

    pub(crate) fn is_bad(self) -> bool {
        self.grade() == Grade::Bad
    }

    pub(crate) fn is_good(self) -> bool {
        self.grade() == Grade::Good
    }
}

/// The α of each of the table's clients, where its RTTs give one.
pub(super) fn of_each_client(table: &RttTable) -> Vec<Option<Alpha>> {
    let global_nodes = table
        .nodes
        .iter()
        .filter(|node| node.scope == Scope::Global)
        .count();
    let alpha_of = |client: &ClientRtts| {
        let mut rtts = table
            .rtts_of(client)
            .filter(|one| table.nodes[one.node].scope == Scope::Global);
        let best = rtts.next()?;
        let other_rtts = rtts.count();
        let alpha = Alpha {
            service: client.service.rtt()?,
            best: best.rtt,
            best_node: best.node,
            is_complete: other_rtts + 1 == global_nodes,
        };
        // If only one of several nodes has an RTT, an α near 1 says nothing about routing. The
        // client may well reach that node while a nearer one is missing from the input.
        let is_far_from_one = (alpha.value() - 1.0).abs() > GOOD_MAX_ALPHA - 1.0;
        (alpha.is_complete || other_rtts > 0 || is_far_from_one).then_some(alpha)
    };
    table.clients.iter().map(alpha_of).collect()
}

/// The distribution of α and of the milliseconds lost, over clients or over their queries.
pub(crate) struct Summary {
    pub(crate) mean: f64,
    pub(crate) median: f64,
    pub(crate) p90: f64,
    pub(crate) good_share: f64,
    pub(crate) mean_lost_ms: f64,
    pub(crate) median_lost_ms: f64,
    pub(crate) p90_lost_ms: f64,
}

#[derive(Clone, Copy)]
struct Weighted {
    value: f64,
    weight: f64,
}

/// The values at half, and at nine tenths, of the total weight. Where such a point falls exactly
/// between two values, their mean is taken.
fn median_and_p90(mut values: Vec<Weighted>, total: f64) -> [f64; 2] {
    values.sort_unstable_by(|a, b| a.value.total_cmp(&b.value));
    let first = |is_reached: &dyn Fn(f64) -> bool| {
        let mut sum = 0.0;
        let reached = values.iter().find(|one| {
            sum += one.weight;
            is_reached(sum)
        });
        reached.or(values.last()).map_or(0.0, |one| one.value)
    };
    [0.5 * total, 0.9 * total]
        .map(|goal| first(&|sum| sum >= goal).midpoint(first(&|sum| sum > goal)))
}

/// Each α comes with its weight.
pub(super) fn summarise(alphas: impl Iterator<Item = (Alpha, f64)> + Clone) -> Option<Summary> {
    let total: f64 = alphas.clone().map(|(_, weight)| weight).sum();
    let weighted = |value: fn(Alpha) -> f64| {
        alphas.clone().map(move |(alpha, weight)| Weighted {
            value: value(alpha),
            weight,
        })
    };
    let mean = |value: fn(Alpha) -> f64| {
        ratio(
            weighted(value).map(|one| one.value * one.weight).sum(),
            total,
        )
    };
    let [median, p90] = median_and_p90(weighted(Alpha::value).collect(), total);
    let [median_lost_ms, p90_lost_ms] = median_and_p90(weighted(Alpha::lost_ms).collect(), total);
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
