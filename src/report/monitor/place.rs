//! A watched address, and how it and its nodes stand now.

use std::net::IpAddr;

use serde::Serialize;

use super::status::{NodeHistory, ServiceHistory, StoredFinding, WatchStatus};
use crate::audit::Severity;
use crate::model::Time;
use crate::render::{Cell, Tone};

/// One address of one watch.
#[derive(Clone, Copy)]
pub(super) struct Place<'a> {
    pub(super) watch: &'a WatchStatus,
    pub(super) address: IpAddr,
    pub(super) service: &'a ServiceHistory,
}

pub(super) fn places(watches: &[WatchStatus]) -> Vec<Place<'_>> {
    let all = watches.iter().flat_map(|watch| {
        let services = watch.services.iter();
        services.map(move |(&address, service)| Place {
            watch,
            address,
            service,
        })
    });
    all.collect()
}

pub(super) fn node_label(name: &str) -> &str {
    if name.is_empty() { "(no node)" } else { name }
}

/// A state in colour and in words.
#[derive(Clone, Copy, Serialize)]
pub(super) struct Condition {
    #[serde(skip)]
    pub(super) tone: Tone,
    pub(super) state: &'static str,
    pub(super) since: Option<Time>,
}

impl Condition {
    pub(super) fn new(tone: Tone, state: &'static str, since: Option<Time>) -> Self {
        Self { tone, state, since }
    }

    /// `None` if no finding is a warning or worse.
    pub(super) fn of_findings<'a>(
        findings: impl IntoIterator<Item = &'a StoredFinding>,
    ) -> Option<Self> {
        let of_one = |open: &StoredFinding| {
            let (severity, since) = (open.finding().severity, Some(open.tracked.since));
            if open.silence.is_some() {
                Self::new(Tone::Quiet, "silenced", since)
            } else if open.is_unconfirmed() {
                Self::new(Tone::Quiet, "unconfirmed", since)
            } else {
                Self::new(severity.tone(), severity.name(), since)
            }
        };
        let grave = findings
            .into_iter()
            .filter(|open| open.finding().severity > Severity::Notice);
        Self::worst(grave.map(of_one))
    }

    /// A fault has lasted since the first of its kind began, and health since the last did.
    pub(super) fn worst(all: impl IntoIterator<Item = Self>) -> Option<Self> {
        all.into_iter().max_by(|a, b| {
            let by_time = a.since.cmp(&b.since);
            let is_healthy = a.tone == Tone::Healthy;
            a.tone.cmp(&b.tone).then(if is_healthy {
                by_time
            } else {
                by_time.reverse()
            })
        })
    }

    /// That of a watch without findings.
    pub(super) fn of_watch(watch: &WatchStatus) -> Self {
        match &watch.last_run {
            None => Self::new(Tone::Unknown, "no run yet", None),
            Some(run) if watch.is_overdue => {
                Self::new(Tone::Unknown, "out of date", Some(run.time))
            }
            Some(_) => Self::new(Tone::Healthy, "healthy", watch.calm_since),
        }
    }

    pub(super) fn cell(self) -> Cell {
        Cell::state(self.state, self.tone)
    }
}

impl<'a> Place<'a> {
    /// It is empty if it is not known, like the provider.
    pub(super) fn zone(self) -> &'a str {
        self.service.role.zone.as_deref().unwrap_or_default()
    }

    pub(super) fn provider(self) -> &'a str {
        self.service.role.provider.as_deref().unwrap_or_default()
    }

    pub(super) fn has(self, finding: &StoredFinding) -> bool {
        finding.watch == self.watch.name && finding.finding().addresses.contains(&self.address)
    }

    pub(super) fn open_findings(self) -> impl Iterator<Item = &'a StoredFinding> {
        self.watch.open.iter().filter(move |open| self.has(open))
    }

    /// What a state is where no finding tells it. The watch's calm may be shorter than this part's.
    fn without_findings(self, absence: Option<Condition>) -> Condition {
        let of_watch = Condition::of_watch(self.watch);
        let is_current = of_watch.tone == Tone::Healthy;
        let healthy = Condition {
            since: None,
            ..of_watch
        };
        if is_current {
            absence.unwrap_or(healthy)
        } else {
            of_watch
        }
    }

    pub(super) fn condition(self) -> Condition {
        let has_answered = self
            .service
            .latest
            .as_ref()
            .is_some_and(|run| run.answered > 0);
        let words = if self.service.latest.is_some() {
            "no answer"
        } else {
            "not measured"
        };
        let absence = (!has_answered).then_some(Condition::new(Tone::Unknown, words, None));
        Condition::of_findings(self.open_findings())
            .unwrap_or_else(|| self.without_findings(absence))
    }

    /// A finding of several addresses has all their nodes, so the last run says whether this one has a part in it.
    pub(super) fn findings_of(self, node: &NodeHistory) -> impl Iterator<Item = &'a StoredFinding> {
        let worst = node.latest.as_ref().map(|run| run.worst);
        self.open_findings().filter(move |open| {
            let finding = open.finding();
            if finding.nodes.contains(&node.name) {
                finding.addresses.len() == 1 || worst.is_none_or(|worst| worst.is_some())
            } else {
                finding.nodes.is_empty()
                    && worst
                        .flatten()
                        .is_some_and(|(_, kind)| kind == finding.kind)
            }
        })
    }

    pub(super) fn condition_of(self, node: &NodeHistory) -> Condition {
        let of_run = match &node.latest {
            None => Some(Condition::new(
                Tone::Unknown,
                "not seen",
                Some(node.last_seen),
            )),
            Some(run) if let Some((severity, _)) = run.worst => {
                Some(Condition::new(severity.tone(), severity.name(), None))
            }
            Some(run) => {
                (run.answered == 0).then_some(Condition::new(Tone::Unknown, "no answer", None))
            }
        };
        Condition::of_findings(self.findings_of(node))
            .unwrap_or_else(|| self.without_findings(of_run))
    }
}
