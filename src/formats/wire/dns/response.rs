//! Keeps of a reply what a validator needs.

use std::sync::Arc;

use hickory_proto::dnssec::rdata::{DNSSECRData, SigInput};
use hickory_proto::rr::{DNSClass, RData, Record, RecordType};

use super::answer::question_of;
use super::{HEADER_BYTES, Reply};
use crate::model::{Response, SignaturePeriod, Time, group_by};

impl Reply {
    /// `message` ends after the authority section, which has so many records.
    pub(super) fn read_response(
        &self,
        message: &[u8],
        authority: usize,
        echoes_do: bool,
    ) -> Option<Arc<Response>> {
        let is_usable = self.is_whole && !self.is_truncated() && self.header().rcode.is_answer();
        let question = self
            .question
            .as_ref()
            .filter(|one| is_usable && one.class == DNSClass::IN)?;
        let mut message = Box::<[u8]>::from(message);
        message[..2].fill(0);
        message[HEADER_BYTES - 2..HEADER_BYTES].fill(0);
        // No resolver relies on the NS records that stand beside an answer.
        let is_relied_on = |record: &&Record| {
            signature(record).is_some_and(|input| input.type_covered != RecordType::NS)
        };
        let proofs = self.others.iter().take(authority).filter(is_relied_on);
        let sets =
            group_by(self.answers.iter().chain(proofs).filter_map(|record| {
                Some(((&record.name, signature(record)?.type_covered), record))
            }));
        let periods = sets.into_values().filter_map(signature_period);
        let signed = periods.min_by_key(|period| period.expiration);
        let refers = self.is_referral() && !self.header().recursion_available;
        Some(Arc::new(Response {
            question: question_of(question),
            message,
            is_from_zone: self.is_authoritative() || refers,
            heeds_dnssec: echoes_do || signed.is_some(),
            signed,
        }))
    }
}

fn signature(record: &Record) -> Option<&SigInput> {
    match &record.data {
        RData::DNSSEC(DNSSECRData::RRSIG(signature)) => Some(signature.input()),
        _ => None,
    }
}

pub(super) fn signature_period<'a>(
    records: impl IntoIterator<Item = &'a Record>,
) -> Option<SignaturePeriod> {
    let periods = records
        .into_iter()
        .filter_map(signature)
        .map(|input| SignaturePeriod {
            inception: Time(input.sig_inception.get()),
            expiration: Time(input.sig_expiration.get()),
        });
    periods.reduce(|a, b| SignaturePeriod {
        inception: a.inception.max(b.inception),
        expiration: a.expiration.max(b.expiration),
    })
}
