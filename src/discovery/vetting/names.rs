//! Gives each node the name that it had in earlier runs.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use super::known::KnownService;
use crate::discovery::Discovery;

/// For each node, the name of the known node that it is, or else a name that no known node has.
pub(super) fn stable_names(discovery: &Discovery, known: &KnownService) -> Vec<String> {
    let mut by_identifier: BTreeMap<_, Vec<&String>> = BTreeMap::new();
    let mut by_router: BTreeMap<_, Vec<&String>> = BTreeMap::new();
    for (name, node) in &known.nodes {
        for identifier in node.identifiers.keys() {
            by_identifier.entry(identifier).or_default().push(name);
        }
        for router in node.routers.keys().filter(|_| node.identifiers.is_empty()) {
            by_router.entry(router).or_default().push(name);
        }
    }
    let mut pairs = Vec::new();
    for (index, node) in discovery.nodes.iter().enumerate() {
        let named = node
            .identifiers
            .iter()
            .filter_map(|identifier| by_identifier.get(identifier));
        let routed = node
            .routers
            .iter()
            .filter(|_| node.identifiers.is_empty())
            .filter_map(|router| by_router.get(router));
        let namesake = known.nodes.get_key_value(&node.name).map(|(name, _)| name);
        for name in BTreeSet::from_iter(named.chain(routed).flatten().copied().chain(namesake)) {
            let shares_a_router = node
                .routers
                .iter()
                .any(|router| known.nodes[name].routers.contains_key(router));
            let visits = node
                .seen_from
                .iter()
                .filter_map(|seen| known.visits.get(&seen.vantage_point));
            let returning = visits
                .filter(|visit| visit.node.as_ref() == Some(name))
                .count();
            pairs.push((Reverse((shares_a_router, returning)), index, name));
        }
    }
    pairs.sort_unstable();
    let mut names = vec![None; discovery.nodes.len()];
    let mut taken = BTreeSet::new();
    for (_, index, name) in pairs {
        if names[index].is_none() && taken.insert(name.clone()) {
            names[index] = Some(name.clone());
        }
    }
    let mut name_anew = |base: &str| {
        let mut candidates =
            std::iter::once(base.to_owned()).chain((2..).map(|number| format!("{base} #{number}")));
        let is_free = |name: &String| !known.nodes.contains_key(name) && taken.insert(name.clone());
        candidates.find(is_free).unwrap_or_default()
    };
    let named = names.into_iter().zip(&discovery.nodes);
    named
        .map(|(name, node)| name.unwrap_or_else(|| name_anew(&node.name)))
        .collect()
}
