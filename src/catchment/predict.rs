//! The load that each node would get under a map (Verfploeter, sections 5.4 and 5.5).

use std::collections::BTreeMap;

use crate::model::{Bins, CatchmentMap, Hour, Load, Locator, ratio};

/// The load that each node can take in a second. Names are compared without regard to case.
pub(crate) struct Capacities(BTreeMap<String, f64>);

#[derive(Debug, thiserror::Error)]
#[error("{node} is given two capacities")]
pub(crate) struct TwoCapacities {
    node: String,
}

impl Capacities {
    pub(crate) fn new(rates_by_node: Vec<(String, f64)>) -> Result<Self, TwoCapacities> {
        let mut rates = BTreeMap::new();
        for (node, rate) in rates_by_node {
            let earlier = rates.insert(node.to_lowercase(), rate);
            if earlier.is_some_and(|earlier| earlier != rate) {
                return Err(TwoCapacities { node });
            }
        }
        Ok(Self(rates))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn of(&self, node: &str) -> Option<f64> {
        self.0.get(&node.to_lowercase()).copied()
    }

    /// The nodes that have a capacity but are in none of the maps.
    pub(crate) fn unused(&self, predictions: &[Prediction]) -> Vec<&String> {
        let is_used = |name: &str| {
            let mut nodes = predictions.iter().flat_map(|prediction| &prediction.nodes);
            nodes.any(|node| node.name.to_lowercase() == name)
        };
        self.0.keys().filter(|name| !is_used(name)).collect()
    }
}

/// What stays the same from one map to the next.
pub(crate) struct Conditions<'a> {
    pub(crate) load: &'a Load,
    /// How many seconds each of the load's hours covers.
    pub(crate) seconds: &'a [f64],
    pub(crate) capacities: &'a Capacities,
    /// With one, the load is also counted by place.
    pub(crate) locator: Option<&'a dyn Locator>,
}

pub(crate) struct NodeLoad {
    pub(crate) name: String,
    pub(crate) blocks: usize,
    /// The load of its blocks, in each hour.
    pub(crate) hours: Vec<f64>,
    /// The load a second in its busiest hour, if the unmapped load divides as the mapped load does.
    pub(crate) peak_rate: f64,
    pub(crate) peak_hour: Option<Hour>,
    /// The load a second in its busiest hour, if all the unmapped load came here.
    pub(crate) worst_rate: f64,
    pub(crate) capacity: Option<f64>,
}

impl NodeLoad {
    pub(crate) fn load(&self) -> f64 {
        self.hours.iter().sum()
    }

    pub(crate) fn utilisation(&self) -> Option<f64> {
        ratio(self.peak_rate, self.capacity?)
    }

    /// Whether a rate is within the capacity. If the node has no capacity that is unknown, unless
    /// no block reaches it.
    fn takes(&self, rate: f64) -> Option<bool> {
        self.capacity
            .map(|capacity| rate <= capacity)
            .or((self.blocks == 0).then_some(true))
    }

    pub(crate) fn fits(&self) -> Option<bool> {
        self.takes(self.peak_rate)
    }
}

pub(crate) struct Prediction {
    pub(crate) label: String,
    pub(crate) nodes: Vec<NodeLoad>,
    /// The load of the blocks that the map lacks, in each hour.
    pub(crate) unmapped: Vec<f64>,
    /// Blocks with load, and those of them that the map lacks (Table 5).
    pub(crate) blocks: usize,
    pub(crate) unmapped_blocks: usize,
    pub(crate) load_by_place: Option<Bins>,
}

