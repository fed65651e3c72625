//! The plain figures of one family at one node, for metrics. Every sample counts alike in them.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::alarm::AlarmLimits;
use crate::model::{Quantiles, Sample, Time};

/// The upper ends of the buckets, in milliseconds.
pub(crate) const BUCKETS_MS: [f64; 14] = [
    1.0, 2.0, 5.0, 10.0, 20.0, 35.0, 50.0, 75.0, 100.0, 150.0, 200.0, 300.0, 500.0, 1000.0,
];

/// The window keeps its newest samples, up to this many.
const MAX_WINDOW: usize = 5000;

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Histogram {
    /// The time and the milliseconds of each sample in the latest window.
    window: VecDeque<(u32, f64)>,
    /// All samples so far. The last bucket has no upper end.
    pub(crate) buckets: [u64; BUCKETS_MS.len() + 1],
    pub(crate) sum_ms: f64,
    pub(crate) queries: u64,
    /// Version 1 of the state kept these two here. They are handed to the detector when it is read.
    #[serde(default, skip_serializing)]
    pub(crate) healthy_medians: VecDeque<(u32, f64)>,
    #[serde(default, skip_serializing)]
    pub(crate) firing: [bool; 2],
}

impl Histogram {
    pub(crate) fn window_samples(&self) -> usize {
        self.window.len()
    }

    pub(crate) fn window_quantiles(&self, limits: &AlarmLimits) -> Option<Quantiles> {
        Quantiles::of(self.window.iter().map(|&(_, ms)| ms).collect())
            .filter(|_| self.window.len() >= limits.min_samples)
    }

    /// Takes a capture's samples, in order of time. `end` is the time of the node's newest packet.
    pub(crate) fn take<'a>(
        &mut self,
        samples: impl Iterator<Item = &'a Sample>,
        end: Time,
        limits: &AlarmLimits,
    ) {
        for sample in samples {
            let ms = sample.rtt.ms();
            self.buckets[BUCKETS_MS.partition_point(|&end| end < ms)] += 1;
            self.sum_ms += ms;
            self.window
                .push_back(((sample.time / 1_000_000) as u32, ms));
        }
        self.window
            .retain(|&(time, _)| time.abs_diff(end.0) < limits.window);
        self.window.drain(
            ..self
                .window
                .len()
                .saturating_sub(MAX_WINDOW.max(limits.min_samples)),
        );
    }
}
