//! The current time, in the units that stored formats use.

use std::time::SystemTime;

/// Microseconds since 1970.
pub(crate) fn now_micros() -> u64 {
    SystemTime::UNIX_EPOCH
        .elapsed()
        .map_or(0, |time| time.as_micros() as u64)
}

/// Whole seconds since 1970.
pub(crate) fn now() -> u32 {
    (now_micros() / 1_000_000) as u32
}
