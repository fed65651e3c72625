//! One watch at work: it measures what is due, takes in what waits, and reviews its own sight.

use std::collections::BTreeMap;
use std::fs;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::Context;
use tracing::warn;

use super::config::{Config, Watch};
use super::history::History;
use super::intake::{Intake, Refusal};
use super::ledger::{Ledger, Reviewed};
use super::levels;
use super::measuring::{Instrument, Measurement, NoResults};
use super::records;
use super::sight::Sight;
use super::source::{self, Input, Source};
use super::test_extraction;
use super::trouble::{Cause, Trouble};
use crate::io::sink::{Sink, WriteError};
use crate::model::Time;
use crate::monitor::runner::Clock;
use crate::report::monitor::StoredFinding;

/// A file is tried again at least this often, in seconds. A source is tried at least in every period.
const LONGEST_PAUSE_FOR_FILES: u32 = 60;

/// A file that has kept changing for this many seconds is a trouble.
const LONGEST_WRITING: u32 = 3600;

/// Work that can wait is broken off after this long, and taken up in the next pass.
const LONGEST_CHORE: Duration = Duration::from_secs(5);

/// Spaces out the attempts at something that fails: two seconds at first, and then twice as long each time.
#[derive(Default)]
struct Backoff {
    failed: Option<Time>,
    pause: u32,
}

impl Backoff {
    fn is_due(&self, now: Time) -> bool {
        (self.failed).is_none_or(|failed| now.seconds_from(failed) >= self.pause)
    }

    fn fail(&mut self, now: Time, longest: u32) {
        self.failed = Some(now);
        self.pause = self.pause.saturating_mul(2).max(2).min(longest);
    }
}

/// What a watch keeps in mind from one pass to the next. All of it may be lost.
#[derive(Default)]
pub(super) struct Watcher {
    source_backoff: Backoff,
    file_backoff: Backoff,
    /// Since when each file has been found changing.
    unsettled: BTreeMap<String, Time>,
    /// What was wrong with a named file when the configuration was read is outdated, or told in another way.
    is_file_fault_known: bool,
    /// Why no file could be audited at the last attempt.
    held: Option<String>,
    reviewed: Reviewed,
    /// Nothing is left to do for service levels until the next run.
    has_levels_ready: bool,
}

/// What one pass works with. An error from a pass means that the history or the records could not be
/// written. Whatever else goes wrong becomes a `blind` finding.
#[derive(Clone, Copy)]
pub(super) struct Pass<'a> {
    pub(super) config: &'a Config,
    pub(super) watch: &'a Watch,
    pub(super) history: &'a History,
    pub(super) clock: &'a Clock,
    pub(super) on_change: &'a dyn Fn(StoredFinding),
    pub(super) stop: &'a AtomicBool,
    /// It waits neither for the next period nor for a file to settle.
    pub(super) is_at_once: bool,
}

impl<'a> Pass<'a> {
    fn now(self) -> Time {
        (self.clock)()
    }

    fn is_stopped(self) -> bool {
        self.stop.load(Ordering::Relaxed)
    }

