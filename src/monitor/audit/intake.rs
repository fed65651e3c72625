//! Reads one input, places it among the runs, and audits it.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::BufRead;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;

use tracing::warn;

use super::config::Watch;
use super::filing::{Audited, Filing};
use super::history::Run;
use super::ledger::Ledger;
use super::records::{self, RunFiles, read_reference};
use super::sight::{self, CLOCK_SKEW};
use super::source::{FileVersion, Input};
use super::test_extraction;
use super::trouble::{Cause, Trouble};
use crate::audit::Reference;
use crate::formats::observations::{self, Loaded};
use crate::io::sink::{Sink, WriteError};
use crate::io::source::Source;
use crate::model::{DAY, Observations, Time, grouped, plural};

/// Files from several hosts may overlap in time, or differ in their clocks, by this many seconds.
const OVERLAP: u32 = 60;

/// Without `every`, a run makes the history at most this many seconds older.
const LONGEST_STEP: u32 = 2 * DAY;

/// A run is damaged if more than one of this many records cannot be read. Atlas always has a few.
const RECORDS_FOR_EACH_DAMAGED: usize = 10;

/// Why an input has not become a run.
pub(super) enum Refusal {
    /// Its records have been audited before.
    Repeat,
    /// It changed while it was read.
    Unsettled,
    /// The file is no run, and will not be one unless it changes.
    Unusable(String),
    /// The file cannot be read now.
    Unreadable(String),
    /// No file can be audited now, since one that they are compared with cannot be used.
    Held(String),
    /// The history or the records cannot be written.
    Storage(anyhow::Error),
}

impl From<anyhow::Error> for Refusal {
    fn from(error: anyhow::Error) -> Self {
        Self::Storage(error)
    }
}

pub(super) struct Intake<'a> {
    pub(super) ledger: Ledger<'a>,
    pub(super) watch: &'a Watch,
    pub(super) input: &'a Input,
}

/// It is taken of the records themselves, so a file is known again after it has been renamed or compressed.
fn digest_of(file: &Path) -> Option<Vec<u8>> {
    let mut digest = ring::digest::Context::new(&ring::digest::SHA256);
    let mut reader = Source::open_binary(file).ok()?.into_reader();
    while let Some(bytes) = reader.fill_buf().ok().filter(|bytes| !bytes.is_empty()) {
        digest.update(bytes);
        let length = bytes.len();
        reader.consume(length);
    }
    Some(digest.finish().as_ref().to_vec())
}

fn damage(loaded: &Loaded) -> Option<Trouble> {
    let usable: usize = loaded.observations.services.values().map(Vec::len).sum();
    let damaged = loaded.skipped.count;
    let first = loaded.skipped.examples.first()?;
    (damaged * RECORDS_FOR_EACH_DAMAGED > usable + damaged).then(|| {
        let (damaged, usable) = (plural(damaged, "damaged record"), grouped(usable));
        let evidence =
            format!("the last run has {damaged} beside {usable} usable ones, such as {first}");
        Trouble::new(Cause::Damage, "", evidence)
    })
}

