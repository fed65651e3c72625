//! `stale`: a serial that lags for longer than an update takes, or expired signatures.
//!
//! A lag runs from the time at which a newer serial is known to have existed: when it was first seen,
//! here, earlier or at another address; the date that it spells; or when its signatures began.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use super::check::{Check, Mark};
use super::context::ServiceAudit;
use super::finding::Kind;
use super::validator::Signed;
use super::zones::{Lineage, Zones, lineage_of};
use crate::discovery::content::Part;
use crate::model::{Serial, Time};

/// Even a busy zone's nodes are not this many updates apart.
pub(super) const MAX_SERIAL_STEP: u32 = 100;

/// Signers date their signatures back, for the sake of slow clocks: BIND by an hour, and Knot by 90 minutes.
const BACKDATING: u32 = 3 * 3600;

/// PowerDNS starts every signature at the beginning of a week, so those tell no time.
const WEEK: u32 = 7 * DAY;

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

/// What is known of one serial's age.
#[derive(Clone, Copy)]
struct Version {
    serial: Serial,
    first_seen: Time,
    inception: Option<Time>,
    /// The other address that serves it, if this one does not.
    elsewhere: Option<IpAddr>,
}

/// An authoritative answer with a serial.
struct Dated<'a> {
    index: usize,
    lineage: Lineage<'a>,
    version: Version,
}

/// One node's stale answers, its longest lag, and its expired signatures.
#[derive(Default)]
struct Laggard {
    members: Vec<usize>,
    worst: Option<(u32, String)>,
    expired: BTreeSet<Time>,
}

pub(super) fn check(audit: &mut ServiceAudit<'_>, zones: &Zones<'_>) {
    // Only what no finding explains is left, so a hijacker's serial sets no standard.
    let mut answers = Vec::new();
    for (index, sighting) in audit.open() {
        let dated = sighting
            .zone()
            .zip(sighting.time)
            .and_then(|(zone, first_seen)| {
                let inception = zone.soa_signed.map(|period| period.inception);
                let version = Version {
                    serial: zone.serial?,
                    first_seen,
                    inception,
                    elsewhere: None,
                };
                Some(Dated {
                    index,
                    lineage: lineage_of(zone)?,
                    version,
                })
            });
        match dated {
            Some(dated) => answers.push(dated),
            None => audit.mark(
                Check::Freshness,
                index,
                Mark::Unchecked("no serial with a time was recorded (probe --zone)"),
            ),
        }
    }
    let here = versions(audit, &answers);
    let nodes = BTreeSet::from_iter(answers.iter().map(|answer| audit.node_of[answer.index])).len();
    let has_peers = nodes > 1;
    let mut successors = BTreeMap::new();
    let mut found: BTreeMap<Option<usize>, Laggard> = BTreeMap::new();
    for &Dated {
        index,
        lineage,
        version,
    } in &answers
    {
        let time = version.first_seen;
        let (is_compared, successor) =
            *successors
                .entry((lineage, version.serial))
                .or_insert_with(|| {
                    let own = here
                        .iter()
                        .filter(|((zone, _), _)| *zone == lineage.0)
                        .map(|(_, &other)| other);
                    let foreign = other_addresses(audit, zones, lineage, version);
                    let is_compared = has_peers || !foreign.is_empty();
                    let newer = own
                        .chain(foreign)
                        .filter(|other| version.serial.precedes(other.serial));
                    (
                        is_compared,
                        newer
                            .map(|newer| (known_since(version, newer), newer))
                            .min_by_key(|(since, _)| *since),
                    )
                });
        let lag = successor.and_then(|(since, newer)| Some((time.0.checked_sub(since.0)?, newer)));
        let mark = match lag {
            Some(_) => Mark::Doubt(
                "it has an older serial, but is not known to have lagged longer than an update takes",
            ),
            None if is_compared => Mark::Pass("no newer serial was seen"),
            None if has_advanced(audit, lineage, version.serial) => {
                Mark::Pass("its serial has advanced since the earlier run")
            }
            None => Mark::Unchecked("no other node or address has a serial to compare it with"),
        };
        audit.mark(Check::Freshness, index, mark);
        audit.lags.extend(lag.map(|(lag, _)| (index, lag)));
        let is_late = |(lag, _): &(u32, Version)| *lag > audit.standards.update_time;
        let late = lag
            .filter(is_late)
            .map(|(lag, newer)| (lag, describe_lag(version, lag, newer)));
        let expired = expiry(audit, index, time);
        if late.is_some() || expired.is_some() {
            let laggard = found.entry(audit.node_of[index]).or_default();
            laggard.members.push(index);
            laggard.worst = laggard.worst.take().max(late);
            laggard.expired.extend(expired);
        }
    }
    report(audit, found, nodes);
}

