//! Reduces all tries to each client's least RTT to each node, and finds the node that it uses.

mod naming;

use std::ops::Range;

use self::naming::{assign_map_nodes, assign_servers};
use super::node::{Node, TO_SERVICE};
use super::periods::{Period, Periods};
use crate::model::{
    Block, CatchmentMap, Client, ClientIndex, Names, NodeIndex, RoundTrip, RoundTrips, Rtt,
    SERVICE, Scope, SortedNames, TruthEntry,
};

/// What is known of a client's RTT to the anycast address.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ServiceRtt {
    /// The input has neither an RTT nor a try that went unanswered.
    Unmeasured,
    /// The client tried, and got no reply.
    Silent,
    Measured(Rtt),
    /// The RTT to the node that a catchment map gives for the client stands in for a measured one.
    Mapped(Rtt),
}

impl ServiceRtt {
    pub(crate) fn rtt(self) -> Option<Rtt> {
        match self {
            Self::Measured(rtt) | Self::Mapped(rtt) => Some(rtt),
            Self::Unmeasured | Self::Silent => None,
        }
    }

    pub(super) fn is_measured(self) -> bool {
        matches!(self, Self::Measured(_))
    }
}

/// A client's least RTT to one node's own address.
#[derive(Clone, Copy)]
pub(super) struct NodeRtt {
    pub(super) rtt: Rtt,
    pub(super) node: NodeIndex,
}

/// A [`NodeRtt`] in half the space, for storing tens of millions. It sorts by RTT.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct PackedRtt {
    rtt: Rtt,
    node: u16,
}

pub(crate) struct ClientRtts {
    pub(crate) about: Client,
    /// The client's queries. If no client has any, all weigh 1.
    pub(crate) weight: f64,
    pub(crate) service: ServiceRtt,
    /// The node that the client reaches when it asks the service.
    pub(crate) answered_by: Option<NodeIndex>,
    /// Where its RTTs to the nodes are in [`RttTable::rtts`].
    rtts: Range<usize>,
}

/// The least RTT between each client and each node.
pub(crate) struct RttTable {
    /// First come the nodes whose own addresses were tried, by name. They are followed by those
    /// that are known only from an identifier or from the catchment map.
    pub(crate) nodes: Vec<Node>,
    /// Sorted by name.
    pub(crate) clients: Vec<ClientRtts>,
    /// Whether any client's queries are known.
    pub(crate) is_weighted: bool,
    pub(crate) periods: Vec<Period>,
    rtts: Vec<PackedRtt>,
    /// The queries of clients that were not tried.
    other_queries: f64,
}

impl RttTable {
    /// `map` tells which node a client reaches where no identifier does. `entries` give the names,
    /// scopes, positions and identifiers of nodes.
    pub(super) fn new(
        round_trips: RoundTrips,
        map: Option<&CatchmentMap>,
        entries: &[TruthEntry],
        period_seconds: u32,
    ) -> Self {
        let RoundTrips {
            clients,
            nodes,
            scopes,
            servers,
            mut tries,
            other_queries,
            ..
        } = round_trips;
        let mut names = renumber_nodes(&mut tries, &nodes);
        let mut tries = TriesByClient::new(tries, clients.len());
        let server_nodes = assign_servers(&tries.all, servers.all(), &mut names, entries);
        let map_nodes = map.map_or(Vec::new(), |map| {
            assign_map_nodes(&map.nodes, &mut names, entries)
        });

        let scope_of = |name: &str| {
            scopes
                .get(&name.to_lowercase())
                .copied()
                .unwrap_or_default()
        };
        let mut nodes = Vec::new();
        for name in names {
            let scope = scope_of(&name);
            nodes.push(Node::new(name, scope, entries));
        }
        for (server, &node) in servers.all().iter().zip(&server_nodes) {
            nodes[node].scope = nodes[node].scope.max(scope_of(server));
        }

        let has_queries = |client: &Client| client.queries.is_some_and(|queries| queries > 0.0);
        let mut table = Self {
            nodes,
            clients: Vec::with_capacity(clients.len()),
            is_weighted: clients.iter().any(has_queries),
            periods: Vec::new(),
            rtts: Vec::new(),
            other_queries,
        };
        let mut order = Vec::from_iter(0..clients.len());
        order.sort_unstable_by(|&a, &b| clients[a].name.cmp(&clients[b].name));
        let mut periods = Periods::new(period_seconds);
        for index in order {
            let own_tries = tries.of_client(index);
            let mut client = table.keep_least(clients[index].clone(), own_tries, &server_nodes);
            if let Some(map) = map.filter(|_| client.answered_by.is_none()) {
                table.look_up_in_map(&mut client, map, &map_nodes);
            }
            periods.add(own_tries, &table.nodes, client.weight);
            table.clients.push(client);
        }
        table.periods = periods.finish();
        table
    }

