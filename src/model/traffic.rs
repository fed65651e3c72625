//! A name server's own traffic: packets, handshake samples, and counts of messages.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::{Index, IndexMut};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::{ClientIndex, NodeIndex, Rtt, Time};

pub(crate) const HOUR: u32 = 3600;

/// An address family. It indexes an array that has one value for each family.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) enum Family {
    Ipv4,
    Ipv6,
}

impl Family {
    pub(crate) const ALL: [Self; 2] = [Self::Ipv4, Self::Ipv6];

    pub(crate) fn of(address: IpAddr) -> Self {
        if address.is_ipv6() {
            Self::Ipv6
        } else {
            Self::Ipv4
        }
    }

    pub(crate) fn other(self) -> Self {
        match self {
            Self::Ipv4 => Self::Ipv6,
            Self::Ipv6 => Self::Ipv4,
        }
    }

    /// Its name in JSON, CSV and metrics.
    pub(crate) fn key(self) -> &'static str {
        match self {
            Self::Ipv4 => "ipv4",
            Self::Ipv6 => "ipv6",
        }
    }

    /// Its name in a sentence.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Ipv4 => "IPv4",
            Self::Ipv6 => "IPv6",
        }
    }
}

impl<T> Index<Family> for [T; 2] {
    type Output = T;

    fn index(&self, family: Family) -> &T {
        &self[family as usize]
    }
}

impl<T> IndexMut<Family> for [T; 2] {
    fn index_mut(&mut self, family: Family) -> &mut T {
        &mut self[family as usize]
    }
}

/// A UDP datagram or TCP segment between a client and a service.
pub(crate) struct Segment<'a> {
    /// Nanoseconds since 1970.
    pub(crate) time: u64,
    pub(crate) client: IpAddr,
    pub(crate) client_port: u16,
    pub(crate) service: IpAddr,
    pub(crate) from_client: bool,
    pub(crate) tcp: Option<Tcp>,
    /// The payload, as far as it was captured.
    pub(crate) data: &'a [u8],
    /// The payload's length on the wire.
    pub(crate) length: usize,
}

#[derive(Clone, Copy)]
pub(crate) struct Tcp {
    pub(crate) sequence: u32,
    pub(crate) acknowledged: Option<u32>,
    pub(crate) is_syn: bool,
    /// Whether it has FIN or RST set.
    pub(crate) is_last: bool,
}

/// How far a TCP handshake has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Handshake {
    /// Its start was not seen, it has ended, or a part of it was repeated.
    #[default]
    Over,
    Opened {
        time_ns: u64,
        client_sequence: u32,
    },
    Answered {
        time_ns: u64,
        waited_ns: u64,
        client_sequence: u32,
        server_sequence: u32,
    },
    Repeated {
        client_sequence: u32,
    },
}

/// A handshake at the end of one capture, which the next may finish.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct OpenHandshake {
    pub(crate) client: IpNet,
    pub(crate) client_port: u16,
    pub(crate) service: IpAddr,
    pub(crate) state: Handshake,
}

/// The time from a SYN-ACK to its ACK. The client is an address, or its block.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sample {
    /// The time of the ACK, in microseconds since 1970.
    pub(crate) time: u64,
    pub(crate) client: IpNet,
    pub(crate) service: IpAddr,
    pub(crate) rtt: Rtt,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Counts {
    pub(crate) queries: u32,
    /// Those of the queries that came over TCP.
    pub(crate) tcp_queries: u32,
    pub(crate) replies: u32,
    /// The replies with the code NOERROR.
    pub(crate) good_replies: u32,
    pub(crate) truncated_replies: u32,
    /// The time of the last message, in seconds since 1970.
    pub(crate) last_seen: u32,
}

impl Counts {
    pub(crate) fn add(&mut self, other: &Self) {
        self.queries = self.queries.saturating_add(other.queries);
        self.tcp_queries = self.tcp_queries.saturating_add(other.tcp_queries);
        self.replies = self.replies.saturating_add(other.replies);
        self.good_replies = self.good_replies.saturating_add(other.good_replies);
        self.truncated_replies = self
            .truncated_replies
            .saturating_add(other.truncated_replies);
        self.last_seen = self.last_seen.max(other.last_seen);
    }
}

/// A query and its reply, as another tool has stored them.
pub(crate) struct StoredQuery {
    /// Microseconds since 1970.
    pub(crate) time: u64,
    pub(crate) client: IpAddr,
    pub(crate) service: IpAddr,
    pub(crate) is_tcp: bool,
    /// The client's port and the query's id, as far as the table has them.
    pub(crate) details: [Option<u16>; 2],
    /// The two bytes of flags and codes in the reply's header.
    pub(crate) reply_flags: Option<[u8; 2]>,
    /// Of the handshake, if this was a connection's first query.
    pub(crate) rtt: Option<Rtt>,
}

/// What one client and one service exchanged within an hour.
#[derive(Clone, Copy, Debug)]
pub(crate) struct CountRow {
    pub(crate) client: IpNet,
    pub(crate) service: IpAddr,
    pub(crate) counts: Counts,
}

/// A position in [`Traffic::services`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct ServiceIndex(pub(crate) u32);

/// Which client reached which service at which node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct ClientPath {
    pub(crate) client: ClientIndex,
    pub(crate) service: ServiceIndex,
    pub(crate) node: NodeIndex,
}

/// A [`Sample`] as a [`Traffic`] holds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct IndexedSample {
    pub(crate) time: Time,
    pub(crate) path: ClientPath,
    pub(crate) rtt: Rtt,
}

/// A [`CountRow`] as a [`Traffic`] holds it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct IndexedCounts {
    pub(crate) hour: Time,
    pub(crate) path: ClientPath,
    pub(crate) counts: Counts,
}

/// The samples and counts of many nodes. Every list is sorted.
#[derive(Debug, Default)]
pub(crate) struct Traffic {
    pub(crate) nodes: Vec<String>,
    pub(crate) services: Vec<IpAddr>,
    pub(crate) clients: Vec<IpNet>,
    pub(crate) samples: Vec<IndexedSample>,
    pub(crate) counts: Vec<IndexedCounts>,
    /// For each hour, how much of it the captures cover.
    pub(crate) captured_seconds: BTreeMap<Time, u32>,
}

impl Traffic {
    pub(crate) fn client(&self, path: ClientPath) -> IpNet {
        self.clients[path.client.0 as usize]
    }

    pub(crate) fn service(&self, path: ClientPath) -> IpAddr {
        self.services[path.service.0 as usize]
    }

    pub(crate) fn family(&self, path: ClientPath) -> Family {
        Family::of(self.service(path))
    }

    /// The time of the last message or sample.
    pub(crate) fn end(&self) -> Option<Time> {
        let counted = self.counts.iter().map(|row| Time(row.counts.last_seen));
        counted
            .chain(self.samples.last().map(|sample| sample.time))
            .max()
    }

    pub(crate) fn retain(&mut self, wanted: impl Fn(ClientPath) -> bool) {
        self.samples.retain(|sample| wanted(sample.path));
        self.counts.retain(|row| wanted(row.path));
    }
}

/// An address without its `/32`, or a block with its length.
pub(crate) fn client_name(client: IpNet) -> String {
    match client.prefix_len() == client.max_prefix_len() {
        true => client.addr().to_string(),
        false => client.to_string(),
    }
}

/// The queries that one service received in a day, by family (RSSAC002).
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct DailyVolume {
    pub(crate) service: String,
    pub(crate) day: Time,
    pub(crate) udp: [f64; 2],
    pub(crate) tcp: [f64; 2],
}
