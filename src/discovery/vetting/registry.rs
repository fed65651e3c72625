//! Who is who among nodes: from run to run, behind a router, and across addresses.
//!
//! A node has a *name*, which it keeps for good and from which the ids of findings are made. Reports and the
//! history show its *label*: what the operator's list called it when it was first seen, or else its name.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;
use std::sync::OnceLock;

use petgraph::unionfind::UnionFind;

use super::known::{KnownNode, KnownService};
use crate::discovery::Node;
use crate::discovery::score::{How, Match, Outcome};
use crate::model::{Identifier, TruthEntry, VantagePoint, group_by, is_public};

/// The nodes of all services that earlier runs have seen.
pub(crate) struct Registry<'a> {
    services: &'a BTreeMap<IpAddr, KnownService>,
    sites: OnceLock<Sites>,
}

/// The same for nodes of different addresses that are one place, such as a node's IPv4 and IPv6 sides.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Site(usize);

/// Something by which a node is known again.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
enum Mark<'a> {
    Identifier(&'a Identifier),
    Entry(&'a str),
    Router(IpAddr),
}

#[derive(Default)]
struct Sites {
    /// By address and name.
    of_node: HashMap<IpAddr, HashMap<String, Site>>,
    /// The label of the first node that has each identifier.
    labels: HashMap<Identifier, String>,
}

/// What the nodes of one service are called.
#[derive(Default)]
pub(crate) struct Names {
    /// One for each node of the run.
    pub(super) names: Vec<String>,
    /// By name, where the two differ. The name of a list's entry leads to its node's label too.
    labels: BTreeMap<String, String>,
}

impl Names {
    pub(crate) fn label<'s>(&'s self, name: &'s str) -> &'s str {
        self.labels.get(name).map_or(name, String::as_str)
    }
}

/// The entry that a node surely is. A vague place may have been matched to a neighbour's.
pub(crate) fn sure_entry<'a>(node: &Node, matched: Option<Match<'a>>) -> Option<&'a TruthEntry> {
    let (entry, how) = matched
        .filter(|found| found.outcome != Outcome::Overcount)?
        .entry?;
    let is_surely_placed = entry.identifiers.is_empty()
        && !node.foreign
        && node.place.as_ref().is_some_and(|place| place.is_sharp());
    (how != How::Place || is_surely_placed).then_some(entry)
}

/// Anyone may have a private router.
fn marks<'a>(
    identifiers: impl Iterator<Item = &'a Identifier>,
    entry: Option<&'a str>,
    routers: impl Iterator<Item = &'a IpAddr>,
) -> impl Iterator<Item = Mark<'a>> {
    let routers = routers.copied().filter(|&router| is_public(router));
    identifiers
        .map(Mark::Identifier)
        .chain(entry.map(Mark::Entry))
        .chain(routers.map(Mark::Router))
}

/// The marks that only one of a service's nodes has, each with that node's name.
fn telling_marks(service: &KnownService) -> BTreeMap<Mark<'_>, &str> {
    let all = service.nodes.iter().flat_map(|(name, node)| {
        marks(
            node.identifiers.keys(),
            node.entry.as_deref(),
            node.routers.keys(),
        )
        .map(|mark| (mark, name.as_str()))
    });
    let alone = group_by(all)
        .into_iter()
        .filter(|(_, names)| names.len() == 1);
    alone.map(|(mark, names)| (mark, names[0])).collect()
}

impl<'a> Registry<'a> {
    pub(crate) fn of(services: &'a BTreeMap<IpAddr, KnownService>) -> Self {
        Self {
            services,
            sites: OnceLock::new(),
        }
    }

    pub(crate) fn empty() -> Self {
        static NOTHING: BTreeMap<IpAddr, KnownService> = BTreeMap::new();
        Self::of(&NOTHING)
    }

