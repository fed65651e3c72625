//! Turns an audited run into a reference.

use std::collections::{BTreeMap, BTreeSet};

use super::check::{Check, Mark};
use super::context::ServiceAudit;
use super::entrance::Entrance;
use super::finding::Kind;
use super::reference::{KnownAnswer, KnownEdition, KnownSerial, KnownService, Visit};
use super::{answers, scope};
use crate::discovery::content::Part;
use crate::model::TraceOutcome;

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

pub(super) fn lesson(audit: &ServiceAudit<'_>, trust: Trust) -> KnownService {
    let sightings = &audit.service.sightings;
    let mut lesson = KnownService {
        time: sightings.iter().filter_map(|sighting| sighting.time).max(),
        is_resolver: audit.is_resolver,
        ..KnownService::default()
    };
    let teachers =
        Vec::from_iter((0..sightings.len()).filter(|&index| teaches(audit, index, trust)));
    for &index in &teachers {
        learn_path(audit, index, &mut lesson);
        learn_answers(audit, index, &mut lesson);
    }
    lesson.editions = editions(audit, &teachers);
    // A node with data in doubt does not vouch for its router. But that it had no name is no news later.
    for (index, sighting) in sightings
        .iter()
        .enumerate()
        .filter(|_| trust == Trust::Baseline)
    {
        let point = audit.service.vantage_point(sighting);
        if audit.claims[index] == Some(Kind::Masquerade)
            && sighting.is_anonymous()
            && !lesson.visits.contains_key(point)
        {
            lesson
                .nodes
                .entry(UNNAMED.to_owned())
                .or_default()
                .is_hidden = true;
            let visit = Visit {
                node: Some(UNNAMED.to_owned()),
                is_adjacent: None,
                is_distant: false,
                time: lesson.time,
            };
            lesson.visits.insert(point.clone(), visit);
        }
    }
    for (index, sighting) in sightings.iter().enumerate() {
        let is_silent = audit.claims[index] == Some(Kind::Unreachable)
            || matches!(
                audit.marks[index][Check::Reachability as usize],
                Mark::Doubt(_)
            );
        if is_silent {
            lesson
                .silent
                .insert(audit.service.vantage_point(sighting).clone());
        }
    }
    let mut serials = BTreeMap::new();
    for sighting in sightings {
        let zone = sighting.zone().filter(|zone| zone.authoritative);
        if let Some((key, time)) = zone
            .and_then(|zone| Some((&zone.name, zone.serial?)))
            .zip(sighting.time)
        {
            let first = serials.entry(key).or_insert(time);
            *first = time.min(*first);
        }
    }
    lesson.serials =
        Vec::from_iter(
            serials
                .into_iter()
                .map(|((zone, serial), first_seen)| KnownSerial {
                    zone: zone.to_string(),
                    serial,
                    first_seen,
                }),
        );
    lesson.serials.sort_by_key(|known| known.first_seen);
    lesson
}

fn teaches(audit: &ServiceAudit<'_>, index: usize, trust: Trust) -> bool {
    let sighting = &audit.service.sightings[index];
    let mark = |check: Check| audit.marks[index][check as usize];
    let is_cleared = match audit.claims[index] {
        None => !matches!(mark(Check::Scope), Mark::Fail(_)),
        Some(Kind::Masquerade) => trust == Trust::Baseline && sighting.identifiers.is_empty(),
        Some(_) => false,
    };
    let is_in_doubt = |check| matches!(mark(check), Mark::Doubt(_));
    is_cleared
        && !audit.tolerated.contains(&index)
        && sighting.dns.is_none_or(|dns| dns.answered())
        && !is_in_doubt(Check::Content)
        && (trust == Trust::Baseline || !is_in_doubt(Check::Identity))
}

fn learn_path(audit: &ServiceAudit<'_>, index: usize, lesson: &mut KnownService) {
    let sighting = &audit.service.sightings[index];
    let name = audit.node_of[index].map(|node| audit.names[node].clone());
    let entrance = Entrance::of(sighting);
    let is_hidden = sighting.is_anonymous()
        && sighting.trace.is_some()
        && !matches!(entrance, Some(Entrance::Public(_) | Entrance::Adjacent));
    if let Some(name) = name
        .clone()
        .or_else(|| is_hidden.then(|| UNNAMED.to_owned()))
    {
        let node = lesson.nodes.entry(name).or_default();
        node.time = lesson.time;
        node.is_hidden |= is_hidden;
        node.identifiers.extend(
            sighting
                .identifiers
                .iter()
                .map(|name| (name.clone(), node.time)),
        );
        node.routers
            .extend(sighting.routers().iter().map(|&router| (router, node.time)));
    }
    if sighting.dns.is_none() && name.is_none() {
        return;
    }
    let point = audit.service.vantage_point(sighting).clone();
    let visit = lesson.visits.entry(point).or_insert(Visit {
        node: None,
        is_adjacent: None,
        is_distant: false,
        time: lesson.time,
    });
    if visit.node.is_none() {
        visit.node = name.or_else(|| is_hidden.then(|| UNNAMED.to_owned()));
        visit.is_distant = scope::is_distant(audit, index);
    }
    let traced = sighting.trace.filter(|_| entrance.is_some());
    visit.is_adjacent = visit
        .is_adjacent
        .max(traced.map(|trace| trace.outcome == TraceOutcome::Adjacent));
}

fn learn_answers(audit: &ServiceAudit<'_>, index: usize, lesson: &mut KnownService) {
    if matches!(audit.marks[index][Check::Answers as usize], Mark::Doubt(_)) {
        return;
    }
    for answer in answers::of(&audit.service.sightings[index]) {
        let known = KnownAnswer {
            question: answer.question.clone(),
            answer: answers::describe(answer),
            has_data: answers::has_data(answer),
        };
        if !lesson.answers.contains(&known) {
            lesson.answers.push(known);
        }
    }
}

/// The content that most vantage points saw under each serial, or where the serial is not known.
fn editions(audit: &ServiceAudit<'_>, teachers: &[usize]) -> Vec<KnownEdition> {
    /// The vantage points that saw some content, and its highest TTL.
    type Support = (BTreeSet<u32>, Option<u32>);
    let mut seen: BTreeMap<_, BTreeMap<&str, Support>> = BTreeMap::new();
    for &index in teachers {
        let sighting = &audit.service.sightings[index];
        let Some(zone) = sighting.zone().filter(|zone| zone.authoritative) else {
            continue;
        };
        for (part, set) in [(Part::Soa, &zone.soa), (Part::Ns, &zone.ns)] {
            let Some(set) = set else { continue };
            let dated = audit.parts[index]
                .iter()
                .find(|((_, _, dated), _)| *dated == part);
            let serial = dated.map(|((_, serial, _), _)| *serial);
            let (points, ttl) = seen
                .entry((&zone.name, serial, part))
                .or_default()
                .entry(&set.content)
                .or_default();
            points.insert(sighting.point);
            *ttl = zone.ns_ttl.filter(|_| part == Part::Ns).max(*ttl);
        }
    }
    let usual = seen
        .into_iter()
        .filter_map(|((zone, serial, part), contents)| {
            let (content, (_, ns_ttl)) = contents
                .into_iter()
                .max_by_key(|(_, (points, _))| points.len())?;
            Some(KnownEdition {
                zone: zone.to_string(),
                serial,
                part,
                content: content.to_owned(),
                ns_ttl,
            })
        });
    usual.collect()
}
