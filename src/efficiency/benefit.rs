//! What nodes are worth, if every client went to its quickest one.
//!
//! For one client, the loss factor β of a set of nodes is its least RTT without them, divided by
//! its least RTT with them (RIPE-393, equation 2). The set's benefit B is the mean of β, weighted
//! by queries (equation 3).

use std::collections::BTreeMap;

use super::rtts::RttTable;
use crate::model::{NodeIndex, Scope, ratio};

/// A client's quickest nodes form a group if the RTT to the next node is this many times as long.
const GROUP_GAP: f64 = 1.5;

const MAX_GROUP_SIZE: usize = 4;

/// Each benefit takes a pass over all clients, so only this many promising groups are tried.
const GROUPS_TRIED: usize = 30;

/// A group is reported if its B − 1 is at least this much, and also at least this many times the
/// sum of its nodes' own.
const MIN_GROUP_EXCESS: f64 = 0.25;
const MIN_GROUP_FACTOR: f64 = 4.0;

/// What a set of nodes is worth.
pub(crate) struct Benefit {
    pub(crate) nodes: Vec<NodeIndex>,
    /// The benefit B.
    pub(crate) value: Option<f64>,
    /// The milliseconds that a query would lose without the nodes, on average.
    pub(crate) lost_ms: Option<f64>,
    pub(crate) slower_clients: usize,
    /// The clients with no RTT to any other node. They have no β, so B leaves them out.
    pub(crate) stranded_clients: usize,
}

impl Benefit {
    /// How far B lies above that of a useless node.
    fn excess(&self) -> f64 {
        self.value.map_or(0.0, |value| value - 1.0)
    }
}

/// What withdrawing a set of nodes would mean for one client.
pub(crate) struct Withdrawal {
    /// The client's least RTT with the nodes.
    pub(crate) before_ms: f64,
    /// Its least RTT without them, if it has one.
    pub(crate) after_ms: Option<f64>,
    weight: f64,
}

/// One for each client that has an RTT to any node.
pub(crate) fn withdrawals<'a>(
    table: &'a RttTable,
    nodes: &'a [NodeIndex],
) -> impl Iterator<Item = Withdrawal> + 'a {
    table.clients.iter().filter_map(move |client| {
        let best = table.deployed_rtts(client).next()?;
        let best_other = table
            .deployed_rtts(client)
            .find(|one| !nodes.contains(&one.node));
        Some(Withdrawal {
            before_ms: best.rtt.ms(),
            after_ms: best_other.map(|one| one.rtt.ms()),
            weight: client.weight,
        })
    })
}

pub(super) fn of_set(table: &RttTable, nodes: Vec<NodeIndex>) -> Benefit {
    let mut factor_sum = 0.0;
    let mut lost_ms_sum = 0.0;
    let mut total_weight = 0.0;
    let mut slower_clients = 0;
    let mut stranded_clients = 0;
    for Withdrawal {
        before_ms,
        after_ms,
        weight,
    } in withdrawals(table, &nodes)
    {
        let Some(after_ms) = after_ms else {
            stranded_clients += 1;
            continue;
        };
        factor_sum += weight * after_ms / before_ms;
        lost_ms_sum += weight * (after_ms - before_ms);
        total_weight += weight;
        slower_clients += usize::from(after_ms > before_ms);
    }
    // A node without any RTT would come out as useless, when its benefit is really unknown.
    let is_known = nodes
        .iter()
        .any(|&node| table.nodes[node].measured_clients > 0);
    Benefit {
        value: ratio(factor_sum, total_weight).filter(|_| is_known),
        lost_ms: ratio(lost_ms_sum, total_weight).filter(|_| is_known),
        slower_clients,
        stranded_clients,
        nodes,
    }
}

/// The benefit of each node that is not a candidate, with the most valuable first.
pub(super) fn of_each_node(table: &RttTable) -> Vec<Benefit> {
    let mut benefits: Vec<_> = NodeIndex::enumerate(&table.nodes)
        .filter(|(_, node)| node.scope != Scope::Candidate)
        .map(|(index, _)| of_set(table, vec![index]))
        .collect();
    benefits.sort_by(|a, b| b.value.unwrap_or(0.0).total_cmp(&a.value.unwrap_or(0.0)));
    benefits
}

