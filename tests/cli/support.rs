//! What the tests and the benchmarks share.

pub mod scratch;
pub mod sets;
pub mod simulation;

pub use scratch::*;
