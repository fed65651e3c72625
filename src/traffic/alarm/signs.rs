//! The three signs that clients have become slower, and when a pool shows one beyond doubt.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr};

use super::AlarmLimits;
use super::pool::{Reading, Vote};
use crate::model::{Block, HOUR};

/// Chance gives such a count less than once in e to this power, or about a million, windows.
const SURPRISE: f64 = 14.0;

/// A sign must show in this many blocks, or in half of them where there are few.
const MIN_BLOCKS: usize = 4;

/// A leak from a quiet node is lost among a busy node's clients, but takes this share of the quiet node's.
const SHARE_OF_ORIGIN: f64 = 0.2;

/// A background above this would leave no room for an alert.
const MAX_BACKGROUND: f64 = 0.5;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Sign {
    /// A block is slower than usual, and at another node.
    Moved,
    /// A block is slower than usual, wherever it is.
    Slower,
    /// A new block is much slower than the known ones. A leak looks like this where its origin is not watched.
    FarNewcomer,
}

impl Sign {
    pub(super) const ALL: [Self; 3] = [Self::Moved, Self::Slower, Self::FarNewcomer];

    /// The share of the votes that must show it, above its background. A stronger sign needs less.
    fn share_needed(self) -> f64 {
        [0.1, 0.3, 0.4][self as usize]
    }

    /// Chance is taken to give at least this share, whatever has been seen so far.
    fn least_background(self) -> f64 {
        [0.001, 0.02, 0.02][self as usize]
    }

    /// The seconds over which its background is averaged. Far clients wake up within an hour or two.
    pub(super) fn memory(self) -> u32 {
        [6 * HOUR, 6 * HOUR, HOUR][self as usize]
    }

    /// `far_ms` is the upper quartile of the series' earlier clients.
    pub(super) fn shows_in(self, reading: &Reading, far_ms: f64, limits: &AlarmLimits) -> bool {
        match (self, reading.usual) {
            (Self::Moved, Some(_)) => reading.has_moved(limits),
            (Self::Slower, Some(_)) => reading.is_slower(limits),
            (Self::FarNewcomer, None) => reading.ms > limits.slow_from(far_ms),
            _ => false,
        }
    }
}

/// The votes of a pool that show one sign.
pub(super) struct Evidence<'a> {
    pub(super) sign: Sign,
    pub(super) votes: Vec<&'a Vote>,
    /// Their share of the pool's weight.
    pub(super) share: f64,
    all: &'a [Vote],
}

fn weight_of<'a>(votes: impl IntoIterator<Item = &'a Vote>) -> f64 {
    votes.into_iter().map(|vote| vote.weight).sum()
}

/// The votes are sorted by client.
fn count_blocks<'a>(votes: impl IntoIterator<Item = &'a Vote>) -> usize {
    let mut blocks = Vec::from_iter(votes.into_iter().map(|vote| vote.reading.block()));
    blocks.dedup();
    blocks.len()
}

/// The negative logarithm of Chernoff's bound on the chance of `count` or more among `all`.
fn surprise(count: usize, all: usize, chance: f64) -> f64 {
    let share = count as f64 / all as f64;
    let term = |seen: f64, expected: f64| {
        if seen > 0.0 {
            seen * (seen / expected).ln()
        } else {
            0.0
        }
    };
    if share <= chance {
        return 0.0;
    }
    all as f64 * (term(share, chance) + term(1.0 - share, 1.0 - chance))
}

impl<'a> Evidence<'a> {
    pub(super) fn new(sign: Sign, all: &'a [Vote], far_ms: f64, limits: &AlarmLimits) -> Self {
        let votes = Vec::from_iter(
            all.iter()
                .filter(|vote| sign.shows_in(&vote.reading, far_ms, limits)),
        );
        let share = weight_of(votes.iter().copied()) / weight_of(all);
        Self {
            sign,
            votes,
            share,
            all,
        }
    }

    /// Finds those among `movers` that are a good part of their usual node's clients.
    pub(super) fn of_drained_node(
        movers: &'a [Vote],
        all: &'a [Vote],
        weight_by_node: &[f64],
    ) -> Option<Self> {
        let mut by_origin = BTreeMap::<usize, Vec<&Vote>>::new();
        for vote in movers {
            by_origin
                .entry(vote.reading.usual?.node)
                .or_default()
                .push(vote);
        }
        let (_, votes) = by_origin.into_iter().find(|(node, votes)| {
            let whole = weight_by_node.get(*node).copied().unwrap_or(0.0);
            whole > 0.0
                && weight_of(votes.iter().copied()) >= SHARE_OF_ORIGIN * whole
                && count_blocks(votes.iter().copied()) >= MIN_BLOCKS
        })?;
        let weight = weight_of(votes.iter().copied());
        Some(Self {
            sign: Sign::Moved,
            share: weight / (weight + weight_of(all)),
            votes,
            all,
        })
    }

    /// The address that all of the pool's votes are for, if there is only one.
    pub(super) fn service(&self) -> Option<IpAddr> {
        let first = self.all.first()?.reading.service;
        self.all
            .iter()
            .all(|vote| vote.reading.service == first)
            .then_some(first)
    }

    /// 1 means just enough for an alert.
    pub(super) fn strength(&self, background: f64) -> f64 {
        (self.share - background.min(MAX_BACKGROUND)) / self.sign.share_needed()
    }

    /// Whether neither chance nor a few blocks explain it. Where every client is slower, few are enough.
    pub(super) fn is_beyond_doubt(&self, background: f64) -> bool {
        let chance = background.clamp(self.sign.least_background(), MAX_BACKGROUND);
        let blocks_needed = MIN_BLOCKS.min(count_blocks(self.all).div_ceil(2));
        let is_unanimous = self.sign == Sign::Slower && self.votes.len() == self.all.len();
        // One IPv6 network has 65,536 blocks, and a scanner may use a new one for each query.
        let mut networks =
            Vec::from_iter(
                self.votes
                    .iter()
                    .map(|vote| match vote.reading.client.addr() {
                        IpAddr::V6(address) if self.sign == Sign::FarNewcomer => {
                            Block::of(Ipv6Addr::from_bits(address.to_bits() >> 96 << 96).into())
                        }
                        _ => vote.reading.block(),
                    }),
            );
        networks.dedup();
        is_unanimous
            || networks.len() >= blocks_needed
                && surprise(self.votes.len(), self.all.len(), chance) >= SURPRISE
    }
}
