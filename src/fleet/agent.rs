//! An agent reads jobs from the broker, runs them, and sends the results back through its spool.

mod catchment;
mod efficiency;
mod probing;

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};
use std::convert::Infallible;
use std::time::Duration;

use serde_json::value::RawValue;
use tokio::time::{Instant, sleep};
use tracing::{debug, info, warn};

use super::broker::{AGENTS, Broker, BrokerAccess, ConnectError, JOBS, RESULTS, StreamError};
use super::message::{HEARTBEAT, Job, Outcome, Part, Presence, Status, VERSION, parse_name};
use super::policy::Policy;
use super::spool::{Spool, SpooledRun, UnsentPart};
use super::task::{Refusal, Task};
use crate::io::clock::now;
use crate::model::{Position, plural};
use crate::probe::Settings;

/// How often the broker is asked for jobs, and the spool for parts.
const POLL: Duration = Duration::from_secs(1);

/// A part is closed at this size or age. NATS takes a megabyte by default.
const PART_BYTES: usize = 256 << 10;
const PART_AGE: Duration = Duration::from_secs(2);

pub(crate) struct Agent {
    /// Its name, position and sources, and the highest rates that any job gets.
    pub(crate) own: Settings,
    pub(crate) policy: Policy,
    pub(crate) spool: Spool,
}

/// The jobs for this agent, by id.
type Jobs = RefCell<BTreeMap<String, Job>>;

/// An agent has two queues of jobs, and runs one job of each at a time.
#[derive(Clone, Copy, PartialEq)]
enum Queue {
    /// Jobs that send packets. They take turns, so that the agent's rates bind them all together.
    Sending,
    /// Collectors. They send nothing, and must listen while the same agent pings.
    Listening,
}

impl Queue {
    fn of(job: &Job) -> Self {
        if job.is_for_collector() {
            Self::Listening
        } else {
            Self::Sending
        }
    }
}

/// A run that this agent is working on.
struct ActiveRun<'a> {
    name: String,
    job_id: String,
    expires: u32,
    spooled: SpooledRun,
    jobs: &'a Jobs,
}

impl<'a> ActiveRun<'a> {
    /// Whether the run has neither expired nor been cancelled.
    fn is_wanted(&self) -> bool {
        is_wanted(self.jobs, &self.job_id, self.expires)
    }

    /// It does not borrow the run, which can go on spooling meanwhile.
    fn until_unwanted(&self) -> impl Future<Output = ()> + use<'a> {
        let (jobs, job_id) = (self.jobs, self.job_id.clone());
        let expires = self.expires;
        async move {
            while is_wanted(jobs, &job_id, expires) {
                sleep(POLL / 4).await;
            }
        }
    }
}

fn is_wanted(jobs: &Jobs, job_id: &str, expires: u32) -> bool {
    now() < expires
        && jobs
            .borrow()
            .get(job_id)
            .is_some_and(|job| job.task.is_some())
}

/// Logs when contact with the broker is lost, when the cause changes, and when it is back.
#[derive(Default)]
struct OutageLog {
    cause: Option<String>,
}

impl OutageLog {
    fn note(&mut self, result: anyhow::Result<()>) {
        let cause = result.err().map(|error| format!("{error:#}"));
        match &cause {
            _ if cause == self.cause => {}
            Some(cause) => warn!("{cause}; waiting"),
            None => info!("the broker answers again"),
        }
        self.cause = cause;
    }
}

/// How far an agent has read the stream of jobs.
#[derive(Default)]
struct JobReader {
    sequence: u64,
    /// No job takes effect until the stream is read to its end. Otherwise a schedule could run once more
    /// before its cancellation is read.
    unapplied: Vec<Job>,
}

impl Agent {
    /// Ends only on an error that waiting cannot cure.
    pub(crate) async fn run(&self, access: &BrokerAccess) -> anyhow::Result<Infallible> {
        let mut outages = OutageLog::default();
        let broker = loop {
            match Broker::connect(access).await {
                Ok(broker) => break broker,
                Err(error @ ConnectError::Unreachable(_)) => outages.note(Err(error.into())),
                Err(error) => return Err(error.into()),
            }
            sleep(POLL).await;
        };
        info!("{} is connected", self.own.vantage_point);
        let jobs = Jobs::default();
        tokio::select! {
            result = self.exchange_messages(&broker, &jobs, outages) => result,
            result = self.run_queue(&jobs, Queue::Sending) => result,
            result = self.run_queue(&jobs, Queue::Listening) => result,
        }
    }

    /// Once a second: reads new jobs, announces the agent if that is due, and sends spooled parts.
    async fn exchange_messages(
        &self,
        broker: &Broker,
        jobs: &Jobs,
        mut outages: OutageLog,
    ) -> anyhow::Result<Infallible> {
        let presence = Presence {
            version: VERSION,
            software: env!("CARGO_PKG_VERSION").to_owned(),
            latitude: self.own.position.map(Position::latitude),
            longitude: self.own.position.map(Position::longitude),
            tasks: Task::KINDS.map(String::from).into(),
            rate: Some(self.own.rate),
            anycast_sources: self.policy.anycast_sources.clone(),
        };
        let name = &self.own.vantage_point;
        let mut reader = JobReader::default();
        let mut last_heartbeat = 0;
        let mut next_heartbeat = Instant::now();
        loop {
            let mut announced = Ok(());
            if Instant::now() >= next_heartbeat {
                announced = broker
                    .publish_json(&AGENTS, name, &presence)
                    .await
                    .map(|sequence| {
                        // A broker that has lost its store numbers its messages from the start again.
                        if sequence <= std::mem::replace(&mut last_heartbeat, sequence) {
                            reader = JobReader::default();
                        }
                        next_heartbeat = Instant::now() + HEARTBEAT;
                    });
            }
            // A full store refuses what is sent, and jobs and their cancellations must still be read.
            let read = self.read_jobs(broker, jobs, &mut reader).await;
            if read
                .as_ref()
                .is_err_and(|error| matches!(error.downcast_ref(), Some(StreamError::NoStream)))
            {
                reader = JobReader::default();
            }
            let result = read.and(announced).and(self.send_parts(broker).await);
            if result.is_err() {
                next_heartbeat = Instant::now();
            }
            outages.note(result);
            sleep(POLL).await;
        }
    }

