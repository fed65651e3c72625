//! The tables of RTTs to F and K root, whose true nodes are known.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;

use rand::rngs::ChaCha8Rng;
use rand::seq::IteratorRandom;
use rand::{RngExt, SeedableRng};
use serde_json::Value;

use super::super::worlds::kilometres;
use super::super::{Scratch, each, list, number, texts};
use super::{data, igreedy, unzipped};

/// How the nodes that RTTs alone show compare with the labels of iGreedy's authors.
pub struct ByRtts {
    pub found: usize,
    /// The nodes whose nearest vantage point reached the same true node as another's.
    pub repeats: usize,
    /// The nodes that are placed within 100 km of their true node's airport.
    pub well_placed: usize,
}

/// K root's nodes were named after their hosts. The airports are model-labelled.
#[rustfmt::skip]
const HOSTS_OF_K_ROOT: [(&str, &str); 15] = [
    ("ams-ix", "ams"), ("apnic", "bne"), ("bix", "bud"), ("cern", "gva"), ("denic", "fra"),
    ("emix", "auh"), ("ficix", "hel"), ("grnet", "ath"), ("isnic", "rkv"), ("linx", "lhr"),
    ("mix", "lin"), ("nap", "mia"), ("nskix", "ovb"), ("poznan", "poz"), ("tokyo", "hnd"),
];

/// The rows of a table of RTTs: vantage point, target, latitude, longitude, RTT and true node.
fn rtt_rows(letter: &str) -> Vec<Vec<String>> {
    let table = unzipped(&format!("tables/{letter}-root-2015-rtt.csv.gz"));
    let cells = |line: &str| line.split(',').map(str::to_owned).collect();
    table.lines().skip(1).map(cells).collect()
}

fn airports() -> BTreeMap<String, (f64, f64)> {
    let places = Scratch::new()
        .shell("zcat $PROJECT/targets/places/gazetteer.tsv.gz")
        .ok()
        .out;
    let airport = |line: &str| {
        let cells = Vec::from_iter(line.split('\t'));
        let [.., north, east] = cells[..] else {
            return None;
        };
        Some((
            cells[0].to_lowercase(),
            (north.parse().ok()?, east.parse().ok()?),
        ))
    };
    places.lines().filter_map(airport).collect()
}

pub fn by_rtts(letter: &str) -> ByRtts {
    let rows = rtt_rows(letter);
    let rows = Vec::from_iter(&rows);
    let service = Scratch::new().nodes(&data(&format!("tables/{letter}-root-2015-rtt.csv.gz")));
    let label = |node: &Value| true_node(node, &rows);
    let (nodes, airports) = (list(&service["nodes"]), airports());
    let error = |node: &Value| {
        let place = (
            number(&node["place"]["latitude"]),
            number(&node["place"]["longitude"]),
        );
        let host = HOSTS_OF_K_ROOT
            .iter()
            .find(|host| letter == "k" && host.0 == label(node));
        kilometres(airports[host.map_or(label(node), |host| host.1)], place)
    };
    ByRtts {
        found: nodes.len(),
        repeats: nodes.len() - BTreeSet::from_iter(nodes.iter().map(label)).len(),
        well_placed: nodes.iter().filter(|node| error(node) <= 100.0).count(),
    }
}

/// The verdicts of `survey` on real unicast pings: each node of F and K root is taken for an address of its
/// own, with the vantage points that reached it.
pub fn verdicts_on_single_nodes() -> BTreeMap<String, usize> {
    let mut table = String::from("vantage_point,target,latitude,longitude,rtt_ms\n");
    let mut numbers = BTreeMap::new();
    for row in ["f", "k"].into_iter().flat_map(rtt_rows) {
        let next = numbers.len();
        let node = *numbers
            .entry((row[1].clone(), row[5].clone()))
            .or_insert(next);
        writeln!(table, "{},192.0.2.{node},{}", row[0], row[2..5].join(",")).unwrap();
    }
    let report = Scratch::with("pings.csv", table)
        .run("survey pings.csv --json")
        .ok()
        .json();
    let mut verdicts = BTreeMap::new();
    for verdict in each(&report["services"], "verdict") {
        *verdicts.entry(verdict.to_owned()).or_default() += 1;
    }
    verdicts
}

/// Sums over seeded subsets of the vantage points.
#[derive(Debug, Default)]
pub struct Thinned {
    pub subsets: usize,
    pub true_nodes: usize,
    /// Without the repeats.
    pub found: usize,
    pub repeats: usize,
    pub by_disjoint_discs: usize,
    /// The true nodes that iGreedy's method finds, and its repeats.
    pub by_igreedy: [usize; 2],
    /// The subsets whose true count is above `at_most`.
    pub above_bounds: usize,
}

/// Ten seeded subsets of each table, or each table whole. In every subset, `misplaced` is the share of
/// the vantage points that claim another's position.
pub fn by_thinned_rtts(size: usize, misplaced: f64) -> Thinned {
    let (mut sums, cities) = (Thinned::default(), igreedy::cities());
    for all in ["f", "k"].map(rtt_rows) {
        for seed in 0..if size < all.len() { 10 } else { 1 } {
            let random = &mut ChaCha8Rng::seed_from_u64(seed);
            let mut rows = all.iter().cloned().sample(random, size);
            for row in &mut rows {
                if random.random_bool(misplaced) {
                    row[2..4].clone_from_slice(&all[random.random_range(0..all.len())][2..4]);
                }
            }
            let rows: Vec<&Vec<String>> = rows.iter().collect();
            let ping = |row: &&Vec<String>| [2, 3, 4].map(|cell| row[cell].parse().unwrap());
            let picked = igreedy::enumerate(&rows.iter().map(ping).collect::<Vec<_>>(), &cities);
            let distinct: BTreeSet<_> = picked.iter().map(|&row| &rows[row][5]).collect();
            sums.by_igreedy[0] += distinct.len();
            sums.by_igreedy[1] += picked.len() - distinct.len();
            let table = String::from_iter(rows.iter().map(|row| row[..5].join(",") + "\n"));
            let scratch = Scratch::with(
                "t.csv",
                format!("vantage_point,target,latitude,longitude,rtt_ms\n{table}"),
            );
            let service = scratch.nodes("t.csv");
            let reached = BTreeSet::from_iter(
                list(&service["nodes"])
                    .iter()
                    .map(|node| true_node(node, &rows)),
            );
            let true_nodes = BTreeSet::from_iter(rows.iter().map(|row| &row[5])).len();
            sums.subsets += 1;
            sums.true_nodes += true_nodes;
            sums.found += reached.len();
            sums.repeats += list(&service["nodes"]).len() - reached.len();
            sums.by_disjoint_discs += list(&scratch.nodes("t.csv --method latency")["nodes"]).len();
            sums.above_bounds += usize::from(true_nodes as f64 > number(&service["at_most"]));
        }
    }
    sums
}

/// The node that answered the nearest vantage point of a found one.
fn true_node<'r>(node: &Value, rows: &[&'r Vec<String>]) -> &'r str {
    let points = texts(&node["vantage_points"]);
    let own = rows.iter().filter(|row| points.contains(&row[0].as_str()));
    let rtt = |row: &Vec<String>| row[4].parse::<f64>().unwrap();
    &own.min_by(|a, b| rtt(a).total_cmp(&rtt(b))).unwrap()[5]
}
