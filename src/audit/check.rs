//! The checks, and the results that one can have.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::evidence::Evidence;
use super::kind::Kind;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Check {
    Reachability,
    Authority,
    Identity,
    Content,
    Answers,
    Signatures,
    Path,
    Freshness,
    Listing,
    Scope,
    Route,
    Delegation,
    Loss,
    Latency,
    Tcp,
    Presence,
}

impl Check {
    pub(crate) const ALL: [Self; 16] = [
        Self::Reachability,
        Self::Authority,
        Self::Identity,
        Self::Content,
        Self::Answers,
        Self::Signatures,
        Self::Path,
        Self::Freshness,
        Self::Listing,
        Self::Scope,
        Self::Route,
        Self::Delegation,
        Self::Loss,
        Self::Latency,
        Self::Tcp,
        Self::Presence,
    ];

    pub(crate) fn name(self) -> &'static str {
        self.describe().0
    }

    /// Its mark is void for a sighting in which faults of this kind are explained.
    pub(super) fn usual_kind(self) -> Kind {
        match self {
            Self::Reachability => Kind::Outage,
            Self::Authority => Kind::Lame,
            Self::Identity => Kind::Masquerade,
            Self::Content | Self::Answers | Self::Signatures => Kind::Hijack,
            Self::Path => Kind::Interception,
            Self::Freshness => Kind::Stale,
            Self::Listing => Kind::Unlisted,
            Self::Scope => Kind::Leak,
            Self::Route => Kind::Route,
            Self::Delegation => Kind::Delegation,
            Self::Loss | Self::Latency | Self::Tcp => Kind::Degraded,
            Self::Presence => Kind::Withdrawn,
        }
    }

    /// Its name, and what a pass means.
    pub(crate) fn describe(self) -> (&'static str, &'static str) {
        match self {
            Self::Reachability => ("reachability", "it answers"),
            Self::Authority => ("authority", "it is authoritative for the zone"),
            Self::Identity => (
                "identity",
                "its identifier is the operator's, and is no copy",
            ),
            Self::Content => (
                "content",
                "its SOA and NS records match those of the other nodes",
            ),
            Self::Answers => (
                "answers",
                "its answers for other names match those of the other nodes",
            ),
            Self::Signatures => (
                "signatures",
                "a validator accepts its answers with its own keys",
            ),
            Self::Path => (
                "path",
                "nothing near the vantage point answers in its place",
            ),
            Self::Freshness => ("freshness", "its serial is current"),
            Self::Listing => ("listing", "it is in the operator's list"),
            Self::Scope => (
                "scope",
                "if it is a local node, it attracts no distant vantage points",
            ),
            Self::Route => ("route", "the service's BGP routes are the operator's"),
            Self::Delegation => (
                "delegation",
                "the parent and the zone agree on servers, glue and keys",
            ),
            Self::Loss => ("loss", "it loses no more queries than usual"),
            Self::Latency => ("latency", "its vantage points have their usual RTTs"),
            Self::Tcp => ("tcp", "it answers over TCP"),
            Self::Presence => ("presence", "it is there, and does not come and go"),
        }
    }
}

/// What one check made of one sighting.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Mark {
    /// Another check's fault explains the sighting.
    Skipped,
    /// The evidence that the check needs is missing.
    Unchecked(&'static str),
    /// It is proven that there is nothing to check, so an earlier failure is over.
    Moot(&'static str),
    Pass(&'static str),
    /// Something is odd, but may be honest. That other sightings passed does not settle it.
    Doubt(&'static str),
    Accepted,
    /// With an index into the service's findings.
    Fail(usize),
}

pub(super) type Marks = [Mark; Check::ALL.len()];

impl Mark {
    pub(super) fn raise_to(&mut self, other: Self) {
        if other.weight() > self.weight() {
            *self = other;
        }
    }

    pub(super) fn weight(self) -> u8 {
        match self {
            Self::Skipped => 0,
            Self::Unchecked(_) | Self::Moot(_) => 1,
            Self::Pass(_) => 2,
            Self::Doubt(_) => 3,
            Self::Accepted => 4,
            Self::Fail(_) => 5,
        }
    }
}

/// How a check ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    /// The evidence shows nothing wrong.
    Pass,
    /// A finding has the details.
    Fail,
    /// The evidence is missing, so this is no good news.
    Unchecked,
}

impl Verdict {
    pub(crate) fn name(self) -> &'static str {
        ["pass", "fail", "unchecked"][self as usize]
    }
}

#[derive(Clone, Debug)]
pub(crate) enum CheckResult {
    Pass(&'static str),
    /// With the finding's first evidence.
    Fail(Arc<Evidence>),
    Unchecked(&'static str),
}

impl CheckResult {
    pub(crate) fn verdict(&self) -> Verdict {
        match self {
            Self::Pass(_) => Verdict::Pass,
            Self::Fail(_) => Verdict::Fail,
            Self::Unchecked(_) => Verdict::Unchecked,
        }
    }
}
