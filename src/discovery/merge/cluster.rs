//! Joins servers into groups, the likeliest pair first, for as long as the odds are better than even.

use std::collections::BTreeMap;

use petgraph::unionfind::UnionFind;
use rayon::prelude::*;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;
use tracing::debug;

use super::ServiceEvidence;
use super::evidence::{self, Admitted, Score};
use super::mix::{Destinations, Mix, PathElement, Shared, blocks_of, routers_of, upstream_of};
use super::profile::{Profile, Tie};
use super::servers::{Server, ServerId};
use crate::discovery::thresholds::{MIN_LOG_ODDS, ODDS_OF_A_HINT, ODDS_OF_STRONG_TIE, SURE_ODDS};
use crate::model::Block;

/// A group is compared with this many others for each router or tie, which keeps the work linear.
const CANDIDATES: usize = 8;

/// Fewer servers are not worth a core of their own.
const SERVERS_PER_CORE: usize = 500;

/// A group is known by one of its servers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct GroupId(pub(super) usize);

/// Which servers are one node. Each list has the group of each server, at one stage of the joining.
pub(super) struct Clustering<'a> {
    /// After the joins that are beyond doubt.
    sure: Vec<GroupId>,
    /// After those by routers and strong ties.
    direct: Vec<GroupId>,
    all: Vec<GroupId>,
    /// By group. A number that is no group's has an empty profile.
    pub(super) profiles: Vec<Profile<'a>>,
    /// By server.
    pub(super) ties: Vec<Vec<Tie>>,
}

impl<'a> Clustering<'a> {
    pub(super) fn of(evidence: &ServiceEvidence<'_>, servers: &[Server<'a>]) -> Self {
        let mut shared = exchange_blocks(evidence);
        // A trial run shows which routers and blocks lead to several nodes. Those then join nothing.
        let trial = Groups::of(evidence, servers).join_in_stages(&shared);
        let known = shared.len();
        shared.extend(Destinations::of(trial.profiles.iter().map(Profile::elements)).shared());
        if shared.len() == known {
            trial
        } else {
            Groups::of(evidence, servers).join_in_stages(&shared)
        }
    }

    /// The servers of each group.
    pub(super) fn groups(&self) -> BTreeMap<GroupId, Vec<ServerId>> {
        let mut groups: BTreeMap<GroupId, Vec<ServerId>> = BTreeMap::new();
        for (server, &group) in self.all.iter().enumerate() {
            groups.entry(group).or_default().push(ServerId(server));
        }
        groups
    }

    /// How many of the joins that made a group were in doubt.
    pub(super) fn doubtful_joins(&self, group: &[ServerId]) -> usize {
        let mut parts = Vec::from_iter(group.iter().map(|server| self.sure[server.0]));
        parts.sort_unstable();
        parts.dedup();
        parts.len() - 1
    }

    /// The log odds that two servers are one node. A block alone is too weak to teach a naming scheme.
    pub(super) fn log_odds(&self, a: usize, b: usize) -> f64 {
        let most = ODDS_OF_STRONG_TIE.ln();
        if self.sure[a] == self.sure[b] {
            most
        } else if self.direct[a] == self.direct[b] {
            ODDS_OF_A_HINT.ln()
        } else if self.all[a] == self.all[b] {
            0.0
        } else {
            let [ours, theirs] = [a, b].map(|server| &self.profiles[self.all[server].0]);
            Score::of(ours, theirs, &Shared::default(), Admitted::Direct)
                .log_odds()
                .clamp(-most, 0.0)
        }
    }

    pub(super) fn log(&self, evidence: &ServiceEvidence<'_>, servers: &[Server<'_>]) {
        if !tracing::enabled!(tracing::Level::DEBUG) {
            return;
        }
        for group in self.groups().values().filter(|group| group.len() > 1) {
            let names = evidence.describe(group.iter().map(|&server| &servers[server]));
            debug!(
                "joined {names}; {} of the joins are in doubt",
                self.doubtful_joins(group)
            );
        }
    }
}

/// Unrelated networks have their routers on an exchange's LAN.
fn exchange_blocks(evidence: &ServiceEvidence<'_>) -> Shared {
    let routers = evidence
        .service
        .sightings
        .iter()
        .flat_map(|sighting| sighting.routers());
    let on_exchange = routers.filter(|&&router| evidence.knowledge.exchanges.of(router).is_some());
    on_exchange
        .map(|&router| PathElement::Block(Block::of(router)))
        .collect()
}

struct Groups<'a> {
    sets: UnionFind<usize>,
    /// Valid at the root of each set.
    profiles: Vec<Profile<'a>>,
    ties: Vec<Vec<Tie>>,
}

