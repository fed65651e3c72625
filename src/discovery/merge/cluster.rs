//! Joins servers into groups, the likeliest pair first, for as long as the odds are better than even.

use std::collections::BTreeMap;

use petgraph::unionfind::UnionFind;
use rayon::prelude::*;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;
use tracing::debug;

use super::ServiceEvidence;
use super::mix::{Destinations, Mix, PathElement, Shared, routers_of};
use super::profile::{Admitted, Distance, Profile};
use super::servers::{Server, ServerId};
use super::ties::{self, Tie};
use crate::discovery::naming::Verdict;
use crate::discovery::thresholds::{CORROBORATED, MIN_LOG_ODDS, SURE_ODDS};
use crate::model::Block;

/// A group is compared with this many others for each router or tie, which keeps the work linear.
const CANDIDATES: usize = 8;

/// Fewer servers are not worth a core of their own.
const SERVERS_PER_CORE: usize = 500;

/// A group is known by one of its servers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct GroupId(pub(super) usize);

/// Which servers are one node. Each list has the group of each server, at one stage of the joining.
pub(super) struct Clustering {
    /// After the joins that are beyond doubt.
    sure: Vec<GroupId>,
    /// After those by routers and ties.
    direct: Vec<GroupId>,
    all: Vec<GroupId>,
    /// By group, without labels. A number that is no group's has an empty profile.
    pub(super) profiles: Vec<Profile<'static>>,
}

