//! `interception`: something near the vantage point answers in the service's place.

use std::collections::{BTreeMap, BTreeSet};

use super::{Case, Kind};
use crate::discovery::merge::is_too_fast;
use crate::discovery::{Analysis, Reason, Sighting};
use crate::model::{Rtt, some_of};

/// A route change can make an honest answer a few times quicker than a later trace. So an answer with
/// one of the service's own names must be this many times quicker, and by this much.
const COPIED_NAME_FACTOR: f64 = 10.0;
const COPIED_NAME_MARGIN_MS: f64 = 20.0;

pub(super) fn check(case: &mut Case<'_>, analysis: &Analysis<'_>) {
    let reasons: BTreeMap<usize, Reason> = case
        .discovery
        .set_aside
        .iter()
        .map(|aside| (aside.sighting, aside.reason))
        .collect();
    let with_flag = |flag| {
        let matching = case
            .service
            .sightings
            .iter()
            .filter(|sighting| sighting.recursion_available() == Some(flag));
        matching
            .map(|sighting| sighting.point)
            .collect::<BTreeSet<_>>()
            .len()
    };
    let is_resolver =
        with_flag(true) > with_flag(false) && !case.service.sightings.iter().any(serves_zone);
    let mut found: BTreeMap<u32, (Vec<usize>, BTreeSet<String>)> = BTreeMap::new();
    for (index, sighting) in case.open() {
        let reason = reasons.get(&index).copied();
        let in_doubt = reason.is_some() || sighting.identifiers.is_empty();
        let mut lines = Vec::new();
        // A server of the operator's may have recursion left on. It still serves the zone as its own.
        let own_server = !in_doubt
            && (serves_zone(sighting) || case.reference.knows_router(sighting) == Some(true));
        let from_cache = sighting
            .zone()
            .is_some_and(|zone| zone.soa.is_some() && !zone.authoritative);
        if sighting.recursion_available() == Some(true)
            && !own_server
            && (!is_resolver || (from_cache && case.score.is_some()))
        {
            lines.push("the answer offers recursion, which the service does not".to_owned());
        }
        if reason == Some(Reason::OtherFlags) {
            lines.push("the answer offers no recursion, which the service does".to_owned());
        }
        let times = sighting
            .dns
            .and_then(|dns| dns.rtt)
            .zip(path_time(case, sighting));
        if let Some((answer, path)) = times.filter(|&(answer, path)| is_too_fast(answer, path))
            && (reason.is_some()
                || (answer.ms() * COPIED_NAME_FACTOR < path.ms()
                    && answer.ms() + COPIED_NAME_MARGIN_MS < path.ms()))
        {
            lines.push(format!(
                "the answer came in {answer}, but the path to the service takes {path}"
            ));
        }
        if let Some(name) = sighting
            .identifiers
            .iter()
            .find(|name| in_doubt && analysis.ubiquitous.contains(name))
        {
            lines.push(format!(
                "the name {name} answers for several unrelated services"
            ));
        }
        if !lines.is_empty() {
            let (members, evidence) = found.entry(sighting.point).or_default();
            members.push(index);
            evidence.extend(lines);
        }
    }
    for (members, evidence) in found.into_values() {
        report(case, &members, evidence.into_iter().collect());
    }
}

fn serves_zone(sighting: &Sighting<'_>) -> bool {
    sighting.zone().is_some_and(|zone| zone.authoritative)
}

fn path_time(case: &Case<'_>, sighting: &Sighting<'_>) -> Option<Rtt> {
    case.service.path_rtts[sighting.point as usize]
}

/// A real server's name, passed on by proxies, must not join their findings into one.
fn report(case: &mut Case<'_>, members: &[usize], evidence: Vec<String>) {
    case.report(Kind::Interception, members, evidence);
    let nodes = &case.discovery.nodes;
    let own: Vec<_> = members
        .iter()
        .filter_map(|&member| case.node_of[member])
        .map(|node| &nodes[node])
        .filter(|node| !node.foreign)
        .collect();
    if let Some(finding) = case.audit.findings.last_mut() {
        finding
            .identifiers
            .retain(|name| own.iter().all(|node| !node.identifiers.contains(name)));
    }
}

/// Foreign names that no other check explained: the trace, if any, shows no node of their own.
pub(super) fn check_foreign_names(case: &mut Case<'_>) {
    let discovery = case.discovery;
    let mut found: BTreeMap<_, Vec<usize>> = BTreeMap::new();
    for aside in discovery
        .set_aside
        .iter()
        .filter(|aside| !case.claimed[aside.sighting])
        .collect::<Vec<_>>()
    {
        match aside.reason {
            Reason::ForeignName | Reason::OtherProvider => found
                .entry(&aside.vantage_point)
                .or_default()
                .push(aside.sighting),
            Reason::ThinSupport | Reason::Unconfirmed => case.note(
                "some rare names, which may be interceptors; `nodes` lists them as set aside",
            ),
            _ => {}
        }
    }
    for members in found.into_values() {
        let sighting = &case.service.sightings[members[0]];
        let path = match sighting.routers() {
            [] => "no trace tells whether it is near the vantage point or a masquerading node",
            _ => "the trace shows no node of its own",
        };
        let line = format!(
            "the name {} is foreign to the service, and {path}",
            some_of(sighting.identifiers, 3)
        );
        report(case, &members, vec![line]);
    }
}
