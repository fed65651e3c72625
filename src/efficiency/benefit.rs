//! What nodes are worth, if every client went to its quickest one.
//!
//! A set's loss factor is β = the least time without it / the least time (RIPE-393, equation 2). Its
//! benefit B is the mean of β, weighted by queries (equation 3).

use std::collections::BTreeMap;

use super::times::Times;
use crate::model::{Scope, ratio};

/// A client's quickest nodes stand in for each other if the next one takes this many times as long.
const GAP: f64 = 1.5;

/// The sets of up to so many nodes that stand in for each other for the most queries are tried, so many of them.
const MAX_GROUP: usize = 4;
const GROUPS_TRIED: usize = 30;

/// A group matters together if its B − 1 is at least the first, and so many times the sum of its nodes' own.
const TOGETHER: (f64, f64) = (0.25, 4.0);

pub(crate) struct Benefit {
    pub(crate) nodes: Vec<usize>,
    pub(crate) value: Option<f64>,
    /// The mean over queries of the time that would be added.
    pub(crate) lost_ms: Option<f64>,
    /// The clients that would be slower.
    pub(crate) clients: usize,
    /// Clients with no time to any other node. They have no β, so B leaves them out.
    pub(crate) stranded: usize,
}

/// Each client's least time, its least without the nodes, and its weight.
pub(crate) fn losses<'a>(
    times: &'a Times,
    nodes: &'a [usize],
) -> impl Iterator<Item = (f64, Option<f64>, f64)> + 'a {
    times.clients.iter().filter_map(move |client| {
        let without = times.deployed(client).find(|time| !nodes.contains(&time.1));
        Some((
            times.deployed(client).next()?.0.ms(),
            without.map(|time| time.0.ms()),
            client.weight,
        ))
    })
}

pub(crate) fn without(times: &Times, nodes: Vec<usize>) -> Benefit {
    let (mut factors, mut lost, mut total, mut clients, mut stranded) = (0.0, 0.0, 0.0, 0, 0);
    for (best, without, weight) in losses(times, &nodes) {
        match without {
            Some(other) => {
                (factors, lost, total, clients) = (
                    factors + weight * other / best,
                    lost + weight * (other - best),
                    total + weight,
                    clients + usize::from(other > best),
                )
            }
            None => stranded += 1,
        }
    }
    // A node without any time has an unknown benefit, and not that of a useless one.
    let is_known = nodes.iter().any(|&node| times.nodes[node].answers > 0);
    Benefit {
        value: ratio(factors, total).filter(|_| is_known),
        lost_ms: ratio(lost, total).filter(|_| is_known),
        clients,
        stranded,
        nodes,
    }
}

/// For each node that is no candidate.
pub(crate) fn of_each(times: &Times) -> Vec<Benefit> {
    (0..times.nodes.len())
        .filter(|&node| times.nodes[node].scope != Scope::Candidate)
        .map(|node| without(times, vec![node]))
        .collect()
}

/// Sets of nodes that look useless alone because they stand in for each other, the most valuable first.
pub(crate) fn groups(times: &Times, each: &[Benefit]) -> Vec<Benefit> {
    let mut weights: BTreeMap<Vec<usize>, f64> = BTreeMap::new();
    for client in &times.clients {
        let quickest = Vec::from_iter(times.deployed(client).take(MAX_GROUP + 1));
        for size in (2..quickest.len())
            .filter(|&size| quickest[size].0.ms() >= GAP * quickest[size - 1].0.ms())
            .take(1)
        {
            let mut group = Vec::from_iter(quickest[..size].iter().map(|time| time.1));
            group.sort_unstable();
            *weights.entry(group).or_default() += client.weight
                * (quickest[size].0.ms() - quickest[size - 1].0.ms())
                / quickest[0].0.ms();
        }
    }
    let mut tried = Vec::from_iter(weights);
    tried.sort_by(|a, b| b.1.total_cmp(&a.1));
    let gain = |benefit: &Benefit| benefit.value.map_or(0.0, |value| value - 1.0);
    let alone = |group: &Benefit| {
        each.iter()
            .filter(|one| group.nodes.contains(&one.nodes[0]))
            .map(gain)
            .sum::<f64>()
    };
    let found = tried
        .into_iter()
        .take(GROUPS_TRIED)
        .map(|(nodes, _)| without(times, nodes));
    let mut found = Vec::from_iter(
        found.filter(|group| gain(group) >= TOGETHER.0.max(TOGETHER.1 * alone(group))),
    );
    found.sort_by(|a, b| gain(b).total_cmp(&gain(a)));
    // A larger set around such a group only repeats it.
    let sets = Vec::from_iter(found.iter().map(|group| group.nodes.clone()));
    found.retain(|group| {
        !sets.iter().any(|set| {
            set.len() < group.nodes.len() && set.iter().all(|node| group.nodes.contains(node))
        })
    });
    found
}

/// What a node at a candidate place would bring.
pub(crate) struct Gain {
    pub(crate) node: usize,
    /// The B that it would have.
    pub(crate) benefit: Option<f64>,
    /// The mean over all queries.
    pub(crate) saved_ms: Option<f64>,
    /// The clients that would be quicker, and their share of the queries.
    pub(crate) clients: usize,
    pub(crate) share: Option<f64>,
}

/// The one that saves the most time first. A client without a time to a place gains nothing from it, and nor
/// does one that the service already serves as quickly, from a node without times of its own.
pub(crate) fn candidates(times: &Times) -> Vec<Gain> {
    let gain = |node: usize| {
        let (mut factors, mut saved, mut total, mut clients, mut helped) = (0.0, 0.0, 0.0, 0, 0.0);
        for (client, (best, _)) in times
            .clients
            .iter()
            .filter_map(|client| Some((client, times.deployed(client).next()?)))
        {
            let best = client
                .service
                .rtt()
                .map_or(best, |service| service.min(best));
            let (before, after) = (
                best.ms(),
                times
                    .to_node(client, node)
                    .map_or(best, |there| there.min(best))
                    .ms(),
            );
            (factors, saved, total) = (
                factors + client.weight * before / after,
                saved + client.weight * (before - after),
                total + client.weight,
            );
            if after < before {
                (clients, helped) = (clients + 1, helped + client.weight);
            }
        }
        let mean = |sum: f64| ratio(sum, total).filter(|_| times.nodes[node].answers > 0);
        Gain {
            node,
            benefit: mean(factors),
            saved_ms: mean(saved),
            clients,
            share: mean(helped),
        }
    };
    let mut gains = Vec::from_iter(
        (0..times.nodes.len())
            .filter(|&node| times.nodes[node].scope == Scope::Candidate)
            .map(gain),
    );
    gains.sort_by(|a, b| {
        b.saved_ms
            .unwrap_or(-1.0)
            .total_cmp(&a.saved_ms.unwrap_or(-1.0))
    });
    gains
}
