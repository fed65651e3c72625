//! Who gets no answer, and whose fault that is.
//!
//! `outage`: a service or a node gives none. `unreachable`: only some paths fail. `blind`: every vantage
//! point fails at its own first hops, so that nothing is known of the service.
//!
//! - A vantage point belongs to the node that it reached in the baseline, or to the node at whose
//!   router its trace dies. That router must be in the operator's list, in the baseline, or in
//!   front of a named server of the zone in this run.
//! - A vantage point's *first hops* are its first router, and private routers up to the third. They
//!   fail if they reject its packets, or if nothing beyond them answers its traces and no other
//!   service answers it. Silence there shows nothing if the baseline's traces were silent too, and
//!   little if the very next hop was the node's router.
//! - A vantage point whose first hops fail counts towards no outage. Nor does one that has lost the
//!   other services too, unless its traces reach the node's router, or pass its first hops while
//!   the baseline has all those services at one node.
//! - If a run has one vantage point, an address that has never answered it is an `outage` when
//!   another address of the zone answers. If only other zones answer, it is `unreachable`.
//! - A single lost query counts towards no outage at a node that is `degraded` and answers over a
//!   quarter of its queries. Nor does the silence of a vantage point whose node has a dead server.
//! - A node whose route is gone is no outage, because other nodes answer its vantage points. It may
//!   be `withdrawn`.

mod asker;

use std::collections::BTreeSet;
use std::net::IpAddr;

use self::asker::{Asker, LOST_QUERIES_OF_AN_OUTAGE};
use crate::audit::check::Mark;
use crate::audit::evidence::Evidence;
use crate::audit::facts::Facts;
use crate::audit::fault::Outcome;
use crate::audit::health::Symptom;
use crate::audit::kind::{Blame, Kind};
use crate::discovery::vetting::Group;
use crate::model::{Dns, group_by};

/// A healthy service leaves a few percent of RIPE Atlas's probes unanswered, and up to a tenth over IPv6.
const SILENT_SHARE_OF_AN_OUTAGE: f64 = 0.2;

/// The subject of an outage that is neither a whole service's nor a known node's.
pub(super) const IN_PART: &str = "in part";

type Askers<'s, 'a> = Vec<&'s Asker<'a>>;

pub(super) fn check<'a>(facts: &Facts<'a>) -> Outcome<'a> {
    let mut outcome = Outcome::marking(facts, |_| Mark::Unchecked("no DNS query was sent"));
    let mut askers = Asker::all(facts);
    for asker in &askers {
        outcome.mark(&asker.members, asker.mark());
    }
    // At a degraded node, chance decides who gets no answer: who asks only once, or meets only the dead server.
    let at_lossy_nodes = facts.health.points_at_nodes_with(Symptom::Loss);
    let behind_balancers = facts.health.points_at_nodes_with(Symptom::DeadFlows);
    let was_unlucky = |asker: &Asker<'_>| {
        let point = asker.members[0].vantage_point;
        let is_likely = behind_balancers.contains(point)
            || !asker.is_surely_silent && at_lossy_nodes.contains(point);
        asker.is_silent && asker.first_hops.is_none() && is_likely
    };
    askers.retain(|asker| !was_unlucky(asker));
    let mut silent: Askers<'_, '_> = askers.iter().filter(|asker| asker.is_silent).collect();
    let answered = askers.len() - silent.len();
    if silent.is_empty() || answered == 0 && report_total_silence(facts, &silent, &mut outcome) {
        return outcome;
    }
    let dead = report_dead_nodes(facts, &askers, &mut outcome);
    silent.retain(|asker| !dead.contains(&asker.point()));
    let is_news = |asker: &&Asker<'_>| !asker.has_own_trouble() && !asker.was_silent_before;
    let newly_silent: Askers<'_, '_> = silent.iter().copied().filter(is_news).collect();
    if newly_silent.len() as f64 >= SILENT_SHARE_OF_AN_OUTAGE * askers.len() as f64
        && are_enough(&newly_silent)
    {
        let evidence = vec![Evidence::SomeUnanswered {
            silent: newly_silent.len(),
            asked: askers.len(),
        }];
        report(&mut outcome, Silence::InPart, &newly_silent, evidence);
        silent.retain(|asker| !is_news(asker));
    }
    silent.retain(|asker| {
        let should_be_answered = asker.reaches_others.unwrap_or(asker.earlier.is_some());
        asker.is_surely_silent && (should_be_answered || asker.first_hops.is_some())
    });
    let (cut_off, others): (Askers<'_, '_>, Askers<'_, '_>) =
        silent.iter().partition(|asker| asker.first_hops.is_some());
    let address = facts.service.address;
    let rest = Evidence::OthersWereAnswered { address, answered };
    let evidence = vec![Evidence::AnsweredElsewhere, rest.clone()];
    report(&mut outcome, Silence::Path, &others, evidence);
    let evidence = vec![first_hops(&cut_off), rest];
    report(&mut outcome, Silence::FirstHops, &cut_off, evidence);
    outcome
}

