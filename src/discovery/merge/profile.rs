//! What is known of a group of servers, and the odds that two groups are one node.
//!
//! Each kind of evidence gives a factor, and the factors are multiplied. For example, two servers
//! that a rule ties (12 to 1) and that three vantage points each reach through a router of their own
//! (1 to 20) are two nodes, but the odds are too near to even to be sure.

use std::f64::consts::LN_2;

use rustc_hash::FxHashSet;

use super::ServiceEvidence;
use super::mix::{Mix, PathElement, Points, Shared, blocks_of, routers_of, upstream_of};
use super::servers::{add_labels, contradict};
use super::ties::{Strength, Tie};
use crate::discovery::content::Variant;
use crate::discovery::latency::smallest_discs;
use crate::discovery::naming::Label;
use crate::discovery::thresholds::{
    CORROBORATED, EXCEPTION_SHARE, MAX_ODDS_OF_UPSTREAM, ODDS_OF_STRONG_TIE, ODDS_OF_WEAK_TIE,
    SOURCE_HASH_SHARE, WRONG_POSITION_SHARE,
};
use crate::model::Disc;

#[derive(Default)]
pub(super) struct Profile<'a> {
    pub(super) labels: Vec<Label<'a>>,
    pub(super) variant: Variant,
    pub(super) ties: FxHashSet<Tie>,
    /// The two smallest, of different vantage points.
    discs: Vec<(Disc, u32)>,
    pub(super) routers: Mix,
    pub(super) blocks: Mix,
    pub(super) upstream: Mix,
    points: Points,
    /// The flows after each vantage point's first. Each was a chance to meet another server of the node.
    further_flows: usize,
    /// The vantage points after each server's first.
    pub(super) repeats: usize,
}

/// What RTTs say of two groups.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Distance {
    MayBeOnePlace,
    /// It rests on one vantage point's position.
    ProbablyApart,
    Apart,
}

/// Which evidence may join two groups.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Admitted {
    /// Routers and ties.
    Direct,
    /// Also blocks, and the hops before silent routers. A weak tie is enough by itself.
    All,
}

impl<'a> Profile<'a> {
    /// The members must be sorted.
    pub(super) fn of(
        evidence: &ServiceEvidence<'_>,
        members: &[usize],
        labels: Vec<Label<'a>>,
    ) -> Self {
        let sightings = || evidence.sightings(members);
        Self {
            blocks: Mix::of(sightings(), blocks_of),
            upstream: Mix::of(sightings(), upstream_of),
            ..Self::without_wider_paths(evidence, members, labels)
        }
    }

    /// For a finished node, which is compared by its routers alone.
    pub(super) fn without_wider_paths(
        evidence: &ServiceEvidence<'_>,
        members: &[usize],
        labels: Vec<Label<'a>>,
    ) -> Self {
        let sightings = || evidence.sightings(members);
        let mut points = Points::from_iter(sightings().map(|sighting| sighting.point));
        points.dedup();
        let mut further_flows = 0;
        if points.len() < members.len() {
            // One result may have been paired with several traces.
            let named = sightings().filter(|sighting| !sighting.identifiers.is_empty());
            let results = FxHashSet::from_iter(
                named.filter_map(|sighting| sighting.dns.map(std::ptr::from_ref)),
            );
            further_flows = results.len().saturating_sub(points.len());
        }
        let ranges = smallest_discs(evidence.service, members.iter().copied());
        let point = |sighting: usize| evidence.service.sightings[sighting].point;
        Self {
            labels,
            variant: evidence.variants[members[0]],
            ties: FxHashSet::default(),
            discs: ranges
                .iter()
                .take(2)
                .map(|range| (range.disc, point(range.sighting)))
                .collect(),
            routers: Mix::of(sightings(), routers_of),
            blocks: Mix::default(),
            upstream: Mix::default(),
            further_flows,
            repeats: points.len() - 1,
            points,
        }
    }

    pub(super) fn absorb(&mut self, other: Self) {
        add_labels(&mut self.labels, &other.labels);
        self.ties.extend(other.ties);
        self.discs.extend(other.discs);
        self.discs.sort_unstable();
        self.discs.dedup_by_key(|(_, point)| *point);
        self.discs.truncate(2);
        self.routers.absorb(other.routers);
        self.blocks.absorb(other.blocks);
        self.upstream.absorb(other.upstream);
        self.points.extend_from_slice(&other.points);
        self.points.sort();
        self.points.dedup();
        self.further_flows += other.further_flows;
        self.repeats += other.repeats;
    }

