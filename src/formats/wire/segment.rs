//! The UDP and TCP headers of DNS packets.
//!
//! They are read by hand, since a snap length may cut them anywhere.

use super::packet::Packet;
use crate::model::{Segment, Tcp};

const TCP: u8 = 6;
const UDP: u8 = 17;

const UDP_HEADER_BYTES: usize = 8;
const DNS_HEADER_BYTES: usize = 12;

// The flags of TCP.
const FIN: u8 = 0x01;
const SYN: u8 = 0x02;
const RST: u8 = 0x04;
const ACK: u8 = 0x10;

/// The bit in the third byte of a DNS header that marks a response.
const QR: u8 = 0x80;

/// Returns `None` for a packet that is neither from nor to `port`, or a datagram that is not DNS.
pub(crate) fn parse<'a>(packet: &Packet<'a>, time: u64, port: u16) -> Option<Segment<'a>> {
    let bytes = packet.payload;
    let (&[a, b, c, d], _) = bytes
        .split_first_chunk()
        .filter(|_| matches!(packet.protocol, TCP | UDP))?;
    let from_port = u16::from_be_bytes([a, b]);
    let to_port = u16::from_be_bytes([c, d]);
    if from_port != port && to_port != port {
        return None;
    }
    let (tcp, header_bytes, from_client) = if packet.protocol == UDP {
        // Old resolvers send from port 53 too, and then only the QR bit tells the direction.
        let is_query = bytes
            .get(UDP_HEADER_BYTES + 2)
            .map_or(to_port == port, |flags| flags & QR == 0);
        let server_port = if is_query { to_port } else { from_port };
        if server_port != port || packet.length < UDP_HEADER_BYTES + DNS_HEADER_BYTES {
            return None;
        }
        (None, UDP_HEADER_BYTES, is_query)
    } else {
        let header: &[u8; 14] = bytes.first_chunk()?;
        let word = |at: usize| u32::from_be_bytes([0, 1, 2, 3].map(|byte| header[at + byte]));
        let flags = header[13];
        let tcp = Tcp {
            sequence: word(4),
            acknowledged: (flags & ACK != 0).then(|| word(8)),
            is_syn: flags & SYN != 0,
            is_last: flags & (FIN | RST) != 0,
        };
        if from_port == to_port {
            return None;
        }
        (
            Some(tcp),
            4 * usize::from(header[12] >> 4).max(5),
            to_port == port,
        )
    };
    let (client, client_port, service) = if from_client {
        (packet.from, from_port, packet.to)
    } else {
        (packet.to, to_port, packet.from)
    };
    Some(Segment {
        time,
        client,
        client_port,
        service,
        from_client,
        tcp,
        data: bytes.get(header_bytes..).unwrap_or_default(),
        length: packet.length.saturating_sub(header_bytes),
    })
}
