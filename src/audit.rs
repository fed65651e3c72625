//! Checks every node of a service, and says of each check that it passed, failed or could not be made.
//!
//! Each check has a file, and marks every sighting of one service. A failure makes a [`Finding`], which
//! claims its sightings, so that one cause gives one finding. [`grid`] sums the marks by node, and
//! [`causes`] joins what several services show of the same cause.

mod answers;
mod authority;
mod causes;
mod check;
mod content;
mod context;
mod credibility;
mod entrance;
mod finding;
mod freshness;
mod grid;
mod identity;
mod learning;
mod listing;
mod names;
mod path;
mod prepared;
mod reachability;
mod reference;
mod routes;
mod scope;
mod signatures;
mod strangers;
pub(crate) mod tracking;
mod validator;
mod zones;

use std::net::IpAddr;
use std::sync::{Mutex, PoisonError};

pub(crate) use self::check::{Check, Outcome};
use self::context::ServiceAudit;
pub(crate) use self::finding::{Finding, Kind, Severity, is_data_id};
pub(crate) use self::grid::{NodeResult, ServiceResult};
pub(crate) use self::learning::Trust;
use self::reachability::Reach;
pub(crate) use self::reference::{Acceptance, Reference};
pub(crate) use self::routes::RouteRow;
use self::validator::Validator;
use self::zones::Zones;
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
            .filter(|result| result.outcome() != Outcome::Unchecked);
        (made.count(), results.count())
    }

    /// Whether no probe reached any service and none is known to have failed, so that nothing was checked.
    pub(crate) fn is_blind(&self) -> bool {
        self.findings.is_empty()
            && self.accepted.is_empty()
            && !self.services.iter().any(|service| service.was_reached)
    }
}

/// With `learning`, the result also holds what the run teaches about the services.
pub(crate) fn audit(
    analysis: &Analysis<'_>,
    standards: &Standards<'_>,
    learning: Option<Trust>,
) -> Audit {
    let mut result = Audit::default();
    // Its cache is shared, so that each signature is verified once.
    let validator = Mutex::new(Validator::new(standards.anchors, analysis.observations));
    let reach = Reach::of(analysis.observations);
    let zones = Zones::of(analysis.observations);
    let parts = analysis.map_services(|_, service| {
        let discovery = analysis.discover(&service, Method::Auto);
        let mut validator = validator.lock().unwrap_or_else(PoisonError::into_inner);
        let prepared = prepared::prepare(service, &discovery, analysis.knowledge, &mut validator);
        drop(validator);
        let mut audit = ServiceAudit::new(&prepared, &discovery, analysis.knowledge, standards);
        audit.strangers = strangers::find(&audit);

        // The order matters: a sighting that one check explains is hidden from the later ones.
        reachability::check(&mut audit, &reach);
        signatures::check(&mut audit);
        content::check(&mut audit, &zones);
        answers::check(&mut audit);
        audit.report_hijacks();
        path::check(&mut audit, analysis);
        authority::check(&mut audit);
        identity::check(&mut audit);
        listing::check(&mut audit);
        freshness::check(&mut audit, &zones);
        scope::check(&mut audit);
        let routes = routes::check(&mut audit);

        let mut part = Audit::default();
        part.routes.extend(routes);
        part.services.push(grid::sum_up(
            &audit,
            analysis.observations.title(discovery.address),
        ));
        part.learned
            .services
            .extend(learning.map(|trust| (discovery.address, learning::lesson(&audit, trust))));
        part.findings.append(&mut audit.findings);
        part.accepted.append(&mut audit.accepted);
        part
    });
    for part in parts {
        result.routes.extend(part.routes);
        result.services.extend(part.services);
        result.learned.services.extend(part.learned.services);
        result.findings.extend(part.findings);
        result.accepted.extend(part.accepted);
    }
    result.findings = causes::join(result.findings);
    result.accepted = causes::join(result.accepted);
    result
}
