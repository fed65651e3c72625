//! From a captured frame to the payload of its IP packet.

use std::net::IpAddr;

use etherparse::{Ipv6ExtensionSlice, LaxIpSlice};

pub(crate) const ICMP: u8 = 1;
pub(crate) const ICMPV6: u8 = 58;

/// What comes before the IP header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Link {
    /// A header that names its payload with an EtherType. Both fields are offsets in the frame.
    Typed { ether_type: usize, payload: usize },
    /// A header of this many bytes, which IP always follows.
    Fixed(usize),
}

const ETHERNET: Link = Link::Typed {
    ether_type: 12,
    payload: 14,
};

/// A mirror may wrap a packet that was already in a tunnel.
const MAX_TUNNELS: usize = 3;

impl Link {
    /// Whether it is the header of `tcpdump -i any`.
    pub(super) fn is_cooked(self) -> bool {
        matches!(self, Self::Typed { .. }) && self != ETHERNET
    }

    /// By the number in tcpdump.org's list of link types.
    pub(crate) fn of(number: u32) -> Option<Self> {
        Some(match number {
            1 => ETHERNET,
            // Linux cooked capture, versions 1 and 2.
            113 => Self::Typed {
                ether_type: 14,
                payload: 16,
            },
            276 => Self::Typed {
                ether_type: 0,
                payload: 20,
            },
            // BSD loopback.
            0 | 108 => Self::Fixed(4),
            // Raw IP.
            12 | 14 | 101 | 228 | 229 => Self::Fixed(0),
            _ => return None,
        })
    }

    fn strip(self, frame: &[u8]) -> Option<&[u8]> {
        let (mut ether_type, mut payload) = match self {
            Self::Typed {
                ether_type,
                payload,
            } => (ether_type, payload),
            Self::Fixed(length) => return frame.get(length..),
        };
        loop {
            match frame.get(ether_type..ether_type + 2)? {
                [0x08, 0x00] | [0x86, 0xdd] => return frame.get(payload..),
                // VLAN tags, of 802.1Q and 802.1ad.
                [0x81 | 0x91, 0x00] | [0x88, 0xa8] => {
                    ether_type = payload + 2;
                    payload += 4;
                }
                _ => return None,
            }
        }
    }
}

/// An IP packet, or its first fragment.
pub(crate) struct Packet<'a> {
    pub(crate) from: IpAddr,
    pub(crate) to: IpAddr,
    pub(crate) protocol: u8,
    /// As far as it was captured, without the link's padding.
    pub(crate) payload: &'a [u8],
    /// The payload's length on the wire.
    pub(crate) length: usize,
}

impl<'a> Packet<'a> {
    /// Gives the innermost packet of a tunnel. Returns `None` for a fragment other than the first, since it
    /// has no ports.
    pub(crate) fn parse(link: Link, frame: &'a [u8]) -> Option<Self> {
        let mut packet = Self::parse_outer(link, frame)?;
        for _ in 0..MAX_TUNNELS {
            match packet.tunnelled() {
                Some(inner) => packet = inner,
                None => break,
            }
        }
        Some(packet)
    }

    fn tunnelled(&self) -> Option<Self> {
        let by_ether_type = |ether_type: [u8; 2], header: usize| match ether_type {
            [0x08, 0x00] | [0x86, 0xdd] => Some((Link::Fixed(0), header)),
            [0x65, 0x58] => Some((ETHERNET, header)),
            _ => None,
        };
        let (link, header) = match (self.protocol, self.payload) {
            // IPv4 and IPv6 in IP.
            (4 | 41, _) => (Link::Fixed(0), 0),
            // GRE. A checksum, a key and a sequence number each take a word.
            (47, &[flags, _, high, low, ..]) => {
                let header = 4 + 4 * (flags & 0xb0).count_ones() as usize;
                match [high, low] {
                    // ERSPAN. Type I has no sequence number and no header of its own.
                    [0x88, 0xbe] => (ETHERNET, header + if flags & 0x10 == 0 { 0 } else { 8 }),
                    [0x22, 0xeb] => (ETHERNET, header + 12),
                    ether_type => by_ether_type(ether_type, header)?,
                }
            }
            // VXLAN, to UDP port 4789 or Linux's 8472.
            (
                17,
                [_, _, 0x12, 0xb5, _, _, _, _, 0x08, ..] | [_, _, 0x21, 0x18, _, _, _, _, 0x08, ..],
            ) => (ETHERNET, 16),
            // Geneve, to UDP port 6081.
            (
                17,
                &[
                    _,
                    _,
                    0x17,
                    0xc1,
                    _,
                    _,
                    _,
                    _,
                    words @ 0..64,
                    _,
                    high,
                    low,
                    ..,
                ],
            ) => by_ether_type([high, low], 16 + 4 * usize::from(words))?,
            _ => return None,
        };
        Self::parse_outer(link, self.payload.get(header..)?)
    }

    fn parse_outer(link: Link, frame: &'a [u8]) -> Option<Self> {
        let (ip, _) = LaxIpSlice::from_slice(link.strip(frame)?).ok()?;
        let payload = ip.payload();
        let length = match &ip {
            LaxIpSlice::Ipv4(v4) if v4.header().fragments_offset().value() > 0 => return None,
            LaxIpSlice::Ipv4(v4) => {
                usize::from(v4.header().total_len()).saturating_sub(v4.header().slice().len())
            }
            LaxIpSlice::Ipv6(v6) => {
                let is_later = |header| match header {
                    Ipv6ExtensionSlice::Fragment(part) => part.fragment_offset().value() > 0,
                    _ => false,
                };
                if payload.fragmented && v6.extensions().clone().into_iter().any(is_later) {
                    return None;
                }
                usize::from(v6.header().payload_length())
                    .saturating_sub(v6.extensions().slice().len())
            }
        };
        Some(Self {
            from: ip.source_addr(),
            to: ip.destination_addr(),
            protocol: payload.ip_number.0,
            payload: payload.payload,
            // With segmentation offload, the header's length can be zero.
            length: length.max(payload.payload.len()),
        })
    }
}
