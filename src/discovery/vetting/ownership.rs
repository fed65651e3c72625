//! Decides whether an identifier, or the lack of one, is the operator's.
//!
//! A list or an earlier run gives names to compare with. Without either, the other nodes do. Something
//! near a vantage point can also strip or replace a name, so a masquerader needs a way in of its own.

use std::collections::BTreeSet;
use std::net::IpAddr;

use super::entrance::Entrance;
use super::known::KnownNode;
use super::operator::Operator;
use super::seen::{Excuse, Owner, Seen, VettedNode};
use crate::discovery::naming::Likeness;
use crate::discovery::{Basis, Discovery, Reason, Service};
use crate::model::{Block, Pairing};

/// With this many vantage points, a node's own style has had the chance to count as the service's.
const ESTABLISHED_VANTAGE_POINTS: usize = 3;

/// However many vantage points it has, a name is the exception if this many nodes follow one scheme.
const NODES_FOR_EACH_EXCEPTION: usize = 3;

/// What the service's names are like.
struct Styles<'a> {
    nodes: &'a [VettedNode<'a>],
    /// The names in the list and in earlier runs.
    expected: Option<Likeness>,
    /// The names that rules read, if they are so many that any other name is the exception.
    prevailing: Option<Likeness>,
    /// The rules of the service's provider read the names of several nodes.
    is_ruled: bool,
    vantage_points_with_names: usize,
}

fn names_of<'n>(nodes: impl IntoIterator<Item = &'n VettedNode<'n>>) -> Vec<String> {
    let identifiers = nodes.into_iter().flat_map(|node| &node.found.identifiers);
    identifiers.map(ToString::to_string).collect()
}

pub(super) fn judge_nodes(
    nodes: &mut [VettedNode<'_>],
    service: &Service<'_>,
    discovery: &Discovery,
    operator: &Operator<'_>,
) {
    let styles = Styles::of(nodes, discovery, operator);
    let judge = |node| styles.is_operators(node, service, operator);
    let verdicts: Vec<bool> = nodes.iter().map(judge).collect();
    for (node, is_operators) in nodes.iter_mut().zip(verdicts) {
        node.is_operators = is_operators;
    }
}

impl<'a> Styles<'a> {
    fn of(nodes: &'a [VettedNode<'a>], discovery: &Discovery, operator: &Operator<'_>) -> Self {
        let with = |basis| nodes.iter().filter(move |node| node.found.basis == basis);
        let in_scheme = || with(Basis::Rule).chain(with(Basis::InferredRule));
        let prevails =
            in_scheme().count() >= NODES_FOR_EACH_EXCEPTION * with(Basis::Identifier).count();
        let listed = names_of(nodes.iter().filter(|node| node.is_listed()));
        let expected = [operator.names(), listed].concat();
        let named = nodes.iter().filter(|node| node.is_named());
        Self {
            nodes,
            expected: (!expected.is_empty()).then(|| Likeness::of(&expected)),
            prevailing: prevails
                .then(|| Likeness::of(&names_of(in_scheme())))
                .filter(Likeness::has_words),
            is_ruled: discovery.provider.is_some() && with(Basis::Rule).count() > 1,
            vantage_points_with_names: named.map(|node| node.found.seen_from.len()).sum(),
        }
    }

    fn is_operators(
        &self,
        node: &VettedNode<'_>,
        service: &Service<'_>,
        operator: &Operator<'_>,
    ) -> bool {
        let found = node.found;
        let sightings = || found.members.iter().map(|&index| &service.sightings[index]);
        let knows_router = sightings().map(|one| operator.knows_router(one)).max();
        let is_known = operator.known.nodes.get(&node.name).is_some_and(|known| {
            let mut names = found.identifiers.iter();
            names.any(|name| known.identifiers.contains_key(name))
        });
        if node.is_listed() || knows_router == Some(Some(true)) || is_known {
            return true;
        } else if node.is_named() {
            return self.admits_name(node);
        }
        // Without a list, it is the lack of a name that must be the exception.
        let others_are_named =
            self.expected.is_some() || self.vantage_points_with_names >= found.seen_from.len();
        let has_unlisted_router = operator.has_list() && knows_router == Some(Some(false));
        let was_asked = sightings().any(|one| one.is_anonymous() || !one.identifiers.is_empty());
        !(was_asked && (others_are_named || has_unlisted_router))
    }

    fn admits_name(&self, node: &VettedNode<'_>) -> bool {
        let (found, names) = (node.found, names_of([node]));
        let is_like = |likeness: &Likeness| names.iter().any(|name| likeness.admits(name));
        let others = || {
            let named = self.nodes.iter().filter(|other| other.is_named());
            named.filter(|other| other.name != node.name)
        };
        if let Some(expected) = &self.expected {
            // A and J root list their NSIDs, which look nothing like their CHAOS names. The rules know both.
            return is_like(expected) || found.basis == Basis::Rule && self.is_ruled;
        } else if found.foreign {
            return others().all(|other| other.found.foreign);
        } else if found.basis != Basis::Identifier {
            return true;
        } else if let Some(scheme) = &self.prevailing {
            return is_like(scheme);
        }
        // Among few nodes, only words that all the others share make a scheme.
        let is_small = found.seen_from.len() < ESTABLISHED_VANTAGE_POINTS
            && self.nodes.len() <= 2 * ESTABLISHED_VANTAGE_POINTS;
        if !is_small || others().count() < 2 {
            return true;
        }
        let scheme = Likeness::of(&names_of(others()));
        !scheme.has_words() || is_like(&scheme)
    }
}

