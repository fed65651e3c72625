//! Turns one capture's packets into handshake samples and hourly counts, in bounded memory.
//!
//! Connections are tracked in two generations of fixed size, so a SYN flood evicts old handshakes
//! and takes no more memory.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use serde::Serialize;

use super::framing::Framing;
pub(crate) use super::handshake::MAX_HANDSHAKE_NS;
use super::handshake::{self, Outcome};
use crate::model::{
    Block, CountRow, Counts, Family, HOUR, Handshake, OpenHandshake, Rtt, Sample, Segment,
    StoredQuery, Tcp,
};

/// Connections are kept in a young and an old generation, so that a flood cannot exhaust memory.
/// Each holds at most this many, in about 30 MB.
const GENERATION: usize = 200_000;

/// A connection that has been silent for two generations of this many nanoseconds is forgotten.
const GENERATION_NS: u64 = 3 * MAX_HANDSHAKE_NS;

/// The tracker asks to be drained when it has this many rows.
const MAX_ROWS: usize = 200_000;

/// At most this many open handshakes are passed on to the next capture.
const MAX_OPEN: usize = 10_000;

/// DNS over TLS or QUIC, and over HTTPS. On another port, TLS is known by its records.
const ENCRYPTED_PORTS: [u16; 2] = [853, 443];

/// Senders choose these keys, so the hasher is seeded at random.
pub(super) type SeededMap<K, V> = HashMap<K, V, foldhash::fast::RandomState>;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct ConnectionKey {
    client: IpAddr,
    client_port: u16,
    service: IpAddr,
}

#[derive(Clone, Copy, Default)]
struct Connection {
    handshake: Handshake,
    to_client: Framing,
    from_client: Framing,
    is_encrypted: bool,
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub(crate) struct Totals {
    /// By family.
    #[serde(skip)]
    pub(crate) queries: [u64; 2],
    #[serde(skip)]
    pub(crate) packets_to_clients: u64,
    #[serde(skip)]
    pub(crate) packets_from_clients: u64,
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
    /// Handshakes whose packets all have one timestamp.
    pub(crate) untimed_handshakes: u64,
    /// Packets that were captured again on another interface.
    pub(crate) copies: u64,
    pub(crate) encrypted_packets: u64,
    /// Replies whose flags the snap length cut off.
    pub(crate) unread_replies: u64,
}

impl Totals {
    /// Whether the capture was taken at a client.
    ///
    /// A server also opens connections, as for zone transfers. So client-side handshakes only mark
    /// a client if there are next to no server-side ones.
    pub(crate) fn is_at_client(&self) -> bool {
        self.client_side_handshakes > self.samples
            && self.server_side_handshakes <= 1 + self.client_side_handshakes / 100
    }
}

#[derive(Default)]
pub(crate) struct Tracker {
    keeps_blocks: bool,
    is_port_encrypted: bool,
    young: SeededMap<ConnectionKey, Connection>,
    old: SeededMap<ConnectionKey, Connection>,
    generation_start: u64,
    /// The handshakes that earlier captures left open, by client, port and service.
    inherited: SeededMap<(IpNet, u16, IpAddr), Handshake>,
    /// The inherited handshakes that this capture has continued, marked as over.
    taken_over: Vec<OpenHandshake>,
    /// By hour, client and service.
    counts: SeededMap<(u32, IpAddr, IpAddr), Counts>,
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
    /// If `inherited` has two entries for one handshake, the later one counts.
    pub(crate) fn new(
        keeps_blocks: bool,
        port: u16,
        inherited: impl Iterator<Item = OpenHandshake>,
    ) -> Self {
        let inherited = inherited
            .map(|open| ((open.client, open.client_port, open.service), open.state))
            .collect();
        Self {
            keeps_blocks,
            is_port_encrypted: ENCRYPTED_PORTS.contains(&port),
            inherited,
            ..Self::default()
        }
    }

    /// The client as the store keeps it: its address or its block.
    fn stored(&self, client: IpAddr) -> IpNet {
        if self.keeps_blocks {
            Block::of(client).prefix()
        } else {
            client.into()
        }
    }

    pub(crate) fn take(&mut self, segment: &Segment<'_>) {
        if segment.from_client {
            self.totals.packets_from_clients += 1;
        } else {
            self.totals.packets_to_clients += 1;
        }
        match segment.tcp {
            None if self.is_port_encrypted => self.totals.encrypted_packets += 1,
            None => self.count(
                segment,
                segment.data.get(2..4).map(|flags| [flags[0], flags[1]]),
            ),
            Some(tcp) => self.take_tcp(segment, tcp),
        }
    }

