//! Runs tasks on the agents and writes their records, or fetches the records of past runs.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::ensure;
use tracing::{info, warn};

use super::broker::Broker;
use super::coordinator::{self, AgentsByRun, issue, new_run_name};
use super::message::{Job, Status};
use super::progress::Progress;
use super::results::ResultReader;
use super::store::{may_have_dropped, note_as_read, records_when_read};
use super::task::Task;
use crate::io::clock::now;
use crate::io::sink::Sink;
use crate::model::{grouped, plural, some_of};

const POLL: Duration = Duration::from_millis(250);

/// Without a deadline, a job lives this many times as long as its estimate.
const DEADLINE_FACTOR: f64 = 3.0;

/// These seconds are added to that, to allow for queries that time out.
const DEADLINE_MARGIN: u32 = 90;

/// Agents stop at the deadline, and then get this many seconds to send what they have.
const GRACE: u32 = 3;

/// A broker that is away at the deadline is waited for this many seconds more.
const BROKER_GRACE: u32 = 20;

/// A task that fits one message, and about how many seconds an agent needs for it.
pub(crate) struct EstimatedTask {
    pub(crate) task: Task,
    pub(crate) seconds: f64,
}

pub(crate) struct RunOptions {
    /// The agents to ask. An empty list means all that are online.
    pub(crate) agents: Vec<String>,
    /// The seconds allowed for all tasks together. Without it, each task's estimate decides.
    pub(crate) deadline: Option<u32>,
}

pub(crate) struct RunSummary {
    /// For each agent that was asked, how it fell short, unless it did every task in full.
    pub(crate) shortfalls: BTreeMap<String, Option<String>>,
    pub(crate) records: usize,
}

/// Runs the tasks one after the other. An agent that stays silent in one is given no more.
///
/// Returns `None` if the sink is a pipe whose reader has gone.
pub(crate) async fn run_tasks(
    broker: &Broker,
    tasks: &[EstimatedTask],
    options: &RunOptions,
    sink: &mut Sink,
    progress: &mut impl Progress,
) -> anyhow::Result<Option<RunSummary>> {
    let mut agents = if options.agents.is_empty() {
        online_agents(broker).await?
    } else {
        options.agents.clone()
    };
    let start = now();
    let mut shortfalls: BTreeMap<_, _> = agents.iter().map(|agent| (agent.clone(), None)).collect();
    let mut records = 0;
    for (index, EstimatedTask { task, seconds }) in tasks.iter().enumerate() {
        let lifetime = match options.deadline {
            Some(deadline) => deadline.saturating_sub(now().saturating_sub(start)),
            None => DEADLINE_MARGIN + (DEADLINE_FACTOR * seconds) as u32,
        };
        if lifetime == 0 || agents.is_empty() {
            let targets = tasks[index..].iter().map(|left| left.task.target_count());
            warn!("{} were not run", plural(targets.sum(), "target"));
            for own in shortfalls.values_mut() {
                own.get_or_insert_with(|| "ran out of time".to_owned());
            }
            break;
        }
        let job = Job::new(new_run_name()?, agents.clone(), now(), lifetime, Some(task))?;
        let Some(results) = run_job(broker, &job, task.target_count(), sink, progress).await?
        else {
            return Ok(None);
        };
        warn_of_missing_results(&results, &job.agents);
        for (agent, own) in shortfalls.iter_mut().filter(|(_, own)| own.is_none()) {
            *own = shortfall(&results, agent);
        }
        agents.retain(|agent| results.has_heard_from(agent));
        records += results.records;
        ensure!(
            records > 0,
            "no agent delivered a record; `fleet results {}` gets any that come later",
            job.id
        );
    }
    Ok(Some(RunSummary {
        shortfalls,
        records,
    }))
}

async fn online_agents(broker: &Broker) -> anyhow::Result<Vec<String>> {
    let (online, away): (Vec<_>, Vec<_>) = coordinator::agents(broker)
        .await?
        .into_iter()
        .partition(|agent| agent.is_online());
    if !away.is_empty() {
        let names = away.iter().map(|agent| &agent.name);
        warn!("left out the agents that are away: {}", some_of(names, 10));
    }
    ensure!(
        !online.is_empty(),
        "no agent is online; start one with `anyscope agent`"
    );
    Ok(online.into_iter().map(|agent| agent.name).collect())
}

