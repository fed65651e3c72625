//! The course of a round on a fleet: collectors first, then the pings, then the late replies.

use std::collections::{HashSet, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use anyhow::{bail, ensure};
use tokio::time::{Instant, sleep};

use super::Arguments;
use crate::cli::catchment::ping::progress_bar;
use crate::cli::fleet::run_name;
use crate::cli::{tell, warn};
use crate::fleet::{Broker, CatchmentCollect, CatchmentPing, Collector, Job, Known, Status, Task};
use crate::formats::catchment::collector_file::read_reply;
use crate::io::clock::now;
use crate::io::sink::Sink;
use crate::model::{Block, Echo, Hitlist, Mark, plural, some_of};

/// So many IPv6 addresses fit the megabyte that a broker takes by default.
const JOB_TARGETS: usize = 20_000;

/// Jobs that wait at the pinging agent. With more it never idles, and with fewer it stops sooner if we die.
const JOBS_AHEAD: usize = 4;

/// How long agents get to start collecting, and to hand in the rest.
const AGENT_PATIENCE: Duration = Duration::from_secs(30);

/// A job lives this many times as long as it should take, and this many seconds more.
const SLACK: (f64, f64) = (3.0, 120.0);

const POLL: Duration = Duration::from_millis(100);

pub(super) struct Round<'a> {
    arguments: &'a Arguments,
    broker: &'a Broker,
    /// The collectors' job.
    job: Job,
    replies: Collector,
    pub(super) sink: Sink,
    pub(super) answered: HashSet<Block>,
    pinger: String,
    rate: f64,
    /// Jobs of pings that have not ended, each with its number of targets.
    waiting: VecDeque<(Job, Collector, usize)>,
    issued: usize,
    is_cut_off: bool,
}

fn lifetime(seconds: f64) -> u32 {
    (SLACK.0 * seconds + SLACK.1) as u32
}

impl<'a> Round<'a> {
    /// Has the agents collect.
    pub(super) async fn start(
        arguments: &'a Arguments,
        broker: &'a Broker,
        known: &[Known],
        agents: Vec<String>,
        hitlist: &Hitlist,
        sink: Sink,
    ) -> anyhow::Result<Self> {
        let flags = &arguments.pings;
        let pinger = arguments.from.clone().unwrap_or_else(|| agents[0].clone());
        let limit = known
            .iter()
            .find(|agent| agent.name == pinger)
            .and_then(|agent| agent.presence.rate);
        let rate = flags.rate.min(limit.unwrap_or(flags.rate));
        if rate < flags.rate {
            warn(format!(
                "{pinger} sends at most {rate} packets a second, by its own --rate"
            ));
        }
        let pings: usize = (0..arguments.attempts.into())
            .map(|rank| hitlist.targets(rank).count())
            .sum();
        let seconds =
            pings as f64 / rate + f64::from(arguments.attempts) * arguments.wait.as_secs_f64();
        let task = Task::CatchmentCollect(CatchmentCollect {
            sources: flags.source.clone(),
        });
        let job = Job::new(run_name()?, agents, now(), lifetime(seconds), Some(&task))?;
        tell(&format!(
            "{}: collecting at {}",
            job.id,
            some_of(&job.agents, 10)
        ));
        let replies = job.issue(broker).await?;
        Ok(Self {
            arguments,
            broker,
            job,
            replies,
            sink,
            answered: HashSet::new(),
            pinger,
            rate,
            waiting: VecDeque::new(),
            issued: 0,
            is_cut_off: false,
        })
    }

