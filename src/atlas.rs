//! A client for RIPE Atlas's REST API, version 2. It was tested only against a stand-in, never
//! against the live service.
//!
//! An *order* says what to measure from which probes. A *run* carries out an order, in *batches*
//! that each fit the account's quotas. The *ledger* is the folder where runs are recorded.

mod archive;
mod client;
mod download;
mod fetch;
mod follow;
mod ledger;
mod measurement;
mod order;
mod replies;
mod source;
mod start;
mod status;

pub(crate) use client::{Client, DEFAULT_API};
pub(crate) use download::{DownloadEvent, Downloader, Wanted};
pub(crate) use follow::{FollowOptions, follow};
pub(crate) use ledger::Ledger;
pub(crate) use order::{Order, Quota, Selection, Target, check_type};
pub(crate) use source::{ResultSource, measurement_ids};
pub(crate) use start::{StartOptions, Started, start};
pub(crate) use status::{RunState, run_state, stop};
