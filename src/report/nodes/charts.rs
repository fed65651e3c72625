//! The charted sections of a service's report: round-trip times, and history.

use std::collections::BTreeMap;

use crate::discovery::history::History;
use crate::discovery::{Discovery, Node};
use crate::model::plural;
use crate::render::chart::{self, Titles};
use crate::render::{Cell, Medium, Part, Table};

/// With fewer RTTs than this, their distribution is not drawn.
const TIMES_FOR_A_CHART: usize = 10;

pub(super) fn times(discovery: &Discovery) -> Vec<Part> {
    let mut times: Vec<f64> = discovery
        .nodes
        .iter()
        .flat_map(Node::rtts)
        .map(|rtt| rtt.ms())
        .collect();
    if times.len() < TIMES_FOR_A_CHART {
        return Vec::new();
    }
    times.sort_by(f64::total_cmp);
    let titles = Titles {
        caption: "The share of vantage points that reach their node within a given RTT.",
        x: "RTT (ms)",
        y: "vantage points (%)",
    };
    vec![
        Part::heading("RTTs"),
        Part::Drawing(chart::distribution(&titles, &times)),
    ]
}

pub(super) fn history(history: &History, discovery: &Discovery, medium: Medium) -> Vec<Part> {
    let mut parts = vec![Part::heading("History")];
    if medium.is_browser() && !history.periods.is_empty() {
        let points: Vec<_> = history
            .periods
            .iter()
            .map(|period| (period.start, period.nodes.len() as f64))
            .collect();
        let titles = Titles {
            caption: "The nodes seen in each period.",
            x: "start of the period (UTC)",
            y: "nodes",
        };
        parts.push(Part::Drawing(chart::time_series(
            &titles,
            &points,
            history.seconds,
        )));
    }
    let most = history
        .periods
        .iter()
        .map(|period| period.nodes.len())
        .max()
        .unwrap_or(0)
        .max(1);
    // A terminal has no chart, so there each row gets a bar of up to twelve blocks.
    let rows = history.periods.iter().enumerate().map(|(index, period)| {
        let earlier = &history.periods[index.saturating_sub(1)].nodes;
        let only_in = |a: &BTreeMap<usize, usize>, b: &BTreeMap<usize, usize>| {
            Cell::list(
                a.keys()
                    .filter(|node| !b.contains_key(node))
                    .map(|&node| &discovery.nodes[node].name),
            )
        };
        vec![
            Cell::text(period.start.to_string()[..16].replace('T', " ")),
            Cell::count(period.nodes.len()),
            Cell::maybe(
                (!medium.is_browser())
                    .then(|| "█".repeat((12 * period.nodes.len()).div_ceil(most))),
            ),
            Cell::count(period.vantage_points),
            only_in(&period.nodes, earlier),
            only_in(earlier, &period.nodes),
        ]
    });
    parts.push(Part::Table(Table::new(
        &["start (UTC)", "nodes", "", "vantage points", "came", "went"],
        rows,
    )));
    if history.untimed > 0 {
        parts.push(Part::Text(format!(
            "Left out because they have no timestamp: {}.",
            plural(history.untimed, "observation")
        )));
    }
    parts
}
