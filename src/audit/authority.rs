//! `lame`: a node that refuses the zone, fails, or answers without authority.
//!
//! A firewall near one vantage point can send the same errors. So the node is blamed only where it
//! fails for most of its vantage points, or where the failing server gave its name and never served.

use std::collections::{BTreeMap, BTreeSet};

use super::check::{Check, Mark};
use super::context::ServiceAudit;
use super::finding::Kind;
use super::prepared::serves_zone;
use crate::discovery::Sighting;
use crate::discovery::sighting::count_vantage_points;
use crate::model::{Rcode, ZoneFailure, plural};

/// Errors without a name are a node's once they are commoner than interceptors are.
const SHARE_BEYOND_INTERCEPTORS: f64 = 0.05;

/// Even a small set of vantage points may have this many.
const FEW_INTERCEPTORS: usize = 2;

/// The sightings of one node that were asked for the zone.
#[derive(Default)]
struct Asked {
    served: Vec<usize>,
    failed: Vec<usize>,
    evidence: BTreeSet<String>,
    /// Some failure was a reply, which loss cannot explain.
    has_error: bool,
}

pub(super) fn check(audit: &mut ServiceAudit<'_>) {
    let serves_root = |one: &Sighting<'_>| {
        one.zone()
            .is_some_and(|zone| zone.authoritative && &*zone.name == ".")
    };
    let root_is_served = audit.service.sightings.iter().any(serves_root)
        || audit.known.serials.iter().any(|known| known.zone == ".");
    let any_zone_is_served = audit.service.sightings.iter().any(serves_zone);
    let mut by_node: BTreeMap<Option<String>, Asked> = BTreeMap::new();
    for (index, sighting) in audit.open() {
        let fault = fault(audit, sighting, root_is_served);
        let mark = match &fault {
            Some(_) => Mark::Doubt("some queries for the zone failed, which may be loss"),
            None if serves_zone(sighting) => Mark::Pass("it answered authoritatively for the zone"),
            None if audit.is_resolver => Mark::Unchecked("the service is a resolver"),
            None => Mark::Unchecked("no answer about a zone was recorded (probe --zone)"),
        };
        audit.mark(Check::Authority, index, mark);
        // A server with a foreign name is no lame node of the operator's; `identity` reports it.
        if !sighting.identifiers.is_empty() && !audit.is_operators(index) {
            continue;
        }
        let present = audit.node_of[index].map(|node| audit.names[node].clone());
        let earlier = audit
            .earlier_visit(sighting)
            .and_then(|visit| visit.node.clone());
        let node = if sighting.identifiers.is_empty() && !audit.is_operators(index) {
            earlier.or(present)
        } else {
            present
        };
        let asked = by_node.entry(node).or_default();
        match fault {
            Some((line, is_error)) => {
                asked.failed.push(index);
                asked.evidence.insert(line);
                asked.has_error |= is_error;
            }
            None if serves_zone(sighting)
                || !sighting.identifiers.is_empty() && !any_zone_is_served =>
            {
                asked.served.push(index)
            }
            None => {}
        }
    }
    let mut scattered = Asked::default();
    for (node, asked) in by_node
        .into_iter()
        .filter(|(_, asked)| !asked.failed.is_empty())
    {
        if is_lame(audit, node.as_deref(), &asked) {
            report_lame(audit, node.as_deref(), asked);
        } else if asked.has_error {
            scattered.failed.extend(asked.failed);
            scattered.served.extend(asked.served);
            scattered.evidence.extend(asked.evidence);
        }
    }
    scattered.failed.sort_unstable();
    scattered.served.sort_unstable();
    // A new node that fails draws a few vantage points from each of the others.
    let failing = audit.count_points(&scattered.failed);
    if failing > FEW_INTERCEPTORS && is_beyond_interceptors(audit, failing) {
        report_lame(audit, None, scattered);
    } else {
        report_interceptions(audit, scattered);
    }
}

