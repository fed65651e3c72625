//! Reads any mix of files into observations, finding each one's format from its content.

mod atlas;
mod dig;
mod generated;
pub(crate) mod generated_week;
mod globalping;
mod observation_table;
mod path_tools;
mod pool;
pub(crate) mod record;
pub(crate) mod round_trips;
mod scamper;
mod single_reply;
mod transcript;
mod varying_parts;

use std::collections::{BTreeMap, BTreeSet};
use std::io::{BufRead, BufReader};
use std::net::IpAddr;
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::sync::LazyLock;

use memchr::memmem::Finder;
use rayon::prelude::*;
use serde_json::value::RawValue;
use tracing::debug;

use super::reference::{targets, vantages};
use crate::io::json_stream::{self, Item, JsonStream, MAX_RESULT_BYTES, has_key};
use crate::io::parallel::parse_in_order;
use crate::io::source::{self, Source};
use crate::io::table::Layout;
use crate::io::{InputError, Skipped};
use crate::model::{Observation, Observations, Vantages};
use atlas::ParsedTraceroute;
use pool::Pool;

const EXPECTED: &str = "anyscope records, RIPE Atlas or Globalping results, the output of scamper, dig, \
                        traceroute or mtr, or a table with the columns vantage_point and target";

/// How deep results may stand inside other objects. An Atlas download wraps them once, and
/// PowerShell may wrap that again.
const MAX_WRAPPERS: usize = 2;

/// This many bytes are parsed at a time. More would not stay in the processor's cache.
const BATCH_BYTES: usize = 1 << 20;

static RECORD_KEY: LazyLock<Finder<'static>> = LazyLock::new(|| Finder::new("\"anyscope\""));
static ATLAS_KEY: LazyLock<Finder<'static>> = LazyLock::new(|| Finder::new("\"prb_id\""));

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
            (
                self.repeats,
                "exact repeats of an observation, counted once",
            ),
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

/// `on_progress` is told how many files have been read, and how many there are.
pub(crate) fn read_with_progress(
    paths: &[PathBuf],
    identity_name: Option<&str>,
    on_progress: &dyn Fn(usize, usize),
) -> Result<Loaded, InputError> {
    let mut files = Vec::new();
    for path in paths {
        files.extend(source::files_of(path)?.into_iter().map(|file| (path, file)));
    }
    let mut whole = Reader::new(identity_name);
    let mut readers =
        Vec::from_iter((0..rayon::current_num_threads()).map(|_| Reader::new(identity_name)));
    let mut usable_paths = BTreeSet::<&PathBuf>::new();
    let mut reasons = BTreeMap::new();
    let mut done = 0;
    // Each core reads a file. The results are joined in order, so that warnings do not depend on the cores.
    for batch in files.chunks(readers.len()) {
        let read_one = |(reader, (path, file)): (&mut Reader, &(&PathBuf, PathBuf))| {
            let source = Source::open(file).map_err(Unusable::Unreadable)?;
            // `atlas fetch --every` leaves an empty file for a period without results.
            match *path != file && source.head().is_empty() {
                true => Ok(false),
                false => reader.read_source(source).map(|()| true),
            }
        };
        let results: Vec<_> = readers.par_iter_mut().zip(batch).map(read_one).collect();
        for ((result, reader), (path, file)) in results.into_iter().zip(&mut readers).zip(batch) {
            whole.absorb(reader);
            match result {
                Ok(is_usable) => usable_paths.extend(is_usable.then_some(*path)),
                Err(Unusable::OtherKind(error)) if *path != file => {
                    reasons.insert(*path, whole.loaded.passed_over.len());
                    whole.loaded.passed_over.push(error);
                }
                Err(error) => return Err(error.into_error()),
            }
        }
        done += batch.len();
        on_progress(done, files.len());
    }
    // If a folder had nothing usable, the last file that was passed over gives the error.
    if let Some((_, &index)) = reasons
        .iter()
        .find(|(path, _)| !usable_paths.contains(*path))
    {
        return Err(whole.loaded.passed_over.swap_remove(index));
    }
    drop(readers);
    finish(
        whole,
        &Vec::from_iter(paths.iter().map(|path| path.display().to_string())),
    )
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
    let mut reader = Reader::new(identity_name);
    let mut names = Vec::new();
    for source in sources {
        let source = source?;
        names.push(source.name.clone());
        reader.read_source(source).map_err(Unusable::into_error)?;
    }
    finish(reader, &names)
}

