//! Which vantage point sees which node.

use std::collections::BTreeMap;

use rand::SeedableRng;
use rand::rngs::ChaCha8Rng;
use rand::seq::SliceRandom;

use super::Sampling;
use crate::discovery::score::Score;
use crate::discovery::{Discovery, Service};
use crate::model::VantagePoint;

/// Numbers the nodes of all the services in one [`Visibility`], from zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct NodeId(pub(super) usize);

/// The nodes that each vantage point sees, over one service or many.
#[derive(Default)]
pub(super) struct Visibility {
    /// Vantage points that saw nothing are here too, since a random pick may well be one of them.
    pub(super) by_vantage_point: BTreeMap<VantagePoint, Vec<NodeId>>,
    /// Every [`NodeId`] is below this.
    pub(super) node_count: usize,
    /// No choice can see all nodes with fewer vantage points than this.
    pub(super) lower_bound: usize,
}

impl Visibility {
    /// Adds a service. With a score, its nodes are the listed entries, whether seen or not.
    pub(super) fn add(
        &mut self,
        service: &Service<'_>,
        discovery: &Discovery,
        score: Option<&Score<'_>>,
    ) {
        let mut seen_from: BTreeMap<&VantagePoint, Vec<NodeId>> = service
            .vantage_points
            .iter()
            .map(|&point| (point, Vec::new()))
            .collect();
        let mut ids = BTreeMap::new();
        for (index, node) in discovery.nodes.iter().enumerate() {
            let name = match score.map(|score| score.matches[index].entry) {
                None => &node.name,
                Some(Some((entry, _))) if entry.listed => &entry.name,
                Some(_) => continue,
            };
            let next = NodeId(self.node_count + ids.len());
            let id = *ids.entry(name).or_insert(next);
            for point in &node.seen_from {
                seen_from.entry(&point.vantage_point).or_default().push(id);
            }
        }
        let widest_view = seen_from.values().map(Vec::len).max().unwrap_or(0).max(1);
        self.lower_bound = self.lower_bound.max(ids.len().div_ceil(widest_view));
        self.node_count += score.map_or(ids.len(), |score| score.figures.listed);
        for (point, mut nodes) in seen_from {
            nodes.sort_unstable();
            nodes.dedup();
            self.by_vantage_point
                .entry(point.clone())
                .or_default()
                .extend(nodes);
        }
    }

    /// For each node, how many of the given vantage points see it.
    pub(super) fn witness_counts<'a>(
        &self,
        points: impl IntoIterator<Item = &'a VantagePoint>,
    ) -> Vec<usize> {
        let mut counts = vec![0; self.node_count];
        for point in points {
            for node in self.by_vantage_point.get(point).into_iter().flatten() {
                counts[node.0] += 1;
            }
        }
        counts
    }

    /// The recall of random subsets: for each of the ascending sizes, a value for each trial.
    pub(super) fn random_recall(&self, sizes: &[usize], sampling: Sampling) -> Vec<Vec<f64>> {
        let mut recalls = vec![Vec::with_capacity(sampling.trials); sizes.len()];
        if self.node_count == 0 {
            return recalls;
        }
        let mut random = ChaCha8Rng::seed_from_u64(sampling.seed);
        let mut views: Vec<&Vec<NodeId>> = self.by_vantage_point.values().collect();
        for _ in 0..sampling.trials {
            // Every prefix of a random order is a random subset, so one order serves all sizes.
            views.shuffle(&mut random);
            let mut seen = SeenNodes::new(self.node_count);
            let mut found = 0;
            let mut used = 0;
            for (&size, recalls) in sizes.iter().zip(&mut recalls) {
                let size = size.min(views.len());
                for nodes in &views[used..size] {
                    found += seen.add(nodes);
                }
                used = size;
                recalls.push(found as f64 / self.node_count as f64);
            }
        }
        recalls
    }

    /// Vantage point `i` is named after its index, and sees the nodes of `views[i]`.
    #[cfg(test)]
    pub(super) fn of(views: &[Vec<usize>]) -> Self {
        let named = views.iter().enumerate().map(|(index, nodes)| {
            let nodes = nodes.iter().copied().map(NodeId).collect();
            (VantagePoint(index.to_string().into()), nodes)
        });
        Self {
            by_vantage_point: named.collect(),
            node_count: views.iter().flatten().max().map_or(0, |last| last + 1),
            lower_bound: 0,
        }
    }
}

/// The nodes that a growing set of vantage points has seen so far.
pub(super) struct SeenNodes(Vec<bool>);

impl SeenNodes {
    pub(super) fn new(node_count: usize) -> Self {
        Self(vec![false; node_count])
    }

    /// Returns how many of the nodes were not seen before.
    pub(super) fn add(&mut self, nodes: &[NodeId]) -> usize {
        let is_new = |node: &&NodeId| !std::mem::replace(&mut self.0[node.0], true);
        nodes.iter().filter(is_new).count()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mean_recall_is_the_hypergeometric_one() {
        // Two picks of four miss the node that one sees half the time, and never the other.
        let visibility = Visibility::of(&[vec![0], vec![0], vec![0], vec![1]]);
        let recalls = visibility.random_recall(
            &[2, 4],
            Sampling {
                trials: 4000,
                seed: 1,
            },
        );
        assert!((recalls[0].iter().sum::<f64>() / 4000.0 - 0.75).abs() < 0.02);
        assert!(recalls[1].iter().all(|&recall| recall == 1.0));
    }
}
