//! The section that sets a map beside Atlas results.

use serde::Serialize;
use serde_json::{Value, json};

use crate::catchment::coverage::{AtlasCount, Coverage};
use crate::catchment::map::Round;
use crate::model::{CatchmentMap, grouped, plural, some_of};
use crate::render::chart::Titles;
use crate::render::chart::series::{self, Palette};
use crate::render::page::{fine_percent, part_of};
use crate::render::{Cell, Medium, Part, Table};

fn agreement(coverage: &Coverage) -> Option<f64> {
    part_of(
        coverage.agreeing,
        coverage.agreeing + coverage.disagreeing.len(),
    )
}

pub(super) fn json(coverage: &Coverage, round: &Round) -> Value {
    let names = &round.map.nodes;
    let counts =
        |count: AtlasCount| json!({"vantage_points": count.vantage_points, "blocks": count.blocks});
    let nodes = names
        .iter()
        .zip(&coverage.vantage_points_by_node)
        .map(|(name, points)| json!({"name": name, "vantage_points": points}));
    let disagreeing = coverage.disagreeing.iter().map(|one| {
        json!({
            "vantage_point": one.vantage_point,
            "block": one.block,
            "reaches": names[one.reached],
            "mapped_to": names[one.mapped],
        })
    });
    json!({
        "considered": counts(coverage.considered),
        "responding": counts(coverage.responding),
        "shared_blocks": coverage.shared_blocks,
        "only_atlas_blocks": coverage.responding.blocks - coverage.shared_blocks,
        "only_map_blocks": round.map.blocks.len() - coverage.shared_blocks,
        "nodes": Value::from_iter(nodes),
        "agreeing": coverage.agreeing,
        "agreement": agreement(coverage),
        "disagreeing": Value::from_iter(disagreeing),
        "unmatched_identifiers": coverage.unmatched,
    })
}

fn counts_table(coverage: &Coverage, round: &Round) -> Table {
    let Coverage {
        considered,
        responding,
        shared_blocks,
        ..
    } = *coverage;
    let mapped = round.map.blocks.len();
    let count = |count: Option<usize>| count.map_or(Cell::Empty, Cell::count);
    let row = |label: &str, vantage_points, atlas_blocks, pinged_blocks| {
        vec![
            Cell::text(label),
            count(vantage_points),
            Cell::count(atlas_blocks),
            count(pinged_blocks),
        ]
    };
    let rows = [
        row(
            "considered",
            Some(considered.vantage_points),
            considered.blocks,
            round.pinged_blocks,
        ),
        row(
            "not responding",
            Some(considered.vantage_points - responding.vantage_points),
            considered.blocks - responding.blocks,
            round
                .pinged_blocks
                .map(|pinged| pinged.saturating_sub(mapped)),
        ),
        row(
            "responding",
            Some(responding.vantage_points),
            responding.blocks,
            Some(mapped),
        ),
        row(
            "seen only here",
            None,
            responding.blocks - shared_blocks,
            Some(mapped - shared_blocks),
        ),
    ];
    let columns = [
        "count",
        "Atlas vantage points",
        "Atlas blocks",
        "pinged blocks",
    ];
    Table::new(&columns, rows)
}

pub(super) fn parts(coverage: &Coverage, round: &Round, medium: Medium) -> Vec<Part> {
    let names = &round.map.nodes;
    let mut text = match agreement(coverage) {
        None => "No vantage point can be compared with the map.".to_owned(),
        share => format!(
            "{} of {} in mapped blocks ({}) reach the node that the map gives.",
            grouped(coverage.agreeing),
            plural(
                coverage.agreeing + coverage.disagreeing.len(),
                "vantage point"
            ),
            fine_percent(share)
        ),
    };
    if !coverage.unmatched.is_empty() {
        text += &format!(
            " Identifiers that fit no node's name are left out, unless the list of sites assigns them: {}.",
            some_of(&coverage.unmatched, medium.most(5))
        );
    }
    let mut parts = vec![
        Part::heading("Comparison with Atlas"),
        Part::Text(text),
        Part::Table(counts_table(coverage, round)),
    ];
    let rows = coverage.disagreeing.iter().map(|one| {
        vec![
            Cell::text(&one.vantage_point),
            Cell::text(one.block),
            Cell::text(&names[one.reached]),
            Cell::text(&names[one.mapped]),
        ]
    });
    parts.extend(Part::section(
        "Where they disagree",
        &["vantage point", "block", "reaches", "mapped to"],
        rows,
    ));
    parts
}

/// Each node's share under one map, by blocks and by vantage points (Verfploeter, Figure 5).
#[derive(Serialize)]
pub(crate) struct BesideAtlas {
    map: String,
    agreement: Option<f64>,
    nodes: Vec<NodeShares>,
}

#[derive(Serialize)]
struct NodeShares {
    name: String,
    share_of_blocks: Option<f64>,
    share_of_vantage_points: Option<f64>,
}

impl BesideAtlas {
    pub(crate) fn new(label: &str, map: &CatchmentMap, coverage: &Coverage) -> Self {
        let points = &coverage.vantage_points_by_node;
        let shares = |((name, blocks), &own): ((&String, usize), &usize)| NodeShares {
            name: name.clone(),
            share_of_blocks: part_of(blocks, map.blocks.len()),
            share_of_vantage_points: part_of(own, points.iter().sum()),
        };
        Self {
            map: label.to_owned(),
            agreement: agreement(coverage),
            nodes: map
                .nodes
                .iter()
                .zip(map.sizes())
                .zip(points)
                .map(shares)
                .collect(),
        }
    }

    pub(super) fn parts(maps: &[Self]) -> Vec<Part> {
        let all = || {
            maps.iter()
                .enumerate()
                .flat_map(|(index, map)| map.nodes.iter().map(move |node| (index, node)))
        };
        let row = |(index, node): (usize, &NodeShares)| {
            let shares = [
                node.share_of_blocks,
                node.share_of_vantage_points,
                maps[index].agreement,
            ];
            let names = [Cell::text(&maps[index].map), Cell::text(&node.name)];
            names
                .into_iter()
                .chain(shares.map(Cell::fine_share))
                .collect()
        };
        let columns = [
            "map",
            "node",
            "blocks",
            "vantage points",
            "agreement with the map",
        ];
        let mut parts = Part::section("Comparison with Atlas", &columns, all().map(row));
        let layer = |(index, node): (usize, &NodeShares)| {
            let percent = 100.0 * node.share_of_vantage_points.unwrap_or(0.0);
            (
                node.name.clone(),
                [vec![0.0; index], vec![percent]].concat(),
            )
        };
        let weights =
            all().map(|(_, node)| (node.name.as_str(), node.share_of_blocks.unwrap_or(0.0)));
        let titles = Titles {
            caption: "Each node's share of the Atlas probes.",
            x: "map",
            y: "% of vantage points",
        };
        let labels = Vec::from_iter(maps.iter().map(|map| map.map.clone()));
        let layers = Vec::from_iter(all().map(layer));
        if !parts.is_empty() {
            parts.push(Part::Drawing(series::stacked(
                &titles,
                &labels,
                &layers,
                &Palette::new(weights, "other nodes"),
            )));
        }
        parts
    }
}
