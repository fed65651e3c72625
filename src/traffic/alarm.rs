//! Decides when a latency alert starts and ends, for one family at one node.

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

/// A rise of fewer milliseconds is not a jump, however large its factor.
const MIN_JUMP_MS: f64 = 20.0;

/// An alert ends only below this share of its limit, so that a median at the limit does not flap.
const RECOVERY: f64 = 0.9;

pub(crate) struct AlarmLimits {
    /// The time that a median is taken over, in seconds.
    pub(crate) window: u32,
    pub(crate) min_samples: usize,
    pub(crate) threshold_ms: Option<f64>,
    /// A median of this many times the baseline is a jump.
    pub(crate) jump: f64,
}

#[derive(Clone, Copy)]
pub(crate) enum AlertKind {
    /// The median is above a fixed limit.
    Threshold,
    /// The median is far above the baseline.
    Jump,
}

impl AlertKind {
    pub(crate) const ALL: [Self; 2] = [Self::Threshold, Self::Jump];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Threshold => "threshold",
            Self::Jump => "jump",
        }
    }
}

/// The start or the end of an alert.
pub(crate) struct AlertChange {
    pub(crate) kind: AlertKind,
    pub(crate) is_firing: bool,
    pub(crate) time: Time,
    pub(crate) median_ms: f64,
    pub(crate) limit_ms: Option<f64>,
    pub(crate) baseline_ms: Option<f64>,
    pub(crate) samples: usize,
}

/// An RTT at one time. It is stored as a pair.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(from = "(u32, f64)", into = "(u32, f64)")]
struct Point {
    time: Time,
    ms: f64,
}

impl From<(u32, f64)> for Point {
    fn from((seconds, ms): (u32, f64)) -> Self {
        Self {
            time: Time(seconds),
            ms,
        }
    }
}

impl From<Point> for (u32, f64) {
    fn from(point: Point) -> Self {
        (point.time.0, point.ms)
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Alarm {
    /// The samples of the latest window.
    window: VecDeque<Point>,
    /// The medians of earlier windows in which no jump was firing.
    healthy_medians: VecDeque<Point>,
    /// Whether each [`AlertKind`] is firing.
    firing: [bool; 2],
    /// A histogram of all samples so far. The last bucket has no upper end.
    pub(crate) buckets: [u64; BUCKETS_MS.len() + 1],
    pub(crate) sum_ms: f64,
    pub(crate) queries: u64,
}

impl Alarm {
    pub(crate) fn is_firing(&self, kind: AlertKind) -> bool {
        self.firing[kind as usize]
    }

    pub(crate) fn samples(&self) -> usize {
        self.window.len()
    }

    pub(crate) fn times(&self, limits: &AlarmLimits) -> Option<Quantiles> {
        Quantiles::of(self.window.iter().map(|sample| sample.ms).collect())
            .filter(|_| self.samples() >= limits.min_samples)
    }

    pub(crate) fn baseline_ms(&self) -> Option<f64> {
        Some(
            Quantiles::of(
                self.healthy_medians
                    .iter()
                    .map(|window| window.ms)
                    .collect(),
            )?
            .median,
        )
    }

    /// Forgets the times after `latest`, which a wrong clock gave.
    ///
    /// Otherwise every later capture would look late, and raise no alert.
    pub(crate) fn forget_future(&mut self, latest: Time) {
        self.window.retain(|sample| sample.time <= latest);
        self.healthy_medians
            .iter_mut()
            .filter(|window| window.time > latest)
            .for_each(|window| window.time = Time(0));
    }

    /// Takes a capture's samples, in order of time. `end` is the time of its last packet.
    pub(crate) fn take(
        &mut self,
        samples: &[(Time, Rtt)],
        end: Time,
        limits: &AlarmLimits,
    ) -> Vec<AlertChange> {
        let mut changes = Vec::new();
        for run in samples.chunk_by(|a, b| a.0.floor(limits.window) == b.0.floor(limits.window)) {
            let (start, _) = run[0];
            let (last, _) = run[run.len() - 1];
            // A capture that comes late counts in the totals, but says nothing of the present.
            let is_current = self
                .window
                .back()
                .is_none_or(|newest| newest.time.0 < start.0.saturating_add(limits.window));
            for &(time, rtt) in run {
                self.buckets[BUCKETS_MS.partition_point(|&end| end < rtt.ms())] += 1;
                self.sum_ms += rtt.ms();
                self.window
                    .extend(is_current.then_some(Point { time, ms: rtt.ms() }));
            }
            if is_current {
                changes.extend(self.judge(last, limits));
            }
        }
        self.forget(end, limits);
        changes
    }

    fn forget(&mut self, now: Time, limits: &AlarmLimits) {
        self.window
            .retain(|sample| sample.time.0.saturating_add(limits.window) > now.0);
        self.window.drain(
            ..self
                .window
                .len()
                .saturating_sub(MAX_WINDOW.max(limits.min_samples)),
        );
    }

    fn judge(&mut self, time: Time, limits: &AlarmLimits) -> Vec<AlertChange> {
        self.forget(time, limits);
        let Some(Quantiles { median, .. }) = self.times(limits) else {
            return Vec::new();
        };
        let baseline_ms = self.baseline_ms();
        let mut changes = Vec::new();
        let jump_limit =
            baseline_ms.map(|baseline| (limits.jump * baseline).max(baseline + MIN_JUMP_MS));
        for kind in AlertKind::ALL {
            let limit_ms = match kind {
                AlertKind::Threshold => limits.threshold_ms,
                AlertKind::Jump => jump_limit,
            };
            let was_firing = self.is_firing(kind);
            let factor = if was_firing { RECOVERY } else { 1.0 };
            let is_firing = limit_ms.is_some_and(|limit| median > limit * factor);
            self.firing[kind as usize] = is_firing;
            if is_firing != was_firing {
                changes.push(AlertChange {
                    kind,
                    is_firing,
                    time,
                    median_ms: median,
                    limit_ms,
                    baseline_ms,
                    samples: self.samples(),
                });
            }
        }
        if !self.is_firing(AlertKind::Jump)
            && self
                .healthy_medians
                .back()
                .is_none_or(|last| time.0 >= last.time.0.saturating_add(limits.window / 2))
        {
            self.healthy_medians.push_back(Point { time, ms: median });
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
        let limits = AlarmLimits {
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
            .map(|change| (change.time.0 / 60, change.kind.name(), change.is_firing))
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
        assert_eq!(changes(&[20.0, 300.0], 20), []);
        assert_eq!(changes(&[2.0, 15.0], 60), []);
    }
}
