//! Runs the watches, each on a thread of its own, once or until it is told to stop.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use tracing::{error, info};

use super::alerts::{self, Receiver};
use super::config::{Config, Watch};
use super::history::History;
use super::intake::{Intake, blind};
use crate::audit::Acceptance;
use crate::audit::tracking::{Ending, Tracked};
use crate::io::clock::now;
use crate::io::setting::parse_interval;
use crate::io::sink::{lock_folder, write_whole};
use crate::model::Time;
use crate::monitor::server::{self, Content};
use crate::report::monitor::{Status, StoredFinding};

/// How often a watch looks for input, and the outbox for alerts.
const TICK: Duration = Duration::from_millis(500);

/// The pause after the history could not be written, or an alert could not be delivered.
const RETRY: Duration = Duration::from_secs(3);

/// A watch that has been at one pass for this many seconds is checked for being overdue from outside.
const STUCK: u32 = 900;

/// The page's file is rewritten at least this often, so that the age which it shows is right.
const PAGE_EVERY: Duration = Duration::from_secs(60);

pub(crate) struct DaemonOptions {
    pub(crate) listen: SocketAddr,
    /// A file to keep the status page in.
    pub(crate) page: Option<PathBuf>,
    /// The seconds that the page covers.
    pub(crate) period: u32,
    pub(crate) time_limit: Option<Duration>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The history stays closed to other monitors for as long as the file lives.
fn open(config: &Config) -> anyhow::Result<(std::fs::File, History)> {
    let guard = lock_folder(&config.state)?;
    let history = History::open(&config.state)?;
    for watch in &config.watches {
        history.add_watch(&watch.name, Time(now()))?;
    }
    Ok((guard, history))
}

/// What the history says of the last `period` seconds.
pub(crate) fn status(config: &Config, period: u32) -> anyhow::Result<Status> {
    ensure!(
        History::exists(&config.state),
        "{} holds no history yet",
        config.state.display()
    );
    let history = History::open(&config.state)?;
    let mut status = Status::new(Time(now()), period, alerts::undelivered(config, &history)?);
    for watch in &config.watches {
        let mut found = history.status(&watch.name, period, status.now)?;
        found.every = watch.every;
        status.watches.push(found);
    }
    Ok(status)
}

/// Takes in what each source has, and delivers the alerts. Returns the findings that started or ended,
/// and the errors of the watches that could not store their runs.
pub(crate) fn run_once(
    config: &Config,
    stop: &AtomicBool,
) -> anyhow::Result<(Vec<StoredFinding>, Vec<anyhow::Error>)> {
    let (_guard, history) = open(config)?;
    let changes = Mutex::new(Vec::new());
    let work = |watch: &Watch| {
        let on_change = &|finding| lock(&changes).push(finding);
        let history = &History::open(&config.state)?;
        Intake {
            config,
            watch,
            history,
            on_change,
        }
        .take_all(true, stop)
    };
    let failures = thread::scope(|scope| {
        let threads = Vec::from_iter(
            config
                .watches
                .iter()
                .map(|watch| (watch, scope.spawn(|| work(watch)))),
        );
        let failure = |(watch, thread): (&Watch, thread::ScopedJoinHandle<'_, _>)| {
            let result = thread
                .join()
                .unwrap_or_else(|_| Err(anyhow::anyhow!("it has crashed")));
            result
                .with_context(|| format!("the watch {}", watch.name))
                .err()
        };
        threads.into_iter().filter_map(failure).collect()
    });
    for mut receiver in Receiver::all(config)? {
        receiver.deliver(config, &history)?;
    }
    Ok((std::mem::take(&mut lock(&changes)), failures))
}

/// Makes the open findings with this id normal, and returns them. A daemon may be running meanwhile.
pub(crate) fn accept(
    config: &Config,
    id: &str,
    acceptance: &Acceptance,
) -> anyhow::Result<Vec<StoredFinding>> {
    ensure!(
        History::exists(&config.state),
        "{} holds no history yet",
        config.state.display()
    );
    let history = &History::open(&config.state)?;
    let ended = Mutex::new(Vec::new());
    let on_change = &|finding| lock(&ended).push(finding);
    let now = Time(now());
    for watch in &config.watches {
        Intake {
            config,
            watch,
            history,
            on_change,
        }
        .change_findings(None, |open| {
            for open in open.iter_mut().filter(|open| open.tracked.finding.id == id) {
                history.accept(&watch.name, &open.tracked.finding, acceptance, now)?;
                open.tracked.end = Some((now, Ending::Accepted));
            }
            Ok(Vec::new())
        })?;
    }
    let ended = std::mem::take(&mut *lock(&ended));
    ensure!(
        !ended.is_empty(),
        "no open finding has the id {id}; `anyscope monitor FILE --status` lists them"
    );
    Ok(ended)
}

/// What the daemon's threads share.
struct Daemon {
    config: Config,
    period: u32,
    /// For each watch, when its present pass began.
    pass_started: Vec<AtomicU32>,
    /// By watch, why its runs cannot be stored. That cannot be stored either.
    storage_faults: Mutex<BTreeMap<String, StoredFinding>>,
    stop: Arc<AtomicBool>,
}

impl Content for Daemon {
    fn metrics(&self) -> anyhow::Result<String> {
        Ok(self.status(0)?.metrics())
    }

