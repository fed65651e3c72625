//! A map beside what Atlas probes see: coverage (Verfploeter, Table 4), and agreement.

use std::collections::{BTreeMap, BTreeSet};

use crate::model::{Block, CatchmentMap, Identifier, Observation, TruthEntry, VantagePoint};

#[derive(Default)]
pub(crate) struct Coverage {
    /// Vantage points and their blocks.
    pub(crate) considered: (usize, usize),
    pub(crate) responding: (usize, usize),
    /// Responding blocks that the map has too.
    pub(crate) shared_blocks: usize,
    /// For each node, the vantage points that reach it.
    pub(crate) nodes: Vec<usize>,
    /// Vantage points in the map's blocks whose identifier names the map's node.
    pub(crate) agreeing: usize,
    /// The others: with their block, the node that they reach, and the map's.
    pub(crate) disagreeing: Vec<(VantagePoint, Block, usize, usize)>,
    /// Identifiers that name no node of the map, or several.
    pub(crate) unmatched: BTreeSet<Identifier>,
}

/// `b1-lax2` has the words `b1` and `lax2`, and then the letters `b` and `lax`.
fn words(name: &str, letters_only: bool) -> BTreeSet<String> {
    let parts = name.split(|c: char| !(c.is_alphabetic() || (!letters_only && c.is_numeric())));
    parts
        .filter(|part| part.len() > 1)
        .map(str::to_lowercase)
        .collect()
}

/// By the operator's list, by its very name, or by a word that only one node's name has.
fn node_of(identifier: &Identifier, nodes: &[String], truth: &[&TruthEntry]) -> Option<usize> {
    let shown = identifier.to_string();
    let listed = truth
        .iter()
        .find(|entry| entry.identifiers.iter().any(|glob| glob.matches(&shown)));
    let name = listed.map_or(&shown, |entry| &entry.name);
    let by_words = |letters_only| {
        let named: Vec<_> = nodes.iter().map(|node| words(node, letters_only)).collect();
        let owners = |word: &String| {
            (0..nodes.len())
                .filter(|&node| named[node].contains(word))
                .collect::<Vec<_>>()
        };
        let found: BTreeSet<usize> = words(name, letters_only)
            .iter()
            .map(owners)
            .filter(|owners| owners.len() == 1)
            .flatten()
            .collect();
        found.first().copied().filter(|_| found.len() == 1)
    };
    nodes
        .iter()
        .position(|node| node.eq_ignore_ascii_case(name))
        .or_else(|| by_words(false))
        .or_else(|| by_words(true))
}

/// `observations` are one service's, settled. A vantage point counts by its latest identifier.
pub(crate) fn compare(
    map: &CatchmentMap,
    observations: &[Observation],
    sources: &BTreeMap<&VantagePoint, Block>,
    truth: &[&TruthEntry],
) -> Coverage {
    let mut coverage = Coverage {
        nodes: vec![0; map.nodes.len()],
        ..Coverage::default()
    };
    let (mut considered, mut responding, mut known) =
        (BTreeSet::new(), BTreeSet::new(), BTreeMap::new());
    for own in observations.chunk_by(|a, b| a.vantage_point == b.vantage_point) {
        let point = &own[0].vantage_point;
        let block = sources.get(point).copied();
        coverage.considered.0 += 1;
        considered.extend(block);
        if own
            .iter()
            .any(|one| one.dns.as_ref().is_some_and(|dns| dns.answered()))
        {
            coverage.responding.0 += 1;
            responding.extend(block);
        }
        let identifiers = own
            .iter()
            .rev()
            .map(Observation::identifiers)
            .find(|names| !names.is_empty())
            .unwrap_or_default();
        let reached = identifiers.iter().find_map(|name| {
            *known
                .entry(name)
                .or_insert_with(|| node_of(name, &map.nodes, truth))
        });
        let Some(reached) = reached else {
            coverage.unmatched.extend(identifiers.first().cloned());
            continue;
        };
        coverage.nodes[reached] += 1;
        match block.and_then(|block| Some((block, map.node_of(block)?))) {
            Some((_, mapped)) if mapped == reached => coverage.agreeing += 1,
            Some((block, mapped)) => {
                coverage
                    .disagreeing
                    .push((point.clone(), block, reached, mapped))
            }
            None => {}
        }
    }
    (coverage.considered.1, coverage.responding.1) = (considered.len(), responding.len());
    coverage.shared_blocks = responding
        .iter()
        .filter(|&&block| map.node_of(block).is_some())
        .count();
    coverage
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_identifier_names_a_node_only_by_a_word_that_no_other_node_has() {
        let nodes = ["ams1", "ams2", "au-syd-anycast01", "fr-par-anycast01"].map(String::from);
        let found = |name: &str| node_of(&Identifier::parse(name).unwrap(), &nodes, &[]);
        assert_eq!(
            [
                "ns1.AMS2.example",
                "syd3.example",
                "ams.example",
                "anycast01",
                "syd.par"
            ]
            .map(found),
            [Some(1), Some(2), None, None, None]
        );
    }
}
