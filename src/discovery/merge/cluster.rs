//! Joins servers into groups: first by name, then by their routers, then by blocks and earlier hops.

use std::collections::BTreeMap;
use std::net::IpAddr;

use petgraph::unionfind::UnionFind;
use rustc_hash::{FxHashMap, FxHashSet};

use super::Case;
use super::mix::{Destinations, Mix, Way};
use super::servers::{Server, add_labels, contradict};
use crate::discovery::Sighting;
use crate::discovery::content::Variant;
use crate::discovery::latency::smallest_discs;
use crate::discovery::naming::{Label, Verdict};
use crate::model::{Block, Disc, is_public};

/// The odds must be a little better than even, so that evidence that says nothing joins nothing.
const MIN_LOG_ODDS: f64 = 0.1;

/// About one probe in fifty reports a wrong position: ln(1/50).
const LOG_ODDS_OF_WRONG_POSITION: f64 = -3.9;

/// A group is compared with this many of each router's main users, which keeps the work linear.
const CANDIDATES_PER_WAY: usize = 8;

/// A silent stretch longer than this hides too many chances to branch.
const MAX_UPSTREAM_GAP: u8 = 2;

/// With this many traced vantage points each, two groups that share no router are not one node.
const WITNESSES_TO_TELL_APART: usize = 3;

/// The ways that a sighting took, at the finest level.
pub(super) fn routers_of<'a>(sighting: &'a Sighting<'_>) -> impl Iterator<Item = Way> + 'a {
    let way = |&router: &IpAddr| match is_public(router) {
        true => Way::Router(router),
        false => Way::Private(router, sighting.witness),
    };
    sighting.routers().iter().map(way)
}

pub(super) fn upstream_of<'a>(sighting: &'a Sighting<'_>) -> impl Iterator<Item = Way> + 'a {
    let trace = sighting
        .trace
        .filter(|trace| (1..=MAX_UPSTREAM_GAP).contains(&trace.gap));
    trace.into_iter().flat_map(|trace| {
        let public = trace.last_hop.iter().filter(|&&hop| is_public(hop));
        public.map(|&hop| Way::Upstream(hop, trace.gap))
    })
}

/// Which servers are one node.
pub(super) struct Clustering {
    /// For each server, the number of its group.
    pub(super) group_of: Vec<usize>,
    /// By group. A number that is no group's has an empty mix.
    pub(super) mixes: Vec<Mix>,
    discs: Vec<Vec<Disc>>,
    /// For each server, its group before blocks and earlier hops had a say.
    by_router: Vec<usize>,
}

/// A group while it grows.
#[derive(Clone, Default)]
struct Group<'a> {
    labels: Vec<Label<'a>>,
    variant: Variant,
    /// The two smallest.
    discs: Vec<Disc>,
    mix: Mix,
}

#[derive(Clone)]
struct Groups<'a> {
    sets: UnionFind<usize>,
    /// Valid at the root of each set.
    groups: Vec<Group<'a>>,
}

impl Clustering {
    pub(super) fn of(case: &Case<'_>, servers: &[Server<'_>]) -> Self {
        let mut groups = Groups::by_name(case, servers);
        let mut shared = FxHashSet::default();
        let fine = |sighting: &Sighting<'_>| routers_of(sighting).collect();
        groups.refine(case, servers, &fine, &mut shared);
        let by_router = (0..servers.len())
            .map(|server| groups.sets.find_mut(server))
            .collect();
        let shared_routers = shared.clone();
        let coarse = |sighting: &Sighting<'_>| {
            let widen = |way| match way {
                Way::Router(router) if !shared_routers.contains(&way) => {
                    Way::Block(Block::of(router))
                }
                _ => way,
            };
            routers_of(sighting)
                .map(widen)
                .chain(upstream_of(sighting))
                .collect()
        };
        groups.set_mixes(case, servers, &coarse);
        shared.extend(groups.destinations().crowded_blocks());
        groups.refine(case, servers, &coarse, &mut shared);
        groups.set_mixes(case, servers, &fine);
        Self {
            group_of: (0..servers.len())
                .map(|server| groups.sets.find_mut(server))
                .collect(),
            by_router,
            discs: groups
                .groups
                .iter()
                .map(|group| group.discs.clone())
                .collect(),
            mixes: groups.groups.into_iter().map(|group| group.mix).collect(),
        }
    }

    /// The servers of each group.
    pub(super) fn groups(&self) -> BTreeMap<usize, Vec<usize>> {
        let mut groups: BTreeMap<usize, Vec<usize>> = BTreeMap::new();
        for (server, &group) in self.group_of.iter().enumerate() {
            groups.entry(group).or_default().push(server);
        }
        groups
    }

    /// What routers and times say of two servers. A block alone is too weak to teach a naming scheme.
    pub(super) fn compare(&self, a: usize, b: usize) -> Verdict {
        let same_router = self.by_router[a] == self.by_router[b];
        let (a, b) = (self.group_of[a], self.group_of[b]);
        let traced = self.mixes[a].total().min(self.mixes[b].total());
        match light_apart(&self.discs[a], &self.discs[b]) {
            _ if same_router => Verdict::Together,
            _ if a == b => Verdict::Unknown,
            2 => Verdict::Apart,
            _ if traced >= WITNESSES_TO_TELL_APART => Verdict::Apart,
            0 if traced == 0 => Verdict::Unknown,
            _ => Verdict::ProbablyApart,
        }
    }
}

