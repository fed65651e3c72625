//! A seeded service that is measured as `probe` would, with all that an honest network does to a run.

use std::net::IpAddr;

use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use super::generated::{Flow, Server};

const SITES: [&str; 8] = ["ams", "fra", "iad", "lax", "gru", "sin", "syd", "nrt"];

/// 1 June 2026.
pub const NOON: u32 = 1_780_315_200;

pub struct Site {
    pub code: &'static str,
    pub servers: Vec<Server>,
    pub router: Option<IpAddr>,
    pub has_balancer: bool,
}

pub struct Network {
    pub sites: Vec<Site>,
    /// For each vantage point, the site that it reaches.
    pub routes: Vec<usize>,
    /// The share of queries for which every attempt is lost.
    pub loss: f64,
    /// The share of traces that a rate limit leaves without a router.
    pub limited_traces: f64,
    pub random: ChaCha8Rng,
}

impl Network {
    /// Each site has at least two vantage points.
    pub fn new(seed: u64) -> Self {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let count = random.random_range(3..=SITES.len());
        let site = |(code, number): (&'static str, u8)| Site {
            code,
            servers: Vec::from_iter(
                (1..=random.random_range(1..=3))
                    .map(|server| Server::honest(&format!("ns{server}.{code}.example.net"), 100)),
            ),
            router: Some(IpAddr::from([198, 18, number, 1])),
            has_balancer: random.random_bool(0.3),
        };
        let sites = Vec::from_iter(SITES[..count].iter().copied().zip(1..).map(site));
        let more = if random.random_bool(0.1) { 150 } else { 15 };
        let mut routes = Vec::from_iter((0..2 * count).map(|point| point % count));
        routes.extend((0..random.random_range(0..more)).map(|_| random.random_range(0..count)));
        Self {
            sites,
            routes,
            loss: 0.0,
            limited_traces: 0.0,
            random,
        }
    }

    pub fn list(&self) -> String {
        let row = |(site, number): (&Site, u8)| {
            format!("{0},*.{0}.example.net,198.18.{number}.0/24\n", site.code)
        };
        "node,identifiers,routers\n".to_owned()
            + &String::from_iter(self.sites.iter().zip(1..).map(row))
    }

    /// The names of the vantage points that reach a site, sorted.
    pub fn vantage_points_of(&self, site: usize) -> Vec<String> {
        let own = (0..self.routes.len()).filter(|&point| self.routes[point] == site);
        own.map(|point| format!("vp{point:03}")).collect()
    }

    /// Two flows from each vantage point within a minute of `time`. `change` may alter each.
    pub fn run(&mut self, time: u32, mut change: impl FnMut(usize, &mut Flow)) -> String {
        let mut records = String::new();
        for (point, &index) in self.routes.iter().enumerate() {
            let site = &self.sites[index];
            let start = time + self.random.random_range(0..60);
            for number in 0..2 {
                let mut servers = site.servers.clone();
                if !site.has_balancer && !servers.is_empty() {
                    servers = vec![servers.swap_remove(self.random.random_range(0..servers.len()))];
                }
                let mut flow = Flow {
                    vantage_point: format!("vp{point:03}"),
                    position: None,
                    service: IpAddr::from([192, 0, 2, 53]),
                    time: start,
                    number,
                    servers,
                    router: site
                        .router
                        .filter(|_| !self.random.random_bool(self.limited_traces)),
                    rtt_ms: 10.0 + (point % 30) as f64,
                };
                change(index, &mut flow);
                records += &format!("{}\n", flow.record(|| self.random.random_bool(self.loss)));
            }
        }
        records
    }
}
