//! Daemons that run unattended, and the parts that they share.
//!
//! [`audit`] is `anyscope monitor`, and [`traffic`] is `anyscope traffic watch`. The [`runner`] repeats the
//! work of either. Each puts an [`alert`] into the [`outbox`], from which a [`courier`] takes it to a
//! [`receiver`]. [`server`] serves a daemon's metrics and pages.

mod alert;
pub(crate) mod audit;
mod courier;
mod outbox;
mod receiver;
mod runner;
mod server;
pub(crate) mod traffic;
