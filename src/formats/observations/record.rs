//! The record that `probe` writes: a line of JSON for each flow. `docs/formats.md` lists its keys.
//!
//! The base64 `message` of a query is the evidence. The keys beside it repeat parts of it for people
//! and `jq`, and are not read back.

use std::net::IpAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::pool::Pool;
use crate::formats::wire::dns::{FORMERR, Reply};
use crate::io::json_stream;
use crate::model::{
    Dns, DnsOutcome, Header, Hop, HopKind, Identifier, Observation, Pairing, Position, Rtt, Time,
    Trace, TraceOutcome, ZoneView,
};

pub(crate) const KIND: &str = "observation";
pub(crate) const VERSION: u32 = 1;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Record {
    pub(crate) anyscope: String,
    pub(crate) version: u32,
    pub(crate) vantage_point: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) latitude: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) longitude: Option<f64>,
    /// Null where a name could not be resolved.
    pub(crate) target: Option<IpAddr>,
    pub(crate) port: u16,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) zone: Option<String>,
    pub(crate) flow: u16,
    pub(crate) source_port: u16,
    /// Unix seconds at the start of the flow.
    pub(crate) time: f64,
    pub(crate) queries: Vec<QueryRecord>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) trace: Option<TraceRecord>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) ping: Option<PingRecord>,
    #[serde(skip_deserializing)]
    pub(crate) identifier_changed: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) error: Option<String>,
}

