//! Sets aside single answers that are not the service's: resolvers, interceptors, damaged names.

use std::net::IpAddr;

use rustc_hash::{FxHashMap, FxHashSet};

use super::{ServiceEvidence, Ubiquitous, Verdicts};
use crate::discovery::naming::{Fit, Name};
use crate::discovery::sighting::{Support, count_vantage_points};
use crate::discovery::thresholds::{
    CORROBORATED, EXCEPTION_SHARE, LOCAL_DELAY_MS, PATTERN_MAJORITY, TOO_FAST_FACTOR,
};
use crate::discovery::{Reason, Sighting};
use crate::model::{Identifier, Pairing, Rtt, is_public};

/// Whether an answer came too soon to have travelled the path.
pub(crate) fn is_too_fast(answer: Rtt, path: Rtt) -> bool {
    answer.ms() * TOO_FAST_FACTOR.get() < path.ms()
        && answer.ms() + LOCAL_DELAY_MS.get() < path.ms()
}

struct Screen<'a> {
    evidence: &'a ServiceEvidence<'a>,
    ubiquitous: &'a Ubiquitous<'a>,
    /// Whether the service itself offers recursion, if the vantage points agree.
    recursion: Option<bool>,
    /// For each name, whether it came with the service's usual flags at least once.
    usual_flags: Vec<bool>,
    /// For each name, whether it served the zone, or was traced on its own flow and offered no recursion.
    acts_as_a_server: Vec<bool>,
    /// The routers in front of names that fit.
    service_routers: FxHashSet<IpAddr>,
    /// For each alien name, the vantage points that saw it behind other public routers, and those routers.
    own_router: FxHashMap<usize, (Support, FxHashSet<IpAddr>)>,
    /// For each name.
    is_corrupted: Vec<bool>,
    has_rules: bool,
    /// The names that several vantage points saw.
    by_sorted_bytes: FxHashMap<Vec<u8>, &'a Name<'a>>,
    shared_words: &'a [String],
    /// Most vantage points see names that are text.
    mostly_text: bool,
}

pub(super) fn screen(evidence: &ServiceEvidence<'_>, ubiquitous: &Ubiquitous<'_>) -> Verdicts {
    let sightings = &evidence.service.sightings;
    let with_flag = |flag| {
        let matching = sightings
            .iter()
            .filter(|sighting| sighting.recursion_available() == Some(flag));
        count_vantage_points(matching.map(|sighting| sighting.point)) as f64
    };
    let (offered, not_offered) = (with_flag(true), with_flag(false));
    let support_of = |text: bool| -> usize {
        let matching = evidence
            .names
            .all
            .iter()
            .filter(|name| name.identifier.text().is_some() == text);
        matching.map(|name| name.support).sum()
    };
    let mut screen = Screen {
        evidence,
        ubiquitous,
        recursion: match offered <= not_offered {
            true => Some(false),
            false => (not_offered <= EXCEPTION_SHARE.get() / 2.0 * (offered + not_offered))
                .then_some(true),
        },
        usual_flags: vec![false; evidence.names.all.len()],
        acts_as_a_server: vec![false; evidence.names.all.len()],
        service_routers: FxHashSet::default(),
        own_router: FxHashMap::default(),
        is_corrupted: Vec::new(),
        by_sorted_bytes: (evidence.names.all.iter())
            .filter(|name| name.support > CORROBORATED)
            .map(|name| (sorted_bytes(name), name))
            .collect(),
        shared_words: &evidence.shared_words,
        has_rules: evidence.fits.contains(&Fit::Rule),
        mostly_text: support_of(true) > support_of(false),
    };
    for (index, sighting) in sightings.iter().enumerate() {
        for &name in evidence.names.said_in(index) {
            screen.usual_flags[name] |= !screen.has_other_flags(sighting);
            let traced_on_flow = sighting.pairing == Pairing::Strong
                && sighting.recursion_available() == Some(false);
            screen.acts_as_a_server[name] |=
                traced_on_flow || sighting.zone().is_some_and(|zone| zone.authoritative);
            if !evidence.fits[name].is_alien() {
                screen.service_routers.extend(sighting.routers());
            }
        }
    }
    for (index, sighting) in sightings.iter().enumerate() {
        let aliens = evidence
            .names
            .said_in(index)
            .iter()
            .filter(|&&name| evidence.fits[name].is_alien());
        for &name in aliens {
            if screen.is_behind_own_router(sighting) {
                let (support, routers) = screen.own_router.entry(name).or_default();
                support.add(sighting.point);
                routers.extend(sighting.routers());
            }
        }
    }
    screen.is_corrupted = Vec::from_iter(
        evidence
            .names
            .all
            .iter()
            .zip(&evidence.fits)
            .map(|(name, &fit)| fit != Fit::Rule && screen.is_damaged(name)),
    );
    Vec::from_iter((0..sightings.len()).map(|index| screen.judge(index)))
}

