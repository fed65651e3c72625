//! Turns a record into an observation, from its messages and hops alone.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use hickory_proto::rr::{DNSClass, RecordType};
use serde::Deserialize;

use super::turns::Turns;
use super::{Failure, Phase, QueryRecord, Record, TraceMethod, TraceRecord, Transport, VERSION};
use super::{delivery, parent};
use crate::formats::observations::pool::Pool;
use crate::formats::wire::dns::{HOSTNAME_BIND, ID_SERVER, Question, Reply};
use crate::io::json_stream;
use crate::model::{
    ABSENT_LABEL_PREFIX, Answers, Dns, DnsOutcome, Header, Observation, Pairing, Position, Rcode,
    Rtt, ServerReplies, Time, Trace, ZoneFailure, ZoneView,
};

const NOT_DNS: &str = "a message is not DNS in base64";

/// A query that got a reply.
struct Exchange<'a> {
    query: &'a QueryRecord,
    reply: Arc<Reply>,
    second_reply: Option<Arc<Reply>>,
    /// It went by the flow's own transport. A retry over TCP is another flow, and may reach another server.
    on_flow: bool,
}

/// A record gives no observation if its target had no address.
pub(in crate::formats::observations) fn observation(
    record: &Record,
    pool: &mut Pool,
) -> Result<Option<(IpAddr, Observation)>, String> {
    let Some(service) = record.target else {
        return Ok(None);
    };
    if let Some(name) = &record.name {
        pool.name_service(service, name);
    }
    if let Some(provider) = &record.provider {
        pool.name_provider(service, provider);
    }
    let replies = record
        .queries
        .iter()
        .map(|query| reply_to(query, pool))
        .collect::<Result<Vec<_>, _>>()?;
    let exchanges = exchanges(record, &replies, pool)?;
    if let Some(zone) = record.zone.as_ref().filter(|_| exchanges.is_empty()) {
        pool.unanswered_zones
            .insert((service.to_canonical(), zone.clone()));
    }
    let time = Time::from_seconds(record.time);
    let mut observation = Observation::new(pool.vantage_point(&record.vantage_point), time);
    observation.origin = record.source_port.into();
    if let Some((latitude, longitude)) = record.latitude.zip(record.longitude) {
        observation.position = Some(Position::new(latitude, longitude)?);
    }
    observation.ping = record
        .ping
        .as_ref()
        .and_then(|ping| Rtt::from_ms(ping.rtt_ms?));
    let mut dns = read_flow(record, &exchanges, pool);
    dns.counted = Some(delivery::read(record, &replies));
    // The servers that took turns share the flow's attempts, so the first has them all.
    for (turn, server) in dns.by_server.iter_mut().enumerate() {
        server.dns.counted = Some(dns.counted.filter(|_| turn == 0).unwrap_or_default());
    }
    observation.dns = Some(dns);
    if let Some(trace) = &record.trace {
        observation.trace = Some(pool.trace(read_trace(trace, service, &exchanges)));
    }
    Ok(Some((service, observation)))
}

/// Keeps what a record says of a zone's parent, and returns whether it is such a record.
pub(in crate::formats::observations) fn parent_view(
    record: &Record,
    pool: &mut Pool,
) -> Result<bool, String> {
    let Some((zone, lookups)) = record.zone.as_ref().zip(record.delegation.as_ref()) else {
        return Ok(false);
    };
    let view = parent::read(zone, Time::from_seconds(record.time), lookups, pool)?;
    pool.parents.push(view);
    Ok(true)
}

pub(in crate::formats::observations) fn parse(object: &[u8]) -> Result<Record, String> {
    #[derive(Deserialize)]
    struct Versioned {
        version: u32,
    }
    let known = |version: u32| match version {
        VERSION => Ok(()),
        _ => Err(format!(
            "record version {version} needs a newer anyscope; this one reads {VERSION}"
        )),
    };
    let record: Record = json_stream::parse(object).or_else(|cause| {
        json_stream::parse::<Versioned>(object).map_or(Ok(()), |record| known(record.version))?;
        Err(cause)
    })?;
    known(record.version).map(|()| record)
}

fn reply_to(query: &QueryRecord, pool: &mut Pool) -> Result<Option<Arc<Reply>>, &'static str> {
    let parse = |message: &String| pool.reply(message).ok_or(NOT_DNS);
    query.message.as_ref().map(parse).transpose()
}

