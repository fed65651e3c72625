//! `masquerade`: a server that is not the operator's, by its name, the lack of one, its router or its RTT.
//!
//! The router of a server without a fitting name may be private or silent. An RTT counts against a
//! listed place with 300 km to spare. Positions can be wrong, so that takes two vantage points, or
//! one behind a router of its own. Behind a router that is known to be the real node's, the check
//! is `unchecked`.

use std::collections::BTreeSet;

use super::path;
use crate::audit::check::Mark;
use crate::audit::evidence::Evidence;
use crate::audit::facts::Facts;
use crate::audit::fault::{Fault, Outcome};
use crate::audit::kind::Kind;
use crate::discovery::score::How;
use crate::discovery::vetting::{
    Entrance, Excuse, Group, Owner, Seen, Sign, count_points, points_of,
};
use crate::model::{Block, Disc, Pairing, TruthEntry, group_by};

/// The positions of vantage points and of listed nodes may together be off by this much.
const POSITION_ERROR_KM: f64 = 300.0;

pub(super) fn check<'a>(facts: &Facts<'a>) -> Outcome<'a> {
    let operator = &facts.operator;
    let can_compare = facts.nodes.len() > 1 || operator.has_baseline || operator.has_list();
    let mut outcome = Outcome::marking(facts, |seen| match mark(facts, seen) {
        Mark::Pass(_) if !can_compare => Mark::Unchecked(
            "only one node was seen, and there is no list (--truth) or earlier run (--baseline)",
        ),
        mark => mark,
    });
    report_foreign_servers(facts, &mut outcome);
    report_unlisted_routers(facts, &mut outcome);
    report_impossible_rtts(facts, &mut outcome);
    path::report_signs(facts, &mut outcome, Sign::is_in_name);
    outcome
}

fn mark(facts: &Facts<'_>, seen: &Seen<'_>) -> Mark {
    match seen.owner {
        Owner::Operator => Mark::Pass("its identifier is the operator's"),
        Owner::Masquerader | Owner::Interceptor => Mark::Skipped,
        Owner::Nameless(Excuse::OperatorsRouter) => {
            Mark::Pass("it is behind a router of the operator's")
        }
        Owner::Nameless(Excuse::NoTrace) => Mark::Doubt(
            "some answers have no identifier, and no traceroute shows which node sent them",
        ),
        Owner::Nameless(Excuse::TraceOnOtherFlow) => Mark::Doubt(
            "some answers have no identifier, and a traceroute on a different flow cannot show \
             which node sent them",
        ),
        Owner::Nameless(Excuse::HiddenBefore) => {
            Mark::Doubt("it gave no identifier before either, and its router was not seen then")
        }
        Owner::Nameless(Excuse::LikeOtherNodes) => {
            Mark::Unchecked("it gives no identifier, like many of the service's nodes")
        }
        Owner::Unknown if facts.operator.is_behind_listed_router(seen) => {
            Mark::Pass("its router is in the operator's list")
        }
        Owner::Unknown if seen.is_anonymous() || !seen.identifiers.is_empty() => Mark::Unchecked(
            "no node gives an identifier that distinguishes it from another party's server, and \
             the operator's list has no routers",
        ),
        Owner::Unknown => Mark::Unchecked("no answer to an identifier query was recorded"),
    }
}

