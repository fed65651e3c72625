//! Whether the servers of two groups take turns, as those behind one load balancer do.

use std::collections::{BTreeMap, BTreeSet};

use petgraph::unionfind::UnionFind;

use super::{Factor, Pair};
use crate::discovery::Sighting;
use crate::discovery::merge::ServiceEvidence;
use crate::discovery::merge::profile::{Strength, TieKind};
use crate::discovery::merge::servers::Server;
use crate::discovery::thresholds::{
    CORROBORATED, EXCEPTION_SHARE, SAME_MOMENT, SOURCE_HASH_SHARE, SWITCHES_OF_A_BALANCER,
};

/// Bounds the pairs that one vantage point makes. Longer lists are paired as a chain.
const MAX_SERVERS_IN_ALL_PAIRS: usize = 12;

pub(super) fn weigh(pair: &Pair<'_>, are_named_alike: bool) -> Option<Factor> {
    let Pair { a, b, .. } = pair;
    if let (Some(strength), None) = (pair.tie(TieKind::Turns), pair.without_sprayed) {
        let reason = "they take turns, as behind a load balancer";
        return Factor::weighing(strength.log_odds(), reason);
    }
    let flows = a.further_flows + b.further_flows;
    let is_explained = are_named_alike || pair.share_a_router || pair.tie(TieKind::Town).is_some();
    if flows == 0 || is_explained || !a.can_be_told_from(b) || a.common_points(b).next().is_some() {
        return None;
    }
    // A balancer spreads a vantage point's flows over its servers, unless it hashes only the address.
    let by_address = SOURCE_HASH_SHARE.get();
    let chance = by_address + (1.0 - by_address) * 0.5f64.powf(flows as f64);
    let reason = "no vantage point saw both on its several flows";
    Factor::weighing(chance.ln(), reason)
}

/// Turns within one flow tie servers strongly, and so do turns for nearly all vantage points of both.
/// Turns for half of those of one tie them weakly. A cause is a pair of servers, or twice the first of a set.
pub(super) fn ties(
    evidence: &ServiceEvidence<'_>,
    servers: &[Server<'_>],
) -> Vec<(usize, (usize, usize), Strength)> {
    let mut ties = Vec::new();
    let mut server_of = vec![None; evidence.service.sightings.len()];
    for (index, server) in servers.iter().enumerate() {
        for &member in &server.members {
            server_of[member] = Some(index);
        }
    }
    let mut balanced = UnionFind::new(servers.len());
    for (a, b) in turns_within_flows(evidence, &server_of) {
        balanced.union(a, b);
    }
    for ((a, b), points) in turns_between_flows(evidence, &server_of) {
        let fewer = servers[a].support.min(servers[b].support);
        let more = servers[a].support.max(servers[b].support);
        if points > CORROBORATED && (more - points) as f64 <= EXCEPTION_SHARE.get() * more as f64 {
            balanced.union(a, b);
        } else if points >= CORROBORATED && 2 * points >= fewer {
            ties.extend([a, b].map(|server| (server, (a, b), Strength::Weak)));
        }
    }
    for (server, root) in balanced.into_labeling().into_iter().enumerate() {
        if server != root {
            ties.extend([server, root].map(|server| (server, (root, root), Strength::Strong)));
        }
    }
    ties
}

/// The servers that took turns on one flow along one route.
fn turns_within_flows(
    evidence: &ServiceEvidence<'_>,
    server_of: &[Option<usize>],
) -> Vec<(usize, usize)> {
    let mut pairs = Vec::new();
    let mut previous = None;
    for (sighting, &server) in evidence.service.sightings.iter().zip(server_of) {
        if sighting.turn == 0 {
            previous = None;
        }
        pairs.extend(previous.zip(server));
        previous = server.or(previous);
    }
    pairs
}

/// For each pair of servers, the number of vantage points for which they took turns from flow to flow.
fn turns_between_flows(
    evidence: &ServiceEvidence<'_>,
    server_of: &[Option<usize>],
) -> BTreeMap<(usize, usize), usize> {
    let mut counts = BTreeMap::new();
    let all = evidence.service.sightings.iter().zip(server_of);
    let named = all.filter_map(|(sighting, server)| Some((sighting, (*server)?)));
    let named = Vec::from_iter(named.filter(|(sighting, _)| !sighting.unsteady));
    for own in named.chunk_by(|a, b| a.0.point == b.0.point) {
        let runs = own.chunk_by(|a, b| a.0.is_new == b.0.is_new);
        for pair in runs.flat_map(alternating).collect::<BTreeSet<_>>() {
            *counts.entry(pair).or_default() += 1;
        }
    }
    counts
}

/// The pairs of servers that alternate in one vantage point's results.
fn alternating(results: &[(&Sighting<'_>, usize)]) -> Vec<(usize, usize)> {
    if results.iter().all(|result| result.1 == results[0].1) {
        return Vec::new();
    }
    let mut results = results.to_vec();
    results.sort_by_key(|(sighting, _)| sighting.time);
    let span = results[0].0.time.zip(results[results.len() - 1].0.time);
    let at_one_moment =
        span.is_none_or(|(first, last)| first.seconds_from(last) <= SAME_MOMENT.count() as u32);
    let in_order = || results.iter().map(|&(_, server)| server);
    let servers: BTreeSet<usize> = in_order().collect();
    let are_few = servers.len() <= MAX_SERVERS_IN_ALL_PAIRS;
    let partners = if are_few { servers.len() } else { 1 };
    let mut pairs = Vec::new();
    for &a in &servers {
        for &b in servers.range(a + 1..).take(partners) {
            let mut turns: Vec<usize> = in_order().filter(|one| [a, b].contains(one)).collect();
            turns.dedup();
            if at_one_moment || turns.len() > SWITCHES_OF_A_BALANCER.count() {
                pairs.push((a, b));
            }
        }
    }
    pairs
}
