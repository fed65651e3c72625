//! An agent's results on disk, from when they are measured until the broker has them.
//!
//! Each run has a folder. A part is first stored as `N.part`, which holds the message itself. Once
//! the broker has the message, `N.sent` replaces that file, and holds the same without the records.
//! From both kinds of file, a restarted agent learns what it has already done.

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

/// What the spool holds of one run.
#[derive(Default)]
pub(super) struct SpooledRun {
    /// The targets that need no more probing.
    pub(super) targets: HashSet<SocketAddr>,
    /// Whether the run's outcome is stored.
    pub(super) ended: bool,
    /// Whether its job asks for compressed parts.
    pub(super) compress: bool,
    parts: u64,
}

/// A part that the broker does not have yet.
pub(super) struct UnsentPart {
    pub(super) run: String,
    pub(super) path: PathBuf,
}

impl SpooledRun {
    pub(super) fn next_part(&self) -> u64 {
        self.parts + 1
    }
}

/// The paths in a folder, sorted, without hidden files.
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

    /// Opens a run's folder, which may hold work from before a restart.
    pub(super) fn open_run(&self, run: &str, expires: u32) -> anyhow::Result<SpooledRun> {
        let folder = self.folder.join(run);
        fs::create_dir_all(&folder)?;
        write_whole(
            Some(&folder.join("expires")),
            expires.to_string().as_bytes(),
        )?;
        let mut spooled = SpooledRun::default();
        for path in entries(&folder)?
            .iter()
            .filter(|path| path.extension().is_some())
        {
            let part = read_part(path)?;
            spooled.targets.extend(part.targets);
            spooled.ended |= part.outcome.is_some();
            spooled.parts = spooled.parts.max(
                path.file_stem()
                    .and_then(|stem| stem.to_str()?.parse().ok())
                    .unwrap_or(0),
            );
        }
        Ok(spooled)
    }

    pub(super) fn add(
        &self,
        run: &str,
        spooled: &mut SpooledRun,
        part: Part,
    ) -> anyhow::Result<()> {
        spooled.parts += 1;
        let path = self
            .folder
            .join(run)
            .join(format!("{:09}.part", spooled.parts));
        write_whole(
            Some(&path),
            &serde_json::to_vec(&Part {
                version: VERSION,
                compress: spooled.compress,
                ..part
            })?,
        )
    }

    /// The parts that the broker does not have yet, in the order to send them.
    pub(super) fn unsent(&self) -> anyhow::Result<Vec<UnsentPart>> {
        let mut parts = Vec::new();
        for folder in entries(&self.folder)?.iter().filter(|path| path.is_dir()) {
            let run = folder.file_name().unwrap_or_default().to_string_lossy();
            parts.extend(
                entries(folder)?
                    .into_iter()
                    .filter(|path| has_extension(path, "part"))
                    .map(|path| UnsentPart {
                        run: run.to_string(),
                        path,
                    }),
            );
        }
        Ok(parts)
    }

    pub(super) fn is_full(&self) -> anyhow::Result<bool> {
        let sizes = self
            .unsent()?
            .into_iter()
            .filter_map(|part| Some(fs::metadata(part.path).ok()?.len()));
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

    /// Removes the folders of expired runs whose parts have all been sent. Nothing else is touched.
    pub(super) fn remove_finished_runs(&self, now: u32) -> anyhow::Result<()> {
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
        spool.open_run("run", 1).unwrap();
        let path = folder.path().join("run/000000001.sent");
        let part = include_str!("../../fixtures/formats/spool-part.json");
        fs::write(&path, part).unwrap();
        assert_eq!(spool.open_run("run", 1).unwrap().targets.len(), 1);
        fs::write(&path, part.replace(":1,", ":2,")).unwrap();
        let error = spool.open_run("run", 1).err().unwrap();
        assert!(error.to_string().contains("has version 2"));
    }
}
