//! A client for RIPE Atlas's REST API, version 2. It has met only a stand-in, not the live service.

mod archive;
mod client;
mod fetch;
mod ledger;
mod order;
mod start;

pub(crate) use archive::Archive;
pub(crate) use client::is_loopback;
pub(crate) use client::{Client, DEFAULT_API};
pub(crate) use fetch::{Fetcher, Source};
pub(crate) use ledger::{Ledger, Run};
pub(crate) use order::{Order, Quota, Selection};
pub(crate) use start::{Starter, is_running, stop};
