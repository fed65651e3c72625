//! `hijack` below the apex: another answer to a check name, or two replies to one query.
//!
//! Real hijackers and injectors copy the SOA and NS, and lie about a few other names. But honest answers
//! differ too: during an update, from a cache, by region, or by rotation. Those are left in doubt.

use std::collections::{BTreeMap, BTreeSet};

use super::check::{Check, Mark};
use super::context::{FalseData, ServiceAudit};
use super::credibility::{Standing, quoted, suspicion};
use super::finding::Kind;
use super::prepared::serves_zone;
use super::reference::KnownAnswer;
use crate::discovery::Sighting;
use crate::model::{Answer, Rcode, Serial, plural};

/// Loss does not take every try of one question on this many flows, and spare the other questions.
const FLOWS_BEYOND_LOSS: usize = 4;

/// The sightings of each answer to one question.
type Versions<'a> = BTreeMap<&'a Answer, Vec<usize>>;

pub(super) fn of<'a>(sighting: &Sighting<'a>) -> &'a [Answer] {
    let answers = sighting.dns.and_then(|dns| dns.answers.as_deref());
    answers.map_or(&[], |answers| &answers.checks)
}

pub(super) fn describe(answer: &Answer) -> String {
    match &answer.records[..] {
        [] if answer.rcode == Rcode::NOERROR => "an empty answer".to_owned(),
        [] => answer.rcode.to_string(),
        records => quoted(&[records, &answer.glue].concat().join(", ")),
    }
}

/// Whether it is neither a referral nor a denial.
pub(super) fn has_data(answer: &Answer) -> bool {
    !answer.records.is_empty() && !answer.is_referral
}

pub(super) fn check(audit: &mut ServiceAudit<'_>) {
    let open = audit.open();
    let reaching_a_node = open
        .iter()
        .filter(|(index, sighting)| audit.is_operators(*index) && !offers_recursion(sighting));
    let reaching_a_node = BTreeSet::from_iter(reaching_a_node.map(|(_, sighting)| sighting.point));
    let mut questions: BTreeMap<&str, Versions<'_>> = BTreeMap::new();
    for &(index, sighting) in &open {
        audit.mark(
            Check::Answers,
            index,
            Mark::Unchecked(match of(sighting) {
                [] => "no answer about a name below the apex was recorded (probe --check)",
                _ => "nothing confirms or contradicts its answers for names below the apex",
            }),
        );
        let Some(answers) = sighting.dns.and_then(|dns| dns.answers.as_deref()) else {
            continue;
        };
        for [first, second] in &answers.conflicts {
            let evidence = format!(
                "one query for {} got two replies: {} and {}",
                first.question,
                describe(first),
                describe(second)
            );
            blame(audit, &[index], &[first, second], evidence);
        }
        // A resolver that answers everything is an interception, and a node that fails the zone is lame.
        let is_intercepted = offers_recursion(sighting)
            && !audit.is_resolver
            && !reaching_a_node.contains(&sighting.point);
        for answer in answers
            .checks
            .iter()
            .filter(|_| !is_intercepted && answers.failure.is_none())
        {
            questions
                .entry(&answer.question)
                .or_default()
                .entry(answer)
                .or_default()
                .push(index);
        }
    }
    for versions in questions.values() {
        compare(audit, versions);
    }
    check_unanswered(audit);
}

/// A node that answers other questions, and leaves a check name unanswered on all its flows, is lame.
fn check_unanswered(audit: &mut ServiceAudit<'_>) {
    let mut silent = BTreeMap::<_, Vec<usize>>::new();
    for (index, sighting) in audit.open() {
        let answers = sighting
            .dns
            .and_then(|dns| dns.answers.as_deref())
            .filter(|answers| answers.failure.is_none());
        for question in answers.iter().flat_map(|answers| &answers.unanswered) {
            silent
                .entry((audit.node_of[index], question))
                .or_default()
                .push(index);
        }
    }
    for ((node, question), members) in silent {
        let is_whole_node = node.is_some_and(|node| {
            let flows = audit.sightings(&audit.discovery.nodes[node].members);
            flows
                .filter(|sighting| sighting.zone().is_some() || !of(sighting).is_empty())
                .count()
                <= members.len()
        });
        if is_whole_node && members.len() >= FLOWS_BEYOND_LOSS {
            let line = format!("it gives no reply for {question}, and answers other questions");
            audit.report(
                Kind::Lame,
                Check::Answers,
                &audit.subject_of(&members),
                &members,
                vec![line],
            );
        } else {
            audit.mark_all(
                Check::Answers,
                &members,
                Mark::Doubt("some queries for a check name got no reply"),
            );
        }
    }
}

fn offers_recursion(sighting: &Sighting<'_>) -> bool {
    sighting.recursion_available() == Some(true) && !serves_zone(sighting)
}

