//! BGP routes to the services, and the RPKI's word on them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnet::IpNet;
use serde::Serialize;

use super::{Asn, Time};

/// Whether a prefix holds any of some sorted addresses.
pub(crate) fn covers_any(prefix: IpNet, addresses: &[IpAddr]) -> bool {
    let first = addresses.partition_point(|&address| address < prefix.network());
    addresses
        .get(first)
        .is_some_and(|address| prefix.contains(address))
}

/// The routes to judge, and what they are judged by.
pub(crate) struct Routing {
    pub(crate) routes: RouteTable,
    pub(crate) baseline: RouteTable,
    pub(crate) vrps: Option<Vec<Vrp>>,
}

/// What collectors saw of one prefix from one origin.
#[derive(Clone, Debug, Default)]
pub(crate) struct Announcement {
    /// Each peer of a collector that had the route, and whether it still has it at the end.
    pub(crate) peers: BTreeMap<(IpAddr, Asn), bool>,
    pub(crate) first_seen: Option<Time>,
    pub(crate) last_seen: Option<Time>,
}

impl Announcement {
    /// Several sessions with one network are one opinion.
    pub(crate) fn peer_networks(&self) -> usize {
        BTreeSet::from_iter(self.peers.keys().map(|(_, asn)| asn)).len()
    }
}

/// The origin is `None` for a path that ends in an AS set.
type ByOrigin = BTreeMap<Option<Asn>, Announcement>;

/// Every route that was seen at any time, also one that was withdrawn again.
#[derive(Clone, Debug, Default)]
pub(crate) struct RouteTable(BTreeMap<IpNet, ByOrigin>);

impl RouteTable {
    pub(crate) fn announce(
        &mut self,
        prefix: IpNet,
        origin: Option<Asn>,
        peer: (IpAddr, Asn),
        time: Option<Time>,
    ) {
        self.withdraw(prefix, peer);
        let route = self
            .0
            .entry(prefix.trunc())
            .or_default()
            .entry(origin)
            .or_default();
        route.peers.insert(peer, true);
        route.first_seen = route.first_seen.into_iter().chain(time).min();
        route.last_seen = route.last_seen.max(time);
    }

    pub(crate) fn withdraw(&mut self, prefix: IpNet, peer: (IpAddr, Asn)) {
        let routes = self
            .0
            .get_mut(&prefix.trunc())
            .into_iter()
            .flat_map(BTreeMap::values_mut);
        for has_it in routes.filter_map(|route| route.peers.get_mut(&peer)) {
            *has_it = false;
        }
    }

    /// The shortest prefix first. A default route covers everything and says nothing, so it is left out.
    pub(crate) fn covering(&self, address: IpAddr) -> impl Iterator<Item = (IpNet, &ByOrigin)> {
        let prefixes = (1..=128).map_while(move |length| IpNet::new(address, length).ok());
        prefixes.filter_map(|prefix| Some((prefix.trunc(), self.0.get(&prefix.trunc())?)))
    }
}

/// A validated ROA payload (RFC 6811, section 2).
#[derive(Clone, Copy, Debug)]
pub(crate) struct Vrp {
    pub(crate) prefix: IpNet,
    pub(crate) max_length: u8,
    pub(crate) asn: Asn,
    pub(crate) expires: Option<Time>,
}

/// The worse sorts later.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Validity {
    Valid,
    NotFound,
    Invalid,
}

impl Validity {
    pub(crate) fn of(prefix: IpNet, origin: Option<Asn>, time: Option<Time>, vrps: &[Vrp]) -> Self {
        let has_expired = |vrp: &Vrp| vrp.expires.zip(time).is_some_and(|(end, time)| end < time);
        let covering = Vec::from_iter(
            vrps.iter()
                .filter(|vrp| vrp.prefix.contains(&prefix) && !has_expired(vrp)),
        );
        let fits = |vrp: &&Vrp| {
            vrp.asn != Asn(0) && Some(vrp.asn) == origin && prefix.prefix_len() <= vrp.max_length
        };
        if covering.is_empty() {
            Self::NotFound
        } else if covering.iter().any(fits) {
            Self::Valid
        } else {
            Self::Invalid
        }
    }

    pub(crate) fn name(self) -> &'static str {
        ["valid", "not-found", "invalid"][self as usize]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn origin_validation_follows_rfc_6811() {
        let vrp = |asn| Vrp {
            prefix: "192.0.2.0/23".parse().unwrap(),
            max_length: 23,
            asn: Asn(asn),
            expires: Some(Time(100)),
        };
        for (prefix, origin, time, validity) in [
            ("192.0.2.0/23", Some(64500), 50, Validity::Valid),
            ("192.0.2.0/24", Some(64500), 50, Validity::Invalid),
            ("192.0.2.0/23", Some(64501), 50, Validity::Invalid),
            ("192.0.2.0/23", Some(0), 50, Validity::Invalid),
            ("192.0.2.0/23", None, 50, Validity::Invalid),
            ("192.0.0.0/22", Some(64500), 50, Validity::NotFound),
            ("192.0.2.0/23", Some(64501), 101, Validity::NotFound),
        ] {
            let found = Validity::of(
                prefix.parse().unwrap(),
                origin.map(Asn),
                Some(Time(time)),
                &[vrp(64500), vrp(0)],
            );
            assert_eq!(found, validity, "{prefix} {origin:?} {time}");
        }
    }
}
