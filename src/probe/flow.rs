//! What happens on one flow: ask who answers, ask about the zone, trace, and ask again.
//!
//! [`ask`] gets one question answered, with its fallbacks, and [`trace`] finds the router.
//!
//! Behind a balancer, a flow asks for the SOA until the server that gave the NS records has given
//! its serial.
//!
//! A server is taken to refuse EDNS if it answers FORMERR, BADVERS, NOTIMP or, before any other
//! answer, SERVFAIL.

mod ask;
mod trace;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use hickory_proto::rr::{RData, RecordType};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep_until};

use super::channel::Channel;
use super::cost::MAX_FOLLOW_UP_QUERIES;
use super::pacer::TargetPacer;
use super::paths::Paths;
use super::plan::{Job, Settings};
use super::routers::Routers;
use super::socket::Sent;
use super::tcp::Connection;
use crate::formats::observations::record::turns::{Change, Turns};
use crate::formats::observations::record::{Failure, Phase, QueryRecord, Record, Transport};
use crate::formats::wire::dns::{HOSTNAME_BIND, ID_SERVER, Question, Reply, absent_name};
use crate::model::{Identifier, Rtt, is_within};

/// After an injector's reply, the real one may need a round trip to another continent.
const SECOND_REPLY_WAIT: Duration = Duration::from_millis(400);

/// So many replies in a row from one server show that no balancer is at work.
const STEADY_REPLIES: usize = 6;

/// What all flows of a run share.
pub(super) struct Shared {
    pub(super) settings: Settings,
    pub(super) tcp_slots: Semaphore,
    pub(super) routers: Routers,
    pub(super) paths: Paths,
    /// The random part of the name that cannot exist.
    pub(super) nonce: String,
}

/// What the flows to one target share.
pub(super) struct TargetState<'a> {
    job: &'a Job,
    address: SocketAddr,
    pacer: &'a TargetPacer<'a>,
    /// Whether TCP works where UDP does not. One flow finds out for all, which keeps a dead address cheap.
    tcp_works: tokio::sync::Mutex<Option<bool>>,
    has_tried_tcp: AtomicBool,
}

impl<'a> TargetState<'a> {
    pub(super) fn new(job: &'a Job, address: SocketAddr, pacer: &'a TargetPacer<'a>) -> Self {
        Self {
            job,
            address,
            pacer,
            tcp_works: tokio::sync::Mutex::default(),
            has_tried_tcp: AtomicBool::default(),
        }
    }
}

/// One flow's sockets, which serve every target.
pub(super) struct Sockets {
    pub(super) dns: Arc<Channel>,
    pub(super) raw: Option<Arc<Channel>>,
}

/// How a question is sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Manner {
    transport: Transport,
    edns: bool,
}

/// A query that got a reply.
struct Exchange {
    /// Its index among the record's queries.
    query: usize,
    question: Question,
    reply: Reply,
    /// For UDP: the reply's bytes and when the query left, to judge and time a second reply.
    datagram: Option<(Vec<u8>, Sent)>,
}

pub(super) struct Flow<'a> {
    shared: &'a Shared,
    target: &'a TargetState<'a>,
    sockets: &'a Sockets,
    record: Record,
    /// The best manner that is known to work, or is still to be tried.
    manner: Manner,
    connection: Option<Connection<'a>>,
    exchanges: Vec<Exchange>,
}

impl<'a> Flow<'a> {
    pub(super) fn new(
        shared: &'a Shared,
        target: &'a TargetState<'a>,
        sockets: &'a Sockets,
        record: Record,
    ) -> Self {
        Self {
            shared,
            target,
            sockets,
            record: Record {
                source_port: sockets.dns.port,
                ..record
            },
            manner: Manner {
                transport: shared.settings.transport.unwrap_or_default(),
                edns: true,
            },
            connection: None,
            exchanges: Vec::new(),
        }
    }

    pub(super) async fn run(mut self) -> Record {
        self.make_contact().await;
        if !self.exchanges.is_empty() {
            self.ask_about_data().await;
        }
        let asked = Instant::now();
        if self.manner.transport == Transport::Udp {
            // A trace may wait long for its router, and other flows need the connection's slot.
            self.connection = None;
        }
        let sent = |query: &QueryRecord| query.failure != Some(Failure::NotSent);
        if self.record.queries.iter().any(sent) {
            self.find_router().await;
        }
        self.try_tcp().await;
        self.connection = None;
        if self
            .exchanges
            .iter()
            .any(|exchange| exchange.datagram.is_some())
        {
            // Other targets are being probed meanwhile, so this wait does not slow the run.
            sleep_until(asked + SECOND_REPLY_WAIT).await;
        }
        self.keep_second_replies();
        if self.exchanges.is_empty() {
            let cause = self
                .record
                .queries
                .first()
                .and_then(|query| query.error.clone());
            self.record.error = cause.or(Some("no reply".to_owned()));
        }
        self.record.identifier_change = self.turns().change();
        self.record.identifier_changed = self.turns().several_servers();
        self.record
    }

