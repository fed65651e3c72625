//! A client for Globalping's API, version 1. It was tested only against a stand-in, never against the
//! live service.
//!
//! A *test* is one probe in one measurement. The service gives each address or token some free tests an
//! hour. Beyond them it takes a token's credits without asking, so the limits are read before every request.

mod client;
mod order;
mod replies;

pub(crate) use client::{Client, DEFAULT_API, TOKEN_VARIABLE};
pub(crate) use order::{DEFAULT_PROBES, Order, Target, check_type};
