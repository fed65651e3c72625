//! `unlisted`: a node whose name fits the operator's, and that no entry of the list accounts for.

use std::collections::{BTreeMap, BTreeSet};

use super::check::{Check, Mark};
use super::context::ServiceAudit;
use super::finding::Kind;
use super::strangers::is_named;
use crate::discovery::Node;
use crate::discovery::score::{How, Match, Outcome};
use crate::model::{TruthEntry, some_of};

/// A node this near to a town may be the entry that the list has misplaced.
const NEAR_TOWN_KM: f64 = 300.0;

pub(super) fn check(audit: &mut ServiceAudit<'_>) {
    let mut by_node: BTreeMap<usize, Vec<usize>> = BTreeMap::new();
    for (index, _) in audit.open() {
        let reason = if audit.score.is_some() {
            "the node that answered could not be identified"
        } else {
            "there is no list (--truth)"
        };
        match audit.node_of[index].filter(|_| audit.score.is_some()) {
            Some(node) => by_node.entry(node).or_default().push(index),
            None => audit.mark(Check::Listing, index, Mark::Unchecked(reason)),
        }
    }
    let matches = audit
        .score
        .as_ref()
        .map(|score| score.matches.clone())
        .unwrap_or_default();
    for (&node, members) in &by_node {
        // A hijacker that copies a name does not make its owner one too many, so only open nodes count.
        let is_overfull = |entry: &TruthEntry| {
            let is_its = |node: &&usize| {
                matches[**node]
                    .entry
                    .is_some_and(|(other, _)| std::ptr::eq(other, entry))
            };
            BTreeSet::from_iter(by_node.keys().filter(is_its)).len() > entry.instances
        };
        match judge(
            audit,
            &audit.discovery.nodes[node],
            matches[node],
            members,
            &is_overfull,
        ) {
            Ok(mark) => audit.mark_all(Check::Listing, members, mark),
            Err(line) => audit.report(
                Kind::Unlisted,
                Check::Listing,
                &audit.names[node].clone(),
                members,
                vec![line],
            ),
        }
    }
}

/// The node's mark, or the evidence that it is unlisted.
fn judge(
    audit: &ServiceAudit<'_>,
    node: &Node,
    found: Match<'_>,
    members: &[usize],
    is_overfull: &dyn Fn(&TruthEntry) -> bool,
) -> Result<Mark, String> {
    let names = some_of(&node.identifiers, 3);
    if let Some((entry, how)) = found.entry {
        if found.outcome == Outcome::Overcount
            && how == How::Identifier
            && node.twin
            && is_overfull(entry)
        {
            return Err(format!(
                "{names} answers in two places, and the list has only {}",
                entry.name
            ));
        }
        return Ok(Mark::Pass(if how == How::Place {
            "the operator's list has an entry at its location"
        } else {
            "the operator's list has its identifier or its router"
        }));
    }
    if !is_named(node) {
        return Ok(Mark::Doubt(
            "it has no identifier, and no entry in the operator's list has its router or its \
             location",
        ));
    }
    if node.seen_from.len() == 1 && !names.contains(char::is_alphabetic) {
        return Ok(Mark::Doubt(
            "its identifier has only digits and only one vantage point saw it, so it could be \
             another party's server",
        ));
    }
    let lead = format!("{names} fits the operator's naming, but");
    let entries = || audit.entries.iter();
    if entries().any(|entry| !entry.identifiers.is_empty()) {
        return Err(format!("{lead} no entry of the list has it"));
    }
    if let Some(place) = node
        .place
        .as_ref()
        .filter(|_| entries().any(|entry| entry.position.is_some()))
    {
        let mut misplaced = entries().filter_map(|entry| entry.town_elsewhere);
        if misplaced.any(|town| town.is_within(place.uncertainty_km + NEAR_TOWN_KM, place.position))
        {
            return Ok(Mark::Doubt(
                "the operator's list has an entry for its city, but with coordinates that are not \
                 in that city",
            ));
        }
        return Err(format!(
            "{lead} the list has no entry near {}",
            place.label()
        ));
    }
    if entries().any(|entry| !entry.routers.is_empty())
        && audit
            .sightings(members)
            .any(|sighting| audit.knows_router(sighting) == Some(false))
    {
        return Err(format!("{lead} no entry of the list has its router"));
    }
    Ok(Mark::Unchecked(
        "the operator's list has no identifier, router or location to compare it with",
    ))
}
