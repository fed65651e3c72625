//! An agent: reads jobs, runs one at a time beside any collector, and hands the results to the broker through its spool.

mod catchment;
mod efficiency;
mod probing;

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, HashMap};
use std::convert::Infallible;
use std::time::Duration;

use serde_json::value::RawValue;
use tokio::time::{Instant, sleep};

use super::broker::{AGENTS, Access, Broker, ConnectFault, JOBS, RESULTS};
use super::message::{Job, Outcome, Part, Presence, VERSION, parse_name};
use super::policy::Policy;
use super::spool::{Progress, Spool};
use super::task::Task;
use crate::io::clock::now;
use crate::model::Position;
use crate::probe::Settings;

/// How often the broker is asked for jobs, and the spool for parts.
const POLL: Duration = Duration::from_secs(1);
pub(super) const HEARTBEAT: Duration = Duration::from_secs(10);

/// A part is closed at this size or age. NATS takes a megabyte by default.
const PART_BYTES: usize = 256 << 10;
const PART_AGE: Duration = Duration::from_secs(2);

pub(crate) struct Agent {
    /// Its name, position and sources, and the highest rates that any job gets.
    pub(crate) own: Settings,
    pub(crate) policy: Policy,
    pub(crate) spool: Spool,
    pub(crate) tell: fn(&str),
}

/// The jobs for this agent, by id.
type Jobs = RefCell<BTreeMap<String, Job>>;

/// A job at work.
struct Run<'a> {
    name: String,
    job: String,
    expires: u32,
    progress: Progress,
    jobs: &'a Jobs,
}

impl Run<'_> {
    async fn until_unwanted(&self) {
        while self.is_wanted() {
            sleep(POLL / 4).await;
        }
    }

    /// Whether it has neither expired nor been cancelled.
    fn is_wanted(&self) -> bool {
        now() < self.expires
            && self
                .jobs
                .borrow()
                .get(&self.job)
                .is_some_and(|job| job.task.is_some())
    }
}

impl Agent {
    /// Ends only on a fault that waiting cannot cure.
    pub(crate) async fn run(&self, access: &Access) -> anyhow::Result<Infallible> {
        let troubled = Cell::new(false);
        let broker = loop {
            match Broker::connect(access).await {
                Ok(broker) => break broker,
                Err(away @ ConnectFault::Away(_)) => self.report(&troubled, Err(away.into())),
                Err(wrong) => return Err(wrong.into()),
            }
            sleep(POLL).await;
        };
        (self.tell)(&format!("{} is connected", self.own.vantage_point));
        let jobs = Jobs::default();
        tokio::select! {
                    result = self.talk(&broker, &jobs, &troubled) => result,
                    result = self.work(&jobs, false) => result,
        result = self.work(&jobs, true) => result,
                }
    }

    /// Says when trouble begins and ends, and nothing in between.
    fn report(&self, troubled: &Cell<bool>, result: anyhow::Result<()>) {
        match (troubled.replace(result.is_err()), result) {
            (false, Err(error)) => (self.tell)(&format!("warning: {error:#}; waiting")),
            (true, Ok(())) => (self.tell)("the broker answers"),
            _ => {}
        }
    }