fn entrances(group: &[&Seen<'_>]) -> BTreeSet<Entrance> {
    group.iter().filter_map(|seen| Entrance::of(seen)).collect()
}

fn report_masquerade<'o, 'a>(
    outcome: &'o mut Outcome<'a>,
    subject: &str,
    members: &[&'a Seen<'a>],
    mut evidence: Vec<Evidence>,
) -> &'o mut Fault<'a> {
    let has_soa = |seen: &&Seen<'_>| seen.zone().is_some_and(|zone| zone.soa.is_some());
    let was_seen = members.iter().any(has_soa);
    evidence.push(Evidence::ZoneData { was_seen });
    outcome.fail(Kind::Masquerade, subject, members, evidence)
}

fn report_foreign_servers<'a>(facts: &Facts<'a>, outcome: &mut Outcome<'a>) {
    let subject = |seen: &Seen<'_>| match (seen.identifiers.first(), Entrance::of(seen)) {
        (Some(name), _) => name.to_string(),
        (None, Some(Entrance::Public(router))) => Block::of(router).to_string(),
        (None, entrance) => entrance.map_or_else(String::new, |way| way.to_string()),
    };
    let foreign = facts.seen.iter().filter(|s| s.owner == Owner::Masquerader);
    for (subject, members) in group_by(foreign.map(|seen| (subject(seen), seen))) {
        let names = members.iter().flat_map(|seen| seen.identifiers).cloned();
        let evidence = vec![
            Evidence::ForeignIdentifier(names.collect()),
            Evidence::ForeignEntrance {
                entrances: entrances(&members),
                has_list: facts.operator.has_list(),
                has_baseline: facts.operator.has_baseline,
            },
        ];
        report_masquerade(outcome, &subject, &members, evidence);
    }
}

/// The answers that have a name of the operator's, and that no interceptor made.
fn named_answers<'a>(facts: &Facts<'a>) -> impl Iterator<Item = &'a Seen<'a>> {
    let all = facts.seen.iter();
    all.filter(|seen| seen.owner == Owner::Operator && seen.signs.is_empty())
}

/// Finds a listed name behind another router than the list gives for it.
fn report_unlisted_routers<'a>(facts: &Facts<'a>, outcome: &mut Outcome<'a>) {
    let is_ipv4 = facts.service.address.is_ipv4();
    let routed = named_answers(facts).filter_map(|seen| {
        let (entry, how) = seen.node?.matched?.entry?;
        let has_routers = (entry.routers.iter()).any(|net| net.addr().is_ipv4() == is_ipv4);
        let is_routed = has_routers && how == How::Identifier && !seen.routers().is_empty();
        is_routed.then_some((&entry.name, seen))
    });
    for (entry, members) in group_by(routed) {
        let is_listed = |seen: &&Seen<'_>| facts.operator.is_behind_listed_router(seen);
        let (listed, others): (Group<'_>, Group<'_>) = members.into_iter().partition(is_listed);
        let is_balanced = !points_of(&listed).is_disjoint(&points_of(&others));
        // One separate trace may have gone elsewhere than the query.
        let is_sure =
            count_points(&others) > 1 || others.iter().any(|seen| seen.pairing == Pairing::Strong);
        let stayed = |seen: &&Seen<'_>| seen.earlier_node() == seen.node_name();
        let is_renumbered = listed.is_empty() && others.iter().all(stayed);
        if is_renumbered || is_balanced || !is_sure {
            let doubt = "it is behind a router that is not in the operator's list, perhaps after \
                renumbering or a new link";
            outcome.mark(&others, Mark::Doubt(doubt));
            continue;
        }
        let mut evidence = vec![Evidence::UnlistedRouter {
            names: others[0].identifiers.to_vec(),
            entrances: entrances(&others),
            entry: entry.clone(),
        }];
        if listed.is_empty() {
            outcome.fail(
                Kind::Unlisted,
                &format!("router of {entry}"),
                &others,
                evidence,
            );
        } else {
            let entry = entry.clone();
            let subject = format!("copy of {entry}");
            evidence.push(Evidence::StillBehindListedRouter { entry });
            report_masquerade(outcome, &subject, &others, evidence);
        }
    }
}

/// Whether light could have come from the entry's place in time. It could, if either place is not known.
fn could_reach(seen: &Seen<'_>, entry: &TruthEntry) -> bool {
    let places = seen.disc().zip(entry.sure_position());
    places.is_none_or(|(disc, place)| disc.reaches(place, POSITION_ERROR_KM))
}

