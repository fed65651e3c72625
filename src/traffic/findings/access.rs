//! Whether slow clients are far from their node, or only on a slow access link. Routing cannot help those.

use std::collections::BTreeMap;

use super::{grouped_by, quantiles};
use crate::model::{IndexedSample, NodeIndex, Position, Quantiles};
use crate::traffic::clients::LocatedTraffic;

/// A client within this time of a node is in its region.
pub(super) const NEAR_MS: f64 = 30.0;

/// It takes this many samples to show that a node is near.
pub(super) const MIN_NEAR_SAMPLES: usize = 10;

/// No detour on the ground takes longer, and a geostationary satellite takes at least 480 ms.
const SATELLITE_MS: f64 = 450.0;

/// Over fibre, one host's RTTs hardly vary. Over a mobile link their IQR is above this share of their median.
const UNSTEADY: f64 = 0.25;

/// Clients within this distance of a node are in its region, and beyond the second on another continent.
const NEAR_KM: f64 = 1500.0;
const FAR_KM: f64 = 3000.0;

/// Clients further apart than this are on different continents.
pub(super) const CONTINENT_KM: f64 = 5000.0;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Distance {
    Near,
    Far,
    Unknown,
}

/// The positions of the samples, sorted by longitude. It is empty unless at least half of them have one.
fn positions(located: &LocatedTraffic<'_>, samples: &[IndexedSample]) -> Vec<Position> {
    let mut positions = Vec::from_iter(
        samples
            .iter()
            .filter_map(|sample| located.location(sample.path).position),
    );
    positions.sort_by(|a, b| a.longitude().total_cmp(&b.longitude()));
    if 2 * positions.len() < samples.len() {
        positions.clear();
    }
    positions
}

/// The share of samples from another continent than the sample with the median longitude.
pub(super) fn share_far_apart(
    located: &LocatedTraffic<'_>,
    samples: &[IndexedSample],
) -> Option<f64> {
    let positions = positions(located, samples);
    let middle = *positions.get(positions.len() / 2)?;
    let far = positions
        .iter()
        .filter(|position| position.km_to(middle) > CONTINENT_KM);
    Some(far.count() as f64 / positions.len() as f64)
}

/// Whether the RTTs are those of a satellite or a mobile link.
pub(super) fn looks_slow(samples: &[IndexedSample]) -> bool {
    let hosts = grouped_by(samples, |sample| Some(sample.path.client));
    let spreads = hosts
        .values()
        .filter(|own| own.len() >= 5)
        .filter_map(quantiles)
        .map(|rtts| rtts.iqr() / rtts.median);
    Quantiles::of(spreads.collect()).is_some_and(|spread| spread.median > UNSTEADY)
        || quantiles(samples).is_some_and(|rtts| rtts.median > SATELLITE_MS)
}

/// Where each node is, judging by its quick clients.
pub(super) struct NodePlaces(BTreeMap<NodeIndex, Position>);

impl NodePlaces {
    pub(super) fn new(located: &LocatedTraffic<'_>) -> Self {
        let is_quick = |sample: &IndexedSample| located.has_places && sample.rtt.ms() <= NEAR_MS;
        let quick = grouped_by(&located.traffic.samples, |sample| {
            is_quick(sample).then_some(sample.path.node)
        });
        let place = |(node, samples): (NodeIndex, Vec<IndexedSample>)| {
            let positions = positions(located, &samples);
            (positions.len() >= MIN_NEAR_SAMPLES).then(|| (node, positions[positions.len() / 2]))
        };
        Self(quick.into_iter().filter_map(place).collect())
    }

    /// How far three quarters of the samples are from their node.
    pub(super) fn distance(
        &self,
        located: &LocatedTraffic<'_>,
        node: NodeIndex,
        samples: &[IndexedSample],
    ) -> Distance {
        let kms = |place: &Position| {
            positions(located, samples)
                .iter()
                .map(|own| own.km_to(*place))
                .collect()
        };
        match self.0.get(&node).map(kms).and_then(Quantiles::of) {
            Some(kms) if kms.p75 <= NEAR_KM => Distance::Near,
            Some(kms) if kms.p25 >= FAR_KM => Distance::Far,
            _ => Distance::Unknown,
        }
    }
}
