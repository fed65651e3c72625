//! The present, as stored formats give it.

use std::time::SystemTime;

/// Whole seconds since 1970.
pub(crate) fn now() -> u32 {
    SystemTime::UNIX_EPOCH
        .elapsed()
        .map_or(0, |time| time.as_secs() as u32)
}
