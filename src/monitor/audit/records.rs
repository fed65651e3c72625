//! The files that are kept of each run, with which `audit` reproduces its findings.

use std::path::{Path, PathBuf};

use anyhow::Context;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;
use serde_json::json;

use crate::audit::Reference;
use crate::io::sink::write_whole;
use crate::io::source::Source;

const VERSION: u32 = 1;

/// A watch's name becomes a folder's, so it may hold neither a slash nor only dots.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');

/// The paths of one run's files.
pub(super) struct RunFiles {
    pub(super) folder: PathBuf,
    pub(super) records: PathBuf,
    /// What was known to be normal before the run.
    pub(super) reference: PathBuf,
}

impl RunFiles {
    pub(super) fn of(state: &Path, watch: &str, number: u32) -> Self {
        let folder = state
            .join("records")
            .join(utf8_percent_encode(watch, ESCAPED).to_string());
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
        std::fs::remove_file(&self.records).ok();
        std::fs::remove_file(&self.reference).ok();
    }

    /// Removes the half-written files that a monitor left when it was killed.
    pub(super) fn remove_drafts(&self) {
        for entry in std::fs::read_dir(&self.folder)
            .into_iter()
            .flatten()
            .flatten()
        {
            if entry
                .file_name()
                .as_encoded_bytes()
                .starts_with(b".anyscope-")
            {
                std::fs::remove_file(entry.path()).ok();
            }
        }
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
