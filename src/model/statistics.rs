//! Ratios and quantiles.

/// Returns `None` unless `whole` is above zero.
pub(crate) fn ratio(part: f64, whole: f64) -> Option<f64> {
    (whole > 0.0).then(|| part / whole)
}

/// Of two middle values it is the lower.
pub(crate) fn median<T: Ord + Copy>(values: impl IntoIterator<Item = T>) -> Option<T> {
    let mut values: Vec<T> = values.into_iter().collect();
    let middle = values.len().checked_sub(1)? / 2;
    Some(*values.select_nth_unstable(middle).1)
}

/// The quantile `share` (0 to 1) of sorted values, interpolated linearly between neighbours.
pub(crate) fn quantile(sorted: &[f64], share: f64) -> Option<f64> {
    let at = share * sorted.len().checked_sub(1)? as f64;
    let (below, above) = (sorted[at.floor() as usize], sorted[at.ceil() as usize]);
    Some(below + (above - below) * at.fract())
}

/// The quantiles that describe a set of RTTs.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Quantiles {
    pub(crate) p10: f64,
    pub(crate) p25: f64,
    pub(crate) median: f64,
    pub(crate) p75: f64,
    pub(crate) p90: f64,
}

impl Quantiles {
    pub(crate) fn of(mut values: Vec<f64>) -> Option<Self> {
        values.sort_unstable_by(f64::total_cmp);
        // Six decimals drop the noise of interpolation.
        let at = |share| quantile(&values, share).map(|value| (value * 1e6).round() / 1e6);
        Some(Self {
            p10: at(0.1)?,
            p25: at(0.25)?,
            median: at(0.5)?,
            p75: at(0.75)?,
            p90: at(0.9)?,
        })
    }

    /// The interquartile range.
    pub(crate) fn iqr(self) -> f64 {
        ((self.p75 - self.p25) * 1e6).round() / 1e6
    }
}

/// The extremes, quartiles and mean of some values.
#[derive(Clone, Copy, Debug, serde::Serialize)]
pub(crate) struct Spread {
    pub(crate) min: f64,
    pub(crate) p25: f64,
    pub(crate) median: f64,
    pub(crate) p75: f64,
    pub(crate) max: f64,
    pub(crate) mean: f64,
}

impl Spread {
    pub(crate) fn of(mut values: Vec<f64>) -> Option<Self> {
        values.sort_by(f64::total_cmp);
        let at = |share| quantile(&values, share);
        let (min, max) = (at(0.0)?, at(1.0)?);
        Some(Self {
            min,
            p25: at(0.25)?,
            median: at(0.5)?,
            p75: at(0.75)?,
            max,
            mean: (values.iter().sum::<f64>() / values.len() as f64).clamp(min, max),
        })
    }
}
