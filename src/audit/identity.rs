//! `masquerade`: a server that is not the operator's, by its name, the lack of one, or its router.
//!
//! It works on sightings and not on nodes, since an answer that the merger could not assign is the most
//! suspect kind. Something near a vantage point can also strip or replace a name. So a masquerade needs a
//! way in of its own: one that no answer with the operator's name came by.

use std::collections::{BTreeMap, BTreeSet};

use super::check::{Check, Mark};
use super::context::ServiceAudit;
use super::entrance::Entrance;
use super::finding::Kind;
use super::strangers::{is_named, reference_names};
use crate::discovery::score::How;
use crate::discovery::{Reason, Sighting};
use crate::model::{Block, Pairing, some_of};

pub(super) fn check(audit: &mut ServiceAudit<'_>) {
    let set_aside = audit.discovery.reasons_for_setting_aside();
    let is_foreign = |index: usize| match audit.node_of[index] {
        Some(node) => audit.strangers[node] && is_named(&audit.discovery.nodes[node]),
        None => matches!(
            set_aside.get(&index),
            Some(Reason::ForeignName | Reason::OtherProvider)
        ),
    };
    let is_own = |index: usize| {
        let is_in_named_node =
            audit.node_of[index].is_none_or(|node| is_named(&audit.discovery.nodes[node]));
        !audit.sighting(index).identifiers.is_empty()
            && is_in_named_node
            && !is_foreign(index)
            && !set_aside.contains_key(&index)
    };
    let own = Vec::from_iter((0..audit.service.sightings.len()).filter(|&index| is_own(index)));
    let has_names = !own.is_empty() || !reference_names(audit).is_empty();
    let own_entrances = BTreeSet::from_iter(audit.sightings(&own).flat_map(entrances));
    let mut suspects = Vec::new();
    let mut marks = Vec::new();
    for (index, sighting) in audit.open() {
        let is_stranger = audit.node_of[index].is_some_and(|node| audit.strangers[node]);
        let is_nameless =
            sighting.is_anonymous() || is_stranger && !is_foreign(index) && sighting.dns.is_some();
        let mark = if is_own(index) {
            Mark::Pass("its identifier is the operator's")
        } else if has_names && (is_foreign(index) || is_nameless) || is_stranger && is_nameless {
            match excuse(audit, index, &own_entrances) {
                Some(mark) if !is_foreign(index) => mark,
                excuse => {
                    suspects.push((index, excuse.is_none()));
                    continue;
                }
            }
        } else if audit.is_behind_listed_router(sighting) {
            Mark::Pass("its router is in the operator's list")
        } else if set_aside.contains_key(&index) && has_names {
            Mark::Doubt(
                "some identifiers are rare or damaged, and may be interceptors; `nodes` lists \
                 them as set aside",
            )
        } else if sighting.is_anonymous() || !sighting.identifiers.is_empty() {
            Mark::Unchecked(
                "no node gives an identifier that distinguishes it from another party's server, \
                 and the operator's list has no routers",
            )
        } else {
            Mark::Unchecked("no answer to an identifier query was recorded")
        };
        marks.push((index, mark));
    }
    let nothing_to_compare =
        audit.discovery.nodes.len() < 2 && !audit.has_baseline && audit.score.is_none();
    for (index, mark) in marks {
        let lone = Mark::Unchecked(
            "only one node was seen, and there is no list (--truth) or earlier run (--baseline)",
        );
        audit.mark(
            Check::Identity,
            index,
            if nothing_to_compare && matches!(mark, Mark::Pass(_)) {
                lone
            } else {
                mark
            },
        );
    }
    report_suspects(audit, &suspects);
    check_copied_names(audit);
}

fn entrances(sighting: &Sighting<'_>) -> Vec<Entrance> {
    let others = sighting
        .routers()
        .iter()
        .map(|&router| Entrance::Public(router));
    Entrance::of(sighting).into_iter().chain(others).collect()
}

