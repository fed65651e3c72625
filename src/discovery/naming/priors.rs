//! The odds that each slot of a family names the node, as a person would guess them from the names alone.
//!
//! | slot | names the | example |
//! |---|---|---|
//! | a place, or else the word with the most values | node | `ams` in `ns1.ams` |
//! | an optional word, or one that follows from the site | server | `eu` in `ams.eu` |
//! | any other word | server, in doubt | `knot` in `ams.knot` |
//! | a number after the site's word, unless each site has many | node, in doubt | `2` in `ns1.ams2` |
//! | a number after `pop`, `site` or the like | node, in doubt | `07` in `ns1.pop07` |
//! | a counter with gaps, beside one that every site has in full | node, in doubt | `4` in `a4.ams` and `n4.ams` |
//! | other numbers, single letters, hashes | server, in doubt | `1` in `ns1.ams` |

use std::collections::BTreeSet;

use super::family::{Family, Kind};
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
        let slots = &family.slots;
        let (hint, habit, plain) = (
            ODDS_OF_A_HINT.ln(),
            ODDS_OF_WEAK_TIE.ln(),
            ODDS_OF_A_PLAIN_ROLE.ln(),
        );
        let is_optional = |index: usize| {
            slots[index].kind == Kind::Letters
                && slots[index].variety == 2
                && slots[index].values.contains(&"")
                && slots[index].values.iter().any(|value| value.len() > 1)
        };
        let (words, counters): (Vec<usize>, Vec<usize>) = family
            .varying_slots()
            .filter(|&index| !is_optional(index))
            .partition(|&index| slots[index].has_words());
        let place = words
            .iter()
            .filter_map(|&index| place_at(family, index, gazetteer?))
            .max_by_key(|place| family.combinations(place));
        let place = place.unwrap_or_default();
        // How much a word looks like a site's.
        let strength = |index: usize| {
            let by_lists = f64::from(place.last() == Some(&index))
                - slots[index].share_in(&VOCABULARY.software);
            (slots[index].variety as f64).ln() + plain * by_lists
        };
        let site = words
            .iter()
            .copied()
            .filter(|&index| strength(index) > 0.0)
            .max_by(|&a, &b| strength(a).total_cmp(&strength(b)));
        let follows_from_site = |index: usize| {
            site.is_some_and(|site| family.combinations(&[site, index]) == slots[site].variety)
        };
        let counts_sites = |index: usize| {
            slots[index].kind == Kind::Number
                && index > 0
                && slots[index - 1].share_in(&VOCABULARY.site) > 0.5
        };
        let fullest = counters
            .iter()
            .map(|&index| family.fullness(index))
            .fold(0.0, f64::max);
        let prior = |index: usize| {
            let slot = &slots[index];
            match site {
                _ if is_optional(index) => -plain,
                Some(site) if index == site => {
                    let rivals = words
                        .iter()
                        .copied()
                        .filter(|&other| !follows_from_site(other));
                    rivals
                        .map(|other| hint + 2.0 * (strength(site) - strength(other)))
                        .fold(plain, f64::min)
                }
                _ if place.contains(&index) => plain,
                _ if slot.has_words() && follows_from_site(index) => -plain,
                // Beside a place, a word with more values may well be a data centre.
                Some(site)
                    if slot.has_words()
                        && slot.variety > slots[site].variety
                        && strength(index) > 0.0 =>
                {
                    hint
                }
                _ if slot.has_words() => -hint,
                _ if counts_sites(index) => hint,
                Some(site)
                    if index == site + 1
                        && slot.field == slots[site].field
                        && slot.kind == Kind::Number =>
                {
                    // `ns1.ams2` counts its servers elsewhere. `london2` to `london5` are servers.
                    let numbered = family.combinations(&[site, index]) as f64;
                    let is_near = |other: &usize| {
                        slots[*other].kind == Kind::Number || slots[*other].field == slot.field
                    };
                    let near: Vec<usize> = counters
                        .iter()
                        .copied()
                        .filter(is_near)
                        .chain([site])
                        .collect();
                    let with_counters = family.combinations(&near) as f64;
                    let by_counters = (with_counters / numbered - 1.0).min(1.0) * habit;
                    ((NUMBERS_PER_SITE.get() * slots[site].variety as f64 / numbered).ln()
                        + by_counters)
                        .clamp(-hint, hint)
                }
                // Several servers share it, so it is no server's hash.
                Some(_) if slot.kind == Kind::Mixed && slot.variety < slot.values.len() => hint,
                // Names go from the general to the particular more often than not.
                None if index == counters[0]
                    && !counters.iter().any(|&other| counts_sites(other)) =>
                {
                    habit * (1.0 - 2.0 * family.fullness(index))
                }
                _ => habit * (2.0 * fullest.powi(2) * (1.0 - family.fullness(index)) - 1.0),
            }
        };
        let mut log_odds = vec![0.0; slots.len()];
        family
            .varying_slots()
            .for_each(|index| log_odds[index] = prior(index));
        // If routers split a site by its last counter, its servers may still be one node with a router for each.
        let last_counter = counters
            .iter()
            .copied()
            .min_by(|&a, &b| log_odds[a].total_cmp(&log_odds[b]));
        let mut fixed = place.clone();
        fixed.extend(last_counter.filter(|&index| site.is_some() && log_odds[index] <= 0.0));
        Self {
            log_odds,
            place,
            fixed,
        }
    }
}

/// If a slot's words are surely places: that slot, after the one with their countries.
fn place_at(family: &Family<'_>, index: usize, gazetteer: &Gazetteer) -> Option<Vec<usize>> {
    let before = index
        .checked_sub(1)
        .map(|before| &family.slots[before].values);
    let countries = before.filter(|values| {
        2 * values
            .iter()
            .filter(|value| gazetteer.is_region(value))
            .count()
            > values.len()
    });
    let rows = family.slots[index]
        .values
        .iter()
        .enumerate()
        .filter(|(_, value)| value.len() > 2);
    let distinct: BTreeSet<_> = rows
        .map(|(row, value)| (*value, countries.map(|values| values[row])))
        .collect();
    let word = |(letters, country): (&str, Option<&str>)| Word {
        letters: letters.to_owned(),
        neighbour: country.map(str::to_owned),
    };
    let words: Vec<Word> = distinct.into_iter().map(word).collect();
    let column = Column::read(&Vec::from_iter(&words), gazetteer);
    let first = if column.chance_of_countries > 0.5 {
        index - 1
    } else {
        index
    };
    (words.len() > 1 && column.chance_of_places > 1.0 - WRONG_CLAIM_SHARE.get())
        .then(|| (first..=index).collect())
}
