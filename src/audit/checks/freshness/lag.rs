//! For how long each answer's serial has been out of date.
//!
//! A lag runs from the time at which a newer serial is known to have existed: when it was first seen,
//! here, earlier or at another address; the date that it spells; or when its signatures began.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use super::pace;
use crate::audit::evidence::Evidence;
use crate::audit::facts::Facts;
use crate::audit::facts::zones::{Lineage, Served, lineage_of};
use crate::discovery::content::Part;
use crate::discovery::vetting::known::{KnownSerial, Pace};
use crate::discovery::vetting::{Group, Seen, count_points};
use crate::model::{DAY, Serial, Time, group_by};

/// Signers date their signatures back, for the sake of slow clocks: BIND by an hour, and Knot by 90 minutes.
const BACKDATING: u32 = 3 * 3600;

/// PowerDNS starts every signature at the beginning of a week, so those tell no time.
const WEEK: u32 = 7 * DAY;

/// What is known of one serial's age.
#[derive(Clone, Copy)]
struct Version {
    serial: Serial,
    first_seen: Time,
    inception: Option<Time>,
    /// The other address that serves it, if this one does not.
    elsewhere: Option<IpAddr>,
}

impl Version {
    fn of<'a>(seen: &Seen<'a>) -> Option<(Lineage<'a>, Self)> {
        let zone = seen.zone()?;
        let version = Self {
            serial: zone.serial?,
            first_seen: seen.time?,
            inception: zone.soa_signed.map(|period| period.inception),
            elsewhere: None,
        };
        Some((lineage_of(zone)?, version))
    }

    fn earlier(known: &KnownSerial, elsewhere: Option<IpAddr>) -> Self {
        Self {
            serial: known.serial,
            first_seen: known.first_seen,
            inception: None,
            elsewhere,
        }
    }
}

#[derive(Clone, Copy)]
pub(in crate::audit) enum Age<'a> {
    Behind(Lag<'a>),
    Newest,
    /// There is nothing to compare with but an earlier run, which had an older serial.
    Advanced,
    Alone,
}

#[derive(Clone, Copy)]
pub(in crate::audit) struct Lag<'a> {
    pub(in crate::audit) seconds: u32,
    zone: &'a str,
    own: Version,
    newer: Version,
}

/// Since when a serial has existed, at the least.
pub(super) struct Birth {
    pub(super) serial: Serial,
    pub(super) since: Time,
    /// It cannot be much older than that.
    pub(super) is_known: bool,
}

impl Lag<'_> {
    /// Whether the two serials spell times that lie more than a day apart.
    pub(super) fn spells_days(&self) -> bool {
        let now = self.own.first_seen;
        let made = self
            .own
            .serial
            .made_by(now)
            .zip(self.newer.serial.made_by(now));
        self.own.serial.is_numbered_like(self.newer.serial, now)
            && self.newer.serial.spells_time_by(now)
            && made.is_some_and(|(own, newer)| own.seconds_from(newer) > DAY)
    }

    pub(super) fn dates(&self) -> Evidence {
        Evidence::DaysBehind {
            serial: self.own.serial,
            newer: self.newer.serial,
            elsewhere: self.newer.elsewhere,
        }
    }

    pub(super) fn evidence(&self) -> Evidence {
        Evidence::Lag {
            seconds: self.seconds,
            at: self.own.first_seen,
            serial: self.own.serial,
            newer: self.newer.serial,
            elsewhere: self.newer.elsewhere,
        }
    }
}

