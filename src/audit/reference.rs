//! What the operator's list and an earlier run say of one service.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnet::IpNet;

use crate::discovery::content::{Edition, dated_parts, usual_content, variants};
use crate::discovery::{Analysis, Method, Sighting};
use crate::model::{Block, Serial, Time, TruthEntry, is_public};

#[derive(Default)]
pub(super) struct Reference<'a> {
    pub(super) has_baseline: bool,
    pub(super) lists_names: bool,
    pub(super) lists_places: bool,
    listed_routers: Vec<IpNet>,
    earlier_blocks: BTreeSet<Block>,
    /// The list's identifiers and patterns, and the earlier run's identifiers.
    pub(super) names: Vec<String>,
    /// The SOA and NS content that most of the earlier run's nodes served.
    pub(super) contents: BTreeSet<&'a str>,
    /// What most of its vantage points saw under each serial.
    pub(super) editions: BTreeMap<Edition<'a>, &'a str>,
    /// When the earlier run first saw each serial of a zone.
    pub(super) serials: BTreeMap<(&'a str, Serial), Time>,
}

impl<'a> Reference<'a> {
    pub(super) fn new(
        address: IpAddr,
        entries: &[&TruthEntry],
        baseline: Option<&Analysis<'a>>,
    ) -> Self {
        let same_family = |prefix: &IpNet| prefix.addr().is_ipv4() == address.is_ipv4();
        let mut reference = Self {
            listed_routers: entries
                .iter()
                .flat_map(|entry| entry.routers.iter().copied())
                .filter(same_family)
                .collect(),
            names: entries
                .iter()
                .flat_map(|entry| &entry.identifiers)
                .map(|glob| glob.as_str().to_owned())
                .collect(),
            lists_names: entries.iter().any(|entry| !entry.identifiers.is_empty()),
            lists_places: entries.iter().any(|entry| entry.position.is_some()),
            ..Self::default()
        };
        let Some((baseline, service)) =
            baseline.and_then(|baseline| Some((baseline, baseline.service(address)?)))
        else {
            return reference;
        };
        reference.has_baseline = true;
        reference.editions = usual_content(&service, &dated_parts(&service));
        let discovery = baseline.discover(&service, Method::Auto);
        let node_of = super::nodes_of(&service, &discovery);
        let mut served: BTreeMap<&str, BTreeSet<usize>> = BTreeMap::new();
        let mut serving = BTreeSet::new();
        // What was already false then must not become the standard now.
        let variants = variants(&service);
        for (index, sighting) in service
            .sightings
            .iter()
            .enumerate()
            .filter(|(index, _)| variants[*index] == 0)
        {
            let Some(node) = node_of[index].filter(|&node| !discovery.nodes[node].foreign) else {
                continue;
            };
            reference.earlier_blocks.extend(
                sighting
                    .routers()
                    .iter()
                    .filter(|&&router| is_public(router))
                    .map(|&router| Block::of(router)),
            );
            let Some(zone) = sighting.zone().filter(|zone| zone.authoritative) else {
                continue;
            };
            for set in zone.soa.iter().chain(&zone.ns) {
                served.entry(&set.content).or_default().insert(node);
                serving.insert(node);
            }
            if let Some((serial, time)) = zone.serial.zip(sighting.time) {
                let first = reference
                    .serials
                    .entry((&zone.name, serial))
                    .or_insert(time);
                *first = time.min(*first);
            }
        }
        reference.contents = served
            .into_iter()
            .filter(|(_, nodes)| 2 * nodes.len() > serving.len())
            .map(|(content, _)| content)
            .collect();
        let own = discovery.nodes.iter().filter(|node| !node.foreign);
        reference.names.extend(
            own.flat_map(|node| &node.identifiers)
                .map(ToString::to_string),
        );
        reference
    }

    /// Whether the sighting's router is the operator's, if there is a router and anything to go by.
    ///
    /// The list's routers decide where it has any, since the earlier run may have held a stranger.
    pub(super) fn knows_router(&self, sighting: &Sighting<'_>) -> Option<bool> {
        let routers = sighting.routers();
        let listed = routers.iter().any(|router| {
            self.listed_routers
                .iter()
                .any(|prefix| prefix.contains(router))
        });
        match (&self.listed_routers[..], self.earlier_blocks.is_empty()) {
            _ if routers.is_empty() => None,
            ([], true) => None,
            ([], false) => Some(
                routers
                    .iter()
                    .any(|&router| self.earlier_blocks.contains(&Block::of(router))),
            ),
            _ => Some(listed),
        }
    }
}
