//! Finds the nodes that servers' identifiers and a map's names stand for.

use std::collections::{BTreeMap, BTreeSet};

use crate::model::{RoundTrip, TruthEntry, node_named};

fn find_or_add(name: &str, nodes: &mut Vec<String>) -> usize {
    let known = nodes
        .iter()
        .position(|node| node.eq_ignore_ascii_case(name));
    known.unwrap_or_else(|| {
        nodes.push(name.to_owned());
        nodes.len() - 1
    })
}

/// The name of the node among those with times; or else in the operator's list; or else the name itself.
fn node_of<'a>(name: &'a str, timed: &'a [String], entries: &'a [TruthEntry]) -> &'a str {
    let (listed, truth) = (
        Vec::from_iter(
            entries
                .iter()
                .map(|entry| entry.name.clone())
                .collect::<BTreeSet<_>>(),
        ),
        Vec::from_iter(entries),
    );
    let in_list = || {
        let found = &listed[node_named(name, &listed, &truth)?];
        entries
            .iter()
            .map(|entry| &*entry.name)
            .find(|name| name == found)
    };
    node_named(name, timed, &truth)
        .map(|node| &*timed[node])
        .or_else(in_list)
        .unwrap_or(name)
}

/// Two nodes of a map are never one: where `ams` and `ams2` both fit `ams`, the second stays a node of its own.
pub(super) fn assign_map_nodes(
    names: &[String],
    nodes: &mut Vec<String>,
    entries: &[TruthEntry],
) -> Vec<usize> {
    let known = nodes.clone();
    let found = Vec::from_iter(names.iter().map(|name| node_of(name, &known, entries)));
    let assign = |(name, &node): (&String, &&str)| {
        let is_shared = found.iter().filter(|other| **other == node).count() > 1;
        find_or_add(if is_shared { name } else { node }, nodes)
    };
    names.iter().zip(&found).map(assign).collect()
}

/// The node of each server: the one whose own address it answers, or else the one that its name tells.
pub(super) fn assign_servers(
    tries: &[RoundTrip],
    servers: &[String],
    nodes: &mut Vec<String>,
    entries: &[TruthEntry],
) -> Vec<usize> {
    let mut seen_at: BTreeMap<u16, BTreeSet<u16>> = BTreeMap::new();
    for one in tries
        .iter()
        .filter(|one| one.node != RoundTrip::NOBODY && one.answered_by != RoundTrip::NOBODY)
    {
        seen_at.entry(one.answered_by).or_default().insert(one.node);
    }
    let (timed, mut found) = (nodes.clone(), vec![0; servers.len()]);
    for (name, server) in servers.iter().zip(0u16..).collect::<BTreeMap<_, _>>() {
        let only = seen_at
            .get(&server)
            .filter(|nodes| nodes.len() == 1)
            .and_then(BTreeSet::first);
        found[usize::from(server)] = match only {
            Some(&node) => node.into(),
            None => find_or_add(node_of(name, &timed, entries), nodes),
        };
    }
    found
}
