//! The kinds of task that a job can carry.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::formats::observations::record::{TraceMethod, Transport};
use crate::formats::wire::dns::{Question, canonical_name};
use crate::model::Destination;
use crate::probe::{self, Settings};

/// The only things that an agent does. There is no way to send it a command.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "kebab-case")]
pub(crate) enum Task {
    Probe(ProbeTask),
    CatchmentPing(CatchmentPing),
    CatchmentCollect(CatchmentCollect),
    EfficiencyProbe(EfficiencyProbe),
    EfficiencyPing(EfficiencyPing),
}

/// Why an agent will not run a task. The text goes to the coordinator as the outcome's reason.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("the job has version {found}, and this agent knows {known}")]
    UnknownVersion { found: u32, known: u32 },
    #[error("this agent cannot run the task: {0}")]
    Unreadable(serde_json::Error),
    #[error("the task's flows, attempts, rates or time-out are out of range")]
    ProbeOutOfRange,
    #[error("the task's rate or URL is out of range")]
    PingOutOfRange,
    #[error("the task's count, rate or time-out is out of range")]
    TriesOutOfRange,
    #[error("{0}")]
    BadIdentityName(String),
    #[error("a check is not valid: {0}")]
    BadCheck(String),
    #[error("the identity type is unknown")]
    UnknownIdentityType,
    #[error("the identity type is not TXT, A or AAAA")]
    ForbiddenIdentityType,
    #[error("the agent was not started with --anycast-source {0}")]
    ForeignSource(IpAddr),
}

/// How often and how fast to time each address.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Tries {
    pub(crate) count: u8,
    pub(crate) rate: f64,
    pub(crate) timeout_ms: u32,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct EfficiencyProbe {
    pub(crate) destinations: Vec<Destination>,
    pub(crate) tries: Tries,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct EfficiencyPing {
    /// Each client's address, and its number of queries if that is known.
    pub(crate) clients: Vec<(IpAddr, Option<f64>)>,
    pub(crate) tries: Tries,
}

/// A slice of a round's pings, in the order to send them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct CatchmentPing {
    pub(crate) sources: Vec<IpAddr>,
    pub(crate) round: u32,
    pub(crate) rate: f64,
    /// The key that was derived for this round. Agents never see the secret behind it.
    pub(crate) key: Option<Vec<u8>>,
    pub(crate) url: String,
    pub(crate) targets: Vec<IpAddr>,
}

/// Listen for the replies of a round, until the job is cancelled or expires.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct CatchmentCollect {
    pub(crate) sources: Vec<IpAddr>,
}

/// A service to probe. The coordinator has resolved its name, because agents resolve nothing.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(from = "TargetArray", into = "TargetArray")]
pub(super) struct ProbeTarget {
    pub(super) address: SocketAddr,
    pub(super) zone: Option<String>,
    pub(super) name: Option<String>,
}

/// In a message, a target is the array `[address, zone, name]`.
type TargetArray = (SocketAddr, Option<String>, Option<String>);

impl From<TargetArray> for ProbeTarget {
    fn from((address, zone, name): TargetArray) -> Self {
        Self {
            address,
            zone,
            name,
        }
    }
}

