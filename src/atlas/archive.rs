//! A folder with a file of results for each period.
//!
//! A file appears only when it is complete, and its name says which seconds it holds. So the folder
//! itself is all the state that a restart needs.

use std::fs::{self, File};
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use jiff::Timestamp;
use jiff::tz::Offset;
use serde_json::json;

use crate::io::sink::{lock_folder, write_whole};

const TIME_FORMAT: &str = "%Y-%m-%dT%H%M%SZ";
const VERSION: u32 = 1;

pub(super) struct Archive {
    folder: PathBuf,
    _lock: File,
}

fn time_in_name(seconds: u32) -> String {
    Timestamp::from_second(seconds.into())
        .unwrap_or_default()
        .strftime(TIME_FORMAT)
        .to_string()
}

fn end_of(name: &str) -> Option<u32> {
    let (_, end) = name.strip_suffix(".jsonl")?.split_once('_')?;
    let civil = jiff::civil::DateTime::strptime(TIME_FORMAT, end).ok()?;
    Offset::UTC
        .to_timestamp(civil)
        .ok()?
        .as_second()
        .try_into()
        .ok()
}

impl Archive {
    /// Opens or creates the folder. It is refused if it holds other measurements, because the
    /// earlier periods would then be missing for these.
    pub(super) fn open(folder: &Path, measurements: &[u64]) -> anyhow::Result<Self> {
        let lock = lock_folder(folder)?;
        let manifest = folder.join(".archive.json");
        let expected = json!({"version": VERSION, "measurements": measurements});
        match fs::read(&manifest) {
            Ok(found) => {
                let found: serde_json::Value = serde_json::from_slice(&found)
                    .with_context(|| manifest.display().to_string())?;
                ensure!(
                    found == expected,
                    "{} follows the measurements {}; use another folder for these",
                    folder.display(),
                    found["measurements"]
                );
            }
            Err(_) => write_whole(Some(&manifest), expected.to_string().as_bytes())?,
        }
        Ok(Self {
            folder: folder.to_owned(),
            _lock: lock,
        })
    }

    /// The end of the newest period in the folder, in Unix seconds.
    pub(super) fn end(&self) -> anyhow::Result<Option<u32>> {
        let mut end = None;
        for entry in fs::read_dir(&self.folder)? {
            end = end.max(entry?.file_name().to_str().and_then(end_of));
        }
        Ok(end)
    }

    pub(super) fn file_for(&self, period: &Range<u32>) -> PathBuf {
        self.folder.join(format!(
            "{}_{}.jsonl",
            time_in_name(period.start),
            time_in_name(period.end)
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stored_folder_opens_for_its_own_measurements() {
        let folder = tempfile::tempdir().unwrap();
        fs::copy(
            "fixtures/formats/atlas-archive.json",
            folder.path().join(".archive.json"),
        )
        .unwrap();
        assert!(Archive::open(folder.path(), &[12, 13]).is_ok());
        assert!(Archive::open(folder.path(), &[14]).is_err());
    }
}