impl<'a> Groups<'a> {
    fn of(evidence: &ServiceEvidence<'_>, servers: &[Server<'a>]) -> Self {
        // A private router that only one server showed would dilute the mix and tell nothing.
        let mut users = FxHashMap::<PathElement, (usize, bool)>::default();
        for (index, server) in servers.iter().enumerate() {
            for router in evidence
                .sightings(&server.members)
                .flat_map(routers_of)
                .filter(|router| matches!(router, PathElement::Private(..)))
            {
                let (first, has_others) = users.entry(router).or_insert((index, false));
                *has_others |= *first != index;
            }
        }
        let tells = |router: &PathElement| users.get(router).is_none_or(|users| users.1);
        let ties = evidence::ties(evidence, servers);
        let profile_of = |(server, ties): (&Server<'a>, &Vec<Tie>)| {
            let sightings = || evidence.sightings(&server.members);
            Profile {
                ties: ties.iter().copied().collect(),
                routers: Mix::of(sightings(), |one| routers_of(one).filter(tells)),
                blocks: Mix::of(sightings(), blocks_of),
                upstream: Mix::of(sightings(), upstream_of),
                ..Profile::without_paths(evidence, &server.members, server.labels.clone())
            }
        };
        let each = servers.par_iter().zip(&ties).with_min_len(SERVERS_PER_CORE);
        Self {
            sets: UnionFind::new(servers.len()),
            profiles: each.map(profile_of).collect(),
            ties,
        }
    }

    fn join_in_stages(mut self, shared: &Shared) -> Clustering<'a> {
        let related = &mut self.related();
        Clustering {
            sure: self.join_all(related, shared, Admitted::Direct, SURE_ODDS.ln()),
            direct: self.join_all(related, shared, Admitted::Direct, MIN_LOG_ODDS.get()),
            all: self.join_all(related, shared, Admitted::All, MIN_LOG_ODDS.get()),
            profiles: self.profiles,
            ties: self.ties,
        }
    }

    /// In each round every group proposes its best partner, and the best proposals go first.
    fn join_all(
        &mut self,
        related: &mut Vec<GroupList>,
        shared: &Shared,
        admitted: Admitted,
        needed: f64,
    ) -> Vec<GroupId> {
        let log_odds = |groups: &Self, a: usize, b: usize| {
            let log_odds =
                Score::of(&groups.profiles[a], &groups.profiles[b], shared, admitted).log_odds();
            (log_odds > needed).then_some(log_odds)
        };
        loop {
            let mut proposals = Vec::new();
            for (a, candidates) in related.iter().enumerate() {
                let scored = candidates
                    .iter()
                    .filter_map(|&b| Some((log_odds(self, a, b)?, a, b)));
                proposals.extend(scored.max_by(|x, y| x.0.total_cmp(&y.0)));
            }
            if proposals.is_empty() {
                return (0..self.profiles.len())
                    .map(|server| GroupId(self.sets.find(server)))
                    .collect();
            }
            proposals.sort_by(|x, y| y.0.total_cmp(&x.0));
            for (_, a, b) in proposals {
                // Either may have grown since the proposal.
                let (a, b) = (self.sets.find_mut(a), self.sets.find_mut(b));
                if a != b && log_odds(self, a, b).is_some() {
                    self.sets.union(a, b);
                    let root = self.sets.find_mut(a);
                    let other = std::mem::take(&mut self.profiles[a + b - root]);
                    self.profiles[root].absorb(other);
                }
            }
            *related = self.related();
        }
    }

    fn related(&self) -> Vec<GroupList> {
        related_groups(&Vec::from_iter(&self.profiles))
    }
}

pub(super) type GroupList = SmallVec<[usize; 12]>;

/// For each group, others that it has a path element or a tie in common with.
pub(super) fn related_groups(profiles: &[&Profile<'_>]) -> Vec<GroupList> {
    let destinations = Destinations::of(profiles.iter().map(|profile| profile.elements()));
    let mut holders = FxHashMap::<Tie, GroupList>::default();
    for (group, profile) in profiles.iter().enumerate() {
        for &tie in &profile.ties {
            holders.entry(tie).or_default().push(group);
        }
    }
    let of_group = |(group, profile): (usize, &&Profile<'_>)| {
        let users = profile
            .elements()
            .flat_map(|(element, _)| destinations.groups(element).iter().take(CANDIDATES));
        let tied = profile
            .ties
            .iter()
            .flat_map(|tie| holders[tie].iter().take(CANDIDATES));
        let mut others = GroupList::from_iter(users.map(|user| user.0).chain(tied.copied()));
        others.sort_unstable();
        others.dedup();
        others.retain(|other| *other != group);
        others
    };
    profiles.iter().enumerate().map(of_group).collect()
}
