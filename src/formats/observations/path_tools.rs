//! What traceroute prints, and the JSON of mtr.

use std::net::IpAddr;

use serde_json::Value;

use crate::io::cells;
use crate::model::{Hop, HopKind, Pairing, Rtt, Trace};

pub(super) fn hop(ttl: u8, from: Option<IpAddr>, rtt_ms: Option<f64>) -> Hop {
    Hop {
        ttl,
        kind: from.map_or(HopKind::Silence, |_| HopKind::TimeExceeded),
        from,
        rtt: rtt_ms.and_then(Rtt::from_ms),
    }
}

pub(super) fn starts_traceroute(line: &str) -> bool {
    line.starts_with("traceroute to ") || line.starts_with("traceroute6 to ")
}

/// The address in parentheses, as in `name (192.0.2.1)`, or else the whole text.
fn address_in(text: &str) -> Option<IpAddr> {
    let inner = text
        .split_once('(')
        .and_then(|(_, rest)| rest.split(')').next());
    cells::address(inner.unwrap_or(text)).ok()
}

/// The address and the name in `name (192.0.2.1)`.
fn named_address<'t>(name: &'t str, address: &str) -> Option<(IpAddr, &'t str)> {
    Some((
        address_in(address).filter(|_| address.starts_with('('))?,
        name,
    ))
}

/// Reads the output of Linux's and BSD's traceroute, with or without names.
pub(super) fn read_traceroute(text: &str) -> Result<(IpAddr, Trace), String> {
    let mut lines = text.lines().skip_while(|line| !starts_traceroute(line));
    let service = lines
        .next()
        .and_then(address_in)
        .ok_or("traceroute's first line names no address")?;
    let mut hops = Vec::new();
    let mut names = Vec::new();
    let mut ttl = None;
    for line in lines {
        let words = Vec::from_iter(line.split_whitespace());
        // BSD gives a hop's further responders lines of their own, without the number.
        let number = words.first().and_then(|word| word.parse::<u8>().ok());
        ttl = number.or(ttl.filter(|_| line.starts_with(' ')));
        let Some(ttl) = ttl else { continue };
        names.extend(
            words
                .windows(2)
                .filter_map(|pair| named_address(pair[0], pair[1])),
        );
        let mut from = None;
        for (index, word) in words.iter().enumerate().skip(usize::from(number.is_some())) {
            match (*word, words.get(index + 1)) {
                ("*", _) => hops.push(hop(ttl, None, None)),
                (rtt, Some(&"ms")) => hops.push(hop(ttl, from, cells::number(rtt).ok())),
                (flag, _) if flag.starts_with('!') => hops
                    .last_mut()
                    .into_iter()
                    .for_each(|last| last.kind = HopKind::Unreachable),
                _ => from = address_in(word).or(from),
            }
        }
    }
    if hops.is_empty() {
        return Err("traceroute's output has no hop".to_owned());
    }
    Ok((
        service,
        Trace::from_hops(service, &hops, Pairing::Weak).with_names(names),
    ))
}

/// Reads what stands under the key `report`.
pub(super) fn read_mtr(report: &Value) -> Result<(IpAddr, Trace), String> {
    const NEEDS_ADDRESSES: &str =
        "mtr gave a name and no address; give it an address, and run it with -n or -b";
    let service = report["mtr"]["dst"]
        .as_str()
        .and_then(address_in)
        .ok_or(NEEDS_ADDRESSES)?;
    let read = |hub: &Value| {
        // Older versions write the number as text.
        let ttl = hub["count"]
            .to_string()
            .trim_matches('"')
            .parse()
            .or(Err("a hop of mtr has no count"))?;
        let from = match hub["host"].as_str() {
            None | Some("???") => None,
            Some(host) => Some(address_in(host).ok_or(NEEDS_ADDRESSES)?),
        };
        Ok(hop(ttl, from, hub["Best"].as_f64()))
    };
    let hubs = || report["hubs"].as_array().into_iter().flatten();
    let hops: Result<Vec<Hop>, &str> = hubs().map(read).collect();
    let names = hubs().filter_map(|hub| {
        let (name, address) = hub["host"].as_str()?.split_once(' ')?;
        named_address(name, address)
    });
    Ok((
        service,
        Trace::from_hops(service, &hops?, Pairing::Weak).with_names(names),
    ))
}
