//! `route`: a BGP route to the service that is invalid, or whose origin or length nobody expects, or the
//! loss of the operator's own.
//!
//! Several origins are normal (RFC 6382), so a route is judged against the RPKI, the operator's list
//! and earlier routes, and never against the other routes.
//!
//! A peer that sends several paths (ADD-PATH) has lost its route only when it has withdrawn them
//! all, and a shorter prefix of the same origin still counts as a route. Files take effect in the
//! order of their times. A route that a later table lacks is withdrawn, if its peer has other
//! routes there.

mod origins;
mod visibility;

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;
use serde::Serialize;

use self::origins::{Expected, Route, SEVERAL_PEER_NETWORKS, covering_routes, time_of_run};
use self::visibility::Visibility;
use crate::audit::check::Mark;
use crate::audit::evidence::{Evidence, RouteFault, origin_name};
use crate::audit::facts::Facts;
use crate::audit::fault::{Fault, Origin, Outcome};
use crate::audit::kind::{Blame, Kind};
use crate::discovery::vetting::Group;
use crate::model::{Asn, RouteTable, SAME_ROUTING_TIME, Time, Validity, networks_of};

/// One prefix that covers a service.
#[derive(Serialize)]
pub(crate) struct RouteRow {
    pub(crate) address: IpAddr,
    pub(crate) prefix: IpNet,
    pub(crate) origins: Vec<Asn>,
    pub(crate) peers: usize,
    /// The worst among its origins. `None` without RPKI data.
    pub(crate) rpki: Option<Validity>,
    /// Those of the peers that have withdrawn it, and have no route to it left.
    pub(crate) withdrawn_peers: usize,
    pub(crate) last_seen: Option<Time>,
    /// It is unexpected, but too few peers see it for a finding.
    #[serde(skip)]
    pub(crate) is_unconfirmed: bool,
}

/// It stands where no fault is raised.
fn mark(facts: &Facts<'_>, routes: &[Route<'_>], visibility: Option<&Visibility>) -> Mark {
    let newest = routes.iter().filter_map(|route| route.seen.last_seen).max();
    let is_outdated = newest
        .zip(time_of_run(facts))
        .is_some_and(|(newest, measured)| newest.seconds_from(measured) > SAME_ROUTING_TIME);
    let marks = routes.iter().map(|route| match route.fault {
        Some(_) => Mark::Doubt("one peer has an unexpected route, which may be local to that peer"),
        None if is_outdated => Mark::Unchecked("the routes are more than two days older or newer than the measurement"),
        None if route.outdated.is_some() => Mark::Unchecked("the VRPs have expired, or are not of the routes' time"),
        None if route.is_vouched_for() => Mark::Pass("its routes have the expected origins"),
        None => Mark::Unchecked("nothing says which origins are right (--vrps, --baseline-routes, or origins in the list)"),
    });
    let withdrawn = visibility.filter(|one| one.is_in_doubt()).map(|_| {
        Mark::Doubt("its prefix was withdrawn by the few peers that the files show with it; a table would tell of the others")
    });
    let weightiest = marks.chain(withdrawn).max_by_key(|mark| mark.weight());
    weightiest.unwrap_or(Mark::Unchecked("no route in the files covers the address"))
}

/// A route concerns every sighting of the address.
fn fail<'o, 'a>(
    outcome: &'o mut Outcome<'a>,
    facts: &Facts<'a>,
    subject: &str,
    evidence: Vec<Evidence>,
) -> &'o mut Fault<'a> {
    let everything: Group<'_> = facts.seen.iter().collect();
    let fault = outcome.fail(Kind::Route, subject, &everything, evidence);
    fault.blame = Some(Blame::Address);
    fault
}

/// A hijacker can put the right origin at the end of a path, and then stands beside it. So does a new upstream.
fn new_neighbours(route: &Route<'_>, address: IpAddr, baseline: &RouteTable) -> Vec<(Asn, usize)> {
    let earlier = || (baseline.covering(address)).flat_map(|(_, routes)| &routes.by_end);
    let known: BTreeSet<&Asn> = earlier()
        .filter(|(end, _)| end.overlaps(route.end))
        .flat_map(|(_, seen)| seen.neighbours.keys())
        .collect();
    // An operator that aggregates the routes of its nodes' ASes stands before their set.
    let is_aggregator = |asn: Asn| {
        route.end.origin().is_none() && earlier().any(|(end, _)| end.origin() == Some(asn))
    };
    let new = (route.seen.neighbours.iter())
        .filter(|&(asn, _)| !known.is_empty() && !known.contains(asn) && !is_aggregator(*asn));
    let counted = new.map(|(&asn, peers)| (asn, networks_of(peers)));
    counted
        .filter(|&(_, networks)| networks >= SEVERAL_PEER_NETWORKS)
        .collect()
}

