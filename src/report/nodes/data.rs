//! The report of `nodes` for programs: its JSON keys and CSV columns.

use serde::Serialize;
use serde_json::{Value, json};

use crate::discovery::history::History;
use crate::discovery::inventory::Inventory;
use crate::discovery::locate::{Place, PlaceSource};
use crate::discovery::score::Score;
use crate::discovery::{Confidence, Discovery, Node};
use crate::formats::reference::rules::to_toml;
use crate::model::Spread;
use crate::render::{Cell, Table};

/// The spread of a node's RTTs, in milliseconds.
pub(super) fn times(node: &Node) -> Option<Spread> {
    Spread::of(node.rtts().iter().map(|rtt| rtt.ms()).collect())
}

pub(super) fn service(inventory: &Inventory<'_>) -> Value {
    let discovery = &inventory.discovery;
    let (named, anonymous): (Vec<_>, Vec<_>) = discovery
        .distinct_set_aside()
        .into_iter()
        .partition(|aside| aside.identifier.is_some());
    let set_aside = named.into_iter().map(|aside| {
        let (reason, explanation) = aside.reason.describe();
        json!({
            "vantage_point": aside.vantage_point,
            "identifier": aside.identifier,
            "reason": reason,
            "explanation": explanation,
        })
    });
    let anonymous = anonymous.iter().map(|aside| &aside.vantage_point);
    let nodes = (0..discovery.nodes.len()).map(|index| node(inventory, index));
    let rules = discovery
        .inferred_rules
        .iter()
        .map(|(rule, example)| to_toml(rule, example));
    let mut service = json!({
        "address": discovery.address,
        "method": discovery.method.name(),
        "node_count": discovery.nodes.len(),
        "at_least": discovery.bounds().at_least,
        "at_most": discovery.bounds().at_most,
        "hints": Vec::from_iter(inventory.hints.iter().map(super::doubts::hint)),
        "provider": discovery.provider,
        "nodes": nodes.collect::<Vec<_>>(),
        "set_aside": set_aside.collect::<Vec<_>>(),
        "anonymous_resolvers": anonymous.collect::<Vec<_>>(),
        "undecided": discovery.undecided,
        "unresolved_blocks": discovery.unresolved_blocks,
        "observations": discovery.tally,
        "completeness": discovery.completeness(),
        "inferred_rules": rules.collect::<Vec<_>>(),
        "score": inventory.score.as_ref().map(|found| score(found, discovery)),
    });
    if let Some(found) = &inventory.history {
        service["history"] = history(found, discovery);
    }
    service
}

fn node(inventory: &Inventory<'_>, index: usize) -> Value {
    let nodes = &inventory.discovery.nodes;
    let node = &nodes[index];
    let refused = node.refused.iter().map(|refusal| {
        json!({
            "router": refusal.router,
            "node": nodes[refusal.other].name,
            "reason": refusal.reason,
        })
    });
    let found = inventory
        .score
        .as_ref()
        .map(|score| score.matches[index])
        .map(|found| {
            let (entry, how) = found.entry.unzip();
            json!({"outcome": found.outcome, "entry": entry.map(|entry| &entry.name), "by": how, "comparable": found.is_comparable})
        });
    let vantage_points = node.seen_from.iter().map(|point| &point.vantage_point);
    let rtt = |times: Spread| json!({"min": times.min, "median": times.median, "max": times.max});
    json!({
        "name": node.name,
        "identifiers": node.identifiers,
        "routers": node.routers,
        "vantage_points": vantage_points.collect::<Vec<_>>(),
        "basis": node.basis,
        "confidence": node.confidence,
        "reasons": node.reasons,
        "place": node.place.as_ref().map(place),
        "rtt_ms": times(node).map(rtt),
        "links": node.links,
        "refused_links": refused.collect::<Vec<_>>(),
        "match": found,
    })
}

#[derive(Serialize)]
struct PlaceData<'a> {
    latitude: f64,
    longitude: f64,
    uncertainty_km: f64,
    source: PlaceSource,
    town: Option<&'a str>,
    evidence: &'a str,
    conflict: Option<&'a str>,
}

fn place(place: &Place) -> PlaceData<'_> {
    PlaceData {
        latitude: place.position.latitude(),
        longitude: place.position.longitude(),
        uncertainty_km: place.uncertainty_km.ceil(),
        source: place.source,
        town: place.town.as_deref(),
        evidence: &place.evidence,
        conflict: place.conflict.as_deref(),
    }
}

fn score(score: &Score<'_>, discovery: &Discovery) -> Value {
    let missed = score.missed.iter().map(|missed| {
        let merged_into = missed.merged_into.map(|node| &discovery.nodes[node].name);
        json!({
            "entry": missed.entry.name,
            "scope": missed.entry.scope,
            "merged_into": merged_into,
        })
    });
    let mut value = json!(score.figures);
    value["missed"] = missed.collect();
    value
}

fn history(history: &History, discovery: &Discovery) -> Value {
    let periods = history.periods.iter().map(|period| {
        let nodes = period.nodes.iter().map(|(&node, count)| {
            let name = &discovery.nodes[node].name;
            json!({"name": name, "vantage_point_count": count})
        });
        json!({
            "start": period.start,
            "node_count": period.nodes.len(),
            "vantage_point_count": period.vantage_points,
            "nodes": nodes.collect::<Vec<_>>(),
        })
    });
    periods.collect()
}

/// A row for each node, with the columns of a truth table first. With a history, there is a row
/// for each period instead.
pub(super) fn rows(services: &[Inventory<'_>]) -> Table {
    if services.iter().any(|service| service.history.is_some()) {
        return period_rows(services);
    }
    let columns = [
        "node",
        "address",
        "identifiers",
        "routers",
        "latitude",
        "longitude",
        "uncertainty_km",
        "town",
        "vantage_point_count",
        "median_rtt_ms",
        "confidence",
        "entry",
    ];
    let rows = services.iter().flat_map(|service| {
        service
            .discovery
            .nodes
            .iter()
            .enumerate()
            .map(|(index, node)| {
                let place = node.place.as_ref();
                let entry = service
                    .score
                    .as_ref()
                    .and_then(|score| score.matches[index].entry);
                vec![
                    Cell::text(&node.name),
                    Cell::text(service.discovery.address),
                    Cell::list(&node.identifiers),
                    Cell::list(&node.routers),
                    Cell::number(place.map(|place| place.position.latitude()), 2),
                    Cell::number(place.map(|place| place.position.longitude()), 2),
                    Cell::number(place.map(|place| place.uncertainty_km.ceil()), 0),
                    Cell::maybe(place.and_then(|place| place.town.as_ref())),
                    Cell::count(node.seen_from.len()),
                    Cell::number(times(node).map(|times| times.median), 1),
                    Cell::maybe(node.confidence.map(Confidence::name)),
                    Cell::maybe(entry.map(|(entry, _)| &entry.name)),
                ]
            })
    });
    Table::new(&columns, rows)
}

fn period_rows(services: &[Inventory<'_>]) -> Table {
    let mut rows = Vec::new();
    for service in services {
        let discovery = &service.discovery;
        for period in service.history.iter().flat_map(|history| &history.periods) {
            rows.push(vec![
                Cell::text(discovery.address),
                Cell::text(period.start),
                Cell::count(period.nodes.len()),
                Cell::count(period.vantage_points),
                Cell::list(period.nodes.keys().map(|&node| &discovery.nodes[node].name)),
            ]);
        }
    }
    Table::new(
        &[
            "address",
            "start",
            "node_count",
            "vantage_point_count",
            "nodes",
        ],
        rows,
    )
}
