//! Gets one question answered as a resolver would: with retries, without EDNS, and over TCP.

use std::io::{self, ErrorKind};
use std::sync::atomic::Ordering;

use hickory_proto::rr::{DNSClass, RecordType};
use tokio::time::timeout;

use super::{Flow, Manner};
use crate::formats::observations::record::{Failure, Phase, QueryRecord, Transport};
use crate::formats::wire::dns::{HOSTNAME_BIND, ID_SERVER, Question, Reply};
use crate::model::{HopKind, Rcode, Rtt};
use crate::probe::channel::Probe;
use crate::probe::cost::{TCP_CONNECTION_PACKETS, TCP_QUERY_PACKETS};
use crate::probe::search::guess_distance;
use crate::probe::socket::{Arrival, Sent};
use crate::probe::tcp::Connection;

/// Tries over UDP when falling back. With more, a dead address would cost over twice its first round.
const FALLBACK_ATTEMPTS: u8 = 2;

/// What decides the next step after a query.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Outcome {
    Answered,
    Truncated,
    /// The reply may object to EDNS, and not to the question.
    Refused,
    Failed(Failure),
}

impl Outcome {
    fn of(reply: Option<&Reply>) -> Self {
        match reply {
            Some(reply) if reply.is_truncated() => Self::Truncated,
            Some(reply) if reply.may_refuse_edns() => Self::Refused,
            Some(_) => Self::Answered,
            None => Self::Failed(Failure::Unreachable),
        }
    }

    fn is_failure(self) -> bool {
        matches!(self, Self::Failed(_))
    }
}

