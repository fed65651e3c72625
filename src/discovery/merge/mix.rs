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
use smallvec::SmallVec;

use crate::discovery::Sighting;
use crate::discovery::thresholds::{
    CHANCE_ROUTER, CHANCE_UPSTREAM, CHANCE_WEAK, CORROBORATED, EXCEPTION_SHARE, MAX_EVIDENCE,
    MAX_UPSTREAM_GAP,
};
use crate::model::{Block, Pairing, is_public};

/// At this chance a common router counts neither for nor against.
const CHANCE_SHARED: f64 = 1.0;

/// Something on the way to a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) enum PathElement {
    Router(IpAddr),
    /// A private router means something only to the vantage point that saw it.
    Private(IpAddr, u32),
    Block(Block),
    /// The last hop that answered, and the silent hops after it.
    Upstream(IpAddr, u8),
}

/// The elements that are known to lead to several nodes.
pub(super) type Shared = FxHashSet<PathElement>;

pub(super) fn routers_of<'a>(sighting: &'a Sighting<'_>) -> impl Iterator<Item = PathElement> + 'a {
    sighting.routers().iter().map(|&router| match router {
        public if is_public(public) => PathElement::Router(public),
        private => PathElement::Private(private, sighting.point),
    })
}

pub(super) fn blocks_of<'a>(sighting: &'a Sighting<'_>) -> impl Iterator<Item = PathElement> + 'a {
    let blocks = sighting.public_routers().map(Block::of);
    blocks.map(PathElement::Block)
}

pub(super) fn upstream_of<'a>(one: &'a Sighting<'_>) -> impl Iterator<Item = PathElement> + 'a {
    let gaps = 1..=MAX_UPSTREAM_GAP.count() as u8;
    let trace = one.trace.filter(|trace| gaps.contains(&trace.gap));
    trace.into_iter().flat_map(|trace| {
        let public = trace.last_hop.iter().filter(|&&hop| is_public(hop));
        public.map(|&hop| PathElement::Upstream(hop, trace.gap))
    })
}

/// Vantage points, sorted. Most lists are short, and then take no memory of their own.
pub(super) type Points = SmallVec<[u32; 8]>;

#[derive(Clone, Debug)]
struct Use {
    points: Points,
    pairing: Pairing,
}

/// The distinct vantage points that came by each path element.
#[derive(Debug, Default)]
pub(super) struct Mix {
    uses: FxHashMap<PathElement, Use>,
    total: usize,
    /// The elements that only one vantage point took.
    rare: usize,
}

impl Mix {
    /// Without the elements that only one vantage point took.
    pub(super) fn repeated(&self) -> Self {
        self.filtered(|used, _| used.points.len() >= CORROBORATED)
    }

    /// Takes sorted vantage points.
    pub(super) fn without(&self, points: &[u32]) -> Self {
        self.filtered(|_, point| points.binary_search(&point).is_err())
    }

    fn filtered(&self, is_kept: impl Fn(&Use, u32) -> bool) -> Self {
        let mut mix = Self::default();
        for (&element, used) in &self.uses {
            for &point in used.points.iter().filter(|&&point| is_kept(used, point)) {
                mix.add(element, point, used.pairing);
            }
        }
        mix
    }

