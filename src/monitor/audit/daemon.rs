//! Gives the runner the monitor's tasks: one for each watch and each receiver, and a few that serve all.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use reqwest::Url;
use tracing::{error, info, warn};

use super::alerts;
use super::commands::existing_history;
use super::config::Config;
use super::history::History;
use super::station::{Post, Station};
use super::views::{self, LevelsCache, Reading};
use crate::io::http;
use crate::io::sink::write_whole;
use crate::monitor::courier::Courier;
use crate::monitor::outbox::Channel;
use crate::monitor::receiver::{HttpReceiver, TIMEOUT};
use crate::monitor::runner::{Runner, TICK, Until, lock, system_clock};
use crate::monitor::server::{self, Content, Reply};
use crate::render::{Medium, Report, html};
use crate::report::monitor::{Status, StoredFinding, View};

/// The pause after the history could not be written.
const RETRY: Duration = Duration::from_secs(3);

/// The page's file is rewritten at least this often, so that the age which it shows is right.
const PAGE_EVERY: Duration = Duration::from_secs(60);

const HEARTBEAT_EVERY: Duration = Duration::from_secs(60);

pub(crate) struct DaemonOptions {
    pub(crate) listen: SocketAddr,
    /// A file to keep the status page in.
    pub(crate) page: Option<PathBuf>,
    /// The seconds that the page covers.
    pub(crate) period: u32,
    pub(crate) time_limit: Option<Duration>,
    /// The configuration is read again whenever this is set.
    pub(crate) reload: Arc<AtomicBool>,
}

/// What `--once` has done.
pub(crate) struct Round {
    /// The findings that alerted or ended.
    pub(crate) changes: Vec<StoredFinding>,
    /// Why some watches could not store their runs.
    pub(crate) failures: Vec<String>,
}

struct Daemon {
    station: Station,
    /// The seconds that the page covers.
    period: u32,
    levels: LevelsCache,
    /// By task, why its last step failed.
    failures: Mutex<BTreeMap<&'static str, String>>,
    /// The receivers that do not take what waits for them.
    failing: Mutex<BTreeSet<Channel>>,
}

impl Content for Daemon {
    fn metrics(&self) -> anyhow::Result<String> {
        let config = self.station.config();
        Ok(self
            .present(&config, &existing_history(&config)?)?
            .metrics())
    }

    fn page(&self, query: &[(String, String)]) -> anyhow::Result<Reply> {
        let view = match View::parse(query) {
            Ok(view) => view,
            Err(cause) => return Ok(Reply::BadRequest(cause)),
        };
        let config = self.station.config();
        let history = existing_history(&config)?;
        Reading::new(&config, &history, self.period, &self.levels)
            .reply(&view, self.present(&config, &history)?)
    }
}

impl Daemon {
    fn new(station: Station, period: u32) -> Arc<Self> {
        Arc::new(Self {
            station,
            period,
            levels: LevelsCache::default(),
            failures: Mutex::default(),
            failing: Mutex::default(),
        })
    }

    /// With the faults that the history could not take.
    fn present(&self, config: &Config, history: &History) -> anyhow::Result<Status> {
        let mut status = views::present(config, history, (self.station.clock)())?;
        for fault in self.station.storage_faults() {
            let mut watches = status.watches.iter_mut();
            if let Some(watch) = watches.find(|watch| watch.name == fault.watch) {
                watch.open.push(fault);
            }
        }
        Ok(status)
    }

    /// A history that cannot be read is reported by the tasks that need it.
    fn log_configuration_warnings(&self) {
        let config = self.station.config();
        let status = existing_history(&config).and_then(|history| self.present(&config, &history));
        for warning in status.iter().flat_map(|status| config.warnings(status)) {
            warn!("{warning}");
        }
    }

    fn page_in_one_piece(&self, history: &History) -> anyhow::Result<String> {
        let config = self.station.config();
        let mut status = self.present(&config, history)?;
        Reading::new(&config, history, self.period, &self.levels).complete(&mut status)?;
        let mut page = status.page(Medium::Browser);
        page.cut_tables(html::MAX_ROWS);
        Ok(html::render(&page))
    }

    /// Logs a task's failure unless it is the same as the last, and returns the pause before its next step.
    fn note(&self, task: &'static str, result: anyhow::Result<Duration>) -> Duration {
        let mut failures = lock(&self.failures);
        let earlier = failures.remove(task);
        result.unwrap_or_else(|error| {
            let failure = format!("{error:#}");
            if earlier.as_ref() != Some(&failure) {
                error!("{failure}");
            }
            failures.insert(task, failure);
            RETRY
        })
    }

    fn add_watch(self: &Arc<Self>, runner: &mut Runner, name: String, is_at_once: bool) {
        let (daemon, mut post) = (Arc::clone(self), Post::default());
        runner.add_work(move |stop| {
            let is_stored = daemon.station.pass(&name, &mut post, stop, is_at_once);
            Ok(if is_stored { TICK } else { RETRY })
        });
    }

    /// The tasks that `--once` has too.
    fn add_upkeep_and_deliveries(self: &Arc<Self>, runner: &mut Runner) -> anyhow::Result<()> {
        let state = &self.station.config().state;
        let (daemon, history, mut reviewed) =
            (Arc::clone(self), History::open(state)?, BTreeMap::new());
        runner.add_work(move |_| {
            let result = daemon.station.tend(&history, &mut reviewed);
            Ok(daemon.note("upkeep", result.map(|()| TICK)))
        });
        for channel in Channel::ALL {
            let (daemon, history, mut courier) = (Arc::clone(self), History::open(state)?, None);
            runner.add_delivery(move || {
                daemon.note(
                    channel.title(),
                    daemon.deliver(channel, &mut courier, &history),
                )
            });
        }
        Ok(())
    }

