//! Which sightings saw other zone content than the rest, under the same serial.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use super::sighting::Support;
use super::thresholds::SAME_MOMENT;
use super::{Service, Sighting};
use crate::model::Serial;

/// Zero for the content that most vantage points saw, or for unknown content.
pub(crate) type Variant = u32;

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, serde::Serialize, serde::Deserialize,
)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Part {
    Soa,
    Ns,
}

impl Part {
    pub(crate) fn name(self) -> &'static str {
        ["SOA", "NS"][self as usize]
    }
}

/// A zone, a serial, and one of the record sets under it.
pub(crate) type Edition<'a> = (&'a str, Serial, Part);

/// For each sighting, the record sets that are known to belong to a serial, with their content.
pub(crate) fn dated_parts<'a>(service: &Service<'a>) -> Vec<Vec<(Edition<'a>, &'a str)>> {
    let zones = service.sightings.iter().filter_map(Sighting::zone);
    // `None` stands for a second serial that came within a flow.
    let serials = zones.filter(|zone| zone.serial.is_some()).flat_map(|zone| {
        [zone.serial, zone.serial.filter(|_| !zone.serial_changed)]
            .map(|serial| (&*zone.name, serial))
    });
    let serials = BTreeSet::from_iter(serials);
    let no_update = |name: &str| serials.iter().filter(|(other, _)| *other == name).count() == 1;
    let mut all = Vec::with_capacity(service.sightings.len());
    for own in service.sightings.chunk_by(|a, b| a.point == b.point) {
        let is_balanced = own.iter().any(|sighting| sighting.turn > 0);
        all.extend(own.iter().map(|sighting| {
            let Some(zone) = sighting.zone().filter(|_| !sighting.unsteady) else {
                return Vec::new();
            };
            let ns_serial = match zone.serial {
                // A balancer gives the two questions to different servers, and all have one serial.
                _ if is_balanced && no_update(&zone.name) => {
                    let views = own.iter().filter_map(Sighting::zone);
                    let mut same_zone = views.filter(|other| other.name == zone.name);
                    same_zone.find_map(|other| other.serial)
                }
                None if zone.ns.is_some() => serial_around(sighting, own, no_update(&zone.name)),
                // One server gave both, and nobody saw an update that could have come between.
                serial if no_update(&zone.name) && !sighting.identifiers.is_empty() => serial,
                serial => serial.filter(|_| zone.serial_held),
            };
            // A cache may hold the parent's NS records, or older ones; only its SOA tells anything.
            let parts = [
                (zone.serial, Part::Soa, &zone.soa),
                (ns_serial.filter(|_| zone.authoritative), Part::Ns, &zone.ns),
            ];
            let dated = parts.into_iter().filter_map(|(serial, part, set)| {
                Some(((&*zone.name, serial?, part), set.as_ref()?.content.as_str()))
            });
            dated.collect()
        }));
    }
    all
}

/// Atlas asks for NS and SOA separately. The serial holds if it was the same before and after.
fn serial_around(result: &Sighting<'_>, own: &[Sighting<'_>], no_update: bool) -> Option<Serial> {
    let (name, time) = (&result.zone()?.name, result.time?);
    let same_server = own
        .iter()
        .filter(|other| other.identifiers == result.identifiers);
    let soas = same_server.filter_map(|other| {
        Some((
            other.time?,
            other.zone().filter(|zone| zone.name == *name)?.serial?,
        ))
    });
    let (before, after) = (
        soas.clone().filter(|soa| soa.0 <= time).max(),
        soas.filter(|soa| soa.0 >= time).min(),
    );
    match (before, after) {
        (Some(before), Some(after)) if before.0 != after.0 => {
            (before.1 == after.1).then_some(before.1)
        }
        _ => before
            .into_iter()
            .chain(after)
            .find(|soa| no_update && soa.0.seconds_from(time) <= SAME_MOMENT.count() as u32)
            .map(|soa| soa.1),
    }
}

/// The content that most vantage points saw of each edition.
fn usual_content<'a>(
    service: &Service<'a>,
    parts: &[Vec<(Edition<'a>, &'a str)>],
) -> BTreeMap<Edition<'a>, &'a str> {
    let mut seen: BTreeMap<Edition<'a>, BTreeMap<&str, Support>> = BTreeMap::new();
    for (sighting, parts) in service.sightings.iter().zip(parts) {
        for &(edition, content) in parts {
            seen.entry(edition)
                .or_default()
                .entry(content)
                .or_default()
                .add(sighting.point);
        }
    }
    let commonest = |contents: BTreeMap<&'a str, Support>| {
        contents
            .into_iter()
            .min_by_key(|(_, support)| Reverse(support.count))
    };
    seen.into_iter()
        .filter_map(|(edition, contents)| Some((edition, commonest(contents)?.0)))
        .collect()
}

/// A cache may pair old NS records with a new serial. It counts their TTL down, and they overlap the zone's.
fn without_cached_name_servers<'a>(
    service: &Service<'a>,
    mut parts: Vec<Vec<(Edition<'a>, &'a str)>>,
) -> Vec<Vec<(Edition<'a>, &'a str)>> {
    let zones = || service.sightings.iter().filter_map(Sighting::zone);
    let full_ttl = zones().filter_map(|zone| zone.ns_ttl).max();
    let fresh = zones()
        .filter(|zone| zone.ns_ttl == full_ttl)
        .filter_map(|zone| zone.ns.as_ref());
    let servers = BTreeSet::from_iter(fresh.flat_map(|set| set.content.split(' ')));
    for (own, sighting) in parts.iter_mut().zip(&service.sightings) {
        if sighting.zone().is_some_and(|zone| zone.ns_ttl < full_ttl) {
            own.retain(|&((_, _, part), content)| {
                part != Part::Ns || !content.split(' ').any(|server| servers.contains(server))
            });
        }
    }
    parts
}

/// A variant for each sighting. Sightings of different variants are never one node.
pub(crate) fn variants(service: &Service<'_>) -> Vec<Variant> {
    let parts = without_cached_name_servers(service, dated_parts(service));
    let usual = usual_content(service, &parts);
    let odd = |index: usize| {
        parts[index]
            .iter()
            .filter(|(edition, content)| usual[edition] != *content)
            .map(|&(_, content)| content)
    };
    // The serial is no part of a variant, so that a false server stays one node across updates.
    let mut numbers: BTreeMap<BTreeSet<&str>, Variant> = BTreeMap::from([(BTreeSet::new(), 0)]);
    let mut variants = Vec::with_capacity(parts.len());
    for own in service.sightings.chunk_by(|a, b| a.point == b.point) {
        let indices = variants.len()..variants.len() + own.len();
        // A result that lost a packet, or asked for only a part, goes with the vantage point's others.
        let balanced = indices
            .clone()
            .any(|index| parts[index].len() == 2 && odd(index).next().is_none());
        let together: BTreeSet<&str> = indices.clone().flat_map(odd).collect();
        let false_names: Vec<_> = indices
            .clone()
            .filter(|&index| odd(index).next().is_some())
            .map(|index| service.sightings[index].identifiers)
            .collect();
        for (index, sighting) in indices.zip(own) {
            let same_server = false_names.iter().any(|names| {
                names.is_empty()
                    || sighting.identifiers.is_empty()
                    || *names == sighting.identifiers
            });
            let contents = if parts[index].len() == 2 || balanced || !same_server {
                odd(index).collect()
            } else {
                together.clone()
            };
            let next = numbers.len() as Variant;
            variants.push(*numbers.entry(contents).or_insert(next));
        }
    }
    variants
}
