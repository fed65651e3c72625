//! Where an address belongs: its AS and prefix, and its place.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::fmt;
use std::net::IpAddr;

use ipnet::IpNet;
use serde::Serialize;

use super::{Position, address_of, number_of};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize)]
pub(crate) struct Asn(pub(crate) u32);

impl fmt::Display for Asn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "AS{}", self.0)
    }
}

/// A range of addresses that one AS announces.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Route {
    first: u128,
    last: u128,
    pub(crate) asn: Asn,
}

impl Route {
    pub(crate) fn new(first: IpAddr, last: IpAddr, asn: Asn) -> Self {
        Self {
            first: number_of(first),
            last: number_of(last),
            asn,
        }
    }

    /// Returns `None` if the range is not a prefix, as happens in some tables.
    pub(crate) fn prefix(&self) -> Option<IpNet> {
        let first = address_of(self.first);
        let host_bits = self.last - self.first;
        let length =
            (if first.is_ipv4() { 32u32 } else { 128 }).checked_sub(host_bits.count_ones())?;
        let is_whole = host_bits & host_bits.wrapping_add(1) == 0 && self.first & host_bits == 0;
        IpNet::new(first, length as u8).ok().filter(|_| is_whole)
    }
}

impl fmt::Display for Route {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.prefix() {
            Some(prefix) => prefix.fmt(f),
            None => write!(f, "{}-{}", address_of(self.first), address_of(self.last)),
        }
    }
}

/// A table from addresses to ASes. The most specific route wins.
#[derive(Debug, Default)]
pub(crate) struct Origins {
    pub(crate) routes: Vec<Route>,
    /// The address space, cut wherever the most specific route changes. Sorted.
    pieces: Vec<Piece>,
    names: HashMap<Asn, String>,
}

/// The addresses from `start` up to the start of the next piece.
#[derive(Debug)]
struct Piece {
    start: u128,
    /// An index into [`Origins::routes`], unless no route covers these addresses.
    route: Option<u32>,
}

impl Origins {
    pub(crate) fn new(mut routes: Vec<Route>, names: HashMap<Asn, String>) -> Self {
        routes.sort_unstable_by_key(|route| (route.first, Reverse(route.last), route.asn));
        routes.dedup_by_key(|route| (route.first, route.last));
        let mut pieces = vec![Piece {
            start: 0,
            route: None,
        }];
        let mut start_piece = |start: u128, route: Option<u32>| {
            pieces.pop_if(|last| last.start == start);
            pieces.push(Piece { start, route });
        };
        // The routes that cover the current address, the most specific last.
        let mut open: Vec<u32> = Vec::new();
        for next in 0..=routes.len() {
            let first = routes.get(next).map_or(u128::MAX, |route| route.first);
            while let Some(ended) = open.pop_if(|&mut route| routes[route as usize].last < first) {
                let after = routes[ended as usize].last + 1;
                while open
                    .pop_if(|&mut route| routes[route as usize].last < after)
                    .is_some()
                {}
                start_piece(after, open.last().copied());
            }
            if next < routes.len() {
                open.push(next as u32);
                start_piece(first, Some(next as u32));
            }
        }
        Self {
            routes,
            pieces,
            names,
        }
    }

    /// The index of the route that covers most of a prefix.
    pub(crate) fn route_of(&self, prefix: IpNet) -> Option<usize> {
        let first = number_of(prefix.network());
        let last = number_of(prefix.broadcast());
        let start = self
            .pieces
            .partition_point(|piece| piece.start <= first)
            .checked_sub(1)?;
        let within = (start..self.pieces.len()).take_while(|&at| self.pieces[at].start <= last);
        let sized = within.filter_map(|at| {
            let end = self
                .pieces
                .get(at + 1)
                .map_or(last, |next| last.min(next.start - 1));
            Some((
                Reverse(end - self.pieces[at].start.max(first)),
                self.pieces[at].route?,
            ))
        });
        sized.min().map(|(_, route)| route as usize)
    }

    pub(crate) fn asn_of(&self, prefix: IpNet) -> Option<Asn> {
        Some(self.routes[self.route_of(prefix)?].asn)
    }

    pub(crate) fn name(&self, asn: Asn) -> Option<&str> {
        self.names.get(&asn).map(String::as_str)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Location {
    pub(crate) position: Option<Position>,
    /// The ISO code.
    pub(crate) country: Option<[u8; 2]>,
}

/// A database of places.
pub(crate) trait Locator {
    /// The place of most of a prefix.
    fn locate(&self, prefix: IpNet) -> Location;
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(128))]

        #[test]
        fn the_longest_prefix_wins(
            prefixes in prop::collection::btree_set((any::<u8>(), 24..=32u8), 0..12),
        ) {
            let address = |host| IpAddr::from(Ipv4Addr::new(192, 0, 2, host));
            let prefix = |(host, length)| IpNet::new_assert(address(host), length).trunc();
            let prefixes: Vec<IpNet> = prefixes.into_iter().map(prefix).collect();
            let route = |prefix: &IpNet| Route::new(prefix.network(), prefix.broadcast(), Asn(1));
            let origins = Origins::new(prefixes.iter().map(route).collect(), HashMap::new());
            for host in (0..=255).map(address) {
                let covering = prefixes.iter().filter(|prefix| prefix.contains(&host));
                let longest = covering.max_by_key(|prefix| prefix.prefix_len());
                let route = origins.route_of(host.into());
                let found = route.and_then(|route| origins.routes[route].prefix());
                prop_assert_eq!(found, longest.copied());
            }
        }
    }
}