fn finish(reader: Reader, names: &[String]) -> Result<Loaded, InputError> {
    let mut loaded = reader.loaded;
    if loaded.observations.services.is_empty() {
        let cause = match loaded.without_address {
            0 => format!("holds no observations; expected {EXPECTED}"),
            count => format!("none of the {count} results has a target address"),
        };
        return Err(InputError::new(&names.join(", "), cause));
    }
    loaded.observations.sources.extend(reader.pool.addresses);
    let names = reader
        .pool
        .service_names
        .into_iter()
        .chain(targets::root_letters());
    loaded.observations.names.extend(names);
    loaded.observations.locate(&reader.vantages);
    loaded.repeats = loaded.observations.settle();
    loaded
        .observations
        .services
        .par_iter_mut()
        .for_each(|(_, observations)| varying_parts::remove(observations));
    let services = &loaded.observations.services;
    debug!(
        "in all, {} observations of {} services",
        services.values().map(|all| all.len()).sum::<usize>(),
        services.len()
    );
    Ok(loaded)
}

/// Why a file gave no observations.
enum Unusable {
    /// The file is of another kind, so in a folder it is passed over.
    OtherKind(InputError),
    Unreadable(InputError),
}

impl Unusable {
    fn into_error(self) -> InputError {
        let (Self::OtherKind(error) | Self::Unreadable(error)) = self;
        error
    }
}

#[derive(Default)]
struct Reader {
    loaded: Loaded,
    pool: Pool,
    vantages: Vantages,
    /// The name of the file that is being read.
    file: String,
    /// The number of observations and probe descriptions that were read so far.
    usable_records: usize,
}

impl Reader {
    fn new(identity_name: Option<&str>) -> Self {
        let mut reader = Self::default();
        reader.pool.identity_name = identity_name.map(str::to_owned);
        reader
    }

    /// Takes over what another has read. That one keeps its pool, to go on with.
    fn absorb(&mut self, other: &mut Self) {
        let part = std::mem::take(&mut other.loaded);
        self.loaded.observations.append(part.observations);
        self.loaded.skipped.append(part.skipped);
        self.loaded.without_address += part.without_address;
        self.loaded.remarks.extend(part.remarks);
        self.vantages.extend(other.vantages.drain());
        self.pool.addresses.extend(other.pool.addresses.drain());
        for (service, name) in other.pool.service_names.drain() {
            self.pool.name_service(service, &name);
        }
    }

    fn read_source(&mut self, source: Source) -> Result<(), Unusable> {
        let before = self.usable_records;
        let name = source.name.clone();
        let mut error_if_empty = source.unexpected(EXPECTED);
        self.file.clone_from(&name);
        if name.ends_with(".partial") {
            self.loaded.remarks.push(format!(
                "{name}: is an unfinished run, so counts may be too low"
            ));
        }
        let skipped = if source.is_json() {
            debug!("{name}: JSON");
            self.read_json(source)
        } else if let Some((layout, warning)) = observation_table::layout(&source) {
            self.loaded.remarks.extend(warning);
            error_if_empty.cause = "the table has no usable row".to_owned();
            layout.read(source, |row| {
                let observation = observation_table::read(&layout, row, &mut self.pool)?;
                self.add(Some(observation));
                Ok(())
            })
        } else if transcript::is_one(&source) {
            self.read_transcript(source)
        } else {
            return Err(Unusable::OtherKind(error_if_empty));
        };
        let skipped = skipped.map_err(Unusable::Unreadable)?;
        if self.usable_records == before {
            if let Some(first) = skipped.examples.first() {
                error_if_empty.line = first.line;
                error_if_empty.cause = format!(
                    "{}; nothing in the file is usable: {}",
                    first.cause, error_if_empty.cause
                );
            }
            return Err(Unusable::OtherKind(error_if_empty));
        }
        debug!(
            "{name}: {} usable records, {} damaged",
            self.usable_records - before,
            skipped.count
        );
        self.loaded.skipped.append(skipped);
        Ok(())
    }

