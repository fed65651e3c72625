//! `stale`: a serial that lags for longer than an update takes, or expired signatures.

mod lag;

use std::collections::BTreeSet;

pub(in crate::audit) use self::lag::{Age, Ages};
use crate::audit::check::Mark;
use crate::audit::dnssec::{Signed, has_ended};
use crate::audit::evidence::Evidence;
use crate::audit::facts::Facts;
use crate::audit::facts::zones::lineage_of;
use crate::audit::fault::{Origin, Outcome};
use crate::audit::kind::{Blame, Kind};
use crate::discovery::vetting::{Group, Owner, Seen, count_points};
use crate::model::{Time, group_by};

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
    let stale = facts.seen.iter().filter(|seen| {
        let has_expired = ages.of_sighting(seen).is_some() && expiry(facts, seen).is_some();
        has_expired || lateness(seen).is_some()
    });
    let mut by_node = group_by(stale.map(|seen| (seen.node_name(), seen)));
    // Where every node is stale, the cause is the address's source and not each node.
    if ages.nodes.len() > 1 && ages.nodes.iter().all(|node| by_node.contains_key(node)) {
        by_node = [(None, by_node.into_values().flatten().collect())].into();
    }
    for (node, members) in by_node {
        // Among many vantage points, one may have a proxy with old data, or a wrong clock.
        let is_its_only_one = members[0]
            .node
            .is_some_and(|n| n.found.seen_from.len() == 1);
        if facts.has_many_points() && count_points(&members) == 1 && !is_its_only_one {
            let doubt = "one vantage point saw old data, perhaps from a proxy";
            outcome.mark(&members, Mark::Doubt(doubt));
            continue;
        }
        let subject = node.unwrap_or_default();
        let (late, lags): (Group<'_>, Vec<_>) = (members.iter())
            .filter_map(|&seen| Some((seen, lateness(seen)?)))
            .unzip();
        if let Some(worst) = lags.iter().max_by_key(|lag| lag.seconds) {
            let fault = outcome.fail(Kind::Stale, subject, &late, vec![worst.evidence()]);
            fault.rests_on = ages.witnesses(worst);
        }
        let (expired, ends): (Group<'_>, BTreeSet<_>) = (members.iter())
            .filter_map(|&seen| Some((seen, expiry(facts, seen)?)))
            .unzip();
        if let Some(&end) = ends.first() {
            let fault = outcome.fail(Kind::Stale, subject, &expired, vec![Evidence::Expired(end)]);
            if late.is_empty() && has_expired_everywhere(facts, expired[0]) {
                fault.blame = Some(Blame::Signer);
                fault.origin = expired[0]
                    .zone_name()
                    .map(|zone| Origin::Signer(zone.into()));
            }
        }
    }
    outcome
}

/// The end of a signature needs no key to be read.
fn expiry(facts: &Facts<'_>, seen: &Seen<'_>) -> Option<Time> {
    if let Signed::Expired(at) = facts.signed(seen) {
        return Some(at);
    }
    let end = seen.zone()?.soa_signed?.expiration;
    has_ended(end, seen.time?).then_some(end)
}

/// Whether no node and no other address has newer signatures, so that a transfer would not help.
fn has_expired_everywhere(facts: &Facts<'_>, expired: &Seen<'_>) -> bool {
    let period = |seen: &Seen<'_>| seen.zone()?.soa_signed;
    let is_signed_copy =
        |seen: &&Seen<'_>| seen.zone_name() == expired.zone_name() && period(seen).is_some();
    let mut here = facts.seen.iter().filter(is_signed_copy);
    let lineage = expired.zone().and_then(lineage_of).into_iter();
    let mut elsewhere =
        lineage.flat_map(|lineage| facts.run.zones.elsewhere(lineage, facts.service.address));
    here.all(|seen| expiry(facts, seen).is_some())
        && elsewhere.all(|served| served.signed <= period(expired))
}

#[cfg(test)]
mod tests {
    use crate::audit::tests::*;

    #[test]
    fn a_serial_lags_from_the_time_that_a_newer_one_spells() {
        let mut world = World::new();
        world.change("", |one| zone(one).serial = Some(Serial(NOW.0 - 2 * DAY)));
        world.change("syd", |one| {
            zone(one).serial = Some(Serial(NOW.0 - 5 * DAY))
        });
        assert_eq!(world.findings(), ["warning stale: syd-0 syd-1 syd-2"]);
    }

    #[test]
    fn a_counter_that_lags_in_one_run_is_only_in_doubt() {
        let mut world = World::new();
        world.change("syd", |one| zone(one).serial = Some(Serial(6)));
        assert_eq!(world.verdicts(Check::Freshness), "pass pass unchecked");
    }

    #[test]
    fn a_hijackers_serial_makes_no_honest_node_stale() {
        let mut world = World::new().list();
        world.change("", |one| zone(one).serial = Some(Serial(NOW.0 - 5 * DAY)));
        world.change("syd", |one| {
            one.trace = Some(trace(&[FIRST_HOP, ELSEWHERE, SERVICE]));
            zone(one).serial = Some(Serial(NOW.0 - 2 * DAY));
            zone(one).ns = records("ns.elsewhere.");
        });
        assert_eq!(world.kinds(), [Kind::Hijack]);
        assert!(
            world.audit().services[0]
                .nodes
                .iter()
                .all(|node| node.lag == 0)
        );
    }

    #[test]
    fn expiry_is_the_nodes_fault_while_another_has_newer_signatures() {
        let mut world = World::new();
        let blame = |world: &World| world.audit().findings.iter().map(|one| one.blame).max();
        world.change("", |one| signed_until(one, NOW.0 + DAY));
        world.change("syd", |one| signed_until(one, NOW.0 - DAY));
        assert_eq!(blame(&world), Some(Blame::Node));
        world.change("", |one| signed_until(one, NOW.0 - DAY));
        assert_eq!(blame(&world), Some(Blame::Signer));
    }
}
