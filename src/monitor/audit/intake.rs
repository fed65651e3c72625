//! Takes in a watch's new inputs: fetches and audits each, and stores the run with its consequences.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, ensure};
use tracing::{debug, warn};

use super::alerts;
use super::config::{Config, Watch};
use super::history::{History, Run};
use super::records::RunFiles;
use super::source::{Input, natural_order};
use crate::audit::tracking::{self, Ending, Tracked};
use crate::audit::{Audit, Finding, Kind, Reference};
use crate::formats::observations;
use crate::io::clock::now;
use crate::io::sink::{Sink, WriteError};
use crate::model::{Observations, Time, some_of};
use crate::report::monitor::StoredFinding;

/// Files from several hosts may overlap in time, or differ in their clocks, by this many seconds.
const OVERLAP: u32 = 60;

/// One watch at work. An error from its methods means that the history or the records could not be
/// written. Whatever else goes wrong becomes a `blind` finding.
pub(super) struct Intake<'a> {
    pub(super) config: &'a Config,
    pub(super) watch: &'a Watch,
    pub(super) history: &'a History,
    /// It hears of each finding that starts or ends, once that is stored.
    pub(super) on_change: &'a dyn Fn(StoredFinding),
}

/// A run that has been audited.
struct Audited {
    run: Run,
    /// Before the run's time if it overlaps with the run before, since the history never goes back.
    measured: Time,
    audit: Audit,
    /// What the source could not deliver.
    gaps: Vec<String>,
}

/// The median, so that a few wrong clocks do not move it.
fn time_of(observations: &Observations) -> Time {
    let mut times = Vec::from_iter(
        observations
            .services
            .values()
            .flatten()
            .filter_map(|one| one.time),
    );
    times.sort_unstable();
    let now = Time(now());
    times
        .get(times.len() / 2)
        .map_or(now, |&time| time.min(now))
}

pub(super) fn blind(subject: &str, evidence: String) -> Finding {
    Finding::new(Kind::Blind, subject, vec![evidence.into()])
}