    pub(super) fn service(&self, address: IpAddr) -> Option<&'a KnownService> {
        self.services.get(&address)
    }

    pub(crate) fn site(&self, address: IpAddr, name: &str) -> Option<Site> {
        self.sites().of_node.get(&address)?.get(name).copied()
    }

    /// Whether a vantage point used to reach several services of one address family, and all at one site.
    pub(crate) fn has_one_site_for_all(&self, point: &VantagePoint, is_ipv4: bool) -> bool {
        let same_family = self
            .services
            .iter()
            .filter(|(address, _)| address.is_ipv4() == is_ipv4);
        let sites: Vec<_> = same_family
            .filter_map(|(&address, known)| {
                self.site(address, known.visits.get(point)?.node.as_ref()?)
            })
            .collect();
        sites.len() > 1 && sites.iter().all(|site| *site == sites[0])
    }

    fn sites(&self) -> &Sites {
        self.sites.get_or_init(|| {
            let nodes = self.services.iter().flat_map(|(&address, service)| {
                service
                    .nodes
                    .keys()
                    .map(move |name| (address, name.as_str()))
            });
            let numbers: HashMap<_, usize> = nodes.zip(0..).collect();
            let (mut sets, mut sites) = (UnionFind::new(numbers.len()), Sites::default());
            let mut first_with = HashMap::new();
            for (&address, service) in self.services {
                for (mark, name) in telling_marks(service) {
                    let number = numbers[&(address, name)];
                    sets.union(number, *first_with.entry(mark).or_insert(number));
                    if let Mark::Identifier(identifier) = mark {
                        let label = || {
                            service.nodes[name]
                                .label
                                .as_deref()
                                .unwrap_or(name)
                                .to_owned()
                        };
                        sites.labels.entry(identifier.clone()).or_insert_with(label);
                    }
                }
            }
            for ((address, name), number) in numbers {
                sites
                    .of_node
                    .entry(address)
                    .or_default()
                    .insert(name.to_owned(), Site(sets.find_mut(number)));
            }
            sites
        })
    }

    /// Gives each node the name of the known node that it is, or else a name that no known node has.
    /// `entries` has what [`sure_entry`] says of each.
    pub(super) fn name(
        &self,
        known: &KnownService,
        nodes: &[Node],
        entries: &[Option<&TruthEntry>],
    ) -> Names {
        let mut names = Names::default();
        let mut taken: BTreeSet<String> = known.nodes.keys().cloned().collect();
        for (name, KnownNode { label, entry, .. }) in &known.nodes {
            taken.extend(label.clone());
            names
                .labels
                .extend(label.clone().map(|label| (name.clone(), label)));
            let entry = entry
                .clone()
                .filter(|entry| !known.nodes.contains_key(entry));
            names
                .labels
                .extend(entry.map(|entry| (entry, label.as_ref().unwrap_or(name).clone())));
        }
        let earlier = recognise(known, nodes, entries);
        for (node, earlier) in nodes.iter().zip(&earlier) {
            let numbered = (2..).map(|number| format!("{} #{number}", node.name));
            let mut candidates = std::iter::once(node.name.clone()).chain(numbered);
            let name = earlier
                .map(str::to_owned)
                .or_else(|| candidates.find(|name| taken.insert(name.clone())));
            names.names.push(name.unwrap_or_default());
        }
        for index in (0..nodes.len()).filter(|&index| earlier[index].is_none()) {
            let other_side = || {
                nodes[index]
                    .identifiers
                    .iter()
                    .find_map(|name| self.sites().labels.get(name).map(String::as_str))
            };
            let label = entries[index]
                .map(|entry| entry.name.as_str())
                .or_else(other_side);
            let name = &names.names[index];
            match label.filter(|&label| taken.insert(label.to_owned())) {
                Some(label) => names.labels.insert(name.clone(), label.to_owned()),
                None => names.labels.remove(name),
            };
        }
        names
    }
}

/// For each node, the known node that it is. Identifiers survive a change of routers, routers a change of
/// identifiers, and an entry in the operator's list both.
fn recognise<'k>(
    known: &'k KnownService,
    nodes: &[Node],
    entries: &[Option<&TruthEntry>],
) -> Vec<Option<&'k str>> {
    let mut by_identifier: BTreeMap<_, Vec<&str>> = BTreeMap::new();
    let mut nameless_by_router: BTreeMap<_, Vec<&str>> = BTreeMap::new();
    for (name, node) in &known.nodes {
        for identifier in node.identifiers.keys() {
            by_identifier.entry(identifier).or_default().push(name);
        }
        for router in node.routers.keys().filter(|_| node.identifiers.is_empty()) {
            nameless_by_router.entry(router).or_default().push(name);
        }
    }
    let telling = telling_marks(known);
    let mut pairs = Vec::new();
    for (index, node) in nodes.iter().enumerate() {
        let named = node
            .identifiers
            .iter()
            .filter_map(|name| by_identifier.get(name));
        let routers = node.routers.iter().filter(|_| node.identifiers.is_empty());
        let routed = routers.filter_map(|router| nameless_by_router.get(router));
        let namesake = known
            .nodes
            .get_key_value(&node.name)
            .map(|(name, _)| name.as_str());
        let unchanged: BTreeSet<&str> = named
            .chain(routed)
            .flatten()
            .copied()
            .chain(namesake)
            .collect();
        let entry = entries[index].map(|entry| entry.name.as_str());
        let renamed = marks(std::iter::empty(), entry, node.routers.iter())
            .filter_map(|mark| telling.get(&mark).copied());
        let visits = node
            .seen_from
            .iter()
            .filter_map(|seen| known.visits.get(&seen.vantage_point));
        let returning = group_by(visits.filter_map(|visit| Some((visit.node.as_deref()?, ()))));
        for name in renamed
            .chain(unchanged.iter().copied())
            .collect::<BTreeSet<_>>()
        {
            let earlier = &known.nodes[name];
            let shares_a_router = node
                .routers
                .iter()
                .any(|router| earlier.routers.contains_key(router));
            let returning = returning.get(name).map_or(0, Vec::len);
            // One router may lead to two sites, so it takes the node's vantage points too.
            let is_renamed = returning > 0 || entry.is_some() && entry == earlier.entry.as_deref();
            if unchanged.contains(name) || is_renamed {
                pairs.push((
                    Reverse((unchanged.contains(name), shares_a_router, returning)),
                    index,
                    name,
                ));
            }
        }
    }
    pairs.sort_unstable();
    let (mut names, mut taken) = (vec![None; nodes.len()], BTreeSet::new());
    for (_, index, name) in pairs {
        if names[index].is_none() && taken.insert(name) {
            names[index] = Some(name);
        }
    }
    names
}
