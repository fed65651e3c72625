//! Counts a flow's attempts, and leaves out those whose loss says nothing of the node's health.

use std::sync::Arc;

use super::{Failure, Phase, QueryRecord, Record, Transport};
use crate::formats::wire::dns::Reply;
use crate::model::{Attempts, Delivery, Rtt, median};

/// A reply of 512 bytes fits any buffer. It has this many characters in base64.
const SMALL_REPLY_CHARS: usize = 684;

/// What became of one query.
struct Sent<'a> {
    query: &'a QueryRecord,
    has_reply: bool,
    is_truncated: bool,
    is_error: bool,
}

impl Sent<'_> {
    fn is_whole(&self) -> bool {
        self.has_reply && !self.is_truncated
    }
}

/// `replies` has an item for each of the record's queries.
pub(super) fn read(record: &Record, replies: &[Option<Arc<Reply>>]) -> Delivery {
    let queries = record.queries.iter().zip(replies);
    let sent = queries.filter(|(query, _)| query.failure != Some(Failure::NotSent));
    let all: Vec<_> = sent
        .map(|(query, reply)| Sent {
            query,
            has_reply: reply.is_some(),
            is_truncated: reply.as_ref().is_some_and(|reply| reply.is_truncated()),
            is_error: reply
                .as_ref()
                .is_some_and(|reply| !reply.header().rcode.is_answer()),
        })
        .collect();
    let (udp, tcp): (Vec<_>, Vec<_>) = all
        .iter()
        .partition(|one| one.query.transport == Transport::Udp);

    let edns_works = udp.iter().any(|one| one.query.edns && one.has_reply);
    let plain_works = udp.iter().any(|one| !one.query.edns && one.has_reply);
    let is_lost_large_answer = |one: &Sent<'_>| {
        let has_other_reply = || {
            all.iter().any(|other| {
                let is_other_way = !other.query.edns || other.query.transport == Transport::Tcp;
                other.has_reply
                    && is_other_way
                    && other.query.phase == Phase::Before
                    && other.query.question == one.query.question
            })
        };
        edns_works
            && one.query.edns
            && !one.has_reply
            && one.query.attempts > 1
            && !is_chaos(one)
            && has_other_reply()
    };
    // The packets of a trace are recorded only if they are answered.
    let counts = |one: &&Sent<'_>| {
        let is_dropped_for_edns = one.query.edns && plain_works && !edns_works;
        one.query.phase == Phase::Before && !is_dropped_for_edns && !is_lost_large_answer(one)
    };
    let would_have_fitted = |truncated: &&Sent<'_>| {
        all.iter().any(|other| {
            let is_small = other
                .query
                .message
                .as_ref()
                .is_some_and(|message| message.len() <= SMALL_REPLY_CHARS);
            let came_over_udp =
                other.query.transport == Transport::Udp && other.query.edns == truncated.query.edns;
            other.is_whole()
                && other.query.question == truncated.query.question
                && (is_small || came_over_udp)
        })
    };
    // A server may take connections, and refuse over TCP what it answers over UDP.
    let is_refused_over_tcp = |one: &Sent<'_>| {
        one.is_error
            && udp.iter().any(|other| {
                other.is_whole() && !other.is_error && other.query.question == one.query.question
            })
    };
    Delivery {
        udp: attempts(udp.iter().copied().filter(counts).collect(), |one| {
            one.has_reply
        }),
        tcp: attempts(tcp, |one| one.has_reply && !is_refused_over_tcp(one)),
        lost_large_answer: udp.iter().any(|one| is_lost_large_answer(one)),
        is_rate_limited: udp
            .iter()
            .filter(|one| one.is_truncated)
            .any(would_have_fitted),
    }
}

fn is_chaos(one: &Sent<'_>) -> bool {
    one.query.question.ends_with(" CH TXT")
}

