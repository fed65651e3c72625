//! Which listed entries each found node could be.

use std::collections::HashMap;

use serde::Serialize;

use crate::discovery::Node;
use crate::discovery::latency::plausibly_at;
use crate::discovery::locate::Place;
use crate::discovery::naming::Label;
use crate::model::METRO_KM;
use crate::model::{Disc, Glob, Rtt, Rule, TruthEntry};

/// A list gives a town's centre or its airport, and a name may give the other airport.
const LIST_SLACK_KM: f64 = 100.0;

/// Five milliseconds. A larger disc holds several towns, and cannot pick one.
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
        ["identifier", "router", "place"][self as usize]
    }
}

pub(super) struct Candidates {
    /// For each node, its entries, the best first.
    pub(super) firm: Vec<Vec<(usize, How)>>,
    /// Nodes known only by a large disc, the smallest first. Each has the entries inside it, the
    /// nearest first, and whether a usual path could reach them in time.
    pub(super) vague: Vec<(usize, Vec<(usize, bool)>)>,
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
    pub(super) fn of(nodes: &[Node], entries: &[&TruthEntry], rules: &[Rule]) -> Self {
        let index = Index::of(entries, rules);
        let mut candidates = Self {
            firm: Vec::new(),
            vague: Vec::new(),
        };
        for (number, node) in nodes.iter().enumerate() {
            let by_name = node
                .identifiers
                .iter()
                .flat_map(|identifier| index.find(&identifier.to_string()));
            let mut edges: Vec<_> = by_name.map(|entry| (entry, How::Identifier)).collect();
            let by_router = entries
                .iter()
                .enumerate()
                .filter(|(_, entry)| has_router(node, entry));
            edges.extend(by_router.map(|(entry, _)| (entry, How::Router)));
            edges.sort_unstable();
            edges.dedup_by_key(|edge| edge.0);
            edges.sort_by_key(|edge| edge.1);
            if let Some(place) = node.place.as_ref().filter(|_| edges.is_empty()) {
                let near = within_reach(node, place, entries);
                if place.uncertainty_km <= FIRM_KM {
                    let same_town = near
                        .iter()
                        .take_while(|(km, _)| *km <= near[0].0 + METRO_KM);
                    edges.extend(same_town.map(|&(_, entry)| (entry, How::Place)));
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
                    candidates.vague.push((
                        number,
                        near.iter()
                            .map(|&(_, entry)| (entry, plausible(entry)))
                            .collect(),
                    ));
                }
            }
            candidates.firm.push(edges);
        }
        let uncertainty = |node: usize| {
            nodes[node]
                .place
                .as_ref()
                .map_or(0.0, |place| place.uncertainty_km)
        };
        candidates
            .vague
            .sort_by(|a, b| uncertainty(a.0).total_cmp(&uncertainty(b.0)));
        candidates
    }
}

pub(super) fn has_router(node: &Node, entry: &TruthEntry) -> bool {
    (entry.routers.iter()).any(|prefix| node.routers.iter().any(|router| prefix.contains(router)))
}

/// The entries that a node's place allows, with their distances, the nearest first.
///
/// Where both sides have identifiers, or both have routers, those have spoken and the place does not.
fn within_reach(node: &Node, place: &Place, entries: &[&TruthEntry]) -> Vec<(f64, usize)> {
    let comparable = |entry: &TruthEntry| {
        (!entry.identifiers.is_empty() && !node.identifiers.is_empty())
            || (!entry.routers.is_empty() && !node.routers.is_empty())
    };
    let mut near: Vec<(f64, usize)> = (entries.iter().enumerate())
        .filter(|(_, entry)| !comparable(entry))
        .filter_map(|(index, entry)| Some((entry.position?.km_to(place.position), index)))
        .filter(|(km, _)| *km <= place.uncertainty_km + LIST_SLACK_KM)
        .collect();
    near.sort_by(|a, b| a.0.total_cmp(&b.0));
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
                        .entry((&label.rule.provider, label.reading.node))
                        .or_default()
                        .push(number);
                }
            }
        }
        index
    }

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
                    .get(&(label.rule.provider.as_str(), label.reading.node))
                    .into_iter()
                    .flatten(),
            );
        }
        found
    }
}
