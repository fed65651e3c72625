//! Each watched address: whose it is, how well it answered in the last run, and which listed nodes stay unseen.

use std::collections::BTreeSet;
use std::net::IpAddr;

use serde::Serialize;

use super::place::{Place, places};
use super::status::WatchStatus;
use crate::audit::{Role, Served};
use crate::model::{plural, some_of};
use crate::render::{Cell, Medium, Part};
use crate::report::audit::delivery::{SERVED_COLUMNS, served_cells};

const NODES_SHOWN: usize = 10;

#[derive(Serialize)]
pub(super) struct Address<'a> {
    watch: &'a str,
    address: IpAddr,
    #[serde(flatten)]
    role: &'a Role,
    #[serde(flatten)]
    served: &'a Served,
    unseen_nodes: &'a BTreeSet<String>,
}

pub(super) fn data(watches: &[WatchStatus]) -> Vec<Address<'_>> {
    let all = watches.iter().flat_map(|watch| {
        let measured = watch
            .services
            .iter()
            .filter(|(_, one)| one.latest.is_some());
        measured.map(|(&address, service)| Address {
            watch: &watch.name,
            address,
            role: &service.role,
            served: &service.served,
            unseen_nodes: &service.unseen_nodes,
        })
    });
    all.collect()
}

/// Without a period, only the last run was read.
pub(super) fn section(watches: &[WatchStatus], medium: Medium, has_period: bool) -> Vec<Part> {
    let all = data(watches);
    let cells = |one: &Address<'_>| {
        let role = [&one.role.zone, &one.role.name, &one.role.provider]
            .map(|text| Cell::maybe(text.as_ref()));
        [Cell::text(one.address)]
            .into_iter()
            .chain(served_cells(one.served))
            .chain(role)
            .collect()
    };
    let columns = [
        &["service"][..],
        &SERVED_COLUMNS,
        &["zone", "name", "provider"],
    ]
    .concat();
    let mut parts = Part::section(
        "The attempts of the last run",
        &columns,
        all.iter().map(cells),
    );
    parts.extend(lossy_nodes(watches, medium));
    parts.extend(unseen_nodes(&places(watches), medium, has_period));
    parts
}

pub(super) fn unseen_nodes(places: &[Place<'_>], medium: Medium, has_period: bool) -> Vec<Part> {
    let when = if has_period {
        "the whole period"
    } else {
        "the last run"
    };
    let sentence = |place: &Place<'_>| {
        let unseen = &place.service.unseen_nodes;
        Part::Text(format!(
            "In {when}, no vantage point reached {} of {}: {}.",
            plural(unseen.len(), "listed node"),
            place.address,
            some_of(unseen, medium.most(NODES_SHOWN))
        ))
    };
    let with_unseen = places
        .iter()
        .filter(|place| !place.service.unseen_nodes.is_empty());
    with_unseen.map(sentence).collect()
}

/// The nodes that left some of the last run's attempts unanswered, the worst first.
fn lossy_nodes(watches: &[WatchStatus], medium: Medium) -> Vec<Part> {
    let services = watches.iter().flat_map(|watch| &watch.services);
    let nodes = services
        .flat_map(|(address, service)| service.nodes.iter().map(move |node| (address, node)));
    let mut rows: Vec<_> = nodes
        .filter_map(|(address, node)| Some((node.served.worst_share()?, address, node)))
        .filter(|(share, _, node)| *share < 1.0 && !node.name.is_empty())
        .collect();
    rows.sort_by(|a, b| a.0.total_cmp(&b.0));
    let cells = rows
        .iter()
        .take(medium.most(NODES_SHOWN))
        .map(|(_, address, node)| {
            [Cell::text(&node.name), Cell::text(address)]
                .into_iter()
                .chain(served_cells(&node.served))
                .collect()
        });
    Part::section(
        "The nodes that lost most in the last run",
        &[&["node", "service"][..], &SERVED_COLUMNS].concat(),
        cells,
    )
}
