//! Round-trip times from observations of a service and of its nodes' own addresses.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use crate::model::{
    DnsOutcome, Observation, Observations, RoundTrips, SERVICE, TruthEntry, VantagePoint, plural,
    some_of,
};

/// Those to which the addresses of all nodes give the same name, or none, where most are given different ones.
fn intercepted<'a>(
    results: impl Iterator<Item = (&'a str, &'a Observation)>,
) -> BTreeSet<&'a VantagePoint> {
    let mut seen: BTreeMap<_, (BTreeSet<_>, BTreeSet<_>)> = BTreeMap::new();
    for (node, one) in
        results.filter(|(_, one)| one.dns.as_ref().is_some_and(|dns| dns.rtt.is_some()))
    {
        let (nodes, names) = seen.entry(&one.vantage_point).or_default();
        nodes.insert(node);
        names.insert(one.identifiers());
    }
    seen.retain(|_, (nodes, _)| nodes.len() > 1);
    let compared = seen.len();
    seen.retain(|_, (_, names)| names.len() == 1);
    let are_few = 2 * seen.len() < compared;
    seen.into_keys().filter(|_| are_few).collect()
}

/// Returns warnings on what was left out.
pub(crate) fn add(
    all: &mut RoundTrips,
    observations: &Observations,
    service: Option<IpAddr>,
    unicast: &[TruthEntry],
) -> Result<Vec<String>, String> {
    let (mut nodes, mut warnings) = (Vec::new(), Vec::new());
    for (address, results) in &observations.services {
        let listed = unicast
            .iter()
            .find(|entry| entry.addresses.contains(address));
        match service {
            Some(service) if service == *address => {
                all.services.insert(service);
                nodes.push((SERVICE.to_owned(), results));
            }
            Some(service) if service.is_ipv4() != address.is_ipv4() => warnings.push(format!(
                "left out the results for {address}, which is of another family than the service"
            )),
            _ => nodes.push((
                listed.map_or(address.to_string(), |entry| entry.name.clone()),
                results,
            )),
        }
    }
    let results = || {
        nodes
            .iter()
            .flat_map(|(node, results)| results.iter().map(move |one| (node.as_str(), one)))
    };
    let intercepted = intercepted(results().filter(|(node, _)| *node != SERVICE));
    if !intercepted.is_empty() {
        warnings.push(format!(
            "left out, since one server seems to answer for every node: {} ({})",
            plural(intercepted.len(), "vantage point"),
            some_of(&intercepted, 3)
        ));
    }
    for (node, one) in results() {
        let client = all.client(&one.vantage_point.0, None, one.position);
        if intercepted.contains(&one.vantage_point)
            || one
                .dns
                .as_ref()
                .is_some_and(|dns| dns.outcome == DnsOutcome::NotSent)
        {
            continue;
        }
        let times = [
            one.dns.as_ref().and_then(|dns| dns.rtt),
            one.ping,
            one.trace.as_ref().and_then(|trace| trace.service_rtt),
        ];
        let server = one.identifiers().first().map(ToString::to_string);
        all.add(
            client,
            node,
            times.into_iter().flatten().min(),
            server.as_deref(),
            one.time,
        )?;
    }
    Ok(warnings)
}