impl From<ProbeTarget> for TargetArray {
    fn from(target: ProbeTarget) -> Self {
        (target.address, target.zone, target.name)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct ProbeTask {
    pub(super) targets: Vec<ProbeTarget>,
    flows: u16,
    rate: f64,
    target_rate: f64,
    trace: Option<TraceMethod>,
    whole_path: bool,
    timeout_ms: u32,
    attempts: u8,
    /// The name and the record type to ask for, if the service has its own identity query.
    identity: Option<(String, String)>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    transport: Option<Transport>,
    /// Each distinct list of check names, with the targets that are asked them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    checks: Vec<Checks>,
    /// They are only copied into the records, so an agent that does not know the key measures the same.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(super) providers: BTreeMap<IpAddr, String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Checks {
    /// As `--check` takes them.
    questions: Vec<String>,
    /// Positions among the task's targets.
    targets: Vec<usize>,
}

impl Task {
    pub(super) const KINDS: [&str; 5] = [
        "probe",
        "catchment-ping",
        "catchment-collect",
        "efficiency-probe",
        "efficiency-ping",
    ];

    pub(crate) fn target_count(&self) -> usize {
        match self {
            Self::Probe(task) => task.targets.len(),
            Self::CatchmentPing(task) => task.targets.len(),
            Self::CatchmentCollect(_) => 0,
            Self::EfficiencyProbe(task) => task.destinations.len(),
            Self::EfficiencyPing(task) => task.clients.len(),
        }
    }

    /// The lowest job version that an agent must know. An agent of version 1 would ignore the keys
    /// for checks and transport, so it has to refuse a job that uses them.
    pub(super) fn job_version(&self) -> u32 {
        match self {
            Self::Probe(task) if task.transport.is_some() || !task.checks.is_empty() => 2,
            _ => 1,
        }
    }

    pub(crate) fn probe(jobs: Vec<probe::Job>, settings: &Settings) -> Self {
        let mut checks = BTreeMap::<Vec<String>, Vec<usize>>::new();
        for (index, job) in jobs.iter().enumerate() {
            let questions = job.checks.iter().map(Question::as_check).collect();
            checks.entry(questions).or_default().push(index);
        }
        Self::Probe(ProbeTask {
            transport: settings.transport,
            providers: jobs
                .iter()
                .filter_map(|job| Some((job.address, job.provider.clone()?)))
                .collect(),
            checks: checks
                .into_iter()
                .filter(|(questions, _)| !questions.is_empty())
                .map(|(questions, targets)| Checks { questions, targets })
                .collect(),
            targets: jobs
                .into_iter()
                .map(|job| ProbeTarget {
                    address: SocketAddr::new(job.address, job.port),
                    zone: job.zone,
                    name: job.name,
                })
                .collect(),
            flows: settings.flows,
            rate: settings.rate,
            target_rate: settings.target_rate,
            trace: settings.trace,
            whole_path: settings.whole_path,
            timeout_ms: settings.timeout.as_millis() as u32,
            attempts: settings.attempts,
            identity: settings
                .identity
                .as_ref()
                .map(|question| (question.name.clone(), question.kind.to_string())),
        })
    }
}

impl ProbeTask {
    /// Combines the task's settings with the agent's own, which give its name and its highest
    /// rates.
    pub(super) fn settings(&self, own: &Settings) -> Result<Settings, Refusal> {
        let is_in_range = probe::RATES.contains(&self.rate)
            && probe::RATES.contains(&self.target_rate)
            && (1..=probe::MAX_FLOWS).contains(&self.flows)
            && (1..=probe::MAX_ATTEMPTS).contains(&self.attempts)
            && self.timeout_ms > 0;
        if !is_in_range {
            return Err(Refusal::ProbeOutOfRange);
        }
        let identity = self
            .identity
            .as_ref()
            .map(|(name, kind)| identity_question(name, kind));
        Ok(Settings {
            flows: self.flows,
            rate: self.rate.min(own.rate),
            target_rate: self.target_rate.min(own.target_rate),
            trace: self.trace,
            whole_path: self.whole_path,
            timeout: Duration::from_millis(self.timeout_ms.into()),
            attempts: self.attempts,
            identity: identity.transpose()?,
            transport: self.transport,
            ..own.clone()
        })
    }

    /// The check questions of each target, in the order of the targets.
    pub(super) fn checks(&self) -> Result<Vec<Vec<Question>>, Refusal> {
        let mut by_target = vec![Vec::new(); self.targets.len()];
        for Checks { questions, targets } in &self.checks {
            let questions = questions.iter().map(|text| Question::parse_check(text));
            let questions: Vec<_> = questions
                .collect::<Result<_, _>>()
                .map_err(Refusal::BadCheck)?;
            if questions.len() > probe::MAX_CHECKS {
                return Err(Refusal::BadCheck("a target has too many".to_owned()));
            }
            for &target in targets {
                let unknown = || Refusal::BadCheck("it is for no target".to_owned());
                by_target
                    .get_mut(target)
                    .ok_or_else(unknown)?
                    .clone_from(&questions);
            }
        }
        Ok(by_target)
    }
}

fn identity_question(name: &str, kind: &str) -> Result<Question, Refusal> {
    let name = canonical_name(name).map_err(|cause| Refusal::BadIdentityName(cause.to_string()))?;
    let kind = kind.parse().map_err(|_| Refusal::UnknownIdentityType)?;
    let question = Question::internet(&name, kind);
    if question.asks_identity(Some(&question.name)) {
        Ok(question)
    } else {
        Err(Refusal::ForbiddenIdentityType)
    }
}
