//! A zone's keys, and the anchors that name them.

use std::collections::{BTreeMap, BTreeSet};

use hickory_proto::dnssec::rdata::DNSKEY;
use hickory_proto::dnssec::{Algorithm, DigestType, PublicKey, TrustAnchors};
use hickory_proto::rr::Name;
use ring::digest::{Context, SHA256};

use crate::model::{Anchor, parse_name};

/// Stands for some bytes as the key of a cache.
pub(super) type Fingerprint = [u8; 32];

pub(super) fn fingerprint<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> Fingerprint {
    let mut digest = Context::new(&SHA256);
    for part in parts {
        digest.update(&part.len().to_le_bytes());
        digest.update(part);
    }
    let mut bytes = Fingerprint::default();
    bytes.copy_from_slice(digest.finish().as_ref());
    bytes
}

#[derive(Clone)]
pub(super) struct Key {
    pub(super) record: DNSKEY,
    pub(super) tag: u16,
    pub(super) fingerprint: Fingerprint,
}

impl Key {
    /// `None` for a key that may not sign a zone.
    fn of(record: &DNSKEY) -> Option<Self> {
        let public = record.public_key();
        let head = [
            &record.flags().to_be_bytes()[..],
            &[public.algorithm().into()],
        ]
        .concat();
        (record.zone_key() && !record.revoke()).then_some(Self {
            tag: record.calculate_key_tag().ok()?,
            fingerprint: fingerprint([&head, public.public_bytes()]),
            record: record.clone(),
        })
    }

    pub(super) fn algorithm(&self) -> Algorithm {
        self.record.public_key().algorithm()
    }

    /// ring takes an RSA modulus of 1,024 to 8,192 bits, and an exponent below 2^33.
    pub(super) fn is_supported(&self) -> bool {
        use Algorithm::{ECDSAP256SHA256, ECDSAP384SHA384, ED25519};
        match (self.algorithm(), self.record.public_key().public_bytes()) {
            (ECDSAP256SHA256 | ECDSAP384SHA384 | ED25519, _) => true,
            (rsa, [length @ 1..=5, numbers @ ..]) if rsa.is_supported() => {
                let modulus = numbers.len().saturating_sub(usize::from(*length));
                (128..=1024).contains(&modulus) && (*length < 5 || numbers[0] == 1)
            }
            _ => false,
        }
    }
}

/// Keys of one zone that are taken on trust.
#[derive(Clone)]
pub(in crate::audit) struct Keys {
    pub(super) zone: Name,
    pub(super) keys: Vec<Key>,
    pub(super) fingerprint: Fingerprint,
}

impl Keys {
    pub(super) fn new<'a>(zone: &Name, records: impl IntoIterator<Item = &'a DNSKEY>) -> Self {
        let keys = records.into_iter().filter_map(Key::of);
        let distinct: BTreeMap<_, _> = keys.map(|key| (key.fingerprint, key)).collect();
        let name = zone.to_ascii();
        let parts = distinct.keys().map(|key| &key[..]).chain([name.as_bytes()]);
        Self {
            zone: zone.clone(),
            fingerprint: fingerprint(parts),
            keys: distinct.into_values().collect(),
        }
    }

    pub(in crate::audit) fn joined(&self, other: &Self) -> Self {
        let both = self.keys.iter().chain(&other.keys);
        Self::new(&self.zone, both.map(|key| &key.record))
    }

    pub(in crate::audit) fn is_same_as(&self, other: &Self) -> bool {
        self.fingerprint == other.fingerprint
    }

    /// Whether there are some, and none is marked as a key-signing key.
    pub(in crate::audit) fn sign_only_data(&self) -> bool {
        !self.keys.is_empty() && self.keys.iter().all(|key| !key.record.secure_entry_point())
    }
}

