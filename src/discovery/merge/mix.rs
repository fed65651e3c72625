//! A group's mix of routers, and the odds that two mixes come from one node.
//!
//! Servers of one node are reached through the same routers in the same proportions. The model is a
//! Dirichlet process: each vantage point arrives through a router drawn from its node's mix. For
//! counts `a` and `b` with totals `A` and `B`, the Bayes factor for one node against two is
//!
//! ```text
//! G(n + A) G(n + B)         G(e + a) G(e + b)  -1
//! -----------------  *  prod -----------------      over the routers that both have,
//! G(n) G(n + A + B)          G(e) G(e + a + b)
//! ```
//!
//! where `G` is the gamma function, `n` says how readily new routers turn up, and `e` is the chance
//! that a router seen at one node turns up at another.

use std::net::IpAddr;

use libm::lgamma;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::model::{Block, Pairing};

/// A router forwards a prefix along one best route, so few lead to two nodes: say one in twenty.
const CHANCE_ROUTER: f64 = 0.05;

/// One pair of separate measurements may straddle a route change. And a block may hold a carrier's
/// links to several of the operator's nodes.
const CHANCE_WEAK: f64 = 0.25;

/// The hop before a silent one is further from the node, with one more chance to branch.
const CHANCE_UPSTREAM: f64 = 0.4;

/// At this value a shared router counts neither for nor against.
const CHANCE_SHARED: f64 = 1.0;

/// Load balancers are not perfectly fair, and thousands of vantage points would prove it. Counts
/// are scaled down to this total, where 80:20 against 50:50 still passes as one node.
const MAX_EVIDENCE: f64 = 60.0;

/// Something on the way to a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) enum Way {
    Router(IpAddr),
    /// A private router means something only to the vantage point that saw it.
    Private(IpAddr, u32),
    Block(Block),
    /// The last hop that answered, and the silent hops after it.
    Upstream(IpAddr, u8),
}

#[derive(Clone, Debug)]
struct Use {
    witnesses: FxHashSet<u32>,
    pairing: Pairing,
}

/// The distinct vantage points that came by each way.
#[derive(Clone, Debug, Default)]
pub(super) struct Mix {
    uses: FxHashMap<Way, Use>,
    total: usize,
    /// The ways that only one vantage point took.
    rare: usize,
}

impl Mix {
    pub(super) fn add(&mut self, way: Way, witness: u32, pairing: Pairing) {
        let known = self.uses.entry(way).or_insert_with(|| Use {
            witnesses: FxHashSet::default(),
            pairing,
        });
        known.pairing = known.pairing.max(pairing);
        if known.witnesses.insert(witness) {
            self.total += 1;
            self.rare = self.rare + usize::from(known.witnesses.len() == 1)
                - usize::from(known.witnesses.len() == 2);
        }
    }

    pub(super) fn absorb(&mut self, mut other: Self) {
        if other.total > self.total {
            std::mem::swap(self, &mut other);
        }
        for (way, used) in other.uses {
            for witness in used.witnesses {
                self.add(way, witness, used.pairing);
            }
        }
    }

    pub(super) fn total(&self) -> usize {
        self.total
    }

    pub(super) fn counts(&self) -> impl Iterator<Item = (Way, usize)> {
        self.uses
            .iter()
            .map(|(&way, used)| (way, used.witnesses.len()))
    }

    /// The logarithm of the Bayes factor. `shared` holds the ways known to lead to several nodes.
    pub(super) fn log_odds(&self, other: &Self, shared: &FxHashSet<Way>) -> f64 {
        let (small, large) = if self.uses.len() <= other.uses.len() {
            (self, other)
        } else {
            (other, self)
        };
        let scale = |mix: &Self| (MAX_EVIDENCE / mix.total as f64).min(1.0);
        let (small_scale, large_scale) = (scale(small), scale(large));
        let (a, b) = (
            small.total as f64 * small_scale,
            large.total as f64 * large_scale,
        );
        // Good and Turing: new routers turn up about as often as routers were seen just once.
        let novelty = (small.rare as f64 * small_scale)
            .midpoint(large.rare as f64 * large_scale)
            .max(1.0);
        let mut log_odds =
            lgamma(novelty + a) + lgamma(novelty + b) - lgamma(novelty) - lgamma(novelty + a + b);
        for (way, ours) in &small.uses {
            let Some(theirs) = large.uses.get(way) else {
                continue;
            };
            let chance = chance(*way, ours, theirs, shared);
            let (a, b) = (
                ours.witnesses.len() as f64 * small_scale,
                theirs.witnesses.len() as f64 * large_scale,
            );
            log_odds +=
                lgamma(chance) + lgamma(chance + a + b) - lgamma(chance + a) - lgamma(chance + b);
        }
        log_odds
    }
}

