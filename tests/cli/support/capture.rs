//! Writes packet captures.

use std::net::IpAddr;

/// An IP packet around a payload. Nothing that reads it checks a checksum.
pub fn ip(from: &str, to: &str, protocol: u8, payload: &[u8]) -> Vec<u8> {
    let length = payload.len() as u16;
    let header = match (from.parse().unwrap(), to.parse().unwrap()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => [
            &[0x45, 0][..],
            &(20 + length).to_be_bytes(),
            &[0, 0, 0, 0, 64, protocol, 0, 0],
            &from.octets(),
            &to.octets(),
        ]
        .concat(),
        (IpAddr::V6(from), IpAddr::V6(to)) => [
            &[0x60, 0, 0, 0][..],
            &length.to_be_bytes(),
            &[protocol, 64],
            &from.octets(),
            &to.octets(),
        ]
        .concat(),
        _ => panic!("{from} and {to} are of two families"),
    };
    [&header, payload].concat()
}

/// A pcap file of frames, each with its time in microseconds.
pub fn pcap_of(link_type: u32, frames: &[(u64, Vec<u8>)]) -> Vec<u8> {
    let words = |words: &[u32]| {
        words
            .iter()
            .flat_map(|word| word.to_le_bytes())
            .collect::<Vec<_>>()
    };
    let mut file = words(&[0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, link_type]);
    for (time, frame) in frames {
        let length = frame.len() as u32;
        file.extend(words(&[
            (time / 1_000_000) as u32,
            (time % 1_000_000) as u32,
            length,
            length,
        ]));
        file.extend(frame);
    }
    file
}

/// The same, of raw IP packets.
pub fn pcap(packets: &[(u64, Vec<u8>)]) -> Vec<u8> {
    pcap_of(101, packets)
}

pub const SECOND: u64 = 1_000_000;

/// 2026-01-01, in microseconds.
pub const START: u64 = 1_767_225_600 * SECOND;

pub type Packets = Vec<(u64, Vec<u8>)>;

fn service_for(client: &str) -> &'static str {
    if client.contains(':') {
        "2001:db8:ffff::53"
    } else {
        "192.0.2.53"
    }
}

/// A DNS message with these flags.
pub fn message(flags: u16) -> Vec<u8> {
    [
        &[0, 1][..],
        &flags.to_be_bytes(),
        &[0, 1, 0, 0, 0, 0, 0, 0],
        b"\x07example\0\0\x06\0\x01",
    ]
    .concat()
}

fn between(client: &str, port: u16, from_client: bool, protocol: u8, rest: &[u8]) -> Vec<u8> {
    let mut ends = [(client, port), (service_for(client), 53)];
    ends.rotate_left(usize::from(!from_client));
    ip(
        ends[0].0,
        ends[1].0,
        protocol,
        &[&ends[0].1.to_be_bytes(), &ends[1].1.to_be_bytes(), rest].concat(),
    )
}

/// A query over UDP, or with the QR flag a reply.
pub fn udp(client: &str, flags: u16) -> Vec<u8> {
    let payload = message(flags);
    between(
        client,
        4000,
        flags < 0x8000,
        17,
        &[
            &(8 + payload.len() as u16).to_be_bytes(),
            &[0, 0],
            &payload[..],
        ]
        .concat(),
    )
}

pub fn tcp(
    client: &str,
    port: u16,
    from_client: bool,
    [sequence, acknowledged]: [u32; 2],
    flags: u8,
    data: &[u8],
) -> Vec<u8> {
    between(
        client,
        port,
        from_client,
        6,
        &[
            &sequence.to_be_bytes()[..],
            &acknowledged.to_be_bytes(),
            &[0x50, flags, 255, 255, 0, 0, 0, 0],
            data,
        ]
        .concat(),
    )
}

/// SYN, SYN-ACK and ACK as the server sees them, and then a query.
pub fn connection(time: u64, client: &str, port: u16, rtt_ms: f64) -> Packets {
    let (first, acked) = (
        time as u32 / 2,
        time + 20 + (rtt_ms * 1000.0).round() as u64,
    );
    let query = [vec![0, message(0).len() as u8], message(0)].concat();
    vec![
        (time, tcp(client, port, true, [first, 0], 0x02, &[])),
        (
            time + 20,
            tcp(client, port, false, [7, first + 1], 0x12, &[]),
        ),
        (acked, tcp(client, port, true, [first + 1, 8], 0x10, &[])),
        (
            acked + 10,
            tcp(client, port, true, [first + 1, 8], 0x18, &query),
        ),
    ]
}

pub fn sorted(mut packets: Packets) -> Packets {
    packets.sort_by_key(|packet| packet.0);
    packets
}