/// What one of a zone's keys must match.
#[derive(Clone)]
pub(in crate::audit) struct Anchors {
    pub(super) zone: Name,
    anchors: Vec<Anchor>,
    /// The user gave them, so they may name a key that signs the zone's data but not its keys.
    pub(in crate::audit) are_explicit: bool,
    pub(super) fingerprint: Fingerprint,
}

impl Anchors {
    pub(super) fn new(zone: &Name, anchors: Vec<Anchor>, are_explicit: bool) -> Self {
        let text = format!("{zone} {anchors:?} {are_explicit}");
        Self {
            zone: zone.clone(),
            anchors,
            are_explicit,
            fingerprint: fingerprint([text.as_bytes()]),
        }
    }

    /// Those among the user's that are for this zone.
    pub(in crate::audit) fn explicit(zone: &str, all: &[(String, Anchor)]) -> Option<Self> {
        let own = all.iter().filter(|(owner, _)| owner == zone);
        let own: Vec<_> = own.map(|(_, anchor)| anchor.clone()).collect();
        let name = parse_name(zone).ok().filter(|_| !own.is_empty())?;
        Some(Self::new(&name, own, true))
    }

    /// The root's key-signing keys, as IANA publishes them and hickory ships them.
    pub(super) fn of_root() -> Self {
        let built_in = TrustAnchors::default();
        let keys = (0..built_in.len()).filter_map(|index| built_in.get(index));
        let anchors = keys.map(|key| Anchor::Key(DNSKEY::from_key(key)));
        Self::new(&Name::root(), anchors.collect(), false)
    }

    /// The keys that the anchors spell out, which need not be fetched.
    pub(in crate::audit) fn keys(&self) -> Keys {
        let keys = self.anchors.iter().filter_map(|anchor| match anchor {
            Anchor::Key(key) => Some(key),
            Anchor::Digest(_) => None,
        });
        Keys::new(&self.zone, keys)
    }

    /// The tags of the keys that they name.
    pub(in crate::audit) fn tags(&self) -> BTreeSet<u16> {
        let tags = self.anchors.iter().filter_map(|anchor| match anchor {
            Anchor::Key(key) => key.calculate_key_tag().ok(),
            Anchor::Digest(digest) => Some(digest.key_tag()),
        });
        tags.collect()
    }

    pub(super) fn are_supported(&self) -> bool {
        self.anchors.iter().any(is_supported)
    }

    /// Those of `records` that they name.
    pub(super) fn keys_among<'a>(&self, records: impl IntoIterator<Item = &'a DNSKEY>) -> Keys {
        let is_sha1 = |anchor: &&Anchor| matches!(anchor, Anchor::Digest(digest) if digest.digest_type() == DigestType::SHA1);
        // RFC 4509, section 3: a parent's SHA-1 digest counts only where it has no better one.
        let mut usable: Vec<_> = self
            .anchors
            .iter()
            .filter(|one| is_supported(one))
            .collect();
        if !self.are_explicit && !usable.iter().all(is_sha1) {
            usable.retain(|anchor| !is_sha1(anchor));
        }
        let is_named = |key: &&DNSKEY| {
            let tag = key.calculate_key_tag().ok();
            usable.iter().any(|anchor| match anchor {
                Anchor::Key(anchor) => anchor.public_key() == key.public_key(),
                Anchor::Digest(digest) => {
                    let is_labelled = Some(digest.key_tag()) == tag
                        && digest.algorithm() == key.public_key().algorithm();
                    (is_labelled || self.are_explicit)
                        && digest.covers(&self.zone, key).unwrap_or(false)
                }
            })
        };
        Keys::new(&self.zone, records.into_iter().filter(is_named))
    }
}

fn is_supported(anchor: &Anchor) -> bool {
    match anchor {
        Anchor::Key(key) => key.public_key().algorithm().is_supported(),
        Anchor::Digest(digest) => {
            digest.algorithm().is_supported() && digest.digest_type().is_supported()
        }
    }
}
