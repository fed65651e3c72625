//! What keeps a monitor from seeing or from telling. Each cause is a `blind` finding with an id of its own.

use serde::{Deserialize, Serialize};

use crate::audit::{Evidence, Finding, Kind, data_id, id_of};
use crate::model::{group_by, grouped};

/// A finding lists this many troubles, and counts the rest.
const LINES: usize = 5;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Cause {
    /// The source fails, or its next run is overdue.
    NoRuns,
    /// Runs that were handed in or measured have not been audited.
    Unaudited,
    /// Much of a run could not be read.
    Damage,
    /// A file that the watch names cannot be used.
    NamedFile,
    /// The addresses of some targets are not known.
    Targets,
    /// A run lacks services that it should have.
    Services,
    Agent(String),
    /// A run has far fewer vantage points than usual.
    VantagePoints,
    /// The vantage points fail at their first hops.
    CutOff,
    Clock,
    Storage,
    /// A receiver has refused alerts for good.
    Receiver,
    /// The configuration could not be reloaded.
    Configuration,
}

impl Cause {
    /// Whether each run shows it anew, so that `confirm` can apply.
    pub(super) fn shows_in_runs(&self) -> bool {
        use Cause::{Agent, CutOff, Damage, Services, Targets, VantagePoints};
        matches!(
            self,
            Damage | Targets | Services | Agent(_) | VantagePoints | CutOff
        )
    }

    /// The words of these must not change, since ids are made of them.
    fn subject(&self, watch: &str) -> String {
        let what = match self {
            Self::NoRuns => return watch.to_owned(),
            Self::Agent(name) => return format!("agent {name} of {watch}"),
            Self::Unaudited => "inputs",
            Self::Damage => "records",
            Self::NamedFile => "files",
            Self::Targets => "targets",
            Self::Services => "services",
            Self::VantagePoints => "vantage points",
            Self::CutOff => "first hops",
            Self::Clock => "clock",
            Self::Storage => "storage",
            Self::Receiver => "receivers",
            Self::Configuration => "configuration",
        };
        format!("{what} of {watch}")
    }

    pub(super) fn id(&self, watch: &str) -> String {
        id_of(Kind::Blind, &self.subject(watch))
    }

    /// What an acceptance knows one item by. To accept one file or target is not to accept the next.
    pub(super) fn part(&self, watch: &str, item: &str) -> String {
        match item {
            "" => self.id(watch),
            _ => data_id(&self.id(watch), item),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Trouble {
    pub(super) cause: Cause,
    /// The file, name or address that has it. It is empty where the cause says all.
    pub(super) item: String,
    pub(super) evidence: String,
}

impl Trouble {
    pub(super) fn new(cause: Cause, item: &str, evidence: String) -> Self {
        Self {
            cause,
            item: item.to_owned(),
            evidence,
        }
    }

    pub(super) fn part(&self, watch: &str) -> String {
        self.cause.part(watch, &self.item)
    }
}

/// One for each cause.
pub(super) fn findings<'a>(
    watch: &str,
    troubles: impl IntoIterator<Item = &'a Trouble>,
) -> Vec<(Cause, Finding)> {
    let describe = |(cause, all): (&Cause, Vec<&Trouble>)| {
        let lines = all.iter().take(LINES).map(|one| one.evidence.clone());
        let more = (all.len() > LINES).then(|| format!("and {} more", grouped(all.len() - LINES)));
        let evidence = lines.chain(more).map(Evidence::from).collect();
        let mut finding = Finding::new(Kind::Blind, &cause.subject(watch), evidence);
        finding.parts.extend(all.iter().map(|one| one.part(watch)));
        (cause.clone(), finding)
    };
    let by_cause = group_by(troubles.into_iter().map(|one| (&one.cause, one)));
    by_cause.into_iter().map(describe).collect()
}
