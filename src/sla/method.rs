//! The period, and the rules by which a standard judges one test.

use std::ops::Range;

use crate::model::{DAY, Replies, ServiceLimits, Test, Time, Transport};

/// Under Specification 10, an answer that takes this many times its limit is none.
const LATE_FACTOR: f64 = 5.0;

const RSSAC_TIMEOUT_MS: f64 = 4000.0;

/// A month's allowance of downtime is prorated as that of 30 days, so 432 minutes are 1%.
const MINUTES_OF_A_MONTH: f64 = 30.0 * 24.0 * 60.0;

/// Each vantage point has a result for each minute, so the work grows with the period.
pub(crate) const MAX_DAYS: u32 = 400;

/// Whole minutes, in UTC. The stop is not part of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
pub(crate) struct Period {
    pub(crate) start: Time,
    pub(crate) stop: Time,
}

impl Period {
    /// Widens both ends to whole minutes. `None` if that leaves no time.
    pub(crate) fn new(start: Time, stop: Time) -> Option<Self> {
        let (start, stop) = (start.floor(60), stop.plus(59).floor(60));
        (start < stop).then_some(Self { start, stop })
    }

    pub(crate) fn minutes(self) -> usize {
        self.stop.seconds_from(self.start) as usize / 60
    }

    pub(crate) fn is_too_long(self) -> bool {
        self.stop > self.start.plus(MAX_DAYS * DAY)
    }

    /// Its part of each calendar day.
    pub(crate) fn days(self) -> impl Iterator<Item = Self> {
        let midnights = (self.start.floor(DAY).0..self.stop.0).step_by(DAY as usize);
        midnights.map(move |midnight| Self {
            start: self.start.max(Time(midnight)),
            stop: self.stop.min(Time(midnight).plus(DAY)),
        })
    }

    /// The minute of a time, counted from the start. It is negative before that.
    pub(super) fn minute_of(self, time: Time) -> i64 {
        (i64::from(time.0) - i64::from(self.start.0)).div_euclid(60)
    }

    pub(super) fn times_of(self, minutes: &Range<usize>) -> Range<Time> {
        self.start.plus(60 * minutes.start as u32)..self.start.plus(60 * minutes.end as u32)
    }

    pub(super) fn times(self) -> Range<Time> {
        self.start..self.stop
    }

    pub(super) fn is_calendar_month(self) -> bool {
        let is_first = |time: Time| time.to_the_minute().ends_with("-01 00:00");
        is_first(self.start) && is_first(self.stop) && self.minutes() <= 31 * 24 * 60
    }
}

/// Those of some sorted tests that were made within some times.
pub(super) fn during<'t>(tests: &'t [Test], times: &Range<Time>) -> &'t [Test] {
    let index = |time: Time| tests.partition_point(|test| test.time < time);
    &tests[index(times.start)..index(times.end)]
}

pub(super) struct Method {
    pub(super) limits: ServiceLimits,
    pub(super) period: Period,
}

impl Method {
    pub(super) fn rtt_limit_ms(&self, protocol: Transport) -> f64 {
        let (udp, tcp) = match self.limits {
            ServiceLimits::Icann(limits) => (limits.udp_ms, limits.tcp_ms),
            ServiceLimits::Rssac047(limits) => (limits.udp_ms, limits.tcp_ms),
        };
        if protocol == Transport::Udp { udp } else { tcp }
    }

    /// The minutes between two tests that the standard asks for.
    pub(super) fn interval(&self) -> usize {
        match self.limits {
            ServiceLimits::Icann(_) => 1,
            ServiceLimits::Rssac047(_) => 5,
        }
    }

    /// The queries of a test that count as answered.
    pub(super) fn answered(&self, test: &Test) -> usize {
        let longest_ms = match self.limits {
            ServiceLimits::Icann(_) => LATE_FACTOR * self.rtt_limit_ms(test.protocol),
            ServiceLimits::Rssac047(_) => RSSAC_TIMEOUT_MS,
        };
        let is_late = test.rtt.is_some_and(|rtt| rtt.ms() > longest_ms);
        if is_late || test.replies == Replies::Wrong {
            0
        } else {
            test.replied.into()
        }
    }

    pub(super) fn unanswered(&self, test: &Test) -> usize {
        usize::from(test.queries) - self.answered(test)
    }

    /// Of a test with several queries, most must be answered.
    pub(super) fn passes(&self, test: &Test) -> bool {
        2 * self.answered(test) > test.queries.into()
    }

    pub(super) fn within_limit(&self, test: &Test) -> usize {
        let is_in_time = test
            .rtt
            .is_some_and(|rtt| rtt.ms() <= self.rtt_limit_ms(test.protocol));
        if is_in_time { self.answered(test) } else { 0 }
    }

    /// The minutes of downtime that a limit for a month allows in this period.
    pub(super) fn allowance(&self, for_a_month: f64) -> f64 {
        if self.period.is_calendar_month() {
            for_a_month
        } else {
            for_a_month * self.period.minutes() as f64 / MINUTES_OF_A_MONTH
        }
    }
}
