//! Follows a reply from its question to its data, denial or referral, and verifies each step.
//!
//! What a resolver does not rely on is passed over: the NS records beside an answer, and glue.

use hickory_proto::dnssec::rdata::DNSSECRData;
use hickory_proto::rr::{Name, RecordType};

use super::denial::Denial;
use super::keys::{Anchors, Keys};
use super::message::{Message, RecordSet};
use super::signature::{Verified, Verifier};
use super::verdict::{Flaw, Gap, Insecurity, Proof, Verdict};
use crate::model::question_text;

/// Resolvers give up on a longer chain.
const MAX_ALIASES: usize = 16;

/// The keys that a reply to a DNSKEY query establishes.
pub(super) fn prove_keys(
    message: &Message,
    anchors: &Anchors,
    verified: &Verified,
) -> (Keys, Proof) {
    let set = message.answer.get(&anchors.zone, RecordType::DNSKEY);
    let records = || {
        set.into_iter()
            .flat_map(RecordSet::dnssec)
            .filter_map(|record| match record {
                DNSSECRData::DNSKEY(key) => Some(key),
                _ => None,
            })
    };
    let named = anchors.keys_among(records());
    let mut verifier = Verifier::new(&named, verified);
    let verdict = match set.map(|set| verifier.verify(set)) {
        Some(Ok(_)) => {
            return (
                Keys::new(&anchors.zone, records()),
                verifier.conclude(Verdict::Secure),
            );
        }
        _ if !anchors.are_supported() => Verdict::Unknown(Gap::Unsupported),
        Some(Err(_)) if anchors.are_explicit && named.sign_only_data() => Verdict::Secure,
        Some(Err(verdict))
            if !named.keys.is_empty() && !matches!(verdict.flaw(), Some(Flaw::UnknownKey(_))) =>
        {
            verdict
        }
        _ => Verdict::bogus(
            Flaw::NotAnchored,
            question_text(&anchors.zone, RecordType::DNSKEY),
        ),
    };
    (named, verdict.into())
}

pub(super) fn prove(message: &Message, keys: &Keys, verified: &Verified) -> Proof {
    let mut walk = Walk {
        message,
        verifier: Verifier::new(keys, verified),
        is_behind_alias: false,
    };
    let mut verdict = walk.follow_aliases().unwrap_or_else(|verdict| verdict);
    if walk.is_behind_alias && verdict.flaw() == Some(Flaw::NoDenial) {
        verdict = Verdict::Unknown(Gap::BehindAlias);
    }
    walk.verifier.conclude(verdict)
}

/// Its steps return `Err` with a verdict that ends the walk.
struct Walk<'a> {
    message: &'a Message,
    verifier: Verifier<'a>,
    is_behind_alias: bool,
}

type Step = Result<Verdict, Verdict>;

impl<'a> Walk<'a> {
    fn follow_aliases(&mut self) -> Step {
        let Message {
            kind,
            answer,
            authority,
            ..
        } = self.message;
        let mut name = self.message.name.clone();
        let mut so_far = Verdict::Secure;
        for _ in 0..=MAX_ALIASES {
            let says_no_more = || {
                let mut kinds = [RecordType::SOA, RecordType::DS].into_iter();
                let has_proof = kinds.any(|kind| authority.of_kind(kind).next().is_some());
                !has_proof && !self.message.denies_name
            };
            if self.is_in_other_zone(&name) {
                return Ok(if self.is_behind_alias {
                    so_far
                } else {
                    Verdict::Unknown(Gap::OtherZone)
                });
            } else if let Some(set) = answer
                .get(&name, RecordType::CNAME)
                .filter(|_| *kind != RecordType::CNAME)
            {
                so_far = so_far.max(self.verify_data(set)?);
                self.is_behind_alias = true;
                name = set.target().ok_or(Verdict::Unknown(Gap::Unreadable))?;
            } else if let Some(set) = answer.get(&name, *kind) {
                return Ok(so_far.max(self.verify_data(set)?));
            } else if self.is_behind_alias && says_no_more() {
                // The resolver will ask for the target by itself.
                return Ok(so_far);
            } else {
                return Ok(so_far.max(self.verify_absence(&name)?));
            }
        }
        let question = question_text(&self.message.name, *kind);
        Err(Verdict::bogus(Flaw::TooMuchWork, question))
    }

