//! How many vantage points it takes, and which (ACE paper, section 3.6).

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use rand::SeedableRng;
use rand::rngs::ChaCha8Rng;
use rand::seq::SliceRandom;

use super::score::Score;
use super::{Discovery, Service};
use crate::model::VantagePoint;

/// Which vantage point sees which node, over one service or many.
#[derive(Default)]
pub(crate) struct Sights {
    /// Vantage points that saw nothing are here too, since a random pick may well be one of them.
    pub(crate) by_vantage_point: BTreeMap<VantagePoint, Vec<usize>>,
    /// The nodes are numbered up to this.
    pub(crate) node_count: usize,
    /// No choice can see all nodes with fewer vantage points than this.
    pub(crate) lower_bound: usize,
}

impl Sights {
    /// With a score, the nodes are the listed entries, seen or not.
    pub(crate) fn add(
        &mut self,
        service: &Service<'_>,
        discovery: &Discovery,
        score: Option<&Score<'_>>,
    ) {
        let mut own: BTreeMap<&VantagePoint, Vec<usize>> = service
            .vantage_points
            .iter()
            .map(|&point| (point, Vec::new()))
            .collect();
        let mut numbers = BTreeMap::new();
        for (index, node) in discovery.nodes.iter().enumerate() {
            let name = match score.map(|score| score.matches[index].entry) {
                None => &node.name,
                Some(Some((entry, _))) if entry.listed => &entry.name,
                Some(_) => continue,
            };
            let next = self.node_count + numbers.len();
            let number = *numbers.entry(name).or_insert(next);
            for witness in &node.witnesses {
                own.entry(&witness.vantage_point).or_default().push(number);
            }
        }
        let widest = own.values().map(Vec::len).max().unwrap_or(0).max(1);
        self.lower_bound = self.lower_bound.max(numbers.len().div_ceil(widest));
        self.node_count += score.map_or(numbers.len(), |score| score.figures.listed);
        for (point, mut nodes) in own {
            nodes.sort_unstable();
            nodes.dedup();
            self.by_vantage_point
                .entry(point.clone())
                .or_default()
                .extend(nodes);
        }
    }

    /// How many of the given vantage points see each node.
    pub(crate) fn witnesses<'a>(
        &self,
        points: impl IntoIterator<Item = &'a VantagePoint>,
    ) -> Vec<usize> {
        let mut counts = vec![0; self.node_count];
        for &node in points
            .into_iter()
            .filter_map(|point| self.by_vantage_point.get(point))
            .flatten()
        {
            counts[node] += 1;
        }
        counts
    }

    /// The recall of random subsets: for each of the ascending sizes, a value for each trial.
    pub(crate) fn random_recall(&self, sizes: &[usize], trials: usize, seed: u64) -> Vec<Vec<f64>> {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let mut points: Vec<&Vec<usize>> = self.by_vantage_point.values().collect();
        let mut recalls = vec![Vec::with_capacity(trials); sizes.len()];
        for _ in 0..if self.node_count > 0 { trials } else { 0 } {
            // Every start of a random order is a random subset, so one order serves all sizes.
            points.shuffle(&mut random);
            let (mut seen, mut found, mut used) = (vec![false; self.node_count], 0, 0);
            for (&size, recalls) in sizes.iter().zip(&mut recalls) {
                let size = size.min(points.len());
                for &node in points[used..size].iter().copied().flatten() {
                    found += usize::from(!std::mem::replace(&mut seen[node], true));
                }
                used = size;
                recalls.push(found as f64 / self.node_count as f64);
            }
        }
        recalls
    }

    /// Vantage points that give every node `witnesses` witnesses, as far as it has them; or with a
    /// budget, the best that many. The most useful come first.
    ///
    /// Set cover is NP-hard. This is the greedy method, which is within a factor `ln n` of the best.
    pub(crate) fn choose(&self, witnesses: usize, budget: Option<usize>) -> Vec<&VantagePoint> {
        let available = self.witnesses(self.by_vantage_point.keys());
        let mut have = vec![0; self.node_count];
        let mut chosen: Vec<(&VantagePoint, &Vec<usize>)> = Vec::new();
        let mut rest: Vec<_> = self
            .by_vantage_point
            .iter()
            .filter(|(_, nodes)| !nodes.is_empty())
            .collect();
        // Every node gets one witness before any gets two. A budget that is left over buys more.
        for level in 1.. {
            if rest.is_empty() || budget.map_or(level > witnesses, |budget| chosen.len() >= budget)
            {
                break;
            }
            let picked = cover(&rest, &available, &mut have, level);
            chosen.extend(picked.iter().map(|&index| rest[index]));
            let mut index = 0..;
            rest.retain(|_| index.next().is_some_and(|index| !picked.contains(&index)));
            // A later pick may have made an earlier one needless, unless the budget will cut it off.
            let affordable =
                budget.is_none_or(|budget| chosen.len() - spare(&chosen, &have, level) <= budget);
            for index in (0..chosen.len())
                .rev()
                .filter(|_| level <= witnesses && affordable)
            {
                if release(chosen[index].1, &mut have, level) {
                    rest.push(chosen.remove(index));
                }
            }
        }
        chosen
            .into_iter()
            .take(budget.unwrap_or(usize::MAX))
            .map(|(point, _)| point)
            .collect()
    }
}

