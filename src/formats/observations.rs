//! Reads any mix of files into observations, finding each one's format from its content.

mod atlas;
mod dig;
pub(crate) mod generated;
pub(crate) mod generated_week;
mod globalping;
mod observation_table;
mod path_tools;
mod pool;
mod reader;
pub(crate) mod record;
pub(crate) mod round_trips;
mod scamper;
mod single_reply;
mod transcript;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering};

use rayon::prelude::*;
use tracing::debug;

use super::reference::targets;
use crate::io::source::{self, Source};
use crate::io::table::Layout;
use crate::io::{InputError, Skipped};
use crate::model::{Observation, Observations, PackedObservations, Packer, TestLog, Vantages};
use pool::Kept;
use reader::{Reader, Unusable};

/// A warning, before their number.
pub(crate) const REPEATS: &str = "exact repeats of an observation, counted once";

const EXPECTED: &str = "anyscope records, RIPE Atlas or Globalping results, the output of scamper, dig, kdig, \
                        drill, traceroute, tracert or mtr, or a table with the columns vantage_point and target";

/// Each reader has its own copy of the values that repeat, so more of them would cost too much memory.
const MAX_READERS: usize = 8;

/// What the readers have read is joined after this many files for each, which drops the repeats among them.
const FILES_PER_READER: usize = 8;

/// Everything that was in the inputs.
#[derive(Default)]
pub(crate) struct Loaded {
    pub(crate) observations: Observations,
    pub(crate) skipped: Skipped,
    /// Results whose target has no address, because its name did not resolve.
    pub(crate) without_address: usize,
    /// Observations that were dropped as exact copies of another.
    pub(crate) repeats: usize,
    /// Files in folders that hold no observations.
    pub(crate) passed_over: Vec<InputError>,
    /// What else the user should know of the files.
    remarks: Vec<String>,
}

impl Loaded {
    fn append(&mut self, other: Self) {
        self.observations.append(other.observations);
        self.skipped.append(other.skipped);
        self.without_address += other.without_address;
        self.remarks.extend(other.remarks);
    }

    pub(crate) fn warnings(&self) -> Vec<String> {
        let passed_over = self
            .passed_over
            .iter()
            .map(|error| format!("{error}; passed over"));
        let mut lines: Vec<_> = passed_over
            .chain(self.remarks.iter().cloned())
            .chain(self.skipped.warnings())
            .collect();
        for (count, what) in [
            (
                self.without_address,
                "results left out because their target has no address",
            ),
            (self.repeats, REPEATS),
        ] {
            if count > 0 {
                lines.push(format!("{what}: {count}"));
            }
        }
        lines
    }
}

/// Reads files and folders. `identity_name` must be in the form of `dns::canonical_name`.
pub(crate) fn read(paths: &[PathBuf], identity_name: Option<&str>) -> Result<Loaded, InputError> {
    read_with_progress(paths, identity_name, &|_, _| ())
}

/// Is told how many files have been read, and how many there are.
pub(crate) type OnProgress<'a> = &'a (dyn Fn(usize, usize) + Sync);

pub(crate) fn read_with_progress(
    paths: &[PathBuf],
    identity_name: Option<&str>,
    on_progress: OnProgress<'_>,
) -> Result<Loaded, InputError> {
    let mut intake = Intake::new(|| Reader::new(identity_name, None));
    intake.read_paths(paths, on_progress)?;
    intake.finish()
}

/// Like [`read`], but [`Loaded::observations`] has only the names of the services.
pub(crate) fn read_packed(
    paths: &[PathBuf],
    identity_name: Option<&str>,
    on_progress: OnProgress<'_>,
) -> Result<(Loaded, PackedObservations), InputError> {
    let mut intake = Intake::new(|| Reader::new(identity_name, Some(Packer::default())));
    intake.read_paths(paths, on_progress)?;
    let packers = intake
        .readers
        .iter_mut()
        .flat_map(|reader| reader.table_parts.drain(..).chain(reader.packer.take()));
    let mut packed = PackedObservations::new(packers.collect());
    packed.locate(&intake.vantages);
    Ok((intake.close(packed.services.len())?, packed))
}

