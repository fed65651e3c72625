//! An agent: reads jobs, runs one at a time, and hands the results to the broker through its spool.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, HashMap};
use std::convert::Infallible;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout};

use super::broker::{AGENTS, Access, Broker, ConnectFault, JOBS, RESULTS};
use super::message::{Job, Outcome, Part, Presence, Status, Task, VERSION, parse_name};
use super::policy::Policy;
use super::spool::{Progress, Spool};
use crate::formats::clock::now;
use crate::formats::dns::canonical_name;
use crate::formats::record::Record;
use crate::model::{Position, plural, some_of};
use crate::probe::{self, Settings};

/// How often the broker is asked for jobs, and the spool for parts.
const POLL: Duration = Duration::from_secs(1);
pub(super) const HEARTBEAT: Duration = Duration::from_secs(10);

/// A part is closed at this size or age. NATS takes a megabyte by default.
const PART_BYTES: usize = 256 << 10;
const PART_AGE: Duration = Duration::from_secs(2);

/// A target that sends long answers could otherwise make a part that no broker takes.
const MAX_TARGET_BYTES: usize = 700 << 10;

pub(crate) struct Agent {
    /// Its name, position and sources, and the highest rates that any job gets.
    pub(crate) own: Settings,
    pub(crate) policy: Policy,
    pub(crate) spool: Spool,
    pub(crate) tell: fn(&str),
}

/// The jobs for this agent, by id.
type Jobs = RefCell<BTreeMap<String, Job>>;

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
            result = self.work(&jobs) => result,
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

    /// One run at a time, so that the agent's rates bind all jobs together.
    async fn work(&self, jobs: &Jobs) -> anyhow::Result<Infallible> {
        let mut handled: HashMap<String, u32> = HashMap::new();
        loop {
            handled.retain(|_, expires| *expires >= now());
            jobs.borrow_mut().retain(|_, job| {
                job.task.is_some()
                    && (job.every.is_some() || job.starts.saturating_add(job.lifetime) > now())
            });
            let due = (jobs.borrow().values())
                .filter_map(|job| Some((job.due(now())?, job)))
                .filter(|((run, _), _)| !handled.contains_key(run))
                .min_by_key(|((_, expires), _)| *expires)
                .map(|(due, job)| (due, job.task()));
            let Some(((run, expires), task)) = due else {
                self.spool.tidy(now())?;
                sleep(POLL / 4).await;
                continue;
            };
            handled.insert(run.clone(), expires);
            let mut progress = self.spool.begin(&run, expires)?;
            if !progress.ended {
                let outcome = self.execute(&run, expires, task, &mut progress).await?;
                (self.tell)(&format!(
                    "{run}: {}",
                    outcome.reason.as_deref().unwrap_or("done")
                ));
                self.spool.add(
                    &run,
                    &mut progress,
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
        run: &str,
        expires: u32,
        task: Result<Task, String>,
        progress: &mut Progress,
    ) -> anyhow::Result<Outcome> {
        let ended = |status, reason: String| {
            Ok(Outcome {
                status,
                reason: Some(reason),
            })
        };
        let (task, settings) = match task
            .and_then(|Task::Probe(task)| task.settings(&self.own).map(|settings| (task, settings)))
        {
            Ok(both) => both,
            Err(reason) => return ended(Status::Refused, reason),
        };
        let (mut jobs, mut refused) = (Vec::new(), Vec::new());
        for (target, zone, name) in task.targets {
            let target = SocketAddr::new(target.ip().to_canonical(), target.port());
            match zone.as_deref().map(canonical_name).transpose() {
                Ok(_) if progress.targets.contains(&target) => {}
                Ok(zone) if self.policy.allows(target) => {
                    progress.targets.insert(target);
                    jobs.push(probe::Job {
                        address: target.ip(),
                        interface: None,
                        port: target.port(),
                        name,
                        zone,
                    });
                }
                _ => refused.push(target),
            }
        }
        let (sender, mut receiver) = mpsc::channel(16);
        let mut part = Part::default();
        let (probing, storing) = (
            probe::run(settings, jobs, sender),
            self.store(run, progress, &mut receiver, &mut part),
        );
        let left = Duration::from_secs(expires.saturating_sub(now()).into());
        let result = timeout(left, async { tokio::try_join!(probing, storing) }).await;
        if !part.targets.is_empty() {
            self.spool.add(run, progress, part)?;
        }
        match result {
            Err(_) if self.spool.is_full()? => ended(
                Status::Failed,
                "its spool was full until the job expired".to_owned(),
            ),
            Err(_) => ended(
                Status::Failed,
                "the job expired before it was done".to_owned(),
            ),
            Ok(Err(error)) => ended(Status::Failed, format!("{error:#}")),
            Ok(Ok(_)) if refused.is_empty() => Ok(Outcome {
                status: Status::Done,
                reason: None,
            }),
            Ok(Ok(_)) => ended(
                Status::Refused,
                format!(
                    "{} not allowed here: {}",
                    plural(refused.len(), "target"),
                    some_of(refused, 3)
                ),
            ),
        }
    }

    /// While the spool is full nothing is taken from the queue, which brings the probing to a halt.
    async fn store(
        &self,
        run: &str,
        progress: &mut Progress,
        queue: &mut mpsc::Receiver<Vec<Record>>,
        part: &mut Part,
    ) -> anyhow::Result<()> {
        let (mut bytes, mut opened) = (0, Instant::now());
        loop {
            match timeout(PART_AGE / 4, queue.recv()).await {
                Ok(None) => return Ok(()),
                Ok(Some(records)) => {
                    let lines = encode(&records)?;
                    bytes += lines.iter().map(|line| line.get().len()).sum::<usize>();
                    part.targets.extend(
                        records
                            .first()
                            .and_then(|record| Some(SocketAddr::new(record.target?, record.port))),
                    );
                    part.records.extend(lines);
                }
                Err(_) => {}
            }
            if bytes >= PART_BYTES || (bytes > 0 && opened.elapsed() >= PART_AGE) {
                self.spool.add(run, progress, std::mem::take(part))?;
                while self.spool.is_full()? {
                    sleep(POLL).await;
                }
                (bytes, opened) = (0, Instant::now());
            }
        }
    }
}

/// One target's records. Those beyond what a message holds become records of that failure.
fn encode(records: &[Record]) -> serde_json::Result<Vec<Box<serde_json::value::RawValue>>> {
    let mut room = MAX_TARGET_BYTES;
    let encode_one = |record: &Record| {
        let line = serde_json::value::to_raw_value(record)?;
        match room.checked_sub(line.get().len()) {
            Some(left) => {
                room = left;
                Ok(line)
            }
            None => {
                let error = Some("the replies are too large to pass through the broker".to_owned());
                serde_json::value::to_raw_value(&Record {
                    queries: Vec::new(),
                    trace: None,
                    error,
                    ..record.clone()
                })
            }
        }
    };
    records.iter().map(encode_one).collect()
}
