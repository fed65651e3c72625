//! The section on ASes and prefixes that are split between nodes.

use serde_json::{Value, json};

use crate::catchment::split::{Divided, NodeBlocks, Splits};
use crate::model::{grouped, plural};
use crate::render::chart::Titles;
use crate::render::chart::series::{self, Palette, Series};
use crate::render::page::{fine_percent, part_of};
use crate::render::{Cell, Part};

/// The labels of the three counts in [`Splits::lengths`].
const NODE_COUNTS: [&str; 3] = ["one node", "two nodes", "more"];

pub(super) fn json(splits: &Splits, names: &[String]) -> Value {
    let nodes = |nodes: &[NodeBlocks]| -> Vec<Value> {
        nodes
            .iter()
            .map(|&NodeBlocks { node, blocks }| json!({"name": names[node], "blocks": blocks}))
            .collect()
    };
    let ases = splits.ases.iter().map(
        |one| json!({"asn": one.owner.asn, "name": one.owner.name, "nodes": nodes(&one.nodes)}),
    );
    let prefixes = splits.prefixes.iter().map(|one| {
        json!({"prefix": one.owner.to_string(), "asn": one.owner.asn, "nodes": nodes(&one.nodes)})
    });
    json!({
        "ases_seen": splits.ases_seen,
        "prefixes_seen": splits.prefixes_seen,
        "unrouted_blocks": splits.unrouted_blocks,
        "ases": Value::from_iter(ases),
        "prefixes": Value::from_iter(prefixes),
    })
}

fn division<T>(divided: &Divided<T>, names: &[String]) -> [Cell; 2] {
    [
        Cell::count(divided.blocks()),
        Cell::list(
            divided
                .nodes
                .iter()
                .map(|&NodeBlocks { node, blocks }| format!("{} {}", names[node], grouped(blocks))),
        ),
    ]
}

pub(super) fn parts(splits: &Splits, names: &[String], remark: &str) -> Vec<Part> {
    let ases = splits.ases.len();
    let prefixes = splits.prefixes.len();
    let mut parts = vec![
        Part::heading("Divided networks"),
        Part::Text(format!(
            "{} of {} ({}) and {} of {} ({}) reach more than one node. {remark} Not in the AS table: {}.",
            grouped(ases),
            plural(splits.ases_seen, "AS"),
            fine_percent(part_of(ases, splits.ases_seen)),
            grouped(prefixes),
            plural(splits.prefixes_seen, "prefix"),
            fine_percent(part_of(prefixes, splits.prefixes_seen)),
            plural(splits.unrouted_blocks, "block"),
        )),
    ];
    if ases == 0 {
        return parts;
    }
    let rows = splits.ases.iter().map(|one| {
        [Cell::text(one.owner.asn)]
            .into_iter()
            .chain(division(one, names))
            .chain([Cell::maybe(one.owner.name.as_ref())])
            .collect()
    });
    parts.extend(Part::section(
        "Divided ASes",
        &["AS", "blocks", "nodes", "name"],
        rows,
    ));
    let rows = splits.prefixes.iter().map(|one| {
        [Cell::text(one.owner), Cell::text(one.owner.asn)]
            .into_iter()
            .chain(division(one, names))
            .collect()
    });
    parts.extend(Part::section(
        "Divided prefixes",
        &["prefix", "AS", "blocks", "nodes"],
        rows,
    ));
    let rows = splits.ases_by_node_count.iter().map(|group| {
        vec![
            Cell::count(group.nodes),
            Cell::count(group.ases),
            Cell::amount(group.median_prefixes),
        ]
    });
    parts.extend(Part::section(
        "ASes by the nodes that they reach",
        &["nodes", "ASes", "median prefixes announced"],
        rows,
    ));
    parts.extend(lengths_chart(splits, false));
    parts.extend(lengths_chart(splits, true));
    parts
}

/// There is no chart for a family without prefixes.
fn lengths_chart(splits: &Splits, is_ipv6: bool) -> Option<Part> {
    let lengths: Vec<_> = splits
        .lengths
        .iter()
        .filter(|(length, _)| length.is_ipv6 == is_ipv6)
        .collect();
    if lengths.is_empty() {
        return None;
    }
    let labels: Vec<_> = lengths
        .iter()
        .map(|(length, _)| format!("/{}", length.bits))
        .collect();
    let layer = |(index, name): (usize, &str)| {
        let percentages = lengths
            .iter()
            .map(|(_, counts)| 100.0 * part_of(counts[index], counts.iter().sum()).unwrap_or(0.0));
        (name.to_owned(), percentages.collect())
    };
    let layers: Vec<Series> = NODE_COUNTS.into_iter().enumerate().map(layer).collect();
    let family = if is_ipv6 { "IPv6" } else { "IPv4" };
    let titles = Titles {
        caption: &format!("How many nodes the {family} prefixes of each length reach."),
        x: "prefix length",
        y: "prefixes (%)",
    };
    let palette = Palette::in_order(NODE_COUNTS, "");
    Some(Part::Drawing(series::stacked(
        &titles, &labels, &layers, &palette,
    )))
}