impl Flow<'_> {
    /// Asks in the flow's manner, and falls back for this question where that fails.
    pub(super) async fn ask(&mut self, question: &Question, phase: Phase) {
        let usual = self.manner;
        let attempts = self.settings().attempts;
        let over_udp = usual.transport == Transport::Udp;
        let mut outcome = self.query(question, phase, usual, attempts).await;
        // Whether anything works at all is for `make_contact` to find out. Servers and firewalls drop
        // CHAOS on purpose, and asking again would only add to BIND's count against us.
        let is_lost = |flow: &Self, outcome| {
            outcome == Outcome::Failed(Failure::Timeout)
                && over_udp
                && question.class == DNSClass::IN
                && !flow.exchanges.is_empty()
        };
        let mut for_tcp = usual;
        if outcome == Outcome::Answered && self.may_fail_for_edns() {
            outcome = Outcome::Refused;
        }
        if usual.edns && (outcome == Outcome::Refused || is_lost(self, outcome)) {
            let edns_has_worked =
                self.exchanges
                    .iter()
                    .map(|exchange| &exchange.reply)
                    .any(|reply| {
                        reply.has_edns()
                            && !reply.may_refuse_edns()
                            && reply.header().rcode != Rcode::SERVFAIL
                    });
            let plain = Manner {
                edns: false,
                ..usual
            };
            let was_refused = outcome == Outcome::Refused;
            let first_rcode = self.exchanges.last().map(|last| last.reply.header().rcode);
            outcome = self
                .query(question, phase, plain, attempts.min(FALLBACK_ATTEMPTS))
                .await;
            let second_rcode = self.exchanges.last().map(|last| last.reply.header().rcode);
            // If plain DNS fares no better, the server objects to the question and not to EDNS.
            let fared_better =
                !outcome.is_failure() && (!was_refused || first_rcode != second_rcode);
            if fared_better && !edns_has_worked {
                self.manner = plain;
                for_tcp = plain;
            }
        }
        let needs_tcp = outcome == Outcome::Truncated || is_lost(self, outcome);
        if needs_tcp && over_udp && self.settings().allows(Transport::Tcp) {
            for_tcp.transport = Transport::Tcp;
            self.query(question, phase, for_tcp, 1).await;
        }
    }

    /// Whether the last reply is SERVFAIL from a server that has answered nothing yet. Once it has, as with a
    /// signer that is broken, the failure is what resolvers get too.
    fn may_fail_for_edns(&self) -> bool {
        let mut rcodes = self
            .exchanges
            .iter()
            .map(|exchange| exchange.reply.header().rcode);
        rcodes.next_back() == Some(Rcode::SERVFAIL) && !rcodes.any(Rcode::is_answer)
    }

    /// The first of a target's flows to get here asks for the SOA over TCP, unless TCP has just served it.
    pub(super) async fn try_tcp(&mut self) {
        let is_due = self.record.zone.is_some()
            && self.settings().transport.is_none()
            && !self.exchanges.is_empty();
        if !is_due || self.target.has_tried_tcp.swap(true, Ordering::Relaxed) {
            return;
        }
        let has_worked =
            |query: &QueryRecord| query.transport == Transport::Tcp && query.message.is_some();
        if !self.record.queries.iter().any(has_worked) {
            let manner = Manner {
                transport: Transport::Tcp,
                ..self.manner
            };
            self.query(
                &self.soa_question(),
                Phase::After,
                manner,
                self.settings().attempts,
            )
            .await;
        }
    }

    /// Tries another manner on a target that has not answered, and keeps it if it gets a reply.
    pub(super) async fn try_manner(&mut self, manner: Manner) -> bool {
        let attempts = match manner.transport {
            Transport::Udp => self.settings().attempts.min(FALLBACK_ATTEMPTS),
            // The kernel repeats a SYN by itself.
            Transport::Tcp => 1,
        };
        for question in [Question::chaos(HOSTNAME_BIND), self.soa_question()] {
            let outcome = self.query(&question, Phase::Before, manner, attempts).await;
            if !outcome.is_failure() {
                self.manner = manner;
                if outcome != Outcome::Answered {
                    self.ask(&question, Phase::Before).await;
                }
                return true;
            }
            let never_connected = self
                .record
                .queries
                .last()
                .is_some_and(|query| query.source_port.is_none());
            if manner.transport == Transport::Tcp && never_connected {
                break;
            }
        }
        false
    }

    /// Asks after the trace, with no fallback. Returns whether a reply came.
    pub(super) async fn ask_once_more(&mut self, question: &Question) -> bool {
        let attempts = self.settings().attempts;
        !self
            .query(question, Phase::After, self.manner, attempts)
            .await
            .is_failure()
    }

    /// Sends a question in one manner until a reply or an error comes, and records the result.
    async fn query(
        &mut self,
        question: &Question,
        phase: Phase,
        manner: Manner,
        attempts: u8,
    ) -> Outcome {
        let mut query = new_query(question, phase, manner);
        let mut failure = Failure::Timeout;
        while query.attempts < attempts && failure == Failure::Timeout {
            query.attempts += 1;
            let result = match manner.transport {
                Transport::Udp => self.over_udp(question, manner, &mut query).await,
                Transport::Tcp => self.over_tcp(question, manner, &mut query).await,
            };
            match result {
                Ok((message, rtt, sent)) => {
                    return Outcome::of(self.keep_reply(query, question, message, rtt, sent));
                }
                Err((kind, error)) => {
                    failure = kind;
                    query.failure = Some(kind);
                    query.error = error;
                }
            }
        }
        tracing::trace!("{}: {question}: {failure:?}", self.target.address);
        self.record.queries.push(query);
        Outcome::Failed(failure)
    }

    async fn over_udp(
        &self,
        question: &Question,
        manner: Manner,
        query: &mut QueryRecord,
    ) -> Attempt {
        match self.send_datagram(question, manner.edns, None).await {
            Ok(Some((arrival, sent))) if arrival.kind == HopKind::Reply => {
                query.reply_ttl = arrival.ttl;
                let rtt = sent.rtt_until(&arrival);
                Ok((arrival.bytes, rtt, Some(sent)))
            }
            Ok(Some((arrival, _))) => {
                let what = match arrival.kind {
                    HopKind::TimeExceeded => "time exceeded",
                    _ if arrival.from == self.target.address.ip() => "port unreachable",
                    _ => "unreachable",
                };
                Err((
                    Failure::Unreachable,
                    Some(format!("{what}, says {}", arrival.from)),
                ))
            }
            Ok(None) => Err((Failure::Timeout, None)),
            Err(error) => Err((Failure::NotSent, Some(format!("cannot send: {error}")))),
        }
    }

    async fn over_tcp(
        &mut self,
        question: &Question,
        manner: Manner,
        query: &mut QueryRecord,
    ) -> Attempt {
        let was_open = self.connection.is_some();
        let mut result = self.exchange_over_tcp(question, manner, query).await;
        // A server may close a connection after any reply.
        if was_open
            && result
                .as_ref()
                .is_err_and(|error| error.kind() != ErrorKind::TimedOut)
        {
            result = self.exchange_over_tcp(question, manner, query).await;
        }
        result
            .map(|(message, rtt)| (message, rtt, None))
            .map_err(|error| match error.kind() {
                ErrorKind::TimedOut => (Failure::Timeout, None),
                ErrorKind::NetworkUnreachable
                | ErrorKind::PermissionDenied
                | ErrorKind::AddrNotAvailable => {
                    (Failure::NotSent, Some(format!("cannot send: {error}")))
                }
                _ => (Failure::Unreachable, Some(error.to_string())),
            })
    }

    /// The connection stays open for the next question, unless this one fails.
    async fn exchange_over_tcp(
        &mut self,
        question: &Question,
        manner: Manner,
        query: &mut QueryRecord,
    ) -> io::Result<(Vec<u8>, Rtt)> {
        let limit = self.settings().timeout;
        let address = self.target.address;
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => {
                let slot = self
                    .shared
                    .tcp_slots
                    .acquire()
                    .await
                    .map_err(io::Error::other)?;
                self.target.pacer.wait_for(TCP_CONNECTION_PACKETS).await;
                let source = self.settings().source_for(address.ip());
                timeout(limit, Connection::open(source, address, slot)).await??
            }
        };
        query.source_port = connection.port();
        let message = self.encode(question, rand::random(), manner.edns)?;
        self.target.pacer.wait_for(TCP_QUERY_PACKETS).await;
        let reply = timeout(limit, connection.exchange(question, &message)).await??;
        self.connection = Some(connection);
        Ok(reply)
    }

    fn encode(&self, question: &Question, id: u16, edns: bool) -> io::Result<Vec<u8>> {
        // A resolver answers for other names only if it is asked to recurse.
        let mut replies = self
            .exchanges
            .iter()
            .map(|exchange| exchange.reply.header());
        let is_resolver = replies.any(|header| header.recursion_available);
        let is_check = self.target.job.checks.contains(question) || question.kind == RecordType::A;
        let recursion =
            self.settings().identity.as_ref() == Some(question) || is_resolver && is_check;
        question
            .encode(id, edns, recursion)
            .map_err(io::Error::other)
    }

    /// The number of hops to the target, as the TTL of its replies suggests.
    pub(super) fn guessed_distance(&self) -> Option<u8> {
        self.reply_ttl().map(guess_distance)
    }

    pub(super) fn reply_ttl(&self) -> Option<u8> {
        self.record.queries[self.telling_exchange()?.query].reply_ttl
    }

    pub(super) async fn send_datagram(
        &self,
        question: &Question,
        edns: bool,
        ttl: Option<u8>,
    ) -> io::Result<Option<(Arrival, Sent)>> {
        // An id that came twice would make one query's late reply look like another's second.
        let is_used = |id: u16| {
            let mut datagrams = self
                .exchanges
                .iter()
                .filter_map(|exchange| exchange.datagram.as_ref());
            datagrams.any(|(reply, _)| reply.starts_with(&id.to_be_bytes()))
        };
        let id = std::iter::repeat_with(rand::random)
            .find(|&id| !is_used(id))
            .unwrap_or_default();
        let probe = Probe {
            to: self.target.address,
            ttl,
            id,
            packet: self.encode(question, id, edns)?,
            question: Some(question),
        };
        let exchange = async {
            self.target.pacer.wait().await;
            self.sockets
                .dns
                .exchange(probe, self.settings().timeout)
                .await
        };
        // A packet that goes further reaches the server too, and counts against its limit.
        let arrives = ttl.is_none_or(|ttl| {
            self.guessed_distance()
                .is_some_and(|distance| ttl >= distance)
        });
        match [HOSTNAME_BIND, ID_SERVER]
            .iter()
            .position(|name| *name == question.name)
        {
            Some(gate) if arrives => self.target.pacer.chaos[gate].pass(exchange).await,
            _ => exchange.await,
        }
    }
}

/// A reply's bytes, its RTT and for UDP when the query left; or why there was none.
type Attempt = Result<(Vec<u8>, Rtt, Option<Sent>), (Failure, Option<String>)>;

pub(super) fn new_query(question: &Question, phase: Phase, manner: Manner) -> QueryRecord {
    QueryRecord {
        phase,
        question: question.to_string(),
        transport: manner.transport,
        edns: manner.edns,
        ..QueryRecord::default()
    }
}
