//! The coordinator's side: who is there, issuing jobs, and collecting each record exactly once.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::net::{IpAddr, SocketAddr};

use serde::Deserialize;
use serde_json::value::RawValue;

use super::agent::HEARTBEAT;
use super::broker::{AGENTS, Broker, JOBS, RESULTS};
use super::message::{Job, Outcome, Part, Presence, VERSION};
use crate::formats::catchment::collector_file;
use crate::io::clock::now;

/// An agent that has missed this many heartbeats is taken to be away.
const MISSED_HEARTBEATS: u32 = 3;

pub(crate) struct Known {
    pub(crate) name: String,
    pub(crate) last_heard: u32,
    pub(crate) presence: Presence,
}

impl Known {
    pub(crate) fn is_online(&self) -> bool {
        now().saturating_sub(self.last_heard) <= MISSED_HEARTBEATS * HEARTBEAT.as_secs() as u32
    }
}

/// The agents that the broker has heard from, by name. The name is the subject's, which it vouches for.
pub(crate) async fn agents(broker: &Broker) -> anyhow::Result<Vec<Known>> {
    let (mut known, mut sequence) = (BTreeMap::new(), 0);
    while let Some(mut stored) = broker.next(&AGENTS, "*", sequence).await? {
        sequence = stored.sequence;
        if let Some((name, presence)) = stored
            .tokens
            .pop()
            .zip(serde_json::from_slice(&stored.bytes).ok())
        {
            known.insert(
                name.clone(),
                Known {
                    name,
                    last_heard: stored.time,
                    presence,
                },
            );
        }
    }
    Ok(known.into_values().collect())
}

/// The recurring jobs that are in force.
pub(crate) async fn schedules(broker: &Broker) -> anyhow::Result<Vec<Job>> {
    let (mut jobs, mut sequence) = (BTreeMap::new(), 0);
    while let Some(stored) = broker.next(&JOBS, "schedule.*", sequence).await? {
        sequence = stored.sequence;
        jobs.extend(
            serde_json::from_slice(&stored.bytes)
                .ok()
                .map(|job: Job| (job.id.clone(), job)),
        );
    }
    Ok(jobs
        .into_values()
        .filter(|job| job.task.is_some())
        .collect())
}

/// The runs that have results, each with the agents that sent any.
pub(crate) async fn runs(broker: &Broker) -> anyhow::Result<BTreeMap<String, BTreeSet<String>>> {
    let mut runs: BTreeMap<String, BTreeSet<String>> = BTreeMap::new();
    for subject in broker.subjects(&RESULTS).await? {
        if let [_, _, agent, run] = subject.split('.').collect::<Vec<_>>()[..] {
            runs.entry(run.to_owned())
                .or_default()
                .insert(agent.to_owned());
        }
    }
    Ok(runs)
}

impl Job {
    /// Stores the job in the broker, and returns a collector for its results.
    pub(crate) async fn issue(&self, broker: &Broker) -> anyhow::Result<Collector> {
        let sequence = broker.last_sequence(&RESULTS).await?;
        let kind = if self.every.is_some() {
            "schedule"
        } else {
            "run"
        };
        broker
            .publish_json(&JOBS, &format!("{kind}.{}", self.id), self)
            .await?;
        Ok(Collector {
            sequence,
            ..Collector::new(&self.id)
        })
    }
}

/// What one agent has delivered.
#[derive(Default)]
pub(crate) struct Delivery {
    targets: HashSet<SocketAddr>,
    parts: HashSet<u64>,
    numbered_records: usize,
    pub(crate) outcome: Option<Outcome>,
}

/// Reads one run's results. An agent may send a part twice, so each of its targets is taken once.
pub(crate) struct Collector {
    run: String,
    sequence: u64,
    pub(crate) agents: BTreeMap<String, Delivery>,
    pub(crate) records: usize,
    /// Messages that cannot be read, and records that name another agent than sent them.
    pub(crate) rejected: usize,
}

impl Collector {
    pub(crate) fn new(run: &str) -> Self {
        Self {
            run: run.to_owned(),
            sequence: 0,
            agents: BTreeMap::new(),
            records: 0,
            rejected: 0,
        }
    }

    pub(crate) fn targets_done(&self) -> usize {
        self.agents
            .values()
            .map(|delivery| delivery.targets.len() + delivery.numbered_records)
            .sum()
    }

