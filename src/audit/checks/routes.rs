//! `route`: a BGP route to the service that is invalid, or whose origin or length nobody expects.
//!
//! Several origins are normal (RFC 6382), so a route is judged against the RPKI, the operator's list
//! and earlier routes, and never against the other routes.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;
use serde::Serialize;

use crate::audit::check::Mark;
use crate::audit::evidence::{Evidence, RouteFault, origin_name};
use crate::audit::facts::Facts;
use crate::audit::fault::{Origin, Outcome};
use crate::audit::kind::{Blame, Kind};
use crate::discovery::vetting::Group;
use crate::model::{Announcement, Asn, RouteTable, Time, Validity};

/// One network may send a collector its internal routes, which go no further.
const SEVERAL_PEER_NETWORKS: usize = 2;

/// Collectors dump their tables at least daily, so routes from further off say nothing of a measurement.
const MAX_AGE: u32 = 2 * 86_400;

/// One prefix that covers a service.
#[derive(Serialize)]
pub(crate) struct RouteRow {
    pub(crate) address: IpAddr,
    pub(crate) prefix: IpNet,
    pub(crate) origins: Vec<Asn>,
    pub(crate) peers: usize,
    /// The worst among its origins. `None` without RPKI data.
    pub(crate) rpki: Option<Validity>,
    pub(crate) last_seen: Option<Time>,
    /// It is unexpected, but too few peers see it for a finding.
    #[serde(skip)]
    pub(crate) is_unconfirmed: bool,
}

/// What the list and the earlier routes lead one to expect.
struct Expected {
    origins: BTreeSet<Option<Asn>>,
    prefixes: BTreeSet<IpNet>,
}

struct Route<'a> {
    prefix: IpNet,
    origin: Option<Asn>,
    seen: &'a Announcement,
    validity: Option<Validity>,
    /// The RPKI, the list or the earlier routes have its origin.
    is_vouched_for: bool,
    fault: Option<RouteFault>,
}

impl Route<'_> {
    fn is_widespread(&self) -> bool {
        self.seen.peer_networks() >= SEVERAL_PEER_NETWORKS
    }
}

pub(super) fn check<'a>(facts: &Facts<'a>) -> Outcome<'a> {
    let routes = covering_routes(facts);
    let newest = routes.iter().filter_map(|route| route.seen.last_seen).max();
    let is_outdated = newest
        .zip(time_of_run(facts))
        .is_some_and(|(newest, measured)| newest.seconds_from(measured) > MAX_AGE);
    let marks = routes.iter().map(|route| match route.fault {
        Some(_) => Mark::Doubt("one peer has an unexpected route, which may be local to that peer"),
        None if is_outdated => {
            Mark::Unchecked("the routes are more than two days older or newer than the measurement")
        }
        None if route.is_vouched_for => Mark::Pass("its routes have the expected origins"),
        None => Mark::Unchecked(
            "nothing says which origins are right (--vrps, --baseline-routes, or origins in the \
             list)",
        ),
    });
    let mark = match marks.max_by_key(|mark| mark.weight()) {
        Some(mark) => mark,
        None if facts.standards.routing.is_none() => {
            Mark::Unchecked("there are no routes (--routes)")
        }
        None => Mark::Unchecked("no route in the files covers the address"),
    };
    let mut outcome = Outcome::marking(facts, |_| mark);
    for route in routes.into_iter().filter(Route::is_widespread) {
        let Route {
            prefix,
            origin,
            seen,
            ..
        } = route;
        let Some(fault) = route.fault else { continue };
        let evidence = vec![
            Evidence::Route {
                prefix,
                origin,
                fault,
            },
            Evidence::RouteSeen {
                peers: seen.peers.len(),
                networks: seen.peer_networks(),
                since: seen.first_seen,
                withdrawn: seen.peers.values().filter(|&&has_it| !has_it).count(),
            },
        ];
        let subject = format!("{prefix} from {}", origin_name(origin));
        let everything: Group<'_> = facts.seen.iter().collect();
        let fault = outcome.fail(Kind::Route, &subject, &everything, evidence);
        fault.origin = Some(Origin::Route(prefix, origin));
        fault.blame = Some(Blame::Address);
    }
    outcome
}

