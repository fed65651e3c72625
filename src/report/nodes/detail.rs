//! One node's evidence: what its row opens to, and what `--explain` prints.

use super::{data, evidence};
use crate::discovery::inventory::Inventory;
use crate::discovery::locate::{Place, PlaceSource};
use crate::discovery::score::{Match, Outcome};
use crate::model::{grouped, plural, some_of};
use crate::render::{Cell, Medium, Part, Table};

/// A terminal lists this many vantage points unless asked for all.
const VANTAGE_POINTS_IN_TERMINAL: usize = 20;

/// Where a node's evidence is shown.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Depth {
    /// Below the node's row. A table of links would only repeat the drawing there.
    Row,
    /// On a page of its own, with the table of links.
    Explanation,
}

pub(super) fn headline(inventory: &Inventory<'_>, index: usize) -> String {
    let node = &inventory.discovery.nodes[index];
    let confidence = node
        .confidence
        .map(|confidence| format!(", with {} confidence", confidence.name()));
    format!(
        "{} is a node of {}{}.",
        node.name,
        inventory.discovery.address,
        confidence.unwrap_or_default()
    )
}

pub(super) fn short_place(place: &Place) -> String {
    let town = place.label();
    let known = match place.source {
        _ if !place.is_sharp() => "unknown".to_owned(),
        PlaceSource::Times => format!(
            "{town} ±{} km",
            grouped(place.uncertainty_km.ceil() as usize)
        ),
        _ => town,
    };
    if place.conflict.is_some() {
        format!("{known} (disputed)")
    } else {
        known
    }
}

pub(super) fn short_match(found: &Match<'_>) -> String {
    match (found.outcome, found.entry) {
        (Outcome::Overcount, Some((entry, how))) => {
            format!("overcount of {}, by {}", entry.name, how.name())
        }
        (Outcome::MissingAuthority, Some((entry, how))) => {
            format!("{} (unpublished), by {}", entry.name, how.name())
        }
        (_, Some((entry, how))) => format!("{}, by {}", entry.name, how.name()),
        (_, None) if found.is_comparable => "not listed".to_owned(),
        (_, None) => "cannot be compared".to_owned(),
    }
}

pub(super) fn parts(
    inventory: &Inventory<'_>,
    index: usize,
    medium: Medium,
    depth: Depth,
) -> Vec<Part> {
    let nodes = &inventory.discovery.nodes;
    let node = &nodes[index];
    let mut points = node.reasons.clone();
    if node.confidence.is_none() {
        points.insert(
            0,
            format!(
                "the {} method grouped what {} saw",
                inventory.discovery.method.name(),
                plural(node.seen_from.len(), "vantage point")
            ),
        );
    }
    let rival = node.rival.as_ref().filter(|_| depth == Depth::Explanation);
    points.extend(rival.map(|(other, evidence)| {
        format!(
            "if it were part of another node, that would be {}: {evidence}",
            nodes[*other].name
        )
    }));
    points.push(match &node.place {
        None => "its place is unknown: neither its names nor the RTTs of vantage points with positions give one".to_owned(),
        Some(place) => format!("place: {}, by {}", short_place(place), place.evidence),
    });
    let conflict = node
        .place
        .as_ref()
        .and_then(|place| place.conflict.as_ref());
    points.extend(conflict.map(|conflict| format!("conflict: {conflict}")));
    points.extend(data::times(node).map(|times| match node.seen_from.len() {
        1 => format!("RTT: {:.1} ms", times.min),
        _ => format!(
            "RTT: median {:.1} ms, quartiles {:.1} and {:.1} ms, from {:.1} to {:.1} ms",
            times.median, times.p25, times.p75, times.min, times.max
        ),
    }));
    points.extend(
        inventory
            .score
            .as_ref()
            .map(|score| format!("in the list: {}", short_match(&score.matches[index]))),
    );
    let mut parts = vec![Part::Points(points)];
    if medium.is_browser() {
        parts.extend(evidence::draw(node, nodes).map(Part::Drawing));
    }
    if depth == Depth::Explanation && !node.links.is_empty() {
        let mut links: Vec<_> = node.links.iter().collect();
        links.sort_by_key(|link| std::cmp::Reverse(link.vantage_point_count));
        let rows = links.iter().map(|link| {
            vec![
                Cell::text(&link.identifier),
                Cell::text(link.router),
                Cell::count(link.vantage_point_count),
            ]
        });
        parts.extend([
            Part::heading("Links"),
            Part::Table(Table::new(
                &["identifier", "router", "vantage points"],
                rows,
            )),
        ]);
    }
    if !node.refused.is_empty() {
        let refused = node.refused.iter().map(|refusal| {
            format!(
                "to {} through {}: {}",
                nodes[refusal.other].name, refusal.router, refusal.reason
            )
        });
        parts.extend([
            Part::heading("Refused links"),
            Part::Points(refused.collect()),
        ]);
    } else if depth == Depth::Explanation {
        parts.push(Part::Text(
            "It shares no router with another node.".to_owned(),
        ));
    }
    let most = if medium == Medium::Terminal {
        VANTAGE_POINTS_IN_TERMINAL
    } else {
        usize::MAX
    };
    for (heading, list) in [
        ("Identifiers", some_of(&node.identifiers, most)),
        ("Routers", some_of(node.main_routers(), most)),
        (
            "Vantage points",
            some_of(
                node.seen_from.iter().map(|point| &point.vantage_point),
                most,
            ),
        ),
    ] {
        if !list.is_empty() {
            parts.extend([Part::heading(heading), Part::Text(list)]);
        }
    }
    parts
}
