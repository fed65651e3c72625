//! scamper's JSON: `trace`, `tracelb` and `ping` objects.

use std::net::IpAddr;

use serde::Deserialize;

use super::pool::Pool;
use crate::io::json_stream;
use crate::model::{Hop, HopKind, Observation, Pairing, Rtt, Time, Trace, TraceOutcome};

#[derive(Deserialize)]
struct Object {
    #[serde(rename = "type")]
    kind: String,
    src: Option<IpAddr>,
    dst: Option<IpAddr>,
    start: Option<Start>,
    stop_reason: Option<String>,
    hop_count: Option<u8>,
    #[serde(default)]
    hops: Vec<TraceHop>,
    #[serde(default)]
    responses: Vec<Response>,
    #[serde(default)]
    nodes: Vec<Branch>,
}

#[derive(Deserialize)]
struct Start {
    sec: u32,
    #[serde(default)]
    usec: u32,
}

#[derive(Deserialize)]
struct TraceHop {
    addr: IpAddr,
    probe_ttl: u8,
    rtt: Option<f64>,
}

#[derive(Deserialize)]
struct Response {
    from: Option<IpAddr>,
    rtt: Option<f64>,
}

/// A hop of a `tracelb`. Each of its `links` has the hops one step further on; `*` is a silent one.
#[derive(Deserialize)]
struct Branch {
    addr: String,
    #[serde(default)]
    links: Vec<Vec<Branch>>,
    #[serde(default)]
    probes: Vec<Probe>,
}

#[derive(Deserialize)]
struct Probe {
    #[serde(default)]
    replies: Vec<Response>,
}

/// Whether an object with this `type` is scamper's.
pub(super) fn is_kind(kind: &str) -> bool {
    matches!(kind, "trace" | "tracelb" | "ping" | "list") || kind.starts_with("cycle-")
}

/// Reads one object, with its source address as the vantage point. Objects that only describe a
/// list or a cycle give `None`.
pub(super) fn read(
    object: &[u8],
    pool: &mut Pool,
) -> Result<Option<(IpAddr, Observation)>, String> {
    let object: Object = json_stream::parse(object)?;
    if !matches!(&*object.kind, "trace" | "tracelb" | "ping") {
        return Ok(None);
    }
    let (source, service) = object.src.zip(object.dst).ok_or("has no src or no dst")?;
    let time = object.start.as_ref().map(|start| Time(start.sec));
    let mut observation = Observation::new(pool.vantage_point(&source.to_string()), time);
    // scamper has no measurement id. The microseconds keep apart two results of the same second.
    observation.origin = object.start.as_ref().map_or(0, |start| start.usec);
    match &*object.kind {
        "trace" => observation.trace = Some(pool.trace(trace(service, &object))),
        "tracelb" => observation.trace = Some(pool.trace(balanced_trace(service, &object.nodes))),
        _ => {
            // An ICMP error from a router is a response too.
            let echoes = object
                .responses
                .iter()
                .filter(|response| response.from == Some(service));
            observation.ping = least_time(echoes);
        }
    }
    Ok(Some((service, observation)))
}

fn least_time<'a>(responses: impl Iterator<Item = &'a Response>) -> Option<Rtt> {
    responses
        .filter_map(|response| Rtt::from_ms(response.rtt?))
        .min()
}

fn trace(service: IpAddr, object: &Object) -> Trace {
    let mut hops: Vec<Hop> = (object.hops.iter())
        .map(|hop| Hop {
            ttl: hop.probe_ttl,
            kind: HopKind::TimeExceeded,
            from: Some(hop.addr),
            rtt: hop.rtt.and_then(Rtt::from_ms),
        })
        .collect();
    // Silent hops are left out, so only the reason for stopping tells that the end was silent.
    if !matches!(
        object.stop_reason.as_deref(),
        Some("COMPLETED" | "UNREACH" | "ICMP")
    ) {
        hops.push(Hop {
            ttl: object.hop_count.unwrap_or(u8::MAX),
            kind: HopKind::Silence,
            from: None,
            rtt: None,
        });
    }
    Trace::from_hops(service, &hops, Pairing::Weak)
}

fn balanced_trace(service: IpAddr, branches: &[Branch]) -> Trace {
    let mut routers = Vec::new();
    let mut arrivals = Vec::new();
    for branch in branches {
        for (step, ends) in branch.links.iter().enumerate() {
            for end in ends.iter().filter(|end| end.addr.parse() == Ok(service)) {
                arrivals.push(end);
                let before = step
                    .checked_sub(1)
                    .map_or(std::slice::from_ref(branch), |step| &branch.links[step]);
                routers.extend(
                    before
                        .iter()
                        .filter_map(|hop| hop.addr.parse::<IpAddr>().ok())
                        .filter(|&hop| hop != service),
                );
            }
        }
    }
    if arrivals.is_empty() {
        return Trace::failed(TraceOutcome::NoReply);
    }
    let replies = arrivals
        .iter()
        .flat_map(|end| &end.probes)
        .flat_map(|probe| &probe.replies);
    Trace {
        service_rtt: least_time(replies),
        ..Trace::from_routers(routers, Pairing::Weak)
    }
}