/// The report's table of the prefixes that cover the service.
pub(in crate::audit) fn rows(facts: &Facts<'_>) -> Vec<RouteRow> {
    let row = |same: &[Route<'_>]| {
        let peers: BTreeSet<_> = same.iter().flat_map(|one| one.seen.peers.keys()).collect();
        RouteRow {
            address: facts.service.address,
            prefix: same[0].prefix,
            origins: same.iter().filter_map(|route| route.origin).collect(),
            peers: peers.len(),
            rpki: same.iter().filter_map(|route| route.validity).max(),
            last_seen: same.iter().filter_map(|route| route.seen.last_seen).max(),
            is_unconfirmed: (same.iter()).any(|one| one.fault.is_some() && !one.is_widespread()),
        }
    };
    let routes = covering_routes(facts);
    let by_prefix = routes.chunk_by(|a, b| a.prefix == b.prefix);
    by_prefix.map(row).collect()
}

fn time_of_run(facts: &Facts<'_>) -> Option<Time> {
    facts.seen.iter().filter_map(|seen| seen.time).max()
}

fn covering_routes<'a>(facts: &Facts<'a>) -> Vec<Route<'a>> {
    let Some(routing) = facts.standards.routing else {
        return Vec::new();
    };
    let expected = Expected::of(facts, &routing.baseline);
    let mut routes = Vec::new();
    for (prefix, origins) in routing.routes.covering(facts.service.address) {
        for (&origin, seen) in origins {
            let time = seen.last_seen.or_else(|| time_of_run(facts));
            let vrps = routing.vrps.as_deref();
            let validity = vrps.map(|vrps| Validity::of(prefix, origin, time, vrps));
            routes.push(Route {
                prefix,
                origin,
                seen,
                validity,
                is_vouched_for: validity == Some(Validity::Valid)
                    || expected.origins.contains(&origin),
                fault: None,
            });
        }
    }
    for index in 0..routes.len() {
        routes[index].fault = expected.fault(&routes[index], &routes);
    }
    routes
}

impl Expected {
    fn of(facts: &Facts<'_>, baseline: &RouteTable) -> Self {
        let address = facts.service.address;
        let entries = facts.operator.entries.iter();
        let listed = entries
            .clone()
            .flat_map(|entry| &entry.prefixes)
            .filter(|prefix| prefix.contains(&address));
        let mut expected = Self {
            origins: entries
                .flat_map(|entry| &entry.origins)
                .copied()
                .map(Some)
                .collect(),
            prefixes: listed.map(IpNet::trunc).collect(),
        };
        for (prefix, origins) in baseline.covering(address) {
            expected.prefixes.insert(prefix);
            expected.origins.extend(origins.keys());
        }
        expected
    }

    fn fault(&self, route: &Route<'_>, all: &[Route<'_>]) -> Option<RouteFault> {
        let length = route.prefix.prefix_len();
        let longest = self
            .prefixes
            .iter()
            .max_by_key(|prefix| prefix.prefix_len());
        if route.validity == Some(Validity::Invalid) {
            return Some(RouteFault::Invalid);
        }
        if let Some(longest) = longest.filter(|longest| longest.prefix_len() < length) {
            return Some(RouteFault::MoreSpecificThan(*longest));
        }
        if self.origins.is_empty() || route.is_vouched_for {
            return None;
        }
        // An upstream's aggregate draws nothing while the operator's longer prefix is seen as widely.
        let is_hidden_by = |other: &Route<'_>| {
            other.prefix.prefix_len() > length
                && self.origins.contains(&other.origin)
                && other.seen.peers.len() >= route.seen.peers.len()
        };
        let is_aggregate = longest.is_some() && !self.prefixes.contains(&route.prefix);
        (!is_aggregate && !all.iter().any(is_hidden_by))
            .then(|| RouteFault::OriginNotAmong(self.origins.clone()))
    }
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