/// Says whether an observation's data is bad. Each reader has one of its own.
pub(crate) type Judge = Box<dyn FnMut(&Observation) -> bool + Send>;

/// Like [`read_packed`], but keeps only what service levels need.
pub(crate) fn read_tests(
    paths: &[PathBuf],
    identity_name: Option<&str>,
    on_progress: OnProgress<'_>,
    new_judge: impl Fn() -> Judge,
) -> Result<(Loaded, TestLog), InputError> {
    let mut intake = Intake::new(|| {
        let mut reader = Reader::new(identity_name, None);
        reader.tests = Some((TestLog::default(), new_judge()));
        reader.pool.responses_kept = Kept::Unshared;
        reader
    });
    intake.read_paths(paths, on_progress)?;
    let mut logs = intake
        .readers
        .iter_mut()
        .filter_map(|reader| Some(reader.tests.take()?.0));
    let mut log = logs.next().unwrap_or_default();
    logs.for_each(|other| log.append(other));
    log.settle();
    // An input without tests gets its error from the caller, who knows what a test is.
    Ok((intake.close(log.tests.len().max(1))?, log))
}

/// Whether the content could be observations, judging by its start.
pub(crate) fn may_be_one(source: &Source) -> bool {
    source.is_json()
        || transcript::is_one(source)
        || Layout::find(source, &observation_table::REQUIRED).is_some()
}

/// Like [`read`], for inputs that the caller has already opened.
pub(crate) fn read_sources(
    sources: impl IntoIterator<Item = Result<Source, InputError>>,
    identity_name: Option<&str>,
) -> Result<Loaded, InputError> {
    let mut intake = Intake::new(|| Reader::new(identity_name, None));
    for source in sources {
        let source = source?;
        intake.names.push(source.name.clone());
        let reader = &mut intake.readers[0];
        reader.is_alone = true;
        reader.read_source(source).map_err(Unusable::into_error)?;
        let part = Part::take_from(reader);
        intake.append(part);
    }
    intake.finish()
}

/// Treats observations that came from no file like those that did.
pub(crate) fn from_parts(all: Vec<(IpAddr, Observation)>) -> Result<Loaded, InputError> {
    let mut intake = Intake::new(|| Reader::new(None, None));
    intake.names.push("the observations".to_owned());
    let services = &mut intake.loaded.observations.services;
    for (service, observation) in all {
        services.entry(service).or_default().push(observation);
    }
    intake.finish()
}

/// What one file held.
struct Part {
    loaded: Loaded,
    vantages: Vantages,
}

impl Part {
    fn take_from(reader: &mut Reader) -> Self {
        Self {
            loaded: std::mem::take(&mut reader.loaded),
            vantages: std::mem::take(&mut reader.vantages),
        }
    }
}

/// A reader for each core, and what they have read so far.
struct Intake {
    readers: Vec<Reader>,
    loaded: Loaded,
    vantages: Vantages,
    /// The inputs, as the user named them.
    names: Vec<String>,
}

impl Intake {
    fn new(reader: impl FnMut() -> Reader) -> Self {
        let count = rayon::current_num_threads().min(MAX_READERS);
        Self {
            readers: std::iter::repeat_with(reader).take(count).collect(),
            loaded: Loaded::default(),
            vantages: Vantages::new(),
            names: Vec::new(),
        }
    }

    fn append(&mut self, part: Part) {
        self.loaded.append(part.loaded);
        self.vantages.extend(part.vantages);
    }

