//! The status page's timeline and map.

use std::cmp::Reverse;
use std::ops::Range;

use super::place::{Place, node_label};
use super::status::{NodeHistory, Spell, WatchStatus};
use super::view::{Subject, View};
use crate::model::{Time, grouped};
use crate::render::chart::lanes::{self, Lane, Span, State};
use crate::render::map::{Map, Site};
use crate::render::{Part, Tone};
use crate::report::audit::health_site;

/// A page with more is slow to open. The nodes that had trouble come first.
const MAX_NODES: usize = 400;

const fn state(tone: Tone) -> State {
    State {
        class: tone.class(),
        meaning: tone.meaning(),
    }
}

/// In the order of [`Spell::state`].
const STATES: [State; 6] = [
    State {
        meaning: "reached, but no DNS answer was seen",
        ..state(Tone::Unknown)
    },
    state(Tone::Healthy),
    State {
        class: "behind",
        meaning: "older serial",
    },
    state(Tone::Notice),
    state(Tone::Warning),
    state(Tone::Critical),
];

/// The states from this one on are findings.
const FIRST_FINDING: u8 = 3;

/// Until when a run's result holds. A longer gap between two runs is left empty, since nothing is known of it.
fn end_of(run: Time, watch: &WatchStatus, interval: u32, now: Time) -> Time {
    let next = watch
        .run_times
        .get(watch.run_times.partition_point(|&time| time <= run));
    let next = next.filter(|next| next.seconds_from(run) / 2 < interval);
    next.copied()
        .unwrap_or(run.plus(interval).min(now.max(run.plus(1))))
}

fn spans(watch: &WatchStatus, spells: &[Spell], interval: u32, now: Time) -> Vec<Span> {
    let span = |spell: &Spell| Span {
        seconds: spell.first.0..end_of(spell.last, watch, interval, now).0,
        state: usize::from(spell.state).min(STATES.len() - 1),
        amount: spell.vantage_points.into(),
    };
    spells.iter().map(span).collect()
}

/// The worst finding, and then the most vantage points.
fn importance(node: &NodeHistory) -> Reverse<(Option<u8>, Option<u32>)> {
    let states = node.spells.iter().map(|spell| spell.state);
    let counts = node.spells.iter().map(|spell| spell.vantage_points);
    Reverse((
        states.filter(|&state| state >= FIRST_FINDING).max(),
        counts.max(),
    ))
}

/// A lane for each node of these addresses that `is_shown`.
pub(super) fn timeline(
    places: &[Place<'_>],
    is_shown: impl Fn(&NodeHistory) -> bool,
    (period, now): (Range<Time>, Time),
    site: Option<&View>,
) -> Vec<Part> {
    let (mut groups, mut left_out) = (Vec::new(), 0);
    for &Place {
        watch,
        address,
        service,
    } in places
    {
        let interval = watch.interval();
        let mut nodes = Vec::from_iter(
            service
                .nodes
                .iter()
                .filter(|node| !node.spells.is_empty() && is_shown(node)),
        );
        nodes.sort_by_cached_key(|node| (node.name.is_empty(), importance(node)));
        let shown = nodes.len().min((MAX_NODES / places.len()).max(1));
        left_out += nodes.len() - shown;
        let lane = |node: &&NodeHistory| Lane {
            label: node_label(&node.name).to_owned(),
            link: site.map(|view| view.link_to(Subject::Node(address, node.name.clone()))),
            value: grouped(
                node.latest
                    .as_ref()
                    .map_or(0, |run| run.vantage_points as usize),
            ),
            spans: spans(watch, &node.spells, interval, now),
        };
        groups.push((
            format!("{}: {address}", watch.name),
            Vec::from_iter(nodes[..shown].iter().map(lane)),
        ));
    }
    groups.retain(|(_, lanes)| !lanes.is_empty());
    if groups.is_empty() {
        return Vec::new();
    }
    let mut caption = format!(
        "From {} to {} UTC. Each row is a node. Its height shows how many vantage points reached the node, \
         relative to that node's maximum. The number at the right is the count in the last run. A gap means \
         that there was no run, or that no vantage point reached the node.",
        period.start.to_the_minute(),
        period.end.to_the_minute()
    );
    if left_out > 0 {
        caption += &format!(
            " {} smaller or healthier nodes are not shown.",
            grouped(left_out)
        );
    }
    let drawing = lanes::draw(&caption, &(period.start.0..period.end.0), &STATES, &groups);
    vec![Part::heading("Timeline"), Part::Drawing(drawing)]
}

/// The nodes of the last runs that have a place.
pub(super) fn map(places: &[Place<'_>], site: Option<&View>) -> Vec<Part> {
    let mut map = Map {
        id: "health".to_owned(),
        legend: ["node", "", "", "", ""],
        flagged: "node that needs attention",
        ..Map::default()
    };
    for place in places {
        for node in &place.service.nodes {
            let Some((run, position)) = node.latest.as_ref().zip(node.position) else {
                continue;
            };
            map.sites.push(Site {
                link: site
                    .map(|view| view.link_to(Subject::Node(place.address, node.name.clone()))),
                tone: Some(place.condition_of(node).tone),
                ..health_site(&node.name, &place.address.to_string(), position, run.worst)
            });
        }
    }
    map.sites.sort_by_key(|site| Reverse(site.tone));
    let left_out = map.sites.len().saturating_sub(MAX_NODES);
    map.sites.truncate(MAX_NODES);
    if map.is_empty() {
        return Vec::new();
    }
    let remark = (left_out > 0).then(|| {
        Part::Text(format!(
            "{} healthier nodes are not shown.",
            grouped(left_out)
        ))
    });
    let parts = [
        Part::heading("The nodes in the last run"),
        Part::Drawing(map.draw()),
    ];
    parts.into_iter().chain(remark).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lane_covers_neither_a_missed_run_nor_the_future() {
        let watch = WatchStatus {
            every: Some(20),
            run_times: vec![Time(1000), Time(1180)],
            ..WatchStatus::default()
        };
        let end = |run| end_of(Time(run), &watch, watch.interval(), Time(1185)).0;
        assert_eq!([end(1000), end(1180)], [1020, 1185]);
    }
}
