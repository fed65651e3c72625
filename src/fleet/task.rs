//! The kinds of task that a job can carry.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::formats::observations::record::TraceMethod;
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
    /// Each with its queries.
    pub(crate) clients: Vec<(IpAddr, Option<f64>)>,
    pub(crate) tries: Tries,
}

/// A slice of a round's pings, in the order to send them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct CatchmentPing {
    pub(crate) sources: Vec<IpAddr>,
    pub(crate) round: u32,
    pub(crate) rate: f64,
    /// The round's own key.
    pub(crate) key: Option<Vec<u8>>,
    pub(crate) url: String,
    pub(crate) targets: Vec<IpAddr>,
}

/// It runs until its job is cancelled or expires.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct CatchmentCollect {
    pub(crate) sources: Vec<IpAddr>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct ProbeTask {
    /// Each with its zone and its name. Agents resolve nothing.
    pub(crate) targets: Vec<(SocketAddr, Option<String>, Option<String>)>,
    flows: u16,
    rate: f64,
    target_rate: f64,
    trace: Option<TraceMethod>,
    whole_path: bool,
    timeout_ms: u32,
    attempts: u8,
    /// A name and a record type.
    identity: Option<(String, String)>,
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

    pub(crate) fn probe(jobs: Vec<probe::Job>, settings: &Settings) -> Self {
        Self::Probe(ProbeTask {
            targets: jobs
                .into_iter()
                .map(|job| (SocketAddr::new(job.address, job.port), job.zone, job.name))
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
    /// The task's settings within an agent's own, which give its name and its highest rates.
    pub(super) fn settings(&self, own: &Settings) -> Result<Settings, String> {
        let rates = probe::RATES.contains(&self.rate) && probe::RATES.contains(&self.target_rate);
        if !(rates
            && (1..=probe::MAX_FLOWS).contains(&self.flows)
            && (1..=probe::MAX_ATTEMPTS).contains(&self.attempts)
            && self.timeout_ms > 0)
        {
            return Err(
                "the task's flows, attempts, rates or time-out are out of range".to_owned(),
            );
        }
        let identity = self.identity.as_ref().map(|(name, kind)| {
            let question = Question::internet(
                &canonical_name(name)?,
                kind.parse().map_err(|_| "the identity type is unknown")?,
            );
            let allowed = question.asks_identity(Some(&question.name));
            if allowed {
                Ok(question)
            } else {
                Err("the identity type is not TXT, A or AAAA".to_owned())
            }
        });
        Ok(Settings {
            flows: self.flows,
            rate: self.rate.min(own.rate),
            target_rate: self.target_rate.min(own.target_rate),
            trace: self.trace,
            whole_path: self.whole_path,
            timeout: Duration::from_millis(self.timeout_ms.into()),
            attempts: self.attempts,
            identity: identity.transpose()?,
            ..own.clone()
        })
    }
}
