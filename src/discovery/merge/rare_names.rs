//! Finds interceptors whose names give nothing away.
//!
//! An interceptor answers the query, but a separate trace goes on to the real node. So its name turns
//! up behind that node's routers, seen by one vantage point where real servers are seen by many.

use rustc_hash::{FxHashMap, FxHashSet};

use super::ServiceEvidence;
use super::cluster::{Clustering, GroupId};
use super::mix::Destinations;
use super::profile::{Tie, TieKind};
use super::servers::{Server, ServerId};
use crate::discovery::Reason;
use crate::discovery::thresholds::{
    CASES_FOR_A_PATTERN, CORROBORATED, OWN_STYLE_SHARE, THIN_FACTOR,
};
use crate::model::Landmark;

/// For each server, why it is taken for an interceptor.
pub(super) fn find(
    evidence: &ServiceEvidence<'_>,
    servers: &[Server<'_>],
    clustering: &Clustering<'_>,
) -> Vec<Option<Reason>> {
    let profiles = clustering.profiles.iter();
    let destinations = Destinations::of(profiles.map(|profile| profile.routers.counts()));
    let groups = clustering.groups();
    let with_usual = |(group, own): (&GroupId, &Vec<_>)| (group.0, usual_support(servers, own));
    let usual: FxHashMap<usize, usize> = groups.iter().map(with_usual).collect();
    let is_believed = believed(evidence, servers, clustering);
    let mut reasons = vec![None; servers.len()];
    let mut rare_untraced = Vec::new();
    let mut most_interceptors = 0.0;
    for (group, own) in &groups {
        let routers = clustering.profiles[group.0].routers.counts();
        let owners = Vec::from_iter(routers.filter_map(|(router, _)| destinations.owner(router)));
        let has_own_router = owners.contains(&group.0);
        // A group without a router of its own is measured against the one whose routers it uses.
        let hosts = owners.iter().filter(|_| !has_own_router).chain([&group.0]);
        let expected = hosts.map(|host| usual[host]).max().unwrap_or(0);
        let total: usize = own.iter().map(|&server| servers[server].support).sum();
        // Any large set of vantage points has interceptors. But each small node makes a smaller one likelier.
        if total > CORROBORATED || has_own_router {
            most_interceptors += OWN_STYLE_SHARE.get() * total as f64 - 1.0 / total as f64;
        }
        for &server in own.iter().filter(|server| !is_believed[server.0]) {
            let support = servers[server].support;
            if support as f64 * THIN_FACTOR.get() <= expected as f64 {
                reasons[server.0] = Some(Reason::ThinSupport);
            } else if support <= CORROBORATED && own.len() == 1 && !has_own_router {
                rare_untraced.push(server);
            }
        }
    }
    // A few rare names show no pattern, and far more than that are the service's own. In between, a part
    // of them is set aside, so that one more name never tips them all.
    let cases = (rare_untraced.len() + reasons.iter().flatten().count()) as f64;
    let surplus = (rare_untraced.len() as f64 - most_interceptors).max(0.0);
    let set_aside =
        (most_interceptors - surplus / 2.0).min(2.0 * cases - CASES_FOR_A_PATTERN.get());
    rare_untraced.sort_by_key(|&server| servers[server].support);
    for server in rare_untraced.into_iter().take(set_aside as usize) {
        reasons[server.0] = Some(Reason::Unconfirmed);
    }
    reasons
}

/// For each server, whether it is the service's however seldom it was seen: by its name, its content,
/// or a tie to servers that others saw.
fn believed(
    evidence: &ServiceEvidence<'_>,
    servers: &[Server<'_>],
    clustering: &Clustering<'_>,
) -> Vec<bool> {
    let mut support = FxHashMap::<Tie, usize>::default();
    for (server, ties) in servers.iter().zip(&clustering.ties) {
        for &tie in ties.iter().collect::<FxHashSet<_>>() {
            *support.entry(tie).or_default() += server.support;
        }
    }
    let is_believed = |(server, ties): (&Server<'_>, &Vec<Tie>)| {
        let has_company = |tie: &Tie| match tie.kind {
            // A public resolver has many addresses in one block too.
            TieKind::Name if server.labels.is_empty() => {
                support[tie] >= THIN_FACTOR.count() * server.support
            }
            TieKind::Name => support[tie] >= server.support + CORROBORATED,
            kind => kind == TieKind::Turns,
        };
        let names_a_city = server.labels.iter().any(|label| {
            let code = label.reading.node.trim_end_matches(char::is_numeric);
            (evidence.knowledge.gazetteer.find(code)).is_some_and(Landmark::serves_a_city)
        });
        server.variant != 0
            || server.is_vouched(evidence)
            || names_a_city
            || ties.iter().any(has_company)
    };
    let each = servers.iter().zip(&clustering.ties);
    each.map(is_believed).collect()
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
