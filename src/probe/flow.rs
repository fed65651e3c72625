//! What happens on one flow: ask who answers, ask about the zone, trace, and ask again.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use hickory_proto::rr::{RData, RecordType};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpSocket;
use tokio::sync::Semaphore;

use super::channel::{Channel, Probe};
use super::pacer::TargetPacer;
use super::packets;
use super::plan::{Settings, TCP_OVERHEAD_PACKETS};
use super::search::{Search, guess_distance};
use super::socket::{Arrival, any_address};
use crate::formats::observations::record::{
    Failure, Phase, QueryRecord, Record, TraceMethod, TraceRecord, Transport, first_change,
};
use crate::formats::wire::dns::{FORMERR, HOSTNAME_BIND, ID_SERVER, Question, Reply};
use crate::model::{Hop, HopKind, Identifier, Rtt};

/// What a flow borrows from the run.
pub(super) struct Means<'a> {
    pub(super) settings: &'a Settings,
    pub(super) pacer: &'a TargetPacer<'a>,
    pub(super) dns: &'a Channel,
    pub(super) raw: Option<&'a Channel>,
    pub(super) tcp_slots: &'a Semaphore,
}

pub(super) struct Flow<'a> {
    means: Means<'a>,
    target: SocketAddr,
    record: Record,
    edns: bool,
    /// The replies over UDP, each with its question.
    replies: Vec<(Question, Reply)>,
    /// The TTL of the latest packet from the target.
    reply_ttl: Option<u8>,
}

impl<'a> Flow<'a> {
    pub(super) fn new(means: Means<'a>, target: SocketAddr, record: Record) -> Self {
        Self {
            means,
            target,
            record,
            edns: true,
            replies: Vec::new(),
            reply_ttl: None,
        }
    }

    pub(super) async fn run(mut self) -> Record {
        let chaos = [HOSTNAME_BIND, ID_SERVER].map(Question::chaos);
        for question in self.means.settings.identity.iter().chain(&chaos) {
            self.ask(question, Phase::Before).await;
        }
        self.ask_about_zone().await;
        let sent = |query: &QueryRecord| query.failure != Some(Failure::NotSent);
        if let Some(method) = self.means.settings.trace
            && self.record.queries.iter().any(sent)
        {
            self.trace(method).await;
        }
        if self.replies.is_empty() {
            let cause = self
                .record
                .queries
                .first()
                .and_then(|query| query.error.clone());
            self.record.error = cause.or(Some("no reply".to_owned()));
        }
        let replies: Vec<&Reply> = self.replies.iter().map(|(_, reply)| reply).collect();
        self.record.identifier_changed = first_change(&replies).is_some();
        self.record
    }

    async fn ask_about_zone(&mut self) {
        let Some(zone) = self.record.zone.clone() else {
            // Some servers give an NSID only in class IN, and some drop CHAOS queries.
            if self.edns && self.replies.iter().all(|(_, reply)| reply.nsid.is_none()) {
                self.ask(&Question::internet(".", RecordType::SOA), Phase::Before)
                    .await;
            }
            return;
        };
        let about = |kind| Question::internet(&zone, kind);
        let signed = self.ask(&about(RecordType::SOA), Phase::Before).await;
        if self.replies.is_empty() {
            return;
        }
        self.ask(&about(RecordType::NS), Phase::Before).await;
        if signed {
            self.ask(&about(RecordType::DNSKEY), Phase::Before).await;
        }
        // An unchanged serial shows that the zone was not updated between these queries.
        self.ask(&about(RecordType::SOA), Phase::Before).await;
    }

    /// Asks with retries and fallbacks. Returns whether the answer had signatures.
    async fn ask(&mut self, question: &Question, phase: Phase) -> bool {
        let mut outcome = self.ask_over_udp(question, phase).await;
        if self.edns && outcome.is_some_and(|outcome| outcome.rcode == FORMERR) {
            self.edns = false;
            outcome = self.ask_over_udp(question, phase).await;
            // If plain DNS fares no better, the server objects to the question and not to EDNS.
            self.edns = outcome.is_none_or(|outcome| outcome.rcode == FORMERR);
        }
        if outcome.is_some_and(|outcome| outcome.truncated) {
            outcome = self.ask_over_tcp(question, phase).await;
        }
        outcome.is_some_and(|outcome| outcome.signed)
    }

