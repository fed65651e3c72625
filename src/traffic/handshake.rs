//! The state machine that times a TCP handshake.

use crate::model::{Handshake, Tcp};

/// A server repeats its SYN-ACK long before this, so a later ACK says nothing about the path.
pub(crate) const MAX_HANDSHAKE_NS: u64 = 10_000_000_000;

/// A kernel answers a SYN or a SYN-ACK within this time.
///
/// So at the server the SYN-ACK follows the SYN at once, and the round trip comes before the ACK.
/// At the client it is the other way round.
const KERNEL_DELAY_NS: u64 = 500_000;

/// At the client, the wait for the SYN-ACK is more than this many times the wait for the ACK.
const CLIENT_SIDE_RATIO: u64 = 4;

/// An ACK that takes at least this long has crossed a network.
pub(super) const REMOTE_NS: u64 = 2 * KERNEL_DELAY_NS;

/// With TCP Fast Open, the client's next byte is this far ahead at most.
const SYN_DATA_BYTES: u32 = 1500;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Outcome {
    /// The RTT in nanoseconds.
    Timed(u64),
    /// It is unknown which SYN-ACK the ACK answers (Karn's rule).
    Repeated,
    /// No time has passed, so the packets were made up by a converter.
    Untimed,
    /// The timing shows that the capture was taken on the client's side.
    AtClient,
}

/// Advances a handshake by one segment. Returns its outcome if that segment completes it.
pub(super) fn step(
    state: &mut Handshake,
    tcp: Tcp,
    from_client: bool,
    now: u64,
) -> Option<Outcome> {
    use Handshake::{Answered, Opened, Over, Repeated};
    let known = match *state {
        Over => None,
        Opened {
            client_sequence, ..
        }
        | Answered {
            client_sequence, ..
        }
        | Repeated { client_sequence } => Some(client_sequence),
    };
    let follows = |number: u32| {
        known.is_some_and(|first| number.wrapping_sub(first).wrapping_sub(1) <= SYN_DATA_BYTES)
    };
    let mut outcome = None;
    *state = match (*state, from_client, tcp.is_syn, tcp.acknowledged) {
        _ if tcp.is_last => Over,
        (_, true, true, None) if known == Some(tcp.sequence) => Repeated {
            client_sequence: tcp.sequence,
        },
        (_, true, true, None) => Opened {
            time_ns: now,
            client_sequence: tcp.sequence,
        },
        (
            Opened {
                time_ns,
                client_sequence,
            },
            false,
            true,
            Some(number),
        ) if follows(number) => Answered {
            time_ns: now,
            waited_ns: now.saturating_sub(time_ns),
            client_sequence,
            server_sequence: tcp.sequence,
        },
        (
            Answered {
                client_sequence, ..
            },
            false,
            true,
            Some(_),
        ) => Repeated { client_sequence },
        (
            Answered {
                time_ns,
                waited_ns,
                server_sequence,
                ..
            },
            true,
            false,
            Some(number),
        ) if follows(tcp.sequence) => {
            let gap = now.checked_sub(time_ns).filter(|&gap| {
                gap <= MAX_HANDSHAKE_NS && number == server_sequence.wrapping_add(1)
            });
            let at_client = |gap: u64| {
                waited_ns > KERNEL_DELAY_NS
                    && gap < REMOTE_NS
                    && waited_ns > CLIENT_SIDE_RATIO * gap
            };
            outcome = gap.map(|gap| {
                if at_client(gap) {
                    Outcome::AtClient
                } else if gap == 0 {
                    Outcome::Untimed
                } else {
                    Outcome::Timed(gap)
                }
            });
            Over
        }
        (Repeated { .. }, true, false, Some(_)) => {
            outcome = Some(Outcome::Repeated);
            Over
        }
        (unchanged, ..) => unchanged,
    };
    outcome
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each letter is a segment: S is a SYN, T the SYN of a new connection, Y a SYN-ACK, A an ACK,
    /// B an ACK of another number, and R a reset.
    fn outcomes(letters: &str, gap_ms: impl Fn(char) -> f64) -> Vec<Outcome> {
        let mut state = Handshake::Over;
        let mut now = 0;
        let mut client = u32::MAX;
        let one = |letter| {
            now += (gap_ms(letter) * 1e6) as u64;
            client = if letter == 'T' { 70_000 } else { client };
            let (sequence, acknowledged) = match letter {
                'S' | 'T' => (client, None),
                'Y' => (500, Some(client.wrapping_add(1))),
                _ => (
                    client.wrapping_add(1),
                    Some(if letter == 'B' { 9 } else { 501 }),
                ),
            };
            step(
                &mut state,
                Tcp {
                    sequence,
                    acknowledged,
                    is_syn: "STY".contains(letter),
                    is_last: letter == 'R',
                },
                letter != 'Y',
                now,
            )
        };
        letters.chars().filter_map(one).collect()
    }

    #[test]
    fn only_a_clean_handshake_gives_a_time() {
        let at_server =
            |letters| outcomes(letters, |letter| if letter == 'Y' { 0.02 } else { 30.0 });
        for clean in ["SYA", "SYAA", "SYAY", "SYTYA"] {
            assert_eq!(at_server(clean), [Outcome::Timed(30_000_000)], "{clean}");
        }
        for repeated in ["SSYA", "SYYA", "SYSYA", "SYSA"] {
            assert_eq!(at_server(repeated), [Outcome::Repeated], "{repeated}");
        }
        for broken in ["YA", "SA", "SYR", "SYB", "SYRA"] {
            assert_eq!(at_server(broken), [], "{broken}");
        }
        assert_eq!(
            outcomes("SYA", |letter| if letter == 'Y' { 30.0 } else { 0.02 }),
            [Outcome::AtClient]
        );
    }
}
