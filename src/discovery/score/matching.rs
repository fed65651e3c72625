//! A maximum matching of found nodes to the instances of listed entries.
//!
//! petgraph's matching cannot be told which vertices to serve first. Augmenting paths can, since a
//! vertex that is matched stays matched: so every listed entry gets a node before any gets a
//! second, and before an unlisted one gets any.

use std::collections::VecDeque;

use super::candidates::{Candidate, How};
use crate::model::TruthEntry;

/// A node that could be matched to some entry. The fields are compared in order, and the least
/// claim is the best.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Claim {
    how: How,
    lacks_router: bool,
    /// The entry's rank among this node's candidates.
    rank: usize,
    node: usize,
}

/// One instance of an entry, waiting for a node. The fields are compared in order, and the least
/// turn is served first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Turn {
    instance: usize,
    is_unlisted: bool,
    best_claim: Option<Claim>,
    entry: usize,
}

/// `edges` holds each node's entries, the best first. Returns each node's entry.
///
/// Of two nodes with an entry's identifier, the one that also `has_router` of that entry goes
/// first.
pub(super) fn maximum(
    edges: &[Vec<Candidate>],
    entries: &[&TruthEntry],
    has_router: impl Fn(usize, usize) -> bool,
) -> Vec<Option<usize>> {
    let mut claims: Vec<Vec<Claim>> = vec![Vec::new(); entries.len()];
    for (node, own) in edges.iter().enumerate() {
        for (rank, &Candidate { entry, how }) in own.iter().enumerate() {
            claims[entry].push(Claim {
                how,
                lacks_router: !has_router(node, entry),
                rank,
                node,
            });
        }
    }
    claims.iter_mut().for_each(|nodes| nodes.sort_unstable());
    let mut turns: Vec<_> = (entries.iter().enumerate())
        .flat_map(|(index, entry)| {
            let best_claim = claims[index].first().copied();
            let instances = 0..entry.instances.min(claims[index].len());
            instances.map(move |instance| Turn {
                instance,
                is_unlisted: !entry.listed,
                best_claim,
                entry: index,
            })
        })
        .collect();
    turns.sort_unstable();
    let mut matched = vec![None; edges.len()];
    for Turn { entry, .. } in turns {
        augment(entry, &claims, &mut matched);
    }
    matched
}

/// Finds one more node for an entry, moving other entries to other nodes where that helps.
fn augment(start: usize, claims: &[Vec<Claim>], matched: &mut [Option<usize>]) {
    // For each entry reached: the entry that wants one of its nodes, and that node.
    let mut wanted_by = rustc_hash::FxHashMap::default();
    let mut queue = VecDeque::from([start]);
    while let Some(mut entry) = queue.pop_front() {
        for &Claim { node, .. } in &claims[entry] {
            match matched[node] {
                Some(holder) if holder == start || wanted_by.contains_key(&holder) => {}
                Some(holder) => {
                    wanted_by.insert(holder, (entry, node));
                    queue.push_back(holder);
                }
                None => {
                    matched[node] = Some(entry);
                    while let Some(&(wanting, node)) = wanted_by.get(&entry) {
                        matched[node] = Some(wanting);
                        entry = wanting;
                    }
                    return;
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use petgraph::graph::UnGraph;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(256))]

        #[test]
        fn the_matching_is_as_large_as_petgraphs(
            pairs in prop::collection::btree_set((0usize..8, 0usize..8), 1..20),
        ) {
            let mut edges = vec![Vec::new(); 8];
            for &(node, entry) in &pairs {
                edges[node].push(Candidate { entry, how: How::Identifier });
            }
            let entry = TruthEntry::named("x");
            let matched = maximum(&edges, &[&entry; 8], |_, _| false);
            let vertices = pairs.iter().map(|&(node, entry)| (node as u32, 8 + entry as u32));
            let graph = UnGraph::<(), ()>::from_edges(vertices);
            let used: std::collections::BTreeSet<_> = matched.iter().flatten().collect();
            prop_assert_eq!(matched.iter().flatten().count(), used.len());
            prop_assert_eq!(used.len(), petgraph::algo::maximum_matching(&graph).len());
            for (node, entry) in matched.into_iter().enumerate() {
                prop_assert!(entry.is_none_or(|entry| pairs.contains(&(node, entry))));
            }
        }
    }
}