    fn read_transcript(&mut self, source: Source) -> Result<Skipped, InputError> {
        let vantage_point = transcript::vantage_point_of(&self.file);
        let mut skipped = Skipped::default();
        for (line, result) in transcript::split(&source.into_text()?) {
            match transcript::read(&result, line, &vantage_point, &mut self.pool) {
                Ok(one) => self.add(one),
                Err(cause) => skipped.add(InputError::at(&self.file, line, cause)),
            }
        }
        Ok(skipped)
    }

    fn read_mtr(&mut self, report: &RawValue) -> Result<(), String> {
        let (service, trace) = path_tools::read_mtr(&json_stream::parse(report.get().as_bytes())?)?;
        let vantage_point = self
            .pool
            .vantage_point(&transcript::vantage_point_of(&self.file));
        let trace = Some(self.pool.trace(trace));
        self.add(Some((
            service,
            Observation {
                trace,
                ..Observation::new(vantage_point, None)
            },
        )));
        Ok(())
    }

    fn read_json(&mut self, source: Source) -> Result<Skipped, InputError> {
        let name = source.name.clone();
        let mut stream =
            JsonStream::new(BufReader::with_capacity(BATCH_BYTES, source.into_reader()));
        let mut skipped = Skipped::default();
        let mut next_fast_line = 0;
        loop {
            if stream.line() >= next_fast_line {
                next_fast_line = self.read_traceroute_lines(&mut stream, &mut |line, cause| {
                    skipped.add(InputError::at(&name, line, cause))
                });
            }
            let Some((line, item)) = stream.next().map_err(|refusal| refusal.in_file(&name))?
            else {
                break;
            };
            let mut skip = |cause: String| skipped.add(InputError::at(&name, line, cause));
            match item {
                Item::Object(object) => self.read_object(object, 0, &mut skip),
                Item::Damaged(cause) => skip(cause),
            }
        }
        Ok(skipped)
    }

    /// The fast path for files with one traceroute a line: it parses the buffered lines on all
    /// cores, and stops at a line that is not a whole object.
    ///
    /// Returns the number of the line from which the fast path is worth trying again.
    fn read_traceroute_lines(
        &mut self,
        stream: &mut JsonStream<impl BufRead>,
        skip: &mut dyn FnMut(u64, String),
    ) -> u64 {
        let first = stream.line();
        let ahead = stream.lines_ahead();
        let mut start = 0;
        let ends = memchr::memchr_iter(b'\n', ahead);
        let lines =
            Vec::from_iter(ends.map(|end| &ahead[std::mem::replace(&mut start, end + 1)..=end]));
        if lines
            .iter()
            .take(4)
            .all(|line| ParsedTraceroute::parse(line).is_none())
        {
            return first + 1 + lines.len() as u64;
        }
        let line_count = lines.len() as u64;
        let mut bytes_read = 0;
        let mut lines_read = 0;
        parse_in_order(
            &lines,
            |line| ParsedTraceroute::parse(line),
            |line, parsed| {
                match (parsed, line.trim_ascii()) {
                    (Some(parsed), _) => {
                        let observation = parsed.observation(&mut self.pool);
                        self.add(Some(observation));
                    }
                    (None, []) => {}
                    (None, object @ [b'{', ..])
                        if serde_json::from_slice::<serde_json::Value>(object).is_ok() =>
                    {
                        self.read_object(object, 0, &mut |cause| skip(first + lines_read, cause))
                    }
                    (None, _) => return ControlFlow::Break(()),
                }
                bytes_read += line.len();
                lines_read += 1;
                ControlFlow::Continue(())
            },
        );
        stream.consume(bytes_read, lines_read);
        first + line_count
    }

