//! Weights by place and node, in bins of two degrees (Verfploeter, Figures 2 to 4).

use std::collections::BTreeMap;

use crate::model::Position;

const DEGREES: f64 = 2.0;

/// `None` stands for what has no node.
pub(crate) type Slices = BTreeMap<Option<usize>, f64>;

#[derive(Default)]
pub(crate) struct Bins {
    /// By the bin's centre.
    pub(crate) bins: BTreeMap<Position, Slices>,
    pub(crate) placed: usize,
    pub(crate) unplaced: usize,
}

impl Bins {
    pub(crate) fn add(&mut self, position: Option<Position>, node: Option<usize>, weight: f64) {
        let centre = |degrees: f64, most: f64| {
            ((degrees / DEGREES).floor() * DEGREES).min(most - DEGREES) + DEGREES / 2.0
        };
        match position.and_then(|at| {
            Position::new(centre(at.latitude(), 90.0), centre(at.longitude(), 180.0)).ok()
        }) {
            Some(bin) => {
                self.placed += 1;
                *self.bins.entry(bin).or_default().entry(node).or_default() += weight;
            }
            None => self.unplaced += 1,
        }
    }
}
