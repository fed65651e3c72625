//! The kinds of fault, their severities, and what can be to blame.

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

/// What a finding is about. The gravest sorts first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Kind {
    /// A node gives false data.
    Hijack,
    /// A BGP route to the service is unexpected, or the operator's own is withdrawn.
    Route,
    /// A node or a service does not answer.
    Outage,
    /// A server that is not the operator's answers, with no data that is known to be false.
    Masquerade,
    /// The parent and the zone disagree.
    Delegation,
    /// A node is not authoritative for the zone.
    Lame,
    /// A validator would reject a node's answers.
    Bogus,
    /// A node lacks data that the others have.
    Missing,
    /// A node serves an old version of the zone.
    Stale,
    /// A local node attracts distant vantage points.
    Leak,
    /// A node's vantage points have gone to other nodes.
    Withdrawn,
    /// A node loses queries, is slow, or fails over TCP.
    Degraded,
    /// The vantage points are cut off, or a monitor's source has stopped delivering.
    Blind,
    /// Something near a vantage point answers in the service's place.
    Interception,
    /// A node looks like the operator's, but is not in the list.
    Unlisted,
    /// A few vantage points get no answer.
    Unreachable,
}

/// How much a finding matters. The gravest sorts last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Severity {
    /// Worth knowing.
    Notice,
    /// It needs attention.
    Warning,
    /// It needs attention now.
    Critical,
}

impl Severity {
    pub(crate) const ALL: [Self; 3] = [Self::Critical, Self::Warning, Self::Notice];

    pub(crate) fn name(self) -> &'static str {
        ["notice", "warning", "critical"][self as usize]
    }
}

impl Kind {
    pub(crate) const ALL: [Self; 16] = [
        Self::Hijack,
        Self::Route,
        Self::Outage,
        Self::Masquerade,
        Self::Delegation,
        Self::Lame,
        Self::Bogus,
        Self::Missing,
        Self::Stale,
        Self::Leak,
        Self::Withdrawn,
        Self::Degraded,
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
            Self::Delegation => "delegation",
            Self::Lame => "lame",
            Self::Bogus => "bogus",
            Self::Missing => "missing",
            Self::Stale => "stale",
            Self::Leak => "leak",
            Self::Withdrawn => "withdrawn",
            Self::Degraded => "degraded",
            Self::Blind => "blind",
            Self::Interception => "interception",
            Self::Unlisted => "unlisted",
            Self::Unreachable => "unreachable",
        }
    }

    pub(crate) fn usual_severity(self) -> Severity {
        match self {
            Self::Hijack | Self::Route | Self::Outage => Severity::Critical,
            Self::Masquerade
            | Self::Delegation
            | Self::Lame
            | Self::Bogus
            | Self::Missing
            | Self::Stale
            | Self::Leak
            | Self::Withdrawn
            | Self::Degraded
            | Self::Blind => Severity::Warning,
            Self::Interception | Self::Unlisted | Self::Unreachable => Severity::Notice,
        }
    }

    /// Whether it is a fault that passes, and not a change that may stay.
    pub(crate) fn is_passing(self) -> bool {
        matches!(
            self,
            Self::Outage
                | Self::Lame
                | Self::Bogus
                | Self::Stale
                | Self::Withdrawn
                | Self::Degraded
                | Self::Blind
                | Self::Unreachable
        )
    }
}

/// The narrowest thing that explains a fault. The narrower sorts first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Blame {
    VantagePoint,
    Path,
    Server,
    Node,
    /// A stored finding that names no blame has this one, whose advice fits any service.
    #[default]
    Address,
    Signer,
    /// Whatever makes the zone's data.
    Zone,
    /// A zone above, or what the operator has registered there.
    Parent,
}
