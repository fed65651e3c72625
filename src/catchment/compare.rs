//! Follows blocks from round to round (Verfploeter, sections 6.1 and 6.3).
//!
//! Only one state for each block is kept, so many rounds need no more memory than two.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use rustc_hash::FxHashMap;
use tracing::debug;

use super::split::{self, Splits};
use crate::model::{Asn, CatchmentMap, Indexed, Names, NodeIndex, Origins};

/// About one block in forty falls silent between two rounds. So if at least this many blocks, and
/// most of a node's, fall silent together, it is not by chance.
const MIN_HIDDEN_BLOCKS: usize = 3;

/// What the rounds so far have shown of one block.
#[derive(Clone, Copy)]
struct BlockHistory {
    /// The block, with the node where it was seen last.
    last: Indexed,
    /// How often it changed its node from one round to the very next.
    flips: u32,
    in_latest_round: bool,
    /// Whether it has been at two nodes, perhaps with silent rounds between.
    is_unstable: bool,
}

impl BlockHistory {
    fn new(entry: Indexed) -> Self {
        Self {
            last: entry,
            flips: 0,
            in_latest_round: true,
            is_unstable: false,
        }
    }
}

/// A block's node in one round and in the next. `None` means that it was silent.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Move {
    pub(crate) from: Option<NodeIndex>,
    pub(crate) to: Option<NodeIndex>,
}

/// The changes from one round to the next, in blocks.
#[derive(Default)]
pub(crate) struct Step {
    pub(crate) stable: usize,
    pub(crate) flipped: usize,
    pub(crate) appeared: usize,
    pub(crate) vanished: usize,
    pub(crate) moves: BTreeMap<Move, usize>,
}

/// How one round's blocks divide between the nodes.
pub(crate) struct RoundSizes {
    pub(crate) label: String,
    /// The blocks of each node that was known by that round.
    blocks: Vec<usize>,
}

impl RoundSizes {
    pub(crate) fn blocks_of(&self, node: NodeIndex) -> usize {
        self.blocks.get(node.0).copied().unwrap_or(0)
    }

    pub(crate) fn total(&self) -> usize {
        self.blocks.iter().sum()
    }
}

/// A step with the two rounds that it lies between.
#[derive(Clone, Copy)]
pub(crate) struct Transition<'a> {
    pub(crate) before: &'a RoundSizes,
    pub(crate) after: &'a RoundSizes,
    pub(crate) step: &'a Step,
}

/// A round that seems to lack the replies of one node.
#[derive(PartialEq, Eq)]
pub(crate) struct MissingCollector<'a> {
    pub(crate) round: &'a str,
    pub(crate) node: &'a str,
}

/// An AS's part in the flips (Table 7).
pub(crate) struct FlippingAs {
    pub(crate) asn: Option<Asn>,
    pub(crate) name: Option<String>,
    pub(crate) blocks: usize,
    pub(crate) flips: usize,
}

/// What a table of ASes adds to a comparison.
pub(crate) struct ByAs {
    /// The AS with the most flips comes first.
    pub(crate) flipping: Vec<FlippingAs>,
    /// These count only the blocks that never changed their node.
    pub(crate) splits: Splits,
}

#[derive(Default)]
pub(crate) struct Comparison {
    pub(crate) nodes: Names,
    pub(crate) rounds: Vec<RoundSizes>,
    /// One for each round after the first.
    pub(crate) steps: Vec<Step>,
    /// Sorted by block.
    histories: Vec<BlockHistory>,
}

impl Comparison {
    /// Adds the next round. Both the map and the histories are sorted by block, so one pass will
    /// do.
    pub(crate) fn add(&mut self, label: String, map: &CatchmentMap) -> Result<(), String> {
        let new_index: Vec<usize> = map
            .nodes
            .iter()
            .map(|name| self.nodes.index(name))
            .collect::<Result<_, _>>()?;
        let mut sizes = vec![0; self.nodes.all().len()];
        let mut step = Step::default();
        let mut first_seen = Vec::new();
        let mut moves: FxHashMap<Move, usize> = FxHashMap::default();
        let mut entries = map
            .blocks
            .iter()
            .map(|entry| Indexed::new(entry.block(), new_index[entry.index()]))
            .inspect(|entry| sizes[entry.index()] += 1)
            .peekable();
        for history in &mut self.histories {
            let block = history.last.block();
            first_seen.extend(std::iter::from_fn(|| {
                entries.next_if(|entry| entry.block() < block)
            }));
            let now = entries.next_if(|entry| entry.block() == block);
            let from = history.in_latest_round.then_some(history.last.node());
            let to = now.map(Indexed::node);
            if from != to {
                *moves.entry(Move { from, to }).or_default() += 1;
            } else if to.is_some() {
                step.stable += 1;
            }
            let has_moved = now.is_some_and(|now| now != history.last);
            *history = BlockHistory {
                last: now.unwrap_or(history.last),
                flips: history.flips + u32::from(has_moved && history.in_latest_round),
                in_latest_round: now.is_some(),
                is_unstable: history.is_unstable || has_moved,
            };
        }
        first_seen.extend(entries);
        for entry in &first_seen {
            let to = Some(entry.node());
            *moves.entry(Move { from: None, to }).or_default() += 1;
        }
        debug!(
            "{label}: {} blocks, {} of them new",
            map.blocks.len(),
            first_seen.len()
        );
        self.insert(first_seen);
        for (one, &blocks) in &moves {
            match (one.from, one.to) {
                (None, _) => step.appeared += blocks,
                (_, None) => step.vanished += blocks,
                _ => step.flipped += blocks,
            }
        }
        step.moves.extend(moves);
        if !self.rounds.is_empty() {
            self.steps.push(step);
        }
        self.rounds.push(RoundSizes {
            label,
            blocks: sizes,
        });
        Ok(())
    }

