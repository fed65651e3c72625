//! What a method found: nodes with their evidence, and what it left out.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::net::IpAddr;

use serde::Serialize;

use super::locate::Place;
use super::sighting::Support;
use super::tally::Tally;
use super::{Method, Service};
use crate::model::{Block, Disc, Identifier, Position, Rtt, Rule, VantagePoint, is_public};

/// The strongest thing that tells a node from the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Basis {
    Rule,
    InferredRule,
    Identifier,
    Router,
    Times,
}

/// How sure it is that a node is real, and is not part of another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Confidence {
    /// Its evidence is thin, or it may be part of another node.
    Low,
    /// It is likely a node of its own.
    Medium,
    /// Its evidence tells it from every other node.
    High,
}

impl Confidence {
    pub(crate) fn name(self) -> &'static str {
        ["low", "medium", "high"][self as usize]
    }
}

/// A vantage point that saw a node, with its least time.
#[derive(Clone, Debug)]
pub(crate) struct SeenFrom {
    pub(crate) vantage_point: VantagePoint,
    pub(crate) position: Option<Position>,
    pub(crate) rtt: Option<Rtt>,
}

/// An edge of the evidence graph.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Link {
    pub(crate) identifier: Identifier,
    pub(crate) router: IpAddr,
    pub(crate) vantage_point_count: usize,
}

/// A router that this node shares with another, and why that did not make them one.
#[derive(Clone, Debug)]
pub(crate) struct Refusal {
    pub(crate) router: IpAddr,
    /// An index into [`Discovery::nodes`].
    pub(crate) other: usize,
    pub(crate) reason: String,
}

#[derive(Clone, Debug)]
pub(crate) struct Node {
    /// Unique within the service.
    pub(crate) name: String,
    pub(crate) identifiers: Vec<Identifier>,
    /// One identifier for each server. Only `auto` tells servers apart.
    pub(crate) servers: Vec<Identifier>,
    pub(crate) routers: Vec<IpAddr>,
    pub(crate) seen_from: Vec<SeenFrom>,
    /// Indices into [`Service::sightings`].
    pub(crate) members: Vec<usize>,
    pub(crate) links: Vec<Link>,
    pub(crate) basis: Basis,
    /// Its name fits nothing else in the service; only its own router makes it a node.
    pub(crate) foreign: bool,
    /// It shares an identifier with another node, and only times or content tell them apart.
    pub(crate) twin: bool,
    pub(crate) place: Option<Place>,
    /// A place that its name may mean. Only an operator's list can confirm that.
    pub(crate) possible_place: Option<Place>,
    /// It counts towards [`Bounds::at_least`].
    pub(crate) is_proven: bool,
    /// Only `auto` judges its own result.
    pub(crate) confidence: Option<Confidence>,
    pub(crate) reasons: Vec<String>,
    pub(crate) refused: Vec<Refusal>,
    /// The index of the larger node that it is likeliest to be part of, and the evidence on that.
    pub(crate) rival: Option<(usize, String)>,
}

impl Node {
    /// Collects what some sightings saw.
    pub(super) fn gather(service: &Service<'_>, mut members: Vec<usize>, basis: Basis) -> Self {
        members.sort_unstable();
        let (mut identifiers, mut routers) = (BTreeSet::new(), BTreeSet::new());
        let mut links: BTreeMap<_, Support> = BTreeMap::new();
        let mut seen_from = Vec::new();
        let sightings: Vec<_> = members
            .iter()
            .map(|&member| &service.sightings[member])
            .collect();
        for own in sightings.chunk_by(|a, b| a.point == b.point) {
            let quickest = own
                .iter()
                .min_by_key(|sighting| (sighting.rtt.is_none(), sighting.rtt));
            seen_from.extend(quickest.map(|sighting| SeenFrom {
                vantage_point: service.vantage_point(sighting).clone(),
                position: sighting.position,
                rtt: sighting.rtt,
            }));
        }
        for sighting in sightings {
            identifiers.extend(sighting.identifiers);
            routers.extend(sighting.routers());
            for identifier in sighting.identifiers {
                for &router in sighting.routers() {
                    links
                        .entry((identifier, router))
                        .or_default()
                        .add(sighting.point);
                }
            }
        }
        let link = |((identifier, router), support): ((&Identifier, IpAddr), Support)| Link {
            identifier: identifier.clone(),
            router,
            vantage_point_count: support.count,
        };
        Self {
            name: String::new(),
            identifiers: identifiers.into_iter().cloned().collect(),
            routers: routers.into_iter().collect(),
            servers: Vec::new(),
            seen_from,
            members,
            links: links.into_iter().map(link).collect(),
            basis,
            foreign: false,
            twin: false,
            place: None,
            possible_place: None,
            is_proven: false,
            confidence: None,
            reasons: Vec::new(),
            refused: Vec::new(),
            rival: None,
        }
    }

