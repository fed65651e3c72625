//! How well routing serves clients, and what each node is worth (RIPE-393, sections 3 to 5).
//!
//! [`times`] keeps the least of repeated times. [`alpha`] and [`benefit`] are the paper's equations 1
//! to 3, and [`findings`] its routing issues.

pub(crate) mod alpha;
pub(crate) mod benefit;
pub(crate) mod findings;
pub(crate) mod observed;
pub(crate) mod periods;
pub(crate) mod times;
