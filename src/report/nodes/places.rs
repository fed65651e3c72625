//! The map of one service's nodes and vantage points.

use super::detail::short_place;
use crate::discovery::inventory::Inventory;
use crate::discovery::locate::PlaceSource;
use crate::discovery::score::Outcome;
use crate::discovery::thresholds::REGION_KM;
use crate::discovery::{Confidence, Node};
use crate::model::{Position, grouped, plural, some_of};
use crate::render::Part;
use crate::render::map::{Map, Site, Standing};

/// Where the node's marker goes. A place that is less sure than [`REGION_KM`] gets no marker.
fn mapped_position(node: &Node) -> Option<Position> {
    let place = node.place.as_ref().filter(|place| place.is_sharp());
    place.map(|place| place.position)
}

pub(super) fn map(inventory: &Inventory<'_>, number: usize) -> Map {
    let site = |(index, node): (usize, &Node)| {
        let place = node.place.as_ref();
        Site {
            label: node.name.clone(),
            description: format!(
                "{}: {}, {}",
                node.name,
                place.map(short_place).unwrap_or_default(),
                plural(node.seen_from.len(), "vantage point")
            ),
            anchor: format!("node-{number}-{index}"),
            link: None,
            tone: None,
            position: mapped_position(node),
            is_vague: place.is_some_and(|place| place.source == PlaceSource::Times),
            standing: match inventory
                .score
                .as_ref()
                .map(|score| score.matches[index])
                .filter(|found| found.is_comparable)
                .map(|found| found.outcome)
            {
                Some(Outcome::Extra) => Standing::Flagged,
                _ if node.confidence == Some(Confidence::Low) => Standing::Doubtful,
                _ => Standing::Plain,
            },
            dots: node
                .seen_from
                .iter()
                .filter_map(|point| point.position)
                .collect(),
        }
    };
    let missed = inventory.score.iter().flat_map(|score| &score.missed);
    Map {
        id: format!("dots-{number}"),
        sites: inventory
            .discovery
            .nodes
            .iter()
            .enumerate()
            .map(site)
            .collect(),
        grey_dots: inventory.positions_without_node.clone(),
        crosses: missed
            .filter_map(|missed| Some((missed.entry.name.clone(), missed.entry.position?)))
            .collect(),
        flagged: "node that is not in the list",
        legend: [
            "node, placed by its name",
            "node, placed by RTTs",
            "vantage point, in its node's colour",
            "vantage point in no node",
            "listed, but not seen",
        ],
    }
}

pub(super) fn map_parts(inventory: &Inventory<'_>, map: &Map) -> Vec<Part> {
    let nodes = &inventory.discovery.nodes;
    if map.is_empty() {
        let why = "There is no map: no name holds a place code, and no vantage point has \
                   a position (see --vantage).";
        return Vec::from_iter((!nodes.is_empty()).then(|| Part::Text(why.to_owned())));
    }
    let unplaced: Vec<_> = nodes
        .iter()
        .filter(|node| mapped_position(node).is_none())
        .map(|node| &node.name)
        .collect();
    let listed = (!unplaced.is_empty()).then(|| {
        let radius = grouped(REGION_KM.count());
        Part::Text(format!(
            "Not on the map, because their place is not known to within {radius} km: {}.",
            some_of(unplaced, usize::MAX)
        ))
    });
    [Part::Drawing(map.draw())]
        .into_iter()
        .chain(listed)
        .collect()
}
