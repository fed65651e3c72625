//! The DNS part of an Atlas result.

use hickory_proto::rr::RecordType;
use serde::Deserialize;
use serde_json::Value;

use super::{AtlasResult, number};
use crate::formats::observations::pool::Pool;
use crate::formats::observations::single_reply;
use crate::formats::wire::dns::{Question, canonical_name, join_values};
use crate::io::json_stream;
use crate::model::{Dns, DnsOutcome, Identifier, Rtt};

/// Errors that mean that a query left the probe. Any other error means that it was never sent.
const NETWORK_ERRORS: [&str; 6] = [
    "timeout",
    "TUCONNECT",
    "TU_READ_ERR",
    "TCPREAD",
    "TCPREADSIZE",
    "idmismatch",
];

#[derive(Deserialize)]
struct RawReply {
    rt: Option<Value>,
    qt: Option<Value>,
    abuf: Option<String>,
    qbuf: Option<String>,
    #[serde(default)]
    answers: Vec<Value>,
}

pub(super) fn read(part: &AtlasResult, pool: &mut Pool) -> Result<Dns, String> {
    let mut dns = read_reply(part, pool)?;
    dns.tries = (1.0 + number(&part.retry).unwrap_or(0.0)) as u8;
    if is_over_tcp(part) {
        dns.count_as_tcp();
    }
    Ok(dns)
}

fn is_over_tcp(part: &AtlasResult) -> bool {
    let protocol = part.proto.as_ref().and_then(Value::as_str);
    protocol.is_some_and(|name| name.eq_ignore_ascii_case("tcp"))
}

fn read_reply(part: &AtlasResult, pool: &mut Pool) -> Result<Dns, String> {
    let answer = (part.result.as_ref())
        .map(|raw| json_stream::parse::<RawReply>(raw.get().as_bytes()))
        .transpose()?
        .filter(|answer| {
            answer.rt.is_some() || answer.abuf.is_some() || !answer.answers.is_empty()
        });
    let Some(answer) = answer else {
        let error = part
            .error
            .as_ref()
            .ok_or("has neither a result nor an error")?;
        let sent = NETWORK_ERRORS
            .iter()
            .any(|key| error.get(key).is_some() || error == key);
        return Ok(Dns::new(if sent {
            DnsOutcome::NoReply
        } else {
            DnsOutcome::NotSent
        }));
    };
    let identity_name = pool.identity_name.clone();
    let identity_name = identity_name.as_deref();
    let reply = answer.abuf.as_deref().and_then(|abuf| pool.reply(abuf));
    let query = (part.qbuf.as_deref().or(answer.qbuf.as_deref())).and_then(|qbuf| pool.reply(qbuf));
    let summary = read_summary(&answer.answers);
    let question = [&query, &reply]
        .into_iter()
        .find_map(|message| message.as_ref()?.subject())
        .or(summary.as_ref().map(|summary| &summary.question));
    let asked_for_identity = question.is_none_or(|question| question.asks_identity(identity_name));
    let mut dns = match &reply {
        Some(reply) => single_reply::read(reply, question, pool),
        None if asked_for_identity => Dns::new(DnsOutcome::Answered),
        None => Dns::new(DnsOutcome::AnsweredOther),
    };
    if let Some(identifier) = summary.and_then(|summary| summary.identifier)
        && asked_for_identity
        && reply.as_ref().is_none_or(|reply| reply.answers.is_empty())
    {
        dns.identifiers = pool.identifiers([&dns.identifiers[..], &[identifier]].concat());
    }
    // Over TCP `rt` includes the handshake, and `qt` does not.
    let times = [&part.qt, &answer.qt, &answer.rt];
    dns.rtt = times
        .into_iter()
        .find_map(|time| Rtt::from_ms(number(time)?));
    if is_over_tcp(part) {
        dns.over_tcp = number(&answer.rt).and_then(Rtt::from_ms);
    }
    Ok(dns)
}

/// The probe's own summary of TXT records, which is all there is when `abuf` was switched off.
struct Summary {
    question: Question,
    identifier: Option<Identifier>,
}

fn read_summary(answers: &[Value]) -> Option<Summary> {
    let first = answers.first()?;
    let name = canonical_name(first["NAME"].as_str()?).ok()?;
    let kind = if first["TYPE"] == "SOA" {
        RecordType::SOA
    } else {
        RecordType::TXT
    };
    let values = answers.iter().map(|answer| match &answer["RDATA"] {
        Value::Array(strings) => strings
            .iter()
            .filter_map(Value::as_str)
            .flat_map(unescape)
            .collect(),
        other => other.as_str().map(unescape).unwrap_or_default(),
    });
    Some(Summary {
        question: Question::internet(&name, kind),
        identifier: join_values(values.collect()),
    })
}

/// Undoes `\ddd`, which stands for a byte in decimal.
fn unescape(text: &str) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut pieces = text.split('\\');
    bytes.extend(pieces.next().unwrap_or_default().bytes());
    for piece in pieces {
        let escape = piece.split_at_checked(3);
        match escape.and_then(|(digits, rest)| Some((digits.parse::<u8>().ok()?, rest))) {
            Some((byte, rest)) => bytes.extend([byte].into_iter().chain(rest.bytes())),
            None => bytes.extend([b'\\'].into_iter().chain(piece.bytes())),
        }
    }
    bytes
}