/// The `answers` are to one question.
fn blame(audit: &mut ServiceAudit<'_>, members: &[usize], answers: &[&Answer], evidence: String) {
    let in_full =
        |answer: &&Answer| format!("{} {:?} {:?}", answer.rcode, answer.records, answer.glue);
    audit.blame(
        members,
        &FalseData {
            check: Check::Answers,
            subject: answers[0].question.clone(),
            data: String::from_iter(BTreeSet::from_iter(answers.iter().map(in_full))),
            evidence,
        },
    );
}

/// Whether two answers say different things, and not the same thing in two ways.
fn differ(a: &Answer, b: &Answer) -> bool {
    // Servers that sign online deny a name with an empty answer (RFC 9824).
    if a.records.is_empty() && b.records.is_empty() {
        return a.rcode.is_answer() != b.rcode.is_answer();
    }
    // A server may leave out glue, but what two give for one name must overlap.
    let owner_and_type = |line: &String| line.rsplit_once(' ').map(|(start, _)| start.to_owned());
    let shared = BTreeSet::from_iter(
        a.glue
            .iter()
            .filter(|line| b.glue.contains(line))
            .map(owner_and_type),
    );
    let theirs = BTreeSet::from_iter(b.glue.iter().map(owner_and_type));
    a.records != b.records
        || a.glue
            .iter()
            .map(owner_and_type)
            .any(|name| theirs.contains(&name) && !shared.contains(&name))
}

fn is_known(audit: &ServiceAudit<'_>, answer: &Answer) -> bool {
    let shown = describe(answer);
    audit
        .known
        .answers
        .iter()
        .any(|known| known.question == answer.question && known.answer == shown)
}

fn standing(audit: &ServiceAudit<'_>, answer: &Answer, members: &[usize]) -> Standing {
    // The apex's signatures say nothing of other names.
    Standing {
        validly_signed: false,
        ..Standing::of(audit, members, is_known(audit, answer))
    }
}

fn compare(audit: &mut ServiceAudit<'_>, versions: &Versions<'_>) {
    let denies_absent_name =
        |answer: &Answer| answer.question.starts_with('*') && answer.rcode == Rcode::NXDOMAIN;
    let rank = |answer: &&Answer| {
        let own = standing(audit, answer, &versions[answer]);
        (
            answer.rcode.is_answer(),
            own,
            denies_absent_name(answer),
            !has_data(answer),
        )
    };
    let Some(usual) = versions.keys().copied().max_by_key(rank) else {
        return;
    };
    let (odd, same): (Versions<'_>, Versions<'_>) = versions
        .clone()
        .into_iter()
        .partition(|(answer, _)| differ(answer, usual));
    let usual_members = Vec::from_iter(same.into_values().flatten());
    let best = standing(audit, usual, &usual_members);
    let everyone = audit.count_points(&Vec::from_iter(versions.values().flatten().copied()));
    if odd.len() > 1 && 2 * best.seen_from <= everyone {
        for members in versions.values() {
            audit.mark_all(
                Check::Answers,
                members,
                Mark::Doubt("a check name has so many answers that none is the usual one"),
            );
        }
        return;
    }
    if !usual.rcode.is_answer() {
        return judge_error_everywhere(
            audit,
            usual,
            &Vec::from_iter(versions.values().flatten().copied()),
        );
    }
    let mark = if best.in_baseline
        || best.operators_nodes > 1
        || !odd.is_empty()
        || denies_absent_name(usual)
    {
        Mark::Pass("its answers for names below the apex are the usual ones")
    } else {
        Mark::Unchecked("only one node answered a check name, and no earlier run confirms it")
    };
    audit.mark_all(Check::Answers, &usual_members, mark);
    if odd.is_empty() && !best.in_baseline {
        compare_with_baseline(audit, usual, &usual_members);
    }
    for (answer, members) in odd {
        let question = &answer.question;
        let line = format!(
            "for {question} it gives {}, where {} got {}",
            describe(answer),
            plural(best.seen_from, "vantage point"),
            describe(usual)
        );
        let suspect = suspicion(audit, &members, &usual_members).is_some();
        if let Some(excuse) =
            excuse(audit, (answer, &members), (usual, &usual_members)).filter(|_| !suspect)
        {
            audit.mark_all(Check::Answers, &members, Mark::Doubt(excuse));
        } else if !answer.rcode.is_answer() && !suspect {
            report_errors(audit, &members, &usual_members, line);
        } else if standing(audit, answer, &members) == best && has_data(answer) == has_data(usual) {
            let line = format!("{line}, and nothing shows which is genuine");
            blame(
                audit,
                &[&members[..], &usual_members].concat(),
                &[answer, usual],
                line,
            );
        } else {
            let line = line + best.doubt_beside(standing(audit, answer, &members));
            blame(audit, &members, &[answer], line);
        }
    }
}

