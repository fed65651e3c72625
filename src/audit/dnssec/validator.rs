//! Proves each distinct reply once.

use std::sync::{Arc, Mutex};

use foldhash::HashMap;

use super::answer;
use super::keys::{Anchors, Fingerprint, Keys};
use super::message::Message;
use super::signature::{Verified, remember};
use super::verdict::{Flaw, Gap, Proof, Verdict};
use crate::model::Response;

/// It may be shared between threads.
#[derive(Default)]
pub(in crate::audit) struct Validator {
    verified: Verified,
    key_sets: ByReply<KeySet>,
    proofs: ByReply<Proof>,
}

/// By a reply and by what it was validated with.
type ByReply<T> = Mutex<HashMap<(Arc<Response>, Fingerprint), Arc<T>>>;

/// What a reply to a DNSKEY query shows.
pub(in crate::audit) struct KeySet {
    /// All of them if the set is signed by a key that the anchors name. Otherwise only the named ones.
    pub(in crate::audit) keys: Keys,
    pub(in crate::audit) proof: Proof,
}

impl KeySet {
    /// Whether the anchors name a key that signs it. A damaged signature is no fault of the anchors.
    pub(in crate::audit) fn matches_anchors(&self) -> bool {
        self.proof.verdict.flaw() != Some(Flaw::NotAnchored)
    }
}

impl Validator {
    pub(in crate::audit) fn key_set(
        &self,
        response: &Arc<Response>,
        anchors: &Anchors,
    ) -> Arc<KeySet> {
        let work = || {
            let (keys, proof) = match Message::parse(&response.message) {
                Some(message) => answer::prove_keys(&message, anchors, &self.verified),
                None => (
                    anchors.keys_among([]),
                    Verdict::Unknown(Gap::Unreadable).into(),
                ),
            };
            Arc::new(KeySet { keys, proof })
        };
        remember(
            &self.key_sets,
            (Arc::clone(response), anchors.fingerprint),
            work,
        )
    }

    pub(in crate::audit) fn prove(&self, response: &Arc<Response>, keys: &Keys) -> Arc<Proof> {
        let work = || {
            Arc::new(match Message::parse(&response.message) {
                Some(message) => answer::prove(&message, keys, &self.verified),
                None => Verdict::Unknown(Gap::Unreadable).into(),
            })
        };
        remember(&self.proofs, (Arc::clone(response), keys.fingerprint), work)
    }
}
