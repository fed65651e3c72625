//! `stale`: a serial that lags for longer than an update takes, a zone that has stopped changing, or
//! signatures that have ended or soon will.
//!
//! A serial is taken to have existed since the earliest of these times:
//!
//! - when it was first seen, in this run or in the baseline;
//! - the Unix time that the serial itself encodes, or for a date, noon UTC of the next day;
//! - three hours after the inception time of its signatures. `--max-age` does not rely on this.
//!
//! Different addresses of a zone are compared if their SOA records differ only in the serial, and
//! their serials follow the same numbering or were once equal. Serials may wrap, and may be reset
//! in the two steps of RFC 2182.

pub(in crate::audit) mod expiry;
mod lag;
mod pace;

use std::collections::BTreeMap;

use self::expiry::Ending;
pub(in crate::audit) use self::lag::{Age, Ages};
use crate::audit::check::Mark;
use crate::audit::evidence::Evidence;
use crate::audit::facts::Facts;
use crate::audit::fault::{Origin, Outcome, by_node_unless_all};
use crate::audit::kind::{Blame, Kind};
use crate::discovery::vetting::{Group, Owner, Seen};
use crate::model::group_by;

pub(super) fn check<'a>(facts: &Facts<'a>) -> Outcome<'a> {
    // What is plainly not the operator's sets no standard for the rest.
    let is_credible = |seen: &Seen<'_>| {
        !seen.is_replaced() && seen.owner != Owner::Masquerader && !facts.has_false_signatures(seen)
    };
    let ages = Ages::of(facts, is_credible);
    let mut outcome = Outcome::marking(facts, |seen| match ages.of_sighting(seen) {
        None => Mark::Unchecked("no serial with a time was recorded (probe --zone)"),
        Some(Age::Behind(_)) => Mark::Doubt(
            "some answer has a newer serial, but this node is not known to have lagged longer \
             than an update takes",
        ),
        Some(Age::Newest) => Mark::Pass("no newer serial was seen"),
        Some(Age::Advanced) => Mark::Pass("its serial has advanced since the earlier run"),
        Some(Age::Alone) => {
            Mark::Unchecked("no other node or address has a serial to compare it with")
        }
    });
    let lateness = |seen: &Seen<'_>| match ages.of_sighting(seen)? {
        Age::Behind(lag) => Some(lag).filter(|lag| lag.seconds > facts.standards.update_time),
        _ => None,
    };
    let ending = |seen: &Seen<'_>, is_to_come| {
        expiry::of(facts, seen).filter(|end| end.is_to_come == is_to_come)
    };
    let stale = facts
        .seen
        .iter()
        .filter(|seen| lateness(seen).is_some() || ending(seen, false).is_some());
    for (subject, members) in by_node_unless_all(stale, &ages.nodes) {
        if facts.is_one_of_many(&members) {
            let doubt = "one vantage point saw old data, perhaps from a proxy";
            outcome.mark(&members, Mark::Doubt(doubt));
            continue;
        }
        let (late, lags): (Group<'_>, Vec<_>) = (members.iter())
            .filter_map(|&seen| Some((seen, lateness(seen)?)))
            .unzip();
        if let Some(worst) = lags.iter().max_by_key(|lag| lag.seconds) {
            let fault = outcome.fail(Kind::Stale, subject, &late, vec![worst.evidence()]);
            fault.rests_on = ages.witnesses(worst);
        }
        report_first_end(subject, &members, |seen| ending(seen, false), &mut outcome);
    }
    let soon = facts
        .seen
        .iter()
        .filter(|seen| ending(seen, true).is_some());
    for (node, members) in by_node_unless_all(soon, &ages.nodes) {
        if !facts.is_one_of_many(&members) {
            report_first_end(node, &members, |seen| ending(seen, true), &mut outcome);
        }
    }
    note_old_dates(facts, &ages, &mut outcome);
    compare_with_primary(facts, &ages, &mut outcome);
    if let Some(max_age) = facts.standards.max_age {
        judge_age(facts, &ages, max_age, &mut outcome);
    }
    outcome
}

