//! The status page's timeline and map.

use std::cmp::Reverse;

use super::status::{NodeHistory, NodeRun, WatchStatus};
use crate::audit::Severity;
use crate::model::{Time, grouped};
use crate::render::Part;
use crate::render::chart::lanes::{self, Lane, Span, State};
use crate::render::map::{Map, Standing};
use crate::report::audit::health_site;

/// A page with more is slow to open. The nodes that had trouble come first.
const MAX_NODES: usize = 400;

const STATES: [State; 6] = [
    State {
        class: "grey",
        meaning: "reached, but no DNS answer was seen",
    },
    State {
        class: "healthy",
        meaning: "no finding",
    },
    State {
        class: "c5",
        meaning: "older serial",
    },
    State {
        class: "c7",
        meaning: "notice",
    },
    State {
        class: "c1",
        meaning: "warning",
    },
    State {
        class: "critical",
        meaning: "critical",
    },
];
const HEALTHY: usize = 1;

/// An index into [`STATES`].
fn state(run: &NodeRun) -> usize {
    match run.worst {
        Some((Severity::Critical, _)) => 5,
        Some((Severity::Warning, _)) => 4,
        Some((Severity::Notice, _)) => 3,
        None if run.lag_seconds > 0 => 2,
        None if run.answered > 0 => HEALTHY,
        None => 0,
    }
}

/// The usual time between two runs.
fn interval(watch: &WatchStatus) -> u32 {
    let mut gaps = Vec::from_iter(
        watch
            .runs
            .windows(2)
            .map(|pair| pair[1].time.seconds_from(pair[0].time)),
    );
    gaps.sort_unstable();
    watch
        .every
        .or(gaps.get(gaps.len() / 2).copied())
        .unwrap_or(3600)
        .max(1)
}

fn lane(watch: &WatchStatus, node: &NodeHistory, interval: u32, now: Time) -> Lane {
    let span = |run: &NodeRun| {
        let index = watch.position_of(run.run);
        let start = watch.runs[index].time.0;
        // A longer gap between two runs is left empty, since nothing is known of it.
        let next = watch
            .runs
            .get(index + 1)
            .map(|next| next.time.0)
            .filter(|next| (next - start) / 2 < interval);
        Span {
            seconds: start
                ..next.unwrap_or(start.saturating_add(interval).min(now.0.max(start + 1))),
            state: state(run),
            amount: run.vantage_points.into(),
        }
    };
    Lane {
        label: if node.name.is_empty() {
            "(no node)".to_owned()
        } else {
            node.name.clone()
        },
        link: None,
        value: grouped(
            watch
                .latest(node)
                .map_or(0, |run| run.vantage_points as usize),
        ),
        spans: node.runs.iter().map(span).collect(),
    }
}

/// The worst state above a passing lag, and then the most vantage points.
fn importance(node: &NodeHistory) -> Reverse<(usize, u32)> {
    let worst = node
        .runs
        .iter()
        .map(state)
        .filter(|&state| state > HEALTHY + 1)
        .max();
    Reverse((
        worst.unwrap_or(0),
        node.runs
            .iter()
            .map(|run| run.vantage_points)
            .max()
            .unwrap_or(0),
    ))
}

pub(super) fn timeline(watches: &[WatchStatus], now: Time) -> Vec<Part> {
    let services = watches
        .iter()
        .map(|watch| watch.services.len())
        .sum::<usize>();
    let mut groups = Vec::new();
    let mut left_out = 0;
    for watch in watches {
        let interval = interval(watch);
        for (address, service) in &watch.services {
            let mut nodes =
                Vec::from_iter(service.nodes.iter().filter(|node| !node.runs.is_empty()));
            nodes.sort_by_cached_key(|node| (node.name.is_empty(), importance(node)));
            let shown = nodes.len().min((MAX_NODES / services).max(1));
            left_out += nodes.len() - shown;
            let lanes = Vec::from_iter(
                nodes[..shown]
                    .iter()
                    .map(|node| lane(watch, node, interval, now)),
            );
            groups.push((format!("{}: {address}", watch.name), lanes));
        }
    }
    let spans = || {
        groups
            .iter()
            .flat_map(|(_, lanes)| lanes)
            .flat_map(|lane| &lane.spans)
    };
    let Some((start, end)) = spans()
        .map(|span| span.seconds.start)
        .min()
        .zip(spans().map(|span| span.seconds.end).max())
    else {
        return Vec::new();
    };
    // A watch that is due to run shows the time since its last run as a gap.
    let end = if watches.iter().any(|watch| watch.every.is_some()) {
        end.max(now.0)
    } else {
        end
    };
    let mut caption =
        "Each row is a node. Its height shows how many vantage points reached the node, \
         relative to that node's maximum. The number at the right is the count in the last \
         run. A gap means that there was no run, or that no vantage point reached the node. Times are UTC."
            .to_owned();
    if left_out > 0 {
        caption += &format!(
            " {} smaller or healthier nodes are not shown.",
            grouped(left_out)
        );
    }
    vec![
        Part::heading("Timeline"),
        Part::Drawing(lanes::draw(&caption, &(start..end), &STATES, &groups)),
    ]
}

/// The nodes of each watch's last run that have a place.
pub(super) fn map(watches: &[WatchStatus]) -> Vec<Part> {
    let mut map = Map {
        id: "health".to_owned(),
        legend: ["node", "", "", "", ""],
        flagged: "node with a finding",
        ..Map::default()
    };
    for watch in watches {
        for (address, node) in watch
            .services
            .iter()
            .flat_map(|(address, service)| service.nodes.iter().map(move |node| (address, node)))
        {
            let Some((run, position)) = watch.latest(node).zip(node.position) else {
                continue;
            };
            map.sites.push(health_site(
                &node.name,
                &address.to_string(),
                position,
                run.worst,
            ));
        }
    }
    map.sites
        .sort_by_key(|site| site.standing != Standing::Flagged);
    map.sites.truncate(MAX_NODES);
    match map.is_empty() {
        true => Vec::new(),
        false => vec![
            Part::heading("The nodes in the last run"),
            Part::Drawing(map.draw()),
        ],
    }
}

#[cfg(test)]
mod tests {
    use super::super::status::RunSummary;
    use super::*;

    #[test]
    fn a_lane_covers_neither_a_missed_run_nor_the_future() {
        let summary = |(number, time)| RunSummary {
            number,
            time: Time(time),
            checks_made: 1,
            checks: 1,
        };
        let watch = WatchStatus {
            every: Some(20),
            runs: [(1, 1000), (2, 1180)].map(summary).into(),
            positions: [(1, 0), (2, 1)].into(),
            ..WatchStatus::default()
        };
        let run = |run| NodeRun {
            run,
            vantage_points: 1,
            answered: 1,
            median_rtt_ms: None,
            serial: None,
            lag_seconds: 0,
            signatures_expire: None,
            worst: None,
        };
        let node = NodeHistory {
            served: Default::default(),
            name: String::new(),
            position: None,
            runs: vec![run(1), run(2)],
        };
        let spans = lane(&watch, &node, interval(&watch), Time(1185)).spans;
        assert_eq!(
            Vec::from_iter(spans.into_iter().map(|span| span.seconds)),
            [1000..1020, 1180..1185]
        );
    }
}
