//! RIPE Atlas DNS, traceroute and ping results, of every firmware.
//!
//! One download mixes firmware versions, so results are decoded by shape and unknown keys ignored.

mod dns;
mod traceroute;

use std::net::IpAddr;

use serde::Deserialize;
use serde_json::Value;
use serde_json::value::RawValue;

pub(super) use traceroute::ParsedTraceroute;

use super::pool::Pool;
use crate::io::json_stream;
use crate::model::{Block, Observation, Rtt, Time};

/// A result, or an entry of its `resultset`.
#[derive(Deserialize)]
struct AtlasResult {
    prb_id: Option<Value>,
    msm_id: Option<Value>,
    #[serde(alias = "time")]
    timestamp: Option<Value>,
    #[serde(rename = "type")]
    kind: Option<String>,
    dst_addr: Option<String>,
    /// Old firmware has one of these instead, and firmware 4500 has both.
    addr: Option<String>,
    address: Option<String>,
    dst_name: Option<String>,
    name: Option<String>,
    result: Option<Box<RawValue>>,
    resultset: Option<Vec<AtlasResult>>,
    #[serde(alias = "err", alias = "dnserr")]
    error: Option<Value>,
    qbuf: Option<String>,
    qt: Option<Value>,
    retry: Option<Value>,
    min: Option<Value>,
    from: Option<Value>,
    proto: Option<Value>,
}

/// Reads a number. Old firmware writes numbers as strings.
fn number(value: &Option<Value>) -> Option<f64> {
    let value = value.as_ref()?;
    value
        .as_f64()
        .or_else(|| value.as_str()?.trim().parse().ok())
}

impl AtlasResult {
    fn service(&self) -> Option<IpAddr> {
        let spellings = [
            &self.dst_addr,
            &self.addr,
            &self.address,
            &self.dst_name,
            &self.name,
        ];
        spellings
            .into_iter()
            .flatten()
            .find_map(|text| text.parse().ok())
    }

    /// Results have a `type` only from firmware 4460 on. Older ones are told by their shape.
    fn kind(&self) -> &str {
        let shape = self
            .result
            .as_ref()
            .and_then(|raw| raw.get().bytes().next());
        match (&self.kind, shape) {
            (Some(kind), _) => kind,
            _ if self.min.is_some() => "ping",
            (None, Some(b'[' | b'"')) => "traceroute",
            _ => "dns",
        }
    }

    /// The least RTT of the replies that are not duplicates, or else `min`, which is -1 for none.
    fn ping_time(&self) -> Option<Rtt> {
        let replies = (self.result.as_ref())
            .and_then(|raw| serde_json::from_str::<Vec<Value>>(raw.get()).ok())
            .unwrap_or_default();
        let times = replies.iter().filter(|reply| reply.get("dup").is_none());
        (times
            .filter_map(|reply| Rtt::from_ms(reply.get("rtt")?.as_f64()?))
            .min())
        .or_else(|| Rtt::from_ms(number(&self.min)?))
    }
}

/// Reads one result. An item is `None` where the probe never found the target's address.
pub(super) fn read(
    object: &[u8],
    pool: &mut Pool,
) -> Result<Vec<Option<(IpAddr, Observation)>>, String> {
    let result: AtlasResult = json_stream::parse(object)?;
    let probe = number(&result.prb_id).ok_or("prb_id is not a number")?;
    let vantage_point = pool.vantage_point(&probe.to_string());
    if let Some(address) = result
        .from
        .as_ref()
        .and_then(|from| from.as_str()?.parse().ok())
    {
        pool.addresses
            .insert((vantage_point.clone(), Block::of(address)));
    }
    let parts = match &result.resultset {
        Some(entries) if !entries.is_empty() => entries,
        _ => std::slice::from_ref(&result),
    };
    let mut read_part = |part: &AtlasResult| {
        let Some(service) = part.service() else {
            return Ok(None);
        };
        // Firmware before 4470 wrote zero for "unknown".
        let seconds = number(&part.timestamp).or(number(&result.timestamp));
        let time = seconds
            .filter(|&seconds| seconds > 0.0)
            .and_then(Time::from_seconds);
        let mut observation = Observation::new(vantage_point.clone(), time);
        observation.origin = number(&result.msm_id).unwrap_or_default() as u32;
        match result.kind() {
            "dns" => observation.dns = Some(dns::read(part, pool)?),
            "traceroute" => {
                let trace = traceroute::read(service, part.result.as_deref())?;
                observation.trace = Some(pool.trace(trace));
            }
            "ping" => observation.ping = part.ping_time(),
            other => {
                return Err(format!(
                    "an Atlas {other:?} result, not DNS, traceroute or ping"
                ));
            }
        }
        Ok(Some((service, observation)))
    };
    parts.iter().map(&mut read_part).collect()
}

#[cfg(test)]
mod tests;