    async fn ask_over_udp(&mut self, question: &Question, phase: Phase) -> Option<Outcome> {
        let mut query = self.new_query(question, phase, Transport::Udp);
        while query.attempts < self.means.settings.attempts {
            query.attempts += 1;
            let (failure, error) = match self.send_query(question, None).await {
                Ok(Some((arrival, rtt))) if arrival.kind == HopKind::Reply => {
                    return self.keep_reply(query, question, &arrival, rtt);
                }
                Ok(Some((arrival, _))) => {
                    let what = match arrival.kind {
                        HopKind::TimeExceeded => "time exceeded",
                        _ if arrival.from == self.target.ip() => "port unreachable",
                        _ => "unreachable",
                    };
                    if arrival.from == self.target.ip() {
                        self.reply_ttl = arrival.ttl;
                    }
                    (
                        Failure::Unreachable,
                        Some(format!("{what}, says {}", arrival.from)),
                    )
                }
                Ok(None) => (Failure::Timeout, None),
                Err(error) => (Failure::NotSent, Some(format!("cannot send: {error}"))),
            };
            (query.failure, query.error) = (Some(failure), error);
            if failure != Failure::Timeout {
                break;
            }
        }
        self.record.queries.push(query);
        None
    }

    async fn ask_over_tcp(&mut self, question: &Question, phase: Phase) -> Option<Outcome> {
        let mut query = self.new_query(question, phase, Transport::Tcp);
        query.attempts = 1;
        let _slot = self.means.tcp_slots.acquire().await.ok()?;
        for _ in 0..=TCP_OVERHEAD_PACKETS {
            self.means.pacer.wait().await;
        }
        // One time-out for the handshake, and one for the query.
        let limit = 2 * self.means.settings.timeout;
        let mut outcome = None;
        match tokio::time::timeout(limit, self.tcp_exchange(question)).await {
            Ok(Ok((message, reply, rtt))) => {
                outcome = Some(describe(&mut query, &message, &reply, rtt))
            }
            Ok(Err(error)) => {
                (query.failure, query.error) = (Some(Failure::Unreachable), Some(error.to_string()))
            }
            Err(_) => query.failure = Some(Failure::Timeout),
        }
        self.record.queries.push(query);
        outcome
    }

    async fn tcp_exchange(&self, question: &Question) -> io::Result<(Vec<u8>, Reply, Rtt)> {
        let socket = if self.target.is_ipv4() {
            TcpSocket::new_v4()?
        } else {
            TcpSocket::new_v6()?
        };
        if let Some(source) = self.means.settings.source_for(self.target.ip()) {
            socket.bind(SocketAddr::new(source, 0))?;
        }
        let mut stream = socket.connect(self.target).await?;
        let id: u16 = rand::random();
        let query = self.encode(question, id)?;
        let start = Instant::now();
        stream
            .write_all(&[&(query.len() as u16).to_be_bytes(), &query[..]].concat())
            .await?;
        let mut message = vec![0; stream.read_u16().await?.into()];
        stream.read_exact(&mut message).await?;
        let reply = Reply::parse(&message)
            .filter(|reply| message.starts_with(&id.to_be_bytes()) && reply.answers(question))
            .ok_or_else(|| io::Error::other("the reply does not match the query"))?;
        Ok((message, reply, Rtt::from_duration(start.elapsed())))
    }

    /// Traces, and then asks for the identifier once more to see whether the route held.
    async fn trace(&mut self, method: TraceMethod) {
        let question = self.telling_question();
        let service = self.target.ip();
        let guess = self.reply_ttl.map(guess_distance);
        let mut search = Search::new(service, guess, self.means.settings.whole_path);
        while let Some(ttl) = search.next_ttl() {
            let result = match self.means.raw {
                Some(channel) => self.send_raw(channel, method, ttl).await,
                None => self.send_query(&question, Some(ttl)).await,
            };
            let result = result.ok().flatten();
            search.hops.push(Hop {
                ttl,
                kind: result
                    .as_ref()
                    .map_or(HopKind::Silence, |(arrival, _)| arrival.kind),
                from: result.as_ref().map(|(arrival, _)| arrival.from),
                rtt: result.as_ref().map(|&(_, rtt)| rtt),
            });
            if let Some((arrival, rtt)) = result
                && (method, arrival.kind) == (TraceMethod::Dns, HopKind::Reply)
            {
                // If the trace ends with this packet, its reply is the answer after the trace.
                let phase = if search.next_ttl().is_none() {
                    Phase::After
                } else {
                    Phase::During
                };
                let mut query = self.new_query(&question, phase, Transport::Udp);
                query.attempts = 1;
                self.keep_reply(query, &question, &arrival, rtt);
            }
        }
        self.record.trace = Some(TraceRecord::new(method, service, &search.hops));
        let confirmed = self
            .record
            .queries
            .last()
            .is_some_and(|query| query.phase == Phase::After);
        if !confirmed && !self.replies.is_empty() {
            self.ask_over_udp(&question, Phase::After).await;
        }
    }