/// Why a sighting without the operator's name shows no node of its own.
fn excuse(
    audit: &ServiceAudit<'_>,
    index: usize,
    own_entrances: &BTreeSet<Entrance>,
) -> Option<Mark> {
    let sighting = audit.sighting(index);
    let Some(entrance) = Entrance::of(sighting).filter(|&entrance| entrance != Entrance::Adjacent)
    else {
        return Some(Mark::Doubt(
            "some answers have no identifier, and no traceroute shows which node sent them",
        ));
    };
    let known_nodes = || audit.known.nodes.values();
    let earlier = audit
        .earlier_visit(sighting)
        .and_then(|visit| audit.known.nodes.get(visit.node.as_ref()?));
    let was_hidden = earlier.is_some_and(|node| node.is_hidden);
    let is_known = match entrance {
        Entrance::Public(router) if audit.knows_router(sighting).is_some() => {
            // A stranger on an exchange shares a block with a real node, but not a router.
            let in_known_block = |known: &std::net::IpAddr| Block::of(*known) == Block::of(router);
            audit.is_behind_listed_router(sighting)
                || audit.knows_router(sighting) == Some(true)
                    && known_nodes().any(|node| {
                        node.routers.contains_key(&router)
                            || node.identifiers.is_empty()
                                && node.routers.keys().any(in_known_block)
                    })
        }
        Entrance::Public(_) => false,
        _ => audit.is_behind_listed_router(sighting) || was_hidden,
    };
    if is_known
        || entrances(sighting)
            .iter()
            .any(|entrance| own_entrances.contains(entrance))
    {
        return Some(Mark::Pass("it is behind a router of the operator's"));
    }
    if was_hidden && sighting.identifiers.is_empty() && audit.score.is_none() {
        return Some(Mark::Doubt(
            "it gave no identifier before either, and its router was not seen then",
        ));
    }
    let node =
        audit.node_of[index].map(|node| (&audit.discovery.nodes[node], audit.strangers[node]));
    match (node, entrance) {
        (Some((_, true)), Entrance::Public(_)) => None,
        (Some((node, false)), _) if !is_named(node) => Some(Mark::Unchecked(
            "it gives no identifier, like many of the service's nodes",
        )),
        _ if sighting.pairing == Pairing::Strong
            && (sighting.rtt.is_some() || !sighting.identifiers.is_empty()) =>
        {
            None
        }
        (None, Entrance::Public(_)) if !sighting.identifiers.is_empty() => None,
        _ => Some(Mark::Doubt(
            "some answers have no identifier, and a traceroute on a different flow cannot show \
             which node sent them",
        )),
    }
}

/// Each suspect is a sighting, and whether it has a way in of its own.
fn report_suspects(audit: &mut ServiceAudit<'_>, suspects: &[(usize, bool)]) {
    let with_entrance = suspects
        .iter()
        .filter(|suspect| suspect.1)
        .map(|suspect| suspect.0);
    let mut masquerades: BTreeMap<String, Vec<usize>> = BTreeMap::new();
    let mut subjects = BTreeMap::new();
    for index in with_entrance {
        let sighting = audit.sighting(index);
        let subject = match (sighting.identifiers.first(), Entrance::of(sighting)) {
            (Some(name), _) => name.to_string(),
            (None, Some(Entrance::Public(router))) => Block::of(router).to_string(),
            (None, entrance) => entrance
                .map(|entrance| entrance.to_string())
                .unwrap_or_default(),
        };
        subjects.insert(sighting.identifiers, subject.clone());
        masquerades.entry(subject).or_default().push(index);
    }
    let mut interceptions: BTreeMap<_, Vec<usize>> = BTreeMap::new();
    for &(index, _) in suspects.iter().filter(|suspect| !suspect.1) {
        let sighting = audit.sighting(index);
        let is_same_node = audit.node_of[index].is_some() && Entrance::of(sighting).is_none();
        match subjects.get(sighting.identifiers).filter(|_| is_same_node) {
            Some(subject) => masquerades.entry(subject.clone()).or_default().push(index),
            None => interceptions
                .entry(audit.service.vantage_point(sighting))
                .or_default()
                .push(index),
        }
    }
    for (subject, members) in masquerades {
        let names = BTreeSet::from_iter(
            audit
                .sightings(&members)
                .flat_map(|sighting| sighting.identifiers),
        );
        let name = if names.is_empty() {
            "it answers without an identifier".to_owned()
        } else {
            format!(
                "its identifier {} is foreign to the operator's naming scheme",
                some_of(names, 3)
            )
        };
        let against = match (audit.score.is_some(), audit.has_baseline) {
            (true, _) => "in no entry of the list",
            (false, true) => "not in the earlier run",
            (false, false) => {
                "not in front of any node with an identifier. Without the operator's list, this \
                 may be a node of the operator's that is set up differently"
            }
        };
        let evidence = vec![
            name,
            format!(
                "it is behind {}, which is {against}",
                ways_in(audit, &members)
            ),
        ];
        report_masquerade(audit, &subject, &members, evidence);
    }
    for (point, members) in interceptions {
        let sighting = audit.sighting(members[0]);
        let path = match sighting.routers() {
            [] => {
                "no traceroute shows whether it is an interceptor near the vantage point or a \
                 masquerading node"
            }
            _ => "the traceroute shows no separate node for it",
        };
        let line = format!(
            "the identifier {} is foreign to the service, and {path}",
            some_of(sighting.identifiers, 3)
        );
        audit.report(
            Kind::Interception,
            Check::Identity,
            &point.0,
            &members,
            vec![line],
        );
    }
}

