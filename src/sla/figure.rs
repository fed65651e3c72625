//! One measured figure, beside its limit.

use serde::Serialize;

use super::distribution::Distribution;
use crate::model::Transport;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Measure {
    DowntimeMinutes,
    /// Of all queries, those answered within the limit.
    WithinLimitPercent,
    UpdatesInTimePercent,
    AvailabilityPercent,
    MedianMs,
    MedianUpdateMinutes,
}

impl Measure {
    pub(crate) fn is_percent(self) -> bool {
        matches!(
            self,
            Self::WithinLimitPercent | Self::UpdatesInTimePercent | Self::AvailabilityPercent
        )
    }
}

#[derive(Clone, Debug, Serialize)]
pub(crate) struct Figure {
    pub(crate) measure: Measure,
    pub(crate) protocol: Option<Transport>,
    /// 4 or 6, for a figure of the whole system.
    pub(crate) ip_version: Option<u8>,
    pub(crate) value: Option<f64>,
    /// The least for a percentage, and otherwise the most.
    pub(crate) limit: f64,
    pub(crate) measurements: usize,
    /// `None` if the measurements cannot tell.
    pub(crate) met: Option<bool>,
}

impl Figure {
    fn new(measure: Measure, value: Option<f64>, limit: f64, measurements: usize) -> Self {
        let is_met = |value: f64| {
            if measure.is_percent() {
                value >= limit
            } else {
                value <= limit
            }
        };
        Self {
            measure,
            protocol: None,
            ip_version: None,
            value,
            limit,
            measurements,
            met: value.map(is_met),
        }
    }

    /// Unmeasured minutes are neither up nor down, so they leave the verdict open if they could tip it.
    pub(super) fn downtime(down: usize, unmeasured: usize, minutes: usize, limit: f64) -> Self {
        let value = (unmeasured < minutes).then_some(down as f64);
        let mut figure = Self::new(Measure::DowntimeMinutes, value, limit, minutes - unmeasured);
        figure
            .met
            .take_if(|met| *met && (down + unmeasured) as f64 > limit);
        figure
    }

    /// The same for an availability, which is a share of the measured minutes only.
    pub(super) fn allow_for_gaps(&mut self, unmeasured: usize, minutes: usize) {
        let measured_share = 1.0 - unmeasured as f64 / minutes as f64;
        let could_tip = self
            .value
            .is_some_and(|value| value * measured_share < self.limit);
        let is_availability = self.measure == Measure::AvailabilityPercent;
        self.met.take_if(|met| *met && is_availability && could_tip);
    }

    pub(super) fn percent(measure: Measure, part: usize, whole: usize, limit: f64) -> Self {
        Self::new(
            measure,
            (whole > 0).then(|| 100.0 * part as f64 / whole as f64),
            limit,
            whole,
        )
    }

    pub(super) fn median_rtt(microseconds: &Distribution, limit: f64) -> Self {
        let value = microseconds.median().map(|median| median / 1000.0);
        Self::new(Measure::MedianMs, value, limit, microseconds.count())
    }

    pub(super) fn median_update(seconds: &Distribution, limit: f64) -> Self {
        let value = seconds.median().map(|median| median / 60.0);
        Self::new(Measure::MedianUpdateMinutes, value, limit, seconds.count())
    }

    pub(super) fn over(self, protocol: Transport) -> Self {
        Self {
            protocol: Some(protocol),
            ..self
        }
    }
}

/// One miss decides. Otherwise, what could not be told leaves the whole open.
pub(super) fn all_met(verdicts: impl IntoIterator<Item = Option<bool>>) -> Option<bool> {
    let rank = |verdict: &Option<bool>| match verdict {
        Some(false) => 0,
        None => 1,
        Some(true) => 2,
    };
    verdicts.into_iter().min_by_key(rank).flatten()
}
