//! The section that sets a map beside Atlas results.

use serde_json::{Value, json};

use crate::catchment::coverage::Coverage;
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
    let counts = |(points, blocks)| json!({"vantage_points": points, "blocks": blocks});
    let disagreeing = coverage.disagreeing.iter().map(|(point, block, reached, mapped)| json!({"vantage_point": point, "block": block, "reaches": names[*reached], "mapped_to": names[*mapped]}));
    json!({
        "considered": counts(coverage.considered),
        "responding": counts(coverage.responding),
        "shared_blocks": coverage.shared_blocks,
        "only_atlas_blocks": coverage.responding.1 - coverage.shared_blocks,
        "only_map_blocks": round.map.blocks.len() - coverage.shared_blocks,
        "nodes": Value::from_iter(names.iter().zip(&coverage.nodes).map(|(name, points)| json!({"name": name, "vantage_points": points}))),
        "agreeing": coverage.agreeing,
        "agreement": agreement(coverage),
        "disagreeing": Value::from_iter(disagreeing),
        "unmatched_identifiers": coverage.unmatched,
    })
}

pub(super) fn parts(coverage: &Coverage, round: &Round) -> Vec<Part> {
    let (names, mapped) = (&round.map.nodes, round.map.blocks.len());
    let (considered, responding) = (coverage.considered, coverage.responding);
    let rows = [
        ("considered", Some(considered.0), considered.1, round.pinged),
        (
            "not responding",
            Some(considered.0 - responding.0),
            considered.1 - responding.1,
            round.pinged.map(|pinged| pinged.saturating_sub(mapped)),
        ),
        ("responding", Some(responding.0), responding.1, Some(mapped)),
        (
            "seen only here",
            None,
            responding.1 - coverage.shared_blocks,
            Some(mapped - coverage.shared_blocks),
        ),
    ];
    let count = |count: Option<usize>| count.map_or(Cell::Empty, Cell::count);
    let rows = rows.map(|(label, points, blocks, own)| {
        vec![
            Cell::text(label),
            count(points),
            Cell::count(blocks),
            count(own),
        ]
    });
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
        Part::Table(Table::new(
            &[
                "count",
                "Atlas vantage points",
                "Atlas blocks",
                "pinged blocks",
            ],
            rows,
        )),
    ];
    let rows = coverage
        .disagreeing
        .iter()
        .map(|(point, block, reached, mapped)| {
            vec![
                Cell::text(point),
                Cell::text(block),
                Cell::text(&names[*reached]),
                Cell::text(&names[*mapped]),
            ]
        });
    parts.extend(Part::section(
        "Where they disagree",
        &["vantage point", "block", "reaches", "mapped to"],
        rows,
    ));
    parts
}