impl Prediction {
    pub(crate) fn new(label: String, map: &CatchmentMap, conditions: &Conditions<'_>) -> Self {
        let Conditions {
            load,
            seconds,
            capacities,
            locator,
        } = *conditions;
        let mut unmapped = vec![0.0; load.hours.len()];
        let mut mapped = vec![unmapped.clone(); map.nodes.len()];
        let mut blocks = 0;
        let mut unmapped_blocks = 0;
        for (block, rows) in load.blocks() {
            let node = map.node_of(block);
            blocks += 1;
            unmapped_blocks += usize::from(node.is_none());
            let hours = node.map_or(&mut unmapped, |node| &mut mapped[node]);
            for row in rows {
                hours[row.hour()] += row.count;
            }
        }
        let mapped_totals: Vec<f64> = (0..unmapped.len())
            .map(|hour| mapped.iter().map(|node| node[hour]).sum())
            .collect();

        let node = |((name, blocks), hours): ((&String, usize), Vec<f64>)| {
            let overall_share =
                ratio(hours.iter().sum(), mapped_totals.iter().sum()).unwrap_or(0.0);
            let expected_rate = |hour: usize| {
                let share = ratio(hours[hour], mapped_totals[hour]).unwrap_or(overall_share);
                (hours[hour] + unmapped[hour] * share) / seconds[hour]
            };
            // Going backwards makes the earliest of equal hours the peak.
            let peak = (0..hours.len())
                .rev()
                .max_by(|&a, &b| expected_rate(a).total_cmp(&expected_rate(b)));
            let worst = (0..hours.len())
                .map(|hour| (hours[hour] + unmapped[hour]) / seconds[hour])
                .fold(0.0, f64::max);
            NodeLoad {
                name: name.clone(),
                blocks,
                peak_rate: peak.map_or(0.0, expected_rate),
                peak_hour: peak
                    .filter(|_| load.is_hourly())
                    .map(|hour| load.hours[hour]),
                worst_rate: worst,
                capacity: capacities.of(name),
                hours,
            }
        };
        let nodes = map
            .nodes
            .iter()
            .zip(map.sizes())
            .zip(mapped)
            .map(node)
            .collect();
        Self {
            label,
            nodes,
            unmapped,
            blocks,
            unmapped_blocks,
            load_by_place: locator.map(|locator| load_by_place(map, load, locator)),
        }
    }

    pub(crate) fn mapped_load(&self) -> f64 {
        self.nodes.iter().map(NodeLoad::load).sum()
    }

    pub(crate) fn unmapped_load(&self) -> f64 {
        self.unmapped.iter().sum()
    }

    pub(crate) fn share(&self, node: &NodeLoad) -> Option<f64> {
        ratio(node.load(), self.mapped_load())
    }

    pub(crate) fn unmapped_share(&self) -> Option<f64> {
        ratio(
            self.unmapped_load(),
            self.unmapped_load() + self.mapped_load(),
        )
    }

    fn all_take(&self, rate: impl Fn(&NodeLoad) -> f64) -> Option<bool> {
        let verdicts = || self.nodes.iter().map(|node| node.takes(rate(node)));
        match verdicts().any(|verdict| verdict == Some(false)) {
            true => Some(false),
            false => (self.mapped_load() > 0.0 && verdicts().all(|verdict| verdict.is_some()))
                .then_some(true),
        }
    }

    /// Whether every node stays within its capacity. Unknown if one has none, or no load is mapped.
    pub(crate) fn fits(&self) -> Option<bool> {
        self.all_take(|node| node.peak_rate)
    }

    /// Whether that holds wherever the unmapped load goes.
    pub(crate) fn fits_at_worst(&self) -> Option<bool> {
        self.all_take(|node| node.worst_rate)
    }

    /// The node that is nearest to its capacity, or furthest above it, with its utilisation.
    pub(crate) fn fullest(&self) -> Option<(&NodeLoad, f64)> {
        self.nodes
            .iter()
            .filter_map(|node| Some((node, node.utilisation()?)))
            .max_by(|(_, a), (_, b)| a.total_cmp(b))
    }
}

fn load_by_place(map: &CatchmentMap, load: &Load, locator: &dyn Locator) -> Bins {
    let mut bins = Bins::default();
    for (block, rows) in load.blocks() {
        let position = locator.locate(block.prefix()).position;
        let node = map.node_of(block).map(|node| node.0);
        bins.add(position, node, rows.iter().map(|row| row.count).sum());
    }
    bins
}
