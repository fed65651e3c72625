//! Nodes that may hide in one that was found, because nothing in their answers tells them apart.
//!
//! Many operators give every server the same name, or none. One such node with several routers (the
//! ACE paper's T2) then looks like several nodes (T5), unless RTTs are there to decide. What they leave
//! undecided is counted here, and goes into `at_most`.

use std::collections::BTreeMap;
use std::net::IpAddr;

use petgraph::unionfind::UnionFind;

use super::ServiceEvidence;
use crate::discovery::latency::{is_in_town, places_on_poor_routes, smallest_discs};
use crate::model::{Block, Disc, METRO_KM};

/// What the routers of one unknown node have in common.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Entrance {
    Block(Block),
    /// The block is shared with unrelated networks, so only the router itself counts.
    OnExchange(IpAddr),
}

impl Entrance {
    pub(super) fn of(evidence: &ServiceEvidence<'_>, router: IpAddr) -> Self {
        match evidence.knowledge.exchanges.of(router) {
            Some(_) => Self::OnExchange(router),
            None => Self::Block(Block::of(router)),
        }
    }
}

/// The further nodes that may give the name which all of a service's nodes could share.
/// `is_split` says that RTTs have already shown this name in several places.
pub(super) fn behind_one_name(
    evidence: &ServiceEvidence<'_>,
    members: &[usize],
    is_split: bool,
) -> usize {
    let by_routers = unplaced_ways_in(evidence, members, |router| Entrance::of(evidence, router));
    if !is_split && evidence.one_place.is_some() {
        return by_routers;
    }
    let ranges = smallest_discs(evidence.service, members.iter().copied());
    by_routers.max(places_on_poor_routes(&ranges).saturating_sub(1))
}

/// The further nodes behind one block of routers. A carrier numbers its links to many towns from one block.
pub(super) fn behind_one_block(evidence: &ServiceEvidence<'_>, members: &[usize]) -> usize {
    let by_routers = unplaced_ways_in(evidence, members, |router| router);
    match &smallest_discs(evidence.service, members.iter().copied())[..] {
        [] => by_routers,
        ranges => by_routers.min(places_on_poor_routes(ranges) - 1),
    }
}

/// How many of the ways into a node, beyond the first, may lead to another town.
/// Two ways that one vantage point took are one.
fn unplaced_ways_in<Way: Ord>(
    evidence: &ServiceEvidence<'_>,
    members: &[usize],
    way: impl Fn(IpAddr) -> Way,
) -> usize {
    let mut numbers = BTreeMap::new();
    let mut taken = Vec::new();
    for (&member, sighting) in members.iter().zip(evidence.sightings(members)) {
        for router in sighting.public_routers() {
            let next = numbers.len();
            let number = *numbers.entry(way(router)).or_insert(next);
            taken.push((sighting.point, number, member));
        }
    }
    taken.sort_unstable();
    let mut same = UnionFind::new(numbers.len());
    for pair in taken.windows(2).filter(|pair| pair[0].0 == pair[1].0) {
        same.union(pair[0].1, pair[1].1);
    }
    let mut ways = BTreeMap::<usize, Vec<usize>>::new();
    for (_, number, member) in taken {
        ways.entry(same.find_mut(number)).or_default().push(member);
    }
    let town = evidence.anchor_of(members).filter(|&disc| is_in_town(disc));
    let is_here = |own: Option<Disc>| match town.zip(own.filter(|&disc| is_in_town(disc))) {
        Some((town, own)) => town.centre.is_within(2.0 * METRO_KM, own.centre),
        None => evidence.one_place.is_some(),
    };
    let anchors = ways.values().map(|own| evidence.anchor_of(own));
    let elsewhere = anchors.filter(|&anchor| !is_here(anchor)).count();
    elsewhere.min(ways.len().saturating_sub(1))
}
