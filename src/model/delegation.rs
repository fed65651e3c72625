//! Which name servers a zone has, and where they are.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use super::{Endpoint, Host, Response, Target, Time};

/// What the zones above a zone said of it at one time.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ParentView {
    pub(crate) zone: String,
    pub(crate) time: Option<Time>,
    pub(crate) referral: Referral,
    /// The name servers' addresses by their own zones. A name whose lookup failed is missing.
    pub(crate) addresses: BTreeMap<String, BTreeSet<IpAddr>>,
    /// The DS and DNSKEY records from the zone's DS up to the root.
    pub(crate) chain: Vec<Arc<Response>>,
}

impl ParentView {
    /// The names and the addresses that the parent sends resolvers to.
    pub(crate) fn listed(&self) -> BTreeSet<String> {
        let Referral::To(servers) = &self.referral else {
            return BTreeSet::new();
        };
        let addresses = servers.iter().flat_map(|(name, glue)| {
            glue.iter()
                .chain(self.addresses.get(name).into_iter().flatten())
        });
        servers
            .keys()
            .cloned()
            .chain(addresses.map(IpAddr::to_string))
            .collect()
    }
}

/// How a parent answers a question for its child's name servers.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Referral {
    /// Each name server with its glue.
    To(BTreeMap<String, BTreeSet<IpAddr>>),
    /// It has no such child.
    Denied,
    /// Its servers hold the child too, and answer from that.
    Hidden,
    Unseen,
}

/// The kinds of top-level domain.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum TldKind {
    CountryCode,
    Generic,
    Internationalised,
}

impl TldKind {
    /// The zone must be in lower case, with its final dot. The name alone decides, so `arpa` is
    /// generic.
    pub(crate) fn of(zone: &str) -> Option<Self> {
        let label = zone
            .strip_suffix('.')
            .filter(|label| !label.is_empty() && !label.contains('.'))?;
        Some(match label.len() {
            2 => Self::CountryCode,
            _ if label.starts_with("xn--") => Self::Internationalised,
            _ => Self::Generic,
        })
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::CountryCode => "country-code",
            Self::Generic => "generic",
            Self::Internationalised => "internationalised",
        }
    }
}

/// Selects zones by name and by kind. An empty list sets no limit.
pub(crate) struct ZoneFilter {
    pub(crate) names: Vec<String>,
    pub(crate) kinds: Vec<TldKind>,
}

impl ZoneFilter {
    fn keeps(&self, zone: &str) -> bool {
        let has_kind = TldKind::of(zone).is_some_and(|kind| self.kinds.contains(&kind));
        let has_name = self.names.iter().any(|name| name == zone);
        (self.kinds.is_empty() || has_kind) && (self.names.is_empty() || has_name)
    }
}

/// Each zone's name servers, and each name server's addresses.
///
/// All names are in lower case, with the final dot.
#[derive(Debug, Default)]
pub(crate) struct Delegations {
    pub(crate) servers: BTreeMap<String, BTreeSet<String>>,
    addresses: BTreeMap<String, BTreeSet<IpAddr>>,
    /// The zones whose parent was asked too.
    pub(crate) with_parent: BTreeSet<String>,
}

impl Delegations {
    pub(crate) fn add_zone(&mut self, zone: &str, servers: &BTreeMap<String, BTreeSet<IpAddr>>) {
        for (server, addresses) in servers {
            self.add_server(zone, server.clone());
            for &address in addresses {
                self.add_address(server, address);
            }
        }
    }

    pub(crate) fn add_server(&mut self, zone: &str, server: String) {
        self.servers
            .entry(zone.to_owned())
            .or_default()
            .insert(server);
    }

    pub(crate) fn add_address(&mut self, server: &str, address: IpAddr) {
        self.addresses
            .entry(server.to_owned())
            .or_default()
            .insert(address);
    }

    pub(crate) fn retain(&mut self, filter: &ZoneFilter) {
        self.servers.retain(|zone, _| filter.keeps(zone));
    }

    /// The zones that the filter names and keeps, but whose name servers are not known.
    pub(crate) fn missing_zones<'a>(&self, filter: &'a ZoneFilter) -> Vec<&'a str> {
        let names = filter.names.iter().map(String::as_str);
        names
            .filter(|&zone| filter.keeps(zone) && !self.servers.contains_key(zone))
            .collect()
    }

    pub(crate) fn servers_without_address(&self) -> BTreeSet<String> {
        let all = self.servers.values().flatten();
        all.filter(|server| !self.addresses.contains_key(*server))
            .cloned()
            .collect()
    }

    /// One target for each distinct address, sorted.
    pub(crate) fn targets(&self) -> Vec<Target> {
        #[derive(Default)]
        struct Uses<'a> {
            names: BTreeSet<&'a String>,
            zones: BTreeSet<&'a String>,
        }
        let mut rows: BTreeMap<IpAddr, Uses<'_>> = BTreeMap::new();
        for (zone, servers) in &self.servers {
            for server in servers {
                for &address in self.addresses.get(server).into_iter().flatten() {
                    let Uses { names, zones } = rows.entry(address).or_default();
                    names.insert(server);
                    zones.insert(zone);
                }
            }
        }
        let target = |(address, Uses { names, zones }): (IpAddr, Uses<'_>)| Target {
            endpoint: Endpoint {
                host: Host::Address(address, None),
                port: None,
            },
            names: names.into_iter().cloned().collect(),
            asks_parent: zones.iter().any(|&zone| self.with_parent.contains(zone)),
            zones: zones.into_iter().cloned().collect(),
            provider: None,
            checks: Vec::new(),
        };
        rows.into_iter().map(target).collect()
    }
}
