//! The result of mapping a round: the map, and an account of every reply that is not in it.

use std::net::IpAddr;

use serde::Serialize;

use crate::catchment::collectors::CollectorStatus;
use crate::model::{Bins, Block, CatchmentMap, Hitlist, Locator, NodeIndex, some_of};

/// How many replies were left out of the map, by cause.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub(crate) struct Dropped {
    pub(crate) duplicate: usize,
    pub(crate) unsolicited: usize,
    pub(crate) late: usize,
    pub(crate) other_round: usize,
}

impl Dropped {
    pub(crate) fn total(self) -> usize {
        self.duplicate + self.unsolicited + self.late + self.other_round
    }
}

/// How well one node collected during the round.
pub(crate) struct CollectorSummary {
    pub(crate) status: CollectorStatus,
    /// The addresses on which other nodes took replies, and this one did not listen.
    pub(crate) missed_sources: Vec<IpAddr>,
    pub(crate) kernel_dropped: Option<u64>,
}

/// A block whose replies came to several nodes.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct MultiNodeBlock {
    pub(crate) block: Block,
    /// In the order of arrival. The map gives the block to the first.
    pub(crate) nodes: Vec<NodeIndex>,
}

pub(crate) struct Round {
    pub(crate) map: CatchmentMap,
    pub(crate) number: Option<u32>,
    /// The other round numbers that replies carried.
    pub(crate) other_rounds: Vec<u32>,
    /// One for each node of the map.
    pub(crate) collectors: Vec<CollectorSummary>,
    pub(crate) dropped: Dropped,
    /// How many of the unsolicited replies failed the keyed check.
    pub(crate) failed_check: usize,
    /// How many replies were kept although nothing tells when their ping left.
    pub(crate) unknown_delay: usize,
    pub(crate) multi_node_blocks: Vec<MultiNodeBlock>,
    /// How many blocks the hitlist has, if one was given.
    pub(crate) pinged_blocks: Option<usize>,
}

/// Why a round's map has no block.
#[derive(Debug, thiserror::Error)]
pub(crate) enum EmptyMap {
    #[error("there is no reply")]
    NoReply,
    #[error("every reply was dropped: {causes}")]
    AllDropped { causes: String },
}

impl Round {
    /// A block that the hitlist lacks is dropped, as its reply would be.
    pub(crate) fn of_saved_map(mut map: CatchmentMap, hitlist: Option<&Hitlist>) -> Self {
        let pinged: Option<Vec<Block>> =
            hitlist.map(|hitlist| hitlist.targets(0).map(Block::of).collect());
        let before = map.blocks.len();
        if let Some(pinged) = &pinged {
            map.blocks
                .retain(|entry| pinged.binary_search(&entry.block()).is_ok());
        }
        let unknown = |_| CollectorSummary {
            status: CollectorStatus::Unknown,
            missed_sources: Vec::new(),
            kernel_dropped: None,
        };
        Self {
            number: None,
            other_rounds: Vec::new(),
            collectors: map.nodes.iter().map(unknown).collect(),
            dropped: Dropped {
                unsolicited: before - map.blocks.len(),
                ..Dropped::default()
            },
            failed_check: 0,
            unknown_delay: 0,
            multi_node_blocks: Vec::new(),
            pinged_blocks: pinged.map(|blocks| blocks.len()),
            map,
        }
    }

    pub(crate) fn require_blocks(&self) -> Result<(), EmptyMap> {
        if !self.map.blocks.is_empty() {
            return Ok(());
        }
        if self.dropped.total() == 0 {
            return Err(EmptyMap::NoReply);
        }
        let other_round = if self.other_rounds.is_empty() {
            "with another ICMP identifier than the round".to_owned()
        } else {
            format!("of round {}", some_of(&self.other_rounds, 5))
        };
        let causes = [
            (self.failed_check, "failed the keyed check"),
            (self.dropped.unsolicited - self.failed_check, "unsolicited"),
            (self.dropped.late, "late"),
            (self.dropped.other_round, &other_round),
        ];
        let causes = causes
            .into_iter()
            .filter(|&(count, _)| count > 0)
            .map(|(count, cause)| format!("{count} {cause}"));
        Err(EmptyMap::AllDropped {
            causes: some_of(causes, 4),
        })
    }

    /// Counts the map's blocks by place and node.
    pub(crate) fn blocks_by_place(&self, locator: &dyn Locator) -> Bins {
        let mut bins = Bins::default();
        for entry in &self.map.blocks {
            let position = locator.locate(entry.block().prefix()).position;
            bins.add(position, Some(entry.index()), 1.0);
        }
        bins
    }
}
