//! The SVG paths of the symbols on a map.

use std::collections::BTreeSet;

use super::projection::{Point, WORLD_WIDTH, point_of};
use crate::model::Position;

/// Lines of no length, whose round ends are the dots. They keep their size in an inset.
pub(super) fn dots(positions: &[Position]) -> String {
    let spots: BTreeSet<String> = positions
        .iter()
        .map(|&position| point_of(position))
        .map(|(x, y)| format!("M{x:.1} {y:.1}h0"))
        .collect();
    spots.into_iter().collect()
}

/// A line from a site to each of its dots. A line is left out if the short way leads over the edge
/// of the map.
pub(super) fn spokes(site: Position, dots: &[Position]) -> String {
    let from = point_of(site);
    let ends = dots
        .iter()
        .map(|&dot| point_of(dot))
        .filter(|to| (to.0 - from.0).abs() < WORLD_WIDTH / 2.0);
    ends.map(|(x, y)| format!("M{:.1} {:.1} {x:.1} {y:.1}", from.0, from.1))
        .collect()
}

/// A circle, or for a vague site a diamond.
pub(super) fn marker((x, y): Point, radius: f64, is_vague: bool) -> String {
    // Half the diagonal of the diamond.
    let d = 1.3 * radius;
    match is_vague {
        true => format!(
            "M{:.1} {y:.1}l{d:.1} -{d:.1} {d:.1} {d:.1} -{d:.1} {d:.1}z",
            x - d
        ),
        false => format!("M{:.1} {y:.1}a{radius} {radius} 0 1 0 0 -.01z", x - radius),
    }
}

pub(super) fn cross((x, y): Point, arm: f64) -> String {
    let side = 2.0 * arm;
    format!(
        "M{:.1} {:.1}l{side} {side}m0 -{side}l-{side} {side}",
        x - arm,
        y - arm
    )
}
