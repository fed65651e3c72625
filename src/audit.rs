//! Checks every node of a service, and says of each check that it passed, failed or could not be made.
//!
//! The [`facts`] are made once. Each of the [`checks`] reads them, and returns marks and faults.
//! [`explain`] drops the faults that others explain, and joins those that have one cause into a finding.
//! [`severity`] weighs the findings, and [`grid`] sums the marks by node.

mod check;
mod checks;
mod dnssec;
pub(crate) mod evidence;
mod explain;
mod facts;
mod fault;
mod finding;
mod grid;
mod health;
mod kind;
mod learning;
mod reference;
mod served;
mod severity;
#[cfg(test)]
mod tests;
pub(crate) mod tracking;

use std::net::IpAddr;

pub use self::check::Verdict;
pub(crate) use self::check::{Check, CheckResult};
pub(crate) use self::checks::RouteRow;
pub(crate) use self::dnssec::{Flaw, FlowValidator, Rejection};
pub(crate) use self::evidence::Evidence;
use self::explain::Part;
use self::facts::{Facts, Run};
pub(crate) use self::finding::{Finding, data_id, id_of, is_data_id};
pub(crate) use self::grid::{NodeResult, ServiceResult};
use self::health::Memory;
pub(crate) use self::health::Symptom;
pub(crate) use self::kind::Blame;
pub use self::kind::{Kind, Severity};
pub(crate) use self::learning::Trust;
pub(crate) use self::reference::{Acceptance, Reference};
pub(crate) use self::served::{OverTransport, Role, Served};
use self::severity::Impact;
use crate::discovery::vetting::Context;
use crate::discovery::vetting::known::KnownService;
use crate::discovery::{Analysis, Method};
use crate::model::{Anchor, Routing, Truth};

/// With NOTIFY an update takes seconds. Without, it waits for the SOA's refresh: half an hour at the root.
pub(crate) const DEFAULT_UPDATE_TIME: u32 = 3600;

/// What the answers are compared with. Any of it may be empty.
#[derive(Clone, Copy)]
pub(crate) struct Standards<'a> {
    pub(crate) truth: &'a Truth,
    pub(crate) reference: &'a Reference,
    /// Each with its zone.
    pub(crate) anchors: &'a [(String, Anchor)],
    pub(crate) routing: Option<&'a Routing>,
    /// How long a zone update may take to reach every node, in seconds.
    pub(crate) update_time: u32,
    /// The service whose data is the reference for the others.
    pub(crate) primary: Option<IpAddr>,
    /// For how many seconds the zone may stay the same.
    pub(crate) max_age: Option<u32>,
}

#[derive(Default)]
pub(crate) struct Audit {
    /// The gravest first.
    pub(crate) findings: Vec<Finding>,
    /// The findings that the reference accepts. They fail no check.
    pub(crate) accepted: Vec<Finding>,
    pub(crate) services: Vec<ServiceResult>,
    pub(crate) routes: Vec<RouteRow>,
    /// What this run adds to a reference, if that was asked for.
    pub(crate) learned: Reference,
}

impl Audit {
    pub(crate) fn service(&self, address: IpAddr) -> Option<&ServiceResult> {
        let index = self
            .services
            .binary_search_by_key(&address, |service| service.address);
        index.ok().map(|index| &self.services[index])
    }

    /// How many checks could be made, and how many there are, for the nodes that were seen.
    pub(crate) fn coverage(&self) -> (usize, usize) {
        let nodes = self.services.iter().flat_map(|service| &service.nodes);
        let results = nodes
            .filter(|node| node.vantage_points > 0)
            .flat_map(|node| &node.results);
        let made = results
            .clone()
            .filter(|result| result.verdict() != Verdict::Unchecked);
        (made.count(), results.count())
    }

    /// Whether no probe reached any service and none is known to have failed, so that nothing was checked.
    pub(crate) fn is_blind(&self) -> bool {
        self.findings.is_empty()
            && self.accepted.is_empty()
            && !self.services.iter().any(|service| service.was_reached)
    }
}

/// What one service adds to an audit.
struct Audited {
    result: ServiceResult,
    routes: Vec<RouteRow>,
    impact: Impact,
    lesson: Option<(KnownService, Memory)>,
    parts: Vec<Part>,
    accepted: Vec<Part>,
}

/// With `learning`, the result also holds what the run teaches about the services.
pub(crate) fn audit(
    analysis: &Analysis<'_>,
    standards: &Standards<'_>,
    learning: Option<Trust>,
) -> Audit {
    audit_with(&Check::ALL, analysis, standards, learning)
}

/// The reference that an earlier run gives. Routes are left out, since they are of the later run's time.
pub(crate) fn learn_from_baseline(baseline: &Analysis<'_>, standards: &Standards<'_>) -> Reference {
    let standards = Standards {
        reference: &Reference::default(),
        routing: None,
        ..*standards
    };
    audit(baseline, &standards, Some(Trust::Baseline)).learned
}

fn audit_with(
    checks: &[Check],
    analysis: &Analysis<'_>,
    standards: &Standards<'_>,
    learning: Option<Trust>,
) -> Audit {
    let run = Run::of(analysis.observations, standards);
    let all = analysis.map_services(|_, service| {
        let address = service.address;
        let discovery = analysis.discover(&service, Method::Auto);
        let entries = standards.truth.of(address);
        let context = Context::new(analysis, service, &discovery, entries, &run.registry);
        let vetted = context.vet(analysis);
        let facts = Facts::new(&context, &vetted, standards, &run);

        let outcomes = checks.iter().map(|&one| (one, checks::run(one, &facts)));
        let explained = explain::explain(&facts, outcomes.collect());
        Audited {
            result: grid::sum_up(&facts, &explained, analysis.observations),
            routes: checks::route_rows(&facts),
            impact: Impact::of(&facts, &explained.deprived),
            lesson: learning.map(|trust| {
                (
                    learning::lesson(&facts, &explained, trust),
                    learning::health(&facts, &explained, trust),
                )
            }),
            parts: explained.parts,
            accepted: explained.accepted,
        }
    });
    let mut audit = Audit::default();
    let (mut parts, mut accepted, mut impacts) = (Vec::new(), Vec::new(), Vec::new());
    for one in all {
        if let Some((service, health)) = one.lesson {
            audit.learned.services.insert(one.result.address, service);
            audit.learned.health.insert(one.result.address, health);
        }
        audit.routes.extend(one.routes);
        audit.services.push(one.result);
        impacts.push(one.impact);
        parts.extend(one.parts);
        accepted.extend(one.accepted);
    }
    audit.findings = explain::join(parts, &impacts);
    audit.accepted = explain::join(accepted, &impacts);
    if learning.is_some() {
        audit.learned.delegations =
            learning::delegations(analysis.observations, standards.reference, &audit.accepted);
    }
    grid::note_worst_findings(&mut audit.services, &audit.findings);
    audit
}