    /// Stores one client's least RTT to each node, and counts the client for those nodes.
    fn keep_least(
        &mut self,
        about: Client,
        tries: &mut [RoundTrip],
        server_nodes: &[NodeIndex],
    ) -> ClientRtts {
        let answering_node =
            |one: &RoundTrip| server_nodes.get(usize::from(one.answered_by)).copied();
        // This puts each node's quickest try first. Among equals, one with an identifier wins.
        tries.sort_unstable_by_key(|one| {
            let answered_by = answering_node(one);
            (
                one.node,
                one.rtt.is_none(),
                one.rtt,
                answered_by.is_none(),
                answered_by,
            )
        });
        let reaches_service = tries
            .iter()
            .any(|one| one.node == TO_SERVICE && one.rtt.is_some());
        let start = self.rtts.len();
        let mut service = ServiceRtt::Unmeasured;
        let mut answered_by = None;
        for best in tries.chunk_by(|a, b| a.node == b.node).map(|run| run[0]) {
            if best.node == TO_SERVICE {
                answered_by = answering_node(&best);
                service = match (best.rtt, answered_by) {
                    (Some(rtt), _) => ServiceRtt::Measured(rtt),
                    (None, Some(_)) => ServiceRtt::Unmeasured,
                    (None, None) => ServiceRtt::Silent,
                };
            } else if let Some(rtt) = best.rtt {
                self.nodes[usize::from(best.node)].measured_clients += 1;
                self.rtts.push(PackedRtt {
                    rtt,
                    node: best.node,
                });
            } else if reaches_service {
                self.nodes[usize::from(best.node)].silent_clients += 1;
            }
        }
        self.rtts[start..].sort_unstable();
        let weight = if self.is_weighted {
            about.queries.unwrap_or(0.0)
        } else {
            1.0
        };
        ClientRtts {
            about,
            weight,
            service,
            answered_by,
            rtts: start..self.rtts.len(),
        }
    }

    /// Takes the client's node from a catchment map. `map_nodes` has our index for each of its
    /// nodes.
    fn look_up_in_map(&self, client: &mut ClientRtts, map: &CatchmentMap, map_nodes: &[NodeIndex]) {
        let address = client
            .about
            .name
            .split('/')
            .next()
            .and_then(|address| address.parse().ok());
        let Some(mapped) = address.and_then(|address| map.node_of(Block::of(address))) else {
            return;
        };
        let node = map_nodes[mapped];
        client.answered_by = Some(node);
        if client.service == ServiceRtt::Unmeasured
            && let Some(rtt) = self.rtt_to(client, node)
        {
            client.service = ServiceRtt::Mapped(rtt);
        }
    }

    pub(crate) fn client(&self, index: ClientIndex) -> &ClientRtts {
        &self.clients[index.get()]
    }

    pub(super) fn indexed_clients(&self) -> impl Iterator<Item = (ClientIndex, &ClientRtts)> {
        (0..).map(ClientIndex).zip(&self.clients)
    }

    /// A client's RTTs to nodes and to candidate places, with the least first.
    pub(super) fn rtts_of(&self, client: &ClientRtts) -> impl Iterator<Item = NodeRtt> {
        self.rtts[client.rtts.clone()].iter().map(|packed| NodeRtt {
            rtt: packed.rtt,
            node: NodeIndex(packed.node.into()),
        })
    }

    /// A client's RTTs to the nodes that exist, with the least first.
    pub(super) fn deployed_rtts(&self, client: &ClientRtts) -> impl Iterator<Item = NodeRtt> {
        self.rtts_of(client)
            .filter(|one| self.nodes[one.node].scope != Scope::Candidate)
    }

    pub(crate) fn reaches_a_node(&self, client: &ClientRtts) -> bool {
        self.deployed_rtts(client).next().is_some()
    }

    pub(crate) fn rtt_to(&self, client: &ClientRtts, node: NodeIndex) -> Option<Rtt> {
        self.rtts_of(client)
            .find(|one| one.node == node)
            .map(|one| one.rtt)
    }

    pub(crate) fn total_weight(&self) -> f64 {
        self.other_queries + self.clients.iter().map(|client| client.weight).sum::<f64>()
    }
}

impl ClientRtts {
    /// Whether the client has any RTT at all.
    pub(crate) fn has_answered(&self) -> bool {
        !self.rtts.is_empty() || self.service.rtt().is_some()
    }
}

/// Numbers the nodes of the tries in the order of their names, and returns those names. The service
/// is not among them, and its tries get [`TO_SERVICE`].
fn renumber_nodes(tries: &mut [RoundTrip], nodes: &Names) -> Vec<String> {
    let SortedNames {
        mut names,
        new_index,
    } = nodes.sorted();
    let service = names.iter().position(|name| name == SERVICE);
    for one in tries {
        let index = new_index[usize::from(one.node)];
        one.node = match service {
            Some(service) if index == service => TO_SERVICE,
            Some(service) if index > service => (index - 1) as u16,
            _ => index as u16,
        };
    }
    names.retain(|name| name != SERVICE);
    names
}

/// All tries, with those of each client together.
struct TriesByClient {
    all: Vec<RoundTrip>,
    /// Where each client's tries end.
    ends: Vec<usize>,
}

impl TriesByClient {
    /// This is a counting sort, which is several times as fast as comparing tens of millions.
    fn new(tries: Vec<RoundTrip>, clients: usize) -> Self {
        let mut next_free = vec![0; clients + 1];
        for one in &tries {
            next_free[one.client.get() + 1] += 1;
        }
        for client in 1..next_free.len() {
            next_free[client] += next_free[client - 1];
        }
        let mut all = tries.clone();
        for one in tries {
            all[next_free[one.client.get()]] = one;
            next_free[one.client.get()] += 1;
        }
        Self {
            all,
            ends: next_free,
        }
    }

    fn of_client(&mut self, client: usize) -> &mut [RoundTrip] {
        let start = client.checked_sub(1).map_or(0, |before| self.ends[before]);
        &mut self.all[start..self.ends[client]]
    }
}
