//! The section on ASes and prefixes that are split between nodes.

use serde_json::{Value, json};

use crate::catchment::split::{Divided, Splits};
use crate::model::{grouped, plural};
use crate::render::chart::Titles;
use crate::render::chart::series::{self, Palette};
use crate::render::page::{fine_percent, part_of};
use crate::render::{Cell, Part};

const REACHES: [&str; 3] = ["one node", "two nodes", "more"];

pub(super) fn json(splits: &Splits, names: &[String]) -> Value {
    let nodes = |nodes: &[(usize, usize)]| -> Vec<Value> {
        nodes
            .iter()
            .map(|&(node, blocks)| json!({"name": names[node], "blocks": blocks}))
            .collect()
    };
    json!({
        "ases_seen": splits.ases_seen,
        "prefixes_seen": splits.prefixes_seen,
        "unrouted_blocks": splits.unrouted_blocks,
        "ases": Value::from_iter(splits.ases.iter().map(|one| json!({"asn": one.owner.0, "name": one.owner.1, "nodes": nodes(&one.nodes)}))),
        "prefixes": Value::from_iter(splits.prefixes.iter().map(|one| json!({"prefix": one.owner.to_string(), "asn": one.owner.asn, "nodes": nodes(&one.nodes)}))),
    })
}

fn division<T>(divided: &Divided<T>, names: &[String]) -> [Cell; 2] {
    [
        Cell::count(divided.blocks()),
        Cell::list(
            divided
                .nodes
                .iter()
                .map(|&(node, blocks)| format!("{} {}", names[node], grouped(blocks))),
        ),
    ]
}

pub(super) fn parts(splits: &Splits, names: &[String], remark: &str) -> Vec<Part> {
    let (ases, prefixes) = (splits.ases.len(), splits.prefixes.len());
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
        [Cell::text(one.owner.0)]
            .into_iter()
            .chain(division(one, names))
            .chain([Cell::maybe(one.owner.1.as_ref())])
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
    let rows = splits.reach.iter().map(|reach| {
        vec![
            Cell::count(reach.nodes),
            Cell::count(reach.ases),
            Cell::amount(reach.median_prefixes),
        ]
    });
    parts.extend(Part::section(
        "ASes by the nodes that they reach",
        &["nodes", "ASes", "median prefixes announced"],
        rows,
    ));
    for (family, ipv6) in [("IPv4", false), ("IPv6", true)] {
        let lengths: Vec<_> = splits
            .lengths
            .iter()
            .filter(|(key, _)| key.0 == ipv6)
            .collect();
        let labels: Vec<_> = lengths
            .iter()
            .map(|(key, _)| format!("/{}", key.1))
            .collect();
        let shares = |reach: usize| {
            lengths
                .iter()
                .map(|(_, counts)| {
                    100.0 * part_of(counts[reach], counts.iter().sum()).unwrap_or(0.0)
                })
                .collect()
        };
        let layers: Vec<_> = REACHES
            .iter()
            .enumerate()
            .map(|(reach, &name)| (name.to_owned(), shares(reach)))
            .collect();
        let titles = Titles {
            caption: &format!("How many nodes the {family} prefixes of each length reach."),
            x: "prefix length",
            y: "prefixes (%)",
        };
        parts.extend((!labels.is_empty()).then(|| {
            Part::Drawing(series::stacked(
                &titles,
                &labels,
                &layers,
                &Palette::in_order(REACHES, ""),
            ))
        }));
    }
    parts
}
