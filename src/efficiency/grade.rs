//! When routing counts as serving a client well, or badly.
//!
//! Each grade looks at both α and the milliseconds lost. Beside a node that is 1 ms away, an α of 2
//! costs only one more millisecond, which nobody would notice.

use crate::model::Rtt;

/// A client is well served if it stays within either of these.
pub(crate) const GOOD_MAX_ALPHA: f64 = 1.1;
pub(crate) const GOOD_MAX_LOST_MS: f64 = 2.0;

/// A client is badly served if it reaches both of these.
pub(crate) const BAD_MIN_ALPHA: f64 = 1.5;
pub(crate) const BAD_MIN_LOST_MS: f64 = 10.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Grade {
    Good,
    InBetween,
    Bad,
}

impl Grade {
    /// Grades the RTT to the service against the RTT to the best global node.
    pub(super) fn of(service: Rtt, best: Rtt) -> Self {
        let lost_ms = lost_ms(service, best);
        if service.ms() / best.ms() <= GOOD_MAX_ALPHA || lost_ms <= GOOD_MAX_LOST_MS {
            Self::Good
        } else if service.ms() >= BAD_MIN_ALPHA * best.ms() && lost_ms >= BAD_MIN_LOST_MS {
            Self::Bad
        } else {
            Self::InBetween
        }
    }
}

/// The difference is rounded to microseconds, so that floating-point error cannot tip a grade.
pub(super) fn lost_ms(service: Rtt, best: Rtt) -> f64 {
    ((service.ms() - best.ms()) * 1000.0).round() / 1000.0
}