    fn read_paths(
        &mut self,
        paths: &[PathBuf],
        on_progress: OnProgress<'_>,
    ) -> Result<(), InputError> {
        let mut files = Vec::new();
        for path in paths {
            self.names.push(path.display().to_string());
            files.extend(source::files_of(path)?.into_iter().map(|file| (path, file)));
        }
        let mut usable_paths = BTreeSet::<&PathBuf>::new();
        let mut reasons = BTreeMap::new();
        let done = AtomicUsize::new(0);
        let on_file = || on_progress(done.fetch_add(1, Ordering::Relaxed) + 1, files.len());
        // The results are joined in order, so that warnings do not depend on the cores.
        for batch in files.chunks(FILES_PER_READER * self.readers.len()) {
            for ((path, file), (result, part)) in batch.iter().zip(self.read_batch(batch, &on_file))
            {
                self.append(part);
                match result {
                    Ok(is_usable) => usable_paths.extend(is_usable.then_some(*path)),
                    Err(Unusable::OtherKind(error)) if *path != file => {
                        reasons.insert(*path, self.loaded.passed_over.len());
                        self.loaded.passed_over.push(error);
                    }
                    Err(error) => return Err(error.into_error()),
                }
            }
        }
        // If a folder had nothing usable, the last file that was passed over gives the error.
        match reasons
            .iter()
            .find(|(path, _)| !usable_paths.contains(*path))
        {
            Some((_, &index)) => Err(self.loaded.passed_over.swap_remove(index)),
            None => Ok(()),
        }
    }

    /// Each reader takes the next file that is left. For each file, the result says if it had any content.
    fn read_batch(
        &mut self,
        batch: &[(&PathBuf, PathBuf)],
        on_file: &(dyn Fn() + Sync),
    ) -> impl Iterator<Item = (Result<bool, Unusable>, Part)> + use<> {
        let next = AtomicUsize::new(0);
        let read_some = |reader: &mut Reader| {
            reader.is_alone = batch.len() == 1;
            let mut results = Vec::new();
            loop {
                let index = next.fetch_add(1, Ordering::Relaxed);
                let Some((path, file)) = batch.get(index) else {
                    return results;
                };
                let result = match Source::open(file) {
                    Err(error) => Err(Unusable::Unreadable(error)),
                    // `atlas fetch --every` leaves an empty file for a period without results.
                    Ok(source) if *path != file && source.head().is_empty() => Ok(false),
                    Ok(source) => reader.read_source(source).map(|()| true),
                };
                results.push((index, (result, Part::take_from(reader))));
                on_file();
            }
        };
        let results: BTreeMap<_, _> = self
            .readers
            .par_iter_mut()
            .flat_map_iter(read_some)
            .collect();
        results.into_values()
    }

    fn finish(mut self) -> Result<Loaded, InputError> {
        self.loaded.observations.locate(&self.vantages);
        let services = self.loaded.observations.services.len();
        let mut loaded = self.close(services)?;
        loaded.repeats = loaded.observations.settle();
        let services = loaded.observations.services.values();
        debug!(
            "in all, {} observations",
            services.map(Vec::len).sum::<usize>()
        );
        Ok(loaded)
    }

    /// Adds what the readers have learned besides the observations, of which there are so many `services`.
    fn close(self, services: usize) -> Result<Loaded, InputError> {
        let mut loaded = self.loaded;
        if services == 0 {
            let cause = match loaded.without_address {
                0 => format!("holds no observations; expected {EXPECTED}"),
                count => format!("none of the {count} results has a target address"),
            };
            return Err(InputError::new(&self.names.join(", "), cause));
        }
        let (mut names, mut providers) = (Vec::new(), Vec::new());
        for reader in self.readers {
            loaded.observations.sources.extend(reader.pool.addresses);
            let zones = reader.pool.unanswered_zones;
            loaded.observations.unanswered_zones.extend(zones);
            loaded.observations.parents.extend(reader.pool.parents);
            names.extend(reader.pool.service_names);
            providers.extend(reader.pool.providers);
        }
        // A later name replaces an earlier one, and the first in the alphabet is to stay.
        names.sort_unstable_by(|a, b| b.cmp(a));
        providers.sort_unstable_by(|a, b| b.cmp(a));
        loaded.observations.providers.extend(providers);
        let names = names
            .into_iter()
            .chain(targets::ROOT_LETTERS.iter().cloned());
        loaded.observations.names.extend(names);
        debug!("the observations are of {services} services");
        Ok(loaded)
    }
}
