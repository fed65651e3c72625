//! Which sightings saw other zone content than the rest, under the same serial.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::sighting::Support;
use super::{Service, Sighting};
use crate::model::{Serial, ZoneView};

/// Zero for the content that most vantage points saw, or for unknown content.
pub(crate) type Variant = u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) enum Part {
    Soa,
    Ns,
}

/// The records of a view that are known to belong to its serial.
pub(crate) fn dated_parts(zone: &ZoneView) -> impl Iterator<Item = (Serial, Part, &str)> {
    let ns = zone.ns.as_ref().filter(|_| zone.serial_held);
    let parts = [(Part::Soa, zone.soa.as_ref()), (Part::Ns, ns)];
    parts
        .into_iter()
        .filter_map(|(part, set)| Some((zone.serial?, part, set?.content.as_str())))
}

/// A variant for each sighting. Sightings of different variants are never one node.
pub(super) fn variants(service: &Service<'_>) -> Vec<Variant> {
    let mut seen: BTreeMap<_, BTreeMap<&str, Support>> = BTreeMap::new();
    let steady = |sighting: &Sighting<'_>| !sighting.unsteady;
    for sighting in service.sightings.iter().filter(|sighting| steady(sighting)) {
        let Some(zone) = sighting.zone() else {
            continue;
        };
        for (serial, part, content) in dated_parts(zone) {
            let contents = seen.entry((&zone.name, serial, part)).or_default();
            contents.entry(content).or_default().add(sighting.witness);
        }
    }
    let mut variants = vec![0; service.sightings.len()];
    if seen.values().all(|contents| contents.len() == 1) {
        return variants;
    }
    // The serial is no part of a variant, so that a false server stays one node across updates.
    let mut numbers: BTreeMap<Vec<&str>, Variant> = BTreeMap::from([(Vec::new(), 0)]);
    let mut known: Vec<Option<(Variant, usize)>> = Vec::new();
    for sighting in &service.sightings {
        known.push(sighting.zone().filter(|_| steady(sighting)).map(|zone| {
            let odd = dated_parts(zone).filter(|&(serial, part, content)| {
                let contents = seen[&(&zone.name, serial, part)].iter();
                contents
                    .min_by_key(|(_, support)| Reverse(support.count))
                    .is_some_and(|usual| *usual.0 != content)
            });
            let next = numbers.len() as Variant;
            let variant = *numbers
                .entry(odd.map(|(_, _, content)| content).collect())
                .or_insert(next);
            (variant, dated_parts(zone).count())
        }));
    }
    let indices: Vec<usize> = (0..variants.len()).collect();
    for own in
        indices.chunk_by(|&a, &b| service.sightings[a].witness == service.sightings[b].witness)
    {
        let complete = own
            .iter()
            .filter_map(|&index| known[index])
            .map(|(_, parts)| parts)
            .max();
        let is_complete =
            |index: usize| known[index].is_some_and(|(_, parts)| Some(parts) == complete);
        let mut told: Vec<Variant> = own
            .iter()
            .filter(|&&index| is_complete(index))
            .filter_map(|&index| known[index])
            .map(|known| known.0)
            .collect();
        told.dedup();
        // A result that lost a packet, or never asked, goes with the vantage point's other results.
        for &index in own {
            variants[index] = match (known[index], &told[..]) {
                (_, [only]) if !is_complete(index) => *only,
                (known, _) => known.map_or(0, |(variant, _)| variant),
            };
        }
    }
    variants
}
