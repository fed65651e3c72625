//! Finds the moments at which a series of times steps up or down.
//!
//! A window slides over the samples, and its first half is compared with its second. Small windows
//! come first and find short events; larger ones then find faint events.
//!
//! The median also drifts every day, as near clients go to sleep and far ones wake up. To tell a
//! step from that drift, it must either be abrupt or show in the same clients on both sides.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::quantiles;
use crate::model::{ClientIndex, HOUR, IndexedSample, NodeIndex, Time};

/// Each side of a window has at least this many samples.
const MIN_SIDE: usize = 45;

/// In a long series, a side has at least the series' length divided by this.
const SIDE_DIVISOR: usize = 150;

/// The search is repeated with sides of these multiples of the smallest.
const SCALES: [usize; 3] = [1, 3, 9];

/// The window moves by the length of a side in this many strides.
const STRIDES: usize = 6;

/// The slow side's median must exceed the fast side's by both of these.
const MIN_CHANGE_MS: f64 = 30.0;
const MIN_CHANGE_FACTOR: f64 = 1.5;

/// The least [`Contrast::jump`] of a step, if the same clients show it and if they do not.
const MIN_JUMP_SAME_CLIENTS: f64 = 0.3;
const MIN_JUMP_OTHER_CLIENTS: f64 = 0.5;

/// A jump must also be this many standard errors, so that chance does not explain it.
const MIN_ERRORS: f64 = 5.5;

/// If the sides have different clients, a step is abrupt when each spans at most so many seconds.
/// Large sides would show even a slow drift, so their limit is tighter.
const ABRUPT_SECONDS_SMALLEST_SIDE: u32 = 3 * HOUR;
const ABRUPT_SECONDS_LARGER_SIDE: u32 = HOUR;

/// The daily drift never causes a jump this large, so such a step need not be abrupt.
const TOTAL_JUMP: f64 = 0.9;

#[derive(Clone, Copy, Debug)]
pub(super) struct Step {
    /// The time of the first sample after the step.
    pub(super) time: Time,
    pub(super) is_rise: bool,
    /// The times of the first and the last sample that were compared.
    pub(super) window_start: Time,
    pub(super) window_end: Time,
    /// The node that has most of the slow samples.
    pub(super) node: NodeIndex,
    /// A sample above this many milliseconds is slow.
    pub(super) middle: f64,
    pub(super) has_same_clients: bool,
}

/// How the two sides of a window differ.
#[derive(Clone, Copy)]
struct Contrast {
    /// The midpoint of the two medians, in milliseconds.
    middle: f64,
    /// The change in the share of samples above `middle`. A rise is positive.
    jump: f64,
}

/// Why a contrast is a step, and not the daily drift.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Support {
    /// The same clients are fast on one side and slow on the other.
    SameClients,
    /// The clients differ, but the change is too sudden or too complete for a drift.
    Abruptness,
}

/// One client's samples on one side of a window.
#[derive(Clone, Copy, Default)]
struct Tally {
    samples: usize,
    slow_samples: usize,
}

impl Tally {
    fn is_slow(self) -> bool {
        2 * self.slow_samples > self.samples
    }
}

fn share_above(samples: &[IndexedSample], ms: f64) -> f64 {
    samples.iter().filter(|sample| sample.rtt.ms() > ms).count() as f64 / samples.len() as f64
}

/// Returns `None` if the sides differ too little.
fn contrast(before: &[IndexedSample], after: &[IndexedSample]) -> Option<Contrast> {
    let first = quantiles(before)?.median;
    let second = quantiles(after)?.median;
    let fast = first.min(second);
    let slow = first.max(second);
    let middle = first.midpoint(second);
    let jump = share_above(after, middle) - share_above(before, middle);
    let error = (0.25 / before.len() as f64 + 0.25 / after.len() as f64).sqrt();
    (is_much_slower(slow, fast) && jump.abs() >= MIN_JUMP_SAME_CLIENTS.max(MIN_ERRORS * error))
        .then_some(Contrast { middle, jump })
}

