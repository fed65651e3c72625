//! Plumbing that every format shares: sources, sinks, compression, tables, JSON streams and state files.
//!
//! Nothing here knows DNS.

pub(crate) mod cells;
pub(crate) mod clock;
mod compressor;
mod error;
pub(crate) mod http;
pub(crate) mod json_stream;
pub(crate) mod keys;
mod line_ends;
pub(crate) mod parallel;
pub(crate) mod parquet;
pub(crate) mod setting;
pub(crate) mod sink;
pub(crate) mod source;
pub(crate) mod state;
pub(crate) mod table;
pub(crate) mod text;
pub(crate) mod yaml;

pub use error::InputError;
pub(crate) use error::{Skipped, cut_off};

/// A runtime for sockets and timers, on the calling thread.
pub(crate) fn runtime() -> std::io::Result<tokio::runtime::Runtime> {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
}
