//! `masquerade` and `unlisted`: nodes that the operator's list does not account for.

use std::collections::{BTreeMap, BTreeSet};

use super::{Case, Kind};
use crate::discovery::naming::Likeness;
use crate::discovery::score::{How, Outcome};
use crate::discovery::{Basis, Node, Reason};
use crate::model::{Block, TruthEntry, is_public, some_of};

/// With this many vantage points, a node's own style has had the chance to count as the service's.
const ESTABLISHED_VANTAGE_POINTS: usize = 3;

/// However many vantage points it has, a name is the exception if this many nodes follow one scheme.
const NODES_FOR_EACH_EXCEPTION: usize = 3;

fn is_named(node: &Node) -> bool {
    !matches!(node.basis, Basis::Router | Basis::Times)
}

/// Whether the list has this node. A place alone vouches only for the one node that it was matched to.
fn is_listed(case: &Case<'_>, index: usize) -> bool {
    let Some(found) = case.score.as_ref().map(|score| score.matches[index]) else {
        return false;
    };
    found.entry.is_some_and(|(entry, how)| match how {
        How::Place => {
            found.outcome != Outcome::Overcount
                && (entry.identifiers.is_empty() || is_named(&case.discovery.nodes[index]))
        }
        _ => true,
    })
}

/// For each node, whether its name, or the lack of one, shows that it is not the operator's.
pub(super) fn strangers(case: &Case<'_>) -> Vec<bool> {
    let nodes = &case.discovery.nodes;
    let names_of = |node: &Node| {
        node.identifiers
            .iter()
            .map(ToString::to_string)
            .collect::<Vec<_>>()
    };
    let mut known = case.reference.names.clone();
    known.extend(
        (0..nodes.len())
            .filter(|&index| is_listed(case, index))
            .flat_map(|index| names_of(&nodes[index])),
    );
    let by_reference = (!known.is_empty()).then(|| Likeness::of(&known));
    let named_witnesses: usize = nodes
        .iter()
        .filter(|node| is_named(node))
        .map(|node| node.seen_from.len())
        .sum();
    let in_scheme: Vec<&Node> = nodes
        .iter()
        .filter(|node| matches!(node.basis, Basis::Rule | Basis::InferredRule))
        .collect();
    let scheme = Likeness::of(
        &in_scheme
            .iter()
            .flat_map(|node| names_of(node))
            .collect::<Vec<_>>(),
    );
    let scheme_prevails = scheme.has_words()
        && in_scheme.len()
            >= NODES_FOR_EACH_EXCEPTION
                * nodes
                    .iter()
                    .filter(|node| node.basis == Basis::Identifier)
                    .count();
    let is_stranger = |(index, node): (usize, &Node)| {
        let sightings = || {
            node.members
                .iter()
                .map(|&member| &case.service.sightings[member])
        };
        let router_known = sightings()
            .filter_map(|sighting| case.reference.knows_router(sighting))
            .max();
        if is_listed(case, index) || router_known == Some(true) {
            return false;
        }
        if !is_named(node) {
            // Without a list, it is the lack of a name that must be the exception.
            let others_are_named =
                by_reference.is_some() || named_witnesses >= node.seen_from.len();
            let asked = sightings()
                .any(|sighting| sighting.is_anonymous() || !sighting.identifiers.is_empty());
            let listed_routers = case.score.is_some() && router_known == Some(false);
            return asked && (others_are_named || listed_routers);
        }
        let names = names_of(node);
        match &by_reference {
            Some(likeness) => {
                !names.iter().any(|name| likeness.admits(name))
                    && (node.basis != Basis::Rule || !has_provider_peers(case, index))
            }
            None if node.foreign => true,
            None if scheme_prevails && node.basis == Basis::Identifier => {
                !names.iter().any(|name| scheme.admits(name))
            }
            None if node.seen_from.len() >= ESTABLISHED_VANTAGE_POINTS
                || node.basis != Basis::Identifier
                || nodes.len() > 2 * ESTABLISHED_VANTAGE_POINTS =>
            {
                false
            }
            // Among so few nodes, only words that all the others share make a scheme.
            None => {
                let others: Vec<&Node> = nodes
                    .iter()
                    .filter(|other| is_named(other) && other.name != node.name)
                    .collect();
                let likeness = Likeness::of(
                    &others
                        .iter()
                        .flat_map(|other| names_of(other))
                        .collect::<Vec<_>>(),
                );
                others.len() > 1
                    && likeness.has_words()
                    && !names.iter().any(|name| likeness.admits(name))
            }
        }
    };
    nodes.iter().enumerate().map(is_stranger).collect()
}

/// A and J root list their NSIDs, which look nothing like their CHAOS names. The rules know both.
fn has_provider_peers(case: &Case<'_>, index: usize) -> bool {
    let ruled = case
        .discovery
        .nodes
        .iter()
        .enumerate()
        .filter(|(other, node)| *other != index && node.basis == Basis::Rule);
    case.discovery.provider.is_some() && ruled.count() > 0
}

