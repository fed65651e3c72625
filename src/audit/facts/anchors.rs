//! For each zone of the run: what its keys must match, and who serves which keys.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use rayon::prelude::*;

use crate::audit::dnssec::{
    Anchoring, Anchors, Flaw, Gap, KeySet, Keys, Validator, Verdict, anchoring,
};
use crate::model::{Anchor, Dns, Observations, Referral, Response, Time, VantagePoint, group_by};

/// A new key is published for longer than this many seconds before it signs (RFC 6781, section 4.1.1.1).
/// So keys and data that were seen this close together must fit.
pub(super) const KEY_SET_LIFE: u32 = 3600;

/// Has the zones for which there is an anchor or a parent's answer.
pub(in crate::audit) struct AnchoredZones<'a> {
    pub(super) validator: Validator,
    pub(super) zones: BTreeMap<&'a str, AnchoredZone<'a>>,
}

pub(super) struct AnchoredZone<'a> {
    explicit: Option<Anchoring>,
    /// Sorted by time.
    from_above: Vec<(Option<Time>, Anchoring)>,
    /// The keys that the anchors vouch for at any node. What one of them signed is the operator's.
    pub(super) trusted: Option<Keys>,
    /// When a key set that leads to the anchors was seen.
    keys_seen: BTreeSet<Time>,
    /// Whether any node has a key that the parent's DS records name, and that signs its key set.
    pub(super) matches_parent: bool,
    /// It is empty if all nodes have the same keys.
    pub(super) holders: BTreeMap<IpAddr, BTreeMap<&'a VantagePoint, Vec<Holder>>>,
}

/// A key set that leads to the anchors, from a server whose own SOA it does not reject.
pub(super) struct Holder {
    pub(super) time: Option<Time>,
    pub(super) set: Arc<KeySet>,
}

/// One server's reply to a DNSKEY query.
struct Served<'a> {
    address: IpAddr,
    vantage_point: &'a VantagePoint,
    time: Option<Time>,
    keys: &'a Arc<Response>,
    soa: Option<&'a Arc<Response>>,
}

pub(super) fn response_to<'a>(dns: &'a Dns, name: &str, kind: &str) -> Option<&'a Arc<Response>> {
    let mut own = dns.responses.iter().filter(|one| one.is_from_zone);
    own.find(|response| response.asks() == (name, kind))
}

/// The item whose time is nearest. They must be sorted by time.
pub(super) fn nearest<T>(
    items: &[T],
    time_of: impl Fn(&T) -> Option<Time>,
    time: Option<Time>,
) -> Option<&T> {
    let next = items.partition_point(|item| time_of(item) < time);
    let around = items.iter().skip(next.saturating_sub(1)).take(2);
    around.min_by_key(|item| {
        time_of(item)
            .zip(time)
            .map_or(u32::MAX, |(a, b)| a.seconds_from(b))
    })
}

pub(super) fn are_close(a: Option<Time>, b: Option<Time>) -> bool {
    a.zip(b)
        .is_none_or(|(a, b)| a.seconds_from(b) <= KEY_SET_LIFE)
}

impl<'a> AnchoredZones<'a> {
    pub(super) fn of(observations: &'a Observations, explicit: &'a [(String, Anchor)]) -> Self {
        let validator = Validator::default();
        let views = group_by(observations.parents.iter().map(|view| (&*view.zone, view)));
        let names = explicit
            .iter()
            .map(|(zone, _)| &**zone)
            .chain(views.keys().copied());
        let mut served: BTreeMap<&str, Vec<_>> =
            names.chain(["."]).map(|zone| (zone, Vec::new())).collect();
        for (&address, all) in &observations.services {
            for (one, dns) in all
                .iter()
                .flat_map(|one| one.replies().map(move |dns| (one, dns)))
            {
                for keys in dns
                    .responses
                    .iter()
                    .filter(|response| response.is_from_zone)
                {
                    if let (zone, "DNSKEY") = keys.asks()
                        && let Some(served) = served.get_mut(zone)
                    {
                        served.push(Served {
                            address,
                            vantage_point: &one.vantage_point,
                            time: one.time,
                            keys,
                            soa: response_to(dns, zone, "SOA"),
                        });
                    }
                }
            }
        }
        let zone = |(name, served): (&'a str, Vec<Served<'a>>)| {
            let views = views.get(name).into_iter().flatten();
            let delegated = views.filter(|view| view.referral != Referral::Denied);
            let chains = delegated.map(|view| (view.time, &view.chain[..]));
            let chains = chains.chain((name == ".").then_some((None, &[][..])));
            let from_above = chains
                .map(|(time, chain)| (time, anchoring(&validator, name, chain, explicit, time)));
            let explicit = Anchors::explicit(name, explicit).map(Anchoring::secure);
            let mut zone = AnchoredZone::new(explicit, from_above.collect());
            zone.add_key_sets(&served, &validator);
            // These are the real root's anchors, and it is another root.
            if name == "." && !zone.matches_parent {
                zone.from_above = vec![(
                    None,
                    Anchoring::without_anchors(Verdict::Unknown(Gap::NoAnchor)),
                )];
            }
            (name, zone)
        };
        let zones = served.into_par_iter().map(zone).collect();
        Self { validator, zones }
    }
}