    /// After an error it goes on where it was, since the jobs before may have taken minutes to download.
    async fn read_jobs(
        &self,
        broker: &Broker,
        jobs: &Jobs,
        reader: &mut JobReader,
    ) -> anyhow::Result<()> {
        while let Some(stored) = broker.next(&JOBS, ">", reader.sequence).await? {
            reader.sequence = stored.sequence;
            match serde_json::from_slice::<Job>(&stored.bytes) {
                Ok(job) if parse_name(&job.id).is_err() => {}
                Ok(job)
                    if job.agents.is_empty() || job.agents.contains(&self.own.vantage_point) =>
                {
                    reader.unapplied.push(job)
                }
                // It may replace a job that was for this agent.
                Ok(job) => reader.unapplied.push(job.cancellation()),
                Err(_) => debug!("message {} is not a job, and is ignored", stored.sequence),
            }
        }
        jobs.borrow_mut()
            .extend(reader.unapplied.drain(..).map(|job| (job.id.clone(), job)));
        Ok(())
    }

    async fn send_parts(&self, broker: &Broker) -> anyhow::Result<()> {
        for UnsentPart { run, path } in self.spool.unsent()? {
            let subject = format!("{}.{run}", self.own.vantage_point);
            let message = Part::to_message(std::fs::read(&path)?)?;
            let size = message.len();
            broker.publish(&RESULTS, &subject, message).await?;
            self.spool.mark_sent(&path)?;
            debug!("{run}: sent a part of {size} bytes");
        }
        Ok(())
    }

    /// Runs the jobs of one queue. Of those that are due, the one that expires first goes first.
    async fn run_queue(&self, jobs: &Jobs, queue: Queue) -> anyhow::Result<Infallible> {
        // The names of the runs that were started, each with the time when it expires.
        let mut started: HashMap<String, u32> = HashMap::new();
        loop {
            started.retain(|_, expires| *expires >= now());
            jobs.borrow_mut().retain(|_, job| {
                job.task.is_some() && (job.every.is_some() || job.expires() > now())
            });
            let next = (jobs.borrow().values())
                .filter_map(|job| Some((job.due(now())?, job)))
                .filter(|(due, job)| !started.contains_key(&due.name) && Queue::of(job) == queue)
                .min_by_key(|(due, _)| due.expires)
                .map(|(due, job)| (due, job.clone()));
            let Some((due, job)) = next else {
                self.spool.remove_finished_runs(now())?;
                sleep(POLL / 4).await;
                continue;
            };
            started.insert(due.name.clone(), due.expires);
            let mut run = ActiveRun {
                spooled: self.spool.open_run(&due.name, due.expires)?,
                name: due.name,
                job_id: job.id.clone(),
                expires: due.expires,
                jobs,
            };
            run.spooled.compress = job.compress;
            if run.spooled.ended {
                debug!("{}: skipped, because it ended before a restart", run.name);
                continue;
            }
            let outcome = self.execute(&mut run, job.task()).await?;
            match outcome.status {
                Status::Done => info!("{}: done", run.name),
                Status::Refused | Status::Failed => warn!("{}: {}", run.name, outcome.reason()),
            }
            let last_part = Part {
                outcome: Some(outcome),
                ..Part::default()
            };
            self.spool.add(&run.name, &mut run.spooled, last_part)?;
        }
    }

    async fn execute(
        &self,
        run: &mut ActiveRun<'_>,
        task: Result<Task, Refusal>,
    ) -> anyhow::Result<Outcome> {
        let task = match task {
            Ok(task) => task,
            Err(refusal) => return Ok(Outcome::refused(refusal)),
        };
        debug!(
            "{}: starting, with {}",
            run.name,
            plural(task.target_count(), "target")
        );
        match task {
            Task::Probe(task) => self.probe(run, task).await,
            Task::CatchmentPing(task) => Ok(self.ping_blocks(run, task).await),
            Task::CatchmentCollect(task) => self.collect_replies(run, &task).await,
            Task::EfficiencyProbe(task) => self.time_nodes(run, task).await,
            Task::EfficiencyPing(task) => self.ping_clients(run, task).await,
        }
    }

    /// Spools lines as one numbered part, and then waits for as long as the spool is full.
    async fn spool_lines(&self, run: &mut ActiveRun<'_>, lines: Vec<String>) -> anyhow::Result<()> {
        let records = lines
            .into_iter()
            .map(RawValue::from_string)
            .collect::<Result<_, _>>()?;
        let part = Part {
            number: Some(run.spooled.next_part()),
            records,
            ..Part::default()
        };
        self.spool.add(&run.name, &mut run.spooled, part)?;
        while self.spool.is_full()? && run.is_wanted() {
            sleep(POLL).await;
        }
        Ok(())
    }
}
