//! Seeded worlds of every size and style, to test the bounds and the confidence of a count.
//!
//! Besides its [style of names](styles), a world may have any of these: balancers, silent routers, a
//! router block on several continents, routers on exchanges, two nodes in one town, route changes between
//! query and trace, home routers, interceptors with or without a site code, damaged names, and wrong
//! positions. Some of those are a country's centre, some are tagged by Atlas, and some come in pairs.

mod calibration;
mod styles;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;

use rand::rngs::ChaCha8Rng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use super::Scratch;
#[allow(unused_imports)]
pub use calibration::calibrate;
use styles::{STYLES, Style};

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

/// The first of the cities, as PeeringDB writes them.
const EXCHANGE_TOWNS: [(&str, &str); 5] = [
    ("Amsterdam", "NL"),
    ("Frankfurt", "DE"),
    ("London", "GB"),
    ("Paris", "FR"),
    ("Madrid", "ES"),
];

/// Where GeoIP puts an address of which it knows only the country.
const CENTRE_OF_THE_US: Position = (37.751, -97.822);

/// The share of the vantage points that each fault befalls.
const FAULT_SHARE: f64 = 0.005;

struct Node {
    code: &'static str,
    position: Position,
    servers: Vec<String>,
    routers: Vec<String>,
}

pub struct World {
    pub table: String,
    pub description: String,
    /// Atlas's descriptions of the probes that it tags as misplaced.
    tagged_probes: Vec<Value>,
    has_routers_or_positions: bool,
    /// The node that answered each vantage point that was not intercepted.
    reached: BTreeMap<String, usize>,
}

/// What a world's seed decides for all of its vantage points.
#[derive(Debug)]
struct Conditions {
    vantage_points: usize,
    style: Style,
    fault_share: f64,
    has_routers: bool,
    has_positions: bool,
    queries: u32,
    /// Then a vantage point gets the same server on every flow.
    balancers_hash_the_source: bool,
}

pub fn kilometres(a: Position, b: Position) -> f64 {
    let [north, other_north, east] = [a.0, b.0, a.1 - b.1].map(f64::to_radians);
    let cosine = north.sin() * other_north.sin() + north.cos() * other_north.cos() * east.cos();
    6371.0 * cosine.clamp(-1.0, 1.0).acos()
}

fn routers(index: usize, code: &str, random: &mut ChaCha8Rng) -> Vec<String> {
    let town = CITIES.iter().position(|city| city.0 == code).unwrap();
    match random.random_range(0..10) {
        _ if town < EXCHANGE_TOWNS.len() && random.random_bool(0.5) => {
            vec![format!("198.19.{}.{}", 200 + town, index + 1)]
        }
        0 => vec!["*".to_owned()],
        1 => vec![format!("203.0.113.{}", index + 1)],
        _ => Vec::from_iter(
            (0..random.random_range(1..=3)).map(|link| format!("198.18.{}.1", 4 * index + link)),
        ),
    }
}

fn nodes(style: Style, random: &mut ChaCha8Rng) -> Vec<Node> {
    let mut cities = CITIES;
    cities.shuffle(random);
    let mut nodes = Vec::new();
    for &(code, position) in &cities[..random.random_range(1..=30)] {
        let servers = style.servers(nodes.len(), code, random);
        let are_sites = style == Style::NumberedSites && random.random_bool(0.2);
        for servers in servers.chunks(if are_sites { 1 } else { servers.len() }) {
            nodes.push(Node {
                code,
                position,
                servers: servers.to_vec(),
                routers: routers(nodes.len(), code, random),
            });
        }
    }
    nodes
}

/// Mostly the nearest node. Of several in one town, each is as likely.
fn route(from: Position, nodes: &[Node], random: &mut ChaCha8Rng) -> usize {
    let distance = |node: usize| kilometres(from, nodes[node].position);
    let mut by_distance = Vec::from_iter(0..nodes.len());
    by_distance.shuffle(random);
    by_distance.sort_by(|&a, &b| distance(a).total_cmp(&distance(b)));
    let rank = *[0, 0, 0, 0, 0, 0, 0, 1, 1, 3].choose(random).unwrap();
    by_distance[rank.min(nodes.len() - 1)]
}

impl World {
    pub fn new(seed: u64) -> Self {
        Self::with_faults(seed, FAULT_SHARE)
    }

    /// Every answer is the service's, and every position and router is true.
    pub fn without_faults(seed: u64) -> Self {
        Self::with_faults(seed, 0.0)
    }

    /// The nodes that answered some vantage point.
    pub fn true_count(&self) -> usize {
        BTreeSet::from_iter(self.reached.values()).len()
    }