/// Finds sets of nodes that look useless alone because they stand in for each other, such as two
/// nodes in one city. The most valuable comes first.
pub(super) fn groups(table: &RttTable, single_nodes: &[Benefit]) -> Vec<Benefit> {
    let is_worth_more_together = |group: &Benefit| {
        let members = single_nodes
            .iter()
            .filter(|one| group.nodes.contains(&one.nodes[0]));
        let alone: f64 = members.map(Benefit::excess).sum();
        group.excess() >= MIN_GROUP_EXCESS.max(MIN_GROUP_FACTOR * alone)
    };
    let mut found: Vec<_> = promising_groups(table)
        .map(|nodes| of_set(table, nodes))
        .filter(is_worth_more_together)
        .collect();
    found.sort_by(|a, b| b.excess().total_cmp(&a.excess()));
    // A larger set around such a group would only repeat it.
    let sets = Vec::from_iter(found.iter().map(|group| group.nodes.clone()));
    found.retain(|group| {
        !sets.iter().any(|set| {
            set.len() < group.nodes.len() && set.iter().all(|node| group.nodes.contains(node))
        })
    });
    found
}

/// Each client proposes its quickest nodes, up to the first wide gap in its RTTs after the second.
/// A proposal scores by the client's weight and the width of the gap, and the best are returned.
fn promising_groups(table: &RttTable) -> impl Iterator<Item = Vec<NodeIndex>> {
    let mut scores: BTreeMap<Vec<NodeIndex>, f64> = BTreeMap::new();
    for client in &table.clients {
        let quickest = Vec::from_iter(table.deployed_rtts(client).take(MAX_GROUP_SIZE + 1));
        let ms = |rank: usize| quickest[rank].rtt.ms();
        if let Some(size) = (2..quickest.len()).find(|&size| ms(size) >= GROUP_GAP * ms(size - 1)) {
            let mut group = Vec::from_iter(quickest[..size].iter().map(|one| one.node));
            group.sort_unstable();
            *scores.entry(group).or_default() += client.weight * (ms(size) - ms(size - 1)) / ms(0);
        }
    }
    let mut ranked = Vec::from_iter(scores);
    ranked.sort_by(|(_, a), (_, b)| b.total_cmp(a));
    ranked
        .into_iter()
        .take(GROUPS_TRIED)
        .map(|(nodes, _)| nodes)
}

/// What a node at a candidate place would bring.
pub(crate) struct Gain {
    pub(crate) node: NodeIndex,
    /// The B that it would have.
    pub(crate) benefit: Option<f64>,
    /// The milliseconds that it would save, on average over all queries.
    pub(crate) saved_ms: Option<f64>,
    pub(crate) quicker_clients: usize,
    /// Those clients' share of the queries.
    pub(crate) quicker_share: Option<f64>,
}

/// The gain of each candidate place, with the one that saves the most first.
pub(super) fn candidates(table: &RttTable) -> Vec<Gain> {
    let mut gains: Vec<_> = NodeIndex::enumerate(&table.nodes)
        .filter(|(_, node)| node.scope == Scope::Candidate)
        .map(|(index, _)| gain_of(table, index))
        .collect();
    let saved_ms = |gain: &Gain| gain.saved_ms.unwrap_or(-1.0);
    gains.sort_by(|a, b| saved_ms(b).total_cmp(&saved_ms(a)));
    gains
}

fn gain_of(table: &RttTable, candidate: NodeIndex) -> Gain {
    let mut factor_sum = 0.0;
    let mut saved_ms_sum = 0.0;
    let mut total_weight = 0.0;
    let mut quicker_clients = 0;
    let mut quicker_weight = 0.0;
    for client in &table.clients {
        let Some(best) = table.deployed_rtts(client).next() else {
            continue;
        };
        // The service may already be quicker, through a node whose own address was not measured.
        let best = client
            .service
            .rtt()
            .map_or(best.rtt, |service| service.min(best.rtt));
        // A client without an RTT to the candidate is taken to gain nothing from it.
        let with_candidate = table
            .rtt_to(client, candidate)
            .map_or(best, |rtt| rtt.min(best));
        let before_ms = best.ms();
        let after_ms = with_candidate.ms();
        factor_sum += client.weight * before_ms / after_ms;
        saved_ms_sum += client.weight * (before_ms - after_ms);
        total_weight += client.weight;
        if after_ms < before_ms {
            quicker_clients += 1;
            quicker_weight += client.weight;
        }
    }
    let is_known = table.nodes[candidate].measured_clients > 0;
    let mean = |sum: f64| ratio(sum, total_weight).filter(|_| is_known);
    Gain {
        node: candidate,
        benefit: mean(factor_sum),
        saved_ms: mean(saved_ms_sum),
        quicker_clients,
        quicker_share: mean(quicker_weight),
    }
}
