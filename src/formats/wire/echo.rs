//! The ICMP echo of a catchment round (RFC 792, RFC 4443).
//!
//! A ping's ICMP identifier and sequence number are the low and the high half of the round number.
//! Its payload has these fields, in big-endian order:
//!
//! | bytes | |
//! |--:|---|
//! | 4 | `asc1`, whose digit is the version |
//! | 4 | the round |
//! | 8 | when it was sent, in microseconds since 1970 |
//! | 8 | the check, or zero: the start of HMAC-SHA-256 over the target (16 bytes, IPv4 mapped) and that time. Its key is HMAC-SHA-256 of the round under the secret |
//! | 4 or 16 | the target |
//! | the rest | `--url` |

use std::cell::RefCell;
use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr};

use pnet_packet::ip::IpNextHeaderProtocols;
use pnet_packet::ipv4::{Ipv4Flags, Ipv4Packet, MutableIpv4Packet};
use ring::hmac;

use crate::model::{Stamp, number_of};

/// The last byte is the payload's version.
const MAGIC: &[u8; 4] = b"asc1";

/// With this much URL, a ping still fits the least MTU that IPv4 asks of a host.
pub(crate) const MAX_URL_BYTES: usize = 200;

const HEADER_BYTES: usize = 8;

/// The ICMP and ICMPv6 message types.
const REQUEST_V4: u8 = 8;
const REPLY_V4: u8 = 0;
const REQUEST_V6: u8 = 128;
const REPLY_V6: u8 = 129;

/// Forged replies can name any round, so only this many rounds' keys are kept.
const MAX_CACHED_KEYS: usize = 100;

/// The key of one round. An agent gets only this, and so cannot forge another round's replies.
#[derive(Clone)]
pub(crate) struct RoundKey(hmac::Key);

impl RoundKey {
    pub(crate) fn derive(secret: &str, round: u32) -> Vec<u8> {
        let key = hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes());
        hmac::sign(&key, &round.to_be_bytes()).as_ref().to_vec()
    }

    pub(crate) fn new(derived: &[u8]) -> Self {
        Self(hmac::Key::new(hmac::HMAC_SHA256, derived))
    }

    /// The first eight bytes of HMAC-SHA-256 over the target and the time.
    pub(crate) fn check(&self, target: IpAddr, sent: u64) -> u64 {
        let mut message = [0; 24];
        message[..16].copy_from_slice(&number_of(target).to_be_bytes());
        message[16..].copy_from_slice(&sent.to_be_bytes());
        let tag = hmac::sign(&self.0, &message);
        u64::from_be_bytes(*tag.as_ref().first_chunk().expect("SHA-256 gives 32 bytes"))
    }
}

/// Tells real stamps from forged ones, whatever round they are of.
pub(crate) struct StampChecker {
    secret: String,
    keys: RefCell<HashMap<u32, RoundKey>>,
}

impl StampChecker {
    pub(crate) fn new(secret: String) -> Self {
        let keys = RefCell::default();
        Self { secret, keys }
    }

    pub(crate) fn is_genuine(&self, stamp: &Stamp) -> bool {
        let mut keys = self.keys.borrow_mut();
        if keys.len() == MAX_CACHED_KEYS {
            keys.clear();
        }
        let key = keys
            .entry(stamp.round)
            .or_insert_with(|| RoundKey::new(&RoundKey::derive(&self.secret, stamp.round)));
        key.check(stamp.target, stamp.sent) == stamp.check
    }
}

/// Which of an ICMP message's 16-bit words is its checksum.
pub(crate) const CHECKSUM_WORD: usize = 1;

/// Replaces `packet` by an echo request. The kernel adds ICMPv6's checksum.
pub(crate) fn write_request(packet: &mut Vec<u8>, stamp: &Stamp, url: &str) {
    let [a, b, c, d] = stamp.round.to_be_bytes();
    let kind = if stamp.target.is_ipv4() {
        REQUEST_V4
    } else {
        REQUEST_V6
    };
    packet.clear();
    // The code and the checksum are zero. The ICMP identifier holds the low half of the round and
    // the sequence number the high half, so that a capture that cuts the payload still shows it.
    packet.extend([kind, 0, 0, 0, c, d, a, b]);
    packet.extend(MAGIC);
    packet.extend([a, b, c, d]);
    packet.extend(stamp.sent.to_be_bytes());
    packet.extend(stamp.check.to_be_bytes());
    match stamp.target {
        IpAddr::V4(v4) => packet.extend(v4.octets()),
        IpAddr::V6(v6) => packet.extend(v6.octets()),
    }
    packet.extend(url.as_bytes());
    if stamp.target.is_ipv4() {
        let sum = pnet_packet::util::checksum(packet, CHECKSUM_WORD);
        packet[2..4].copy_from_slice(&sum.to_be_bytes());
    }
}

