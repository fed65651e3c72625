//! Fills a traffic store from captures: once with [`extract`], or continuously with [`watch`].
//!
//! Both read each capture through [`ingest`].

mod alerts;
pub(crate) mod extract;
pub(crate) mod ingest;
mod state;
pub(crate) mod watch;
