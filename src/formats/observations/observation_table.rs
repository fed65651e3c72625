//! A table with one observation a row.

use std::net::IpAddr;
use std::sync::Arc;

use super::pool::Pool;
use crate::io::cells;
use crate::io::source::Source;
use crate::io::table::{Layout, Row};
use crate::model::{Dns, DnsOutcome, Identifier, Memo, Observation, Pairing, Time, Trace};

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
#[derive(Clone)]
enum Said {
    Identifier(Arc<[Identifier]>),
    ErrorCode,
    NoReply,
    Nothing,
}

fn said(cell: &str, pool: &mut Pool) -> Said {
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
    identifier.map_or(Said::Nothing, |one| {
        Said::Identifier(pool.identifiers(vec![one]))
    })
}

/// The most texts of one column whose reading is remembered.
const MAX_TEXTS: usize = 100_000;

/// Reads the rows of one table.
pub(super) struct Rows {
    has_identifiers: bool,
    services: Memo<IpAddr>,
    times: Memo<Time>,
    answers: Memo<Said>,
    traces: Memo<Trace>,
}

impl Rows {
    pub(super) fn of(layout: &Layout) -> Self {
        Self {
            has_identifiers: layout.has("identifier"),
            services: Memo::new(MAX_TEXTS),
            times: Memo::new(MAX_TEXTS),
            answers: Memo::new(MAX_TEXTS),
            traces: Memo::new(MAX_TEXTS),
        }
    }

    pub(super) fn read(
        &mut self,
        row: &Row<'_>,
        pool: &mut Pool,
    ) -> Result<(IpAddr, Observation), String> {
        let vantage_point =
            pool.vantage_point(cells::vantage_point(&row.require("vantage_point")?));
        let service = row.parse_required("target", |cell| {
            self.services.try_read(cell, cells::address)
        })?;
        let time = row.parse("time", |cell| self.times.try_read(cell, cells::time))?;
        let mut observation = Observation::new(vantage_point, time);
        observation.position = row.position()?;

        let rtt = row
            .parse_milliseconds("rtt_ms", cells::milliseconds)?
            .flatten();
        let said = row.parse("identifier", |cell| {
            Ok(self.answers.read(cell, |cell| said(cell, pool)))
        })?;
        let said = said.unwrap_or(Said::Nothing);
        // Beside a time-out, a script writes how long it waited.
        let rtt = rtt.filter(|_| !matches!(said, Said::NoReply));
        let was_asked = !matches!(said, Said::Nothing);
        let answered = rtt.is_some() || matches!(said, Said::Identifier(_) | Said::ErrorCode);
        let identifiers = match said {
            Said::Identifier(identifiers) => Some(identifiers),
            _ => None,
        };
        let trace = row.parse("router", |cell| {
            self.traces.try_read(cell, |cell| trace(cell, pool))
        })?;
        observation.trace = trace.map(|trace| Trace {
            service_rtt: rtt.filter(|_| identifiers.is_none()),
            ..trace
        });
        if !self.has_identifiers {
            observation.ping = rtt;
        } else if was_asked || answered || observation.trace.is_none() {
            let zone = row.parse("zone", |cell| {
                pool.bare_zone(cell)
                    .ok_or_else(|| "is not a domain name".into())
            })?;
            observation.dns = Some(Dns {
                identifiers: identifiers.unwrap_or_default(),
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
}

fn trace(cell: &str, pool: &mut Pool) -> Result<Trace, String> {
    let answered = cells::words(cell).filter(|&word| word != "*");
    let routers = answered.map(cells::address).collect::<Result<_, _>>()?;
    Ok(pool.trace(Trace::from_routers(routers, Pairing::Strong)))
}
