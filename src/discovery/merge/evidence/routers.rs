//! Whether two groups are reached through the same routers. [`Mix`](crate::discovery::merge::mix::Mix) has the model.

use std::f64::consts::LN_2;

use super::{Admitted, Factor, Pair};
use crate::discovery::merge::mix::Shared;
use crate::discovery::merge::profile::Profile;
use crate::discovery::thresholds::{
    CORROBORATED, EXCEPTION_SHARE, MAX_ODDS_OF_UPSTREAM, ODDS_OF_A_HINT, ODDS_OF_WEAK_TIE,
};
use crate::model::METRO_KM;

/// `of_ties` are the log odds that other evidence gives for one node.
pub(super) fn weigh(pair: &Pair<'_>, of_ties: f64) -> Option<Factor> {
    let Pair { a, b, shared, .. } = pair;
    let mut log_odds = match pair.without_sprayed {
        Some(log_odds) => log_odds,
        None if pair.admitted == Admitted::All => by_wider_paths(pair, by_routers(a, b, shared)),
        None => by_routers(a, b, shared),
    };
    if log_odds > 0.0 {
        return Factor::weighing(log_odds, "they are reached through the same routers");
    }
    // One node can have many routers (T2), so routers tell nodes apart only beside identifiers. Routers
    // that the same vantage points take in turn do not show two catchments.
    if !a.can_be_told_from(b) || pair.without_sprayed.is_none() && share_their_catchment(a, b) {
        return None;
    }
    let town = |group: &Profile<'_>| group.town.filter(|_| group.labels.is_empty());
    let towns = town(a).zip(town(b));
    if towns.is_some_and(|(a, b)| a.is_within(METRO_KM, b)) {
        // Their names give one town, and each server there may have a router of its own.
        log_odds = log_odds.max(-ODDS_OF_WEAK_TIE.ln());
    }
    if of_ties > 0.0 {
        // Neither one vantage point nor an unfair balancer may split what a tie joins.
        let may_split =
            !pair.share_a_router && a.routers.is_steady(shared) && b.routers.is_steady(shared);
        let least_total = match (a.has_learned_name() && b.has_learned_name(), may_split) {
            // Each server of one node may have a router of its own, so routers never disprove a learned name.
            (true, true) => -ODDS_OF_WEAK_TIE.ln(),
            (true, false) if !pair.share_a_router => ODDS_OF_A_HINT.ln(),
            (false, true) => f64::NEG_INFINITY,
            _ => return None,
        };
        log_odds = log_odds.max((least_total - of_ties).min(0.0));
    }
    Factor::weighing(log_odds, "they are reached through different routers")
}

/// A vantage point that sees both groups is either behind a balancer, or has its packets sprayed over two
/// nodes. It is the latter if each group has more vantage points that keep to it, and to routers of its own.
/// Returns the log odds by those alone.
pub(super) fn without_sprayed(a: &Profile<'_>, b: &Profile<'_>, shared: &Shared) -> Option<f64> {
    let common: Vec<u32> = a.common_points(b).collect();
    if common.is_empty() || 2 * common.len() >= a.points.len().min(b.points.len()) {
        return None;
    }
    let [ours, theirs] = [a, b].map(|group| group.routers.without(&common));
    let are_apart =
        ours.is_steady(shared) && theirs.is_steady(shared) && ours.crossings(&theirs) == 0;
    are_apart.then(|| ours.log_odds(&theirs, shared))
}

/// Servers that were each seen once fall into groups by their routers, also at a single node with
/// many servers. So only a server that came again behind its group's routers speaks for two nodes,
/// and one that came behind the other group's takes several of those back.
fn by_routers(a: &Profile<'_>, b: &Profile<'_>, shared: &Shared) -> f64 {
    let log_odds = a.routers.log_odds(&b.routers, shared);
    if log_odds >= 0.0 {
        return log_odds;
    }
    let crossings = a.routers.crossings(&b.routers) as f64;
    let repeats = (a.repeats + b.repeats + 1) as f64 - crossings / EXCEPTION_SHARE.get();
    log_odds.max(-LN_2 * repeats.max(0.0))
}

fn by_wider_paths(pair: &Pair<'_>, by_routers: f64) -> f64 {
    let Pair { a, b, shared, .. } = pair;
    let mut best = by_routers;
    if a.upstream.overlaps(&b.upstream, shared) {
        let by_upstream = a.upstream.log_odds(&b.upstream, shared);
        best += by_upstream.min(MAX_ODDS_OF_UPSTREAM.ln());
    }
    let by_blocks = a.blocks.log_odds(&b.blocks, shared);
    if by_blocks > 0.0 {
        // A node has several routers in a block, and a few vantage points each take another. But
        // where each group keeps to a router of its own, the block is a carrier's.
        let repeated = a.routers.repeated().log_odds(&b.routers.repeated(), shared);
        best = best.max(by_blocks.min(ODDS_OF_WEAK_TIE.ln()) + repeated.min(0.0));
    }
    best
}

/// Whether many vantage points of either saw the other too.
fn share_their_catchment(a: &Profile<'_>, b: &Profile<'_>) -> bool {
    let common = a.common_points(b).count();
    let larger = a.points.len().max(b.points.len());
    common > CORROBORATED && common as f64 > EXCEPTION_SHARE.get() * larger as f64
}
