//! What changed between two runs.
//!
//! The nodes are found once, in both runs together. So a node has one name in both, and no difference
//! comes merely from merging two samples in two ways.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use super::sighting::got_no_reply;
use super::{Analysis, Method, Service};
use crate::model::{Identifier, VantagePoint, is_public};

/// A vantage point that is balanced over two nodes misses one of them this often in a row less than
/// once in a hundred runs.
const RESULTS_TO_RULE_OUT_BALANCING: usize = 7;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Change {
    /// Its witnesses were there before, and went elsewhere.
    Appeared,
    /// Its witnesses are still there, and go elsewhere or get no reply.
    Vanished,
    /// Only new witnesses see it, so it may have been there before.
    NewlyObserved,
    /// Its witnesses are absent, so it may still be there.
    Unobserved,
}

impl Change {
    pub(crate) fn name(self) -> &'static str {
        ["appeared", "vanished", "newly-observed", "unobserved"][self as usize]
    }
}

pub(crate) struct NodeChange {
    pub(crate) change: Change,
    pub(crate) name: String,
    pub(crate) identifiers: Vec<Identifier>,
    pub(crate) vantage_points: Vec<VantagePoint>,
    /// How many of them took part in the other run too.
    pub(crate) in_both_runs: usize,
}

pub(crate) struct ServiceDiff {
    pub(crate) address: IpAddr,
    /// In the old run and in the new.
    pub(crate) node_counts: [usize; 2],
    pub(crate) changes: Vec<NodeChange>,
    /// By the nodes that they left and the nodes that they reach now.
    pub(crate) moves: BTreeMap<[Vec<String>; 2], Vec<VantagePoint>>,
    pub(crate) stayed: usize,
}

pub(crate) struct Diff {
    pub(crate) services: Vec<ServiceDiff>,
    pub(crate) only_old: Vec<IpAddr>,
    pub(crate) only_new: Vec<IpAddr>,
}

impl Diff {
    pub(crate) fn count(&self, change: Change) -> usize {
        self.services
            .iter()
            .flat_map(|service| &service.changes)
            .filter(|node| node.change == change)
            .count()
    }

    pub(crate) fn moved(&self) -> usize {
        self.services
            .iter()
            .flat_map(|service| service.moves.values())
            .map(Vec::len)
            .sum()
    }

    /// A change of witnesses alone is no change in the service.
    pub(crate) fn found_something(&self) -> bool {
        self.count(Change::Appeared) + self.count(Change::Vanished) + self.moved() > 0
    }
}

pub(crate) fn diff(old: &Analysis<'_>, new: &Analysis<'_>) -> Diff {
    let only_in = |a: &Analysis<'_>, b: &Analysis<'_>| {
        a.addresses()
            .filter(|address| !b.observations.services.contains_key(address))
            .collect()
    };
    let services = new.services().filter_map(|now| {
        let (both, is_new) = Service::joined(&old.service(now.address)?, &now);
        let mut ubiquitous = old.ubiquitous.clone();
        ubiquitous.extend(&new.ubiquitous);
        let analysis = Analysis { ubiquitous, ..*new };
        Some(compare(&both, &is_new, &analysis))
    });
    Diff {
        services: services.collect(),
        only_old: only_in(old, new),
        only_new: only_in(new, old),
    }
}

fn compare<'a>(both: &Service<'a>, is_new: &[bool], analysis: &Analysis<'a>) -> ServiceDiff {
    let discovery = analysis.discover(both, Method::Auto);
    let count = both.vantage_points.len();
    let mut owners: BTreeMap<IpAddr, Option<usize>> = BTreeMap::new();
    for (index, node) in discovery.nodes.iter().enumerate() {
        for &router in node.routers.iter().filter(|&&router| is_public(router)) {
            owners
                .entry(router)
                .and_modify(|owner| *owner = None)
                .or_insert(Some(index));
        }
    }
    // For each vantage point and run: the nodes that it reached, and its DNS results.
    let mut reached = vec![[BTreeSet::new(), BTreeSet::new()]; count];
    let mut results = vec![[Vec::new(), Vec::new()]; count];
    let mut witnesses = vec![[BTreeSet::new(), BTreeSet::new()]; discovery.nodes.len()];
    for ((sighting, node), &is_new) in both
        .sightings
        .iter()
        .zip(discovery.node_of_sightings(both))
        .zip(is_new)
    {
        let (witness, run) = (sighting.witness as usize, usize::from(is_new));
        results[witness][run].extend(sighting.dns);
        // A run that has only traces still shows the nodes behind known routers.
        let by_router = || {
            sighting
                .routers()
                .iter()
                .find_map(|router| *owners.get(router)?)
                .filter(|_| sighting.dns.is_none_or(|dns| !dns.answered()))
        };
        if let Some(node) = node.or_else(by_router) {
            reached[witness][run].insert(node);
            witnesses[node][run].insert(witness);
        }
    }
    // Whether a witness of a node can vouch that the node was not there in the other run.
    let took_part = |witness: usize, run: usize| match &reached[witness] {
        runs if runs[run].is_empty() => got_no_reply(results[witness][run].iter().copied(), count),
        [old, new] => {
            old.is_disjoint(new) || results[witness][run].len() >= RESULTS_TO_RULE_OUT_BALANCING
        }
    };
    let mut changes = Vec::new();
    for (node, [before, after]) in discovery
        .nodes
        .iter()
        .zip(&witnesses)
        .filter(|(_, runs)| runs.iter().any(BTreeSet::is_empty))
    {
        let (own, other_run) = if after.is_empty() {
            (before, 1)
        } else {
            (after, 0)
        };
        let in_both_runs = own
            .iter()
            .filter(|&&witness| took_part(witness, other_run))
            .count();
        changes.push(NodeChange {
            change: match (after.is_empty(), in_both_runs) {
                (true, 0) => Change::Unobserved,
                (true, _) => Change::Vanished,
                (false, 0) => Change::NewlyObserved,
                (false, _) => Change::Appeared,
            },
            name: node.name.clone(),
            identifiers: node.identifiers.clone(),
            vantage_points: own
                .iter()
                .map(|&witness| both.vantage_points[witness].clone())
                .collect(),
            in_both_runs,
        });
    }
    changes.sort_by_key(|node| node.change);
    let (mut moves, mut stayed) = (BTreeMap::<_, Vec<_>>::new(), 0);
    for (point, runs) in both
        .vantage_points
        .iter()
        .zip(&reached)
        .filter(|(_, runs)| !runs.iter().any(BTreeSet::is_empty))
    {
        // A vantage point that is balanced over two nodes may well see only one of them in a run.
        if runs[0].is_disjoint(&runs[1]) {
            let names = runs.each_ref().map(|nodes| {
                nodes
                    .iter()
                    .map(|&node| discovery.nodes[node].name.clone())
                    .collect()
            });
            moves.entry(names).or_default().push((*point).clone());
        } else {
            stayed += 1;
        }
    }
    ServiceDiff {
        address: both.address,
        node_counts: [0, 1].map(|run| {
            witnesses
                .iter()
                .filter(|runs| !runs[run].is_empty())
                .count()
        }),
        changes,
        moves,
        stayed,
    }
}
