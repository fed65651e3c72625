//! `interception`: something near the vantage point answers in the service's place.

use std::collections::{BTreeMap, BTreeSet};

use super::check::{Check, Mark};
use super::context::ServiceAudit;
use super::entrance::Entrance;
use super::finding::Kind;
use super::prepared::serves_zone;
use crate::discovery::merge::is_too_fast;
use crate::discovery::{Analysis, Reason};

/// A route change can make an honest answer a few times quicker than a later trace. So an answer with
/// one of the service's own names must be this many times quicker, and by this much.
const COPIED_NAME_FACTOR: f64 = 10.0;
const COPIED_NAME_MARGIN_MS: f64 = 20.0;

pub(super) fn check(audit: &mut ServiceAudit<'_>, analysis: &Analysis<'_>) {
    let reasons = BTreeMap::from_iter(
        audit
            .discovery
            .set_aside
            .iter()
            .map(|aside| (aside.sighting, aside.reason)),
    );
    let mut found: BTreeMap<_, (Vec<usize>, BTreeSet<String>)> = BTreeMap::new();
    for (index, sighting) in audit.open() {
        let has_path = audit.service.path_rtts[sighting.point as usize].is_some()
            && sighting.dns.is_some_and(|dns| dns.rtt.is_some());
        let mark = if has_path || sighting.recursion_available().is_some() {
            Mark::Pass("its flags and its RTT are those of the service")
        } else {
            Mark::Unchecked("the input has neither DNS flags nor the RTT of the path")
        };
        audit.mark(Check::Path, index, mark);
        let lines = signs(audit, index, reasons.get(&index).copied(), analysis);
        if !lines.is_empty() {
            let (members, evidence) = found
                .entry(audit.service.vantage_point(sighting))
                .or_default();
            members.push(index);
            evidence.extend(lines);
        }
    }
    for (point, (members, evidence)) in found {
        audit.report(
            Kind::Interception,
            Check::Path,
            &point.0,
            &members,
            evidence.into_iter().collect(),
        );
    }
}

/// `reason` says why the merger set the sighting aside, if it did.
fn signs(
    audit: &ServiceAudit<'_>,
    index: usize,
    reason: Option<Reason>,
    analysis: &Analysis<'_>,
) -> Vec<String> {
    let sighting = audit.sighting(index);
    let is_in_doubt = reason.is_some() || sighting.identifiers.is_empty();
    let mut lines = Vec::new();
    // A server of the operator's may have recursion left on. It still serves the zone as its own.
    let is_own_server =
        !is_in_doubt && (serves_zone(sighting) || audit.knows_router(sighting) == Some(true));
    if sighting.recursion_available() == Some(true) && !is_own_server && !audit.is_resolver {
        lines.push("the answer offers recursion, which the service does not".to_owned());
    }
    if reason == Some(Reason::OtherFlags) && audit.is_resolver {
        lines.push("the answer offers no recursion, which the service does".to_owned());
    }
    let rtts = sighting
        .dns
        .and_then(|dns| dns.rtt)
        .zip(audit.service.path_rtts[sighting.point as usize]);
    if let Some((answer, path)) = rtts.filter(|&(answer, path)| is_too_fast(answer, path)) {
        let is_far_too_fast = answer.ms() * COPIED_NAME_FACTOR < path.ms()
            && answer.ms() + COPIED_NAME_MARGIN_MS < path.ms();
        if reason.is_some() || is_far_too_fast {
            lines.push(format!(
                "the answer came in {answer}, but the path to the service takes {path}"
            ));
        }
    }
    if let Some(name) = sighting
        .identifiers
        .iter()
        .find(|name| is_in_doubt && analysis.ubiquitous.contains(name))
    {
        lines.push(format!(
            "the identifier {name} answers for several unrelated services"
        ));
    }
    if Entrance::of(sighting) == Some(Entrance::Adjacent) && sighting.dns.is_some() {
        let was_adjacent = audit
            .earlier_visit(sighting)
            .and_then(|visit| visit.is_adjacent);
        let has_listed_router = audit
            .entry_of(index)
            .is_some_and(|entry| !entry.routers.is_empty());
        if was_adjacent == Some(false) {
            lines.push(
                "the service is suddenly the first hop; in the earlier run it was behind a router"
                    .to_owned(),
            );
        } else if was_adjacent.is_none()
            && has_listed_router
            && !audit.is_behind_listed_router(sighting)
        {
            lines.push(
                "the service is the first hop, where the list puts this node behind a router"
                    .to_owned(),
            );
        }
    }
    lines
}
