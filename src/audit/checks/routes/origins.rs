//! Judges each route that covers a service by its origin and its length.

use std::collections::BTreeSet;

use ipnet::IpNet;

use crate::audit::evidence::RouteFault;
use crate::audit::facts::Facts;
use crate::model::{Announcement, Asn, Outdated, PathEnd, Routing, Time, Validity};

/// One network may send a collector its internal routes, which go no further.
pub(super) const SEVERAL_PEER_NETWORKS: usize = 2;

/// What the list and the earlier routes lead one to expect.
pub(super) struct Expected {
    ends: BTreeSet<PathEnd>,
    pub(super) prefixes: BTreeSet<IpNet>,
}

pub(super) struct Route<'a> {
    pub(super) prefix: IpNet,
    pub(super) end: &'a PathEnd,
    pub(super) seen: &'a Announcement,
    pub(super) validity: Option<Validity>,
    /// The VRPs that gave the validity are not of the route's time.
    pub(super) outdated: Option<Outdated>,
    /// The list or the earlier routes have its origin.
    is_expected: bool,
    pub(super) fault: Option<RouteFault>,
}

impl Route<'_> {
    pub(super) fn is_widespread(&self) -> bool {
        self.seen.peer_networks() >= SEVERAL_PEER_NETWORKS
    }

    pub(super) fn is_vouched_for(&self) -> bool {
        self.is_expected || self.validity == Some(Validity::Valid)
    }
}

pub(super) fn time_of_run(facts: &Facts<'_>) -> Option<Time> {
    facts.seen.iter().filter_map(|seen| seen.time).max()
}

/// The shortest prefix first.
pub(super) fn covering_routes<'a>(
    facts: &Facts<'_>,
    routing: &'a Routing,
    expected: &Expected,
) -> Vec<Route<'a>> {
    let (mut routes, vrps) = (Vec::new(), routing.vrps.as_ref());
    for (prefix, all) in routing.routes.covering(facts.service.address) {
        for (end, seen) in &all.by_end {
            let time = seen.last_seen.or_else(|| time_of_run(facts));
            routes.push(Route {
                prefix,
                end,
                seen,
                validity: vrps.map(|vrps| Validity::of(prefix, end.origin(), &vrps.all)),
                outdated: vrps
                    .zip(time)
                    .and_then(|(vrps, time)| vrps.outdated(Some(prefix), time)),
                is_expected: expected.has(end),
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
    pub(super) fn of(facts: &Facts<'_>, routing: &Routing) -> Self {
        let address = facts.service.address;
        let entries = facts.operator.entries.iter();
        let listed = entries
            .clone()
            .flat_map(|entry| &entry.prefixes)
            .filter(|prefix| prefix.contains(&address));
        let mut expected = Self {
            ends: entries
                .flat_map(|entry| &entry.origins)
                .copied()
                .map(PathEnd::Origin)
                .collect(),
            prefixes: listed.map(IpNet::trunc).collect(),
        };
        for (prefix, routes) in routing.baseline.covering(address) {
            expected
                .prefixes
                .extend((!routes.by_end.is_empty()).then_some(prefix));
            expected.ends.extend(routes.by_end.keys().cloned());
        }
        expected
    }

    /// An aggregate of the operator's own routes is the operator's too.
    fn has(&self, end: &PathEnd) -> bool {
        let is_own = |asn: &Asn| self.ends.contains(&PathEnd::Origin(*asn));
        self.ends.contains(end) || matches!(end, PathEnd::Set(set) if set.iter().all(is_own))
    }

    fn fault(&self, route: &Route<'_>, all: &[Route<'_>]) -> Option<RouteFault> {
        let length = route.prefix.prefix_len();
        let longest = self
            .prefixes
            .iter()
            .max_by_key(|prefix| prefix.prefix_len());
        // The operator may have made a ROA that an export of another time lacks.
        let may_have_roa = route.is_expected && route.outdated.is_some();
        if route.validity == Some(Validity::Invalid) && !may_have_roa {
            return Some(RouteFault::Invalid);
        }
        if let Some(longest) = longest.filter(|longest| longest.prefix_len() < length) {
            return Some(RouteFault::MoreSpecificThan(*longest));
        }
        // An upstream's aggregate draws nothing while the operator's longer prefix is seen as widely.
        let is_hidden_by = |other: &Route<'_>| {
            other.prefix.prefix_len() > length
                && other.is_expected
                && other.seen.peers.len() >= route.seen.peers.len()
        };
        let is_aggregate = longest.is_some() && !self.prefixes.contains(&route.prefix);
        self.origin_fault(route)
            .filter(|_| !is_aggregate && !all.iter().any(is_hidden_by))
    }

    pub(super) fn origin_fault(&self, route: &Route<'_>) -> Option<RouteFault> {
        let origins = || self.ends.iter().map(PathEnd::origin).collect();
        (!self.ends.is_empty() && !route.is_vouched_for())
            .then(|| RouteFault::OriginNotAmong(origins()))
    }
}
