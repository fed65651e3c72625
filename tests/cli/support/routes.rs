//! Writes MRT tables and updates (RFC 6396).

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

/// One update from peer number `peer`, an hour before noon. An empty path is a withdrawal, and `set` ends the path.
pub struct Update<'a> {
    pub peer: u8,
    pub prefix: (Ipv4Addr, u8),
    pub path: &'a [u32],
    pub set: &'a [u32],
    pub path_id: Option<u32>,
}

impl Update<'_> {
    pub fn record(&self) -> Vec<u8> {
        let with_length = |bytes: &[u8]| [&(bytes.len() as u16).to_be_bytes(), bytes].concat();
        let segment = |kind: u8, numbers: &[u32]| {
            let head = [kind, numbers.len() as u8]
                .into_iter()
                .filter(|_| !numbers.is_empty());
            Vec::from_iter(head.chain(numbers.iter().flat_map(|number| number.to_be_bytes())))
        };
        let ((address, length), asn) = (self.prefix, 65_000 + u32::from(self.peer));
        let mut prefix = Vec::from_iter(self.path_id.into_iter().flat_map(u32::to_be_bytes));
        prefix.extend(
            [length]
                .iter()
                .chain(&address.octets()[..usize::from(length.div_ceil(8))]),
        );
        let body = if self.path.is_empty() {
            [with_length(&prefix), with_length(&[])].concat()
        } else {
            let path = [
                segment(2, &[&[asn], self.path].concat()),
                segment(1, self.set),
            ]
            .concat();
            let attributes = [
                &[0x40, 1, 1, 0, 0x40, 2, path.len() as u8][..],
                &path,
                &[0x40, 3, 4, 198, 18, 0, 1],
            ];
            [with_length(&[]), with_length(&attributes.concat()), prefix].concat()
        };
        let session = [
            asn,
            64_511,
            1,
            0xc612_0001 + u32::from(self.peer),
            0xc612_00fe,
        ]
        .map(u32::to_be_bytes);
        let head = [
            &[0xff; 16][..],
            &(19 + body.len() as u16).to_be_bytes(),
            &[2],
        ]
        .concat();
        let message = [session.concat(), head, body].concat();
        let subtype = if self.path_id.is_some() { 9 } else { 4 };
        let head = [NOON - 3600, 16 << 16 | subtype, message.len() as u32].map(u32::to_be_bytes);
        [head.concat(), message].concat()
    }
}
