//! The UDP and TCP headers of DNS packets. They are read by hand, since a snap length may cut them anywhere.

use super::packet::Packet;
use crate::model::{Segment, Tcp};

const TCP: u8 = 6;
const UDP: u8 = 17;

const DNS_HEADER_BYTES: usize = 12;

/// Packets that are neither from nor to `port`, and datagrams that are no DNS, give nothing.
pub(crate) fn parse<'a>(packet: &Packet<'a>, time: u64, port: u16) -> Option<Segment<'a>> {
    let bytes = packet.payload;
    let (&[a, b, c, d], _) = bytes
        .split_first_chunk()
        .filter(|_| matches!(packet.protocol, TCP | UDP))?;
    let (from_port, to_port) = (u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d]));
    if from_port != port && to_port != port {
        return None;
    }
    let (tcp, header_bytes, from_client) = if packet.protocol == UDP {
        // Old resolvers send from port 53 too, and then only the QR bit tells the direction.
        let is_query = bytes
            .get(10)
            .map_or(to_port == port, |flags| flags & 0x80 == 0);
        if port != if is_query { to_port } else { from_port }
            || packet.length < 8 + DNS_HEADER_BYTES
        {
            return None;
        }
        (None, 8, is_query)
    } else {
        let header: &[u8; 14] = bytes.first_chunk()?;
        let (word, flags) = (
            |at: usize| u32::from_be_bytes([0, 1, 2, 3].map(|byte| header[at + byte])),
            header[13],
        );
        let tcp = Tcp {
            sequence: word(4),
            acknowledged: (flags & 0x10 != 0).then(|| word(8)),
            is_syn: flags & 0x02 != 0,
            is_last: flags & 0x05 != 0,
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