    pub(super) fn without_labels(self) -> Profile<'static> {
        Profile {
            labels: Vec::new(),
            variant: self.variant,
            ties: self.ties,
            discs: self.discs,
            routers: self.routers,
            blocks: self.blocks,
            upstream: self.upstream,
            points: self.points,
            further_flows: self.further_flows,
            repeats: self.repeats,
        }
    }

    pub(super) fn elements(&self) -> impl Iterator<Item = (PathElement, usize)> {
        self.routers
            .counts()
            .chain(self.blocks.counts())
            .chain(self.upstream.counts())
    }

    pub(super) fn has_discs(&self) -> bool {
        !self.discs.is_empty()
    }

    pub(super) fn distance_to(&self, other: &Self) -> Distance {
        let are_apart = |a: &(Disc, u32), b: &(Disc, u32)| !a.0.meets(b.0);
        match (&self.discs[..], &other.discs[..]) {
            ([a1, a2], [b1, b2]) if are_apart(a1, b1) && are_apart(a2, b2) => Distance::Apart,
            ([one], others @ [_, ..]) | (others @ [_, ..], [one])
                if others.iter().all(|other| are_apart(one, other)) =>
            {
                Distance::ProbablyApart
            }
            _ => Distance::MayBeOnePlace,
        }
    }

    fn common_points<'s>(&'s self, other: &'s Self) -> impl Iterator<Item = &'s u32> {
        let mut both = [&self.points, &other.points];
        both.sort_by_key(|points| points.len());
        let [fewer, more] = both;
        fewer
            .iter()
            .filter(|point| more.binary_search(point).is_ok())
    }

    pub(super) fn strongest_tie(&self, other: &Self) -> Option<Strength> {
        self.ties
            .intersection(&other.ties)
            .map(|tie| tie.strength)
            .max()
    }

    /// A balancer spreads a vantage point's flows over its servers, unless it hashes only the address.
    /// So groups that no vantage point saw both of are less likely one node with every further flow.
    pub(super) fn log_odds_by_mixing(&self, other: &Self) -> f64 {
        let flows = self.further_flows + other.further_flows;
        if flows == 0 || self.common_points(other).next().is_some() {
            return 0.0;
        }
        let by_address = SOURCE_HASH_SHARE.get();
        (by_address + (1.0 - by_address) * 0.5f64.powf(flows as f64)).ln()
    }

    /// Whether many vantage points of either saw the other too. Routers that the same vantage points
    /// take in turn, or one after the other, do not show two catchments.
    pub(super) fn shares_its_catchment_with(&self, other: &Self) -> bool {
        let larger = self.points.len().max(other.points.len());
        let is_many = |count: usize| {
            count > CORROBORATED && count as f64 > EXCEPTION_SHARE.get() * larger as f64
        };
        is_many(self.points.len().min(other.points.len()))
            && is_many(self.common_points(other).count())
    }

    /// Servers that were each seen once fall into groups by their routers, also at a single node with
    /// many servers. So only a server that came again behind its group's routers speaks for two nodes,
    /// and one that came behind the other group's takes several of those back.
    pub(super) fn log_odds_by_routers(&self, other: &Self, shared: &Shared) -> f64 {
        let log_odds = self.routers.log_odds(&other.routers, shared);
        if log_odds >= 0.0 {
            return log_odds;
        }
        let crossings = self.routers.crossings(&other.routers) as f64;
        let repeats = (self.repeats + other.repeats + 1) as f64 - crossings / EXCEPTION_SHARE.get();
        log_odds.max(-LN_2 * repeats.max(0.0))
    }

    /// The logarithm of the odds that two groups are one node. `None` means that they cannot be.
    pub(super) fn log_odds(
        &self,
        other: &Self,
        shared: &Shared,
        admitted: Admitted,
    ) -> Option<f64> {
        let distance = self.distance_to(other);
        if self.variant != other.variant
            || contradict(&self.labels, &other.labels)
            || distance == Distance::Apart
        {
            return None;
        }
        let mut by_path = self.log_odds_by_routers(other, shared);
        let share_a_router = self.routers.overlaps(&other.routers, shared);
        if admitted == Admitted::All {
            by_path = self.log_odds_by_wider_path(other, shared, by_path);
        }
        let tie = match self.strongest_tie(other) {
            // Servers that never take turns cast doubt on a learned name, but do not overrule it.
            Some(Strength::Strong)
                if !share_a_router && self.labels.iter().any(|label| label.rule.is_inferred()) =>
            {
                ODDS_OF_STRONG_TIE.ln() + self.log_odds_by_mixing(other)
            }
            Some(Strength::Strong) => ODDS_OF_STRONG_TIE.ln(),
            Some(Strength::Weak) if admitted == Admitted::All || share_a_router => {
                ODDS_OF_WEAK_TIE.ln()
            }
            _ => {
                let by_mixing = if share_a_router {
                    0.0
                } else {
                    self.log_odds_by_mixing(other)
                };
                let by_rtts = if distance == Distance::ProbablyApart {
                    WRONG_POSITION_SHARE.ln()
                } else {
                    0.0
                };
                return Some(by_path + by_mixing + by_rtts);
            }
        };
        // Neither one vantage point nor an unfair balancer may split what a tie joins.
        let may_split = !share_a_router
            && self.routers.is_steady(shared)
            && other.routers.is_steady(shared)
            && !self.shares_its_catchment_with(other);
        Some(tie + if may_split { by_path } else { by_path.max(0.0) })
    }

    fn log_odds_by_wider_path(&self, other: &Self, shared: &Shared, by_routers: f64) -> f64 {
        let mut best = by_routers;
        if self.upstream.overlaps(&other.upstream, shared) {
            best += self
                .upstream
                .log_odds(&other.upstream, shared)
                .min(MAX_ODDS_OF_UPSTREAM.ln());
        }
        let by_blocks = self.blocks.log_odds(&other.blocks, shared);
        if by_blocks > 0.0 {
            // A node has several routers in a block, and a few vantage points each take another. But
            // where each group keeps to a router of its own, the block is a carrier's.
            let repeated = self
                .routers
                .repeated()
                .log_odds(&other.routers.repeated(), shared);
            best = best.max(by_blocks.min(ODDS_OF_WEAK_TIE.ln()) + repeated.min(0.0));
        }
        best
    }
}
