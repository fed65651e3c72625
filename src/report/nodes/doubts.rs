//! The sections on what counted for no node, and on what the result cannot tell.

use std::collections::{BTreeMap, BTreeSet};

use crate::discovery::hints::Hint;
use crate::discovery::inventory::Inventory;
use crate::discovery::tally::Tally;
use crate::discovery::{Basis, Confidence, Discovery, Method, Node};
use crate::model::{grouped, is_public, plural, some_of};
use crate::render::page::{part_of, percent};
use crate::render::{Cell, Medium, Part, Table};

pub(super) fn hint(hint: &Hint) -> String {
    match hint {
        Hint::OtherQuestion {
            name,
            vantage_points,
        } => format!(
            "The answers of {} to {name} were not used. If they name the server, add --identity-name {name}",
            plural(*vantage_points, "vantage point")
        ),
        Hint::ListNeedsPositions => {
            "The list can be matched only by place, and no vantage point has a \
            position. Add --vantage FILE."
                .to_owned()
        }
        Hint::RttsNeedPositions => {
            "The RTTs were not used, since no vantage point has a position. \
            Add --vantage FILE."
                .to_owned()
        }
    }
}

/// The sentence that follows a count with a range.
pub(super) fn what_would_settle(discovery: &Discovery) -> Option<String> {
    let bounds = discovery.bounds();
    let nodes = || discovery.nodes.iter();
    let mostly = |test: &dyn Fn(&Node) -> bool| {
        2 * nodes().filter(|node| test(node)).count() > discovery.nodes.len()
    };
    let remedy = if mostly(&|node| node.identifiers.is_empty() || node.twin) {
        "A distinct identifier for each node, or vantage points nearer to the nodes,"
    } else if discovery.tally.traces.router + discovery.tally.traces.several_routers == 0 {
        "Traceroutes from the same vantage points, or a naming rule (--rules),"
    } else if nodes().all(|node| node.discs().is_empty()) {
        "More vantage points, or their positions (--vantage),"
    } else {
        "More vantage points, or a naming rule (--rules),"
    };
    (bounds.at_least < bounds.at_most).then(|| format!(" {remedy} would narrow the range."))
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
            some_of(names, medium.most(3))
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

/// What became of the DNS results, the traces, and the two combined (ACE paper, Tables 1, 3 and 5).
pub(super) fn observations(tally: &Tally) -> Vec<Part> {
    let dns = &tally.dns;
    let traces = &tally.traces;
    let both = &tally.combined;
    let line = |what: &str, outcomes: &[(usize, &str)]| {
        let total: usize = outcomes.iter().map(|&(count, _)| count).sum();
        let occurring = outcomes.iter().filter(|&&(count, _)| count > 0);
        let words: Vec<_> = occurring
            .map(|&(count, words)| {
                let share = percent(part_of(count, total));
                format!("{} {words} ({share})", grouped(count))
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
                "{} had no DNS result and no trace, and can give only an RTT",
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

pub(super) fn limits(inventory: &Inventory<'_>) -> Vec<Part> {
    let discovery = &inventory.discovery;
    let completeness = discovery.completeness();
    let found = discovery.nodes.len();
    let mut points = Vec::new();
    if found == 0 {
        let advice = "Telling nodes apart takes identifiers, public routers, or RTTs with positions \
                      (--vantage). If an ordinary query names the server, give it with \
                      --identity-name.";
        points.push(advice.to_owned());
    } else if discovery.tally.vantage_points == 1 {
        let advice = "One vantage point sees only the nodes that it is routed to. \
                      Add results from others to count the rest.";
        points.push(advice.to_owned());
    } else if discovery.method != Method::Latency {
        let outlook = match completeness.estimated_nodes {
            estimate if estimate > found => format!(
                "many more vantage points like these would likely find {} or more",
                grouped(estimate)
            ),
            _ => "more vantage points like these would likely find few others".to_owned(),
        };
        points.push(format!(
            "Of the nodes, {} had only one vantage point and {} had two, so {outlook}. \
             Nodes that serve only networks without a vantage point stay unseen.",
            grouped(completeness.seen_once),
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
        "found by RTTs alone, which cannot separate nearby nodes",
    );
    add(
        count(&|node| node.confidence == Some(Confidence::Low)),
        "node",
        "low confidence, so perhaps not real or part of another; --explain NAME says why",
    );
    add(
        discovery.unresolved_blocks,
        "router block",
        "not counted, because each may be another node or only another path to one of these",
    );
    add(
        discovery.undecided.len(),
        "vantage point",
        "reached the service, but the node could not be identified",
    );
    add(
        discovery.impossible.len(),
        "answer",
        "left out of a node, since the RTT is too short to reach it from the vantage point's position",
    );
    add(
        discovery.tally.doubtful_positions,
        "position",
        "not used, because each is only the centre of a country",
    );
    if !is_public(discovery.address) && discovery.tally.vantage_points > 1 {
        points.push(
            "This address is private, so each vantage point may have reached a host of its own."
                .to_owned(),
        );
    }
    Part::caveats(points)
}
