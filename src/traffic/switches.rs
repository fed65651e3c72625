//! Clients that go to another node than they did with their last query (RIPE-393, section 4.3).

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::tracker::SeededMap;
use crate::model::{HOUR, NodeIndex, Segment, Time};

/// This many clients take about 400 MB. A root letter sees a few million clients a day, so more
/// than this means a flood of forged addresses.
const MAX_CLIENTS: usize = 7_000_000;

#[derive(Clone, Copy)]
pub(crate) struct Client {
    node: NodeIndex,
    pub(crate) queries: u32,
    pub(crate) switches: u32,
}

#[derive(Default)]
pub(crate) struct HourTotals {
    pub(crate) queries: u64,
    pub(crate) switches: u64,
}

/// A node's queries, and the times of the first and the last.
pub(crate) struct NodeTotals {
    pub(crate) queries: u64,
    pub(crate) first: Time,
    pub(crate) last: Time,
}

#[derive(Default)]
pub(crate) struct Switches {
    /// By client and service, since two services have different nodes.
    pub(crate) clients: SeededMap<(IpAddr, IpAddr), Client>,
    /// Switches by the node that was left and the one that was reached.
    pub(crate) moves: BTreeMap<(NodeIndex, NodeIndex), u64>,
    pub(crate) hours: BTreeMap<Time, HourTotals>,
    pub(crate) nodes: BTreeMap<NodeIndex, NodeTotals>,
    /// Queries of clients beyond the limit.
    pub(crate) untracked: u64,
}

impl Switches {
    /// Segments must come in order of time. Only queries over UDP count, as in the paper.
    pub(crate) fn take(&mut self, node: NodeIndex, segment: &Segment<'_>) {
        if segment.tcp.is_some() || !segment.from_client {
            return;
        }
        let key = (segment.client, segment.service);
        let time = Time((segment.time / 1_000_000_000) as u32);
        if self.clients.len() >= MAX_CLIENTS && !self.clients.contains_key(&key) {
            self.untracked += 1;
            return;
        }
        let seen = self.nodes.entry(node).or_insert(NodeTotals {
            queries: 0,
            first: time,
            last: time,
        });
        seen.queries += 1;
        seen.first = seen.first.min(time);
        seen.last = seen.last.max(time);
        let client = self.clients.entry(key).or_insert(Client {
            node,
            queries: 0,
            switches: 0,
        });
        let hour = self.hours.entry(time.floor(HOUR)).or_default();
        client.queries = client.queries.saturating_add(1);
        hour.queries += 1;
        if client.node != node {
            *self.moves.entry((client.node, node)).or_default() += 1;
            client.node = node;
            client.switches = client.switches.saturating_add(1);
            hour.switches += 1;
        }
    }

    pub(crate) fn queries(&self) -> u64 {
        self.hours.values().map(|hour| hour.queries).sum()
    }

    pub(crate) fn count(&self) -> u64 {
        self.moves.values().sum()
    }

    /// Each client and service with a switch, those with the most first.
    pub(crate) fn switching(&self) -> Vec<((IpAddr, IpAddr), Client)> {
        let mut clients = Vec::from_iter(
            self.clients
                .iter()
                .filter(|(_, client)| client.switches > 0)
                .map(|(key, client)| (*key, *client)),
        );
        clients.sort_unstable_by_key(|(key, client)| (std::cmp::Reverse(client.switches), *key));
        clients
    }

    /// Whether there is a moment at which all nodes were captured.
    pub(crate) fn overlaps(&self) -> bool {
        let latest_start = self.nodes.values().map(|node| node.first).max();
        let earliest_end = self.nodes.values().map(|node| node.last).min();
        latest_start <= earliest_end
    }
}