    /// Reads an object of any kind. `wrappers` counts the objects that it was found inside.
    fn read_object(&mut self, object: &[u8], wrappers: usize, skip: &mut dyn FnMut(String)) {
        // A search for a telling key is quick, but also finds it in the results inside a wrapper.
        // So after a failure, the object's own keys decide what it is.
        let is_too_large = object.len() > MAX_RESULT_BYTES;
        let too_large = || {
            format!(
                "a result is larger than the limit of {} MiB",
                MAX_RESULT_BYTES >> 20
            )
        };
        let attempt = if is_too_large {
            Some(Err(too_large()))
        } else if has_key(object, &RECORD_KEY) {
            Some(record::read(object, &mut self.pool).map(|one| self.add(one)))
        } else if has_key(object, &ATLAS_KEY) {
            let results = atlas::read(object, &mut self.pool);
            Some(results.map(|all| all.into_iter().for_each(|one| self.add(one))))
        } else {
            None
        };
        let failure = match attempt {
            Some(Ok(())) => return,
            Some(Err(cause)) => Some(cause),
            None => None,
        };
        if is_too_large && wrappers == MAX_WRAPPERS {
            return skip(too_large());
        }
        let keys = match json_stream::parse::<BTreeMap<String, Box<RawValue>>>(object) {
            Ok(keys) if !keys.contains_key("prb_id") && !keys.contains_key("anyscope") => keys,
            Ok(_) => return skip(failure.unwrap_or_default()),
            Err(cause) => return skip(cause),
        };
        let text = |key: &str| serde_json::from_str::<String>(keys.get(key)?.get()).ok();
        if is_too_large
            && ["target", "report", "type", "error"]
                .iter()
                .any(|&key| keys.contains_key(key))
        {
            skip(too_large());
        } else if keys.contains_key("results") && keys.contains_key("target") {
            for test in
                globalping::read(object, &mut self.pool).unwrap_or_else(|cause| vec![Err(cause)])
            {
                test.map_or_else(&mut *skip, |one| self.add(one));
            }
        } else if let Some(report) = keys.get("report") {
            self.read_mtr(report).unwrap_or_else(skip);
        } else if text("type").is_some_and(|kind| scamper::is_kind(&kind)) {
            match scamper::read(object, &mut self.pool) {
                Ok(Some(one)) => self.add(Some(one)),
                Ok(None) => {}
                Err(cause) => skip(cause),
            }
        } else if vantages::is_probe_data(|key| keys.contains_key(key)) {
            self.usable_records += vantages::read_probes(object, &mut self.vantages, skip);
        } else if let Some(error) = keys.get("error") {
            let error: serde_json::Value = serde_json::from_str(error.get()).unwrap_or_default();
            skip(format!(
                "an error from the Atlas API: {}",
                error.get("detail").unwrap_or(&error)
            ));
        } else if failure.is_none() || wrappers == MAX_WRAPPERS {
            let some: Vec<_> = keys.keys().take(4).collect();
            skip(format!(
                "an unknown kind of object, with keys such as {some:?}"
            ));
        } else {
            // Atlas's `latest` call keys its results by probe.
            for list in keys.values() {
                let inner: Vec<&RawValue> =
                    serde_json::from_str(list.get()).unwrap_or_else(|_| vec![&**list]);
                for result in inner.iter().filter(|value| value.get().starts_with('{')) {
                    self.read_object(result.get().as_bytes(), wrappers + 1, skip);
                }
            }
        }
    }

    /// `None` stands for a result whose target has no address.
    fn add(&mut self, result: Option<(IpAddr, Observation)>) {
        self.usable_records += 1;
        match result {
            Some((service, observation)) => self.loaded.observations.push(service, observation),
            None => self.loaded.without_address += 1,
        }
    }
}
