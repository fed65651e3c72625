//! What is known of a group of servers.

use rustc_hash::FxHashSet;

use super::ServiceEvidence;
use super::mix::{Mix, PathElement, Points};
use super::servers::add_labels;
use crate::discovery::Sighting;
use crate::discovery::content::Variant;
use crate::discovery::latency::{Range, smallest_discs};
use crate::discovery::naming::Label;
use crate::discovery::thresholds::{ODDS_OF_A_HINT, ODDS_OF_STRONG_TIE, ODDS_OF_WEAK_TIE};
use crate::model::{Disc, Position};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) enum Strength {
    Hint,
    Weak,
    Strong,
}

impl Strength {
    pub(super) fn log_odds(self) -> f64 {
        [ODDS_OF_A_HINT, ODDS_OF_WEAK_TIE, ODDS_OF_STRONG_TIE][self as usize].ln()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum TieKind {
    Name,
    Turns,
    Town,
}

/// Something besides routers that servers of one node have in common. It is evidence, and no law.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Tie {
    pub(super) kind: TieKind,
    pub(super) strength: Strength,
    pub(super) number: usize,
}

#[derive(Default)]
pub(super) struct Profile<'a> {
    pub(super) labels: Vec<Label<'a>>,
    pub(super) variant: Variant,
    pub(super) ties: FxHashSet<Tie>,
    /// The two smallest, each with its vantage point.
    pub(super) discs: Vec<(Disc, u32)>,
    pub(super) routers: Mix,
    pub(super) blocks: Mix,
    pub(super) upstream: Mix,
    pub(super) points: Points,
    /// The flows after each vantage point's first. Each was a chance to meet another server of the node.
    pub(super) further_flows: usize,
    /// The vantage points after each server's first.
    pub(super) repeats: usize,
    /// It gave no identifier that tells it from other nodes.
    pub(super) is_nameless: bool,
    /// It was asked for its name on a traced flow, so even a refusal belongs to its routers.
    pub(super) refused_on_flow: bool,
    /// Once the group is a node: the disc that its discs agree on, and the town that is claimed for it.
    pub(super) anchor: Option<Disc>,
    pub(super) town: Option<Position>,
}

impl<'a> Profile<'a> {
    /// The members must be sorted.
    pub(super) fn without_paths(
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
        let with_point = |at: &Range| (at.disc, evidence.service.sightings[at.sighting].point);
        Self {
            labels,
            variant: evidence.variants[members[0]],
            discs: ranges.iter().take(2).map(with_point).collect(),
            further_flows,
            repeats: points.len() - 1,
            points,
            refused_on_flow: sightings().any(Sighting::tells_its_server),
            ..Self::default()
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

    pub(super) fn elements(&self) -> impl Iterator<Item = (PathElement, usize)> {
        let mixes = [&self.routers, &self.blocks, &self.upstream];
        mixes.into_iter().flat_map(Mix::counts)
    }

    pub(super) fn common_points<'s>(&'s self, other: &'s Profile<'_>) -> impl Iterator<Item = u32> {
        let mut both = [&self.points, &other.points];
        both.sort_by_key(|points| points.len());
        let fewer = both[0].iter().copied();
        fewer.filter(move |point| both[1].binary_search(point).is_ok())
    }

    pub(super) fn has_learned_name(&self) -> bool {
        self.labels.iter().any(|label| label.rule.is_inferred())
    }

    /// Whether their answers differ: by two names, or by a name and a refusal to give one.
    pub(super) fn can_be_told_from(&self, other: &Profile<'_>) -> bool {
        let answers = |group: &Profile<'_>| !group.is_nameless || group.refused_on_flow;
        answers(self) && answers(other) && !(self.is_nameless && other.is_nameless)
    }
}