    /// One disc for each vantage point that has one, the smallest first.
    pub(crate) fn discs(&self) -> Vec<Disc> {
        let disc = |point: &SeenFrom| {
            Some(Disc {
                rtt: point.rtt?,
                centre: point.position?,
            })
        };
        let mut discs: Vec<_> = self.seen_from.iter().filter_map(disc).collect();
        discs.sort_unstable();
        discs
    }

    /// The routers, the most seen first.
    pub(crate) fn main_routers(&self) -> Vec<IpAddr> {
        let mut seen: BTreeMap<IpAddr, usize> = BTreeMap::new();
        for link in &self.links {
            *seen.entry(link.router).or_default() += link.vantage_point_count;
        }
        let mut routers = self.routers.clone();
        routers.sort_by_key(|&router| (Reverse(seen.get(&router)), !is_public(router)));
        routers
    }

    /// The vantage points' times, sorted.
    pub(crate) fn rtts(&self) -> Vec<Rtt> {
        let mut rtts: Vec<_> = self
            .seen_from
            .iter()
            .filter_map(|point| point.rtt)
            .collect();
        rtts.sort_unstable();
        rtts
    }

    /// For a node that no rule names: an identifier, else its town, its router's block or its nearest
    /// vantage point.
    fn plain_name(&self, by_town: bool) -> String {
        let place = self.place.as_ref().filter(|place| {
            place.town.is_some() && place.is_sharp() && (by_town || self.routers.is_empty())
        });
        let router = self
            .routers
            .iter()
            .min_by_key(|&&router| !is_public(router));
        match (self.identifiers.first(), place, router) {
            (Some(identifier), _, _) => identifier.to_string(),
            (None, Some(place), _) => format!("near {}", place.label()),
            (None, None, Some(&router)) => format!("behind {}", Block::of(router)),
            (None, None, None) => {
                let nearest = self
                    .seen_from
                    .iter()
                    .min_by_key(|point| (point.rtt.is_none(), point.rtt));
                nearest.map_or("unnamed".to_owned(), |point| {
                    format!("seen by {}", point.vantage_point)
                })
            }
        }
    }
}

/// Why an answer is taken not to be the service's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Reason {
    Recursion,
    Ubiquitous,
    TooFast,
    OtherFlags,
    Corrupted,
    OtherProvider,
    ForeignName,
    ThinSupport,
    Unconfirmed,
    Proxy,
    ErrorOnPath,
}

