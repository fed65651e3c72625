//! Signatures that have ended, or have much less of their lifetime left than is usual. Their times need no
//! key to be read.

use std::collections::BTreeMap;

use crate::audit::dnssec::{Flaw, Rejection, has_ended};
use crate::audit::evidence::Evidence;
use crate::audit::facts::Facts;
use crate::discovery::vetting::Seen;
use crate::discovery::vetting::known::KnownSignatures;
use crate::model::{DAY, SignaturePeriod, group_by};

/// Most signers renew a signature while a fifth or more of its lifetime is left.
const LEAST_USUAL_PERCENT: f64 = 10.0;

/// In seconds. A signature that is dated back by years has little of its lifetime left from the start.
const EARLIEST_WARNING: u32 = 14 * DAY;

/// One early renewal may be a change of the records, and not the signer's schedule.
const RENEWALS_TO_LEARN_FROM: usize = 3;
const RENEWALS_KEPT: usize = 8;

/// One late renewal may be the end of an incident.
const LATE_RENEWALS_TO_LEARN_FROM: usize = 2;

/// The graver sorts first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::audit) struct Ending {
    pub(in crate::audit) is_to_come: bool,
    /// With the SOA's signatures all the others usually end too, so those are told.
    is_below_soa: bool,
    pub(in crate::audit) evidence: Evidence,
    pub(in crate::audit) question: String,
}

pub(in crate::audit) fn of(facts: &Facts<'_>, seen: &Seen<'_>) -> Option<Ending> {
    let now = seen.time?;
    let habitually_late = habitually_late(facts, facts.validated(seen).zone);
    let ending = |question: &str, period: SignaturePeriod| {
        let renewals = facts
            .known
            .signatures
            .get(question)
            .map(|known| &known.left_at_renewals);
        let usual = renewals
            .filter(|all| all.len() >= RENEWALS_TO_LEARN_FROM)
            .and_then(|all| all.iter().copied().min());
        let least = match habitually_late {
            Some(percent) => f64::from(percent) / 2.0,
            None => LEAST_USUAL_PERCENT.max(f64::from(usual.unwrap_or(0)) / 2.0),
        };
        let usual = habitually_late.or(usual);
        let is_to_come = !has_ended(period.expiration, now);
        let evidence = if !is_to_come {
            Evidence::of_rejection(&Rejection {
                flaw: Flaw::Expired(period.expiration),
                records: question.to_owned(),
            })
        } else if period.left_at(now) < least
            && period.expiration.seconds_from(now) < EARLIEST_WARNING
        {
            Evidence::Expiring {
                question: question.to_owned(),
                period,
                at: now,
                usual,
            }
        } else {
            return None;
        };
        Some(Ending {
            is_to_come,
            is_below_soa: !question.ends_with(" SOA"),
            evidence,
            question: question.to_owned(),
        })
    };
    let validated = facts.validated(seen);
    let signed = validated
        .replies
        .iter()
        .filter_map(|reply| Some((&reply.response.question, reply.response.signed?)));
    let of_replies = signed
        .filter_map(|(question, period)| ending(question, period))
        .min();
    // Some inputs give an SOA's signatures, and no message.
    let soa = seen.served_zone().filter(|_| validated.replies.is_empty());
    of_replies.or_else(|| ending(&format!("{} SOA", soa?.name), soa?.soa_signed?))
}

/// The percentage that is left when the zone's signer renews, if it waits longer than most, as Knot 3.2 does.
fn habitually_late(facts: &Facts<'_>, zone: Option<&str>) -> Option<u8> {
    let known = facts.known.signatures.get(&format!("{} NS", zone?))?;
    let last = known
        .left_at_renewals
        .last_chunk::<LATE_RENEWALS_TO_LEARN_FROM>()?;
    let are_late = last
        .iter()
        .all(|&left| f64::from(left) < LEAST_USUAL_PERCENT);
    last.iter().copied().min().filter(|_| are_late)
}

/// The NS records and the keys seldom change, so their renewals show the signer's schedule.
pub(in crate::audit) fn lesson(
    facts: &Facts<'_>,
    teachers: &[&Seen<'_>],
) -> BTreeMap<String, KnownSignatures> {
    let periods = teachers.iter().flat_map(|seen| {
        let validated = facts.validated(seen);
        validated.replies.iter().filter_map(|reply| {
            let (name, kind) = reply.response.asks();
            let is_scheduled = Some(name) == validated.zone && ["NS", "DNSKEY"].contains(&kind);
            Some((
                &reply.response.question,
                (reply.response.signed.filter(|_| is_scheduled)?, seen.time?),
            ))
        })
    });
    let learn = |(question, periods): (&String, Vec<(SignaturePeriod, _)>)| {
        let (period, now) = periods
            .into_iter()
            .min_by_key(|(period, _)| period.expiration)?;
        let mut left_at_renewals = Vec::new();
        if let Some(KnownSignatures {
            inception,
            expiration,
            left_at_renewals: earlier,
        }) = facts.known.signatures.get(question).cloned()
        {
            let old = SignaturePeriod {
                inception,
                expiration,
            };
            left_at_renewals = earlier;
            left_at_renewals
                .extend((expiration < period.expiration).then(|| old.left_at(now) as u8));
            left_at_renewals.drain(..left_at_renewals.len().saturating_sub(RENEWALS_KEPT));
        }
        let SignaturePeriod {
            inception,
            expiration,
        } = period;
        Some((
            question.clone(),
            KnownSignatures {
                inception,
                expiration,
                left_at_renewals,
            },
        ))
    };
    group_by(periods).into_iter().filter_map(learn).collect()
}
