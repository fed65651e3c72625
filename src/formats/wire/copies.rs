//! `tcpdump -i any` sees a packet on each interface that it passes, such as a bond and its member.

use std::collections::VecDeque;
use std::hash::BuildHasher;

use foldhash::fast::RandomState;

use super::capture::Frame;
use super::packet::Packet;

/// A copy follows within this many nanoseconds. No client repeats a packet so soon.
const WITHIN_NS: u64 = 200_000;

/// And within this many packets, which is the most that a driver hands over at once.
const WITHIN_PACKETS: usize = 64;

/// Enough to hold the ports and the checksum, and what a tunnel's header leaves of a short snap length.
const COMPARED_BYTES: usize = 20;

#[derive(Default)]
pub(crate) struct Copies {
    hasher: RandomState,
    /// The time and digest of the latest packets.
    recent: VecDeque<(u64, u64)>,
}

impl Copies {
    pub(crate) fn is_one(&mut self, frame: &Frame<'_>, packet: &Packet<'_>) -> bool {
        if !frame.link.is_cooked() {
            return false;
        }
        let start = &packet.payload[..packet.payload.len().min(COMPARED_BYTES)];
        let digest = self
            .hasher
            .hash_one((packet.from, packet.to, packet.length, start));
        let is_copy = self
            .recent
            .iter()
            .any(|&(time, other)| other == digest && time.abs_diff(frame.time) <= WITHIN_NS);
        if !is_copy {
            self.recent.truncate(WITHIN_PACKETS - 1);
            self.recent.push_front((frame.time, digest));
        }
        is_copy
    }
}
