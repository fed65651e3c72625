//! What each vantage point found in each minute, and what they found together.
//!
//! A vantage point's result holds until its next test is due. That is after the address's usual
//! interval, but at least the standard's, and at most an hour. Of several tests in one minute, a
//! wrong answer decides, and otherwise one that passed. TCP then counts only if UDP was not tried,
//! so a fallback does not hide that UDP is dropped.

use std::ops::Range;

use super::method::Method;
use crate::model::{Replies, Test, Transport, median};

/// However seldom a vantage point tests, its result says nothing of the time after this many minutes.
const LONGEST_HOLD: usize = 60;

/// Something is down while at least this share of the vantage points finds it so.
const DOWN_PERCENT: u32 = 51;

/// The usual minutes from one test of a vantage point to its next. A result holds that long.
pub(super) fn usual_interval(series: &[&[Test]]) -> usize {
    let gaps = series
        .iter()
        .flat_map(|tests| tests.windows(2))
        .map(|pair| pair[1].time.0 / 60 - pair[0].time.0 / 60);
    let mut gaps: Vec<u32> = gaps.filter(|&gap| gap > 0).collect();
    // Of two middle gaps the shorter is taken, so that a break does not pass for the interval.
    gaps.extend((gaps.len().is_multiple_of(2)).then_some(1));
    median(gaps).map_or(1, |gap| gap as usize)
}

/// For each minute of the period, whether one vantage point's latest result is a pass.
///
/// Within one minute, a wrong answer decides. Otherwise one passed test is enough, and TCP counts only
/// if UDP was not tried, since a prober also falls back to it.
pub(super) fn results(
    tests: &[Test],
    is_wanted: impl Fn(&Test) -> bool,
    hold: usize,
    method: &Method,
) -> Vec<Option<bool>> {
    let mut results = vec![None; method.period.minutes()];
    let hold = hold.min(LONGEST_HOLD);
    let times = method.period.start.minus(60 * hold as u32)..method.period.stop;
    for own in super::method::during(tests, &times).chunk_by(|a, b| a.time.0 / 60 == b.time.0 / 60)
    {
        let rank = |test: &&Test| {
            (
                test.replies == Replies::Wrong,
                test.protocol == Transport::Udp,
                method.passes(test),
            )
        };
        if let Some(deciding) = own.iter().filter(|test| is_wanted(test)).max_by_key(rank) {
            let minute = method.period.minute_of(deciding.time);
            let [first, end] =
                [minute, minute + hold as i64].map(|at| at.clamp(0, results.len() as i64) as usize);
            results[first..end].fill(Some(method.passes(deciding)));
        }
    }
    results
}

/// For each minute, the vantage points that have a result, and those of them that failed.
pub(super) struct Votes(Vec<(u32, u32)>);

impl Votes {
    pub(super) fn new(minutes: usize) -> Self {
        Self(vec![(0, 0); minutes])
    }

    pub(super) fn add(&mut self, results: impl IntoIterator<Item = Option<bool>>) {
        for ((all, failed), result) in self.0.iter_mut().zip(results) {
            *all += u32::from(result.is_some());
            *failed += u32::from(result == Some(false));
        }
    }

    pub(super) fn voters(&self) -> impl Iterator<Item = u32> {
        self.0.iter().map(|&(all, _)| all)
    }

    /// The stretches of minutes that are down.
    pub(super) fn outages(&self) -> Vec<Range<usize>> {
        let mut outages: Vec<Range<usize>> = Vec::new();
        let is_down = |(_, (all, failed)): &(usize, &(u32, u32))| {
            *all > 0 && 100 * failed >= DOWN_PERCENT * all
        };
        for (minute, _) in self.0.iter().enumerate().filter(is_down) {
            match outages.last_mut().filter(|last| last.end == minute) {
                Some(last) => last.end += 1,
                None => outages.push(minute..minute + 1),
            }
        }
        outages
    }
}
