//! Generates the captures of `demo traffic`.
//!
//! They hold six hours at five nodes, with one case of each finding:
//!
//! - Polarization: all of one giant AS goes to ams until hour 3.
//! - Shift: from hour 4 to 5, a route leak sends Europe's IPv4 to syd.
//! - Prefer-customer: one American AS goes to gru over IPv6.
//! - Distant land: one AS is far from every node.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use etherparse::PacketBuilder;
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use crate::model::number_of;

/// A node, which also stands for the region around it.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Node {
    Ams,
    Iad,
    Gru,
    Sin,
    Syd,
}

use Node::{Ams, Gru, Iad, Sin, Syd};

const NODE_NAMES: [&str; 5] = ["ams", "iad", "gru", "sin", "syd"];

/// Milliseconds from each node's region to each node.
const RTT_MS: [[f64; 5]; 5] = [
    [10.0, 90.0, 200.0, 160.0, 280.0],
    [95.0, 12.0, 125.0, 220.0, 200.0],
    [190.0, 120.0, 14.0, 320.0, 310.0],
    [160.0, 220.0, 320.0, 11.0, 95.0],
    [280.0, 200.0, 310.0, 95.0, 13.0],
];

/// 2026-01-01, in seconds.
const START: u64 = 1_767_225_600;
const SECONDS: u64 = 6 * 3600;

const FIRST_AS: u32 = 64_496;

/// For each AS, the regions of its blocks.
const ASES: [&[Node]; 12] = [
    &[Ams, Iad, Iad, Sin, Iad, Ams, Iad, Sin],
    &[Iad],
    &[Sin],
    &[Ams],
    &[Ams],
    &[Ams],
    &[Ams],
    &[Ams],
    &[Iad],
    &[Gru],
    &[Sin],
    &[Syd],
];

/// The ASes that have a problem, as indices into [`ASES`].
const POLARIZED_AS: usize = 0;
const PREFER_CUSTOMER_AS: usize = 1;
const DISTANT_AS: usize = 2;

/// The third byte of a DNS header, in a query and in an authoritative reply.
const QUERY_FLAGS: u8 = 0;
const REPLY_FLAGS: u8 = 0x84;

/// Indices into [`ASES`]. Each entry stands for a twentieth of the traffic.
const SHARES: [usize; 20] = [0, 0, 0, 0, 0, 1, 2, 3, 3, 4, 4, 5, 5, 6, 6, 7, 8, 9, 10, 11];

/// The addresses of each AS, as an iptoasn table.
pub(crate) fn origins() -> String {
    let row = |(number, _): (u16, _)| {
        let asn = FIRST_AS + u32::from(number);
        format!(
            "198.19.{}.0\t198.19.{}.255\t{asn}\tZZ\tgenerated\n\
             2001:db8:{number:x}00::\t2001:db8:{number:x}ff:ffff:ffff:ffff:ffff:ffff\
             \t{asn}\tZZ\tgenerated\n",
            8 * number,
            8 * number + 7
        )
    };
    (0..).zip(ASES).map(row).collect()
}

/// The node that a client reaches, and its RTT in milliseconds.
fn route(as_index: usize, region: Node, is_ipv6: bool, hour: u64) -> (Node, f64) {
    let node = match as_index {
        POLARIZED_AS if hour < 3 => Ams,
        PREFER_CUSTOMER_AS if is_ipv6 => Gru,
        DISTANT_AS => return (Sin, 210.0),
        _ if region == Ams && hour == 4 && !is_ipv6 => Syd,
        _ => region,
    };
    (node, RTT_MS[region as usize][node as usize])
}

fn client_address(as_index: usize, block: usize, host: u8, is_ipv6: bool) -> IpAddr {
    if is_ipv6 {
        let network = (256 * as_index + block) as u16;
        Ipv6Addr::new(0x2001, 0xdb8, network, 0, 0, 0, 0, host.into()).into()
    } else {
        Ipv4Addr::new(198, 19, (8 * as_index + block) as u8, host).into()
    }
}

fn service_address(is_ipv6: bool) -> IpAddr {
    if is_ipv6 {
        IpAddr::from([0x2001, 0xdb8, 0xffff, 0, 0, 0, 0, 0x53])
    } else {
        IpAddr::from([192, 0, 2, 53])
    }
}

/// The kinds of packet in an exchange. Both sides of a TCP connection start at sequence number 0.
#[derive(Clone, Copy)]
enum PacketKind {
    Udp,
    Syn,
    SynAck,
    FirstData { acknowledged: u32 },
}

