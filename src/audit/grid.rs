//! The result of every check for every node, summed from the marks on its sightings.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use super::check::{Check, CheckResult, Mark};
use super::checks::freshness::{Age, Ages};
use super::evidence::Evidence;
use super::explain::{Explained, Fate, Part};
use super::facts::Facts;
use super::finding::Finding;
use super::kind::{Kind, Severity};
use super::served::{Role, Served};
use crate::discovery::locate::Place;
use crate::discovery::vetting::{Group, Seen, count_points};
use crate::model::{
    DnsOutcome, Identifier, Observations, Position, Rtt, Serial, Time, VantagePoint, group_by,
};

pub(crate) struct NodeResult {
    /// `None` stands for the observations that belong to no node.
    pub(crate) name: Option<String>,
    /// Zero for a node that the list or the reference has, and that nobody reached.
    pub(crate) vantage_points: usize,
    /// Those of them that got an answer.
    pub(crate) answered: usize,
    /// With those whose queries went unanswered, and used to reach it.
    pub(crate) askers: Vec<VantagePoint>,
    pub(crate) served: Served,
    /// In the order of [`Check::ALL`].
    pub(crate) results: [CheckResult; Check::ALL.len()],
    /// Of its gravest finding.
    pub(crate) worst: Option<(Severity, Kind)>,
    /// The id and the kind of each part of a finding that it has.
    parts: BTreeSet<(String, Kind)>,
    pub(crate) identifiers: Vec<Identifier>,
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
    /// `None` if it sent no query, or was blind.
    pub(crate) answered: Option<bool>,
    /// When it was answered with something that a resolver could not use, or must not.
    pub(crate) got_bad_data_at: Vec<Option<Time>>,
    pub(crate) asked_for_zone: bool,
    pub(crate) may_be_slower: bool,
    /// For each check, whether it passed with no doubt, or found only what harms nobody.
    pub(crate) passed: [bool; Check::ALL.len()],
}

pub(crate) struct ServiceResult {
    pub(crate) address: IpAddr,
    /// Its address, with its name if it has one.
    pub(crate) title: String,
    pub(crate) role: Role,
    pub(crate) served: Served,
    /// The entries of the operator's list that nobody reached.
    pub(crate) unseen_entries: BTreeSet<String>,
    pub(crate) was_reached: bool,
    /// The nodes that the merger counted.
    pub(crate) node_count: usize,
    pub(crate) nodes: Vec<NodeResult>,
    pub(crate) points: Vec<PointResult>,
    /// The sightings that are in no node and in no finding, by the reason.
    pub(crate) remainder: BTreeMap<&'static str, usize>,
}

struct Grid<'g, 'a> {
    facts: &'g Facts<'a>,
    explained: &'g Explained,
    /// Against the answers that no fault explains.
    ages: Ages<'a>,
    /// The first evidence of each part.
    reasons: Vec<Arc<Evidence>>,
}

pub(super) fn sum_up(
    facts: &Facts<'_>,
    explained: &Explained,
    observations: &Observations,
) -> ServiceResult {
    let address = facts.service.address;
    let parts = explained.parts.iter();
    let grid = Grid {
        facts,
        explained,
        ages: Ages::of(facts, |seen| explained.fates[seen.index].claim.is_none()),
        reasons: (parts.map(|part| Arc::new(part.finding.evidence[0].clone()))).collect(),
    };
    let mut rows = group_by(facts.seen.iter().map(|seen| (grid.row_of(seen), seen)));
    let missed = facts.score.iter().flat_map(|score| &score.missed);
    let missed = missed.filter(|missed| missed.merged_into.is_none());
    let mut unseen_entries: BTreeSet<_> = missed
        .map(|missed| facts.label(&missed.entry.name))
        .collect();
    unseen_entries.retain(|&label| !rows.contains_key(&Some(label)));
    let asked = grid.queries_by_row();
    let known = facts.known.nodes.keys().map(|name| facts.label(name));
    let accused = explained
        .parts
        .iter()
        .filter_map(|part| grid.accused_row(part)?);
    for row in unseen_entries
        .iter()
        .copied()
        .chain(known)
        .chain(accused)
        .map(Some)
        .chain(asked.keys().copied())
    {
        rows.entry(row).or_default();
    }
    let mut nodes: Vec<_> = rows
        .iter()
        .map(|(&name, own)| grid.node(name, own, asked.get(&name).map_or(&[], Vec::as_slice)))
        .collect();
    nodes.sort_by_key(|one| {
        (
            one.vantage_points == 0,
            one.name.is_none(),
            Reverse(one.vantage_points),
        )
    });
    let names = nodes.iter().map(|node| node.name.as_deref());
    let numbers: BTreeMap<_, usize> = names.zip(0..).collect();
    let point = |own: &[Seen<'_>]| {
        let node = own.iter().find_map(|seen| grid.row_of(seen));
        grid.point(&own.iter().collect::<Vec<_>>(), numbers[&node])
    };
    let left_over = (facts.seen.iter()).filter(|seen| seen.node.is_none() && !grid.has_fault(seen));
    let remainder = group_by(left_over.map(|seen| (why_left_over(facts, seen), ())));
    ServiceResult {
        address,
        title: observations.title(address),
        role: Role {
            zone: facts
                .run
                .reach
                .zones(address)
                .first()
                .map(ToString::to_string),
            name: observations.names.get(&address).cloned(),
            provider: observations
                .providers
                .get(&address)
                .or(facts.discovery.provider.as_ref())
                .cloned(),
        },
        served: Served::of(&asked.into_values().flatten().collect::<Vec<_>>()),
        unseen_entries: unseen_entries.into_iter().map(str::to_owned).collect(),
        was_reached: facts.seen.iter().any(has_reached),
        node_count: facts.nodes.len(),
        points: facts.by_point().map(point).collect(),
        nodes,
        remainder: (remainder.iter().map(|(&why, all)| (why, all.len()))).collect(),
    }
}

