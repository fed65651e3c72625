//! The packets of classic Paris traces, in which all that a load balancer hashes stays the same.

use std::net::IpAddr;

use etherparse::{
    IcmpEchoHeader, Icmpv4Header, Icmpv4Type, Icmpv6Header, Icmpv6Type, Ipv4HeaderSlice, UdpHeader,
};

/// The first port of traceroute's range, where nothing listens.
const TRACE_PORT: u16 = 33434;

/// ICMP's type, code and checksum, which stand before an echo's identifier and sequence number.
const ICMP_PREFIX_BYTES: usize = 4;

pub(super) fn udp_probe(source: IpAddr, target: IpAddr, port: u16, id: u16) -> Option<Vec<u8>> {
    // The id and its complement sum to a constant, so the checksum does not change between probes.
    let payload = [id.to_be_bytes(), (!id).to_be_bytes()].concat();
    let mut header = UdpHeader::without_ipv4_checksum(port, TRACE_PORT, payload.len()).ok()?;
    header.checksum = match (source, target) {
        (IpAddr::V4(from), IpAddr::V4(to)) => header
            .calc_checksum_ipv4_raw(from.octets(), to.octets(), &payload)
            .ok()?,
        (IpAddr::V6(from), IpAddr::V6(to)) => header
            .calc_checksum_ipv6_raw(from.octets(), to.octets(), &payload)
            .ok()?,
        _ => return None,
    };
    Some([&header.to_bytes()[..], &payload].concat())
}

/// The id in a quoted UDP probe: `None` if it is another flow's, `Some(None)` if the quote is short.
pub(super) fn quoted_udp_id(quote: &[u8], port: u16) -> Option<Option<u16>> {
    let (header, payload) = UdpHeader::from_slice(quote).ok()?;
    let is_ours = header.source_port == port && header.destination_port == TRACE_PORT;
    is_ours.then(|| payload.first_chunk().copied().map(u16::from_be_bytes))
}

/// The sequence number is the id, and the payload makes up for it in the checksum.
pub(super) fn echo_probe(target: IpAddr, flow: u16, id: u16) -> Option<Vec<u8>> {
    let echo = IcmpEchoHeader { id: flow, seq: id };
    let payload = [(!id).to_be_bytes(), [0; 2]].concat();
    let header = if target.is_ipv4() {
        let header = Icmpv4Header::with_checksum(Icmpv4Type::EchoRequest(echo), &payload);
        header.to_bytes().to_vec()
    } else {
        // The kernel fills in ICMPv6 checksums.
        let header = Icmpv6Header::new(Icmpv6Type::EchoRequest(echo));
        header.to_bytes().to_vec()
    };
    Some([header, payload].concat())
}

/// The id in a quoted echo request of this flow.
pub(super) fn quoted_echo_id(quote: &[u8], flow: u16) -> Option<u16> {
    let echo = IcmpEchoHeader::from_bytes(*quote.get(ICMP_PREFIX_BYTES..)?.first_chunk()?);
    (echo.id == flow).then_some(echo.seq)
}

/// The id in an echo reply. IPv4 raw sockets deliver the IP header, which may have options.
pub(super) fn echo_reply_id(bytes: &[u8], from: IpAddr, flow: u16) -> Option<u16> {
    let (icmp, reply_type) = match from {
        IpAddr::V4(_) => {
            let header = Ipv4HeaderSlice::from_slice(bytes).ok()?.slice();
            (&bytes[header.len()..], etherparse::icmpv4::TYPE_ECHO_REPLY)
        }
        IpAddr::V6(_) => (bytes, etherparse::icmpv6::TYPE_ECHO_REPLY),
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