    /// The new records in the next message, as lines; or `None` if there is no message yet.
    pub(crate) async fn next(&mut self, broker: &Broker) -> anyhow::Result<Option<Vec<u8>>> {
        let Some(stored) = broker
            .next(&RESULTS, &format!("*.{}", self.run), self.sequence)
            .await?
        else {
            return Ok(None);
        };
        self.sequence = stored.sequence;
        Ok(Some(self.take(&stored.tokens[0], &stored.bytes)))
    }

    fn take(&mut self, agent: &str, message: &[u8]) -> Vec<u8> {
        #[derive(Deserialize)]
        struct Origin {
            vantage_point: String,
            target: IpAddr,
            port: u16,
        }
        let Some(part) = serde_json::from_slice::<Part>(message)
            .ok()
            .filter(|part| part.version == VERSION)
        else {
            self.rejected += 1;
            return Vec::new();
        };
        let delivery = self.agents.entry(agent.to_owned()).or_default();
        let fresh: HashSet<SocketAddr> = part
            .targets
            .into_iter()
            .filter(|&target| delivery.targets.insert(target))
            .collect();
        delivery.outcome = part.outcome.or(delivery.outcome.take());
        let mut lines = Vec::new();
        if let Some(number) = part.number {
            if !is_own(agent, &part.records) {
                self.rejected += part.records.len();
            } else if delivery.parts.insert(number) {
                part.records
                    .iter()
                    .for_each(|record| append(&mut lines, record));
                self.records += part.records.len();
                delivery.numbered_records += part.records.len();
            }
            return lines;
        }
        for record in &part.records {
            match serde_json::from_str::<Origin>(record.get())
                .ok()
                .filter(|origin| origin.vantage_point == agent)
            {
                None => self.rejected += 1,
                Some(origin) if fresh.contains(&SocketAddr::new(origin.target, origin.port)) => {
                    append(&mut lines, record);
                    self.records += 1;
                }
                Some(_) => {}
            }
        }
        lines
    }
}

fn append(lines: &mut Vec<u8>, record: &RawValue) {
    lines.extend(
        record
            .get()
            .bytes()
            .filter(|byte| !matches!(byte, b'\n' | b'\r'))
            .chain([b'\n']),
    );
}

/// Whether a numbered part speaks only for its sender. A collector's replies follow a line with its name.
fn is_own(agent: &str, records: &[Box<RawValue>]) -> bool {
    #[derive(Deserialize)]
    struct Origin {
        anyscope: String,
        node: Option<String>,
        vantage_point: Option<String>,
    }
    records
        .iter()
        .enumerate()
        .all(|(index, record)| match record.get().starts_with('[') {
            true => index > 0 && collector_file::read_reply(record.get().as_bytes()).is_ok(),
            false => serde_json::from_str::<Origin>(record.get()).is_ok_and(|origin| {
                let speaker = if origin.anyscope == collector_file::KIND {
                    origin.node
                } else {
                    origin.vantage_point
                };
                speaker.as_deref() == Some(agent)
            }),
        })
}

#[cfg(test)]
mod tests {
    use super::*;

    const PART: &[u8] = br#"{"version": 1, "targets": ["192.0.2.53:53"], "outcome": null,
        "records": [{"vantage_point": "a", "target": "192.0.2.53", "port": 53}]}"#;

    #[test]
    fn a_part_that_comes_twice_counts_once() {
        let mut collector = Collector::new("run");
        assert!(!collector.take("a", PART).is_empty() && collector.take("a", PART).is_empty());
        assert_eq!((collector.records, collector.rejected), (1, 0));
    }

    #[test]
    fn a_collectors_part_counts_once_and_only_for_its_sender() {
        let part = br#"{"version": 1, "number": 1, "targets": [], "outcome": null,
            "records": [{"anyscope": "catchment", "node": "a"}, ["192.0.2.1", 1]]}"#;
        let mut collector = Collector::new("run");
        assert_eq!(
            ["a", "a", "b"].map(|agent| collector.take(agent, part).is_empty()),
            [false, true, true]
        );
        assert_eq!((collector.records, collector.rejected), (2, 2));
    }

    #[test]
    fn a_record_in_another_agents_name_is_rejected() {
        let mut collector = Collector::new("run");
        assert!(
            collector.take("b", PART).is_empty() && collector.take("a", b"nonsense").is_empty()
        );
        assert_eq!((collector.records, collector.rejected), (0, 2));
    }
}
