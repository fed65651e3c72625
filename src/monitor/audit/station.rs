//! What the tasks of a running monitor share, and its care for the trouble that no watch can report itself.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{anyhow, ensure};
use percent_encoding::percent_decode_str;
use rusqlite::Connection;
use tracing::info;

use super::alerts;
use super::config::{Config, NO_WATCH};
use super::history::History;
use super::ledger::{Ledger, Reviewed};
use super::records;
use super::trouble::{Cause, Trouble};
use super::views;
use super::watcher::{Pass, Watcher};
use crate::audit::tracking::Ending;
use crate::io::sink::lock_folder;
use crate::monitor::alert::Alert;
use crate::monitor::courier::Courier;
use crate::monitor::outbox::{self, Outbox};
use crate::monitor::runner::{Clock, lock};
use crate::report::monitor::StoredFinding;

/// A watch that has been at one pass for this long is checked for being overdue from outside.
const STUCK: Duration = Duration::from_secs(900);

/// An empty file whose name starts so shows that the receivers were told that a watch cannot store its runs.
/// A full disk still has room for that.
const UNSTORED: &str = "unstored-";

type OnChange = Box<dyn Fn(&Config, StoredFinding) + Send + Sync>;

pub(super) struct Station {
    config: Mutex<Arc<Config>>,
    pub(super) clock: Clock,
    on_change: OnChange,
    /// The alerts that the history could not take.
    emergency_outbox: Mutex<Connection>,
    /// By watch, why its runs cannot be stored.
    storage_faults: Mutex<BTreeMap<String, StoredFinding>>,
    /// For each watch that is at work, when its pass began.
    busy_since: Mutex<BTreeMap<String, Instant>>,
    /// Why the configuration was not reloaded.
    reload_fault: Mutex<Option<String>>,
    /// It keeps other monitors out of the state folder.
    _guard: File,
}

/// What the task of one watch keeps from one pass to the next.
#[derive(Default)]
pub(super) struct Post {
    history: Option<History>,
    watcher: Watcher,
    /// The configuration that the watcher knows.
    config: Option<Arc<Config>>,
}

fn marker(state: &Path, watch: &str) -> PathBuf {
    state.join(format!("{UNSTORED}{}", records::as_file_name(watch)))
}

impl Station {
    /// `on_change` hears of each finding that alerts or ends.
    pub(super) fn open(
        config: Arc<Config>,
        clock: Clock,
        on_change: impl Fn(&Config, StoredFinding) + Send + Sync + 'static,
    ) -> anyhow::Result<Self> {
        // At the very first start, a file that no watch can do without is a mistake in the configuration.
        let faults: Option<Vec<_>> = config
            .watches
            .iter()
            .map(|one| one.file_fault.as_ref())
            .collect();
        if let Some([first, ..]) = faults
            .as_deref()
            .filter(|_| !History::exists(&config.state))
        {
            return Err((*first).clone().into());
        }
        let guard = lock_folder(&config.state)?;
        History::open(&config.state)?.add_watch(NO_WATCH, clock())?;
        Ok(Self {
            config: Mutex::new(config),
            clock,
            on_change: Box::new(on_change),
            emergency_outbox: Mutex::new(outbox::open(Path::new(":memory:"))?),
            storage_faults: Mutex::default(),
            busy_since: Mutex::default(),
            reload_fault: Mutex::default(),
            _guard: guard,
        })
    }

    pub(super) fn config(&self) -> Arc<Config> {
        Arc::clone(&lock(&self.config))
    }

    pub(super) fn storage_faults(&self) -> Vec<StoredFinding> {
        lock(&self.storage_faults).values().cloned().collect()
    }

    pub(super) fn stuck_watches(&self) -> Vec<String> {
        let mut all = lock(&self.busy_since).clone();
        all.retain(|_, since| since.elapsed() > STUCK);
        all.into_keys().collect()
    }

