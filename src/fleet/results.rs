//! Reads a run's results from the broker, and takes each record exactly once.

use std::collections::{BTreeMap, HashSet};
use std::net::{IpAddr, SocketAddr};

use serde::Deserialize;
use serde_json::value::RawValue;
use tracing::debug;

use super::broker::{Broker, RESULTS};
use super::message::{Outcome, Part};
use crate::formats::catchment::collector_file;

/// What one agent has delivered.
#[derive(Default)]
pub(super) struct Delivery {
    targets: HashSet<SocketAddr>,
    /// The numbers of the parts that were taken, for tasks whose parts name no targets.
    parts: HashSet<u64>,
    /// How many records those parts held.
    numbered_records: usize,
    pub(super) outcome: Option<Outcome>,
}

/// Reads one run's results. An agent may send a part twice, so a target or a part number that it
/// has already delivered is skipped.
pub(super) struct ResultReader {
    run: String,
    sequence: u64,
    pub(super) agents: BTreeMap<String, Delivery>,
    pub(super) records: usize,
    /// Counts unreadable messages, and records that name an agent other than their sender.
    pub(super) rejected: usize,
}

impl ResultReader {
    /// Reads the results that were stored after the message with this sequence number.
    pub(super) fn new(run: &str, sequence: u64) -> Self {
        Self {
            run: run.to_owned(),
            sequence,
            agents: BTreeMap::new(),
            records: 0,
            rejected: 0,
        }
    }

    /// Whether the agent has sent any part.
    pub(super) fn has_heard_from(&self, agent: &str) -> bool {
        self.agents.contains_key(agent)
    }

    /// How the run ended at this agent, if it has ended.
    pub(super) fn outcome(&self, agent: &str) -> Option<&Outcome> {
        self.agents.get(agent)?.outcome.as_ref()
    }

    pub(super) fn targets_done(&self) -> usize {
        self.agents
            .values()
            .map(|delivery| delivery.targets.len() + delivery.numbered_records)
            .sum()
    }

    /// The new records in the next message, as lines; or `None` if there is no message yet.
    pub(super) async fn next(&mut self, broker: &Broker) -> anyhow::Result<Option<Vec<u8>>> {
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
        let Some(part) = Part::from_message(message) else {
            debug!("{}: a message from {agent} is unreadable", self.run);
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
            if !speaks_only_for(agent, &part.records) {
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

/// Appends a record as one line.
fn append(lines: &mut Vec<u8>, record: &RawValue) {
    lines.extend(
        record
            .get()
            .bytes()
            .filter(|byte| !matches!(byte, b'\n' | b'\r'))
            .chain([b'\n']),
    );
}

/// Whether all records of a numbered part are in the name of this agent. A collector's replies are
/// arrays with no name, so they must follow a line that names the node.
fn speaks_only_for(agent: &str, records: &[Box<RawValue>]) -> bool {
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
        let mut reader = ResultReader::new("run", 0);
        assert!(!reader.take("a", PART).is_empty() && reader.take("a", PART).is_empty());
        assert_eq!((reader.records, reader.rejected), (1, 0));
    }

    #[test]
    fn a_collectors_part_counts_once_and_only_for_its_sender() {
        let part = br#"{"version": 1, "number": 1, "targets": [], "outcome": null,
            "records": [{"anyscope": "catchment", "node": "a"}, ["192.0.2.1", 1]]}"#;
        let mut reader = ResultReader::new("run", 0);
        assert_eq!(
            ["a", "a", "b"].map(|agent| reader.take(agent, part).is_empty()),
            [false, true, true]
        );
        assert_eq!((reader.records, reader.rejected), (2, 2));
    }

    #[test]
    fn a_record_in_another_agents_name_is_rejected() {
        let mut reader = ResultReader::new("run", 0);
        assert!(reader.take("b", PART).is_empty() && reader.take("a", b"nonsense").is_empty());
        assert_eq!((reader.records, reader.rejected), (0, 2));
    }
}
