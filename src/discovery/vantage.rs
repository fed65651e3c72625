//! How many vantage points it takes to see the nodes, and which (ACE paper, section 3.6).
//!
//! [`visibility`] records which vantage point sees which node. [`recall`] draws random subsets of
//! the vantage points from that record, and [`choice`] picks a good subset with [`set_cover`].

pub(crate) mod choice;
pub(crate) mod recall;
mod set_cover;
mod visibility;

/// How random subsets of the vantage points are drawn.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sampling {
    /// The number of subsets of each size.
    pub(crate) trials: usize,
    pub(crate) seed: u64,
}