/// When a query was sent, relative to the trace.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Phase {
    #[default]
    Before,
    During,
    After,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Transport {
    #[default]
    Udp,
    Tcp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Failure {
    Timeout,
    Unreachable,
    NotSent,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct QueryRecord {
    pub(crate) phase: Phase,
    #[serde(skip_deserializing)]
    pub(crate) question: String,
    pub(crate) transport: Transport,
    pub(crate) edns: bool,
    pub(crate) attempts: u8,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) rtt_ms: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) reply_ttl: Option<u8>,
    #[serde(skip_deserializing, skip_serializing_if = "Option::is_none")]
    pub(crate) rcode: Option<u8>,
    #[serde(skip_deserializing, skip_serializing_if = "Vec::is_empty")]
    pub(crate) flags: Vec<&'static str>,
    #[serde(skip_deserializing, skip_serializing_if = "Vec::is_empty")]
    pub(crate) answers: Vec<String>,
    #[serde(skip_deserializing, skip_serializing_if = "Option::is_none")]
    pub(crate) nsid: Option<Identifier>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) message: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) failure: Option<Failure>,
    #[serde(skip_deserializing, skip_serializing_if = "Option::is_none")]
    pub(crate) error: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum TraceMethod {
    Dns,
    Udp,
    Icmp,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct TraceRecord {
    pub(crate) method: TraceMethod,
    #[serde(skip_deserializing)]
    pub(crate) outcome: Option<TraceOutcome>,
    /// In the order sent.
    pub(crate) hops: Vec<HopRecord>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct HopRecord {
    ttl: u8,
    kind: HopKind,
    #[serde(skip_serializing_if = "Option::is_none")]
    from: Option<IpAddr>,
    #[serde(skip_serializing_if = "Option::is_none")]
    rtt_ms: Option<f64>,
}

impl TraceRecord {
    pub(crate) fn new(method: TraceMethod, service: IpAddr, hops: &[Hop]) -> Self {
        let record = |hop: &Hop| HopRecord {
            ttl: hop.ttl,
            kind: hop.kind,
            from: hop.from,
            rtt_ms: hop.rtt.map(Rtt::ms),
        };
        Self {
            method,
            outcome: Some(Trace::from_hops(service, hops, Pairing::Weak).outcome),
            hops: hops.iter().map(record).collect(),
        }
    }

    fn hops(&self) -> Vec<Hop> {
        let hop = |record: &HopRecord| Hop {
            ttl: record.ttl,
            kind: record.kind,
            from: record.from,
            rtt: record.rtt_ms.and_then(Rtt::from_ms),
        };
        self.hops.iter().map(hop).collect()
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct PingRecord {
    pub(crate) rtt_ms: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) error: Option<String>,
}

/// The first two replies of a flow that give different identifiers for the same thing.
pub(crate) fn first_change<'a>(replies: &[&'a Reply]) -> Option<(&'a Reply, &'a Reply)> {
    let differ =
        |a: &Option<Identifier>, b: &Option<Identifier>| a.is_some() && b.is_some() && a != b;
    let whole = |reply: &Reply| !reply.is_truncated() && reply.header().rcode != FORMERR;
    replies.iter().enumerate().find_map(|(index, &later)| {
        let earlier = replies[..index].iter().find(|earlier| {
            let same_question = earlier.subject() == later.subject();
            // One server may name itself where the other stays anonymous.
            let other_value = earlier.value != later.value && whole(earlier) && whole(later);
            differ(&earlier.nsid, &later.nsid) || (same_question && other_value)
        })?;
        Some((*earlier, later))
    })
}

/// Reads one record. It gives no observation if its target had no address.
pub(super) fn read(
    object: &[u8],
    pool: &mut Pool,
) -> Result<Option<(IpAddr, Observation)>, String> {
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
    known(record.version)?;
    let Some(service) = record.target else {
        return Ok(None);
    };
    let mut replies = Vec::new();
    for query in &record.queries {
        if let Some(message) = &query.message {
            replies.push((
                query,
                pool.reply(message)
                    .ok_or("a message is not DNS in base64")?,
            ));
        }
    }
    let time = Time::from_seconds(record.time);
    let mut observation = Observation::new(pool.vantage_point(&record.vantage_point), time);
    observation.origin = record.source_port.into();
    observation.position = (record.latitude.zip(record.longitude))
        .map(|(latitude, longitude)| Position::new(latitude, longitude))
        .transpose()?;
    observation.ping = (record.ping.as_ref()).and_then(|ping| Rtt::from_ms(ping.rtt_ms?));
    observation.dns = Some(read_dns(&record, &replies, pool));
    observation.trace = record.trace.as_ref().map(|trace| {
        let confirmed = replies.iter().any(|(query, reply)| {
            query.phase == Phase::After
                && query.transport == Transport::Udp
                && !reply.is_truncated()
        });
        let pairing = match trace.method {
            TraceMethod::Dns if confirmed => Pairing::Strong,
            _ => Pairing::Weak,
        };
        pool.trace(Trace::from_hops(service, &trace.hops(), pairing))
    });
    Ok(Some((service, observation)))
}

fn read_dns(record: &Record, replies: &[(&QueryRecord, Arc<Reply>)], pool: &mut Pool) -> Dns {
    // TCP is another flow, so it may have reached another server.
    let on_flow = || {
        replies
            .iter()
            .filter(|(query, _)| query.transport == Transport::Udp)
    };
    let Some((_, first)) = on_flow().next() else {
        let sent = |query: &QueryRecord| query.failure != Some(Failure::NotSent);
        let tries = record
            .queries
            .iter()
            .filter(|query| sent(query))
            .fold(0u8, |sum, query| sum.saturating_add(query.attempts));
        return Dns {
            tries,
            ..Dns::new(if tries > 0 {
                DnsOutcome::NoReply
            } else {
                DnsOutcome::NotSent
            })
        };
    };
    let udp: Vec<&Reply> = on_flow().map(|(_, reply)| &**reply).collect();
    let identity_name = pool.identity_name.clone();
    let names = |reply: &Reply| reply.identifiers(identity_name.as_deref());
    let mut dns = Dns::new(DnsOutcome::Answered);
    if let Some((before, after)) = first_change(&udp) {
        dns.identifiers = pool.identifiers(names(before));
        dns.changed_to = Some(pool.identifiers(names(after)));
    } else {
        let mut all: Vec<_> = udp.iter().flat_map(|reply| names(reply)).collect();
        if all.is_empty() {
            all = replies
                .iter()
                .map(|(_, reply)| names(reply))
                .find(|names| !names.is_empty())
                .unwrap_or_default();
        }
        dns.identifiers = pool.identifiers(all);
    }
    dns.header = Some(Header {
        recursion_available: udp.iter().any(|reply| reply.header().recursion_available),
        ..first.header()
    });
    let timed = on_flow().take(if dns.changed_to.is_some() {
        1
    } else {
        usize::MAX
    });
    dns.rtt = timed
        .filter_map(|(query, _)| Rtt::from_ms(query.rtt_ms?))
        .min();
    // Without a zone, the SOA query only carried the NSID option.
    dns.zone = read_zone(replies, dns.changed_to.is_none())
        .filter(|_| record.zone.is_some())
        .map(|zone| pool.zone(zone));
    dns
}

fn read_zone(replies: &[(&QueryRecord, Arc<Reply>)], one_server: bool) -> Option<ZoneView> {
    let mut parts =
        (replies.iter()).filter_map(|(query, reply)| Some((query, reply.zone.as_ref()?)));
    let (first_query, first) = parts.next()?;
    let mut zone = first.clone();
    let mut one_server = one_server && first_query.transport == Transport::Udp;
    let mut confirmed = false;
    for (query, part) in parts {
        // A second SOA with the first one's serial shows that no update came in between.
        confirmed |= zone.ns.is_some() && part.serial.is_some() && part.serial == zone.serial;
        one_server &= part.keys.is_some() || query.transport == Transport::Udp;
        zone.serial = zone.serial.or(part.serial);
        zone.signatures_asked &= part.signatures_asked;
        zone.soa = zone.soa.or_else(|| part.soa.clone());
        zone.ns = zone.ns.or_else(|| part.ns.clone());
        zone.keys = zone.keys.or_else(|| part.keys.clone());
    }
    zone.serial_held = confirmed && one_server;
    Some(zone)
}
