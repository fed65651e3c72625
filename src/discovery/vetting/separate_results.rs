//! Ties together the results that a vantage point gave in separate measurements, as on RIPE Atlas.

use std::collections::BTreeSet;

use crate::discovery::{Discovery, Service, Sighting};
use crate::model::{Pairing, Time};

/// For each sighting, its node. An answer about the zone goes with the only node that its vantage
/// point reached.
pub(super) fn nodes_of(service: &Service<'_>, discovery: &Discovery) -> Vec<Option<usize>> {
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
pub(super) fn complete(service: &mut Service<'_>, window: u32) {
    let is_about_zone = |result: &Sighting<'_>| result.served_zone().is_some() && !result.unsteady;
    for own in service.sightings.chunk_by_mut(|a, b| a.point == b.point) {
        if !own.iter().any(is_about_zone) {
            continue;
        }
        let mut named: Vec<_> = own.iter().filter(|one| !one.unsteady).copied().collect();
        named.sort_by_key(|one| one.time);
        let mut traced = named.clone();
        named.retain(|one| !one.identifiers.is_empty());
        traced.retain(|one| one.trace.is_some());
        for result in own.iter_mut().filter(|result| is_about_zone(result)) {
            if result.identifiers.is_empty()
                && !result.is_anonymous()
                && let Some(other) = nearest(&named, result.time, window)
            {
                result.identifiers = other.identifiers;
            }
            if result.trace.is_none()
                && let Some(other) = nearest(&traced, result.time, window)
            {
                result.trace = other.trace;
                result.pairing = Pairing::Weak;
            }
        }
    }
}

/// `others` are sorted by time. One without a time is near to any.
fn nearest<'a>(others: &[Sighting<'a>], time: Option<Time>, window: u32) -> Option<Sighting<'a>> {
    let apart = |other: &&Sighting<'_>| other.time.zip(time).map_or(0, |(a, b)| a.seconds_from(b));
    let next = others.partition_point(|other| other.time < time);
    let around = others[next.saturating_sub(1)..].iter().take(2);
    let nearest = others.first().into_iter().chain(around).min_by_key(apart);
    nearest.filter(|other| apart(other) <= window).copied()
}
