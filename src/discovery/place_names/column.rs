//! Reads the words that stand at one position in a service's names.
//!
//! A reading is a way to [cut](Cut) the words and a [habit](HABITS) of spelling places. Each reading
//! gives the words some likelihood, and Bayes' rule then gives each reading, and so each place, its chance.

use std::collections::BTreeMap;

use rustc_hash::FxHashSet;

use super::spelling::{Mention, Spelling, mentions};
use crate::discovery::vocabulary::VOCABULARY;
use crate::model::Gazetteer;

/// A letter of a word that is no place is one of about so many, since people avoid the rare ones.
const USUAL_LETTERS: f64 = 20.0;

/// A long word comes from a language, and so is no rarer than this.
const CHANCE_OF_A_LONG_WORD: f64 = 1e-5;

/// The chance of a word such as `lab` or `pri`, which many operators use.
const CHANCE_OF_A_KNOWN_WORD: f64 = 5e-3;

/// Two letters that are not the place's country are one of about so many pairs.
const USUAL_PAIRS: f64 = 100.0;

/// Of the sites of a national operator.
const SHARE_ABROAD: f64 = 0.1;

/// The most letters that are glued before a code, as in `dnssyd`.
const LONGEST_PREFIX: usize = 4;

/// Mentions with a smaller chance are dropped. A short RTT could not make up for it.
const LEAST_CHANCE: f64 = 1e-3;

/// How often an operator with one habit uses each spelling. The rest of its words are no known place.
struct Habit {
    /// The share of all columns.
    prior: f64,
    code: f64,
    name: f64,
    exchange: f64,
    first_letters: f64,
    consonants: f64,
    /// As `can` for Canada, which is no town.
    country: f64,
}

/// These are estimates. They were chosen with the names that `docs/figures.md` scores at hand.
#[rustfmt::skip]
const HABITS: [Habit; 6] = [
    // Words that are no places, and the codes of countries.
    Habit { prior: 0.495, code: 0.00, name: 0.00, exchange: 0.00, first_letters: 0.00, consonants: 0.000, country: 0.0 },
    Habit { prior: 0.005, code: 0.00, name: 0.00, exchange: 0.00, first_letters: 0.00, consonants: 0.000, country: 0.9 },
    // Official codes.
    Habit { prior: 0.200, code: 0.97, name: 0.00, exchange: 0.00, first_letters: 0.01, consonants: 0.001, country: 0.0 },
    // The official code where it is well known, and otherwise whatever comes to mind.
    Habit { prior: 0.150, code: 0.50, name: 0.05, exchange: 0.05, first_letters: 0.25, consonants: 0.050, country: 0.0 },
    // Whole names.
    Habit { prior: 0.100, code: 0.00, name: 0.70, exchange: 0.25, first_letters: 0.02, consonants: 0.000, country: 0.0 },
    // Abbreviations of its own.
    Habit { prior: 0.050, code: 0.00, name: 0.05, exchange: 0.00, first_letters: 0.35, consonants: 0.400, country: 0.0 },
];

/// The habits from this index on write towns.
const FIRST_HABIT_OF_TOWNS: usize = 2;

impl Habit {
    fn share_of(&self, spelling: Spelling) -> f64 {
        match spelling {
            Spelling::Code => self.code,
            Spelling::Name => self.name,
            Spelling::Exchange => self.exchange,
            Spelling::FirstLetters => self.first_letters,
            Spelling::Consonants => self.consonants,
        }
    }

    fn share_of_others(&self) -> f64 {
        1.0 - self.code
            - self.name
            - self.exchange
            - self.first_letters
            - self.consonants
            - self.country
    }
}

/// A run of letters in lower case.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Word {
    pub(crate) letters: String,
    /// The word beside it, if that is the code of a country, a state or a province.
    pub(crate) neighbour: Option<String>,
}

/// Which letters of a word spell the place.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Cut {
    Whole,
    /// The same, by an operator whose sites are mostly in one country.
    National,
    /// `nl-ams`
    BesideCountry,
    /// `nlams`
    AfterCountry,
    /// `amnl`, and `laca` with a state of the US.
    BeforeCountry,
    /// `qams` or `dnsams`, with the length of the prefix.
    AfterPrefix(usize),
}

