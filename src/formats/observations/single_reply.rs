//! Reads a result that is one DNS reply, as RIPE Atlas and dig give them.

use std::sync::Arc;

use hickory_proto::rr::{DNSClass, RecordType};

use super::pool::Pool;
use crate::formats::wire::dns::{Question, Reply};
use crate::model::{Answer, Answers, Dns, DnsOutcome};

/// `asked` is the question, where the input gives it apart from the reply.
pub(super) fn read(reply: &Reply, asked: Option<&Question>, pool: &mut Pool) -> Dns {
    let identity_name = pool.identity_name.as_deref();
    let asked_for_identity = asked
        .or(reply.subject())
        .is_none_or(|question| question.asks_identity(identity_name));
    let identifiers = reply.identifiers(identity_name);
    let mut dns = Dns::new(match asked_for_identity || !identifiers.is_empty() {
        true => DnsOutcome::Answered,
        false => DnsOutcome::AnsweredOther,
    });
    dns.identifiers = pool.identifiers(identifiers);
    dns.header = Some(reply.header());
    dns.zone = reply.zone.clone().map(|zone| pool.zone(zone));
    let answer = reply.meaning().filter(|_| !asked_for_identity);
    let response = reply
        .response
        .iter()
        .filter(|one| one.heeds_dnssec && !asked_for_identity);
    dns.responses = pool.responses(response);
    dns.answers = answer.and_then(|answer| read_answers(reply, answer, pool));
    dns
}

/// Any question that is neither for the identifier nor about a zone's apex is a check.
fn read_answers(reply: &Reply, answer: Answer, pool: &mut Pool) -> Option<Arc<Answers>> {
    let question = reply.subject()?;
    if let failure @ Some(_) = reply.zone_failure() {
        return Some(pool.answers(Answers {
            failure,
            ..Answers::default()
        }));
    }
    let apex_kinds = [RecordType::SOA, RecordType::NS, RecordType::DNSKEY];
    let is_about_apex = apex_kinds.contains(&question.kind) && !answer.is_referral;
    (question.class == DNSClass::IN && !is_about_apex).then(|| {
        pool.answers(Answers {
            checks: vec![answer],
            ..Answers::default()
        })
    })
}
