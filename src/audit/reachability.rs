//! `outage`: a service or a node gives no answer. `unreachable`: only some vantage points get none.

use std::collections::{BTreeMap, HashMap};

use super::check::{Check, Mark};
use super::context::ServiceAudit;
use super::finding::Kind;
use crate::discovery::sighting::got_no_reply;
use crate::model::{Dns, DnsOutcome, Observations, VantagePoint, plural};

/// A healthy service leaves a few percent of RIPE Atlas's probes unanswered, and up to a tenth over IPv6.
const SILENT_SHARE_OF_AN_OUTAGE: f64 = 0.2;

/// At one loss in a hundred, this many lost queries in one place are no chance, even among thousands.
const LOST_QUERIES_OF_AN_OUTAGE: usize = 4;

/// Most resolvers give up on a server that is silent over UDP, so an answer over TCP alone does not count.
fn is_answered(dns: &Dns) -> bool {
    dns.answered() && dns.lost_before_tcp == 0
}

/// For each vantage point and address family, how many services it asked and how many answered.
pub(super) struct Reach<'a>(HashMap<(&'a VantagePoint, bool), (usize, usize)>);

impl<'a> Reach<'a> {
    pub(super) fn of(observations: &'a Observations) -> Self {
        let mut counts: HashMap<_, (usize, usize)> = HashMap::new();
        for (service, all) in &observations.services {
            for own in all.chunk_by(|a, b| a.vantage_point == b.vantage_point) {
                let mut results = own.iter().filter_map(|one| one.dns.as_ref()).peekable();
                let (asked, answered) = counts
                    .entry((&own[0].vantage_point, service.is_ipv4()))
                    .or_default();
                *asked += usize::from(results.peek().is_some());
                *answered += usize::from(results.any(is_answered));
            }
        }
        Self(counts)
    }
}

/// A vantage point that sent queries.
struct Asker<'a> {
    members: Vec<usize>,
    is_silent: bool,
    lost_queries: usize,
    /// So many queries were lost that it is no chance.
    is_surely_silent: bool,
    /// Whether any other service of the family answered it, if it asked any.
    reaches_others: Option<bool>,
    earlier_node: Option<&'a str>,
    was_answered_before: bool,
    was_silent_before: bool,
}

pub(super) fn check(audit: &mut ServiceAudit<'_>, reach: &Reach<'_>) {
    let askers = askers(audit, reach);
    let (mut silent, answered): (Vec<&Asker<'_>>, Vec<&Asker<'_>>) =
        askers.iter().partition(|asker| asker.is_silent);
    if silent.is_empty() {
        return;
    }
    let is_alone = silent.len() == 1
        && silent[0].reaches_others == Some(true)
        && !silent[0].was_answered_before;
    if answered.is_empty() && !is_alone {
        let mut evidence = vec![format!(
            "none of the {} that asked got an answer",
            plural(silent.len(), "vantage point")
        )];
        if silent
            .iter()
            .all(|asker| asker.reaches_others == Some(false))
        {
            evidence.push(
                "no other service of this address family answered them, so the fault may be in \
                 their own networks"
                    .to_owned(),
            );
        }
        return report(audit, Kind::Outage, "", &silent, evidence);
    }
    report_nodes(audit, &askers);
    silent.retain(|asker| !is_settled(audit, asker));
    let mut newly_silent = silent.clone();
    newly_silent.retain(|asker| asker.reaches_others != Some(false) && !asker.was_silent_before);
    let is_widespread =
        newly_silent.len() as f64 >= SILENT_SHARE_OF_AN_OUTAGE * askers.len() as f64;
    if is_widespread && are_enough(&newly_silent) {
        let evidence = format!(
            "{} of {} got no answer",
            newly_silent.len(),
            plural(askers.len(), "vantage point")
        );
        report(
            audit,
            Kind::Outage,
            "in part",
            &newly_silent,
            vec![evidence],
        );
        silent.retain(|asker| !is_settled(audit, asker));
    }
    silent.retain(|asker| {
        asker.is_surely_silent && asker.reaches_others.unwrap_or(asker.was_answered_before)
    });
    if !silent.is_empty() {
        let evidence = vec![
            "every query went unanswered, while other services or earlier runs answered the same vantage points".to_owned(),
            format!("{} answered {}", audit.service.address, plural(answered.len(), "other vantage point")),
        ];
        report(audit, Kind::Unreachable, "", &silent, evidence);
    }
}

