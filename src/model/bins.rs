//! Weights by place and node, in bins of two degrees (Verfploeter, Figures 2 to 4).

use std::collections::BTreeMap;

use crate::model::Position;

const DEGREES: f64 = 2.0;

/// The weight of each slice of one bin's pie. A slice is usually a node, given by its position in
/// the chart's list of names. `None` holds the weight that belongs to no slice.
pub(crate) type Slices = BTreeMap<Option<usize>, f64>;

#[derive(Default)]
pub(crate) struct Bins {
    /// Keyed by the centre of the bin.
    pub(crate) bins: BTreeMap<Position, Slices>,
    /// How many of the added items had a position, and how many had none.
    pub(crate) placed: usize,
    pub(crate) unplaced: usize,
}

impl Bins {
    pub(crate) fn add(&mut self, position: Option<Position>, slice: Option<usize>, weight: f64) {
        let centre = |degrees: f64, most: f64| {
            ((degrees / DEGREES).floor() * DEGREES).min(most - DEGREES) + DEGREES / 2.0
        };
        let bin = position.and_then(|at| {
            Position::new(centre(at.latitude(), 90.0), centre(at.longitude(), 180.0)).ok()
        });
        match bin {
            Some(bin) => {
                self.placed += 1;
                *self.bins.entry(bin).or_default().entry(slice).or_default() += weight;
            }
            None => self.unplaced += 1,
        }
    }
}
