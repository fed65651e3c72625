//! The hops of an Atlas traceroute result.

use std::net::IpAddr;
use std::num::NonZeroU32;

use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::value::RawValue;

use crate::formats::observations::pool::Pool;
use crate::io::json_stream;
use crate::model::{Block, Hop, HopKind, Observation, Pairing, Rtt, Time, Trace};

#[derive(Deserialize)]
struct Level {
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
struct Usual<'a> {
    prb_id: u32,
    msm_id: u32,
    timestamp: NonZeroU32,
    #[serde(rename = "type")]
    kind: &'a str,
    dst_addr: IpAddr,
    from: Option<&'a str>,
    result: Vec<Level>,
}

pub(crate) struct Traced {
    probe: u32,
    measurement: u32,
    time: Time,
    service: IpAddr,
    from: Option<IpAddr>,
    trace: Trace,
}

impl Traced {
    /// Anything but a usual traceroute gives nothing, and is left to the general reader.
    pub(crate) fn parse(line: &[u8]) -> Option<Self> {
        let usual = serde_json::from_str::<Usual<'_>>(std::str::from_utf8(line).ok()?)
            .ok()
            .filter(|usual| usual.kind == "traceroute")?;
        Some(Self {
            probe: usual.prb_id,
            measurement: usual.msm_id,
            time: Time(usual.timestamp.get()),
            service: usual.dst_addr,
            from: usual.from.and_then(|from| from.parse().ok()),
            trace: Trace::from_hops(usual.dst_addr, &from_levels(usual.result), Pairing::Weak),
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
        Some(levels) => from_levels(json_stream::parse(levels)?),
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

fn from_levels(levels: Vec<Level>) -> Vec<Hop> {
    let mut hops = Vec::with_capacity(3 * levels.len());
    for level in levels {
        let Some(ttl) = level.hop else { continue };
        hops.push(hop(ttl, None, None));
        // A late reply may belong to an earlier hop.
        for response in level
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
