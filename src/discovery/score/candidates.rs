//! Which listed entries each found node could be.
//!
//! A node matches by identifier or router. Where list and node have neither to compare, it matches
//! the nearest entries within its uncertainty plus 100 km, but none in another country that is over
//! 60 km away, unless a usual path gets there in its RTT. A node placed no better than 500 km
//! claims an entry only if no matched entry is within a usual path's reach; else it is an
//! overcount. Each node's `match` says how it was made.

use std::collections::HashMap;

use serde::Serialize;

use crate::discovery::latency::plausibly_at;
use crate::discovery::locate::Place;
use crate::discovery::naming::Label;
use crate::discovery::thresholds::USUAL_DETOUR;
use crate::discovery::{Knowledge, Node};
use crate::model::{Disc, Gazetteer, Glob, METRO_KM, Position, Rtt, Rule, TruthEntry};

/// How far a node's place may be from its entry, beyond the place's own uncertainty.
/// A list gives a town's centre or its airport, and a name may give the other airport.
const LIST_SLACK_KM: f64 = 100.0;

/// The largest uncertainty at which a place can pick an entry, which is that of an RTT of 5 ms.
/// A larger disc holds several towns.
const FIRM_KM: f64 = 500.0;

/// By what a node matched an entry, the strongest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum How {
    Identifier,
    Router,
    Place,
}

impl How {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Identifier => "identifier",
            Self::Router => "router",
            Self::Place => "place",
        }
    }
}

/// An entry that a node could be. Here and below, nodes and entries are indices into the slices
/// that [`Candidates::of`] was given.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Candidate {
    pub(super) entry: usize,
    pub(super) how: How,
}

/// A node that is known only to lie in a large disc.
pub(super) struct VagueNode {
    pub(super) node: usize,
    /// The entries inside the disc, the nearest first.
    pub(super) entries: Vec<EntryInDisc>,
}

pub(super) struct EntryInDisc {
    pub(super) entry: usize,
    /// Whether a usual path could reach it within the RTT.
    pub(super) is_plausible: bool,
}

struct NearbyEntry {
    entry: usize,
    km: f64,
}

pub(super) struct Candidates {
    /// For each node, its entries, the best first.
    pub(super) firm: Vec<Vec<Candidate>>,
    /// The smallest disc first.
    pub(super) vague: Vec<VagueNode>,
}

