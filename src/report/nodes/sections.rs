//! The sections on what was found for one service.

use std::collections::BTreeSet;

use super::data;
use super::detail::{self, Depth, short_match, short_place};
use crate::discovery::inventory::Inventory;
use crate::discovery::score::Figures;
use crate::discovery::{Confidence, Discovery, Method, Node};
use crate::formats::reference::rules::to_toml;
use crate::model::{grouped, some_of};
use crate::render::map::Map;
use crate::render::{Cell, Medium, Part, Table};

/// A sentence lists this many names, and then says how many more there are.
const NAMES_IN_PROSE: usize = 12;

/// All but the entries that were not seen add up to the nodes.
pub(super) fn against_the_list(score: &Figures) -> Part {
    let seen = score.listed - score.false_negatives;
    let usual = [
        ("listed and seen", seen),
        ("listed but not seen", score.false_negatives),
        ("seen but not listed", score.unlisted()),
    ];
    let rare = [
        (
            "further nodes on a listed entry",
            (score.true_positives + score.overcounts).saturating_sub(seen),
        ),
        ("seen but not comparable", score.not_comparable),
    ];
    let figures = usual
        .into_iter()
        .chain(rare.into_iter().filter(|(_, count)| *count > 0));
    Part::figures(figures.map(|(label, count)| (label, grouped(count))))
}

pub(super) fn score(score: &Figures) -> Vec<Part> {
    let rows = [
        (
            "true positives",
            Cell::count(score.true_positives),
            "found nodes that match a listed entry",
        ),
        (
            "overcounts",
            Cell::count(score.overcounts),
            "further nodes on an entry that is already matched",
        ),
        (
            "missing authority",
            Cell::count(score.missing_authority),
            "nodes that the operator confirms, but has not published",
        ),
        (
            "extra",
            Cell::count(score.extra),
            "nodes that match no entry, or cannot be compared with the list",
        ),
        (
            "false negatives",
            Cell::count(score.false_negatives),
            "entries that no node matches",
        ),
        (
            "false merges",
            Cell::count(score.false_merges),
            "entries that were taken for part of another node",
        ),
        (
            "precision",
            Cell::share(score.precision_authority),
            "the share of matched nodes that are not overcounts, ignoring unlisted nodes",
        ),
        (
            "oracle precision",
            Cell::share(score.precision_oracle),
            "the same, if every unlisted node is real",
        ),
        (
            "recall",
            Cell::share(score.recall),
            "entries that were seen",
        ),
    ];
    let rows =
        rows.map(|(term, value, meaning)| vec![Cell::text(term), value, Cell::text(meaning)]);
    vec![
        Part::heading("The score, in the ACE paper's terms"),
        short_table(&["term", "value", "counts"], rows),
    ]
}

pub(super) fn counts(discovery: &Discovery) -> Part {
    let identifiers: BTreeSet<_> = discovery
        .nodes
        .iter()
        .flat_map(|node| &node.identifiers)
        .collect();
    let routers: BTreeSet<_> = discovery
        .nodes
        .iter()
        .flat_map(|node| &node.routers)
        .collect();
    Part::figures([
        ("nodes", grouped(discovery.nodes.len())),
        ("identifiers", grouped(identifiers.len())),
        ("routers", grouped(routers.len())),
        ("vantage points", grouped(discovery.tally.vantage_points)),
        (
            "answers set aside",
            grouped(discovery.distinct_set_aside().len()),
        ),
    ])
}

