//! Replies to pings from the anycast prefix, and the map of blocks to nodes that they give.

use std::net::IpAddr;

use super::{Block, Indexed, Names};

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
    /// Another tool has matched it, and tells this much.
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
    /// A capture has kept too little of a stamp.
    Cut {
        round: u32,
    },
    /// A collector of ours got something that is no reply to a ping of ours.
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

/// A collector's account of itself. Times are microseconds since 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Shift {
    pub(crate) started: u64,
    /// It was listening at least this long.
    pub(crate) until: u64,
    /// It was not killed.
    pub(crate) ended: bool,
    /// Packets that the kernel dropped, if the kernel tells.
    pub(crate) dropped: Option<u64>,
}

/// One thing that an input says about a node.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Heard {
    Reply(Echo),
    /// A captured ping without a stamp: its target and time.
    Ping(IpAddr, u64),
    Shift(Shift),
    /// The node was captured at, whether or not anything came.
    Captured,
    /// The node should have had a collector.
    Expected,
}

/// The node that each block reaches.
#[derive(Clone, Debug, Default)]
pub(crate) struct CatchmentMap {
    /// Sorted.
    pub(crate) nodes: Vec<String>,
    /// Sorted, and each block once. The index is the node's.
    pub(crate) blocks: Vec<Indexed>,
}

impl CatchmentMap {
    /// Also returns how many blocks were given several nodes. They go to the first by name.
    pub(crate) fn new(names: &Names, mut blocks: Vec<Indexed>) -> (Self, usize) {
        let (nodes, places) = names.sorted();
        for entry in &mut blocks {
            *entry = Indexed::new(entry.block(), places[entry.index()]);
        }
        blocks.sort_unstable();
        blocks.dedup();
        let contested = blocks
            .chunk_by(|a, b| a.block() == b.block())
            .filter(|run| run.len() > 1)
            .count();
        blocks.dedup_by_key(|entry| entry.block());
        (Self { nodes, blocks }, contested)
    }

    pub(crate) fn node_of(&self, block: Block) -> Option<usize> {
        let found = self
            .blocks
            .binary_search_by_key(&block, |entry| entry.block());
        Some(self.blocks[found.ok()?].index())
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