    fn ledger(self) -> Ledger<'a> {
        Ledger {
            config: self.config,
            history: self.history,
            watch: &self.watch.name,
            now: self.now(),
            on_change: self.on_change,
        }
    }

    fn change_sight(self, change: impl FnOnce(&mut Sight)) -> anyhow::Result<()> {
        let earlier = self.history.sight(&self.watch.name)?;
        let mut sight = earlier.clone();
        change(&mut sight);
        if sight == earlier {
            return Ok(());
        }
        self.history.set_sight(&self.watch.name, &sight)
    }

    fn set_failure(self, failure: Option<String>) -> anyhow::Result<()> {
        self.change_sight(|sight| sight.failure = failure)
    }

    /// The next period, and a trouble if earlier ones lie too far back to be kept.
    fn due(self, every: u32) -> anyhow::Result<Option<(Range<Time>, Option<Trouble>)>> {
        let Watch { name, source, .. } = self.watch;
        let now = self.now();
        if self.is_at_once && source.has_targets() {
            return Ok(Some((now..now, None)));
        }
        let last = [
            self.history.sight(name)?.period,
            self.history.last_time_by(name, now)?,
        ];
        let done: Vec<Time> = last.into_iter().flatten().collect();
        let Some(period) = source.due(every, now, &done) else {
            return Ok(None);
        };
        let skipped = source.due(every, now, &[now.minus(self.config.keep)]);
        let Some(kept) = skipped.filter(|kept| kept.start > period.start) else {
            return Ok(Some((period, None)));
        };
        let (from, to) = (period.start, kept.start);
        let evidence =
            format!("the time from {from} to {to} was not fetched, since it is older than `keep`");
        Ok(Some((
            kept,
            Some(Trouble::new(Cause::Unaudited, "old periods", evidence)),
        )))
    }

    /// Writes a period's records to where they wait. Returns whether the source worked.
    fn measure(
        self,
        instrument: &dyn Instrument,
        (period, skipped): (Range<Time>, Option<Trouble>),
    ) -> anyhow::Result<bool> {
        let (state, name) = (&self.config.state, &self.watch.name);
        let (folder, waiting) = (
            records::folder_of(state, name),
            records::waiting_folder_of(state, name),
        );
        records::prepare(&folder)?;
        records::prepare(&waiting)?;
        let start = period.start;
        let file = waiting.join(Input::own_name(&source::inputs(&waiting, true)?, start));
        let mut measurement = Measurement {
            period,
            folder: &folder,
            sink: Sink::open(Some(&file))?,
            troubles: skipped.into_iter().collect(),
        };
        let result = instrument.measure(&mut measurement);
        match result {
            Ok(()) => measurement.sink.finish()?,
            Err(error) if error.is::<WriteError>() => return Err(error),
            Err(ref error) => self.set_failure(Some(format!("{error:#}")))?,
        }
        // To ask again for a period that has no results would hold up the later ones for ever.
        let has_worked = result.err().is_none_or(|error| error.is::<NoResults>());
        if has_worked {
            self.change_sight(|sight| {
                (sight.period, sight.of_source) = (Some(start), measurement.troubles);
            })?;
        }
        Ok(has_worked)
    }
}

impl Watcher {
    pub(super) fn pass(&mut self, pass: Pass<'_>) -> anyhow::Result<()> {
        let Watch {
            name,
            source,
            every,
            ..
        } = pass.watch;
        pass.history.add_watch(name, pass.now())?;
        self.take_waiting(pass)?;
        if let Some((instrument, every)) = source.instrument().zip(*every) {
            while !pass.is_stopped()
                && self.source_backoff.is_due(pass.now())
                && let Some(due) = pass.due(every)?
            {
                if !pass.measure(instrument, due)? {
                    self.source_backoff.fail(pass.now(), every);
                    break;
                }
                self.source_backoff = Backoff::default();
                self.take_waiting(pass)?;
                if source.has_targets() {
                    break;
                }
            }
        }
        // What is left waiting after a stop would make the watch look overdue.
        if pass.is_stopped() {
            return Ok(());
        }
        self.review(pass, true)?;
        if std::mem::replace(&mut self.has_levels_ready, true) {
            return Ok(());
        }
        self.prepare_service_levels(pass)
    }

    /// A daemon does this a little at a time, so that it holds up no run.
    fn prepare_service_levels(&mut self, pass: Pass<'_>) -> anyhow::Result<()> {
        let start = Instant::now();
        let goes_on = || !pass.is_stopped() && (pass.is_at_once || start.elapsed() < LONGEST_CHORE);
        test_extraction::catch_up(pass.config, pass.history, pass.watch, goes_on)?;
        levels::summarise_past_days(pass.config, pass.history, goes_on)?;
        self.has_levels_ready = goes_on();
        Ok(())
    }

    fn review(&mut self, pass: Pass<'_>, may_be_overdue: bool) -> anyhow::Result<()> {
        pass.change_sight(|sight| sight.of_files = self.troubles_with_files(pass))?;
        let ledger = pass.ledger();
        ledger.review(ledger.troubles(may_be_overdue)?, &mut self.reviewed)
    }

    fn troubles_with_files(&self, pass: Pass<'_>) -> Vec<Trouble> {
        let is_endless = |(_, since): &(&String, &Time)| pass.now() > since.plus(LONGEST_WRITING);
        let endless = self
            .unsettled
            .iter()
            .filter(is_endless)
            .map(|(name, since)| {
                let evidence =
                    format!("{name} has not been read, since it has kept changing from {since} on");
                Trouble::new(Cause::Unaudited, name, evidence)
            });
        let at_start = pass
            .watch
            .file_fault
            .as_ref()
            .filter(|_| !self.is_file_fault_known);
        let fault = self.held.clone().or(at_start.map(ToString::to_string));
        let named = fault.map(|cause| {
            let evidence = format!("runs wait until this is mended: {cause}");
            Trouble::new(Cause::NamedFile, "", evidence)
        });
        endless.chain(named).collect()
    }

