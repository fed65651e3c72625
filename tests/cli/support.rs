//! What the tests and the benchmarks share.

pub mod capture;
pub mod scratch;
pub mod sets;
pub mod simulation;
pub mod stand_in;

pub use scratch::*;
