//! `anyscope fleet run` and `anyscope fleet results`.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::json;

use super::{BrokerFlags, JobFlags};
use crate::cli::output::OutputFlags;
use crate::cli::{parse_interval, runtime, tell, warn};
use crate::fleet::{self, Broker, Collector, Job, Outcome, Status, Task, parse_name};
use crate::io::clock::now;
use crate::io::sink::Sink;
use crate::model::{grouped, plural, some_of};
use crate::report::listing::Listing;

const POLL: Duration = Duration::from_millis(250);

/// The default deadline: this many times the estimate, and this many seconds for time-outs.
const DEADLINE_FACTOR: f64 = 3.0;
const DEADLINE_MARGIN: u32 = 90;

/// Agents stop at the deadline, and get this many seconds to hand in what they have.
const GRACE: u32 = 3;

/// Probe from the agents, and write their records.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  anyscope fleet run 192.0.2.53 --zone example --broker nats://127.0.0.1 -o results.jsonl"
)]
pub(super) struct Run {
    #[command(flatten)]
    job: JobFlags,

    #[command(flatten)]
    run: RunFlags,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Run")]
pub(super) struct RunFlags {
    /// End after this long, with what has come [default: by the size of the job].
    #[arg(long, value_name = "DURATION", value_parser = parse_interval)]
    deadline: Option<u32>,

    /// Write the records to this file.
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,

    #[command(flatten)]
    broker: BrokerFlags,
}

/// A task that fits one message, and about how many seconds an agent needs for it.
pub(super) struct Piece {
    pub(super) task: Task,
    pub(super) seconds: f64,
}

/// Fetch the records of past runs. Without a name, list the runs.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  anyscope fleet results hourly --broker nats://127.0.0.1 -o hourly.jsonl"
)]
pub(super) struct Results {
    /// A run's name, or a schedule's for all its runs.
    #[arg(value_name = "RUN", value_parser = parse_name)]
    runs: Vec<String>,

    #[command(flatten)]
    broker: BrokerFlags,

    #[command(flatten)]
    output: OutputFlags,
}

pub(super) fn run(arguments: &Run) -> anyhow::Result<()> {
    let (task, seconds) = arguments.job.task()?;
    run_pieces(
        vec![Piece { task, seconds }],
        &arguments.job.agents,
        &arguments.run,
    )
}

async fn online_agents(broker: &Broker) -> anyhow::Result<Vec<String>> {
    let (online, away): (Vec<_>, Vec<_>) = fleet::agents(broker)
        .await?
        .into_iter()
        .partition(|agent| agent.is_online());
    if !away.is_empty() {
        warn(format!(
            "left out, being away: {}",
            some_of(away.iter().map(|agent| &agent.name), 10)
        ));
    }
    ensure!(
        !online.is_empty(),
        "no agent is online; start one with `anyscope agent`"
    );
    Ok(online.into_iter().map(|agent| agent.name).collect())
}

/// Writes a job's records until every agent has ended or the job has. `None` if the reader of a pipe has gone.
async fn follow(
    job: &Job,
    targets: usize,
    broker: &Broker,
    sink: &mut Sink,
) -> anyhow::Result<Option<Collector>> {
    // Named first, so that `fleet results` can fetch it if this process is killed.
    tell(&format!(
        "{}: {} from {}",
        job.id,
        plural(targets, "target"),
        plural(job.agents.len(), "agent")
    ));
    let mut collector = job.issue(broker).await?;
    let progress = ProgressBar::new((targets * job.agents.len()) as u64).with_style(
        ProgressStyle::with_template("{wide_bar} {pos}/{len} targets")?,
    );
    let has_ended = |collector: &Collector, agent: &String| {
        collector
            .agents
            .get(agent)
            .is_some_and(|delivery| delivery.outcome.is_some())
    };
    let (deadline, mut lost) = (
        job.starts
            .saturating_add(job.lifetime)
            .saturating_add(GRACE),
        false,
    );
    while now() < deadline && !job.agents.iter().all(|agent| has_ended(&collector, agent)) {
        let next = collector.next(broker).await;
        if let (false, Err(error)) = (std::mem::replace(&mut lost, next.is_err()), &next) {
            progress.suspend(|| warn(format!("{error:#}; waiting")));
        }
        match next {
            Ok(Some(lines)) if !progress.suspend(|| sink.write(&lines))? => return Ok(None),
            Ok(Some(_)) => progress.set_position(collector.targets_done() as u64),
            _ => tokio::time::sleep(POLL).await,
        }
    }
    progress.finish_and_clear();
    Ok(Some(collector))
}