/// Servers limit CHAOS queries and firewalls drop them, so they count only where nothing else was asked.
fn attempts(mut queries: Vec<&Sent<'_>>, is_answered: impl Fn(&Sent<'_>) -> bool) -> Attempts {
    if !queries.iter().all(|one| is_chaos(one)) {
        queries.retain(|one| !is_chaos(one));
    }
    let answered = || queries.iter().filter(|one| is_answered(one));
    // A forged first reply would give the injector's distance.
    let uncontested = answered().filter(|one| one.query.second_reply.is_none());
    let capped = |count: usize| count.try_into().unwrap_or(u8::MAX);
    Attempts {
        sent: queries
            .iter()
            .fold(0, |sum, one| sum.saturating_add(one.query.attempts.max(1))),
        answered: capped(answered().count()),
        queries: capped(queries.len()),
        answered_at_once: capped(answered().filter(|one| one.query.attempts <= 1).count()),
        rtt: median(uncontested.filter_map(|one| Rtt::from_ms(one.query.rtt_ms?))),
    }
}

#[cfg(test)]
mod tests {
    use data_encoding::BASE64;

    use super::*;
    use crate::formats::observations::pool::Pool;

    /// Each query is like `SOA udp 3 lost`. The words `plain`, `tc`, `big` and `refused` may follow.
    fn delivery(queries: &[&str]) -> Delivery {
        let query = |text: &&str| {
            let words: Vec<_> = text.split(' ').collect();
            let has = |word| words.contains(&word);
            let mut message = vec![0; if has("big") { 900 } else { 12 }];
            message[2] = if has("tc") { 0x82 } else { 0x80 };
            message[3] = if has("refused") { 5 } else { 0 };
            QueryRecord {
                question: if has("CH") {
                    "id.server. CH TXT".into()
                } else {
                    format!("example. IN {}", words[0])
                },
                transport: if has("tcp") {
                    Transport::Tcp
                } else {
                    Transport::Udp
                },
                edns: !has("plain"),
                attempts: words[2].parse().unwrap(),
                message: (!has("lost")).then(|| BASE64.encode(&message)),
                ..QueryRecord::default()
            }
        };
        let record = Record {
            queries: queries.iter().map(query).collect(),
            ..Record::default()
        };
        let reply = |query: &QueryRecord| Pool::default().reply(query.message.as_ref()?);
        read(
            &record,
            &record.queries.iter().map(reply).collect::<Vec<_>>(),
        )
    }

    fn udp(queries: &[&str]) -> (u32, u32) {
        delivery(queries).udp.tally().into()
    }

    #[test]
    fn every_attempt_counts_and_chaos_only_where_nothing_else_was_asked() {
        assert_eq!(
            udp(&["CH udp 3 lost", "SOA udp 2", "NS udp 3 lost"]),
            (4, 5)
        );
        assert_eq!(udp(&["CH udp 3 lost", "CH udp 1"]), (3, 4));
        let first = delivery(&["SOA udp 2", "NS udp 3 lost", "A udp 1"])
            .udp
            .first_attempts();
        assert_eq!((first.failed, first.all), (2, 3));
    }

    #[test]
    fn a_path_that_drops_edns_loses_nothing_and_one_that_drops_large_answers_says_so() {
        let dropped = delivery(&["SOA udp 3 lost", "SOA udp 1 plain"]);
        assert_eq!(
            (dropped.udp.tally().failed, dropped.lost_large_answer),
            (0, false)
        );
        let large = delivery(&[
            "SOA udp 1",
            "DNSKEY udp 3 lost",
            "DNSKEY udp 1 plain tc",
            "DNSKEY tcp 1 big",
        ]);
        assert_eq!(
            (
                large.udp.tally().failed,
                large.lost_large_answer,
                large.is_rate_limited
            ),
            (0, true, false)
        );
    }

    #[test]
    fn only_the_truncation_of_a_reply_that_fits_shows_a_rate_limit() {
        assert!(delivery(&["SOA udp 2 tc", "SOA tcp 1"]).is_rate_limited);
        assert!(!delivery(&["DNSKEY udp 1 tc", "DNSKEY tcp 1 big"]).is_rate_limited);
    }

    #[test]
    fn a_refusal_that_comes_only_over_tcp_is_no_answer() {
        assert_eq!(
            delivery(&["SOA udp 1", "SOA tcp 1 refused"]).tcp.answered,
            0
        );
        assert_eq!(
            delivery(&["SOA udp 1 refused", "SOA tcp 1 refused"])
                .tcp
                .answered,
            1
        );
    }
}
