//! The text that dig prints for one query. It is made into a DNS message again, and then read like any other.

use std::net::IpAddr;

use hickory_proto::op::{Edns, Message, MessageType, OpCode, Query, ResponseCode};
use hickory_proto::rr::rdata::TXT;
use hickory_proto::rr::rdata::opt::{EdnsCode, EdnsOption};
use hickory_proto::rr::{Name, RData, Record};

use super::pool::Pool;
use super::single_reply;
use crate::formats::wire::dns::Reply;
use crate::io::cells;
use crate::model::{Dns, DnsOutcome, Rtt, Time};

/// The names of the response codes from 0 on, as dig prints them.
const RCODES: [&str; 11] = [
    "NOERROR", "FORMERR", "SERVFAIL", "NXDOMAIN", "NOTIMP", "REFUSED", "YXDOMAIN", "YXRRSET",
    "NXRRSET", "NOTAUTH", "NOTZONE",
];

/// Words with which dig says that it sent a query, and no reply came.
const NO_REPLY: [&str; 4] = [
    "timed out",
    "connection refused",
    "host unreachable",
    "connection reset",
];

pub(super) fn starts_result(line: &str) -> bool {
    [
        "; <<>> DiG",
        ";; communications error",
        ";; ->>HEADER<<-",
        ";; Connection to",
    ]
    .iter()
    .any(|start| line.starts_with(start))
}

pub(super) fn ends_result(line: &str) -> bool {
    [
        ";; MSG SIZE",
        ";; no servers could",
        ";; connection timed out",
    ]
    .iter()
    .any(|start| line.starts_with(start))
}

fn after<'a>(text: &'a str, label: &str) -> Option<&'a str> {
    text.split_once(label)?.1.lines().next().map(str::trim)
}

/// The address that was asked.
pub(super) fn server(text: &str) -> Option<IpAddr> {
    let address = |label| cells::address(after(text, label)?.split(['#', ' ']).next()?).ok();
    [";; SERVER: ", " error to ", "Connection to ", " @"]
        .into_iter()
        .find_map(address)
}

/// dig prints local time with an abbreviation, which is unambiguous only for UTC.
pub(super) fn time(text: &str) -> Option<Time> {
    let when = after(text, ";; WHEN: ")?
        .replace(" UTC ", " +0000 ")
        .replace(" GMT ", " +0000 ");
    let stamp = jiff::Timestamp::strptime("%a %b %d %H:%M:%S %z %Y", when).ok()?;
    Time::from_seconds(stamp.as_second() as f64)
}

/// dig rounds down to whole milliseconds, and an RTT must not seem shorter than it was.
fn rtt(text: &str) -> Option<Rtt> {
    let (number, unit) = after(text, ";; Query time: ")?.split_once(' ')?;
    let rounded_up = number.parse::<f64>().ok()? + 1.0;
    Rtt::from_ms(if unit == "usec" {
        rounded_up / 1000.0
    } else {
        rounded_up
    })
}

pub(super) fn read(text: &str, pool: &mut Pool) -> Result<Dns, String> {
    if !text.contains(";; ->>HEADER<<-") {
        let failures = text
            .lines()
            .filter(|line| NO_REPLY.iter().any(|words| line.contains(words)));
        return match failures.count() {
            0 if text.contains("unreachable") || text.contains("no servers could") => {
                Ok(Dns::new(DnsOutcome::NotSent))
            }
            0 => Err(
                "dig's output has no header; run it without +short, +noall and +trace".to_owned(),
            ),
            tries => Ok(Dns {
                tries: tries.min(255) as u8,
                ..Dns::new(DnsOutcome::NoReply)
            }),
        };
    }
    let bytes = message(text)?.to_vec().map_err(|error| error.to_string())?;
    let reply = Reply::parse(&bytes).ok_or("dig's output is damaged")?;
    let mut dns = single_reply::read(&reply, None, pool);
    if text.contains(" +nsid") && pool.identity_name.is_none() && reply.has_edns() {
        dns.outcome = DnsOutcome::Answered;
    }
    dns.rtt = rtt(text);
    if text
        .lines()
        .any(|line| line.starts_with(";; SERVER:") && line.contains("(TCP)"))
    {
        dns.count_as_tcp();
    }
    Ok(dns)
}