/// What went wrong, and whether a reply said so.
fn fault(
    audit: &ServiceAudit<'_>,
    sighting: &Sighting<'_>,
    root_is_served: bool,
) -> Option<(String, bool)> {
    let dns = sighting.dns?;
    // Any server may be asked for the root's SOA just to get its NSID.
    let failure = dns
        .answers
        .as_ref()
        .and_then(|answers| answers.failure.as_ref());
    if let Some((zone, failure)) = failure.filter(|(zone, _)| zone != "." || root_is_served) {
        return Some((
            format!("a query for the SOA of {zone} got {failure}"),
            *failure != ZoneFailure::NoReply,
        ));
    }
    if let Some(zone) = sighting.zone() {
        let is_about_it = zone.soa.is_some() && (&*zone.name != "." || root_is_served);
        let line = format!("it answers for {} without authority", zone.name);
        return (is_about_it && !zone.authoritative && !audit.is_resolver).then_some((line, true));
    }
    let fails = dns.header?.rcode == Rcode::SERVFAIL && sighting.is_anonymous();
    let had_a_node = audit
        .earlier_visit(sighting)
        .is_some_and(|visit| visit.node.is_some());
    (fails && had_a_node).then(|| {
        (
            "it answers SERVFAIL where a node gave its identifier before".to_owned(),
            true,
        )
    })
}

fn is_beyond_interceptors(audit: &ServiceAudit<'_>, vantage_points: usize) -> bool {
    vantage_points as f64 > SHARE_BEYOND_INTERCEPTORS * audit.service.vantage_points.len() as f64
}

fn is_lame(audit: &ServiceAudit<'_>, node: Option<&str>, asked: &Asked) -> bool {
    let failing = audit.count_points(&asked.failed);
    let all = audit.count_points(&[&asked.failed[..], &asked.served].concat());
    let served_points = BTreeSet::from_iter(
        audit
            .sightings(&asked.served)
            .map(|sighting| sighting.point),
    );
    let served_names = BTreeSet::from_iter(
        audit
            .sightings(&asked.served)
            .flat_map(|sighting| sighting.identifiers),
    );
    let failed = audit.sightings(&asked.failed);
    let unserved = failed
        .clone()
        .map(|sighting| sighting.point)
        .filter(|point| !served_points.contains(point));
    let never_served = count_vantage_points(unserved);
    let mut failing_names = failed.filter_map(|sighting| sighting.identifiers.first());
    let is_one_server = failing_names.any(|name| !served_names.contains(name));
    let is_corroborated = failing > 1 || !audit.has_many_points();
    match node {
        Some(_) if asked.has_error => is_corroborated && (is_one_server || 2 * failing >= all),
        Some(_) => is_corroborated && 2 * never_served > all,
        None if asked.has_error => is_beyond_interceptors(audit, failing),
        None => is_beyond_interceptors(audit, never_served),
    }
}

fn report_lame(audit: &mut ServiceAudit<'_>, node: Option<&str>, asked: Asked) {
    let failing = audit.count_points(&asked.failed);
    let all = audit.count_points(&[&asked.failed[..], &asked.served].concat());
    let mut evidence = Vec::from_iter(asked.evidence);
    evidence.push(format!(
        "{failing} of the {} that asked it saw this",
        plural(all, "vantage point")
    ));
    audit.report(
        Kind::Lame,
        Check::Authority,
        node.unwrap_or_default(),
        &asked.failed,
        evidence,
    );
}

fn report_interceptions(audit: &mut ServiceAudit<'_>, asked: Asked) {
    let mut evidence = Vec::from_iter(asked.evidence);
    evidence.push(
        "other vantage points get answers for the zone, so something on this path answers in \
         the service's place"
            .to_owned(),
    );
    let sightings = &audit.service.sightings;
    for own in asked
        .failed
        .chunk_by(|&a, &b| sightings[a].point == sightings[b].point)
    {
        let point = audit.service.vantage_point(audit.sighting(own[0]));
        audit.report(
            Kind::Interception,
            Check::Authority,
            &point.0,
            own,
            evidence.clone(),
        );
    }
}