    async fn talk(
        &self,
        broker: &Broker,
        jobs: &Jobs,
        troubled: &Cell<bool>,
    ) -> anyhow::Result<Infallible> {
        let name = &self.own.vantage_point;
        let presence = Presence {
            version: VERSION,
            software: env!("CARGO_PKG_VERSION").to_owned(),
            latitude: self.own.position.map(Position::latitude),
            longitude: self.own.position.map(Position::longitude),
            tasks: Task::KINDS.map(String::from).into(),
            rate: Some(self.own.rate),
            anycast_sources: self.policy.anycast_sources.clone(),
        };
        let (mut read, mut next_heartbeat) = (0, Instant::now());
        loop {
            let round = async {
                // The whole log is read before any of it counts, or a cancelled schedule could run once more.
                let (mut fresh, mut sequence) = (Vec::new(), read);
                while let Some(stored) = broker.next(&JOBS, ">", sequence).await? {
                    sequence = stored.sequence;
                    fresh.extend(
                        serde_json::from_slice::<Job>(&stored.bytes)
                            .ok()
                            .filter(|job| parse_name(&job.id).is_ok()),
                    );
                }
                read = sequence;
                for job in fresh {
                    jobs.borrow_mut().remove(&job.id);
                    if job.agents.is_empty() || job.agents.contains(name) {
                        jobs.borrow_mut().insert(job.id.clone(), job);
                    }
                }
                if Instant::now() >= next_heartbeat {
                    broker.publish_json(&AGENTS, name, &presence).await?;
                    next_heartbeat = Instant::now() + HEARTBEAT;
                }
                for (run, path) in self.spool.unsent()? {
                    broker
                        .publish(&RESULTS, &format!("{name}.{run}"), std::fs::read(&path)?)
                        .await?;
                    self.spool.mark_sent(&path)?;
                }
                Ok(())
            };
            let result = round.await;
            // A broker that comes back may have lost its store, and then its numbers start again.
            if result.is_err() {
                (read, next_heartbeat) = (0, Instant::now());
            }
            self.report(troubled, result);
            sleep(POLL).await;
        }
    }

    /// One run at a time, so that the agent's rates bind all jobs together. A collector sends nothing, and
    /// must listen while the same agent pings, so collectors take their turns apart.
    async fn work(&self, jobs: &Jobs, collectors: bool) -> anyhow::Result<Infallible> {
        let mut handled: HashMap<String, u32> = HashMap::new();
        loop {
            handled.retain(|_, expires| *expires >= now());
            jobs.borrow_mut().retain(|_, job| {
                job.task.is_some()
                    && (job.every.is_some() || job.starts.saturating_add(job.lifetime) > now())
            });
            let due = (jobs.borrow().values())
                .filter_map(|job| Some((job.due(now())?, job)))
                .filter(|((run, _), job)| {
                    !handled.contains_key(run) && job.only_listens() == collectors
                })
                .min_by_key(|((_, expires), _)| *expires)
                .map(|(due, job)| (due, job.id.clone(), job.task()));
            let Some(((name, expires), job, task)) = due else {
                self.spool.tidy(now())?;
                sleep(POLL / 4).await;
                continue;
            };
            handled.insert(name.clone(), expires);
            let mut run = Run {
                progress: self.spool.begin(&name, expires)?,
                name,
                job,
                expires,
                jobs,
            };
            if !run.progress.ended {
                let outcome = self.execute(&mut run, task).await?;
                (self.tell)(&format!(
                    "{}: {}",
                    run.name,
                    outcome.reason.as_deref().unwrap_or("done")
                ));
                self.spool.add(
                    &run.name,
                    &mut run.progress,
                    Part {
                        outcome: Some(outcome),
                        ..Part::default()
                    },
                )?;
            }
        }
    }

    async fn execute(
        &self,
        run: &mut Run<'_>,
        task: Result<Task, String>,
    ) -> anyhow::Result<Outcome> {
        match task {
            Ok(Task::Probe(task)) => {
                self.probe(&run.name, run.expires, task, &mut run.progress)
                    .await
            }
            Ok(Task::CatchmentPing(task)) => Ok(self.ping_blocks(run, task).await),
            Ok(Task::CatchmentCollect(task)) => self.collect_replies(run, &task).await,
            Ok(Task::EfficiencyProbe(task)) => self.time_nodes(run, task).await,
            Ok(Task::EfficiencyPing(task)) => self.ping_clients(run, task).await,
            Err(reason) => Ok(Outcome::refused(reason)),
        }
    }

    /// Spools lines as one part. While the spool is full, it waits.
    async fn hand_in(&self, run: &mut Run<'_>, lines: Vec<String>) -> anyhow::Result<()> {
        let records = lines
            .into_iter()
            .map(RawValue::from_string)
            .collect::<Result<_, _>>()?;
        let number = Some(run.progress.next_part());
        self.spool.add(
            &run.name,
            &mut run.progress,
            Part {
                number,
                records,
                ..Part::default()
            },
        )?;
        while self.spool.is_full()? && run.is_wanted() {
            sleep(POLL).await;
        }
        Ok(())
    }
}