/// A finding's severity is known only once all services are audited.
pub(super) fn note_worst_findings(services: &mut [ServiceResult], findings: &[Finding]) {
    let severities: BTreeMap<&String, Severity> = (findings.iter())
        .flat_map(|finding| finding.parts.iter().map(|part| (part, finding.severity)))
        .collect();
    for node in services.iter_mut().flat_map(|service| &mut service.nodes) {
        let own = node.parts.iter().map(|(id, kind)| (severities[id], *kind));
        node.worst = own.min_by_key(|&(severity, kind)| (Reverse(severity), kind));
    }
}

fn has_reached(seen: &Seen<'_>) -> bool {
    seen.rtt.is_some() || seen.dns.is_some_and(|dns| dns.answered()) || !seen.routers().is_empty()
}

fn least_rtt(own: &[&Seen<'_>]) -> Option<Rtt> {
    own.iter().filter_map(|seen| seen.dns?.rtt).min()
}

fn why_left_over(facts: &Facts<'_>, seen: &Seen<'_>) -> &'static str {
    match (seen.set_aside, seen.dns.map(|dns| dns.outcome)) {
        (Some(reason), _) => reason.describe().1,
        _ if facts.discovery.impossible.contains(&seen.index) => {
            "its RTT is too short for its node, so the position may be wrong"
        }
        (_, Some(DnsOutcome::NotSent)) => "the query was never sent",
        _ if has_reached(seen) => "it reached the service, but the node could not be identified",
        _ => "it got no reply",
    }
}

