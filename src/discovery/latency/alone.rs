//! Counts nodes where there is nothing but RTTs and positions.

use super::{
    Neighbours, Range, Routes, Spot, find_spots, is_in_town, misplaced_among,
    places_on_poor_routes, spots,
};
use crate::discovery::thresholds::{CORROBORATED, PLACES_OF_A_LARGE_SERVICE};
use crate::discovery::{Basis, Node, Service};

/// The nodes that RTTs alone show.
pub(in crate::discovery) struct RttNodes {
    /// The sightings of each node, and whether a few wrong positions could have shown it.
    pub(in crate::discovery) members: Vec<(Vec<usize>, bool)>,
    /// How many more nodes these RTTs may hide.
    pub(in crate::discovery) possible_others: usize,
}

/// The share of the nodes that have a vantage point in their town, since RTTs may miss the others. By Good
/// and Turing, such towns are missed as often as one has just a single vantage point.
fn coverage(ranges: &[Range]) -> f64 {
    let near = &ranges[..ranges.partition_point(|range| is_in_town(range.disc))];
    let towns = spots(near, Routes::Poor, |_| false);
    let single = towns.iter().filter(|town| town.ranges.len() == 1).count() as f64;
    let missed = (single + 1.0 - misplaced_among(near.len())).max(0.0) / near.len() as f64;
    (1.0 - missed).max(0.0)
}

/// `beside_others` says that other evidence has shown nodes already, so that none need be found here.
pub(in crate::discovery) fn nodes_among(
    ranges: &[Range],
    neighbours: &Neighbours,
    beside_others: bool,
) -> RttNodes {
    let is_confirmed =
        |spot: &Spot| neighbours.are_few() && !beside_others || neighbours.confirm(spot);
    let mut found = find_spots(ranges, Routes::Best, is_confirmed);
    let may_be_one_place = found.supported.len() > 1 && neighbours.one_place().is_some();
    if may_be_one_place {
        // Long routes can be straighter than is usual, so that guess must not undo what all RTTs allow.
        let guessed = found.supported.len() + found.doubtful;
        found = find_spots(ranges, Routes::Straight, is_confirmed);
        found.doubtful = guessed.saturating_sub(found.supported.len());
    }
    if beside_others {
        found.doubtful += found
            .supported
            .extract_if(.., |spot| !is_confirmed(spot))
            .count();
    } else if found.beyond_wrong_positions(ranges.len()) >= PLACES_OF_A_LARGE_SERVICE.get() {
        found = find_spots(ranges, Routes::Best, |spot| {
            is_confirmed(spot) || neighbours.tolerate(spot)
        });
    }
    let count = found.supported.len();
    let mut most = count + found.doubtful;
    if count > 1 {
        most = most.max(places_on_poor_routes(ranges));
    }
    if !beside_others {
        most = ((most as f64 / coverage(ranges)) as usize)
            .min(ranges.len())
            .max(most);
    }
    let with_doubt = |spot: &Spot| {
        let is_thin = spot.supporters().count() <= CORROBORATED || !is_confirmed(spot);
        (spot.members(), is_thin || may_be_one_place)
    };
    RttNodes {
        members: found.supported.iter().map(with_doubt).collect(),
        possible_others: most - count,
    }
}

/// `--method latency`: a node for each of a set of discs that cannot meet. It trusts every position.
pub(in crate::discovery) fn nodes(service: &Service<'_>) -> Vec<Node> {
    let node = |spot: &Spot| Node {
        identifiers: Vec::new(),
        routers: Vec::new(),
        links: Vec::new(),
        ..Node::gather(service, spot.members(), Basis::Times)
    };
    spots(&Neighbours::of(service).ranges, Routes::Straight, |_| false)
        .iter()
        .map(node)
        .collect()
}
