//! Runs of a registry's zone, whose name servers are at two providers and are asked over UDP and TCP.

use std::net::IpAddr;

use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use super::generated::{Flow, Server};
use super::worlds::CITIES;

/// 1 November 2024.
pub const NOVEMBER: u32 = 1_730_419_200;

pub struct Registry {
    /// Their addresses count from 192.0.2.1. The odd ones are Alpha's, and the even ones Beta's.
    pub servers: u8,
    /// Of each server, at most 40.
    pub nodes: usize,
    pub vantage_points_of_a_node: usize,
}

impl Registry {
    /// The zone is updated every hour. `change` gets the number of the server, and the node's name.
    pub fn run(&self, time: u32, change: impl Fn(u8, &str, &mut Flow)) -> String {
        let mut chance = ChaCha8Rng::seed_from_u64(time.into());
        let mut records = String::new();
        for server in 1..=self.servers {
            let provider = ["Beta", "Alpha"][usize::from(server % 2)];
            for point in 0..self.nodes * self.vantage_points_of_a_node {
                let node = point % self.nodes;
                let city = CITIES[node].0;
                let identifier = format!("ns{server}.{city}.{}.example", provider.to_lowercase());
                let mut flow = Flow {
                    vantage_point: format!("near-{city}-{}", point / self.nodes + 1),
                    position: None,
                    service: IpAddr::from([192, 0, 2, server]),
                    time,
                    number: 0,
                    servers: vec![Server::honest(&identifier, time / 3600)],
                    router: Some(IpAddr::from([198, 18 + server % 2, node as u8, server])),
                    rtt_ms: (10 + point % 7 * 9) as f64 * chance.random_range(1.0..1.2),
                };
                change(server, city, &mut flow);
                let mut record = flow.record(|| false);
                record["name"] = format!("ns{server}.example.").into();
                record["provider"] = provider.into();
                let queries = record["queries"].as_array_mut().unwrap();
                let mut over_tcp = queries[0].clone();
                (over_tcp["transport"], over_tcp["phase"]) = ("tcp".into(), "after".into());
                queries.push(over_tcp);
                records += &format!("{record}\n");
            }
        }
        records
    }
}
