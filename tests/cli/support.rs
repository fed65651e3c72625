//! What the tests and the benchmarks share.

pub mod capture;
#[path = "../../src/formats/observations/generated.rs"]
pub mod generated;
pub mod month;
pub mod network;
pub mod registry;
pub mod routes;
pub mod scratch;
pub mod sets;
pub mod simulation;
pub mod stand_in;
pub mod worlds;

pub use scratch::*;
