//! What we asked Atlas for: a file for each run, written before any credit is spent.

use std::fs::{self, File};
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use serde::{Deserialize, Serialize};

use super::order::Order;
use crate::io::sink::{lock_folder, write_whole};

const VERSION: u32 = 1;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Batch {
    pub(crate) targets: Range<usize>,
    /// When its creation was last asked for. With no measurements, the outcome of that is unknown.
    pub(crate) asked: Option<u32>,
    pub(crate) measurements: Vec<u64>,
    /// Its results are in, or were waited for long enough.
    pub(crate) over: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Run {
    version: u32,
    pub(crate) name: String,
    pub(crate) api: String,
    pub(crate) started: u32,
    pub(crate) order: Order,
    pub(crate) batches: Vec<Batch>,
    /// Its results were delivered, or it was stopped. The same order then makes a new run.
    pub(crate) closed: bool,
}

impl Run {
    pub(crate) fn new(api: &str, order: Order, batches: Vec<Range<usize>>, now: u32) -> Self {
        let batch = |targets| Batch {
            targets,
            asked: None,
            measurements: Vec::new(),
            over: false,
        };
        Self {
            version: VERSION,
            name: format!("run-{:010x}", rand::random::<u64>() >> 24),
            api: api.to_owned(),
            started: now,
            order,
            batches: batches.into_iter().map(batch).collect(),
            closed: false,
        }
    }

    pub(crate) fn measurements(&self) -> impl Iterator<Item = u64> {
        self.batches
            .iter()
            .flat_map(|batch| batch.measurements.iter().copied())
    }

    pub(crate) fn is_open(&self, now: u32) -> bool {
        let created = self.batches[0]
            .asked
            .filter(|_| !self.batches[0].measurements.is_empty());
        !self.closed
            && created
                .zip(self.order.duration)
                .is_none_or(|(created, duration)| now < created.saturating_add(duration))
    }

    /// What marks a batch's measurements at Atlas. The last word keeps batch 1 from matching batch 10.
    pub(super) fn mark(&self, batch: usize) -> String {
        format!("anyscope-{}-{batch}-of", self.name)
    }
}

pub(crate) struct Ledger {
    folder: PathBuf,
}

impl Ledger {
    pub(crate) fn new(folder: &Path) -> Self {
        Self {
            folder: folder.to_owned(),
        }
    }

    /// Two starts at once could both create the same batch.
    pub(crate) fn lock(&self) -> anyhow::Result<File> {
        lock_folder(&self.folder)
    }

    /// The oldest first. A damaged file is an error, since ignoring it could mean paying twice.
    pub(crate) fn runs(&self) -> anyhow::Result<Vec<Run>> {
        let mut runs = Vec::new();
        for entry in self
            .folder
            .exists()
            .then(|| fs::read_dir(&self.folder))
            .transpose()?
            .into_iter()
            .flatten()
        {
            let path = entry?.path();
            if path
                .extension()
                .is_some_and(|extension| extension == "json")
            {
                let run: Run = serde_json::from_slice(&fs::read(&path)?)
                    .with_context(|| path.display().to_string())?;
                ensure!(
                    run.version == VERSION,
                    "{}: version {} needs a newer anyscope",
                    path.display(),
                    run.version
                );
                let whole = !run.batches.is_empty()
                    && run
                        .batches
                        .iter()
                        .all(|batch| run.order.targets.get(batch.targets.clone()).is_some());
                ensure!(
                    whole && run.order.interval != Some(0),
                    "{}: the batches do not fit the order",
                    path.display()
                );
                runs.push(run);
            }
        }
        runs.sort_by(|a, b| (a.started, &a.name).cmp(&(b.started, &b.name)));
        Ok(runs)
    }

    pub(crate) fn save(&self, run: &Run) -> anyhow::Result<()> {
        write_whole(
            Some(&self.folder.join(format!("{}.json", run.name))),
            &serde_json::to_vec_pretty(run)?,
        )
    }
}
