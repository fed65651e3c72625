//! Runs a catchment round on agents that stand at the nodes.
//!
//! First every agent starts a collector. Then one agent sends the pings, as a series of jobs. At
//! the end all jobs are cancelled, and the collectors send the replies that they still hold.

use std::collections::{HashSet, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use tokio::time::{Instant, sleep};
use tracing::{debug, info, warn};

use super::broker::Broker;
use super::coordinator::{self, KnownAgent, issue, new_run_name};
use super::message::{Job, Status};
use super::progress::Progress;
use super::results::ResultReader;
use super::task::{CatchmentCollect, CatchmentPing, Task};
use crate::formats::catchment::collector_file::read_reply;
use crate::io::clock::now;
use crate::io::sink::Sink;
use crate::model::{Block, Echo, Hitlist, Mark, plural, some_of};

/// This many IPv6 addresses fit in the megabyte that a broker takes by default.
const TARGETS_PER_JOB: usize = 20_000;

/// How many jobs may be queued at the pinging agent. A queue keeps it from idling, and a short one
/// makes it stop soon if the coordinator dies.
const MAX_QUEUED_JOBS: usize = 4;

/// How long agents get to start collecting, and at the end to send their last replies.
const AGENT_TIMEOUT: Duration = Duration::from_secs(30);

/// At the end, that time is granted up to this many times, as long as replies keep coming.
const MAX_FINAL_WAITS: usize = 20;

/// How long a reply may take from a collector to the coordinator.
const DELIVERY_TIME: Duration = Duration::from_secs(3);

/// A job lives this many times as long as it should take.
const LIFETIME_FACTOR: f64 = 3.0;

/// These seconds are added to that.
const LIFETIME_MARGIN: f64 = 120.0;

const POLL: Duration = Duration::from_millis(100);

/// Given an attempt's number from 1, and the blocks that have answered so far, it returns the
/// addresses to ping, in order.
pub(crate) type ChooseTargets<'a> = dyn Fn(u8, &HashSet<Block>) -> Vec<IpAddr> + 'a;

pub(crate) struct RoundOptions<'a> {
    /// The number that tells this round's replies from those of others.
    pub(crate) round: u32,
    /// The measurement addresses, inside the anycast prefix.
    pub(crate) sources: Vec<IpAddr>,
    /// The agents that collect. An empty list means all that have these sources.
    pub(crate) collectors: Vec<String>,
    /// The agent that pings. By default it is the first collector.
    pub(crate) pinger: Option<String>,
    pub(crate) hitlist: &'a Hitlist,
    pub(crate) choose_targets: &'a ChooseTargets<'a>,
    /// How many of a silent block's addresses to try.
    pub(crate) attempts: u8,
    /// How long to wait for replies after each attempt's last ping.
    pub(crate) wait: Duration,
    /// Packets a second.
    pub(crate) rate: f64,
    /// The key that was derived for this round.
    pub(crate) key: Option<Vec<u8>>,
    /// The page that every ping names.
    pub(crate) url: String,
}

pub(crate) struct RoundSummary {
    pub(crate) answered_blocks: usize,
    pub(crate) end: RoundEnd,
}

/// How a round ended. In every case the sink has the replies that came until then.
pub(crate) enum RoundEnd {
    Finished,
    /// The caller's stop signal came.
    Stopped,
    Failed(anyhow::Error),
}

/// Runs a round until it is over or `stop` is ready, and writes all nodes' replies to the sink.
pub(crate) async fn run_round(
    broker: &Broker,
    options: &RoundOptions<'_>,
    sink: &mut Sink,
    progress: &mut impl Progress,
    stop: impl Future<Output = anyhow::Result<()>>,
) -> anyhow::Result<RoundSummary> {
    let mut round = Round::start(broker, options, sink).await?;
    let end = tokio::select! {
        result = stop => result.map(|()| RoundEnd::Stopped),
        result = round.measure(progress) => result.map(|()| RoundEnd::Finished),
    };
    progress.finish();
    round.cancel_jobs().await;
    round.take_last_replies().await?;
    Ok(RoundSummary {
        answered_blocks: round.answered.len(),
        end: end.unwrap_or_else(RoundEnd::Failed),
    })
}

/// The agents that are to collect. It is an error if one of them cannot, because a map that lacks
/// a node is wrong.
fn choose_collectors(
    options: &RoundOptions<'_>,
    known: &[KnownAgent],
) -> anyhow::Result<Vec<String>> {
    let sources = &options.sources;
    let has_sources = |agent: &KnownAgent| {
        let own = &agent.presence.anycast_sources;
        sources.iter().all(|source| own.contains(source))
    };
    let mut names = options.collectors.clone();
    if names.is_empty() {
        let able = known.iter().filter(|agent| has_sources(agent));
        names.extend(able.map(|agent| agent.name.clone()));
    }
    ensure!(
        !names.is_empty(),
        "no agent was started with --anycast-source {}",
        some_of(sources, 2)
    );
    for name in names.iter().chain(&options.pinger) {
        let agent = known
            .iter()
            .find(|agent| agent.name == *name && agent.is_online());
        let agent = agent.with_context(|| {
            format!(
                "the agent {name} is away, and nothing was sent; if its node is out of \
                 service, name the others with --agents"
            )
        })?;
        ensure!(
            has_sources(agent),
            "the agent {name} was not started with --anycast-source {}",
            some_of(sources, 2)
        );
    }
    Ok(names)
}