fn exchanges<'a>(
    record: &'a Record,
    replies: &[Option<Arc<Reply>>],
    pool: &mut Pool,
) -> Result<Vec<Exchange<'a>>, String> {
    let answered = || {
        record
            .queries
            .iter()
            .zip(replies)
            .filter_map(|(query, reply)| Some((query, reply.as_ref()?)))
    };
    let over_udp = answered().any(|(query, _)| query.transport == Transport::Udp);
    // The last query only tries whether TCP works, and may reach another server.
    let tries_tcp = |query: &QueryRecord| {
        over_udp && query.transport == Transport::Tcp && query.phase == Phase::After
    };
    let mut exchanges = Vec::new();
    for (query, reply) in answered().filter(|(query, _)| !tries_tcp(query)) {
        let second_reply = query
            .second_reply
            .as_deref()
            .map(|second| reply_to(second, pool)?.ok_or(NOT_DNS));
        exchanges.push(Exchange {
            query,
            reply: Arc::clone(reply),
            second_reply: second_reply.transpose()?,
            on_flow: over_udp == (query.transport == Transport::Udp),
        });
    }
    // A server that fails every query with EDNS and answers the plain ones only objects to EDNS.
    let is_answered = |edns| {
        exchanges
            .iter()
            .any(|one| one.query.edns == edns && one.reply.header().rcode.is_answer())
    };
    if is_answered(false) && !is_answered(true) {
        exchanges.retain(|one| !(one.query.edns && one.reply.header().rcode == Rcode::SERVFAIL));
    }
    Ok(exchanges)
}