    fn with_faults(seed: u64, fault_share: f64) -> Self {
        let random = &mut ChaCha8Rng::seed_from_u64(seed);
        let style = STYLES[seed as usize % STYLES.len()];
        let has_routers = random.random_bool(0.7);
        let conditions = Conditions {
            vantage_points: random.random_range(3f64.ln()..10_000f64.ln()).exp().round() as usize,
            style,
            fault_share,
            has_routers,
            has_positions: random.random_bool(0.7) || style.names_nothing() && !has_routers,
            balancers_hash_the_source: random.random_bool(0.25),
            queries: match style {
                Style::TwoSpellings => 2,
                _ => *[1, 1, 4].choose(random).unwrap(),
            },
        };
        let nodes = nodes(style, random);
        let mut world = Self {
            table: "vantage_point,target,time,identifier,router,rtt_ms,latitude,longitude\n"
                .to_owned(),
            description: format!("seed {seed}, {conditions:?}"),
            tagged_probes: Vec::new(),
            has_routers_or_positions: conditions.has_routers || conditions.has_positions,
            reached: BTreeMap::new(),
        };
        let mut owners_office = None;
        for point in 1..=conditions.vantage_points {
            world.add_vantage_point(point, &conditions, &nodes, &mut owners_office, random);
        }
        world
    }

    /// `owners_office` holds the true and the claimed position of a moved probe whose twin is next.
    fn add_vantage_point(
        &mut self,
        point: usize,
        conditions: &Conditions,
        nodes: &[Node],
        owners_office: &mut Option<(Position, Position)>,
        random: &mut ChaCha8Rng,
    ) {
        let city = CITIES.choose(random).unwrap().1;
        let spread = *[0.2, 3.0].choose(random).unwrap();
        let near_city = (
            city.0 + random.random_range(-spread..spread),
            city.1 + random.random_range(-spread..spread),
        );
        let (position, mut claimed) = owners_office.take().unwrap_or((near_city, near_city));
        let index = route(position, nodes, random);
        let node = &nodes[index];
        let mut rtt = random.random_range(0.8..8.0)
            + kilometres(position, node.position) / 100.0 * random.random_range(1.3..2.2);
        let elsewhere = CITIES.choose(random).unwrap().1;
        let mut traced = node;
        let mut false_name = None;
        let mut is_in_table = conditions.has_positions;
        match (random.random::<f64>() / conditions.fault_share) as u32 {
            0 => (false_name, rtt) = (Some(String::new()), 0.7),
            1 => (false_name, rtt) = (Some(format!("resolver{point}.isp{}.test", point % 7)), 4.0),
            2 => false_name = Some(format!("cache.{}.carrier.test", node.code)),
            3 => claimed = elsewhere,
            4 if random.random_bool(0.5) => {
                claimed = elsewhere;
                *owners_office = Some((position, claimed));
            }
            5 => claimed = CENTRE_OF_THE_US,
            6 | 7 => traced = nodes.choose(random).unwrap(),
            8 => {
                is_in_table = false;
                self.tagged_probes.push(json!({
                    "id": point, "latitude": elsewhere.0, "longitude": elsewhere.1,
                    "tags": ["system-geoloc-disputed"],
                }));
            }
            _ => {}
        }
        let is_damaged = random.random_bool(conditions.fault_share / 5.0);
        let place = match is_in_table {
            true => format!("{:.3},{:.3}", claimed.0, claimed.1),
            false => ",".to_owned(),
        };
        let mut server = node.servers.choose(random).unwrap();
        for query in 0..conditions.queries {
            if !conditions.balancers_hash_the_source {
                server = node.servers.choose(random).unwrap();
            }
            let own_name = conditions.style.answer(server, point, query, random);
            let mut name = false_name.clone().unwrap_or(own_name);
            if is_damaged && !name.starts_with("0x") {
                name = name.replacen('e', "\u{5}", 1);
            }
            let time = 1000 + query;
            writeln!(
                self.table,
                "{point},192.0.2.53,{time},{name},,{rtt:.2},{place}"
            )
            .unwrap();
        }
        if conditions.has_routers {
            let router = traced.routers.choose(random).unwrap();
            let router = if random.random_bool(0.1) { "*" } else { router };
            writeln!(self.table, "{point},192.0.2.53,1100,,{router},,,").unwrap();
        }
        if false_name.is_none() {
            self.reached.insert(point.to_string(), index);
        }
    }

    /// The service that `anyscope nodes` finds in this world's table, or in a changed copy of it.
    pub fn count(&self, table: &str) -> Value {
        let exchange = |(town, (city, country)): (usize, &(&str, &str))| {
            let prefix = format!("198.19.{}.0/24", 200 + town);
            [
                json!({"id": town, "name": format!("{city} IX"), "city": city, "country": country}),
                json!({"id": town, "ixlan_id": town, "prefix": prefix}),
            ]
        };
        let exchanges = Vec::from_iter(EXCHANGE_TOWNS.iter().enumerate().flat_map(exchange));
        let scratch = Scratch::with("world.csv", table);
        scratch.write("ixp.json", json!({"data": exchanges}).to_string());
        let mut arguments = "world.csv --ixp ixp.json".to_owned();
        if !self.tagged_probes.is_empty() {
            scratch.write(
                "probes.json",
                json!({"objects": self.tagged_probes}).to_string(),
            );
            arguments += " --vantage probes.json";
        }
        scratch.nodes(&arguments)
    }
}
