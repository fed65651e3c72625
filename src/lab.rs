//! A small Internet in network namespaces, for `demo`, the tests and the benchmarks.
//!
//! It needs no root and has no route out. `docs/lab.md` describes the scenarios.

mod built_in;
mod host;
pub(crate) mod measure;
mod network;
mod placement;
mod sandbox;
mod scenario;
mod servers;

pub(crate) use network::Lab;
pub(crate) use sandbox::enter;
pub(crate) use scenario::Scenario;
