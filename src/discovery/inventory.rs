//! Takes stock of each service: its nodes, their score and history, and what other methods find.

use std::collections::HashSet;
use std::panic::resume_unwind;
use std::thread;

use super::hints::{Hint, hints};
use super::history::{History, history};
use super::locate::place_by_list;
use super::score::{Figures, How, Score, score};
use super::vetting::set_aside_intercepted;
use super::{Analysis, Discovery, Method, Node, Reason, Service};
use crate::model::{Identifier, Position, Truth, TruthEntry, some_of};

/// The other methods are run only for as many services as a page shows in full.
const SERVICES_COMPARED: usize = 30;

/// An error names this many nodes as examples.
const NODES_IN_ERROR: usize = 8;

#[derive(Default)]
pub(crate) struct Options {
    pub(crate) method: Method,
    /// Do not run the other methods for comparison.
    pub(crate) skip_comparison: bool,
    /// Add a history with periods of this many seconds.
    pub(crate) history_period: Option<u32>,
}

/// All that was found out about one service.
pub(crate) struct Inventory<'a> {
    /// The service's address, with its name if it has one.
    pub(crate) title: String,
    pub(crate) discovery: Discovery,
    /// It is `None` if the operator's list has no entry for the service.
    pub(crate) score: Option<Score<'a>>,
    /// One for each method, or empty if they were not compared.
    pub(crate) methods: Vec<MethodResult>,
    pub(crate) history: Option<History>,
    pub(crate) hints: Vec<Hint>,
    /// The positions of the vantage points that reached no node.
    pub(crate) positions_without_node: Vec<Position>,
}

/// What one method found, in brief.
pub(crate) struct MethodResult {
    pub(crate) method: Method,
    pub(crate) node_count: usize,
    pub(crate) figures: Option<Figures>,
}

/// Returns an inventory for each service, in the order of their addresses.
pub(crate) fn take<'a>(
    analysis: &Analysis<'_>,
    truth: &'a Truth,
    options: &Options,
) -> Vec<Inventory<'a>> {
    analysis.map_services(|index, service| {
        let compare = !options.skip_comparison && index < SERVICES_COMPARED;
        let entries = truth.of(service.address);
        let mut inventory = of_service(analysis, &service, &entries, options, compare);
        set_aside_intercepted(analysis, service, entries, &mut inventory.discovery);
        inventory
    })
}

fn of_service<'a>(
    analysis: &Analysis<'_>,
    service: &Service<'_>,
    entries: &[&'a TruthEntry],
    options: &Options,
    compare: bool,
) -> Inventory<'a> {
    let score_of = |found: &Discovery| {
        (!entries.is_empty()).then(|| score(&found.nodes, entries, analysis.knowledge))
    };
    let result_of = |found: &Discovery| MethodResult {
        method: found.method,
        node_count: found.nodes.len(),
        figures: score_of(found).map(|score| score.figures),
    };
    let run_other_methods = || {
        let others = Method::ALL
            .into_iter()
            .filter(|&other| other != options.method);
        Vec::from_iter(others.map(|other| result_of(&analysis.discover(service, other))))
    };
    let mut methods = Vec::new();
    let mut discovery = thread::scope(|scope| {
        let others = compare.then(|| scope.spawn(run_other_methods));
        let discovery = analysis.discover(service, options.method);
        if let Some(others) = others {
            methods = others.join().unwrap_or_else(|panic| resume_unwind(panic));
            methods.push(result_of(&discovery));
        }
        discovery
    });
    methods.sort_by_key(|result| Method::ALL.iter().position(|&other| other == result.method));
    let score = score_of(&discovery);
    let matches = score.iter().flat_map(|score| &score.matches);
    for (node, found) in discovery.nodes.iter_mut().zip(matches) {
        if let Some((entry, How::Identifier | How::Router)) = found.entry {
            place_by_list(node, entry);
        }
    }
    Inventory {
        title: analysis.observations.title(service.address),
        hints: hints(service, &discovery, entries),
        score,
        methods,
        history: options
            .history_period
            .map(|seconds| history(service, &discovery, seconds)),
        positions_without_node: positions_without_node(service, &discovery),
        discovery,
    }
}

fn positions_without_node(service: &Service<'_>, discovery: &Discovery) -> Vec<Position> {
    let seen_from = discovery.nodes.iter().flat_map(|node| &node.seen_from);
    let mut seen: HashSet<_> = seen_from.map(|point| &point.vantage_point).collect();
    service
        .sightings
        .iter()
        .filter(|sighting| seen.insert(service.vantage_point(sighting)))
        .filter_map(|sighting| sighting.position)
        .collect()
}

/// Where a node stands in a list of inventories.
#[derive(Clone, Copy, Debug)]
pub(crate) struct NodeRef {
    /// An index into the list.
    pub(crate) service: usize,
    /// An index into that service's [`Discovery::nodes`].
    pub(crate) node: usize,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum NoSuchNode {
    #[error("{name:?} is in no node: it was set aside, because {}", .reason.describe().1)]
    SetAside { name: String, reason: Reason },
    #[error("no node has the name, identifier or router {name:?}; the nodes are: {examples}")]
    Unknown { name: String, examples: String },
}

/// Finds the nodes that have this name, identifier or router, in any letter case.
pub(crate) fn find_nodes(
    inventories: &[Inventory<'_>],
    name: &str,
) -> Result<Vec<NodeRef>, NoSuchNode> {
    let mut found = Vec::new();
    for (service, inventory) in inventories.iter().enumerate() {
        for (index, node) in inventory.discovery.nodes.iter().enumerate() {
            if goes_by(node, name) {
                found.push(NodeRef {
                    service,
                    node: index,
                });
            }
        }
    }
    if found.is_empty() {
        return Err(why_not_found(inventories, name));
    }
    Ok(found)
}

fn goes_by(node: &Node, name: &str) -> bool {
    let identifiers = node.identifiers.iter().map(ToString::to_string);
    let routers = node.routers.iter().map(ToString::to_string);
    let mut aliases = identifiers.chain(routers);
    node.name.eq_ignore_ascii_case(name) || aliases.any(|alias| alias.eq_ignore_ascii_case(name))
}

fn why_not_found(inventories: &[Inventory<'_>], name: &str) -> NoSuchNode {
    let discoveries = || inventories.iter().map(|inventory| &inventory.discovery);
    let has_name = |identifier: &Identifier| identifier.to_string().eq_ignore_ascii_case(name);
    let set_aside = discoveries()
        .flat_map(|found| &found.set_aside)
        .find(|aside| aside.identifier.as_ref().is_some_and(has_name));
    let name = name.to_owned();
    if let Some(aside) = set_aside {
        return NoSuchNode::SetAside {
            name,
            reason: aside.reason,
        };
    }
    let nodes = discoveries().flat_map(|found| &found.nodes);
    let examples = some_of(nodes.map(|node| &node.name), NODES_IN_ERROR);
    NoSuchNode::Unknown { name, examples }
}
