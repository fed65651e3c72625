//! How `nodes` grows with its input, and surveys of 900 and 9,000 addresses from 250 vantage points.
//!
//! The peers are the paper's union, and `sort` on the same file. `ANYSCOPE_ADDRESSES` sets the size of the
//! survey from records.

#[allow(dead_code)]
#[path = "../tests/cli"]
mod tests {
    pub mod support;
}

use std::fmt::Write as _;
use std::fs::File;
use std::io::{BufWriter, Write};

use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};
use rayon::prelude::*;
use tests::support::generated::{Flow, Server};
use tests::support::worlds::CITIES;
use tests::support::{Scratch, simulation};

const VANTAGE_POINTS: usize = 250;

/// Two thirds of the addresses are anycast, at 60 providers of 2 to 61 nodes. Two vantage points are intercepted.
fn write_survey(scratch: &Scratch, services: usize) {
    let mut random = ChaCha8Rng::seed_from_u64(1);
    let mut file = BufWriter::new(File::create(scratch.path("survey.csv")).unwrap());
    writeln!(
        file,
        "vantage_point,target,zone,time,identifier,router,rtt_ms"
    )
    .unwrap();
    for point in 0..VANTAGE_POINTS {
        let mut rows = String::new();
        for service in 0..services {
            let provider = service % 90;
            let node = point % (provider + 2);
            let letters = [node / 26, node % 26].map(|digit| char::from(b'a' + digit as u8));
            let (identifier, block) = match (point, provider) {
                (..2, _) => (format!("box{point}.lan"), 60_000 + point),
                (_, 60..) => (format!("ns.registry{service}.org"), 10_000 + service),
                _ => (
                    format!(
                        "ns{}.q{}{}.provider{provider}.net",
                        random.random_range(1..4),
                        letters[0],
                        letters[1]
                    ),
                    100 * provider + node,
                ),
            };
            let (zone, rtt) = (service / 6, random.random_range(1.0..200.0));
            writeln!(rows, "{point},2001:db8::{service:x},tld{zone},1780000000,{identifier},2001:db8:{block:x}::1,{rtt:.2}").unwrap();
        }
        file.write_all(rows.as_bytes()).unwrap();
    }
}

/// The records of `probe`, in a compressed file for each vantage point, with four flows to each address.
fn write_records(scratch: &Scratch, services: u16) {
    std::fs::create_dir_all(scratch.path("records")).unwrap();
    (0..VANTAGE_POINTS).into_par_iter().for_each(|point| {
        let file = File::create(scratch.path(&format!("records/{point}.jsonl.zst"))).unwrap();
        let mut file = zstd::Encoder::new(file, 1).unwrap().auto_finish();
        for (service, number) in
            (0..services).flat_map(|service| (0..4).map(move |number| (service, number)))
        {
            let provider = service % 90;
            let node = if provider < 60 {
                point as u16 % (provider / 2 + 2)
            } else {
                0
            };
            let name = format!(
                "ns{}.{}.provider{provider}.net",
                number % 3,
                CITIES[usize::from(node)].0
            );
            let flow = Flow {
                vantage_point: point.to_string(),
                position: None,
                service: [0x2001, 0xdb8, 0xffff, 0, 0, 0, 0, service].into(),
                time: 1_780_000_000 + u32::from(service) / 100,
                number,
                servers: vec![Server::honest(&name, 100 + u32::from(service))],
                router: Some([0x2001, 0xdb8, 100 * provider + node, 0, 0, 0, 0, 1].into()),
                rtt_ms: 5.0 + (point % 90) as f64 + f64::from((service + number) % 97) / 100.0,
            };
            writeln!(file, "{}", flow.record(|| false)).unwrap();
        }
    });
}

fn main() {
    let scratch = Scratch::new();
    println!(
        "| nodes | vantage points | auto: seconds | MB | ace: seconds | MB |\n|--:|--:|--:|--:|--:|--:|"
    );
    for (nodes, vantage_points) in [(100, 10_000), (1000, 100_000), (10_000, 1_000_000)] {
        simulation::write(&scratch, nodes, vantage_points, true, 1);
        let run = |method| {
            scratch.measure(&format!(
                "anyscope nodes observations.csv --format csv --method {method}"
            ))
        };
        println!(
            "| {nodes} | {vantage_points} | {} | {} |",
            run("auto"),
            run("ace")
        );
    }
    println!("\n| addresses | command | seconds | MB |\n|--:|---|--:|--:|");
    for services in [900, 9000] {
        write_survey(&scratch, services);
        for command in ["sort -t, -k2,2 survey.csv", "anyscope survey survey.csv"] {
            println!(
                "| {services} | `{command}` | {} |",
                scratch.measure(command)
            );
        }
    }
    let services = std::env::var("ANYSCOPE_ADDRESSES").map_or(9000, |count| count.parse().unwrap());
    write_records(&scratch, services);
    for command in ["zstd -qt -r records", "anyscope survey records"] {
        println!(
            "| {services} | `{command}` | {} |",
            scratch.measure(command)
        );
    }
    println!("\n{}", scratch.read("out").lines().next().unwrap());
}
