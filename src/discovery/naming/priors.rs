//! The odds that each slot of a family names the node, as a person would guess them from the names alone.
//!
//! | slot | names the | example |
//! |---|---|---|
//! | a place, or else the word with the most values | node | `ams` in `ns1.ams` |
//! | an optional word, or one that follows from the site | server | `eu` in `ams.eu` |
//! | any other word | server, in doubt | `knot` in `ams.knot` |
//! | a number glued to the site's word, unless each site has many | node, in doubt | `2` in `ns1.ams2` |
//! | the same after a dash, if most sites are known to lack the first number | node, in doubt | `3` in `ns.ams-3` |
//! | a number after `pop`, `site` or the like | node, in doubt | `07` in `ns1.pop07` |
//! | a counter with gaps, beside one that every site has in full | node, in doubt | `4` in `a4.ams` and `n4.ams` |
//! | other numbers, single letters, hashes | server, in doubt | `1` in `ns1.ams` |

use std::collections::BTreeSet;

use super::family::{Family, Kind, Slot};
use crate::discovery::place_names::{Column, Word};
use crate::discovery::thresholds::{
    NUMBERS_PER_SITE, ODDS_OF_A_HINT, ODDS_OF_A_PLAIN_ROLE, ODDS_OF_WEAK_TIE, WRONG_CLAIM_SHARE,
};
use crate::discovery::vocabulary::VOCABULARY;
use crate::model::Gazetteer;

pub(super) struct Priors {
    /// For each slot.
    pub(super) log_odds: Vec<f64>,
    /// The slots that spell a place.
    pub(super) place: Vec<usize>,
    /// The slots whose role routers do not change.
    pub(super) fixed: Vec<usize>,
}

impl Priors {
    /// Without a gazetteer, no slot is taken for a place.
    pub(super) fn of(family: &Family<'_>, gazetteer: Option<&Gazetteer>) -> Self {
        let layout = Layout::of(family, gazetteer);
        let mut log_odds = vec![0.0; family.slots.len()];
        for index in family.varying_slots() {
            log_odds[index] = match &family.slots[index] {
                slot if is_optional(slot) => -ODDS_OF_A_PLAIN_ROLE.ln(),
                _ if layout.site != Some(index) && layout.place.contains(&index) => {
                    ODDS_OF_A_PLAIN_ROLE.ln()
                }
                slot if slot.has_words() => layout.of_word(index),
                _ => layout.of_counter(index),
            };
        }
        // If routers split a site by its last counter, its servers may still be one node with a router for each.
        let counters = layout.counters.iter().copied();
        let last_counter = counters.min_by(|&a, &b| log_odds[a].total_cmp(&log_odds[b]));
        let mut fixed = layout.place.clone();
        fixed.extend(last_counter.filter(|&index| layout.site.is_some() && log_odds[index] <= 0.0));
        Self {
            log_odds,
            place: layout.place,
            fixed,
        }
    }
}

fn is_optional(slot: &Slot<'_>) -> bool {
    let has_a_word = slot.values.iter().any(|value| value.len() > 1);
    slot.kind == Kind::Letters && slot.variety == 2 && slot.values.contains(&"") && has_a_word
}

/// The varying slots of a family, by what they look like.
struct Layout<'f> {
    family: &'f Family<'f>,
    words: Vec<usize>,
    counters: Vec<usize>,
    place: Vec<usize>,
    /// The word that looks most like a site's.
    site: Option<usize>,
}

impl<'f> Layout<'f> {
    fn of(family: &'f Family<'f>, gazetteer: Option<&Gazetteer>) -> Self {
        let slots = &family.slots;
        let required = (family.varying_slots()).filter(|&index| !is_optional(&slots[index]));
        let (words, counters): (Vec<_>, _) = required.partition(|&index| slots[index].has_words());
        let places = (words.iter()).filter_map(|&index| place_at(family, index, gazetteer?));
        let place = places.max_by_key(|place| family.combinations(place));
        let mut layout = Self {
            family,
            words,
            counters,
            place: place.unwrap_or_default(),
            site: None,
        };
        let likeness = |index: &usize| layout.likeness_to_a_site(*index);
        let candidates = (layout.words.iter().copied()).filter(|index| likeness(index) > 0.0);
        layout.site = candidates.max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
        layout
    }

