//! What the monitor's history holds, as plain data.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use serde_json::{Value, json};

use crate::audit::tracking::Tracked;
use crate::audit::{Acceptance, Kind, Role, Served, Severity};
use crate::model::{Position, Serial, Time, plural, some_of};
use crate::report::audit::finding_json;

#[derive(Clone)]
pub(crate) struct StoredFinding {
    /// Its row in the history. An id can have several, since a fault can come back.
    pub(crate) row: i64,
    pub(crate) watch: String,
    /// The number of the run that it began in.
    pub(crate) first_run: Option<u32>,
    pub(crate) tracked: Tracked,
}

impl StoredFinding {
    /// The nodes, or else the addresses, or else the watch.
    pub(super) fn place(&self) -> String {
        let finding = &self.tracked.finding;
        let addresses = some_of(&finding.addresses, 3);
        match (finding.nodes.is_empty(), addresses.is_empty()) {
            (false, _) => format!("{} of {addresses}", some_of(&finding.nodes, 3)),
            (true, false) => addresses,
            (true, true) => "the source of measurements".to_owned(),
        }
    }

    /// What is wrong and where, for a headline.
    pub(super) fn summary(&self) -> String {
        let finding = &self.tracked.finding;
        let kind = finding.kind.name();
        match finding.nodes.len() {
            _ if finding.kind == Kind::Blind => {
                format!("the watch {} is missing measurements", self.watch)
            }
            0 => format!("{kind} at {}", self.place()),
            1 => format!("{kind} at the node {}", self.place()),
            _ => format!("{kind} at the nodes {}", self.place()),
        }
    }

    /// One line for a log or a chat.
    pub(crate) fn sentence(&self) -> String {
        let Tracked {
            finding,
            since,
            end,
            ..
        } = &self.tracked;
        let what = format!(
            "{} at {} (watch {}, id {})",
            finding.kind.name(),
            self.place(),
            self.watch,
            finding.id
        );
        match end {
            Some((time, ending)) => format!("{}: {what}, from {since} to {time}", ending.name()),
            None if finding.vantage_points.is_empty() => format!(
                "{}: {what}: {}",
                finding.severity.name(),
                finding.evidence[0]
            ),
            None => {
                let seen_from = plural(finding.vantage_points.len(), "vantage point");
                format!(
                    "{}: {what}, seen from {seen_from}: {}",
                    finding.severity.name(),
                    finding.evidence[0]
                )
            }
        }
    }

    pub(crate) fn json(&self) -> Value {
        let mut value = finding_json(&self.tracked.finding);
        value["watch"] = json!(self.watch);
        value["run"] = json!(self.first_run);
        value["since"] = json!(self.tracked.since);
        value["last_seen"] = json!(self.tracked.last_seen);
        value["until"] = json!(self.tracked.end.map(|(time, _)| time));
        value["ending"] = json!(self.tracked.end.map(|(_, ending)| ending));
        value
    }
}

pub(crate) struct Accepted {
    pub(crate) id: String,
    pub(crate) kind: Kind,
    pub(crate) time: Time,
    pub(crate) acceptance: Acceptance,
}

pub(crate) struct RunSummary {
    pub(crate) number: u32,
    pub(crate) time: Time,
    pub(crate) checks_made: u32,
    pub(crate) checks: u32,
}

/// The counts are of vantage points.
pub(crate) struct ServiceRun {
    pub(crate) asked: u32,
    pub(crate) answered: u32,
    pub(crate) median_rtt_ms: Option<f64>,
}

pub(crate) struct NodeRun {
    pub(crate) run: u32,
    pub(crate) vantage_points: u32,
    pub(crate) answered: u32,
    pub(crate) median_rtt_ms: Option<f64>,
    pub(crate) serial: Option<Serial>,
    pub(crate) lag_seconds: u32,
    pub(crate) signatures_expire: Option<Time>,
    pub(crate) worst: Option<(Severity, Kind)>,
}

pub(crate) struct NodeHistory {
    /// It is empty for the observations that belong to no node.
    pub(crate) name: String,
    pub(crate) position: Option<Position>,
    /// Those in which it was seen, or had a finding.
    pub(crate) runs: Vec<NodeRun>,
    /// In the watch's last run.
    pub(crate) served: Served,
}

#[derive(Default)]
pub(crate) struct ServiceHistory {
    pub(crate) role: Role,
    pub(crate) runs: Vec<ServiceRun>,
    /// In the watch's last run.
    pub(crate) served: Served,
    /// The nodes of the operator's list that none of the runs saw.
    pub(crate) unseen_nodes: BTreeSet<String>,
    /// In the order in which they were first seen.
    pub(crate) nodes: Vec<NodeHistory>,
}

/// Here and in its parts, runs are sorted with the oldest first.
pub(crate) struct WatchStatus {
    pub(crate) name: String,
    pub(crate) every: Option<u32>,
    pub(crate) runs: Vec<RunSummary>,
    pub(crate) services: BTreeMap<IpAddr, ServiceHistory>,
    pub(crate) open: Vec<StoredFinding>,
    pub(crate) ended: Vec<StoredFinding>,
    pub(crate) accepted: Vec<Accepted>,
}

impl WatchStatus {
    /// The node's result in the watch's last run, if it was seen in that.
    pub(super) fn latest<'a>(&self, node: &'a NodeHistory) -> Option<&'a NodeRun> {
        node.runs
            .last()
            .filter(|run| self.runs.last().is_some_and(|last| last.number == run.run))
    }

    pub(super) fn position_of(&self, number: u32) -> usize {
        self.runs.partition_point(|run| run.number < number)
    }
}
