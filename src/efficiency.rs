//! How well routing serves clients, and what each node is worth (RIPE-393, sections 3 to 5).
//!
//! [`observed`] and [`input`] complete and check the tries that were read. [`rtts`] reduces them to
//! the least RTT between each client and node. [`alpha`] and [`benefit`] are the paper's equations
//! 1 to 3, [`findings`] its routing issues, and [`periods`] the course over time. [`analysis`] runs
//! them all.

pub(crate) mod alpha;
pub(crate) mod analysis;
pub(crate) mod benefit;
pub(crate) mod findings;
pub(crate) mod grade;
pub(crate) mod input;
mod node;
pub(crate) mod observed;
pub(crate) mod periods;
pub(crate) mod rtts;
pub(crate) mod unicast;
