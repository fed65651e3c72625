//! Turns one capture's packets into handshake samples and hourly counts, in bounded memory.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use serde::Serialize;

use super::framing::Framing;
pub(crate) use super::handshake::LONGEST_NS;
use super::handshake::{self, Outcome};
use crate::model::{
    Block, CountRow, Counts, HOUR, Handshake, OpenHandshake, Rtt, Sample, Segment, Tcp,
};

/// Connections are kept in two generations of at most this many, and about 30 MB, each.
const GENERATION: usize = 200_000;

/// A connection that has been silent for two generations of this many nanoseconds is forgotten.
const GENERATION_NS: u64 = 3 * LONGEST_NS;

/// Rows are handed on when there are this many.
const MAX_ROWS: usize = 200_000;

/// The next capture is left this many handshakes at most.
const MAX_OPEN: usize = 10_000;

/// Senders choose these keys, so the hasher is seeded at random.
pub(super) type Table<K, V> = HashMap<K, V, foldhash::fast::RandomState>;

#[derive(Clone, Copy, Default)]
struct Connection {
    handshake: Handshake,
    /// To the client, and from it.
    streams: [Framing; 2],
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub(crate) struct Totals {
    /// By family.
    #[serde(skip)]
    pub(crate) queries: [u64; 2],
    /// To clients, and from them.
    #[serde(skip)]
    pub(crate) packets: [u64; 2],
    pub(crate) udp_queries: u64,
    pub(crate) replies: u64,
    pub(crate) samples: u64,
    pub(crate) repeated_handshakes: u64,
    /// Handshakes whose timing is that of the client's side.
    pub(crate) client_side_handshakes: u64,
    /// Samples that took too long for a client's own kernel.
    #[serde(skip)]
    server_side_handshakes: u64,
    /// Handshakes that were still young when a flood pushed them out.
    pub(crate) forgotten_handshakes: u64,
    /// Replies whose flags the snap length cut off.
    pub(crate) unread_replies: u64,
}

impl Totals {
    /// A server opens connections too, as for zone transfers, but a client accepts none.
    pub(crate) fn is_at_client(&self) -> bool {
        self.client_side_handshakes > self.samples
            && self.server_side_handshakes <= 1 + self.client_side_handshakes / 100
    }
}

#[derive(Default)]
pub(crate) struct Tracker {
    keeps_blocks: bool,
    /// The young generation, then the old.
    connections: [Table<(IpAddr, u16, IpAddr), Connection>; 2],
    generation_start: u64,
    /// What earlier captures left open, and what of it this one has taken over.
    inherited: Table<(IpNet, u16, IpAddr), Handshake>,
    taken_over: Vec<OpenHandshake>,
    /// By hour, client and service.
    counts: Table<(u32, IpAddr, IpAddr), Counts>,
    samples: Vec<Sample>,
    pub(crate) totals: Totals,
}

fn last_step(state: Handshake) -> Option<u64> {
    match state {
        Handshake::Opened { time_ns, .. } | Handshake::Answered { time_ns, .. } => Some(time_ns),
        Handshake::Repeated { .. } | Handshake::Over => None,
    }
}

impl Tracker {
    /// Of two entries for one handshake, the later counts.
    pub(crate) fn new(keeps_blocks: bool, inherited: impl Iterator<Item = OpenHandshake>) -> Self {
        let inherited = inherited
            .map(|open| ((open.client, open.client_port, open.service), open.state))
            .collect();
        Self {
            keeps_blocks,
            inherited,
            ..Self::default()
        }
    }

    fn stored(&self, client: IpAddr) -> IpNet {
        if self.keeps_blocks {
            Block::of(client).prefix()
        } else {
            client.into()
        }
    }

    pub(crate) fn take(&mut self, segment: &Segment<'_>) {
        self.totals.packets[usize::from(segment.from_client)] += 1;
        match segment.tcp {
            None => self.count(
                segment,
                segment.data.get(2..4).map(|flags| [flags[0], flags[1]]),
            ),
            Some(tcp) => self.take_tcp(segment, tcp),
        }
    }

    fn count(&mut self, segment: &Segment<'_>, flags: Option<[u8; 2]>) {
        let seconds = (segment.time / 1_000_000_000) as u32;
        let counts = self
            .counts
            .entry((
                seconds / HOUR,
                self.stored(segment.client).addr(),
                segment.service,
            ))
            .or_default();
        let mut one = Counts {
            last_seen: seconds,
            ..Counts::default()
        };
        if segment.from_client {
            (one.queries, one.tcp_queries) = (1, segment.tcp.is_some().into());
            self.totals.queries[usize::from(segment.service.is_ipv6())] += 1;
            self.totals.udp_queries += u64::from(segment.tcp.is_none());
        } else {
            one.replies = 1;
            one.good_replies = flags.is_some_and(|[_, codes]| codes & 0x0f == 0).into();
            one.truncated_replies = flags.is_some_and(|[flags, _]| flags & 0x02 != 0).into();
            self.totals.replies += 1;
            self.totals.unread_replies += u64::from(flags.is_none());
        }
        counts.add(&one);
    }

