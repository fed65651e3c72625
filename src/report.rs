//! What each command says. A command builds one report, and `render` draws it in the chosen format.

pub(crate) mod audit;
pub(crate) mod catchment;
mod diff;
pub(crate) mod efficiency;
pub(crate) mod listing;
pub(crate) mod monitor;
pub(crate) mod nodes;
pub(crate) mod provenance;
mod sla;
pub(crate) mod survey;
pub(crate) mod targets;
pub(crate) mod traffic;
pub(crate) mod vantage;
