//! Finds the nodes that servers' identifiers and a catchment map's names stand for.
//!
//! A name that fits no known node is added to the list of nodes.

use std::collections::{BTreeMap, BTreeSet};

use tracing::debug;

use crate::efficiency::node::TO_SERVICE;
use crate::model::{NodeIndex, RoundTrip, TruthEntry, node_named};

fn find_or_add(name: &str, nodes: &mut Vec<String>) -> NodeIndex {
    let known = nodes
        .iter()
        .position(|node| node.eq_ignore_ascii_case(name));
    NodeIndex(known.unwrap_or_else(|| {
        nodes.push(name.to_owned());
        nodes.len() - 1
    }))
}

/// The node that a name fits among the `known` ones, or else in the operator's list. If it fits
/// none, it is taken as a node's name itself.
fn node_name<'a>(name: &'a str, known: &'a [String], entries: &'a [TruthEntry]) -> &'a str {
    let truth = Vec::from_iter(entries);
    if let Some(node) = node_named(name, known, &truth) {
        return &known[node];
    }
    let listed = Vec::from_iter(BTreeSet::from_iter(
        entries.iter().map(|entry| entry.name.clone()),
    ));
    node_named(name, &listed, &truth)
        .and_then(|node| entries.iter().find(|entry| entry.name == listed[node]))
        .map_or(name, |entry| &entry.name)
}

/// Finds the node for each name in a catchment map.
///
/// Two nodes of a map are never taken as one. Where its `ams` and `ams2` both fit our `ams`, each
/// keeps its own name.
pub(super) fn assign_map_nodes(
    names: &[String],
    nodes: &mut Vec<String>,
    entries: &[TruthEntry],
) -> Vec<NodeIndex> {
    let known = nodes.clone();
    let found = Vec::from_iter(names.iter().map(|name| node_name(name, &known, entries)));
    let assign = |(name, &node): (&String, &&str)| {
        let is_shared = found.iter().filter(|other| **other == node).count() > 1;
        let node = find_or_add(if is_shared { name } else { node }, nodes);
        debug!("{name} in the map is the node {}", nodes[node]);
        node
    };
    names.iter().zip(&found).map(assign).collect()
}

/// Finds the node of each server.
///
/// A server that answers at the own address of exactly one node belongs to that node. For any other
/// server, its identifier decides.
pub(super) fn assign_servers(
    tries: &[RoundTrip],
    servers: &[String],
    nodes: &mut Vec<String>,
    entries: &[TruthEntry],
) -> Vec<NodeIndex> {
    let mut nodes_by_server: BTreeMap<u16, BTreeSet<u16>> = BTreeMap::new();
    for one in tries {
        if one.node != TO_SERVICE && one.answered_by != RoundTrip::NO_SERVER {
            nodes_by_server
                .entry(one.answered_by)
                .or_default()
                .insert(one.node);
        }
    }
    let known = nodes.clone();
    let mut found = vec![NodeIndex(0); servers.len()];
    // Going by name makes the order of added nodes independent of the order of the input.
    for (name, server) in BTreeMap::from_iter(servers.iter().zip(0u16..)) {
        let only_node = nodes_by_server
            .get(&server)
            .filter(|nodes| nodes.len() == 1)
            .and_then(BTreeSet::first);
        let node = match only_node {
            Some(&node) => NodeIndex(node.into()),
            None => find_or_add(node_name(name, &known, entries), nodes),
        };
        debug!("the server {name} belongs to the node {}", nodes[node]);
        found[usize::from(server)] = node;
    }
    found
}
