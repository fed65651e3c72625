//! How sure the count is: the nodes that are real and proven apart, and those that there may be besides.
//!
//! The nodes are taken in turn, the most seen first. One is proven if it is real, and the odds are long
//! against its being part of any that was proven before it.

use super::Drafts;
use super::explain::Described;
use super::mix::Shared;
use super::servers::contradict;
use crate::discovery::latency::{Neighbours, anchor};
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
pub(super) fn judge(
    nodes: &mut [Described<'_>],
    drafts: &Drafts,
    neighbours: &Neighbours,
    unconfirmed: usize,
) -> Bounds {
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
        .filter(|&index| is_real(&nodes[index], neighbours) || nodes.len() == 1)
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
        .map(|draft| draft.doubtful_joins + draft.hidden_nodes + draft.blocks_joined_by_rtts);
    let besides = drafts.unresolved_blocks + drafts.doubtful_places + unconfirmed;
    Bounds {
        has_hidden_nodes: drafts.all.iter().any(|draft| draft.hidden_nodes > 0),
        at_least: proven.len().max(nodes.len().min(1)),
        at_most: nodes.len() + doubtful_joins.sum::<usize>() + besides,
    }
}

/// One vantage point can show a node that is not there: by an interceptor, or by a wrong position.
/// Two that one owner moved together can too, so a node that rests on positions alone takes more.
fn is_real(described: &Described<'_>, neighbours: &Neighbours) -> bool {
    let node = &described.node;
    if described.rests_on_positions && !neighbours.are_few() {
        return node.seen_from.len() > CORROBORATED
            && neighbours.are_common_in_their_town(&node.discs());
    }
    let is_traced = node.routers.iter().any(|&router| is_public(router));
    node.seen_from.len() >= CORROBORATED
        || described.is_vouched
        || node.basis == Basis::Times && !neighbours.are_few()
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
        let are_named_apart = contradict(&ours.labels, &theirs.labels);
        let are_ruled = our_node.basis == Basis::Rule && their_node.basis == Basis::Rule;
        if ours.variant != theirs.variant || are_named_apart && are_ruled {
            return f64::NEG_INFINITY;
        }
        // Each server of one node may have a router of its own, and a node may be given a new name.
        let are_named_alike = !are_ruled
            && ours
                .labels
                .iter()
                .any(|a| theirs.labels.iter().any(|b| a.key() == b.key()));
        if are_named_alike || ours.shares_its_catchment_with(theirs) {
            return 0.0;
        }
        let mut log_odds = 0.0;
        if are_named_apart {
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
        // One node can have many routers (T2), so routers tell nodes apart only beside identifiers.
        if self.described.tells_its_server
            && other.described.tells_its_server
            && (self.described.has_servers || other.described.has_servers)
        {
            log_odds += ours.log_odds_by_routers(theirs, &Shared::default());
            log_odds += ours.log_odds_by_mixing(theirs);
        }
        log_odds
    }
}
