//! A server of a scenario, at its place in the lab.

use std::collections::HashMap;
use std::fs;
use std::net::IpAddr;
use std::path::Path;

use anyhow::Context;
use ipnet::IpNet;

use super::scenario::Server;

/// A server, and what it needs to know of its place in the lab.
pub(super) struct Placement {
    /// Unique in the lab, and the name of the folder for its files.
    pub(super) name: String,
    pub(super) server: Server,
    pub(super) services: Vec<IpNet>,
    pub(super) zone: String,
    /// From each vantage point, where both have a position.
    pub(super) distances_km: HashMap<IpAddr, f64>,
}

impl Placement {
    /// The servers behind a balancer, at 127.0.0.2 and onwards.
    pub(super) fn backends(&self) -> impl Iterator<Item = Self> {
        (2..=u8::MAX)
            .zip(&self.server.backends)
            .map(|(number, server)| Self {
                name: format!("{}-b{number}", self.name),
                server: server.clone(),
                services: vec![IpAddr::from([127, 0, 0, number]).into()],
                zone: self.zone.clone(),
                distances_km: HashMap::new(),
            })
    }

    /// The addresses to listen on. A whole prefix needs the wildcard.
    pub(super) fn addresses(&self) -> impl Iterator<Item = IpAddr> {
        self.services.iter().map(
            |service| match service.prefix_len() == service.max_prefix_len() {
                true => service.addr(),
                false => IpNet::new_assert(service.addr(), 0).network(),
            },
        )
    }

    pub(super) fn zone_text(&self, folder: &Path) -> anyhow::Result<String> {
        match &self.server.zone_file {
            Some(file) => {
                fs::read_to_string(folder.join(file)).with_context(|| file.display().to_string())
            }
            None => Ok(format!(
                "$ORIGIN {}\n$TTL 3600\n@ SOA ns1 hostmaster 1 7200 900 604800 300\n\
                 @ NS ns1\n@ NS ns2\nns1 A 192.0.2.53\nns2 A 192.0.2.54\n\
                 www A 198.51.100.10\nchild NS ns.child\nns.child A 198.51.100.10\n",
                self.zone
            )),
        }
    }
}
