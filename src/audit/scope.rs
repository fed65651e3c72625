//! `leak`: a local node that newly draws distant vantage points.
//!
//! Some always come from afar: in F root's data of 2015, 6% of the local nodes' vantage points were over
//! 5,000 km away. So only a change against an earlier run counts.

use std::collections::BTreeMap;

use super::check::{Check, Mark};
use super::context::ServiceAudit;
use super::finding::Kind;
use crate::model::{METRO_KM, plural};

/// Further than this is another part of the world, which no local node is meant to serve.
const DISTANT_KM: f64 = 3000.0;

/// Without positions, an RTT this long shows the same.
const DISTANT_MS: f64 = 100.0;

pub(super) fn is_distant(audit: &ServiceAudit<'_>, index: usize) -> bool {
    let sighting = audit.sighting(index);
    let place = audit.node_of[index].and_then(|node| audit.discovery.nodes[node].place.as_ref());
    let listed = audit
        .entry_of(index)
        .filter(|entry| entry.town_elsewhere.is_none())
        .and_then(|entry| entry.position);
    let node = listed.or(place
        .filter(|place| place.is_sharp())
        .map(|place| place.position));
    match (node.zip(sighting.position), sighting.disc()) {
        // A vantage point that is far away and yet quick has a wrong position.
        (Some((node, point)), disc) => {
            !node.is_within(DISTANT_KM, point)
                && disc.is_none_or(|disc| disc.reaches(node, METRO_KM))
        }
        (None, _) => sighting.rtt.is_some_and(|rtt| rtt.ms() > DISTANT_MS),
    }
}

pub(super) fn check(audit: &mut ServiceAudit<'_>) {
    let mut local: BTreeMap<usize, Vec<usize>> = BTreeMap::new();
    // A leaked node may give forged answers as well, so hijacked sightings count too.
    for index in 0..audit.service.sightings.len() {
        if !matches!(audit.claims[index], None | Some(Kind::Hijack | Kind::Lame)) {
            continue;
        }
        let sighting = audit.sighting(index);
        let mark = match audit.entry_of(index).zip(audit.node_of[index]) {
            None => Mark::Unchecked("no list says whether the node is local (--truth)"),
            Some((entry, _)) if entry.scope.is_none() => {
                Mark::Unchecked("no list says whether the node is local (--truth)")
            }
            Some((entry, _)) if !entry.is_local() => Mark::Pass("the list says that it is global"),
            Some(_) if !audit.has_baseline => {
                Mark::Unchecked("there is no earlier run (--baseline)")
            }
            Some(_) if sighting.rtt.is_none() && sighting.position.is_none() => {
                Mark::Unchecked("its vantage points have neither RTTs nor positions")
            }
            Some((_, node)) => {
                local.entry(node).or_default().push(index);
                Mark::Pass("it attracts no more distant vantage points than before")
            }
        };
        audit.mark(Check::Scope, index, mark);
    }
    for (node, mut members) in local {
        let name = audit.names[node].clone();
        let visits = audit.known.visits.values();
        let before = visits
            .filter(|visit| visit.is_distant && visit.node.as_ref() == Some(&name))
            .count();
        members.retain(|&member| {
            let earlier = audit
                .earlier_visit(audit.sighting(member))
                .and_then(|visit| visit.node.as_ref());
            earlier.is_some_and(|earlier| *earlier != name) && is_distant(audit, member)
        });
        let drawn = audit.count_points(&members);
        // Routes come and go, so a node with many distant vantage points must gain more of them.
        if drawn > 1 && 2 * drawn > before {
            let line = format!(
                "{name} is listed as local, and now attracts {} from far away that reached other \
                 nodes before; it had {before} from far away in the earlier run",
                plural(drawn, "vantage point")
            );
            audit.report(Kind::Leak, Check::Scope, &name, &members, vec![line]);
        } else if drawn > 0 {
            audit.mark_all(
                Check::Scope,
                &members,
                Mark::Doubt("a distant vantage point has moved to it, which alone shows no leak"),
            );
        }
    }
}
