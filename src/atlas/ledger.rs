//! What we asked Atlas for: a file for each run, written before any credit is spent.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::ops::{Index, IndexMut, Range};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use serde::{Deserialize, Serialize};

use super::order::{Order, Quota};
use crate::io::sink::{lock_folder, write_whole};

const VERSION: u32 = 1;

/// Results that are older than this are no part of a changed order.
const REUSE_SECONDS: u32 = 7 * 86_400;

/// A batch's position in its run, from 0.
#[derive(Clone, Copy)]
pub(super) struct BatchId(pub(super) usize);

/// The measurements that one request creates.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Batch {
    /// The positions of its targets in the order.
    pub(crate) targets: Range<usize>,
    /// When Atlas was last asked to create it. If this is set and there are no measurements, it is
    /// unknown whether Atlas did so.
    pub(crate) asked: Option<u32>,
    pub(crate) measurements: Vec<u64>,
    /// Whether its results are in, or were waited for long enough.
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
    /// Whether its results were written, or it was stopped. The same order then makes a new run.
    pub(crate) closed: bool,
}

impl Index<BatchId> for Run {
    type Output = Batch;

    fn index(&self, id: BatchId) -> &Batch {
        &self.batches[id.0]
    }
}

impl IndexMut<BatchId> for Run {
    fn index_mut(&mut self, id: BatchId) -> &mut Batch {
        &mut self.batches[id.0]
    }
}

impl Batch {
    fn new(targets: Range<usize>) -> Self {
        Self {
            over: targets.is_empty(),
            targets,
            asked: None,
            measurements: Vec::new(),
        }
    }

    /// Whether it has been paid for, or may have been.
    fn is_paid(&self) -> bool {
        self.asked.is_some() || !self.measurements.is_empty()
    }

    /// Whether it has targets that have no measurements yet.
    pub(super) fn is_due(&self) -> bool {
        self.measurements.is_empty() && !self.targets.is_empty()
    }
}

impl Run {
    /// It has no batches until it is given [`Self::plan`].
    pub(super) fn new(api: &str, order: Order, now: u32) -> Self {
        Self {
            version: VERSION,
            name: format!("run-{:010x}", rand::random::<u64>() >> 24),
            api: api.to_owned(),
            started: now,
            order,
            batches: Vec::new(),
            closed: false,
        }
    }

    /// Whether `order` goes on with this run: it has the same targets, or shares some that an unfinished
    /// run has paid for lately.
    pub(super) fn is_continued_by(&self, order: &Order, now: u32) -> bool {
        let wanted = BTreeSet::from_iter(&order.targets);
        let paid = || self.batches.iter().filter(|batch| batch.is_paid());
        let is_unfinished = self.order.interval.is_none() || self.batches.iter().any(Batch::is_due);
        let shares_paid_targets = paid()
            .flat_map(|batch| &self.order.targets[batch.targets.clone()])
            .any(|target| wanted.contains(target));
        let is_recent = paid().any(|batch| {
            batch
                .asked
                .is_some_and(|asked| now.saturating_sub(asked) < REUSE_SECONDS)
        });
        self.is_open(now)
            && self.order.is_like(order)
            && (wanted == BTreeSet::from_iter(&self.order.targets)
                || is_unfinished && shares_paid_targets && is_recent)
    }

    /// Keeps the batches that are paid for, and makes new ones of the order's other targets.
    ///
    /// A batch's position is part of its marker at Atlas, so the unpaid ones are emptied and not removed.
    pub(super) fn plan(&mut self, order: Order, quota: Quota) -> anyhow::Result<()> {
        let mut targets = Vec::new();
        for batch in &mut self.batches {
            let start = targets.len();
            if batch.is_paid() {
                targets.extend_from_slice(&self.order.targets[batch.targets.clone()]);
                batch.targets = start..targets.len();
            } else {
                *batch = Batch::new(0..0);
            }
        }
        while self
            .batches
            .pop_if(|batch| batch.targets.is_empty())
            .is_some()
        {}
        let first_new = targets.len();
        let paid = BTreeSet::from_iter(targets.clone());
        targets.extend(
            order
                .targets
                .into_iter()
                .filter(|target| !paid.contains(target)),
        );
        self.order.targets = targets;
        self.order.checks.extend(order.checks);
        self.batches.extend(
            self.order
                .batches(first_new, quota)?
                .into_iter()
                .map(Batch::new),
        );
        Ok(())
    }

