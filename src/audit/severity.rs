//! How grave a finding is: by its kind, and by whom it leaves without an answer.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use super::evidence::{Disagreement, Evidence};
use super::facts::Facts;
use super::finding::Finding;
use super::kind::{Blame, Kind, Severity};
use crate::discovery::vetting::{Seen, count_points};
use crate::model::{VantagePoint, group_by};

/// Whether false answers look like the interceptors that any large set of vantage points has.
pub(super) fn is_scattered(facts: &Facts<'_>, kind: Kind, members: &[&Seen<'_>]) -> bool {
    let may_be_interceptors = matches!(kind, Kind::Hijack | Kind::Masquerade | Kind::Bogus)
        && facts.has_many_points()
        && facts.are_few(count_points(members));
    let is_most_of_a_node = |own: &Vec<&Seen<'_>>| {
        let (points, node) = (count_points(own), own[0].node);
        points > 1 && node.is_some_and(|node| 2 * points >= node.found.seen_from.len())
    };
    let by_node = || group_by(members.iter().map(|&seen| (seen.node_name(), seen)));
    may_be_interceptors && !by_node().values().any(is_most_of_a_node)
}

/// Whether a resolver gets no right answer where this is seen. Data that only lags is still used.
pub(super) fn deprives(part: &Finding) -> bool {
    let is_fatal = |evidence: &Evidence| match evidence {
        Evidence::Parent { disagreement, .. } => {
            matches!(
                disagreement,
                Disagreement::NoKeyForDs { .. } | Disagreement::NotDelegated
            )
        }
        other => matches!(
            other,
            Evidence::Expired(_) | Evidence::Rejected(_) | Evidence::DoesNotServe { .. }
        ),
    };
    let is_always_fatal = matches!(part.kind, Kind::Outage | Kind::Lame | Kind::Hijack);
    part.severity > Severity::Notice && (is_always_fatal || part.evidence.iter().any(is_fatal))
}

/// What the vantage points get from one address.
pub(super) struct Impact {
    address: IpAddr,
    zones: Vec<String>,
    vantage_points: usize,
    /// Whether each gets a right answer. Those with trouble of their own are left out.
    is_served: Vec<(VantagePoint, bool)>,
}

impl Impact {
    pub(super) fn of(facts: &Facts<'_>, deprived: &BTreeSet<usize>) -> Self {
        let fare = |own: &[Seen<'_>]| {
            let is_deprived = |seen: &Seen<'_>| deprived.contains(&seen.index);
            let is_answer = |seen: &&Seen<'_>| {
                seen.dns.is_some_and(|dns| dns.answered_over_udp()) && !seen.is_replaced()
            };
            // Behind a balancer, a resolver may try again and get a sound server's answer.
            let sound = own.iter().filter(is_answer).filter(|one| !is_deprived(one));
            let is_served = if own.iter().any(is_deprived) {
                let is_other = |one: &Seen<'_>| {
                    let mut faulty = own.iter().filter(|other| is_deprived(other));
                    faulty.all(|other| other.identifiers != one.identifiers)
                };
                sound
                    .filter(|one| one.served_zone().is_some())
                    .any(is_other)
            } else {
                Some(sound.count() > 0).filter(|&any| any)?
            };
            Some((own[0].vantage_point.clone(), is_served))
        };
        let zones = facts.run.reach.zones(facts.service.address);
        Self {
            address: facts.service.address,
            zones: zones.iter().map(ToString::to_string).collect(),
            vantage_points: facts.service.vantage_points.len(),
            is_served: facts.by_point().filter_map(fare).collect(),
        }
    }
}

/// A zone is down if most vantage points get no right answer from any of its addresses. The addresses
/// that were asked for no zone are taken for one zone's.
pub(super) fn addresses_of_zones_that_are_down(impacts: &[Impact]) -> BTreeSet<IpAddr> {
    let by_zone = group_by(impacts.iter().flat_map(|impact| {
        let unknown = impact.zones.is_empty().then_some(None);
        let zones = impact.zones.iter().map(Some).chain(unknown);
        zones.map(move |zone| (zone, impact))
    }));
    let is_down = |addresses: &Vec<&Impact>| {
        let mut is_served: BTreeMap<&VantagePoint, bool> = BTreeMap::new();
        for (point, here) in addresses.iter().flat_map(|impact| &impact.is_served) {
            *is_served.entry(point).or_default() |= here;
        }
        2 * is_served.values().filter(|&&served| served).count() < is_served.len()
    };
    let down = by_zone.into_values().filter(is_down).flatten();
    down.map(|impact| impact.address).collect()
}

/// Where every address of a zone has the same bad signatures, no transfer would help.
pub(super) fn blame_signer(finding: &mut Finding, impacts: &[Impact]) {
    if finding.blame != Blame::Address || !finding.evidence.iter().all(Evidence::is_of_signer) {
        return;
    }
    let (own, others): (Vec<_>, Vec<_>) = impacts
        .iter()
        .partition(|one| finding.addresses.contains(&one.address));
    let zones: BTreeSet<_> = own.iter().flat_map(|impact| &impact.zones).collect();
    let serves_it = |other: &&Impact| {
        other.zones.iter().any(|zone| zones.contains(zone))
            && other.is_served.iter().any(|(_, served)| *served)
    };
    if !others.iter().any(serves_it) {
        finding.blame = Blame::Signer;
    }
}

/// An outage that only one vantage point of several sees may well be on its own path.
/// The impacts are sorted by address.
pub(super) fn lower_lone_outage(finding: &mut Finding, impacts: &[Impact]) {
    let has_several = |address| {
        let found = impacts.binary_search_by_key(address, |impact| impact.address);
        found.is_ok_and(|index| impacts[index].vantage_points > 1)
    };
    let is_lone = finding.vantage_points.len() == 1 && finding.addresses.iter().all(has_several);
    if finding.kind == Kind::Outage && is_lone {
        finding.severity = Severity::Warning;
    }
}

#[cfg(test)]
mod tests {
    use crate::audit::tests::*;

    #[test]
    fn a_fault_is_critical_once_no_address_of_the_zone_answers_rightly() {
        let expires = |one: &mut Observation| signed_until(one, NOW.0 - DAY);
        for fault in [refuses, expires] {
            let mut world = World::new().with_second_address();
            world.change_at(SERVICE, "", fault);
            assert_eq!(world.severities(), [Severity::Warning]);
            world.change("", fault);
            assert_eq!(world.severities(), [Severity::Critical]);
        }
    }

    #[test]
    fn an_outage_that_one_vantage_point_of_several_sees_is_a_warning() {
        let mut world = World::of(&["ams", "fra", "syd"], 1).with_baseline();
        world.change("syd", |one| dies_after(one, &[FIRST_HOP, SYD]));
        assert_eq!(world.findings(), ["warning outage: syd-0"]);
    }

    #[test]
    fn a_forgery_that_few_of_many_see_is_a_notice() {
        let mut world = World::of(&["ams", "fra", "syd"], 40);
        world.change("syd-39", |one| zone(one).ns = records("ns.elsewhere."));
        assert_eq!(world.findings(), ["notice hijack: syd-39"]);
    }
}
