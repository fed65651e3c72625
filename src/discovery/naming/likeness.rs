//! Whether a name could have come from whoever made some known names.

use std::collections::{BTreeMap, BTreeSet};

use super::shape::{rough_shape, shape, words};

/// Fewer letters than this are shared by chance, as `ns` is.
const TELLING_LETTERS: usize = 3;

pub(crate) struct Likeness {
    /// The words that more than half of the names have.
    words: BTreeSet<String>,
    /// Those of them that every name has.
    constant_words: BTreeSet<String>,
    shapes: BTreeSet<String>,
    rough_shapes: BTreeSet<String>,
}

impl Likeness {
    /// The names may be patterns with `*`.
    pub(crate) fn of(names: &[String]) -> Self {
        let names: BTreeSet<String> = names.iter().map(|name| name.to_lowercase()).collect();
        let mut counts: BTreeMap<&str, usize> = BTreeMap::new();
        for word in names.iter().flat_map(|name| words(name)) {
            *counts.entry(word).or_default() += 1;
        }
        let in_more_than = |least: usize| {
            let common = counts.iter().filter(|(_, count)| **count > least);
            common.map(|(word, _)| (*word).to_owned()).collect()
        };
        Self {
            words: in_more_than(names.len() / 2),
            constant_words: in_more_than(names.len().saturating_sub(1)),
            shapes: names.iter().map(|name| shape(name)).collect(),
            rough_shapes: names.iter().map(|name| rough_shape(name)).collect(),
        }
    }

    fn letters(&self) -> usize {
        self.words.iter().map(String::len).sum()
    }

    pub(crate) fn has_words(&self) -> bool {
        self.letters() > TELLING_LETTERS
    }

    pub(crate) fn admits(&self, name: &str) -> bool {
        let name = name.to_lowercase();
        let letters_in = |known: &BTreeSet<String>| -> usize {
            let own = words(&name).into_iter();
            own.filter(|word| known.contains(*word)).map(str::len).sum()
        };
        let shared = letters_in(&self.words);
        let constant: usize = self.constant_words.iter().map(String::len).sum();
        (shared >= TELLING_LETTERS && 2 * shared > self.letters())
            || (constant > TELLING_LETTERS && letters_in(&self.constant_words) == constant)
            || (self.shapes.contains(&shape(&name)) && (shared > 0 || !self.has_words()))
            || (!self.has_words()
                && self.rough_shapes.contains(&rough_shape(&name))
                && (shared > 0 || self.words.is_empty()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_node_is_admitted_and_a_stranger_is_not() {
        for (known, own, stranger) in [
            (
                &["*.ams.example", "*.fra.example"][..],
                "ns7.oslo.example",
                "ns1.campus.edu",
            ),
            (
                &["ns.xy.at1.bind", "ns.xy.se1.bind", "ns.xy.nl1.knot"],
                "ns.xy.lab-uk2.nsd",
                "ns.isp.net",
            ),
            (&["b1-lax"], "b2-mia", "dns-local"),
            (&["FRA1", "LHR3"], "TYO2", "root.mirror"),
        ] {
            let likeness = Likeness::of(&known.iter().map(ToString::to_string).collect::<Vec<_>>());
            assert!(
                likeness.admits(own) && !likeness.admits(stranger),
                "{known:?}"
            );
        }
    }
}
