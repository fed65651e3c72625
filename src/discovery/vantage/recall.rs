//! How recall grows with the number of vantage points, over random subsets of them.

use std::net::IpAddr;

use super::Sampling;
use super::visibility::Visibility;
use crate::discovery::score::score;
use crate::discovery::{Analysis, Method, Service};
use crate::model::{Spread, Truth};

pub(crate) struct Options {
    pub(crate) method: Method,
    /// The sizes of the subsets. Empty means 1, 2, 5, 10, 20 and so on, and all.
    pub(crate) sizes: Vec<usize>,
    pub(crate) sampling: Sampling,
}

pub(crate) struct Recall {
    /// One for each service.
    pub(crate) curves: Vec<Curve>,
    pub(crate) sampling: Sampling,
}

/// One service's recall at each size of subset.
pub(crate) struct Curve {
    pub(crate) address: IpAddr,
    pub(crate) node_count: usize,
    /// Whether the nodes are those of the operator's list, and not those that were found.
    pub(crate) against_list: bool,
    /// By ascending size. Empty if the service has no node.
    pub(crate) points: Vec<CurvePoint>,
}

pub(crate) struct CurvePoint {
    /// The number of vantage points in each subset.
    pub(crate) size: usize,
    pub(crate) recall: Spread,
}

pub(crate) fn measure(analysis: &Analysis<'_>, truth: &Truth, options: &Options) -> Recall {
    let curves = analysis
        .services()
        .map(|service| curve(analysis, &service, truth, options));
    Recall {
        curves: curves.collect(),
        sampling: options.sampling,
    }
}

fn curve(
    analysis: &Analysis<'_>,
    service: &Service<'_>,
    truth: &Truth,
    options: &Options,
) -> Curve {
    let discovery = analysis.discover(service, options.method);
    let entries = truth.of(service.address);
    let score =
        (!entries.is_empty()).then(|| score(&discovery.nodes, &entries, analysis.knowledge));
    let mut visibility = Visibility::default();
    visibility.add(service, &discovery, score.as_ref());
    let sizes = subset_sizes(&options.sizes, service.vantage_points.len());
    let recalls = visibility.random_recall(&sizes, options.sampling);
    let points = sizes
        .into_iter()
        .zip(recalls)
        .filter_map(|(size, recalls)| {
            let recall = Spread::of(recalls)?;
            Some(CurvePoint { size, recall })
        });
    Curve {
        address: service.address,
        node_count: visibility.node_count,
        against_list: score.is_some(),
        points: points.collect(),
    }
}

/// Distinct sizes in ascending order, none above the number of vantage points.
fn subset_sizes(asked: &[usize], available: usize) -> Vec<usize> {
    let mut sizes = asked.to_vec();
    if sizes.is_empty() {
        sizes.extend((0..7).flat_map(|power| [1, 2, 5].map(|digit| digit * 10usize.pow(power))));
        sizes.push(available);
    }
    for size in &mut sizes {
        *size = available.min(*size);
    }
    sizes.sort_unstable();
    sizes.dedup();
    sizes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_ascend_and_stop_at_the_number_of_vantage_points() {
        assert_eq!(subset_sizes(&[], 12), [1, 2, 5, 10, 12]);
        assert_eq!(subset_sizes(&[50, 3, 20], 12), [3, 12]);
    }
}
