//! The hops of an Atlas traceroute result.

use std::net::IpAddr;
use std::num::NonZeroU32;

use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::value::RawValue;

use crate::formats::observations::pool::Pool;
use crate::io::json_stream;
use crate::model::{Block, Hop, HopKind, Observation, Pairing, Rtt, Time, Trace};

/// The replies to the packets of one TTL.
#[derive(Deserialize)]
struct HopReplies {
    hop: Option<u8>,
    #[serde(default)]
    result: Vec<Response>,
}

#[derive(Deserialize)]
struct Response {
    from: Option<IpAddr>,
    rtt: Option<f64>,
    err: Option<IgnoredAny>,
    late: Option<IgnoredAny>,
}

/// A result as all current firmware writes it. Reading it takes one pass and no shared state.
#[derive(Deserialize)]
struct CurrentResult<'a> {
    prb_id: u32,
    msm_id: u32,
    timestamp: NonZeroU32,
    #[serde(rename = "type")]
    kind: &'a str,
    dst_addr: IpAddr,
    from: Option<&'a str>,
    result: Vec<HopReplies>,
}

/// A traceroute that was parsed without the [`Pool`], so that any thread can do it.
pub(crate) struct ParsedTraceroute {
    probe: u32,
    measurement: u32,
    time: Time,
    service: IpAddr,
    from: Option<IpAddr>,
    trace: Trace,
}

impl ParsedTraceroute {
    /// Returns `None` for all but a traceroute of current firmware. The general reader takes those.
    pub(crate) fn parse(line: &[u8]) -> Option<Self> {
        let result = serde_json::from_str::<CurrentResult<'_>>(std::str::from_utf8(line).ok()?)
            .ok()
            .filter(|result| result.kind == "traceroute")?;
        Some(Self {
            probe: result.prb_id,
            measurement: result.msm_id,
            time: Time(result.timestamp.get()),
            service: result.dst_addr,
            from: result.from.and_then(|from| from.parse().ok()),
            trace: Trace::from_hops(result.dst_addr, &from_replies(result.result), Pairing::Weak),
        })
    }

    pub(crate) fn observation(&self, pool: &mut Pool) -> (IpAddr, Observation) {
        let vantage_point = pool.vantage_point(&self.probe.to_string());
        pool.addresses.extend(
            self.from
                .map(|from| (vantage_point.clone(), Block::of(from))),
        );
        (
            self.service,
            Observation {
                origin: self.measurement,
                trace: Some(pool.trace(self.trace.clone())),
                ..Observation::new(vantage_point, Some(self.time))
            },
        )
    }
}

pub(super) fn read(service: IpAddr, result: Option<&RawValue>) -> Result<Trace, String> {
    let hops = match result.map(|raw| raw.get().as_bytes()) {
        None => Vec::new(),
        Some(text @ [b'"', ..]) => from_text(&json_stream::parse::<String>(text)?),
        Some(by_ttl) => from_replies(json_stream::parse(by_ttl)?),
    };
    Ok(Trace::from_hops(service, &hops, Pairing::Weak))
}

fn hop(ttl: u8, from: Option<IpAddr>, rtt: Option<f64>) -> Hop {
    Hop {
        ttl,
        kind: from.map_or(HopKind::Silence, |_| HopKind::TimeExceeded),
        from,
        rtt: rtt.and_then(Rtt::from_ms),
    }
}

fn from_replies(by_ttl: Vec<HopReplies>) -> Vec<Hop> {
    let mut hops = Vec::with_capacity(3 * by_ttl.len());
    for replies in by_ttl {
        let Some(ttl) = replies.hop else { continue };
        hops.push(hop(ttl, None, None));
        // A late reply may belong to an earlier hop.
        for response in replies
            .result
            .iter()
            .filter(|response| response.late.is_none())
        {
            let mut hop = hop(ttl, response.from, response.rtt);
            if response.err.is_some() && hop.from.is_some() {
                hop.kind = HopKind::Unreachable;
            }
            hops.push(hop);
        }
    }
    hops
}

/// Firmware 1 stored what traceroute printed, with `NEWLINE` between the lines.
fn from_text(text: &str) -> Vec<Hop> {
    let mut hops = Vec::new();
    for line in text.split("NEWLINE").flat_map(str::lines) {
        let mut words = line.split_whitespace();
        let Some(ttl) = words.next().and_then(|word| word.parse().ok()) else {
            continue;
        };
        hops.push(hop(ttl, None, None));
        let mut from = None;
        for word in words {
            if let Ok(address) = word.trim_matches(['(', ')']).parse() {
                from = Some(address);
            } else if let Ok(ms) = word.parse() {
                hops.push(hop(ttl, from, Some(ms)));
            }
        }
    }
    hops
}
