//! Seeded worlds of every size and style, to test the bounds and the confidence of a count.
//!
//! A world may have any of these: names of five styles or none, balancers, silent routers, a router
//! block on several continents, route changes between query and trace, home routers, interceptors with
//! or without a site code, damaged names, and wrong positions, some at a country's centre.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;

use rand::rngs::ChaCha8Rng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

use super::{Scratch, list, number, texts};

type Position = (f64, f64);

#[rustfmt::skip]
pub const CITIES: [(&str, Position); 40] = [
    ("ams", (52.37, 4.90)), ("fra", (50.11, 8.68)), ("lhr", (51.51, -0.13)), ("cdg", (48.86, 2.35)),
    ("mad", (40.42, -3.70)), ("mxp", (45.46, 9.19)), ("waw", (52.23, 21.01)), ("arn", (59.33, 18.07)),
    ("vie", (48.21, 16.37)), ("sof", (42.70, 23.32)), ("ist", (41.01, 28.98)), ("dub", (53.35, -6.26)),
    ("iad", (38.91, -77.04)), ("jfk", (40.71, -74.01)), ("ord", (41.88, -87.63)), ("mia", (25.76, -80.19)),
    ("dfw", (32.78, -96.80)), ("lax", (34.05, -118.24)), ("sea", (47.61, -122.33)), ("yyz", (43.65, -79.38)),
    ("mex", (19.43, -99.13)), ("bog", (4.71, -74.07)), ("gru", (-23.55, -46.63)), ("eze", (-34.60, -58.38)),
    ("scl", (-33.45, -70.67)), ("jnb", (-26.20, 28.05)), ("nbo", (-1.29, 36.82)), ("los", (6.52, 3.38)),
    ("cai", (30.04, 31.24)), ("dxb", (25.20, 55.27)), ("bom", (19.08, 72.88)), ("del", (28.61, 77.21)),
    ("sin", (1.35, 103.82)), ("hkg", (22.32, 114.17)), ("nrt", (35.68, 139.69)), ("icn", (37.57, 126.98)),
    ("cgk", (-6.21, 106.85)), ("syd", (-33.87, 151.21)), ("per", (-31.95, 115.86)), ("akl", (-36.85, 174.76)),
];

/// Where GeoIP puts an address of which it knows only the country.
const CENTRE_OF_THE_US: Position = (37.751, -97.822);

/// The share of the vantage points that each fault befalls.
const FAULT_SHARE: f64 = 0.005;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Style {
    Dotted,
    OptionalWord,
    Glued,
    Address,
    Hash,
    Nameless,
}

struct Node {
    code: &'static str,
    position: Position,
    servers: Vec<String>,
    routers: Vec<String>,
}

pub struct World {
    pub table: String,
    pub description: String,
    has_routers_or_positions: bool,
    /// The node that answered each vantage point that was not intercepted.
    reached: BTreeMap<String, usize>,
}

pub fn kilometres(a: Position, b: Position) -> f64 {
    let [north, other_north, east] = [a.0, b.0, a.1 - b.1].map(f64::to_radians);
    let cosine = north.sin() * other_north.sin() + north.cos() * other_north.cos() * east.cos();
    6371.0 * cosine.clamp(-1.0, 1.0).acos()
}

