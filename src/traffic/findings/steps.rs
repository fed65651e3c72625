//! Finds the moments at which a series of times steps up or down.
//!
//! At many points, the samples before are compared with as many after: first few, for short events, and
//! then more, for faint ones. A step is abrupt or shows in the same clients, so the daily drift from
//! near to far clients makes none.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::quantiles;
use crate::model::{HOUR, Time, Timed};

/// A side has at least this many samples, and at least this part of the series. It then grows by the factors.
const MIN_SIDE: usize = 45;
const MIN_PART: usize = 150;
const SCALES: [usize; 3] = [1, 3, 9];

/// The point of comparison moves by this part of a side.
const STRIDES: usize = 6;

/// The slow side's median is at least this many milliseconds above the other, and this many times it.
const MIN_CHANGE: (f64, f64) = (30.0, 1.5);

/// The share of samples above the midpoint of the two medians changes by at least this much: if the
/// same clients show it, and if not. It also changes by more standard errors than chance would give.
const MIN_JUMP: (f64, f64) = (0.3, 0.5);
const MIN_ERRORS: f64 = 5.5;

/// Where the two sides have different clients, each must be this short, or the time of day may explain it.
/// Many samples show even a slow drift, so for them the second limit holds.
const ABRUPT_SECONDS: (u32, u32) = (3 * HOUR, HOUR);

/// The time of day does not move this share of the samples, however long the sides are.
const TOTAL_JUMP: f64 = 0.9;

#[derive(Clone, Copy, Debug)]
pub(super) struct Step {
    /// Of the first sample after it.
    pub(super) time: Time,
    pub(super) is_rise: bool,
    /// The samples that were compared run from the first to the second.
    pub(super) window: (Time, Time),
    /// The node that has most of the slow samples.
    pub(super) node: u32,
    /// A sample above this many milliseconds is slow.
    pub(super) middle: f64,
    pub(super) has_same_clients: bool,
}

fn share_above(samples: &[Timed], ms: f64) -> f64 {
    samples.iter().filter(|sample| sample.rtt.ms() > ms).count() as f64 / samples.len() as f64
}

/// The jump and the midpoint, if the sides differ enough. A rise is positive.
fn contrast(before: &[Timed], after: &[Timed]) -> Option<(f64, f64)> {
    let (first, second) = (quantiles(before)?.median, quantiles(after)?.median);
    let (fast, slow, middle) = (first.min(second), first.max(second), first.midpoint(second));
    let jump = share_above(after, middle) - share_above(before, middle);
    let error = (0.25 / before.len() as f64 + 0.25 / after.len() as f64).sqrt();
    (is_much_slower(slow, fast) && jump.abs() >= MIN_JUMP.0.max(MIN_ERRORS * error))
        .then_some((jump, middle))
}

/// Whether the same clients changed; or `None` if a change of clients may be all that happened.
fn is_real(fast: &[Timed], slow: &[Timed], middle: f64, jump: f64) -> Option<bool> {
    // For each client and side: its samples, and those above the middle.
    let mut clients: FxHashMap<u32, [(usize, usize); 2]> = FxHashMap::default();
    for (side, samples) in [fast, slow].into_iter().enumerate() {
        for sample in samples {
            let counts = &mut clients.entry(sample.path.client).or_default()[side];
            *counts = (
                counts.0 + 1,
                counts.1 + usize::from(sample.rtt.ms() > middle),
            );
        }
    }
    let is_slow = |side: (usize, usize)| 2 * side.1 > side.0;
    let on_both: Vec<_> = clients
        .values()
        .filter(|[fast, slow]| fast.0 > 0 && is_slow(*slow))
        .collect();
    let changed: usize = on_both
        .iter()
        .filter(|[fast, _]| !is_slow(*fast))
        .map(|[_, slow]| slow.0)
        .sum();
    let unchanged: usize = on_both
        .iter()
        .filter(|[fast, _]| is_slow(*fast))
        .map(|[_, slow]| slow.0)
        .sum();
    if changed > unchanged && changed >= slow.len() / 5 {
        return Some(true);
    }
    let is_burst = clients
        .values()
        .any(|sides| 2 * sides[0].0 > fast.len() || 2 * sides[1].0 > slow.len());
    let is_short = |side: &[Timed]| {
        side[side.len() - 1].time.seconds_from(side[0].time)
            <= if side.len() == MIN_SIDE {
                ABRUPT_SECONDS.0
            } else {
                ABRUPT_SECONDS.1
            }
    };
    let were_always_slow = 4 * unchanged > slow.len();
    (!is_burst && !were_always_slow && (jump >= TOTAL_JUMP || is_short(fast) && is_short(slow)))
        .then_some(false)
}

/// Whether one median is far enough above another for a step.
pub(super) fn is_much_slower(slow: f64, fast: f64) -> bool {
    slow - fast >= MIN_CHANGE.0 && slow >= MIN_CHANGE.1 * fast
}

/// The step in a window whose halves differ by `jump` around `middle`.
fn locate(window: &[Timed], (jump, middle): (f64, f64)) -> Option<Step> {
    let (is_rise, (before, after)) = (jump > 0.0, window.split_at(window.len() / 2));
    let (fast, slow) = if is_rise {
        (before, after)
    } else {
        (after, before)
    };
    let has_same_clients =
        is_real(fast, slow, middle, jump.abs()).filter(|&same| same || jump.abs() >= MIN_JUMP.1)?;
    // The step is where the running sum of departures from the mean is furthest out.
    let (mean, mut sum) = (share_above(window, middle), 0.0);
    let sums = window.iter().map(|sample| {
        sum += f64::from(u8::from(sample.rtt.ms() > middle)) - mean;
        -sum * jump
    });
    let last_before = sums.enumerate().max_by(|a, b| a.1.total_cmp(&b.1))?.0;
    let mut nodes: BTreeMap<u32, isize> = BTreeMap::new();
    for (samples, sign) in [(slow, 1), (fast, -1)] {
        samples
            .iter()
            .filter(|sample| sample.rtt.ms() > middle)
            .for_each(|sample| *nodes.entry(sample.path.node).or_default() += sign);
    }
    Some(Step {
        time: window.get(last_before + 1)?.time,
        is_rise,
        window: (window[0].time, window[window.len() - 1].time),
        node: nodes.into_iter().max_by_key(|node| node.1)?.0,
        middle,
        has_same_clients,
    })
}

/// `samples` are sorted by time.
pub(super) fn find(samples: &[Timed]) -> Vec<Step> {
    let mut found: Vec<Step> = Vec::new();
    for scale in SCALES {
        let side = scale * MIN_SIDE.max(samples.len() / MIN_PART);
        let windows = samples.windows(2 * side).step_by(side / STRIDES);
        let mut candidates = Vec::from_iter(
            windows
                .filter_map(|window| Some((window, contrast(&window[..side], &window[side..])?))),
        );
        candidates.sort_by(|a, b| b.1.0.abs().total_cmp(&a.1.0.abs()));
        for (window, contrast) in candidates {
            let is_within = |step: &Step| {
                step.is_rise == (contrast.0 > 0.0)
                    && (window[0].time..=window[window.len() - 1].time).contains(&step.time)
            };
            if !found.iter().any(is_within) {
                found.extend(locate(window, contrast));
            }
        }
    }
    found.sort_by_key(|step| step.time);
    found
}
