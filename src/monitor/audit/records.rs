//! The files that are kept of each run, with which `audit` reproduces its findings.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Context;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;
use serde_json::json;

use crate::audit::Reference;
use crate::io::sink::write_whole;
use crate::io::source::Source;

const VERSION: u32 = 1;
const RECORDS: &str = "records";

/// A watch's name becomes a folder's, so it may hold neither a slash nor only dots.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');

/// The paths of one run's files.
pub(super) struct RunFiles {
    pub(super) folder: PathBuf,
    pub(super) records: PathBuf,
    /// What was known to be normal before the run.
    pub(super) reference: PathBuf,
}

pub(super) fn as_file_name(watch: &str) -> String {
    utf8_percent_encode(watch, ESCAPED).to_string()
}

/// Where a watch keeps its files.
pub(super) fn folder_of(state: &Path, watch: &str) -> PathBuf {
    state.join(RECORDS).join(as_file_name(watch))
}

/// Where a watch keeps what it has measured and not audited yet.
pub(super) fn waiting_folder_of(state: &Path, watch: &str) -> PathBuf {
    state.join("waiting").join(as_file_name(watch))
}

/// Whether any run was kept.
pub(super) fn exist(state: &Path) -> bool {
    let files = walkdir::WalkDir::new(state.join(RECORDS)).into_iter();
    files.flatten().any(|file| {
        file.path()
            .extension()
            .is_some_and(|ending| ending == "zst")
    })
}

/// Makes the folder, and removes the half-written files that a monitor left there when it was killed.
pub(super) fn prepare(folder: &Path) -> anyhow::Result<()> {
    let entries = fs::create_dir_all(folder).and_then(|()| fs::read_dir(folder));
    let entries = entries.with_context(|| format!("cannot write {}", folder.display()))?;
    for entry in entries.flatten() {
        if entry
            .file_name()
            .as_encoded_bytes()
            .starts_with(b".anyscope-")
        {
            fs::remove_file(entry.path()).ok();
        }
    }
    Ok(())
}

impl RunFiles {
    pub(super) fn of(state: &Path, watch: &str, number: u32) -> Self {
        let folder = folder_of(state, watch);
        Self {
            records: folder.join(format!("{number:06}.zst")),
            reference: folder.join(format!("{number:06}.reference.zst")),
            folder,
        }
    }

    pub(super) fn write_reference(&self, reference: &Reference) -> anyhow::Result<()> {
        let head = json!({"anyscope": "reference", "version": VERSION});
        let text = format!("{head}\n{}\n", serde_json::to_string(reference)?);
        write_whole(Some(&self.reference), text.as_bytes())
    }

    pub(super) fn remove(&self) {
        fs::remove_file(&self.records).ok();
        fs::remove_file(&self.reference).ok();
    }
}

pub(crate) fn read_reference(path: &Path) -> anyhow::Result<Reference> {
    #[derive(Deserialize)]
    struct Head {
        anyscope: String,
        version: u32,
    }
    let text = Source::open(path)?.into_text()?;
    let (head, body) = text.split_once('\n').unwrap_or_default();
    let head = serde_json::from_str(head)
        .ok()
        .filter(|head: &Head| head.anyscope == "reference");
    let name = path.display();
    let version = head
        .with_context(|| format!("{name}: is not a reference file that `monitor` wrote"))?
        .version;
    anyhow::ensure!(
        version == VERSION,
        "{name}: has version {version}, and this anyscope knows {VERSION}"
    );
    serde_json::from_str(body).with_context(|| name.to_string())
}
