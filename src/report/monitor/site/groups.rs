//! Zones, providers and addresses, each with its state.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::net::IpAddr;

use serde::Serialize;

use crate::audit::{Role, Served};
use crate::model::{group_by, some_of};
use crate::render::{Cell, Part};
use crate::report::audit::delivery::{SERVED_COLUMNS, served_cells};
use crate::report::monitor::place::{Condition, Place};
use crate::report::monitor::view::{Subject, View};

const PROVIDERS_NAMED: usize = 4;

/// A zone or a provider.
#[derive(Serialize)]
pub(super) struct Group<'a> {
    name: Option<&'a str>,
    #[serde(flatten)]
    condition: Condition,
    addresses: BTreeSet<IpAddr>,
    /// Those that the last runs reached, counted for each address.
    node_count: usize,
    url: String,
    #[serde(skip)]
    providers: BTreeSet<&'a str>,
}

#[derive(Serialize)]
pub(super) struct Address<'a> {
    address: IpAddr,
    watch: &'a str,
    #[serde(flatten)]
    condition: Condition,
    #[serde(flatten)]
    role: &'a Role,
    node_count: usize,
    vantage_points: Option<u32>,
    #[serde(flatten)]
    served: &'a Served,
    unseen_nodes: &'a BTreeSet<String>,
    url: String,
}

pub(super) fn label(name: &str) -> &str {
    if name.is_empty() { "(not named)" } else { name }
}

/// The worst comes first.
fn groups<'a>(
    places: &[Place<'a>],
    name_of: fn(Place<'a>) -> &'a str,
    link: impl Fn(&str) -> String,
) -> Vec<Group<'a>> {
    let group = |(name, own): (&'a str, Vec<Place<'a>>)| {
        // Two watches of one address see the same nodes.
        let counts = group_by(
            own.iter()
                .map(|place| (place.address, place.service.node_count())),
        );
        Some(Group {
            name: Some(name).filter(|name| !name.is_empty()),
            condition: Condition::worst(own.iter().map(|place| place.condition()))?,
            node_count: counts
                .values()
                .filter_map(|counts| counts.iter().max())
                .sum(),
            addresses: counts.into_keys().collect(),
            url: link(name),
            providers: own
                .iter()
                .map(|place| place.provider())
                .filter(|one| !one.is_empty() && *one != name)
                .collect(),
        })
    };
    let by_name = group_by(places.iter().map(|&place| (name_of(place), place)));
    let mut groups: Vec<_> = by_name.into_iter().filter_map(group).collect();
    groups.sort_by_key(|group| Reverse(group.condition.tone));
    groups
}

pub(super) fn zones<'a>(places: &[Place<'a>], view: &View) -> Vec<Group<'a>> {
    groups(places, Place::zone, |zone| {
        view.link_to(Subject::Zone(zone.to_owned()))
    })
}

/// From a zone's page, their links stay within that zone.
pub(super) fn providers<'a>(places: &[Place<'a>], view: &View) -> Vec<Group<'a>> {
    let zone = match &view.subject {
        Subject::Zone(zone) => Some(zone),
        _ => None,
    };
    let subject = |name: &str| Subject::Provider {
        name: name.to_owned(),
        zone: zone.cloned(),
    };
    groups(places, Place::provider, |name| view.link_to(subject(name)))
}

/// `noun` says what the groups are.
pub(super) fn section(noun: &str, groups: &[Group<'_>]) -> Vec<Part> {
    let row = |group: &Group<'_>| {
        let providers = some_of(&group.providers, PROVIDERS_NAMED);
        vec![
            Cell::marked(
                label(group.name.unwrap_or_default()),
                None,
                Some(group.url.clone()),
            ),
            group.condition.cell(),
            Cell::count(group.addresses.len()),
            Cell::count(group.node_count),
            Cell::maybe(Some(providers).filter(|names| !names.is_empty())),
        ]
    };
    let heading = format!("{}{}s", noun[..1].to_uppercase(), &noun[1..]);
    Part::section(
        &heading,
        &[noun, "state", "addresses", "nodes", "providers"],
        groups.iter().map(row),
    )
}

/// The worst comes first.
pub(super) fn addresses<'a>(places: &[Place<'a>], view: &View) -> Vec<Address<'a>> {
    let address = |&place: &Place<'a>| Address {
        address: place.address,
        watch: &place.watch.name,
        condition: place.condition(),
        role: &place.service.role,
        node_count: place.service.node_count(),
        vantage_points: place.service.latest.as_ref().map(|run| run.asked),
        served: &place.service.served,
        unseen_nodes: &place.service.unseen_nodes,
        url: view.link_to(Subject::Address(place.address)),
    };
    let mut all: Vec<_> = places.iter().map(address).collect();
    all.sort_by_key(|one| Reverse(one.condition.tone));
    all
}

pub(super) fn address_section(places: &[Place<'_>], view: &View) -> Vec<Part> {
    let row = |one: Address<'_>| {
        let first = [
            Cell::marked(one.address, None, Some(one.url)),
            one.condition.cell(),
            Cell::maybe(one.role.name.as_ref()),
            Cell::maybe(one.role.provider.as_ref()),
            Cell::count(one.node_count),
        ];
        first
            .into_iter()
            .chain(served_cells(one.served))
            .chain([Cell::text(one.watch)])
            .collect()
    };
    let columns = [
        &["address", "state", "name", "provider", "nodes"][..],
        &SERVED_COLUMNS,
        &["watch"],
    ];
    Part::section(
        "Addresses in the last run",
        &columns.concat(),
        addresses(places, view).into_iter().map(row),
    )
}
