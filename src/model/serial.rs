//! A zone's serial number, and the time that it may spell.

use serde::{Deserialize, Serialize};

use super::Time;

pub(crate) const DAY: u32 = 86_400;

/// Even a busy zone's nodes are not this many updates apart.
const MAX_STEP: u32 = 100;

/// A date in a serial is in some time zone, so that day has surely ended this long after it began in UTC.
const END_OF_DAY: u32 = DAY + 12 * 3600;

/// It wraps (RFC 1982).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Serial(pub(crate) u32);

impl Serial {
    pub(crate) fn precedes(self, other: Self) -> bool {
        (other.0.wrapping_sub(self.0) as i32) > 0
    }

    pub(crate) fn older(self, other: Self) -> Self {
        if self.precedes(other) { self } else { other }
    }

    /// Whether it is the other, or a few updates after it.
    pub(crate) fn closely_follows(self, other: Self) -> bool {
        self.0.wrapping_sub(other.0) <= MAX_STEP
    }

    /// The latest time at which it can have been made, if it is a recent date (YYYYMMDDnn) or Unix time.
    pub(crate) fn made_by(self, now: Time) -> Option<Time> {
        let digits = self.0 / 100;
        let (year, month, day) = (digits / 10_000, digits / 100 % 100, digits % 100);
        let date = jiff::civil::Date::new(year as i16, month as i8, day as i8).ok();
        let as_date = date.filter(|date| date.year() >= 1990).and_then(|date| {
            let midnight = jiff::tz::Offset::UTC.to_timestamp(date.into()).ok()?;
            Time::from_seconds(midnight.as_second() as f64 + f64::from(END_OF_DAY))
        });
        let is_recent = |time: &Time| time.seconds_from(now) < 5 * 365 * DAY;
        (as_date.filter(is_recent)).or(Some(Time(self.0)).filter(is_recent))
    }

    /// Whether it spells a recent time that is not in the future.
    pub(crate) fn spells_time_by(self, now: Time) -> bool {
        let latest = Time(now.0.saturating_add(2 * DAY));
        self.made_by(now).is_some_and(|made| made <= latest)
    }

    /// Whether both are dates, both are Unix times, or they are counters that stand close together.
    pub(crate) fn is_numbered_like(self, other: Self, now: Time) -> bool {
        let is_unix_time = |serial: Self| serial.made_by(now) == Some(Time(serial.0));
        if self.spells_time_by(now) && other.spells_time_by(now) {
            is_unix_time(self) == is_unix_time(other)
        } else {
            self.closely_follows(other) || other.closely_follows(self)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// 2026-01-01 00:00 UTC.
    const NOW: Time = Time(1_767_225_600);

    #[test]
    fn a_serial_that_wrapped_is_newer() {
        assert!(Serial(u32::MAX).precedes(Serial(3)));
        assert!(!Serial(3).precedes(Serial(u32::MAX)));
        assert!(!Serial(3).precedes(Serial(3)));
        assert!(Serial(u32::MAX).is_numbered_like(Serial(3), NOW));
    }

    #[test]
    fn a_date_a_unix_time_and_a_counter_are_three_numberings() {
        let (date, time) = (Serial(2_025_123_001), Serial(NOW.0 - 60));
        assert_eq!(date.made_by(NOW), Some(Time(NOW.0 - 12 * 3600)));
        assert_eq!(Serial(7).made_by(NOW), None);
        assert!(date.is_numbered_like(Serial(2_025_060_100), NOW));
        assert!(!date.is_numbered_like(time, NOW) && !time.is_numbered_like(Serial(7), NOW));
    }
}
