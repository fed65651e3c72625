//! Tells a node that numbers the zone by itself, as one that signs it does, from a node that lags.

use crate::audit::facts::Facts;
use crate::audit::facts::zones::Served;
use crate::discovery::vetting::Seen;
use crate::discovery::vetting::known::Pace;
use crate::model::{Answer, Time};

/// A step is dated by the end of its run, so that no serial of the same run is news to the node.
pub(super) fn of(facts: &Facts<'_>, seen: &Seen<'_>, is_behind: bool) -> Option<Pace> {
    let (zone, now) = (seen.zone()?, facts.run.end?);
    let serial = zone.serial?;
    let node = seen
        .node_name()
        .and_then(|name| facts.known.nodes.get(name));
    let earlier = node.and_then(|node| node.paces.get(&*zone.name));
    if let Some(&earlier) = earlier.filter(|earlier| earlier.serial == serial) {
        return Some(earlier);
    }
    let keeps_its_distance = |earlier: &Pace| {
        // A node that takes up what was made before its last step follows the others, only late.
        let is_unix_time = serial.made_by(now) == Some(Time(serial.0));
        let is_late = is_unix_time && Time(serial.0) < earlier.since;
        earlier.was_behind && is_behind && earlier.serial.precedes(serial) && !is_late
    };
    Some(Pace {
        serial,
        since: now,
        was_behind: is_behind,
        counts_alone: earlier.is_some_and(keeps_its_distance),
    })
}

pub(super) fn agrees_with(seen: &Seen<'_>, served: &Served<'_>) -> bool {
    agrees(
        seen,
        served.name_servers,
        &served.answers.iter().copied().collect::<Vec<_>>(),
    )
}

pub(super) fn agrees_with_sighting(seen: &Seen<'_>, other: &Seen<'_>) -> bool {
    agrees(
        seen,
        name_servers(other),
        &other.check_answers().iter().collect::<Vec<_>>(),
    )
}

fn name_servers<'a>(seen: &Seen<'a>) -> Option<&'a str> {
    Some(&seen.zone()?.ns.as_ref()?.content)
}

/// Whether a sighting has these NS records and answers, as far as both sides are known.
fn agrees(seen: &Seen<'_>, their_servers: Option<&str>, answers: &[&Answer]) -> bool {
    let is_shared = |own: &Answer| {
        let mut theirs = answers
            .iter()
            .filter(|other| other.question == own.question && other.rcode.is_answer());
        !own.rcode.is_answer()
            || theirs.clone().next().is_none()
            || theirs.any(|other| !other.differs_from(own))
    };
    their_servers
        .zip(name_servers(seen))
        .is_none_or(|(theirs, own)| theirs == own)
        && seen.check_answers().iter().all(is_shared)
}
