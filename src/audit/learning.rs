//! Turns an audited run into a reference.

use std::collections::{BTreeMap, BTreeSet};

use super::check::{Check, Mark};
use super::checks::freshness::{Ages, expiry};
use super::checks::scope;
use super::explain::{Explained, Fate};
use super::facts::Facts;
use super::finding::Finding;
use super::health::{Memory, Witness};
use super::kind::Kind;
use super::reference::{self, Reference};
use crate::discovery::content::Part;
use crate::discovery::vetting::known::{KnownAnswer, KnownEdition, KnownSerial, KnownService};
use crate::discovery::vetting::registry::sure_entry;
use crate::discovery::vetting::{Entrance, Group, Seen, count_points};
use crate::model::{Observations, group_by};

/// What is known as one node, since neither a name nor a router tells its parts apart.
const UNNAMED: &str = "unnamed";

/// Which sightings teach. Those that look false or broken never do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Trust {
    /// The user vouches for the run, so a node that merely has no identifier is the operator's.
    Baseline,
    /// Nobody has looked at the run, so only what passed its checks teaches.
    Passed,
}

pub(super) fn lesson(facts: &Facts<'_>, explained: &Explained, trust: Trust) -> KnownService {
    let all = || facts.seen.iter().zip(&explained.fates);
    let mut lesson = KnownService {
        time: facts.seen.iter().filter_map(|seen| seen.time).max(),
        is_resolver: facts.is_resolver,
        serials: serials(facts),
        ..KnownService::default()
    };
    let mut teachers = Vec::new();
    for (seen, fate) in all().filter(|(seen, fate)| teaches(seen, fate, trust)) {
        teachers.push(seen);
        learn_path(seen, fate, &mut lesson);
        let has_failed = fate.has_failed(Check::Answers);
        if !fate.is_in_doubt(Check::Answers) && !has_failed {
            learn_answers(facts, seen, &mut lesson);
        }
    }
    let credible = all().filter(|(_, fate)| fate.claim.is_none());
    let answers = credible.flat_map(|(seen, _)| seen.check_answers());
    let versions: BTreeSet<_> = answers.filter(|answer| answer.has_data()).collect();
    for known in &mut lesson.answers {
        let own = versions.iter().filter(|one| one.question == known.question);
        known.is_uniform = own.count() == 1;
    }
    lesson.signatures = expiry::lesson(facts, &teachers);
    for ((node, zone), pace) in
        Ages::of(facts, |seen| explained.fates[seen.index].claim.is_none()).paces
    {
        if let Some(known) = lesson.nodes.get_mut(node) {
            known.paces.insert(zone.to_owned(), pace);
        }
    }
    lesson.editions = editions(facts, &teachers);
    for (seen, fate) in all() {
        // A node with data in doubt does not vouch for its router. But that it had no name is no news later.
        let is_nameless_node = fate.claim == Some(Kind::Masquerade) && seen.is_anonymous();
        let is_untaught = !lesson.visits.contains_key(seen.vantage_point);
        if trust == Trust::Baseline && is_nameless_node && is_untaught {
            lesson.nodes.entry(UNNAMED.into()).or_default().is_hidden = true;
            let visit = lesson.visits.entry(seen.vantage_point.clone()).or_default();
            (visit.node, visit.time) = (Some(UNNAMED.into()), lesson.time);
        }
        if fate.claim == Some(Kind::Unreachable) || fate.is_in_doubt(Check::Reachability) {
            lesson.silent.insert(seen.vantage_point.clone());
        }
    }
    for (name, node) in &mut lesson.nodes {
        node.label = Some(facts.label(name))
            .filter(|label| label != name)
            .map(str::to_owned);
    }
    for node in &facts.nodes {
        if let Some(known) = lesson.nodes.get_mut(&node.name) {
            known.entry = sure_entry(node.found, node.matched).map(|entry| entry.name.clone());
        }
    }
    lesson
}

/// A node's health becomes its usual one if its finding is accepted for good.
pub(super) fn health(facts: &Facts<'_>, explained: &Explained, trust: Trust) -> Memory {
    let acceptances = &facts.standards.reference.accepted;
    let for_good = explained.accepted.iter().filter(|part| {
        part.finding
            .acceptance(acceptances)
            .is_some_and(|one| one.until.is_none())
    });
    let accepted = for_good.filter_map(|part| part.about.as_deref()).collect();
    let has_other_fault = |witness: &Witness<'_>| {
        witness
            .members
            .iter()
            .all(|seen| explained.fates[seen.index].claim.is_some())
    };
    let mut memory = facts
        .health
        .memory(trust == Trust::Passed, has_other_fault, &accepted);
    // Whoever accepts a masquerader has said that it is these vantage points' node now.
    for (seen, fate) in facts.seen.iter().zip(&explained.fates) {
        if fate.marks[Check::Identity as usize] == Mark::Accepted
            && !fate.is_tolerated
            && seen.is_at_foreign_node()
        {
            memory.forget(seen.vantage_point);
        }
    }
    memory
}

/// What each parent last listed. A list that has nothing of the known one teaches only once it is accepted.
pub(super) fn delegations(
    observations: &Observations,
    reference: &Reference,
    accepted: &[Finding],
) -> BTreeMap<String, BTreeSet<String>> {
    let is_accepted = |zone: &String| {
        let mut evidence = accepted.iter().flat_map(|finding| &finding.evidence);
        evidence.any(|evidence| reference::is_replaced(evidence, zone))
    };
    let teaches = |(zone, listed): &(String, BTreeSet<String>)| {
        let is_replaced = reference
            .delegations
            .get(zone)
            .is_some_and(|known| known.is_disjoint(listed));
        !listed.is_empty() && (!is_replaced || is_accepted(zone))
    };
    observations
        .parents
        .iter()
        .map(|view| (view.zone.clone(), view.listed()))
        .filter(teaches)
        .collect()
}