    /// The server may also hold a zone below this one, and then says so with that zone's SOA or NS records.
    fn is_in_other_zone(&self, name: &Name) -> bool {
        let zone = self.verifier.zone();
        let Message {
            kind,
            answer,
            authority,
            ..
        } = self.message;
        let is_child = |set: &RecordSet| {
            set.name != *zone && zone.zone_of(&set.name) && set.name.zone_of(name)
        };
        let has_data = [*kind, RecordType::CNAME]
            .iter()
            .any(|&kind| answer.get(name, kind).is_some());
        let apex_sets = [answer, authority].into_iter().flat_map(|section| {
            let name_servers = section.of_kind(RecordType::NS).filter(|_| has_data);
            section.of_kind(RecordType::SOA).chain(name_servers)
        });
        let is_parents = *kind == RecordType::DS && name == zone;
        !zone.zone_of(name) || is_parents || apex_sets.into_iter().any(is_child)
    }

    fn verify_data(&mut self, set: &'a RecordSet) -> Step {
        let set = self.source_of(set).unwrap_or(set);
        let labels = match self.verifier.verify(set) {
            // With no signature to try, a validator looks for an unsigned child that the records could be from.
            Err(verdict)
                if matches!(verdict.flaw(), Some(Flaw::Unsigned | Flaw::UnknownKey(_))) =>
            {
                let may_be_childs = set.kind != RecordType::DS
                    && self.denial().is_ok_and(|denial| denial.opts_out(&set.name));
                return if may_be_childs {
                    Ok(Verdict::Insecure(Insecurity::OptOut))
                } else {
                    Err(verdict)
                };
            }
            result => result?,
        };
        if labels == set.name.num_labels() {
            return Ok(Verdict::Secure);
        }
        let proof = self.denial()?.of_closer_match(&set.name, labels);
        proof.ok_or_else(|| Verdict::bogus(Flaw::NoDenial, set.describe()))
    }

    /// The DNAME from which a CNAME was made, since that has no signature of its own (RFC 6672, section 5.3).
    fn source_of(&self, alias: &RecordSet) -> Option<&'a RecordSet> {
        let target = alias.target().filter(|_| alias.kind == RecordType::CNAME)?;
        self.message
            .answer
            .of_kind(RecordType::DNAME)
            .find(|source| {
                let kept = alias
                    .name
                    .iter()
                    .len()
                    .saturating_sub(source.name.iter().len());
                let made = source.target().and_then(|suffix| {
                    Name::from_labels(alias.name.iter().take(kept).chain(suffix.iter())).ok()
                });
                kept > 0 && source.name.zone_of(&alias.name) && made.as_ref() == Some(&target)
            })
    }

    fn denial(&mut self) -> Result<Denial<'a>, Verdict> {
        Denial::verify(&self.message.authority, &mut self.verifier)
    }

    /// The reply has no data for the name, so it must refer to a child or deny it.
    fn verify_absence(&mut self, name: &Name) -> Step {
        let Message {
            kind,
            authority,
            denies_name,
            ..
        } = self.message;
        let zone = self.verifier.zone();
        let soa = authority.get(zone, RecordType::SOA);
        let mut cuts = authority.of_kind(RecordType::NS).map(|set| &set.name);
        let child = cuts.find(|cut| *cut != zone && zone.zone_of(cut) && cut.zone_of(name));
        if let Some(child) = child.filter(|_| soa.is_none() && !denies_name) {
            return self.verify_referral(child);
        }
        if let Some(soa) = soa {
            self.verifier.verify(soa)?;
        }
        let denial = self.denial()?;
        let proof = if *denies_name {
            denial.of_name(name)
        } else {
            denial.of_type(name, *kind)
        };
        proof.ok_or_else(|| Verdict::bogus(Flaw::NoDenial, question_text(name, *kind)))
    }

    fn verify_referral(&mut self, child: &Name) -> Step {
        if let Some(set) = self.message.authority.get(child, RecordType::DS) {
            return self.verify_data(set);
        }
        let proof = self.denial()?.of_signed_child(child);
        proof.ok_or_else(|| Verdict::bogus(Flaw::NoDenial, question_text(child, RecordType::DS)))
    }
}