    fn likeness_to_a_site(&self, index: usize) -> f64 {
        let slot = &self.family.slots[index];
        let is_place = self.place.last() == Some(&index);
        let by_lists = f64::from(is_place) - slot.share_in(&VOCABULARY.software);
        (slot.variety as f64).ln() + ODDS_OF_A_PLAIN_ROLE.ln() * by_lists
    }

    fn of_word(&self, index: usize) -> f64 {
        let (hint, plain) = (ODDS_OF_A_HINT.ln(), ODDS_OF_A_PLAIN_ROLE.ln());
        let Some(site) = self.site else { return -hint };
        let (slots, likeness) = (&self.family.slots, |one| self.likeness_to_a_site(one));
        let follows_from_site = |one| self.family.combinations(&[site, one]) == slots[site].variety;
        if index == site {
            let rivals = self.words.iter().filter(|&&one| !follows_from_site(one));
            let lead = |&rival: &usize| hint + 2.0 * (likeness(site) - likeness(rival));
            rivals.map(lead).fold(plain, f64::min)
        } else if follows_from_site(index) {
            -plain
        } else if slots[index].variety > slots[site].variety && likeness(index) > 0.0 {
            // Beside a place, a word with more values may well be a data centre.
            hint
        } else {
            -hint
        }
    }

    fn of_counter(&self, index: usize) -> f64 {
        let (hint, habit) = (ODDS_OF_A_HINT.ln(), ODDS_OF_WEAK_TIE.ln());
        let (family, slots, slot) = (self.family, &self.family.slots, &self.family.slots[index]);
        let counts_sites = |&one: &usize| {
            let follows_site_word = one > 0 && slots[one - 1].share_in(&VOCABULARY.site) > 0.5;
            slots[one].kind == Kind::Number && follows_site_word
        };
        let belongs_to = |site: usize| {
            let is_next = index == site + 1 && slot.kind == Kind::Number;
            is_next && (slot.field == slots[site].field || family.skips_first(site, index))
        };
        match self.site {
            _ if counts_sites(&index) => hint,
            Some(site) if belongs_to(site) => {
                // `ns1.ams2` counts its servers elsewhere. `london2` to `london5` are servers.
                let numbered = family.combinations(&[site, index]) as f64;
                let mut near = self.counters.clone();
                near.retain(|&one| {
                    slots[one].kind == Kind::Number || slots[one].field == slot.field
                });
                near.push(site);
                let by_counters = (family.combinations(&near) as f64 / numbered - 1.0).min(1.0);
                let usual = NUMBERS_PER_SITE.get() * slots[site].variety as f64;
                ((usual / numbered).ln() + by_counters * habit).clamp(-hint, hint)
            }
            // Several servers share it, so it is no server's hash.
            Some(_) if slot.kind == Kind::Mixed && slot.variety < slot.values.len() => hint,
            // Names go from the general to the particular more often than not.
            None if index == self.counters[0] && !self.counters.iter().any(counts_sites) => {
                habit * (1.0 - 2.0 * family.fullness(index))
            }
            _ => {
                let fullness = self.counters.iter().map(|&one| family.fullness(one));
                let fullest = fullness.fold(0.0, f64::max);
                habit * (2.0 * fullest.powi(2) * (1.0 - family.fullness(index)) - 1.0)
            }
        }
    }
}

/// If a slot's words are surely places: that slot, after the one with their countries.
fn place_at(family: &Family<'_>, index: usize, gazetteer: &Gazetteer) -> Option<Vec<usize>> {
    let before = (index.checked_sub(1)).map(|before| &family.slots[before].values);
    let countries = before.filter(|values| {
        let regions = values.iter().filter(|value| gazetteer.is_region(value));
        2 * regions.count() > values.len()
    });
    let rows = family.slots[index].values.iter().enumerate();
    let distinct: BTreeSet<_> = rows
        .filter(|(_, value)| value.len() > 2)
        .map(|(row, value)| (*value, countries.map(|values| values[row])))
        .collect();
    let word = |(letters, country): (&str, Option<&str>)| Word {
        letters: letters.to_owned(),
        neighbour: country.map(str::to_owned),
    };
    let words: Vec<Word> = distinct.into_iter().map(word).collect();
    let column = Column::read(&Vec::from_iter(&words), gazetteer);
    let first = index - usize::from(column.chance_of_countries > 0.5);
    let are_places = words.len() > 1 && column.chance_of_places > 1.0 - WRONG_CLAIM_SHARE.get();
    are_places.then(|| (first..=index).collect())
}
