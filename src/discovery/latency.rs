//! The speed of light: two vantage points whose discs cannot meet saw different nodes.

use super::{Basis, Node, Service};
use crate::model::{Disc, Position};

/// Enough discs to outvote a wrong position, and few enough that all are informative.
const JURY: usize = 7;

/// Fibre routes are about half as long again as the great circle.
const USUAL_DETOUR: f64 = 1.5;

/// Five milliseconds, which a home line may add.
const SLOW_ACCESS_KM: f64 = 500.0;

/// The smallest disc of each vantage point, with the index of its sighting. Sorted.
pub(super) fn smallest_discs(
    service: &Service<'_>,
    members: impl IntoIterator<Item = usize>,
) -> Vec<(Disc, usize)> {
    let with_disc = |index: usize| Some((service.sightings[index].disc()?, index));
    let mut discs: Vec<_> = members.into_iter().filter_map(with_disc).collect();
    let witness = |&(_, index): &(Disc, usize)| service.sightings[index].witness;
    discs.sort_unstable_by_key(|item| (witness(item), *item));
    discs.dedup_by_key(|item| witness(item));
    discs.sort_unstable();
    discs
}

/// Of one node's discs, the smallest that most of the next smallest agree with. They must be sorted.
pub(super) fn anchor(discs: &[Disc]) -> Option<Disc> {
    let jury = &discs[..discs.len().min(JURY)];
    let agreed =
        |disc: &Disc| 2 * jury.iter().filter(|other| other.meets(*disc)).count() > jury.len();
    jury.iter().copied().find(agreed).or(jury.first().copied())
}

/// Whether a round trip to a position could usually, and not just in theory, be this short.
pub(super) fn plausibly_at(disc: Disc, position: Position) -> bool {
    disc.centre.km_to(position) * USUAL_DETOUR <= disc.radius_km()
}

/// Picks discs that do not meet, smallest first (the greedy step of iGreedy, Cicalese et al. 2015).
///
/// Returns indices into `discs`, which must be sorted.
pub(super) fn disjoint(discs: &[(Disc, usize)]) -> Vec<usize> {
    let mut seeds: Vec<usize> = Vec::new();
    for (index, (disc, _)) in discs.iter().enumerate() {
        if seeds.iter().all(|&seed| !discs[seed].0.meets(*disc)) {
            seeds.push(index);
        }
    }
    seeds
}

/// The index of the only seed that a disc meets.
pub(super) fn only_met(disc: Disc, seeds: &[Disc]) -> Option<usize> {
    let mut met = (0..seeds.len()).filter(|&seed| seeds[seed].meets(disc));
    met.next().filter(|_| met.next().is_none())
}

/// For each seed, the discs that meet it and no other seed. The seed itself comes first.
pub(super) fn witnesses(discs: &[(Disc, usize)], seeds: &[usize]) -> Vec<Vec<(Disc, usize)>> {
    let seed_discs: Vec<Disc> = seeds.iter().map(|&seed| discs[seed].0).collect();
    let mut groups: Vec<_> = seeds.iter().map(|&seed| vec![discs[seed]]).collect();
    for (index, item) in discs.iter().enumerate() {
        if let Some(group) = only_met(item.0, &seed_discs).filter(|&group| seeds[group] != index) {
            groups[group].push(*item);
        }
    }
    groups
}

/// The groups with enough witnesses to outweigh wrong positions, the largest first.
///
/// Any two of them are proved apart twice over, by four different vantage points.
pub(super) fn separate_places(discs: &[(Disc, usize)], needed: usize) -> Vec<Vec<(Disc, usize)>> {
    let mut seeds = disjoint(discs);
    let mut groups = witnesses(discs, &seeds);
    loop {
        // A false seed takes witnesses from its neighbours, so the weakest go first.
        let mut weak: Vec<usize> = (0..seeds.len())
            .filter(|&seed| groups[seed].len() < needed)
            .collect();
        if weak.is_empty() {
            break;
        }
        weak.sort_by_key(|&seed| groups[seed].len());
        let dropped: Vec<usize> = weak[..weak.len().div_ceil(2)]
            .iter()
            .map(|&seed| seeds[seed])
            .collect();
        seeds.retain(|seed| !dropped.contains(seed));
        groups = witnesses(discs, &seeds);
    }
    groups.sort_by_key(|group| std::cmp::Reverse(group.len()));
    let mut proved: Vec<Vec<(Disc, usize)>> = Vec::new();
    for group in groups {
        if proved.iter().all(|other| !other[1].0.meets(group[1].0)) {
            proved.push(group);
        }
    }
    proved
}

/// `--method latency`: a node for each disjoint disc.
pub(super) fn nodes(service: &Service<'_>) -> Vec<Node> {
    let mut nodes = nodes_among(service, 0..service.sightings.len());
    for node in &mut nodes {
        node.identifiers.clear();
        node.routers.clear();
        node.links.clear();
    }
    nodes
}

pub(super) fn nodes_among(
    service: &Service<'_>,
    members: impl IntoIterator<Item = usize>,
) -> Vec<Node> {
    let discs = smallest_discs(service, members);
    let groups = witnesses(&discs, &disjoint(&discs));
    groups.iter().map(|group| node_of(service, group)).collect()
}

/// A vantage point with a longer time may have reached a node that no disc proves, so it is left out.
fn node_of(service: &Service<'_>, group: &[(Disc, usize)]) -> Node {
    let reach = group[0].0.radius_km() + SLOW_ACCESS_KM;
    let near = group.iter().filter(|(disc, _)| disc.radius_km() <= reach);
    Node::gather(
        service,
        near.map(|&(_, index)| index).collect(),
        Basis::Times,
    )
}
