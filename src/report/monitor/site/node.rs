//! Nodes in their last run, and one node over time.

use std::cmp::Reverse;
use std::net::IpAddr;
use std::ops::Range;

use maud::html;
use serde::Serialize;

use crate::audit::Served;
use crate::model::{Time, ratio};
use crate::render::chart::{Titles, period};
use crate::render::{Cell, Part, Tone};
use crate::report::audit::delivery::{SERVED_COLUMNS, served_cells};
use crate::report::monitor::place::{Condition, Place, node_label};
use crate::report::monitor::status::{NodeHistory, Sample};
use crate::report::monitor::view::{Subject, View};

#[derive(Serialize)]
pub(super) struct Node<'a> {
    /// `None` for the observations that belong to no node.
    name: Option<&'a str>,
    address: IpAddr,
    watch: &'a str,
    #[serde(flatten)]
    condition: Condition,
    last_seen: Time,
    vantage_points: u32,
    serial: Option<u32>,
    lag_seconds: Option<u32>,
    #[serde(flatten)]
    served: &'a Served,
    url: String,
    /// Only on the node's own page.
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    runs: &'a [Sample],
}

/// The worst comes first, and then the largest.
pub(super) fn data<'a>(nodes: &[(Place<'a>, &'a NodeHistory)], view: &View) -> Vec<Node<'a>> {
    let describe = |&(place, node): &(Place<'a>, &'a NodeHistory)| {
        let latest = node.latest.as_ref();
        let serial = latest.and_then(|run| run.serial);
        Node {
            name: Some(&*node.name).filter(|name| !name.is_empty()),
            address: place.address,
            watch: &place.watch.name,
            condition: place.condition_of(node),
            last_seen: node.last_seen,
            vantage_points: latest.map_or(0, |run| run.vantage_points),
            serial: serial.map(|serial| serial.0),
            lag_seconds: serial.and(latest).map(|run| run.lag_seconds),
            served: &node.served,
            url: view.link_to(Subject::Node(place.address, node.name.clone())),
            runs: &node.samples,
        }
    };
    let mut all: Vec<_> = nodes.iter().map(describe).collect();
    all.sort_by_key(|node| {
        let is_faulty = node.condition.tone > Tone::Unknown;
        Reverse((
            is_faulty.then_some(node.condition.tone),
            node.vantage_points,
        ))
    });
    all
}

pub(super) fn section(nodes: &[(Place<'_>, &NodeHistory)], view: &View) -> Vec<Part> {
    let differs = |(place, _): &(Place<'_>, _)| place.watch.name != nodes[0].0.watch.name;
    let has_several_watches = nodes.iter().any(differs);
    let is_search = matches!(view.subject, Subject::Search(_));
    let row = |node: Node<'_>| {
        let first = [
            Cell::marked(
                node_label(node.name.unwrap_or_default()),
                None,
                Some(node.url),
            ),
            node.condition.cell(),
            Cell::maybe(is_search.then_some(node.address)),
            Cell::count(node.vantage_points as usize),
        ];
        let last = [
            Cell::maybe(node.serial),
            Cell::number(node.lag_seconds.map(|seconds| f64::from(seconds) / 60.0), 0),
            Cell::maybe((node.vantage_points == 0).then(|| node.last_seen.to_the_minute())),
            Cell::maybe(has_several_watches.then_some(node.watch)),
        ];
        first
            .into_iter()
            .chain(served_cells(node.served))
            .chain(last)
            .collect()
    };
    let columns = [
        &["node", "state", "address", "vantage points"][..],
        &SERVED_COLUMNS,
        &["serial", "minutes behind", "last seen", "watch"],
    ];
    let heading = if let Subject::Node(..) = view.subject {
        "In the last run"
    } else {
        "Nodes in the last run"
    };
    Part::section(
        heading,
        &columns.concat(),
        data(nodes, view).into_iter().map(row),
    )
}

/// A chart's caption, its unit, and how to read a run for it.
type Chart = (&'static str, &'static str, fn(&Sample) -> Option<f64>);

const CHARTS: [Chart; 4] = [
    (
        "RTT: the median of the node's vantage points.",
        "ms",
        |run| run.median_rtt_ms,
    ),
    (
        "Loss: the attempts over UDP and TCP that got no answer.",
        "%",
        |run| {
            Some(
                100.0
                    * ratio(
                        run.attempts.saturating_sub(run.answered).into(),
                        run.attempts.into(),
                    )?,
            )
        },
    ),
    (
        "Serial lag: for how long a newer serial has existed.",
        "minutes",
        |run| Some(f64::from(run.lag_seconds?) / 60.0),
    ),
    (
        "Vantage points that reached the node.",
        "vantage points",
        |run| Some(run.vantage_points.into()),
    ),
];

pub(super) fn charts(nodes: &[(Place<'_>, &NodeHistory)], period: &Range<Time>) -> Vec<Part> {
    let x = format!(
        "{} to {} UTC",
        period.start.to_the_minute(),
        period.end.to_the_minute()
    );
    let mut parts = Vec::new();
    for (place, node) in nodes {
        parts.push(Part::Heading(match nodes.len() {
            1 => "Over time".to_owned(),
            _ => format!("Over time, as the watch {} saw it", place.watch.name),
        }));
        if node.samples.is_empty() {
            parts.push(Part::Text(
                "The history has no run of this period.".to_owned(),
            ));
            continue;
        }
        let draw = |(caption, y, read): Chart| {
            let values = node
                .samples
                .iter()
                .filter_map(|run| Some((run.time, read(run)?)));
            let values = Vec::from_iter(values);
            let caption = if values.is_empty() {
                format!("{caption} It was not measured.")
            } else {
                caption.to_owned()
            };
            let longest_gap = place.watch.interval().saturating_mul(2) - 1;
            period::values(
                &Titles {
                    caption: &caption,
                    x: &x,
                    y,
                },
                &(period.start.0..period.end.0),
                &values,
                longest_gap,
            )
        };
        parts.push(Part::Drawing(
            html! { div.charts { @for chart in CHARTS { (draw(chart)) } } },
        ));
    }
    parts
}
