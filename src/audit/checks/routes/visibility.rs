//! How many networks still have a route of the operator's to a service, at the end of the files.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnet::IpNet;

use super::origins::{Expected, Route, SEVERAL_PEER_NETWORKS};
use crate::model::{Announcement, PathEnd, Peer, Routing, Time, networks_of};

pub(super) struct Visibility {
    /// The longest of the operator's prefixes.
    pub(super) prefix: IpNet,
    /// The networks whose peers had a route, and those of them that have none left.
    pub(super) had: usize,
    pub(super) lost: usize,
    /// Those that sent only other updates, where no table says whether they have a route.
    silent: usize,
    pub(super) last_withdrawal: Option<Time>,
}

/// The routes without a fault, of the baseline and then of the files, by prefix.
type Sound<'a> = BTreeMap<IpNet, Vec<(&'a PathEnd, &'a Announcement)>>;

/// The longest prefix that is known to be right, and the shorter ones of the same origins. An upstream's
/// aggregate does not lead to the nodes. Where nothing is known, all count.
fn own_prefixes(sound: &Sound<'_>, routes: &[Route<'_>], expected: &Expected) -> BTreeSet<IpNet> {
    let vouched = routes
        .iter()
        .filter(|route| route.is_vouched_for() && route.fault.is_none());
    let known = vouched
        .map(|route| route.prefix)
        .chain(expected.prefixes.iter().copied());
    let is_internal = |prefix: &IpNet| {
        let peers = sound
            .get(prefix)
            .into_iter()
            .flatten()
            .flat_map(|(_, seen)| seen.peers.keys());
        (1..SEVERAL_PEER_NETWORKS).contains(&networks_of(peers))
    };
    let known = known.filter(|prefix| sound.contains_key(prefix) && !is_internal(prefix));
    let Some(longest) = known.max_by_key(IpNet::prefix_len) else {
        return sound.keys().copied().collect();
    };
    let is_own_end = |end: &PathEnd| sound[&longest].iter().any(|(own, _)| *own == end);
    let is_own = |prefix: &&IpNet| {
        **prefix == longest || sound[*prefix].iter().any(|(end, _)| is_own_end(end))
    };
    sound.keys().filter(is_own).copied().collect()
}

impl Visibility {
    /// `None` if no prefix covers the address.
    pub(super) fn of(
        address: IpAddr,
        routing: &Routing,
        routes: &[Route<'_>],
        expected: &Expected,
    ) -> Option<Self> {
        let changes: BTreeMap<_, _> = routing.routes.covering(address).collect();
        let mut sound = Sound::new();
        for (prefix, earlier) in routing.baseline.covering(address) {
            sound.entry(prefix).or_default().extend(&earlier.by_end);
        }
        for route in routes.iter().filter(|route| route.fault.is_none()) {
            sound
                .entry(route.prefix)
                .or_default()
                .push((route.end, route.seen));
        }
        // A prefix that the files only withdraw has no origin. It counts if it is listed, or the only one.
        let is_alone = sound.is_empty() && routes.is_empty();
        for &prefix in changes
            .keys()
            .filter(|one| is_alone || expected.prefixes.contains(one))
        {
            sound.entry(prefix).or_default();
        }
        let own = own_prefixes(&sound, routes, expected);
        let (mut had, mut kept, mut last_withdrawal) =
            (BTreeSet::<Peer>::new(), BTreeSet::new(), None);
        for prefix in &own {
            let withdrawals = changes.get(prefix).map(|routes| &routes.withdrawals);
            let is_withdrawn =
                |peer: Peer, id| withdrawals.is_some_and(|all| all.contains_key(&(peer, id)));
            for (&peer, paths) in sound[prefix].iter().flat_map(|(_, seen)| &seen.peers) {
                // A route that another origin's took the place of was not withdrawn.
                let has_withdrawn =
                    withdrawals.is_some_and(|all| all.keys().any(|(own, _)| *own == peer));
                had.insert(peer);
                kept.extend(
                    (!has_withdrawn || paths.iter().any(|&id| !is_withdrawn(peer, id)))
                        .then_some(peer),
                );
            }
            for (&(peer, _), &time) in withdrawals.into_iter().flatten() {
                had.insert(peer);
                last_withdrawal = last_withdrawal.max(time);
            }
        }
        let is_in_table = routing.routes.has_tables
            || own
                .iter()
                .any(|prefix| routing.baseline.has_tables && expected.prefixes.contains(prefix));
        let others = routing
            .routes
            .updating_peers
            .iter()
            .filter(|(_, is_ipv4)| !is_in_table && *is_ipv4 == address.is_ipv4());
        Some(Self {
            prefix: own.iter().copied().max_by_key(IpNet::prefix_len)?,
            had: networks_of(&had),
            lost: networks_of(&had) - networks_of(&kept),
            silent: networks_of(others.map(|(peer, _)| peer).chain(&had)) - networks_of(&had),
            last_withdrawal,
        })
    }

    /// Several networks have lost it, and they are most of all that may have had it.
    pub(super) fn has_collapsed(&self) -> bool {
        self.lost >= SEVERAL_PEER_NETWORKS && 2 * self.lost > self.had + self.silent
    }

    /// Most of the networks that the files show with it have lost it, but they are few.
    pub(super) fn is_in_doubt(&self) -> bool {
        2 * self.lost > self.had
    }
}
