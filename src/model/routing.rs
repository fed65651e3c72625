//! BGP routes to the services, and the RPKI's word on them.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::{Asn, DAY, Time};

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
    pub(crate) vrps: Option<Vrps>,
}

/// One session of a collector: the address and the AS of its other end.
pub(crate) type Peer = (IpAddr, Asn);

/// Several sessions with one network are one opinion.
pub(crate) fn networks_of<'p>(peers: impl IntoIterator<Item = &'p Peer>) -> usize {
    BTreeSet::from_iter(peers.into_iter().map(|(_, asn)| asn)).len()
}

/// The end of an AS path.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum PathEnd {
    /// An aggregate of routes from these.
    Set(BTreeSet<Asn>),
    Origin(Asn),
}

impl PathEnd {
    /// A set has none (RFC 6811, section 2).
    pub(crate) fn origin(&self) -> Option<Asn> {
        match self {
            Self::Origin(asn) => Some(*asn),
            Self::Set(_) => None,
        }
    }

    pub(crate) fn has(&self, asn: Asn) -> bool {
        match self {
            Self::Origin(origin) => *origin == asn,
            Self::Set(set) => set.contains(&asn),
        }
    }

    pub(crate) fn overlaps(&self, other: &Self) -> bool {
        match self {
            Self::Origin(origin) => other.has(*origin),
            Self::Set(set) => set.iter().any(|&asn| other.has(asn)),
        }
    }
}

/// One peer's word on one prefix.
#[derive(Clone, Copy)]
pub(crate) struct Update {
    pub(crate) prefix: IpNet,
    pub(crate) peer: Peer,
    /// With ADD-PATH (RFC 7911), it tells apart the peer's routes to the prefix.
    pub(crate) path_id: Option<u32>,
    pub(crate) time: Option<Time>,
}

/// What collectors saw of one prefix from one origin.
#[derive(Clone, Debug, Default)]
pub(crate) struct Announcement {
    /// Each peer that had the route, with the ids of the paths that it still has at the end.
    pub(crate) peers: BTreeMap<Peer, BTreeSet<Option<u32>>>,
    /// Each AS that stood just before the origin or the set, with the peers that saw it there.
    pub(crate) neighbours: BTreeMap<Asn, BTreeSet<Peer>>,
    pub(crate) first_seen: Option<Time>,
    pub(crate) last_seen: Option<Time>,
}

