//! How sure the count is: the nodes that are real and proven apart, and those that there may be besides.
//!
//! The nodes are taken in turn, the most seen first. One is proven if it is real, and the [score](Score)
//! gives long odds against its being part of any that was proven before it.

use std::cmp::Reverse;

use super::cluster::related_groups;
use super::evidence::{Admitted, Score};
use super::explain::Described;
use super::mix::Shared;
use super::{Draft, Drafts};
use crate::discovery::latency::Neighbours;
use crate::discovery::locate::Place;
use crate::discovery::thresholds::{CORROBORATED, HIGH_ODDS, SURE_ODDS};
use crate::discovery::{Basis, Bounds, Confidence, Node};

/// Besides the nodes that it has something in common with, a node is compared with this many that have
/// routers and as many that have none. The least seen are taken, since the least tells them from it.
const RIVALS: usize = 200;

/// Sets the confidence of each node.
pub(super) fn judge(
    nodes: &mut [Described<'_>],
    drafts: &Drafts,
    neighbours: &Neighbours,
) -> Bounds {
    for Described { node, profile, .. } in nodes.iter_mut() {
        let is_certain = |place: &&Place| place.is_claimed() && place.conflict.is_none();
        profile.town = node.place.as_ref().filter(is_certain).map(|at| at.position);
    }
    let mut order: Vec<usize> = (0..nodes.len()).collect();
    order.sort_by_key(|&index| {
        let Described { node, profile, .. } = &nodes[index];
        (
            profile.has_learned_name() && profile.town.is_none(),
            Reverse(node.seen_from.len()),
            node.basis == Basis::Router,
            profile.anchor,
        )
    });
    let related = related_groups(nodes.iter().map(|one| &one.profile));
    let (mut traced, mut untraced) = (Vec::new(), Vec::new());
    for index in order {
        nodes[index].node.confidence = Some(Confidence::Low);
        if nodes.len() > 1 && !is_real(&nodes[index], neighbours) {
            continue;
        }
        let is_proven = |other: &&usize| nodes[**other].node.is_proven;
        let proven_relatives = related[index].iter().filter(is_proven);
        let rivals = [&traced, &untraced].map(|proven| proven.iter().rev().take(RIVALS));
        let score_against = |other: usize| {
            let [ours, theirs] = [index, other].map(|one| &nodes[one].profile);
            Score::of(ours, theirs, &Shared::default(), Admitted::All)
        };
        let (mut closest, mut log_odds) = (None, f64::NEG_INFINITY);
        for &other in proven_relatives.chain(rivals.into_iter().flatten()) {
            let own = score_against(other).log_odds();
            if closest.is_none() || own > log_odds {
                (closest, log_odds) = (Some(other), own);
            }
            if log_odds > -SURE_ODDS.ln() {
                break;
            }
        }
        let rival = closest.map(|other| (other, score_against(other).explain()));
        let Described { node, profile, .. } = &mut nodes[index];
        node.rival = rival;
        if log_odds <= -SURE_ODDS.ln() {
            node.is_proven = true;
            node.confidence = Some(confidence(node, log_odds));
            match profile.routers.total() {
                0 => untraced.push(index),
                _ => traced.push(index),
            }
        }
    }
    let proven = traced.len() + untraced.len();
    let within = |one: &Draft| one.doubtful_joins + one.hidden_nodes + one.blocks_joined_by_rtts;
    let besides = drafts.unresolved_blocks + drafts.possible_others;
    Bounds {
        has_hidden_nodes: drafts.all.iter().any(|draft| draft.hidden_nodes > 0),
        at_least: proven.max(nodes.len().min(1)),
        at_most: nodes.len() + drafts.all.iter().map(within).sum::<usize>() + besides,
    }
}

/// One vantage point can show a node that is not there: by an interceptor, or by a wrong position.
/// Two that one owner moved together can too, so a node that rests on positions alone takes more.
fn is_real(described: &Described<'_>, neighbours: &Neighbours) -> bool {
    let node = &described.node;
    // Boxes of one make answer from everywhere at once, and a foreign name may be anyone's.
    let has_no_place = described.profile.anchor.is_none() && !described.profile.discs.is_empty();
    if node.foreign || has_no_place && !described.is_vouched {
        return false;
    }
    if described.rests_on_positions && !neighbours.are_few() {
        return node.seen_from.len() > CORROBORATED
            && neighbours.are_common_in_their_town(&node.discs());
    }
    // A node by RTTs lists only its nearest vantage points, but further ones support it.
    node.seen_from.len() >= CORROBORATED
        || described.is_vouched
        || node.basis == Basis::Times && !neighbours.are_few()
}

fn confidence(node: &Node, log_odds: f64) -> Confidence {
    // Two vantage points may share an interceptor or a wrong position, so without a rule it takes three.
    let needed = CORROBORATED + usize::from(node.basis != Basis::Rule || node.twin);
    match node.seen_from.len() {
        _ if node.foreign => Confidence::Low,
        count if count >= needed && log_odds <= -HIGH_ODDS.ln() => Confidence::High,
        _ => Confidence::Medium,
    }
}
