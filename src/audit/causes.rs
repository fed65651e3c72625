//! Joins the findings that have one cause, also across services.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use petgraph::unionfind::UnionFind;

use super::{Finding, Kind};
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
    Witnesses(&'a BTreeSet<Identifier>, &'a BTreeSet<VantagePoint>),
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
    let quotes_data = |line: &&String| finding.kind == Kind::Hijack && line.contains('"');
    let content = finding
        .evidence
        .iter()
        .filter(quotes_data)
        .map(|line| Sign::Content(line));
    let routers = (!finding.routers.is_empty())
        .then_some(Sign::Routers(&finding.identifiers, &finding.routers));
    [Sign::Witnesses(
        &finding.identifiers,
        &finding.vantage_points,
    )]
    .into_iter()
    .chain(routers)
    .chain(content)
    .collect()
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
    let mut joined: BTreeMap<usize, Finding> = BTreeMap::new();
    for (index, mut finding) in findings.into_iter().enumerate() {
        let evidence = std::mem::take(&mut finding.evidence);
        let whole = joined
            .entry(sets.find_mut(index))
            .or_insert_with(|| finding.clone());
        whole.addresses.extend(finding.addresses);
        whole.vantage_points.extend(finding.vantage_points);
        whole.identifiers.extend(finding.identifiers);
        whole.routers.extend(finding.routers);
        for line in evidence {
            if whole.evidence.len() < MAX_EVIDENCE && !whole.evidence.contains(&line) {
                whole.evidence.push(line);
            }
        }
    }
    let mut findings: Vec<Finding> = joined.into_values().collect();
    findings.sort_by(|a, b| {
        (a.kind, b.vantage_points.len(), a).cmp(&(b.kind, a.vantage_points.len(), b))
    });
    findings
}