fn are_enough(silent: &[&Asker<'_>]) -> bool {
    let lost: usize = silent.iter().map(|asker| asker.lost_queries).sum();
    silent.len() > 1 && lost >= LOST_QUERIES_OF_AN_OUTAGE
}

fn last_hops(silent: &[&Asker<'_>]) -> BTreeSet<IpAddr> {
    let members = silent.iter().flat_map(|asker| &asker.members);
    let traces = members.filter_map(|seen| seen.trace);
    traces.flat_map(|trace| trace.last_hop.to_vec()).collect()
}

fn first_hops(silent: &[&Asker<'_>]) -> Evidence {
    Evidence::FirstHopsFail {
        points: silent.len(),
        last_hops: last_hops(silent),
    }
}

/// Returns false if the only vantage point may simply have no path to the service.
fn report_total_silence<'a>(
    facts: &Facts<'a>,
    all: &[&Asker<'a>],
    outcome: &mut Outcome<'a>,
) -> bool {
    // A first hop that serves other addresses and has no route to this one shows a withdrawn prefix.
    let (cut_off, silent): (Askers<'_, '_>, Askers<'_, '_>) = all
        .iter()
        .partition(|asker| asker.first_hops.is_some() && asker.reaches_others != Some(true));
    if silent.is_empty() {
        report(outcome, Silence::Blind, &cut_off, vec![first_hops(all)]);
        return true;
    }
    let zone = facts
        .run
        .reach
        .zone_answered_elsewhere(facts.service.address);
    let is_alone =
        matches!(all, [only] if only.reaches_others == Some(true) && only.earlier.is_none());
    if is_alone && zone.is_none() {
        return false;
    }
    let mut evidence = vec![Evidence::NobodyAnswered { asked: all.len() }];
    evidence.extend(zone.map(|zone| Evidence::ZoneAnsweredElsewhere { zone: zone.into() }));
    if all.iter().all(|asker| asker.reaches_others == Some(false)) {
        evidence.push(Evidence::NoOtherServiceAnswered);
    }
    report(outcome, Silence::Address { is_alone }, &silent, evidence);
    true
}

/// Reports each node that leaves most of its vantage points unanswered, and returns those.
fn report_dead_nodes<'a>(
    facts: &Facts<'a>,
    askers: &[Asker<'a>],
    outcome: &mut Outcome<'a>,
) -> BTreeSet<u32> {
    let askers = (askers.iter()).filter(|one| !one.is_silent || one.may_have_lost_its_node(facts));
    let mut dead = BTreeSet::new();
    for (node, own) in group_by(askers.filter_map(|asker| Some((asker.node.as_ref()?, asker)))) {
        let silent: Askers<'_, '_> = own.iter().copied().filter(|one| one.is_silent).collect();
        let is_most = 2 * silent.len() > own.len() && are_enough(&silent);
        let is_its_only_one = !facts.has_many_points()
            && matches!(own[..], [only] if only.is_surely_silent && only.first_hops.is_none() && only.reaches_others != Some(false));
        if !is_most && !is_its_only_one {
            continue;
        }
        let is_new = silent.iter().all(|asker| asker.earlier_node().is_none());
        let evidence = vec![Evidence::NodeUnanswered {
            node: facts.label(node).to_owned(),
            silent: silent.len(),
            asked: own.len(),
            reached_before: own.iter().all(|asker| asker.earlier_node() == Some(node)),
        }];
        report(outcome, Silence::Node { node, is_new }, &silent, evidence);
        dead.extend(silent.iter().map(|asker| asker.point()));
    }
    dead
}

/// Where the silence is.
#[derive(Clone, Copy)]
enum Silence<'s> {
    Blind,
    FirstHops,
    Path,
    InPart,
    /// `is_new` says that only traces name it, and no earlier run.
    Node {
        node: &'s str,
        is_new: bool,
    },
    /// `is_alone` says that one vantage point asked, which it never answered before.
    Address {
        is_alone: bool,
    },
}

fn report<'a>(
    outcome: &mut Outcome<'a>,
    silence: Silence<'_>,
    silent: &[&Asker<'a>],
    mut evidence: Vec<Evidence>,
) {
    let mut all = silent.iter().flat_map(|asker| &asker.members);
    if all.any(|seen| seen.dns.is_some_and(Dns::answered)) {
        evidence.push(Evidence::OnlyOverTcp);
    }
    let ends = last_hops(silent);
    if !ends.is_empty() && !matches!(silence, Silence::Blind | Silence::FirstHops) {
        evidence.push(Evidence::LastHops(ends));
    }
    let (kind, subject, blame) = match silence {
        Silence::Blind => (Kind::Blind, "first hops", Some(Blame::VantagePoint)),
        Silence::FirstHops => (Kind::Unreachable, "", Some(Blame::VantagePoint)),
        Silence::Path => (Kind::Unreachable, "", Some(Blame::Path)),
        Silence::InPart => (Kind::Outage, IN_PART, Some(Blame::Path)),
        Silence::Node { node, .. } => (Kind::Outage, &*format!("node {node}"), None),
        Silence::Address { .. } => (Kind::Outage, "", Some(Blame::Address)),
    };
    let outage = |subject: &str| (Kind::Outage, subject.to_owned());
    let unreachable = (Kind::Unreachable, String::new());
    for (node, own) in group_by(silent.iter().map(|asker| (&asker.node, asker))) {
        let members: Group<'_> = own.iter().flat_map(|one| one.members.clone()).collect();
        let fault = outcome.fail(kind, subject, &members, evidence.clone());
        fault.blame = blame;
        fault.dead_node = node.clone().filter(|_| kind == Kind::Outage);
        fault.formerly = match silence {
            Silence::Blind => vec![outage("")],
            Silence::FirstHops => {
                let of_node = node.iter().map(|node| outage(&format!("node {node}")));
                of_node.chain([outage(IN_PART)]).collect()
            }
            Silence::Node { is_new: true, .. } => vec![outage(IN_PART), unreachable.clone()],
            Silence::Address { is_alone: true } => vec![unreachable.clone()],
            _ => Vec::new(),
        };
    }
}

#[cfg(test)]
mod tests {
    use crate::audit::tests::*;

    #[test]
    fn a_trace_that_dies_at_a_listed_router_names_the_dead_node() {
        let mut world = World::new();
        world.change("syd", |one| dies_after(one, &[FIRST_HOP, SYD]));
        assert_eq!(world.findings(), ["critical outage: syd-0 syd-1 syd-2"]);
        assert!(world.audit().findings[0].nodes.is_empty());
        let finding = &world.list().audit().findings[0];
        assert_eq!(
            (finding.nodes.first().unwrap().as_str(), finding.blame),
            ("syd", Blame::Node)
        );
    }

    #[test]
    fn a_vantage_point_whose_first_hop_rejects_has_its_own_trouble() {
        let mut world = World::new().with_baseline();
        world.change("syd", is_rejected);
        assert_eq!(world.findings(), ["notice unreachable: syd-0 syd-1 syd-2"]);
        assert_eq!(world.audit().findings[0].blame, Blame::VantagePoint);
    }

    #[test]
    fn a_silent_uplink_is_not_its_nodes_fault_where_that_was_further_away() {
        let mut world = World::new();
        world.change("syd", |one| {
            one.trace = Some(trace(&[FIRST_HOP, ELSEWHERE, SYD, SERVICE]))
        });
        world = world.with_baseline();
        world.change("syd", |one| dies_after(one, &[FIRST_HOP]));
        assert_eq!(world.findings(), ["notice unreachable: syd-0 syd-1 syd-2"]);
    }

    #[test]
    fn a_second_address_at_the_same_node_does_not_hide_its_death() {
        let mut world = World::new().with_second_address().with_baseline();
        world.change("syd", |one| dies_after(one, &[FIRST_HOP, ELSEWHERE]));
        assert_eq!(world.findings(), ["critical outage: syd-0 syd-1 syd-2"]);
        world.change("syd", |one| dies_after(one, &[FIRST_HOP]));
        assert_eq!(world.findings(), ["notice unreachable: syd-0 syd-1 syd-2"]);
    }

    #[test]
    fn total_silence_is_blindness_only_if_every_first_hop_shows_it() {
        let kind = |change: fn(&mut Observation)| {
            let mut world = World::new();
            world.change("", change);
            world.kinds()
        };
        assert_eq!(kind(is_rejected), [Kind::Blind]);
        assert_eq!(kind(|one| dies_after(one, &[FIRST_HOP])), [Kind::Blind]);
        assert_eq!(
            kind(|one| dies_after(one, &[FIRST_HOP, SYD])),
            [Kind::Outage]
        );
        assert_eq!(kind(|one| dies_after(one, &[])), [Kind::Outage]);
    }

    #[test]
    fn blindness_fails_no_check_and_counts_against_nobody() {
        let mut world = World::new();
        world.change("", is_rejected);
        assert_eq!(world.verdicts(Check::Reachability), "unchecked");
        let points = &world.audit().services[0].points;
        assert!(points.iter().all(|point| point.answered.is_none()));
    }

    #[test]
    fn a_first_hop_that_serves_other_addresses_shows_a_withdrawn_prefix() {
        let mut world = World::new().with_second_address();
        world.change_at(SERVICE, "", is_rejected);
        assert_eq!(world.kinds(), [Kind::Outage]);
    }

    #[test]
    fn an_address_that_never_answered_is_an_outage_if_the_zones_other_does() {
        let mut world = World::of(&["ams"], 1).with_second_address();
        world.change_at(SERVICE, "", |one| dies_after(one, &[]));
        assert_eq!(world.findings(), ["notice unreachable: ams-0"]);
        world
            .observations
            .unanswered_zones
            .insert((SERVICE, "example.".into()));
        assert_eq!(world.findings(), ["critical outage: ams-0"]);
    }

    #[test]
    fn one_lost_query_and_none_sent_are_neither_a_finding_nor_a_pass() {
        for outcome in [DnsOutcome::NoReply, DnsOutcome::NotSent] {
            let mut world = World::new();
            world.change("syd-0", |one| {
                (one.dns, one.trace) = (Some(Dns::new(outcome)), None)
            });
            assert_eq!(world.kinds(), []);
            assert_eq!(
                world.verdicts(Check::Reachability),
                "pass pass pass unchecked"
            );
        }
    }
}
