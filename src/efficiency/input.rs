//! Checks the tries that were read, and adds what other inputs say about their clients.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;
use rustc_hash::FxHashMap;
use tracing::{debug, warn};

use crate::model::{Block, Locator, RoundTrips, VantagePoint, Vantages, plural, some_of};

#[derive(Debug, thiserror::Error)]
pub(crate) enum UnusableInput {
    #[error("the input covers the services {}; choose one with --service", some_of(.0, 4))]
    SeveralServices(Vec<IpAddr>),
    #[error("the input has no result for --service")]
    ChosenServiceIsMissing,
    #[error("the input has no RTT above zero")]
    NoRtt,
}

#[derive(Debug, thiserror::Error)]
#[error("has queries for none of the clients")]
pub(crate) struct UnrelatedLoad;

/// Makes sure that the tries are of at most one service, and that there is something to analyse.
pub(crate) fn check(
    round_trips: &RoundTrips,
    chosen_service: Option<IpAddr>,
) -> Result<(), UnusableInput> {
    let services = Vec::from_iter(round_trips.services.iter().copied());
    if services.len() > 1 {
        return Err(UnusableInput::SeveralServices(services));
    }
    if chosen_service.is_some() && services.is_empty() {
        return Err(UnusableInput::ChosenServiceIsMissing);
    }
    if round_trips.left_out > 0 {
        let records = plural(round_trips.left_out, "record");
        warn!("left out {records} for another service or address family");
    }
    if round_trips.tries.iter().all(|one| one.rtt.is_none()) {
        return Err(UnusableInput::NoRtt);
    }
    Ok(())
}

/// The prefix of a client whose name is an address or a prefix.
fn prefix_of(name: &str) -> Option<IpNet> {
    let address = name.parse::<IpAddr>().map(IpNet::from);
    address.or_else(|_| name.parse()).ok()
}

/// Gives a position to the clients that have none: from the list by name, or else by address.
pub(crate) fn locate_clients(
    round_trips: &mut RoundTrips,
    listed: &Vantages,
    locator: Option<&dyn Locator>,
) {
    if listed.is_empty() && locator.is_none() {
        return;
    }
    for client in &mut round_trips.clients {
        client.position = client
            .position
            .or_else(|| listed.get(&VantagePoint(client.name.clone())).copied())
            .or_else(|| locator?.locate(prefix_of(&client.name)?).position);
    }
}

/// Replaces the clients' queries by those in a load table.
///
/// A client takes the row for its own address or, failing that, the row for its block. The clients
/// that take the same row share its queries equally.
pub(crate) fn assign_queries(
    round_trips: &mut RoundTrips,
    load: &BTreeMap<IpNet, Option<f64>>,
) -> Result<(), UnrelatedLoad> {
    let row_of = |name: &str| {
        let own = prefix_of(name)?;
        let block = Block::of(own.addr()).prefix();
        [own, block].into_iter().find(|row| load.contains_key(row))
    };
    let mut clients_by_row = FxHashMap::<IpNet, f64>::default();
    for row in round_trips
        .clients
        .iter()
        .filter_map(|client| row_of(&client.name))
    {
        *clients_by_row.entry(row).or_default() += 1.0;
    }
    if clients_by_row.keys().all(|row| load[row].is_none()) {
        return Err(UnrelatedLoad);
    }
    debug!(
        "{} of {} rows of load belong to clients",
        clients_by_row.len(),
        load.len()
    );
    let untried = load
        .iter()
        .filter(|(row, _)| !clients_by_row.contains_key(row));
    round_trips.other_queries = untried.filter_map(|(_, queries)| *queries).sum();
    for client in &mut round_trips.clients {
        client.queries =
            row_of(&client.name).and_then(|row| Some(load[&row]? / clients_by_row[&row]));
    }
    Ok(())
}