/// Runs the pieces one after the other. An agent that stays silent in one gets no more.
pub(super) fn run_pieces(
    pieces: Vec<Piece>,
    agents: &[String],
    flags: &RunFlags,
) -> anyhow::Result<()> {
    let mut sink = Sink::open(flags.output.as_deref())?;
    runtime()?.block_on(async {
        let broker = flags.broker.connect().await?;
        let mut agents = if agents.is_empty() {
            online_agents(&broker).await?
        } else {
            agents.to_vec()
        };
        let (asked, start, mut finished, mut records) = (agents.len(), now(), agents.clone(), 0);
        for (index, Piece { task, seconds }) in pieces.iter().enumerate() {
            let lifetime = flags.deadline.map_or(
                DEADLINE_MARGIN + (DEADLINE_FACTOR * seconds) as u32,
                |deadline| deadline.saturating_sub(now().saturating_sub(start)),
            );
            if lifetime == 0 || agents.is_empty() {
                warn(format!(
                    "{} were not run",
                    plural(
                        pieces[index..]
                            .iter()
                            .map(|piece| piece.task.target_count())
                            .sum(),
                        "target"
                    )
                ));
                finished.clear();
                break;
            }
            let job = Job::new(
                super::run_name()?,
                agents.clone(),
                now(),
                lifetime,
                Some(task),
            )?;
            let Some(collector) = follow(&job, task.target_count(), &broker, &mut sink).await?
            else {
                return Ok(());
            };
            let troubled = report(&collector, &job.agents);
            finished.retain(|agent| !troubled.contains(&agent));
            agents.retain(|agent| collector.agents.contains_key(agent));
            records += collector.records;
            ensure!(
                records > 0,
                "no agent delivered a record; `fleet results {}` gets any that come later",
                job.id
            );
        }
        sink.finish()?;
        tell(&format!(
            "{} of {} finished; wrote {}",
            grouped(finished.len()),
            plural(asked, "agent"),
            plural(records, "record")
        ));
        Ok(())
    })
}

/// Names the agents that refused, failed or stayed silent, and returns them.
fn report<'a>(collector: &Collector, expected: &'a [String]) -> Vec<&'a String> {
    let mut by_fate: BTreeMap<String, Vec<&String>> = BTreeMap::new();
    for agent in expected {
        let fate = match collector
            .agents
            .get(agent)
            .map(|delivery| &delivery.outcome)
        {
            Some(Some(Outcome {
                status: Status::Done,
                ..
            })) => continue,
            Some(Some(Outcome { status, reason })) => {
                format!(
                    "{}: {}",
                    if *status == Status::Refused {
                        "refused"
                    } else {
                        "failed"
                    },
                    reason.as_deref().unwrap_or_default()
                )
            }
            Some(None) => "delivered only a part".to_owned(),
            None => "stayed silent".to_owned(),
        };
        by_fate.entry(fate).or_default().push(agent);
    }
    for (fate, agents) in &by_fate {
        warn(format!("{} {fate}", some_of(agents, usize::MAX)));
    }
    if collector.rejected > 0 {
        warn(format!(
            "left out, being unreadable or in another agent's name: {}",
            plural(collector.rejected, "item")
        ));
    }
    by_fate.into_values().flatten().collect()
}

pub(super) async fn results(arguments: &Results) -> anyhow::Result<()> {
    let broker = arguments.broker.connect().await?;
    let all = fleet::runs(&broker).await?;
    if arguments.runs.is_empty() {
        return arguments.output.write(&Listing {
            key: "runs",
            headline: format!(
                "The broker has the results of {}.",
                plural(all.len(), "run")
            ),
            columns: &["name", "agents"],
            rows: all
                .iter()
                .rev()
                .map(|(run, agents)| vec![json!(run), json!(agents)])
                .collect(),
        });
    }
    let is_of = |run: &str, name: &str| {
        run == name
            || run
                .rsplit_once('_')
                .is_some_and(|(schedule, _)| schedule == name)
    };
    for name in &arguments.runs {
        all.keys()
            .find(|run| is_of(run, name))
            .with_context(|| format!("the broker has no results of {name}"))?;
    }
    let (mut sink, mut records) = (Sink::open(arguments.output.file())?, 0);
    for (run, agents) in all
        .iter()
        .filter(|(run, _)| arguments.runs.iter().any(|name| is_of(run, name)))
    {
        let mut collector = Collector::new(run);
        while let Some(lines) = collector.next(&broker).await? {
            if !sink.write(&lines)? {
                return Ok(());
            }
        }
        report(&collector, &Vec::from_iter(agents.iter().cloned()));
        records += collector.records;
    }
    sink.finish()?;
    tell(&format!("wrote {}", plural(records, "record")));
    Ok(())
}
