//! Who got answers from where, across the run's services.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::net::IpAddr;

use crate::model::{Dns, Identifier, Observation, Observations, VantagePoint, is_public};

#[derive(Default)]
pub(in crate::audit) struct Reach<'a> {
    /// By vantage point and address family.
    counts: HashMap<(&'a VantagePoint, bool), Services>,
    /// The zones that each service was asked for.
    zones: BTreeMap<IpAddr, BTreeSet<&'a str>>,
    /// The zones of which some address answered.
    answered_zones: HashSet<&'a str>,
    /// For a zone and a router at which some trace died, an identifier that answered behind it.
    names_behind: HashMap<(&'a str, IpAddr), &'a Identifier>,
}

#[derive(Default)]
struct Services {
    asked: usize,
    answered: usize,
}

impl<'a> Reach<'a> {
    pub(super) fn of(observations: &'a Observations) -> Self {
        let mut reach = Self::default();
        for (address, zone) in &observations.unanswered_zones {
            reach.zones.entry(*address).or_default().insert(zone);
        }
        let is_answered = |one: &Observation| one.dns.as_ref().is_some_and(Dns::answered_over_udp);
        let everything = observations.services.values().flatten();
        let dead_ends: HashSet<IpAddr> = everything
            .filter_map(|one| one.trace.as_ref().filter(|_| !is_answered(one)))
            .flat_map(|trace| trace.last_hop.iter().copied())
            .filter(|&router| is_public(router))
            .collect();
        for (address, all) in &observations.services {
            let zones = reach.zones.entry(*address).or_default();
            zones.extend(all.iter().flat_map(Observation::zone_names));
            if all.iter().any(is_answered) {
                reach.answered_zones.extend(zones.iter());
            }
            for own in all.chunk_by(|a, b| a.vantage_point == b.vantage_point) {
                let key = (&own[0].vantage_point, address.is_ipv4());
                let services = reach.counts.entry(key).or_default();
                services.asked += usize::from(own.iter().any(|one| one.dns.is_some()));
                services.answered += usize::from(own.iter().any(is_answered));
            }
            for one in all {
                let router = one.trace.as_ref().and_then(|trace| trace.router());
                let dead_end = router.filter(|router| dead_ends.contains(router));
                if let Some((router, name)) = dead_end.zip(one.identifiers().first()) {
                    for zone in one.zone_names() {
                        let known = reach.names_behind.entry((zone, router)).or_insert(name);
                        *known = name.min(known);
                    }
                }
            }
        }
        reach
    }

    /// Whether the run has this service.
    pub(in crate::audit) fn has(&self, service: IpAddr) -> bool {
        self.zones.contains_key(&service)
    }

    pub(in crate::audit) fn zones(&self, service: IpAddr) -> &BTreeSet<&'a str> {
        &self.zones[&service]
    }

    /// For a vantage point that got no answer from a service: whether another of that address family
    /// answered it, if it asked any.
    pub(in crate::audit) fn reaches_others(
        &self,
        point: &VantagePoint,
        service: IpAddr,
    ) -> Option<bool> {
        let services = self.counts.get(&(point, service.is_ipv4()))?;
        (services.asked > 1).then_some(services.answered > 0)
    }

    /// Whether it asked several services, of either address family, and none answered.
    pub(in crate::audit) fn has_lost_all(&self, point: &VantagePoint) -> bool {
        let families = [true, false].map(|family| self.counts.get(&(point, family)));
        let asked: usize = families.iter().flatten().map(|one| one.asked).sum();
        asked > 1 && families.iter().flatten().all(|one| one.answered == 0)
    }

    /// For a service that answered nobody: one of its zones that another address answers for.
    pub(in crate::audit) fn zone_answered_elsewhere(&self, service: IpAddr) -> Option<&'a str> {
        let mut zones = self.zones(service).iter().copied();
        zones.find(|zone| self.answered_zones.contains(zone))
    }

    /// What answered behind a router, at any address of the service's zones.
    pub(in crate::audit) fn name_behind(
        &self,
        router: IpAddr,
        service: IpAddr,
    ) -> Option<&'a Identifier> {
        let mut zones = self.zones(service).iter();
        zones.find_map(|&zone| self.names_behind.get(&(zone, router)).copied())
    }
}
