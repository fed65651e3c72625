//! Verifies the signatures of one reply's record sets (RFC 4035, section 5.3), within a limit of work.

use std::hash::Hash;
use std::sync::{Mutex, PoisonError};

use foldhash::HashMap;
use hickory_proto::dnssec::rdata::RRSIG;
use hickory_proto::dnssec::{TBS, Verifier as _};
use hickory_proto::rr::{DNSClass, Name};
use hickory_proto::serialize::binary::BinEncodable;

use super::keys::{Fingerprint, Key, Keys, fingerprint};
use super::message::RecordSet;
use super::verdict::{Flaw, Gap, Proof, Verdict};
use crate::model::{SignaturePeriod, Time};

/// Many signatures and many keys of one tag could otherwise take minutes (KeyTrap, CVE-2023-50387).
const MAX_VERIFICATIONS_PER_SET: usize = 8;
const MAX_VERIFICATIONS_PER_REPLY: usize = 64;

/// Whether a key made a signature of some data. Many replies carry the same ones.
pub(super) type Verified = Mutex<HashMap<Fingerprint, bool>>;

/// The lock is not held during the work, so two threads may both do it.
pub(super) fn remember<K: Hash + Eq, V: Clone>(
    memory: &Mutex<HashMap<K, V>>,
    key: K,
    work: impl FnOnce() -> V,
) -> V {
    let lock = || memory.lock().unwrap_or_else(PoisonError::into_inner);
    let known = lock().get(&key).cloned();
    known.unwrap_or_else(|| {
        let value = work();
        lock().insert(key, value.clone());
        value
    })
}

pub(super) struct Verifier<'a> {
    keys: &'a Keys,
    verified: &'a Verified,
    verifications_left: usize,
    periods: Vec<(String, Vec<SignaturePeriod>)>,
}

impl<'a> Verifier<'a> {
    pub(super) fn new(keys: &'a Keys, verified: &'a Verified) -> Self {
        Self {
            keys,
            verified,
            verifications_left: MAX_VERIFICATIONS_PER_REPLY,
            periods: Vec::new(),
        }
    }

    pub(super) fn zone(&self) -> &'a Name {
        &self.keys.zone
    }

    pub(super) fn conclude(self, verdict: Verdict) -> Proof {
        Proof {
            verdict,
            periods: self.periods,
        }
    }

    /// One good signature is enough. Returns the number of labels in the name that was signed, which
    /// is lower than the owner's for a wildcard.
    pub(super) fn verify(&mut self, set: &RecordSet) -> Result<u8, Verdict> {
        let keys = self.keys;
        let is_own = |signature: &&RRSIG| signature.input().signer_name == keys.zone;
        let pairs = set.signatures.iter().filter(is_own).flat_map(|signature| {
            let input = signature.input();
            let is_named =
                |key: &&Key| key.tag == input.key_tag && key.algorithm() == input.algorithm;
            keys.keys
                .iter()
                .filter(is_named)
                .map(move |key| (signature, key))
        });
        let mut usable = pairs.clone().filter(|(_, key)| key.is_supported());
        let allowed = MAX_VERIFICATIONS_PER_SET.min(self.verifications_left);
        let tried: Vec<_> = usable.by_ref().take(allowed).collect();
        self.verifications_left -= tried.len();
        let good = tried
            .iter()
            .filter(|(signature, key)| self.is_good(set, signature, key));
        let good: Vec<_> = good.map(|(signature, _)| signature.input()).collect();
        if let Some(labels) = good.iter().map(|input| input.num_labels).min() {
            let periods = good.iter().map(|input| SignaturePeriod {
                inception: Time(input.sig_inception.get()),
                expiration: Time(input.sig_expiration.get()),
            });
            self.periods.push((set.describe(), periods.collect()));
            return Ok(labels);
        }
        let is_of_child = |signature: &RRSIG| {
            let signer = &signature.input().signer_name;
            !is_own(&signature) && keys.zone.zone_of(signer) && signer.zone_of(&set.name)
        };
        let flaw = match set.signatures.first() {
            None => Flaw::Unsigned,
            _ if usable.next().is_some() => Flaw::TooMuchWork,
            _ if pairs.clone().any(|(_, key)| !key.is_supported()) => {
                return Err(Verdict::Unknown(Gap::Unsupported));
            }
            _ if !tried.is_empty() => Flaw::BadSignature,
            _ if set.signatures.iter().any(is_of_child) => {
                return Err(Verdict::Unknown(Gap::OtherZone));
            }
            Some(signature) => Flaw::UnknownKey(signature.input().key_tag),
        };
        Err(Verdict::bogus(flaw, set.describe()))
    }

    fn is_good(&self, set: &RecordSet, signature: &RRSIG, key: &Key) -> bool {
        signed_data(set, signature).is_some_and(|data| {
            let known_as = fingerprint([&key.fingerprint[..], signature.sig(), &data]);
            let verify = || key.record.verify(&data, signature.sig()).is_ok();
            remember(self.verified, known_as, verify)
        })
    }
}

/// hickory would sort the records by their TTL and their letter case, so it writes only the head.
fn signed_data(set: &RecordSet, signature: &RRSIG) -> Option<Vec<u8>> {
    let input = signature.input();
    let head = TBS::from_input(&set.name, DNSClass::IN, input, std::iter::empty()).ok()?;
    let mut owner = set.name.clone();
    if input.num_labels < owner.num_labels() {
        owner = owner
            .trim_to(usize::from(input.num_labels) + 1)
            .into_wildcard();
    }
    let owner = owner.to_bytes().ok()?;
    let mut data = head.as_ref().to_vec();
    for record in &set.canonical {
        data.extend(&owner);
        data.extend(u16::from(set.kind).to_be_bytes());
        data.extend(u16::from(DNSClass::IN).to_be_bytes());
        data.extend(input.original_ttl.to_be_bytes());
        data.extend(u16::try_from(record.len()).ok()?.to_be_bytes());
        data.extend(record);
    }
    Some(data)
}
