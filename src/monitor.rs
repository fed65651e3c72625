//! Daemons that run unattended, and the parts that they share.
//!
//! [`audit`] is `anyscope monitor`, and [`traffic`] is `anyscope traffic watch`. [`server`] serves a
//! daemon's metrics and pages, and [`webhook`] delivers its alerts.

pub(crate) mod audit;
mod server;
pub(crate) mod traffic;
mod webhook;
