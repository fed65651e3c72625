//! The description of a lab, as written in `fixtures/`.

use std::net::IpAddr;
use std::path::PathBuf;

use anyhow::{Context, bail};
use ipnet::IpNet;
use serde::{Deserialize, Deserializer};

use crate::io::InputError;
use crate::model::Position;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Scenario {
    /// The addresses of nodes that name none of their own.
    #[serde(deserialize_with = "prefixes")]
    pub(crate) services: Vec<IpNet>,
    pub(crate) zone: String,
    /// Turns off Linux's limits on ICMP errors in every host. A scenario that does so says why.
    #[serde(default)]
    pub(crate) unlimited_icmp: bool,
    #[serde(rename = "node")]
    pub(crate) nodes: Vec<Node>,
    pub(crate) vantage_points: Vec<VantagePoint>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Node {
    pub(crate) name: String,
    #[serde(default, deserialize_with = "prefixes")]
    services: Vec<IpNet>,
    /// Every router is linked to every server, and balances flows over them.
    #[serde(default = "one")]
    pub(crate) routers: usize,
    /// Hops between the core and the routers.
    #[serde(default)]
    pub(crate) transit: usize,
    /// The routers send no ICMP errors.
    #[serde(default)]
    pub(crate) silent: bool,
    position: Option<[f64; 2]>,
    pub(crate) servers: Vec<Server>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Server {
    #[serde(default)]
    pub(crate) software: Software,
    /// hostname.bind and id.server.
    pub(crate) identifier: Option<String>,
    /// Text, or `0x` and hex. The default is the identifier.
    nsid: Option<String>,
    /// Relative to the lab's folder. The default is a small unsigned zone.
    pub(crate) zone_file: Option<PathBuf>,
    /// For dnsdist: the servers that it asks in turn. They listen on its host's loopback.
    #[serde(default)]
    pub(crate) backends: Vec<Server>,
    /// For the built-in server.
    pub(crate) quirk: Option<Quirk>,
}

/// A way in which real servers and the firewalls before them misbehave.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Quirk {
    DropsEdns,
    BadversToEdns,
    NotimpToEdns,
    ServfailToEdns,
    DropsChaos,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Software {
    #[default]
    BuiltIn,
    Nsd,
    Knot,
    Bind,
    Unbound,
    Dnsdist,
    /// The host answers pings, but nothing listens on port 53.
    None,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct VantagePoint {
    pub(crate) name: String,
    /// `node` or `node/router`. Flows are balanced over those that serve an address. Any other
    /// address goes to the first node that serves it.
    via: Vec<String>,
    /// Networks behind it. It answers for all their addresses, and they take its routes.
    #[serde(default, deserialize_with = "prefixes")]
    pub(crate) prefixes: Vec<IpNet>,
    position: Option<[f64; 2]>,
}

fn one() -> usize {
    1
}

fn prefixes<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<IpNet>, D::Error> {
    let parse = |text: &String| {
        text.parse()
            .or_else(|_| text.parse::<IpAddr>().map(IpNet::from))
    };
    let texts = Vec::<String>::deserialize(deserializer)?;
    texts
        .iter()
        .map(parse)
        .collect::<Result<_, _>>()
        .map_err(serde::de::Error::custom)
}

fn position(degrees: Option<[f64; 2]>) -> Option<Position> {
    degrees.and_then(|[latitude, longitude]| Position::new(latitude, longitude).ok())
}

impl Scenario {
    pub(crate) fn parse(file: &str, text: &str) -> anyhow::Result<Self> {
        let mut scenario: Self =
            toml::from_str(text).map_err(|error| InputError::in_toml(file, text, &error))?;
        for node in scenario
            .nodes
            .iter_mut()
            .filter(|node| node.services.is_empty())
        {
            node.services.clone_from(&scenario.services);
        }
        let nodes = scenario.nodes.iter().map(|node| &node.name);
        for name in nodes.chain(scenario.vantage_points.iter().map(|point| &point.name)) {
            // Names become file names and words in the servers' configuration.
            if !name.bytes().all(|c| c.is_ascii_alphanumeric() || c == b'-') {
                bail!("{file}: the name {name:?} may hold only letters, digits and dashes");
            }
        }
        Ok(scenario)
    }

    pub(crate) fn all_services(&self) -> Vec<IpNet> {
        let mut all: Vec<_> = self
            .nodes
            .iter()
            .flat_map(|node| node.services.clone())
            .collect();
        all.sort_unstable();
        all.dedup();
        all
    }

    /// The nodes and routers, as indices, through which a vantage point reaches a service.
    pub(crate) fn entrances(
        &self,
        point: &VantagePoint,
        service: IpNet,
    ) -> anyhow::Result<Vec<(usize, usize)>> {
        let mut entrances = Vec::new();
        for entrance in &point.via {
            let (name, router) = entrance.split_once('/').unwrap_or((entrance, "1"));
            let node = self.nodes.iter().position(|node| node.name == name);
            let node =
                node.with_context(|| format!("{}: there is no node {name:?}", point.name))?;
            let router = router
                .parse()
                .ok()
                .filter(|n| (1..=self.nodes[node].routers).contains(n));
            let router: usize = router
                .with_context(|| format!("{}: there is no router {entrance:?}", point.name))?;
            if self.nodes[node].services.contains(&service) {
                entrances.push((node, router - 1));
            }
        }
        if entrances.is_empty() {
            let first = self
                .nodes
                .iter()
                .position(|node| node.services.contains(&service));
            entrances.extend(first.map(|node| (node, 0)));
        }
        Ok(entrances)
    }
}

impl Node {
    pub(crate) fn services(&self) -> &[IpNet] {
        &self.services
    }

    pub(crate) fn position(&self) -> Option<Position> {
        position(self.position)
    }
}

impl Server {
    pub(crate) fn nsid(&self) -> Option<crate::model::Identifier> {
        crate::model::Identifier::parse(self.nsid.as_ref().or(self.identifier.as_ref())?)
    }
}

impl VantagePoint {
    pub(crate) fn position(&self) -> Option<Position> {
        position(self.position)
    }
}