impl Reason {
    /// A short code for programs, and the same in words.
    pub(crate) fn describe(self) -> (&'static str, &'static str) {
        match self {
            Self::Recursion => (
                "recursive-resolver",
                "this answer offers recursion, but the service does not",
            ),
            Self::Ubiquitous => (
                "one-name-for-many",
                "the vantage point gets the same identifier from several unrelated services",
            ),
            Self::TooFast => (
                "too-fast",
                "it answered far sooner than the path to the service allows",
            ),
            Self::OtherFlags => (
                "other-flags",
                "the service offers recursion, but this answer does not",
            ),
            Self::Corrupted => ("corrupted", "the identifier was corrupted in transit"),
            Self::OtherProvider => (
                "other-provider",
                "the identifier belongs to another provider",
            ),
            Self::ForeignName => (
                "foreign-name",
                "the identifier does not fit the service's naming",
            ),
            Self::ThinSupport => (
                "thin-support",
                "it is seen far less often than the other servers behind the same routers",
            ),
            Self::Unconfirmed => (
                "unconfirmed",
                "no traceroute confirms it, and most identifiers that are this rare here are \
                 interceptors",
            ),
            Self::Proxy => (
                "proxy",
                "the trace ends beside the vantage point, so a proxy passed the answer on",
            ),
            Self::ErrorOnPath => (
                "error-on-path",
                "it is an error for a zone that other vantage points get answers for",
            ),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct SetAside {
    pub(crate) vantage_point: VantagePoint,
    pub(crate) identifier: Option<Identifier>,
    pub(crate) reason: Reason,
    /// An index into [`Service::sightings`].
    pub(crate) sighting: usize,
}

/// How many nodes these vantage points may have missed.
#[derive(Clone, Copy, Debug, Serialize)]
pub(crate) struct Completeness {
    pub(crate) seen_once: usize,
    pub(crate) seen_twice: usize,
    /// Chao's (1987) lower bound, corrected for bias: `n + f1 (f1 - 1) / (2 (f2 + 1))`.
    pub(crate) estimated_nodes: usize,
}

/// The counts if every doubtful pair is one node, and if it is two.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Bounds {
    pub(crate) at_least: usize,
    pub(crate) at_most: usize,
    /// Routers or RTTs suggest that several nodes give the answers of one.
    pub(crate) has_hidden_nodes: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct Discovery {
    pub(crate) address: IpAddr,
    pub(crate) method: Method,
    pub(crate) tally: Tally,
    /// The most seen first.
    pub(crate) nodes: Vec<Node>,
    /// A row for each sighting, so a vantage point may come more than once.
    pub(crate) set_aside: Vec<SetAside>,
    /// Vantage points that reached the service, but no node that could be told.
    pub(crate) undecided: Vec<VantagePoint>,
    /// Router blocks that may be further nodes, or further ways into the known ones.
    pub(crate) unresolved_blocks: usize,
    /// Sightings that fit a node in all but their RTT, which is too short to have reached it.
    pub(crate) impossible: Vec<usize>,
    /// Only `auto` judges its own count.
    pub(crate) bounds: Option<Bounds>,
    pub(crate) provider: Option<String>,
    /// Each with an identifier that it reads.
    pub(crate) inferred_rules: Vec<(Rule, String)>,
}

impl Discovery {
    pub(super) fn new(service: &Service<'_>, method: Method) -> Self {
        Self {
            address: service.address,
            method,
            tally: Tally::of(service),
            nodes: Vec::new(),
            set_aside: Vec::new(),
            undecided: Vec::new(),
            unresolved_blocks: 0,
            impossible: Vec::new(),
            bounds: None,
            provider: None,
            inferred_rules: Vec::new(),
        }
    }

    /// Names and sorts the nodes, and lists the vantage points that are left over.
    pub(super) fn finish(&mut self, service: &Service<'_>) {
        let mut numbered: Vec<_> = std::mem::take(&mut self.nodes)
            .into_iter()
            .enumerate()
            .collect();
        for (_, node) in numbered.iter_mut().filter(|(_, node)| node.name.is_empty()) {
            node.name = node.plain_name(self.method == Method::Auto);
        }
        fn rank(node: &Node) -> (Reverse<usize>, &str, usize) {
            (Reverse(node.seen_from.len()), &node.name, node.members[0])
        }
        numbered.sort_by(|(_, a), (_, b)| rank(a).cmp(&rank(b)));
        let mut new_index = vec![0; numbered.len()];
        for (new, (old, _)) in numbered.iter().enumerate() {
            new_index[*old] = new;
        }
        let mut names = HashSet::new();
        for (_, mut node) in numbered {
            let base = node.name.clone();
            for number in 2.. {
                if names.insert(node.name.clone()) {
                    break;
                }
                node.name = format!("{base} #{number}");
            }
            for refusal in &mut node.refused {
                refusal.other = new_index[refusal.other];
            }
            if let Some((other, _)) = &mut node.rival {
                *other = new_index[*other];
            }
            self.nodes.push(node);
        }
        self.set_aside.sort_unstable();
        let mut accounted = vec![false; service.vantage_points.len()];
        let members = self.nodes.iter().flat_map(|node| &node.members);
        for &index in members.chain(self.set_aside.iter().map(|aside| &aside.sighting)) {
            accounted[service.sightings[index].point as usize] = true;
        }
        for sighting in &service.sightings {
            let reached = sighting.rtt.is_some()
                || !sighting.identifiers.is_empty()
                || !sighting.routers().is_empty();
            if reached && !std::mem::replace(&mut accounted[sighting.point as usize], true) {
                self.undecided.push(service.vantage_point(sighting).clone());
            }
        }
    }

    /// A method that does not judge its count gives that count for both bounds.
    pub(crate) fn bounds(&self) -> Bounds {
        let count = self.nodes.len();
        self.bounds.unwrap_or(Bounds {
            at_least: count,
            at_most: count,
            has_hidden_nodes: false,
        })
    }

    /// For each sighting, the index of its node.
    pub(crate) fn node_of_sightings(&self, service: &Service<'_>) -> Vec<Option<usize>> {
        let mut node_of = vec![None; service.sightings.len()];
        for (index, node) in self.nodes.iter().enumerate() {
            for &member in &node.members {
                node_of[member] = Some(index);
            }
        }
        node_of
    }

    /// By the index of the sighting.
    pub(crate) fn reasons_for_setting_aside(&self) -> BTreeMap<usize, Reason> {
        BTreeMap::from_iter(
            self.set_aside
                .iter()
                .map(|aside| (aside.sighting, aside.reason)),
        )
    }

    /// What was set aside, once for each vantage point and identifier.
    pub(crate) fn distinct_set_aside(&self) -> Vec<&SetAside> {
        let mut all: Vec<_> = self.set_aside.iter().collect();
        all.dedup_by_key(|aside| (&aside.vantage_point, &aside.identifier));
        all
    }

    pub(crate) fn completeness(&self) -> Completeness {
        let seen_by = |count| {
            self.nodes
                .iter()
                .filter(|node| node.seen_from.len() == count)
                .count()
        };
        let (once, twice) = (seen_by(1), seen_by(2));
        let unseen = (once * once.saturating_sub(1)) as f64 / (2 * (twice + 1)) as f64;
        Completeness {
            seen_once: once,
            seen_twice: twice,
            estimated_nodes: self.nodes.len() + unseen.round() as usize,
        }
    }
}