/// The listed identifiers, arranged so that a long list is not searched for each name.
struct Index<'a> {
    rules: &'a [Rule],
    literals: HashMap<&'a str, Vec<usize>>,
    globs: Vec<(&'a Glob, usize)>,
    /// By provider and node, for the servers that the list does not spell out.
    nodes: HashMap<(&'a str, String), Vec<usize>>,
}

impl Candidates {
    pub(super) fn of(nodes: &[Node], entries: &[&TruthEntry], knowledge: &Knowledge<'_>) -> Self {
        let (index, gazetteer) = (Index::of(entries, knowledge.rules), knowledge.gazetteer);
        let mut candidates = Self {
            firm: Vec::new(),
            vague: Vec::new(),
        };
        for (number, node) in nodes.iter().enumerate() {
            let by_name = node
                .identifiers
                .iter()
                .flat_map(|identifier| index.find(&identifier.to_string()));
            let by = |how| move |entry| Candidate { entry, how };
            let mut firm: Vec<_> = by_name.map(by(How::Identifier)).collect();
            let by_router = (0..entries.len()).filter(|&entry| has_router(node, entries[entry]));
            firm.extend(by_router.map(by(How::Router)));
            // Each entry keeps only its strongest match.
            firm.sort_unstable();
            firm.dedup_by_key(|candidate| candidate.entry);
            firm.sort_by_key(|candidate| candidate.how);
            let is_listed =
                |place: &&Place| !within_reach(node, place, entries, gazetteer).is_empty();
            let confirmed = node.possible_place.as_ref().filter(is_listed);
            if let Some(place) = confirmed
                .or(node.place.as_ref())
                .filter(|_| firm.is_empty())
            {
                let near = within_reach(node, place, entries, gazetteer);
                if place.uncertainty_km <= FIRM_KM {
                    let same_town = near
                        .iter()
                        .take_while(|other| other.km <= near[0].km + METRO_KM);
                    firm.extend(same_town.map(|near| near.entry).map(by(How::Place)));
                } else if let Some(rtt) = Rtt::from_ms(place.uncertainty_km / 100.0) {
                    let disc = Disc {
                        rtt,
                        centre: place.position,
                    };
                    let plausible = |entry: usize| {
                        entries[entry]
                            .position
                            .is_some_and(|at| plausibly_at(disc, at))
                    };
                    let in_disc = near.iter().map(|near| EntryInDisc {
                        entry: near.entry,
                        is_plausible: plausible(near.entry),
                    });
                    candidates.vague.push(VagueNode {
                        node: number,
                        entries: in_disc.collect(),
                    });
                }
            }
            candidates.firm.push(firm);
        }
        let uncertainty = |node: usize| {
            nodes[node]
                .place
                .as_ref()
                .map_or(0.0, |place| place.uncertainty_km)
        };
        candidates
            .vague
            .sort_by(|a, b| uncertainty(a.node).total_cmp(&uncertainty(b.node)));
        candidates
    }
}

pub(super) fn has_router(node: &Node, entry: &TruthEntry) -> bool {
    (entry.routers.iter()).any(|prefix| node.routers.iter().any(|router| prefix.contains(router)))
}

/// The entries that a node's place allows, with their distances, the nearest first.
///
/// An entry is left out if it and the node both have identifiers, or both have routers. Those did
/// not match, and that outweighs a place.
fn within_reach(
    node: &Node,
    place: &Place,
    entries: &[&TruthEntry],
    gazetteer: &Gazetteer,
) -> Vec<NearbyEntry> {
    let comparable = |entry: &TruthEntry| {
        (!entry.identifiers.is_empty() && !node.identifiers.is_empty())
            || (!entry.routers.is_empty() && !node.routers.is_empty())
    };
    // The slack does not reach across a border, unless the node is placed by an RTT that a usual route there takes.
    let country = |at: Position| {
        gazetteer
            .city_near(&[at], METRO_KM)
            .map(|city| city.country)
    };
    let is_abroad = |near: &NearbyEntry| {
        let usual_reach_km = if place.is_claimed() {
            0.0
        } else {
            place.uncertainty_km / (1.0 + USUAL_DETOUR.get())
        };
        let countries =
            || country(place.position).zip(entries[near.entry].position.and_then(country));
        place.uncertainty_km <= FIRM_KM
            && near.km > METRO_KM.max(usual_reach_km)
            && countries().is_some_and(|(ours, theirs)| ours != theirs)
    };
    let mut near: Vec<NearbyEntry> = (entries.iter().enumerate())
        .filter(|(_, entry)| !comparable(entry))
        .filter_map(|(index, entry)| {
            let km = entry.position?.km_to(place.position);
            Some(NearbyEntry { entry: index, km })
        })
        .filter(|near| near.km <= place.uncertainty_km + LIST_SLACK_KM && !is_abroad(near))
        .collect();
    near.sort_by(|a, b| a.km.total_cmp(&b.km));
    near
}

impl<'a> Index<'a> {
    fn of(entries: &[&'a TruthEntry], rules: &'a [Rule]) -> Self {
        let mut index = Self {
            rules,
            literals: HashMap::new(),
            globs: Vec::new(),
            nodes: HashMap::new(),
        };
        for (number, entry) in entries.iter().enumerate() {
            for glob in &entry.identifiers {
                let Some(literal) = glob.literal() else {
                    index.globs.push((glob, number));
                    continue;
                };
                index.literals.entry(literal).or_default().push(number);
                if let Some(label) = Label::find(rules, literal) {
                    index
                        .nodes
                        .entry((&label.rule.provider, label.reading.node.clone()))
                        .or_default()
                        .push(number);
                }
            }
        }
        index
    }

    /// The entries that list this identifier, or else the node that a naming rule reads from it.
    fn find(&self, shown: &str) -> Vec<usize> {
        let lower = shown.to_lowercase();
        let mut found = self
            .literals
            .get(lower.as_str())
            .cloned()
            .unwrap_or_default();
        found.extend(
            self.globs
                .iter()
                .filter(|(glob, _)| glob.matches(&lower))
                .map(|&(_, entry)| entry),
        );
        if found.is_empty()
            && let Some(label) = Label::find(self.rules, shown)
        {
            // I root lists `dex` where the server says `s1.dex`.
            found.extend(
                self.literals
                    .get(label.reading.node.as_str())
                    .into_iter()
                    .flatten(),
            );
            found.extend(
                self.nodes
                    .get(&(label.rule.provider.as_str(), label.reading.node.clone()))
                    .into_iter()
                    .flatten(),
            );
        }
        found
    }
}
