//! The result of every check for every node, summed from the marks on its sightings.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use super::check::{Check, CheckResult, Mark};
use super::context::ServiceAudit;
use super::finding::{Kind, Severity};
use crate::discovery::locate::Place;
use crate::model::{DnsOutcome, Position, Rtt, Serial, Time, VantagePoint};

pub(crate) struct NodeResult {
    /// `None` stands for the observations that belong to no node.
    pub(crate) name: Option<String>,
    /// Zero for a node that the list or the reference has, and that nobody reached.
    pub(crate) vantage_points: usize,
    /// Those of them that got an answer.
    pub(crate) answered: usize,
    /// In the order of [`Check::ALL`].
    pub(crate) results: [CheckResult; Check::ALL.len()],
    /// Of its gravest finding.
    pub(crate) worst: Option<(Severity, Kind)>,
    pub(crate) place: Option<Place>,
    pub(crate) median_rtt: Option<Rtt>,
    /// The oldest that it served.
    pub(crate) serial: Option<Serial>,
    /// For how many seconds a newer serial has existed.
    pub(crate) lag: u32,
    pub(crate) signatures_expire: Option<Time>,
}

/// What one vantage point saw.
pub(crate) struct PointResult {
    pub(crate) vantage_point: VantagePoint,
    pub(crate) position: Option<Position>,
    /// An index into [`ServiceResult::nodes`].
    pub(crate) node: usize,
    pub(crate) rtt: Option<Rtt>,
    /// `None` if it sent no query.
    pub(crate) answered: Option<bool>,
    pub(crate) asked_for_zone: bool,
    /// For each check, whether it passed with no doubt.
    pub(crate) passed: [bool; Check::ALL.len()],
}

pub(crate) struct ServiceResult {
    pub(crate) address: IpAddr,
    /// Its address, with its name if it has one.
    pub(crate) title: String,
    pub(crate) was_reached: bool,
    /// The nodes that the merger counted.
    pub(crate) node_count: usize,
    pub(crate) nodes: Vec<NodeResult>,
    pub(crate) points: Vec<PointResult>,
    /// The sightings that are in no node and in no finding, by the reason.
    pub(crate) remainder: BTreeMap<&'static str, usize>,
}

const NOT_REACHED: &str = "no vantage point reached it";

pub(super) fn sum_up(audit: &ServiceAudit<'_>, title: String) -> ServiceResult {
    let sightings = &audit.service.sightings;
    let row_of = Vec::from_iter((0..sightings.len()).map(|index| row_name(audit, index)));
    let mut rows: BTreeMap<Option<&str>, Vec<usize>> = BTreeMap::new();
    for (index, &name) in row_of.iter().enumerate() {
        rows.entry(name).or_default().push(index);
    }
    let reasons = Vec::from_iter(
        audit
            .findings
            .iter()
            .map(|finding| Arc::from(finding.evidence[0].as_str())),
    );
    let mut nodes = Vec::from_iter(
        rows.iter()
            .map(|(name, members)| node_result(audit, *name, members, &reasons)),
    );
    nodes.sort_by_key(|node| (node.name.is_none(), std::cmp::Reverse(node.vantage_points)));
    let numbers = BTreeMap::from_iter(
        nodes
            .iter()
            .zip(0..)
            .map(|(node, number)| (node.name.as_deref(), number)),
    );
    let indices = Vec::from_iter(0..sightings.len());
    let by_point = indices.chunk_by(|&a, &b| sightings[a].point == sightings[b].point);
    let points = Vec::from_iter(by_point.map(|own| {
        let node = own.iter().find_map(|&index| row_of[index]);
        point_result(audit, own, numbers[&node])
    }));
    let missed = audit
        .score
        .iter()
        .flat_map(|score| &score.missed)
        .filter(|missed| missed.merged_into.is_none());
    let unseen = missed
        .map(|missed| &missed.entry.name)
        .chain(audit.known.nodes.keys());
    for name in BTreeSet::from_iter(unseen.filter(|name| !rows.contains_key(&Some(name.as_str()))))
    {
        nodes.push(node_result(audit, Some(name), &[], &reasons));
    }
    ServiceResult {
        address: audit.service.address,
        title,
        was_reached: (0..sightings.len()).any(|index| has_reached(audit, index)),
        node_count: audit.discovery.nodes.len(),
        nodes,
        points,
        remainder: remainder(audit),
    }
}

/// A vantage point that got no answer, or an error without a name, counts for the node that it used to reach.
fn row_name<'a>(audit: &'a ServiceAudit<'_>, index: usize) -> Option<&'a str> {
    let sighting = audit.sighting(index);
    let present = audit.node_of[index].map(|node| audit.names[node].as_str());
    let earlier = || audit.earlier_visit(sighting)?.node.as_deref();
    let is_accepted = audit.marks[index][Check::Reachability as usize] == Mark::Accepted;
    match audit.claims[index] {
        Some(Kind::Interception | Kind::Unreachable) => None,
        Some(Kind::Outage | Kind::Lame) if sighting.identifiers.is_empty() => earlier().or(present),
        _ if is_accepted => earlier().or(present),
        _ => present,
    }
}

fn has_reached(audit: &ServiceAudit<'_>, index: usize) -> bool {
    let sighting = audit.sighting(index);
    sighting.rtt.is_some()
        || sighting.dns.is_some_and(|dns| dns.answered())
        || !sighting.routers().is_empty()
}