pub(super) fn check<'a>(facts: &Facts<'a>) -> Outcome<'a> {
    let Some(routing) = facts.standards.routing else {
        return Outcome::marking(facts, |_| Mark::Unchecked("there are no routes (--routes)"));
    };
    let (address, expected) = (facts.service.address, Expected::of(facts, routing));
    let routes = covering_routes(facts, routing, &expected);
    let visibility = Visibility::of(address, routing, &routes, &expected);
    let mark = mark(facts, &routes, visibility.as_ref());
    let mut outcome = Outcome::marking(facts, |_| mark);
    for route in routes.iter().filter(|route| route.is_widespread()) {
        let (prefix, origin, seen) = (route.prefix, route.end.origin(), route.seen);
        let subject = format!("{prefix} from {}", origin_name(origin));
        let Some(fault) = route.fault.clone() else {
            for (neighbour, networks) in new_neighbours(route, address, &routing.baseline) {
                let fault = RouteFault::NewNeighbour {
                    neighbour,
                    networks,
                };
                let evidence = vec![Evidence::Route {
                    prefix,
                    origin,
                    fault,
                }];
                let fault = fail(
                    &mut outcome,
                    facts,
                    &format!("{subject} by {neighbour}"),
                    evidence,
                );
                (fault.origin, fault.is_harmless) = (Some(Origin::Neighbour(neighbour)), true);
            }
            continue;
        };
        let outdated = route.outdated.filter(|_| fault == RouteFault::Invalid);
        let mut evidence = vec![
            Evidence::Route {
                prefix,
                origin,
                fault,
            },
            Evidence::RouteSeen {
                peers: seen.peers.len(),
                networks: seen.peer_networks(),
                since: seen.first_seen,
                withdrawn: seen.peers.values().filter(|paths| paths.is_empty()).count(),
            },
        ];
        evidence.extend(outdated.map(Evidence::VrpsOutdated));
        fail(&mut outcome, facts, &subject, evidence).origin = Some(Origin::Route(prefix, origin));
    }
    if let Some(Visibility {
        prefix,
        had,
        lost,
        last_withdrawal,
        ..
    }) = visibility.filter(Visibility::has_collapsed)
    {
        let mut evidence = vec![Evidence::PrefixWithdrawn {
            prefix,
            lost,
            had,
            time: last_withdrawal,
        }];
        // An aggregate that did no harm now draws the traffic.
        let aggregates = routes.iter().filter(|route| route.fault.is_none());
        evidence.extend(aggregates.filter_map(|route| {
            Some(Evidence::Route {
                prefix: route.prefix,
                origin: route.end.origin(),
                fault: expected.origin_fault(route)?,
            })
        }));
        fail(
            &mut outcome,
            facts,
            &format!("{prefix} withdrawn"),
            evidence,
        )
        .origin = Some(Origin::Withdrawal(prefix));
    }
    outcome
}

/// The report's table of the prefixes that cover the service.
pub(in crate::audit) fn rows(facts: &Facts<'_>) -> Vec<RouteRow> {
    let Some(routing) = facts.standards.routing else {
        return Vec::new();
    };
    let row = |same: &[Route<'_>]| {
        let all = || same.iter().flat_map(|one| &one.seen.peers);
        let peers = BTreeSet::from_iter(all().map(|(peer, _)| peer)).len();
        let holders = all().filter(|(_, paths)| !paths.is_empty());
        RouteRow {
            address: facts.service.address,
            prefix: same[0].prefix,
            origins: same.iter().filter_map(|route| route.end.origin()).collect(),
            peers,
            withdrawn_peers: peers - BTreeSet::from_iter(holders.map(|(peer, _)| peer)).len(),
            rpki: same.iter().filter_map(|route| route.validity).max(),
            last_seen: same.iter().filter_map(|route| route.seen.last_seen).max(),
            is_unconfirmed: (same.iter()).any(|one| one.fault.is_some() && !one.is_widespread()),
        }
    };
    let routes = covering_routes(facts, routing, &Expected::of(facts, routing));
    let by_prefix = routes.chunk_by(|a, b| a.prefix == b.prefix);
    by_prefix.map(row).collect()
}

#[cfg(test)]
mod tests {
    use crate::audit::tests::*;

    #[test]
    fn an_unlisted_origin_is_a_finding_once_two_networks_see_it() {
        let mut world = World::new().list();
        assert_eq!(
            world.verdicts(Check::Route),
            "unchecked unchecked unchecked"
        );
        world.announce(ORIGIN, 1);
        assert_eq!(world.verdicts(Check::Route), "pass pass pass");
        world.announce(64666, 2);
        assert_eq!(
            world.verdicts(Check::Route),
            "unchecked unchecked unchecked"
        );
        world.announce(64666, 3);
        assert_eq!(world.kinds(), [Kind::Route]);
    }
}