    pub(crate) fn take_query(&mut self, query: &StoredQuery) {
        let tcp = Tcp {
            sequence: 0,
            acknowledged: None,
            is_syn: false,
            is_last: false,
        };
        let mut segment = Segment {
            time: query.time * 1000,
            client: query.client,
            client_port: 0,
            service: query.service,
            from_client: true,
            tcp: query.is_tcp.then_some(tcp),
            data: &[],
            length: 0,
        };
        self.count(&segment, None);
        if query.reply_flags.is_some() {
            segment.from_client = false;
            self.count(&segment, query.reply_flags);
        }
        if let Some(rtt) = query.rtt {
            self.totals.samples += 1;
            let client = self.stored(query.client);
            self.samples.push(Sample {
                time: query.time,
                client,
                service: query.service,
                rtt,
            });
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
            one.queries = 1;
            one.tcp_queries = segment.tcp.is_some().into();
            self.totals.queries[Family::of(segment.service)] += 1;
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
        if self.young.len() >= GENERATION
            || segment.time.abs_diff(self.generation_start) > GENERATION_NS
        {
            let is_young = |connection: &&Connection| {
                last_step(connection.handshake)
                    .is_some_and(|time| segment.time.abs_diff(time) < MAX_HANDSHAKE_NS / 10)
            };
            self.totals.forgotten_handshakes += self.old.values().filter(is_young).count() as u64;
            std::mem::swap(&mut self.young, &mut self.old);
            self.young.clear();
            self.generation_start = segment.time;
        }
        let key = ConnectionKey {
            client: segment.client,
            client_port: segment.client_port,
            service: segment.service,
        };
        let client = self.stored(segment.client);
        let mut connection = match self
            .young
            .get(&key)
            .copied()
            .or_else(|| self.old.remove(&key))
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
            Some(Outcome::Untimed) => self.totals.untimed_handshakes += 1,
            Some(Outcome::AtClient) => self.totals.client_side_handshakes += 1,
            None => {}
        }
        if tcp.is_syn
            && segment.from_client
            && matches!(connection.handshake, Handshake::Opened { .. })
        {
            connection.to_client = Framing::default();
            connection.from_client = Framing::default();
            connection.is_encrypted = false;
        }
        // Read as DNS, the head of a TLS record would announce a query of over 5,000 bytes.
        connection.is_encrypted |= self.is_port_encrypted
            || segment.from_client
                && connection.from_client.is_between_messages()
                && matches!(segment.data, [0x14..=0x17, 3, 0..=4, ..]);
        if connection.is_encrypted {
            self.totals.encrypted_packets += u64::from(segment.length > 0);
            self.young.insert(key, connection);
            return;
        }
        let stream = if segment.from_client {
            &mut connection.from_client
        } else {
            &mut connection.to_client
        };
        let start = tcp.sequence.wrapping_add(tcp.is_syn.into());
        stream.read(
            start,
            segment.data,
            segment.length,
            segment.from_client,
            |flags| self.count(segment, flags),
        );
        self.young.insert(key, connection);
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

    /// Takes out the samples and counts so far, sorted by time.
    ///
    /// A later call may return another row for the same client and hour.
    pub(crate) fn drain(&mut self) -> (Vec<Sample>, Vec<CountRow>) {
        let mut counts = Vec::from_iter(self.counts.drain());
        counts.sort_unstable_by_key(|&(key, _)| key);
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

    /// The handshakes to pass on to a capture that starts at `end`, in nanoseconds.
    ///
    /// Inherited ones that this capture continued are included as over, so that they are not
    /// inherited a second time.
    pub(crate) fn open_handshakes(&self, end: u64) -> Vec<OpenHandshake> {
        let is_open = |state| {
            state != Handshake::Over
                && last_step(state).is_none_or(|time| end.saturating_sub(time) <= MAX_HANDSHAKE_NS)
        };
        let all = self
            .young
            .iter()
            .chain(&self.old)
            .filter(|(_, connection)| is_open(connection.handshake));
        let mut open: Vec<_> = all
            .map(|(key, connection)| OpenHandshake {
                client: self.stored(key.client),
                client_port: key.client_port,
                service: key.service,
                state: connection.handshake,
            })
            .collect();
        open.sort_unstable_by_key(|open| (last_step(open.state), open.client, open.client_port));
        self.taken_over
            .iter()
            .copied()
            .chain(open.drain(open.len().saturating_sub(MAX_OPEN)..))
            .collect()
    }
}
