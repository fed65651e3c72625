//! Sets a map beside what Atlas probes see: how many blocks each covers (Verfploeter, Table 4), and
//! whether they agree on the node.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use crate::model::{
    Block, CatchmentMap, Identifier, NodeIndex, Observation, Observations, TruthEntry,
    VantagePoint, node_named, some_of,
};

/// A number of vantage points, and of the distinct blocks that they are in.
#[derive(Clone, Copy, Default)]
pub(crate) struct AtlasCount {
    pub(crate) vantage_points: usize,
    pub(crate) blocks: usize,
}

/// A vantage point that reaches another node than the map gives for its block.
pub(crate) struct Disagreement {
    pub(crate) vantage_point: VantagePoint,
    pub(crate) block: Block,
    pub(crate) reached: NodeIndex,
    pub(crate) mapped: NodeIndex,
}

#[derive(Default)]
pub(crate) struct Coverage {
    pub(crate) considered: AtlasCount,
    pub(crate) responding: AtlasCount,
    /// How many of the responding blocks the map has too.
    pub(crate) shared_blocks: usize,
    /// For each node of the map, how many vantage points reach it.
    pub(crate) vantage_points_by_node: Vec<usize>,
    /// How many vantage points reach the node that the map gives for their block.
    pub(crate) agreeing: usize,
    pub(crate) disagreeing: Vec<Disagreement>,
    /// Identifiers that name no node of the map, or several.
    pub(crate) unmatched: BTreeSet<Identifier>,
}

/// Why Atlas results cannot be set beside a map.
#[derive(Debug, thiserror::Error)]
pub(crate) enum UnusableResults {
    #[error("the Atlas results cover {}; choose one with --service", some_of(.0, 4))]
    SeveralServices(Vec<IpAddr>),
    #[error("the input has no observation of {0}")]
    UnknownService(IpAddr),
    #[error("the results of --atlas do not give their probes' addresses (the key `from`)")]
    NoProbeAddresses,
}

/// The Atlas results for one service.
pub(crate) struct AtlasResults<'a> {
    pub(crate) service: IpAddr,
    /// Sorted by vantage point.
    observations: &'a [Observation],
    /// The block that each vantage point sent from, in the service's address family.
    blocks: BTreeMap<&'a VantagePoint, Block>,
}

impl<'a> AtlasResults<'a> {
    /// Takes the results for the chosen service, or for the only one that there is.
    pub(crate) fn select(
        all: &'a Observations,
        chosen: Option<IpAddr>,
    ) -> Result<Self, UnusableResults> {
        let services = Vec::from_iter(all.services.keys().copied());
        let service = match (chosen, &services[..]) {
            (Some(service), _) | (None, &[service]) => service,
            (None, _) => return Err(UnusableResults::SeveralServices(services)),
        };
        let observations = all
            .services
            .get(&service)
            .ok_or(UnusableResults::UnknownService(service))?;
        let blocks: BTreeMap<_, _> = all
            .sources
            .iter()
            .filter(|(_, block)| block.is_ipv6() == Block::of(service).is_ipv6())
            .map(|(point, block)| (point, *block))
            .collect();
        if blocks.is_empty() {
            return Err(UnusableResults::NoProbeAddresses);
        }
        Ok(Self {
            service,
            observations,
            blocks,
        })
    }
}

/// A vantage point counts for the node that its latest identifier names.
pub(crate) fn compare(
    map: &CatchmentMap,
    atlas: &AtlasResults<'_>,
    truth: &[&TruthEntry],
) -> Coverage {
    let mut coverage = Coverage {
        vantage_points_by_node: vec![0; map.nodes.len()],
        ..Coverage::default()
    };
    let mut considered_blocks = BTreeSet::new();
    let mut responding_blocks = BTreeSet::new();
    let mut node_by_identifier = BTreeMap::new();
    for own in atlas
        .observations
        .chunk_by(|a, b| a.vantage_point == b.vantage_point)
    {
        let point = &own[0].vantage_point;
        let block = atlas.blocks.get(point).copied();
        coverage.considered.vantage_points += 1;
        considered_blocks.extend(block);
        let was_answered = |one: &Observation| one.dns.as_ref().is_some_and(|dns| dns.answered());
        if own.iter().any(was_answered) {
            coverage.responding.vantage_points += 1;
            responding_blocks.extend(block);
        }
        let identifiers = own
            .iter()
            .rev()
            .map(Observation::identifiers)
            .find(|names| !names.is_empty())
            .unwrap_or_default();
        let reached = identifiers.iter().find_map(|name| {
            *node_by_identifier
                .entry(name)
                .or_insert_with(|| node_named(&name.to_string(), &map.nodes, truth))
        });
        let Some(reached) = reached else {
            coverage.unmatched.extend(identifiers.first().cloned());
            continue;
        };
        coverage.vantage_points_by_node[reached] += 1;
        match block.and_then(|block| Some((block, map.node_of(block)?))) {
            Some((_, mapped)) if mapped == reached => coverage.agreeing += 1,
            Some((block, mapped)) => coverage.disagreeing.push(Disagreement {
                vantage_point: point.clone(),
                block,
                reached,
                mapped,
            }),
            None => {}
        }
    }
    coverage.considered.blocks = considered_blocks.len();
    coverage.responding.blocks = responding_blocks.len();
    coverage.shared_blocks = responding_blocks
        .iter()
        .filter(|&&block| map.node_of(block).is_some())
        .count();
    coverage
}
