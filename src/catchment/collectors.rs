//! Whether a node's collector heard all of a round.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::model::Shift;

/// The sender's and the collector's clocks may differ by this many microseconds.
const CLOCK_SKEW: u64 = 1_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Watch {
    Complete,
    /// It was not listening for a part of the round.
    Partial,
    /// It left no last line, and may have been listening to the end or not.
    Unfinished,
    Missing,
    /// Its capture has no reply of the round.
    Empty,
    /// Captures and other tools' files do not tell.
    Unknown,
}

impl Watch {
    pub(crate) fn name(self) -> &'static str {
        [
            "complete",
            "partial",
            "unfinished",
            "missing",
            "empty",
            "unknown",
        ][self as usize]
    }
}

/// A capture missed a part of the round if this share of the other nodes' replies came outside its own, and chance
/// would do that less often than the second.
const MISSED: (f64, f64) = (0.1, 1e-4);

/// A capture has no account of itself. But shuffled pings bring each node its replies all through the round.
/// `replies` have their node and their time.
pub(super) fn watch_capture(
    node: usize,
    replies: impl Iterator<Item = (usize, u64)> + Clone,
    are_shuffled: bool,
) -> Watch {
    let own = replies.clone().filter(|reply| reply.0 == node);
    let (count, first, last) = own.fold((0.0, u64::MAX, 0), |(count, first, last), (_, time)| {
        (count + 1.0, first.min(time), last.max(time))
    });
    if count == 0.0 {
        return Watch::Empty;
    }
    let span = first.saturating_sub(CLOCK_SKEW)..=last.saturating_add(CLOCK_SKEW);
    let others = replies.filter(|reply| reply.0 != node && reply.1 != u64::MAX);
    let outside = others
        .clone()
        .filter(|reply| !span.contains(&reply.1))
        .count() as f64
        / others.count().max(1) as f64;
    if are_shuffled && outside >= MISSED.0 && count * (1.0 - outside).powf(count - 1.0) < MISSED.1 {
        Watch::Partial
    } else {
        Watch::Unknown
    }
}

/// What the inputs say about the collecting at one node.
#[derive(Clone, Debug, Default)]
pub(super) struct Collector {
    /// The latest account of each run, by its start.
    shifts: BTreeMap<u64, Shift>,
    pub(super) has_input: bool,
    pub(super) is_capture: bool,
    pub(super) last_reply: u64,
}

impl Collector {
    pub(super) fn note(&mut self, shift: Shift) {
        let known = self.shifts.entry(shift.started).or_insert(shift);
        if (shift.ended, shift.until) > (known.ended, known.until) {
            *known = shift;
        }
    }

    /// The runs that overlap the pings, which went from `first` to `last`.
    fn during(&self, (first, last): (u64, u64)) -> impl Iterator<Item = Shift> {
        let latest = self.shifts.keys().next_back().copied();
        let extended =
            self.shifts
                .values()
                .map(move |&shift| match Some(shift.started) == latest {
                    true => Shift {
                        until: shift.until.max(self.last_reply),
                        ..shift
                    },
                    false => shift,
                });
        extended.filter(move |shift| {
            shift.started <= last.saturating_add(CLOCK_SKEW)
                && (shift.until.saturating_add(CLOCK_SKEW) >= first || !shift.ended)
        })
    }

    pub(super) fn dropped(&self, pings: Option<(u64, u64)>) -> Option<u64> {
        self.during(pings.unwrap_or((0, u64::MAX)))
            .filter_map(|shift| shift.dropped)
            .reduce(u64::saturating_add)
    }

    pub(super) fn watch(&self, pings: Option<(u64, u64)>) -> Watch {
        let Some(pings @ (mut reached, last)) = pings.filter(|_| !self.shifts.is_empty()) else {
            return if self.has_input {
                Watch::Unknown
            } else {
                Watch::Missing
            };
        };
        let mut ended = None;
        for shift in self.during(pings) {
            if shift.started > reached.saturating_add(CLOCK_SKEW) {
                return Watch::Partial;
            }
            (reached, ended) = (reached.max(shift.until), Some(shift.ended));
        }
        match ended {
            None => Watch::Missing,
            Some(_) if reached.saturating_add(CLOCK_SKEW) < last => Watch::Partial,
            Some(true) => Watch::Complete,
            Some(false) => Watch::Unfinished,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The pings go from second 100 to 200.
    fn watch(shifts: &[(u64, u64, bool)]) -> Watch {
        let mut collector = Collector {
            has_input: true,
            ..Collector::default()
        };
        for &(started, until, ended) in shifts {
            collector.note(Shift {
                started: started * 1_000_000,
                until: until * 1_000_000,
                ended,
                dropped: None,
            });
        }
        collector.watch(Some((100_000_000, 200_000_000)))
    }

    #[test]
    fn a_collector_is_complete_only_if_it_listened_throughout() {
        assert_eq!(watch(&[(90, 95, false), (90, 210, true)]), Watch::Complete);
        assert_eq!(watch(&[(90, 210, false)]), Watch::Unfinished);
        for gap in [
            &[(110, 210, true)][..],
            &[(90, 150, true)],
            &[(90, 150, false), (160, 210, true)],
        ] {
            assert_eq!(watch(gap), Watch::Partial, "{gap:?}");
        }
        assert_eq!(watch(&[(10, 20, true)]), Watch::Missing);
    }
}
