//! Names of nodes: numbering them for tables with millions of rows, and finding them in
//! identifiers.

use std::ops::{Index, IndexMut};

use rustc_hash::FxHashMap;

use super::{Indexed, TruthEntry};

/// A node's position in a list of nodes. It also indexes any list that has a value for each node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct NodeIndex(pub(crate) usize);

impl NodeIndex {
    /// The position of `name`, which must be one of the sorted `names`.
    pub(crate) fn among(names: &[String], name: &str) -> Self {
        Self(names.partition_point(|other| other.as_str() < name))
    }

    /// Pairs each item of a list that has one for each node with that node's index.
    pub(crate) fn enumerate<I: IntoIterator>(items: I) -> impl Iterator<Item = (Self, I::Item)> {
        (0..).map(Self).zip(items)
    }
}

impl<T> Index<NodeIndex> for [T] {
    type Output = T;

    fn index(&self, node: NodeIndex) -> &T {
        &self[node.0]
    }
}

impl<T> Index<NodeIndex> for Vec<T> {
    type Output = T;

    fn index(&self, node: NodeIndex) -> &T {
        &self[node.0]
    }
}

impl<T> IndexMut<NodeIndex> for Vec<T> {
    fn index_mut(&mut self, node: NodeIndex) -> &mut T {
        &mut self[node.0]
    }
}

/// The names of a [`Names`] in order, so that the order of the input leaves no trace.
pub(crate) struct SortedNames {
    pub(crate) names: Vec<String>,
    /// For each index that [`Names::index`] gave out, the position of its name in `names`.
    pub(crate) new_index: Vec<usize>,
}

/// Gives each distinct name a small number, in the order in which they are first seen.
#[derive(Clone, Debug, Default)]
pub(crate) struct Names {
    names: Vec<String>,
    indices: FxHashMap<String, usize>,
}

impl Names {
    /// The number of a name, ignoring letter case. Of several spellings, the one that sorts last is
    /// kept, so that the order of the input does not matter.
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

    pub(crate) fn sorted(&self) -> SortedNames {
        let mut names = self.names.clone();
        names.sort_unstable();
        let new_index = self
            .names
            .iter()
            .map(|name| names.partition_point(|other| other < name))
            .collect();
        SortedNames { names, new_index }
    }
}

/// Words that say nothing of where a node is.
const COMMON_WORDS: [&str; 12] = [
    "anycast", "any", "node", "site", "instance", "pop", "server", "srv", "dns", "root", "net",
    "org",
];

/// `B1-lax02` has the parts `b`, `1`, `lax` and `2`.
fn parts(name: &str) -> Vec<String> {
    let letters = Vec::from_iter(name.to_lowercase().chars());
    letters
        .chunk_by(|a, b| (a.is_alphabetic(), a.is_numeric()) == (b.is_alphabetic(), b.is_numeric()))
        .filter(|run| run[0].is_alphanumeric())
        .map(|run| run.iter().skip_while(|&&digit| digit == '0').collect())
        .collect()
}

/// Whether `part` appears in `whole` in one piece. A single letter or digit does not count.
fn holds(whole: &[String], part: &[String]) -> bool {
    part.iter().flat_map(|word| word.chars()).count() > 1
        && whole.windows(part.len()).any(|run| run == part)
}

/// The words that may name a place, each with the number after it.
fn place_words(parts: &[String]) -> impl Iterator<Item = (&str, Option<&String>)> {
    let is_word = |part: &str| part.starts_with(char::is_alphabetic);
    (0..parts.len())
        .map(move |at| (&*parts[at], parts.get(at + 1).filter(|next| !is_word(next))))
        .filter(move |(word, _)| {
            is_word(word) && word.chars().count() > 2 && !COMMON_WORDS.contains(word)
        })
}

/// The node that an identifier belongs to, or `None` if no node or several nodes fit.
///
/// The operator's list is asked first. Otherwise the identifier must contain the node's whole name,
/// as `ns1.ams2.example` does `ams2`. Failing that, it must contain the only word of the node's
/// name that can be a place, as `syd3.example` does for `au-syd-anycast01`.
pub(crate) fn node_named(
    identifier: &str,
    nodes: &[String],
    truth: &[&TruthEntry],
) -> Option<NodeIndex> {
    let listed = truth.iter().find(|entry| {
        entry
            .identifiers
            .iter()
            .any(|glob| glob.matches(identifier))
    });
    let name = listed.map_or(identifier, |entry| &entry.name);
    if let Some(node) = nodes
        .iter()
        .position(|node| node.eq_ignore_ascii_case(name))
    {
        return Some(NodeIndex(node));
    }
    let own = parts(name);
    let all = Vec::from_iter(nodes.iter().map(|node| parts(node)));
    let held = Vec::from_iter((0..all.len()).filter(|&node| holds(&own, &all[node])));
    // Where both `ams2` and `ams` fit, the longer name wins.
    let is_longest = |node: &usize| {
        held.iter()
            .all(|other| other == node || !holds(&all[*other], &all[*node]))
    };
    let has_place = |node: &usize| match Vec::from_iter(place_words(&all[*node]))[..] {
        [(word, number)] => place_words(&own).any(|(own_word, own_number)| {
            own_word == word && own_number.zip(number).is_none_or(|(a, b)| a == b)
        }),
        _ => false,
    };
    let found = match held[..] {
        [] => Vec::from_iter((0..all.len()).filter(has_place)),
        _ => held.iter().copied().filter(is_longest).collect(),
    };
    match found[..] {
        [node] => Some(NodeIndex(node)),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_identifier_names_a_node_by_its_whole_name_or_its_place_and_by_no_other_word() {
        for (name, nodes, expected) in [
            ("ns1.AMS2.example", "ams ams1 ams02", Some(2)),
            ("fra-2.example", "fra-1 fra-2", Some(1)),
            ("syd3.example", "ams au-syd-anycast01", Some(1)),
            ("b1-lax2", "lax mia", Some(0)),
            ("ams", "nl-ams", Some(0)),
            ("ams.example", "ams1 ams2", None),
            ("syd.par", "syd par", None),
            ("ams2.example", "ams1", None),
            ("fr-par-anycast01", "au-syd-anycast01", None),
            ("ns1.de-fra.k.ripe.net", "de-ber", None),
            ("New Delhi", "New-York", None),
            ("ns1.a.example", "a 1 -", None),
        ] {
            let nodes = Vec::from_iter(nodes.split(' ').map(String::from));
            assert_eq!(
                node_named(name, &nodes, &[]),
                expected.map(NodeIndex),
                "{name}"
            );
        }
    }
}
