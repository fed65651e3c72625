//! `delegation`: the parent and the zone disagree on servers, glue or keys.
//!
//! A disagreement hurts if it sends resolvers to an address that does not serve the zone, or makes them
//! reject it. Any other is usual during a move, and is a notice.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use crate::audit::check::Mark;
use crate::audit::evidence::{Disagreement, Evidence, Rival};
use crate::audit::facts::Facts;
use crate::audit::facts::validation::Ds;
use crate::audit::fault::{Origin, Outcome};
use crate::discovery::vetting::{Group, Seen};
use crate::model::{DnsOutcome, ParentView, Referral, group_by, is_within};

type Addresses = BTreeSet<IpAddr>;

/// A disagreement about one name server.
struct Difference<'a> {
    server: &'a str,
    disagreement: Disagreement,
    /// The addresses that only one side leads to.
    addresses: Addresses,
    is_parents: bool,
}

pub(super) fn check<'a>(facts: &Facts<'a>) -> Outcome<'a> {
    let reason = "the parent was not asked (probe --delegation), or gave no answer";
    let mut outcome = Outcome::marking(facts, |_| Mark::Unchecked(reason));
    for &zone in facts.run.reach.zones(facts.service.address) {
        let is_about_zone = |seen: &&Seen<'_>| {
            seen.dns.is_some()
                && !seen.is_replaced()
                && seen.zone_name().is_none_or(|name| name == zone)
        };
        let members: Group<'_> = facts.seen.iter().filter(is_about_zone).collect();
        let time = members.iter().filter_map(|seen| seen.time).max();
        if let Some(parent) = facts
            .run
            .parent_of(zone, time)
            .filter(|_| !members.is_empty())
        {
            compare_servers(facts, parent, &members, &mut outcome);
        }
        for &seen in &members {
            compare_keys(facts, zone, seen, &mut outcome);
        }
    }
    outcome
}

fn compare_keys<'a>(facts: &Facts<'a>, zone: &str, seen: &'a Seen<'a>, outcome: &mut Outcome<'a>) {
    let validated = facts.validated(seen);
    let is_signed = seen
        .served_zone()
        .is_some_and(|zone| zone.soa_signed.is_some());
    match validated.ds {
        Ds::Unmatched(_) => outcome.fail_for_ds(facts, seen),
        Ds::Absent if is_signed => {
            outcome
                .fail_for_parent(zone, "no DS", &[seen], Disagreement::NoDs)
                .is_harmless = true;
        }
        Ds::Unknown
            if is_signed && matches!(outcome.marks[seen.index], Mark::Pass(_) | Mark::Moot(_)) =>
        {
            let reason = "the zone's keys or the parent's DS records are not known";
            outcome.marks[seen.index] = Mark::Unchecked(reason);
        }
        _ => {}
    }
}

fn compare_servers<'a>(
    facts: &Facts<'a>,
    parent: &ParentView,
    members: &Group<'a>,
    outcome: &mut Outcome<'a>,
) {
    let (zone, address) = (&*parent.zone, facts.service.address);
    let mut serving = members.clone();
    serving.retain(|seen| seen.served_zone().is_some());
    let listed = match &parent.referral {
        Referral::To(listed) => listed,
        Referral::Hidden | Referral::Unseen => {
            return outcome.mark(
                members,
                Mark::Moot("the parent's servers hold the zone too, and so give no referral"),
            );
        }
        Referral::Denied => {
            outcome.fail_for_parent(zone, "not delegated", &serving, Disagreement::NotDelegated);
            return;
        }
    };
    let earlier = facts.standards.reference.delegations.get(zone);
    if earlier.is_some_and(|earlier| earlier.is_disjoint(&parent.listed())) {
        let servers: Vec<_> = listed.keys().cloned().collect();
        outcome.fail_for_parent(
            zone,
            &servers.join(" "),
            &serving,
            Disagreement::Replaced { servers },
        );
        return;
    }
    let Some(own) = own_name_servers(facts, zone, listed, &serving) else {
        return outcome.mark(
            members,
            Mark::Unchecked("no server gave the zone's own NS records"),
        );
    };
    let mut servers = listed.keys().map(String::as_str).chain(own.iter().copied());
    outcome.mark(
        members,
        if servers.all(|server| parent.addresses.contains_key(server)) {
            Mark::Pass("the parent and the zone agree on servers, glue and keys")
        } else {
            Mark::Unchecked("a name server's addresses could not be looked up")
        },
    );
    let mut wanted = own
        .iter()
        .filter_map(|server| parent.addresses.get(*server).or(listed.get(*server)));
    let is_wanted = wanted.any(|addresses| addresses.contains(&address));
    let mut failing = members.clone();
    failing.retain(|seen| {
        seen.dns
            .is_some_and(|dns| dns.outcome != DnsOutcome::NotSent)
    });
    let is_abandoned = serving.is_empty() && !failing.is_empty() && !is_wanted;
    for Difference {
        server,
        disagreement,
        addresses,
        is_parents,
    } in differences(parent, listed, &own)
    {
        let is_here = addresses.contains(&address);
        if is_here && is_parents && is_abandoned {
            let was_answered = failing
                .iter()
                .any(|seen| seen.dns.is_some_and(|dns| dns.answered()));
            let fault = outcome.fail_for_parent(zone, server, &failing, disagreement);
            fault.evidence.push(Evidence::DoesNotServe {
                address,
                was_answered,
            });
            fault.question = Some(format!("{zone} SOA"));
        } else if let Some((question, evidence)) =
            other_answer(facts, zone, &serving).filter(|_| is_here && is_parents && !is_wanted)
        {
            let fault = outcome.fail_for_parent(zone, server, &serving, disagreement);
            fault.evidence.push(evidence);
            fault.question = Some(question);
        } else if is_here || !addresses.iter().any(|&other| facts.run.reach.has(other)) {
            // Resolvers wait for such a name in vain, and whoever registers it can answer for the zone.
            let dangles = is_parents && matches!(disagreement, Disagreement::NoAddress { .. });
            let members = if is_here { members } else { &serving };
            let fault = outcome.fail_for_parent(zone, server, members, disagreement);
            if !dangles {
                // One move leaves several such differences.
                fault.origin = Some(Origin::Zone(zone.to_owned(), "servers".to_owned()));
                fault.is_harmless = true;
            }
        }
    }
}