/// Issues a job, and writes its records until every agent has ended or the job has expired.
///
/// Returns `None` if the sink is a pipe whose reader has gone.
async fn run_job(
    broker: &Broker,
    job: &Job,
    targets: usize,
    sink: &mut Sink,
    progress: &mut impl Progress,
) -> anyhow::Result<Option<ResultReader>> {
    // The name is logged first, so that `fleet results` can fetch the run if this process is
    // killed.
    info!(
        "{}: {} from {}",
        job.id,
        plural(targets, "target"),
        plural(job.agents.len(), "agent")
    );
    let mut results = issue(broker, job).await?;
    progress.start(targets * job.agents.len())?;
    let all_have_ended = |results: &ResultReader| {
        job.agents
            .iter()
            .all(|agent| results.outcome(agent).is_some())
    };
    let deadline = job.expires().saturating_add(GRACE);
    let mut broker_is_away = false;
    // What the agents have stored by the deadline is read, however long that takes.
    let mut is_read_out = false;
    while !all_have_ended(&results) && !is_read_out {
        let is_past_deadline = now() >= deadline;
        let next = results.next(broker).await;
        is_read_out = is_past_deadline && matches!(next, Ok(None));
        if let Err(error) = &next {
            ensure!(
                now() < deadline.saturating_add(BROKER_GRACE),
                "{error:#}, so the results are not complete; `anyscope fleet results {}` gets them later",
                job.id
            );
        }
        if let Err(error) = &next
            && !broker_is_away
        {
            progress.suspend(|| warn!("{error:#}; waiting"));
        }
        broker_is_away = next.is_err();
        let Ok(Some(lines)) = next else {
            tokio::time::sleep(POLL).await;
            continue;
        };
        if !progress.suspend(|| sink.write(&lines))? {
            return Ok(None);
        }
        progress.set_done(results.targets_done());
    }
    progress.finish();
    note_as_read(broker, &job.id, Some(results.records)).await;
    Ok(Some(results))
}

/// Says in what way an agent did less than its whole task, if it did.
fn shortfall(results: &ResultReader, agent: &str) -> Option<String> {
    match results.outcome(agent) {
        Some(outcome) => match outcome.status {
            Status::Done => None,
            Status::Refused => Some(format!("refused: {}", outcome.reason())),
            Status::Failed => Some(format!("failed: {}", outcome.reason())),
        },
        None if results.has_heard_from(agent) => Some("delivered only some records".to_owned()),
        None => Some("stayed silent".to_owned()),
    }
}

/// Names the agents that refused, failed or stayed silent, and counts what was rejected.
fn warn_of_missing_results<'a>(
    results: &ResultReader,
    agents: impl IntoIterator<Item = &'a String>,
) {
    let mut by_shortfall: BTreeMap<String, Vec<&String>> = BTreeMap::new();
    for agent in agents {
        if let Some(shortfall) = shortfall(results, agent) {
            by_shortfall.entry(shortfall).or_default().push(agent);
        }
    }
    for (shortfall, agents) in &by_shortfall {
        warn!("{} {shortfall}", some_of(agents, usize::MAX));
    }
    if results.rejected > 0 {
        warn!(
            "left out {} (unreadable, or sent in another agent's name)",
            plural(results.rejected, "item")
        );
    }
}

/// Keeps the runs that are named. A schedule's name stands for all of its runs.
pub(crate) fn select_runs(mut runs: AgentsByRun, names: &[String]) -> anyhow::Result<AgentsByRun> {
    let is_named = |run: &str, name: &str| {
        let schedule = run.rsplit_once('_').map(|(schedule, _time)| schedule);
        run == name || schedule == Some(name)
    };
    for name in names {
        ensure!(
            runs.keys().any(|run| is_named(run, name)),
            "the broker has no results of {name}"
        );
    }
    runs.retain(|run, _| names.iter().any(|name| is_named(run, name)));
    Ok(runs)
}

/// Writes the records that the broker has of these runs, and returns their number.
///
/// Returns `None` if the sink is a pipe whose reader has gone.
pub(crate) async fn fetch_results(
    broker: &Broker,
    runs: &AgentsByRun,
    sink: &mut Sink,
) -> anyhow::Result<Option<usize>> {
    let mut records = 0;
    for (run, agents) in runs {
        let mut results = ResultReader::new(run, 0);
        while let Some(lines) = results.next(broker).await? {
            if !sink.write(&lines)? {
                return Ok(None);
            }
        }
        warn_of_missing_results(&results, agents);
        records += results.records;
        let whole = match records_when_read(broker, run).await? {
            Some(earlier) if earlier > results.records => {
                let (left, earlier) = (grouped(results.records), plural(earlier, "record"));
                warn!("the broker has dropped a part of {run}: {left} of its {earlier} are left");
                continue;
            }
            None if may_have_dropped(broker, run).await? => {
                warn!(
                    "the broker has dropped its oldest results, and a part of {run} may have been among them"
                );
                None
            }
            _ => Some(results.records),
        };
        note_as_read(broker, run, whole).await;
    }
    Ok(Some(records))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_schedules_name_selects_all_its_runs_and_an_unknown_name_is_an_error() {
        let runs = ["daily_1", "hourly_1", "hourly_2"].map(|run| (run.into(), Default::default()));
        let select = |name: &str| select_runs(runs.clone().into(), &[name.to_owned()]);
        assert_eq!(select("hourly").unwrap().len(), 2);
        assert_eq!(select("hourly_2").unwrap().len(), 1);
        assert!(select("hour").is_err());
    }
}
