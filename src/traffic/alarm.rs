//! Follows one node's samples of one family, and says when they turn bad and when they recover.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use crate::model::{Quantiles, Rtt, Time};

/// The upper ends of the histogram's buckets, in milliseconds.
pub(crate) const BUCKETS_MS: [f64; 14] = [
    1.0, 2.0, 5.0, 10.0, 20.0, 35.0, 50.0, 75.0, 100.0, 150.0, 200.0, 300.0, 500.0, 1000.0,
];

/// The window keeps its newest samples, up to this many.
const MAX_WINDOW: usize = 5000;

/// The baseline is the median of this many healthy windows: a day's, at five minutes each.
const BASELINE_WINDOWS: usize = 288;

/// A jump of fewer milliseconds is none, whatever the factor.
const MIN_JUMP_MS: f64 = 20.0;

/// An alert ends only below this share of its limit, so that a median at the limit does not flap.
const RECOVERY: f64 = 0.9;

pub(crate) struct Limits {
    /// Seconds.
    pub(crate) window: u32,
    pub(crate) min_samples: usize,
    pub(crate) threshold_ms: Option<f64>,
    /// Times the baseline.
    pub(crate) jump: f64,
}

pub(crate) const KINDS: [&str; 2] = ["threshold", "jump"];

pub(crate) struct Change {
    pub(crate) kind: &'static str,
    pub(crate) is_firing: bool,
    pub(crate) time: Time,
    pub(crate) median_ms: f64,
    pub(crate) limit_ms: Option<f64>,
    pub(crate) baseline_ms: Option<f64>,
    pub(crate) samples: usize,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Alarm {
    /// Seconds since 1970, and milliseconds.
    window: VecDeque<(u32, f64)>,
    healthy_medians: VecDeque<(u32, f64)>,
    /// For each of [`KINDS`].
    pub(crate) firing: [bool; 2],
    /// Of all samples so far. The last bucket has no upper end.
    pub(crate) buckets: [u64; BUCKETS_MS.len() + 1],
    pub(crate) sum_ms: f64,
    pub(crate) queries: u64,
}

impl Alarm {
    pub(crate) fn samples(&self) -> usize {
        self.window.len()
    }

    pub(crate) fn times(&self, limits: &Limits) -> Option<Quantiles> {
        Quantiles::of(self.window.iter().map(|sample| sample.1).collect())
            .filter(|_| self.samples() >= limits.min_samples)
    }

    pub(crate) fn baseline_ms(&self) -> Option<f64> {
        Some(Quantiles::of(self.healthy_medians.iter().map(|window| window.1).collect())?.median)
    }

    /// What a wrong clock dated after `latest` would make all that follows look late.
    pub(crate) fn forget_future(&mut self, latest: Time) {
        self.window.retain(|sample| sample.0 <= latest.0);
        self.healthy_medians
            .iter_mut()
            .filter(|window| window.0 > latest.0)
            .for_each(|window| window.0 = 0);
    }

    /// Takes a capture's samples, in order of time. `end` is the time of its last packet.
    pub(crate) fn take(
        &mut self,
        samples: &[(Time, Rtt)],
        end: Time,
        limits: &Limits,
    ) -> Vec<Change> {
        let mut changes = Vec::new();
        for run in samples.chunk_by(|a, b| a.0.floor(limits.window) == b.0.floor(limits.window)) {
            // A capture that comes late counts in the totals, but says nothing of the present.
            let is_current = self
                .window
                .back()
                .is_none_or(|newest| newest.0 < run[0].0.0.saturating_add(limits.window));
            for &(time, rtt) in run {
                self.buckets[BUCKETS_MS.partition_point(|&end| end < rtt.ms())] += 1;
                self.sum_ms += rtt.ms();
                self.window.extend(is_current.then_some((time.0, rtt.ms())));
            }
            if is_current {
                changes.extend(self.judge(run[run.len() - 1].0, limits));
            }
        }
        self.forget(end, limits);
        changes
    }

    fn forget(&mut self, now: Time, limits: &Limits) {
        self.window
            .retain(|sample| sample.0.saturating_add(limits.window) > now.0);
        self.window.drain(
            ..self
                .window
                .len()
                .saturating_sub(MAX_WINDOW.max(limits.min_samples)),
        );
    }

    fn judge(&mut self, time: Time, limits: &Limits) -> Vec<Change> {
        self.forget(time, limits);
        let Some(Quantiles { median, .. }) = self.times(limits) else {
            return Vec::new();
        };
        let (baseline_ms, mut changes) = (self.baseline_ms(), Vec::new());
        let jump_limit =
            baseline_ms.map(|baseline| (limits.jump * baseline).max(baseline + MIN_JUMP_MS));
        for (kind, limit_ms) in [limits.threshold_ms, jump_limit].into_iter().enumerate() {
            let is_firing = limit_ms.is_some_and(|limit| {
                median > limit * if self.firing[kind] { RECOVERY } else { 1.0 }
            });
            if std::mem::replace(&mut self.firing[kind], is_firing) != is_firing {
                changes.push(Change {
                    kind: KINDS[kind],
                    is_firing,
                    time,
                    median_ms: median,
                    limit_ms,
                    baseline_ms,
                    samples: self.samples(),
                });
            }
        }
        if !self.firing[1]
            && self
                .healthy_medians
                .back()
                .is_none_or(|last| time.0 >= last.0.saturating_add(limits.window / 2))
        {
            self.healthy_medians.push_back((time.0, median));
            self.healthy_medians
                .drain(..self.healthy_medians.len().saturating_sub(BASELINE_WINDOWS));
        }
        changes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A median for each minute, with so many samples. Returns the minutes of the changes.
    fn changes(medians: &[f64], samples: u32) -> Vec<(u32, &'static str, bool)> {
        let limits = Limits {
            window: 60,
            min_samples: 30,
            threshold_ms: Some(100.0),
            jump: 2.0,
        };
        let all: Vec<_> = (0..)
            .zip(medians)
            .flat_map(|(minute, &ms)| {
                (0..samples)
                    .map(move |second| (Time(60 * minute + second), Rtt::from_ms(ms).unwrap()))
            })
            .collect();
        let changes = Alarm::default().take(&all, all[all.len() - 1].0, &limits);
        changes
            .iter()
            .map(|change| (change.time.0 / 60, change.kind, change.is_firing))
            .collect()
    }

    #[test]
    fn an_alert_comes_once_and_its_slow_windows_never_become_the_baseline() {
        assert_eq!(
            changes(&[20.0, 60.0, 60.0, 60.0, 60.0, 20.0], 60),
            [(1, "jump", true), (5, "jump", false)]
        );
        assert_eq!(
            changes(&[90.0, 101.0, 99.0, 101.0, 80.0], 60),
            [(1, "threshold", true), (4, "threshold", false)]
        );
    }

    #[test]
    fn few_samples_and_small_jumps_raise_nothing() {
        assert_eq!(
            (changes(&[20.0, 300.0], 20), changes(&[2.0, 15.0], 60)),
            (vec![], vec![])
        );
    }
}
