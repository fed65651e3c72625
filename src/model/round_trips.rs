//! Round-trip times between clients and nodes.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use ipnet::IpNet;
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::{Names, Position, Rtt, Time};

/// In tables and records, the node of this name is the anycast address.
pub(crate) const SERVICE: &str = "service";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Scope {
    #[default]
    Global,
    Local,
    /// A place that has no node yet.
    Candidate,
}

impl Scope {
    pub(crate) fn name(self) -> &'static str {
        ["global", "local", "candidate"][self as usize]
    }

    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let all = [Self::Global, Self::Local, Self::Candidate];
        all.into_iter()
            .find(|scope| text.eq_ignore_ascii_case(scope.name()))
            .ok_or_else(|| "is not global, local or candidate".to_owned())
    }
}

/// The service, or one of a node's own addresses.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Destination {
    pub(crate) node: String,
    pub(crate) address: SocketAddr,
    pub(crate) scope: Option<Scope>,
}

/// One try, in 16 bytes. The numbers are indices into [`RoundTrips`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct RoundTrip {
    pub(crate) client: u32,
    pub(crate) node: u16,
    pub(crate) rtt: Option<Rtt>,
    /// What the server called itself; or [`Self::NOBODY`].
    pub(crate) answered_by: u16,
    /// Zero if unknown.
    pub(crate) time: Time,
}

impl RoundTrip {
    pub(crate) const NOBODY: u16 = u16::MAX;
}

#[derive(Clone, Debug)]
pub(crate) struct Client {
    pub(crate) name: Arc<str>,
    pub(crate) queries: Option<f64>,
    pub(crate) position: Option<Position>,
}

#[derive(Default)]
pub(crate) struct RoundTrips {
    pub(crate) clients: Vec<Client>,
    indices: FxHashMap<Arc<str>, u32>,
    /// [`SERVICE`] is among them.
    pub(crate) nodes: Names,
    /// The scopes that the input gives, by a node's or a server's name in lower case.
    pub(crate) scopes: FxHashMap<String, Scope>,
    pub(crate) servers: Names,
    pub(crate) tries: Vec<RoundTrip>,
    /// The one service that is wanted, those that were met, and the records that were of others.
    service: Option<IpAddr>,
    pub(crate) services: BTreeSet<IpAddr>,
    pub(crate) left_out: usize,
    /// The queries of clients that were not tried.
    pub(crate) other_queries: f64,
}

impl RoundTrips {
    pub(crate) fn of(service: Option<IpAddr>) -> Self {
        Self {
            service,
            ..Self::default()
        }
    }

    /// Of two values for one client, the greater stays.
    pub(crate) fn client(
        &mut self,
        name: &str,
        queries: Option<f64>,
        position: Option<Position>,
    ) -> u32 {
        // Rows mostly come client by client, or node by node with the clients in one order. A good guess spares a cache miss.
        let latest = self.tries.last().map_or(0, |one| one.client);
        let guessed = [latest, latest + 1].into_iter().find(|&index| {
            self.clients
                .get(index as usize)
                .is_some_and(|client| *client.name == *name)
        });
        let index = guessed
            .or_else(|| self.indices.get(name).copied())
            .unwrap_or_else(|| self.index_anew(name));
        let client = &mut self.clients[index as usize];
        client.queries = if queries > client.queries {
            queries
        } else {
            client.queries
        };
        client.position = client.position.max(position);
        index
    }

    /// An IPv6 address has many spellings, and each is learnt once.
    fn index_anew(&mut self, name: &str) -> u32 {
        let usual = || match name.parse::<IpAddr>() {
            Ok(address) => Some(address.to_canonical().to_string()),
            Err(_) => Some(name.parse::<IpNet>().ok()?.to_string()),
        };
        let (name, usual) = (
            Arc::<str>::from(name),
            name.contains(':')
                .then(usual)
                .flatten()
                .filter(|usual| usual != name),
        );
        let index = match usual {
            Some(usual) => self
                .indices
                .get(&*usual)
                .copied()
                .unwrap_or_else(|| self.index_anew(&usual)),
            None => {
                self.clients.push(Client {
                    name: Arc::clone(&name),
                    queries: None,
                    position: None,
                });
                self.clients.len() as u32 - 1
            }
        };
        self.indices.insert(name, index);
        index
    }

    /// Whether the times to an address belong in the report. Those to another service or family would hide the wanted ones.
    pub(crate) fn admits(&mut self, address: IpAddr, is_service: bool) -> bool {
        let is_wanted = self.service.is_none_or(|wanted| {
            if is_service {
                address == wanted
            } else {
                address.is_ipv4() == wanted.is_ipv4()
            }
        });
        self.left_out += usize::from(!is_wanted);
        self.services
            .extend((is_wanted && is_service).then_some(address));
        is_wanted
    }

    pub(crate) fn add(
        &mut self,
        client: u32,
        node: &str,
        rtt: Option<Rtt>,
        answered_by: Option<&str>,
        time: Option<Time>,
    ) -> Result<(), String> {
        let node = self.nodes.index(if node.eq_ignore_ascii_case(SERVICE) {
            SERVICE
        } else {
            node
        })? as u16;
        let answered_by = answered_by
            .map(|name| self.servers.index(name))
            .transpose()?
            .map_or(RoundTrip::NOBODY, |index| index as u16);
        self.tries.push(RoundTrip {
            client,
            node,
            rtt,
            answered_by,
            time: time.unwrap_or(Time(0)),
        });
        Ok(())
    }

    /// Global is only the default, so any other scope goes before it.
    pub(crate) fn set_scope(&mut self, name: &str, scope: Scope) {
        if scope > Scope::Global {
            let known = self.scopes.entry(name.to_lowercase()).or_default();
            *known = scope.max(*known);
        }
    }
}