impl<'a> AnchoredZone<'a> {
    fn new(explicit: Option<Anchoring>, mut from_above: Vec<(Option<Time>, Anchoring)>) -> Self {
        // One vantage point's failure to reach the parent hides nothing that another recorded.
        let is_decided = |(_, one): &(_, Anchoring)| !matches!(one.verdict, Verdict::Unknown(_));
        if from_above.iter().any(is_decided) {
            from_above.retain(is_decided);
        }
        let anchors = explicit.as_ref().and_then(|one| one.anchors.as_ref());
        Self {
            trusted: anchors.map(Anchors::keys),
            explicit,
            from_above,
            keys_seen: BTreeSet::new(),
            matches_parent: false,
            holders: BTreeMap::new(),
        }
    }

    /// The user's anchors go before the parent's.
    pub(super) fn anchoring(&self, time: Option<Time>) -> Option<&Anchoring> {
        self.explicit.as_ref().or_else(|| self.by_parent(time))
    }

    pub(super) fn by_parent(&self, time: Option<Time>) -> Option<&Anchoring> {
        Some(&nearest(&self.from_above, |one| one.0, time)?.1)
    }

    pub(super) fn has_keys_around(&self, time: Option<Time>) -> bool {
        time.is_some_and(|Time(time)| {
            let around =
                Time(time.saturating_sub(KEY_SET_LIFE))..=Time(time.saturating_add(KEY_SET_LIFE));
            self.keys_seen.range(around).next().is_some()
        })
    }

    fn add_key_sets(&mut self, served: &[Served<'a>], validator: &Validator) {
        let mut sound = Vec::new();
        let mut added: Vec<Arc<KeySet>> = Vec::new();
        for one in served {
            let digests = self
                .by_parent(one.time)
                .and_then(|parent| parent.anchors.as_ref());
            self.matches_parent = self.matches_parent
                || digests
                    .is_some_and(|digests| validator.key_set(one.keys, digests).matches_anchors());
            let Some(Anchoring {
                anchors: Some(anchors),
                verdict: Verdict::Secure,
            }) = self.anchoring(one.time)
            else {
                continue;
            };
            let set = validator.key_set(one.keys, anchors);
            if !added.iter().any(|other| other.keys.is_same_as(&set.keys)) {
                self.trusted = Some(set.keys.joined(self.trusted.as_ref().unwrap_or(&set.keys)));
                added.push(Arc::clone(&set));
            }
            if set.proof.is_authentic() {
                self.keys_seen.extend(one.time);
            }
            if set.proof.at(one.time) == Verdict::Secure {
                sound.push((one, set));
            }
        }
        for (one, set) in sound.into_iter().filter(|_| added.len() > 1) {
            let flaw = one
                .soa
                .and_then(|soa| validator.prove(soa, &set.keys).at(one.time).flaw());
            if !matches!(flaw, Some(Flaw::UnknownKey(_) | Flaw::Expired(_))) {
                let at_address = self.holders.entry(one.address).or_default();
                at_address
                    .entry(one.vantage_point)
                    .or_default()
                    .push(Holder {
                        time: one.time,
                        set,
                    });
            }
        }
    }
}
