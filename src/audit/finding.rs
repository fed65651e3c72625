//! What an audit reports: one finding for each cause.

use std::collections::BTreeSet;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::check::Check;
use crate::model::{Identifier, VantagePoint};

/// The gravest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Kind {
    Hijack,
    Route,
    Outage,
    Masquerade,
    Lame,
    Stale,
    Leak,
    /// Only `monitor` raises it: a source has stopped delivering.
    Blind,
    Interception,
    Unlisted,
    Unreachable,
}

#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    Hash,
    PartialOrd,
    Ord,
    Serialize,
    Deserialize,
    clap::ValueEnum,
)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Severity {
    Notice,
    Warning,
    Critical,
}

impl Severity {
    pub(crate) const ALL: [Self; 3] = [Self::Critical, Self::Warning, Self::Notice];

    pub(crate) fn name(self) -> &'static str {
        ["notice", "warning", "critical"][self as usize]
    }
}

impl Kind {
    pub(crate) const ALL: [Self; 11] = [
        Self::Hijack,
        Self::Route,
        Self::Outage,
        Self::Masquerade,
        Self::Lame,
        Self::Stale,
        Self::Leak,
        Self::Blind,
        Self::Interception,
        Self::Unlisted,
        Self::Unreachable,
    ];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Hijack => "hijack",
            Self::Route => "route",
            Self::Outage => "outage",
            Self::Masquerade => "masquerade",
            Self::Lame => "lame",
            Self::Stale => "stale",
            Self::Leak => "leak",
            Self::Blind => "blind",
            Self::Interception => "interception",
            Self::Unlisted => "unlisted",
            Self::Unreachable => "unreachable",
        }
    }

    pub(crate) fn usual_severity(self) -> Severity {
        match self {
            Self::Hijack | Self::Route | Self::Outage => Severity::Critical,
            Self::Masquerade | Self::Lame | Self::Stale | Self::Leak | Self::Blind => {
                Severity::Warning
            }
            Self::Interception | Self::Unlisted | Self::Unreachable => Severity::Notice,
        }
    }

    /// Whether it is a fault that passes, and not a change that may stay.
    pub(crate) fn is_passing(self) -> bool {
        matches!(
            self,
            Self::Outage | Self::Lame | Self::Stale | Self::Blind | Self::Unreachable
        )
    }

    /// What to do next.
    pub(crate) fn advice(self) -> &'static str {
        match self {
            Self::Hijack => {
                "Repeat the query from these vantage points, keep the records, and tell the operator and the network that the router belongs to."
            }
            Self::Route => {
                "Ask the operator whether the route is theirs. If it is, add it to the list and the ROAs; if not, contact the origin's upstreams."
            }
            Self::Outage => {
                "Check that the name server runs, and withdraw the node's route until it does."
            }
            Self::Masquerade => {
                "Ask the operator whether this node is theirs, and add its router to the list if \
                 so. Probe it with --check to see whether its answers are false."
            }
            Self::Lame => {
                "Load the zone on this node, or withdraw its route: its clients get no answers."
            }
            Self::Stale => {
                "Check the node's zone transfers before its signatures or its zone expire."
            }
            Self::Leak => {
                "Ask the node's host to stop exporting its route, which is meant to stay local."
            }
            Self::Blind => {
                "Repair the source of measurements. Until it delivers again, the state of the \
                 service is unknown."
            }
            Self::Interception => {
                "Leave these vantage points out of measurements, or ask their networks what answers on port 53."
            }
            Self::Unlisted => "Ask the operator to confirm the node, and add it to the list.",
            Self::Unreachable => {
                "Trace from these vantage points with --whole-path to see where the path ends."
            }
        }
    }
}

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
    pub(crate) evidence: Vec<String>,
    /// What a cause that shows in many places has beyond its first lines of evidence.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub(crate) further_evidence: BTreeSet<String>,
    /// The checks that failed.
    pub(crate) checks: BTreeSet<Check>,
    /// The ids of the findings that were joined into this one, its own among them, and those of its
    /// false data.
    pub(crate) parts: BTreeSet<String>,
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

impl Finding {
    /// A hijack keeps its id when the forged data changes, since an injector changes it all the time.
    /// But to accept it is to accept only the data that it showed, so each datum has an id too.
    /// The same holds for the router blocks of a masquerade.
    pub(super) fn add_data(&mut self, data: &str) {
        let hash = short_hash(&format!("{} {data}", self.id));
        self.parts.insert(format!("{DATA_ID_PREFIX}{hash}"));
    }

    /// `subject` says what is wrong in words that do not change from run to run.
    pub(crate) fn new(kind: Kind, subject: &str, evidence: Vec<String>) -> Self {
        let id = short_hash(&format!("{} {subject}", kind.name()));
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
        }
    }
}
