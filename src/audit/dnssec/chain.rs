//! Follows the chain of trust from the nearest anchor down to a zone's DS records.

use std::sync::Arc;

use hickory_proto::dnssec::rdata::DNSSECRData;
use hickory_proto::rr::{Name, RecordType};

use super::keys::Anchors;
use super::message::Message;
use super::validator::Validator;
use super::verdict::{Flaw, Gap, Insecurity, Verdict};
use crate::model::{Anchor, Response, Time, parse_name, question_text};

/// What the zones above say of a zone's keys.
#[derive(Clone)]
pub(in crate::audit) struct Anchoring {
    /// The parent's DS records, or for the root its built-in keys.
    pub(in crate::audit) anchors: Option<Anchors>,
    /// It is `Secure` only if there are anchors, and the chain leads to them.
    pub(in crate::audit) verdict: Verdict,
}

/// `responses` answer the DS queries for the zone and the zones above it, and the DNSKEY queries for those.
pub(in crate::audit) fn anchoring(
    validator: &Validator,
    zone: &str,
    responses: &[Arc<Response>],
    explicit: &[(String, Anchor)],
    time: Option<Time>,
) -> Anchoring {
    let chain = Chain {
        validator,
        responses,
        explicit,
        time,
    };
    match parse_name(zone) {
        Ok(zone) => chain.anchoring_of(&zone),
        Err(_) => Anchoring::without_anchors(Verdict::Unknown(Gap::Unreadable)),
    }
}

impl Anchoring {
    pub(in crate::audit) fn without_anchors(verdict: Verdict) -> Self {
        Self {
            anchors: None,
            verdict,
        }
    }

    pub(in crate::audit) fn secure(anchors: Anchors) -> Self {
        Self {
            anchors: Some(anchors),
            verdict: Verdict::Secure,
        }
    }
}

struct Chain<'a> {
    validator: &'a Validator,
    responses: &'a [Arc<Response>],
    explicit: &'a [(String, Anchor)],
    time: Option<Time>,
}

impl Chain<'_> {
    fn response(&self, zone: &Name, kind: RecordType) -> Option<&Arc<Response>> {
        let question = question_text(zone, kind);
        self.responses
            .iter()
            .find(|response| response.question == question)
    }

    fn anchoring_of(&self, zone: &Name) -> Anchoring {
        if zone.is_root() {
            return Anchoring::secure(Anchors::of_root());
        }
        let response = self.response(zone, RecordType::DS);
        let Some((response, message)) =
            response.and_then(|one| Some((one, Message::parse(&one.message)?)))
        else {
            return Anchoring::without_anchors(Verdict::Unknown(Gap::BrokenChain));
        };
        let anchors = message.answer.get(zone, RecordType::DS).map(|set| {
            let digests = set.dnssec().filter_map(|record| match record {
                DNSSECRData::DS(digest) => Some(Anchor::Digest(digest.clone())),
                _ => None,
            });
            Anchors::new(zone, digests.collect(), false)
        });
        let verdict = match self.verdict_of_parent(zone, response) {
            Verdict::Secure | Verdict::Insecure(Insecurity::OptOut | Insecurity::UnsignedChild)
                if anchors.is_none() =>
            {
                Verdict::Insecure(Insecurity::NoDs)
            }
            verdict => verdict,
        };
        Anchoring { anchors, verdict }
    }

    /// The parent is the nearest zone above whose keys were asked for.
    fn verdict_of_parent(&self, zone: &Name, response: &Arc<Response>) -> Verdict {
        let mut above = (0..zone.iter().len())
            .rev()
            .map(|labels| zone.trim_to(labels));
        let parent = above.find_map(|name| Some((self.response(&name, RecordType::DNSKEY)?, name)));
        let Some((keys, parent)) = parent else {
            return Verdict::Unknown(Gap::BrokenChain);
        };
        let own = Anchors::explicit(&parent.to_ascii(), self.explicit);
        let is_built_in = own.is_none() && parent.is_root();
        let anchors = match own.map_or_else(|| self.anchoring_of(&parent), Anchoring::secure) {
            Anchoring {
                anchors: Some(anchors),
                verdict: Verdict::Secure,
            } => anchors,
            Anchoring {
                verdict: Verdict::Insecure(_),
                ..
            } => return Verdict::Insecure(Insecurity::InsecureParent),
            Anchoring { anchors: None, .. } if keys.signed.is_none() => {
                return Verdict::Insecure(Insecurity::InsecureParent);
            }
            other => return other.verdict,
        };
        let set = self.validator.key_set(keys, &anchors);
        match set.proof.at(self.time) {
            Verdict::Secure => self.validator.prove(response, &set.keys).at(self.time),
            // It is a private root, or the real one has keys that this release does not know.
            verdict if is_built_in && verdict.flaw() == Some(Flaw::NotAnchored) => {
                Verdict::Unknown(Gap::NoAnchor)
            }
            verdict => verdict,
        }
    }
}
