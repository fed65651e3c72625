//! `route`: a BGP route to the service that is invalid, or whose origin or length nobody expects.
//!
//! Several origins are normal (RFC 6382), so a route is judged against the RPKI, the operator's list
//! and earlier routes, and never against the other routes.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;
use serde::Serialize;

use super::check::{Check, Mark};
use super::context::ServiceAudit;
use super::finding::Kind;
use crate::model::{Announcement, Asn, RouteTable, Routing, Time, Validity, plural, some_of};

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
}

pub(super) fn check(audit: &mut ServiceAudit<'_>) -> Vec<RouteRow> {
    let everything = Vec::from_iter(0..audit.service.sightings.len());
    let Some(routing) = audit.standards.routing else {
        audit.mark_all(
            Check::Route,
            &everything,
            Mark::Unchecked("there are no routes (--routes)"),
        );
        return Vec::new();
    };
    let address = audit.service.address;
    let measured = audit
        .service
        .sightings
        .iter()
        .filter_map(|sighting| sighting.time)
        .max();
    let routes = covering_routes(routing, address, measured);
    let expected = Expected::of(audit, &routing.baseline);
    let newest = routes.iter().filter_map(|route| route.seen.last_seen).max();
    let is_outdated = newest
        .zip(measured)
        .is_some_and(|(newest, measured)| newest.seconds_from(measured) > MAX_AGE);
    let mut unconfirmed = BTreeSet::new();
    let mut mark = Mark::Unchecked("no route in the files covers the address");
    for route in &routes {
        let fault = expected.fault(route, &routes);
        if fault.is_some() && route.seen.peer_networks() < SEVERAL_PEER_NETWORKS {
            unconfirmed.insert(route.prefix);
        }
        let own = match &fault {
            Some(_) => {
                Mark::Doubt("one peer has an unexpected route, which may be local to that peer")
            }
            None if is_outdated => Mark::Unchecked(
                "the routes are more than two days older or newer than the measurement",
            ),
            None if route.validity == Some(Validity::Valid)
                || expected.origins.contains(&route.origin) =>
            {
                Mark::Pass("its routes have the expected origins")
            }
            None => Mark::Unchecked(
                "nothing says which origins are right (--vrps, --baseline-routes, or origins in the list)",
            ),
        };
        match fault.filter(|_| route.seen.peer_networks() >= SEVERAL_PEER_NETWORKS) {
            Some(fault) => {
                let subject = format!("{} from {}", route.prefix, origin_name(route.origin));
                audit.report(
                    Kind::Route,
                    Check::Route,
                    &subject,
                    &everything,
                    vec![format!("{subject} {fault}"), reach(route.seen)],
                );
            }
            None if own.weight() >= mark.weight() => mark = own,
            None => {}
        }
    }
    audit.mark_all(Check::Route, &everything, mark);
    let row = |same: &[Route<'_>]| RouteRow {
        address,
        prefix: same[0].prefix,
        origins: same.iter().filter_map(|route| route.origin).collect(),
        peers: BTreeSet::from_iter(same.iter().flat_map(|route| route.seen.peers.keys())).len(),
        rpki: same.iter().filter_map(|route| route.validity).max(),
        last_seen: same.iter().filter_map(|route| route.seen.last_seen).max(),
        is_unconfirmed: unconfirmed.contains(&same[0].prefix),
    };
    routes
        .chunk_by(|a, b| a.prefix == b.prefix)
        .map(row)
        .collect()
}

fn covering_routes(routing: &Routing, address: IpAddr, measured: Option<Time>) -> Vec<Route<'_>> {
    let mut routes = Vec::new();
    for (prefix, origins) in routing.routes.covering(address) {
        for (&origin, seen) in origins {
            let time = seen.last_seen.or(measured);
            let validity = routing
                .vrps
                .as_deref()
                .map(|vrps| Validity::of(prefix, origin, time, vrps));
            routes.push(Route {
                prefix,
                origin,
                seen,
                validity,
            });
        }
    }
    routes
}

impl Expected {
    fn of(audit: &ServiceAudit<'_>, baseline: &RouteTable) -> Self {
        let address = audit.service.address;
        let entries = audit.entries.iter();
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

    fn fault(&self, route: &Route<'_>, all: &[Route<'_>]) -> Option<String> {
        let length = route.prefix.prefix_len();
        let longest = self
            .prefixes
            .iter()
            .max_by_key(|prefix| prefix.prefix_len());
        if route.validity == Some(Validity::Invalid) {
            return Some("is invalid in the RPKI".to_owned());
        }
        if let Some(longest) = longest.filter(|longest| longest.prefix_len() < length) {
            return Some(format!(
                "is more specific than {longest}, and in neither the list nor the earlier routes"
            ));
        }
        if self.origins.is_empty()
            || self.origins.contains(&route.origin)
            || route.validity == Some(Validity::Valid)
        {
            return None;
        }
        // An upstream's aggregate draws nothing while the operator's longer prefix is seen as widely.
        let is_hidden_by = |other: &Route<'_>| {
            other.prefix.prefix_len() > length
                && self.origins.contains(&other.origin)
                && other.seen.peers.len() >= route.seen.peers.len()
        };
        let is_aggregate = longest.is_some() && !self.prefixes.contains(&route.prefix);
        (!is_aggregate && !all.iter().any(is_hidden_by)).then(|| {
            let origins = self.origins.iter().map(|&origin| origin_name(origin));
            format!(
                "has an origin that is not among the expected ones ({})",
                some_of(origins, 4)
            )
        })
    }
}

fn origin_name(origin: Option<Asn>) -> String {
    origin.map_or_else(|| "an AS set".to_owned(), |asn| asn.to_string())
}

fn reach(seen: &Announcement) -> String {
    let mut line = format!(
        "{} in {} saw the route",
        plural(seen.peers.len(), "peer"),
        plural(seen.peer_networks(), "network")
    );
    if let Some(first) = seen.first_seen {
        line += &format!(", from {first}");
    }
    match seen.peers.values().filter(|&&has_it| !has_it).count() {
        0 => line,
        withdrawn => format!("{line}; {withdrawn} withdrew it again"),
    }
}
