//! Follows blocks from round to round (Verfploeter, sections 6.1 and 6.3).
//!
//! Only one state for each block is kept, so many rounds need no more memory than two.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use crate::model::{Asn, CatchmentMap, Indexed, Names, Origins};

#[derive(Clone, Copy)]
struct Life {
    /// The block, and the node where it was seen last.
    last: Indexed,
    flips: u32,
    in_latest: bool,
    /// It has been at two nodes, perhaps with silence between.
    is_unstable: bool,
}

/// From one round to the next.
#[derive(Default)]
pub(crate) struct Step {
    pub(crate) stable: usize,
    pub(crate) flipped: usize,
    pub(crate) appeared: usize,
    pub(crate) vanished: usize,
    /// Blocks by the node that they left and the one that they went to. `None` is silence.
    pub(crate) moves: BTreeMap<(Option<usize>, Option<usize>), usize>,
}

impl Step {
    /// Nodes at which nearly all blocks fell silent, or from which they came back, and that have none
    /// on the other side. A withdrawn route moves blocks; only a missing collector hides them.
    pub(crate) fn suspects(&self, before: &[usize], after: &[usize]) -> Vec<(usize, bool)> {
        let size = |sizes: &[usize], node: usize| sizes.get(node).copied().unwrap_or(0);
        let suspect = |(&way, &blocks): (&(Option<usize>, Option<usize>), &usize)| {
            let (node, seen, unseen) = match way {
                (Some(node), None) => (node, before, after),
                (None, Some(node)) => (node, after, before),
                _ => return None,
            };
            (size(unseen, node) == 0 && blocks >= SUSPECT_BLOCKS && 2 * blocks > size(seen, node))
                .then_some((node, way.1.is_none()))
        };
        self.moves.iter().filter_map(suspect).collect()
    }
}

/// One block in forty falls silent between rounds, so this many do not do so by chance.
const SUSPECT_BLOCKS: usize = 3;

/// An AS's part in the flips (Table 7).
pub(crate) struct Flipper {
    pub(crate) asn: Option<Asn>,
    pub(crate) name: Option<String>,
    pub(crate) blocks: usize,
    pub(crate) flips: usize,
}

#[derive(Default)]
pub(crate) struct Comparison {
    pub(crate) nodes: Names,
    /// Each round's label, and its blocks for each node known by then.
    pub(crate) rounds: Vec<(String, Vec<usize>)>,
    pub(crate) steps: Vec<Step>,
    lives: Vec<Life>,
}

impl Comparison {
    pub(crate) fn add(&mut self, label: String, map: &CatchmentMap) -> Result<(), String> {
        let places: Vec<usize> = map
            .nodes
            .iter()
            .map(|name| self.nodes.index(name))
            .collect::<Result<_, _>>()?;
        let mut sizes = vec![0; self.nodes.all().len()];
        let (mut step, mut fresh) = (Step::default(), Vec::new());
        let mut moves: FxHashMap<_, usize> = FxHashMap::default();
        let mut entries = map
            .blocks
            .iter()
            .map(|entry| Indexed::new(entry.block(), places[entry.index()]))
            .inspect(|entry| sizes[entry.index()] += 1)
            .peekable();
        for life in &mut self.lives {
            fresh.extend(std::iter::from_fn(|| {
                entries.next_if(|entry| entry.block() < life.last.block())
            }));
            let now = entries.next_if(|entry| entry.block() == life.last.block());
            let way = (
                life.in_latest.then_some(life.last.index()),
                now.map(Indexed::index),
            );
            match way {
                (None, None) => {}
                (before, after) if before == after => step.stable += 1,
                _ => *moves.entry(way).or_default() += 1,
            }
            let has_moved = now.is_some_and(|now| now != life.last);
            *life = Life {
                last: now.unwrap_or(life.last),
                flips: life.flips + u32::from(has_moved && life.in_latest),
                in_latest: now.is_some(),
                is_unstable: life.is_unstable || has_moved,
            };
        }
        fresh.extend(entries);
        fresh
            .iter()
            .for_each(|entry| *moves.entry((None, Some(entry.index()))).or_default() += 1);
        self.insert(fresh);
        for (&way, &blocks) in &moves {
            match way {
                (None, _) => step.appeared += blocks,
                (_, None) => step.vanished += blocks,
                _ => step.flipped += blocks,
            }
        }
        step.moves.extend(moves);
        self.steps.extend((!self.rounds.is_empty()).then_some(step));
        self.rounds.push((label, sizes));
        Ok(())
    }

    /// Merges from the back, in place.
    fn insert(&mut self, mut fresh: Vec<Indexed>) {
        let born = |last| Life {
            last,
            flips: 0,
            in_latest: true,
            is_unstable: false,
        };
        let mut old = self.lives.len();
        self.lives.reserve_exact(fresh.len());
        self.lives.extend(fresh.iter().copied().map(born));
        while let Some(&entry) = fresh.last() {
            let free = old + fresh.len() - 1;
            if old > 0 && self.lives[old - 1].last > entry {
                old -= 1;
                self.lives[free] = self.lives[old];
            } else {
                self.lives[free] = born(entry);
                fresh.pop();
            }
        }
    }

    pub(crate) fn blocks_seen(&self) -> usize {
        self.lives.len()
    }

    /// The blocks that were never at two nodes.
    pub(crate) fn steady_blocks(&self) -> impl Iterator<Item = Indexed> {
        self.lives
            .iter()
            .filter(|life| !life.is_unstable)
            .map(|life| life.last)
    }

    /// Those with the most flips first.
    pub(crate) fn flippers(&self, origins: &Origins) -> Vec<Flipper> {
        let mut by_as: BTreeMap<Option<Asn>, (usize, usize)> = BTreeMap::new();
        for life in self.lives.iter().filter(|life| life.flips > 0) {
            let (blocks, flips) = by_as
                .entry(origins.asn_of(life.last.block().prefix()))
                .or_default();
            *blocks += 1;
            *flips += life.flips as usize;
        }
        let flipper = |(asn, (blocks, flips)): (Option<Asn>, _)| Flipper {
            asn,
            name: asn.and_then(|asn| origins.name(asn)).map(str::to_owned),
            blocks,
            flips,
        };
        let mut flippers: Vec<Flipper> = by_as.into_iter().map(flipper).collect();
        flippers.sort_by_key(|flipper| Reverse(flipper.flips));
        flippers
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::model::Block;

    proptest! {
        #![proptest_config(crate::testing::seeded(128))]

        #[test]
        fn each_step_equals_a_plain_comparison_of_its_two_rounds(rounds in prop::collection::vec(prop::collection::btree_map(0..20u8, 0..3usize, 0..20), 2..6)) {
            let mut comparison = Comparison::default();
            for round in &rounds {
                let blocks = round.iter().map(|(&net, &node)| Indexed::new(Block::of([198, 18, net, 0].into()), node)).collect();
                comparison.add(String::new(), &CatchmentMap { nodes: ["a", "b", "c"].map(String::from).into(), blocks }).unwrap();
            }
            for (pair, step) in rounds.windows(2).zip(&comparison.steps) {
                let both = pair[0].keys().filter(|net| pair[1].contains_key(net)).count();
                let stable = pair[0].iter().filter(|&(net, node)| pair[1].get(net) == Some(node)).count();
                prop_assert_eq!([step.stable, step.flipped, step.appeared, step.vanished], [stable, both - stable, pair[1].len() - both, pair[0].len() - both]);
            }
        }
    }
}
