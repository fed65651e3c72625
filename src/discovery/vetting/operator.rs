//! What the operator's list and earlier runs say of one service's identifiers and routers.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::LazyLock;

use ipnet::IpNet;

use super::known::KnownService;
use crate::discovery::{Service, Sighting};
use crate::model::{Block, Identifier, TruthEntry, is_public};

pub(crate) struct Operator<'a> {
    pub(crate) entries: Vec<&'a TruthEntry>,
    pub(crate) known: &'a KnownService,
    pub(crate) has_baseline: bool,
    /// For each identifier of this run, the entries that have it.
    entries_by_name: BTreeMap<&'a Identifier, Vec<&'a TruthEntry>>,
    /// Those of the service's address family.
    listed_routers: Vec<IpNet>,
    known_blocks: BTreeSet<Block>,
    /// Each identifier of earlier runs, and whether some node that had it has no known router.
    known_names: BTreeMap<&'a Identifier, bool>,
}

impl<'a> Operator<'a> {
    pub(super) fn new(
        service: &Service<'a>,
        entries: Vec<&'a TruthEntry>,
        known: Option<&'a KnownService>,
    ) -> Self {
        static NOTHING_KNOWN: LazyLock<KnownService> = LazyLock::new(KnownService::default);
        let mut operator = Self {
            has_baseline: known.is_some(),
            known: known.unwrap_or(&NOTHING_KNOWN),
            entries_by_name: BTreeMap::new(),
            listed_routers: (entries.iter().flat_map(|entry| &entry.routers))
                .filter(|prefix| prefix.addr().is_ipv4() == service.address.is_ipv4())
                .copied()
                .collect(),
            known_blocks: BTreeSet::new(),
            known_names: BTreeMap::new(),
            entries,
        };
        for node in operator.known.nodes.values() {
            let public = node.routers.keys().copied().filter(|&at| is_public(at));
            operator.known_blocks.extend(public.map(Block::of));
            for name in node.identifiers.keys() {
                *operator.known_names.entry(name).or_default() |= node.routers.is_empty();
            }
        }
        if operator.has_list() {
            for name in service.sightings.iter().flat_map(|one| one.identifiers) {
                let find = || entries_with(name, &operator.entries);
                operator.entries_by_name.entry(name).or_insert_with(find);
            }
        }
        operator
    }

    pub(crate) fn has_list(&self) -> bool {
        !self.entries.is_empty()
    }

    /// The entries that have one of the sighting's identifiers.
    pub(crate) fn entries_named(
        &self,
        sighting: &Sighting<'_>,
    ) -> impl Iterator<Item = &'a TruthEntry> {
        let names = sighting.identifiers.iter();
        let entries = names.filter_map(|name| self.entries_by_name.get(name));
        entries.flatten().copied()
    }

    /// Whether the list or an earlier run has one of the sighting's identifiers.
    pub(super) fn vouches_for_name(&self, sighting: &Sighting<'_>) -> bool {
        let is_known = |name| self.known_names.contains_key(name);
        self.entries_named(sighting).next().is_some() || sighting.identifiers.iter().any(is_known)
    }

    /// The list's identifiers and patterns, and the identifiers of earlier runs.
    pub(super) fn names(&self) -> Vec<String> {
        let listed = self.entries.iter().flat_map(|entry| &entry.identifiers);
        let known = self.known_names.keys().map(ToString::to_string);
        let listed = listed.map(|glob| glob.as_str().to_owned());
        listed.chain(known).collect()
    }

    pub(crate) fn is_behind_listed_router(&self, sighting: &Sighting<'_>) -> bool {
        let is_listed = |router| self.listed_routers.iter().any(|net| net.contains(router));
        sighting.routers().iter().any(is_listed)
    }

    /// The list's routers decide where it has any, since an earlier run may have held a masquerader.
    pub(super) fn knows_router(&self, sighting: &Sighting<'_>) -> Option<bool> {
        if sighting.routers().is_empty() {
            return None;
        } else if !self.listed_routers.is_empty() {
            return Some(self.is_behind_listed_router(sighting));
        }
        let is_in_known_block = |&router: &IpAddr| self.known_blocks.contains(&Block::of(router));
        let is_known = sighting.routers().iter().any(is_in_known_block);
        // The earlier run may have lost this node's traces to a rate limit.
        let was_untraced = |name| self.known_names.get(name) == Some(&true);
        let could_be_known =
            !self.known_blocks.is_empty() && !sighting.identifiers.iter().any(was_untraced);
        (is_known || could_be_known).then_some(is_known)
    }
}

fn entries_with<'a>(name: &Identifier, entries: &[&'a TruthEntry]) -> Vec<&'a TruthEntry> {
    let name = name.to_string().to_lowercase();
    let has_it = |entry: &&TruthEntry| entry.identifiers.iter().any(|glob| glob.matches(&name));
    entries.iter().copied().filter(has_it).collect()
}
