//! Round-trip times between clients and nodes.

use std::net::SocketAddr;
use std::sync::Arc;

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
    /// A name of up to 16 bytes is its own key, which spares tens of millions of rows a cache miss each.
    short_names: FxHashMap<[u8; 16], u32>,
    long_names: FxHashMap<Arc<str>, u32>,
    /// [`SERVICE`] is among them.
    pub(crate) nodes: Names,
    /// The scopes that the input gives, by a node's name or a server's.
    pub(crate) scopes: FxHashMap<String, Scope>,
    pub(crate) servers: Names,
    pub(crate) tries: Vec<RoundTrip>,
}

impl RoundTrips {
    /// Of two values for one client, the greater stays.
    pub(crate) fn client(
        &mut self,
        name: &str,
        queries: Option<f64>,
        position: Option<Position>,
    ) -> u32 {
        let (next, mut short) = (self.clients.len() as u32, [0xff; 16]);
        let index = match short.get_mut(..name.len()) {
            Some(start) => {
                start.copy_from_slice(name.as_bytes());
                *self.short_names.entry(short).or_insert(next)
            }
            None => self
                .long_names
                .get(name)
                .copied()
                .unwrap_or_else(|| *self.long_names.entry(name.into()).or_insert(next)),
        };
        if index == next {
            self.clients.push(Client {
                name: name.into(),
                queries,
                position,
            });
        }
        let client = &mut self.clients[index as usize];
        client.queries = if queries > client.queries {
            queries
        } else {
            client.queries
        };
        client.position = client.position.max(position);
        index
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
        if scope > self.scopes.get(name).copied().unwrap_or_default() {
            self.scopes.insert(name.to_owned(), scope);
        }
    }
}
