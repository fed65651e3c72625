//! Finds the DNS messages in one direction of a TCP connection, without keeping its bytes.

/// The bytes that hold a message's length, id and flags.
const HEAD_BYTES: usize = 6;

const MIN_MESSAGE_BYTES: usize = 12;

/// A reply segment of this length or more may be the middle of a long message.
const FULL_SEGMENT_BYTES: usize = 1200;

#[derive(Clone, Copy, Default)]
pub(super) struct Framing {
    /// The sequence number after the last byte seen, once there was one.
    next: Option<u32>,
    /// What is left of the current message's body.
    skip: u16,
    head: [u8; HEAD_BYTES],
    /// How many bytes of `head` have been filled.
    head_length: u8,
}

impl Framing {
    pub(super) fn is_between_messages(&self) -> bool {
        self.skip == 0 && self.head_length == 0
    }

    /// Calls `each` for every message that starts in a segment, with its flags if captured.
    ///
    /// After a gap, a segment is taken to start a message if it looks like one.
    pub(super) fn read(
        &mut self,
        sequence: u32,
        data: &[u8],
        length: usize,
        is_query: bool,
        mut each: impl FnMut(Option<[u8; 2]>),
    ) {
        let ahead = self
            .next
            .map_or(0, |next| sequence.wrapping_sub(next) as i32);
        let mut at = ahead.min(0).unsigned_abs() as usize;
        if at >= length {
            return;
        }
        if ahead > 0 {
            self.skip = u16::try_from(ahead).map_or(0, |gap| self.skip.saturating_sub(gap));
            self.head_length = 0;
        }
        self.next = Some(sequence.wrapping_add(length as u32));
        let first = at;
        while at < length {
            if self.skip > 0 {
                let step = usize::from(self.skip).min(length - at);
                self.skip -= step as u16;
                at += step;
                continue;
            }
            let Some(&byte) = data.get(at) else {
                // The snap length hides the rest. One message is counted for it, unless it is
                // too short to be more than a length field.
                if length - at + usize::from(self.head_length) >= MIN_MESSAGE_BYTES
                    && (at > first
                        || self.head_length > 0
                        || is_query
                        || length < FULL_SEGMENT_BYTES)
                {
                    each(None);
                }
                self.head_length = 0;
                return;
            };
            self.head[usize::from(self.head_length)] = byte;
            self.head_length += 1;
            at += 1;
            if usize::from(self.head_length) == HEAD_BYTES {
                let [high, low, _, _, flags, codes] = self.head;
                let size = u16::from_be_bytes([high, low]);
                self.head_length = 0;
                // In a real header, the Z bit is zero and the opcode is at most 6.
                if usize::from(size) < MIN_MESSAGE_BYTES
                    || (flags & 0x80 == 0) != is_query
                    || flags >> 3 & 0xf > 6
                    || codes & 0x40 != 0
                {
                    return;
                }
                self.skip = size - 4;
                each(Some([flags, codes]));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(256))]

        #[test]
        fn messages_count_once_however_they_are_cut_and_repeated(
            sizes in prop::collection::vec(12..60u8, 1..8),
            cuts in prop::collection::vec((1..50usize, 0..20usize), 100),
            start: u32,
        ) {
            let message = |&size: &u8| [vec![0, size], vec![0; size.into()]].concat();
            let stream: Vec<u8> = sizes.iter().flat_map(message).collect();
            let mut framing = Framing::default();
            let mut at = 0usize;
            let mut count = 0;
            for (step, back) in cuts.into_iter().cycle().take(stream.len()) {
                let from = at.saturating_sub(back);
                let to = stream.len().min(at + step);
                let sequence = start.wrapping_add(from as u32);
                framing.read(sequence, &stream[from..to], to - from, true, |_| count += 1);
                at = to;
            }
            prop_assert_eq!(count, sizes.len());
        }
    }
}
