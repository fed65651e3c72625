//! The sections of the page about one service.

use std::collections::{BTreeMap, BTreeSet};

use super::detail::{self, short_match, short_place};
use super::{ServiceReport, data, share_of};
use crate::discovery::locate::{PlaceSource, REGION_KM};
use crate::discovery::score::Figures;
use crate::discovery::tally::Tally;
use crate::discovery::{Basis, Confidence, Discovery, Method, Node};
use crate::formats::rules::to_toml;
use crate::model::{Position, grouped, is_public, plural, some_of};
use crate::report::map::{Map, Site};
use crate::report::page::percent;
use crate::report::{Cell, Medium, Part, Table};

/// Names in a sentence, before "and 12 more".
const NAMES_IN_PROSE: usize = 12;

fn figures<const N: usize>(pairs: [(&str, String); N]) -> Part {
    Part::Figures(
        pairs
            .into_iter()
            .map(|(label, value)| (label.to_owned(), value))
            .collect(),
    )
}

pub(super) fn score(score: &Figures) -> Part {
    figures([
        ("precision", percent(score.precision_authority)),
        ("oracle precision", percent(score.precision_oracle)),
        ("recall", percent(score.recall)),
        ("true positives", grouped(score.true_positives)),
        ("overcounts", grouped(score.overcounts)),
        ("missing authority", grouped(score.missing_authority)),
        ("extra", grouped(score.extra)),
        ("false negatives", grouped(score.false_negatives)),
        ("false merges", grouped(score.false_merges)),
    ])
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
    figures([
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

/// A marker would claim more than a place known only to the nearest continent.
fn mapped_position(node: &Node) -> Option<Position> {
    let place = node
        .place
        .as_ref()
        .filter(|place| place.uncertainty_km <= REGION_KM);
    place.map(|place| place.position)
}

pub(super) fn map(report: &ServiceReport<'_>, number: usize) -> Map {
    let site = |(index, node): (usize, &Node)| {
        let place = node.place.as_ref();
        Site {
            label: node.name.clone(),
            description: format!(
                "{}: {}, {}",
                node.name,
                place.map(short_place).unwrap_or_default(),
                plural(node.witnesses.len(), "vantage point")
            ),
            anchor: format!("node-{number}-{index}"),
            position: mapped_position(node),
            is_vague: place.is_some_and(|place| place.source == PlaceSource::Times),
            dots: node
                .witnesses
                .iter()
                .filter_map(|witness| witness.position)
                .collect(),
        }
    };
    let missed = report.score.iter().flat_map(|score| &score.missed);
    Map {
        id: format!("dots-{number}"),
        sites: report
            .discovery
            .nodes
            .iter()
            .enumerate()
            .map(site)
            .collect(),
        grey_dots: report.strays.clone(),
        crosses: missed
            .filter_map(|missed| Some((missed.entry.name.clone(), missed.entry.position?)))
            .collect(),
        legend: [
            "node, placed by its name",
            "node, placed by times",
            "vantage point, in its node's colour",
            "vantage point in no node",
            "listed, but not seen",
        ],
    }
}

pub(super) fn map_parts(report: &ServiceReport<'_>, map: &Map) -> Vec<Part> {
    let nodes = &report.discovery.nodes;
    if map.is_empty() {
        let why = "There is no map: no name holds a place code, and no vantage point has a position (see --vantage).";
        return Vec::from_iter((!nodes.is_empty()).then(|| Part::Text(why.to_owned())));
    }
    let unplaced: Vec<_> = nodes
        .iter()
        .filter(|node| mapped_position(node).is_none())
        .map(|node| &node.name)
        .collect();
    let listed = (!unplaced.is_empty()).then(|| {
        let radius = grouped(REGION_KM as usize);
        Part::Text(format!(
            "Not on the map, for want of a place within {radius} km: {}.",
            some_of(unplaced, usize::MAX)
        ))
    });
    [Part::Drawing(map.draw())]
        .into_iter()
        .chain(listed)
        .collect()
}

pub(super) fn nodes(report: &ServiceReport<'_>, map: &Map, medium: Medium) -> Vec<Part> {
    let nodes = &report.discovery.nodes;
    if nodes.is_empty() {
        return Vec::new();
    }
    let row = |(index, node): (usize, &Node)| {
        vec![
            Cell::text(&node.name),
            Cell::count(node.witnesses.len()),
            Cell::number(data::times(node).map(|times| times.median), 1),
            Cell::list(&node.identifiers),
            Cell::list(node.main_routers()),
            Cell::maybe(node.confidence.map(Confidence::name)),
            Cell::maybe(node.place.as_ref().map(short_place)),
            Cell::maybe(
                report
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
    if medium != Medium::Browser {
        return vec![Part::Table(table)];
    }
    for (index, (row, colour)) in table.rows.iter_mut().zip(map.colours()).enumerate() {
        row.mark = Some((map.sites[index].anchor.clone(), colour));
        row.detail = detail::parts(report, index, medium, false);
    }
    vec![Part::heading("Nodes"), Part::Table(table)]
}

fn short_table(columns: &[&str], rows: impl IntoIterator<Item = Vec<Cell>>) -> Part {
    Part::Table(Table {
        is_short: true,
        ..Table::new(columns, rows)
    })
}

pub(super) fn methods(report: &ServiceReport<'_>) -> Vec<Part> {
    let telling = report.methods.iter().filter(|other| other.node_count > 0);
    let rows: Vec<_> = telling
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
                Method::Latency => "times and positions",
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
        "goes by",
    ];
    vec![
        Part::heading("The methods side by side"),
        short_table(&columns, rows),
    ]
}

pub(super) fn missed(report: &ServiceReport<'_>, medium: Medium) -> Vec<Part> {
    let Some(missed) = report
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
            .map(|node| &report.discovery.nodes[node].name);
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

pub(super) fn set_aside(discovery: &Discovery, medium: Medium) -> Vec<Part> {
    let all = discovery.distinct_set_aside();
    if all.is_empty() {
        return Vec::new();
    }
    let mut by_reason: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for aside in &all {
        by_reason
            .entry(aside.reason)
            .or_default()
            .push(aside.identifier.as_ref());
    }
    let points = by_reason.into_iter().map(|(reason, identifiers)| {
        let names: BTreeSet<_> = identifiers.iter().flatten().collect();
        let examples = if names.is_empty() {
            "no identifier".to_owned()
        } else {
            some_of(names, 3)
        };
        format!(
            "{}: {} ({examples})",
            plural(identifiers.len(), "answer"),
            reason.describe().1
        )
    });
    let mut parts = vec![Part::heading("Set aside"), Part::Points(points.collect())];
    if medium != Medium::Terminal {
        let rows = all.iter().map(|aside| {
            vec![
                Cell::text(&aside.vantage_point),
                Cell::maybe(aside.identifier.as_ref()),
                Cell::text(aside.reason.describe().0),
            ]
        });
        parts.push(Part::Table(Table::new(
            &["vantage point", "identifier", "reason"],
            rows,
        )));
    }
    parts
}

/// The paper's Tables 1, 3 and 5, a line each.
pub(super) fn observations(tally: &Tally) -> Vec<Part> {
    let (dns, traces, both) = (&tally.dns, &tally.traces, &tally.combined);
    let line = |what: &str, outcomes: &[(usize, &str)]| {
        let total: usize = outcomes.iter().map(|outcome| outcome.0).sum();
        let occurring = outcomes.iter().filter(|outcome| outcome.0 > 0);
        let words: Vec<_> = occurring
            .map(|&(count, words)| {
                format!("{} {words} ({})", grouped(count), share_of(count, total))
            })
            .collect();
        (total > 0).then(|| format!("{}: {}", plural(total, what), words.join(", ")))
    };
    let lines = [
        line(
            "DNS result",
            &[
                (dns.identifier, "gave an identifier"),
                (dns.no_identifier, "answered without one"),
                (dns.other_query, "answered another question"),
                (dns.no_reply, "got no reply"),
                (dns.not_sent, "could not be sent"),
            ],
        ),
        line(
            "trace",
            &[
                (traces.router, "found the router"),
                (traces.several_routers, "found several routers"),
                (traces.silent_router, "met a silent router"),
                (traces.no_reply, "got no reply from the service"),
                (traces.another_target, "ended at another target"),
                (traces.adjacent, "had no hop before the service"),
            ],
        ),
        line(
            "combined result",
            &[
                (both.identifier_and_router, "had an identifier and a router"),
                (both.identifier_only, "an identifier only"),
                (both.router_only, "a router only"),
                (both.neither, "neither"),
                (
                    both.identifier_changed,
                    "changed identifier within the flow and stayed unpaired",
                ),
            ],
        ),
        (tally.pings > 0).then(|| {
            format!(
                "{} had no DNS result and no trace, and can give only a time",
                grouped(tally.pings)
            )
        }),
    ];
    let heading = format!("What became of the {}", plural(tally.total, "observation"));
    vec![
        Part::Heading(heading),
        Part::Points(lines.into_iter().flatten().collect()),
    ]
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
    vec![
        Part::heading("Inferred naming scheme"),
        Part::Text("This was inferred from the names, routers and times at hand. Check it; to keep it, save it to a file for --rules.".to_owned()),
        Part::Code(rules.join("\n")),
    ]
}

pub(super) fn limits(report: &ServiceReport<'_>) -> Vec<Part> {
    let discovery = &report.discovery;
    let (completeness, found) = (discovery.completeness(), discovery.nodes.len());
    let mut points = Vec::new();
    if found == 0 {
        points.push("Telling nodes takes identifiers, public routers, or times with positions (--vantage). If an ordinary query names the server, give it with --identity-name.".to_owned());
    } else if discovery.tally.vantage_points == 1 {
        points.push("One vantage point sees only the nodes that it is routed to. Add results from others to count the rest.".to_owned());
    } else if discovery.method != Method::Latency {
        let outlook = match completeness.estimated_nodes {
            estimate if estimate > found => format!(
                "many more vantage points like these would likely find {} or more",
                grouped(estimate)
            ),
            _ => "more vantage points like these would likely find few others".to_owned(),
        };
        points.push(format!(
            "{} had one witness and {} had two, so {outlook}. Nodes that serve only networks without a vantage point stay unseen.",
            plural(completeness.seen_once, "node"),
            grouped(completeness.seen_twice),
        ));
    }
    let mut add = |count: usize, noun: &str, rest: &str| {
        points.extend((count > 0).then(|| format!("{}: {rest}.", plural(count, noun))))
    };
    let count =
        |wanted: &dyn Fn(&Node) -> bool| discovery.nodes.iter().filter(|node| wanted(node)).count();
    add(
        count(&|node| node.basis == Basis::Times),
        "node",
        "told by times alone, which cannot separate nearby nodes and must trust each position",
    );
    add(
        count(&|node| node.confidence == Some(Confidence::Low)),
        "node",
        "low confidence, so perhaps not real or part of another; --explain NAME says why",
    );
    add(
        discovery.unresolved_blocks,
        "router block",
        "not counted, being either further nodes or further ways into these",
    );
    add(
        discovery.undecided.len(),
        "vantage point",
        "reached the service, but at which node could not be told",
    );
    if !is_public(discovery.address) && discovery.tally.vantage_points > 1 {
        points.push(
            "This address is private, so each vantage point may have reached a host of its own."
                .to_owned(),
        );
    }
    if points.is_empty() {
        Vec::new()
    } else {
        vec![Part::heading("What this cannot tell"), Part::Points(points)]
    }
}
