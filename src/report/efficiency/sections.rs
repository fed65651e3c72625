//! The headline and the tables of `efficiency report`.

use std::collections::{BTreeMap, BTreeSet};

use super::{client_row, drawings};
use crate::efficiency::alpha::Alpha;
use crate::efficiency::analysis::{Analysis, ClientCount};
use crate::efficiency::benefit::{Benefit, Gain};
use crate::efficiency::findings::Finding;
use crate::efficiency::grade::{GOOD_MAX_ALPHA, GOOD_MAX_LOST_MS};
use crate::efficiency::rtts::ClientRtts;
use crate::model::{grouped, plural, some_of};
use crate::render::page::{fine_percent, percent};
use crate::render::{Cell, Medium, Part};

const QUESTION_MARK: &str = "A question mark means that the finding is uncertain: the node is \
    inferred only from RTTs, or the cause may be packet loss or a measurement that is missing from \
    the input.";

/// The columns that [`benefit_cells`] fills.
const BENEFIT_COLUMNS: [&str; 4] = [
    "benefit",
    "ms lost without",
    "clients slower",
    "clients with no other",
];

pub(super) fn headline(analysis: &Analysis) -> String {
    let mut headline = main_result(analysis);
    let mut is_sure_by_kind = BTreeMap::new();
    for finding in &analysis.findings {
        *is_sure_by_kind.entry(finding.kind).or_insert(false) |= finding.surely_exists();
    }
    if !is_sure_by_kind.is_empty() {
        let kinds = is_sure_by_kind.into_iter().map(|(kind, is_sure)| {
            let doubt = if is_sure { "" } else { "perhaps " };
            format!("{doubt}{}", kind.name())
        });
        headline += &format!(" Found: {}.", some_of(kinds, 3));
    }
    let bad_periods = analysis.bad_periods().len();
    if bad_periods > 0 {
        headline += &format!(
            " That is the best case: routing was much worse in {} of {}.",
            grouped(bad_periods),
            plural(analysis.table.periods.len(), "period")
        );
    }
    headline
}

/// How well routing serves the clients or, without any α, which node is worth the most.
fn main_result(analysis: &Analysis) -> String {
    if let Some(summary) = &analysis.over_clients {
        let queries = analysis
            .over_queries
            .as_ref()
            .map_or(String::new(), |weighted| {
                format!(
                    ", and {} of their queries",
                    percent(Some(weighted.good_share))
                )
            });
        return format!(
            "Routing serves {} of {} well{queries}. The median α is {:.2}.",
            percent(Some(summary.good_share)),
            plural(analysis.count(|_, alpha| alpha.is_some()).clients, "client"),
            summary.median
        );
    }
    if let Some(best) = analysis.benefits.first()
        && let Some(value) = best.value
    {
        return format!(
            "{} is worth the most: without it, RTTs would be {value:.2} times as high. To judge \
             routing too, give --map, or RTTs to the service.",
            analysis.node_name(best.nodes[0])
        );
    }
    "No client has the RTTs that are needed to compute α or a benefit.".to_owned()
}

pub(super) fn coverage(analysis: &Analysis) -> Part {
    let words = |count: ClientCount| {
        let clients = grouped(count.clients);
        match count.share_of_queries {
            None => clients,
            share => format!("{clients} (with {} of the queries)", fine_percent(share)),
        }
    };
    Part::Text(format!(
        "Of {}, {} answered, and α is known for {}.",
        plural(analysis.table.clients.len(), "client"),
        words(analysis.count(|client, _| client.has_answered())),
        words(analysis.count(|_, alpha| alpha.is_some()))
    ))
}

pub(super) fn efficiency(analysis: &Analysis) -> Vec<Part> {
    let summaries = [
        ("clients", &analysis.over_clients),
        ("queries", &analysis.over_queries),
        ("clients of global nodes", &analysis.over_global_clients),
    ];
    let rows = summaries.into_iter().filter_map(|(over, summary)| {
        let summary = summary.as_ref()?;
        let alphas = [summary.median, summary.mean, summary.p90];
        let lost_ms = [
            summary.median_lost_ms,
            summary.mean_lost_ms,
            summary.p90_lost_ms,
        ];
        let mut cells = vec![Cell::text(over), Cell::share(Some(summary.good_share))];
        cells.extend(alphas.map(|alpha| Cell::number(Some(alpha), 2)));
        cells.extend(lost_ms.map(|ms| Cell::number(Some(ms), 1)));
        Some(cells)
    });
    let columns = [
        "over",
        "well served",
        "median alpha",
        "mean alpha",
        "p90 alpha",
        "median ms lost",
        "mean ms lost",
        "p90 ms lost",
    ];
    let mut parts = Part::section("Efficiency", &columns, rows);
    if !parts.is_empty() {
        parts.push(Part::Text(format!(
            "α is the RTT to the service, divided by the RTT to the best global node. Well served means an α up to {GOOD_MAX_ALPHA}, or at most {GOOD_MAX_LOST_MS} ms lost."
        )));
    }
    parts
}

