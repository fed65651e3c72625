//! Validates recorded SOA and NS signatures (RFC 4035, section 5.3) as of the time of observation.

use std::collections::{BTreeSet, HashMap};

use hickory_proto::dnssec::rdata::{DNSKEY, DNSSECRData, RRSIG};
use hickory_proto::dnssec::{PublicKey, Verifier};
use hickory_proto::op::Message;
use hickory_proto::rr::{DNSClass, RData, Record, RecordType};

use crate::model::{Anchor, Observation, Observations, RecordSet, Serial, Time, ZoneView};

/// A vantage point's clock may be off by this many seconds, as validators also allow.
const CLOCK_SKEW: u32 = 300;

/// A new key is published for longer than this many seconds before it signs (RFC 6781, section 4.1.1.1),
/// or at least appears with its first signature.
const KEY_SET_LIFE: u32 = 3600;

/// A message with many signatures and keys of one tag could otherwise take minutes (KeyTrap).
const MAX_VERIFICATIONS: usize = 16;

/// Whether a signature that ends at `expiration` has surely ended by `time`.
pub(super) fn has_ended(expiration: Time, time: Time) -> bool {
    Serial(expiration.0).precedes(Serial(time.0.wrapping_sub(CLOCK_SKEW)))
}

/// What the signatures of an answer about the apex show. The worse sorts later.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Signed {
    /// There is no answer from the zone's own data.
    Nothing,
    NoAnchor,
    Valid,
    Unknown,
    Expired(Time),
    /// Signatures were asked for, and none came.
    Missing,
    /// The zone's keys are known, and none of them is named.
    UnknownSigner,
    /// Its keys do not lead to the trust anchor.
    ForeignKeys,
    /// A trusted key is named, and did not make the signature.
    Forged,
}

/// The outcome for one message, apart from the time.
#[derive(Clone, Default)]
struct Checked {
    /// The inception and expiration of each good signature.
    periods: Vec<(Serial, Serial)>,
    failed: bool,
    unsupported: bool,
}

pub(super) struct Validator<'a> {
    /// By zone: the keys that lead to an anchor, at any node. Honest nodes may sign with different ones.
    trusted: HashMap<&'a str, Vec<DNSKEY>>,
    /// The key sets that lead to an anchor, and those that were checked and do not.
    key_sets: HashMap<&'a RecordSet, Checked>,
    checked: HashMap<&'a RecordSet, Checked>,
    /// By zone: when a key set that leads to an anchor was seen.
    keys_seen: HashMap<&'a str, BTreeSet<Time>>,
}

/// The records that a message answers with, and their signatures.
struct Answer {
    records: Vec<Record>,
    signatures: Vec<RRSIG>,
}

impl Answer {
    fn of(set: &RecordSet, kind: RecordType) -> Option<Self> {
        let message = Message::from_vec(set.signed_message.as_deref()?).ok()?;
        let mut answer = Self {
            records: Vec::new(),
            signatures: Vec::new(),
        };
        for mut record in message.answers {
            match &mut record.data {
                RData::DNSSEC(DNSSECRData::RRSIG(signature))
                    if signature.input().type_covered == kind =>
                {
                    answer.signatures.push(signature.clone());
                }
                // The canonical order depends on the letter case, which servers and caches change.
                RData::NS(server) => server.0 = server.0.to_lowercase(),
                _ => {}
            }
            record.ttl = 0;
            if record.record_type() == kind && !answer.records.contains(&record) {
                answer.records.push(record);
            }
        }
        (!answer.records.is_empty()).then_some(answer)
    }

    fn keys(&self) -> impl Iterator<Item = &DNSKEY> {
        self.records.iter().filter_map(|record| match &record.data {
            RData::DNSSEC(DNSSECRData::DNSKEY(key)) if key.zone_key() && !key.revoke() => Some(key),
            _ => None,
        })
    }

    fn check(&self, keys: &[DNSKEY]) -> Checked {
        let mut checked = Checked::default();
        let pairs = self.signatures.iter().flat_map(|signature| {
            let input = signature.input();
            let named = |key: &&DNSKEY| {
                key.public_key().algorithm() == input.algorithm
                    && key.calculate_key_tag().ok() == Some(input.key_tag)
            };
            keys.iter().filter(named).map(move |key| (signature, key))
        });
        for (signature, key) in pairs.take(MAX_VERIFICATIONS) {
            let input = signature.input();
            if !input.algorithm.is_supported() {
                checked.unsupported = true;
            } else if key
                .verify_rrsig(
                    &self.records[0].name,
                    DNSClass::IN,
                    signature,
                    self.records.iter(),
                )
                .is_ok()
            {
                checked.periods.push((
                    Serial(input.sig_inception.get()),
                    Serial(input.sig_expiration.get()),
                ));
            } else {
                checked.failed = true;
            }
        }
        checked
    }
}

