//! The one score: the odds that two groups of servers are one node.
//!
//! Each kind of evidence gives at most one [`Factor`], and the factors are multiplied. For example, two
//! servers that a rule ties (12 to 1) and that three vantage points each reach through a router of their
//! own (1 to 20) are two nodes, but the odds are too near to even to be sure.

mod names;
mod routers;
mod rtts;
mod turns;

use std::hash::Hash;

use rustc_hash::FxHashMap;

use super::ServiceEvidence;
use super::mix::Shared;
use super::profile::{Profile, Strength, Tie, TieKind};
use super::servers::Server;

/// Longer odds would claim a precision that the model lacks.
const MAX_SHOWN_ODDS: f64 = 1000.0;

/// What one kind of evidence says of two groups.
#[derive(Clone, Copy)]
struct Factor {
    /// Positive for one node, and negative for two.
    log_odds: f64,
    /// It tells the groups apart. Whatever they have in common is then a carrier's router or a common name.
    separates: bool,
    reason: &'static str,
}

impl Factor {
    fn weighing(log_odds: f64, reason: &'static str) -> Option<Self> {
        (log_odds != 0.0).then_some(Self {
            log_odds,
            separates: false,
            reason,
        })
    }

    fn separating(log_odds: f64, reason: &'static str) -> Option<Self> {
        Some(Self {
            log_odds,
            separates: true,
            reason,
        })
    }
}

/// Which evidence may join two groups.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Admitted {
    /// Routers and strong ties.
    Direct,
    /// Also blocks, the hops before silent routers, and a weak tie by itself.
    All,
}

/// Two groups, and what several kinds of evidence need to know of them.
struct Pair<'p> {
    a: &'p Profile<'p>,
    b: &'p Profile<'p>,
    shared: &'p Shared,
    admitted: Admitted,
    /// Not counting the vantage points that are sprayed over both.
    share_a_router: bool,
    /// The log odds by the routers of the other vantage points, if a few are sprayed over both.
    without_sprayed: Option<f64>,
}

impl Pair<'_> {
    fn tie(&self, kind: TieKind) -> Option<Strength> {
        let common = self.a.ties.intersection(&self.b.ties);
        let common = common.filter(|tie| tie.kind == kind);
        let is_admitted = |strength: &Strength| {
            *strength == Strength::Strong || self.admitted == Admitted::All || self.share_a_router
        };
        common.map(|tie| tie.strength).max().filter(is_admitted)
    }
}

pub(super) struct Score([Option<Factor>; 4]);

impl Score {
    /// `shared` holds the routers and blocks that are known to lead to several nodes.
    pub(super) fn of(
        a: &Profile<'_>,
        b: &Profile<'_>,
        shared: &Shared,
        admitted: Admitted,
    ) -> Self {
        let without_sprayed = routers::without_sprayed(a, b, shared);
        let pair = Pair {
            a,
            b,
            shared,
            admitted,
            share_a_router: without_sprayed.is_none() && a.routers.overlaps(&b.routers, shared),
            without_sprayed,
        };
        let by_names = names::weigh(&pair);
        let is_tied = |factor: Option<Factor>| factor.is_some_and(|factor| factor.log_odds > 0.0);
        let by_turns = turns::weigh(&pair, is_tied(by_names));
        let by_rtts = rtts::weigh(&pair, is_tied(by_names) || is_tied(by_turns));
        let mut factors = [by_names, by_turns, by_rtts, None];
        let for_one_node = |factor: &Factor| factor.log_odds.max(0.0);
        let of_ties = factors.iter().flatten().map(for_one_node).sum();
        factors[3] = routers::weigh(&pair, of_ties);
        if factors.iter().flatten().any(|factor| factor.separates) {
            factors = factors.map(|factor| factor.filter(|factor| factor.log_odds < 0.0));
        }
        Self(factors)
    }

    pub(super) fn log_odds(&self) -> f64 {
        self.0.iter().flatten().map(|factor| factor.log_odds).sum()
    }

    /// The factors in words, the strongest against one node first.
    pub(super) fn explain(&self) -> String {
        let mut factors: Vec<&Factor> = self.0.iter().flatten().collect();
        factors.sort_by(|a, b| a.log_odds.total_cmp(&b.log_odds));
        let describe = |factor: &Factor| {
            let side = if factor.log_odds < 0.0 {
                "two nodes"
            } else {
                "one"
            };
            let odds = factor.log_odds.abs().exp().min(MAX_SHOWN_ODDS);
            format!("{} ({odds:.0} to 1 for {side})", factor.reason)
        };
        match factors.first() {
            None => "no evidence tells them apart".to_owned(),
            Some(first) if first.log_odds.is_infinite() => first.reason.to_owned(),
            Some(_) => Vec::from_iter(factors.into_iter().map(describe)).join("; "),
        }
    }
}

/// The ties of each server.
pub(super) fn ties(evidence: &ServiceEvidence<'_>, servers: &[Server<'_>]) -> Vec<Vec<Tie>> {
    let mut ties = vec![Vec::new(); servers.len()];
    add_ties(&mut ties, TieKind::Name, names::ties(evidence, servers));
    add_ties(&mut ties, TieKind::Turns, turns::ties(evidence, servers));
    add_ties(&mut ties, TieKind::Town, rtts::ties(evidence, servers));
    ties
}

/// Takes servers, each with a cause. Those with equal causes get equal ties.
fn add_ties<Cause: Hash + Eq>(
    ties: &mut [Vec<Tie>],
    kind: TieKind,
    causes: Vec<(usize, Cause, Strength)>,
) {
    let mut numbers = FxHashMap::default();
    for (server, cause, strength) in causes {
        let next = numbers.len();
        let number = *numbers.entry(cause).or_insert(next);
        ties[server].push(Tie {
            kind,
            strength,
            number,
        });
    }
}