fn ways_in(audit: &ServiceAudit<'_>, members: &[usize]) -> String {
    some_of(
        BTreeSet::from_iter(audit.sightings(members).filter_map(Entrance::of)),
        3,
    )
}

fn report_masquerade(
    audit: &mut ServiceAudit<'_>,
    subject: &str,
    members: &[usize],
    mut evidence: Vec<String>,
) {
    let zone_was_seen = audit
        .sightings(members)
        .any(|sighting| sighting.zone().is_some_and(|zone| zone.soa.is_some()));
    evidence.push(if zone_was_seen {
        "nothing shows its zone data to be false".to_owned()
    } else {
        "its zone data was not seen, so this may be a hijack too".to_owned()
    });
    audit.report(
        Kind::Masquerade,
        Check::Identity,
        subject,
        members,
        evidence,
    );
}

/// Finds a listed name behind another router than the list gives for it.
fn check_copied_names(audit: &mut ServiceAudit<'_>) {
    let address = audit.service.address;
    let mut by_entry: BTreeMap<&str, Vec<usize>> = BTreeMap::new();
    for (index, sighting) in audit.open() {
        let Some((node, score)) = audit.node_of[index].zip(audit.score.as_ref()) else {
            continue;
        };
        let Some((entry, How::Identifier)) = score.matches[node].entry else {
            continue;
        };
        let has_routers = entry
            .routers
            .iter()
            .any(|prefix| prefix.addr().is_ipv4() == address.is_ipv4());
        if has_routers
            && !sighting.identifiers.is_empty()
            && matches!(
                Entrance::of(sighting),
                Some(Entrance::Public(_) | Entrance::Private(_))
            )
        {
            by_entry.entry(&entry.name).or_default().push(index);
        }
    }
    for (entry, members) in by_entry {
        let (listed, others): (Vec<usize>, Vec<usize>) = members
            .iter()
            .partition(|&&member| audit.is_behind_listed_router(audit.sighting(member)));
        let listed_points =
            BTreeSet::from_iter(audit.sightings(&listed).map(|sighting| sighting.point));
        let is_balanced = audit
            .sightings(&others)
            .any(|sighting| listed_points.contains(&sighting.point));
        // One separate trace may have gone elsewhere than the query.
        let is_sure = audit.count_points(&others) > 1
            || audit
                .sightings(&others)
                .any(|sighting| sighting.pairing == Pairing::Strong);
        let stayed = |member: usize| {
            let earlier = audit
                .earlier_visit(audit.sighting(member))
                .and_then(|visit| visit.node.as_ref());
            earlier.is_some() && earlier == audit.node_of[member].map(|node| &audit.names[node])
        };
        let is_renumbered = listed.is_empty() && others.iter().all(|&member| stayed(member));
        if others.is_empty() {
            continue;
        } else if is_renumbered || is_balanced || !is_sure {
            let doubt = "it is behind a router that is not in the operator's list, perhaps after \
                renumbering or a new link";
            audit.mark_all(Check::Identity, &others, Mark::Doubt(doubt));
            continue;
        }
        let names = some_of(audit.sighting(others[0]).identifiers, 3);
        let line = format!(
            "{names} answers behind {}, but the operator's list has a different router for {entry}",
            ways_in(audit, &others)
        );
        if listed.is_empty() {
            audit.report(
                Kind::Unlisted,
                Check::Identity,
                &format!("router of {entry}"),
                &others,
                vec![line],
            );
        } else {
            let evidence = vec![
                line,
                format!(
                    "{entry} still answers behind its listed router, so its identifier may be \
                     copied"
                ),
            ];
            report_masquerade(audit, &format!("copy of {entry}"), &others, evidence);
        }
    }
}
