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
use crate::model::{Identifier, Pairing, Rtt};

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
    /// Most vantage points see names that are text.
    mostly_text: bool,
}

/// Whether the service itself offers recursion, if the vantage points agree.
fn usual_recursion(sightings: &[Sighting<'_>]) -> Option<bool> {
    let [offered, not_offered] = [true, false].map(|flag| {
        let has_flag = |sighting: &&Sighting<'_>| sighting.recursion_available() == Some(flag);
        count_vantage_points(sightings.iter().filter(has_flag).map(|one| one.point)) as f64
    });
    let is_agreed = not_offered <= EXCEPTION_SHARE.get() / 2.0 * (offered + not_offered);
    (offered <= not_offered || is_agreed).then_some(offered > not_offered)
}

pub(super) fn screen(evidence: &ServiceEvidence<'_>, ubiquitous: &Ubiquitous<'_>) -> Verdicts {
    let (sightings, names) = (&evidence.service.sightings, &evidence.names.all);
    let support_of = |text: bool| -> usize {
        let is_of_kind = |name: &&Name<'_>| name.identifier.text().is_some() == text;
        names.iter().filter(is_of_kind).map(|one| one.support).sum()
    };
    let well_seen = names.iter().filter(|name| name.support > CORROBORATED);
    let mut screen = Screen {
        evidence,
        ubiquitous,
        recursion: usual_recursion(sightings),
        usual_flags: vec![false; names.len()],
        acts_as_a_server: vec![false; names.len()],
        service_routers: FxHashSet::default(),
        own_router: FxHashMap::default(),
        is_corrupted: Vec::new(),
        by_sorted_bytes: well_seen.map(|name| (sorted_bytes(name), name)).collect(),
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
        for &name in evidence.names.said_in(index) {
            if evidence.fits[name].is_alien() && screen.is_behind_own_router(sighting) {
                let (support, routers) = screen.own_router.entry(name).or_default();
                support.add(sighting.point);
                routers.extend(sighting.routers());
            }
        }
    }
    let is_corrupted = |(name, &fit): (_, &Fit)| fit != Fit::Rule && screen.is_damaged(name);
    screen.is_corrupted = names.iter().zip(&evidence.fits).map(is_corrupted).collect();
    (0..sightings.len()).map(|one| screen.judge(one)).collect()
}

impl Screen<'_> {
    fn has_other_flags(&self, sighting: &Sighting<'_>) -> bool {
        (self.recursion.zip(sighting.recursion_available()))
            .is_some_and(|(usual, own)| usual != own)
    }

    fn is_behind_own_router(&self, sighting: &Sighting<'_>) -> bool {
        let mut routers = sighting.public_routers();
        routers.any(|router| !self.service_routers.contains(&router))
    }

    /// A sighting stays if any one of its identifiers passes.
    fn judge(&self, index: usize) -> Option<Reason> {
        let sighting = &self.evidence.service.sightings[index];
        let by_flags = match self.recursion {
            _ if !self.has_other_flags(sighting) => None,
            Some(true) => Some(Reason::OtherFlags),
            _ => Some(Reason::Recursion),
        };
        if sighting.identifiers.is_empty() {
            // A resolver's refusal may well lack the flag, so its absence alone shows nothing.
            return by_flags.filter(|&reason| reason == Reason::Recursion);
        }
        let names = self.evidence.names.said_in(index).iter();
        let reasons = names.map(|&name| self.judge_name(sighting, name, by_flags));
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
        let rtts = sighting.rtt.zip(path);
        let too_fast = rtts.is_some_and(|(answer, path)| is_too_fast(answer, path));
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
        let is_only_odd = self.evidence.fits[name] == Fit::Odd;
        agreed && (self.acts_as_a_server[name] || is_only_odd || shared_router)
    }

    /// A better-known name with swapped bytes or one flipped bit, or text with a stray control code.
    fn is_damaged(&self, name: &Name<'_>) -> bool {
        // Damage on the way is chance, so it does not give many vantage points the same bytes.
        if name.support > CORROBORATED {
            return false;
        }
        let shared_words = &self.evidence.shared_words;
        let original = self.by_sorted_bytes.get(&sorted_bytes(name));
        if original.is_some_and(|original| is_scrambled(original, name, shared_words)) {
            return true;
        }
        let (bytes, is_binary) = (name.identifier.bytes(), name.identifier.text().is_none());
        let stray_bytes = bytes.iter().filter(|byte| !matches!(byte, b' '..=b'~'));
        let has_one_stray_byte = is_binary && stray_bytes.count() == 1;
        if has_one_stray_byte && bytes.len() > 4 && !matches!(bytes, [.., b'\n' | b'\0']) {
            return self.mostly_text;
        }
        let with_flipped = |bit: usize| {
            let mut flipped = bytes.to_vec();
            flipped[bit / 8] ^= 1 << (bit % 8);
            self.evidence.names.get(&Identifier::new(&flipped)?)
        };
        let is_proper = |original: &Name<'_>| {
            original.label.is_some()
                || (is_binary && original.identifier.text().is_some())
                || is_scrambled(original, name, shared_words)
        };
        // Where no rule says what a name must be like, `ns2` and `ns3` are one bit apart too.
        let lacks_a_word = !shared_words.iter().all(|word| has_word(name, word));
        (self.has_rules || has_one_stray_byte || lacks_a_word)
            && (0..8 * bytes.len()).filter_map(with_flipped).any(is_proper)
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
