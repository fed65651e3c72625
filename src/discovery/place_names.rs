//! Finds the places that names speak of.
//!
//! Nearly half of all three-letter words are some airport, so one word says little. But an operator
//! writes all its sites in one way. So the words that stand at the same position in a service's names
//! are read together, as a [column](column): `ade` is Adelaide beside `syd` and `mel`, and `oak` is no place
//! beside `elm` and `fir`.

mod column;
mod spelling;

use std::collections::BTreeMap;

pub(super) use column::{Column, Word};
pub(super) use spelling::{Mention, Spelling};

use super::vocabulary::{VOCABULARY, is_hash};
use crate::model::Gazetteer;

/// The words of a longer name are free text.
const MAX_WORDS: usize = 24;

/// A town's name has at most so many words, as `rio-de-janeiro` has.
const MAX_WORDS_OF_A_TOWN: usize = 3;

/// What one word of a name may mean.
pub(super) struct Hint<'g> {
    pub(super) word: String,
    /// The likeliest first. What their chances leave is the chance that the word is no known place.
    pub(super) mentions: Vec<Mention<'g>>,
    /// The word is in the names of most nodes, or in the domain of the only one. So it may well tell
    /// where the operator is, and not where the node is.
    pub(super) is_common: bool,
}

/// Whose names are read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Bearer {
    Server,
    /// Each carrier has a scheme of its own, in which the place stands at a fixed distance from the domain.
    Router,
}

/// The words with the same position are a column.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Position<'n> {
    domain: &'n str,
    index: usize,
    /// Words of six letters and more count as equally long.
    length: usize,
    has_neighbour: bool,
}

/// The hints in the names of each node. The names must be in lower case.
pub(super) fn hints<'g>(
    names_of_nodes: &[Vec<String>],
    bearer: Bearer,
    gazetteer: &'g Gazetteer,
) -> Vec<Vec<Hint<'g>>> {
    let mut columns = BTreeMap::<Position<'_>, BTreeMap<Word, Vec<usize>>>::new();
    for (node, names) in names_of_nodes.iter().enumerate() {
        for (position, word) in names
            .iter()
            .flat_map(|name| positioned_words(name, bearer, gazetteer))
        {
            let nodes = columns
                .entry(position)
                .or_default()
                .entry(word)
                .or_default();
            if nodes.last() != Some(&node) {
                nodes.push(node);
            }
        }
    }
    let named_nodes = names_of_nodes
        .iter()
        .filter(|names| !names.is_empty())
        .count();
    let mut hints: Vec<Vec<Hint<'g>>> = names_of_nodes.iter().map(|_| Vec::new()).collect();
    let has_unknown_word =
        |column: &&BTreeMap<Word, _>| column.keys().any(|word| !VOCABULARY.knows(&word.letters));
    for column in columns.values().filter(has_unknown_word) {
        let words: Vec<&Word> = column.keys().collect();
        let mentions = Column::read(&words, gazetteer).mentions;
        for ((word, nodes), mentions) in column.iter().zip(mentions) {
            for &node in nodes.iter().filter(|_| !mentions.is_empty()) {
                let is_in_domain = |name: &String| domain_of(name).contains(&word.letters);
                hints[node].push(Hint {
                    word: word.letters.clone(),
                    mentions: mentions.clone(),
                    is_common: column.len() == 1
                        && (nodes.len() > 1 && 2 * nodes.len() > named_nodes
                            || names_of_nodes[node].iter().any(is_in_domain)),
                });
            }
        }
    }
    hints
}

/// The last two labels of a host name that ends like one. Of a name with another ending, as in
/// `ns1.nic.berlin`, only the last label.
fn domain_of(name: &str) -> &str {
    let mut dots = name.rmatch_indices('.').map(|(dot, _)| dot);
    let (Some(last), Some(before)) = (dots.next(), dots.next()) else {
        return "";
    };
    let ending = &name[last + 1..];
    if ending.len() == 2 || VOCABULARY.generic.contains(ending) {
        &name[before + 1..]
    } else {
        ending
    }
}

fn positioned_words<'n>(
    name: &'n str,
    bearer: Bearer,
    gazetteer: &Gazetteer,
) -> Vec<(Position<'n>, Word)> {
    let domain = if bearer == Bearer::Router {
        domain_of(name)
    } else {
        ""
    };
    let mut words = words_of(&name[..name.len() - domain.len()], gazetteer);
    if bearer == Bearer::Router {
        words.reverse();
    }
    let may_be_a_region = |index: usize| {
        words
            .get(index)
            .filter(|word| gazetteer.is_region(word) && !VOCABULARY.knows(word))
    };
    let mut positioned = Vec::new();
    for (index, letters) in words.iter().enumerate() {
        if letters.len() < 3 {
            continue;
        }
        let neighbour = may_be_a_region(index.wrapping_sub(1)).or(may_be_a_region(index + 1));
        let position = Position {
            domain,
            index,
            length: letters.len().min(6),
            has_neighbour: neighbour.is_some(),
        };
        let word = Word {
            letters: letters.clone(),
            neighbour: neighbour.cloned(),
        };
        positioned.push((position, word));
    }
    positioned
}

/// The runs of letters. Those that together are a town or an exchange, as `new-york` is, are one word.
fn words_of(name: &str, gazetteer: &Gazetteer) -> Vec<String> {
    let fields = name.split(|letter: char| !letter.is_alphanumeric());
    let runs: Vec<&str> = fields
        .filter(|field| field.is_ascii() && !is_hash(field))
        .flat_map(|field| field.split(|letter: char| letter.is_ascii_digit()))
        .filter(|run| !run.is_empty())
        .take(MAX_WORDS)
        .collect();
    let mut words = Vec::new();
    let mut rest = &runs[..];
    while !rest.is_empty() {
        // `east-london` more often means London than East London.
        let is_one_name = |&count: &usize| {
            let share = gazetteer.share_of_name(&rest[..count].concat());
            share > 0.0
                && rest[..count]
                    .iter()
                    .all(|run| gazetteer.share_of_name(run) <= share)
        };
        let count = (2..=MAX_WORDS_OF_A_TOWN.min(rest.len()))
            .rev()
            .find(is_one_name)
            .unwrap_or(1);
        words.push(rest[..count].concat());
        rest = &rest[count..];
    }
    words
}