impl Clustering {
    pub(super) fn of(evidence: &ServiceEvidence<'_>, servers: &[Server<'_>]) -> Self {
        let mut shared = exchange_blocks(evidence);
        // A trial run shows which routers and blocks lead to several nodes. Those then join nothing.
        let trial = Groups::of(evidence, servers).join_in_stages(&shared);
        let known = shared.len();
        shared.extend(trial.destinations().shared());
        if shared.len() == known {
            trial
        } else {
            Groups::of(evidence, servers).join_in_stages(&shared)
        }
    }

    pub(super) fn destinations(&self) -> Destinations {
        Destinations::of(self.profiles.iter().map(Profile::elements))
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

    /// What routers and RTTs say of two servers. A block alone is too weak to teach a naming scheme.
    pub(super) fn compare(&self, a: ServerId, b: ServerId) -> Verdict {
        let [ours, theirs] = [a, b].map(|server| &self.profiles[self.all[server.0].0]);
        let traced = ours.routers.total().min(theirs.routers.total());
        let unknown = match ours.has_discs() && theirs.has_discs() {
            true => Verdict::MayBeOnePlace,
            false => Verdict::Unknown,
        };
        match ours.distance_to(theirs) {
            _ if self.direct[a.0] == self.direct[b.0] => Verdict::Together,
            _ if self.all[a.0] == self.all[b.0] => unknown,
            Distance::Apart => Verdict::Apart,
            _ if ours.shares_its_catchment_with(theirs) => Verdict::Together,
            _ if traced > CORROBORATED => Verdict::Apart,
            Distance::MayBeOnePlace if traced == 0 => unknown,
            _ => Verdict::ProbablyApart,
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
}

impl<'a> Groups<'a> {
    fn of(evidence: &ServiceEvidence<'_>, servers: &[Server<'a>]) -> Self {
        let mut users = FxHashMap::<PathElement, usize>::default();
        let profile_of =
            |server: &Server<'a>| Profile::of(evidence, &server.members, server.labels.clone());
        let mut profiles: Vec<_> = servers
            .par_iter()
            .with_min_len(SERVERS_PER_CORE)
            .map(profile_of)
            .collect();
        for (profile, ties) in profiles.iter_mut().zip(ties::find(evidence, servers)) {
            profile.ties.extend(ties);
            for (element, _) in profile
                .routers
                .counts()
                .filter(|(element, _)| is_private(element))
            {
                *users.entry(element).or_default() += 1;
            }
        }
        // A private router that only one server showed would dilute the mix and tell nothing.
        let tells = |element: &PathElement| users.get(element).is_none_or(|&servers| servers > 1);
        for (profile, server) in profiles.iter_mut().zip(servers) {
            if !profile.routers.counts().all(|(element, _)| tells(&element)) {
                let sightings = evidence.sightings(&server.members);
                profile.routers = Mix::of(sightings, |sighting| routers_of(sighting).filter(tells));
            }
        }
        Self {
            sets: UnionFind::new(servers.len()),
            profiles,
        }
    }

    fn join_in_stages(mut self, shared: &Shared) -> Clustering {
        let candidates = &mut self.candidates();
        Clustering {
            sure: self.join_all(candidates, shared, Admitted::Direct, SURE_ODDS.ln()),
            direct: self.join_all(candidates, shared, Admitted::Direct, MIN_LOG_ODDS.get()),
            all: self.join_all(candidates, shared, Admitted::All, MIN_LOG_ODDS.get()),
            profiles: self
                .profiles
                .into_iter()
                .map(Profile::without_labels)
                .collect(),
        }
    }

    /// In each round every group proposes its best partner, and the best proposals go first.
    fn join_all(
        &mut self,
        candidates: &mut Candidates,
        shared: &Shared,
        admitted: Admitted,
        needed: f64,
    ) -> Vec<GroupId> {
        let log_odds = |groups: &Self, a: usize, b: usize| {
            let log_odds = groups.profiles[a].log_odds(&groups.profiles[b], shared, admitted);
            log_odds.filter(|&log_odds| log_odds > needed)
        };
        loop {
            let mut proposals = Vec::new();
            for (a, candidates) in candidates.lists.iter().enumerate() {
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
            match candidates.is_complete {
                true => candidates.follow_joins(&mut self.sets),
                false => *candidates = self.candidates(),
            }
        }
    }

    fn candidates(&self) -> Candidates {
        let destinations = Destinations::of(self.profiles.iter().map(Profile::elements));
        let mut holders = FxHashMap::<Tie, GroupList>::default();
        for (group, profile) in self.profiles.iter().enumerate() {
            for &tie in &profile.ties {
                holders.entry(tie).or_default().push(group);
            }
        }
        let of_group = |(group, profile): (usize, &Profile<'_>)| {
            let elements = profile.elements();
            let users = elements
                .flat_map(|(element, _)| destinations.groups(element).iter().take(CANDIDATES));
            let tied = profile
                .ties
                .iter()
                .flat_map(|tie| holders[tie].iter().take(CANDIDATES));
            let mut candidates =
                GroupList::from_iter(users.map(|user| user.0).chain(tied.copied()));
            candidates.sort_unstable();
            candidates.dedup();
            candidates.retain(|other| *other != group);
            candidates
        };
        let most_holders = holders.values().map(GroupList::len).max().unwrap_or(0);
        Candidates {
            lists: self.profiles.iter().enumerate().map(of_group).collect(),
            is_complete: most_holders.max(destinations.most_groups()) <= CANDIDATES,
        }
    }
}

type GroupList = SmallVec<[usize; 12]>;

/// For each group, the others that it has a path element or a tie in common with.
struct Candidates {
    lists: Vec<GroupList>,
    /// None was left out for the limit of [`CANDIDATES`], so no join can bring up a new one.
    is_complete: bool,
}

impl Candidates {
    fn follow_joins(&mut self, sets: &mut UnionFind<usize>) {
        for group in 0..self.lists.len() {
            let root = sets.find_mut(group);
            if root != group {
                let list = std::mem::take(&mut self.lists[group]);
                self.lists[root].extend(list);
            }
        }
        for (group, list) in self.lists.iter_mut().enumerate() {
            list.iter_mut()
                .for_each(|other| *other = sets.find_mut(*other));
            list.sort_unstable();
            list.dedup();
            list.retain(|other| *other != group);
        }
    }
}

fn is_private(element: &PathElement) -> bool {
    matches!(element, PathElement::Private(..))
}