/// It judges each answer, since one that the merger could not assign to a node is the most suspect.
/// Returns whether any identifier is known to be the operator's.
pub(super) fn judge_answers(all: &mut [Seen<'_>], operator: &Operator<'_>) -> bool {
    let mut own_entrances = BTreeSet::new();
    let mut has_names = !operator.names().is_empty();
    for seen in all.iter_mut() {
        if has_operators_name(seen, operator) {
            seen.owner = Owner::Operator;
            own_entrances.extend(Entrance::all_of(seen));
            has_names = true;
        }
    }
    for seen in all.iter_mut().filter(|seen| seen.owner != Owner::Operator) {
        let is_foreign = match seen.node {
            Some(node) => !node.is_operators && node.is_named(),
            None => matches!(
                seen.set_aside,
                Some(Reason::ForeignName | Reason::OtherProvider)
            ),
        };
        let lacks_name_among_names = has_names && (is_foreign || seen.is_anonymous());
        let is_at_nameless_foreign_node =
            seen.is_at_foreign_node() && !is_foreign && seen.dns.is_some();
        if lacks_name_among_names || is_at_nameless_foreign_node {
            seen.owner = match excuse(seen, operator, &own_entrances) {
                None => Owner::Masquerader,
                Some(_) if is_foreign => Owner::Interceptor,
                Some(excuse) => Owner::Nameless(excuse),
            };
        }
    }
    // What shows a masquerader holds for its answers that came without a trace too.
    let masqueraders: BTreeSet<_> = (all.iter())
        .filter(|seen| seen.owner == Owner::Masquerader && seen.signs.is_empty())
        .map(|seen| seen.identifiers)
        .collect();
    for seen in all.iter_mut().filter(|one| one.owner == Owner::Interceptor) {
        let is_untraced = seen.node.is_some() && Entrance::of(seen).is_none();
        if is_untraced && masqueraders.contains(seen.identifiers) {
            seen.owner = Owner::Masquerader;
        }
    }
    has_names
}

fn has_operators_name(seen: &Seen<'_>, operator: &Operator<'_>) -> bool {
    match (seen.node, seen.set_aside) {
        _ if seen.identifiers.is_empty() => false,
        (Some(node), _) => node.is_named() && node.is_operators,
        (None, Some(_)) => seen.signs.is_empty() && operator.vouches_for_name(seen),
        (None, None) => true,
    }
}

/// Why an answer without the operator's name shows no node of its own.
fn excuse(
    seen: &Seen<'_>,
    operator: &Operator<'_>,
    own_entrances: &BTreeSet<Entrance>,
) -> Option<Excuse> {
    let Some(entrance) = Entrance::of(seen).filter(|&way| way != Entrance::Adjacent) else {
        return Some(Excuse::NoTrace);
    };
    let known = &operator.known.nodes;
    let earlier = seen.earlier_node().and_then(|name| known.get(name));
    let was_hidden = earlier.is_some_and(|node| node.is_hidden);
    let was_seen_before = match entrance {
        Entrance::Public(router) => {
            // A masquerader on an exchange shares a block with a real node, but not a router.
            let is_in_block = |other: &IpAddr| Block::of(*other) == Block::of(router);
            let has_it = |node: &KnownNode| {
                node.routers.contains_key(&router)
                    || node.identifiers.is_empty() && node.routers.keys().any(is_in_block)
            };
            seen.knows_router == Some(true) && known.values().any(has_it)
        }
        _ => was_hidden,
    };
    let is_shared = Entrance::all_of(seen).any(|way| own_entrances.contains(&way));
    if was_seen_before || is_shared || operator.is_behind_listed_router(seen) {
        return Some(Excuse::OperatorsRouter);
    }
    let has_name = !seen.identifiers.is_empty();
    if was_hidden && !has_name && !operator.has_list() {
        return Some(Excuse::HiddenBefore);
    }
    match (seen.node, entrance) {
        (Some(node), Entrance::Public(_)) if !node.is_operators => None,
        (Some(node), _) if node.is_operators && !node.is_named() => Some(Excuse::LikeOtherNodes),
        _ if seen.pairing == Pairing::Strong && (seen.rtt.is_some() || has_name) => None,
        (None, Entrance::Public(_)) if has_name => None,
        _ => Some(Excuse::TraceOnOtherFlow),
    }
}
