//! The merger on seeded simulations with known truth.

use rand::SeedableRng;
use rand::rngs::ChaCha8Rng;
use rand::seq::SliceRandom;

use crate::support::*;

const ARGUMENTS: &str = "observations.csv --truth truth.csv";

#[test]
fn a_thousand_nodes_stay_apart_among_100_000_vantage_points() {
    for (opaque, least) in [(false, 0.99), (true, 0.95)] {
        let scratch = Scratch::new();
        simulation::write(&scratch, 1000, 100_000, opaque, 1);
        let auto = scratch.nodes(ARGUMENTS);
        assert!(f_score(&auto) >= least, "{}", f_score(&auto));
        assert!(number(&auto["score"]["false_merges"]) <= 5.0);
    }
}

#[test]
fn auto_leads_the_baselines_at_every_size() {
    for (nodes, vantage_points) in [(10, 60), (30, 300), (50, 5000)] {
        let mut sums = [0.0; 3];
        for seed in 0..5 {
            let scratch = Scratch::new();
            simulation::write(&scratch, nodes, vantage_points, true, seed);
            for (sum, method) in sums.iter_mut().zip(["auto", "ace", "chaos"]) {
                *sum += f_score(&scratch.nodes(&format!("{ARGUMENTS} --method {method}")));
            }
        }
        assert!(sums[0] > sums[1].max(sums[2]), "{nodes} nodes: {sums:?}");
    }
}

#[test]
fn order_files_and_repeated_rows_change_nothing() {
    for seed in 0..12 {
        let scratch = Scratch::new();
        simulation::write(&scratch, 3 + seed as usize, 150, seed % 2 == 0, seed);
        let table = scratch.read("observations.csv");
        let (header, rows) = table.split_once('\n').unwrap();
        let mut rows: Vec<&str> = rows.lines().chain(rows.lines().step_by(3)).collect();
        rows.shuffle(&mut ChaCha8Rng::seed_from_u64(seed));
        let (first, second) = rows.split_at(100);
        scratch.write("a.csv", format!("{header}\n{}", first.join("\n")));
        scratch.write("b.csv", format!("{header}\n{}", second.join("\n")));
        for format in ["json", "html"] {
            let report = |files| {
                scratch
                    .run(&format!(
                        "nodes {files} --truth truth.csv --format {format}"
                    ))
                    .ok()
                    .out
                    .replace("Read from a.csv, b.csv", "Read from observations.csv")
            };
            assert!(
                report("observations.csv") == report("b.csv a.csv"),
                "seed {seed}, {format}"
            );
        }
    }
}

#[test]
fn more_results_from_the_same_vantage_points_change_no_node() {
    let scratch = Scratch::new();
    simulation::write(&scratch, 12, 200, true, 5);
    let table = scratch.read("observations.csv");
    let later = table
        .lines()
        .filter(|row| row.starts_with("1"))
        .map(|row| row.replace(",1000,", ",9000,").replace(",1100,", ",9100,"));
    scratch.write(
        "longer.csv",
        table.clone() + &later.collect::<Vec<_>>().join("\n"),
    );
    assert_eq!(
        groups(&scratch.nodes("longer.csv")),
        groups(&scratch.nodes("observations.csv"))
    );
}

#[test]
fn the_bounds_hold_the_truth_and_high_confidence_is_earned_in_200_worlds() {
    let result = worlds::calibrate(0..200);
    assert!(result.misses.len() <= 4, "{:#?}", result.misses);
    assert!(
        result.widths[result.widths.len() / 2] < 0.5,
        "{:?}",
        result.widths
    );
    assert!(result.high_nodes > 500, "{}", result.high_nodes);
    assert!(
        100 * result.wrong_high_nodes.len() <= result.high_nodes,
        "{:#?}",
        result.wrong_high_nodes
    );
}

/// The count, its bounds, and each node's identifiers.
fn summary(world: &worlds::World, table: &str) -> ([f64; 3], Vec<String>) {
    let service = world.count(table);
    let counts = ["at_least", "node_count", "at_most"].map(|key| number(&service[key]));
    (counts, groups(&service))
}

#[test]
fn the_names_of_vantage_points_change_nothing() {
    for world in (200..240).map(worlds::World::new) {
        let (header, rows) = world.table.split_once('\n').unwrap();
        let rename = |row: &str| {
            let (name, rest) = row.split_once(',').unwrap();
            format!("vp{},{rest}\n", String::from_iter(name.chars().rev()))
        };
        let renamed = format!("{header}\n{}", String::from_iter(rows.lines().map(rename)));
        assert_eq!(
            summary(&world, &renamed),
            summary(&world, &world.table),
            "{}",
            world.description
        );
    }
}

#[test]
fn one_more_agreeing_observation_changes_nothing() {
    for world in (240..280).map(worlds::World::new) {
        let own = world.table.lines().filter(|row| row.starts_with("2,"));
        let again = own.map(|row| row.replace(",192.0.2.53,1", ",192.0.2.53,2") + "\n");
        let longer = world.table.clone() + &String::from_iter(again);
        let [before, after] = [&world.table, &longer].map(|table| summary(&world, table));
        assert_eq!(
            (after.0[1], after.1),
            (before.0[1], before.1),
            "{}",
            world.description
        );
    }
}
