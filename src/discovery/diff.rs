//! What changed between two runs.
//!
//! The nodes are found once, in both runs together. So a node has one name in both, and no
//! difference comes merely from merging two samples in two ways.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use super::sighting::got_no_reply;
use super::thresholds::CORROBORATED;
use super::{Analysis, Method, Node, Service};
use crate::model::{Identifier, VantagePoint, is_public};

/// A vantage point whose queries are balanced over two nodes can miss one of them by chance. The
/// chance of missing it in this many results is below 1%.
const RESULTS_TO_RULE_OUT_BALANCING: usize = 7;

#[derive(Clone, Copy)]
enum Run {
    Old,
    New,
}

/// One value for each of the two runs.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct PerRun<T> {
    pub(crate) old: T,
    pub(crate) new: T,
}

impl<T> PerRun<T> {
    fn get(&self, run: Run) -> &T {
        match run {
            Run::Old => &self.old,
            Run::New => &self.new,
        }
    }

    fn get_mut(&mut self, run: Run) -> &mut T {
        match run {
            Run::Old => &mut self.old,
            Run::New => &mut self.new,
        }
    }
}

/// What happened to a node that only one of the runs saw.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Change {
    /// Its vantage points were there before, and went elsewhere.
    Appeared,
    /// Its vantage points are still there, and go elsewhere or get no reply.
    Vanished,
    /// At most one of its vantage points was there before, so the node may have been there too.
    NewlyObserved,
    /// At most one of its vantage points is still there, so the node may be there too.
    Unobserved,
}

impl Change {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Appeared => "appeared",
            Self::Vanished => "vanished",
            Self::NewlyObserved => "newly-observed",
            Self::Unobserved => "unobserved",
        }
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
    pub(crate) node_counts: PerRun<usize>,
    pub(crate) changes: Vec<NodeChange>,
    /// The vantage points that moved, by the names of the nodes that they reached in each run.
    pub(crate) moves: BTreeMap<PerRun<Vec<String>>, Vec<VantagePoint>>,
    /// The number of vantage points that reached one and the same node in both runs.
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

    /// It counts if a vantage point of both runs lost or gained a node. Otherwise it was the vantage
    /// points that changed, and perhaps not the service.
    pub(crate) fn found_something(&self) -> bool {
        let mut changes = self.services.iter().flat_map(|service| &service.changes);
        self.moved() > 0 || changes.any(|node| node.in_both_runs > 0)
    }
}

pub(crate) fn diff(old: &Analysis<'_>, new: &Analysis<'_>) -> Diff {
    let only_in = |a: &Analysis<'_>, b: &Analysis<'_>| {
        a.addresses()
            .filter(|address| !b.observations.services.contains_key(address))
            .collect()
    };
    let services = new.services().filter_map(|now| {
        let both = Service::joined(&old.service(now.address)?, &now);
        let mut ubiquitous = old.ubiquitous.clone();
        ubiquitous.extend(&new.ubiquitous);
        let analysis = Analysis { ubiquitous, ..*new };
        Some(compare(&both, &analysis))
    });
    Diff {
        services: services.collect(),
        only_old: only_in(old, new),
        only_new: only_in(new, old),
    }
}

/// The node behind each public router. A router that several nodes share has `None`.
fn nodes_by_router(nodes: &[Node]) -> BTreeMap<IpAddr, Option<usize>> {
    let mut owners = BTreeMap::new();
    for (index, node) in nodes.iter().enumerate() {
        for &router in node.routers.iter().filter(|&&router| is_public(router)) {
            owners
                .entry(router)
                .and_modify(|owner| *owner = None)
                .or_insert(Some(index));
        }
    }
    owners
}