    fn take_tcp(&mut self, segment: &Segment<'_>, tcp: Tcp) {
        if self.connections[0].len() >= GENERATION
            || segment.time.abs_diff(self.generation_start) > GENERATION_NS
        {
            let is_young = |connection: &&Connection| {
                last_step(connection.handshake)
                    .is_some_and(|time| segment.time.abs_diff(time) < LONGEST_NS / 10)
            };
            self.totals.forgotten_handshakes +=
                self.connections[1].values().filter(is_young).count() as u64;
            self.connections.swap(0, 1);
            self.connections[0].clear();
            self.generation_start = segment.time;
        }
        let (key, client) = (
            (segment.client, segment.client_port, segment.service),
            self.stored(segment.client),
        );
        let mut connection = match self.connections[0]
            .get(&key)
            .copied()
            .or_else(|| self.connections[1].remove(&key))
        {
            Some(connection) => connection,
            None => Connection {
                handshake: self.inherit(client, segment),
                ..Connection::default()
            },
        };
        match handshake::step(
            &mut connection.handshake,
            tcp,
            segment.from_client,
            segment.time,
        ) {
            Some(Outcome::Timed(nanos)) => {
                self.totals.samples += 1;
                self.totals.server_side_handshakes += u64::from(nanos >= handshake::REMOTE_NS);
                self.samples.push(Sample {
                    time: segment.time / 1000,
                    client,
                    service: segment.service,
                    rtt: Rtt::from_duration(Duration::from_nanos(nanos)),
                });
            }
            Some(Outcome::Repeated) => self.totals.repeated_handshakes += 1,
            Some(Outcome::AtClient) => self.totals.client_side_handshakes += 1,
            None => {}
        }
        if tcp.is_syn
            && segment.from_client
            && matches!(connection.handshake, Handshake::Opened { .. })
        {
            connection.streams = Default::default();
        }
        let (stream, start) = (
            &mut connection.streams[usize::from(segment.from_client)],
            tcp.sequence.wrapping_add(tcp.is_syn.into()),
        );
        stream.read(
            start,
            segment.data,
            segment.length,
            segment.from_client,
            |flags| self.count(segment, flags),
        );
        self.connections[0].insert(key, connection);
    }

    fn inherit(&mut self, client: IpNet, segment: &Segment<'_>) -> Handshake {
        let Some(state) = self
            .inherited
            .remove(&(client, segment.client_port, segment.service))
        else {
            return Handshake::Over;
        };
        self.taken_over.push(OpenHandshake {
            client,
            client_port: segment.client_port,
            service: segment.service,
            state: Handshake::Over,
        });
        state
    }

    pub(crate) fn is_full(&self) -> bool {
        self.counts.len() >= MAX_ROWS || self.samples.len() >= MAX_ROWS
    }

    /// Hands on what it has, sorted by time. A later row may be for the same client and hour.
    pub(crate) fn drain(&mut self) -> (Vec<Sample>, Vec<CountRow>) {
        let mut counts = Vec::from_iter(self.counts.drain());
        counts.sort_unstable_by_key(|entry| entry.0);
        self.samples.sort_by_key(|sample| sample.time);
        let rows = counts
            .into_iter()
            .map(|((_, client, service), counts)| CountRow {
                client: self.stored(client),
                service,
                counts,
            })
            .collect();
        (std::mem::take(&mut self.samples), rows)
    }

    /// What a capture that follows at `end` needs: the open handshakes, and those of earlier ones that are no longer.
    pub(crate) fn open_handshakes(&self, end: u64) -> Vec<OpenHandshake> {
        let is_open = |state| {
            state != Handshake::Over
                && last_step(state).is_none_or(|time| end.saturating_sub(time) <= LONGEST_NS)
        };
        let all = self
            .connections
            .iter()
            .flatten()
            .filter(|(_, connection)| is_open(connection.handshake));
        let mut open: Vec<_> = all
            .map(
                |(&(client, client_port, service), connection)| OpenHandshake {
                    client: self.stored(client),
                    client_port,
                    service,
                    state: connection.handshake,
                },
            )
            .collect();
        open.sort_unstable_by_key(|open| (last_step(open.state), open.client, open.client_port));
        self.taken_over
            .iter()
            .copied()
            .chain(open.drain(open.len().saturating_sub(MAX_OPEN)..))
            .collect()
    }
}