fn has_advanced(audit: &ServiceAudit<'_>, (zone, _): Lineage<'_>, serial: Serial) -> bool {
    let newest = audit.known.serials.iter().rfind(|known| known.zone == zone);
    newest.is_some_and(|known| known.serial.precedes(serial))
}

fn report(audit: &mut ServiceAudit<'_>, mut found: BTreeMap<Option<usize>, Laggard>, nodes: usize) {
    // Where every node is stale, the cause is the address's source and not each node.
    let is_whole_address = found.len() > 1 && found.len() == nodes;
    if is_whole_address {
        let mut whole = Laggard::default();
        for laggard in std::mem::take(&mut found).into_values() {
            whole.members.extend(laggard.members);
            whole.worst = whole.worst.max(laggard.worst);
            whole.expired.extend(laggard.expired);
        }
        found.insert(None, whole);
    }
    for (
        node,
        Laggard {
            members,
            worst,
            expired,
        },
    ) in found
    {
        // Among many vantage points, one may have a proxy with old data, or a wrong clock.
        let is_exception = node.is_none_or(|node| audit.discovery.nodes[node].seen_from.len() > 1);
        if audit.has_many_points() && audit.count_points(&members) == 1 && is_exception {
            audit.mark_all(
                Check::Freshness,
                &members,
                Mark::Doubt("one vantage point saw old data, perhaps from a proxy"),
            );
            continue;
        }
        let expiry = expired
            .first()
            .map(|at| format!("its signatures expired at {at}"));
        let evidence = worst
            .map(|(_, line)| line)
            .into_iter()
            .chain(expiry)
            .collect();
        let subject = node
            .map(|node| audit.names[node].clone())
            .unwrap_or_default();
        audit.report(Kind::Stale, Check::Freshness, &subject, &members, evidence);
    }
}

fn describe_lag(own: Version, lag: u32, newer: Version) -> String {
    let place = newer
        .elsewhere
        .map(|address| format!(" at {address}"))
        .unwrap_or_default();
    let lag = match lag {
        ..3600 => format!("{lag} s"),
        _ => format!("{:.1} h", f64::from(lag) / 3600.0),
    };
    format!(
        "at {} it served serial {}, at least {lag} after serial {} existed{place}",
        own.first_seen, own.serial.0, newer.serial.0
    )
}

/// The end of a signature needs no key to be read.
fn expiry(audit: &ServiceAudit<'_>, index: usize, time: Time) -> Option<Time> {
    if let Signed::Expired(at) = audit.signed[index] {
        return Some(at);
    }
    let end = audit.sighting(index).zone()?.soa_signed?.expiration;
    Serial(end.0)
        .precedes(Serial(time.0.wrapping_sub(super::validator::CLOCK_SKEW)))
        .then_some(end)
}

