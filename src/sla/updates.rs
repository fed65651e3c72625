//! How long a new serial takes to reach the vantage points, from its first sighting anywhere.
//!
//! Addresses that never share a serial are taken to have separate sources. A newest serial that one
//! vantage point saw once is no update. An update that has not arrived counts once it is over the
//! limit. One that arrived during a break in the tests does not count, unless it was late already.
//! A period without a new serial has no such figure.
//!
//! In a monitor's history, an update is followed for three hours past its day, or for twice the
//! limit or the interval if that is longer.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use rustc_hash::FxHashMap;

use super::method::Method;
use crate::model::{Serial, Test, TestLog, Time};

/// When one serial was first seen, and the addresses that ever served it.
struct Sighting {
    first: Time,
    /// It was seen by another vantage point, at another address, or a minute later.
    is_repeated: bool,
    addresses: BTreeSet<IpAddr>,
}

/// By the zone's number.
type Sightings = BTreeMap<u16, FxHashMap<Serial, Sighting>>;

/// Each address that has served a serial, with the lowest of the addresses that have.
pub(crate) type SharedSerials = BTreeSet<(IpAddr, IpAddr)>;

pub(super) struct Updates<'a> {
    sightings: Sightings,
    shared_earlier: &'a SharedSerials,
}

fn sightings(log: &TestLog) -> Sightings {
    let mut zones = Sightings::new();
    for (&address, by_point) in &log.tests {
        for tests in by_point.values() {
            for run in tests.chunk_by(|a, b| (a.zone, a.serial()) == (b.zone, b.serial())) {
                let Some(serial) = run[0].serial() else {
                    continue;
                };
                let unseen = || Sighting {
                    first: run[0].time,
                    is_repeated: false,
                    addresses: BTreeSet::new(),
                };
                let sighting = zones
                    .entry(run[0].zone)
                    .or_default()
                    .entry(serial)
                    .or_insert_with(unseen);
                sighting.first = sighting.first.min(run[0].time);
                let lasted = run[run.len() - 1].time.seconds_from(run[0].time);
                sighting.is_repeated |= !sighting.addresses.is_empty() || lasted >= 60;
                sighting.addresses.insert(address);
            }
        }
    }
    zones
}

pub(crate) fn shared_serials(log: &TestLog) -> SharedSerials {
    let mut pairs = SharedSerials::new();
    for Sighting { addresses, .. } in sightings(log).values().flat_map(|zone| zone.values()) {
        let lowest = addresses.first().into_iter().cycle();
        pairs.extend(addresses.iter().copied().zip(lowest.copied()));
    }
    pairs
}

impl<'a> Updates<'a> {
    pub(super) fn of(log: &TestLog, shared_earlier: &'a SharedSerials) -> Self {
        let mut sightings = sightings(log);
        // One stray answer with a serial that the zone never reached would make every address late.
        for zone in sightings.values_mut() {
            let repeated = zone.iter().filter(|(_, sighting)| sighting.is_repeated);
            let newest = repeated
                .map(|(&serial, _)| serial)
                .reduce(|a, b| if a.precedes(b) { b } else { a });
            zone.retain(|&serial, _| newest.is_none_or(|newest| !newest.precedes(serial)));
        }
        Self {
            sightings,
            shared_earlier,
        }
    }

    /// The serials of a zone that an address should get, in the order of their first sightings. Addresses
    /// that share a serial are fed from one source, and another provider may count by itself.
    fn due_at(&self, address: IpAddr, zone: u16) -> Vec<(Time, Serial)> {
        let all = || self.sightings.get(&zone).into_iter().flatten();
        let own = all().filter(|(_, sighting)| sighting.addresses.contains(&address));
        let mut related: BTreeSet<&IpAddr> =
            own.flat_map(|(_, sighting)| &sighting.addresses).collect();
        let earlier = self
            .shared_earlier
            .iter()
            .filter(|(_, lowest)| self.shared_earlier.contains(&(address, *lowest)));
        related.extend(earlier.map(|(other, _)| other));
        let due = all().filter(|(_, sighting)| {
            sighting
                .addresses
                .iter()
                .any(|other| related.contains(other))
        });
        let mut due: Vec<_> = due
            .map(|(&serial, sighting)| (sighting.first, serial))
            .collect();
        due.sort_unstable();
        due
    }

    /// The seconds that each new serial of the period took to each vantage point of an address.
    /// One that has not arrived counts with its delay so far, once that is over the limit.
    pub(super) fn delays(
        &self,
        address: IpAddr,
        series: &[&[Test]],
        zone: u16,
        method: &Method,
    ) -> Vec<u32> {
        let (due, limit_minutes) = (self.due_at(address, zone), method.limits.update_minutes());
        let mut delays = Vec::new();
        for tests in series {
            let served = lowest_serials(tests, zone, method);
            let (mut arrival, mut previous) = (0, None);
            for &(since, serial) in due
                .iter()
                .filter(|(since, _)| method.period.times().contains(since))
            {
                let next = served.partition_point(|&(time, _)| time < since);
                // A vantage point that began later, or that had a newer serial before, saw no update.
                if next == 0 || !served[next - 1].1.precedes(serial) {
                    continue;
                }
                // A serial that follows the previous one cannot have arrived sooner.
                let follows = previous
                    .replace(serial)
                    .is_some_and(|previous: Serial| previous.precedes(serial));
                arrival = if follows { next.max(arrival) } else { next };
                arrival += served[arrival..]
                    .iter()
                    .take_while(|(_, own)| own.precedes(serial))
                    .count();
                // After a break in the tests, nobody knows when the serial came.
                let (last_behind, _) = served[arrival - 1];
                let known = last_behind.0.saturating_sub(since.0);
                let is_late = |seconds: u32| f64::from(seconds) > 60.0 * limit_minutes;
                match served
                    .get(arrival)
                    .map(|(time, _)| time.seconds_from(since))
                {
                    Some(delay) if !is_late(delay) || is_late(known) => delays.push(delay),
                    _ => delays.extend(is_late(known).then_some(known)),
                }
            }
        }
        delays
    }
}

/// One vantage point's lowest serial in each of the standard's intervals, with the time of its last test there.
fn lowest_serials(tests: &[Test], zone: u16, method: &Method) -> Vec<(Time, Serial)> {
    let seconds = 60 * method.interval() as u32;
    let lowest = |own: &[Test]| {
        let serials = own
            .iter()
            .filter(|test| test.zone == zone)
            .filter_map(|test| Some((test.time, test.serial()?)));
        serials.reduce(|(_, lowest), (time, other)| (time, other.older(lowest)))
    };
    tests
        .chunk_by(|a, b| a.time.floor(seconds) == b.time.floor(seconds))
        .filter_map(lowest)
        .collect()
}
