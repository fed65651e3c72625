//! Replies to pings from the anycast prefix, and the map of blocks to nodes that they give.

use std::collections::BTreeSet;
use std::net::IpAddr;

use super::{Block, Indexed, Names, NodeIndex, SortedNames, Time};

/// What a ping carries, and its reply brings back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Stamp {
    pub(crate) round: u32,
    pub(crate) target: IpAddr,
    /// Microseconds since 1970, by the sender's clock.
    pub(crate) sent: u64,
    /// The keyed check, or zero.
    pub(crate) check: u64,
}

/// What ties a reply to a ping.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mark {
    Stamped(Stamp),
    /// Another tool has matched the reply to its ping. Its file gives some of these fields.
    Matched {
        round: Option<u32>,
        target: Option<IpAddr>,
        /// Microseconds from the ping to the reply.
        delay: Option<u64>,
    },
    /// A captured reply without a stamp. Its ICMP header may hold the round.
    Bare {
        to: IpAddr,
        id: u16,
    },
    /// The capture's snap length cut the stamp short, so only the round is known.
    Cut {
        round: u32,
    },
    /// A collector received an echo reply that answers none of our pings.
    Stray,
}

/// An echo reply that came to a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Echo {
    pub(crate) from: IpAddr,
    /// Microseconds since 1970, by the node's clock.
    pub(crate) received: Option<u64>,
    pub(crate) mark: Mark,
}

/// One run of a collector, from its start to its latest state line.
///
/// Times are microseconds since 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Shift {
    pub(crate) started: u64,
    /// The collector was still listening at this time.
    pub(crate) until: u64,
    /// Whether it stopped in good order. If not, it was killed or is still running.
    pub(crate) ended: bool,
    /// Packets that the kernel dropped, if the kernel tells.
    pub(crate) dropped: Option<u64>,
}

/// A ping without a stamp, as a capture shows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct BarePing {
    pub(crate) target: IpAddr,
    /// Microseconds since 1970.
    pub(crate) sent: u64,
}

/// One thing that an input says about a node.
#[derive(Clone, Copy, Debug)]
pub(crate) enum NodeEvent {
    Reply(Echo),
    /// A captured ping without a stamp: it tells how long the bare reply took.
    BarePing(BarePing),
    Shift(Shift),
    /// An address that pings were sent from, and on which the node took replies.
    Source(IpAddr),
    /// The input is a capture taken at the node. It may hold no reply at all.
    Captured,
    /// The node should have had a collector.
    Expected,
}

impl Indexed {
    /// The index, for an entry that pairs a block with its node.
    pub(crate) fn node(self) -> NodeIndex {
        NodeIndex(self.index())
    }

    /// Chooses among the entries of one block. Ties are dealt out by block, so that no node gains by its name.
    pub(crate) fn most_frequent(mut entries: Vec<Self>) -> Self {
        entries.sort_unstable();
        let runs = || entries.chunk_by(PartialEq::eq);
        let most = runs().map(<[_]>::len).max();
        let tied = Vec::from_iter(
            runs()
                .filter(|run| Some(run.len()) == most)
                .map(|run| run[0]),
        );
        tied[tied[0].block().scrambled() % tied.len()]
    }
}

/// The node that each block reaches.
#[derive(Clone, Debug, Default)]
pub(crate) struct CatchmentMap {
    /// The names of the nodes, sorted.
    pub(crate) nodes: Vec<String>,
    /// Each block once, with the index of its node, sorted by block.
    pub(crate) blocks: Vec<Indexed>,
    /// When the first and the last reply came. A saved map does not tell.
    pub(crate) span: Option<[Time; 2]>,
    /// The addresses that the pings were sent from, as far as the input tells.
    pub(crate) sources: BTreeSet<IpAddr>,
}

impl CatchmentMap {
    /// Also returns how many blocks were given several nodes. See [`Indexed::most_frequent`].
    pub(crate) fn new(names: &Names, mut blocks: Vec<Indexed>) -> (Self, usize) {
        let SortedNames {
            names: nodes,
            new_index,
        } = names.sorted();
        for entry in &mut blocks {
            *entry = Indexed::new(entry.block(), new_index[entry.index()]);
        }
        blocks.sort_unstable();
        let mut contested = 0;
        for run in blocks.chunk_by_mut(|a, b| a.block() == b.block()) {
            if run.first() != run.last() {
                contested += 1;
                run[0] = Indexed::most_frequent(run.to_vec());
            }
        }
        blocks.dedup_by_key(|entry| entry.block());
        (
            Self {
                nodes,
                blocks,
                span: None,
                sources: BTreeSet::new(),
            },
            contested,
        )
    }

    pub(crate) fn node_of(&self, block: Block) -> Option<NodeIndex> {
        let found = self
            .blocks
            .binary_search_by_key(&block, |entry| entry.block());
        Some(self.blocks[found.ok()?].node())
    }

    /// The number of blocks of each node.
    pub(crate) fn sizes(&self) -> Vec<usize> {
        let mut sizes = vec![0; self.nodes.len()];
        self.blocks
            .iter()
            .for_each(|entry| sizes[entry.index()] += 1);
        sizes
    }
}
