//! Takes RTTs from observations of a service and of its nodes' own addresses, such as Atlas
//! results.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use tracing::warn;

use crate::model::{
    DnsOutcome, Identifier, Observation, Observations, RoundTrips, SERVICE, TruthEntry,
    VantagePoint, plural, some_of,
};

#[derive(Debug, thiserror::Error)]
pub(crate) enum UnusableObservations {
    #[error(
        "the results are for {}; name the anycast address with --service, and the nodes with --unicast",
        some_of(.0, 4)
    )]
    UnnamedAddresses(Vec<IpAddr>),
    #[error("{0}")]
    TooManyNames(String),
}

/// The observations of one address.
struct Target<'a> {
    /// The node that the address belongs to, or [`SERVICE`].
    node: String,
    observations: &'a [Observation],
}

/// The service that the user chose, or else the only address that `unicast` gives to no node.
/// There is none if all the addresses belong to nodes.
fn find_service(
    observations: &Observations,
    chosen: Option<IpAddr>,
    unicast: &[TruthEntry],
) -> Result<Option<IpAddr>, UnusableObservations> {
    if chosen.is_some() {
        return Ok(chosen);
    }
    let is_unnamed = |address: &IpAddr| {
        unicast
            .iter()
            .all(|entry| !entry.addresses.contains(address))
    };
    let unnamed = Vec::from_iter(observations.services.keys().copied().filter(is_unnamed));
    match unnamed[..] {
        [] => Ok(None),
        [service] if !unicast.is_empty() => Ok(Some(service)),
        _ => Err(UnusableObservations::UnnamedAddresses(unnamed)),
    }
}

/// Finds the vantage points behind an interceptor, whose RTTs say nothing about the nodes.
///
/// Such a vantage point gets the same identifier, or none, from the own addresses of all nodes. If
/// that holds for half of the vantage points or more, the nodes simply share an identifier.
fn intercepted<'a>(targets: &'a [Target<'_>]) -> BTreeSet<&'a VantagePoint> {
    #[derive(Default)]
    struct Answers<'a> {
        nodes: BTreeSet<&'a str>,
        identifiers: BTreeSet<&'a [Identifier]>,
    }

    let mut answers: BTreeMap<&VantagePoint, Answers<'_>> = BTreeMap::new();
    for target in targets.iter().filter(|target| target.node != SERVICE) {
        for one in target.observations {
            if one.dns.as_ref().is_some_and(|dns| dns.rtt.is_some()) {
                let own = answers.entry(&one.vantage_point).or_default();
                own.nodes.insert(&target.node);
                own.identifiers.insert(one.identifiers());
            }
        }
    }
    answers.retain(|_, own| own.nodes.len() > 1);
    let compared = answers.len();
    answers.retain(|_, own| own.identifiers.len() == 1);
    let are_few = 2 * answers.len() < compared;
    answers.into_keys().filter(|_| are_few).collect()
}

/// Adds a try for each observation. `unicast` gives the nodes' own addresses. An address that is
/// neither among them nor the service becomes a node with the address as its name.
pub(crate) fn add(
    round_trips: &mut RoundTrips,
    observations: &Observations,
    chosen_service: Option<IpAddr>,
    unicast: &[TruthEntry],
) -> Result<(), UnusableObservations> {
    let service = find_service(observations, chosen_service, unicast)?;
    let mut targets = Vec::new();
    for (address, observations) in &observations.services {
        let node = match service {
            Some(service) if service == *address => {
                round_trips.services.insert(service);
                SERVICE.to_owned()
            }
            Some(service) if service.is_ipv4() != address.is_ipv4() => {
                warn!(
                    "left out the results for {address}, which is not in the service's address \
                     family"
                );
                continue;
            }
            _ => {
                let listed = unicast
                    .iter()
                    .find(|entry| entry.addresses.contains(address));
                listed.map_or(address.to_string(), |entry| entry.name.clone())
            }
        };
        targets.push(Target { node, observations });
    }
    let intercepted = intercepted(&targets);
    if !intercepted.is_empty() {
        warn!(
            "left out, since one server seems to answer for every node: {} ({})",
            plural(intercepted.len(), "vantage point"),
            some_of(&intercepted, 3)
        );
    }
    for target in &targets {
        for one in target.observations {
            // A vantage point that is left out still counts as a client, though one without RTTs.
            let client = round_trips.client(&one.vantage_point.0, None, one.position);
            let was_not_sent = one
                .dns
                .as_ref()
                .is_some_and(|dns| dns.outcome == DnsOutcome::NotSent);
            if was_not_sent || intercepted.contains(&one.vantage_point) {
                continue;
            }
            let rtts = [
                one.dns.as_ref().and_then(|dns| dns.rtt),
                one.ping,
                one.trace.as_ref().and_then(|trace| trace.service_rtt),
            ];
            let least = rtts.into_iter().flatten().min();
            let server = one.identifiers().first().map(ToString::to_string);
            round_trips
                .add(client, &target.node, least, server.as_deref(), one.time)
                .map_err(UnusableObservations::TooManyNames)?;
        }
    }
    Ok(())
}