/// The serials that this address is known to have served, by zone.
fn versions<'a>(
    audit: &ServiceAudit<'a>,
    answers: &[Dated<'a>],
) -> BTreeMap<(&'a str, Serial), Version> {
    let mut seen: BTreeMap<_, (Version, Vec<usize>)> = BTreeMap::new();
    for answer in answers {
        let (version, members) = seen
            .entry((answer.lineage.0, answer.version.serial))
            .or_insert((answer.version, Vec::new()));
        version.first_seen = version.first_seen.min(answer.version.first_seen);
        version.inception = version.inception.max(answer.version.inception);
        members.push(answer.index);
    }
    // Among many vantage points, one alone must not make every node stale.
    seen.retain(|_, (_, members)| !audit.has_many_points() || audit.count_points(members) > 1);
    let mut versions =
        BTreeMap::from_iter(seen.into_iter().map(|(key, (version, _))| (key, version)));
    let current = Vec::from_iter(versions.keys().copied());
    // A serial that only an earlier run saw counts if some node has reached it since, or if that run's
    // honest nodes served it. The whole service has then been rolled back.
    for known in &audit.known.serials {
        let is_reached = current
            .iter()
            .any(|&(zone, serial)| zone == known.zone && !serial.precedes(known.serial));
        if is_reached
            || audit
                .known
                .edition((&known.zone, known.serial, Part::Soa))
                .is_some()
        {
            let earlier = Version {
                serial: known.serial,
                first_seen: known.first_seen,
                inception: None,
                elsewhere: None,
            };
            let version = versions
                .entry((&known.zone, known.serial))
                .or_insert(earlier);
            version.first_seen = version.first_seen.min(known.first_seen);
        }
    }
    versions
}

/// The serials of the zone's other addresses that are numbered as this one's are.
fn other_addresses(
    audit: &ServiceAudit<'_>,
    zones: &Zones<'_>,
    lineage: Lineage<'_>,
    own: Version,
) -> Vec<Version> {
    let known_at = |address: IpAddr| audit.standards.reference.services.get(&address);
    let spelled = |serial| {
        made_by(serial, own.first_seen)
            .filter(|made| made.0 <= own.first_seen.0.saturating_add(2 * DAY))
    };
    let is_alike = |serial: Serial| match (spelled(own.serial), spelled(serial)) {
        (Some(ours), Some(theirs)) => (ours.0 == own.serial.0) == (theirs.0 == serial.0),
        _ => serial.0.abs_diff(own.serial.0) <= MAX_SERIAL_STEP,
    };
    let mut versions = Vec::new();
    for served in zones
        .elsewhere(lineage, audit.service.address)
        .filter(|served| is_alike(served.serial))
    {
        let elsewhere = Some(served.address);
        versions.push(Version {
            serial: served.serial,
            first_seen: served.first_seen,
            inception: served.inception,
            elsewhere,
        });
        let earlier = known_at(served.address)
            .into_iter()
            .flat_map(|known| &known.serials);
        let reached = earlier.filter(|known| {
            known.zone == lineage.0
                && !served.serial.precedes(known.serial)
                && is_alike(known.serial)
        });
        versions.extend(reached.map(|known| Version {
            serial: known.serial,
            first_seen: known.first_seen,
            inception: None,
            elsewhere,
        }));
    }
    // An address that took a new serial after a higher one existed elsewhere counts by itself.
    let own_since = audit
        .known
        .first_seen(lineage.0, own.serial)
        .unwrap_or(own.first_seen);
    let has_moved_on = audit
        .known
        .serials
        .iter()
        .any(|known| known.zone == lineage.0 && known.serial.precedes(own.serial));
    let was_overtaken =
        |other: &Version| own.serial.precedes(other.serial) && other.first_seen < own_since;
    if has_moved_on
        && versions.iter().all(|other| other.serial != own.serial)
        && versions.iter().any(was_overtaken)
    {
        versions.clear();
    }
    versions
}

fn known_since(old: Version, newer: Version) -> Time {
    let seen = newer.first_seen;
    // Many zones count up from a date that no longer changes, so the two must spell different days.
    let spells_another_day =
        |made: &Time| made_by(old.serial, seen).is_some_and(|old| old.seconds_from(*made) > DAY);
    let spelled = made_by(newer.serial, seen).filter(spells_another_day);
    // A server that signs as it answers gives the old serial a fresh signature too.
    let was_signed_later = |inception: &Time| {
        old.inception
            .is_some_and(|old| old.0.saturating_add(BACKDATING) < inception.0)
            && !inception.0.is_multiple_of(WEEK)
    };
    let signed = newer
        .inception
        .filter(was_signed_later)
        .map(|inception| Time(inception.0.saturating_add(BACKDATING)));
    spelled.into_iter().chain(signed).fold(seen, Time::min)
}
