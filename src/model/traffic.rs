//! A name server's own traffic: packets, handshake samples, and counts of messages.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::{Rtt, Time};

pub(crate) const HOUR: u32 = 3600;

/// The names of the address families, by whether an address is IPv6.
pub(crate) const FAMILIES: [&str; 2] = ["ipv4", "ipv6"];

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
    /// FIN or RST.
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
    /// Of the ACK, in microseconds since 1970.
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
    /// With the code NOERROR.
    pub(crate) good_replies: u32,
    pub(crate) truncated_replies: u32,
    /// Seconds since 1970.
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

/// What one client and one service exchanged within an hour.
#[derive(Clone, Copy, Debug)]
pub(crate) struct CountRow {
    pub(crate) client: IpNet,
    pub(crate) service: IpAddr,
    pub(crate) counts: Counts,
}

/// Indices into a [`Traffic`]'s lists.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Path {
    pub(crate) client: u32,
    pub(crate) service: u32,
    pub(crate) node: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Timed {
    pub(crate) time: Time,
    pub(crate) path: Path,
    pub(crate) rtt: Rtt,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Counted {
    pub(crate) hour: Time,
    pub(crate) path: Path,
    pub(crate) counts: Counts,
}

/// The samples and counts of many nodes. Every list is sorted.
#[derive(Debug, Default)]
pub(crate) struct Traffic {
    pub(crate) nodes: Vec<String>,
    pub(crate) services: Vec<IpAddr>,
    pub(crate) clients: Vec<IpNet>,
    pub(crate) samples: Vec<Timed>,
    pub(crate) counts: Vec<Counted>,
    /// For each hour, how much of it the captures cover.
    pub(crate) captured_seconds: BTreeMap<Time, u32>,
}

impl Traffic {
    pub(crate) fn client(&self, path: Path) -> IpNet {
        self.clients[path.client as usize]
    }

    /// An index into [`FAMILIES`].
    pub(crate) fn family(&self, path: Path) -> usize {
        usize::from(self.services[path.service as usize].is_ipv6())
    }

    /// The last second that has anything.
    pub(crate) fn end(&self) -> Option<Time> {
        let counted = self.counts.iter().map(|row| Time(row.counts.last_seen));
        counted
            .chain(self.samples.last().map(|sample| sample.time))
            .max()
    }

    pub(crate) fn retain(&mut self, wanted: impl Fn(Path) -> bool) {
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
