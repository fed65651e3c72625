//! Reads one file of observations, of whatever kind.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader};
use std::net::IpAddr;
use std::ops::ControlFlow;
use std::sync::LazyLock;

use memchr::memmem::Finder;
use serde_json::value::RawValue;
use tracing::debug;

use super::atlas::{self, ParsedTraceroute};
use super::observation_table::Rows;
use super::pool::{Kept, Pool};
use super::transcript::Transcript;
use super::{
    EXPECTED, Judge, Loaded, MAX_READERS, globalping, observation_table, path_tools, record,
    scamper, transcript,
};
use crate::formats::reference::vantages;
use crate::io::json_stream::{self, Item, JsonStream, MAX_RESULT_BYTES, has_key};
use crate::io::parallel::parse_in_order;
use crate::io::source::Source;
use crate::io::table::Layout;
use crate::io::{InputError, Skipped};
use crate::model::{Observation, Packer, TestLog, Vantages};

/// How deep results may stand inside other objects. An Atlas download wraps them once, and
/// PowerShell may wrap that again.
const MAX_WRAPPERS: usize = 2;

/// This many bytes are parsed at a time. More would not stay in the processor's cache.
const BATCH_BYTES: usize = 1 << 20;

static RECORD_KEY: LazyLock<Finder<'static>> = LazyLock::new(|| Finder::new("\"anyscope\""));
static ATLAS_KEY: LazyLock<Finder<'static>> = LazyLock::new(|| Finder::new("\"prb_id\""));

/// Why a file gave no observations.
pub(super) enum Unusable {
    /// The file is of another kind, so in a folder it is passed over.
    OtherKind(InputError),
    Unreadable(InputError),
}

impl Unusable {
    pub(super) fn into_error(self) -> InputError {
        let (Self::OtherKind(error) | Self::Unreadable(error)) = self;
        error
    }
}

#[derive(Default)]
pub(super) struct Reader {
    pub(super) loaded: Loaded,
    /// If there is one, it takes the observations in place of `loaded`.
    pub(super) packer: Option<Packer>,
    /// The same, for a reader of service levels.
    pub(super) tests: Option<(TestLog, Judge)>,
    /// What each core packed of a table that was read on all of them.
    pub(super) table_parts: Vec<Packer>,
    pub(super) pool: Pool,
    pub(super) vantages: Vantages,
    /// No other file is being read, so this one may use all cores.
    pub(super) is_alone: bool,
    /// The name of the file that is being read.
    file: String,
    /// The number of observations and probe descriptions that were read so far.
    usable_records: usize,
}

/// A line of JSON, parsed as far as that can be done on any core.
enum ParsedLine {
    Traceroute(ParsedTraceroute),
    Record(Box<record::Record>),
}

impl ParsedLine {
    fn parse(line: &[u8]) -> Option<Self> {
        match line.starts_with(b"{\"anyscope\"") {
            true => record::parse(line)
                .ok()
                .map(|record| Self::Record(record.into())),
            false => ParsedTraceroute::parse(line).map(Self::Traceroute),
        }
    }
}

impl Reader {
    pub(super) fn new(identity_name: Option<&str>, packer: Option<Packer>) -> Self {
        let mut reader = Self {
            packer,
            ..Self::default()
        };
        if reader.packer.is_some() {
            reader.pool.responses_kept = Kept::Not;
        }
        reader.pool.identity_name = identity_name.map(str::to_owned);
        reader
    }

    pub(super) fn read_source(&mut self, source: Source) -> Result<(), Unusable> {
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
            self.read_table(&layout, source)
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

    fn read_table(&mut self, layout: &Layout, source: Source) -> Result<Skipped, InputError> {
        let cores = if self.is_alone {
            rayon::current_num_threads().min(MAX_READERS)
        } else {
            1
        };
        let mut own_pool = std::mem::take(&mut self.pool);
        let mut other_pools = Vec::from_iter((1..cores).map(|_| Pool::default()));
        let pools = [&mut own_pool].into_iter().chain(&mut other_pools);
        let workers = pools.map(|pool| (Rows::of(layout), pool));
        let skipped = if cores > 1 && self.packer.is_some() {
            // The order of packed rows does not matter, so no core waits for another to take them.
            let mut workers = Vec::from_iter(workers.map(|worker| (worker, Packer::default())));
            let skipped = layout.read_on_all_cores(
                source,
                &mut workers,
                |((rows, pool), packer), row| {
                    let (service, observation) = rows.read(row, pool)?;
                    packer.push(service, observation);
                    Ok(())
                },
                |()| self.usable_records += 1,
            );
            self.table_parts
                .extend(workers.into_iter().map(|(_, packer)| packer));
            skipped
        } else {
            layout.read_on_all_cores(
                source,
                &mut Vec::from_iter(workers),
                |(rows, pool), row| rows.read(row, pool),
                |one| self.add(Some(one)),
            )
        };
        self.pool = own_pool;
        skipped
    }

    fn read_transcript(&mut self, source: Source) -> Result<Skipped, InputError> {
        let read = Transcript::read(&self.file, &source.into_text()?, &mut self.pool);
        self.loaded.remarks.extend(read.warnings(&self.file));
        read.results.into_iter().for_each(|one| self.add(one));
        Ok(read.skipped)
    }

    fn read_record(&mut self, record: &record::Record) -> Result<(), String> {
        if record::parent_view(record, &mut self.pool)? {
            self.usable_records += 1;
            return Ok(());
        }
        record::observation(record, &mut self.pool).map(|one| self.add(one))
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
                next_fast_line = self.read_whole_lines(&mut stream, &mut |line, cause| {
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

    /// The fast path for files with one traceroute or record a line: it parses the buffered lines
    /// without first looking for their ends, and stops at a line that is not a whole object.
    ///
    /// Returns the number of the line from which the fast path is worth trying again.
    fn read_whole_lines(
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
            .all(|line| ParsedLine::parse(line).is_none())
        {
            return first + 1 + lines.len() as u64;
        }
        let line_count = lines.len() as u64;
        let mut bytes_read = 0;
        let mut lines_read = 0;
        let is_alone = self.is_alone;
        let mut take = |line: &&[u8], parsed: &Option<ParsedLine>| {
            match (parsed, line.trim_ascii()) {
                (Some(ParsedLine::Record(record)), _) => {
                    if let Err(cause) = self.read_record(record) {
                        skip(first + lines_read, cause);
                    }
                }
                (Some(ParsedLine::Traceroute(parsed)), _) => {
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
        };
        if is_alone {
            parse_in_order(&lines, |line| ParsedLine::parse(line), take);
        } else {
            let _ = lines
                .iter()
                .try_for_each(|line| take(line, &ParsedLine::parse(line)));
        }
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
        let attempt = if is_too_large && wrappers == MAX_WRAPPERS {
            return skip(too_large());
        } else if is_too_large {
            Some(Err(too_large()))
        } else if has_key(object, &RECORD_KEY) {
            Some(record::parse(object).and_then(|record| self.read_record(&record)))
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
        } else if keys.contains_key("dateSeconds") {
            skip(
                "this is the JSON of kdig, which does not name the server; run it without +json"
                    .to_owned(),
            );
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
        let Some((service, observation)) = result else {
            self.loaded.without_address += 1;
            return;
        };
        match (&mut self.packer, &mut self.tests) {
            (Some(packer), _) => packer.push(service, observation),
            (_, Some((tests, judge))) => tests.push(service, &observation, judge(&observation)),
            _ => self.loaded.observations.push(service, observation),
        }
    }
}
