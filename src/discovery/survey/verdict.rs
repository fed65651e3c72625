//! Whether one address is anycast. Each verdict needs evidence for it, and without any it is unknown.

use super::Verdict;
use crate::discovery::latency::{anchor, may_be_misplaced, smallest_discs};
use crate::discovery::locate::{PlaceSource, are_one_town};
use crate::discovery::sighting::count_vantage_points;
use crate::discovery::thresholds::{
    CORROBORATED, FEW_POSITIONS, MOST_BLOCKS_OF_ONE_SITE, REGION_KM,
};
use crate::discovery::{Basis, Discovery, Node, Service};
use crate::model::{METRO_KM, Position, is_public, plural};

/// So many nodes are compared with all others, which keeps the work linear.
const SMALLEST_DISCS: usize = 100;

/// What is known of one address.
pub(super) struct Counts<'a> {
    pub(super) service: &'a Service<'a>,
    pub(super) discovery: &'a Discovery,
    /// Without those under a foreign name.
    pub(super) nodes: &'a [&'a Node],
    pub(super) identifiers: usize,
    /// In blocks.
    pub(super) routers: usize,
}

pub(super) struct Outcome {
    pub(super) verdict: Verdict,
    pub(super) reason: String,
    /// The bounds of the ACE paper's section 4.2.
    pub(super) in_lower_bound: bool,
    pub(super) in_upper_bound: bool,
}

pub(super) fn decide(counts: &Counts<'_>) -> Outcome {
    let vantage_points = counts.service.vantage_points.len();
    if !is_public(counts.service.address) && vantage_points > 1 {
        return Outcome {
            verdict: Verdict::Unknown,
            reason:
                "the address is private, so each vantage point may have reached a host of its own"
                    .to_owned(),
            in_lower_bound: false,
            in_upper_bound: false,
        };
    }
    // Among many vantage points some are always intercepted or misplaced, so one decides nothing.
    let is_solid = |node: &&Node| {
        node.seen_from.len() >= CORROBORATED || vantage_points <= FEW_POSITIONS.count()
    };
    let solid = Vec::from_iter(counts.nodes.iter().copied().filter(is_solid));
    let by_rtts = are_apart_by_rtts(&solid);
    let are_proven =
        counts.discovery.bounds().at_least > 1 || vantage_points <= FEW_POSITIONS.count();
    let in_lower_bound =
        by_rtts || are_proven && solid.len() > 1 && counts.identifiers > 1 && counts.routers > 1;
    let seen = counts.describe();
    let (verdict, reason) = match counts.nodes.len() {
        _ if by_rtts => (
            Verdict::Anycast,
            "its RTTs are too short for one place".to_owned(),
        ),
        count if in_lower_bound => (
            Verdict::Anycast,
            format!("{seen} fall into {count} separate nodes"),
        ),
        count if is_named_in_several_places(&solid) => (
            Verdict::Anycast,
            format!(
                "a naming rule puts its {} identifiers in {count} places",
                counts.identifiers
            ),
        ),
        2.. if counts.discovery.bounds().at_least == 1 && clients_share_a_town(counts.nodes) => (
            Verdict::Unknown,
            format!(
                "{seen}, but all their vantage points are in one town, as a pool of servers would have it"
            ),
        ),
        2.. => (
            Verdict::LikelyAnycast,
            counts.doubt_about_several_nodes(solid.len()),
        ),
        1 => counts.judge_one_node(),
        0 if counts.discovery.undecided.is_empty() => (
            Verdict::Unknown,
            "no vantage point got an answer from the service itself".to_owned(),
        ),
        0 => (
            Verdict::Unknown,
            "it answers, but with no identifier and no router".to_owned(),
        ),
    };
    Outcome {
        verdict,
        reason,
        in_lower_bound,
        in_upper_bound: counts.nodes.len() > 1,
    }
}

