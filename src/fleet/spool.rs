//! An agent's results on disk, from when they are measured until the broker has them.
//!
//! Each run has a folder. A part is first `N.part`, the message itself; once the broker has stored it,
//! `N.sent`, the same without its records. Together they tell a restarted agent what is done.

use std::collections::HashSet;
use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};

use super::message::{Part, VERSION};
use crate::io::sink::{lock_folder, write_whole};

pub(crate) struct Spool {
    folder: PathBuf,
    pub(super) limit_bytes: u64,
    _lock: File,
}

/// How far a run has come.
#[derive(Default)]
pub(super) struct Progress {
    pub(super) targets: HashSet<SocketAddr>,
    pub(super) ended: bool,
    parts: u64,
}

impl Progress {
    pub(super) fn next_part(&self) -> u64 {
        self.parts + 1
    }
}

fn entries(folder: &Path) -> anyhow::Result<Vec<PathBuf>> {
    let mut paths = fs::read_dir(folder)?
        .map(|entry| Ok(entry?.path()))
        .collect::<anyhow::Result<Vec<_>>>()?;
    paths.retain(|path| {
        path.file_name()
            .is_some_and(|name| !name.as_encoded_bytes().starts_with(b"."))
    });
    paths.sort();
    Ok(paths)
}

fn has_extension(path: &Path, wanted: &str) -> bool {
    path.extension()
        .is_some_and(|extension| extension == wanted)
}

fn read_part(path: &Path) -> anyhow::Result<Part> {
    let part: Part =
        serde_json::from_slice(&fs::read(path)?).with_context(|| path.display().to_string())?;
    ensure!(
        part.version == VERSION,
        "{}: has version {}, and this anyscope knows {VERSION}",
        path.display(),
        part.version
    );
    Ok(part)
}

impl Spool {
    pub(crate) fn open(folder: &Path, limit_bytes: u64) -> anyhow::Result<Self> {
        Ok(Self {
            _lock: lock_folder(folder)?,
            folder: folder.to_owned(),
            limit_bytes,
        })
    }

    /// Opens a run's folder, which may hold an earlier start's work.
    pub(super) fn begin(&self, run: &str, expires: u32) -> anyhow::Result<Progress> {
        let folder = self.folder.join(run);
        fs::create_dir_all(&folder)?;
        write_whole(
            Some(&folder.join("expires")),
            expires.to_string().as_bytes(),
        )?;
        let mut progress = Progress::default();
        for path in entries(&folder)?
            .iter()
            .filter(|path| path.extension().is_some())
        {
            let part = read_part(path)?;
            progress.targets.extend(part.targets);
            progress.ended |= part.outcome.is_some();
            progress.parts = progress.parts.max(
                path.file_stem()
                    .and_then(|stem| stem.to_str()?.parse().ok())
                    .unwrap_or(0),
            );
        }
        Ok(progress)
    }

    pub(super) fn add(&self, run: &str, progress: &mut Progress, part: Part) -> anyhow::Result<()> {
        progress.parts += 1;
        let path = self
            .folder
            .join(run)
            .join(format!("{:09}.part", progress.parts));
        write_whole(
            Some(&path),
            &serde_json::to_vec(&Part {
                version: VERSION,
                ..part
            })?,
        )
    }

    /// The parts that the broker does not have yet, in order, each with its run.
    pub(super) fn unsent(&self) -> anyhow::Result<Vec<(String, PathBuf)>> {
        let mut parts = Vec::new();
        for folder in entries(&self.folder)?.iter().filter(|path| path.is_dir()) {
            let run = folder.file_name().unwrap_or_default().to_string_lossy();
            parts.extend(
                entries(folder)?
                    .into_iter()
                    .filter(|path| has_extension(path, "part"))
                    .map(|path| (run.to_string(), path)),
            );
        }
        Ok(parts)
    }

    pub(super) fn is_full(&self) -> anyhow::Result<bool> {
        let sizes = self
            .unsent()?
            .into_iter()
            .filter_map(|(_, path)| Some(fs::metadata(path).ok()?.len()));
        Ok(sizes.sum::<u64>() >= self.limit_bytes)
    }

    pub(super) fn mark_sent(&self, path: &Path) -> anyhow::Result<()> {
        let part = Part {
            records: Vec::new(),
            ..read_part(path)?
        };
        write_whole(
            Some(&path.with_extension("sent")),
            &serde_json::to_vec(&part)?,
        )?;
        Ok(fs::remove_file(path)?)
    }

    /// Removes the runs that have expired and are wholly with the broker. Nothing else is touched.
    pub(super) fn tidy(&self, now: u32) -> anyhow::Result<()> {
        for folder in entries(&self.folder)? {
            let expires = fs::read_to_string(folder.join("expires"))
                .ok()
                .and_then(|text| text.parse::<u32>().ok());
            if expires.is_some_and(|expires| expires < now)
                && !entries(&folder)?
                    .iter()
                    .any(|path| has_extension(path, "part"))
            {
                fs::remove_dir_all(folder)?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stored_part_is_resumed_unless_its_version_is_unknown() {
        let folder = tempfile::tempdir().unwrap();
        let spool = Spool::open(folder.path(), 1 << 20).unwrap();
        spool.begin("run", 1).unwrap();
        let path = folder.path().join("run/000000001.sent");
        let part = include_str!("../../fixtures/formats/spool-part.json");
        fs::write(&path, part).unwrap();
        assert_eq!(spool.begin("run", 1).unwrap().targets.len(), 1);
        fs::write(&path, part.replace(":1,", ":2,")).unwrap();
        let error = spool.begin("run", 1).err().unwrap();
        assert!(error.to_string().contains("has version 2"));
    }
}