fn is_settled(audit: &ServiceAudit<'_>, asker: &Asker<'_>) -> bool {
    matches!(
        audit.marks[asker.members[0]][Check::Reachability as usize],
        Mark::Fail(_) | Mark::Accepted
    )
}

fn are_enough(silent: &[&Asker<'_>]) -> bool {
    silent.len() > 1
        && silent.iter().map(|asker| asker.lost_queries).sum::<usize>() >= LOST_QUERIES_OF_AN_OUTAGE
}

/// Reports each known node that leaves most of its vantage points unanswered.
fn report_nodes(audit: &mut ServiceAudit<'_>, askers: &[Asker<'_>]) {
    let mut by_node: BTreeMap<&str, Vec<&Asker<'_>>> = BTreeMap::new();
    for asker in askers
        .iter()
        .filter(|asker| !asker.is_silent || asker.reaches_others != Some(false))
    {
        if let Some(node) = asker.earlier_node {
            by_node.entry(node).or_default().push(asker);
        }
    }
    for (node, own) in by_node {
        let silent = Vec::from_iter(own.iter().copied().filter(|asker| asker.is_silent));
        let is_its_only_one = !audit.has_many_points() && own.len() == 1 && own[0].is_surely_silent;
        let is_most = 2 * silent.len() > own.len() && are_enough(&silent);
        if is_most || is_its_only_one {
            let evidence = format!(
                "{} of the {} that reached {node} before got no answer",
                silent.len(),
                plural(own.len(), "vantage point")
            );
            report(
                audit,
                Kind::Outage,
                &format!("node {node}"),
                &silent,
                vec![evidence],
            );
        }
    }
}

fn report(
    audit: &mut ServiceAudit<'_>,
    kind: Kind,
    subject: &str,
    silent: &[&Asker<'_>],
    mut evidence: Vec<String>,
) {
    let members = Vec::from_iter(silent.iter().flat_map(|asker| &asker.members).copied());
    if audit
        .sightings(&members)
        .any(|sighting| sighting.dns.is_some_and(Dns::answered))
    {
        evidence.push("these failures are over UDP; queries over TCP were answered".to_owned());
    }
    let before = audit.findings.len();
    audit.report(kind, Check::Reachability, subject, &members, evidence);
    if let Some(finding) = audit.findings.get_mut(before) {
        let earlier = silent
            .iter()
            .filter_map(|asker| asker.earlier_node)
            .filter(|_| kind == Kind::Outage);
        finding.nodes = earlier.map(str::to_owned).collect();
    }
}

/// Marks every sighting, and returns the vantage points that sent queries.
fn askers<'a>(audit: &mut ServiceAudit<'a>, reach: &Reach<'_>) -> Vec<Asker<'a>> {
    let service = audit.service;
    let mut askers = Vec::new();
    let mut start = 0;
    for own in service.sightings.chunk_by(|a, b| a.point == b.point) {
        let members = Vec::from_iter(start..start + own.len());
        start += own.len();
        let results = own.iter().filter_map(|sighting| sighting.dns);
        let lost = results
            .clone()
            .filter(|dns| dns.outcome == DnsOutcome::NoReply);
        let lost_before_tcp: usize = results
            .clone()
            .map(|dns| usize::from(dns.lost_before_tcp))
            .sum();
        let lost_queries =
            lost_before_tcp + lost.map(|dns| usize::from(dns.tries.max(1))).sum::<usize>();
        let is_silent = !results.clone().any(is_answered);
        let mark = match (is_silent, lost_queries) {
            (false, _) => Mark::Pass("it answered"),
            (true, 0) => Mark::Unchecked("no DNS query was sent"),
            (true, _) => Mark::Doubt(
                "some vantage points got no answer, which may be packet loss or a fault in their \
                 own networks",
            ),
        };
        audit.mark_all(Check::Reachability, &members, mark);
        if matches!(mark, Mark::Unchecked(_)) {
            continue;
        }
        let point = service.vantage_point(&own[0]);
        let (asked, answered) = reach.0[&(point, service.address.is_ipv4())];
        let visit = audit.earlier_visit(&own[0]);
        askers.push(Asker {
            members,
            is_silent,
            lost_queries,
            is_surely_silent: got_no_reply(results, service.vantage_points.len())
                || is_silent && lost_before_tcp >= LOST_QUERIES_OF_AN_OUTAGE,
            reaches_others: (asked > 1).then_some(answered > 0),
            earlier_node: visit.and_then(|visit| visit.node.as_deref()),
            was_answered_before: visit.is_some(),
            was_silent_before: audit.known.silent.contains(point),
        });
    }
    askers
}