    /// Moves the second half of a batch's targets into a new batch.
    pub(super) fn split(&mut self, id: BatchId) -> BatchId {
        let Range { start, end } = self[id].targets;
        self[id].targets.end = start.midpoint(end);
        self.batches.push(Batch::new(start.midpoint(end)..end));
        BatchId(self.batches.len() - 1)
    }

    /// A measurement whose probes a batch is to use, so that a family's targets are seen from the same ones.
    pub(super) fn measurement_of_same_family(&self, id: BatchId) -> Option<u64> {
        let family = |batch: &Batch| {
            self.order.targets[batch.targets.clone()]
                .first()
                .map(|target| target.address.is_ipv4())
        };
        let same = self
            .batches
            .iter()
            .filter(|batch| family(batch) == family(&self[id]));
        same.flat_map(|batch| &batch.measurements).next().copied()
    }

    pub(super) fn batch_ids(&self) -> impl Iterator<Item = BatchId> + use<> {
        (0..self.batches.len()).map(BatchId)
    }

    pub(crate) fn measurements(&self) -> impl Iterator<Item = u64> {
        self.batches
            .iter()
            .flat_map(|batch| batch.measurements.iter().copied())
    }

    /// Whether it is neither closed nor past its duration.
    pub(crate) fn is_open(&self, now: u32) -> bool {
        let created = self
            .batches
            .iter()
            .filter(|batch| !batch.measurements.is_empty())
            .filter_map(|batch| batch.asked)
            .max();
        !self.closed
            && created
                .zip(self.order.duration)
                .is_none_or(|(created, duration)| now < created.saturating_add(duration))
    }

    /// The text by which a batch's measurements can be found at Atlas. It ends in a word, so that a
    /// search for batch 1 does not match batch 10.
    pub(super) fn marker(&self, batch: BatchId) -> String {
        format!("anyscope-{}-{}-of", self.name, batch.0)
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

    /// Keeps other processes out, because two starts at once could both create the same batch.
    pub(crate) fn lock(&self) -> anyhow::Result<File> {
        lock_folder(&self.folder)
    }

    /// All runs, the oldest first. A damaged file is an error, since ignoring it could mean paying
    /// twice.
    pub(crate) fn runs(&self) -> anyhow::Result<Vec<Run>> {
        let mut runs = Vec::new();
        if !self.folder.exists() {
            return Ok(runs);
        }
        for entry in fs::read_dir(&self.folder)? {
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
                let batches_fit = !run.batches.is_empty()
                    && run
                        .batches
                        .iter()
                        .all(|batch| run.order.targets.get(batch.targets.clone()).is_some());
                ensure!(
                    batches_fit && run.order.interval != Some(0),
                    "{}: the batches do not fit the order",
                    path.display()
                );
                runs.push(run);
            }
        }
        runs.sort_by(|a, b| (a.started, &a.name).cmp(&(b.started, &b.name)));
        Ok(runs)
    }

    /// The runs that were started at this API. The same ids mean other measurements at another.
    pub(crate) fn runs_at(&self, api: &str) -> anyhow::Result<Vec<Run>> {
        let mut runs = self.runs()?;
        runs.retain(|run| run.api == api);
        Ok(runs)
    }

    pub(crate) fn save(&self, run: &Run) -> anyhow::Result<()> {
        write_whole(
            Some(&self.folder.join(format!("{}.json", run.name))),
            &serde_json::to_vec_pretty(run)?,
        )
    }
}
