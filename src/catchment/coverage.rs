//! A map beside what Atlas probes see: coverage (Verfploeter, Table 4), and agreement.

use std::collections::{BTreeMap, BTreeSet};

use crate::model::{
    Block, CatchmentMap, Identifier, Observation, TruthEntry, VantagePoint, node_named,
};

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
                .or_insert_with(|| node_named(&name.to_string(), &map.nodes, truth))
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
