//! Round-trip times and instants.

use std::fmt;
use std::num::NonZeroU32;
use std::time::Duration;

use serde::{Serialize, Serializer};

/// A round-trip time, in whole microseconds. It appears in JSON as milliseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Rtt(NonZeroU32);

impl Rtt {
    /// Returns `None` unless `ms` is above zero, since tools write 0 or -1 for "no reply".
    pub(crate) fn from_ms(ms: f64) -> Option<Self> {
        if !(ms > 0.0 && ms.is_finite()) {
            return None;
        }
        NonZeroU32::new((ms * 1000.0).round().max(1.0) as u32).map(Self)
    }

    pub(crate) fn from_duration(duration: Duration) -> Self {
        Self::from_ms(duration.as_secs_f64() * 1000.0).unwrap_or(Self(NonZeroU32::MIN))
    }

    /// Zero gives `None`.
    pub(crate) fn from_microseconds(microseconds: u32) -> Option<Self> {
        NonZeroU32::new(microseconds).map(Self)
    }

    pub(crate) fn microseconds(self) -> u32 {
        self.0.get()
    }

    pub(crate) fn ms(self) -> f64 {
        f64::from(self.0.get()) / 1000.0
    }
}

impl fmt::Display for Rtt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.1} ms", self.ms())
    }
}

impl Serialize for Rtt {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_f64(self.ms())
    }
}

/// Whole seconds since 1970, UTC. It appears in JSON as RFC 3339 text.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Time(pub(crate) u32);

impl Time {
    pub(crate) fn from_seconds(seconds: f64) -> Option<Self> {
        (0.0..=f64::from(u32::MAX))
            .contains(&seconds)
            .then_some(Self(seconds as u32))
    }

    /// Rounds down to a multiple of `period` seconds.
    pub(crate) fn floor(self, period: u32) -> Self {
        Self(self.0 - self.0 % period)
    }

    /// In UTC, as `strftime` does it.
    pub(crate) fn format(self, format: &str) -> String {
        let stamp = jiff::Timestamp::from_second(self.0.into()).unwrap_or_default();
        stamp.strftime(format).to_string()
    }

    pub(crate) fn date(self) -> String {
        self.format("%Y-%m-%d")
    }

    /// As in `05-15 09:00`, for a chart's axis.
    pub(crate) fn label(self) -> String {
        self.format("%m-%d %H:%M")
    }

    /// Such as `2026-12-31 23:59`.
    pub(crate) fn to_the_minute(self) -> String {
        self.format("%Y-%m-%d %H:%M")
    }

    /// The first and the last time, with one more time among them.
    pub(crate) fn widen(span: Option<(Self, Self)>, time: Self) -> Option<(Self, Self)> {
        let (first, last) = span.unwrap_or((time, time));
        Some((first.min(time), last.max(time)))
    }

    pub(crate) fn plus(self, seconds: u32) -> Self {
        Self(self.0.saturating_add(seconds))
    }

    pub(crate) fn minus(self, seconds: u32) -> Self {
        Self(self.0.saturating_sub(seconds))
    }

    pub(crate) fn seconds_from(self, other: Self) -> u32 {
        self.0.abs_diff(other.0)
    }
}

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        jiff::Timestamp::from_second(self.0.into())
            .map_err(|_| fmt::Error)?
            .fmt(f)
    }
}

impl<'de> serde::Deserialize<'de> for Time {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        let stamp = text.parse::<jiff::Timestamp>().ok();
        let time = stamp.and_then(|stamp| Self::from_seconds(stamp.as_second() as f64));
        time.ok_or_else(|| serde::de::Error::custom(format!("{text:?} is not a time")))
    }
}

impl Serialize for Time {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}
