//! Validates each observation by itself, with the keys that came in its own flow.
//!
//! That needs no other observation, so a month of them can be validated while it is read.

use std::sync::Arc;

use foldhash::HashMap;
use hickory_proto::dnssec::rdata::DNSSECRData;
use hickory_proto::rr::RecordType;

use super::keys::Anchors;
use super::message::{Message, RecordSet};
use super::validator::{KeySet, Validator};
use super::verdict::{Flaw, has_ended};
use crate::model::{Anchor, Dns, Observation, Response, Time};

/// Each flow has a denial of its own, so what was proven is forgotten after this many replies.
const REMEMBERED_REPLIES: usize = 10_000;

pub(crate) struct FlowValidator {
    /// Each with its zone.
    anchors: Vec<(String, Anchor)>,
    validator: Validator,
    /// By the reply to a DNSKEY query. `None` for a zone that has neither keys nor an anchor.
    key_sets: HashMap<Arc<Response>, Option<Arc<KeySet>>>,
    replies: usize,
}

/// Without an anchor, the keys only have to sign themselves.
fn own_keys(response: &Response) -> Option<Anchors> {
    let message = Message::parse(&response.message)?;
    let set = message.answer.get(&message.name, RecordType::DNSKEY);
    let records = set.into_iter().flat_map(RecordSet::dnssec);
    let keys = records.filter_map(|record| match record {
        DNSSECRData::DNSKEY(key) => Some(Anchor::Key(key.clone())),
        _ => None,
    });
    let keys: Vec<Anchor> = keys.collect();
    (!keys.is_empty()).then(|| Anchors::new(&message.name, keys, false))
}

impl FlowValidator {
    pub(crate) fn new(anchors: &[(String, Anchor)]) -> Self {
        Self {
            anchors: anchors.to_vec(),
            validator: Validator::default(),
            key_sets: HashMap::default(),
            replies: 0,
        }
    }

    /// Whether a validating resolver would reject any of its replies.
    pub(crate) fn rejects(&mut self, observation: &Observation) -> bool {
        if self.replies > REMEMBERED_REPLIES {
            *self = Self::new(&self.anchors);
        }
        let mut replies = observation.replies();
        replies.any(|dns| self.rejects_server(dns, observation.time))
    }

    fn rejects_server(&mut self, dns: &Dns, time: Option<Time>) -> bool {
        let Some(zone) = &dns.zone else { return false };
        let has_expired = (zone.soa_signed.zip(time))
            .is_some_and(|(signed, time)| has_ended(signed.expiration, time));
        // A reply that ignores the DO bit may have lost it on the way.
        let responses = || {
            let all = dns.responses.iter();
            all.filter(|response| response.is_from_zone && response.heeds_dnssec)
        };
        // The keys may have changed between two replies of a flow that saw an update.
        let keys =
            responses().find(|one| one.asks() == (&zone.name, "DNSKEY") && !zone.serial_changed);
        let Some(set) = keys.and_then(|keys| self.key_set(keys)) else {
            let has_anchor = self.anchors.iter().any(|(owner, _)| *owner == *zone.name);
            let is_unsigned =
                |one: &Arc<Response>| one.asks() == (&zone.name, "SOA") && one.signed.is_none();
            return has_expired || has_anchor && responses().any(is_unsigned);
        };
        let is_rejected = |response: &Arc<Response>| {
            self.replies += 1;
            match self.validator.prove(response, &set.keys).at(time).flaw() {
                // A server that also holds an unsigned child answers from that without a signature.
                Some(Flaw::Unsigned) => response.asks().0 == &*zone.name,
                flaw => flaw.is_some(),
            }
        };
        let mut data = responses().filter(|response| Some(*response) != keys);
        set.proof.at(time).flaw().is_some() || data.any(is_rejected)
    }

    fn key_set(&mut self, response: &Arc<Response>) -> Option<Arc<KeySet>> {
        let work = || {
            let explicit = Anchors::explicit(response.asks().0, &self.anchors);
            let anchors = explicit.or_else(|| own_keys(response))?;
            Some(self.validator.key_set(response, &anchors))
        };
        let known = self.key_sets.entry(Arc::clone(response));
        known.or_insert_with(work).clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::audit::dnssec::tests::{SIGNER, Signer, answer, record};
    use crate::audit::tests::NOW;
    use crate::model::{DAY, DnsOutcome, VantagePoint, ZoneView};

    const SOA: &str = "example. SOA ns.example. admin.example. 1 2 3 4 5";
    const STRANGER: Signer = Signer { seed: 99, ..SIGNER };

    fn rejects(anchors: &[(String, Anchor)], responses: &[Arc<Response>], time: Time) -> bool {
        let zone = ZoneView {
            name: "example.".into(),
            ..ZoneView::default()
        };
        let dns = Dns {
            zone: Some(zone.into()),
            responses: responses.into(),
            ..Dns::new(DnsOutcome::Answered)
        };
        let observation = Observation {
            dns: Some(dns),
            ..Observation::new(VantagePoint("v".into()), Some(time))
        };
        FlowValidator::new(anchors).rejects(&observation)
    }

    fn flow(keys: Signer, data: Signer) -> [Arc<Response>; 2] {
        [keys.keys(&[]), answer("example. SOA", data.sign(&[SOA]))]
    }

    #[test]
    fn a_flow_must_fit_its_own_keys_at_its_own_time() {
        assert!(!rejects(&[], &flow(SIGNER, SIGNER), NOW));
        assert!(rejects(&[], &flow(SIGNER, STRANGER), NOW));
        assert!(rejects(&[], &flow(SIGNER, SIGNER), NOW.plus(400 * DAY)));
    }

    #[test]
    fn only_an_anchor_exposes_foreign_keys_and_stripped_signatures() {
        let stripped = [answer("example. SOA", vec![record(SOA)])];
        for responses in [&flow(STRANGER, STRANGER)[..], &stripped] {
            assert!(!rejects(&[], responses, NOW));
            assert!(rejects(&[SIGNER.anchor()], responses, NOW));
        }
        assert!(!rejects(&[SIGNER.anchor()], &flow(SIGNER, SIGNER), NOW));
    }
}