    fn settings(&self) -> &'a Settings {
        &self.shared.settings
    }

    fn soa_question(&self) -> Question {
        Question::internet(self.record.zone.as_deref().unwrap_or("."), RecordType::SOA)
    }

    /// Asks for the identifier and the SOA. If nothing comes back, tries without EDNS, and then TCP.
    async fn make_contact(&mut self) {
        let first = self.manner;
        self.ask_opening_questions().await;
        if !self.exchanges.is_empty() || first.transport == Transport::Tcp {
            return;
        }
        let timed_out = |query: &QueryRecord| query.failure == Some(Failure::Timeout);
        let without_edns = Manner {
            edns: false,
            ..first
        };
        let mut works =
            self.record.queries.iter().any(timed_out) && self.try_manner(without_edns).await;
        if !works && self.settings().allows(Transport::Tcp) {
            let mut tcp_works = self.target.tcp_works.lock().await;
            works = match *tcp_works {
                Some(known) => known,
                None => {
                    let over_tcp = Manner {
                        transport: Transport::Tcp,
                        ..first
                    };
                    *tcp_works.insert(self.try_manner(over_tcp).await)
                }
            };
            if works {
                self.manner.transport = Transport::Tcp;
            }
        }
        if works {
            tracing::debug!(
                "{}: no reply to EDNS over UDP; using {:?}",
                self.target.address,
                self.manner
            );
            self.ask_opening_questions().await;
        }
    }

    async fn ask_opening_questions(&mut self) {
        let chaos = [HOSTNAME_BIND, ID_SERVER].map(Question::chaos);
        for question in self.settings().identity.iter().chain(&chaos) {
            if !self.has_answer(question) {
                self.ask(question, Phase::Before).await;
            }
        }
        // Some servers give an NSID only in class IN, and some drop CHAOS queries.
        let lacks_nsid = self
            .exchanges
            .iter()
            .all(|exchange| exchange.reply.nsid.is_none());
        let soa = self.soa_question();
        if (self.record.zone.is_some() || self.manner.edns && lacks_nsid) && !self.has_answer(&soa)
        {
            self.ask(&soa, Phase::Before).await;
        }
    }

    fn has_answer(&self, question: &Question) -> bool {
        self.exchanges
            .iter()
            .any(|exchange| exchange.question == *question)
    }

    /// The questions between the two for the SOA.
    fn data_questions(&self) -> Vec<Question> {
        let mut questions = Vec::new();
        if let Some(zone) = &self.record.zone {
            questions.push(Question::internet(zone, RecordType::NS));
            if self
                .exchanges
                .iter()
                .any(|exchange| exchange.reply.is_signed())
            {
                questions.push(Question::internet(zone, RecordType::DNSKEY));
            }
            let absent = absent_name(&self.shared.nonce, zone);
            questions.push(Question::internet(&absent, RecordType::A));
        }
        questions.extend(self.target.job.checks.iter().cloned());
        questions
    }

    async fn ask_about_data(&mut self) {
        for question in self.data_questions() {
            self.ask(&question, Phase::Before).await;
            if self.may_be_from_unsigned_child(&question) {
                self.ask(
                    &Question::internet(&question.name, RecordType::SOA),
                    Phase::Before,
                )
                .await;
            }
        }
        if self.record.zone.is_some() {
            // An unchanged serial shows that the zone was not updated between these queries.
            self.ask(&self.soa_question(), Phase::Before).await;
        }
    }

    /// Whether a signed zone's server has just given unsigned data for a check name, and named no zone.
    fn may_be_from_unsigned_child(&self, check: &Question) -> bool {
        let is_below_apex = |zone: &String| check.name != *zone && is_within(&check.name, zone);
        let is_bare = |Exchange {
                           question, reply, ..
                       }: &Exchange| {
            let names_zone = reply
                .others
                .iter()
                .any(|record| record.record_type() == RecordType::NS);
            question == check
                && reply.is_authoritative()
                && !reply.answers.is_empty()
                && !reply.is_signed()
                && !names_zone
        };
        self.target.job.checks.contains(check)
            && ![RecordType::SOA, RecordType::DS].contains(&check.kind)
            && self.record.zone.as_ref().is_some_and(is_below_apex)
            && self.exchanges.last().is_some_and(is_bare)
            && self
                .exchanges
                .iter()
                .any(|exchange| exchange.reply.is_signed())
    }

    /// Where the identifier has changed, asks on until every server has come back, as behind a balancer.
    async fn follow_up_on_change(&mut self) {
        let soa = self.soa_question();
        let mut questions = vec![self.telling_question()];
        let has_nsid = self.on_flow().all(|exchange| exchange.reply.nsid.is_some());
        if self.record.zone.is_some() && has_nsid {
            // Any reply names its server, so these queries can show each server's data as well.
            let ns = self.data_questions().swap_remove(0);
            questions = vec![soa.clone(), ns];
        }
        for question in questions.iter().cycle().take(MAX_FOLLOW_UP_QUERIES) {
            let turns = self.turns();
            let mut latest = turns.servers.iter().rev().take(STEADY_REPLIES);
            let is_steady = turns.servers.len() > STEADY_REPLIES
                && latest.all(|server| server.is_some() && Some(server) == turns.servers.last());
            let question = match turns.change() {
                None => return,
                _ if is_steady => return,
                Some(Change::Balancer) if self.has_undated_name_servers(&turns) => &soa,
                Some(Change::Balancer) => return,
                Some(_) => question,
            };
            if !self.ask_once_more(question).await {
                return;
            }
        }
    }

    /// Whether a server gave NS records but not yet its serial, without which they cannot be judged.
    fn has_undated_name_servers(&self, turns: &Turns<'_>) -> bool {
        let who_gave = |kind| {
            let replies = self.on_flow().zip(&turns.servers);
            replies.filter_map(move |(one, server)| server.filter(|_| one.question.kind == kind))
        };
        who_gave(RecordType::NS).any(|server| who_gave(RecordType::SOA).all(|one| one != server))
    }

    /// The replies that came by the flow's own transport.
    fn on_flow(&self) -> impl Iterator<Item = &Exchange> {
        let transport = |exchange: &Exchange| self.record.queries[exchange.query].transport;
        self.exchanges
            .iter()
            .filter(move |exchange| transport(exchange) == self.manner.transport)
    }

    fn turns(&self) -> Turns<'_> {
        let replies = Vec::from_iter(self.on_flow().map(|exchange| &exchange.reply));
        let is_later =
            |exchange: &Exchange| self.record.queries[exchange.query].phase != Phase::Before;
        let is_traced = self
            .record
            .trace
            .as_ref()
            .is_some_and(|trace| trace.learned_from.is_none());
        let before_trace = self.on_flow().position(is_later).filter(|_| is_traced);
        let identity = self.settings().identity.as_ref();
        Turns::of(
            &replies,
            before_trace,
            identity.map(|question| &*question.name),
        )
    }

    /// The exchange whose reply says most about who answered.
    fn telling_exchange(&self) -> Option<&Exchange> {
        self.on_flow().min_by_key(
            |Exchange {
                 question, reply, ..
             }| {
                let asks_identity = question.asks_identity(None)
                    || self.settings().identity.as_ref() == Some(question);
                let has_name = asks_identity && reply.value.is_some();
                (!has_name, reply.nsid.is_none(), reply.may_refuse_edns())
            },
        )
    }

    fn telling_question(&self) -> Question {
        let exchange = self.telling_exchange();
        exchange.map_or_else(
            || Question::chaos(HOSTNAME_BIND),
            |exchange| exchange.question.clone(),
        )
    }

    /// Records a reply, and returns it.
    fn keep_reply(
        &mut self,
        mut query: QueryRecord,
        question: &Question,
        message: Vec<u8>,
        rtt: Rtt,
        sent: Option<Sent>,
    ) -> Option<&Reply> {
        let reply = Reply::parse(&message)?;
        describe(&mut query, &message, &reply, rtt);
        tracing::trace!(
            "{}: {question}: {}",
            self.target.address,
            reply.header().rcode
        );
        self.exchanges.push(Exchange {
            query: self.record.queries.len(),
            question: question.clone(),
            reply,
            datagram: sent.map(|sent| (message, sent)),
        });
        self.record.queries.push(query);
        self.exchanges.last().map(|exchange| &exchange.reply)
    }

    /// A copy that the network made is left out. Of several others, the first that means something else counts.
    fn keep_second_replies(&mut self) {
        let late = self.sockets.dns.take_late_replies(self.target.address);
        for exchange in &self.exchanges {
            let Some((first, sent)) = &exchange.datagram else {
                continue;
            };
            let others = late
                .iter()
                .filter(|other| other.bytes[..2] == first[..2] && other.bytes != *first)
                .filter_map(|other| Some((other, Reply::parse(&other.bytes)?)))
                .filter(|(_, reply)| reply.answers(&exchange.question));
            let Some((arrival, reply)) =
                others.min_by_key(|(_, reply)| reply.meaning() == exchange.reply.meaning())
            else {
                continue;
            };
            let query = &mut self.record.queries[exchange.query];
            let mut second = QueryRecord {
                reply_ttl: arrival.ttl,
                ..query.clone()
            };
            describe(&mut second, &arrival.bytes, &reply, sent.rtt_until(arrival));
            query.second_reply = Some(Box::new(second));
        }
    }
}

fn describe(query: &mut QueryRecord, message: &[u8], reply: &Reply, rtt: Rtt) {
    let shown = |record: &hickory_proto::rr::Record| match &record.data {
        RData::TXT(text) => Identifier::new(&text.txt_data.concat()).map(|text| text.to_string()),
        RData::DNSSEC(_) => None,
        other => Identifier::new(other.to_string().as_bytes()).map(|text| text.to_string()),
    };
    query.failure = None;
    query.error = None;
    query.rtt_ms = Some(rtt.ms());
    query.rcode = Some(reply.header().rcode.0);
    query.flags = reply.flag_names();
    query.answers = reply.answers.iter().filter_map(shown).collect();
    query.nsid = reply.nsid.clone();
    query.message = Some(data_encoding::BASE64.encode(message));
}