fn packet(from: SocketAddr, to: SocketAddr, kind: PacketKind, payload: &[u8]) -> Vec<u8> {
    let ip = match (from.ip(), to.ip()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => PacketBuilder::ipv4(from.octets(), to.octets(), 64),
        (from, to) => PacketBuilder::ipv6(
            number_of(from).to_be_bytes(),
            number_of(to).to_be_bytes(),
            64,
        ),
    };
    let mut bytes = Vec::new();
    let written = match kind {
        PacketKind::Udp => ip.udp(from.port(), to.port()).write(&mut bytes, payload),
        PacketKind::Syn => ip
            .tcp(from.port(), to.port(), 0, 65_535)
            .syn()
            .write(&mut bytes, payload),
        PacketKind::SynAck => ip
            .tcp(from.port(), to.port(), 0, 65_535)
            .syn()
            .ack(1)
            .write(&mut bytes, payload),
        PacketKind::FirstData { acknowledged } => ip
            .tcp(from.port(), to.port(), 1, 65_535)
            .ack(acknowledged)
            .write(&mut bytes, payload),
    };
    written.expect("a short packet always fits");
    bytes
}

/// A DNS message with the question `example SOA`.
fn message(flags: u8) -> Vec<u8> {
    let header = [0, 1, flags, 0, 0, 1, 0, 0, 0, 0, 0, 0];
    [&header[..], b"\x07example\0\0\x06\0\x01"].concat()
}

/// The message with its length before it, as TCP carries it.
fn framed_message(flags: u8) -> Vec<u8> {
    let message = message(flags);
    [vec![0, message.len() as u8], message].concat()
}

struct TimedPacket {
    time_us: u64,
    bytes: Vec<u8>,
}

/// A pcap file of raw IP packets.
fn pcap(mut packets: Vec<TimedPacket>) -> Vec<u8> {
    packets.sort_by_key(|packet| packet.time_us);
    // Magic number, version 2.4, two unused words, snap length and link type.
    let header = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, 101];
    let mut file = Vec::from_iter(header.into_iter().flat_map(u32::to_le_bytes));
    for TimedPacket { time_us, bytes } in packets {
        let length = bytes.len() as u64;
        for word in [time_us / 1_000_000, time_us % 1_000_000, length, length] {
            file.extend((word as u32).to_le_bytes());
        }
        file.extend(bytes);
    }
    file
}

/// Each node's name and its pcap file. They are the same on every run.
pub(crate) fn captures() -> impl Iterator<Item = (&'static str, Vec<u8>)> {
    let mut random = ChaCha8Rng::seed_from_u64(1);
    let mut nodes = NODE_NAMES.map(|_| Vec::new());
    // There are four queries a second.
    for tick in 0..4 * SECONDS {
        let as_index = SHARES[random.random_range(0..SHARES.len())];
        let block: usize = random.random_range(0..8);
        let is_ipv6 = random.random_bool(0.3);
        let host = random.random_range(1..5u8);
        let port = random.random_range(1024..=u16::MAX);
        let client = SocketAddr::new(client_address(as_index, block, host, is_ipv6), port);
        let service = SocketAddr::new(service_address(is_ipv6), 53);
        let region = ASES[as_index][block % ASES[as_index].len()];
        let (node, ms) = route(as_index, region, is_ipv6, tick / 4 / 3600);
        let start_us = START * 1_000_000 + tick * 250_000;
        let rtt_us = (ms * random.random_range(900.0..1150.0)) as u64;
        let mut add = |delay_us: u64, from, to, kind, payload: &[u8]| {
            nodes[node as usize].push(TimedPacket {
                time_us: start_us + delay_us,
                bytes: packet(from, to, kind, payload),
            })
        };
        // Two hosts in each block sometimes use TCP, and two never do.
        if host > 2 || random.random_bool(0.6) {
            add(0, client, service, PacketKind::Udp, &message(QUERY_FLAGS));
            add(80, service, client, PacketKind::Udp, &message(REPLY_FLAGS));
        } else {
            let query = framed_message(QUERY_FLAGS);
            let reply = framed_message(REPLY_FLAGS);
            let data_after = |received: usize| PacketKind::FirstData {
                acknowledged: 1 + received as u32,
            };
            add(0, client, service, PacketKind::Syn, &[]);
            add(20, service, client, PacketKind::SynAck, &[]);
            add(20 + rtt_us, client, service, data_after(0), &query);
            add(
                99 + rtt_us,
                service,
                client,
                data_after(query.len()),
                &reply,
            );
        }
    }
    NODE_NAMES.into_iter().zip(nodes.map(pcap))
}