/// How many of the chosen could go, one after another, with every node keeping `level` witnesses.
fn spare(chosen: &[(&VantagePoint, &Vec<usize>)], have: &[usize], level: usize) -> usize {
    let mut have = have.to_vec();
    chosen
        .iter()
        .rev()
        .filter(|(_, nodes)| release(nodes, &mut have, level))
        .count()
}

/// Takes one witness from each node, if each has one to spare.
fn release(nodes: &[usize], have: &mut [usize], level: usize) -> bool {
    let needless = nodes.iter().all(|&node| have[node] > level);
    for &node in nodes.iter().filter(|_| needless) {
        have[node] -= 1;
    }
    needless
}

/// Picks from `points` until each node has `level` witnesses or no more can be had.
fn cover(
    points: &[(&VantagePoint, &Vec<usize>)],
    available: &[usize],
    have: &mut [usize],
    level: usize,
) -> Vec<usize> {
    // Of two that add as many nodes, the one that sees rarer nodes is likelier to be of use elsewhere.
    let worth = |index: usize, have: &[usize]| {
        let nodes = points[index].1;
        let rarity: usize = nodes.iter().map(|&node| 1_000_000 / available[node]).sum();
        (
            nodes.iter().filter(|&&node| have[node] < level).count(),
            rarity,
            Reverse(index),
        )
    };
    let mut queue: BinaryHeap<_> = (0..points.len()).map(|index| worth(index, have)).collect();
    let mut picked = Vec::new();
    // A vantage point's worth only falls, so one that is still on top after an update is the best.
    while let Some(stale @ (1.., _, Reverse(index))) = queue.pop() {
        let current = worth(index, have);
        if current == stale {
            points[index].1.iter().for_each(|&node| have[node] += 1);
            picked.push(index);
        } else {
            queue.push(current);
        }
    }
    picked
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn sights(sets: &[Vec<usize>]) -> Sights {
        let named = sets
            .iter()
            .enumerate()
            .map(|(name, nodes)| (VantagePoint(name.to_string().into()), nodes.clone()));
        Sights {
            by_vantage_point: named.collect(),
            node_count: sets.iter().flatten().max().map_or(0, |last| last + 1),
            lower_bound: 0,
        }
    }

    #[test]
    fn a_pick_that_later_ones_make_needless_is_dropped() {
        let sights = sights(&[vec![0, 1, 2, 3], vec![0, 1, 4], vec![2, 3, 5]]);
        assert_eq!(sights.choose(1, None).len(), 2);
    }

    #[test]
    fn a_budget_of_one_buys_the_widest_view() {
        let sights = sights(&[vec![0, 1, 2, 3], vec![0, 1, 4], vec![2, 3, 5]]);
        assert_eq!(&*sights.choose(1, Some(1))[0].0, "0");
    }

    #[test]
    fn mean_recall_is_the_hypergeometric_one() {
        // Two picks of four miss the node that one sees half the time, and never the other.
        let recalls = sights(&[vec![0], vec![0], vec![0], vec![1]]).random_recall(&[2, 4], 4000, 1);
        assert!((recalls[0].iter().sum::<f64>() / 4000.0 - 0.75).abs() < 0.02);
        assert!(recalls[1].iter().all(|&recall| recall == 1.0));
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(128))]

        #[test]
        fn every_node_gets_the_witnesses_that_it_can_have(
            sets in prop::collection::vec(prop::collection::btree_set(0usize..9, 0..4), 1..12),
            witnesses in 1usize..3,
        ) {
            let sights = sights(&sets.into_iter().map(Vec::from_iter).collect::<Vec<_>>());
            let have = sights.witnesses(sights.choose(witnesses, None));
            let available = sights.witnesses(sights.by_vantage_point.keys());
            prop_assert!(have.iter().zip(available).all(|(&have, available)| have >= available.min(witnesses)));
        }
    }
}