/// `both` has the sightings of both runs.
fn compare<'a>(both: &Service<'a>, analysis: &Analysis<'a>) -> ServiceDiff {
    let discovery = analysis.discover(both, Method::Auto);
    let point_count = both.vantage_points.len();
    let owners = nodes_by_router(&discovery.nodes);
    // For each vantage point: the nodes that it reached, and its DNS results.
    let mut reached = vec![PerRun::<BTreeSet<usize>>::default(); point_count];
    let mut results = vec![PerRun::<Vec<_>>::default(); point_count];
    // For each node: the vantage points that reached it.
    let mut seen_from = vec![PerRun::<BTreeSet<usize>>::default(); discovery.nodes.len()];
    let node_of = discovery.node_of_sightings(both);
    for (sighting, node) in both.sightings.iter().zip(node_of) {
        let point = sighting.point as usize;
        let run = if sighting.is_new { Run::New } else { Run::Old };
        results[point].get_mut(run).extend(sighting.dns);
        // A run that has only traces still shows the nodes behind known routers.
        let by_router = || {
            sighting
                .routers()
                .iter()
                .find_map(|router| *owners.get(router)?)
                .filter(|_| sighting.dns.is_none_or(|dns| !dns.answered()))
        };
        if let Some(node) = node.or_else(by_router) {
            reached[point].get_mut(run).insert(node);
            seen_from[node].get_mut(run).insert(point);
        }
    }
    // A trace still reaches a host whose name server is down.
    for (point, run) in (0..point_count).flat_map(|point| [(point, Run::Old), (point, Run::New)]) {
        if got_no_reply(results[point].get(run).iter().copied(), point_count) {
            for node in std::mem::take(reached[point].get_mut(run)) {
                seen_from[node].get_mut(run).remove(&point);
            }
        }
    }
    // Whether a vantage point of a node measured enough in the other run to show that the node was
    // absent.
    let shows_absence = |point: usize, run: Run| {
        let nodes = &reached[point];
        let results = results[point].get(run);
        if nodes.get(run).is_empty() {
            got_no_reply(results.iter().copied(), point_count)
        } else {
            nodes.old.is_disjoint(&nodes.new) || results.len() >= RESULTS_TO_RULE_OUT_BALANCING
        }
    };
    let mut changes = Vec::new();
    for (node, seen_by) in discovery.nodes.iter().zip(&seen_from) {
        let (points, absent_in) = match seen_by {
            PerRun { old, new } if new.is_empty() => (old, Run::New),
            PerRun { old, new } if old.is_empty() => (new, Run::Old),
            _ => continue,
        };
        let in_both_runs = points
            .iter()
            .filter(|&&point| shows_absence(point, absent_in))
            .count();
        changes.push(NodeChange {
            change: match (absent_in, in_both_runs) {
                (Run::New, ..CORROBORATED) => Change::Unobserved,
                (Run::New, _) => Change::Vanished,
                (Run::Old, ..CORROBORATED) => Change::NewlyObserved,
                (Run::Old, _) => Change::Appeared,
            },
            name: node.name.clone(),
            identifiers: node.identifiers.clone(),
            vantage_points: points
                .iter()
                .map(|&point| both.vantage_points[point].clone())
                .collect(),
            in_both_runs,
        });
    }
    changes.sort_by_key(|node| node.change);
    let names = |nodes: &BTreeSet<usize>| {
        Vec::from_iter(nodes.iter().map(|&node| discovery.nodes[node].name.clone()))
    };
    let mut moves = BTreeMap::<_, Vec<_>>::new();
    let mut stayed = 0;
    for (&point, PerRun { old, new }) in both.vantage_points.iter().zip(&reached) {
        if old.is_empty() || new.is_empty() {
            continue;
        }
        // A vantage point that is balanced over two nodes may see only one of them in a run, so
        // it has moved only if the runs have no node in common.
        if old.is_disjoint(new) {
            let nodes = PerRun {
                old: names(old),
                new: names(new),
            };
            moves.entry(nodes).or_default().push(point.clone());
        } else {
            stayed += 1;
        }
    }
    let node_count = |run| {
        seen_from
            .iter()
            .filter(|seen_by| !seen_by.get(run).is_empty())
            .count()
    };
    ServiceDiff {
        address: both.address,
        node_counts: PerRun {
            old: node_count(Run::Old),
            new: node_count(Run::New),
        },
        changes,
        moves,
        stayed,
    }
}