fn chance(way: Way, ours: &Use, theirs: &Use, shared: &FxHashSet<Way>) -> f64 {
    let alone = |used: &Use, below: Pairing| used.witnesses.len() == 1 && used.pairing < below;
    // That one vantage point saw two identifiers does not make them one node.
    let one_trace = (alone(ours, Pairing::Weak) || alone(theirs, Pairing::Weak))
        && ours.witnesses == theirs.witnesses;
    match way {
        _ if one_trace || shared.contains(&way) => CHANCE_SHARED,
        Way::Upstream(..) => CHANCE_UPSTREAM,
        Way::Block(_) => CHANCE_WEAK,
        _ if alone(ours, Pairing::Strong) || alone(theirs, Pairing::Strong) => CHANCE_WEAK,
        Way::Router(_) | Way::Private(..) => CHANCE_ROUTER,
    }
}

/// Where each way leads.
pub(super) struct Destinations {
    /// The groups and their vantage points, the most used first.
    ways: FxHashMap<Way, Vec<(usize, usize)>>,
}

/// A way belongs to a group that has this share of its vantage points; the rest are strays.
const OWNER_SHARE: f64 = 0.8;

impl Destinations {
    pub(super) fn of<'a>(mixes: impl IntoIterator<Item = (usize, &'a Mix)>) -> Self {
        let mut ways: FxHashMap<Way, Vec<(usize, usize)>> = FxHashMap::default();
        for (group, mix) in mixes {
            for (way, count) in mix.counts() {
                ways.entry(way).or_default().push((group, count));
            }
        }
        for groups in ways.values_mut() {
            groups.sort_unstable_by_key(|&(group, count)| (std::cmp::Reverse(count), group));
        }
        Self { ways }
    }

    pub(super) fn groups(&self, way: Way) -> &[(usize, usize)] {
        self.ways.get(&way).map_or(&[], Vec::as_slice)
    }

    /// The group that a way leads to, unless it leads to several.
    pub(super) fn owner(&self, way: Way) -> Option<usize> {
        let ((first, most), rest) = self.groups(way).split_first()?;
        // Each interceptor behind a busy router is a group of one, however many there are.
        let second = rest.first().map_or(0, |&(_, count)| count);
        (*most as f64 >= OWNER_SHARE * (most + second) as f64).then_some(*first)
    }

    /// The blocks in which more than two groups each have a well-used router to themselves. That is
    /// how a carrier numbers its links, not how a node numbers its routers.
    pub(super) fn crowded_blocks(&self) -> impl Iterator<Item = Way> {
        let is_crowded = |groups: &[(usize, usize)]| {
            groups.iter().map(|&(_, count)| count.min(2)).sum::<usize>() > 4
        };
        self.ways
            .iter()
            .filter(move |(way, groups)| matches!(way, Way::Block(_)) && is_crowded(groups))
            .map(|(&way, _)| way)
    }

    pub(super) fn shared(&self) -> impl Iterator<Item = Way> {
        self.ways
            .keys()
            .copied()
            .filter(|&way| self.owner(way).is_none())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Counts for routers 0, 1, and so on.
    fn odds(a: &[u32], b: &[u32], pairing: Pairing) -> f64 {
        let mix = |counts: &[u32], first: u32| {
            let mut mix = Mix::default();
            for (router, &count) in (0u8..).zip(counts) {
                for witness in 0..count {
                    mix.add(
                        Way::Router([198, 18, router, 1].into()),
                        first + witness,
                        pairing,
                    );
                }
            }
            mix
        };
        mix(a, 0)
            .log_odds(&mix(b, 10_000), &FxHashSet::default())
            .exp()
    }

    #[test]
    fn like_mixes_join_at_any_size() {
        assert!(odds(&[1], &[1], Pairing::Weak) > 2.0);
        assert!(odds(&[800, 200], &[500, 500], Pairing::Weak) > 2.0);
    }

    #[test]
    fn a_stray_or_a_backbone_router_does_not_join() {
        assert!(odds(&[300, 1], &[0, 300], Pairing::Strong) < 0.001);
        assert!(odds(&[60, 40, 0], &[60, 0, 40], Pairing::Strong) < 0.001);
    }

    #[test]
    fn one_flow_weighs_more_than_separate_measurements() {
        assert!(odds(&[2, 1], &[0, 2], Pairing::Strong) > 2.0);
        assert!(odds(&[2, 1], &[0, 2], Pairing::Weak) < 1.0);
    }
}
