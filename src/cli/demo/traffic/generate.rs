//! Makes up six hours of captures at five nodes.
//!
//! One giant AS is held at ams until hour 3. From hour 4 to 5, a leak sends Europe's IPv4 to syd. One
//! American AS goes to gru over IPv6, and one AS is far from every node.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use etherparse::PacketBuilder;
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

const NODES: [&str; 5] = ["ams", "iad", "gru", "sin", "syd"];
const AMS: usize = 0;
const GRU: usize = 2;
const SIN: usize = 3;
const SYD: usize = 4;

/// Milliseconds from each node's region to each node.
const TIMES: [[f64; 5]; 5] = [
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
const ASES: [&[usize]; 12] = [
    &[0, 1, 1, 3, 1, 0, 1, 3],
    &[1],
    &[3],
    &[0],
    &[0],
    &[0],
    &[0],
    &[0],
    &[1],
    &[2],
    &[3],
    &[4],
];

/// Each AS, once for each twentieth of the traffic.
const SHARES: [usize; 20] = [0, 0, 0, 0, 0, 1, 2, 3, 3, 4, 4, 5, 5, 6, 6, 7, 8, 9, 10, 11];

/// The addresses of each AS, as an iptoasn table.
pub(super) fn origins() -> String {
    let row = |(number, _): (u16, _)| {
        let asn = FIRST_AS + u32::from(number);
        format!(
            "198.19.{}.0\t198.19.{}.255\t{asn}\tZZ\tgenerated\n2001:db8:{number:x}00::\t2001:db8:{number:x}ff:ffff:ffff:ffff:ffff:ffff\t{asn}\tZZ\tgenerated\n",
            8 * number,
            8 * number + 7
        )
    };
    (0..).zip(ASES).map(row).collect()
}

/// The node that a client reaches, and its time to it.
fn route(network: usize, region: usize, is_ipv6: bool, hour: u64) -> (usize, f64) {
    let node = match network {
        0 if hour < 3 => AMS,
        1 if is_ipv6 => GRU,
        2 => return (SIN, 210.0),
        _ if region == AMS && hour == 4 && !is_ipv6 => SYD,
        _ => region,
    };
    (node, TIMES[region][node])
}

/// TCP's flags and numbers, or `None` for UDP.
type Transport = Option<(bool, u32, Option<u32>)>;

fn packet(from: (IpAddr, u16), to: (IpAddr, u16), transport: Transport, payload: &[u8]) -> Vec<u8> {
    let ip = match (from.0, to.0) {
        (IpAddr::V4(from), IpAddr::V4(to)) => PacketBuilder::ipv4(from.octets(), to.octets(), 64),
        (from, to) => PacketBuilder::ipv6(
            crate::model::number_of(from).to_be_bytes(),
            crate::model::number_of(to).to_be_bytes(),
            64,
        ),
    };
    let mut bytes = Vec::new();
    let written = match transport {
        None => ip.udp(from.1, to.1).write(&mut bytes, payload),
        Some((is_syn, sequence, acknowledged)) => {
            let tcp = ip.tcp(from.1, to.1, sequence, 65_535);
            let tcp = if is_syn { tcp.syn() } else { tcp };
            match acknowledged {
                Some(number) => tcp.ack(number).write(&mut bytes, payload),
                None => tcp.write(&mut bytes, payload),
            }
        }
    };
    written.expect("a short packet always fits");
    bytes
}

/// A pcap file of raw IP packets, each with its time in microseconds.
fn pcap(mut packets: Vec<(u64, Vec<u8>)>) -> Vec<u8> {
    packets.sort_by_key(|packet| packet.0);
    let mut file = Vec::from_iter(
        [0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, 101]
            .into_iter()
            .flat_map(u32::to_le_bytes),
    );
    for (time, bytes) in packets {
        file.extend(
            [
                time / 1_000_000,
                time % 1_000_000,
                bytes.len() as u64,
                bytes.len() as u64,
            ]
            .into_iter()
            .flat_map(|word| (word as u32).to_le_bytes())
            .chain(bytes),
        );
    }
    file
}

pub(super) fn captures() -> impl Iterator<Item = (&'static str, Vec<u8>)> {
    let (mut random, mut nodes) = (ChaCha8Rng::seed_from_u64(1), NODES.map(|_| Vec::new()));
    let message = |flags: u8| {
        [
            &[0, 1, flags, 0, 0, 1, 0, 0, 0, 0, 0, 0][..],
            b"\x07example\0\0\x06\0\x01",
        ]
        .concat()
    };
    let framed = |flags: u8| [vec![0, message(flags).len() as u8], message(flags)].concat();
    for tick in 0..4 * SECONDS {
        let (network, block, is_ipv6) = (
            SHARES[random.random_range(0..SHARES.len())],
            random.random_range(0..8),
            random.random_bool(0.3),
        );
        // Two hosts in each block use TCP at times, and two never do.
        let (host, port) = (
            random.random_range(1..5u8),
            random.random_range(1024..=u16::MAX),
        );
        let (client, service) = match is_ipv6 {
            false => (
                IpAddr::from(Ipv4Addr::new(198, 19, (8 * network + block) as u8, host)),
                IpAddr::from([192, 0, 2, 53]),
            ),
            true => (
                Ipv6Addr::new(
                    0x2001,
                    0xdb8,
                    (256 * network + block) as u16,
                    0,
                    0,
                    0,
                    0,
                    host.into(),
                )
                .into(),
                IpAddr::from([0x2001, 0xdb8, 0xffff, 0, 0, 0, 0, 0x53]),
            ),
        };
        let (node, ms) = route(
            network,
            ASES[network][block % ASES[network].len()],
            is_ipv6,
            tick / 4 / 3600,
        );
        let (time, rtt) = (
            START * 1_000_000 + tick * 250_000,
            (ms * random.random_range(900.0..1150.0)) as u64,
        );
        let (client, service) = ((client, port), (service, 53));
        let mut add = |delay: u64, from, to, transport, payload: &[u8]| {
            nodes[node].push((time + delay, packet(from, to, transport, payload)))
        };
        if host > 2 || random.random_bool(0.6) {
            add(0, client, service, None, &message(0));
            add(80, service, client, None, &message(0x84));
        } else {
            add(0, client, service, Some((true, 0, None)), &[]);
            add(20, service, client, Some((true, 0, Some(1))), &[]);
            add(
                20 + rtt,
                client,
                service,
                Some((false, 1, Some(1))),
                &framed(0),
            );
            add(
                99 + rtt,
                service,
                client,
                Some((false, 1, Some(1 + framed(0).len() as u32))),
                &framed(0x84),
            );
        }
    }
    NODES.into_iter().zip(nodes.map(pcap))
}