    /// Takes on a new configuration, or keeps the old one and says why.
    pub(super) fn reload(&self, read: anyhow::Result<Config>) {
        let old = self.config();
        let checked = read.and_then(|new| {
            let is_same_daemon = (&new.state, new.listen) == (&old.state, old.listen);
            ensure!(
                is_same_daemon,
                "state and listen change only with a restart"
            );
            let mut faults = new.watches.iter().filter_map(|watch| {
                let was_sound = old
                    .watch(&watch.name)
                    .is_none_or(|old| old.file_fault.is_none());
                watch.file_fault.clone().filter(|_| was_sound)
            });
            faults.next().map_or(Ok(()), Err)?;
            Ok(new)
        });
        *lock(&self.reload_fault) = checked.as_ref().err().map(|error| format!("{error:#}"));
        if let Ok(new) = checked {
            info!("{} was reloaded", new.path.display());
            *lock(&self.config) = Arc::new(new);
        }
    }

    /// Lets a watch do its work, if the configuration has it. Returns whether all of that could be stored.
    pub(super) fn pass(
        &self,
        name: &str,
        post: &mut Post,
        stop: &AtomicBool,
        is_at_once: bool,
    ) -> bool {
        let config = self.config();
        let Some(watch) = config.watch(name) else {
            return true;
        };
        let known = post.config.replace(Arc::clone(&config));
        if known.is_some_and(|known| !Arc::ptr_eq(&known, &config)) {
            post.watcher = Watcher::default();
        }
        lock(&self.busy_since).insert(name.to_owned(), Instant::now());
        let work = AssertUnwindSafe(|| {
            // SQLite would go on writing to a file that nobody can open any more.
            ensure!(
                History::exists(&config.state),
                "the history in {} is gone",
                config.state.display()
            );
            let history = post
                .history
                .take()
                .map_or_else(|| History::open(&config.state), Ok)?;
            post.watcher.pass(Pass {
                config: &config,
                watch,
                history: &history,
                clock: &self.clock,
                on_change: &|finding| (self.on_change)(&config, finding),
                stop,
                is_at_once,
            })?;
            self.end_storage_fault(name, &history)?;
            post.history = Some(history);
            Ok(())
        });
        let result = catch_unwind(work).unwrap_or_else(|_| Err(anyhow!("the watch has crashed")));
        lock(&self.busy_since).remove(name);
        result
            .map_err(|error| self.raise_storage_fault(name, &error))
            .is_ok()
    }

    fn storage_fault(&self, watch: &str, evidence: String) -> StoredFinding {
        views::storage_fault(watch, evidence, (self.clock)())
    }

    fn raise_storage_fault(&self, watch: &str, error: &anyhow::Error) {
        let config = self.config();
        let fault = self.storage_fault(watch, format!("runs cannot be stored: {error:#}"));
        if lock(&self.storage_faults).contains_key(watch) {
            return;
        }
        lock(&self.storage_faults).insert(watch.to_owned(), fault.clone());
        File::create(marker(&config.state, watch)).ok();
        if fault.finding().severity >= config.notify {
            let alert = alerts::of(&config, &fault, &BTreeMap::new());
            let database = lock(&self.emergency_outbox);
            Outbox(&database)
                .fire(&config.channels(), &alert, true)
                .ok();
        }
        (self.on_change)(&config, fault);
    }

    /// The fault may have been raised before a restart.
    fn end_storage_fault(&self, watch: &str, history: &History) -> anyhow::Result<()> {
        let config = self.config();
        let marker = marker(&config.state, watch);
        let known = lock(&self.storage_faults).get(watch).cloned();
        let earlier = || {
            marker
                .exists()
                .then(|| self.storage_fault(watch, "runs could not be stored".into()))
        };
        let Some(mut fault) = known.or_else(earlier) else {
            return Ok(());
        };
        fault.tracked.end_as(Ending::Resolved, (self.clock)());
        let alert = alerts::of(&config, &fault, &BTreeMap::new());
        for channel in config
            .channels()
            .into_iter()
            .filter(|_| alert.severity >= config.notify)
        {
            history.outbox().queue(channel, &alert)?;
        }
        Outbox(&lock(&self.emergency_outbox)).forget(&alert)?;
        fs::remove_file(&marker).ok();
        lock(&self.storage_faults).remove(watch);
        (self.on_change)(&config, fault);
        Ok(())
    }

