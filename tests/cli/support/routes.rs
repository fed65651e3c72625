//! Writes MRT tables (RFC 6396).

use std::net::Ipv4Addr;

use super::network::NOON;

fn record(subtype: u16, body: &[u8]) -> Vec<u8> {
    let length = body.len() as u32;
    [
        &NOON.to_be_bytes()[..],
        &[0, 13],
        &subtype.to_be_bytes(),
        &length.to_be_bytes(),
        body,
    ]
    .concat()
}

/// The record that starts a table. Peer number `n` is AS 65000 + `n`.
pub fn peer_table(peers: u16) -> Vec<u8> {
    let mut body = [&[0, 0, 0, 1, 0, 0][..], &peers.to_be_bytes()].concat();
    for peer in 0..u32::from(peers) {
        body.push(2);
        body.extend(
            [peer, 0xc612_0001 + peer, 65_000 + peer]
                .map(u32::to_be_bytes)
                .concat(),
        );
    }
    record(1, &body)
}

/// The record of one prefix, with an origin for each of the first peers.
pub fn prefix(address: Ipv4Addr, length: u8, origins: &[u32]) -> Vec<u8> {
    let mut body = vec![0, 0, 0, 0, length];
    body.extend(&address.octets()[..usize::from(length.div_ceil(8))]);
    body.extend((origins.len() as u16).to_be_bytes());
    for (peer, &origin) in (0u16..).zip(origins) {
        let path = [65_000 + u32::from(peer), 64_496, origin]
            .map(u32::to_be_bytes)
            .concat();
        let next_hop = [0x40, 3, 4, 198, 18, 0, 1];
        let attributes = [&[0x40, 1, 1, 0, 0x40, 2, 14, 2, 3][..], &path, &next_hop].concat();
        body.extend(peer.to_be_bytes());
        body.extend(NOON.to_be_bytes());
        body.extend((attributes.len() as u16).to_be_bytes());
        body.extend(attributes);
    }
    record(2, &body)
}
