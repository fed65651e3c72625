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
