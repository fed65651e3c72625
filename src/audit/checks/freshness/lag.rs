//! For how long each answer's serial has been out of date.
//!
//! A lag runs from the time at which a newer serial is known to have existed: when it was first seen,
//! here, earlier or at another address; the date that it spells; or when its signatures began.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use crate::audit::evidence::Evidence;
use crate::audit::facts::Facts;
use crate::audit::facts::zones::{Lineage, lineage_of};
use crate::discovery::content::Part;
use crate::discovery::vetting::known::KnownSerial;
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

impl Lag<'_> {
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
        let mut successors = BTreeMap::new();
        let age = |seen| {
            let (lineage @ (zone, _), own) = Version::of(seen)?;
            let find = || {
                let foreign = other_addresses(facts, lineage, own);
                let is_compared = nodes.len() > 1 || !foreign.is_empty();
                let local = here.iter().filter(|(key, _)| key.0 == zone);
                let all = local.map(|(_, &other)| other).chain(foreign);
                let newer = all.filter(|other| own.serial.precedes(other.serial));
                let dated = newer.map(|newer| (known_since(own, newer), newer));
                (is_compared, dated.min_by_key(|(since, _)| *since))
            };
            let (is_compared, next) = *successors.entry((lineage, own.serial)).or_insert_with(find);
            let earlier = facts.known.serials.iter().rfind(|known| known.zone == zone);
            Some(match next.filter(|(since, _)| *since <= own.first_seen) {
                Some((since, newer)) => Age::Behind(Lag {
                    seconds: own.first_seen.seconds_from(since),
                    zone,
                    own,
                    newer,
                }),
                None if is_compared => Age::Newest,
                None if earlier.is_some_and(|old| old.serial.precedes(own.serial)) => Age::Advanced,
                None => Age::Alone,
            })
        };
        Self {
            ages: facts.seen.iter().map(age).collect(),
            nodes,
            witnesses,
        }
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
fn other_addresses(facts: &Facts<'_>, lineage: Lineage<'_>, own: Version) -> Vec<Version> {
    let zone = lineage.0;
    let is_alike = |serial: Serial| own.serial.is_numbered_like(serial, own.first_seen);
    let mut versions = Vec::new();
    let others = facts.run.zones.elsewhere(lineage, facts.service.address);
    for served in others.filter(|served| is_alike(served.serial)) {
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
                    && is_alike(known.serial)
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

fn known_since(old: Version, newer: Version) -> Time {
    let seen = newer.first_seen;
    // Many zones count up from a date that no longer changes, so the two must spell different days.
    let spells_another_day =
        |made: &Time| (old.serial.made_by(seen)).is_some_and(|old| old.seconds_from(*made) > DAY);
    let spelled = newer.serial.made_by(seen).filter(spells_another_day);
    // A server that signs as it answers gives the old serial a fresh signature too.
    let backdated = |inception: Time| Time(inception.0.saturating_add(BACKDATING));
    let was_signed_later = |inception: &Time| {
        (old.inception).is_some_and(|old| backdated(old) < *inception)
            && !inception.0.is_multiple_of(WEEK)
    };
    let signed = newer.inception.filter(was_signed_later).map(backdated);
    spelled.into_iter().chain(signed).fold(seen, Time::min)
}