impl Checked {
    /// `None` if no signature is by a trusted key. One good signature is enough.
    fn at(&self, time: Option<Time>) -> Option<Signed> {
        if self.periods.is_empty() {
            return match (self.unsupported, self.failed) {
                (true, _) => Some(Signed::Unknown),
                (false, failed) => failed.then_some(Signed::Forged),
            };
        }
        let Some(time) = time else {
            return Some(Signed::Unknown);
        };
        let mut running = (self.periods.iter()).filter(|(_, end)| !has_ended(Time(end.0), time));
        let soon = Serial(time.0.wrapping_add(CLOCK_SKEW));
        Some(if running.clone().next().is_none() {
            Signed::Expired(Time(self.periods[0].1.0))
        } else if running.any(|(inception, _)| !soon.precedes(*inception)) {
            Signed::Valid
        } else {
            Signed::Unknown
        })
    }
}

impl<'a> Validator<'a> {
    pub(super) fn new(anchors: &'a [(String, Anchor)], observations: &'a Observations) -> Self {
        let mut validator = Self {
            trusted: HashMap::new(),
            key_sets: HashMap::new(),
            checked: HashMap::new(),
            keys_seen: HashMap::new(),
        };
        for (zone, anchor) in anchors {
            let keys = validator.trusted.entry(zone).or_default();
            if let Anchor::Key(key) = anchor {
                keys.push(key.clone());
            }
        }
        let zones = observations
            .services
            .values()
            .flatten()
            .flat_map(Observation::zones);
        let anchored = zones.filter(|zone| validator.trusted.contains_key(&*zone.name));
        let key_sets: BTreeSet<(&str, &RecordSet)> = anchored
            .filter_map(|zone| Some((&*zone.name, zone.keys.as_deref()?)))
            .collect();
        for (zone, set) in key_sets {
            let own = || {
                anchors
                    .iter()
                    .filter(|(name, _)| name == zone)
                    .map(|(_, anchor)| anchor)
            };
            let Some(answer) = Answer::of(set, RecordType::DNSKEY) else {
                continue;
            };
            let is_anchored = |key: &&DNSKEY| {
                own().any(|anchor| match anchor {
                    Anchor::Key(anchor) => anchor.public_key() == key.public_key(),
                    Anchor::Digest(digest) => {
                        digest.covers(&answer.records[0].name, key).unwrap_or(false)
                    }
                })
            };
            let entry_keys: Vec<DNSKEY> = answer.keys().filter(is_anchored).cloned().collect();
            let mut checked = answer.check(&entry_keys);
            checked.unsupported |= own().all(|anchor| matches!(anchor, Anchor::Digest(digest) if !digest.digest_type().is_supported()));
            let trusted = validator.trusted.entry(zone).or_default();
            // An anchor may also name a key that signs the zone's data but not its keys.
            for key in answer
                .keys()
                .filter(|key| !checked.periods.is_empty() || entry_keys.contains(key))
            {
                if !trusted.contains(key) {
                    trusted.push(key.clone());
                }
            }
            validator.key_sets.insert(set, checked);
        }
        for one in observations.services.values().flatten() {
            for zone in one.zones() {
                let checked = zone
                    .keys
                    .as_deref()
                    .and_then(|set| validator.key_sets.get(set));
                if checked.is_some_and(|checked| !checked.periods.is_empty()) {
                    validator
                        .keys_seen
                        .entry(&zone.name)
                        .or_default()
                        .extend(one.time);
                }
            }
        }
        validator
    }

    /// The worst that the SOA, the NS records and the keys show.
    pub(super) fn check(&mut self, zone: &'a ZoneView, time: Option<Time>) -> Signed {
        let Some(trusted) = self.trusted.get(&*zone.name) else {
            return Signed::NoAnchor;
        };
        let keys_are_known =
            self.keys_seen
                .get(&*zone.name)
                .zip(time)
                .is_some_and(|(seen, time)| {
                    let around = Time(time.0.saturating_sub(KEY_SET_LIFE))
                        ..=Time(time.0.saturating_add(KEY_SET_LIFE));
                    seen.range(around).next().is_some()
                });
        let own_keys = zone
            .keys
            .as_deref()
            .and_then(|set| self.key_sets.get(set))
            .map(|checked| checked.at(time));
        let parts = [(&zone.soa, RecordType::SOA), (&zone.ns, RecordType::NS)]
            .into_iter()
            .filter_map(|(set, kind)| {
                let set = set.as_deref()?;
                if set.signed_message.is_none() {
                    return Some(if zone.signatures_asked {
                        Signed::Missing
                    } else {
                        Signed::Unknown
                    });
                }
                let check = || {
                    Answer::of(set, kind)
                        .map(|answer| answer.check(trusted))
                        .unwrap_or_default()
                };
                Some(
                    match (
                        self.checked.entry(set).or_insert_with(check).at(time),
                        own_keys,
                    ) {
                        (Some(outcome), _) => outcome,
                        (None, Some(None | Some(Signed::Forged))) => Signed::ForeignKeys,
                        (None, _) if keys_are_known => Signed::UnknownSigner,
                        (None, _) => Signed::Unknown,
                    },
                )
            });
        let expired_keys = own_keys
            .flatten()
            .filter(|outcome| matches!(outcome, Signed::Expired(_)));
        parts.chain(expired_keys).max().unwrap_or(Signed::Nothing)
    }
}
