//! How long a new serial takes to reach the vantage points, from its first sighting anywhere.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use rustc_hash::FxHashMap;

use super::method::Method;
use crate::model::{Serial, Test, TestLog, Time};

/// When one serial was first seen, and the addresses that ever served it.
struct Sighting {
    first: Time,
    addresses: BTreeSet<IpAddr>,
}

/// By the zone's number.
pub(super) struct Updates(BTreeMap<u16, FxHashMap<Serial, Sighting>>);

impl Updates {
    pub(super) fn of(log: &TestLog) -> Self {
        let mut zones = BTreeMap::<u16, FxHashMap<Serial, Sighting>>::new();
        for (&address, by_point) in &log.tests {
            for tests in by_point.values() {
                for run in tests.chunk_by(|a, b| (a.zone, a.serial()) == (b.zone, b.serial())) {
                    let Some(serial) = run[0].serial() else {
                        continue;
                    };
                    let unseen = || Sighting {
                        first: run[0].time,
                        addresses: BTreeSet::new(),
                    };
                    let sighting = zones
                        .entry(run[0].zone)
                        .or_default()
                        .entry(serial)
                        .or_insert_with(unseen);
                    sighting.first = sighting.first.min(run[0].time);
                    sighting.addresses.insert(address);
                }
            }
        }
        Self(zones)
    }

    /// The serials of a zone that an address should get, in the order of their first sightings. Addresses
    /// that share a serial are fed from one source, and another provider may count by itself.
    fn due_at(&self, address: IpAddr, zone: u16) -> Vec<(Time, Serial)> {
        let all = || self.0.get(&zone).into_iter().flatten();
        let own = all().filter(|(_, sighting)| sighting.addresses.contains(&address));
        let related: BTreeSet<&IpAddr> =
            own.flat_map(|(_, sighting)| &sighting.addresses).collect();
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