    /// The elements that both have, each with our use and theirs.
    fn common<'m>(&'m self, other: &'m Self) -> impl Iterator<Item = (PathElement, [&'m Use; 2])> {
        let fewer = std::cmp::min_by_key(&self.uses, &other.uses, |uses| uses.len());
        let of_both = |key| Some([self.uses.get(key)?, other.uses.get(key)?]);
        (fewer.keys()).filter_map(move |element| Some((*element, of_both(element)?)))
    }

    /// Whether both have an element that leads to no other node.
    pub(super) fn overlaps(&self, other: &Self, shared: &Shared) -> bool {
        let mut common = self.common(other);
        common.any(|(element, _)| !shared.contains(&element))
    }

    /// How many vantage points of the one can be paired with one of the other that took the same element.
    pub(super) fn crossings(&self, other: &Self) -> usize {
        let paired = |(_, [a, b]): (_, [&Use; 2])| a.points.len().min(b.points.len());
        self.common(other).map(paired).sum()
    }

    /// Whether several vantage points came through one element that leads to no other node.
    pub(super) fn is_steady(&self, shared: &Shared) -> bool {
        self.counts()
            .any(|(element, count)| count >= CORROBORATED && !shared.contains(&element))
    }

    pub(super) fn add(&mut self, element: PathElement, point: u32, pairing: Pairing) {
        let known = self.uses.entry(element).or_insert_with(|| Use {
            points: Points::new(),
            pairing,
        });
        known.pairing = known.pairing.max(pairing);
        if let Err(index) = known.points.binary_search(&point) {
            known.points.insert(index, point);
            self.total += 1;
            self.rare = self.rare + usize::from(known.points.len() == 1)
                - usize::from(known.points.len() == 2);
        }
    }

    pub(super) fn absorb(&mut self, mut other: Self) {
        if other.total > self.total {
            std::mem::swap(self, &mut other);
        }
        for (element, mut used) in other.uses {
            if let Some(known) = self.uses.remove(&element) {
                self.total -= known.points.len();
                self.rare -= usize::from(known.points.len() == 1);
                used.pairing = used.pairing.max(known.pairing);
                used.points.extend_from_slice(&known.points);
                // A stable sort only merges the two sorted halves.
                used.points.sort();
                used.points.dedup();
            }
            self.total += used.points.len();
            self.rare += usize::from(used.points.len() == 1);
            self.uses.insert(element, used);
        }
    }

    pub(super) fn total(&self) -> usize {
        self.total
    }

    pub(super) fn counts(&self) -> impl Iterator<Item = (PathElement, usize)> {
        self.uses
            .iter()
            .map(|(&element, used)| (element, used.points.len()))
    }

    /// The logarithm of the Bayes factor. `shared` holds the elements known to lead to several nodes.
    pub(super) fn log_odds(&self, other: &Self, shared: &Shared) -> f64 {
        if self.total == 0 || other.total == 0 {
            return 0.0;
        }
        let [our_scale, their_scale] =
            [self, other].map(|mix| (MAX_EVIDENCE.get() / mix.total as f64).min(1.0));
        let scaled = |a: usize, b: usize| (a as f64 * our_scale, b as f64 * their_scale);
        // Each fraction of the formula has this form.
        let fraction = |prior: f64, (a, b): (f64, f64)| {
            lgamma(prior + a) + lgamma(prior + b) - lgamma(prior) - lgamma(prior + a + b)
        };
        // Good and Turing: new routers turn up about as often as routers were seen just once.
        let (our_rare, their_rare) = scaled(self.rare, other.rare);
        let novelty = our_rare.midpoint(their_rare).max(1.0);
        let mut log_odds = fraction(novelty, scaled(self.total, other.total));
        for (element, [ours, theirs]) in self.common(other) {
            let counts = scaled(ours.points.len(), theirs.points.len());
            log_odds -= fraction(chance(element, ours, theirs, shared), counts);
        }
        // The terms were added in the order of a hash table, which must not tip a balance.
        (log_odds * 1e6).round() / 1e6
    }
}

fn chance(element: PathElement, ours: &Use, theirs: &Use, shared: &Shared) -> f64 {
    let alone = |used: &Use, below: Pairing| used.points.len() == 1 && used.pairing < below;
    // That one vantage point saw two identifiers does not make them one node.
    let one_trace = (alone(ours, Pairing::Weak) || alone(theirs, Pairing::Weak))
        && ours.points == theirs.points;
    match element {
        _ if one_trace || shared.contains(&element) => CHANCE_SHARED,
        PathElement::Upstream(..) => CHANCE_UPSTREAM.get(),
        PathElement::Block(_) => CHANCE_WEAK.get(),
        _ if alone(ours, Pairing::Strong) || alone(theirs, Pairing::Strong) => CHANCE_WEAK.get(),
        PathElement::Router(_) | PathElement::Private(..) => CHANCE_ROUTER.get(),
    }
}

type Users = SmallVec<[(usize, usize); 3]>;

/// Where each element leads.
pub(super) struct Destinations {
    /// The groups and their vantage points, the most used first.
    elements: FxHashMap<PathElement, Users>,
}

impl Destinations {
    /// Takes the counts of each group in turn.
    pub(super) fn of<Counts: Iterator<Item = (PathElement, usize)>>(
        groups: impl IntoIterator<Item = Counts>,
    ) -> Self {
        let mut elements: FxHashMap<PathElement, Users> = FxHashMap::default();
        for (group, counts) in groups.into_iter().enumerate() {
            for (element, count) in counts {
                elements.entry(element).or_default().push((group, count));
            }
        }
        for groups in elements.values_mut() {
            groups.sort_unstable_by_key(|&(group, count)| (std::cmp::Reverse(count), group));
        }
        Self { elements }
    }

    pub(super) fn groups(&self, element: PathElement) -> &[(usize, usize)] {
        self.elements.get(&element).map_or(&[], Users::as_slice)
    }

    /// The group that an element leads to, unless it leads to several.
    pub(super) fn owner(&self, element: PathElement) -> Option<usize> {
        let ((first, most), rest) = self.groups(element).split_first()?;
        // Each interceptor behind a busy router is a group of one, however many there are.
        let second = rest.first().map_or(0, |&(_, count)| count);
        (second as f64 <= EXCEPTION_SHARE.get() * (most + second) as f64).then_some(*first)
    }

    pub(super) fn shared(&self) -> impl Iterator<Item = PathElement> {
        let elements = self.elements.keys().copied();
        elements.filter(|&element| self.owner(element).is_none())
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
                let router = PathElement::Router([198, 18, router, 1].into());
                (first..first + count).for_each(|point| mix.add(router, point, pairing));
            }
            mix
        };
        let log_odds = mix(a, 0).log_odds(&mix(b, 10_000), &Shared::default());
        log_odds.exp()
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
