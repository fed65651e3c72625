//! The ways to write a place in a name, and the places that a word spells in each of them.

use crate::model::{Gazetteer, Landmark, METRO_KM};

/// A code that leaves letters out is never longer than this.
const LONGEST_ABBREVIATION: usize = 5;

/// People seldom make up a code that is another city's, such as `dub` for Dubai.
const ODDS_AGAINST_A_TAKEN_CODE: f64 = 5.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Spelling {
    /// An airport or city code, or with a country a UN/LOCODE.
    Code,
    /// A town's whole name.
    Name,
    Exchange,
    /// As `mum` for Mumbai.
    FirstLetters,
    /// The first letter and some consonants, as `dnvr` for Denver.
    Consonants,
}

/// A place that a word may stand for.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Mention<'g> {
    pub(crate) landmark: &'g Landmark,
    pub(crate) spelling: Spelling,
    pub(crate) chance: f64,
}

/// The places that some letters spell. Each has the chance that a node is there, and is written so by an
/// operator who uses that spelling. `region` is a country, a state or a province.
pub(super) fn mentions<'g>(
    letters: &str,
    region: Option<&str>,
    gazetteer: &'g Gazetteer,
) -> Vec<Mention<'g>> {
    let mut found = Vec::new();
    let mut add = |landmark: &'g Landmark, spelling, ways: f64| {
        found.push(Mention {
            landmark,
            spelling,
            chance: landmark.share / ways,
        });
    };
    let coded = match region {
        Some(region) if letters.len() == 3 => gazetteer.find(&format!("{region}{letters}")),
        None if letters.len() == 3 => gazetteer.find(letters),
        _ => None,
    };
    if let Some(landmark) = coded {
        add(landmark, Spelling::Code, 1.0);
    }
    let is_in_region = |town: &Landmark| region.is_none_or(|region| town.is_in(region));
    if let Some(town) = gazetteer
        .exchange_town(letters)
        .filter(|town| is_in_region(town))
    {
        add(town, Spelling::Exchange, 1.0);
    }
    let is_taken = |town: &Landmark| {
        coded.is_some_and(|other| {
            other.serves_a_city() && !other.position.is_within(METRO_KM, town.position)
        })
    };
    let may_be_short = letters.len() <= LONGEST_ABBREVIATION;
    let start = if may_be_short { &letters[..1] } else { letters };
    for (name, town) in gazetteer.towns_with_letters(start, letters) {
        if !is_in_region(town) {
            continue;
        }
        let avoided = || {
            if is_taken(town) {
                ODDS_AGAINST_A_TAKEN_CODE
            } else {
                1.0
            }
        };
        if *name == letters {
            add(town, Spelling::Name, 1.0);
        } else if name.starts_with(letters) {
            add(town, Spelling::FirstLetters, avoided());
        } else if let Some(ways) = ways_to_leave_out(name, letters) {
            add(town, Spelling::Consonants, ways * avoided());
        }
    }
    found
}

/// How many words of this length keep a name's first letter and some of its consonants, if this is one.
fn ways_to_leave_out(name: &str, letters: &str) -> Option<f64> {
    let consonants = || {
        name.bytes()
            .skip(1)
            .filter(|letter| !b"aeiou".contains(letter))
    };
    let mut rest = consonants();
    if !letters
        .bytes()
        .skip(1)
        .all(|kept| rest.any(|letter| letter == kept))
    {
        return None;
    }
    let available = consonants().count();
    let choices =
        (0..letters.len() - 1).map(|taken| (available - taken) as f64 / (taken + 1) as f64);
    Some(choices.product())
}