    /// Takes in what the collectors have sent. A broker that is away only delays it.
    async fn take_replies(&mut self) -> anyhow::Result<()> {
        let start = Instant::now();
        while start.elapsed() < 10 * POLL {
            let next = self.replies.next(self.broker).await;
            if let (false, Err(error)) = (
                std::mem::replace(&mut self.is_cut_off, next.is_err()),
                &next,
            ) {
                warn(format!("{error:#}; waiting"));
            }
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
                    && (stamp.round, stamp.target) == (self.arguments.pings.round, from)
                {
                    self.answered.insert(Block::of(from));
                }
            }
        }
        Ok(())
    }

    /// Takes replies until no agent is behind, or the time is up. Returns those that still are.
    async fn wait_for(
        &mut self,
        time: Duration,
        is_behind: impl Fn(&Collector, &String) -> bool,
    ) -> anyhow::Result<Vec<String>> {
        let start = Instant::now();
        loop {
            let behind: Vec<_> = self
                .job
                .agents
                .iter()
                .filter(|agent| is_behind(&self.replies, agent))
                .cloned()
                .collect();
            if behind.is_empty() || start.elapsed() >= time {
                return Ok(behind);
            }
            self.take_replies().await?;
        }
    }

    pub(super) async fn measure(&mut self, hitlist: &Hitlist) -> anyhow::Result<()> {
        let silent = self
            .wait_for(AGENT_PATIENCE, |replies, agent| {
                !replies.agents.contains_key(agent)
            })
            .await?;
        ensure!(
            silent.is_empty(),
            "no collector started at {}, and nothing was sent",
            some_of(silent, 10)
        );
        for (agent, delivery) in &self.replies.agents {
            if let Some(outcome) = &delivery.outcome {
                bail!(
                    "{agent} cannot collect, and nothing was sent: {}",
                    outcome.reason.as_deref().unwrap_or_default()
                );
            }
        }
        for attempt in 1..=self.arguments.attempts {
            let targets = self
                .arguments
                .pings
                .targets(hitlist, attempt, |block| self.answered.contains(&block));
            if targets.is_empty() {
                break;
            }
            tell(&format!(
                "attempt {attempt}: {} from {}",
                plural(targets.len(), "ping"),
                self.pinger
            ));
            self.ping(&targets).await?;
            // Before a retry, the collectors' last parts must be in, which takes them a few seconds.
            let delivery = Duration::from_secs(if attempt < self.arguments.attempts {
                3
            } else {
                0
            });
            self.wait_for(self.arguments.wait + delivery, |_, _| true)
                .await?;
        }
        Ok(())
    }

    async fn ping(&mut self, targets: &[IpAddr]) -> anyhow::Result<()> {
        let (flags, progress) = (&self.arguments.pings, progress_bar(targets.len())?);
        let (key, mut slices) = (flags.round_key()?, targets.chunks(JOB_TARGETS).peekable());
        while slices.peek().is_some() || !self.waiting.is_empty() {
            ensure!(
                now() < self.job.starts.saturating_add(self.job.lifetime),
                "the collectors' time ran out before the pings were sent"
            );
            if let Some(slice) = slices.peek().filter(|_| self.waiting.len() < JOBS_AHEAD) {
                let task = CatchmentPing {
                    sources: flags.source.clone(),
                    round: flags.round,
                    rate: self.rate,
                    key: key.clone(),
                    url: flags.url(),
                    targets: slice.to_vec(),
                };
                let (name, queued) = (
                    format!("{}-{:06}", self.job.id, self.issued),
                    JOBS_AHEAD * targets.len().min(JOB_TARGETS),
                );
                let job = Job::new(
                    name,
                    vec![self.pinger.clone()],
                    now(),
                    lifetime(queued as f64 / self.rate),
                    Some(&Task::CatchmentPing(task)),
                )?;
                match job.issue(self.broker).await {
                    Ok(collector) => self.waiting.push_back((job, collector, slice.len())),
                    Err(error) if self.issued == 0 => return Err(error),
                    Err(_) => {
                        self.take_replies().await?;
                        continue;
                    }
                }
                self.issued += 1;
                slices.next();
                continue;
            }
            self.take_replies().await?;
            while let Some((job, collector, count)) = self.waiting.front_mut() {
                collector.next(self.broker).await.ok();
                let Some(outcome) = collector
                    .agents
                    .get(&self.pinger)
                    .and_then(|delivery| delivery.outcome.as_ref())
                else {
                    ensure!(
                        now() <= job.starts.saturating_add(job.lifetime),
                        "{} stopped pinging",
                        self.pinger
                    );
                    break;
                };
                let reason = format!(
                    "{}: {}",
                    self.pinger,
                    outcome.reason.as_deref().unwrap_or_default()
                );
                match outcome.status {
                    Status::Done => {}
                    Status::Refused => progress.suspend(|| warn(reason)),
                    Status::Failed => bail!("{reason}"),
                }
                progress.inc(*count as u64);
                self.waiting.pop_front();
            }
        }
        progress.finish_and_clear();
        Ok(())
    }

    /// Cancels every job, and takes in the collectors' last replies.
    pub(super) async fn end(&mut self) -> anyhow::Result<()> {
        for job in self
            .waiting
            .iter()
            .map(|waiting| &waiting.0)
            .chain([&self.job])
        {
            if let Err(error) = (Job {
                task: None,
                ..job.clone()
            })
            .issue(self.broker)
            .await
            {
                warn(format!(
                    "{error:#}; the agents go on until {} expires",
                    job.id
                ));
            }
        }
        let is_at_work = |replies: &Collector, agent: &String| {
            replies
                .agents
                .get(agent)
                .is_some_and(|delivery| delivery.outcome.is_none())
        };
        let mut records = usize::MAX;
        // The patience starts anew for as long as a backlog keeps coming.
        for _ in 0..20 {
            let behind = self.wait_for(AGENT_PATIENCE, is_at_work).await?;
            if behind.is_empty() {
                break;
            }
            if std::mem::replace(&mut records, self.replies.records) == self.replies.records {
                warn(format!(
                    "{} did not hand in all replies; `fleet results {}` gets any that come later",
                    some_of(behind, 10),
                    self.job.id
                ));
                break;
            }
        }
        Ok(())
    }
}