/// A question that this address answers as none of the zone's others does.
fn other_answer<'a>(
    facts: &Facts<'a>,
    zone: &'a str,
    serving: &Group<'a>,
) -> Option<(String, Evidence)> {
    let others = facts
        .run
        .zones
        .of_zone(zone)
        .filter(|served| served.address != facts.service.address);
    let theirs = group_by(others.flat_map(|served| {
        served
            .answers
            .iter()
            .map(|&answer| (&answer.question, answer))
    }));
    let mut own = serving
        .iter()
        .flat_map(|seen| seen.check_answers())
        .filter(|answer| answer.rcode.is_answer());
    own.find_map(|answer| {
        let usual = theirs
            .get(&answer.question)
            .filter(|all| all.iter().all(|other| other.differs_from(answer)))?;
        let evidence = Evidence::OtherAnswer {
            answer: answer.clone(),
            usual: usual[0].to_string(),
            rival: Rival::OtherAddresses(usual.len()),
        };
        Some((answer.question.clone(), evidence))
    })
}

/// The set that most of the zone's addresses serve. A server that the zone has left may still have the old one.
fn own_name_servers<'a>(
    facts: &Facts<'a>,
    zone: &'a str,
    listed: &BTreeMap<String, Addresses>,
    serving: &Group<'a>,
) -> Option<BTreeSet<&'a str>> {
    let mut counts: BTreeMap<BTreeSet<&str>, usize> = BTreeMap::new();
    for set in facts
        .run
        .zones
        .of_zone(zone)
        .filter_map(|served| served.name_servers)
    {
        *counts.entry(set.split(' ').collect()).or_default() += 1;
    }
    let is_new = |set: &BTreeSet<&str>| !set.iter().copied().eq(listed.keys().map(String::as_str));
    let commonest = counts
        .into_iter()
        .max_by_key(|(set, count)| (*count, is_new(set)));
    let seen_here = || {
        serving
            .iter()
            .find_map(|seen| Some(seen.zone()?.ns.as_ref()?.content.split(' ').collect()))
    };
    commonest.map(|(set, _)| set).or_else(seen_here)
}

fn differences<'a>(
    parent: &ParentView,
    listed: &'a BTreeMap<String, Addresses>,
    own: &BTreeSet<&'a str>,
) -> Vec<Difference<'a>> {
    let servers: BTreeSet<&str> = listed
        .keys()
        .map(String::as_str)
        .chain(own.iter().copied())
        .collect();
    let difference = |name: &'a str| {
        let (server, found) = (name.to_owned(), parent.addresses.get(name));
        let glue = listed.get(name).cloned().unwrap_or_default();
        let addresses = found.cloned().unwrap_or_default();
        let (stale, unglued) = (&glue - &addresses, &addresses - &glue);
        let needs_glue = !glue.is_empty() || is_within(name, &parent.zone);
        let (disagreement, addresses, is_parents) =
            match (listed.contains_key(name), own.contains(name)) {
                (is_listed, _) if found.is_some() && addresses.is_empty() && glue.is_empty() => {
                    (Disagreement::NoAddress { server }, addresses, is_listed)
                }
                (false, _) => (Disagreement::OnlyInZone { server }, addresses, false),
                (true, false) if glue.is_empty() => {
                    (Disagreement::OnlyAtParent { server }, addresses, true)
                }
                (true, false) => (Disagreement::OnlyAtParent { server }, glue, true),
                _ if found.is_none() || !needs_glue || glue == addresses => return None,
                _ if stale.is_empty() => (
                    Disagreement::Glue {
                        server,
                        glue,
                        addresses,
                    },
                    unglued,
                    false,
                ),
                _ => (
                    Disagreement::Glue {
                        server,
                        glue,
                        addresses,
                    },
                    stale,
                    true,
                ),
            };
        Some(Difference {
            server: name,
            disagreement,
            addresses,
            is_parents,
        })
    };
    servers.into_iter().filter_map(difference).collect()
}

#[cfg(test)]
mod tests;