/// The lifetime of a job that should take this many seconds.
fn lifetime(seconds: f64) -> u32 {
    (LIFETIME_FACTOR * seconds + LIFETIME_MARGIN) as u32
}

/// A job of pings that was issued and has not ended.
struct PingJob {
    job: Job,
    results: ResultReader,
    targets: usize,
}

struct Round<'a> {
    options: &'a RoundOptions<'a>,
    broker: &'a Broker,
    sink: &'a mut Sink,
    collect_job: Job,
    /// The results of the collectors' job.
    replies: ResultReader,
    answered: HashSet<Block>,
    pinger: String,
    /// The rate that was asked for, or the pinger's own limit if that is lower.
    rate: f64,
    /// The oldest job is first.
    queued: VecDeque<PingJob>,
    ping_jobs_issued: usize,
    broker_is_away: bool,
}

impl<'a> Round<'a> {
    /// Issues the collectors' job.
    async fn start(
        broker: &'a Broker,
        options: &'a RoundOptions<'a>,
        sink: &'a mut Sink,
    ) -> anyhow::Result<Self> {
        let known = coordinator::agents(broker).await?;
        let collectors = choose_collectors(options, &known)?;
        let pinger = options.pinger.as_ref().unwrap_or(&collectors[0]).clone();
        let limit = known
            .iter()
            .find(|agent| agent.name == pinger)
            .and_then(|agent| agent.presence.rate);
        let rate = options.rate.min(limit.unwrap_or(options.rate));
        if rate < options.rate {
            warn!("{pinger} sends at most {rate} packets a second, by its own --rate");
        }
        let pings: usize = (0..options.attempts.into())
            .map(|rank| options.hitlist.targets(rank).count())
            .sum();
        let seconds =
            pings as f64 / rate + f64::from(options.attempts) * options.wait.as_secs_f64();
        let task = Task::CatchmentCollect(CatchmentCollect {
            sources: options.sources.clone(),
        });
        let name = new_run_name()?;
        info!("{name}: collecting at {}", some_of(&collectors, 10));
        let collect_job = Job::new(name, collectors, now(), lifetime(seconds), Some(&task))?;
        let replies = issue(broker, &collect_job).await?;
        Ok(Self {
            options,
            broker,
            sink,
            collect_job,
            replies,
            answered: HashSet::new(),
            pinger,
            rate,
            queued: VecDeque::new(),
            ping_jobs_issued: 0,
            broker_is_away: false,
        })
    }

    /// Writes what the collectors have sent, for up to a second. It is no error if the broker is
    /// away, because the collectors keep their replies until it is back.
    async fn take_replies(&mut self) -> anyhow::Result<()> {
        let start = Instant::now();
        while start.elapsed() < 10 * POLL {
            let next = self.replies.next(self.broker).await;
            if let Err(error) = &next
                && !self.broker_is_away
            {
                warn!("{error:#}; waiting");
            }
            self.broker_is_away = next.is_err();
            let Ok(Some(lines)) = next else {
                sleep(POLL).await;
                break;
            };
            ensure!(self.sink.write(&lines)?, "the output was closed");
            for line in lines.split(|&byte| byte == b'\n') {
                if let Ok(Echo {
                    from,
                    mark: Mark::Stamped(stamp),
                    ..
                }) = read_reply(line)
                    && stamp.round == self.options.round
                    && stamp.target == from
                {
                    self.answered.insert(Block::of(from));
                }
            }
        }
        Ok(())
    }

    /// Takes replies until no collector is pending or the time is up. Returns the pending ones.
    async fn wait_for_collectors(
        &mut self,
        time: Duration,
        is_pending: impl Fn(&ResultReader, &str) -> bool,
    ) -> anyhow::Result<Vec<String>> {
        let start = Instant::now();
        loop {
            let mut pending = self.collect_job.agents.clone();
            pending.retain(|agent| is_pending(&self.replies, agent));
            if pending.is_empty() || start.elapsed() >= time {
                return Ok(pending);
            }
            self.take_replies().await?;
        }
    }

