//! How sure the count is: the nodes that are real and proven apart, and those that there may be besides.
//!
//! The nodes are taken in turn, the most seen first. One is proven if it is real, and the odds are long
//! against its being part of any that was proven before it.

use super::Drafts;
use super::explain::Described;
use super::mix::Shared;
use super::servers::contradict;
use crate::discovery::latency::anchor;
use crate::discovery::locate::PlaceSource;
use crate::discovery::thresholds::{
    CORROBORATED, HIGH_ODDS, ODDS_OF_STRONG_TIE, SURE_ODDS, WRONG_POSITION_SHARE,
};
use crate::discovery::{Basis, Bounds, Confidence, Node};
use crate::model::{Disc, METRO_KM, Position, is_public};

/// What can tell a node from the others, worked out once.
struct Marks<'a> {
    described: &'a Described<'a>,
    anchor: Option<Disc>,
    /// Where its name says that it is.
    named_place: Option<Position>,
}

/// Sets the confidence of each node. `unconfirmed` counts the rare names that were set aside on a guess.
pub(super) fn judge(nodes: &mut [Described<'_>], drafts: &Drafts, unconfirmed: usize) -> Bounds {
    let marks = Vec::from_iter(nodes.iter().map(Marks::of));
    let mut order = Vec::from_iter(0..nodes.len());
    order.sort_by_key(|&index| {
        let node = &nodes[index].node;
        (
            node.foreign,
            std::cmp::Reverse(node.seen_from.len()),
            node.basis == Basis::Router,
            marks[index].anchor,
        )
    });
    let mut proven: Vec<usize> = Vec::new();
    let mut confidences = vec![Confidence::Low; nodes.len()];
    for index in order
        .into_iter()
        .filter(|&index| is_real(&nodes[index]) || nodes.len() == 1)
    {
        let mut worst = f64::NEG_INFINITY;
        for &other in &proven {
            worst = worst.max(marks[index].log_odds_of_being(&marks[other]));
            if worst > -SURE_ODDS.ln() {
                break;
            }
        }
        if worst <= -SURE_ODDS.ln() {
            proven.push(index);
            confidences[index] = confidence(&nodes[index].node, worst);
        }
    }
    for (described, confidence) in nodes.iter_mut().zip(confidences) {
        described.node.confidence = Some(confidence);
    }
    for &index in &proven {
        nodes[index].node.is_proven = true;
    }
    let doubtful_joins = drafts
        .all
        .iter()
        .map(|draft| draft.doubtful_joins + draft.blocks_joined_by_rtts);
    let besides = drafts.unresolved_blocks + drafts.doubtful_places + unconfirmed;
    Bounds {
        at_least: proven.len().max(nodes.len().min(1)),
        at_most: nodes.len() + doubtful_joins.sum::<usize>() + besides,
    }
}

/// One vantage point can show a node that is not there: by an interceptor, or by a wrong position.
fn is_real(described: &Described<'_>) -> bool {
    let node = &described.node;
    let is_traced = node.routers.iter().any(|&router| is_public(router));
    node.seen_from.len() >= CORROBORATED
        || described.is_vouched
        || is_traced && node.basis != Basis::Router
}

fn confidence(node: &Node, worst_log_odds: f64) -> Confidence {
    // Two vantage points may share an interceptor or a wrong position, so without a rule it takes three.
    let needed = CORROBORATED + usize::from(node.basis != Basis::Rule || node.twin);
    match node.seen_from.len() {
        _ if node.foreign => Confidence::Low,
        count if count >= needed && worst_log_odds <= -HIGH_ODDS.ln() => Confidence::High,
        _ => Confidence::Medium,
    }
}

impl<'a> Marks<'a> {
    fn of(described: &'a Described<'a>) -> Self {
        let place = described.node.place.as_ref();
        let is_named = |source| {
            matches!(
                source,
                PlaceSource::Name | PlaceSource::NameAndTimes | PlaceSource::Exchange
            )
        };
        Self {
            described,
            anchor: anchor(described.node.discs()),
            named_place: place
                .filter(|place| is_named(place.source))
                .map(|place| place.position),
        }
    }

    /// The logarithm of the odds that two nodes are really one. It stops once they are long enough.
    fn log_odds_of_being(&self, other: &Self) -> f64 {
        let (ours, theirs) = (&self.described.profile, &other.described.profile);
        let (our_node, their_node) = (&self.described.node, &other.described.node);
        let differs = |a: Position, b: Position| !a.is_within(2.0 * METRO_KM, b);
        let by_rtts = self
            .anchor
            .zip(other.anchor)
            .is_some_and(|(a, b)| !a.meets(b));
        if by_rtts
            || self
                .named_place
                .zip(other.named_place)
                .is_some_and(|(a, b)| differs(a, b))
        {
            return WRONG_POSITION_SHARE.ln();
        }
        let mut log_odds = 0.0;
        if contradict(&ours.labels, &theirs.labels) {
            if our_node.basis == Basis::Rule && their_node.basis == Basis::Rule {
                return f64::NEG_INFINITY;
            }
            // A word that was taken for a site may name a kind of server instead.
            log_odds -= ODDS_OF_STRONG_TIE.ln();
        } else if ours.labels.iter().any(|a| {
            theirs
                .labels
                .iter()
                .any(|b| a.key() == b.key() && a.reading.finest == b.reading.finest)
        }) {
            log_odds += ODDS_OF_STRONG_TIE.ln();
        }
        if ours.variant != theirs.variant {
            return f64::NEG_INFINITY;
        }
        // One node can have many routers (T2), so routers tell nodes apart only beside identifiers.
        if self.described.tells_its_server
            && other.described.tells_its_server
            && !(our_node.identifiers.is_empty() && their_node.identifiers.is_empty())
        {
            log_odds += ours.routers.log_odds(&theirs.routers, &Shared::default());
            log_odds += ours.log_odds_by_mixing(theirs);
        }
        log_odds
    }
}
