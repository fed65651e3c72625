//! RTTs between clients and nodes.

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
        match self {
            Self::Global => "global",
            Self::Local => "local",
            Self::Candidate => "candidate",
        }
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

/// A client's position in a list of clients.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct ClientIndex(pub(crate) u32);

impl ClientIndex {
    pub(crate) fn get(self) -> usize {
        self.0 as usize
    }
}

/// One try between a client and a node. It takes 16 bytes, since an input may have tens of
/// millions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct RoundTrip {
    pub(crate) client: ClientIndex,
    /// An index into [`RoundTrips::nodes`].
    pub(crate) node: u16,
    /// `None` if no reply came.
    pub(crate) rtt: Option<Rtt>,
    /// The identifier in the reply, as an index into [`RoundTrips::servers`], or
    /// [`Self::NO_SERVER`].
    pub(crate) answered_by: u16,
    /// When the try was made, or [`Self::UNDATED`].
    pub(crate) time: Time,
}

impl RoundTrip {
    pub(crate) const NO_SERVER: u16 = u16::MAX;
    pub(crate) const UNDATED: Time = Time(0);
}

#[derive(Clone, Debug)]
pub(crate) struct Client {
    pub(crate) name: Arc<str>,
    pub(crate) queries: Option<f64>,
    pub(crate) position: Option<Position>,
}

/// All the tries of an input, as they were read.
#[derive(Default)]
pub(crate) struct RoundTrips {
    pub(crate) clients: Vec<Client>,
    indices: FxHashMap<Arc<str>, ClientIndex>,
    /// The names of the nodes. [`SERVICE`] is among them.
    pub(crate) nodes: Names,
    /// The scopes that the input gives, by a node's or a server's name in lower case.
    pub(crate) scopes: FxHashMap<String, Scope>,
    pub(crate) servers: Names,
    pub(crate) tries: Vec<RoundTrip>,
    /// The only service to take records of, if the user chose one.
    wanted_service: Option<IpAddr>,
    /// The services whose records were taken.
    pub(crate) services: BTreeSet<IpAddr>,
    /// How many records were of another service or address family than the wanted one.
    pub(crate) left_out: usize,
    /// The queries of clients that were not tried.
    pub(crate) other_queries: f64,
}

impl RoundTrips {
    pub(crate) fn of(wanted_service: Option<IpAddr>) -> Self {
        Self {
            wanted_service,
            ..Self::default()
        }
    }

    /// Finds or adds a client. Where rows differ on its queries or position, the greater value is
    /// kept, so that their order does not matter.
    pub(crate) fn client(
        &mut self,
        name: &str,
        queries: Option<f64>,
        position: Option<Position>,
    ) -> ClientIndex {
        // Rows mostly come client by client, or node by node with the clients in the same order.
        // Trying the latest client and the next one first saves a cache miss in the hash table.
        let latest = self.tries.last().map_or(0, |one| one.client.0);
        let guessed = [latest, latest + 1]
            .map(ClientIndex)
            .into_iter()
            .find(|&index| {
                self.clients
                    .get(index.get())
                    .is_some_and(|client| *client.name == *name)
            });
        let index = guessed
            .or_else(|| self.indices.get(name).copied())
            .unwrap_or_else(|| self.add_spelling(name));
        let client = &mut self.clients[index.get()];
        client.queries = if queries > client.queries {
            queries
        } else {
            client.queries
        };
        client.position = client.position.max(position);
        index
    }

    /// Learns a name that has not been seen. It may be another spelling of a known IPv6 address.
    fn add_spelling(&mut self, name: &str) -> ClientIndex {
        let usual = || match name.parse::<IpAddr>() {
            Ok(address) => Some(address.to_canonical().to_string()),
            Err(_) => Some(name.parse::<IpNet>().ok()?.to_string()),
        };
        let usual = name
            .contains(':')
            .then(usual)
            .flatten()
            .filter(|usual| usual != name);
        let name = Arc::<str>::from(name);
        let index = match usual {
            Some(usual) => self
                .indices
                .get(&*usual)
                .copied()
                .unwrap_or_else(|| self.add_spelling(&usual)),
            None => {
                self.clients.push(Client {
                    name: Arc::clone(&name),
                    queries: None,
                    position: None,
                });
                ClientIndex(self.clients.len() as u32 - 1)
            }
        };
        self.indices.insert(name, index);
        index
    }

    /// Whether the RTTs to an address belong in the report, counting those that do not. Only the
    /// least RTT is kept, so one to another service or family could hide the wanted one.
    pub(crate) fn admits(&mut self, address: IpAddr, is_service: bool) -> bool {
        let is_wanted = self.wanted_service.is_none_or(|wanted| {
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
        client: ClientIndex,
        node: &str,
        rtt: Option<Rtt>,
        answered_by: Option<&str>,
        time: Option<Time>,
    ) -> Result<(), String> {
        let is_service = node.eq_ignore_ascii_case(SERVICE);
        let node = self.nodes.index(if is_service { SERVICE } else { node })? as u16;
        let answered_by = answered_by
            .map(|name| self.servers.index(name))
            .transpose()?
            .map_or(RoundTrip::NO_SERVER, |index| index as u16);
        self.tries.push(RoundTrip {
            client,
            node,
            rtt,
            answered_by,
            time: time.unwrap_or(RoundTrip::UNDATED),
        });
        Ok(())
    }

    /// Global is only the default, so any other scope overrides it.
    pub(crate) fn set_scope(&mut self, name: &str, scope: Scope) {
        if scope > Scope::Global {
            let known = self.scopes.entry(name.to_lowercase()).or_default();
            *known = scope.max(*known);
        }
    }
}