impl Intake<'_> {
    /// `at_once` measures without waiting for the next period.
    pub(super) fn take_all(&self, at_once: bool, stop: &AtomicBool) -> anyhow::Result<()> {
        let name = &self.watch.name;
        let offered = match self
            .watch
            .source
            .offer(self.watch.every, Time(now()), at_once)
        {
            Ok(offered) => offered,
            Err(error) => return self.check_sight(Some(format!("{error:#}"))),
        };
        let mut taken = self.history.inputs(name)?;
        for input in &offered {
            let is_new = taken.remove(&input.name) != Some(input.bytes)
                || at_once && self.watch.source.has_targets();
            if stop.load(Ordering::Relaxed) {
                return Ok(());
            } else if is_new && !input.is_ready {
                // The later files wait too, so that runs stay in order.
                return self.check_sight(None);
            } else if is_new {
                self.take(input)?;
            }
        }
        // A folder that is empty may only be unmounted, and its files must not be taken twice.
        for gone in taken.keys().filter(|_| !offered.is_empty()) {
            self.history.forget_input(name, gone)?;
        }
        self.check_sight(None)
    }

    fn take(&self, input: &Input) -> anyhow::Result<()> {
        let name = &self.watch.name;
        let last = self.history.last_run(name)?;
        let files = RunFiles::of(
            &self.config.state,
            name,
            last.as_ref().map_or(1, |run| run.number + 1),
        );
        std::fs::create_dir_all(&files.folder)
            .with_context(|| format!("cannot write {}", files.folder.display()))?;
        files.remove_drafts();
        let mut reference = self.history.reference(name)?;
        let failure = match self.audit(input, last.as_ref(), &files, &mut reference) {
            Ok(Some(audited)) => {
                files.write_reference(&reference)?;
                return self.store(input, audited, reference);
            }
            Ok(None) => self.history.failure(name)?,
            Err(error) if error.is::<WriteError>() => return Err(error),
            Err(error) => {
                warn!("{name}: {error:#}");
                Some(format!("{error:#}"))
            }
        };
        files.remove();
        self.history.at_once(|| {
            self.history.add_input(name, &input.name, input.bytes)?;
            self.history.set_failure(name, failure.as_deref())
        })
    }

    /// Returns `None` for a file that comes too late to be judged.
    fn audit(
        &self,
        input: &Input,
        last: Option<&Run>,
        files: &RunFiles,
        reference: &mut Reference,
    ) -> anyhow::Result<Option<Audited>> {
        let Watch {
            name,
            source,
            references,
            ..
        } = self.watch;
        let mut gaps = Vec::new();
        let mut sink = Sink::open(Some(&files.records))?;
        source.fetch(input, &files.folder, &mut sink, &mut gaps)?;
        sink.finish()?;
        // A folder's own file is read, so that a warning names it.
        let file = input.file.as_ref().unwrap_or(&files.records);
        let loaded = observations::read(
            std::slice::from_ref(file),
            references.identity_name.as_deref(),
        )?;
        loaded
            .warnings()
            .iter()
            .for_each(|line| warn!("{name}: {line}"));
        let time = time_of(&loaded.observations);
        if let Some(last) = last.filter(|last| {
            time < last.time && natural_order(&input.name) < natural_order(&last.input)
        }) {
            warn!(
                "{name}: {} is left out, since the later run {} was taken in before it",
                input.name, last.input
            );
            return Ok(None);
        }
        if let Some(last) = last.filter(|_| input.file.is_some()) {
            ensure!(
                time.0.saturating_add(OVERLAP) >= last.time.0,
                "{} is left out, because it was measured at {time}, before the last run at {}",
                input.name,
                last.time
            );
        }
        let measured = time;
        let time = last.map_or(time, |last| time.max(last.time));
        reference.accepted = self.history.acceptances(name, time)?;
        let audit = references.audit(loaded.observations, reference)?;
        ensure!(
            !audit.is_blind(),
            "{}: nothing could be checked, since no probe reached a service",
            input.name
        );
        let run = Run {
            number: last.map_or(1, |run| run.number + 1),
            time,
            input: input.name.clone(),
        };
        Ok(Some(Audited {
            run,
            measured,
            audit,
            gaps,
        }))
    }

    fn store(
        &self,
        input: &Input,
        audited: Audited,
        mut reference: Reference,
    ) -> anyhow::Result<()> {
        let Audited {
            run,
            measured: measured_at,
            mut audit,
            mut gaps,
        } = audited;
        let (history, name) = (self.history, &self.watch.name);
        let measured = BTreeSet::from_iter(audit.services.iter().map(|service| service.address));
        // A watch has one finding for its loss of sight, whatever the cause.
        let cut_off = audit.findings.extract_if(.., |one| one.kind == Kind::Blind);
        gaps.extend(cut_off.map(|finding| finding.sentences().join("; ")));
        if let Some(primary) = self
            .watch
            .references
            .primary
            .filter(|one| !measured.contains(one))
        {
            gaps.push(format!("the last run lacks the primary {primary}"));
        }
        let has_all_targets = self.watch.source.has_targets() && gaps.is_empty();
        // Whoever accepts that services are missing has said that they are gone.
        if has_all_targets
            || reference
                .accepted
                .contains_key(&blind(name, String::new()).id)
        {
            reference
                .services
                .retain(|address, _| measured.contains(address));
        }
        reference.absorb(std::mem::take(&mut audit.learned));
        let watched: BTreeSet<IpAddr> = reference.services.keys().copied().collect();
        if watched.len() > measured.len() {
            gaps.push(format!(
                "the last run lacks {}, which earlier runs had",
                some_of(&watched - &measured, 5)
            ));
        }
        let mut forgotten = Vec::new();
        self.change_findings(Some(run.number), |open| {
            history.add_run(name, &run, &audit)?;
            history.add_input(name, &input.name, input.bytes)?;
            history.set_reference(name, &reference)?;
            history.set_failure(name, gaps.first().map(String::as_str))?;
            let present = BTreeSet::from_iter(
                audit
                    .accepted
                    .iter()
                    .chain(&audit.findings)
                    .flat_map(|finding| finding.parts.union(&finding.former_ids)),
            );
            history.forget_past_faults(name, run.time, |accepted| {
                accepted.kind != Kind::Blind && !present.contains(&accepted.id)
            })?;
            forgotten =
                history.forget_before(name, Time(run.time.0.saturating_sub(self.config.keep)))?;
            open.iter_mut()
                .for_each(|open| open.tracked.keep_only(&watched, run.time));
            let open = open.iter_mut().map(|open| &mut open.tracked);
            Ok(tracking::follow(
                open,
                &audit,
                &history.acceptances(name, run.time)?,
                run.time,
                measured_at,
            ))
        })?;
        for number in forgotten {
            RunFiles::of(&self.config.state, name, number).remove();
        }
        debug!(
            "{name}: run {} of {} has {} findings",
            run.number,
            run.time,
            audit.findings.len()
        );
        Ok(())
    }

    /// In one transaction, lets `change` update the open findings and return new ones, and queues the alerts.
    pub(super) fn change_findings(
        &self,
        run: Option<u32>,
        change: impl FnOnce(&mut [StoredFinding]) -> anyhow::Result<Vec<Tracked>>,
    ) -> anyhow::Result<()> {
        let (history, name) = (self.history, &self.watch.name);
        let changed = history.at_once(|| {
            let mut findings = history.open_findings(name)?;
            let new = change(&mut findings)?;
            findings
                .iter()
                .try_for_each(|finding| history.update_finding(finding))?;
            findings.retain(|finding| finding.tracked.end.is_some());
            for tracked in new {
                findings.push(history.add_finding(name, tracked, run)?);
            }
            findings
                .iter()
                .try_for_each(|finding| alerts::announce(self.config, history, finding))?;
            Ok(findings)
        })?;
        changed.into_iter().for_each(self.on_change);
        Ok(())
    }

    fn overdue(&self, now: Time) -> anyhow::Result<Option<String>> {
        let Some(every) = self.watch.every else {
            return Ok(None);
        };
        let (since, what) = match self.history.last_run(&self.watch.name)? {
            Some(run) => (run.time, "the last run"),
            None => (self.history.created(&self.watch.name)?, "the start"),
        };
        let interval = humantime::format_duration(std::time::Duration::from_secs(every.into()));
        let is_overdue = now.0.saturating_sub(since.0) > self.watch.source.allowance(every);
        Ok(is_overdue.then(|| {
            format!("a run is due every {interval}, and none has come since {what} at {since}")
        }))
    }

    /// Raises or ends the finding that says that the source does not deliver.
    pub(super) fn check_sight(&self, present_failure: Option<String>) -> anyhow::Result<()> {
        let (history, name) = (self.history, &self.watch.name);
        let now = Time(now());
        let cause = present_failure
            .or(history.failure(name)?)
            .or(self.overdue(now)?);
        if cause.is_none() {
            history.forget_past_faults(name, now, |accepted| accepted.kind == Kind::Blind)?;
        }
        let accepted: BTreeMap<_, _> = history.acceptances(name, now)?;
        let finding = cause
            .map(|cause| blind(name, cause))
            .filter(|finding| !accepted.contains_key(&finding.id));
        let is_blind = |open: &StoredFinding| open.tracked.finding.kind == Kind::Blind;
        if history.open_findings(name)?.iter().any(is_blind) == finding.is_some() {
            return Ok(());
        }
        self.change_findings(None, |open| {
            Ok(
                match (open.iter_mut().find(|open| is_blind(open)), finding) {
                    (None, Some(finding)) => vec![Tracked::new(finding, now)],
                    (Some(open), None) => {
                        open.tracked.end = Some((now, Ending::Resolved));
                        Vec::new()
                    }
                    _ => Vec::new(),
                },
            )
        })
    }
}
