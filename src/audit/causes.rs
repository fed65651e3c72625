//! Joins the findings that have one cause, also across services.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use petgraph::unionfind::UnionFind;

use super::finding::{Finding, Kind, Severity};
use crate::model::{Identifier, VantagePoint};

/// A cause that shows at hundreds of services would otherwise repeat itself as often.
const MAX_EVIDENCE: usize = 8;

/// Findings of one kind that share any of these have one cause.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Sign<'a> {
    VantagePoint(&'a VantagePoint),
    Name(&'a Identifier),
    /// The same false data.
    Content(&'a str),
    Id(&'a str),
    SeenFrom(&'a BTreeSet<Identifier>, &'a BTreeSet<VantagePoint>),
    Routers(&'a BTreeSet<Identifier>, &'a BTreeSet<IpAddr>),
}

fn signs(finding: &Finding) -> Vec<Sign<'_>> {
    if finding.kind == Kind::Interception {
        // One box answers for all that lies behind it.
        let names = finding.identifiers.iter().map(Sign::Name);
        return finding
            .vantage_points
            .iter()
            .map(Sign::VantagePoint)
            .chain(names)
            .collect();
    }
    if finding.kind == Kind::Route {
        // The first line names the prefix and its origin.
        return vec![Sign::Content(&finding.evidence[0])];
    }
    let quotes_data = |line: &&String| finding.kind == Kind::Hijack && line.contains('"');
    let content = finding
        .evidence
        .iter()
        .filter(quotes_data)
        .map(|line| Sign::Content(line));
    let routers = (!finding.routers.is_empty())
        .then_some(Sign::Routers(&finding.identifiers, &finding.routers));
    let seen_from = Sign::SeenFrom(&finding.identifiers, &finding.vantage_points);
    [Sign::Id(&finding.id), seen_from]
        .into_iter()
        .chain(routers)
        .chain(content)
        .collect()
}

/// Whether a finding in the DNS may be what a route did to the same address.
fn may_follow_from_route(finding: &Finding) -> bool {
    finding.severity > Severity::Notice
        && matches!(
            finding.kind,
            Kind::Hijack | Kind::Outage | Kind::Masquerade | Kind::Lame | Kind::Leak
        )
}

/// The result is sorted, the gravest first.
pub(super) fn join(findings: Vec<Finding>) -> Vec<Finding> {
    let mut sets = UnionFind::new(findings.len());
    let mut first_with = BTreeMap::new();
    for (index, finding) in findings.iter().enumerate() {
        for sign in signs(finding) {
            sets.union(
                index,
                *first_with.entry((finding.kind, sign)).or_insert(index),
            );
        }
    }
    let routes = findings
        .iter()
        .enumerate()
        .filter(|(_, finding)| finding.kind == Kind::Route);
    for (index, route) in routes {
        for (other, finding) in findings.iter().enumerate() {
            if may_follow_from_route(finding) && finding.addresses == route.addresses {
                sets.union(index, other);
            }
        }
    }
    let mut groups: BTreeMap<usize, Vec<Finding>> = BTreeMap::new();
    for (index, finding) in findings.into_iter().enumerate() {
        groups
            .entry(sets.find_mut(index))
            .or_default()
            .push(finding);
    }
    let mut findings = Vec::from_iter(groups.into_values().filter_map(unite));
    findings.sort_by(|a, b| {
        (b.severity, a.kind, b.vantage_points.len(), a).cmp(&(
            a.severity,
            b.kind,
            a.vantage_points.len(),
            b,
        ))
    });
    findings
}

/// The gravest part gives the whole its kind and its id.
fn unite(mut parts: Vec<Finding>) -> Option<Finding> {
    parts.sort_by(|a, b| (a.kind, &a.addresses, &a.id).cmp(&(b.kind, &b.addresses, &b.id)));
    let mut parts = parts.into_iter();
    let mut whole = parts.next()?;
    let kept = whole.evidence.len().min(MAX_EVIDENCE);
    whole.further_evidence.extend(whole.evidence.drain(kept..));
    let mut kinds = BTreeSet::from([whole.kind]);
    for part in parts {
        // Each kind's evidence is told, however much the first had.
        let is_new_kind = kinds.insert(part.kind);
        for line in part.evidence {
            let line = if part.kind == whole.kind {
                line
            } else {
                format!("{}: {line}", part.kind.name())
            };
            if whole.evidence.contains(&line) {
                continue;
            } else if is_new_kind || whole.evidence.len() < MAX_EVIDENCE {
                whole.evidence.push(line);
            } else {
                whole.further_evidence.insert(line);
            }
        }
        whole.severity = whole.severity.max(part.severity);
        whole.addresses.extend(part.addresses);
        whole.nodes.extend(part.nodes);
        whole.vantage_points.extend(part.vantage_points);
        whole.identifiers.extend(part.identifiers);
        whole.routers.extend(part.routers);
        whole.checks.extend(part.checks);
        whole.parts.extend(part.parts);
    }
    Some(whole)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_line_of_evidence_is_lost_when_findings_are_joined() {
        let finding = |lines: std::ops::Range<usize>| {
            Finding::new(
                Kind::Lame,
                "one cause",
                lines.map(|line| line.to_string()).collect(),
            )
        };
        let [whole] = &join(vec![finding(0..10), finding(5..20)])[..] else {
            panic!("the two have one id");
        };
        assert_eq!(whole.evidence.len(), MAX_EVIDENCE);
        assert_eq!(whole.further_evidence.len(), 20 - MAX_EVIDENCE);
    }
}
