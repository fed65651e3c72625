//! Globalping's measurements, as its API and its own tools give them.
//!
//! A probe has no public id. So a vantage point is named by its town and AS, and numbered where a
//! measurement has several alike. A measurement that reuses another's probes keeps their order.

use std::collections::HashMap;
use std::hash::BuildHasher;
use std::net::IpAddr;

use serde_json::Value;

use super::pool::Pool;
use super::{dig, path_tools};
use crate::io::{cells, json_stream};
use crate::model::{Dns, DnsOutcome, Observation, Pairing, Position, Rtt, Trace};

type Read = Result<Option<(IpAddr, Observation)>, String>;

fn address(value: &Value) -> Option<IpAddr> {
    cells::address(value.as_str()?).ok()
}

/// `count` has the probes of that name so far.
pub(super) fn numbered(name: &str, count: &mut usize) -> String {
    *count += 1;
    if *count > 1 {
        format!("{name} #{count}")
    } else {
        name.to_owned()
    }
}

/// Reads the command line's `> Oslo, NO, EU, Network (AS64500)`, or its older `> EU, NO, Oslo, ASN:64500, Network`.
pub(super) fn probe_named_by(line: &str) -> Option<String> {
    let fields = Vec::from_iter(
        line.strip_prefix("> ")?
            .split(", ")
            .filter(|field| !field.starts_with('(')),
    );
    let (city, asn) = match line.split_once("ASN:") {
        Some((_, rest)) => (fields.get(2)?, rest),
        None => (fields.first()?, line.rsplit_once("(AS")?.1),
    };
    let asn = cells::asn(asn.split([')', ',']).next()?).ok()?.0;
    // A city in the United States has its state in brackets.
    Some(format!(
        "{} {} AS{asn}",
        city.split(" (").next()?,
        fields.get(1)?
    ))
}

/// An item for each probe. It is `None` where the service has no address.
pub(super) fn read(object: &[u8], pool: &mut Pool) -> Result<Vec<Read>, String> {
    let measurement: Value = json_stream::parse(object)?;
    let kind = measurement["type"].as_str().unwrap_or_default();
    if !["dns", "traceroute", "mtr", "ping"].contains(&kind)
        || measurement["measurementOptions"]["trace"] == true
    {
        return Err(format!(
            "a Globalping {kind:?} measurement, not a plain DNS query, traceroute, mtr or ping"
        ));
    }
    let time = measurement["createdAt"]
        .as_str()
        .and_then(|time| cells::time(time).ok());
    let origin = rustc_hash::FxBuildHasher.hash_one(measurement["id"].as_str()) as u32;
    let mut namesakes: HashMap<String, usize> = HashMap::new();
    let read_test = |test: &Value| {
        let (probe, result) = (&test["probe"], &test["result"]);
        let text = |key: &str| probe[key].as_str().unwrap_or("?");
        let name = format!("{} {} AS{}", text("city"), text("country"), probe["asn"]);
        let name = numbered(&name, namesakes.entry(name.clone()).or_default());
        let mut observation = Observation::new(pool.vantage_point(&name), time);
        observation.origin = origin;
        let degrees = probe["latitude"].as_f64().zip(probe["longitude"].as_f64());
        observation.position =
            degrees.and_then(|(north, east)| Position::new(north, east).ok()?.unless_placeholder());
        let output = result["rawOutput"].as_str().unwrap_or_default();
        if kind == "dns" {
            let dns = observation.dns.insert(read_dns(result, output, pool)?);
            if measurement["measurementOptions"]["protocol"] == "TCP" {
                dns.count_as_tcp();
            }
            let service = address(&measurement["measurementOptions"]["resolver"])
                .or_else(|| dig::Output::of(output).server());
            return Ok(service.map(|service| (service, observation)));
        }
        let Some(service) = address(&measurement["target"]).or(address(&result["resolvedAddress"]))
        else {
            return Ok(None);
        };
        if kind == "ping" {
            observation.ping = result["stats"]["min"].as_f64().and_then(Rtt::from_ms);
        } else if result["status"] == "finished" {
            // Only traceroute's own text has a hop's second responder.
            let from_text = path_tools::read_traceroute(output, &mut Vec::new())
                .ok()
                .filter(|(traced, _)| *traced == service);
            observation.trace =
                Some(pool.trace(
                    from_text.map_or_else(|| read_hops(service, result), |(_, trace)| trace),
                ));
        } else {
            let status = result["status"].as_str().unwrap_or("unknown");
            return Err(format!(
                "Globalping's {kind} from {name} has the status {status}, and gives no path"
            ));
        }
        Ok(Some((service, observation)))
    };
    Ok(measurement["results"]
        .as_array()
        .into_iter()
        .flatten()
        .map(read_test)
        .collect())
}

fn read_dns(result: &Value, output: &str, pool: &mut Pool) -> Result<Dns, String> {
    let mut read = || {
        let read = dig::Output::of(output).read(pool, &mut Vec::new());
        read.map_err(|cause| format!("a Globalping probe gave the output of dig, but {cause}"))
    };
    match (result["status"].as_str(), result["failureSource"].as_str()) {
        (Some("finished"), _) => read(),
        (Some("failed"), Some("resolver")) if !output.contains("network unreachable") => Ok(Dns {
            tries: 2,
            ..Dns::new(DnsOutcome::NoReply)
        }),
        (Some("failed"), None) => read().or(Ok(Dns::new(DnsOutcome::NotSent))),
        // A probe that is offline, or fails by itself, says nothing of the service.
        _ => Ok(Dns::new(DnsOutcome::NotSent)),
    }
}

fn read_hops(service: IpAddr, result: &Value) -> Trace {
    let read = |(hop, ttl): (&Value, u8)| {
        let rtts = hop["timings"]
            .as_array()
            .into_iter()
            .flatten()
            .filter_map(|timing| timing["rtt"].as_f64());
        path_tools::hop(ttl, address(&hop["resolvedAddress"]), rtts.reduce(f64::min))
    };
    let hops = || result["hops"].as_array().into_iter().flatten();
    let packets: Vec<_> = hops().zip(1..u8::MAX).map(read).collect();
    let names = hops()
        .filter_map(|hop| address(&hop["resolvedAddress"]).zip(hop["resolvedHostname"].as_str()));
    Trace::from_hops(service, &packets, Pairing::Weak).with_names(names)
}