/// Finds a listed name that answers sooner than light could come from its listed place.
fn report_impossible_rtts<'a>(facts: &Facts<'a>, outcome: &mut Outcome<'a>) {
    let listed = named_answers(facts).filter_map(|seen| {
        let entry = facts.operator.entries_named(seen).next()?;
        Some((&entry.name, (entry, seen)))
    });
    for own in group_by(listed).into_values() {
        let entry = own[0].0;
        let (possible, mut impossible): (Group<'_>, Group<'_>) =
            own.into_iter().map(|(_, seen)| seen).partition(|seen| {
                let mut entries = facts.operator.entries_named(seen);
                entries.any(|entry| could_reach(seen, entry))
            });
        let doubt = "its RTT is too short for its listed place, so a position may be wrong";
        outcome.mark(&impossible, Mark::Doubt(doubt));
        impossible.retain(|seen| !is_misplaced(seen, &possible));
        let Some(&quickest) = impossible.iter().min_by_key(|seen| seen.rtt) else {
            continue;
        };
        // Among many vantage points, several have wrong positions. The merger weighs those.
        let is_second_node = |seen: &&Seen<'_>| seen.node.is_some_and(|node| node.found.twin);
        let are_several = count_points(&impossible) > 1
            && (!facts.has_many_points() || impossible.iter().any(is_second_node));
        let others = entrances(&possible);
        let has_own_router = quickest.pairing == Pairing::Strong
            && !others.is_empty()
            && Entrance::of(quickest)
                .is_some_and(|way| matches!(way, Entrance::Public(_)) && !others.contains(&way));
        if let Some((disc, place)) = quickest.disc().zip(entry.position)
            && (are_several || has_own_router)
        {
            let evidence = Evidence::FasterThanLight {
                names: quickest.identifiers.to_vec(),
                entry: entry.name.clone(),
                rtt: disc.rtt,
                km: disc.centre.km_to(place) as u32,
            };
            let subject = format!("copy of {}", entry.name);
            let fault = report_masquerade(outcome, &subject, &impossible, vec![evidence]);
            let second_nodes = impossible.iter().copied().filter(is_second_node);
            let as_unlisted = |seen: &Seen<'_>| Some((Kind::Unlisted, seen.node?.name.clone()));
            fault.formerly = second_nodes.filter_map(as_unlisted).collect();
        }
    }
}

/// Whether its router shows that it reached the real node, so that its own position must be wrong.
fn is_misplaced(seen: &Seen<'_>, possible: &[&Seen<'_>]) -> bool {
    let pins_router_elsewhere = |other: &&Seen<'_>| {
        let is_elsewhere = |(own, theirs): (Disc, _)| !own.meets(theirs);
        other.routers().iter().any(|at| seen.routers().contains(at))
            && seen.disc().zip(other.disc()).is_some_and(is_elsewhere)
    };
    seen.knows_router == Some(true) || possible.iter().any(pins_router_elsewhere)
}

#[cfg(test)]
mod tests {
    use crate::audit::tests::*;

    #[test]
    fn a_nameless_server_is_a_masquerade_only_behind_a_router_of_its_own() {
        let mut world = World::new();
        world.change("syd-0", |one| dns(one).identifiers = [].into());
        assert_eq!(world.kinds(), []);
        world.change("syd-0", |one| {
            one.trace = Some(trace(&[FIRST_HOP, ELSEWHERE, SERVICE]))
        });
        assert_eq!(world.findings(), ["warning masquerade: syd-0"]);
    }

    #[test]
    fn a_listed_name_that_beats_light_is_a_masquerade() {
        let mut world = World::new().list();
        world
            .truth
            .entries
            .iter_mut()
            .for_each(|entry| entry.routers.clear());
        world.change("syd", |one| name(one, "ns1.ams.example.net"));
        assert_eq!(world.findings(), ["warning masquerade: syd-0 syd-1 syd-2"]);
        world.change("syd", |one| one.position = None);
        assert_eq!(world.kinds(), []);
    }

    #[test]
    fn misplaced_vantage_points_behind_the_real_router_are_no_masquerade() {
        let mut world = World::new().list();
        world
            .truth
            .entries
            .iter_mut()
            .for_each(|entry| entry.routers.clear());
        for misplaced in ["syd-0", "syd-1"] {
            world.change(misplaced, |one| {
                one.position = Position::new(40.7, -74.0).ok()
            });
        }
        assert!(!world.kinds().contains(&Kind::Masquerade));
        assert!(world.verdicts(Check::Identity).contains("unchecked"));
    }
}