/// Returns `None` if a change of clients may be all that happened.
fn support(fast: &[IndexedSample], slow: &[IndexedSample], contrast: Contrast) -> Option<Support> {
    let mut clients: FxHashMap<ClientIndex, [Tally; 2]> = FxHashMap::default();
    for (side, samples) in [fast, slow].into_iter().enumerate() {
        for sample in samples {
            let tally = &mut clients.entry(sample.path.client).or_default()[side];
            tally.samples += 1;
            tally.slow_samples += usize::from(sample.rtt.ms() > contrast.middle);
        }
    }
    // Count the slow side's samples from slow clients that were seen on the fast side too.
    let mut changed = 0;
    let mut unchanged = 0;
    for [on_fast, on_slow] in clients.values() {
        if on_fast.samples > 0 && on_slow.is_slow() {
            if on_fast.is_slow() {
                unchanged += on_slow.samples;
            } else {
                changed += on_slow.samples;
            }
        }
    }
    if changed > unchanged && changed >= slow.len() / 5 {
        return Some(Support::SameClients);
    }
    let one_client_dominates = clients.values().any(|[on_fast, on_slow]| {
        2 * on_fast.samples > fast.len() || 2 * on_slow.samples > slow.len()
    });
    let were_always_slow = 4 * unchanged > slow.len();
    let is_short = |side: &[IndexedSample]| {
        let limit = if side.len() == MIN_SIDE {
            ABRUPT_SECONDS_SMALLEST_SIDE
        } else {
            ABRUPT_SECONDS_LARGER_SIDE
        };
        side[side.len() - 1].time.seconds_from(side[0].time) <= limit
    };
    let jump = contrast.jump.abs();
    let is_abrupt = jump >= TOTAL_JUMP || (is_short(fast) && is_short(slow));
    (is_abrupt && jump >= MIN_JUMP_OTHER_CLIENTS && !one_client_dominates && !were_always_slow)
        .then_some(Support::Abruptness)
}

/// Whether one median is far enough above another for a step.
pub(super) fn is_much_slower(slow: f64, fast: f64) -> bool {
    slow - fast >= MIN_CHANGE_MS && slow >= MIN_CHANGE_FACTOR * fast
}

/// Finds the exact step in a window whose sides differ.
fn locate(window: &[IndexedSample], contrast: Contrast) -> Option<Step> {
    let Contrast { middle, jump } = contrast;
    let is_rise = jump > 0.0;
    let (before, after) = window.split_at(window.len() / 2);
    let (fast, slow) = if is_rise {
        (before, after)
    } else {
        (after, before)
    };
    let has_same_clients = support(fast, slow, contrast)? == Support::SameClients;
    // The step is where the running sum of departures from the mean is furthest out.
    let mean = share_above(window, middle);
    let mut sum = 0.0;
    let sums = window.iter().map(|sample| {
        sum += f64::from(u8::from(sample.rtt.ms() > middle)) - mean;
        -sum * jump
    });
    let last_before = sums.enumerate().max_by(|a, b| a.1.total_cmp(&b.1))?.0;
    let mut nodes: BTreeMap<NodeIndex, isize> = BTreeMap::new();
    for (samples, sign) in [(slow, 1), (fast, -1)] {
        samples
            .iter()
            .filter(|sample| sample.rtt.ms() > middle)
            .for_each(|sample| *nodes.entry(sample.path.node).or_default() += sign);
    }
    Some(Step {
        time: window.get(last_before + 1)?.time,
        is_rise,
        window_start: window[0].time,
        window_end: window[window.len() - 1].time,
        node: nodes.into_iter().max_by_key(|&(_, gain)| gain)?.0,
        middle,
        has_same_clients,
    })
}

/// `samples` are sorted by time.
pub(super) fn find(samples: &[IndexedSample]) -> Vec<Step> {
    let mut found: Vec<Step> = Vec::new();
    for scale in SCALES {
        let side = scale * MIN_SIDE.max(samples.len() / SIDE_DIVISOR);
        let windows = samples.windows(2 * side).step_by(side / STRIDES);
        let mut candidates = Vec::from_iter(
            windows
                .filter_map(|window| Some((window, contrast(&window[..side], &window[side..])?))),
        );
        candidates.sort_by(|(_, a), (_, b)| b.jump.abs().total_cmp(&a.jump.abs()));
        for (window, contrast) in candidates {
            let is_within = |step: &Step| {
                step.is_rise == (contrast.jump > 0.0)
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
