//! What must hold of the count in every seeded world.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::support::worlds::World;
use crate::support::*;

/// The cells of a world's table.
const ROUTER: usize = 4;
const POSITION: [usize; 2] = [6, 7];

fn counts(service: &Value) -> [usize; 3] {
    ["at_least", "node_count", "at_most"].map(|key| number(&service[key]) as usize)
}

fn without_cells(table: &str, cells: &[usize]) -> String {
    let (header, rows) = table.split_once('\n').unwrap();
    let blank = |row: &str| {
        let own = row.split(',').enumerate();
        Vec::from_iter(own.map(|(index, cell)| if cells.contains(&index) { "" } else { cell }))
            .join(",")
            + "\n"
    };
    // A row that only had a router says nothing without it.
    let rows = rows
        .lines()
        .map(blank)
        .filter(|row| !row.ends_with(",1100,,,,,\n"));
    format!("{header}\n{}", String::from_iter(rows))
}

/// Small worlds, since one vantage point weighs most there.
fn small_worlds(
    seeds: std::ops::Range<u64>,
    make: fn(u64) -> World,
) -> impl Iterator<Item = World> {
    seeds
        .map(make)
        .filter(|world| world.table.lines().count() < 3000)
}

#[test]
fn one_vantage_point_more_or_less_moves_the_count_by_at_most_one() {
    let (mut jumps, mut trials) = (Vec::new(), 0);
    for world in small_worlds(300..420, World::new) {
        let before = world.count(&world.table);
        for point in ["1", "2", "3"] {
            let others = world
                .table
                .lines()
                .filter(|row| row.split(',').next() != Some(point));
            let after = world.count(&Vec::from_iter(others).join("\n"));
            let is_its_own = |node: &&Value| texts(&node["vantage_points"]) == [point];
            let only_it_saw = list(&before["nodes"]).iter().filter(is_its_own).count();
            let (with, without) = (counts(&before)[1], counts(&after)[1]);
            trials += 1;
            if without > with + 1 || without + only_it_saw + 1 < with {
                jumps.push(format!(
                    "{}: {with} becomes {without} without {point}",
                    world.description
                ));
            }
        }
    }
    assert!(trials > 200 && jumps.is_empty(), "{trials}: {jumps:#?}");
}

#[test]
fn true_positions_and_routers_never_take_the_truth_out_of_the_bounds() {
    let (mut misses, mut trials) = (Vec::new(), 0);
    for world in small_worlds(420..620, World::without_faults) {
        let truth = world.true_count();
        let holds = |[low, _, high]: [usize; 3]| (low..=high).contains(&truth);
        let with_all = counts(&world.count(&world.table));
        for cells in [&POSITION[..], &[ROUTER]] {
            let table = without_cells(&world.table, cells);
            if table == world.table {
                continue;
            }
            trials += 1;
            if !holds(with_all) && holds(counts(&world.count(&table))) {
                misses.push(format!(
                    "{}: cells {cells:?} put {truth} outside {with_all:?}",
                    world.description
                ));
            }
        }
    }
    assert!(trials > 150 && misses.is_empty(), "{trials}: {misses:#?}");
}

#[test]
fn a_rule_never_widens_the_bounds() {
    let mut sizes = BTreeSet::new();
    for world in
        small_worlds(620..920, World::without_faults).filter(|world| world.table.contains(",ns1."))
    {
        let rule = "[[rule]]\nprovider = 'Us'\nservers_may_be_nodes = true\npattern = 'ns\\d\\.(?<node>[a-z]+)(\\.example\\.net)?'";
        let scratch = Scratch::with("t.csv", &world.table);
        scratch.write("rules.toml", rule);
        let [without, with] =
            ["", "--rules rules.toml"].map(|flag| counts(&scratch.nodes(&format!("t.csv {flag}"))));
        assert!(
            with[2] - with[0] <= without[2] - without[0],
            "{}: {without:?} becomes {with:?}",
            world.description
        );
        sizes.insert(with[1]);
    }
    assert!(sizes.len() > 10, "{sizes:?}");
}