fn finding_row(analysis: &Analysis, finding: &Finding, medium: Medium) -> Vec<Cell> {
    let marked = |text: &str, is_sure: bool| format!("{text}{}", if is_sure { "" } else { "?" });
    let node = finding
        .node
        .map(|node| marked(analysis.node_name(node), finding.is_sure));
    let clients = finding
        .clients
        .iter()
        .map(|&client| &analysis.table.client(client).about.name);
    vec![
        Cell::Text(marked(finding.kind.name(), finding.surely_exists())),
        Cell::maybe(node),
        Cell::maybe(finding.better_node.map(|node| analysis.node_name(node))),
        Cell::count(finding.clients.len()),
        Cell::fine_share(analysis.share_of_queries(finding.weight)),
        Cell::number(finding.median_alpha, 1),
        Cell::number(finding.median_lost_ms, 0),
        Cell::Text(some_of(clients, medium.most(2))),
    ]
}

pub(super) fn findings(analysis: &Analysis, medium: Medium) -> Vec<Part> {
    let findings = &analysis.findings;
    let columns = [
        "kind",
        "reaches",
        "instead of",
        "clients",
        "queries",
        "median alpha",
        "ms lost",
        "such as",
    ];
    let rows = findings
        .iter()
        .map(|finding| finding_row(analysis, finding, medium));
    let mut parts = Part::section("Findings", &columns, rows);
    let kinds: BTreeSet<_> = findings.iter().map(|finding| finding.kind).collect();
    let mut points: Vec<_> = kinds
        .into_iter()
        .map(|kind| format!("{}: {}", kind.name(), kind.remedy()))
        .collect();
    if findings.iter().any(|finding| !finding.is_sure) {
        points.push(QUESTION_MARK.to_owned());
    }
    if !points.is_empty() {
        parts.push(Part::Points(points));
    }
    parts
}

fn benefit_cells(benefit: &Benefit) -> [Cell; 4] {
    [
        Cell::number(benefit.value, 2),
        Cell::number(benefit.lost_ms, 1),
        Cell::count(benefit.slower_clients),
        match benefit.stranded_clients {
            0 => Cell::Empty,
            count => Cell::count(count),
        },
    ]
}

/// What each node is worth, and then what sets of nodes are.
pub(super) fn benefits(analysis: &Analysis) -> Vec<Part> {
    let node_row = |benefit: &Benefit| {
        let node = &analysis.table.nodes[benefit.nodes[0]];
        let mut cells = vec![Cell::text(&node.name), Cell::text(node.scope.name())];
        cells.extend(benefit_cells(benefit));
        cells.push(Cell::count(node.measured_clients));
        cells
    };
    let mut parts = Part::section(
        "What each node is worth",
        &[
            &["node", "scope"][..],
            &BENEFIT_COLUMNS,
            &["clients measured"],
        ]
        .concat(),
        analysis.benefits.iter().map(node_row),
    );
    // The table follows the heading. Its rows get the anchors that the map's nodes link to.
    if let Some(Part::Table(table)) = parts.get_mut(1) {
        for (row, benefit) in table.rows.iter_mut().zip(&analysis.benefits) {
            row.anchor = Some(drawings::anchor(benefit.nodes[0]));
            row.colour = Some(0);
        }
    }
    let set_row = |benefit: &Benefit| {
        let mut cells = vec![Cell::list(analysis.node_names(&benefit.nodes))];
        cells.extend(benefit_cells(benefit));
        cells
    };
    let columns = [&["nodes"][..], &BENEFIT_COLUMNS].concat();
    for (heading, sets) in [
        ("Without these nodes", analysis.without.as_slice()),
        ("Worth far more together than alone", &analysis.groups),
    ] {
        parts.extend(Part::section(heading, &columns, sets.iter().map(set_row)));
    }
    parts
}

pub(super) fn candidates(analysis: &Analysis) -> Vec<Part> {
    let row = |gain: &Gain| {
        vec![
            Cell::text(analysis.node_name(gain.node)),
            Cell::number(gain.saved_ms, 1),
            Cell::number(gain.benefit, 2),
            Cell::count(gain.quicker_clients),
            Cell::fine_share(gain.quicker_share.filter(|_| analysis.table.is_weighted)),
        ]
    };
    let columns = [
        "place",
        "mean ms saved",
        "benefit",
        "clients faster",
        "their queries",
    ];
    let rows = analysis.gains.iter().map(row);
    Part::section("Where the next node would help most", &columns, rows)
}

pub(super) fn worst_clients(analysis: &Analysis) -> Vec<Part> {
    let mut worst: Vec<_> = analysis
        .clients()
        .filter_map(|(client, alpha)| Some((client, alpha?)))
        .filter(|(_, alpha)| !alpha.is_good())
        .collect();
    let total_lost_ms = |(client, alpha): &(&ClientRtts, Alpha)| client.weight * alpha.lost_ms();
    worst.sort_by(|a, b| total_lost_ms(b).total_cmp(&total_lost_ms(a)));
    let columns = [
        "client",
        "alpha",
        "ms lost",
        "service ms",
        "reaches",
        "best ms",
        "best node",
        "queries",
    ];
    let rows = worst
        .into_iter()
        .map(|(client, alpha)| client_row(analysis, client, Some(alpha)));
    Part::section("Clients that lose the most", &columns, rows)
}
