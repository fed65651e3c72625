//! A table with one observation a row.

use std::net::IpAddr;

use super::pool::Pool;
use crate::io::cells;
use crate::io::source::Source;
use crate::io::table::{Layout, Row};
use crate::model::{Dns, DnsOutcome, Identifier, Observation, Pairing, Trace};

pub(super) const REQUIRED: [&str; 2] = ["vantage_point", "target"];

const ALIASES: [(&str, &str); 13] = [
    ("nsid", "identifier"),
    ("hostname_bind", "identifier"),
    ("id_server", "identifier"),
    ("chaos", "identifier"),
    ("identifiers", "identifier"),
    ("last_hop", "router"),
    ("penultimate_hop", "router"),
    ("routers", "router"),
    ("rtt", "rtt_ms"),
    ("latency_ms", "rtt_ms"),
    ("timestamp", "time"),
    ("datetime", "time"),
    ("date", "time"),
];

/// What scripts write in place of an identifier when no reply came, in lower case and without spaces.
const NO_REPLY: [&str; 8] = [
    "timeout",
    "timedout",
    "*",
    "noreply",
    "noresponse",
    "unreachable",
    "error",
    "failed",
];

/// The same, when the reply had none.
const ERROR_CODES: [&str; 7] = [
    "refused", "servfail", "nxdomain", "notimp", "formerr", "noerror", "noanswer",
];

/// Also gives a warning about columns that are not read.
pub(super) fn layout(source: &Source) -> Option<(Layout, Option<String>)> {
    let layout = Layout::find(source, &REQUIRED)?.with_aliases(&ALIASES);
    let known = [
        "vantage_point",
        "target",
        "zone",
        "time",
        "latitude",
        "longitude",
    ];
    let warning = layout.unread_columns(&source.name, &known, &["identifier", "router", "rtt_ms"]);
    Some((layout, warning))
}

/// What a cell of the column `identifier` says.
enum Said {
    Identifier(Identifier),
    ErrorCode,
    NoReply,
    Nothing,
}

fn said(cell: &str) -> Said {
    let is_among = |words: &[&str]| {
        let letters = || {
            cell.bytes()
                .filter(|byte| !b" -_".contains(byte))
                .map(|byte| byte.to_ascii_lowercase())
        };
        words.iter().any(|word| letters().eq(word.bytes()))
    };
    let identifier = match cell {
        _ if cell.starts_with(";;") || is_among(&NO_REPLY) => return Said::NoReply,
        _ if is_among(&ERROR_CODES) => return Said::ErrorCode,
        // dig quotes each string of a TXT record, and prints an NSID as hex before its quoted text.
        _ if cell.ends_with(['"', ')']) => {
            let quoted = cell
                .strip_suffix(')')
                .and_then(|rest| rest.split_once(" ("))
                .map_or(cell, |(_, text)| text);
            match quoted
                .strip_prefix('"')
                .and_then(|text| text.strip_suffix('"'))
            {
                Some(text) => Identifier::parse(&text.replace("\" \"", "")),
                None => Identifier::parse(cell),
            }
        }
        _ => Identifier::parse(cell),
    };
    identifier.map_or(Said::Nothing, Said::Identifier)
}

pub(super) fn read(
    layout: &Layout,
    row: &Row<'_>,
    pool: &mut Pool,
) -> Result<(IpAddr, Observation), String> {
    let vantage_point = pool.vantage_point(cells::vantage_point(&row.require("vantage_point")?));
    let service = row
        .parse("target", cells::address)?
        .ok_or("target is empty")?;
    let mut observation = Observation::new(vantage_point, row.parse("time", cells::time)?);
    observation.position = row.position()?;

    let rtt = row.parse("rtt_ms", cells::milliseconds)?.flatten();
    let said = row
        .parse("identifier", |cell| Ok(said(cell)))?
        .unwrap_or(Said::Nothing);
    // Beside a time-out, a script writes how long it waited.
    let rtt = rtt.filter(|_| !matches!(said, Said::NoReply));
    let was_asked = !matches!(said, Said::Nothing);
    let answered = rtt.is_some() || matches!(said, Said::Identifier(_) | Said::ErrorCode);
    let identifier = match said {
        Said::Identifier(identifier) => Some(identifier),
        _ => None,
    };
    let routers = row.parse("router", |cell| {
        let answered = cells::words(cell).filter(|&word| word != "*");
        answered.map(cells::address).collect()
    })?;
    observation.trace = routers.map(|routers| {
        pool.trace(Trace {
            service_rtt: rtt.filter(|_| identifier.is_none()),
            ..Trace::from_routers(routers, Pairing::Strong)
        })
    });
    if !layout.has("identifier") {
        observation.ping = rtt;
    } else if was_asked || answered || observation.trace.is_none() {
        let zone = row.parse("zone", |cell| {
            pool.bare_zone(cell)
                .ok_or_else(|| "is not a domain name".into())
        })?;
        observation.dns = Some(Dns {
            identifiers: pool.identifiers(identifier.into_iter().collect()),
            rtt,
            zone,
            ..Dns::new(if answered {
                DnsOutcome::Answered
            } else {
                DnsOutcome::NoReply
            })
        });
    }
    Ok((service, observation))
}
