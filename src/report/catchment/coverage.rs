//! The section that sets a map beside Atlas results.

use serde_json::{Value, json};

use crate::catchment::coverage::{AtlasCount, Coverage};
use crate::catchment::map::Round;
use crate::model::{grouped, plural, some_of};
use crate::render::page::{fine_percent, part_of};
use crate::render::{Cell, Part, Table};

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

pub(super) fn parts(coverage: &Coverage, round: &Round) -> Vec<Part> {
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
            " Identifiers that fit no node's name are left out, unless --truth assigns them: {}.",
            some_of(&coverage.unmatched, 5)
        );
    }
    let mut parts = vec![
        Part::heading("Beside Atlas"),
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
