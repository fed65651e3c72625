//! Tells a zone update on its way from false data under a serial of its own.

use std::collections::BTreeSet;

use super::{Version, overlap};
use crate::audit::evidence::Suspicion;
use crate::audit::facts::Facts;
use crate::audit::facts::credibility::{
    block_of, has_copied_name, knows_router, namesakes, suspicion,
};
use crate::discovery::content::Part;
use crate::discovery::vetting::{Seen, count_points, points_of};
use crate::model::{Serial, Time};

/// Servers that share a name may take an update this many seconds apart.
const SHARED_NAME_LAG: u32 = 600;

/// What speaks against taking odd data for an update.
pub(super) fn case_against<'a>(
    facts: &Facts<'_>,
    part: Part,
    odd: &Version<'a>,
    usual: &Version<'a>,
) -> Option<Suspicion> {
    let (own, router_is_known) = (odd.credibility, knows_router(&odd.members));
    let is_widespread = own.operators_nodes > 1 && router_is_known != Some(false);
    if own.validly_signed || own.in_baseline || is_widespread {
        return None;
    }
    let namesakes = namesakes(&odd.members, &usual.members);
    let is_copy = router_is_known != Some(true) && has_copied_name(&odd.members, &usual.members);
    if is_withheld_from_others(facts, &odd.members, &namesakes, is_copy) {
        return Some(Suspicion::SerialWithheld);
    }
    // A server that gave both versions, behind one router, has been updated.
    let [own_servers, usual_servers]: [BTreeSet<_>; 2] = [odd, usual].map(|version| {
        let server = |seen: &&Seen<'a>| Some((seen.identifiers, block_of(seen)?));
        version.members.iter().filter_map(server).collect()
    });
    let shares_a_name_server = (part == Part::Ns).then(|| overlap(odd.content, usual.content));
    if own.behind_known_router || !own_servers.is_disjoint(&usual_servers) {
        None
    } else if usual.credibility.validly_signed {
        Some(Suspicion::NotSigned)
    } else if shares_a_name_server == Some(true) && is_nameless_and_in_step(odd, usual) {
        None
    } else if let Some(why) = suspicion(&odd.members, &[]) {
        Some(why)
    } else if leaps(odd.members[0], usual.members[0]) {
        Some(Suspicion::SerialLeaps)
    } else {
        let is_unvouched_copy = !namesakes.is_empty() && router_is_known.is_none();
        (shares_a_name_server == Some(false) && is_unvouched_copy)
            .then_some(Suspicion::NoCommonNameServer)
    }
}

/// An honest node without an identifier is suspect too, and may be the last to take an update. It may
/// also be the first, if the others were seen to take one while they were asked.
fn is_nameless_and_in_step(odd: &Version<'_>, usual: &Version<'_>) -> bool {
    let serial = |seen: &Seen<'_>| seen.zone()?.serial;
    let mut zones = usual.members.iter().filter_map(|seen| seen.zone());
    let is_updating = zones.any(|zone| zone.serial_changed);
    let is_in_step = |(own, theirs): (Serial, Serial)| {
        theirs.closely_follows(own) || is_updating && own.closely_follows(theirs)
    };
    odd.members.iter().all(|seen| {
        let serials = serial(seen).zip(serial(usual.members[0]));
        seen.identifiers.is_empty() && serials.is_some_and(is_in_step)
    })
}

fn serial_and_time(seen: &Seen<'_>) -> Option<(Serial, Time)> {
    seen.zone()?.serial.zip(seen.time)
}

/// A serial that spells the present may jump by any amount; a counter does not.
fn leaps(odd: &Seen<'_>, usual: &Seen<'_>) -> bool {
    let pair = serial_and_time(odd).zip(serial_and_time(usual));
    pair.is_some_and(|((serial, time), (usual, _))| {
        usual.precedes(serial) && !serial.closely_follows(usual) && !serial.spells_time_by(time)
    })
}

/// An update goes one way, so a server that has given the newer serial does not give the older again.
///
/// Servers may share a name, and clocks differ. So within minutes it takes a second router, or several
/// vantage points that got the older serial while those of the odd data never did.
fn is_withheld_from_others(
    facts: &Facts<'_>,
    odd: &[&Seen<'_>],
    namesakes: &[&Seen<'_>],
    is_copy: bool,
) -> bool {
    let dated = odd.iter().filter_map(|seen| serial_and_time(seen));
    let Some((serial, seen)) = dated.min_by_key(|&(_, time)| time) else {
        return false;
    };
    let earlier = (odd[0].zone_name()).and_then(|zone| facts.known.first_seen(zone, serial));
    let since = earlier.map_or(seen, |earlier| earlier.min(seen));
    let went_on_after = |seconds: u32| {
        let is_later = |(other, time): (Serial, Time)| {
            other.precedes(serial) && time.0 >= since.0.saturating_add(seconds)
        };
        let mut later = namesakes.to_vec();
        later.retain(|seen| serial_and_time(seen).is_some_and(is_later));
        count_points(&later)
    };
    // A vantage point that gets both is behind a balancer, one of whose servers lags.
    points_of(odd).is_disjoint(&points_of(namesakes))
        && (went_on_after(SHARED_NAME_LAG) > 0 || went_on_after(0) >= if is_copy { 1 } else { 2 })
}