pub(super) fn nodes(inventory: &Inventory<'_>, map: &Map, medium: Medium) -> Vec<Part> {
    let nodes = &inventory.discovery.nodes;
    if nodes.is_empty() {
        return Vec::new();
    }
    let row = |(index, node): (usize, &Node)| {
        vec![
            Cell::text(&node.name),
            Cell::count(node.seen_from.len()),
            Cell::number(data::times(node).map(|times| times.median), 1),
            Cell::list(&node.identifiers),
            Cell::list(node.main_routers()),
            Cell::maybe(node.confidence.map(Confidence::name)),
            Cell::maybe(node.place.as_ref().map(short_place)),
            Cell::maybe(
                inventory
                    .score
                    .as_ref()
                    .map(|score| short_match(&score.matches[index])),
            ),
        ]
    };
    let columns = [
        "node",
        "vantage points",
        "median ms",
        "identifiers",
        "routers",
        "confidence",
        "place",
        "in the list",
    ];
    let mut table = Table::new(&columns, nodes.iter().enumerate().map(row));
    if !medium.is_browser() {
        return vec![Part::Table(table)];
    }
    for (index, (row, colour)) in table.rows.iter_mut().zip(map.colours()).enumerate() {
        row.anchor = Some(map.sites[index].anchor.clone());
        row.colour = Some(colour);
        row.detail = detail::parts(inventory, index, medium, Depth::Row);
    }
    vec![Part::heading("Nodes"), Part::Table(table)]
}

fn short_table(columns: &[&str], rows: impl IntoIterator<Item = Vec<Cell>>) -> Part {
    Part::Table(Table {
        is_short: true,
        ..Table::new(columns, rows)
    })
}

pub(super) fn methods(inventory: &Inventory<'_>) -> Vec<Part> {
    let with_nodes = inventory
        .methods
        .iter()
        .filter(|other| other.node_count > 0);
    let rows: Vec<_> = with_nodes
        .map(|other| {
            let figures = other.figures.as_ref();
            let count = |pick: fn(&Figures) -> usize| {
                figures.map_or(Cell::Empty, |figures| Cell::count(pick(figures)))
            };
            let goes_by = match other.method {
                Method::Auto => "all evidence, weighed",
                Method::Ace => "identifiers and routers",
                Method::Chaos => "identifiers",
                Method::Traceroute => "router blocks",
                Method::Latency => "RTTs and positions",
            };
            vec![
                Cell::text(other.method.name()),
                Cell::count(other.node_count),
                Cell::share(figures.and_then(|figures| figures.precision_authority)),
                Cell::share(figures.and_then(|figures| figures.recall)),
                count(|figures| figures.overcounts),
                count(|figures| figures.extra),
                count(|figures| figures.false_merges),
                Cell::text(goes_by),
            ]
        })
        .collect();
    if rows.is_empty() {
        return Vec::new();
    }
    let columns = [
        "method",
        "nodes",
        "precision",
        "recall",
        "overcounts",
        "extra",
        "false merges",
        "evidence used",
    ];
    vec![
        Part::heading("The methods side by side"),
        short_table(&columns, rows),
    ]
}

pub(super) fn missed(inventory: &Inventory<'_>, medium: Medium) -> Vec<Part> {
    let Some(missed) = inventory
        .score
        .as_ref()
        .map(|score| &score.missed)
        .filter(|missed| !missed.is_empty())
    else {
        return Vec::new();
    };
    let rows = missed.iter().map(|missed| {
        let merged_into = missed
            .merged_into
            .map(|node| &inventory.discovery.nodes[node].name);
        vec![
            Cell::text(&missed.entry.name),
            Cell::maybe(missed.entry.scope.as_ref()),
            Cell::maybe(merged_into),
        ]
    });
    let body = match medium {
        Medium::Terminal => Part::Text(some_of(
            missed
                .iter()
                .map(|missed| missed.entry.name.replace(',', "")),
            NAMES_IN_PROSE,
        )),
        _ => Part::Table(Table::new(&["entry", "scope", "merged into"], rows)),
    };
    vec![Part::heading("Listed, but not seen"), body]
}

pub(super) fn inferred_rules(discovery: &Discovery) -> Vec<Part> {
    if discovery.inferred_rules.is_empty() {
        return Vec::new();
    }
    let rules: Vec<_> = discovery
        .inferred_rules
        .iter()
        .map(|(rule, example)| to_toml(rule, example))
        .collect();
    let advice = "This was inferred from the names, routers and RTTs at hand. \
                  Check it; to keep it, save it to a file for --rules.";
    vec![
        Part::heading("Inferred naming scheme"),
        Part::Text(advice.to_owned()),
        Part::Code(rules.join("\n")),
    ]
}
