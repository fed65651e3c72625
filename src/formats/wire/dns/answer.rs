//! Reduces a reply to what it means, so that the replies of different servers can be compared.

use hickory_proto::rr::{RData, Record, RecordType};

use super::{Reply, type_name};
use crate::model::{ABSENT_LABEL_PREFIX, Answer, Rcode, ZoneFailure};

impl Reply {
    /// For a reply to an SOA query that holds no SOA: the zone, and what came instead.
    pub(crate) fn zone_failure(&self) -> Option<(String, ZoneFailure)> {
        let question = self
            .question
            .as_ref()
            .filter(|question| question.kind == RecordType::SOA)?;
        let failure = match self.header().rcode {
            _ if self.zone.is_some() || self.is_truncated() => return None,
            // These object to the form of the query.
            Rcode::FORMERR | Rcode::BADVERS => return None,
            Rcode::NOERROR if !self.is_whole => return None,
            Rcode::NOERROR => ZoneFailure::NoData,
            rcode => ZoneFailure::Error(rcode),
        };
        Some((question.name.clone(), failure))
    }

    /// `None` where records may be missing, since a part of an answer would differ from the whole.
    pub(crate) fn meaning(&self) -> Option<Answer> {
        let subject = self
            .subject()
            .filter(|_| self.is_whole && !self.is_truncated())?;
        let others = |kinds: &'static [RecordType]| {
            let all = self.others.iter();
            all.filter(|record| kinds.contains(&record.record_type()))
        };
        // RFC 2308, section 2.2: an empty answer with an SOA is a denial, and one with only NS a referral.
        let is_referral = self.answers.is_empty()
            && !self.is_authoritative()
            && others(&[RecordType::NS]).next().is_some()
            && others(&[RecordType::SOA]).next().is_none();
        let mut answer = Answer {
            question: format!(
                "{} {}",
                general_name(&subject.name),
                type_name(subject.kind)
            ),
            rcode: self.header().rcode,
            records: lines(self.answers.iter()),
            glue: Vec::new(),
            is_referral,
        };
        if is_referral {
            answer.records = lines(others(&[RecordType::NS, RecordType::DS]));
            answer.glue = lines(others(&[RecordType::A, RecordType::AAAA]));
        }
        Some(answer)
    }
}

/// A name in a zone that cannot exist. `unique` keeps caches and liars from knowing it in advance.
pub(crate) fn absent_name(unique: &str, zone: &str) -> String {
    let unique = unique.replace(|letter: char| !letter.is_ascii_alphanumeric(), "");
    let zone = zone.trim_start_matches('.');
    format!("{ABSENT_LABEL_PREFIX}{unique}.{zone}")
}

/// Each run makes up another name that cannot exist, and all of them are the same question.
fn general_name(name: &str) -> String {
    match name.split_once('.') {
        Some((label, zone)) if label.starts_with(ABSENT_LABEL_PREFIX) => format!("*.{zone}"),
        _ => name.to_owned(),
    }
}

fn lines<'a>(records: impl Iterator<Item = &'a Record>) -> Vec<String> {
    let line = |record: &Record| {
        let owner = general_name(&record.name.to_lowercase().to_ascii());
        let data = match &record.data {
            RData::TXT(text) => text.to_string(),
            // The serial is compared by itself, since it differs during every update.
            RData::SOA(soa) => format!("{} {}", soa.mname, soa.rname).to_lowercase(),
            other => other.to_string().to_lowercase(),
        };
        format!("{owner} {} {data}", type_name(record.record_type()))
    };
    let data = records.filter(|record| record.record_type() != RecordType::RRSIG);
    let mut lines = Vec::from_iter(data.map(line));
    lines.sort_unstable();
    lines.dedup();
    lines
}
