//! Picks few vantage points that together see every node.
//!
//! This is set cover, which is NP-hard. The greedy method used here always takes the vantage point
//! that adds the most nodes, and comes within a factor `ln n` of the best choice.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::visibility::{NodeId, Visibility};
use crate::model::VantagePoint;

/// A node that `n` vantage points see has the rarity `RARITY_SCALE / n`. Integers compare exactly.
const RARITY_SCALE: usize = 1_000_000;

/// A vantage point and the nodes that it sees.
#[derive(Clone, Copy)]
struct Candidate<'a> {
    point: &'a VantagePoint,
    nodes: &'a [NodeId],
}

/// What picking a candidate would bring. The fields are compared in order.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Worth {
    /// Its nodes that still lack a witness.
    gain: usize,
    /// A vantage point that sees rare nodes is likelier to be of use for other services too.
    rarity: usize,
    /// The candidate's index. The lower one wins a tie.
    index: Reverse<usize>,
}

/// The vantage points that give each node `witnesses` witnesses, or all that it has if those are
/// fewer. With a budget, the best `budget` vantage points. The most useful come first.
pub(super) fn choose(
    visibility: &Visibility,
    witnesses: usize,
    budget: Option<usize>,
) -> Vec<&VantagePoint> {
    let available = visibility.witness_counts(visibility.by_vantage_point.keys());
    let mut counts = vec![0; visibility.node_count];
    let mut chosen: Vec<Candidate<'_>> = Vec::new();
    let mut rest: Vec<Candidate<'_>> = visibility
        .by_vantage_point
        .iter()
        .filter(|(_, nodes)| !nodes.is_empty())
        .map(|(point, nodes)| Candidate { point, nodes })
        .collect();
    // Every node gets one witness before any gets two. A budget that is left over buys more.
    for level in 1.. {
        let is_done = budget.map_or(level > witnesses, |budget| chosen.len() >= budget);
        if is_done || rest.is_empty() {
            break;
        }
        let picked = cover(&rest, &available, &mut counts, level);
        chosen.extend(picked.iter().map(|&index| rest[index]));
        let mut index = 0..;
        rest.retain(|_| index.next().is_some_and(|index| !picked.contains(&index)));
        // Later picks can make an earlier one redundant. It must stay if the budget will cut
        // those later picks off.
        let fits_budget = budget
            .is_none_or(|budget| chosen.len() - count_redundant(&chosen, &counts, level) <= budget);
        if level <= witnesses && fits_budget {
            for index in (0..chosen.len()).rev() {
                if release_if_redundant(chosen[index].nodes, &mut counts, level) {
                    rest.push(chosen.remove(index));
                }
            }
        }
    }
    chosen.truncate(budget.unwrap_or(usize::MAX));
    chosen.iter().map(|candidate| candidate.point).collect()
}

/// How many of the chosen could go, one after another, with every node keeping `level` witnesses.
fn count_redundant(chosen: &[Candidate<'_>], counts: &[usize], level: usize) -> usize {
    let mut counts = counts.to_vec();
    chosen
        .iter()
        .rev()
        .filter(|candidate| release_if_redundant(candidate.nodes, &mut counts, level))
        .count()
}

/// If each of the nodes has more than `level` witnesses, takes one from each and returns true.
fn release_if_redundant(nodes: &[NodeId], counts: &mut [usize], level: usize) -> bool {
    let is_redundant = nodes.iter().all(|node| counts[node.0] > level);
    if is_redundant {
        for node in nodes {
            counts[node.0] -= 1;
        }
    }
    is_redundant
}

/// Picks candidates until each node has `level` witnesses or no more can be had, and returns their
/// indices. For each node, `available` has all its witnesses and `counts` those chosen so far.
fn cover(
    candidates: &[Candidate<'_>],
    available: &[usize],
    counts: &mut [usize],
    level: usize,
) -> Vec<usize> {
    let worth = |index: usize, counts: &[usize]| {
        let nodes = candidates[index].nodes;
        Worth {
            gain: nodes.iter().filter(|node| counts[node.0] < level).count(),
            rarity: nodes
                .iter()
                .map(|node| RARITY_SCALE / available[node.0])
                .sum(),
            index: Reverse(index),
        }
    };
    let mut queue: BinaryHeap<_> = (0..candidates.len())
        .map(|index| worth(index, counts))
        .collect();
    let mut picked = Vec::new();
    // A candidate's worth only falls, so one that is still on top after an update is the best.
    while let Some(queued) = queue.pop().filter(|queued| queued.gain > 0) {
        let Reverse(index) = queued.index;
        let current = worth(index, counts);
        if current == queued {
            for node in candidates[index].nodes {
                counts[node.0] += 1;
            }
            picked.push(index);
        } else {
            queue.push(current);
        }
    }
    picked
}

#[cfg(test)]
mod tests {
    use proptest::collection::{btree_set, vec};
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_pick_that_later_ones_make_needless_is_dropped() {
        let visibility = Visibility::of(&[vec![0, 1, 2, 3], vec![0, 1, 4], vec![2, 3, 5]]);
        assert_eq!(choose(&visibility, 1, None).len(), 2);
    }

    #[test]
    fn a_budget_of_one_buys_the_widest_view() {
        let visibility = Visibility::of(&[vec![0, 1, 2, 3], vec![0, 1, 4], vec![2, 3, 5]]);
        assert_eq!(&*choose(&visibility, 1, Some(1))[0].0, "0");
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(128))]

        #[test]
        fn every_node_gets_the_witnesses_that_it_can_have(
            views in vec(btree_set(0usize..9, 0..4), 1..12),
            witnesses in 1usize..3,
        ) {
            let views: Vec<_> = views.into_iter().map(Vec::from_iter).collect();
            let visibility = Visibility::of(&views);
            let chosen = visibility.witness_counts(choose(&visibility, witnesses, None));
            let available = visibility.witness_counts(visibility.by_vantage_point.keys());
            for (chosen, available) in chosen.into_iter().zip(available) {
                prop_assert!(chosen >= available.min(witnesses));
            }
        }
    }
}
