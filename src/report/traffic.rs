//! The reports of `traffic`.

pub(crate) mod alerts;
pub(crate) mod extract;
pub(crate) mod latency;
pub(crate) mod load;
pub(crate) mod metrics;
pub(crate) mod share;
pub(crate) mod solicit;
pub(crate) mod switches;
pub(crate) mod transport;

use std::collections::BTreeMap;

use crate::model::Time;

/// A chart has at most this many columns.
const MAX_COLUMNS: u32 = 2000;

/// The starts of even steps from the first time to the last.
///
/// Steps without data are included, so that a gap in the data shows as a gap in the chart.
fn steps(times: impl IntoIterator<Item = Time>, step: u32) -> Vec<Time> {
    let mut times = Vec::from_iter(times);
    times.sort_unstable();
    times.dedup();
    match times.first().zip(times.last()) {
        Some((first, last)) if last.seconds_from(*first) / step < MAX_COLUMNS => (first.0..=last.0)
            .step_by(step as usize)
            .map(Time)
            .collect(),
        _ => times,
    }
}

fn labels(steps: &[Time]) -> Vec<String> {
    steps.iter().map(|time| time.label()).collect()
}

/// Returns a value for each step, and NaN where the chart should have a gap.
fn along<T>(
    steps: &[Time],
    values: &BTreeMap<Time, T>,
    value: impl Fn(&T) -> Option<f64>,
) -> Vec<f64> {
    steps
        .iter()
        .map(|step| values.get(step).and_then(&value).unwrap_or(f64::NAN))
        .collect()
}
