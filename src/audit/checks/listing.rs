//! `unlisted`: a node whose name fits the operator's, and that no entry of the list accounts for.

use crate::audit::check::Mark;
use crate::audit::evidence::{Evidence, Gap};
use crate::audit::facts::Facts;
use crate::audit::fault::Outcome;
use crate::audit::kind::Kind;
use crate::discovery::score::{self, How};
use crate::discovery::vetting::{Group, Seen, VettedNode};
use crate::model::{TruthEntry, group_by, some_of};

/// A node this near to a town may be the entry that the list has misplaced.
const NEAR_TOWN_KM: f64 = 300.0;

pub(super) fn check<'a>(facts: &Facts<'a>) -> Outcome<'a> {
    if !facts.operator.has_list() {
        return Outcome::marking(facts, |_| Mark::Unchecked("there is no list (--truth)"));
    }
    let mut outcome = Outcome::marking(facts, |seen| match seen.node {
        None => Mark::Unchecked("the node that answered could not be identified"),
        Some(_) => Mark::Unchecked(
            "the operator's list has no identifier, router or location to compare it with",
        ),
    });
    for members in group_by(facts.seen.iter().map(|seen| (seen.node_name(), seen))).values() {
        let Some(node) = members[0].node else {
            continue;
        };
        let mut rivals = Vec::new();
        let gap = match node.matched.and_then(|found| found.entry) {
            Some((entry, how)) => {
                let reason = match how {
                    How::Place => "the operator's list has an entry at its location",
                    _ => "the operator's list has its identifier or its router",
                };
                outcome.mark(members, Mark::Pass(reason));
                rivals = rivals_for_entry(facts, node, entry, how);
                let entry = entry.name.clone();
                (!rivals.is_empty()).then_some(Gap::SecondPlace { entry })
            }
            None => gap_in_list(facts, node, members).unwrap_or_else(|doubt| {
                outcome.mark(members, Mark::Doubt(doubt));
                None
            }),
        };
        if let Some(gap) = gap {
            let evidence = vec![Evidence::Unlisted(node.found.identifiers.clone(), gap)];
            // A hijacker that copies a name does not make its owner one too many.
            let fault = outcome.fail(Kind::Unlisted, &node.name, members, evidence);
            fault.rests_on = rivals;
        }
    }
    outcome
}

/// If the node answers under a listed name in one place too many: the sightings of the other places.
fn rivals_for_entry<'a>(
    facts: &Facts<'a>,
    node: &VettedNode<'_>,
    entry: &TruthEntry,
    how: How,
) -> Group<'a> {
    let is_rival = |other: &VettedNode<'_>| {
        other.name != node.name && other.entry().is_some_and(|its| std::ptr::eq(its, entry))
    };
    let is_extra = node.found.twin
        && how == How::Identifier
        && node.matched.map(|found| found.outcome) == Some(score::Outcome::Overcount)
        && facts.nodes.iter().filter(|other| is_rival(other)).count() >= entry.instances;
    let all = facts.seen.iter().take_while(|_| is_extra);
    all.filter(|seen| seen.node.is_some_and(is_rival)).collect()
}

/// What the list lacks for a node that matches no entry. An error says why that is in doubt.
fn gap_in_list(
    facts: &Facts<'_>,
    node: &VettedNode<'_>,
    members: &[&Seen<'_>],
) -> Result<Option<Gap>, &'static str> {
    let has_letters = some_of(&node.found.identifiers, 3).contains(char::is_alphabetic);
    if !node.is_named() {
        return Err(
            "it has no identifier, and no entry in the operator's list has its router or its \
             location",
        );
    } else if node.found.seen_from.len() == 1 && !has_letters {
        return Err(
            "its identifier has only digits and only one vantage point saw it, so it could be \
             another party's server",
        );
    }
    let entries = || facts.operator.entries.iter();
    if entries().any(|entry| !entry.identifiers.is_empty()) {
        return Ok(Some(Gap::Identifier));
    }
    if let Some(place) = &node.found.place
        && entries().any(|entry| entry.position.is_some())
    {
        let mut misplaced = entries().filter_map(|entry| entry.town_elsewhere);
        let reach = place.uncertainty_km + NEAR_TOWN_KM;
        if misplaced.any(|town| town.is_within(reach, place.position)) {
            return Err(
                "the operator's list has an entry for its city, but with coordinates that are not \
                 in that city",
            );
        }
        return Ok(Some(Gap::Place(place.label())));
    }
    let has_routers = entries().any(|entry| !entry.routers.is_empty());
    let is_behind_other = members.iter().any(|seen| seen.knows_router == Some(false));
    Ok((has_routers && is_behind_other).then_some(Gap::Router))
}

#[cfg(test)]
mod tests {
    use crate::audit::tests::*;

    #[test]
    fn a_node_with_the_operators_naming_and_no_entry_is_unlisted() {
        assert_eq!(
            World::new().verdicts(Check::Listing),
            "unchecked unchecked unchecked"
        );
        let mut world = World::new().list();
        assert_eq!(world.verdicts(Check::Listing), "pass pass pass");
        world.truth.entries.pop();
        assert_eq!(world.findings(), ["notice unlisted: syd-0 syd-1 syd-2"]);
    }
}
