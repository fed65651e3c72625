//! Finds interceptors whose names give nothing away.
//!
//! An interceptor answers the query, but a separate trace goes on to the real node. So its name turns
//! up behind that node's routers, seen by one vantage point where real servers are seen by many.

use rustc_hash::FxHashMap;

use super::Case;
use super::cluster::Clustering;
use super::mix::{Destinations, Way};
use super::servers::Server;
use crate::discovery::Reason;

/// Load balancers do not give one server under a tenth of what the usual one gets.
const THIN_FACTOR: usize = 10;

/// Names with at most this many witnesses are the ones in doubt.
const RARE_WITNESSES: usize = 2;

/// It takes this many proven strangers, and this many for each rare name that proved to be a node,
/// to judge the rare names that no trace speaks for.
const STRANGERS_TO_JUDGE_BY: usize = 5;
const STRANGERS_PER_NODE: usize = 3;

/// A node with this many witnesses has shown what its names are like.
const WITNESSES_FOR_A_PATTERN: usize = 5;

fn is_vouched(case: &Case<'_>, server: &Server<'_>) -> bool {
    server.variant != 0 || server.names.iter().any(|&name| case.fits[name].vouches())
}

/// For each server, why it is a stranger.
pub(super) fn by_support(
    case: &Case<'_>,
    servers: &[Server<'_>],
    clustering: &Clustering,
) -> Vec<Option<Reason>> {
    let destinations = Destinations::of(clustering.mixes.iter().enumerate());
    let groups = clustering.groups();
    let usual: FxHashMap<usize, usize> = groups
        .iter()
        .map(|(&group, own)| (group, usual_support(servers, own)))
        .collect();
    let mut reasons = vec![None; servers.len()];
    let (mut rare_nodes, mut untraced) = (0, Vec::new());
    for (&group, own) in &groups {
        let ways: Vec<Way> = clustering.mixes[group]
            .counts()
            .map(|(way, _)| way)
            .collect();
        let owners: Vec<usize> = ways
            .iter()
            .filter_map(|&way| destinations.owner(way))
            .collect();
        // A group without a router of its own is measured against the one whose routers it uses.
        let host = match owners.contains(&group) {
            true => None,
            false => owners.iter().map(|owner| usual[owner]).max(),
        };
        for &index in own
            .iter()
            .filter(|&&index| !is_vouched(case, &servers[index]))
        {
            let support = servers[index].support;
            if support * THIN_FACTOR <= host.unwrap_or(0).max(usual[&group]) {
                reasons[index] = Some(Reason::ThinSupport);
            } else if support <= RARE_WITNESSES && own.len() == 1 {
                match owners.contains(&group) {
                    true => rare_nodes += 1,
                    false => untraced.push(index),
                }
            }
        }
    }
    let strangers = reasons.iter().flatten().count();
    if strangers >= STRANGERS_TO_JUDGE_BY.max(STRANGERS_PER_NODE * rare_nodes) {
        for index in untraced {
            reasons[index] = Some(Reason::Unconfirmed);
        }
    }
    reasons
}

/// The support of the server that the middle vantage point saw.
fn usual_support(servers: &[Server<'_>], group: &[usize]) -> usize {
    let mut supports: Vec<usize> = group.iter().map(|&index| servers[index].support).collect();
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
    case: &Case<'_>,
    servers: &[Server<'_>],
    clustering: &Clustering,
    reasons: &mut [Option<Reason>],
) {
    let node_of = |index: usize| {
        servers[index]
            .labels
            .first()
            .filter(|_| servers[index].inferred)
    };
    let mut support: FxHashMap<&str, usize> = FxHashMap::default();
    for (index, server) in servers.iter().enumerate() {
        if let Some(label) = node_of(index) {
            let own = if reasons[index].is_none() {
                server.support
            } else {
                0
            };
            *support.entry(&label.reading.node).or_default() += own;
        }
    }
    for own in clustering.groups().into_values() {
        let support_of =
            |index: usize| node_of(index).map(|label| support[label.reading.node.as_str()]);
        let established = own.iter().filter_map(|&index| support_of(index)).max()
            >= Some(WITNESSES_FOR_A_PATTERN);
        for &index in &own {
            let placed = node_of(index).is_some_and(|label| label.reading.place.is_some());
            if established
                && support_of(index) == Some(1)
                && !placed
                && !is_vouched(case, &servers[index])
            {
                reasons[index] = Some(Reason::ThinSupport);
            } else if support_of(index) > Some(RARE_WITNESSES) || placed {
                // A rare server is no stranger if its name puts it in a node that others saw.
                reasons[index] = None;
            }
        }
    }
}