fn message(text: &str) -> Result<Message, String> {
    let mut message = Message::new(0, MessageType::Response, OpCode::Query);
    let status = after(text, "status: ")
        .and_then(|rest| rest.split(',').next())
        .unwrap_or_default();
    message.metadata.response_code = match RCODES.iter().position(|&name| name == status) {
        Some(code) => (code as u16).into(),
        None if status == "BADVERS" => ResponseCode::BADVERS,
        None => return Err(format!("dig's status {status:?} is unknown")),
    };
    let flags = after(text, ";; flags:")
        .and_then(|rest| rest.split(';').next())
        .unwrap_or_default();
    message.metadata.authoritative = flags.contains("aa");
    message.metadata.recursion_available = flags.contains("ra");
    message.metadata.truncation = flags.contains("tc");
    if text.contains("; EDNS: ") {
        let mut edns = Edns::new();
        // The quoted form after the hex has dots for unprintable bytes.
        if let Some(nsid) = after(text, "; NSID:") {
            let hex = nsid.split('(').next().unwrap_or_default().replace(' ', "");
            let bytes = data_encoding::HEXLOWER_PERMISSIVE
                .decode(hex.as_bytes())
                .or(Err("the NSID is not in hex"))?;
            edns.options_mut()
                .insert(EdnsOption::Unknown(EdnsCode::NSID.into(), bytes));
        }
        message.set_edns(edns);
    }
    let mut section = "";
    let mut lines = text.lines();
    while let Some(line) = lines.next() {
        if let Some(name) = line
            .strip_prefix(";; ")
            .and_then(|rest| rest.trim_end().strip_suffix(" SECTION:"))
        {
            section = name;
        } else if line.trim().is_empty() || line.starts_with(";;") {
            section = "";
        } else if section == "QUESTION" {
            message.add_queries(question(line));
        } else if !section.is_empty() && !line.starts_with(';') {
            let records = match section {
                "ANSWER" => &mut message.answers,
                "AUTHORITY" => &mut message.authorities,
                _ => &mut message.additionals,
            };
            records.extend(record(&whole_record(line, &mut lines))?);
        }
    }
    Ok(message)
}

/// With `+multiline` a record goes on to its closing parenthesis, and has comments.
fn whole_record<'a>(first: &'a str, rest: &mut impl Iterator<Item = &'a str>) -> String {
    let Some(start) = first.trim_end().strip_suffix('(') else {
        return first.to_owned();
    };
    let parts = rest.map(|line| line.split(';').next().unwrap_or_default());
    let mut whole = start.to_owned();
    for part in parts {
        whole += part.trim_end().trim_end_matches(')');
        if part.contains(')') {
            break;
        }
    }
    whole
}

fn question(line: &str) -> Option<Query> {
    let [name, class, kind] = Vec::from_iter(line.trim_start_matches(';').split_whitespace())[..]
    else {
        return None;
    };
    let mut query = Query::query(
        Name::from_ascii(name).ok()?,
        is_mnemonic(kind).then(|| kind.parse().ok())??,
    );
    query.query_class = is_mnemonic(class).then(|| class.parse().ok())??;
    Some(query)
}

fn is_mnemonic(word: &str) -> bool {
    word.bytes()
        .all(|byte| byte.is_ascii_uppercase() || byte.is_ascii_digit())
}

/// Types that no analysis compares, such as signatures, are left out.
fn record(line: &str) -> Result<Option<Record>, String> {
    let mut words = [""; 4];
    let mut data = line;
    for word in &mut words {
        (*word, data) = data
            .trim_start()
            .split_once(char::is_whitespace)
            .unwrap_or_default();
    }
    let [name, ttl, _class, kind] = words;
    if ![
        "A", "AAAA", "CNAME", "DS", "MX", "NS", "PTR", "SOA", "SRV", "TXT",
    ]
    .contains(&kind)
    {
        return Ok(None);
    }
    let read = || {
        let data = match kind {
            "TXT" => RData::TXT(TXT::try_new(strings(data).into_iter()).ok()?),
            _ => RData::try_from_str(kind.parse().ok()?, data.trim()).ok()?,
        };
        Some(Record::from_rdata(
            Name::from_ascii(name).ok()?,
            ttl.parse().unwrap_or(0),
            data,
        ))
    };
    read()
        .map(Some)
        .ok_or_else(|| format!("a {kind} record in dig's output is damaged"))
}

/// The quoted strings of a TXT record. A backslash comes before a quote, or before a byte in decimal.
pub(super) fn strings(text: &str) -> Vec<Vec<u8>> {
    let mut strings = Vec::new();
    let mut open: Option<Vec<u8>> = None;
    let mut rest = text.as_bytes();
    while let [first, after @ ..] = rest {
        rest = after;
        let decimal = || {
            std::str::from_utf8(after.get(..3)?)
                .ok()?
                .parse::<u8>()
                .ok()
        };
        match (first, &mut open) {
            (b'"', None) => open = Some(Vec::new()),
            (b'"', Some(_)) => strings.extend(open.take()),
            (b'\\', Some(string)) => {
                string.extend(decimal().or(after.first().copied()));
                rest = after
                    .get(if decimal().is_some() { 3 } else { 1 }..)
                    .unwrap_or_default();
            }
            (&byte, Some(string)) => string.push(byte),
            (_, None) => {}
        }
    }
    strings
}