/// One word, cut in one way.
#[derive(Clone)]
struct Parts<'w, 'g> {
    mentions: Vec<Mention<'g>>,
    /// The chance of the letters that would spell the place, if they are just some word.
    by_chance: f64,
    /// Their chance if they are the code of a country.
    as_country: f64,
    prefix: &'w str,
    /// The neighbour, unless it is taken for the country.
    other_word: Option<&'w str>,
}

impl Cut {
    fn apply<'w, 'g>(self, word: &'w Word, gazetteer: &'g Gazetteer) -> Option<Parts<'w, 'g>> {
        let (whole, neighbour) = (word.letters.as_str(), word.neighbour.as_deref());
        let (prefix, letters, region) = match self {
            Self::Whole | Self::National => ("", whole, None),
            Self::BesideCountry => ("", whole, Some(neighbour?)),
            Self::AfterCountry => ("", whole.get(2..)?, whole.get(..2)),
            Self::BeforeCountry => {
                let (letters, region) = whole.split_at_checked(whole.len().checked_sub(2)?)?;
                ("", letters, Some(region))
            }
            Self::AfterPrefix(length) => (whole.get(..length)?, whole.get(length..)?, None),
        };
        let shortest = if region.is_some() { 2 } else { 3 };
        let by_neighbour = if self == Self::BesideCountry {
            1.0 / (USUAL_LETTERS * USUAL_LETTERS)
        } else {
            1.0
        };
        (letters.len() >= shortest).then(|| Parts {
            mentions: mentions(letters, region, gazetteer),
            by_chance: chance_of_letters(&whole[prefix.len()..]) * by_neighbour,
            as_country: f64::from(region.is_none() && VOCABULARY.countries.contains(letters))
                / VOCABULARY.countries.len() as f64,
            prefix,
            other_word: neighbour.filter(|_| self != Self::BesideCountry),
        })
    }

    /// Most codes stand by themselves.
    fn prior(self) -> f64 {
        match self {
            Self::Whole | Self::BesideCountry => 1.0,
            _ => 0.1,
        }
    }
}

fn chance_of_letters(letters: &str) -> f64 {
    if VOCABULARY.knows(letters) {
        return CHANCE_OF_A_KNOWN_WORD;
    }
    USUAL_LETTERS
        .powf(-(letters.len() as f64))
        .max(CHANCE_OF_A_LONG_WORD)
}

/// The logarithm of the chance of some texts that are picked from a few, each of which is new once.
fn log_chance_of_repeats<'w>(
    texts: impl Iterator<Item = &'w str>,
    chance_of_new: impl Fn(&str) -> f64,
) -> f64 {
    let texts: Vec<&str> = texts.collect();
    let distinct: FxHashSet<&str> = texts.iter().copied().collect();
    let repeats = (texts.len() - distinct.len()) as f64;
    let of_new: f64 = distinct.iter().map(|text| chance_of_new(text).ln()).sum();
    of_new - repeats * (distinct.len().max(1) as f64).ln()
}

impl Parts<'_, '_> {
    fn likelihood(&self, habit: &Habit) -> f64 {
        let as_places = self
            .mentions
            .iter()
            .map(|mention| mention.chance * habit.share_of(mention.spelling));
        as_places.sum::<f64>()
            + self.as_country * habit.country
            + self.by_chance * habit.share_of_others()
    }
}

/// What the words of a column mean.
pub(crate) struct Column<'g> {
    /// For each word, the likeliest first.
    pub(crate) mentions: Vec<Vec<Mention<'g>>>,
    /// The chance that the words are places, although not each of them may be known.
    pub(crate) chance_of_places: f64,
    /// The chance that the neighbours are their countries.
    pub(crate) chance_of_countries: f64,
}