    fn page(&self, query: &str) -> Option<anyhow::Result<String>> {
        let period = query
            .split('&')
            .find_map(|pair| pair.strip_prefix("period="));
        let period = period.map_or(Ok(self.period), parse_interval).ok()?;
        Some(self.status(period).map(|status| status.html(true)))
    }
}

impl Daemon {
    fn status(&self, period: u32) -> anyhow::Result<Status> {
        let mut status = status(&self.config, period)?;
        for watch in &mut status.watches {
            watch
                .open
                .extend(lock(&self.storage_faults).get(&watch.name).cloned());
        }
        Ok(status)
    }

    fn is_over(&self) -> bool {
        self.stop.load(Ordering::Relaxed)
    }

    fn with_intake(
        &self,
        watch: &Watch,
        history: &History,
        work: impl FnOnce(Intake<'_>) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let config = &self.config;
        work(Intake {
            config,
            watch,
            history,
            on_change: &|finding| alerts::log(config, &finding),
        })
    }

    fn keep_watch(&self, index: usize, history: &History) {
        let watch = &self.config.watches[index];
        while !self.is_over() {
            self.pass_started[index].store(now(), Ordering::Relaxed);
            match self.with_intake(watch, history, |intake| intake.take_all(false, &self.stop)) {
                Ok(()) => drop(lock(&self.storage_faults).remove(&watch.name)),
                Err(error) => {
                    let finding = blind(
                        &format!("storage of {}", watch.name),
                        format!("runs cannot be stored: {error:#}"),
                    );
                    let fault = StoredFinding {
                        row: 0,
                        watch: watch.name.clone(),
                        first_run: None,
                        tracked: Tracked::new(finding, Time(now())),
                    };
                    lock(&self.storage_faults)
                        .entry(watch.name.clone())
                        .or_insert(fault);
                    thread::sleep(RETRY);
                }
            }
            thread::sleep(TICK);
        }
    }

    /// Announces the storage faults that have started or ended since `known`.
    fn announce_storage_faults(
        &self,
        known: &mut BTreeMap<String, StoredFinding>,
        receivers: &mut [Receiver],
    ) {
        let present = lock(&self.storage_faults).clone();
        let started = present
            .values()
            .filter(|fault| !known.contains_key(&fault.watch));
        let mut changes = Vec::from_iter(started.cloned());
        for (_, mut fault) in known.extract_if(.., |watch, _| !present.contains_key(watch)) {
            fault.tracked.end = Some((Time(now()), Ending::Resolved));
            changes.push(fault);
        }
        for fault in changes {
            alerts::log(&self.config, &fault);
            receivers
                .iter_mut()
                .for_each(|receiver| receiver.announce_unstored(&fault));
        }
        *known = present;
    }

    fn check_stuck_watches(&self, history: &History) -> anyhow::Result<()> {
        for (watch, started) in self.config.watches.iter().zip(&self.pass_started) {
            if now().saturating_sub(started.load(Ordering::Relaxed)) > STUCK {
                self.with_intake(watch, history, |intake| intake.check_sight(None))?;
            }
        }
        Ok(())
    }
}

/// Runs until the time limit has passed or `stop` is set. A run that is under way is dropped, and made
/// again after the next start.
pub(crate) fn run(
    config: Config,
    options: &DaemonOptions,
    stop: Arc<AtomicBool>,
) -> anyhow::Result<()> {
    let (_guard, history) = open(&config)?;
    let mut receivers = Receiver::all(&config)?;
    let daemon = Arc::new(Daemon {
        pass_started: config
            .watches
            .iter()
            .map(|_| AtomicU32::new(now()))
            .collect(),
        config,
        period: options.period,
        storage_faults: Mutex::default(),
        stop,
    });
    let address = server::start(options.listen, Arc::clone(&daemon) as _)?;
    info!("the status page is at http://{address}/, and the metrics at http://{address}/metrics");
    for index in 0..daemon.config.watches.len() {
        let history = History::open(&daemon.config.state)?;
        let daemon = Arc::clone(&daemon);
        thread::spawn(move || daemon.keep_watch(index, &history));
    }
    let start = Instant::now();
    let mut known_faults = BTreeMap::new();
    let mut page_written: Option<(Instant, i64)> = None;
    let mut last_error = None;
    loop {
        let is_over = daemon.is_over()
            || options
                .time_limit
                .is_some_and(|limit| start.elapsed() >= limit);
        daemon.announce_storage_faults(&mut known_faults, &mut receivers);
        let mut tend = || {
            for receiver in &mut receivers {
                receiver.deliver(&daemon.config, &history)?;
            }
            daemon.check_stuck_watches(&history)?;
            let version = history.version()?;
            let is_due = page_written.is_none_or(|(time, shown)| {
                shown != version && (is_over || time.elapsed() >= RETRY)
                    || time.elapsed() >= PAGE_EVERY
            });
            if let Some(page) = options.page.as_deref().filter(|_| is_due) {
                page_written = Some((Instant::now(), version));
                write_whole(
                    Some(page),
                    daemon.status(options.period)?.html(false).as_bytes(),
                )?;
            }
            anyhow::Ok(())
        };
        let failure = tend().err().map(|error| format!("{error:#}"));
        if let Some(failure) = failure.as_ref().filter(|_| failure != last_error) {
            error!("{failure}");
        }
        last_error = failure;
        if is_over {
            daemon.stop.store(true, Ordering::Relaxed);
            return Ok(());
        }
        thread::sleep(TICK);
    }
}
