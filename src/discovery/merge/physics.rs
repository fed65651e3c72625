//! Physics outranks names, routers and blocks. This is the one place that holds every node to it.
//!
//! [`split`] divides sightings whose RTTs cannot come from one place: the ACE paper's T5, which it
//! could not tell from T2. [`settle`] takes out of a node the members that cannot have reached it.

use rustc_hash::FxHashMap;
use tracing::debug;

use super::cluster::Clustering;
use super::explain::{self, Described};
use super::mix::{Destinations, Mix, Shared, blocks_of, routers_of};
use super::servers::{Server, ServerId};
use super::{Draft, Drafts, ServiceEvidence, hidden};
use crate::discovery::latency::{
    Routes, Spot, find_spots, misplaced_among, only_linked, smallest_discs,
};
use crate::discovery::thresholds::{CORROBORATED, EXCEPTION_SHARE};

pub(super) fn split_groups(
    evidence: &ServiceEvidence<'_>,
    servers: &[Server<'_>],
    clustering: &Clustering<'_>,
) -> Drafts {
    let mut drafts = Drafts::default();
    let groups = clustering.groups();
    // With one group, nothing shows that names tell nodes apart.
    let is_only_group = groups.len() == 1;
    for group in groups.into_values() {
        let own = || group.iter().map(|&server| &servers[server]);
        let mut members = Vec::from_iter(own().flat_map(|server| &server.members).copied());
        members.sort_unstable();
        members.dedup();
        let parts = split(evidence, members, &mut drafts.possible_others);
        let is_split = parts.len() > 1;
        let mut doubtful_joins = clustering.doubtful_joins(&group);
        let names = || evidence.describe(own());
        if group.len() > 1 {
            debug!("joined {}; {doubtful_joins} joins are in doubt", names());
        }
        if is_split {
            debug!("split {} into {} places by RTTs", names(), parts.len());
        }
        let may_be_common =
            is_split || is_only_group && own().all(|server| server.labels.is_empty());
        let is_minor = minor_parts(evidence, &parts);
        for (members, rests_on_positions) in parts.into_iter().zip(is_minor) {
            let hidden_nodes =
                may_be_common.then(|| hidden::behind_one_name(evidence, &members, is_split));
            let is_here = |member: &usize| members.binary_search(member).is_ok();
            let mut servers_here = group.clone();
            servers_here.retain(|&server| servers[server].members.iter().any(is_here));
            let ties_of = |server: &ServerId| &clustering.ties[server.0];
            drafts.all.push(Draft {
                ties: servers_here.iter().flat_map(ties_of).copied().collect(),
                servers: servers_here,
                members,
                doubtful_joins: std::mem::take(&mut doubtful_joins),
                hidden_nodes: hidden_nodes.unwrap_or(0),
                rests_on_positions,
                split_by_rtts: is_split,
                ..Draft::default()
            });
        }
    }
    drafts
}

/// For each part of a split, whether it is not the first, and has no steady router of its own.
pub(super) fn minor_parts(evidence: &ServiceEvidence<'_>, parts: &[Vec<usize>]) -> Vec<bool> {
    if parts.len() == 1 {
        return vec![false];
    }
    let mixes = parts.iter().map(|part| evidence.mix(part, routers_of));
    let mixes: Vec<Mix> = mixes.collect();
    let destinations = Destinations::of(mixes.iter().map(Mix::counts));
    let is_minor = |part: usize| {
        let mut steady = mixes[part].counts().filter(|used| used.1 >= CORROBORATED);
        part > 0 && !steady.any(|(router, _)| destinations.owner(router) == Some(part))
    };
    (0..parts.len()).map(is_minor).collect()
}

/// Divides sorted sightings by place. Those that fit several places are left out.
pub(super) fn split(
    evidence: &ServiceEvidence<'_>,
    members: Vec<usize>,
    possible_others: &mut usize,
) -> Vec<Vec<usize>> {
    let ranges = smallest_discs(evidence.service, members.iter().copied());
    let found = find_spots(&ranges, Routes::Straight, |spot| {
        evidence.neighbours.confirm_throughout(spot)
    });
    if found.doubtful as f64 > misplaced_among(evidence.service.vantage_points.len()).max(1.0) {
        *possible_others += found.doubtful;
    }
    let mut spots = found.supported;
    spots.sort_by_key(|spot| std::cmp::Reverse(spot.ranges.len()));
    let mut accepted: Vec<(Spot, Mix)> = Vec::new();
    for spot in spots {
        let sightings = Vec::from_iter(spot.ranges.iter().map(|range| range.sighting));
        let routers = evidence.mix(&sightings, routers_of);
        // Vantage points that came through a larger place's routers are there, whatever position they claim.
        let is_elsewhere =
            |(_, larger): &(Spot, Mix)| larger.log_odds(&routers, &Shared::default()) > 0.0;
        if accepted.iter().any(is_elsewhere) {
            continue;
        }
        // Two probes that one owner moved together must not split a well-seen node.
        let supporters = spot.supporters().count();
        let is_enough = supporters > CORROBORATED
            || routers.total() >= CORROBORATED
            || supporters as f64 >= EXCEPTION_SHARE.get() * ranges.len() as f64;
        if accepted.is_empty() || is_enough {
            accepted.push((spot, routers));
        } else {
            *possible_others += 1;
        }
    }
    if accepted.len() < 2 {
        return vec![members];
    }
    share_out(evidence, &members, &accepted)
}

/// Gives each sighting to a place, by its disc or else its router.
fn share_out(
    evidence: &ServiceEvidence<'_>,
    members: &[usize],
    places: &[(Spot, Mix)],
) -> Vec<Vec<usize>> {
    let destinations = Destinations::of(places.iter().map(|(_, routers)| routers.counts()));
    let seeds = Vec::from_iter(places.iter().map(|(spot, _)| spot.seed()));
    let mut proven = FxHashMap::default();
    for (place, (spot, _)) in places.iter().enumerate() {
        proven.extend(spot.ranges.iter().map(|range| (range.sighting, place)));
    }
    let mut parts = vec![Vec::new(); places.len()];
    for &member in members {
        let sighting = &evidence.service.sightings[member];
        let place = (proven.get(&member).copied())
            .or_else(|| routers_of(sighting).find_map(|router| destinations.owner(router)))
            .or_else(|| only_linked(sighting.disc()?, &seeds, Routes::Straight));
        if let Some(place) = place {
            parts[place].push(member);
        }
    }
    parts
}

/// Takes out of a placed node the members whose RTT is too short to have reached it.
pub(super) fn settle<'a>(
    evidence: &ServiceEvidence<'_>,
    servers: &[Server<'a>],
    draft: &mut Draft,
    described: Described<'a>,
    impossible: &mut Vec<usize>,
) -> Described<'a> {
    let Some(place) = described.node.place.clone() else {
        return described;
    };
    let is_possible = |&member: &usize| {
        let disc = evidence.service.sightings[member].disc();
        disc.is_none_or(|disc| place.is_reached_by(disc))
    };
    let (possible, others): (Vec<usize>, Vec<usize>) =
        draft.members.iter().copied().partition(is_possible);
    // Where the objections outweigh the other RTTs, the place has a conflict and the node stays whole.
    if others.is_empty() || possible.is_empty() || place.conflict.is_some() && place.is_claimed() {
        return described;
    }
    let (count, town) = (others.len(), place.label());
    debug!("{count} observations are left out of {town}, since their RTTs are too short for it");
    // Among few vantage points a wrong position is unlikely, so one behind other routers may show a node.
    let [ours, theirs] = [&possible, &others].map(|own| evidence.mix(own, blocks_of));
    let are_few = misplaced_among(evidence.service.vantage_points.len()) < 1.0;
    draft.hidden_nodes +=
        usize::from(are_few && theirs.total() > 0 && ours.crossings(&theirs) == 0);
    impossible.extend(others);
    draft.members = possible;
    let mut settled = explain::describe(evidence, servers, draft);
    settled.node.place = Some(place);
    settled.node.possible_place = described.node.possible_place;
    settled.node.reasons = described.node.reasons;
    settled
}