pub(super) fn check(case: &mut Case<'_>, strangers: &[bool]) {
    let discovery = case.discovery;
    let mut open = vec![Vec::new(); discovery.nodes.len()];
    for (member, _) in case.open() {
        if let Some(node) = case.node_of[member] {
            open[node].push(member);
        }
    }
    for (index, node) in discovery.nodes.iter().enumerate() {
        let members = std::mem::take(&mut open[index]);
        if members.is_empty() {
            continue;
        }
        if strangers[index] && node.routers.iter().any(|&router| is_public(router)) {
            masquerade(case, &members);
        } else if strangers[index] && is_named(node) {
            let names = some_of(&node.identifiers, 3);
            case.report(
                Kind::Interception,
                &members,
                vec![format!(
                    "the name {names} is not the operator's, and no trace shows a node behind it"
                )],
            );
        } else if is_named(node) {
            unlisted(case, index, &members);
        }
    }
    // The merger sets a foreign name with one vantage point aside, even behind a router of its own.
    let known: BTreeSet<Block> = discovery
        .nodes
        .iter()
        .flat_map(|node| &node.routers)
        .map(|&router| Block::of(router))
        .collect();
    let mut by_block: BTreeMap<Block, BTreeSet<usize>> = BTreeMap::new();
    for aside in discovery
        .set_aside
        .iter()
        .filter(|aside| matches!(aside.reason, Reason::ForeignName | Reason::OtherProvider))
    {
        let sighting = &case.service.sightings[aside.sighting];
        let unknown = sighting
            .routers()
            .iter()
            .find(|&&router| is_public(router) && !known.contains(&Block::of(router)));
        if let Some(&router) = unknown.filter(|_| {
            !case.claimed[aside.sighting] && case.reference.knows_router(sighting) != Some(true)
        }) {
            by_block
                .entry(Block::of(router))
                .or_default()
                .insert(aside.sighting);
        }
    }
    for members in by_block.into_values() {
        masquerade(case, &Vec::from_iter(members));
    }
}

fn masquerade(case: &mut Case<'_>, members: &[usize]) {
    let sightings = || {
        members
            .iter()
            .map(|&member| &case.service.sightings[member])
    };
    let names: BTreeSet<_> = sightings()
        .flat_map(|sighting| sighting.identifiers)
        .collect();
    let routers: BTreeSet<_> = sightings()
        .flat_map(|sighting| sighting.routers())
        .collect();
    let against = match (case.score.is_some(), case.reference.has_baseline) {
        (true, _) => "in no entry of the list",
        (false, true) => "not in the earlier run",
        (false, false) => {
            "before no named node; with no list, this may be a node of the operator's that is set up differently"
        }
    };
    let evidence = vec![
        match names.is_empty() {
            true => "it answers without an identifier".to_owned(),
            false => format!(
                "its name {} is foreign to the operator's scheme",
                some_of(names, 3)
            ),
        },
        format!("its router {} is {against}", some_of(routers, 3)),
        match sightings().any(|sighting| sighting.zone().is_some_and(|zone| zone.soa.is_some())) {
            true => "nothing in its zone data differs from the honest nodes'".to_owned(),
            false => "its zone data was not seen, so this may be a hijack too".to_owned(),
        },
    ];
    case.report(Kind::Masquerade, members, evidence);
}

/// Whether an entry has more nodes than instances, not counting those that a finding explains: a hijacker
/// that copies a name does not make its owner unlisted.
fn is_overfull(case: &Case<'_>, entry: &TruthEntry) -> bool {
    let is_of_entry = |&node: &usize| {
        let found = case
            .score
            .as_ref()
            .and_then(|score| score.matches[node].entry);
        found.is_some_and(|(other, _)| std::ptr::eq(other, entry))
    };
    let open = case.open().filter_map(|(member, _)| case.node_of[member]);
    open.filter(is_of_entry).collect::<BTreeSet<_>>().len() > entry.instances
}

fn unlisted(case: &mut Case<'_>, index: usize, members: &[usize]) {
    let Some(found) = case.score.as_ref().map(|score| score.matches[index]) else {
        return;
    };
    let node = &case.discovery.nodes[index];
    let names = some_of(&node.identifiers, 3);
    let line = match (found.outcome, found.entry, &node.place) {
        (Outcome::Overcount, Some((entry, How::Identifier)), _) if node.twin && is_overfull(case, entry) => {
            format!("{names} answers in two places, and the list has only {}", entry.name)
        }
        (Outcome::Extra, _, _) if node.seen_from.len() == 1 && !names.contains(char::is_alphabetic) => {
 return case.note("some names of digits alone, with one vantage point and no entry: any stranger's would look the same"); }
 (Outcome::Extra, _, _) if case.reference.lists_names => format!("{names} fits the operator's naming, but no entry of the list has it"),
        (Outcome::Extra, _, Some(place)) if case.reference.lists_places => {
            format!("{names} fits the operator's naming, but the list has no entry near {}", place.label())
        }
        (Outcome::Extra, _, _) if members.iter().any(|&member| case.reference.knows_router(&case.service.sightings[member]) == Some(false)) => {
            format!("{names} fits the operator's naming, but no entry of the list has its router")
        }
        (Outcome::Extra, _, _) => return case.note("some nodes against the list, which has no identifier, router or place to compare them by"),
        _ => return,
    };
    case.report(Kind::Unlisted, members, vec![line]);
}
