//! What a validator makes of each sighting's replies, with the keys of the node that gave them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use super::anchors::{AnchoredZone, AnchoredZones, Holder, are_close, nearest, response_to};
use crate::audit::dnssec::{
    Anchoring, Anchors, Flaw, Gap, Insecurity, KeySet, Keys, Validator, Verdict,
};
use crate::discovery::vetting::Seen;
use crate::model::{Response, Time, is_within};

/// One for each sighting.
#[derive(Default)]
pub(in crate::audit) struct Validated<'a> {
    pub(in crate::audit) zone: Option<&'a str>,
    pub(in crate::audit) replies: Vec<Reply<'a>>,
    /// The chain of trust fails above the zone, and all the verdicts are about that.
    pub(in crate::audit) fails_above: bool,
    /// Some key of the zone signed its SOA and NS records, at whatever time.
    pub(in crate::audit) is_authentic: bool,
    pub(in crate::audit) forgery: Option<Forgery>,
    pub(in crate::audit) ds: Ds,
    pub(in crate::audit) has_explicit_anchor: bool,
    /// It is a hidden primary whose zone another server signs.
    pub(in crate::audit) is_before_signer: bool,
    pub(in crate::audit) misfit: Option<Misfit<'a>>,
}

/// How the parent's DS records fit the zone's keys.
#[derive(Default)]
pub(in crate::audit) enum Ds {
    #[default]
    Unknown,
    Absent,
    /// The parent is insecure itself.
    Unused,
    Matched,
    /// Neither this node nor any other signs its keys with a key of these tags.
    Unmatched(BTreeSet<u16>),
}

pub(in crate::audit) struct Reply<'a> {
    pub(in crate::audit) response: &'a Response,
    pub(in crate::audit) verdict: Verdict,
    /// Some key of the zone signed it, at whatever time.
    pub(in crate::audit) is_authentic: bool,
}

/// How the apex contradicts an anchor that the user gave. The worse sorts later.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::audit) enum Forgery {
    Unsigned,
    UnknownSigner,
    ForeignKeys,
    BadSignature,
}

/// Sound keys from elsewhere, which lack the one that signs a sighting's data.
#[derive(Clone, Copy)]
pub(in crate::audit) struct Misfit<'a> {
    pub(in crate::audit) tag: u16,
    pub(in crate::audit) address: IpAddr,
    /// It is there if the address is the sighting's own.
    pub(in crate::audit) node: Option<&'a str>,
}

/// A node's name, or for an answer from no known node its vantage point.
type Source<'a> = Result<&'a str, u32>;

/// When a source gave each of its key sets. The times are sorted.
type KeysGiven<'a> = BTreeMap<&'a Arc<Response>, Vec<Option<Time>>>;

struct Validation<'z, 'a> {
    address: IpAddr,
    validator: &'z Validator,
    /// By zone and source.
    keys_given: BTreeMap<&'a str, BTreeMap<Source<'a>, KeysGiven<'a>>>,
}

fn source<'a>(seen: &Seen<'a>) -> Source<'a> {
    seen.node_name().ok_or(seen.point)
}

fn responses<'a>(seen: &Seen<'a>) -> impl Iterator<Item = &'a Arc<Response>> + use<'a> {
    // A server that fails the zone is lame, whatever else it says.
    let has_failed = seen.zone_name().is_some() && seen.served_zone().is_none();
    let all = seen
        .dns
        .filter(|_| !has_failed)
        .into_iter()
        .flat_map(|dns| &dns.responses);
    all.filter(|response| response.is_from_zone)
}

/// `served` has the zones that the service is known to serve.
pub(super) fn validate<'a>(
    address: IpAddr,
    all: &[Seen<'a>],
    served: &BTreeSet<&'a str>,
    anchored: &AnchoredZones<'a>,
) -> Vec<Validated<'a>> {
    let mut validation = Validation {
        address,
        validator: &anchored.validator,
        keys_given: BTreeMap::new(),
    };
    for seen in all.iter().filter(|seen| !seen.is_replaced()) {
        for response in responses(seen) {
            if let (zone, "DNSKEY") = response.asks() {
                let given = validation
                    .keys_given
                    .entry(zone)
                    .or_default()
                    .entry(source(seen))
                    .or_default();
                given.entry(response).or_default().push(seen.time);
            }
        }
    }
    let given = validation
        .keys_given
        .values_mut()
        .flat_map(BTreeMap::values_mut);
    given
        .flat_map(BTreeMap::values_mut)
        .for_each(|times| times.sort_unstable());
    let validate = |seen: &Seen<'a>| {
        // Atlas asks each question by itself, so a check name comes without its zone.
        let holding = || {
            let name = responses(seen).next()?.asks().0;
            served
                .iter()
                .copied()
                .filter(|zone| is_within(name, zone))
                .max_by_key(|zone| zone.len())
        };
        let name = seen.zone_name().or_else(holding);
        match name.and_then(|name| anchored.zones.get_key_value(name)) {
            Some((name, zone)) => validation.of(seen, name, zone),
            None => Validated::with_one_verdict(seen, name, &Verdict::Unknown(Gap::NoAnchor)),
        }
    };
    all.iter().map(validate).collect()
}

