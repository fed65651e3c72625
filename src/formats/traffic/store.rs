//! The folder that `traffic extract` fills.
//!
//! It holds Parquet tables by node and day, and a ledger for each capture.
//!
//! ```text
//! samples/node=NAME/day=YYYY-MM-DD/ID.parquet
//! counts/node=NAME/day=YYYY-MM-DD/ID.parquet
//! captures/node=NAME/END-ID.json
//! ```
//!
//! A file's name comes from its capture's content, so folders combine by copying.

pub(crate) mod ledger;
pub(crate) mod list;
mod parquet;
pub(crate) mod read;
pub(crate) mod solicited;
pub(crate) mod write;

use std::path::{Path, PathBuf};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use crate::model::Time;

const VERSION: u32 = 1;

const DAY: u32 = 86_400;

/// The characters that Hive and DuckDB escape in the value of a partition.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum TableKind {
    Samples,
    Counts,
}

impl TableKind {
    const ALL: [Self; 2] = [Self::Samples, Self::Counts];

    fn name(self) -> &'static str {
        match self {
            Self::Samples => "samples",
            Self::Counts => "counts",
        }
    }
}

fn node_folder(store: &Path, table: &str, node: &str) -> PathBuf {
    store
        .join(table)
        .join(format!("node={}", utf8_percent_encode(node, ESCAPED)))
}

fn file_of(store: &Path, kind: TableKind, node: &str, day: u32, id: &str) -> PathBuf {
    node_folder(store, kind.name(), node)
        .join(format!("day={}", Time(day * DAY).date()))
        .join(format!("{id}.parquet"))
}

/// The value of the nearest folder above a file that is named `KEY=VALUE`.
fn partition(file: &Path, key: &str) -> Option<String> {
    let value = file.ancestors().find_map(|folder| {
        folder
            .file_name()?
            .to_str()?
            .strip_prefix(key)?
            .strip_prefix('=')
    })?;
    Some(percent_decode_str(value).decode_utf8_lossy().into_owned())
}

/// Whether a folder is a store, or has stores directly in it.
pub(crate) fn is_one(path: &Path) -> bool {
    let has_tables = |folder: &Path| {
        folder.join("counts").is_dir()
            || folder.join("samples").is_dir()
            || folder.join(ledger::FOLDER).is_dir() && folder.join(".lock").exists()
    };
    has_tables(path)
        || path
            .read_dir()
            .is_ok_and(|entries| entries.flatten().any(|entry| has_tables(&entry.path())))
}