    /// `courier` is kept with the settings that it was made for, since a reload may change them.
    fn deliver(
        &self,
        channel: Channel,
        courier: &mut Option<((Url, bool), Courier)>,
        history: &History,
    ) -> anyhow::Result<Duration> {
        let config = self.station.config();
        let Some(url) = config.url_of(channel) else {
            lock(&self.failing).remove(&channel);
            return Ok(TICK);
        };
        let settings = (url.clone(), config.summarise);
        let (_, courier) = match courier.take().filter(|(own, _)| *own == settings) {
            Some(known) => courier.insert(known),
            None => {
                let receiver = Box::new(HttpReceiver::new(channel, url.clone())?);
                let clock = Arc::clone(&self.station.clock);
                courier.insert((
                    settings,
                    Courier::new(channel, receiver, clock, config.summarise),
                ))
            }
        };
        let pause = self.station.deliver(courier, history)?;
        let mut failing = lock(&self.failing);
        failing.remove(&channel);
        failing.extend(courier.is_failing.then_some(channel));
        Ok(pause)
    }

    /// The heartbeat stops while the monitor could not page anybody. Returns the pause before the next.
    fn beat(&self) -> Duration {
        let is_fit = lock(&self.failures).keys().all(|task| *task == "page")
            && lock(&self.failing).is_empty()
            && self.station.storage_faults().is_empty();
        let config = self.station.config();
        let Some(url) = config.heartbeat.as_ref().filter(|_| is_fit) else {
            return TICK;
        };
        let reply = http::client(url, TIMEOUT).and_then(|client| client.get(url.clone()).send());
        if let Err(error) = reply.and_then(|reply| reply.error_for_status()) {
            warn!(
                "the heartbeat failed: {:#}",
                anyhow::Error::from(error.without_url())
            );
        }
        HEARTBEAT_EVERY
    }

    /// The page is rewritten when the history has changed, and one last time at the end.
    fn add_page(self: &Arc<Self>, runner: &mut Runner, page: PathBuf) -> anyhow::Result<()> {
        let (daemon, history) = (
            Arc::clone(self),
            History::open(&self.station.config().state)?,
        );
        let mut written: Option<(Instant, i64)> = None;
        runner.add_delivery(move || {
            let mut write = || {
                let version = history.version()?;
                if written
                    .is_some_and(|(time, shown)| shown == version && time.elapsed() < PAGE_EVERY)
                {
                    return Ok(TICK);
                }
                written = Some((Instant::now(), version));
                write_whole(Some(&page), daemon.page_in_one_piece(&history)?.as_bytes())?;
                Ok(RETRY)
            };
            daemon.note("page", write())
        });
        Ok(())
    }
}

/// Takes in what each source has, and delivers the alerts.
pub(crate) fn run_once(config: Arc<Config>, stop: Arc<AtomicBool>) -> anyhow::Result<Round> {
    let changes = Arc::new(Mutex::new(Vec::new()));
    let collected = Arc::clone(&changes);
    let collect = move |_: &Config, finding| lock(&collected).push(finding);
    let daemon = Daemon::new(
        Station::open(Arc::clone(&config), system_clock(), collect)?,
        0,
    );
    let mut runner = Runner::new(Until::Once, Arc::clone(&stop));
    daemon.add_upkeep_and_deliveries(&mut runner)?;
    for watch in &config.watches {
        daemon.add_watch(&mut runner, watch.name.clone(), true);
    }
    runner.run(|_| ())?;
    if !stop.load(Ordering::Relaxed) {
        daemon.beat();
    }
    let faults = daemon.station.storage_faults().into_iter();
    let faults =
        faults.map(|fault| format!("the watch {}: {}", fault.watch, fault.finding().evidence[0]));
    Ok(Round {
        changes: std::mem::take(&mut lock(&changes)),
        failures: faults
            .chain(lock(&daemon.failures).values().cloned())
            .collect(),
    })
}

/// Runs until the time limit has passed or `stop` is set. A measurement that is under way is dropped, and
/// made again after the next start.
pub(crate) fn run(
    config: Arc<Config>,
    options: &DaemonOptions,
    stop: Arc<AtomicBool>,
) -> anyhow::Result<()> {
    let log = |config: &Config, finding| alerts::log(config, &finding);
    let daemon = Daemon::new(Station::open(config, system_clock(), log)?, options.period);
    let address = server::start(options.listen, Arc::clone(&daemon) as _)?;
    info!("the status page is at http://{address}/, and the metrics at http://{address}/metrics");
    daemon.log_configuration_warnings();
    let mut runner = Runner::new(
        options
            .time_limit
            .map_or(Until::Stopped, Until::Interrupted),
        stop,
    );
    daemon.add_upkeep_and_deliveries(&mut runner)?;
    if let Some(page) = &options.page {
        daemon.add_page(&mut runner, page.clone())?;
    }
    let (own, mut is_first) = (Arc::clone(&daemon), true);
    // The first beat waits until the other tasks have shown whether they work.
    runner.add_work(move |_| {
        Ok(if std::mem::take(&mut is_first) {
            2 * TICK
        } else {
            own.beat()
        })
    });
    // The task of a watch that has been removed idles, and takes its work up again if the name returns.
    let mut started = BTreeSet::new();
    runner.run(|runner| {
        if options.reload.swap(false, Ordering::Relaxed) {
            let read = Config::read(&daemon.station.config().path);
            daemon.station.reload(read.map_err(Into::into));
            daemon.log_configuration_warnings();
        }
        for watch in &daemon.station.config().watches {
            if started.insert(watch.name.clone()) {
                daemon.add_watch(runner, watch.name.clone(), false);
            }
        }
    })
}
