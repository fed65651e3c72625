//! Decides for each node whether its name, or the lack of one, shows that it is not the operator's.
//!
//! A list or an earlier run gives names to compare with. Without either, the other nodes do.

use super::context::ServiceAudit;
use crate::discovery::naming::Likeness;
use crate::discovery::score::{How, Outcome};
use crate::discovery::{Basis, Node};

/// With this many vantage points, a node's own style has had the chance to count as the service's.
const ESTABLISHED_VANTAGE_POINTS: usize = 3;

/// However many vantage points it has, a name is the exception if this many nodes follow one scheme.
const NODES_FOR_EACH_EXCEPTION: usize = 3;

pub(super) fn is_named(node: &Node) -> bool {
    !matches!(node.basis, Basis::Router | Basis::Times)
}

/// Whether the list has this node. A place alone vouches only for the one node that it was matched to.
pub(super) fn is_listed(audit: &ServiceAudit<'_>, index: usize) -> bool {
    let Some(found) = audit.score.as_ref().map(|score| score.matches[index]) else {
        return false;
    };
    found.entry.is_some_and(|(entry, how)| {
        how != How::Place
            || found.outcome != Outcome::Overcount
                && (entry.identifiers.is_empty() || is_named(&audit.discovery.nodes[index]))
    })
}

fn names_of<'n>(nodes: impl IntoIterator<Item = &'n Node>) -> Vec<String> {
    nodes
        .into_iter()
        .flat_map(|node| &node.identifiers)
        .map(ToString::to_string)
        .collect()
}

/// The list's identifiers and patterns, and those of the earlier run.
pub(super) fn reference_names(audit: &ServiceAudit<'_>) -> Vec<String> {
    let listed = audit
        .entries
        .iter()
        .flat_map(|entry| &entry.identifiers)
        .map(|glob| glob.as_str().to_owned());
    let known = audit
        .known
        .nodes
        .values()
        .flat_map(|node| node.identifiers.keys());
    listed.chain(known.map(ToString::to_string)).collect()
}

/// What the service's names are like.
struct Styles {
    by_reference: Option<Likeness>,
    /// The names that rules read, if they are so many that any other name is the exception.
    prevailing: Option<Likeness>,
    vantage_points_with_names: usize,
}

pub(super) fn find(audit: &ServiceAudit<'_>) -> Vec<bool> {
    let nodes = &audit.discovery.nodes;
    let listed = (0..nodes.len()).filter(|&index| is_listed(audit, index));
    let known = [
        reference_names(audit),
        names_of(listed.map(|index| &nodes[index])),
    ]
    .concat();
    let in_scheme = Vec::from_iter(
        nodes
            .iter()
            .filter(|node| matches!(node.basis, Basis::Rule | Basis::InferredRule)),
    );
    let exceptions = nodes
        .iter()
        .filter(|node| node.basis == Basis::Identifier)
        .count();
    let prevails = |scheme: &Likeness| {
        scheme.has_words() && in_scheme.len() >= NODES_FOR_EACH_EXCEPTION * exceptions
    };
    let styles = Styles {
        by_reference: (!known.is_empty()).then(|| Likeness::of(&known)),
        prevailing: Some(Likeness::of(&names_of(in_scheme.iter().copied()))).filter(prevails),
        vantage_points_with_names: nodes
            .iter()
            .filter(|node| is_named(node))
            .map(|node| node.seen_from.len())
            .sum(),
    };
    (0..nodes.len())
        .map(|index| is_stranger(audit, index, &styles))
        .collect()
}

fn is_stranger(audit: &ServiceAudit<'_>, index: usize, styles: &Styles) -> bool {
    let nodes = &audit.discovery.nodes;
    let node = &nodes[index];
    let sightings = audit.sightings(&node.members);
    let router_is_known = sightings
        .clone()
        .filter_map(|sighting| audit.knows_router(sighting))
        .max();
    let is_known_node = audit
        .known
        .nodes
        .get(&audit.names[index])
        .is_some_and(|known| {
            node.identifiers
                .iter()
                .any(|identifier| known.identifiers.contains_key(identifier))
        });
    if is_listed(audit, index) || router_is_known == Some(true) || is_known_node {
        return false;
    }
    if !is_named(node) {
        // Without a list, it is the lack of a name that must be the exception.
        let others_are_named = styles.by_reference.is_some()
            || styles.vantage_points_with_names >= node.seen_from.len();
        let was_asked = sightings
            .clone()
            .any(|sighting| sighting.is_anonymous() || !sighting.identifiers.is_empty());
        return was_asked
            && (others_are_named || audit.score.is_some() && router_is_known == Some(false));
    }
    let names = names_of([node]);
    let is_unlike = |likeness: &Likeness| !names.iter().any(|name| likeness.admits(name));
    if let Some(likeness) = &styles.by_reference {
        // A and J root list their NSIDs, which look nothing like their CHAOS names. The rules know both.
        let has_peers = nodes
            .iter()
            .filter(|node| node.basis == Basis::Rule)
            .count()
            > 1;
        return is_unlike(likeness)
            && !(node.basis == Basis::Rule && audit.discovery.provider.is_some() && has_peers);
    }
    let others = Vec::from_iter(
        nodes
            .iter()
            .filter(|other| is_named(other) && other.name != node.name),
    );
    if node.foreign {
        return others.iter().any(|other| !other.foreign);
    }
    if node.basis != Basis::Identifier {
        return false;
    }
    if let Some(scheme) = &styles.prevailing {
        return is_unlike(scheme);
    }
    // Among few nodes, only words that all the others share make a scheme.
    let is_small = node.seen_from.len() < ESTABLISHED_VANTAGE_POINTS
        && nodes.len() <= 2 * ESTABLISHED_VANTAGE_POINTS;
    is_small && others.len() > 1 && {
        let likeness = Likeness::of(&names_of(others));
        likeness.has_words() && is_unlike(&likeness)
    }
}
