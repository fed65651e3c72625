//! The result of an audit, as the library gives it.

use std::net::IpAddr;

use crate::audit::{self, Check, Kind, Severity, Verdict};

/// The result of an audit. No finding is good news only as far as checks could be made.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Audit {
    /// The gravest first.
    pub findings: Vec<Finding>,
    /// How many checks passed or failed.
    pub checks_made: usize,
    /// How many there are for the nodes that were seen.
    pub checks: usize,
    /// Each check of each node, also of those that nobody reached.
    pub results: Vec<CheckResult>,
}

/// One cause of failed checks. The words are those in the JSON of `anyscope audit`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Finding {
    /// It stays the same from run to run.
    pub id: String,
    /// Such as `hijack` or `stale`. [`Self::kind()`] gives it as a type.
    pub kind: &'static str,
    /// `critical`, `warning` or `notice`. [`Self::severity()`] gives it as a type.
    pub severity: &'static str,
    /// The services that show it.
    pub addresses: Vec<IpAddr>,
    /// The names of the nodes that show it.
    pub nodes: Vec<String>,
    /// The names of the vantage points that saw it.
    pub vantage_points: Vec<String>,
    /// In sentences.
    pub evidence: Vec<String>,
    typed_kind: Kind,
    typed_severity: Severity,
}

/// One check of one node.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct CheckResult {
    /// The service.
    pub address: IpAddr,
    /// `None` stands for the observations that belong to no node.
    pub node: Option<String>,
    /// As in the JSON of `anyscope audit`, such as `signatures`.
    pub check: &'static str,
    /// How it ended.
    pub verdict: Verdict,
    /// Why, in words.
    pub reason: String,
}

impl Finding {
    /// What it is about.
    pub fn kind(&self) -> Kind {
        self.typed_kind
    }

    /// How much it matters.
    pub fn severity(&self) -> Severity {
        self.typed_severity
    }

    fn of(finding: audit::Finding) -> Self {
        let evidence = finding.evidence.iter().chain(&finding.further_evidence);
        Self {
            evidence: evidence.map(ToString::to_string).collect(),
            id: finding.id,
            kind: finding.kind.name(),
            severity: finding.severity.name(),
            addresses: finding.addresses.into_iter().collect(),
            nodes: finding.nodes.into_iter().collect(),
            vantage_points: finding
                .vantage_points
                .iter()
                .map(ToString::to_string)
                .collect(),
            typed_kind: finding.kind,
            typed_severity: finding.severity,
        }
    }
}

impl Audit {
    pub(super) fn of(audit: audit::Audit) -> Self {
        let (checks_made, checks) = audit.coverage();
        let mut results = Vec::new();
        for service in &audit.services {
            for node in &service.nodes {
                results.extend(Check::ALL.iter().zip(&node.results).map(|(check, result)| {
                    CheckResult {
                        address: service.address,
                        node: node.name.clone(),
                        check: check.name(),
                        verdict: result.verdict(),
                        reason: match result {
                            audit::CheckResult::Fail(evidence) => evidence.to_string(),
                            audit::CheckResult::Pass(reason)
                            | audit::CheckResult::Unchecked(reason) => (*reason).to_owned(),
                        },
                    }
                }));
            }
        }
        let findings = audit.findings.into_iter().map(Finding::of).collect();
        Self {
            findings,
            checks_made,
            checks,
            results,
        }
    }
}