/// Puts an IPv4 header before a request, which saves the kernel time. The kernel adds its checksum.
pub(crate) fn add_ipv4_header(packet: &mut Vec<u8>, from: Ipv4Addr, to: Ipv4Addr) {
    let mut bytes = [0; Ipv4Packet::minimum_packet_size()];
    let length = bytes.len();
    let mut header = MutableIpv4Packet::new(&mut bytes).expect("it has a header's size");
    header.set_version(4);
    header.set_header_length((length / 4) as u8);
    header.set_total_length((length + packet.len()) as u16);
    // The request's checksum differs from packet to packet. Zero would ask the kernel for an id.
    header.set_identification(u16::from_be_bytes([packet[2], packet[3] | 1]));
    header.set_flags(Ipv4Flags::DontFragment);
    header.set_ttl(64);
    header.set_next_level_protocol(IpNextHeaderProtocols::Icmp);
    header.set_source(from);
    header.set_destination(to);
    packet.extend_from_slice(&bytes);
    packet.rotate_right(length);
}

/// With its options. `None` if the packet does not have all of it.
pub(crate) fn ipv4_header_length(packet: &[u8]) -> Option<usize> {
    let length = 4 * usize::from(Ipv4Packet::new(packet)?.get_header_length());
    (Ipv4Packet::minimum_packet_size()..=packet.len())
        .contains(&length)
        .then_some(length)
}

/// An echo request or reply, perhaps cut short.
pub(crate) struct Message<'a> {
    pub(crate) is_reply: bool,
    ipv4: bool,
    header: &'a [u8; HEADER_BYTES],
    payload: &'a [u8],
}

impl<'a> Message<'a> {
    pub(crate) fn parse(icmp: &'a [u8], ipv4: bool) -> Option<Self> {
        let (header, payload) = icmp.split_first_chunk()?;
        let is_reply = match (header[0], ipv4) {
            (REPLY_V4, true) | (REPLY_V6, false) => true,
            (REQUEST_V4, true) | (REQUEST_V6, false) => false,
            _ => return None,
        };
        Some(Self {
            is_reply,
            ipv4,
            header,
            payload,
        })
    }

    pub(crate) fn id(&self) -> u16 {
        u16::from_be_bytes([self.header[4], self.header[5]])
    }

    /// The round in the header, if the payload starts like a stamp.
    pub(crate) fn round(&self) -> Option<u32> {
        let [.., c, d, a, b] = *self.header;
        self.payload
            .starts_with(MAGIC)
            .then_some(u32::from_be_bytes([a, b, c, d]))
    }

    pub(crate) fn stamp(&self) -> Option<Stamp> {
        let (round, rest) = self.payload.strip_prefix(MAGIC)?.split_first_chunk()?;
        let (sent, rest) = rest.split_first_chunk()?;
        let (check, rest) = rest.split_first_chunk()?;
        Some(Stamp {
            round: u32::from_be_bytes(*round),
            target: match self.ipv4 {
                true => IpAddr::from(*rest.first_chunk::<4>()?),
                false => IpAddr::from(*rest.first_chunk::<16>()?),
            },
            sent: u64::from_be_bytes(*sent),
            check: u64::from_be_bytes(*check),
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(128))]

        #[test]
        fn a_stamp_comes_back_whole_or_not_at_all(
            round: u32,
            target: IpAddr,
            sent: u64,
            check: u64,
            kept in 0..80usize,
        ) {
            let stamp = Stamp { round, target, sent, check };
            let mut packet = Vec::new();
            write_request(&mut packet, &stamp, "https://example.net/why");
            let whole = if target.is_ipv4() { 36 } else { 48 };
            let message = Message::parse(&packet[..kept.min(packet.len())], target.is_ipv4());
            let read_stamp = message.as_ref().and_then(Message::stamp);
            let read_round = message.as_ref().and_then(Message::round);
            prop_assert_eq!(read_stamp, (kept >= whole).then_some(stamp));
            prop_assert_eq!(read_round, (kept >= 12).then_some(round));
        }
    }
}