fn node(
    index: usize,
    (code, position): (&'static str, Position),
    style: Style,
    random: &mut ChaCha8Rng,
) -> Node {
    let has_word = random.random_bool(0.5);
    let count = random.random_range(1..=4);
    let servers = Vec::from_iter((1..=count).map(|server| match style {
        Style::Dotted => format!("ns{server}.{code}.example.net"),
        Style::OptionalWord if has_word => format!("auth-{code}-srv-{server}"),
        Style::OptionalWord => format!("auth-{code}-{server}"),
        Style::Glued => format!("dns{code}{server:02}.example.net"),
        Style::Address => format!("198.19.{index}.{server}"),
        Style::Hash => format!("{:012x}", random.random::<u64>() >> 16),
        Style::Nameless => String::new(),
    }));
    let routers = match random.random_range(0..10) {
        0 => vec!["*".to_owned()],
        1 => vec![format!("203.0.113.{}", index + 1)],
        _ => Vec::from_iter(
            (0..random.random_range(1..=3)).map(|link| format!("198.18.{}.1", 4 * index + link)),
        ),
    };
    Node {
        code,
        position,
        servers,
        routers,
    }
}

impl World {
    pub fn new(seed: u64) -> Self {
        let random = &mut ChaCha8Rng::seed_from_u64(seed);
        let points = random.random_range(3f64.ln()..10_000f64.ln()).exp().round() as usize;
        let styles = [
            Style::Dotted,
            Style::OptionalWord,
            Style::Glued,
            Style::Address,
            Style::Hash,
            Style::Nameless,
        ];
        let style = *styles.choose(random).unwrap();
        let has_routers = random.random_bool(0.7);
        let has_positions = random.random_bool(0.7) || style == Style::Nameless && !has_routers;
        let queries = *[1, 1, 4].choose(random).unwrap();
        let mut cities = CITIES;
        cities.shuffle(random);
        let count = random.random_range(1..=30);
        let nodes =
            Vec::from_iter((0..count).map(|index| node(index, cities[index], style, random)));
        let mut world = Self {
            table: "vantage_point,target,time,identifier,router,rtt_ms,latitude,longitude\n"
                .to_owned(),
            description: format!(
                "seed {seed}: {points} vantage points, {style:?}, routers {has_routers}, positions {has_positions}, {queries} queries"
            ),
            has_routers_or_positions: has_routers || has_positions,
            reached: BTreeMap::new(),
        };
        for point in 0..points {
            let city = CITIES.choose(random).unwrap().1;
            let spread = *[0.2, 3.0].choose(random).unwrap();
            let position = (
                city.0 + random.random_range(-spread..spread),
                city.1 + random.random_range(-spread..spread),
            );
            let distance = |node: usize| kilometres(position, nodes[node].position);
            let mut by_distance = Vec::from_iter(0..count);
            by_distance.sort_by(|&a, &b| distance(a).total_cmp(&distance(b)));
            let index = by_distance[[0, 0, 0, 0, 0, 0, 0, 1, 1, 3]
                .choose(random)
                .copied()
                .unwrap()
                .min(count - 1)];
            let node = &nodes[index];
            let mut rtt = random.random_range(0.8..8.0)
                + distance(index) / 100.0 * random.random_range(1.3..2.2);
            let mut claimed = position;
            let mut traced = node;
            let mut false_name = None;
            match (random.random::<f64>() / FAULT_SHARE) as u32 {
                0 => (false_name, rtt) = (Some(String::new()), 0.7),
                1 => {
                    (false_name, rtt) =
                        (Some(format!("resolver{point}.isp{}.test", point % 7)), 4.0)
                }
                2 => false_name = Some(format!("cache.{}.carrier.test", node.code)),
                3 | 4 => claimed = CITIES.choose(random).unwrap().1,
                5 => claimed = CENTRE_OF_THE_US,
                6 | 7 => traced = nodes.choose(random).unwrap(),
                _ => {}
            }
            let is_damaged = random.random_bool(FAULT_SHARE / 5.0);
            let place = if has_positions {
                format!("{:.3},{:.3}", claimed.0, claimed.1)
            } else {
                ",".to_owned()
            };
            for query in 0..queries {
                let mut name = false_name
                    .clone()
                    .unwrap_or_else(|| node.servers.choose(random).unwrap().clone());
                if is_damaged {
                    name = name.replacen('e', "\u{5}", 1);
                }
                writeln!(
                    world.table,
                    "vp{point},192.0.2.53,{},{name},,{rtt:.2},{place}",
                    1000 + query
                )
                .unwrap();
            }
            if has_routers {
                let router = traced.routers.choose(random).unwrap();
                let router = if random.random_bool(0.1) { "*" } else { router };
                writeln!(world.table, "vp{point},192.0.2.53,1100,,{router},,,").unwrap();
            }
            if false_name.is_none() {
                world.reached.insert(format!("vp{point}"), index);
            }
        }
        world
    }
}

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
        let service = Scratch::with("world.csv", &world.table).nodes("world.csv");
        let [low, count, high] =
            ["at_least", "node_count", "at_most"].map(|key| number(&service[key]));
        let truth = BTreeSet::from_iter(world.reached.values()).len() as f64;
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
