//! What ties servers together, apart from their routers.
//!
//! | tie | strong | weak |
//! |---|---|---|
//! | a naming rule | it is sure of the node | the number that it ignores may name the node |
//! | addresses as identifiers | they are in one block | |
//! | RTTs | | they put the whole service in one place, and the server has no router of its own |
//! | taking turns | within one flow, or for nearly all vantage points of both | for half of those of one |
//!
//! A tie is evidence and no law: steady routers and RTTs can outweigh it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use petgraph::unionfind::UnionFind;
use rustc_hash::FxHashMap;

use super::ServiceEvidence;
use super::servers::Server;
use crate::discovery::Sighting;
use crate::discovery::thresholds::{
    CORROBORATED, EXCEPTION_SHARE, SAME_MOMENT, SWITCHES_OF_A_BALANCER,
};
use crate::model::{Block, is_public};

/// Bounds the pairs that one vantage point makes. Longer lists are paired as a chain.
const MAX_SERVERS_IN_ALL_PAIRS: usize = 12;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) enum Strength {
    Weak,
    Strong,
}

/// Servers that have an equal tie are tied together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct Tie {
    pub(super) strength: Strength,
    number: usize,
}

#[derive(PartialEq, Eq, Hash)]
enum Cause<'a> {
    Name(&'a str, &'a str),
    /// With the rest of the name, since every cloud region has the same private blocks.
    AddressBlock(Block, String),
    OnePlace,
    /// With the first server of the set that takes turns.
    Balancer(usize),
    Pair(usize, usize),
}

/// The ties of each server.
pub(super) fn find(evidence: &ServiceEvidence<'_>, servers: &[Server<'_>]) -> Vec<Vec<Tie>> {
    let mut numbers = FxHashMap::default();
    let mut ties = vec![Vec::new(); servers.len()];
    let mut add = |server: usize, cause, strength| {
        let next = numbers.len();
        let number = *numbers.entry(cause).or_insert(next);
        ties[server].push(Tie { strength, number });
    };
    for (index, server) in servers.iter().enumerate() {
        for label in &server.labels {
            let (provider, node) = label.key();
            add(
                index,
                Cause::Name(provider, &label.reading.finest),
                Strength::Strong,
            );
            add(index, Cause::Name(provider, node), Strength::Weak);
        }
        let addresses = server
            .names
            .iter()
            .filter_map(|&name| evidence.names.all[name].address_within());
        for (address, rest) in addresses {
            add(
                index,
                Cause::AddressBlock(Block::of(address), rest),
                Strength::Strong,
            );
        }
    }
    for server in in_one_place(evidence, servers) {
        add(server, Cause::OnePlace, Strength::Weak);
    }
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
        let (fewer, more) = (
            servers[a].support.min(servers[b].support),
            servers[a].support.max(servers[b].support),
        );
        if points < CORROBORATED {
            continue;
        } else if points > CORROBORATED
            && (more - points) as f64 <= EXCEPTION_SHARE.get() * more as f64
        {
            balanced.union(a, b);
        } else if 2 * points >= fewer {
            add(a, Cause::Pair(a, b), Strength::Weak);
            add(b, Cause::Pair(a, b), Strength::Weak);
        }
    }
    for (server, root) in balanced.into_labeling().into_iter().enumerate() {
        if server != root {
            add(server, Cause::Balancer(root), Strength::Strong);
            add(root, Cause::Balancer(root), Strength::Strong);
        }
    }
    ties
}

/// The servers that nothing but their names sets apart, in a service that RTTs put in one place.
fn in_one_place(evidence: &ServiceEvidence<'_>, servers: &[Server<'_>]) -> Vec<usize> {
    if evidence.one_place.is_none() {
        return Vec::new();
    }
    let routers = |server: &Server<'_>| {
        let all = evidence
            .sightings(&server.members)
            .flat_map(Sighting::routers);
        BTreeSet::from_iter(all.copied().filter(|&router| is_public(router)))
    };
    let mut users = FxHashMap::<IpAddr, usize>::default();
    for router in servers.iter().flat_map(routers) {
        *users.entry(router).or_default() += 1;
    }
    let is_plain = |server: &Server<'_>| {
        let routers = routers(server);
        server.labels.is_empty()
            && server
                .names
                .iter()
                .all(|&name| !evidence.fits[name].is_alien())
            && (routers.is_empty() || routers.iter().any(|router| users[router] > 1))
    };
    Vec::from_iter((0..servers.len()).filter(|&server| is_plain(&servers[server])))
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
        let mut pairs = Vec::from_iter(runs.flat_map(alternating));
        pairs.sort_unstable();
        pairs.dedup();
        for pair in pairs {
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
    let mut results = Vec::from_iter(
        results
            .iter()
            .map(|(sighting, server)| (sighting.time, *server)),
    );
    results.sort_by_key(|result| result.0);
    let span = results[0].0.zip(results[results.len() - 1].0);
    let at_one_moment =
        span.is_none_or(|(first, last)| first.seconds_from(last) <= SAME_MOMENT.count() as u32);
    let mut servers = Vec::from_iter(results.iter().map(|result| result.1));
    servers.sort_unstable();
    servers.dedup();
    let partners = if servers.len() <= MAX_SERVERS_IN_ALL_PAIRS {
        servers.len()
    } else {
        1
    };
    let mut pairs = Vec::new();
    for (index, &a) in servers.iter().enumerate() {
        for &b in servers.iter().skip(index + 1).take(partners) {
            let mut turns = Vec::from_iter(
                results
                    .iter()
                    .map(|result| result.1)
                    .filter(|server| [a, b].contains(server)),
            );
            turns.dedup();
            if at_one_moment || turns.len() > SWITCHES_OF_A_BALANCER.count() {
                pairs.push((a, b));
            }
        }
    }
    pairs
}
