//! Builds a scenario's network and starts its servers.
//!
//! ```text
//! vantage point -- core -- transit hops -- router(s) -- server(s)
//! ```
//!
//! The core routes each vantage point by a table of its own, which stands in for BGP.

use std::collections::HashMap;
use std::fs::{self, File};
use std::net::IpAddr;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::process::{Child, Command};

use anyhow::Context;
use nix::mount::{MsFlags, mount};

use super::host::{End, Host, MAIN_TABLE};
use super::placement::Placement;
use super::scenario::{Node, Scenario};
use super::servers;

/// The first vantage point's table at the core. The others follow in order.
const FIRST_TABLE: u32 = 1000;

#[derive(Default)]
pub(crate) struct Lab {
    hosts: Vec<Host>,
    links: u8,
    unlimited_icmp: bool,
    /// For each node, the addresses by which its routers show in a trace.
    pub(crate) routers: Vec<Vec<IpAddr>>,
}

/// A vantage point's end of its link.
struct Client {
    end: End,
    position: Option<crate::model::Position>,
}

impl Lab {
    /// Must run inside the sandbox. The servers keep their files in `folder`.
    pub(crate) fn build(scenario: &Scenario, folder: &Path) -> anyhow::Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?;
        let mut lab = Self {
            unlimited_icmp: scenario.unlimited_icmp,
            ..Self::default()
        };
        let mut placements = Vec::new();
        for (host, placement) in runtime.block_on(lab.connect(scenario))? {
            placements.extend(placement.backends().map(|backend| (host, backend)));
            placements.push((host, placement));
        }
        let mut started = Vec::new();
        for (host, placement) in &placements {
            let host = &lab.hosts[*host];
            started.push(host.inside(|| servers::start(placement, folder))?);
        }
        for ((host, placement), process) in placements.iter().zip(started) {
            let host = &lab.hosts[*host];
            host.inside(|| servers::wait_until_ready(placement, process, folder))?;
        }
        Ok(lab)
    }

    /// Starts a program in a host.
    pub(crate) fn spawn(&self, host: &str, command: &mut Command) -> anyhow::Result<Child> {
        let found = self.hosts.iter().find(|known| known.name == host);
        found
            .context("no such host")?
            .inside(|| Ok(command.spawn()?))
    }

    /// Names the hosts in `/run/netns`, where `ip netns` and `nsenter` find them.
    pub(crate) fn publish(&self) -> anyhow::Result<()> {
        const NONE: Option<&str> = None;
        mount(NONE, "/", NONE, MsFlags::MS_REC | MsFlags::MS_PRIVATE, NONE)?;
        mount(Some("tmpfs"), "/run", Some("tmpfs"), MsFlags::empty(), NONE)?;
        fs::create_dir("/run/netns")?;
        for host in &self.hosts {
            let name = Path::new("/run/netns").join(&host.name);
            File::create(&name)?;
            let namespace = format!("/proc/self/fd/{}", host.namespace.as_raw_fd());
            mount(
                Some(namespace.as_str()),
                &name,
                NONE,
                MsFlags::MS_BIND,
                NONE,
            )?;
        }
        Ok(())
    }

    async fn add_host(&mut self, name: String) -> anyhow::Result<usize> {
        let host = Host::new(name, self.unlimited_icmp)?;
        host.bring_up("lo").await?;
        self.hosts.push(host);
        Ok(self.hosts.len() - 1)
    }

    async fn link(&mut self, upstream: usize, downstream: usize) -> anyhow::Result<(End, End)> {
        self.links = self
            .links
            .checked_add(1)
            .context("a lab has at most 255 links")?;
        self.hosts[upstream]
            .link_to(&self.hosts[downstream], self.links)
            .await
    }

    /// Adds a host that reaches the rest of the lab through `upstream`.
    async fn add_below(&mut self, upstream: usize, name: String) -> anyhow::Result<(usize, End)> {
        let host = self.add_host(name).await?;
        let (gateway, end) = self.link(upstream, host).await?;
        self.hosts[host].default_route(gateway).await?;
        Ok((host, end))
    }

    async fn connect(&mut self, scenario: &Scenario) -> anyhow::Result<Vec<(usize, Placement)>> {
        let core = self.add_host("core".to_owned()).await?;
        let mut clients = Vec::new();
        for point in &scenario.vantage_points {
            let (host, end) = self.add_below(core, point.name.clone()).await?;
            for &prefix in &point.prefixes {
                self.hosts[host].answer_for(prefix).await?;
                self.hosts[core].route(MAIN_TABLE, prefix, &[end]).await?;
            }
            let position = point.position();
            clients.push(Client { end, position });
        }
        let (mut entrances, mut placements) = (Vec::new(), Vec::new());
        for node in &scenario.nodes {
            let (node_entrances, servers) = self.add_node(core, node, &clients).await?;
            entrances.push(node_entrances);
            placements.extend(
                servers
                    .into_iter()
                    .zip(&node.servers)
                    .map(|(host, server)| {
                        let placement = Placement {
                            name: self.hosts[host].name.clone(),
                            server: server.clone(),
                            services: node.services().to_vec(),
                            zone: scenario.zone.clone(),
                            distances_km: distances_km(node, &clients),
                        };
                        (host, placement)
                    }),
            );
        }
        for ((table, point), client) in (FIRST_TABLE..).zip(&scenario.vantage_points).zip(&clients)
        {
            self.hosts[core]
                .use_table(client.end, &point.prefixes, table)
                .await?;
            for service in scenario.all_services() {
                let via: Vec<End> = scenario
                    .entrances(point, service)?
                    .iter()
                    .map(|&(node, router)| entrances[node][router])
                    .collect();
                self.hosts[core].route(table, service, &via).await?;
            }
        }
        Ok(placements)
    }

    /// Returns the core's next hop towards each router, and the hosts of the servers.
    async fn add_node(
        &mut self,
        core: usize,
        node: &Node,
        clients: &[Client],
    ) -> anyhow::Result<(Vec<End>, Vec<usize>)> {
        let mut servers = Vec::new();
        for number in 1..=node.servers.len() {
            let server = self.add_host(format!("{}-s{number}", node.name)).await?;
            for &service in node.services() {
                self.hosts[server].answer_for(service).await?;
            }
            servers.push(server);
        }
        let (mut entrances, mut addresses) = (Vec::new(), Vec::new());
        for number in 1..=node.routers {
            let name = format!("{}-r{number}", node.name);
            let first_name = if node.transit == 0 {
                name.clone()
            } else {
                format!("{name}-t1")
            };
            let (mut router, mut end) = self.add_below(core, first_name).await?;
            entrances.push(end);
            for hop in 1..=node.transit {
                let next_name = if hop == node.transit {
                    name.clone()
                } else {
                    format!("{name}-t{}", hop + 1)
                };
                let upstream = router;
                (router, end) = self.add_below(upstream, next_name).await?;
                self.route_services(upstream, node, &[end]).await?;
            }
            addresses.extend(end.addresses());
            let mut server_ends = Vec::new();
            for &server in &servers {
                let (gateway, server_end) = self.link(router, server).await?;
                if number == 1 {
                    self.hosts[server].default_route(gateway).await?;
                }
                server_ends.push(server_end);
            }
            self.route_services(router, node, &server_ends).await?;
            for client in clients.iter().filter(|_| node.silent) {
                self.hosts[router].stay_silent(client.end).await?;
            }
        }
        self.routers.push(addresses);
        Ok((entrances, servers))
    }

    async fn route_services(&self, host: usize, node: &Node, via: &[End]) -> anyhow::Result<()> {
        for &service in node.services() {
            self.hosts[host].route(MAIN_TABLE, service, via).await?;
        }
        Ok(())
    }
}

fn distances_km(node: &Node, clients: &[Client]) -> HashMap<IpAddr, f64> {
    let known = clients.iter().filter_map(|client| {
        let km = client.position?.km_to(node.position()?);
        Some(client.end.addresses().map(|address| (address, km)))
    });
    known.flatten().collect()
}
