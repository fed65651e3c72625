//! Judges whether a node's collector was listening for all of a round.
//!
//! All times are microseconds since 1970.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use serde::Serialize;

use crate::model::{NodeIndex, Shift};

/// The sender's and the collector's clocks may differ by this many microseconds.
const CLOCK_SKEW: u64 = 1_000_000;

/// A capture has missed a part of the round if at least this share of the other nodes' replies came
/// before its first reply or after its last, and chance is unlikely to be the cause.
const MIN_SHARE_OUTSIDE: f64 = 0.1;
const MAX_CHANCE: f64 = 1e-4;

/// A round has one address of each family. This bounds what forged packets in a capture can add.
const MAX_SOURCES: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum CollectorStatus {
    Complete,
    /// It was not listening for a part of the round, or on one of its addresses.
    Partial,
    /// It left no last line, so it may or may not have been listening to the end.
    Unfinished,
    Missing,
    /// The node's capture has no reply of the round.
    Empty,
    /// Captures and other tools' files do not say when the node was listening.
    Unknown,
}

impl CollectorStatus {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Complete => "complete",
            Self::Partial => "partial",
            Self::Unfinished => "unfinished",
            Self::Missing => "missing",
            Self::Empty => "empty",
            Self::Unknown => "unknown",
        }
    }
}

/// The time from the first of some events to the last.
#[derive(Clone, Copy)]
pub(super) struct Span {
    first: u64,
    last: u64,
}

impl Span {
    const ALWAYS: Self = Self {
        first: 0,
        last: u64::MAX,
    };

    /// The least span that holds both an earlier span, if there is one, and this time.
    pub(super) fn extend(span: Option<Self>, time: u64) -> Self {
        Self {
            first: span.map_or(time, |span| span.first.min(time)),
            last: span.map_or(time, |span| span.last.max(time)),
        }
    }
}

/// Where and when a reply arrived.
#[derive(Clone, Copy)]
pub(super) struct Arrival {
    pub(super) node: NodeIndex,
    pub(super) time: u64,
}

impl Arrival {
    /// This sorts after every real time.
    pub(super) const UNKNOWN_TIME: u64 = u64::MAX;
}

/// Judges a node's capture, which does not say when it was running.
///
/// Our own pings are shuffled, so each node gets replies all through the round. A capture whose
/// replies cover much less time than those of the other nodes was started late or stopped early.
pub(super) fn judge_capture(
    node: NodeIndex,
    arrivals: impl Iterator<Item = Arrival> + Clone,
    pings_were_shuffled: bool,
) -> CollectorStatus {
    let mut count = 0.0_f64;
    let mut span = None;
    for arrival in arrivals.clone().filter(|arrival| arrival.node == node) {
        count += 1.0;
        span = Some(Span::extend(span, arrival.time));
    }
    let Some(Span { first, last }) = span else {
        return CollectorStatus::Empty;
    };
    let covered = first.saturating_sub(CLOCK_SKEW)..=last.saturating_add(CLOCK_SKEW);
    let others =
        arrivals.filter(|arrival| arrival.node != node && arrival.time != Arrival::UNKNOWN_TIME);
    let outside = others
        .clone()
        .filter(|arrival| !covered.contains(&arrival.time))
        .count();
    let share_outside = outside as f64 / others.count().max(1) as f64;
    // This bounds the chance that so many replies at random times all fall into so short a span.
    let chance = count * (1.0 - share_outside).powf(count - 1.0);
    if pings_were_shuffled && share_outside >= MIN_SHARE_OUTSIDE && chance < MAX_CHANCE {
        CollectorStatus::Partial
    } else {
        CollectorStatus::Unknown
    }
}

/// What the inputs say about the collecting at one node.
#[derive(Clone, Debug, Default)]
pub(super) struct CollectorLog {
    /// The addresses that it took replies on.
    pub(super) sources: BTreeSet<IpAddr>,
    /// The latest state of each of the collector's runs, keyed by its start.
    shifts: BTreeMap<u64, Shift>,
    pub(super) has_input: bool,
    pub(super) is_capture: bool,
    pub(super) last_reply: u64,
}

impl CollectorLog {
    pub(super) fn add_source(&mut self, source: IpAddr) {
        if self.sources.len() < MAX_SOURCES {
            self.sources.insert(source);
        }
    }

    pub(super) fn add_shift(&mut self, shift: Shift) {
        let known = self.shifts.entry(shift.started).or_insert(shift);
        if (shift.ended, shift.until) > (known.ended, known.until) {
            *known = shift;
        }
    }

    /// The runs that may overlap the pings.
    fn shifts_during(&self, pings: Span) -> impl Iterator<Item = Shift> {
        let latest_start = self.shifts.keys().next_back().copied();
        // A reply after the last state line shows that the latest run was still listening.
        let extended = self.shifts.values().copied().map(move |mut shift| {
            if Some(shift.started) == latest_start {
                shift.until = shift.until.max(self.last_reply);
            }
            shift
        });
        extended.filter(move |shift| {
            shift.started <= pings.last.saturating_add(CLOCK_SKEW)
                && (shift.until.saturating_add(CLOCK_SKEW) >= pings.first || !shift.ended)
        })
    }

    pub(super) fn kernel_dropped(&self, pings: Option<Span>) -> Option<u64> {
        self.shifts_during(pings.unwrap_or(Span::ALWAYS))
            .filter_map(|shift| shift.dropped)
            .reduce(u64::saturating_add)
    }

    pub(super) fn status(&self, pings: Option<Span>) -> CollectorStatus {
        let Some(pings) = pings.filter(|_| !self.shifts.is_empty()) else {
            return if self.has_input {
                CollectorStatus::Unknown
            } else {
                CollectorStatus::Missing
            };
        };
        let mut covered_until = pings.first;
        let mut last_has_ended = None;
        for shift in self.shifts_during(pings) {
            if shift.started > covered_until.saturating_add(CLOCK_SKEW) {
                return CollectorStatus::Partial;
            }
            covered_until = covered_until.max(shift.until);
            last_has_ended = Some(shift.ended);
        }
        let stopped_early = covered_until.saturating_add(CLOCK_SKEW) < pings.last;
        match last_has_ended {
            None => CollectorStatus::Missing,
            Some(_) if stopped_early => CollectorStatus::Partial,
            Some(true) => CollectorStatus::Complete,
            Some(false) => CollectorStatus::Unfinished,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The pings go from second 100 to 200.
    fn status(shifts: &[(u64, u64, bool)]) -> CollectorStatus {
        let mut collector = CollectorLog {
            has_input: true,
            ..CollectorLog::default()
        };
        for &(started, until, ended) in shifts {
            collector.add_shift(Shift {
                started: started * 1_000_000,
                until: until * 1_000_000,
                ended,
                dropped: None,
            });
        }
        collector.status(Some(Span {
            first: 100_000_000,
            last: 200_000_000,
        }))
    }

    #[test]
    fn a_collector_is_complete_only_if_it_listened_throughout() {
        assert_eq!(
            status(&[(90, 95, false), (90, 210, true)]),
            CollectorStatus::Complete
        );
        assert_eq!(status(&[(90, 210, false)]), CollectorStatus::Unfinished);
        for gap in [
            &[(110, 210, true)][..],
            &[(90, 150, true)],
            &[(90, 150, false), (160, 210, true)],
        ] {
            assert_eq!(status(gap), CollectorStatus::Partial, "{gap:?}");
        }
        assert_eq!(status(&[(10, 20, true)]), CollectorStatus::Missing);
    }
}
