//! Audits one input, and stores it as a run with all its consequences.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::BufRead;
use std::net::IpAddr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;

use tracing::{debug, warn};

use super::config::Watch;
use super::history::Run;
use super::ledger::Ledger;
use super::records::{self, RunFiles, read_reference};
use super::sight::{self, CLOCK_SKEW};
use super::source::{FileVersion, Input};
use super::trouble::{Cause, Trouble};
use crate::audit::tracking::{self, Tracked, Turn};
use crate::audit::{Audit, Kind, Reference};
use crate::formats::observations::{self, Loaded};
use crate::io::sink::{Sink, WriteError};
use crate::io::source::Source;
use crate::model::{DAY, Observations, Time, VantagePoint, grouped, plural};
use crate::report::monitor::StoredFinding;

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

/// A run that has been audited.
struct Audited {
    run: Run,
    measured: Time,
    audit: Audit,
    reference: Reference,
    /// The findings whose acceptances the reference has unlearned.
    revoked: Vec<String>,
    vantage_points: BTreeSet<VantagePoint>,
    troubles: Vec<Trouble>,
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
        Ok(self.store(audited)?)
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
            || references.audit(loaded.observations, &reference),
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

    fn store(&self, mut audited: Audited) -> anyhow::Result<()> {
        let Ledger {
            config,
            history,
            watch,
            now,
            ..
        } = self.ledger;
        let run = audited.run.clone();
        for finding in (audited.audit.findings).extract_if(.., |one| one.kind == Kind::Blind) {
            let evidence = finding.sentences().join("; ");
            audited
                .troubles
                .push(Trouble::new(Cause::CutOff, &finding.id, evidence));
        }
        let mut forgotten = Vec::new();
        self.ledger.change(Some(&run), |open| {
            history.add_run(watch, &run, &audited.audit)?;
            if !self.input.is_own {
                history.set_input(watch, self.input, None, false)?;
            }
            if !run.is_late {
                let steady_now = history.steady_time(watch, &run, config.keep)?.min(now);
                self.learn(&mut audited, open, steady_now)?;
                forgotten = history.forget_old(watch, &run, steady_now, config.keep)?;
            }
            let turn = Turn {
                time: run.time,
                measured: audited.measured,
                confirm: self.watch.confirm,
                replaces_vantage_points: (self.watch.source.instrument())
                    .is_some_and(|instrument| instrument.replaces_vantage_points()),
            };
            let mut tracked: Vec<&mut Tracked> =
                open.iter_mut().map(|open| &mut open.tracked).collect();
            // What a wrong clock has dated could otherwise never be shown to be over.
            for one in tracked
                .iter_mut()
                .filter(|one| one.last_seen > now.plus(CLOCK_SKEW))
            {
                one.last_seen = turn.measured;
            }
            let mut new =
                tracking::follow(tracked, &audited.audit, &history.acceptances(watch)?, turn);
            // A backlog is not overdue, but a watch that was stays so until it has caught up.
            let no_runs = Cause::NoRuns.id(watch);
            let was_overdue = open.iter().any(|open| open.finding().id == no_runs);
            let troubles = self.ledger.troubles(was_overdue)?;
            new.extend(self.ledger.follow_troubles(open, &troubles, !run.is_late)?);
            Ok(new)
        })?;
        for number in forgotten {
            RunFiles::of(&config.state, watch, number).remove();
        }
        let findings = plural(audited.audit.findings.len(), "finding");
        debug!("{watch}: run {} of {} has {findings}", run.number, run.time);
        // Freeing a large run takes a twentieth of its time, and nothing need wait for that.
        rayon::spawn(move || drop(audited));
        Ok(())
    }

    /// Stores what the newest run teaches, and what it shows of the watch's sight.
    fn learn(
        &self,
        audited: &mut Audited,
        open: &mut [StoredFinding],
        steady_now: Time,
    ) -> anyhow::Result<()> {
        let Ledger { history, watch, .. } = self.ledger;
        let Audited {
            run,
            audit,
            reference,
            troubles,
            ..
        } = audited;
        let mut sight = history.sight(watch)?;
        let accepted = std::mem::take(&mut reference.accepted);
        let measured: BTreeSet<IpAddr> = audit
            .services
            .iter()
            .map(|service| service.address)
            .collect();
        let lacks_targets = sight
            .of_source
            .iter()
            .any(|one| one.cause == Cause::Targets);
        let has_all_targets = self.watch.source.has_targets() && !lacks_targets;
        // Whoever accepts that a service is missing has said that it is gone.
        let is_gone = |address: &IpAddr| {
            has_all_targets
                || accepted.contains_key(&Cause::Services.part(watch, &address.to_string()))
        };
        reference
            .services
            .retain(|address, _| measured.contains(address) || !is_gone(address));
        reference.absorb(std::mem::take(&mut audit.learned), steady_now);
        history.set_reference(watch, reference)?;
        history.forget_excerpts(watch, &audited.revoked)?;

        let watched: BTreeSet<IpAddr> = reference.services.keys().copied().collect();
        let lacks = |address: &IpAddr, what| {
            let evidence = format!("the last run lacks {address}, {what}");
            Trouble::new(Cause::Services, &address.to_string(), evidence)
        };
        let primary = self
            .watch
            .references
            .primary
            .filter(|one| !measured.contains(one));
        troubles.extend(primary.iter().map(|primary| lacks(primary, "the primary")));
        let missing = watched
            .difference(&measured)
            .filter(|one| !lacks_targets && Some(**one) != primary);
        troubles.extend(missing.map(|address| lacks(address, "which earlier runs had")));

        let mut crowds = history.crowds(watch)?;
        let is_accepted = |one: &Trouble| {
            one.cause == Cause::VantagePoints && accepted.contains_key(&one.part(watch))
        };
        let present = std::mem::take(&mut audited.vantage_points);
        let dwindled = crowds.follow(present, steady_now, sight.of_run.iter().any(is_accepted));
        // An agent that is lost has a finding of its own.
        let has_lost_agents = sight
            .of_source
            .iter()
            .any(|one| matches!(one.cause, Cause::Agent(_)));
        troubles.extend(dwindled.filter(|_| !has_lost_agents));
        history.set_crowds(watch, &crowds)?;
        (sight.of_run, sight.failure) = (std::mem::take(troubles), None);
        sight.of_files.retain(|one| one.cause != Cause::NamedFile);
        history.set_sight(watch, &sight)?;

        let findings = audit.accepted.iter().chain(&audit.findings);
        let present: BTreeSet<_> = findings
            .flat_map(|one| one.parts.union(&one.former_ids))
            .collect();
        history.forget_past_faults(watch, |one| {
            one.kind != Kind::Blind && !present.contains(&one.id)
        })?;
        for open in open {
            open.tracked.keep_only(&watched, run.time);
        }
        Ok(())
    }
}