/// 2 if two independent pairs of discs cannot meet; 1 if that rests on one vantage point; else 0.
pub(super) fn light_apart(a: &[Disc], b: &[Disc]) -> usize {
    let disjoint = |one: &Disc, others: &[Disc]| {
        !others.is_empty() && others.iter().take(2).all(|other| !one.meets(*other))
    };
    match (a, b) {
        ([a1, a2, ..], [b1, b2, ..]) => 2 * usize::from(!a1.meets(*b1) && !a2.meets(*b2)),
        ([one], others) | (others, [one]) => usize::from(disjoint(one, others)),
        _ => 0,
    }
}

type Ways<'a> = dyn Fn(&Sighting<'_>) -> Vec<Way> + 'a;

impl<'a> Groups<'a> {
    fn by_name(case: &Case<'_>, servers: &[Server<'a>]) -> Self {
        let group = |server: &Server<'a>| {
            let discs = smallest_discs(case.service, server.members.iter().copied());
            Group {
                labels: server.labels.clone(),
                variant: server.variant,
                discs: discs.iter().take(2).map(|&(disc, _)| disc).collect(),
                mix: Mix::default(),
            }
        };
        let mut groups = Self {
            sets: UnionFind::new(servers.len()),
            groups: servers.iter().map(group).collect(),
        };
        let mut first_with = FxHashMap::default();
        for (index, server) in servers.iter().enumerate() {
            for label in &server.labels {
                let first = *first_with
                    .entry((label.key(), server.variant))
                    .or_insert(index);
                let (a, b) = (groups.sets.find_mut(first), groups.sets.find_mut(index));
                if a != b && !contradict(&groups.groups[a].labels, &groups.groups[b].labels) {
                    groups.join(a, b);
                }
            }
        }
        groups
    }

    /// Joins by one level of ways. A trial run first shows which of them lead to several nodes.
    fn refine(
        &mut self,
        case: &Case<'_>,
        servers: &[Server<'_>],
        ways: &Ways<'_>,
        shared: &mut FxHashSet<Way>,
    ) {
        self.set_mixes(case, servers, ways);
        let mut trial = self.clone();
        trial.join_all(shared);
        let known = shared.len();
        shared.extend(trial.destinations().shared());
        if shared.len() == known {
            *self = trial;
        } else {
            self.join_all(shared);
        }
    }

    fn set_mixes(&mut self, case: &Case<'_>, servers: &[Server<'_>], ways: &Ways<'_>) {
        for group in &mut self.groups {
            group.mix = Mix::default();
        }
        // A private router that only one server showed would dilute the mix and tell nothing.
        let mut private: FxHashMap<Way, FxHashSet<usize>> = FxHashMap::default();
        let mut uses = Vec::new();
        for (index, server) in servers.iter().enumerate() {
            for sighting in server
                .members
                .iter()
                .map(|&member| &case.service.sightings[member])
            {
                for way in ways(sighting) {
                    if matches!(way, Way::Private(..)) {
                        private.entry(way).or_default().insert(index);
                    }
                    uses.push((index, way, sighting.witness, sighting.pairing));
                }
            }
        }
        for (server, way, witness, pairing) in uses {
            if private.get(&way).is_none_or(|servers| servers.len() > 1) {
                self.groups[self.sets.find_mut(server)]
                    .mix
                    .add(way, witness, pairing);
            }
        }
    }

    fn destinations(&self) -> Destinations {
        Destinations::of(self.groups.iter().map(|group| &group.mix).enumerate())
    }

    /// In each round every group proposes its best partner, and the best proposals go first.
    fn join_all(&mut self, shared: &FxHashSet<Way>) {
        loop {
            let destinations = self.destinations();
            let mut proposals = Vec::new();
            for (a, group) in self.groups.iter().enumerate() {
                let users = group
                    .mix
                    .counts()
                    .flat_map(|(way, _)| destinations.groups(way).iter().take(CANDIDATES_PER_WAY));
                let mut candidates: Vec<usize> =
                    users.map(|&(b, _)| b).filter(|&b| b != a).collect();
                candidates.sort_unstable();
                candidates.dedup();
                let scored = candidates
                    .into_iter()
                    .filter_map(|b| Some((self.log_odds(a, b, shared)?, a, b)));
                proposals.extend(scored.max_by(|x, y| x.0.total_cmp(&y.0)));
            }
            if proposals.is_empty() {
                return;
            }
            proposals.sort_by(|x, y| y.0.total_cmp(&x.0));
            for (_, a, b) in proposals {
                // Either may have grown since the proposal.
                let (a, b) = (self.sets.find_mut(a), self.sets.find_mut(b));
                if a != b && self.log_odds(a, b, shared).is_some() {
                    self.join(a, b);
                }
            }
        }
    }

    /// The odds that two groups are one node, if they may be and the odds are good enough.
    fn log_odds(&self, a: usize, b: usize, shared: &FxHashSet<Way>) -> Option<f64> {
        let (a, b) = (&self.groups[a], &self.groups[b]);
        if a.variant != b.variant || contradict(&a.labels, &b.labels) {
            return None;
        }
        let by_light = match light_apart(&a.discs, &b.discs) {
            0 => 0.0,
            1 => LOG_ODDS_OF_WRONG_POSITION,
            _ => return None,
        };
        Some(a.mix.log_odds(&b.mix, shared) + by_light).filter(|&log_odds| log_odds > MIN_LOG_ODDS)
    }

    fn join(&mut self, a: usize, b: usize) {
        self.sets.union(a, b);
        let root = self.sets.find_mut(a);
        let other = std::mem::take(&mut self.groups[a + b - root]);
        let group = &mut self.groups[root];
        add_labels(&mut group.labels, &other.labels);
        group.discs.extend(other.discs);
        group.discs.sort_unstable();
        // The same vantage point may have seen both, and must not count as two witnesses.
        group.discs.dedup_by_key(|disc| disc.centre);
        group.discs.truncate(2);
        group.mix.absorb(other.mix);
    }
}