    /// The question whose reply says most about who answered.
    fn telling_question(&self) -> Question {
        let best = self.replies.iter().min_by_key(|(_, reply)| {
            let refused_form = reply.header().rcode == FORMERR;
            (reply.value.is_none(), reply.nsid.is_none(), refused_form)
        });
        best.map_or_else(
            || Question::chaos(HOSTNAME_BIND),
            |(question, _)| question.clone(),
        )
    }

    fn encode(&self, question: &Question, id: u16) -> io::Result<Vec<u8>> {
        // Only an identity name may need recursion, as when the service is a resolver.
        let recursion = self.means.settings.identity.as_ref() == Some(question);
        question
            .encode(id, self.edns, recursion)
            .map_err(io::Error::other)
    }

    async fn send_query(
        &self,
        question: &Question,
        ttl: Option<u8>,
    ) -> io::Result<Option<(Arrival, Rtt)>> {
        let id = rand::random();
        let probe = Probe {
            to: self.target,
            ttl,
            id,
            packet: self.encode(question, id)?,
            question: Some(question),
        };
        let exchange = async {
            self.means.pacer.wait().await;
            self.means
                .dns
                .exchange(probe, self.means.settings.timeout)
                .await
        };
        let distance = self.reply_ttl.map(guess_distance);
        // A packet that goes further reaches the server too, and counts against its limit.
        let arrives = ttl.is_none_or(|ttl| distance.is_some_and(|distance| ttl >= distance));
        match [HOSTNAME_BIND, ID_SERVER]
            .iter()
            .position(|name| *name == question.name)
        {
            Some(gate) if arrives => self.means.pacer.chaos[gate].pass(exchange).await,
            _ => exchange.await,
        }
    }

    async fn send_raw(
        &self,
        channel: &Channel,
        method: TraceMethod,
        ttl: u8,
    ) -> io::Result<Option<(Arrival, Rtt)>> {
        let (id, target) = (rand::random(), self.target.ip());
        let packet = match method {
            TraceMethod::Icmp => packets::echo_probe(target, channel.port, id),
            _ => packets::udp_probe(self.source_address()?, target, channel.port, id),
        };
        let mut to = self.target;
        to.set_port(0);
        let probe = Probe {
            to,
            ttl: Some(ttl),
            id,
            packet: packet.ok_or(io::ErrorKind::InvalidInput)?,
            question: None,
        };
        self.means.pacer.wait().await;
        channel.exchange(probe, self.means.settings.timeout).await
    }

    /// The address that the kernel will send from. Connecting a UDP socket sends nothing.
    fn source_address(&self) -> io::Result<IpAddr> {
        if let Some(source) = self.means.settings.source_for(self.target.ip()) {
            return Ok(source);
        }
        let socket = std::net::UdpSocket::bind((any_address(self.target.ip()), 0))?;
        socket.connect(self.target)?;
        Ok(socket.local_addr()?.ip())
    }

    fn new_query(&self, question: &Question, phase: Phase, transport: Transport) -> QueryRecord {
        QueryRecord {
            phase,
            question: format!("{} {} {}", question.name, question.class, question.kind),
            transport,
            edns: self.edns,
            ..QueryRecord::default()
        }
    }

    fn keep_reply(
        &mut self,
        mut query: QueryRecord,
        question: &Question,
        arrival: &Arrival,
        rtt: Rtt,
    ) -> Option<Outcome> {
        let reply = Reply::parse(&arrival.bytes)?;
        let outcome = describe(&mut query, &arrival.bytes, &reply, rtt);
        query.reply_ttl = arrival.ttl;
        self.reply_ttl = arrival.ttl;
        self.record.queries.push(query);
        self.replies.push((question.clone(), reply));
        Some(outcome)
    }
}

/// What decides the next step after a reply.
#[derive(Clone, Copy)]
struct Outcome {
    rcode: u8,
    truncated: bool,
    signed: bool,
}

fn describe(query: &mut QueryRecord, message: &[u8], reply: &Reply, rtt: Rtt) -> Outcome {
    let shown = |record: &hickory_proto::rr::Record| match &record.data {
        RData::TXT(text) => Identifier::new(&text.txt_data.concat()).map(|text| text.to_string()),
        RData::DNSSEC(_) => None,
        other => Identifier::new(other.to_string().as_bytes()).map(|text| text.to_string()),
    };
    (query.failure, query.error) = (None, None);
    query.rtt_ms = Some(rtt.ms());
    query.rcode = Some(reply.header().rcode);
    query.flags = reply.flag_names();
    query.answers = reply.answers.iter().filter_map(shown).collect();
    query.nsid = reply.nsid.clone();
    query.message = Some(data_encoding::BASE64.encode(message));
    Outcome {
        rcode: reply.header().rcode,
        truncated: reply.is_truncated(),
        signed: reply
            .answers
            .iter()
            .any(|record| record.record_type() == RecordType::RRSIG),
    }
}
