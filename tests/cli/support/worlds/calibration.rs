//! Holds the bounds and the confidence of counts against the truth of many worlds.

use std::collections::BTreeSet;

use super::super::{list, number, texts};
use super::World;

/// How the bounds and the confidence fared.
#[derive(Default)]
pub struct Calibration {
    /// A line for each world whose true count is outside the bounds.
    pub misses: Vec<String>,
    /// As shares of the count, for the worlds with routers or positions. Sorted.
    pub widths: Vec<f64>,
    pub high_nodes: usize,
    /// A line for each node of high confidence that is not real, or repeats another.
    pub wrong_high_nodes: Vec<String>,
}

pub fn calibrate(seeds: std::ops::Range<u64>) -> Calibration {
    let mut result = Calibration::default();
    for world in seeds.map(World::new) {
        let service = world.count(&world.table);
        let [low, count, high] =
            ["at_least", "node_count", "at_most"].map(|key| number(&service[key]));
        let truth = world.true_count() as f64;
        if !(low..=high).contains(&truth) {
            result.misses.push(format!(
                "{}: {truth} is not in {low}..{count}..{high}",
                world.description
            ));
        }
        if world.has_routers_or_positions {
            result.widths.push((high - low) / count.max(1.0));
        }
        let mut taken = BTreeSet::new();
        for node in list(&service["nodes"])
            .iter()
            .filter(|node| node["confidence"] == "high")
        {
            let points = texts(&node["vantage_points"]);
            let mut reached = Vec::from_iter(points.iter().map(|&point| world.reached.get(point)));
            reached.sort_unstable();
            let usual = reached
                .chunk_by(|a, b| a == b)
                .max_by_key(|same| same.len())
                .unwrap()[0];
            result.high_nodes += 1;
            if !usual.is_some_and(|node| taken.insert(node)) {
                result
                    .wrong_high_nodes
                    .push(format!("{}: {}", world.description, node["name"]));
            }
        }
    }
    result.widths.sort_by(f64::total_cmp);
    result
}
