//! Clients that go to another node than they did with their last query (RIPE-393, section 4.3).

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::tracker::Table;
use crate::model::{HOUR, Segment, Time};

/// About 400 MB. A root letter sees a few million clients a day; more are a flood of forged addresses.
const MAX_CLIENTS: usize = 7_000_000;

#[derive(Clone, Copy)]
pub(crate) struct Client {
    node: u32,
    pub(crate) queries: u32,
    pub(crate) switches: u32,
}

#[derive(Default)]
pub(crate) struct Switches {
    /// By client and service, since two services have different nodes.
    pub(crate) clients: Table<(IpAddr, IpAddr), Client>,
    /// Switches by the node that was left and the one that was reached.
    pub(crate) moves: BTreeMap<(u32, u32), u64>,
    /// Queries and switches.
    pub(crate) hours: BTreeMap<Time, (u64, u64)>,
    /// For each node: its queries, and the times of its first and last.
    pub(crate) nodes: BTreeMap<u32, (u64, Time, Time)>,
    /// Queries of clients beyond the limit.
    pub(crate) untracked: u64,
}

impl Switches {
    /// Segments must come in order of time. Only queries over UDP count, as in the paper.
    pub(crate) fn take(&mut self, node: u32, segment: &Segment<'_>) {
        if segment.tcp.is_some() || !segment.from_client {
            return;
        }
        let (key, time) = (
            (segment.client, segment.service),
            Time((segment.time / 1_000_000_000) as u32),
        );
        if self.clients.len() >= MAX_CLIENTS && !self.clients.contains_key(&key) {
            self.untracked += 1;
            return;
        }
        let seen = self.nodes.entry(node).or_insert((0, time, time));
        *seen = (seen.0 + 1, seen.1.min(time), seen.2.max(time));
        let (client, hour) = (
            self.clients.entry(key).or_insert(Client {
                node,
                queries: 0,
                switches: 0,
            }),
            self.hours.entry(time.floor(HOUR)).or_default(),
        );
        client.queries = client.queries.saturating_add(1);
        hour.0 += 1;
        if client.node != node {
            *self.moves.entry((client.node, node)).or_default() += 1;
            (client.node, client.switches) = (node, client.switches.saturating_add(1));
            hour.1 += 1;
        }
    }

    pub(crate) fn queries(&self) -> u64 {
        self.hours.values().map(|hour| hour.0).sum()
    }

    pub(crate) fn count(&self) -> u64 {
        self.moves.values().sum()
    }

    /// Those with the most switches first.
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
        self.nodes.values().map(|node| node.1).max() <= self.nodes.values().map(|node| node.2).min()
    }
}
