//! Joins servers into groups, the likeliest pair first, for as long as the odds are better than even.

use std::collections::BTreeMap;

use petgraph::unionfind::UnionFind;
use rayon::prelude::*;
use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

use super::ServiceEvidence;
use super::evidence::{self, Admitted, Score};
use super::mix::{Destinations, PathElement, Shared, blocks_of, routers_of, upstream_of};
use super::profile::{Profile, Tie};
use super::servers::{Server, ServerId};
use crate::discovery::Sighting;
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
        let parts = group.iter().map(|server| self.sure[server.0]);
        parts.collect::<FxHashSet<_>>().len() - 1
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
            let score = Score::of(ours, theirs, &Shared::default(), Admitted::Direct);
            score.log_odds().clamp(-most, 0.0)
        }
    }
}

/// Unrelated networks have their routers on an exchange's LAN.
fn exchange_blocks(evidence: &ServiceEvidence<'_>) -> Shared {
    let sightings = evidence.service.sightings.iter();
    let routers = sightings.flat_map(Sighting::routers).copied();
    let on_exchange = routers.filter(|&router| evidence.knowledge.exchanges.of(router).is_some());
    on_exchange.map(Block::of).map(PathElement::Block).collect()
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
            let routers = evidence.sightings(&server.members).flat_map(routers_of);
            for router in routers.filter(|router| matches!(router, PathElement::Private(..))) {
                let (first, has_others) = users.entry(router).or_insert((index, false));
                *has_others |= *first != index;
            }
        }
        let tells = |router: &PathElement| users.get(router).is_none_or(|users| users.1);
        let ties = evidence::ties(evidence, servers);
        let profile_of = |(server, ties): (&Server<'a>, &Vec<Tie>)| {
            let members = &server.members;
            Profile {
                ties: ties.iter().copied().collect(),
                routers: evidence.mix(members, |one| routers_of(one).filter(tells)),
                blocks: evidence.mix(members, blocks_of),
                upstream: evidence.mix(members, upstream_of),
                ..Profile::without_paths(evidence, members, server.labels.clone())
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
        Clustering {
            sure: self.join_all(shared, Admitted::Direct, SURE_ODDS.ln()),
            direct: self.join_all(shared, Admitted::Direct, MIN_LOG_ODDS.get()),
            all: self.join_all(shared, Admitted::All, MIN_LOG_ODDS.get()),
            profiles: self.profiles,
            ties: self.ties,
        }
    }

    /// In each round every group proposes its best partner, and the best proposals go first.
    fn join_all(&mut self, shared: &Shared, admitted: Admitted, needed: f64) -> Vec<GroupId> {
        let log_odds = |groups: &Self, a: usize, b: usize| {
            let score = Score::of(&groups.profiles[a], &groups.profiles[b], shared, admitted);
            Some(score.log_odds()).filter(|&log_odds| log_odds > needed)
        };
        let servers = 0..self.profiles.len();
        // A pair that was too unlikely stays so until one of the two takes part in a proposal.
        let mut is_open = vec![true; servers.len()];
        while is_open.contains(&true) {
            let best_partner = |(a, candidates): (usize, GroupList)| {
                let open = candidates.into_iter().filter(|&b| is_open[a] || is_open[b]);
                let scored = open.filter_map(|b| Some((log_odds(self, a, b)?, a, b)));
                scored.max_by(|x, y| x.0.total_cmp(&y.0))
            };
            let related = related_groups(self.profiles.iter()).into_par_iter();
            let each = related.enumerate().with_min_len(SERVERS_PER_CORE);
            let mut proposals: Vec<_> = each.filter_map(best_partner).collect();
            proposals.sort_by(|x, y| y.0.total_cmp(&x.0));
            is_open.fill(false);
            for (_, a, b) in proposals {
                // Either may have grown since the proposal.
                let (a, b) = (self.sets.find_mut(a), self.sets.find_mut(b));
                (is_open[a], is_open[b]) = (true, true);
                if a != b && log_odds(self, a, b).is_some() {
                    self.sets.union(a, b);
                    let root = self.sets.find_mut(a);
                    let other = std::mem::take(&mut self.profiles[a + b - root]);
                    self.profiles[root].absorb(other);
                }
            }
        }
        servers.map(|one| GroupId(self.sets.find(one))).collect()
    }
}

pub(super) type GroupList = SmallVec<[usize; 12]>;

/// For each group, others that it has a path element or a tie in common with.
pub(super) fn related_groups<'p>(
    profiles: impl Iterator<Item = &'p Profile<'p>> + Clone,
) -> Vec<GroupList> {
    let destinations = Destinations::of(profiles.clone().map(Profile::elements));
    let mut holders = FxHashMap::<Tie, GroupList>::default();
    for (group, profile) in profiles.clone().enumerate() {
        for &tie in &profile.ties {
            holders.entry(tie).or_default().push(group);
        }
    }
    let users_of = |(element, _)| destinations.groups(element).iter().take(CANDIDATES);
    let holders_of = |tie: &Tie| holders[tie].iter().copied().take(CANDIDATES);
    let of_group = |(group, profile): (usize, &Profile<'_>)| {
        let users = profile.elements().flat_map(users_of).map(|user| user.0);
        let tied = profile.ties.iter().flat_map(holders_of);
        let mut others: GroupList = users.chain(tied).filter(|&one| one != group).collect();
        others.sort_unstable();
        others.dedup();
        others
    };
    profiles.enumerate().map(of_group).collect()
}
