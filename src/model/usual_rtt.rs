//! The RTT that one path usually has. `traffic watch` keeps it for each block, and the audit for each vantage point.

use serde::{Deserialize, Serialize};

use super::traffic::HOUR;

/// A rise of fewer milliseconds raises no alarm, however large its factor.
pub(crate) const LEAST_RISE_MS: f64 = 20.0;

/// A usual RTT starts as the mean of this many readings.
const FIRST_READINGS: u8 = 8;

/// After that it follows the readings with this lag in seconds, so that a ramp of hours still stands out.
const LAG: f64 = 24.0 * HOUR as f64;

/// No later reading weighs more than this, however long the path was silent.
const MAX_WEIGHT: f64 = 0.2;

/// It is stored as a tuple.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(from = "(f32, u8, u32)", into = "(f32, u8, u32)")]
pub(crate) struct UsualRtt {
    pub(crate) ms: f32,
    pub(crate) readings: u8,
    /// In seconds since 1970.
    pub(crate) last_seen: u32,
}

impl UsualRtt {
    pub(crate) fn new(ms: f64, time: u32) -> Self {
        Self {
            ms: ms as f32,
            readings: 1,
            last_seen: time,
        }
    }

    /// A reading that `is_outlier` is not among the first ones, which weigh much.
    pub(crate) fn learn(&mut self, ms: f64, time: u32, is_outlier: bool) {
        let mut weight = (f64::from(time.saturating_sub(self.last_seen)) / LAG).min(MAX_WEIGHT);
        if self.readings < FIRST_READINGS && !is_outlier {
            self.readings += 1;
            weight = weight.max(1.0 / f64::from(self.readings));
        }
        // A geometric mean, on which a heavy tail has little pull.
        self.ms *= (ms / f64::from(self.ms)).powf(weight) as f32;
        self.last_seen = time;
    }
}

impl From<(f32, u8, u32)> for UsualRtt {
    fn from((ms, readings, last_seen): (f32, u8, u32)) -> Self {
        Self {
            ms,
            readings,
            last_seen,
        }
    }
}

impl From<UsualRtt> for (f32, u8, u32) {
    fn from(usual: UsualRtt) -> Self {
        (usual.ms, usual.readings, usual.last_seen)
    }
}
