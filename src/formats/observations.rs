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

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader};
use std::net::IpAddr;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use memchr::memmem::Finder;
use serde_json::value::RawValue;
use tracing::debug;

use super::reference::vantages;
use crate::io::json_stream::{self, Item, JsonStream, has_key};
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
    let mut reader = Reader::default();
    reader.pool.identity_name = identity_name.map(str::to_owned);
    for path in paths {
        if path.is_dir() {
            reader.read_folder(path)?;
        } else {
            reader
                .read_source(Source::open(path)?)
                .map_err(Unusable::into_error)?;
        }
    }
    finish(
        reader,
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
) -> Result<Loaded, InputError> {
    let mut reader = Reader::default();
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
    loaded.observations.locate(&reader.vantages);
    loaded.repeats = loaded.observations.settle();
    for observations in loaded.observations.services.values_mut() {
        varying_parts::remove(observations);
    }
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
    fn read_folder(&mut self, folder: &Path) -> Result<(), InputError> {
        let before = self.usable_records;
        for file in source::files_of(folder)? {
            let source = Source::open(&file)?;
            // `atlas fetch --every` leaves an empty file for a period without results.
            if source.head().is_empty() {
                continue;
            }
            match self.read_source(source) {
                Ok(()) => {}
                Err(Unusable::OtherKind(error)) => self.loaded.passed_over.push(error),
                Err(Unusable::Unreadable(error)) => return Err(error),
            }
        }
        // If the folder had nothing usable, the last file that was passed over gives the error.
        match self
            .loaded
            .passed_over
            .pop_if(|_| self.usable_records == before)
        {
            Some(error) => Err(error),
            None => Ok(()),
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
        } else if let Some(layout) = Layout::find(&source, &observation_table::REQUIRED) {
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
        let attempt = if has_key(object, &RECORD_KEY) {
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
        let keys = match json_stream::parse::<BTreeMap<String, Box<RawValue>>>(object) {
            Ok(keys) if !keys.contains_key("prb_id") && !keys.contains_key("anyscope") => keys,
            Ok(_) => return skip(failure.unwrap_or_default()),
            Err(cause) => return skip(cause),
        };
        let text = |key: &str| serde_json::from_str::<String>(keys.get(key)?.get()).ok();
        if keys.contains_key("results") && keys.contains_key("target") {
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
