//! What the monitor's history holds, as plain data.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use serde::Serialize;
use serde_json::{Value, json};

use crate::audit::tracking::Tracked;
use crate::audit::{Acceptance, Finding, Kind, Role, Served, Severity};
use crate::model::{HOUR, Position, Serial, Time, median, plural, some_of};
use crate::render::page::clipped;
use crate::report::audit::finding_json;

/// A headline quotes this much of why a watch is blind.
const MAX_CAUSE_CHARS: usize = 200;

#[derive(Clone)]
pub(crate) struct StoredFinding {
    /// Its row in the history. An id can have several, since a fault can come back.
    pub(crate) row: i64,
    pub(crate) watch: String,
    /// The number of the run that it began in.
    pub(crate) first_run: Option<u32>,
    pub(crate) tracked: Tracked,
    /// It is worked out whenever it is needed, and not stored.
    pub(crate) silence: Option<Silence>,
}

/// Nobody is told of a finding for now.
#[derive(Clone)]
pub(crate) struct Silence {
    pub(crate) until: Time,
    pub(crate) note: Option<String>,
}

impl StoredFinding {
    /// For one that says that the history cannot be used.
    pub(crate) fn unstored(watch: &str, finding: Finding, now: Time) -> Self {
        let mut tracked = Tracked::new(finding, now, 1);
        tracked.update_alerting(false);
        Self {
            row: 0,
            watch: watch.to_owned(),
            first_run: None,
            tracked,
            silence: None,
        }
    }

    pub(crate) fn finding(&self) -> &Finding {
        &self.tracked.finding
    }

    /// The name of its row on the status page.
    pub(crate) fn anchor(&self) -> String {
        self.finding().id.clone()
    }

    pub(super) fn is_unconfirmed(&self) -> bool {
        self.tracked.unconfirmed_runs > 0
    }

    /// Why nobody is told of an open finding.
    pub(super) fn quiet_reason(&self) -> Option<String> {
        let unconfirmed = self
            .is_unconfirmed()
            .then(|| "not confirmed yet".to_owned());
        let silenced = (self.silence.as_ref())
            .map(|one| format!("silenced until {}", one.until.to_the_minute()));
        silenced.or(unconfirmed)
    }

    /// The nodes, or else the addresses, or else the monitor itself.
    pub(super) fn place(&self) -> String {
        let finding = &self.tracked.finding;
        let addresses = some_of(&finding.addresses, 3);
        match (finding.nodes.is_empty(), addresses.is_empty()) {
            (false, _) => format!("{} of {addresses}", some_of(&finding.nodes, 3)),
            (true, false) => addresses,
            (true, true) => "the monitor".to_owned(),
        }
    }

