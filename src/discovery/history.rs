//! Which nodes were seen in each hour or day of a longer run.

use std::collections::{BTreeMap, BTreeSet};

use super::{Discovery, Service};
use crate::model::Time;

pub(crate) struct Period {
    pub(crate) start: Time,
    /// The number of vantage points that measured, whether or not they reached a node.
    pub(crate) vantage_points: usize,
    /// Indices into [`Discovery::nodes`], each with the number of vantage points that saw it.
    pub(crate) nodes: BTreeMap<usize, usize>,
}

pub(crate) struct History {
    /// The length of a period.
    pub(crate) seconds: u32,
    pub(crate) periods: Vec<Period>,
    /// The number of observations that have no time, and so are in no period.
    pub(crate) untimed: usize,
}

/// A vantage point, and the node that it reached if any.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Visit {
    point: u32,
    node: Option<usize>,
}

/// The nodes come from the whole run, so that a node has the same name in every period.
pub(crate) fn history(service: &Service<'_>, discovery: &Discovery, seconds: u32) -> History {
    let node_of = discovery.node_of_sightings(service);
    let mut seen: BTreeMap<Time, BTreeSet<Visit>> = BTreeMap::new();
    for (sighting, node) in service.sightings.iter().zip(node_of) {
        if let Some(time) = sighting.time {
            seen.entry(time.floor(seconds)).or_default().insert(Visit {
                point: sighting.point,
                node,
            });
        }
    }
    let period = |(start, visits): (Time, BTreeSet<Visit>)| {
        let mut nodes = BTreeMap::new();
        for node in visits.iter().filter_map(|visit| visit.node) {
            *nodes.entry(node).or_default() += 1;
        }
        let vantage_points =
            super::sighting::count_vantage_points(visits.iter().map(|visit| visit.point));
        Period {
            start,
            vantage_points,
            nodes,
        }
    };
    History {
        seconds,
        periods: seen.into_iter().map(period).collect(),
        untimed: service
            .observations
            .iter()
            .filter(|observation| observation.time.is_none())
            .count(),
    }
}
