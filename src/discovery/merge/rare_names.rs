//! Finds interceptors whose names give nothing away.
//!
//! An interceptor answers the query, but a separate trace goes on to the real node. So its name turns
//! up behind that node's routers, seen by one vantage point where real servers are seen by many.

use rustc_hash::FxHashMap;

use super::ServiceEvidence;
use super::cluster::Clustering;
use super::mix::Destinations;
use super::servers::{Server, ServerId};
use crate::discovery::Reason;
use crate::discovery::thresholds::{
    CASES_FOR_A_PATTERN, CORROBORATED, OWN_STYLE_SHARE, PATTERN_MAJORITY, THIN_FACTOR,
};
use crate::model::Block;

fn is_vouched(evidence: &ServiceEvidence<'_>, server: &Server<'_>) -> bool {
    server.variant != 0
        || server
            .names
            .iter()
            .any(|&name| evidence.fits[name].vouches())
}

/// For each server, why it is taken for an interceptor.
pub(super) fn by_support(
    evidence: &ServiceEvidence<'_>,
    servers: &[Server<'_>],
    clustering: &Clustering,
) -> Vec<Option<Reason>> {
    let destinations = Destinations::of(
        clustering
            .profiles
            .iter()
            .map(|profile| profile.routers.counts()),
    );
    let groups = clustering.groups();
    let usual = FxHashMap::from_iter(
        groups
            .iter()
            .map(|(group, own)| (group.0, usual_support(servers, own))),
    );
    let has_company = company(evidence, servers);
    let mut reasons = vec![None; servers.len()];
    let mut rare_with_own_router = 0;
    let mut rare_untraced = Vec::new();
    let mut small_groups = 0;
    for (group, own) in &groups {
        let routers = clustering.profiles[group.0].routers.counts();
        let owners = Vec::from_iter(routers.filter_map(|(router, _)| destinations.owner(router)));
        let has_own_router = owners.contains(&group.0);
        // A group without a router of its own is measured against the one whose routers it uses.
        let hosts = owners.iter().filter(|_| !has_own_router).chain([&group.0]);
        let expected = hosts.map(|host| usual[host]).max().unwrap_or(0);
        let total: usize = own.iter().map(|&server| servers[server].support).sum();
        small_groups += usize::from(total > CORROBORATED && total as f64 <= THIN_FACTOR.get());
        for &server in own
            .iter()
            .filter(|&&server| !is_vouched(evidence, &servers[server]) && !has_company[server.0])
        {
            let support = servers[server].support;
            if support as f64 * THIN_FACTOR.get() <= expected as f64 {
                reasons[server.0] = Some(Reason::ThinSupport);
            } else if support <= CORROBORATED && own.len() == 1 {
                match has_own_router {
                    true => rare_with_own_router += 1,
                    false => rare_untraced.push(server),
                }
            }
        }
    }
    let outnumbers = |cases: usize, others: usize| {
        cases as f64
            >= CASES_FOR_A_PATTERN
                .get()
                .max(PATTERN_MAJORITY.get() * others as f64)
    };
    // Catchments come in all sizes. Many names with one vantage point, beside large nodes and none in
    // between, are the interceptors that any large set of vantage points has.
    let stand_apart = outnumbers(rare_untraced.len(), small_groups + rare_with_own_router)
        && rare_untraced.len() as f64
            <= OWN_STYLE_SHARE.get() * evidence.service.vantage_points.len() as f64;
    if stand_apart || outnumbers(reasons.iter().flatten().count(), rare_with_own_router) {
        for server in rare_untraced {
            reasons[server.0] = Some(Reason::Unconfirmed);
        }
    }
    reasons
}

/// For each server, whether something other than routers ties it to others: a balancer that took
/// turns with it, or a block of server addresses that several vantage points saw.
fn company(evidence: &ServiceEvidence<'_>, servers: &[Server<'_>]) -> Vec<bool> {
    let block = |server: &Server<'_>| {
        server
            .names
            .iter()
            .find_map(|&name| evidence.names.all[name].address())
            .map(Block::of)
    };
    let mut support = FxHashMap::<Block, usize>::default();
    for server in servers {
        if let Some(block) = block(server) {
            *support.entry(block).or_default() += server.support;
        }
    }
    let has_company = |server: &Server<'_>| {
        let in_block = block(server).is_some_and(|block| {
            support[&block] as f64 >= THIN_FACTOR.get() * server.support as f64
        });
        in_block
            || evidence
                .sightings(&server.members)
                .any(|sighting| sighting.turn > 0)
    };
    servers.iter().map(has_company).collect()
}

/// The support of the server that the middle vantage point saw.
fn usual_support(servers: &[Server<'_>], group: &[ServerId]) -> usize {
    let mut supports = Vec::from_iter(group.iter().map(|&server| servers[server].support));
    supports.sort_unstable();
    let half = supports.iter().sum::<usize>().div_ceil(2);
    let mut seen = 0;
    let middle = supports.into_iter().find(|support| {
        seen += support;
        seen >= half
    });
    middle.unwrap_or(0)
}

/// Adds the lone names that routers put in one node and an inferred rule would make a node of their own.
///
/// A name with the service's words or a place code is believed; one that only has the shape is not.
pub(super) fn by_name(
    evidence: &ServiceEvidence<'_>,
    servers: &[Server<'_>],
    clustering: &Clustering,
    reasons: &mut [Option<Reason>],
) {
    let reading = |server: ServerId| {
        let label = servers[server]
            .labels
            .first()
            .filter(|_| servers[server].inferred);
        label.map(|label| &label.reading)
    };
    let mut support: FxHashMap<&str, usize> = FxHashMap::default();
    for server in (0..servers.len()).map(ServerId) {
        if let Some(reading) = reading(server) {
            let own = reasons[server.0].map_or(servers[server].support, |_| 0);
            *support.entry(&reading.node).or_default() += own;
        }
    }
    let support_of = |server| reading(server).map(|reading| support[reading.node.as_str()]);
    for group in clustering.groups().into_values() {
        let largest = group.iter().filter_map(|&server| support_of(server)).max();
        let established = largest >= Some(CASES_FOR_A_PATTERN.count());
        for &server in &group {
            let placed = reading(server).is_some_and(|reading| reading.place.is_some());
            if established
                && support_of(server) == Some(1)
                && !placed
                && !is_vouched(evidence, &servers[server])
            {
                reasons[server.0] = Some(Reason::ThinSupport);
            } else if support_of(server) > Some(CORROBORATED) || placed {
                // A rare server is no interceptor if its name puts it in a node that others saw.
                reasons[server.0] = None;
            }
        }
    }
}