    /// Merges sorted new blocks into the histories. It works from the back, to need no second list.
    fn insert(&mut self, mut new: Vec<Indexed>) {
        let mut old = self.histories.len();
        self.histories.reserve_exact(new.len());
        self.histories
            .extend(new.iter().copied().map(BlockHistory::new));
        while let Some(&entry) = new.last() {
            let free = old + new.len() - 1;
            if old > 0 && self.histories[old - 1].last > entry {
                old -= 1;
                self.histories[free] = self.histories[old];
            } else {
                self.histories[free] = BlockHistory::new(entry);
                new.pop();
            }
        }
    }

    pub(crate) fn transitions(&self) -> impl Iterator<Item = Transition<'_>> {
        let pairs = self.rounds.windows(2).zip(&self.steps);
        pairs.map(|(pair, step)| Transition {
            before: &pair[0],
            after: &pair[1],
            step,
        })
    }

    /// Finds the rounds in which a node has no block, while most of its blocks in the round before
    /// or after are silent. Withdrawing a route would move those blocks to other nodes. Only a
    /// missing collector hides them.
    pub(crate) fn likely_missing_collectors(&self) -> Vec<MissingCollector<'_>> {
        let mut found = Vec::new();
        for Transition {
            before,
            after,
            step,
        } in self.transitions()
        {
            for (one, &blocks) in &step.moves {
                let (node, seen_in, silent_in) = match (one.from, one.to) {
                    (Some(node), None) => (node, before, after),
                    (None, Some(node)) => (node, after, before),
                    _ => continue,
                };
                if silent_in.blocks_of(node) == 0
                    && blocks >= MIN_HIDDEN_BLOCKS
                    && 2 * blocks > seen_in.blocks_of(node)
                {
                    found.push(MissingCollector {
                        round: &silent_in.label,
                        node: &self.nodes.all()[node],
                    });
                }
            }
        }
        found.dedup();
        found
    }

    pub(crate) fn blocks_seen(&self) -> usize {
        self.histories.len()
    }

    /// How many blocks have been at two nodes.
    pub(crate) fn unstable_blocks(&self) -> usize {
        self.histories
            .iter()
            .filter(|history| history.is_unstable)
            .count()
    }

    pub(crate) fn by_as(&self, origins: &Origins) -> ByAs {
        let steady = self.histories.iter().filter(|history| !history.is_unstable);
        ByAs {
            flipping: self.flipping_ases(origins),
            splits: split::find(steady.map(|history| history.last), origins),
        }
    }

    fn flipping_ases(&self, origins: &Origins) -> Vec<FlippingAs> {
        let mut by_asn = BTreeMap::new();
        for history in self.histories.iter().filter(|history| history.flips > 0) {
            let asn = origins.asn_of(history.last.block().prefix());
            let one = by_asn.entry(asn).or_insert_with(|| FlippingAs {
                asn,
                name: asn.and_then(|asn| origins.name(asn)).map(str::to_owned),
                blocks: 0,
                flips: 0,
            });
            one.blocks += 1;
            one.flips += history.flips as usize;
        }
        let mut ases = Vec::from_iter(by_asn.into_values());
        ases.sort_by_key(|one| Reverse(one.flips));
        ases
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::{btree_map, vec};
    use proptest::prelude::*;

    use super::*;
    use crate::model::Block;

    /// `round` gives the node of each block, by the block's third octet.
    fn map_of(round: &BTreeMap<u8, usize>) -> CatchmentMap {
        let entry =
            |(&net, &node): (&u8, &usize)| Indexed::new(Block::of([198, 18, net, 0].into()), node);
        CatchmentMap {
            span: None,
            sources: Default::default(),
            nodes: ["a", "b", "c"].map(String::from).into(),
            blocks: round.iter().map(entry).collect(),
        }
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(128))]

        #[test]
        fn each_step_equals_a_plain_comparison_of_its_two_rounds(
            rounds in vec(btree_map(0..20u8, 0..3usize, 0..20), 2..6),
        ) {
            let mut comparison = Comparison::default();
            for round in &rounds {
                comparison.add(String::new(), &map_of(round)).unwrap();
            }
            for (pair, step) in rounds.windows(2).zip(&comparison.steps) {
                let before = &pair[0];
                let after = &pair[1];
                let both = before.keys().filter(|net| after.contains_key(net)).count();
                let stable = before.iter().filter(|&(net, node)| after.get(net) == Some(node));
                prop_assert_eq!(step.stable, stable.count());
                prop_assert_eq!(step.flipped, both - step.stable);
                prop_assert_eq!(step.appeared, after.len() - both);
                prop_assert_eq!(step.vanished, before.len() - both);
            }
        }
    }
}
