//! The packets of classic Paris traces, in which all that a load balancer hashes stays the same.

use std::net::IpAddr;

use pnet::packet::icmp::IcmpTypes;
use pnet::packet::icmp::echo_request::{EchoRequestPacket, MutableEchoRequestPacket};
use pnet::packet::icmpv6::Icmpv6Types;
use pnet::packet::ipv4::Ipv4Packet;
use pnet::packet::udp::{self, MutableUdpPacket, UdpPacket};
use pnet::packet::{Packet, util};

/// The first port of traceroute's range, where nothing listens.
const TRACE_PORT: u16 = 33434;

/// A header of eight bytes, and the probe's id with its complement.
const PACKET_BYTES: usize = 12;

/// The id and its complement sum to a constant, so the checksum does not change between probes.
fn payload(id: u16) -> Vec<u8> {
    [id.to_be_bytes(), (!id).to_be_bytes()].concat()
}

pub(super) fn udp_probe(source: IpAddr, target: IpAddr, port: u16, id: u16) -> Option<Vec<u8>> {
    let mut packet = MutableUdpPacket::owned(vec![0; PACKET_BYTES])?;
    packet.set_source(port);
    packet.set_destination(TRACE_PORT);
    packet.set_length(PACKET_BYTES as u16);
    packet.set_payload(&payload(id));
    let checksum = match (source, target) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            udp::ipv4_checksum(&packet.to_immutable(), &from, &to)
        }
        (IpAddr::V6(from), IpAddr::V6(to)) => {
            udp::ipv6_checksum(&packet.to_immutable(), &from, &to)
        }
        _ => return None,
    };
    // Zero would mean "no checksum" (RFC 768).
    packet.set_checksum(if checksum == 0 { u16::MAX } else { checksum });
    Some(packet.packet().to_vec())
}

/// The id in a quoted UDP probe: `None` if it is another flow's, `Some(None)` if the quote is short.
pub(super) fn quoted_udp_id(quote: &[u8], port: u16) -> Option<Option<u16>> {
    let packet = UdpPacket::new(quote)?;
    let ours = packet.get_source() == port && packet.get_destination() == TRACE_PORT;
    ours.then(|| {
        packet
            .payload()
            .first_chunk()
            .copied()
            .map(u16::from_be_bytes)
    })
}

/// The sequence number is the id, and the payload makes up for it in the checksum.
pub(super) fn echo_probe(target: IpAddr, flow: u16, id: u16) -> Option<Vec<u8>> {
    let mut packet = MutableEchoRequestPacket::owned(vec![0; PACKET_BYTES])?;
    packet.set_identifier(flow);
    packet.set_sequence_number(id);
    packet.set_payload(&(!id).to_be_bytes());
    if target.is_ipv4() {
        packet.set_icmp_type(IcmpTypes::EchoRequest);
        packet.set_checksum(util::checksum(packet.packet(), 1));
    } else {
        // The layout is the same, and the kernel fills in ICMPv6 checksums.
        packet.set_icmp_type(pnet::packet::icmp::IcmpType(Icmpv6Types::EchoRequest.0));
    }
    Some(packet.packet().to_vec())
}

/// The id in a quoted echo request of this flow.
pub(super) fn quoted_echo_id(quote: &[u8], flow: u16) -> Option<u16> {
    let packet = EchoRequestPacket::new(quote)?;
    (packet.get_identifier() == flow).then(|| packet.get_sequence_number())
}

/// The id in an echo reply. IPv4 raw sockets deliver the IP header, which may have options.
pub(super) fn echo_reply_id(bytes: &[u8], from: IpAddr, flow: u16) -> Option<u16> {
    let (icmp, reply_type) = match from {
        IpAddr::V4(_) => {
            let header = 4 * usize::from(Ipv4Packet::new(bytes)?.get_header_length());
            (bytes.get(header..)?, IcmpTypes::EchoReply.0)
        }
        IpAddr::V6(_) => (bytes, Icmpv6Types::EchoReply.0),
    };
    quoted_echo_id(icmp, flow).filter(|_| icmp.first() == Some(&reply_type))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_load_balancers_hash_is_the_same_for_every_probe() {
        let (source, target) = (IpAddr::from([198, 18, 0, 1]), IpAddr::from([192, 0, 2, 53]));
        let echo = |id| echo_probe(target, 9, id).unwrap();
        assert_eq!(echo(1)[..6], echo(40_000)[..6]);
        let udp = |id| udp_probe(source, target, 9, id).unwrap();
        assert_eq!(udp(1)[..8], udp(40_000)[..8]);
        assert_eq!(quoted_udp_id(&udp(7), 9), Some(Some(7)));
        assert_eq!(quoted_udp_id(&udp(7)[..8], 9), Some(None));
        assert_eq!(quoted_udp_id(&udp(7), 10), None);
    }
}