    fn take_waiting(&mut self, pass: Pass<'_>) -> anyhow::Result<()> {
        let (history, name) = (pass.history, &pass.watch.name);
        let Some((offered, settle)) = list(pass)? else {
            self.is_file_fault_known = true;
            return Ok(());
        };
        let may_retry = self.file_backoff.is_due(pass.now());
        if self.held.is_some() && !may_retry {
            return Ok(());
        }
        let mut known = history.inputs(name)?;
        let mut unsettled = std::mem::take(&mut self.unsettled);
        let mut must_retry = false;
        self.held = None;
        for input in offered.iter().take_while(|_| !pass.is_stopped()) {
            let outcome = match known.remove(&input.name) {
                // The first release noted only the size.
                Some(earlier) if earlier.is_undated_for(input) => Err(Refusal::Repeat),
                Some(earlier)
                    if earlier.version == input.version && !(earlier.may_pass && may_retry) =>
                {
                    continue;
                }
                _ if input.version.age(pass.now()) < settle => Err(Refusal::Unsettled),
                _ => self.take(pass, input),
            };
            match outcome {
                Ok(()) | Err(Refusal::Repeat) if input.is_own => discard(input)?,
                Ok(()) => {}
                Err(Refusal::Repeat) => history.set_input(name, input, None, false)?,
                Err(Refusal::Storage(error)) => return Err(error),
                Err(Refusal::Unsettled) => {
                    let since = unsettled.remove(&input.name).unwrap_or(pass.now());
                    self.unsettled.insert(input.name.clone(), since);
                }
                // Nobody can mend a measurement of the watch's own, so it counts as a failure of the source.
                Err(Refusal::Unusable(cause)) if input.is_own => {
                    pass.set_failure(Some(cause))?;
                    self.review(pass, false)?;
                    discard(input)?;
                }
                Err(Refusal::Unusable(cause)) => {
                    warn!("{name}: {cause}");
                    history.set_input(name, input, Some(&cause), false)?;
                }
                Err(Refusal::Unreadable(cause)) => {
                    must_retry = true;
                    history.set_input(name, input, Some(&cause), true)?;
                }
                // The later files wait too, so that runs stay in order.
                Err(Refusal::Held(cause)) => {
                    self.held = Some(cause);
                    self.file_backoff.fail(pass.now(), LONGEST_PAUSE_FOR_FILES);
                    return Ok(());
                }
            }
        }
        if must_retry {
            self.file_backoff.fail(pass.now(), LONGEST_PAUSE_FOR_FILES);
        } else if may_retry {
            self.file_backoff = Backoff::default();
        }
        // A folder that is empty may only be unmounted, and its files need not be read twice.
        known.retain(|_, gone| !pass.is_stopped() && (gone.has_failed || !offered.is_empty()));
        known
            .keys()
            .try_for_each(|gone| history.forget_input(name, gone))
    }

    fn take(&mut self, pass: Pass<'_>, input: &Input) -> Result<(), Refusal> {
        let intake = Intake {
            ledger: pass.ledger(),
            watch: pass.watch,
            input,
        };
        intake.take()?;
        (self.is_file_fault_known, self.reviewed) = (true, Reviewed::default());
        self.has_levels_ready = false;
        Ok(())
    }
}

fn discard(input: &Input) -> anyhow::Result<()> {
    let file = &input.file;
    fs::remove_file(file).with_context(|| format!("cannot remove {}", file.display()))
}

/// The files that there are, and how long each must have stayed the same.
fn list(pass: Pass<'_>) -> anyhow::Result<Option<(Vec<Input>, Duration)>> {
    let Source::Folder { folder, settle } = &pass.watch.source else {
        let waiting = records::waiting_folder_of(&pass.config.state, &pass.watch.name);
        records::prepare(&waiting)?;
        return Ok(Some((source::inputs(&waiting, true)?, Duration::ZERO)));
    };
    let listed = source::inputs(folder, false);
    pass.set_failure(listed.as_ref().err().map(|error| format!("{error:#}")))?;
    let settle = if pass.is_at_once {
        Duration::ZERO
    } else {
        *settle
    };
    Ok(listed.ok().map(|inputs| (inputs, settle)))
}