impl<'g, 'a> Grid<'g, 'a> {
    fn fate(&self, seen: &Seen<'_>) -> &'g Fate {
        &self.explained.fates[seen.index]
    }

    fn has_fault(&self, seen: &Seen<'_>) -> bool {
        let fate = self.fate(seen);
        fate.claim.is_some() || fate.has_failed(Check::Path)
    }

    /// An error without a name counts for the node that its vantage point used to reach.
    fn row_of(&self, seen: &Seen<'g>) -> Option<&'g str> {
        let fate = self.fate(seen);
        let name = match fate.claim {
            Some(Kind::Interception | Kind::Unreachable | Kind::Blind) => None,
            Some(Kind::Lame) if seen.identifiers.is_empty() => {
                seen.earlier_node().or(seen.node_name())
            }
            _ => fate.dead_node.as_deref().or(seen.node_name()),
        };
        Some(self.facts.label(name?))
    }

    /// A query that got no answer counts for the node that answered its vantage point's others.
    fn queries_by_row(&self) -> BTreeMap<Option<&'g str>, Group<'a>> {
        let mut witnessed = vec![None; self.facts.seen.len()];
        for witness in self
            .facts
            .health
            .witnesses
            .iter()
            .filter(|witness| !witness.node.is_empty())
        {
            for seen in witness
                .members
                .iter()
                .filter(|seen| self.fate(seen).claim.is_none())
            {
                witnessed[seen.index] = Some(self.facts.label(witness.node));
            }
        }
        let asked = self
            .facts
            .seen
            .iter()
            .filter(|seen| seen.dns.is_some() && self.fate(seen).claim != Some(Kind::Blind));
        group_by(asked.map(|seen| (self.row_of(seen).or(witnessed[seen.index]), seen)))
    }

    /// For a part that accuses one row, whichever rows its sightings are in.
    fn accused_row(&self, part: &'g Part) -> Option<Option<&'g str>> {
        let name = part.about.as_deref()?;
        Some((!name.is_empty()).then(|| self.facts.label(name)))
    }

    fn was_answered(&self, own: &[&Seen<'_>]) -> Option<bool> {
        let sighted = (own.iter()).filter(|seen| self.fate(seen).claim != Some(Kind::Blind));
        let results = sighted.filter_map(|seen| seen.dns);
        let sent = results.filter(|dns| dns.outcome != DnsOutcome::NotSent);
        sent.map(|dns| dns.answered()).max()
    }

    /// The weightiest mark decides, and among equals the commonest.
    fn weightiest(marks: impl Iterator<Item = Mark> + Clone) -> Option<Mark> {
        let first = marks.clone().next()?;
        if marks.clone().all(|mark| mark == first) {
            return Some(first);
        }
        let mut counts: BTreeMap<Mark, usize> = BTreeMap::new();
        for mark in marks {
            *counts.entry(mark).or_default() += 1;
        }
        let weightiest = counts
            .into_iter()
            .max_by_key(|&(mark, count)| (mark.weight(), count));
        weightiest.map(|(mark, _)| mark)
    }

    fn node(&self, name: Option<&str>, members: &Group<'_>, asked: &[&Seen<'_>]) -> NodeResult {
        let numbered = self.explained.parts.iter().enumerate();
        let accusing: Vec<_> = numbered
            .filter(|(_, part)| self.accused_row(part) == Some(name))
            .collect();
        let marks = |check: Check| {
            let own = members
                .iter()
                .map(move |seen| match self.fate(seen).marks[check as usize] {
                    Mark::Fail(part) if self.explained.parts[part].about.is_some() => {
                        Mark::Unchecked("these vantage points show another node's fault")
                    }
                    mark => mark,
                });
            let failing = accusing
                .iter()
                .filter(move |(_, part)| part.finding.checks.contains(&check));
            own.chain(failing.map(|&(index, _)| Mark::Fail(index)))
        };
        let result = |check| match Self::weightiest(marks(check)) {
            None => CheckResult::Unchecked("no vantage point reached it"),
            Some(Mark::Skipped) => {
                CheckResult::Unchecked("another check has failed for these answers")
            }
            Some(Mark::Unchecked(reason) | Mark::Moot(reason) | Mark::Doubt(reason)) => {
                CheckResult::Unchecked(reason)
            }
            Some(Mark::Pass(reason)) => CheckResult::Pass(reason),
            Some(Mark::Accepted) => CheckResult::Unchecked("its finding has been accepted"),
            Some(Mark::Fail(part)) => CheckResult::Fail(Arc::clone(&self.reasons[part])),
        };
        let parts = Check::ALL
            .into_iter()
            .flat_map(marks)
            .filter_map(|mark| match mark {
                Mark::Fail(part) => Some(&self.explained.parts[part].finding),
                _ => None,
            });
        let open = members.iter().filter(|one| self.fate(one).claim.is_none());
        let lags = open.filter_map(|seen| match self.ages.of_sighting(seen)? {
            Age::Behind(lag) => Some(lag.seconds),
            _ => None,
        });
        let zones = || members.iter().filter_map(|seen| seen.served_zone());
        let by_point = || members.chunk_by(|a, b| a.point == b.point);
        let mut rtts: Vec<_> = by_point().filter_map(least_rtt).collect();
        rtts.sort_unstable();
        let node = name.and(members.iter().find_map(|seen| seen.node));
        NodeResult {
            name: name.map(str::to_owned),
            vantage_points: count_points(members),
            answered: (by_point().filter(|own| self.was_answered(own) == Some(true))).count(),
            askers: asked
                .chunk_by(|a, b| a.point == b.point)
                .map(|own| own[0].vantage_point.clone())
                .collect(),
            served: Served::of(asked),
            results: Check::ALL.map(result),
            worst: None,
            parts: parts.map(|part| (part.id.clone(), part.kind)).collect(),
            identifiers: node
                .map(|node| node.found.identifiers.clone())
                .unwrap_or_default(),
            place: node.and_then(|node| node.found.place.clone()),
            median_rtt: rtts.get(rtts.len() / 2).copied(),
            serial: zones().filter_map(|zone| zone.serial).reduce(Serial::older),
            lag: lags.max().unwrap_or(0),
            signatures_expire: (zones().filter_map(|zone| Some(zone.soa_signed?.expiration))).min(),
        }
    }

    fn point(&self, own: &[&Seen<'_>], node: usize) -> PointResult {
        let has_bad_data = |seen: &&&Seen<'_>| {
            self.explained.deprived.contains(&seen.index)
                && seen.dns.is_some_and(|dns| dns.answered_over_udp())
        };
        PointResult {
            vantage_point: own[0].vantage_point.clone(),
            position: own[0].position,
            node,
            rtt: least_rtt(own),
            answered: self.was_answered(own),
            got_bad_data_at: own
                .iter()
                .filter(has_bad_data)
                .map(|seen| seen.time)
                .collect(),
            may_be_slower: own
                .iter()
                .any(|seen| self.fate(seen).is_in_doubt(Check::Latency)),
            asked_for_zone: (own.iter()).any(|one| one.zone().is_some() || one.answers().is_some()),
            passed: Check::ALL.map(|check| {
                match Self::weightiest(
                    own.iter()
                        .map(move |seen| self.fate(seen).marks[check as usize]),
                ) {
                    Some(Mark::Pass(_) | Mark::Moot(_)) => true,
                    Some(Mark::Fail(part)) => self.explained.parts[part].is_harmless,
                    _ => false,
                }
            }),
        }
    }
}
