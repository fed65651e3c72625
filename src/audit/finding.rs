//! What an audit reports: one finding for each cause.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::check::Check;
use super::evidence::Evidence;
use super::kind::{Blame, Kind, Severity};
use super::reference::Acceptance;
use crate::model::{Identifier, VantagePoint};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Finding {
    pub(crate) kind: Kind,
    /// The same in every run in which the same thing is wrong.
    pub(crate) id: String,
    pub(crate) severity: Severity,
    pub(crate) addresses: BTreeSet<IpAddr>,
    pub(crate) nodes: BTreeSet<String>,
    pub(crate) vantage_points: BTreeSet<VantagePoint>,
    pub(crate) identifiers: BTreeSet<Identifier>,
    pub(crate) routers: BTreeSet<IpAddr>,
    pub(crate) evidence: Vec<Evidence>,
    /// What a cause that shows in many places has beyond its first lines of evidence.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub(crate) further_evidence: BTreeSet<Evidence>,
    /// The checks that failed.
    pub(crate) checks: BTreeSet<Check>,
    /// The ids of the findings that were joined into this one, its own among them, and those of its
    /// false data.
    pub(crate) parts: BTreeSet<String>,
    /// The ids that the same fault has where less is known of its cause. An acceptance of one of them
    /// holds for this finding, but to accept this finding is not to accept them.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub(crate) former_ids: BTreeSet<String>,
    #[serde(default)]
    pub(crate) blame: Blame,
    /// The question that shows it at its first address, such as `example. SOA`.
    #[serde(default)]
    pub(crate) question: Option<String>,
}

/// Whether one of a finding's parts stands for false data, and not for a finding.
pub(crate) fn is_data_id(part: &str) -> bool {
    part.starts_with(DATA_ID_PREFIX)
}

const DATA_ID_PREFIX: &str = "data-";

fn short_hash(text: &str) -> String {
    let digest = ring::digest::digest(&ring::digest::SHA256, text.as_bytes());
    data_encoding::HEXLOWER.encode(&digest.as_ref()[..6])
}

/// The part that stands for one datum of the finding with this id.
pub(crate) fn data_id(id: &str, data: &str) -> String {
    format!("{DATA_ID_PREFIX}{}", short_hash(&format!("{id} {data}")))
}

/// `subject` says what is wrong in words that do not change from run to run.
pub(crate) fn id_of(kind: Kind, subject: &str) -> String {
    short_hash(&format!("{} {subject}", kind.name()))
}

impl Finding {
    /// For a finding that is not yet joined to others. Only an acceptance with a date covers new data.
    pub(super) fn acceptance<'a>(
        &self,
        accepted: &'a BTreeMap<String, Acceptance>,
    ) -> Option<&'a Acceptance> {
        let is_unchanged = self.parts.iter().all(|part| accepted.contains_key(part));
        let own = accepted.get(&self.id);
        own.filter(|own| is_unchanged || own.until.is_some())
            .or_else(|| self.former_ids.iter().find_map(|id| accepted.get(id)))
    }

    /// A hijack keeps its id when the forged data changes, since an injector changes it all the time.
    /// But to accept it is to accept only the data that it showed, so each datum has an id too.
    /// The same holds for the router blocks of a masquerade.
    pub(super) fn add_data(&mut self, data: &str) {
        self.parts.insert(data_id(&self.id, data));
    }

    pub(crate) fn new(kind: Kind, subject: &str, evidence: Vec<Evidence>) -> Self {
        let id = id_of(kind, subject);
        Self {
            kind,
            parts: [id.clone()].into(),
            id,
            severity: kind.usual_severity(),
            addresses: BTreeSet::new(),
            nodes: BTreeSet::new(),
            vantage_points: BTreeSet::new(),
            identifiers: BTreeSet::new(),
            routers: BTreeSet::new(),
            evidence,
            further_evidence: BTreeSet::new(),
            checks: BTreeSet::new(),
            former_ids: BTreeSet::new(),
            blame: Blame::default(),
            question: None,
        }
    }
}
