//! `stale`: a serial that lags for longer than an update takes, or expired signatures.

use std::collections::{BTreeMap, BTreeSet};

use super::signatures::Signed;
use super::{Case, Kind};
use crate::model::{Serial, Time};

pub(super) const DAY: u32 = 86_400;

/// A date in a serial is in some time zone, so that day has surely ended this long after it began in UTC.
const END_OF_DAY: u32 = DAY + 12 * 3600;

/// The latest time at which a serial that is a date (YYYYMMDDnn) or a Unix time can have been made.
pub(super) fn made_by(serial: Serial, now: Time) -> Option<Time> {
    let day = serial.0 / 100;
    let date = jiff::civil::Date::new(
        (day / 10_000) as i16,
        (day / 100 % 100) as i8,
        (day % 100) as i8,
    )
    .ok();
    let as_date = date.filter(|date| date.year() >= 1990).and_then(|date| {
        let midnight = jiff::tz::Offset::UTC.to_timestamp(date.into()).ok()?;
        Time::from_seconds(midnight.as_second() as f64 + f64::from(END_OF_DAY))
    });
    let recent = |time: &Time| time.seconds_from(now) < 5 * 365 * DAY;
    as_date
        .filter(recent)
        .or(Some(Time(serial.0)).filter(recent))
}

/// One node's stale answers, its longest lag, and its expired signatures.
#[derive(Default)]
struct Laggard {
    members: Vec<usize>,
    worst: Option<(u32, String)>,
    lines: BTreeSet<String>,
}

fn hours(seconds: u32) -> String {
    format!("{:.1} h", f64::from(seconds) / 3600.0)
}

pub(super) fn check(case: &mut Case<'_>, update_time: u32) {
    // Only the nodes that no finding explains are left, so a hijacker's serial sets no standard.
    let answers: Vec<_> = (case.open())
        .filter_map(|(index, sighting)| {
            let zone = sighting
                .zone()
                .filter(|zone| zone.authoritative && !sighting.unsteady)?;
            Some((index, &*zone.name, zone.serial?, sighting.time?))
        })
        .collect();
    let mut first_seen: BTreeMap<(&str, Serial), Time> = BTreeMap::new();
    for &(_, zone, serial, time) in &answers {
        let first = first_seen.entry((zone, serial)).or_insert(time);
        *first = time.min(*first);
    }
    let current: BTreeSet<_> = first_seen.keys().copied().collect();
    // A serial that only the earlier run saw counts if some node has reached it since.
    for (&(zone, serial), &time) in &case.reference.serials {
        if current
            .iter()
            .any(|&(other_zone, other)| other_zone == zone && !other.precedes(serial))
        {
            let first = first_seen.entry((zone, serial)).or_insert(time);
            *first = time.min(*first);
        }
    }
    let mut successors = BTreeMap::new();
    let mut found: BTreeMap<Option<usize>, Laggard> = BTreeMap::new();
    let mut in_doubt = false;
    for (index, zone, serial, time) in answers {
        let successor = *successors.entry((zone, serial)).or_insert_with(|| {
            let newer = first_seen
                .iter()
                .filter(|((other_zone, other), _)| *other_zone == zone && serial.precedes(*other));
            newer
                .map(|(&(_, other), &seen)| (known_since(serial, other, seen), other))
                .min()
        });
        let Some((since, newer)) = successor else {
            continue;
        };
        let lag = time.0.saturating_sub(since.0);
        in_doubt |= lag <= update_time && time >= since;
        if lag > update_time {
            let Laggard { members, worst, .. } = found.entry(case.node_of[index]).or_default();
            members.push(index);
            let line = format!(
                "at {time} it served serial {}, at least {} after {} existed",
                serial.0,
                hours(lag),
                newer.0
            );
            *worst = worst.take().max(Some((lag, line)));
        }
    }
    for (index, _) in case.open() {
        if let Signed::Expired(at) = case.signed[index] {
            let Laggard { members, lines, .. } = found.entry(case.node_of[index]).or_default();
            members.push(index);
            lines.insert(format!("its signatures expired at {at}"));
        }
    }
    if in_doubt && found.is_empty() {
        case.note("whether a node with an older serial will catch up: it has lagged no longer than an update takes");
    }
    for Laggard {
        members,
        worst,
        lines,
    } in found.into_values()
    {
        case.report(
            Kind::Stale,
            &members,
            worst
                .map(|(_, line)| line)
                .into_iter()
                .chain(lines)
                .collect(),
        );
    }
}

/// Since when a newer serial is known to exist: since it was seen, or since the time that it spells.
///
/// Many zones count up from a date that no longer changes, so the two must spell different days.
fn known_since(old: Serial, newer: Serial, seen: Time) -> Time {
    let spelled = made_by(newer, seen)
        .filter(|made| made_by(old, seen).is_some_and(|old| old.seconds_from(*made) > DAY));
    spelled.map_or(seen, |made| made.min(seen))
}
