//! The hops of an Atlas traceroute result.

use std::net::IpAddr;

use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::value::RawValue;

use crate::formats::json_stream;
use crate::model::{Hop, HopKind, Pairing, Rtt, Trace};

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