impl<'a> Validated<'a> {
    fn with_one_verdict(seen: &Seen<'a>, zone: Option<&'a str>, verdict: &Verdict) -> Self {
        let reply = |response: &'a Arc<Response>| Reply {
            response,
            verdict: verdict.clone(),
            is_authentic: false,
        };
        Self {
            zone,
            replies: responses(seen).map(reply).collect(),
            fails_above: verdict.flaw().is_some(),
            ..Self::default()
        }
    }

    pub(in crate::audit) fn reply_to(&self, question: &str) -> Option<&Reply<'a>> {
        self.replies
            .iter()
            .find(|reply| reply.response.question == question)
    }

    /// A server that holds an unsigned child as well may answer from it with no sign of that. The prober
    /// then asks for the name's SOA, which shows the child.
    fn excuse_answers_from_children(&mut self) {
        const OF_CHILD: Verdict = Verdict::Unknown(Gap::OtherZone);
        let foreign = self
            .replies
            .iter()
            .filter(|reply| reply.verdict == OF_CHILD);
        let foreign: Vec<_> = foreign.map(|reply| reply.response.asks()).collect();
        for reply in &mut self.replies {
            let (name, kind) = reply.response.asks();
            if reply.verdict.flaw() == Some(Flaw::Unsigned)
                && kind != "DS"
                && foreign.contains(&(name, "SOA"))
            {
                reply.verdict = OF_CHILD;
            }
        }
    }
}

