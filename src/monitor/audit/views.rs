//! Reads from the history what a report or a view of the site shows, and no more.

use std::cmp::Reverse;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use super::config::{Config, NO_WATCH};
use super::history::History;
use super::levels::{self, Request};
use super::records::RunFiles;
use super::silences::Silences;
use super::trouble::{self, Cause, Trouble};
use crate::formats::observations;
use crate::model::{DAY, Standard, Time};
use crate::monitor::runner::lock;
use crate::monitor::server::Reply;
use crate::render::{self, Medium, Report, html};
use crate::report::monitor::{
    FindingHistory, KeptRun, MAX_ENDED_FINDINGS, PeriodChoice, Site, Status, StoredFinding,
    Subject, View, WatchStatus,
};
use crate::sla::{MAX_DAYS, Period, ServiceLevels};

/// A run with more compressed records than this would take a page too long to read.
const MAX_SHOWN_RUN_BYTES: u64 = 4 << 20;

const CACHED_LEVELS: usize = 4;

/// It is raised where the history cannot be used, so it is not stored.
pub(super) fn storage_fault(watch: &str, evidence: String, now: Time) -> StoredFinding {
    let trouble = Trouble::new(Cause::Storage, "", evidence);
    let (_, finding) = trouble::findings(watch, [&trouble]).remove(0);
    StoredFinding::unstored(watch, finding, now)
}

/// The last run and the open findings of each watch.
pub(super) fn present(config: &Config, history: &History, now: Time) -> anyhow::Result<Status> {
    let read = |name: &str| {
        let mut found = history.status(name, now)?;
        let silences = Silences::load(config, history, name, now, None)?;
        let roles = history.roles_for(name, &found.open)?;
        for open in &mut found.open {
            open.silence = silences.of(open.finding(), &roles);
        }
        anyhow::Ok(found)
    };
    let mut status = Status::new(now, history.outbox().count_waiting(&config.channels())?);
    for name in config.watch_names() {
        let found = read(name).unwrap_or_else(|error| WatchStatus {
            name: name.to_owned(),
            open: vec![storage_fault(
                name,
                format!("its history cannot be read: {error:#}"),
                now,
            )],
            ..WatchStatus::default()
        });
        let Some(watch) = config.watch(name) else {
            status.own_findings = found.open;
            continue;
        };
        let due = found.last_run.as_ref().zip(watch.allowance());
        let is_overdue = due.is_some_and(|(run, allowance)| now > run.time.plus(allowance));
        status.watches.push(WatchStatus {
            every: watch.every,
            is_overdue,
            ..found
        });
    }
    Ok(status)
}

/// What decides service levels: the standard, the period, and which tests the history has.
type LevelsKey = (Standard, Period, (u32, i64));

/// The last few that were worked out, since pages that are open ask again and again.
#[derive(Default)]
pub(super) struct LevelsCache(Mutex<Vec<(LevelsKey, Arc<ServiceLevels>)>>);

pub(super) struct Reading<'a> {
    config: &'a Config,
    history: &'a History,
    /// The seconds that a period has unless it is chosen.
    usual_period: u32,
    cache: &'a LevelsCache,
}

impl<'a> Reading<'a> {
    pub(super) fn new(
        config: &'a Config,
        history: &'a History,
        usual_period: u32,
        cache: &'a LevelsCache,
    ) -> Self {
        Self {
            config,
            history,
            usual_period,
            cache,
        }
    }

    /// Unless its ends are chosen, it stops with the last run and starts no sooner than the first.
    fn period(&self, choice: PeriodChoice, status: &Status) -> anyhow::Result<Option<Period>> {
        let last_runs = status
            .watches
            .iter()
            .filter_map(|watch| watch.last_run.as_ref());
        // A run's time is that of its middle.
        let last_test = self
            .history
            .span_of_tests()?
            .map(|(_, last)| last.min(status.now));
        let last = last_runs
            .map(|run| run.time)
            .chain(last_test)
            .max()
            .unwrap_or(status.now);
        let length = choice
            .seconds
            .unwrap_or(self.usual_period)
            .min(MAX_DAYS * DAY);
        let stop = match (choice.stop, choice.start) {
            (Some(stop), _) => stop,
            (None, Some(start)) if choice.seconds.is_some() => start.plus(length),
            _ => last.floor(60).plus(60),
        };
        let first = self.history.first_time()?.filter(|&first| first < stop);
        let start = choice
            .start
            .unwrap_or(stop.minus(length).max(first.unwrap_or(Time(0))));
        Ok(Period::new(start, stop).filter(|period| !period.is_too_long()))
    }

    fn levels(&self, standard: Standard, period: Period) -> anyhow::Result<Arc<ServiceLevels>> {
        let key = (
            standard,
            period,
            self.history.count_tests(&(period.start..Time(u32::MAX)))?,
        );
        if let Some((_, known)) = lock(&self.cache.0).iter().find(|(own, _)| *own == key) {
            return Ok(Arc::clone(known));
        }
        let levels = Arc::new(levels::assess(
            self.config,
            self.history,
            &Request::of(standard),
            period,
        )?);
        let mut cache = lock(&self.cache.0);
        cache.insert(0, (key, Arc::clone(&levels)));
        cache.truncate(CACHED_LEVELS);
        Ok(levels)
    }

    fn add_levels(&self, status: &mut Status, period: Period) {
        let levels = self.levels(Standard::Rssac047, period);
        status.levels = Some(levels.map_err(|error| format!("{error:#}")));
    }

