//! The record that `probe` writes: a line of JSON for each flow. `docs/formats.md` lists its keys.
//!
//! The base64 `message` of a query is the evidence. The keys beside it repeat parts of it for people
//! and `jq`, and are not read back.

mod delivery;
pub(crate) mod parent;
mod read;
pub(crate) mod turns;

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use parent::Lookup;
pub(super) use read::{observation, parent_view, parse};
use turns::Change;

pub(crate) use crate::model::Transport;
use crate::model::{Hop, HopKind, Identifier, Pairing, Rtt, Trace, TraceOutcome};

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
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) provider: Option<String>,
    pub(crate) flow: u16,
    pub(crate) source_port: u16,
    /// Unix seconds at the start of the flow.
    pub(crate) time: f64,
    pub(crate) queries: Vec<QueryRecord>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) trace: Option<TraceRecord>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) ping: Option<PingRecord>,
    /// A record that has it has no target.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) delegation: Option<Vec<Lookup>>,
    #[serde(skip_deserializing)]
    pub(crate) identifier_changed: bool,
    #[serde(skip_deserializing, skip_serializing_if = "Option::is_none")]
    pub(crate) identifier_change: Option<Change>,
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
    /// Read back only for a reply that leaves its question out.
    #[serde(default)]
    pub(crate) question: String,
    pub(crate) transport: Transport,
    /// For TCP. The queries with one port shared a connection.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) source_port: Option<u16>,
    pub(crate) edns: bool,
    pub(crate) attempts: u8,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) rtt_ms: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) reply_ttl: Option<u8>,
    #[serde(skip_deserializing, skip_serializing_if = "Option::is_none")]
    pub(crate) rcode: Option<u16>,
    #[serde(skip_deserializing, skip_serializing_if = "Vec::is_empty")]
    pub(crate) flags: Vec<&'static str>,
    #[serde(skip_deserializing)]
    pub(crate) answers: Vec<String>,
    #[serde(skip_deserializing, skip_serializing_if = "Option::is_none")]
    pub(crate) nsid: Option<Identifier>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) message: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) failure: Option<Failure>,
    #[serde(skip_deserializing, skip_serializing_if = "Option::is_none")]
    pub(crate) error: Option<String>,
    /// A later reply to the same packet that differs from the first.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) second_reply: Option<Box<QueryRecord>>,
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
    /// The address that the hops were traced to, where that is not the record's own target.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) learned_from: Option<IpAddr>,
    /// A router on the way limited its ICMP errors, so the trace waited for it.
    #[serde(skip_deserializing, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) rate_limited: bool,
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
            learned_from: None,
            rate_limited: false,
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
