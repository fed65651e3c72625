//! Ties a vantage point's separate results together before any check looks at them.

use std::collections::BTreeSet;

use super::validator::{Signed, Validator};
use crate::discovery::content::{Edition, dated_parts};
use crate::discovery::{Discovery, Knowledge, Service, Sighting};
use crate::model::Pairing;

/// A service whose separate results have been tied together. Each list has an item for each sighting.
pub(super) struct Prepared<'a> {
    pub(super) service: Service<'a>,
    pub(super) node_of: Vec<Option<usize>>,
    pub(super) signed: Vec<Signed>,
    pub(super) parts: Vec<Vec<(Edition<'a>, &'a str)>>,
}

pub(super) fn prepare<'a>(
    service: Service<'a>,
    discovery: &Discovery,
    knowledge: &Knowledge<'_>,
    validator: &mut Validator<'a>,
) -> Prepared<'a> {
    Prepared {
        node_of: nodes_of(&service, discovery),
        parts: dated_parts(&service),
        signed: service
            .sightings
            .iter()
            .map(|sighting| validator.check(sighting))
            .collect(),
        service: with_context(service, knowledge.pairing_window),
    }
}

/// Atlas asks for the SOA in a measurement of its own. Such a result goes with the only node that
/// its vantage point reached.
fn nodes_of(service: &Service<'_>, discovery: &Discovery) -> Vec<Option<usize>> {
    let mut node_of = discovery.node_of_sightings(service);
    let mut start = 0;
    for own in service.sightings.chunk_by(|a, b| a.point == b.point) {
        let nodes = &mut node_of[start..start + own.len()];
        start += own.len();
        let reached: BTreeSet<usize> = nodes.iter().flatten().copied().collect();
        for (node, sighting) in nodes.iter_mut().zip(own).filter(|_| reached.len() == 1) {
            if node.is_none() && sighting.identifiers.is_empty() && !sighting.is_anonymous() {
                *node = reached.first().copied();
            }
        }
    }
    node_of
}

/// Lends an answer about the zone the trace and the name that its vantage point saw nearest in time.
fn with_context(mut service: Service<'_>, window: u32) -> Service<'_> {
    for own in service.sightings.chunk_by_mut(|a, b| a.point == b.point) {
        let others = own.to_vec();
        for result in own
            .iter_mut()
            .filter(|result| serves_zone(result) && !result.unsteady)
        {
            let time = result.time;
            let apart =
                |other: &&Sighting<'_>| other.time.zip(time).map_or(0, |(a, b)| a.seconds_from(b));
            let near = others
                .iter()
                .filter(|other| apart(other) <= window && !other.unsteady);
            if result.identifiers.is_empty() && !result.is_anonymous() {
                let named = near
                    .clone()
                    .filter(|other| !other.identifiers.is_empty())
                    .min_by_key(apart);
                result.identifiers = named.map_or(&[], |named| named.identifiers);
            }
            if result.trace.is_none()
                && let Some(traced) = near.filter(|other| other.trace.is_some()).min_by_key(apart)
            {
                result.trace = traced.trace;
                result.pairing = Pairing::Weak;
            }
        }
    }
    service
}

pub(super) fn serves_zone(sighting: &Sighting<'_>) -> bool {
    sighting.zone().is_some_and(|zone| zone.authoritative)
}