fn report_first_end<'a>(
    subject: &str,
    members: &[&'a Seen<'a>],
    end: impl Fn(&Seen<'_>) -> Option<Ending>,
    outcome: &mut Outcome<'a>,
) {
    let (ending, ends): (Group<'_>, Vec<_>) = members
        .iter()
        .filter_map(|&seen| Some((seen, end(seen)?)))
        .unzip();
    if let Some(first) = ends.into_iter().min() {
        let warning = format!("{subject} expiring");
        let subject = if first.is_to_come { &warning } else { subject };
        let fault = outcome.fail(Kind::Stale, subject, &ending, vec![first.evidence]);
        fault.question = Some(first.question);
        fault.succeeds = (!first.is_to_come).then_some(warning);
    }
}

/// A single run cannot show how long a node has lagged, since the update may have just begun. But where
/// the serials spell dates that lie days apart, the user should look again.
fn note_old_dates<'a>(facts: &Facts<'a>, ages: &Ages<'a>, outcome: &mut Outcome<'a>) {
    let lag = |seen: &Seen<'_>| match ages.of_sighting(seen)? {
        Age::Behind(lag) => {
            Some(lag).filter(|lag| lag.seconds <= facts.standards.update_time && lag.spells_days())
        }
        _ => None,
    };
    let behind = facts
        .seen
        .iter()
        .filter(|seen| facts.known.serials.is_empty() && lag(seen).is_some());
    for (subject, members) in by_node_unless_all(behind, &ages.nodes) {
        let last = members.iter().filter_map(|seen| seen.time).max();
        let has_caught_up = facts.seen.iter().any(|seen| {
            seen.node_name() == Some(subject)
                && seen.time > last
                && matches!(ages.of_sighting(seen), Some(Age::Newest))
        });
        if let Some(lag) =
            lag(members[0]).filter(|_| !has_caught_up && !facts.is_one_of_many(&members))
        {
            let fault = outcome.fail(Kind::Stale, subject, &members, vec![lag.dates()]);
            (fault.rests_on, fault.is_harmless) = (ages.witnesses(&lag), true);
        }
    }
}

/// A secondary whose serial is higher than the primary's takes no transfer. Only its data can show that,
/// since a signer in between has higher serials too.
fn compare_with_primary<'a>(facts: &Facts<'a>, ages: &Ages<'a>, outcome: &mut Outcome<'a>) {
    let Some(primary) = facts.other_primary() else {
        return;
    };
    let of_primary = facts.standards.reference.services.get(&primary);
    let mut stuck = Vec::new();
    for seen in facts
        .seen
        .iter()
        .filter(|seen| !matches!(ages.of_sighting(seen), None | Some(Age::Behind(_))))
    {
        let Some((zone, serial)) = seen
            .zone()
            .and_then(|zone| Some((&*zone.name, zone.serial?)))
        else {
            continue;
        };
        let mut served = facts
            .run
            .zones
            .of_zone(zone)
            .filter(|served| served.address == primary);
        let Some(theirs) = served
            .next()
            .filter(|theirs| theirs.serial != serial && !pace::agrees_with(seen, theirs))
        else {
            continue;
        };
        let both_since = facts
            .known
            .first_seen(zone, serial)
            .zip(of_primary.and_then(|known| known.first_seen(zone, theirs.serial)));
        let has_lasted = both_since
            .zip(seen.time)
            .is_some_and(|((own, theirs), now)| {
                now.0.saturating_sub(own.max(theirs).0) > facts.standards.update_time
            });
        if has_lasted {
            stuck.push((
                seen,
                Evidence::UnlikePrimary {
                    serial,
                    primary,
                    theirs: theirs.serial,
                },
            ));
        } else {
            outcome.mark(
                &[seen],
                Mark::Doubt(
                    "its data and its serial differ from the primary's, which may be an update",
                ),
            );
        }
    }
    let evidence: BTreeMap<_, _> = stuck
        .iter()
        .map(|(seen, evidence)| (seen.index, evidence))
        .collect();
    for (subject, members) in by_node_unless_all(stuck.iter().map(|(seen, _)| *seen), &ages.nodes) {
        outcome.fail(
            Kind::Stale,
            subject,
            &members,
            vec![evidence[&members[0].index].clone()],
        );
    }
}

/// Finds a zone whose newest serial is older than `max_age` seconds.
fn judge_age<'a>(facts: &Facts<'a>, ages: &Ages<'a>, max_age: u32, outcome: &mut Outcome<'a>) {
    let mut old = Vec::new();
    for seen in facts
        .seen
        .iter()
        .filter(|seen| !matches!(ages.of_sighting(seen), None | Some(Age::Behind(_))))
    {
        let Some((zone, birth)) = ages.birth(facts, seen) else {
            continue;
        };
        if seen
            .time
            .is_some_and(|now| now.0.saturating_sub(birth.since.0) > max_age)
        {
            old.push(((zone, birth.serial), (birth.since, seen)));
        } else if birth.is_known {
            outcome.mark(&[seen], Mark::Pass("the zone has changed within --max-age"));
        } else {
            outcome.mark(
                &[seen],
                Mark::Doubt("its serial spells no time, and has not been watched for --max-age"),
            );
        }
    }
    for ((zone, serial), members) in group_by(old) {
        let since = members
            .iter()
            .map(|(since, _)| *since)
            .fold(members[0].0, std::cmp::min);
        let members: Group<'_> = members.into_iter().map(|(_, seen)| seen).collect();
        let subject = format!("age of {zone}");
        let fault = outcome.fail(
            Kind::Stale,
            &subject,
            &members,
            vec![Evidence::Unchanged { serial, since }],
        );
        fault.blame = Some(Blame::Zone);
        fault.origin = Some(Origin::Zone(zone.to_owned(), subject));
    }
}

#[cfg(test)]
mod tests;
