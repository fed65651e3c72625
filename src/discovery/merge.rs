//! `--method auto`: the graph and its components of the ACE paper, but an edge must earn its place.
//!
//! [`run`] is the method from top to bottom. `docs/methods.md` gives the reasons.

mod cluster;
mod explain;
mod mix;
mod nameless;
mod screen;
mod servers;
mod split;
mod strangers;
mod ubiquitous;

pub(crate) use screen::is_too_fast;
pub(crate) use ubiquitous::Ubiquitous;

use self::cluster::Clustering;
use self::servers::Server;
use super::content::{self, Variant};
use super::naming::{self, Example, Fit, Label, Names, Scheme};
use super::{Discovery, Knowledge, Reason, Service, SetAside};
use crate::model::Rule;

/// What every step knows about the service.
struct Case<'a> {
    service: &'a Service<'a>,
    names: Names<'a>,
    fits: Vec<Fit>,
    /// For each sighting.
    variants: Vec<Variant>,
}

/// For each sighting, why it was set aside.
type Verdicts = Vec<Option<Reason>>;

pub(super) fn run<'a>(
    service: &'a Service<'a>,
    knowledge: &Knowledge<'a>,
    ubiquitous: &Ubiquitous<'_>,
    discovery: &mut Discovery,
) {
    let names = Names::of(service, knowledge);
    let scheme = Scheme::of(service, &names);
    let case = Case {
        service,
        names,
        fits: scheme.fits,
        variants: content::variants(service),
    };

    // 1. Set aside the answers that flags, times or a foreign name show not to be the service's.
    let mut verdicts = screen::screen(&case, ubiquitous);

    // 2. The identifiers that one flow gave are one server.
    let servers = servers::find(&case, &verdicts);

    // 3. Join the servers that a rule puts in one node, or that have the same mix of routers.
    let by_routers = Clustering::of(&case, &servers);

    // 4. Learn from that how the other names are made, and set aside those that only seem to belong.
    let mut strangers = strangers::by_support(&case, &servers, &by_routers);
    let inferred = learn(&case, &servers, &strangers, &by_routers, knowledge);
    let mut servers = label(&case, servers, &inferred);
    strangers::by_name(&case, &servers, &by_routers, &mut strangers);
    for (server, reason) in servers
        .iter()
        .zip(&strangers)
        .filter(|(_, reason)| reason.is_some())
    {
        for &member in &server.members {
            verdicts[member] = *reason;
        }
    }

    // 5. Join again, now with the learned names and without the strangers.
    servers.retain(|server| verdicts[server.members[0]].is_none());
    let clustering = Clustering::of(&case, &servers);

    // 6. Split a group that the speed of light shows to be in several places.
    let mut drafts = split::by_light(&case, &servers, &clustering);

    // 7. Sightings without an identifier join the node behind their router, or make one.
    discovery.unresolved_blocks = nameless::add(&case, &servers, &verdicts, &mut drafts);

    discovery.nodes = explain::nodes(&case, &servers, drafts);
    discovery.set_aside = set_aside(service, &verdicts);
    discovery.provider = scheme.provider;
    drop(servers);
    discovery.inferred_rules = inferred;
}

fn learn(
    case: &Case<'_>,
    servers: &[Server<'_>],
    strangers: &[Option<Reason>],
    by_routers: &Clustering,
    knowledge: &Knowledge<'_>,
) -> Vec<(Rule, String)> {
    let mut examples = Vec::new();
    for (index, server) in servers.iter().enumerate() {
        if strangers[index].is_none() && server.labels.is_empty() && server.variant == 0 {
            let usable = server
                .names
                .iter()
                .filter(|&&name| !case.fits[name].is_alien());
            examples.extend(usable.map(|&name| Example {
                shown: &case.names.all[name].shown,
                support: case.names.all[name].support,
                server: index,
            }));
        }
    }
    naming::infer(
        &examples,
        &|a, b| by_routers.compare(a, b),
        knowledge.gazetteer,
    )
}

/// Reads the names of the servers that no rule reads by the inferred rules.
fn label<'a>(
    case: &Case<'_>,
    mut servers: Vec<Server<'a>>,
    inferred: &'a [(Rule, String)],
) -> Vec<Server<'a>> {
    for server in servers.iter_mut().filter(|server| server.labels.is_empty()) {
        for &name in server
            .names
            .iter()
            .filter(|&&name| !case.fits[name].is_alien())
        {
            let shown = &case.names.all[name].shown;
            let read = |(rule, _): &'a (_, _)| Label::find(std::slice::from_ref(rule), shown);
            server.labels.extend(inferred.iter().find_map(read));
        }
        server.inferred = !server.labels.is_empty();
    }
    servers
}

fn set_aside(service: &Service<'_>, verdicts: &Verdicts) -> Vec<SetAside> {
    let mut rows = Vec::new();
    for (index, (sighting, verdict)) in service.sightings.iter().zip(verdicts).enumerate() {
        let Some(reason) = *verdict else { continue };
        let row = |identifier| SetAside {
            vantage_point: service.vantage_point(sighting).clone(),
            identifier,
            reason,
            sighting: index,
        };
        match sighting.identifiers {
            [] => rows.push(row(None)),
            identifiers => rows.extend(identifiers.iter().cloned().map(Some).map(row)),
        }
    }
    rows
}
