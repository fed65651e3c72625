//! The load that each node would get under a map (Verfploeter, sections 5.4 and 5.5).

use std::collections::BTreeMap;

use crate::model::{CatchmentMap, Hour, Load, ratio};

pub(crate) struct NodeLoad {
    pub(crate) name: String,
    pub(crate) blocks: usize,
    /// The load of its blocks, in each hour.
    pub(crate) hours: Vec<f64>,
    /// In its busiest hour, a second. Unmapped load is taken to divide as the mapped load does.
    pub(crate) peak_rate: f64,
    pub(crate) peak_hour: Option<Hour>,
    /// The same, if all the unmapped load came here.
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

    /// Whether a rate is within the capacity. Without a capacity, only no load at all is.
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
    /// In each hour.
    pub(crate) unmapped: Vec<f64>,
    /// Blocks with load, and those of them that the map lacks (Table 5).
    pub(crate) blocks: usize,
    pub(crate) unmapped_blocks: usize,
}

impl Prediction {
    /// `seconds` is the length of each of the load's hours.
    pub(crate) fn new(
        label: String,
        map: &CatchmentMap,
        load: &Load,
        seconds: &[f64],
        capacities: &BTreeMap<String, f64>,
    ) -> Self {
        let mut unmapped = vec![0.0; load.hours.len()];
        let mut mapped = vec![unmapped.clone(); map.nodes.len()];
        let (mut blocks, mut unmapped_blocks) = (0, 0);
        for (block, rows) in load.blocks() {
            let node = map.node_of(block);
            blocks += 1;
            unmapped_blocks += usize::from(node.is_none());
            let hours = node.map_or(&mut unmapped, |node| &mut mapped[node]);
            rows.iter()
                .for_each(|(entry, count)| hours[entry.index()] += count);
        }
        let totals: Vec<f64> = (0..unmapped.len())
            .map(|hour| mapped.iter().map(|node| node[hour]).sum())
            .collect();

        let node = |((name, blocks), hours): ((&String, usize), Vec<f64>)| {
            let overall = ratio(hours.iter().sum(), totals.iter().sum()).unwrap_or(0.0);
            let expected = |hour: usize| {
                (hours[hour] + unmapped[hour] * ratio(hours[hour], totals[hour]).unwrap_or(overall))
                    / seconds[hour]
            };
            let peak = (0..hours.len())
                .rev()
                .max_by(|&a, &b| expected(a).total_cmp(&expected(b)));
            let worst = (0..hours.len())
                .map(|hour| (hours[hour] + unmapped[hour]) / seconds[hour])
                .fold(0.0, f64::max);
            NodeLoad {
                name: name.clone(),
                blocks,
                peak_rate: peak.map_or(0.0, expected),
                peak_hour: peak
                    .filter(|_| load.is_hourly())
                    .map(|hour| load.hours[hour]),
                worst_rate: worst,
                capacity: capacities.get(&name.to_lowercase()).copied(),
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

    /// The node that is nearest to its capacity, or furthest above it.
    pub(crate) fn fullest(&self) -> Option<(&NodeLoad, f64)> {
        self.nodes
            .iter()
            .filter_map(|node| Some((node, node.utilisation()?)))
            .max_by(|a, b| a.1.total_cmp(&b.1))
    }
}
