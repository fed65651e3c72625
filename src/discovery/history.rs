//! Which nodes were seen in each hour or day of a longer run.

use std::collections::{BTreeMap, BTreeSet};

use super::{Discovery, Service};
use crate::model::Time;

pub(crate) struct Period {
    pub(crate) start: Time,
    /// Those that measured, whether or not they reached a node.
    pub(crate) vantage_points: usize,
    /// Indices into [`Discovery::nodes`], with the vantage points that saw each.
    pub(crate) nodes: BTreeMap<usize, usize>,
}

pub(crate) struct History {
    pub(crate) seconds: u32,
    pub(crate) periods: Vec<Period>,
    pub(crate) untimed: usize,
}

/// The nodes come from the whole run, so that a node has the same name in every period.
pub(crate) fn history(service: &Service<'_>, discovery: &Discovery, seconds: u32) -> History {
    let node_of = discovery.node_of_sightings(service);
    let mut seen: BTreeMap<Time, BTreeSet<(u32, Option<usize>)>> = BTreeMap::new();
    for (sighting, node) in service.sightings.iter().zip(node_of) {
        if let Some(time) = sighting.time {
            seen.entry(Time(time.0 - time.0 % seconds))
                .or_default()
                .insert((sighting.witness, node));
        }
    }
    let period = |(start, pairs): (Time, BTreeSet<(u32, Option<usize>)>)| {
        let mut nodes = BTreeMap::new();
        for node in pairs.iter().filter_map(|pair| pair.1) {
            *nodes.entry(node).or_default() += 1;
        }
        let vantage_points = super::sighting::count_witnesses(pairs.iter().map(|pair| pair.0));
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
