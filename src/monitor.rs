//! Daemons that run unattended, and the parts that they share.
//!
//! [`server`] serves a daemon's metrics, and [`webhook`] delivers its alerts.

mod server;
pub(crate) mod traffic;
mod webhook;
