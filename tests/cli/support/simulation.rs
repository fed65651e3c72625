//! A seeded anycast service with known truth: shared routers, moved probes and interceptors.

use std::fmt::Write;

use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use super::Scratch;

/// Of the vantage points: intercepted, moved between query and trace, or with a wrong position.
const FAULT_SHARE: f64 = 0.01;

/// Of the traces: ending at a router that four nodes share, at a private one, or at none.
const BACKBONE_SHARE: f64 = 0.1;
const PRIVATE_SHARE: f64 = 0.03;
const SILENT_SHARE: f64 = 0.1;

struct Node {
    servers: Vec<String>,
    routers: usize,
    position: (f64, f64),
}

/// Writes `observations.csv` and `truth.csv`. Opaque names are hashes; the others follow a scheme.
pub fn write(scratch: &Scratch, nodes: usize, vantage_points: usize, opaque: bool, seed: u64) {
    let mut random = ChaCha8Rng::seed_from_u64(seed);
    let somewhere = |random: &mut ChaCha8Rng| {
        (
            random.random_range(-50.0..60.0),
            random.random_range(-170.0..170.0),
        )
    };
    let hash = |random: &mut ChaCha8Rng| format!("{:012x}", random.random::<u64>() >> 16);
    let mut truth = String::from("node,identifiers\n");
    let mut all = Vec::new();
    for node in 0..nodes {
        let code: String = [node / 676, node / 26, node]
            .iter()
            .map(|digit| char::from(b'a' + (digit % 26) as u8))
            .collect();
        let servers: Vec<String> = (1..=random.random_range(1..=4))
            .map(|server| {
                if opaque {
                    hash(&mut random)
                } else {
                    format!("ns{server}.q{code}.example.net")
                }
            })
            .collect();
        writeln!(truth, "{node},{}", servers.join("|")).unwrap();
        all.push(Node {
            servers,
            routers: random.random_range(1..=3),
            position: somewhere(&mut random),
        });
    }
    let mut table =
        String::from("vantage_point,target,time,identifier,router,rtt_ms,latitude,longitude\n");
    for point in 0..vantage_points {
        // Catchments are very unequal, but every node has a witness.
        let index = if point < nodes {
            point
        } else {
            (random.random::<f64>().powi(3) * nodes as f64) as usize
        };
        let node = &all[index];
        let away: f64 = random.random_range(0.0..8.0);
        let position = match random.random_bool(FAULT_SHARE) {
            true => somewhere(&mut random),
            false => (node.position.0 + away, node.position.1),
        };
        let identifier = match (random.random_bool(FAULT_SHARE) && point >= nodes, opaque) {
            (true, true) => hash(&mut random),
            (true, false) => format!("box-{point}"),
            (false, _) => node.servers[random.random_range(0..node.servers.len())].clone(),
        };
        let rtt = 1.0 + away * random.random_range(1.5..3.0);
        writeln!(
            table,
            "{point},192.0.2.53,1000,{identifier},,{rtt:.2},{:.2},{:.2}",
            position.0, position.1
        )
        .unwrap();
        let traced = if random.random_bool(FAULT_SHARE) {
            random.random_range(0..nodes)
        } else {
            index
        };
        let router = match random.random::<f64>() {
            draw if draw < BACKBONE_SHARE => format!("2001:db8:{:x}::1", 0x8000 + traced / 4),
            draw if draw < BACKBONE_SHARE + PRIVATE_SHARE => "10.0.0.1".to_owned(),
            draw if draw < BACKBONE_SHARE + PRIVATE_SHARE + SILENT_SHARE => "*".to_owned(),
            _ => format!(
                "2001:db8:{:x}::1",
                4 * traced + random.random_range(0..all[traced].routers)
            ),
        };
        writeln!(table, "{point},192.0.2.53,1100,,{router},,,").unwrap();
    }
    scratch
        .write("observations.csv", table)
        .write("truth.csv", truth);
}
