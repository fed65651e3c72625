//! The packets of classic Paris traces, in which all that a load balancer hashes stays the same.

use std::net::IpAddr;

use pnet_packet::icmp::echo_request::{EchoRequestPacket, MutableEchoRequestPacket};
use pnet_packet::icmp::{IcmpType, IcmpTypes};
use pnet_packet::icmpv6::Icmpv6Types;
use pnet_packet::udp::{self, MutableUdpPacket, UdpPacket};
use pnet_packet::{Packet, util};

use crate::formats::wire::echo::{CHECKSUM_WORD, ipv4_header_length};

/// The first port of traceroute's range, where nothing listens.
const TRACE_PORT: u16 = 33434;

/// A header of UDP or of an echo, and four bytes.
const PROBE_BYTES: u16 = 12;

pub(super) fn udp_probe(source: IpAddr, target: IpAddr, port: u16, id: u16) -> Option<Vec<u8>> {
    let mut probe = MutableUdpPacket::owned(vec![0; PROBE_BYTES.into()])?;
    probe.set_source(port);
    probe.set_destination(TRACE_PORT);
    probe.set_length(PROBE_BYTES);
    // The id and its complement sum to a constant, so the checksum does not change between probes.
    probe.set_payload(&[id.to_be_bytes(), (!id).to_be_bytes()].concat());
    let checksum = match (source, target) {
        (IpAddr::V4(from), IpAddr::V4(to)) => udp::ipv4_checksum(&probe.to_immutable(), &from, &to),
        (IpAddr::V6(from), IpAddr::V6(to)) => udp::ipv6_checksum(&probe.to_immutable(), &from, &to),
        _ => return None,
    };
    // Zero would mean that there is none (RFC 768).
    probe.set_checksum(if checksum == 0 { u16::MAX } else { checksum });
    Some(probe.packet().to_vec())
}

/// The id in a quoted UDP probe: `None` if it is another flow's, `Some(None)` if the quote is short.
pub(super) fn quoted_udp_id(quote: &[u8], port: u16) -> Option<Option<u16>> {
    let probe = UdpPacket::new(quote)?;
    let is_ours = probe.get_source() == port && probe.get_destination() == TRACE_PORT;
    is_ours.then(|| {
        probe
            .payload()
            .first_chunk()
            .copied()
            .map(u16::from_be_bytes)
    })
}

/// The sequence number is the id, and the payload makes up for it in the checksum.
pub(super) fn echo_probe(target: IpAddr, flow: u16, id: u16) -> Option<Vec<u8>> {
    // An echo has the same layout in both versions of ICMP.
    let mut probe = MutableEchoRequestPacket::owned(vec![0; PROBE_BYTES.into()])?;
    probe.set_identifier(flow);
    probe.set_sequence_number(id);
    probe.set_payload(&(!id).to_be_bytes());
    if target.is_ipv4() {
        probe.set_icmp_type(IcmpTypes::EchoRequest);
        probe.set_checksum(util::checksum(probe.packet(), CHECKSUM_WORD));
    } else {
        // The kernel fills in ICMPv6 checksums.
        probe.set_icmp_type(IcmpType(Icmpv6Types::EchoRequest.0));
    }
    Some(probe.packet().to_vec())
}

/// The id in a quoted echo request of this flow.
pub(super) fn quoted_echo_id(quote: &[u8], flow: u16) -> Option<u16> {
    let echo = EchoRequestPacket::new(quote)?;
    (echo.get_identifier() == flow).then(|| echo.get_sequence_number())
}

/// The id in an echo reply. IPv4 raw sockets deliver the IP header, which may have options.
pub(super) fn echo_reply_id(bytes: &[u8], from: IpAddr, flow: u16) -> Option<u16> {
    let (icmp, reply_type) = match from {
        IpAddr::V4(_) => (&bytes[ipv4_header_length(bytes)?..], IcmpTypes::EchoReply.0),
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

    #[test]
    fn another_library_computes_the_same_checksums() {
        let (source, target) = ([198, 18, 0, 1], [192, 0, 2, 53]);
        // One of the ports gives a sum of zero.
        for port in 0..=u16::MAX {
            let probe = udp_probe(source.into(), target.into(), port, 7).unwrap();
            let (header, payload) = etherparse::UdpHeader::from_slice(&probe).unwrap();
            assert_eq!(
                header.calc_checksum_ipv4_raw(source, target, payload),
                Ok(header.checksum)
            );
        }
        let probe = echo_probe(target.into(), 9, 7).unwrap();
        let (header, payload) = etherparse::Icmpv4Header::from_slice(&probe).unwrap();
        assert_eq!(header.icmp_type.calc_checksum(payload), header.checksum);
    }
}
