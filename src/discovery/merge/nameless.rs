//! Sightings without an identifier: they join the node behind their router, or make a node.
//!
//! The [score](super::evidence) does not judge them. It joins only what shares a router or a name, so it
//! would leave each block of routers a node, which about doubles the counts of F root and of Google.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use rustc_hash::FxHashSet;
use tracing::debug;

use super::hidden::Entrance;
use super::mix::{Destinations, Mix, PathElement, blocks_of, routers_of, upstream_of};
use super::servers::Server;
use super::{Draft, Drafts, ServiceEvidence, Verdicts, hidden, physics};
use crate::discovery::Sighting;
use crate::discovery::content::Variant;
use crate::discovery::latency::{self, Routes, is_in_town, plausibly_at, smallest_discs};
use crate::discovery::sighting::count_vantage_points;
use crate::discovery::thresholds::{
    CASES_FOR_A_PATTERN, CORROBORATED, EXCEPTION_SHARE, PATTERN_MAJORITY, REGION_KM,
};
use crate::model::{Disc, METRO_KM, Rtt};

/// The sightings behind one block of routers, in one place, that no identifier accounts for.
struct Unknown {
    members: Vec<usize>,
    vantage_points: usize,
    anchor: Option<Disc>,
    /// Asked on the traced flow, the server gave no name or other content. That is no known node.
    distinct: bool,
    rests_on_positions: bool,
}

pub(super) fn add(
    evidence: &ServiceEvidence<'_>,
    servers: &[Server<'_>],
    verdicts: &Verdicts,
    drafts: &mut Drafts,
) {
    let open = open_sightings(evidence, servers, verdicts);
    if open.is_empty() {
        return;
    }
    let has_names = !drafts.all.is_empty();
    let mix_of = |draft: &Draft| evidence.mix(&draft.members, all_elements);
    let mixes: Vec<Mix> = drafts.all.iter().map(mix_of).collect();
    let rare_blocks_mislead = rare_blocks_lead_to_known_nodes(&mixes);
    let (unknowns, mut bare) = follow_routers(evidence, &open, &mixes, drafts);
    let anchor_of = |draft: &Draft| evidence.anchor_of(&draft.members);
    let mut anchors: Vec<_> = drafts.all.iter().map(anchor_of).collect();
    for unknown in unknowns {
        let is_remote = (evidence.sightings(&unknown.members)).all(Sighting::ends_in_long_link);
        let may_be_odd_path = unknown.vantage_points <= CORROBORATED
            && (rare_blocks_mislead || !drafts.all.is_empty() && is_remote);
        match known_nodes_for(&unknown, &anchors, evidence.one_place)[..] {
            [] if unknown.distinct || !may_be_odd_path => {
                anchors.push(unknown.anchor);
                drafts.all.push(Draft {
                    hidden_nodes: hidden::behind_one_block(evidence, &unknown.members),
                    rests_on_positions: unknown.rests_on_positions,
                    members: unknown.members,
                    ..Draft::default()
                });
            }
            [node] => {
                drafts.all[node].members.extend(unknown.members);
                drafts.all[node].blocks_joined_by_rtts += 1;
            }
            _ => drafts.unresolved_blocks += 1,
        }
    }
    // Where the nodes give their names, what answers at once without one is a box near the vantage point.
    bare.retain(|&index| !(has_names && evidence.service.sightings[index].is_anonymous()));
    if !has_names {
        drafts.possible_others += behind_silent_routers(evidence, &bare, &anchors, drafts);
    }
    // RTTs can show a further node only where nearly all the known ones have a place.
    let placed = Vec::from_iter(anchors.iter().flatten().copied());
    if (anchors.len() - placed.len()) as f64 <= EXCEPTION_SHARE.get() / 2.0 * anchors.len() as f64 {
        add_by_rtts(evidence, bare, &placed, drafts);
    }
    debug!(
        "observations without an identifier make {} nodes, and leave {} router blocks unresolved",
        drafts.all.len() - mixes.len(),
        drafts.unresolved_blocks
    );
}

/// How many more nodes may have answered the vantage points that have no router, and whose RTT fits no
/// known node. They are taken to reach as many nodes for their number as the others do.
fn behind_silent_routers(
    evidence: &ServiceEvidence<'_>,
    bare: &[usize],
    anchors: &[Option<Disc>],
    drafts: &Drafts,
) -> usize {
    let members = drafts.all.iter().flat_map(|draft| &draft.members);
    let point = |member: &usize| evidence.service.sightings[*member].point;
    let told: FxHashSet<u32> = members.map(point).collect();
    let sharp = anchors.iter().flatten();
    let sharp = sharp.filter(|known| known.radius_km() <= REGION_KM.get());
    let is_untold = |sighting: &&Sighting<'_>| match sighting.disc() {
        _ if told.contains(&sighting.point) => false,
        // Without any router, RTTs alone give the count and its bounds.
        Some(_) if anchors.is_empty() => false,
        Some(disc) => !sharp.clone().any(|&known| Routes::Best.link(disc, known)),
        None => sighting.rtt.is_some() || sighting.is_anonymous(),
    };
    let untold = evidence.sightings(bare).filter(is_untold);
    let untold = count_vantage_points(untold.map(|sighting| sighting.point));
    match anchors.len() {
        0 if evidence.neighbours.are_none() => untold,
        0 | 1 => 0,
        nodes => (nodes * untold).div_ceil(told.len()),
    }
}

