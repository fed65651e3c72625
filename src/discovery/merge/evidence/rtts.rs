//! Where two groups are. RTTs that forbid one place outrank all else, but RTTs that only allow one show nothing.

use std::collections::BTreeSet;
use std::net::IpAddr;

use rustc_hash::FxHashMap;

use super::{Factor, Pair};
use crate::discovery::Sighting;
use crate::discovery::merge::ServiceEvidence;
use crate::discovery::merge::profile::{Strength, TieKind};
use crate::discovery::merge::servers::Server;
use crate::discovery::thresholds::{LOCAL_DELAY_MS, WRONG_POSITION_SHARE};
use crate::model::{Disc, METRO_KM};

pub(super) fn weigh(pair: &Pair<'_>, is_tied: bool) -> Option<Factor> {
    const BY_RTTS: &str = "their RTTs put them in different places";
    let Pair { a, b, .. } = pair;
    let are_apart = |a: &(Disc, u32), b: &(Disc, u32)| !a.0.meets(b.0);
    let by_one_position = WRONG_POSITION_SHARE.ln();
    if a.anchor.zip(b.anchor).is_some_and(|(a, b)| !a.meets(b)) {
        return Factor::separating(by_one_position, BY_RTTS);
    }
    let towns = a.town.zip(b.town);
    if towns.is_some_and(|(a, b)| !a.is_within(METRO_KM, b)) {
        return Factor::separating(by_one_position, "they are placed in different towns");
    }
    match (&a.discs[..], &b.discs[..]) {
        ([a1, a2], [b1, b2]) if are_apart(a1, b1) && are_apart(a2, b2) => {
            Factor::separating(2.0 * by_one_position, BY_RTTS)
        }
        // One vantage point must not split what a tie joins.
        ([one], others @ [_, ..]) | (others @ [_, ..], [one])
            if !is_tied && others.iter().all(|other| are_apart(one, other)) =>
        {
            Factor::weighing(by_one_position, BY_RTTS)
        }
        _ => Factor::weighing(
            pair.tie(TieKind::Town)?.log_odds(),
            "their RTTs put both in the service's only town",
        ),
    }
}

/// In a service whose RTTs all fit one place, the servers that a short RTT puts there, and that nothing
/// but their names sets apart.
pub(super) fn ties(
    evidence: &ServiceEvidence<'_>,
    servers: &[Server<'_>],
) -> Vec<(usize, (), Strength)> {
    if evidence.one_place.is_none() {
        return Vec::new();
    }
    let routers = |server: &Server<'_>| -> BTreeSet<IpAddr> {
        let sightings = evidence.sightings(&server.members);
        sightings.flat_map(Sighting::public_routers).collect()
    };
    let mut users = FxHashMap::<IpAddr, usize>::default();
    for router in servers.iter().flat_map(routers) {
        *users.entry(router).or_default() += 1;
    }
    let is_tied = |server: &Server<'_>| {
        let routers = routers(server);
        let has_own_routers =
            !routers.is_empty() && routers.iter().all(|router| users[router] == 1);
        let anchor = evidence.anchor_of(&server.members);
        let is_near = anchor.is_some_and(|disc| disc.rtt.ms() <= LOCAL_DELAY_MS.get());
        let is_foreign = (server.names.iter()).any(|&name| evidence.fits[name].is_alien());
        server.labels.is_empty() && !is_foreign && !has_own_routers && is_near
    };
    let tied = (0..servers.len()).filter(|&server| is_tied(&servers[server]));
    tied.map(|server| (server, (), Strength::Weak)).collect()
}