fn node_result(
    audit: &ServiceAudit<'_>,
    name: Option<&str>,
    members: &[usize],
    reasons: &[Arc<str>],
) -> NodeResult {
    let failures = members
        .iter()
        .flat_map(|&member| audit.marks[member])
        .filter_map(|mark| match mark {
            Mark::Fail(finding) => Some(&audit.findings[finding]),
            _ => None,
        });
    let worst = failures.min_by_key(|finding| (std::cmp::Reverse(finding.severity), finding.kind));
    let zones = audit
        .sightings(members)
        .filter_map(|sighting| sighting.zone())
        .filter(|zone| zone.authoritative);
    let by_point = members.chunk_by(|&a, &b| audit.sighting(a).point == audit.sighting(b).point);
    let mut rtts = Vec::from_iter(by_point.clone().filter_map(|own| least_rtt(audit, own)));
    rtts.sort_unstable();
    let node = members
        .iter()
        .find_map(|&member| audit.node_of[member])
        .filter(|_| name.is_some());
    NodeResult {
        name: name.map(str::to_owned),
        vantage_points: audit.count_points(members),
        answered: by_point
            .filter(|own| was_answered(audit, own) == Some(true))
            .count(),
        results: Check::ALL.map(|check| result(audit, check, members, reasons)),
        worst: worst.map(|finding| (finding.severity, finding.kind)),
        place: node.and_then(|node| audit.discovery.nodes[node].place.clone()),
        median_rtt: rtts.get(rtts.len() / 2).copied(),
        serial: zones
            .clone()
            .filter_map(|zone| zone.serial)
            .reduce(|a, b| if a.precedes(b) { a } else { b }),
        lag: members
            .iter()
            .filter_map(|member| audit.lags.get(member))
            .copied()
            .max()
            .unwrap_or(0),
        signatures_expire: zones
            .filter_map(|zone| Some(zone.soa_signed?.expiration))
            .min(),
    }
}

/// The weightiest mark decides, and among equals the commonest reason.
fn result(
    audit: &ServiceAudit<'_>,
    check: Check,
    members: &[usize],
    reasons: &[Arc<str>],
) -> CheckResult {
    let mut counts: BTreeMap<Mark, usize> = BTreeMap::new();
    for &member in members {
        *counts
            .entry(audit.marks[member][check as usize])
            .or_default() += 1;
    }
    match counts
        .into_iter()
        .max_by_key(|&(mark, count)| (mark.weight(), count))
        .map(|(mark, _)| mark)
    {
        None => CheckResult::Unchecked(NOT_REACHED),
        Some(Mark::Skipped) => CheckResult::Unchecked("another check has failed for these answers"),
        Some(Mark::Unchecked(reason) | Mark::Doubt(reason)) => CheckResult::Unchecked(reason),
        Some(Mark::Pass(reason)) => CheckResult::Pass(reason),
        Some(Mark::Accepted) => CheckResult::Unchecked("its finding has been accepted"),
        Some(Mark::Fail(finding)) => CheckResult::Fail(Arc::clone(&reasons[finding])),
    }
}

fn least_rtt(audit: &ServiceAudit<'_>, own: &[usize]) -> Option<Rtt> {
    audit
        .sightings(own)
        .filter_map(|sighting| sighting.dns?.rtt)
        .min()
}

fn was_answered(audit: &ServiceAudit<'_>, own: &[usize]) -> Option<bool> {
    let results = audit.sightings(own).filter_map(|sighting| sighting.dns);
    results
        .filter(|dns| dns.outcome != DnsOutcome::NotSent)
        .map(|dns| dns.answered())
        .max()
}

fn point_result(audit: &ServiceAudit<'_>, own: &[usize], node: usize) -> PointResult {
    let first = audit.sighting(own[0]);
    let passed = |check: Check| {
        let marks = own.iter().map(|&index| audit.marks[index][check as usize]);
        matches!(marks.max_by_key(|mark| mark.weight()), Some(Mark::Pass(_)))
    };
    PointResult {
        vantage_point: audit.service.vantage_point(first).clone(),
        position: first.position,
        node,
        rtt: least_rtt(audit, own),
        answered: was_answered(audit, own),
        asked_for_zone: audit
            .sightings(own)
            .filter_map(|sighting| sighting.dns)
            .any(|dns| dns.zone.is_some() || dns.answers.is_some()),
        passed: Check::ALL.map(passed),
    }
}

fn remainder(audit: &ServiceAudit<'_>) -> BTreeMap<&'static str, usize> {
    let set_aside = audit.discovery.reasons_for_setting_aside();
    let impossible = BTreeSet::from_iter(&audit.discovery.impossible);
    let mut counts = BTreeMap::new();
    for (index, sighting) in audit
        .open()
        .into_iter()
        .filter(|(index, _)| audit.node_of[*index].is_none())
    {
        let reason = match (set_aside.get(&index), sighting.dns.map(|dns| dns.outcome)) {
            (Some(reason), _) => reason.describe().1,
            _ if impossible.contains(&index) => {
                "its RTT is too short for its node, so the position may be wrong"
            }
            (_, Some(DnsOutcome::NotSent)) => "the query was never sent",
            _ if has_reached(audit, index) => {
                "it reached the service, but the node could not be identified"
            }
            _ => "it got no reply",
        };
        *counts.entry(reason).or_default() += 1;
    }
    counts
}