impl Counts<'_> {
    fn describe(&self) -> String {
        format!(
            "{} and {}",
            plural(self.identifiers, "identifier"),
            plural(self.routers, "router block")
        )
    }

    fn doubt_about_several_nodes(&self, solid: usize) -> String {
        let doubt = match (self.identifiers, self.routers) {
            _ if solid < 2 => "each node but one was seen from a single vantage point",
            (2.., _) => "one node with several servers would look the same",
            (_, 2..) => "one node with several routers would look the same",
            _ => "its RTTs suggest several places, but do not prove them",
        };
        format!("{}; {doubt}", self.describe())
    }

    fn judge_one_node(&self) -> (Verdict, String) {
        let node = self.nodes[0];
        let seen = self.describe();
        let unknown = |reason: &str| (Verdict::Unknown, reason.to_owned());
        let ranges = smallest_discs(
            self.service,
            self.service
                .sightings
                .iter()
                .enumerate()
                .filter(|(index, _)| !self.is_set_aside(*index))
                .map(|(index, _)| index),
        );
        let place = node.place.as_ref();
        let objecting = ranges
            .iter()
            .filter(|range| place.is_some_and(|place| !place.is_reached_by(range.disc)))
            .count();
        if !may_be_misplaced(objecting, ranges.len()) {
            return unknown(
                "some RTTs are too short for its one known place; it is anycast, or their positions are wrong",
            );
        }
        if let Some(place) = place.filter(|place| place.is_sharp()) {
            if self.discovery.bounds().has_hidden_nodes {
                return unknown(
                    "its routers or RTTs suggest several places, but do not prove them",
                );
            }
            let is_far = |km: f64| km > 2.0 * REGION_KM.get();
            let far = ranges.iter().filter(|range| {
                is_far(range.disc.centre.km_to(place.position)) && place.is_reached_by(range.disc)
            });
            if far.count() >= CORROBORATED {
                let (km, town) = (place.uncertainty_km.ceil(), place.label());
                let mut reason =
                    format!("RTTs from several regions fit one place, within {km} km of {town}");
                if objecting > 0 {
                    reason += &format!("; {} may be misplaced", plural(objecting, "vantage point"));
                }
                return (Verdict::Unicast, reason);
            }
        }
        let traced = node
            .members
            .iter()
            .map(|&member| &self.service.sightings[member]);
        let traced = traced.filter(|sighting| sighting.public_routers().next().is_some());
        let traced = count_vantage_points(traced.map(|sighting| sighting.point));
        let most_blocks = if self.identifiers > 0 {
            MOST_BLOCKS_OF_ONE_SITE.count()
        } else {
            1
        };
        // A word that only looks like a place may be in a name that all nodes share.
        let names_a_place = place.is_some_and(|place| {
            place.source == PlaceSource::NameAndTimes
                || place.source == PlaceSource::Name && node.basis == Basis::Rule
        });
        let has_sure_servers =
            self.identifiers > 1 && self.discovery.bounds().at_most == self.discovery.nodes.len();
        match node.seen_from.len() {
            ..CORROBORATED => unknown("one vantage point cannot tell anycast from unicast"),
            _ if has_sure_servers
                || self.identifiers > 1
                    && traced >= CORROBORATED
                    && self.routers <= most_blocks =>
            {
                (
                    Verdict::Unicast,
                    format!("{seen} belong to one node with several servers"),
                )
            }
            count if names_a_place || traced >= CORROBORATED && self.routers <= most_blocks => (
                Verdict::Unicast,
                format!("{seen}, from {count} vantage points"),
            ),
            _ if self.identifiers > 0 => unknown(&format!(
                "{seen}; nodes that share an identifier would look the same, and RTTs from \
                 vantage points with known positions would settle that"
            )),
            _ => unknown(
                "it has no identifier, and neither routers nor RTTs from several regions confine it to one place",
            ),
        }
    }

    fn is_set_aside(&self, sighting: usize) -> bool {
        let point = self
            .service
            .vantage_point(&self.service.sightings[sighting]);
        let set_aside = &self.discovery.set_aside;
        set_aside
            .binary_search_by(|aside| aside.vantage_point.cmp(point))
            .is_ok()
    }
}

/// Whether every node has vantage points with positions, and nearly all of those are in one town.
fn clients_share_a_town(nodes: &[&Node]) -> bool {
    let positions_of = |node: &&Node| -> Vec<Position> {
        node.seen_from
            .iter()
            .filter_map(|point| point.position)
            .collect()
    };
    let mut all: Vec<Position> = nodes.iter().flat_map(positions_of).collect();
    all.sort_unstable();
    let elsewhere = all
        .iter()
        .filter(|&&at| !are_one_town(at, all[all.len() / 2]));
    may_be_misplaced(elsewhere.count(), all.len())
        && nodes.iter().all(|node| !positions_of(node).is_empty())
}

/// A node that only RTTs show must have several vantage points, however few there are in all.
fn are_apart_by_rtts(nodes: &[&Node]) -> bool {
    let told = nodes.iter().filter(|node| {
        node.basis != Basis::Times || node.is_proven && node.seen_from.len() >= CORROBORATED
    });
    let mut anchors = Vec::from_iter(told.filter_map(|node| anchor(node.discs())));
    // If any two discs cannot meet, then hardly ever do all meet the smallest few.
    anchors.sort_unstable();
    anchors
        .iter()
        .take(SMALLEST_DISCS)
        .any(|a| anchors.iter().any(|b| !a.meets(*b)))
}

/// Two nodes that a rule names count as two places, unless their codes put them in one town.
fn is_named_in_several_places(nodes: &[&Node]) -> bool {
    let town = |node: &&Node| {
        let place = node.place.as_ref().filter(|place| place.is_claimed());
        place.map(|place| place.position)
    };
    let named = nodes
        .iter()
        .filter(|node| node.basis == Basis::Rule && !node.twin);
    let towns = Vec::from_iter(named.map(town));
    let is_other_town = |other: &Option<_>| {
        towns[0]
            .zip(*other)
            .is_none_or(|(a, b)| !a.is_within(METRO_KM, b))
    };
    towns.iter().skip(1).any(is_other_town)
}