impl Announcement {
    pub(crate) fn peer_networks(&self) -> usize {
        networks_of(self.peers.keys())
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct PrefixRoutes {
    pub(crate) by_end: BTreeMap<PathEnd, Announcement>,
    /// The paths that were withdrawn and not announced again, whether or not they had been seen.
    pub(crate) withdrawals: BTreeMap<(Peer, Option<u32>), Option<Time>>,
}

/// Every route that was seen at any time, also one that was withdrawn again.
#[derive(Clone, Debug, Default)]
pub(crate) struct RouteTable {
    prefixes: BTreeMap<IpNet, PrefixRoutes>,
    /// The peers that sent updates of any prefix, each with whether that was of IPv4. An update file
    /// says nothing of the routes that they kept.
    pub(crate) updating_peers: BTreeSet<(Peer, bool)>,
    /// Some file had whole tables, and not only changes.
    pub(crate) has_tables: bool,
}

impl RouteTable {
    /// `sequence` is the AS path, without the `set` that it may end in. An empty one is the peer's own.
    pub(crate) fn announce(&mut self, update: Update, sequence: &[Asn], set: BTreeSet<Asn>) {
        self.withdraw(update);
        let origin = sequence.last().copied().unwrap_or(update.peer.1);
        let end = if set.is_empty() {
            PathEnd::Origin(origin)
        } else {
            PathEnd::Set(set)
        };
        // An origin may repeat itself, to make its path longer.
        let neighbour = sequence.iter().rev().find(|&&asn| !end.has(asn));
        let routes = self.prefixes.entry(update.prefix.trunc()).or_default();
        routes.withdrawals.remove(&(update.peer, update.path_id));
        let route = routes.by_end.entry(end).or_default();
        route
            .peers
            .entry(update.peer)
            .or_default()
            .insert(update.path_id);
        if let Some(&neighbour) = neighbour {
            route
                .neighbours
                .entry(neighbour)
                .or_default()
                .insert(update.peer);
        }
        route.first_seen = route.first_seen.into_iter().chain(update.time).min();
        route.last_seen = route.last_seen.max(update.time);
    }

    pub(crate) fn withdraw(
        &mut self,
        Update {
            prefix,
            peer,
            path_id,
            time,
        }: Update,
    ) {
        let routes = self.prefixes.entry(prefix.trunc()).or_default();
        routes.withdrawals.insert((peer, path_id), time);
        for paths in routes
            .by_end
            .values_mut()
            .filter_map(|route| route.peers.get_mut(&peer))
        {
            paths.remove(&path_id);
        }
    }

    /// Each path that a peer still has, with the time at which its route was last seen.
    pub(crate) fn held(&self) -> impl Iterator<Item = Update> {
        let routes = self
            .prefixes
            .iter()
            .flat_map(|(&prefix, routes)| routes.by_end.values().map(move |route| (prefix, route)));
        routes.flat_map(|(prefix, route)| {
            let paths = route
                .peers
                .iter()
                .flat_map(|(&peer, ids)| ids.iter().map(move |&id| (peer, id)));
            paths.map(move |(peer, path_id)| Update {
                prefix,
                peer,
                path_id,
                time: route.last_seen,
            })
        })
    }

    /// The time of the newest route.
    pub(crate) fn last_seen(&self) -> Option<Time> {
        let all = self
            .prefixes
            .values()
            .flat_map(|routes| routes.by_end.values());
        all.filter_map(|route| route.last_seen).max()
    }

    /// The shortest prefix first. A default route covers everything and says nothing, so it is left out.
    pub(crate) fn covering(&self, address: IpAddr) -> impl Iterator<Item = (IpNet, &PrefixRoutes)> {
        let prefixes = (1..=128).map_while(move |length| IpNet::new(address, length).ok());
        prefixes.filter_map(|prefix| Some((prefix.trunc(), self.prefixes.get(&prefix.trunc())?)))
    }
}

/// A validated ROA payload (RFC 6811, section 2).
#[derive(Clone, Copy, Debug)]
pub(crate) struct Vrp {
    pub(crate) prefix: IpNet,
    pub(crate) max_length: u8,
    pub(crate) asn: Asn,
    /// The earliest end in its chain of certificates. It is hours or days ahead, and is no end of the ROA.
    pub(crate) expires: Option<Time>,
}

/// What validators exported.
#[derive(Default)]
pub(crate) struct Vrps {
    /// Those that cover a service.
    pub(crate) all: Vec<Vrp>,
    /// When each export was made, as far as it says.
    pub(crate) made: Vec<Time>,
}

/// Why VRPs may not be those of a route's own time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Outdated {
    Expired(Time),
    MadeAt(Time),
}

impl fmt::Display for Outdated {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Expired(time) => {
                write!(f, "the export of VRPs is too old: some expired at {time}")
            }
            Self::MadeAt(time) => write!(
                f,
                "the export of VRPs was made at {time}, more than two days from the routes"
            ),
        }
    }
}

/// Collectors dump their tables at least daily, so what is further apart is not of one time.
pub(crate) const SAME_ROUTING_TIME: u32 = 2 * DAY;

impl Vrps {
    /// Without a prefix, all of them count.
    pub(crate) fn outdated(&self, prefix: Option<IpNet>, time: Time) -> Option<Outdated> {
        let covering = self
            .all
            .iter()
            .filter(|vrp| prefix.is_none_or(|prefix| vrp.prefix.contains(&prefix)));
        let expired = covering
            .filter_map(|vrp| vrp.expires)
            .min()
            .filter(|&end| end < time);
        let far = self
            .made
            .iter()
            .find(|made| made.seconds_from(time) > SAME_ROUTING_TIME);
        expired
            .map(Outdated::Expired)
            .or(far.copied().map(Outdated::MadeAt))
    }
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
    /// To leave out an expired VRP would make its hijack unknown, and its own route invalid under a shorter one.
    pub(crate) fn of(prefix: IpNet, origin: Option<Asn>, vrps: &[Vrp]) -> Self {
        let covering = Vec::from_iter(vrps.iter().filter(|vrp| vrp.prefix.contains(&prefix)));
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
        for (prefix, origin, validity) in [
            ("192.0.2.0/23", Some(64500), Validity::Valid),
            ("192.0.2.0/24", Some(64500), Validity::Invalid),
            ("192.0.2.0/23", Some(64501), Validity::Invalid),
            ("192.0.2.0/23", Some(0), Validity::Invalid),
            ("192.0.2.0/23", None, Validity::Invalid),
            ("192.0.0.0/22", Some(64500), Validity::NotFound),
        ] {
            let found = Validity::of(
                prefix.parse().unwrap(),
                origin.map(Asn),
                &[vrp(64500), vrp(0)],
            );
            assert_eq!(found, validity, "{prefix} {origin:?}");
        }
    }
}
