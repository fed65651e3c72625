//! Shows what stands behind an anycast DNS address.
//!
//! The library reads observations, finds nodes, and scores and audits them:
//!
//! ```
//! use anyscope::{Measurements, Method, OperatorList};
//!
//! let measurements = Measurements::read(&["fixtures/demo/recording.jsonl.gz"], None)?;
//! let list = OperatorList::read("fixtures/demo/truth.csv")?;
//! for service in measurements.find_nodes(Method::Auto) {
//!     assert_eq!(service.nodes().len(), 7);
//!     assert_eq!(service.score(&list).overcounts, 0);
//! }
//! assert!(measurements.audit(Some(&list)).checks_made > 0);
//! # Ok::<(), anyscope::InputError>(())
//! ```
//!
//! Data flows one way. `probe`, `fleet` and `atlas` measure and `formats` reads, giving the plain data of
//! `model`. `discovery`, `catchment`, `traffic` and `efficiency` analyse it, `report` draws the result,
//! and `cli` ties these together. `lab` builds the networks that the demo and the tests probe.

#![forbid(unsafe_code)]
#![warn(missing_docs)]
// Probing needs Linux, so elsewhere the portable code behind it has no caller.
#![cfg_attr(not(target_os = "linux"), allow(dead_code))]

mod api;
mod atlas;
mod audit;
mod catchment;
mod cli;
mod discovery;
mod efficiency;
mod fleet;
mod formats;
#[cfg(test)]
mod fuzz;
mod globalping;
mod io;
#[cfg(target_os = "linux")]
mod lab;
mod model;
mod monitor;
mod probe;
mod render;
mod report;
mod sla;
#[cfg(test)]
mod testing;
mod traffic;

pub use api::{
    Audit, AuditOptions, CheckResult, Finding, Measurements, Node, Observation, OperatorList,
    Place, Service, SetAside,
};
pub use audit::{Kind, Severity, Verdict};
#[doc(hidden)]
pub use cli::run;
pub use discovery::score::Figures as Score;
pub use discovery::{Confidence, Method};
pub use io::InputError;