impl Screen<'_> {
    fn has_other_flags(&self, sighting: &Sighting<'_>) -> bool {
        (self.recursion.zip(sighting.recursion_available()))
            .is_some_and(|(usual, own)| usual != own)
    }

    fn is_behind_own_router(&self, sighting: &Sighting<'_>) -> bool {
        let own = |router: &IpAddr| is_public(*router) && !self.service_routers.contains(router);
        sighting.routers().iter().any(own)
    }

    /// A sighting stays if any one of its identifiers passes.
    fn judge(&self, index: usize) -> Option<Reason> {
        let sighting = &self.evidence.service.sightings[index];
        let by_flags = self
            .has_other_flags(sighting)
            .then_some(match self.recursion {
                Some(true) => Reason::OtherFlags,
                _ => Reason::Recursion,
            });
        if sighting.identifiers.is_empty() {
            // A resolver's refusal may well lack the flag, so its absence alone shows nothing.
            return by_flags.filter(|&reason| reason == Reason::Recursion);
        }
        let reasons = self
            .evidence
            .names
            .said_in(index)
            .iter()
            .map(|&name| self.judge_name(sighting, name, by_flags));
        reasons.min().flatten()
    }

    fn judge_name(
        &self,
        sighting: &Sighting<'_>,
        number: usize,
        by_flags: Option<Reason>,
    ) -> Option<Reason> {
        let (name, fit) = (&self.evidence.names.all[number], self.evidence.fits[number]);
        if fit == Fit::Rule {
            return None;
        }
        if self.is_corrupted[number] {
            return Some(Reason::Corrupted);
        }
        if fit.vouches() {
            return None;
        }
        // A proxy may pass on a real server's answer with its own flags.
        if by_flags.is_some() && !self.usual_flags[number] {
            return by_flags;
        }
        if self.ubiquitous.contains(name.identifier) {
            return Some(Reason::Ubiquitous);
        }
        let path = self.evidence.service.path_rtts[sighting.point as usize];
        let too_fast = sighting
            .rtt
            .zip(path)
            .is_some_and(|(answer, path)| is_too_fast(answer, path));
        if too_fast && (name.support == 1 || fit.is_alien()) {
            return Some(Reason::TooFast);
        }
        match fit {
            _ if self.is_a_node_anyway(number) => None,
            Fit::OtherProvider => Some(Reason::OtherProvider),
            Fit::Odd | Fit::Foreign => Some(Reason::ForeignName),
            _ => None,
        }
    }

    /// A foreign name behind a router of its own is a node, though perhaps not the operator's.
    fn is_a_node_anyway(&self, name: usize) -> bool {
        let Some((routed, routers)) = self.own_router.get(&name) else {
            return false;
        };
        // Many boxes call themselves `dns1`, so most of a name's vantage points must agree.
        let agreed = 2 * routed.count > self.evidence.names.all[name].support;
        let shared_router = routers.len() < routed.count;
        agreed
            && (self.acts_as_a_server[name]
                || self.evidence.fits[name] == Fit::Odd
                || shared_router)
    }

    /// A better-known name with swapped bytes or one flipped bit, or text with a stray control code.
    fn is_damaged(&self, name: &Name<'_>) -> bool {
        // Damage on the way is chance, so it does not give many vantage points the same bytes.
        if name.support > CORROBORATED {
            return false;
        }
        let original = self.by_sorted_bytes.get(&sorted_bytes(name));
        if original.is_some_and(|original| is_scrambled(original, name, self.shared_words)) {
            return true;
        }
        let bytes = name.identifier.bytes();
        let stray = bytes
            .iter()
            .filter(|&&byte| !matches!(byte, b' '..=b'~'))
            .count();
        let binary = name.identifier.text().is_none();
        if binary
            && stray == 1
            && bytes.len() > 4
            && !bytes.ends_with(b"\n")
            && !bytes.ends_with(b"\0")
        {
            return self.mostly_text;
        }
        // Where no rule says what a name must be like, `ns2` and `ns3` are one bit apart too.
        let lacks_a_word = !self.shared_words.iter().all(|word| has_word(name, word));
        (self.has_rules || (binary && stray == 1) || lacks_a_word)
            && (0..8 * bytes.len()).any(|bit| {
                let mut flipped = bytes.to_vec();
                flipped[bit / 8] ^= 1 << (bit % 8);
                let original =
                    Identifier::new(&flipped).and_then(|flipped| self.evidence.names.get(&flipped));
                original.is_some_and(|original| {
                    original.label.is_some()
                        || (binary && original.identifier.text().is_some())
                        || is_scrambled(original, name, self.shared_words)
                })
            })
    }
}

fn sorted_bytes(name: &Name<'_>) -> Vec<u8> {
    let mut bytes = name.identifier.bytes().to_vec();
    bytes.sort_unstable();
    bytes
}

fn has_word(name: &Name<'_>, word: &str) -> bool {
    name.shown.to_lowercase().contains(word)
}

/// Whether a slight change has broken what every proper name has. `ns12` and `ns21` are both proper.
fn is_scrambled(original: &Name<'_>, name: &Name<'_>, shared_words: &[String]) -> bool {
    let is_lost = |word: &String| has_word(original, word) && !has_word(name, word);
    original.support as f64 >= PATTERN_MAJORITY.get() * name.support as f64
        && (original.label.is_some() || shared_words.iter().any(is_lost))
}
