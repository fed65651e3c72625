//! Sightings without an identifier: they join the node behind their router, or make a node.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::cluster::{routers_of, upstream_of};
use super::explain::Draft;
use super::mix::{Destinations, Mix, Way};
use super::servers::Server;
use super::{Case, Verdicts};
use crate::discovery::Sighting;
use crate::discovery::content::Variant;
use crate::discovery::latency::{self, anchor, plausibly_at, smallest_discs};
use crate::discovery::locate::REGION_KM;
use crate::discovery::sighting::count_witnesses;
use crate::model::{Block, Disc, METRO_KM, Pairing};

/// Three milliseconds: the node is in the witness's own town, or close to it.
const TOWN_KM: f64 = 300.0;

/// A last link slower than this leaves town, so the router is not at the node.
const LONG_LAST_LINK_MS: f64 = 10.0;

/// A block with fewer witnesses than this may be one odd path.
const FIRM_WITNESSES: usize = 3;

/// Once this many routers with one witness have led to known nodes, and this many for each that led
/// to a new one, the next such router is not taken for a node.
const SIDE_DOORS_TO_JUDGE_BY: usize = 5;
const SIDE_DOORS_PER_NODE: usize = 3;

/// Times can show a further node only where nearly all the known ones have a place.
const PLACED_SHARE: f64 = 0.9;

/// The sightings behind one block of routers that no identifier accounts for.
struct Unknown {
    members: Vec<usize>,
    witnesses: usize,
    anchor: Option<Disc>,
    /// Asked on the traced flow, the server gave no name or other content. That is no known node.
    distinct: bool,
}

/// Returns the number of router blocks that could be neither counted nor explained.
pub(super) fn add(
    case: &Case<'_>,
    servers: &[Server<'_>],
    verdicts: &Verdicts,
    drafts: &mut Vec<Draft>,
) -> usize {
    let side_doors_are_usual = side_doors_are_usual(case, drafts);
    let (unknowns, bare) = follow_routers(case, &open_sightings(case, servers, verdicts), drafts);
    let mut anchors: Vec<Option<Disc>> = drafts
        .iter()
        .map(|draft| anchor_of(case, &draft.members))
        .collect();
    let mut unresolved = 0;
    for unknown in unknowns {
        let odd_path = unknown.witnesses < FIRM_WITNESSES
            && !drafts.is_empty()
            && ends_in_long_link(case, &unknown.members);
        let side_door = unknown.witnesses < FIRM_WITNESSES && side_doors_are_usual;
        match known_nodes_for(&unknown, &anchors)[..] {
            [] if unknown.distinct || !(side_door || odd_path) => {
                anchors.push(unknown.anchor);
                drafts.push(Draft::new(Vec::new(), unknown.members));
            }
            [node] => {
                drafts[node].members.extend(unknown.members);
                drafts[node].joined_by_times += 1;
            }
            _ => unresolved += 1,
        }
    }
    let placed: Vec<Disc> = anchors.iter().flatten().copied().collect();
    if placed.len() as f64 >= PLACED_SHARE * anchors.len() as f64 {
        add_by_times(case, bare, &placed, drafts);
    }
    unresolved
}

/// The sightings that no server holds, from vantage points that have more to tell.
fn open_sightings(case: &Case<'_>, servers: &[Server<'_>], verdicts: &Verdicts) -> Vec<usize> {
    let sightings = &case.service.sightings;
    let mut taken: Vec<bool> = verdicts.iter().map(Option::is_some).collect();
    for &member in servers.iter().flat_map(|server| &server.members) {
        taken[member] = true;
    }
    let mut accounted = vec![false; case.service.vantage_points.len()];
    for (sighting, _) in sightings.iter().zip(&taken).filter(|(_, taken)| **taken) {
        accounted[sighting.witness as usize] = true;
    }
    let is_open = |&index: &usize| {
        let sighting = &sightings[index];
        // A vantage point may be balanced between a node that has a name and one that has none.
        let other_flow = is_distinct(sighting) && !sighting.routers().is_empty();
        !taken[index] && !sighting.unsteady && (other_flow || !accounted[sighting.witness as usize])
    };
    (0..sightings.len()).filter(is_open).collect()
}

fn is_distinct(sighting: &Sighting<'_>) -> bool {
    sighting.pairing == Pairing::Strong
        && (sighting.is_anonymous() || !sighting.identifiers.is_empty())
}

/// A sighting's ways, the most telling first.
fn all_ways(sighting: &Sighting<'_>) -> Vec<Way> {
    let blocks = routers_of(sighting).filter_map(|way| match way {
        Way::Router(router) => Some(Way::Block(Block::of(router))),
        _ => None,
    });
    routers_of(sighting)
        .chain(blocks)
        .chain(upstream_of(sighting))
        .collect()
}

fn mixes(case: &Case<'_>, drafts: &[Draft]) -> Vec<Mix> {
    let mix = |draft: &Draft| {
        let mut mix = Mix::default();
        for sighting in draft
            .members
            .iter()
            .map(|&member| &case.service.sightings[member])
        {
            for way in all_ways(sighting) {
                mix.add(way, sighting.witness, sighting.pairing);
            }
        }
        mix
    };
    drafts.iter().map(mix).collect()
}