impl Intake<'_> {
    pub(super) fn take(&self) -> Result<(), Refusal> {
        let Ledger {
            config,
            history,
            watch,
            ..
        } = self.ledger;
        let number = history.last_number(watch)? + 1;
        let files = RunFiles::of(&config.state, watch, number);
        records::prepare(&files.folder)?;
        let crashed = |_| {
            Err(Refusal::Unusable(format!(
                "{}: its audit has crashed",
                self.input.label()
            )))
        };
        let audited = catch_unwind(AssertUnwindSafe(|| self.audit(number, &files)));
        let audited = audited
            .unwrap_or_else(crashed)
            .inspect_err(|_| files.remove())?;
        let filing = Filing {
            ledger: self.ledger,
            watch: self.watch,
            input: self.input,
        };
        Ok(filing.store(audited)?)
    }

    fn keep_records(&self, files: &RunFiles) -> Result<(), Refusal> {
        let file = &self.input.file;
        files.remove();
        if self.input.is_own && fs::hard_link(file, &files.records).is_ok() {
            return Ok(());
        }
        let mut sink = Sink::open(Some(&files.records))?;
        let opened = File::open(file).map_err(anyhow::Error::from);
        match opened.and_then(|opened| sink.copy_from(opened)) {
            Ok(()) => Ok(sink.finish()?),
            Err(error) if error.is::<WriteError>() => Err(error.into()),
            Err(error) => Err(Refusal::Unreadable(format!(
                "{}: {error:#}",
                file.display()
            ))),
        }
    }

    fn read(&self, files: &RunFiles) -> Result<(Loaded, Option<Vec<u8>>), Refusal> {
        let Input { file, version, .. } = self.input;
        let identity_name = self.watch.references.identity_name.as_deref();
        let ((kept, digest), loaded) = std::thread::scope(|scope| {
            let reading =
                scope.spawn(|| observations::read(std::slice::from_ref(file), identity_name));
            let kept = (self.keep_records(files), digest_of(file));
            (kept, reading.join())
        });
        if FileVersion::of(file) != Some(*version) {
            return Err(Refusal::Unsettled);
        }
        kept?;
        let loaded = loaded.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        let loaded = loaded.map_err(|error| Refusal::Unusable(error.to_string()))?;
        Ok((loaded, digest))
    }

    fn audit(&self, number: u32, files: &RunFiles) -> Result<Audited, Refusal> {
        let Ledger {
            history,
            watch,
            now,
            ..
        } = self.ledger;
        let (mut loaded, digest) = self.read(files)?;
        // Records without times may well be the same in two runs.
        let earliest = loaded
            .observations
            .services
            .values()
            .flatten()
            .filter_map(|one| one.time)
            .min();
        let digest = digest.filter(|_| earliest.is_some());
        if history.has_run_with(watch, digest.as_deref())? {
            return Err(Refusal::Repeat);
        }
        if let Some(earliest) = earliest.filter(|_| !self.input.is_own) {
            self.leave_out_the_audited(&mut loaded.observations, earliest)?;
        }
        let dating = sight::date(&mut loaded.observations, now);
        loaded
            .warnings()
            .iter()
            .for_each(|line| warn!("{watch}: {line}"));
        let last = history.last_run(watch)?;
        let gone_back = last
            .as_ref()
            .and_then(|last| sight::clock_gone_back(last.time, now));
        // A run cannot lie in the future, unless it is our own clock that is known to be wrong.
        let measured = dating.time.map_or(now, |time| {
            if gone_back.is_some() {
                time
            } else {
                time.min(now)
            }
        });
        let run = self.place(number, measured, digest, last.as_ref(), gone_back.is_some());
        let mut reference = match last.filter(|_| run.is_late) {
            Some(last) => self.reference_at(measured, &last)?,
            None => history.reference(watch)?,
        };
        let mut revoked = Vec::new();
        for (id, excerpt) in history.revoked_excerpts(watch)? {
            reference.restore(excerpt);
            revoked.push(id);
        }
        reference.date_no_later_than(dating.time.unwrap_or(now).max(now).plus(CLOCK_SKEW));
        reference.accepted = history.acceptances(watch)?;
        let troubles = dating
            .troubles
            .into_iter()
            .chain(gone_back)
            .chain(damage(&loaded))
            .collect();
        let all = loaded.observations.services.values().flatten();
        let vantage_points = all.map(|one| &one.vantage_point).collect::<BTreeSet<_>>();
        let vantage_points = vantage_points.into_iter().cloned().collect();
        // A large reference takes a tenth of the run to write, so that is done meanwhile.
        let references = &self.watch.references;
        let (written, audit) = rayon::join(
            || files.write_reference(&reference),
            || references.audit(&mut loaded.observations, &reference),
        );
        written?;
        let audit = audit.map_err(|error| Refusal::Held(error.to_string()))?;
        if audit.is_blind() {
            let cause = format!(
                "{}: nothing could be checked, since no probe reached a service",
                run.input
            );
            return Err(Refusal::Unusable(cause));
        }
        Ok(Audited {
            tests: test_extraction::of_run(&loaded.observations, &audit)?,
            hidden_primary: test_extraction::hidden_primary(self.watch, &loaded.observations),
            _observations: loaded.observations,
            run,
            measured,
            audit,
            reference,
            revoked,
            vantage_points,
            troubles,
        })
    }

    /// A file that has grown, or that overlaps with the one before, is a run only with its new records. Beside
    /// the old ones, a fault would look like one that comes and goes.
    fn leave_out_the_audited(
        &self,
        observations: &mut Observations,
        earliest: Time,
    ) -> Result<(), Refusal> {
        let Ledger {
            config,
            history,
            watch,
            ..
        } = self.ledger;
        let identity_name = self.watch.references.identity_name.as_deref();
        for number in history.runs_that_may_overlap(watch, &self.input.name, earliest)? {
            let kept = RunFiles::of(&config.state, watch, number).records;
            let Ok(Loaded {
                observations: audited,
                ..
            }) = observations::read(&[kept], identity_name)
            else {
                continue;
            };
            observations.services.retain(|address, own| {
                let known: BTreeSet<_> = audited
                    .services
                    .get(address)
                    .into_iter()
                    .flatten()
                    .collect();
                own.retain(|one| one.time.is_none() || !known.contains(one));
                !own.is_empty()
            });
        }
        if observations.services.is_empty() {
            return Err(Refusal::Repeat);
        }
        Ok(())
    }

    /// Puts a run among the others. A last run that a wrong clock has dated holds up no later one.
    fn place(
        &self,
        number: u32,
        measured: Time,
        digest: Option<Vec<u8>>,
        last: Option<&Run>,
        has_clock_gone_back: bool,
    ) -> Run {
        let latest = last.map_or(measured, |last| last.time);
        let is_earlier = measured.plus(OVERLAP) < latest;
        // What a watch measures itself comes in order, whatever its times say.
        let is_late = is_earlier && !has_clock_gone_back && !self.watch.source.has_targets();
        let time = if is_earlier {
            measured
        } else {
            measured.max(latest)
        };
        let longest_step = self.watch.allowance().unwrap_or(LONGEST_STEP);
        let age =
            |last: &Run| last.age + i64::from(time.0.saturating_sub(last.time.0).min(longest_step));
        Run {
            number,
            time,
            input: self.input.label(),
            is_late,
            age: last.map_or(0, age),
            digest,
        }
    }

    /// A late run is compared with what was known then, since beside newer runs it would look stale.
    fn reference_at(&self, measured: Time, last: &Run) -> Result<Reference, Refusal> {
        let Ledger {
            config,
            history,
            watch,
            ..
        } = self.ledger;
        let next = history
            .first_run_from(watch, measured)?
            .unwrap_or(last.number);
        let kept = read_reference(&RunFiles::of(&config.state, watch, next).reference).ok();
        kept.filter(|_| measured.plus(config.keep) >= last.time).ok_or_else(|| {
            Refusal::Unusable(format!(
                "{} is left out: it was measured at {measured}, too long before the last run at {}",
                self.input.name, last.time
            ))
        })
    }
}
