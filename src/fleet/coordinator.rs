//! What a coordinator asks of the broker: which agents and runs there are, and to store jobs.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::Context;
use tracing::{debug, warn};

use super::broker::{AGENTS, Broker, BrokerAccess, JOBS, RESULTS, StreamError};
use super::message::{HEARTBEAT, Job, Presence, time_in_name};
use super::results::ResultReader;
use super::store;
use super::task::Task;
use crate::io::clock::now;
use crate::model::some_of;

/// An agent that has missed this many heartbeats is taken to be away.
const MISSED_HEARTBEATS: u32 = 3;

/// How long to wait for agents after creating the streams. Each agent tries once a second.
const FIRST_ANNOUNCEMENTS: Duration = Duration::from_millis(2500);

/// The names of runs, each with the agents that sent results for it.
pub(crate) type AgentsByRun = BTreeMap<String, BTreeSet<String>>;

/// An agent that has announced itself to the broker.
pub(crate) struct KnownAgent {
    pub(crate) name: String,
    pub(crate) last_heard: u32,
    pub(crate) presence: Presence,
}

impl KnownAgent {
    pub(crate) fn is_online(&self) -> bool {
        now().saturating_sub(self.last_heard) <= MISSED_HEARTBEATS * HEARTBEAT.as_secs() as u32
    }
}

/// Connects as a coordinator, and creates the streams if the broker has none yet.
pub(crate) async fn connect(access: &BrokerAccess) -> anyhow::Result<Broker> {
    let broker = Broker::connect(access).await?;
    let has_created = store::create_streams(&broker, access.replicas).await?;
    // Another coordinator may be doing the same, and the command itself does not depend on it.
    if let Err(error) = store::tend(&broker).await {
        warn!("the broker's store could not be cleaned up: {error:#}");
    }
    if has_created {
        tokio::time::sleep(FIRST_ANNOUNCEMENTS).await;
    }
    Ok(broker)
}

/// The agents that the broker has heard from, sorted by name. A name is taken from the subject,
/// because the broker's permissions keep an agent from publishing under another's.
pub(crate) async fn agents(broker: &Broker) -> anyhow::Result<Vec<KnownAgent>> {
    let mut known = BTreeMap::new();
    let mut sequence = 0;
    while let Some(mut stored) = broker.next(&AGENTS, "*", sequence).await? {
        sequence = stored.sequence;
        if let Some(name) = stored.tokens.pop()
            && let Ok(presence) = serde_json::from_slice(&stored.bytes)
        {
            let agent = KnownAgent {
                name: name.clone(),
                last_heard: stored.time,
                presence,
            };
            known.insert(name, agent);
        }
    }
    Ok(known.into_values().collect())
}

/// The recurring jobs that are in force.
pub(crate) async fn schedules(broker: &Broker) -> anyhow::Result<Vec<Job>> {
    jobs_in_force(broker, "schedule.*").await
}

async fn jobs_in_force(broker: &Broker, pattern: &str) -> anyhow::Result<Vec<Job>> {
    let mut jobs = BTreeMap::new();
    let mut sequence = 0;
    while let Some(stored) = broker.next(&JOBS, pattern, sequence).await? {
        sequence = stored.sequence;
        if let Ok(job) = serde_json::from_slice::<Job>(&stored.bytes) {
            jobs.insert(job.id.clone(), job);
        }
    }
    Ok(jobs
        .into_values()
        .filter(|job| job.task.is_some())
        .collect())
}

/// Has the agents run a task every so many seconds. Returns the schedule's name, which is random
/// if none is given.
pub(crate) async fn add_schedule(
    broker: &Broker,
    name: Option<String>,
    agents: Vec<String>,
    task: &Task,
    every: u32,
) -> anyhow::Result<String> {
    let name = name.unwrap_or_else(|| format!("schedule-{:04x}", rand::random::<u16>()));
    let job = Job {
        every: Some(every),
        ..Job::new(name, agents, now(), every, Some(task))?
    };
    issue(broker, &job).await?;
    Ok(job.id)
}

pub(crate) async fn cancel_schedule(broker: &Broker, name: &str) -> anyhow::Result<()> {
    let jobs = jobs_in_force(broker, &format!("*.{name}")).await?;
    let job = jobs
        .first()
        .with_context(|| format!("there is no schedule or run {name}"))?;
    // A cancellation is what stops a store from filling, so room is made for it.
    let mut damaged = BTreeSet::new();
    let result = loop {
        match issue(broker, &job.cancellation()).await {
            Err(error) if matches!(error.downcast_ref(), Some(StreamError::NoRoom(_))) => {
                match store::drop_oldest_result(broker).await? {
                    Some(run) => damaged.insert(run),
                    None => break Err(error),
                };
            }
            other => break other.map(drop),
        }
    };
    if !damaged.is_empty() {
        warn!(
            "the broker's store was full, so its oldest results were dropped, from {}",
            some_of(&damaged, 3)
        );
    }
    result
}

/// The runs that have results.
pub(crate) async fn runs(broker: &Broker) -> anyhow::Result<AgentsByRun> {
    let mut runs = AgentsByRun::new();
    for subject in broker.subjects(&RESULTS).await? {
        if let [_, _, agent, run] = subject.split('.').collect::<Vec<_>>()[..] {
            runs.entry(run.to_owned())
                .or_default()
                .insert(agent.to_owned());
        }
    }
    Ok(runs)
}

/// A name for a run that starts now.
pub(super) fn new_run_name() -> anyhow::Result<String> {
    let time = time_in_name(now())?;
    Ok(format!("run-{time}-{:04x}", rand::random::<u16>()))
}

/// Stores a job in the broker, and returns a reader for its results.
pub(super) async fn issue(broker: &Broker, job: &Job) -> anyhow::Result<ResultReader> {
    let sequence = broker.last_sequence(&RESULTS).await?;
    let kind = if job.every.is_some() {
        "schedule"
    } else {
        "run"
    };
    broker
        .publish_json(&JOBS, &format!("{kind}.{}", job.id), job)
        .await?;
    match job.task {
        Some(_) => debug!("{}: issued, with a lifetime of {} s", job.id, job.lifetime),
        None => debug!("{}: cancelled", job.id),
    }
    Ok(ResultReader::new(&job.id, sequence))
}