impl<'g> Column<'g> {
    /// The words must be distinct.
    pub(crate) fn read(words: &[&Word], gazetteer: &'g Gazetteer) -> Self {
        let cuts = [
            Cut::Whole,
            Cut::BesideCountry,
            Cut::AfterCountry,
            Cut::BeforeCountry,
        ];
        let cuts = cuts
            .into_iter()
            .chain((1..=LONGEST_PREFIX).map(Cut::AfterPrefix));
        let apply = |cut: Cut| {
            let parts = words.iter().map(|word| cut.apply(word, gazetteer));
            Some((cut, parts.collect::<Option<Vec<_>>>()?))
        };
        let mut ways: Vec<(Cut, Vec<Parts<'_, 'g>>)> = cuts.filter_map(apply).collect();
        let whole = ways.first().filter(|(cut, _)| *cut == Cut::Whole);
        let national = whole.and_then(|(_, parts)| in_one_country(parts.clone(), gazetteer));
        ways.extend(national.map(|parts| (Cut::National, parts)));
        let mut column = Self {
            mentions: vec![Vec::new(); words.len()],
            chance_of_places: 0.0,
            chance_of_countries: 0.0,
        };
        for ((cut, parts), chances) in ways.iter().zip(chances_of_readings(&ways)) {
            column.chance_of_places += chances[FIRST_HABIT_OF_TOWNS..].iter().sum::<f64>();
            if *cut == Cut::BesideCountry {
                column.chance_of_countries = chances[FIRST_HABIT_OF_TOWNS..].iter().sum();
            }
            for (own, mentions) in parts.iter().zip(&mut column.mentions) {
                let likelihoods = HABITS.each_ref().map(|habit| own.likelihood(habit));
                for mention in &own.mentions {
                    let by_habit = |habit: usize| {
                        chances[habit] * mention.chance * HABITS[habit].share_of(mention.spelling)
                            / likelihoods[habit]
                    };
                    let chance = (0..HABITS.len()).map(by_habit).sum();
                    if chance >= LEAST_CHANCE {
                        mentions.push(Mention { chance, ..*mention });
                    }
                }
            }
        }
        for mentions in &mut column.mentions {
            mentions.sort_by(|a, b| b.chance.total_cmp(&a.chance));
        }
        column
    }
}

/// The same words, with the towns of their commonest country made likelier, and all others less likely.
fn in_one_country<'w, 'g>(
    mut parts: Vec<Parts<'w, 'g>>,
    gazetteer: &Gazetteer,
) -> Option<Vec<Parts<'w, 'g>>> {
    let mut votes = BTreeMap::<&str, usize>::new();
    for own in &parts {
        let likeliest = own
            .mentions
            .iter()
            .max_by(|a, b| a.chance.total_cmp(&b.chance));
        *votes
            .entry(likeliest.map_or("", |mention| mention.landmark.country))
            .or_default() += 1;
    }
    votes.remove("");
    let (country, _) = votes
        .into_iter()
        .max_by_key(|&(_, count)| count)
        .filter(|&(_, count)| count > 1)?;
    let at_home = (1.0 - SHARE_ABROAD) / gazetteer.country_shares.get(country)?;
    for mention in parts.iter_mut().flat_map(|own| &mut own.mentions) {
        mention.chance *= if mention.landmark.country == country {
            at_home
        } else {
            SHARE_ABROAD
        };
    }
    Some(parts)
}

/// For each cut, the chance of each habit. All add up to one.
fn chances_of_readings(ways: &[(Cut, Vec<Parts<'_, '_>>)]) -> Vec<[f64; HABITS.len()]> {
    let log_chances = |(cut, parts): &(Cut, Vec<Parts<'_, '_>>)| {
        let of_the_rest = cut.prior().ln()
            + log_chance_of_repeats(parts.iter().map(|own| own.prefix), chance_of_letters)
            + log_chance_of_repeats(parts.iter().filter_map(|own| own.other_word), |_| {
                1.0 / USUAL_PAIRS
            });
        HABITS.each_ref().map(|habit| {
            let of_words: f64 = parts.iter().map(|own| own.likelihood(habit).ln()).sum();
            of_the_rest + habit.prior.ln() + of_words
        })
    };
    let mut chances: Vec<_> = ways.iter().map(log_chances).collect();
    let best = chances.iter().flatten().copied().fold(f64::MIN, f64::max);
    let total: f64 = chances
        .iter()
        .flatten()
        .map(|log_chance| (log_chance - best).exp())
        .sum();
    for chance in chances.iter_mut().flatten() {
        *chance = (*chance - best).exp() / total;
    }
    chances
}