pub(in crate::audit) struct Ages<'a> {
    /// One for each sighting. It is `None` for one without a serial or a time.
    ages: Vec<Option<Age<'a>>>,
    /// The nodes that set the standard.
    pub(super) nodes: BTreeSet<Option<&'a str>>,
    /// The sightings that do, by zone and serial.
    witnesses: BTreeMap<(&'a str, Serial), Group<'a>>,
    here: BTreeMap<(&'a str, Serial), Version>,
    /// By node and zone.
    pub(in crate::audit) paces: BTreeMap<(&'a str, &'a str), Pace>,
}

impl<'a> Ages<'a> {
    /// Every answer is compared with those that `sets_standard` picks.
    pub(in crate::audit) fn of(
        facts: &Facts<'a>,
        sets_standard: impl Fn(&Seen<'_>) -> bool,
    ) -> Self {
        let standard = facts.seen.iter().filter(|seen| sets_standard(seen));
        let mut witnesses = group_by(standard.filter_map(|seen| {
            let ((zone, _), version) = Version::of(seen)?;
            Some(((zone, version.serial), seen))
        }));
        let nodes: BTreeSet<_> = (witnesses.values().flatten())
            .map(|seen| seen.node_name())
            .collect();
        // Among many vantage points, one alone must not make every node stale.
        witnesses.retain(|_, members| !facts.has_many_points() || count_points(members) > 1);
        let here = versions_here(facts, &witnesses);
        let mut rivals = BTreeMap::new();
        let mut successors = BTreeMap::new();
        let mut paces = BTreeMap::new();
        let age = |seen: &Seen<'a>| {
            let (lineage @ (zone, _), own) = Version::of(seen)?;
            let find = || newer_versions(facts, lineage, own, &here, nodes.len());
            let (is_compared, newer) = &*rivals.entry((lineage, own.serial)).or_insert_with(find);
            let pace = pace::of(facts, seen, !newer.is_empty())?;
            // Where a node's servers differ, the one that is furthest behind stands for it.
            if let Some(node) = seen.node_name() {
                let known = paces.entry((node, zone)).or_insert(pace);
                *known = if pace.serial.precedes(known.serial) {
                    pace
                } else {
                    *known
                };
            }
            let counts_alone = pace.counts_alone && has_same_data(facts, seen, newer, &witnesses);
            let moved = counts_alone.then_some(pace.since);
            let next = *successors
                .entry((lineage, own.serial, moved))
                .or_insert_with(|| {
                    // The others' serials say nothing of such a node until they move and it does not.
                    let is_news =
                        |other: &&Version| moved.is_none_or(|moved| other.first_seen > moved);
                    let dated = newer
                        .iter()
                        .filter(is_news)
                        .map(|&newer| (known_since(own, newer), newer));
                    dated.min_by_key(|(since, _)| *since)
                });
            let earlier = facts.known.serials.iter().rfind(|known| known.zone == zone);
            Some(match next.filter(|(since, _)| *since <= own.first_seen) {
                Some((since, newer)) => Age::Behind(Lag {
                    seconds: own.first_seen.seconds_from(since),
                    zone,
                    own,
                    newer,
                }),
                None if *is_compared => Age::Newest,
                None if earlier.is_some_and(|old| old.serial.precedes(own.serial)) => Age::Advanced,
                None => Age::Alone,
            })
        };
        Self {
            ages: facts.seen.iter().map(age).collect(),
            nodes,
            witnesses,
            here,
            paces,
        }
    }

    /// The zone of a sighting, and the birth of its serial.
    pub(super) fn birth(&self, facts: &Facts<'_>, seen: &Seen<'a>) -> Option<(&'a str, Birth)> {
        let ((zone, _), own) = Version::of(seen)?;
        let first_seen = self
            .here
            .get(&(zone, own.serial))
            .map_or(own.first_seen, |known| known.first_seen);
        let mut earlier = facts
            .known
            .serials
            .iter()
            .filter(|known| known.zone == zone);
        let predecessor = earlier.rfind(|known| known.serial.precedes(own.serial));
        let spelled = own
            .serial
            .made_by(first_seen)
            .filter(|_| own.serial.spells_time_by(first_seen));

        // Many zones count up from a date that no longer changes.
        let is_credible = |time: &Time| predecessor.is_none_or(|known| known.first_seen < *time);
        let birth = Birth {
            serial: own.serial,
            since: spelled
                .filter(is_credible)
                .map_or(first_seen, |made| made.min(first_seen)),
            is_known: predecessor.is_some() || spelled.is_some(),
        };
        Some((zone, birth))
    }

    pub(in crate::audit) fn of_sighting(&self, seen: &Seen<'_>) -> Option<Age<'a>> {
        self.ages[seen.index]
    }

    /// The sightings at this address that show the newer serial.
    pub(super) fn witnesses(&self, lag: &Lag<'a>) -> Group<'a> {
        let here = self.witnesses.get(&(lag.zone, lag.newer.serial));
        let here = here.filter(|_| lag.newer.elsewhere.is_none());
        here.cloned().unwrap_or_default()
    }
}

/// Whether there is anything to compare a serial with, and the serials that came after it.
fn newer_versions(
    facts: &Facts<'_>,
    lineage: Lineage<'_>,
    own: Version,
    here: &BTreeMap<(&str, Serial), Version>,
    nodes: usize,
) -> (bool, Vec<Version>) {
    let zone = lineage.0;
    let at_primary = facts
        .run
        .zones
        .of_zone(zone)
        .filter(|served| Some(served.address) == facts.other_primary());
    let mut all = other_addresses(facts, zone, at_primary, own);
    let mut is_compared = !all.is_empty();
    if !is_compared {
        let is_primary = facts.standards.primary == Some(facts.service.address);
        let others = facts.run.zones.elsewhere(lineage, facts.service.address);
        all = other_addresses(facts, zone, others.filter(|_| !is_primary), own);
        is_compared = nodes > 1 || !all.is_empty() || is_primary;
        all.extend(
            here.iter()
                .filter(|(key, _)| key.0 == zone)
                .map(|(_, &other)| other),
        );
    }
    // Serials lie on a circle, and a reset goes around it in two steps (RFC 2182, section 7).
    let was_left_behind = |other: &Version| {
        facts.known.serials.iter().any(|step| {
            let is_between =
                other.serial.precedes(step.serial) && !own.serial.precedes(step.serial);
            step.zone == zone && is_between && other.first_seen <= step.first_seen
        })
    };
    all.retain(|other| own.serial.precedes(other.serial) && !was_left_behind(other));
    (is_compared, all)
}

/// Whether nothing but the serial tells a sighting from those that have the newer ones.
fn has_same_data(
    facts: &Facts<'_>,
    seen: &Seen<'_>,
    newer: &[Version],
    witnesses: &BTreeMap<(&str, Serial), Group<'_>>,
) -> bool {
    let zone = seen.zone_name().unwrap_or_default();
    newer.iter().all(|version| match version.elsewhere {
        None => witnesses
            .get(&(zone, version.serial))
            .is_none_or(|group| pace::agrees_with_sighting(seen, group[0])),
        Some(address) => (facts.run.zones.of_zone(zone))
            .filter(|served| (served.address, served.serial) == (address, version.serial))
            .all(|served| pace::agrees_with(seen, served)),
    })
}

/// The serials that this address is known to have served, by zone.
fn versions_here<'a>(
    facts: &Facts<'a>,
    witnesses: &BTreeMap<(&'a str, Serial), Group<'a>>,
) -> BTreeMap<(&'a str, Serial), Version> {
    let mut versions = BTreeMap::new();
    let mut add = |zone, version: Version| {
        let known = versions.entry((zone, version.serial)).or_insert(version);
        known.first_seen = known.first_seen.min(version.first_seen);
        known.inception = known.inception.max(version.inception);
    };
    for ((zone, _), version) in witnesses.values().flatten().flat_map(|s| Version::of(s)) {
        add(zone, version);
    }
    // A serial that only an earlier run saw counts if some node has reached it since, or if that run's
    // honest nodes served it. The whole service has then been rolled back.
    for known @ KnownSerial { zone, serial, .. } in &facts.known.serials {
        let is_reached = (witnesses.keys()).any(|now| now.0 == zone && !now.1.precedes(*serial));
        if is_reached || facts.known.edition((zone, *serial, Part::Soa)).is_some() {
            add(zone, Version::earlier(known, None));
        }
    }
    versions
}

/// The serials of the zone's other addresses that are numbered as this one's are.
fn other_addresses<'s>(
    facts: &Facts<'_>,
    zone: &str,
    others: impl Iterator<Item = &'s Served<'s>>,
    own: Version,
) -> Vec<Version> {
    let is_alike = |serial: Serial| own.serial.is_numbered_like(serial, own.first_seen);
    let mut versions = Vec::new();
    // Two addresses that have had the same serial share one numbering, however far one has leapt since.
    let has_had_own = |address| {
        let known = facts.standards.reference.services.get(&address);
        known.is_some_and(|known| known.first_seen(zone, own.serial).is_some())
    };
    for served in others.filter(|served| is_alike(served.serial) || has_had_own(served.address)) {
        let elsewhere = Some(served.address);
        versions.push(Version {
            serial: served.serial,
            first_seen: served.first_seen,
            inception: served.signed.map(|period| period.inception),
            elsewhere,
        });
        let known = facts.standards.reference.services.get(&served.address);
        let reached = known
            .iter()
            .flat_map(|known| &known.serials)
            .filter(|known| {
                known.zone == zone
                    && !served.serial.precedes(known.serial)
                    && (is_alike(known.serial) || has_had_own(served.address))
            });
        versions.extend(reached.map(|known| Version::earlier(known, elsewhere)));
    }
    // An address that took a new serial after a higher one existed elsewhere counts by itself.
    let own_since = (facts.known.first_seen(zone, own.serial)).unwrap_or(own.first_seen);
    let mut earlier = facts.known.serials.iter();
    let has_moved_on = earlier.any(|known| known.zone == zone && known.serial.precedes(own.serial));
    let was_overtaken =
        |other: &Version| own.serial.precedes(other.serial) && other.first_seen < own_since;
    let is_shared = versions.iter().any(|other| other.serial == own.serial);
    if has_moved_on && !is_shared && versions.iter().any(was_overtaken) {
        versions.clear();
    }
    versions
}

/// The latest time at which a signature with this inception was made.
fn backdated(inception: Time) -> Time {
    Time(inception.0.saturating_add(BACKDATING))
}

fn known_since(old: Version, newer: Version) -> Time {
    let seen = newer.first_seen;
    // Many zones count up from a date that no longer changes, so the two must spell different days.
    let spells_another_day =
        |made: &Time| (old.serial.made_by(seen)).is_some_and(|old| old.seconds_from(*made) > DAY);
    let spelled = newer.serial.made_by(seen).filter(spells_another_day);
    // A server that signs as it answers gives the old serial a fresh signature too.
    let was_signed_later = |inception: &Time| {
        (old.inception).is_some_and(|old| backdated(old) < *inception)
            && !inception.0.is_multiple_of(WEEK)
    };
    let signed = newer.inception.filter(was_signed_later).map(backdated);
    spelled.into_iter().chain(signed).fold(seen, Time::min)
}