    fn add_ended(
        &self,
        status: &mut Status,
        subject: &Subject,
        period: &Range<Time>,
    ) -> anyhow::Result<()> {
        let (is_wanted, most) = (subject.finding_filter(status), MAX_ENDED_FINDINGS + 1);
        // A finding of the monitor's own may have come and gone since the last run.
        let has_last_run = |watch: &WatchStatus| {
            watch
                .last_run
                .as_ref()
                .is_none_or(|run| run.time < period.end)
        };
        let end = if status.watches.iter().all(has_last_run) {
            Time(u32::MAX)
        } else {
            period.end
        };
        let readable = status
            .watches
            .iter()
            .filter(|watch| watch.open.iter().all(|open| open.row != 0));
        for watch in readable.map(|watch| watch.name.as_str()).chain([NO_WATCH]) {
            status.ended.extend(self.history.ended_findings(
                watch,
                &(period.start..end),
                &is_wanted,
                most,
            )?);
        }
        status
            .ended
            .sort_by_key(|one| Reverse(one.tracked.end.map(|(time, _)| time)));
        status.ended.truncate(most);
        Ok(())
    }

    /// Adds all that the report in one piece has of the usual period.
    pub(super) fn complete(&self, status: &mut Status) -> anyhow::Result<()> {
        let Some(period) = self.period(PeriodChoice::default(), status)? else {
            return Ok(());
        };
        let times = period.start..period.stop;
        for watch in &mut status.watches {
            self.history.add_spells(watch, None, &times)?;
            self.history.count_runs(watch, &times)?;
        }
        self.add_ended(status, &Subject::Overview, &times)?;
        self.add_levels(status, period);
        status.period = times;
        Ok(())
    }

    fn kept_run(&self, finding: &StoredFinding) -> Option<KeptRun> {
        let state = std::path::absolute(&self.config.state).ok()?;
        let number = finding.first_run?;
        let RunFiles {
            records, reference, ..
        } = RunFiles::of(&state, &finding.watch, number);
        let watch = self.config.watch(&finding.watch);
        let identity_name = watch.and_then(|watch| watch.references.identity_name.as_deref());
        let observations = if records.metadata().ok()?.len() > MAX_SHOWN_RUN_BYTES {
            Err(format!(
                "the run is too large. It is in {}",
                records.display()
            ))
        } else {
            let loaded = observations::read(std::slice::from_ref(&records), identity_name);
            loaded
                .map(|loaded| loaded.observations)
                .map_err(|error| error.to_string())
        };
        Some(KeptRun {
            number,
            records,
            reference,
            observations,
        })
    }

    fn finding(&self, id: &str, status: &Status) -> anyhow::Result<Option<FindingHistory>> {
        let open = status
            .open()
            .into_iter()
            .filter(|open| open.finding().id == id);
        let mut all = open
            .cloned()
            .chain(self.history.ended_with_id(id, MAX_ENDED_FINDINGS)?);
        let Some(latest) = all.next() else {
            return Ok(None);
        };
        Ok(Some(FindingHistory {
            run: self.kept_run(&latest),
            latest,
            others: all.collect(),
            configuration: std::path::absolute(&self.config.path)?,
            now: status.now,
        }))
    }

    /// Adds what a view has of its period.
    fn add_past(
        &self,
        subject: &Subject,
        status: &mut Status,
        period: Period,
    ) -> anyhow::Result<()> {
        let times = period.start..period.stop;
        match subject {
            Subject::Finding(_) => return Ok(()),
            Subject::ServiceLevels(standard) => {
                status.levels = Some(Ok(self.levels(*standard, period)?));
                return Ok(());
            }
            Subject::Search(_) => self.add_ended(status, subject, &(Time(0)..Time(u32::MAX)))?,
            _ => self.add_ended(status, subject, &times)?,
        }
        if let Subject::Zone(_) | Subject::Provider { .. } | Subject::Address(_) = subject {
            self.add_levels(status, period);
        }
        let (Subject::Address(address) | Subject::Node(address, _)) = *subject else {
            return Ok(());
        };
        for watch in status
            .watches
            .iter_mut()
            .filter(|watch| watch.services.contains_key(&address))
        {
            self.history.add_spells(watch, Some(address), &times)?;
            let nodes = watch
                .services
                .get_mut(&address)
                .into_iter()
                .flat_map(|one| &mut one.nodes);
            for node in
                nodes.filter(|node| matches!(subject, Subject::Node(_, name) if *name == node.name))
            {
                node.samples = self
                    .history
                    .samples(&watch.name, (address, node.id), &times)?;
            }
        }
        Ok(())
    }

    /// `status` has the present.
    pub(super) fn reply(&self, view: &View, mut status: Status) -> anyhow::Result<Reply> {
        let Some(period) = self.period(view.period, &status)? else {
            return Ok(Reply::BadRequest(format!(
                "A period must stop after it starts, and last at most {MAX_DAYS} days."
            )));
        };
        status.period = period.start..period.stop;
        self.add_past(&view.subject, &mut status, period)?;
        let finding = match &view.subject {
            Subject::Finding(id) => self.finding(id, &status)?,
            _ => None,
        };
        let site = Site {
            view,
            status: &status,
            finding: finding.as_ref(),
        };
        Ok(match site.absence() {
            Some(sentence) => Reply::NotFound(sentence),
            None if view.is_json => Reply::Json(render::json::render(&site)?),
            None => {
                let mut page = site.page(Medium::Browser);
                page.cut_tables(html::MAX_ROWS);
                Reply::Page(html::render_live(&page))
            }
        })
    }
}
