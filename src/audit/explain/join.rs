//! Joins the parts that have one cause into a finding, across nodes, addresses and address families.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use petgraph::unionfind::UnionFind;

use super::FOLLOW_FROM_A_ROUTE;
use super::describe::Part;
use crate::audit::evidence::Evidence;
use crate::audit::finding::Finding;
use crate::audit::kind::{Kind, Severity};
use crate::audit::severity::{self, Impact};
use crate::model::group_by;

/// A cause that shows at hundreds of services would otherwise repeat itself as often.
const MAX_EVIDENCE: usize = 8;

/// The result is sorted, the gravest first.
pub(in crate::audit) fn join(parts: Vec<Part>, impacts: &[Impact]) -> Vec<Finding> {
    let mut sets = UnionFind::new(parts.len());
    let mut first_with = BTreeMap::new();
    let numbered = || parts.iter().enumerate();
    for (index, part) in numbered() {
        for cause in &part.causes {
            let first = first_with.entry((part.finding.kind, cause));
            sets.union(index, *first.or_insert(index));
        }
    }
    for (index, route) in numbered().filter(|(_, part)| part.finding.kind == Kind::Route) {
        for (other, Part { finding, .. }) in numbered() {
            let may_follow =
                finding.severity > Severity::Notice && FOLLOW_FROM_A_ROUTE.contains(&finding.kind);
            if may_follow && finding.addresses == route.finding.addresses {
                sets.union(index, other);
            }
        }
    }
    let down = severity::addresses_of_zones_that_are_down(impacts);
    let groups = group_by(parts.into_iter().enumerate().map(|(index, mut part)| {
        if part.deprives && !part.finding.addresses.is_disjoint(&down) {
            part.finding.severity = Severity::Critical;
        }
        (sets.find_mut(index), part.finding)
    }));
    let mut findings: Vec<_> = groups.into_values().filter_map(unite).collect();
    for finding in &mut findings {
        severity::blame_signer(finding, impacts);
        severity::lower_lone_outage(finding, impacts);
    }
    let rank = |one: &Finding| {
        (
            Reverse(one.severity),
            one.kind,
            Reverse(one.vantage_points.len()),
        )
    };
    findings.sort_by(|a, b| (rank(a), &a.id).cmp(&(rank(b), &b.id)));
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
        for mut item in part.evidence {
            if part.kind != whole.kind {
                item = Evidence::OfKind(part.kind, Box::new(item));
            }
            if whole.evidence.contains(&item) {
                continue;
            } else if is_new_kind || whole.evidence.len() < MAX_EVIDENCE {
                whole.evidence.push(item);
            } else {
                whole.further_evidence.insert(item);
            }
        }
        if part.kind == whole.kind {
            whole.blame = whole.blame.max(part.blame);
        }
        whole.severity = whole.severity.max(part.severity);
        whole.addresses.extend(part.addresses);
        whole.nodes.extend(part.nodes);
        whole.vantage_points.extend(part.vantage_points);
        whole.identifiers.extend(part.identifiers);
        whole.routers.extend(part.routers);
        whole.checks.extend(part.checks);
        whole.parts.extend(part.parts);
        whole.former_ids.extend(part.former_ids);
    }
    Some(whole)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_evidence_is_lost_when_findings_are_joined() {
        let part = |counts: std::ops::Range<usize>| {
            let evidence = counts.map(|asked| Evidence::NobodyAnswered { asked });
            Finding::new(Kind::Outage, "", evidence.collect())
        };
        let whole = unite(vec![part(0..10), part(5..20)]).unwrap();
        assert_eq!(whole.evidence.len(), MAX_EVIDENCE);
        assert_eq!(whole.further_evidence.len(), 20 - MAX_EVIDENCE);
    }
}