    /// What is wrong and where, for a headline.
    pub(super) fn summary(&self) -> String {
        let finding = &self.tracked.finding;
        let kind = finding.kind.name();
        let what = match finding.nodes.len() {
            _ if finding.kind == Kind::Blind => {
                let cause = clipped(&finding.evidence[0].to_string(), MAX_CAUSE_CHARS);
                match &*self.watch {
                    "" => format!("the monitor is in trouble: {cause}"),
                    watch => format!("the watch {watch} is blind: {cause}"),
                }
            }
            0 => format!("{kind} at {}", self.place()),
            1 => format!("{kind} at the node {}", self.place()),
            _ => format!("{kind} at the nodes {}", self.place()),
        };
        match self.tracked.good_runs_to_go() {
            Some(runs) => format!(
                "{what}, which is gone for now, but has come back before and so ends only after {}",
                plural(runs as usize, "more good run")
            ),
            None => what,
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
        let mut what = finding.kind.name().to_owned();
        if !finding.addresses.is_empty() {
            what += &format!(" at {}", self.place());
        }
        what += &match &*self.watch {
            "" => format!(" (id {})", finding.id),
            watch => format!(" (watch {watch}, id {})", finding.id),
        };
        match end {
            Some((time, ending)) => format!("{}: {what}, from {since} to {time}", ending.name()),
            None if let Some(Silence { until, .. }) = self.silence => {
                format!("silenced: {what} is still open, and alerts again after {until}")
            }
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
        value["confirmed"] = json!(!self.is_unconfirmed());
        let silence = self.silence.as_ref().filter(|_| self.tracked.end.is_none());
        value["silenced_until"] = json!(silence.map(|silence| silence.until));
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
    pub(crate) vantage_points: u32,
    pub(crate) answered: u32,
    pub(crate) median_rtt_ms: Option<f64>,
    pub(crate) serial: Option<Serial>,
    pub(crate) lag_seconds: u32,
    pub(crate) signatures_expire: Option<Time>,
    pub(crate) worst: Option<(Severity, Kind)>,
}

/// A node's worst in one run, or in the runs of one hour.
pub(crate) struct Spell {
    pub(crate) first: Time,
    pub(crate) last: Time,
    /// From 0 to 5: no answer, no finding, an older serial, and a finding of each severity.
    pub(crate) state: u8,
    pub(crate) vantage_points: u32,
    pub(crate) lag_seconds: u32,
}

/// What one run saw of one node, which may be nothing.
#[derive(Serialize)]
pub(crate) struct Sample {
    pub(crate) time: Time,
    pub(crate) vantage_points: u32,
    pub(crate) attempts: u32,
    pub(crate) answered: u32,
    pub(crate) median_rtt_ms: Option<f64>,
    pub(crate) serial: Option<u32>,
    pub(crate) lag_seconds: Option<u32>,
}

pub(crate) struct NodeHistory {
    /// Its row in the history.
    pub(crate) id: i64,
    /// It is empty for the observations that belong to no node.
    pub(crate) name: String,
    pub(crate) position: Option<Position>,
    pub(crate) last_seen: Time,
    /// In the watch's last run, if that saw it or had a finding of it.
    pub(crate) latest: Option<NodeRun>,
    /// In the watch's last run.
    pub(crate) served: Served,
    /// These two are read only for the views that draw them.
    pub(crate) spells: Vec<Spell>,
    pub(crate) samples: Vec<Sample>,
}

#[derive(Default)]
pub(crate) struct ServiceHistory {
    pub(crate) role: Role,
    /// `None` if the watch's last run lacks the address.
    pub(crate) latest: Option<ServiceRun>,
    /// In the watch's last run.
    pub(crate) served: Served,
    /// The number of the period's runs that have it. Only the whole report counts them.
    pub(crate) runs: usize,
    /// The nodes of the operator's list that none of the runs saw.
    pub(crate) unseen_nodes: BTreeSet<String>,
    /// In the order in which they were first seen.
    pub(crate) nodes: Vec<NodeHistory>,
}

impl ServiceHistory {
    /// The nodes that the last run reached.
    pub(super) fn node_count(&self) -> usize {
        let is_reached = |node: &&NodeHistory| {
            !node.name.is_empty()
                && node
                    .latest
                    .as_ref()
                    .is_some_and(|run| run.vantage_points > 0)
        };
        self.nodes.iter().filter(is_reached).count()
    }
}

/// Here and in its parts, the oldest comes first.
#[derive(Default)]
pub(crate) struct WatchStatus {
    pub(crate) name: String,
    pub(crate) every: Option<u32>,
    pub(crate) last_run: Option<RunSummary>,
    /// Its last run is too old to say what is so now.
    pub(crate) is_overdue: bool,
    /// Since when it has had no warning or worse, apart from those that are open.
    pub(crate) calm_since: Option<Time>,
    /// Those of the period, for the views that draw it.
    pub(crate) run_times: Vec<Time>,
    pub(crate) services: BTreeMap<IpAddr, ServiceHistory>,
    pub(crate) open: Vec<StoredFinding>,
    pub(crate) accepted: Vec<Accepted>,
}

impl WatchStatus {
    /// The usual seconds between two runs.
    pub(super) fn interval(&self) -> u32 {
        let gaps = self
            .run_times
            .windows(2)
            .map(|pair| pair[1].seconds_from(pair[0]));
        self.every.or_else(|| median(gaps)).unwrap_or(HOUR).max(1)
    }
}