impl<'a> Validation<'_, 'a> {
    fn of(&self, seen: &Seen<'a>, name: &'a str, zone: &AnchoredZone<'a>) -> Validated<'a> {
        let keys = self.keys_of(seen, name);
        let mut validated = match zone.anchoring(seen.time) {
            Some(Anchoring {
                anchors: Some(anchors),
                verdict: Verdict::Secure,
            }) => self.under_anchors(seen, name, zone, anchors, &keys),
            Some(other) => Validated::with_one_verdict(seen, Some(name), &other.verdict),
            None => Validated::with_one_verdict(seen, Some(name), &Verdict::Unknown(Gap::NoAnchor)),
        };
        if let Some(parent) = zone.by_parent(seen.time).filter(|_| name != ".") {
            let soa = seen.dns.and_then(|dns| response_to(dns, name, "SOA"));
            let is_unsigned = soa.is_some_and(|soa| soa.heeds_dnssec && soa.signed.is_none());
            let is_unmatched = !zone.matches_parent && (is_unsigned || !keys.is_empty());
            validated.ds = match (&parent.anchors, &parent.verdict) {
                (_, Verdict::Insecure(Insecurity::NoDs)) => Ds::Absent,
                (_, Verdict::Insecure(_)) => Ds::Unused,
                (Some(anchors), _) if is_unmatched => Ds::Unmatched(anchors.tags()),
                (Some(_), _) if zone.matches_parent => Ds::Matched,
                _ => Ds::Unknown,
            };
        }
        validated
    }

    /// Those of its own flow. Failing that, those that its node gave at about the same time.
    fn keys_of(&self, seen: &Seen<'a>, zone: &str) -> Vec<&'a Arc<Response>> {
        if let Some(own) = seen.dns.and_then(|dns| response_to(dns, zone, "DNSKEY")) {
            return vec![own];
        }
        let given = self
            .keys_given
            .get(zone)
            .and_then(|by_source| by_source.get(&source(seen)));
        given.map_or_else(Vec::new, |given| given_around(given, seen.time).collect())
    }

    fn under_anchors(
        &self,
        seen: &Seen<'a>,
        name: &'a str,
        zone: &AnchoredZone<'a>,
        anchors: &Anchors,
        keys: &[&'a Arc<Response>],
    ) -> Validated<'a> {
        let sets: Vec<_> = keys
            .iter()
            .map(|keys| self.validator.key_set(keys, anchors))
            .collect();
        let spelled_out;
        let trusted = match &zone.trusted {
            Some(trusted) => trusted,
            None => {
                spelled_out = anchors.keys();
                &spelled_out
            }
        };
        let mut validated = Validated {
            zone: Some(name),
            has_explicit_anchor: anchors.are_explicit,
            ..Validated::default()
        };
        let mut apex = Vec::new();
        for response in responses(seen) {
            if response.asks() == (name, "DNSKEY") {
                let proof = &self.validator.key_set(response, anchors).proof;
                let (verdict, is_authentic) = (proof.at(seen.time), proof.is_authentic());
                validated.replies.push(Reply {
                    response,
                    verdict,
                    is_authentic,
                });
                continue;
            }
            let proof = self.validator.prove(response, trusted);
            let (by_any_key, is_authentic) = (proof.at(seen.time), proof.is_authentic());
            let with_own = |set: &Arc<KeySet>| match set.proof.at(seen.time) {
                Verdict::Secure if set.keys.is_same_as(trusted) => by_any_key.clone(),
                Verdict::Secure => self.validator.prove(response, &set.keys).at(seen.time),
                of_keys => of_keys,
            };
            let was_updated = seen.zone().is_some_and(|zone| zone.serial_changed);
            let verdict = match sets.iter().map(with_own).min() {
                // The keys may have changed between the two replies.
                Some(own) if was_updated => own.min(by_any_key.clone()),
                Some(own) => own,
                None if anchors.keys().sign_only_data() => by_any_key.clone(),
                None => without_keys(by_any_key.clone()),
            };
            if [(name, "SOA"), (name, "NS")].contains(&response.asks()) {
                let has_foreign_keys = sets.iter().any(|set| set.proof.at(None).flaw().is_some());
                let forgery = match by_any_key.flaw() {
                    Some(Flaw::BadSignature) => Some(Forgery::BadSignature),
                    Some(Flaw::Unsigned) if response.heeds_dnssec => Some(Forgery::Unsigned),
                    Some(Flaw::UnknownKey(_)) if has_foreign_keys => Some(Forgery::ForeignKeys),
                    Some(Flaw::UnknownKey(_)) if zone.has_keys_around(seen.time) => {
                        Some(Forgery::UnknownSigner)
                    }
                    _ => None,
                };
                validated.forgery = validated
                    .forgery
                    .max(forgery.filter(|_| anchors.are_explicit));
                apex.push(is_authentic);
            }
            validated.replies.push(Reply {
                response,
                verdict,
                is_authentic,
            });
        }
        validated.is_authentic = apex.iter().min() == Some(&true);
        validated.excuse_answers_from_children();
        if !zone.holders.is_empty() {
            validated.misfit = self.misfit(seen, name, zone, anchors);
        }
        validated
    }

    /// A resolver keeps one address's keys and takes data from any other. It seldom changes its node.
    fn misfit(
        &self,
        seen: &Seen<'a>,
        name: &str,
        zone: &AnchoredZone<'a>,
        anchors: &Anchors,
    ) -> Option<Misfit<'a>> {
        let missing_key = |keys: &Keys| {
            let data = responses(seen).filter(|response| response.asks() != (name, "DNSKEY"));
            data.map(|response| self.validator.prove(response, keys).at(seen.time).flaw())
                .find_map(|flaw| match flaw {
                    Some(Flaw::UnknownKey(tag)) => Some(tag),
                    _ => None,
                })
        };
        let mut others = zone
            .holders
            .iter()
            .filter(|(address, _)| **address != self.address);
        let at_other_address = others.find_map(|(&address, by_point)| {
            let holders = by_point
                .get(seen.vantage_point)
                .or_else(|| by_point.values().next())?;
            let Holder { time, set } = nearest(holders, |holder| holder.time, seen.time)?;
            let tag = missing_key(&set.keys).filter(|_| are_close(*time, seen.time))?;
            Some(Misfit {
                tag,
                address,
                node: None,
            })
        });
        at_other_address.or_else(|| {
            let sound_here = zone.holders.get(&self.address)?.values().flatten();
            let mut nodes = self
                .keys_given
                .get(name)?
                .iter()
                .filter(|(other, _)| **other != source(seen));
            nodes.find_map(|(other, given)| {
                let mut sets = given_around(given, seen.time)
                    .map(|keys| self.validator.key_set(keys, anchors));
                let (tag, set) = sets.find_map(|set| Some((missing_key(&set.keys)?, set)))?;
                let is_sound = sound_here
                    .clone()
                    .any(|holder| holder.set.keys.is_same_as(&set.keys));
                is_sound.then_some(Misfit {
                    tag,
                    address: self.address,
                    node: Some(other.ok()?),
                })
            })
        })
    }
}

fn given_around<'g, 'a>(
    given: &'g KeysGiven<'a>,
    time: Option<Time>,
) -> impl Iterator<Item = &'a Arc<Response>> + use<'g, 'a> {
    let is_near = move |times: &[Option<Time>]| {
        nearest(times, |&one| one, time).is_some_and(|&one| are_close(one, time))
    };
    given
        .iter()
        .filter(move |(_, times)| is_near(times))
        .map(|(&keys, _)| keys)
}

/// Other nodes' keys cannot show that a node is sound, but they can show that it is not.
fn without_keys(by_any_key: Verdict) -> Verdict {
    match by_any_key {
        Verdict::Bogus(_) if !matches!(by_any_key.flaw(), Some(Flaw::UnknownKey(_))) => by_any_key,
        Verdict::Unknown(_) => by_any_key,
        _ => Verdict::Unknown(Gap::NoKeys),
    }
}
