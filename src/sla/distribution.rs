//! How often each value occurred. Unlike medians, those of two periods can be added up.

use serde::{Deserialize, Serialize};

/// Values with their counts, in no order. A value may stand in it more than once.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Distribution(Vec<(u32, u32)>);

impl Distribution {
    pub(super) fn of(values: impl IntoIterator<Item = u32>) -> Self {
        let mut values: Vec<u32> = values.into_iter().collect();
        values.sort_unstable();
        let equal = values.chunk_by(|a, b| a == b);
        Self(equal.map(|same| (same[0], same.len() as u32)).collect())
    }

    pub(super) fn append(&mut self, other: &Self) {
        self.0.extend(&other.0);
    }

    pub(super) fn count(&self) -> usize {
        self.count_if(|_| true)
    }

    pub(super) fn count_if(&self, holds: impl Fn(u32) -> bool) -> usize {
        let chosen = self.0.iter().filter(|(value, _)| holds(*value));
        chosen.map(|(_, count)| *count as usize).sum()
    }

    pub(super) fn max(&self) -> Option<u32> {
        self.0.iter().map(|(value, _)| *value).max()
    }

    /// Of an even number of values, it lies between the middle two.
    pub(super) fn median(&self) -> Option<f64> {
        let mut sorted = self.0.clone();
        sorted.sort_unstable();
        let nth = |index: usize| {
            let mut passed = 0;
            sorted.iter().find_map(|&(value, count)| {
                passed += count as usize;
                (passed > index).then_some(f64::from(value))
            })
        };
        let last = self.count().checked_sub(1)?;
        Some(nth(last / 2)?.midpoint(nth(last.div_ceil(2))?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_median_of_two_periods_is_that_of_all_their_values() {
        let mut both = Distribution::of([9, 1, 1]);
        assert_eq!(both.median(), Some(1.0));
        both.append(&Distribution::of([9, 4, 2]));
        assert_eq!((both.median(), both.count()), (Some(3.0), 6));
        assert_eq!(Distribution::default().median(), None);
    }
}