fn read_trace(trace: &TraceRecord, service: IpAddr, exchanges: &[Exchange<'_>]) -> Trace {
    if let Some(other) = trace.learned_from {
        return Trace {
            service_rtt: None,
            last_hop_rtt: None,
            ..Trace::from_hops(other, &trace.hops(), Pairing::Weak)
        };
    }
    let confirmed = exchanges.iter().any(|Exchange { query, reply, .. }| {
        query.phase == Phase::After && query.transport == Transport::Udp && !reply.is_truncated()
    });
    let pairing = match trace.method {
        TraceMethod::Dns if confirmed => Pairing::Strong,
        _ => Pairing::Weak,
    };
    Trace::from_hops(service, &trace.hops(), pairing)
}

fn read_flow(record: &Record, exchanges: &[Exchange<'_>], pool: &mut Pool) -> Dns {
    if exchanges.is_empty() {
        return unanswered(record);
    }
    let on_flow = Vec::from_iter(exchanges.iter().filter(|exchange| exchange.on_flow));
    let replies = Vec::from_iter(on_flow.iter().map(|exchange| &*exchange.reply));
    let is_later = |exchange: &&Exchange<'_>| exchange.query.phase != Phase::Before;
    let is_traced = record
        .trace
        .as_ref()
        .is_some_and(|trace| trace.learned_from.is_none());
    let before_trace = on_flow.iter().position(is_later).filter(|_| is_traced);
    let identity_name = pool.identity_name.clone();
    let turns = Turns::of(&replies, before_trace, identity_name.as_deref());
    let mut reader = ServerReader {
        record,
        pool,
        identity_name: identity_name.as_deref(),
        nsid_is_nonce: turns.nsid_is_nonce,
    };
    if !turns.several_servers() {
        return reader.read(&Vec::from_iter(exchanges), true);
    }
    // Replies that do not say who gave them are kept together, as a server without an identifier.
    let mut groups = BTreeMap::<_, Vec<&Exchange<'_>>>::new();
    for (index, &exchange) in on_flow.iter().enumerate() {
        let server = turns.servers[index];
        let key = (server.is_none(), server, turns.on_route.contains(&index));
        groups.entry(key).or_default().push(exchange);
    }
    let retries = exchanges.iter().filter(|exchange| !exchange.on_flow);
    for retry in retries {
        let on_route = turns.on_route.len() == on_flow.len();
        groups
            .entry((true, None, on_route))
            .or_default()
            .push(retry);
    }
    let by_server = Box::from_iter(groups.iter().map(|(&(_, server, on_route), own)| {
        let mut dns = reader.read(own, server.is_some());
        if server.is_none() {
            dns.identifiers = Arc::default();
            dns.outcome = DnsOutcome::AnsweredOther;
        }
        ServerReplies { dns, on_route }
    }));
    Dns {
        zone: None,
        answers: None,
        responses: Box::default(),
        by_server: by_server.clone(),
        ..by_server[0].dns.clone()
    }
}

fn unanswered(record: &Record) -> Dns {
    let queries = record.queries.iter();
    let sent = queries.filter(|query| query.failure != Some(Failure::NotSent));
    let tries = sent.fold(0u8, |sum, query| sum.saturating_add(query.attempts));
    let outcome = match tries {
        0 => DnsOutcome::NotSent,
        _ => DnsOutcome::NoReply,
    };
    Dns {
        tries,
        ..Dns::new(outcome)
    }
}

struct ServerReader<'a> {
    record: &'a Record,
    pool: &'a mut Pool,
    identity_name: Option<&'a str>,
    nsid_is_nonce: bool,
}

impl ServerReader<'_> {
    /// Sums up some replies, of which there is at least one. `one_server` says that one server gave them all.
    fn read(&mut self, exchanges: &[&Exchange<'_>], one_server: bool) -> Dns {
        let on_flow = || exchanges.iter().filter(|exchange| exchange.on_flow);
        let names = |exchange: &&Exchange<'_>| {
            let mut names = exchange.reply.identifiers(self.identity_name);
            names.retain(|name| !self.nsid_is_nonce || exchange.reply.nsid.as_ref() != Some(name));
            names
        };
        let mut identifiers = Vec::from_iter(on_flow().flat_map(names));
        if identifiers.is_empty() {
            let mut all = exchanges.iter().map(names);
            identifiers = all.find(|names| !names.is_empty()).unwrap_or_default();
        }
        let was_asked = exchanges
            .iter()
            .any(|exchange| self.asks_identity(exchange));
        let mut dns = Dns::new(if was_asked || !identifiers.is_empty() {
            DnsOutcome::Answered
        } else {
            DnsOutcome::AnsweredOther
        });
        dns.identifiers = self.pool.identifiers(identifiers);
        let over_udp = || {
            self.record
                .queries
                .iter()
                .filter(|query| query.transport == Transport::Udp)
        };
        if over_udp().all(|query| query.message.is_none()) {
            let lost = over_udp().filter(|query| query.failure != Some(Failure::NotSent));
            dns.lost_before_tcp = lost.fold(0, |sum, query| sum.saturating_add(query.attempts));
        }
        dns.header = Some(Header {
            recursion_available: on_flow().any(|one| one.reply.header().recursion_available),
            ..exchanges[0].reply.header()
        });
        // A forged first reply would give the injector's distance, not the server's.
        let uncontested = on_flow().filter(|exchange| exchange.second_reply.is_none());
        dns.rtt = uncontested
            .filter_map(|one| Rtt::from_ms(one.query.rtt_ms?))
            .min();
        // Without a zone, the SOA query only carried the NSID option.
        let zone = self.record.zone.as_ref();
        let zone = zone.and_then(|zone| read_zone(zone, exchanges, one_server));
        dns.zone = zone.map(|zone| self.pool.zone(zone));
        dns.answers = self.read_answers(exchanges);
        let about_data: Vec<_> = exchanges
            .iter()
            .filter(|one| self.is_about_zone(one))
            .collect();
        let responses = about_data.iter().filter_map(|one| {
            let response = one.reply.response.as_ref()?;
            (one.query.edns || response.heeds_dnssec).then_some(response)
        });
        dns.responses = self.pool.responses(responses);
        dns
    }

    /// Whether the server was asked who it is, and did not merely object to the form of the query.
    fn asks_identity(&self, Exchange { query, reply, .. }: &Exchange<'_>) -> bool {
        let objects = [Rcode::FORMERR, Rcode::BADVERS].contains(&reply.header().rcode);
        let asked = match reply.subject() {
            Some(question) => question.asks_identity(self.identity_name),
            None => {
                let name = query.question.split(' ').next();
                let usual = [Some(HOSTNAME_BIND), Some(ID_SERVER)].contains(&name);
                self.identity_name.map_or(usual, |own| name == Some(own))
            }
        };
        asked && !(query.edns && objects)
    }

    fn read_answers(&mut self, exchanges: &[&Exchange<'_>]) -> Option<Arc<Answers>> {
        let mut answers = Answers::default();
        for exchange in exchanges
            .iter()
            .filter(|exchange| self.is_about_data(exchange))
        {
            let is_check = !self.is_about_apex(&exchange.reply);
            if !is_check && exchange.second_reply.is_none() {
                continue;
            }
            let first = exchange.reply.meaning();
            let second = exchange
                .second_reply
                .as_ref()
                .and_then(|reply| reply.meaning());
            if let Some((first, second)) = first.clone().zip(second).filter(|(a, b)| a != b) {
                answers.conflicts.push([first, second]);
            }
            let was_retried = exchange.query.edns && exchange.reply.may_refuse_edns();
            answers
                .checks
                .extend(first.filter(|_| is_check && !was_retried));
        }
        answers.checks.sort_unstable();
        answers.checks.dedup();
        answers.unanswered = self.unanswered_checks();
        answers.failure = self.zone_failure(exchanges);
        (answers != Answers::default()).then(|| self.pool.answers(answers))
    }

    fn unanswered_checks(&self) -> Vec<String> {
        let queries = &self.record.queries;
        let is_check = |query: &&QueryRecord| match Vec::from_iter(query.question.split(' '))[..] {
            [name, "IN", kind] => {
                let is_apex = name == self.record.zone.as_deref().unwrap_or(".")
                    && ["SOA", "NS", "DNSKEY"].contains(&kind);
                !is_apex
                    && !name.starts_with(ABSENT_LABEL_PREFIX)
                    && query.question != queries[0].question
            }
            _ => false,
        };
        let was_answered = |question: &str| {
            queries
                .iter()
                .any(|other| other.question == question && other.message.is_some())
        };
        let lost = queries
            .iter()
            .filter(|query| query.failure == Some(Failure::Timeout))
            .filter(is_check);
        let questions = lost
            .filter(|query| !was_answered(&query.question))
            .map(|query| query.question.replace(" IN ", " "));
        BTreeSet::from_iter(questions).into_iter().collect()
    }

    fn zone_failure(&self, exchanges: &[&Exchange<'_>]) -> Option<(String, ZoneFailure)> {
        let zone = self.record.zone.as_ref()?;
        let question = Question::internet(zone, RecordType::SOA).to_string();
        let mut asked = self
            .record
            .queries
            .iter()
            .filter(|query| query.question == question);
        let timed_out = |query: &QueryRecord| {
            query.failure == Some(Failure::Timeout) && query.message.is_none()
        };
        if asked.clone().next().is_some() && asked.clone().all(timed_out) {
            return Some((zone.clone(), ZoneFailure::NoReply));
        }
        let plain_was_answered = asked.any(|query| !query.edns && query.message.is_some());
        let is_final = |exchange: &&&Exchange<'_>| {
            !(exchange.query.edns && exchange.reply.may_refuse_edns() && plain_was_answered)
        };
        let own = exchanges
            .iter()
            .filter(|exchange| exchange.query.question == question);
        own.filter(is_final).find_map(|Exchange { reply, .. }| {
            // A terse refusal leaves the question out.
            let rcode = reply.header().rcode;
            let terse = reply.question.is_none() && !rcode.is_answer();
            reply
                .zone_failure()
                .or_else(|| terse.then(|| (zone.clone(), ZoneFailure::Error(rcode))))
        })
    }

    /// Each server has its own answer to a question for the identifier, and `probe` asks that first.
    fn is_about_data(&self, exchange: &Exchange<'_>) -> bool {
        let first = &self.record.queries[0].question;
        exchange.reply.subject().is_some_and(|question| {
            question.class == DNSClass::IN
                && !question.asks_identity(None)
                && exchange.query.question != *first
        })
    }

    fn is_about_zone(&self, exchange: &Exchange<'_>) -> bool {
        if self.is_about_apex(&exchange.reply) {
            return self.record.zone.is_some();
        }
        self.is_about_data(exchange)
    }

    fn is_about_apex(&self, reply: &Reply) -> bool {
        let apex = self.record.zone.as_deref();
        reply.subject().is_some_and(|question| match apex {
            Some(zone) => {
                let kinds = [RecordType::SOA, RecordType::NS, RecordType::DNSKEY];
                question.name == zone && kinds.contains(&question.kind)
            }
            None => question.name == "." && question.kind == RecordType::SOA,
        })
    }
}

fn read_zone(name: &str, exchanges: &[&Exchange<'_>], one_server: bool) -> Option<ZoneView> {
    let mut parts = exchanges.iter().filter_map(|exchange| {
        let part = exchange
            .reply
            .zone
            .as_ref()
            .filter(|part| *part.name == *name)?;
        Some((exchange.on_flow, part))
    });
    let (on_flow, first) = parts.next()?;
    let mut zone = first.clone();
    let mut one_server = one_server && on_flow;
    let mut confirmed = false;
    for (on_flow, part) in parts {
        // A second SOA with the first one's serial shows that no update came in between.
        confirmed |= zone.ns.is_some() && part.serial.is_some() && part.serial == zone.serial;
        let is_about_keys = part.soa.is_none() && part.ns.is_none();
        one_server &= is_about_keys || on_flow;
        zone.serial_changed |= zone.serial.zip(part.serial).is_some_and(|(a, b)| a != b);
        zone.serial = zone.serial.or(part.serial);
        zone.ns_ttl = zone.ns_ttl.or(part.ns_ttl);
        zone.soa_signed = zone.soa_signed.or(part.soa_signed);
        zone.signatures_asked &= part.signatures_asked;
        zone.soa = zone.soa.or_else(|| part.soa.clone());
        zone.ns = zone.ns.or_else(|| part.ns.clone());
    }
    zone.serial_held = confirmed && one_server;
    Some(zone)
}