/// The sightings that no server holds, from vantage points that have more to tell.
fn open_sightings(
    evidence: &ServiceEvidence<'_>,
    servers: &[Server<'_>],
    verdicts: &Verdicts,
) -> Vec<usize> {
    let sightings = &evidence.service.sightings;
    let mut taken: Vec<bool> = verdicts.iter().map(Option::is_some).collect();
    for &member in servers.iter().flat_map(|server| &server.members) {
        taken[member] = true;
    }
    let mut accounted = vec![false; evidence.service.vantage_points.len()];
    for (sighting, _) in sightings.iter().zip(&taken).filter(|(_, taken)| **taken) {
        accounted[sighting.point as usize] = true;
    }
    let is_open = |&index: &usize| {
        let sighting = &sightings[index];
        // A vantage point may be balanced between a node that has a name and one that has none.
        let other_flow = sighting.tells_its_server() && !sighting.routers().is_empty();
        !taken[index] && !sighting.unsteady && (other_flow || !accounted[sighting.point as usize])
    };
    (0..sightings.len()).filter(is_open).collect()
}

/// The most telling first.
fn all_elements<'a>(sighting: &'a Sighting<'_>) -> impl Iterator<Item = PathElement> + 'a {
    routers_of(sighting)
        .chain(blocks_of(sighting))
        .chain(upstream_of(sighting))
}

/// Adds sightings to the nodes that their routers lead to. Returns the groups behind other routers,
/// the best placed first, and the sightings that have no router to go by.
fn follow_routers(
    evidence: &ServiceEvidence<'_>,
    open: &[usize],
    mixes: &[Mix],
    drafts: &mut Drafts,
) -> (Vec<Unknown>, Vec<usize>) {
    let destinations = Destinations::of(mixes.iter().map(Mix::counts));
    let mut entrances: BTreeMap<(Entrance, Variant), Vec<usize>> = BTreeMap::new();
    let mut bare = Vec::new();
    for &index in open {
        let sighting = &evidence.service.sightings[index];
        let variant = evidence.variants[index];
        let router = sighting.public_routers().next();
        let entrance = router.map(|router| Entrance::of(evidence, router));
        let on_exchange = matches!(entrance, Some(Entrance::OnExchange(_)));
        let mut elements = all_elements(sighting)
            .filter(|element| !(on_exchange && matches!(element, PathElement::Block(_))));
        let known = elements.find(|&element| !destinations.groups(element).is_empty());
        let owner = known.and_then(|element| destinations.owner(element));
        let behind_shared_router =
            owner.is_none() && matches!(known, Some(PathElement::Router(_))) && variant == 0;
        let same_content =
            |&node: &usize| evidence.variants[drafts.all[node].members[0]] == variant;
        match (owner.filter(same_content), entrance) {
            (Some(node), _) => drafts.all[node].members.push(index),
            (None, Some(way)) if !behind_shared_router => {
                entrances.entry((way, variant)).or_default().push(index);
            }
            (None, _) => bare.push(index),
        }
    }
    let has_names = !drafts.all.is_empty();
    let mut unknowns = Vec::new();
    for ((entrance, variant), members) in entrances {
        // Large networks number routers on several continents from one block.
        let parts = physics::split(evidence, members, &mut drafts.possible_others);
        let is_minor = physics::minor_parts(evidence, &parts);
        for (members, rests_on_positions) in parts.into_iter().zip(is_minor) {
            let was_asked = evidence.sightings(&members).any(Sighting::tells_its_server);
            let by_rtts = evidence.anchor_of(&members);
            unknowns.push(Unknown {
                vantage_points: evidence.vantage_points(&members),
                anchor: exchange_anchor(evidence, &entrance, by_rtts).or(by_rtts),
                distinct: variant != 0 || has_names && was_asked,
                rests_on_positions,
                members,
            });
        }
    }
    // Blocks in a known town go first, by their vantage points; then the others, by their distance.
    unknowns.sort_by_key(|unknown| {
        let distant = unknown.anchor.filter(|&disc| !is_in_town(disc));
        let rtt = distant.map(|disc| disc.rtt);
        (
            unknown.anchor.is_none(),
            rtt,
            Reverse(unknown.vantage_points),
        )
    });
    (unknowns, bare)
}

/// The exchange's town, as the disc that a vantage point there would have.
fn exchange_anchor(
    evidence: &ServiceEvidence<'_>,
    entrance: &Entrance,
    by_rtts: Option<Disc>,
) -> Option<Disc> {
    let Entrance::OnExchange(router) = entrance else {
        return None;
    };
    let town = evidence.knowledge.exchanges.of(*router)?.town.as_ref()?;
    let (rtt, centre) = (Rtt::from_ms(1.0)?, town.position);
    Some(Disc { rtt, centre }).filter(|&disc| by_rtts.is_none_or(|measured| measured.meets(disc)))
}

/// The placed nodes that a block's RTTs fit, so that it need not be a node of its own.
fn known_nodes_for(
    unknown: &Unknown,
    anchors: &[Option<Disc>],
    one_place: Option<Disc>,
) -> Vec<usize> {
    let Some(own) = unknown.anchor.filter(|_| !unknown.distinct) else {
        return Vec::new();
    };
    if one_place
        .is_some_and(|place| Routes::Best.link(own, place) || !is_in_town(own) && own.meets(place))
        && anchors.len() == 1
    {
        return vec![0];
    }
    let same_town = |known: Disc| known.centre.is_within(METRO_KM, own.centre);
    let fits = |known: Disc| match is_in_town(own) {
        true => is_in_town(known) && same_town(known),
        // Two equally vague discs that overlap say nothing, unless their vantage points are neighbours.
        false => {
            known.radius_km() <= REGION_KM.get()
                && plausibly_at(own, known.centre)
                && (2.0 * known.radius_km() <= own.radius_km() || same_town(known))
        }
    };
    let fitting = (0..anchors.len()).filter(|&node| anchors[node].is_some_and(fits));
    fitting.take(if is_in_town(own) { 1 } else { 2 }).collect()
}

/// Whether, where identifiers tell, a block that one vantage point took mostly led to a known node.
fn rare_blocks_lead_to_known_nodes(mixes: &[Mix]) -> bool {
    let mut to_known_nodes = 0;
    let mut to_new_nodes = 0;
    for mix in mixes {
        let is_block = |used: &(PathElement, usize)| matches!(used.0, PathElement::Block(_));
        let counts: Vec<usize> = mix.counts().filter(is_block).map(|used| used.1).collect();
        match counts[..] {
            [1] => to_new_nodes += 1,
            _ => to_known_nodes += counts.iter().filter(|&&count| count == 1).count(),
        }
    }
    let needed = PATTERN_MAJORITY.get() * f64::from(to_new_nodes);
    to_known_nodes as f64 >= needed.max(CASES_FOR_A_PATTERN.get())
}

/// Makes nodes of the discs that can reach no known node.
fn add_by_rtts(
    evidence: &ServiceEvidence<'_>,
    bare: Vec<usize>,
    placed: &[Disc],
    drafts: &mut Drafts,
) {
    let mut ranges = smallest_discs(evidence.service, bare);
    ranges.retain(|range| !placed.iter().any(|&known| range.disc.meets(known)));
    let beside_other_evidence = !drafts.all.is_empty();
    let found = latency::nodes_among(&ranges, &evidence.neighbours, beside_other_evidence);
    drafts.possible_others += found.possible_others;
    let draft = |(members, rests_on_positions)| Draft {
        members,
        rests_on_positions,
        by_rtts_alone: true,
        ..Draft::default()
    };
    drafts.all.extend(found.members.into_iter().map(draft));
}