/// A name outside the service's zones is rightly refused. One that fails, or was answered before, is a fault.
fn judge_error_everywhere(audit: &mut ServiceAudit<'_>, error: &Answer, members: &[usize]) {
    let is_answer =
        |known: &&KnownAnswer| known.question == error.question && known.answer != describe(error);
    let earlier = audit.known.answers.iter().rfind(is_answer);
    let line = format!(
        "for {} every node gives {}",
        error.question,
        describe(error)
    );
    let line = match earlier {
        Some(earlier) => format!("{line}, where the earlier run got {}", earlier.answer),
        None if error.rcode == Rcode::SERVFAIL => line,
        None => {
            return audit.mark_all(
                Check::Answers,
                members,
                Mark::Doubt("every node refuses a check name"),
            );
        }
    };
    audit.report(
        Kind::Lame,
        Check::Answers,
        &error.question,
        members,
        vec![line],
    );
}

/// An honest reason for an odd answer. Each side is an answer and its sightings.
fn excuse(
    audit: &ServiceAudit<'_>,
    odd: (&Answer, &[usize]),
    usual: (&Answer, &[usize]),
) -> Option<&'static str> {
    let ((answer, members), (usual_answer, usual)) = (odd, usual);
    let nodes = |members: &[usize]| {
        BTreeSet::from_iter(members.iter().filter_map(|&member| audit.node_of[member]))
    };
    let sources = |members: &[usize]| {
        BTreeSet::from_iter(
            audit
                .sightings(members)
                .map(|one| (one.point, one.identifiers)),
        )
    };
    let own_serials = serials(audit, members);
    let both_have_data = has_data(answer) && has_data(usual_answer);
    if answer.rcode.is_answer() && is_known(audit, answer) {
        Some("it still gives an earlier answer to a check name, as a cache does")
    } else if !own_serials.is_empty()
        && own_serials.is_disjoint(&serials(audit, usual))
        && !answer.question.starts_with('*')
    {
        Some("it gives a different answer under a different serial, which may be a zone update")
    } else if own_serials.is_empty()
        && both_have_data
        && serials(audit, &Vec::from_iter(0..audit.service.sightings.len())).len() > 1
    {
        Some("it gives a different answer during a zone update, and its serial is not known")
    } else if sources(members).is_subset(&sources(usual))
        && (both_have_data || !answer.rcode.is_answer() || own_serials.len() > 1)
    {
        Some("one server gave a vantage point several answers to a check name")
    } else if both_have_data
        && (audit.is_resolver
            || nodes(members).len() > 1 && nodes(members).is_disjoint(&nodes(usual)))
    {
        Some("the answer to a check name seems to depend on the region")
    } else {
        None
    }
}

/// The serials that the vantage points saw. One that changed within a flow counts as a serial of its own.
fn serials(audit: &ServiceAudit<'_>, members: &[usize]) -> BTreeSet<Option<Serial>> {
    let zones = audit
        .sightings(members)
        .filter_map(Sighting::zone)
        .filter(|zone| zone.serial.is_some());
    zones
        .map(|zone| zone.serial.filter(|_| !zone.serial_changed))
        .collect()
}

/// A node that fails a name for most of its vantage points is lame.
fn report_errors(audit: &mut ServiceAudit<'_>, members: &[usize], usual: &[usize], line: String) {
    let serving = BTreeSet::from_iter(usual.iter().map(|&member| audit.node_of[member]));
    let (failing, others): (Vec<usize>, Vec<usize>) = members.iter().partition(|&&member| {
        audit.node_of[member].is_some() && !serving.contains(&audit.node_of[member])
    });
    audit.mark_all(
        Check::Answers,
        &others,
        Mark::Doubt("some queries for a check name got an error"),
    );
    if !failing.is_empty() {
        let subject = audit.subject_of(&failing);
        audit.report(Kind::Lame, Check::Answers, &subject, &failing, vec![line]);
    }
}

/// Where all vantage points get a new answer, it is false only if its source or its kind has changed too.
fn compare_with_baseline(audit: &mut ServiceAudit<'_>, answer: &Answer, members: &[usize]) {
    let Some(earlier) = audit
        .known
        .answers
        .iter()
        .rfind(|known| known.question == answer.question)
    else {
        return;
    };
    let same_serial = audit
        .sightings(members)
        .filter_map(Sighting::zone)
        .any(|zone| {
            zone.serial
                .is_some_and(|serial| audit.known.first_seen(&zone.name, serial).is_some())
        });
    let is_new_kind = has_data(answer) && !earlier.has_data && same_serial;
    let has_lost_its_name = audit
        .sightings(members)
        .all(|sighting| sighting.is_anonymous() && audit.reached_a_named_node_before(sighting));
    let is_new_source = has_lost_its_name || suspicion(audit, members, &[]).is_some();
    if is_new_kind || is_new_source && !answer.records.is_empty() {
        let line = format!(
            "for {} it gives {}, where the earlier run got {}",
            answer.question,
            describe(answer),
            earlier.answer
        );
        blame(audit, members, &[answer], line);
    }
}
