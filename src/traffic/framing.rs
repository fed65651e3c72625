//! Finds the DNS messages in one direction of a TCP connection, without keeping its bytes.

/// A message's length, id and flags.
const HEAD_BYTES: usize = 6;

const MIN_MESSAGE_BYTES: usize = 12;

#[derive(Clone, Copy, Default)]
pub(super) struct Framing {
    /// The sequence number after the last byte seen, once there was one.
    next: Option<u32>,
    /// What is left of the current message's body.
    skip: u16,
    head: [u8; HEAD_BYTES],
    have: u8,
}

impl Framing {
    /// Calls `each` with the flags of each message that starts, or without where they were not captured.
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
            (self.skip, self.have) = (
                u16::try_from(ahead).map_or(0, |gap| self.skip.saturating_sub(gap)),
                0,
            );
        }
        self.next = Some(sequence.wrapping_add(length as u32));
        let first = at;
        while at < length {
            if self.skip > 0 {
                let step = usize::from(self.skip).min(length - at);
                (self.skip, at) = (self.skip - step as u16, at + step);
                continue;
            }
            let Some(&byte) = data.get(at) else {
                // The snap length hides the rest. One message at least starts there, but for a lone length.
                if length - at + usize::from(self.have) >= MIN_MESSAGE_BYTES
                    && (at > first || self.have > 0 || is_query || length < 1200)
                {
                    each(None);
                }
                self.have = 0;
                return;
            };
            self.head[usize::from(self.have)] = byte;
            (self.have, at) = (self.have + 1, at + 1);
            if usize::from(self.have) == HEAD_BYTES {
                let [high, low, _, _, flags, codes] = self.head;
                let size = u16::from_be_bytes([high, low]);
                self.have = 0;
                // The Z bit is zero, and opcodes end at 6.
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
            let stream: Vec<u8> = sizes.iter().flat_map(|&size| [0, size].into_iter().chain(vec![0; size.into()])).collect();
            let (mut framing, mut at, mut count) = (Framing::default(), 0usize, 0);
            for (step, back) in cuts.into_iter().cycle().take(stream.len()) {
                let (from, to) = (at.saturating_sub(back), stream.len().min(at + step));
                framing.read(start.wrapping_add(from as u32), &stream[from..to], to - from, true, |_| count += 1);
                at = to;
            }
            prop_assert_eq!(count, sizes.len());
        }
    }
}