/// Adds sightings to the nodes that their routers lead to. Returns the groups behind other routers,
/// the best placed first, and the sightings that have no router to go by.
fn follow_routers(
    case: &Case<'_>,
    open: &[usize],
    drafts: &mut [Draft],
) -> (Vec<Unknown>, Vec<usize>) {
    let destinations = Destinations::of(
        mixes(case, if open.is_empty() { &[] } else { drafts })
            .iter()
            .enumerate(),
    );
    let mut blocks: BTreeMap<(Block, Variant), Vec<usize>> = BTreeMap::new();
    let mut bare = Vec::new();
    for &index in open {
        let (sighting, variant) = (&case.service.sightings[index], case.variants[index]);
        let ways = all_ways(sighting);
        let known = ways
            .iter()
            .find(|&&way| !destinations.groups(way).is_empty());
        let owner = known.and_then(|&way| destinations.owner(way));
        let block = ways.iter().find_map(|way| match way {
            Way::Block(block) => Some(*block),
            _ => None,
        });
        let behind_shared_router =
            owner.is_none() && matches!(known, Some(Way::Router(_))) && variant == 0;
        match (
            owner.filter(|&node| case.variants[drafts[node].members[0]] == variant),
            block,
        ) {
            (Some(node), _) => drafts[node].members.push(index),
            (None, Some(block)) if !behind_shared_router => {
                blocks.entry((block, variant)).or_default().push(index)
            }
            (None, _) => bare.push(index),
        }
    }
    let has_names = !drafts.is_empty();
    let mut unknowns: Vec<Unknown> = (blocks.into_iter())
        .map(|((_, variant), members)| Unknown {
            witnesses: count_witnesses(
                members
                    .iter()
                    .map(|&member| case.service.sightings[member].witness),
            ),
            anchor: anchor_of(case, &members),
            distinct: variant != 0
                || (has_names
                    && members
                        .iter()
                        .any(|&member| is_distinct(&case.service.sightings[member]))),
            members,
        })
        .collect();
    // Blocks in a known town go first, by their witnesses; then the others, by their distance.
    unknowns.sort_by_key(|unknown| {
        let distant = unknown.anchor.filter(|disc| disc.radius_km() > TOWN_KM);
        (
            unknown.anchor.is_none(),
            distant.map(|disc| disc.rtt),
            Reverse(unknown.witnesses),
        )
    });
    (unknowns, bare)
}

fn anchor_of(case: &Case<'_>, members: &[usize]) -> Option<Disc> {
    let discs = smallest_discs(case.service, members.iter().copied());
    anchor(&discs.into_iter().map(|(disc, _)| disc).collect::<Vec<_>>())
}

/// The placed nodes that a block's times fit, so that it need not be a node of its own.
fn known_nodes_for(unknown: &Unknown, anchors: &[Option<Disc>]) -> Vec<usize> {
    let Some(own) = unknown.anchor.filter(|_| !unknown.distinct) else {
        return Vec::new();
    };
    let placed = anchors
        .iter()
        .enumerate()
        .filter_map(|(node, disc)| Some((node, (*disc)?)));
    let in_town = own.radius_km() <= TOWN_KM;
    let fitting = placed.filter(|(_, disc)| match in_town {
        true => disc.radius_km() <= TOWN_KM && disc.centre.km_to(own.centre) <= METRO_KM,
        false => {
            disc.radius_km() <= REGION_KM && plausibly_at(own, disc.centre) && sharper(*disc, own)
        }
    });
    fitting
        .map(|(node, _)| node)
        .take(if in_town { 1 } else { 2 })
        .collect()
}

/// Two equally vague discs that overlap say nothing, unless their witnesses are neighbours.
fn sharper(known: Disc, own: Disc) -> bool {
    2.0 * known.radius_km() <= own.radius_km() || known.centre.km_to(own.centre) <= METRO_KM
}

fn ends_in_long_link(case: &Case<'_>, members: &[usize]) -> bool {
    members.iter().all(|&member| {
        let trace = case.service.sightings[member].trace;
        let times = trace.and_then(|trace| trace.service_rtt.zip(trace.last_hop_rtt));
        times.is_some_and(|(service, router)| service.ms() - router.ms() > LONG_LAST_LINK_MS)
    })
}

/// Whether, where identifiers tell, a block that one vantage point took mostly led to a known node.
fn side_doors_are_usual(case: &Case<'_>, drafts: &[Draft]) -> bool {
    let (mut side_doors, mut nodes) = (0, 0);
    for mix in mixes(case, drafts) {
        let blocks: Vec<usize> = mix
            .counts()
            .filter(|(way, _)| matches!(way, Way::Block(_)))
            .map(|(_, count)| count)
            .collect();
        match blocks[..] {
            [1] => nodes += 1,
            _ => side_doors += blocks.iter().filter(|&&count| count == 1).count(),
        }
    }
    side_doors >= SIDE_DOORS_TO_JUDGE_BY.max(SIDE_DOORS_PER_NODE * nodes)
}

/// Makes nodes of the discs that meet no known node's.
fn add_by_times(case: &Case<'_>, mut bare: Vec<usize>, placed: &[Disc], drafts: &mut Vec<Draft>) {
    bare.retain(|&index| {
        case.service.sightings[index]
            .disc()
            .is_some_and(|disc| placed.iter().all(|known| !known.meets(disc)))
    });
    // Beside better evidence, one witness with a wrong position must not add a node.
    let needed = if drafts.is_empty() { 1 } else { 2 };
    for node in latency::nodes_among(case.service, bare) {
        if node.witnesses.len() >= needed {
            drafts.push(Draft {
                by_times_alone: true,
                ..Draft::new(Vec::new(), node.members)
            });
        }
    }
}
