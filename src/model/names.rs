//! Names of nodes: as small numbers for tables with millions of rows, and as found in identifiers.

use std::collections::BTreeSet;

use rustc_hash::FxHashMap;

use super::{Indexed, TruthEntry};

#[derive(Clone, Debug, Default)]
pub(crate) struct Names {
    names: Vec<String>,
    indices: FxHashMap<String, usize>,
}

impl Names {
    /// Letter case makes no other name. Of several spellings the last in order stays, whichever came first.
    pub(crate) fn index(&mut self, name: &str) -> Result<usize, String> {
        if let Some(&index) = self.indices.get(name) {
            self.respell(index, name);
            return Ok(index);
        }
        if self.indices.len() >= Indexed::INDICES {
            return Err(format!(
                "there are more than the limit of {} names",
                Indexed::INDICES
            ));
        }
        let index = *self
            .indices
            .entry(name.to_lowercase())
            .or_insert(self.names.len());
        self.indices.insert(name.to_owned(), index);
        match self.names.get_mut(index) {
            Some(_) => self.respell(index, name),
            None => self.names.push(name.to_owned()),
        }
        Ok(index)
    }

    fn respell(&mut self, index: usize, name: &str) {
        if *name > *self.names[index] {
            name.clone_into(&mut self.names[index]);
        }
    }

    pub(crate) fn all(&self) -> &[String] {
        &self.names
    }

    /// The names in order, and where each index went. After this, the order of the input has left no mark.
    pub(crate) fn sorted(&self) -> (Vec<String>, Vec<usize>) {
        let mut sorted = self.names.clone();
        sorted.sort_unstable();
        let places = self
            .names
            .iter()
            .map(|name| sorted.partition_point(|other| other < name))
            .collect();
        (sorted, places)
    }
}

/// `b1-lax2` has the words `b1` and `lax2`, and then the letters `b` and `lax`.
fn words(name: &str, letters_only: bool) -> BTreeSet<String> {
    let parts = name.split(|c: char| !(c.is_alphabetic() || (!letters_only && c.is_numeric())));
    parts
        .filter(|part| part.len() > 1)
        .map(str::to_lowercase)
        .collect()
}

/// The node that an identifier belongs to: by the operator's list, by its very name, or by a word that only one node's name has.
pub(crate) fn node_named(shown: &str, nodes: &[String], truth: &[&TruthEntry]) -> Option<usize> {
    let listed = truth
        .iter()
        .find(|entry| entry.identifiers.iter().any(|glob| glob.matches(shown)));
    let name = listed.map_or(shown, |entry| &entry.name);
    let by_words = |letters_only| {
        let named: Vec<_> = nodes.iter().map(|node| words(node, letters_only)).collect();
        let owners = |word: &String| {
            (0..nodes.len())
                .filter(|&node| named[node].contains(word))
                .collect::<Vec<_>>()
        };
        let found: BTreeSet<usize> = words(name, letters_only)
            .iter()
            .map(owners)
            .filter(|owners| owners.len() == 1)
            .flatten()
            .collect();
        found.first().copied().filter(|_| found.len() == 1)
    };
    nodes
        .iter()
        .position(|node| node.eq_ignore_ascii_case(name))
        .or_else(|| by_words(false))
        .or_else(|| by_words(true))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_identifier_names_a_node_only_by_a_word_that_no_other_node_has() {
        let nodes = ["ams1", "ams2", "au-syd-anycast01", "fr-par-anycast01"].map(String::from);
        let found = |name: &str| node_named(name, &nodes, &[]);
        assert_eq!(
            [
                "ns1.AMS2.example",
                "syd3.example",
                "ams.example",
                "anycast01",
                "syd.par"
            ]
            .map(found),
            [Some(1), Some(2), None, None, None]
        );
    }
}