fn teaches(seen: &Seen<'_>, fate: &Fate, trust: Trust) -> bool {
    let is_cleared = match fate.claim {
        None => !fate.has_failed(Check::Scope),
        Some(Kind::Masquerade) => trust == Trust::Baseline && seen.identifiers.is_empty(),
        Some(_) => false,
    };
    is_cleared
        && !fate.is_tolerated
        && seen.dns.is_none_or(|dns| dns.answered())
        && !fate.is_in_doubt(Check::Content)
        && (trust == Trust::Baseline || !fate.is_in_doubt(Check::Identity))
}

fn learn_path(seen: &Seen<'_>, fate: &Fate, lesson: &mut KnownService) {
    let (entrance, time) = (Entrance::of(seen), lesson.time);
    let is_hidden = seen.is_anonymous()
        && seen.trace.is_some()
        && !matches!(entrance, Some(Entrance::Public(_) | Entrance::Adjacent));
    let name = seen.node_name().or(is_hidden.then_some(UNNAMED));
    if let Some(name) = name {
        let node = lesson.nodes.entry(name.to_owned()).or_default();
        node.time = time;
        node.is_hidden |= is_hidden;
        let (names, routers) = (seen.identifiers.iter(), seen.routers().iter());
        node.identifiers
            .extend(names.map(|name| (name.clone(), time)));
        // A proxy passes on the node's name and data, but the router in front of it is not the node's.
        let routers = routers.filter(|_| !fate.has_failed(Check::Path));
        node.routers.extend(routers.map(|&router| (router, time)));
    } else if seen.dns.is_none() {
        return;
    }
    let visit = lesson.visits.entry(seen.vantage_point.clone()).or_default();
    visit.time = time;
    if visit.node.is_none() {
        visit.node = name.map(str::to_owned);
        visit.is_distant = scope::is_distant(seen);
    }
    let is_adjacent = entrance.map(|entrance| entrance == Entrance::Adjacent);
    visit.is_adjacent = visit.is_adjacent.max(is_adjacent);
    visit.depth = visit.depth.max(seen.trace.map(|trace| trace.depth));
}

fn learn_answers(facts: &Facts<'_>, seen: &Seen<'_>, lesson: &mut KnownService) {
    // Just after an update, a cache may still give the old answer under the new serial.
    let settled = seen
        .served_zone()
        .filter(|zone| !zone.serial_changed)
        .and_then(|zone| {
            let is_known = facts.known.first_seen(&zone.name, zone.serial?).is_some();
            zone.serial
                .filter(|_| is_known || facts.known.serials.is_empty())
        });
    for answer in seen.check_answers() {
        let reply = facts.validated(seen).reply_to(&answer.question);
        let is_rejected =
            reply.is_some_and(|reply| reply.verdict.flaw().is_some() && !reply.is_authentic);
        if !lesson.has_answer(answer) && !is_rejected {
            lesson.answers.push(KnownAnswer {
                question: answer.question.clone(),
                answer: answer.to_string(),
                has_data: answer.has_data(),
                serial: settled,
                is_uniform: false,
            });
        }
    }
}

/// Every serial that was served, the oldest first.
fn serials(facts: &Facts<'_>) -> Vec<KnownSerial> {
    let dated: BTreeSet<_> = (facts.seen.iter())
        .filter_map(|seen| Some((seen.time?, seen.served_zone()?)))
        .filter_map(|(time, zone)| Some((time, &*zone.name, zone.serial?)))
        .collect();
    let mut taken = BTreeSet::new();
    let first = (dated.into_iter()).filter(|&(_, zone, serial)| taken.insert((zone, serial)));
    let describe = |(first_seen, zone, serial): (_, &str, _)| KnownSerial {
        zone: zone.to_owned(),
        serial,
        first_seen,
    };
    first.map(describe).collect()
}

/// The content that most vantage points saw under each serial, or where the serial is not known.
fn editions<'a>(facts: &Facts<'a>, teachers: &[&'a Seen<'a>]) -> Vec<KnownEdition> {
    let mut served = Vec::new();
    for (seen, zone) in teachers.iter().flat_map(|&s| Some((s, s.served_zone()?))) {
        for (part, set) in [(Part::Soa, &zone.soa), (Part::Ns, &zone.ns)] {
            let mut editions = facts.parts(seen).iter().map(|(edition, _)| edition);
            let serial = editions.find(|one| one.2 == part).map(|one| one.1);
            let key = (&*zone.name, serial, part);
            served.extend(set.as_ref().map(|set| (key, (&*set.content, seen))));
        }
    }
    let commonest = |((zone, serial, part), contents): ((&str, _, _), Vec<(&str, _)>)| {
        let versions = group_by(contents).into_iter();
        let (content, members): (_, Group<'_>) = versions.max_by_key(|one| count_points(&one.1))?;
        let ttls = members.iter().filter_map(|seen| seen.zone()?.ns_ttl);
        Some(KnownEdition {
            zone: zone.to_owned(),
            serial,
            part,
            content: content.to_owned(),
            ns_ttl: ttls.max().filter(|_| part == Part::Ns),
        })
    };
    group_by(served).into_iter().filter_map(commonest).collect()
}