    /// Waits until every collector listens, and then makes the attempts.
    async fn measure(&mut self, progress: &mut impl Progress) -> anyhow::Result<()> {
        let is_silent = |replies: &ResultReader, agent: &str| !replies.has_heard_from(agent);
        let silent = self.wait_for_collectors(AGENT_TIMEOUT, is_silent).await?;
        ensure!(
            silent.is_empty(),
            "no collector started at {}, and nothing was sent",
            some_of(silent, 10)
        );
        for (agent, delivery) in &self.replies.agents {
            if let Some(outcome) = &delivery.outcome {
                bail!(
                    "{agent} cannot collect, and nothing was sent: {}",
                    outcome.reason()
                );
            }
        }
        debug!("every collector is listening");
        for attempt in 1..=self.options.attempts {
            let targets = (self.options.choose_targets)(attempt, &self.answered);
            if targets.is_empty() {
                break;
            }
            info!(
                "attempt {attempt}: {} from {}",
                plural(targets.len(), "ping"),
                self.pinger
            );
            self.ping(&targets, progress).await?;
            let mut wait = self.options.wait;
            if attempt < self.options.attempts {
                // The next attempt must know which blocks have answered.
                wait += DELIVERY_TIME;
            }
            self.wait_for_collectors(wait, |_, _| true).await?;
            debug!("{} answered so far", plural(self.answered.len(), "block"));
        }
        Ok(())
    }

    /// Has the pinger send one attempt's pings, and takes replies meanwhile.
    async fn ping(
        &mut self,
        targets: &[IpAddr],
        progress: &mut impl Progress,
    ) -> anyhow::Result<()> {
        progress.start(targets.len())?;
        // A job may have to wait for a full queue before its turn.
        let queued_pings = MAX_QUEUED_JOBS * targets.len().min(TARGETS_PER_JOB);
        let job_lifetime = lifetime(queued_pings as f64 / self.rate);
        let mut slices = targets.chunks(TARGETS_PER_JOB).peekable();
        let mut done = 0;
        while slices.peek().is_some() || !self.queued.is_empty() {
            ensure!(
                now() < self.collect_job.expires(),
                "the collectors' time ran out before the pings were sent"
            );
            if let Some(slice) = slices.peek()
                && self.queued.len() < MAX_QUEUED_JOBS
            {
                let job = self.ping_job(slice, job_lifetime)?;
                match issue(self.broker, &job).await {
                    Ok(results) => {
                        self.queued.push_back(PingJob {
                            job,
                            results,
                            targets: slice.len(),
                        });
                        self.ping_jobs_issued += 1;
                        slices.next();
                    }
                    Err(error) if self.ping_jobs_issued == 0 => return Err(error),
                    // Earlier jobs were accepted, so the broker is probably away for a while.
                    Err(_) => self.take_replies().await?,
                }
                continue;
            }
            self.take_replies().await?;
            while let Some(targets) = self.pop_ended_job(progress).await? {
                done += targets;
                progress.set_done(done);
            }
        }
        progress.finish();
        Ok(())
    }

    fn ping_job(&self, targets: &[IpAddr], lifetime: u32) -> serde_json::Result<Job> {
        let task = Task::CatchmentPing(CatchmentPing {
            sources: self.options.sources.clone(),
            round: self.options.round,
            rate: self.rate,
            key: self.options.key.clone(),
            url: self.options.url.clone(),
            targets: targets.to_vec(),
        });
        let name = format!("{}-{:06}", self.collect_job.id, self.ping_jobs_issued);
        let agents = vec![self.pinger.clone()];
        Job::new(name, agents, now(), lifetime, Some(&task))
    }

    /// If the oldest job of pings has ended, removes it and returns its number of targets.
    async fn pop_ended_job(&mut self, progress: &impl Progress) -> anyhow::Result<Option<usize>> {
        let Some(oldest) = self.queued.front_mut() else {
            return Ok(None);
        };
        // If the broker is away, `take_replies` says so.
        oldest.results.next(self.broker).await.ok();
        let pinger = &self.pinger;
        let Some(outcome) = oldest.results.outcome(pinger) else {
            ensure!(now() <= oldest.job.expires(), "{pinger} stopped pinging");
            return Ok(None);
        };
        match outcome.status {
            Status::Done => {}
            Status::Refused => progress.suspend(|| warn!("{pinger}: {}", outcome.reason())),
            Status::Failed => bail!("{pinger}: {}", outcome.reason()),
        }
        Ok(self.queued.pop_front().map(|ended| ended.targets))
    }

    async fn cancel_jobs(&self) {
        let ping_jobs = self.queued.iter().map(|queued| &queued.job);
        for job in ping_jobs.chain([&self.collect_job]) {
            if let Err(error) = issue(self.broker, &job.cancellation()).await {
                warn!("{error:#}; the agents go on until {} expires", job.id);
            }
        }
    }

    /// Takes replies until every collector has ended, or a whole wait brings no new record.
    async fn take_last_replies(&mut self) -> anyhow::Result<()> {
        let is_running = |replies: &ResultReader, agent: &str| {
            replies.has_heard_from(agent) && replies.outcome(agent).is_none()
        };
        let mut records_before = None;
        for _ in 0..MAX_FINAL_WAITS {
            let running = self.wait_for_collectors(AGENT_TIMEOUT, is_running).await?;
            if running.is_empty() {
                break;
            }
            if records_before == Some(self.replies.records) {
                warn!(
                    "{} did not deliver all replies; `fleet results {}` gets any that come later",
                    some_of(running, 10),
                    self.collect_job.id
                );
                break;
            }
            records_before = Some(self.replies.records);
        }
        Ok(())
    }
}