    /// Closes the findings of the watches that are gone, and reports the trouble of the monitor as a whole.
    /// `reviewed` is kept from call to call, by watch.
    pub(super) fn tend(
        &self,
        history: &History,
        reviewed: &mut BTreeMap<String, Reviewed>,
    ) -> anyhow::Result<()> {
        let (config, now) = (&*self.config(), (self.clock)());
        let on_change = &|finding| (self.on_change)(config, finding);
        let ledger = Ledger {
            config,
            history,
            watch: NO_WATCH,
            now,
            on_change,
        };
        let is_gone = |watch: &String| watch != NO_WATCH && config.watch(watch).is_none();
        let with_findings = history.watches_with_open_findings()?;
        for watch in with_findings.iter().filter(|watch| is_gone(watch)) {
            Ledger { watch, ..ledger }.change(None, |open| {
                open.iter_mut()
                    .for_each(|open| open.tracked.end_as(Ending::Unwatched, now));
                Ok(Vec::new())
            })?;
        }
        let marked = fs::read_dir(&config.state)
            .into_iter()
            .flatten()
            .flatten()
            .filter_map(|entry| {
                let name = entry.file_name().into_string().ok()?;
                Some(
                    percent_decode_str(name.strip_prefix(UNSTORED)?)
                        .decode_utf8_lossy()
                        .into_owned(),
                )
            });
        for watch in marked.filter(is_gone) {
            self.end_storage_fault(&watch, history)?;
        }
        for watch in &self.stuck_watches() {
            let ledger = Ledger { watch, ..ledger };
            ledger.review(
                ledger.troubles(true)?,
                reviewed.entry(watch.clone()).or_default(),
            )?;
        }
        ledger.review(
            self.own_troubles(history)?,
            reviewed.entry(NO_WATCH.to_owned()).or_default(),
        )
    }

    fn own_troubles(&self, history: &History) -> anyhow::Result<Vec<Trouble>> {
        let mut troubles = Vec::new();
        if let Some(fault) = &*lock(&self.reload_fault) {
            let evidence = format!(
                "the configuration was not reloaded, and the old one stays in force: {fault}"
            );
            troubles.push(Trouble::new(Cause::Configuration, "", evidence));
        }
        for channel in self.config().channels() {
            let refused = history.outbox().refused(channel, (self.clock)())?;
            // A receiver that refuses this very finding must not make it grow.
            for alert in refused.iter().filter(|alert| alert.watch != NO_WATCH) {
                let (title, severity, Alert { id, watch, .. }) =
                    (channel.title(), alert.severity.name(), alert);
                let kind = alert.labels.get("kind").map_or("finding", String::as_str);
                let evidence = format!(
                    "{title} has refused an alert about the {severity} {kind} (watch {watch}, id {id})"
                );
                troubles.push(Trouble::new(Cause::Receiver, &alert.id, evidence));
            }
        }
        Ok(troubles)
    }

    /// Returns the pause before the next attempt.
    pub(super) fn deliver(
        &self,
        courier: &mut Courier,
        history: &History,
    ) -> anyhow::Result<Duration> {
        let database = lock(&self.emergency_outbox);
        // The end of a storage fault waits in the history, and must not overtake its start.
        if Outbox(&database).count_waiting(&[courier.channel])? > 0 {
            let pause = courier.deliver_from_memory(Outbox(&database));
            if courier.is_down {
                return pause;
            }
        }
        drop(database);
        courier.deliver(history.outbox())
    }
}
