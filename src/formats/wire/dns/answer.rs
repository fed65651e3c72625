//! Reduces a reply to what it means, so that the replies of different servers can be compared.

use hickory_proto::rr::{RData, Record, RecordType};

use super::{Question, Reply};
use crate::model::{ABSENT_LABEL_PREFIX, Answer, Rcode, ZoneFailure, general_name, type_name};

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

    /// RFC 2308, section 2.2: an empty answer with an SOA is a denial, and one with only NS a referral.
    pub(crate) fn is_referral(&self) -> bool {
        let has = |kind| {
            self.others
                .iter()
                .any(|record| record.record_type() == kind)
        };
        self.answers.is_empty()
            && !self.is_authoritative()
            && has(RecordType::NS)
            && !has(RecordType::SOA)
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
        let is_referral = self.is_referral();
        let mut answer = Answer {
            question: question_of(subject),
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

pub(super) fn question_of(question: &Question) -> String {
    format!(
        "{} {}",
        general_name(&question.name),
        type_name(question.kind)
    )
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
