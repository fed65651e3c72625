//! Turns the faults of one service into parts of findings: who saw each, what is to blame, and its causes.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use crate::audit::check::Check;
use crate::audit::evidence::Evidence;
use crate::audit::facts::Facts;
use crate::audit::fault::{Fault, Origin};
use crate::audit::finding::{Finding, id_of};
use crate::audit::kind::{Blame, Kind, Severity};
use crate::audit::severity;
use crate::discovery::vetting::registry::Site;
use crate::discovery::vetting::{Group, Seen};
use crate::model::{Block, Identifier, VantagePoint, group_by, is_public};

/// What one service shows of a finding.
pub(in crate::audit) struct Part {
    pub(in crate::audit) finding: Finding,
    pub(super) causes: BTreeSet<Cause>,
    /// It leaves its vantage points without a right answer.
    pub(super) deprives: bool,
    pub(in crate::audit) is_harmless: bool,
    /// The node that it accuses, whichever nodes its sightings reach.
    pub(in crate::audit) about: Option<String>,
    /// The ids of the warnings that it makes obsolete.
    pub(super) predecessors: BTreeSet<String>,
}

/// Parts of one kind that share any of these are one finding.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Cause {
    Origin(Origin),
    /// A vantage point's own trouble or interceptor, whichever service it shows at.
    VantagePoint(VantagePoint),
    /// One box answers for all the vantage points that lie behind it.
    Interceptor(Identifier),
    /// The paths from exactly these vantage points.
    Paths(BTreeSet<VantagePoint>),
    /// What a vantage point reaches under one name, at any address.
    Reached(VantagePoint, Name),
    /// What lies behind a router. It has no identifier, or this one.
    Behind(IpAddr, Option<Identifier>),
    /// Whatever feeds or runs whole addresses of a zone.
    Zone(String),
    /// The route to a block of addresses.
    Block(Block),
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Name {
    Server(Identifier),
    /// By the operator's list, or by what is known of a node that gave no answer.
    Node(String),
    Behind(IpAddr),
    Site(Site),
    /// It gave no name, and was asked for this zone, or for none.
    ServerOf(Option<String>),
}

/// One sighting's failure of one check.
pub(super) struct Failed<'f, 'a> {
    pub(super) check: Check,
    pub(super) fault: &'f Fault<'a>,
    pub(super) seen: &'a Seen<'a>,
}

/// One part for each subject, with the failures that it covers. The faults are all of one kind.
pub(super) fn parts<'f, 'a>(
    facts: &Facts<'a>,
    kind: Kind,
    faults: &'f [(Check, Fault<'a>)],
) -> Vec<(Part, Vec<Failed<'f, 'a>>)> {
    let mut failures = Vec::new();
    for &(check, ref fault) in faults {
        let members = fault.members.iter();
        failures.extend(members.map(|&seen| Failed { check, fault, seen }));
    }
    // All the false data of one server is one hijack, which takes the first of their subjects.
    let mut subjects = BTreeMap::new();
    for failed in failures.iter().filter(|_| kind == Kind::Hijack) {
        let own = (failed.seen.index, failed.check, &failed.fault.subject);
        let first = subjects.entry(failed.seen.source()).or_insert(own);
        *first = own.min(*first);
    }
    let sound = Sound::beside(facts, &failures);
    let by_subject = group_by(failures.into_iter().map(|failed| {
        let first = subjects.get(&failed.seen.source());
        (first.map_or(&failed.fault.subject, |first| first.2), failed)
    }));
    let describe = |(subject, failures): (&String, Vec<_>)| {
        (part(facts, subject, &failures, &sound), failures)
    };
    by_subject.into_iter().map(describe).collect()
}

/// What still gives some answers without a fault of one kind.
#[derive(Default)]
struct Sound<'a> {
    /// `None` stands for answers that belong to no node.
    nodes: BTreeSet<Option<&'a str>>,
    identifiers: BTreeSet<&'a Identifier>,
}

impl<'a> Sound<'a> {
    fn beside(facts: &Facts<'a>, failures: &[Failed<'_, 'a>]) -> Self {
        let faulty: BTreeSet<_> = failures.iter().map(|one| one.seen.source()).collect();
        let mut sound = Self::default();
        for seen in facts.seen.iter().take_while(|_| !faulty.is_empty()) {
            let is_faulty = faulty.contains(&seen.source()) || faulty.contains(&(seen.point, &[]));
            if !is_faulty && !seen.is_replaced() && seen.dns.is_some_and(|dns| dns.answered()) {
                sound.nodes.insert(seen.node_name());
                sound.identifiers.extend(seen.identifiers);
            }
        }
        sound
    }

    /// The narrowest thing that explains a finding.
    fn blame(&self, finding: &Finding) -> Blame {
        let Finding {
            nodes, identifiers, ..
        } = finding;
        let nodes_serve_others =
            !nodes.is_empty() && nodes.iter().all(|node| self.nodes.contains(&Some(node)));
        let servers_serve_others = !identifiers.is_empty()
            && identifiers
                .iter()
                .all(|name| self.identifiers.contains(name));
        match finding.kind {
            Kind::Masquerade | Kind::Unlisted | Kind::Leak => Blame::Node,
            Kind::Hijack | Kind::Bogus if nodes_serve_others && servers_serve_others => Blame::Path,
            _ if nodes_serve_others => Blame::Server,
            _ if self.nodes.is_empty() => Blame::Address,
            _ => Blame::Node,
        }
    }
}

fn part(facts: &Facts<'_>, subject: &str, failures: &[Failed<'_, '_>], sound: &Sound<'_>) -> Part {
    let (address, first) = (facts.service.address, &failures[0]);
    let kind = first.fault.kind;
    // These belong to their vantage points, whichever service they show at.
    let mut finding = match kind {
        Kind::Interception | Kind::Blind => Finding::new(kind, subject, Vec::new()),
        _ => Finding::new(kind, &format!("{address} {subject}"), Vec::new()),
    };
    finding.addresses.insert(address);
    let mut causes = BTreeSet::new();
    let mut blame = None;
    let mut told = BTreeSet::new();
    for same in failures.chunk_by(|a, b| std::ptr::eq(a.fault, b.fault)) {
        let Failed { check, fault, .. } = same[0];
        finding.checks.insert(check);
        let untold = fault.evidence.iter().filter(|&item| told.insert(item));
        finding.evidence.extend(untold.cloned());
        finding.nodes.extend(fault.dead_node.clone());
        if let Some(data) = &fault.data {
            finding.add_data(&format!("{} {data}", fault.subject));
        }
        for (kind, subject) in &fault.formerly {
            let id = id_of(*kind, &format!("{address} {subject}"));
            finding.former_ids.insert(id);
        }
        causes.extend(fault.origin.clone().map(Cause::Origin));
        blame = blame.max(fault.blame);
    }
    let members: Group<'_> = failures.iter().map(|failed| failed.seen).collect();
    if let Some(node) = &first.fault.about {
        let at_node = members
            .iter()
            .copied()
            .filter(|seen| !is_elsewhere(seen, first.fault));
        add_sightings(&mut finding, &at_node.collect::<Vec<_>>());
        finding
            .vantage_points
            .extend(members.iter().map(|seen| seen.vantage_point.clone()));
        finding
            .nodes
            .extend(Some(node.clone()).filter(|node| !node.is_empty()));
    } else if kind != Kind::Route {
        add_sightings(&mut finding, &members);
    }
    finding.blame = blame.unwrap_or_else(|| sound.blame(&finding));
    finding.nodes = finding
        .nodes
        .iter()
        .map(|name| facts.label(name).to_owned())
        .collect();
    finding.question = question(facts, first);
    add_causes(&mut causes, facts, &finding, failures);
    if severity::is_scattered(facts, kind, &members) {
        finding.severity = Severity::Notice;
        finding.blame = Blame::Path;
        finding.evidence.push(Evidence::SeenByFew);
    }
    let is_harmless = failures.iter().all(|failed| failed.fault.is_harmless);
    if is_harmless {
        finding.severity = Severity::Notice;
    }
    let subjects = failures
        .iter()
        .filter_map(|failed| failed.fault.succeeds.as_ref());
    Part {
        predecessors: subjects
            .map(|subject| id_of(kind, &format!("{address} {subject}")))
            .collect(),
        is_harmless,
        about: first.fault.about.clone(),
        deprives: severity::deprives(&finding),
        finding,
        causes,
    }
}

/// Whether a sighting has reached another node than the one that its fault accuses.
fn is_elsewhere(seen: &Seen<'_>, fault: &Fault<'_>) -> bool {
    fault
        .about
        .as_deref()
        .zip(seen.node_name())
        .is_some_and(|(accused, own)| accused != own)
}

fn add_sightings(finding: &mut Finding, members: &[&Seen<'_>]) {
    let kind = finding.kind;
    let is_of_nodes = !matches!(
        kind,
        Kind::Interception | Kind::Outage | Kind::Unreachable | Kind::Blind
    );
    for seen in members {
        finding.vantage_points.insert(seen.vantage_point.clone());
        finding.routers.extend(seen.routers());
        // A real server's name, passed on by a proxy, is not the proxy's.
        if kind != Kind::Interception || !seen.is_at_operators_node() {
            finding.identifiers.extend(seen.identifiers.iter().cloned());
        }
        let node = seen.node_name().filter(|_| is_of_nodes);
        finding.nodes.extend(node.map(str::to_owned));
    }
    if kind == Kind::Masquerade {
        let public = finding.routers.iter().filter(|&&router| is_public(router));
        let blocks: BTreeSet<_> = public.map(|&router| Block::of(router)).collect();
        for block in blocks {
            finding.add_data(&block.to_string());
        }
    }
}

/// The question that shows a failure again.
fn question(facts: &Facts<'_>, failed: &Failed<'_, '_>) -> Option<String> {
    let asked = facts.run.reach.zones(facts.service.address).first();
    let zone = failed.seen.zone_name().or(asked.copied());
    match (failed.check, zone) {
        (Check::Route, _) => None,
        _ if failed.fault.question.is_some() => failed.fault.question.clone(),
        // The zone's own servers cannot show what its parent says.
        _ if failed.fault.blame == Some(Blame::Parent) => None,
        (Check::Identity | Check::Path | Check::Listing | Check::Scope, _) | (_, None) => {
            Some("hostname.bind. CH TXT".to_owned())
        }
        (_, Some(zone)) => Some(format!("{zone} SOA")),
    }
}

fn add_causes(
    causes: &mut BTreeSet<Cause>,
    facts: &Facts<'_>,
    finding: &Finding,
    failures: &[Failed<'_, '_>],
) {
    let (address, points) = (facts.service.address, &finding.vantage_points);
    let zones = facts.run.reach.zones(address).iter();
    let mut zones: Vec<_> = zones.map(|&zone| Some(zone.to_owned())).collect();
    zones.resize(zones.len().max(1), None);
    match (finding.kind, finding.blame) {
        (Kind::Route, _) | (_, Blame::Zone | Blame::Parent) => return,
        (Kind::Unreachable, _) => return causes.extend([Cause::Paths(points.clone())]),
        (Kind::Interception | Kind::Blind, _) => {
            causes.extend(points.iter().cloned().map(Cause::VantagePoint));
            return causes.extend(finding.identifiers.iter().cloned().map(Cause::Interceptor));
        }
        (Kind::Outage | Kind::Lame | Kind::Bogus | Kind::Stale, Blame::Address) => {
            causes.extend(zones.iter().flatten().cloned().map(Cause::Zone));
            causes.extend((finding.kind == Kind::Outage).then(|| Cause::Block(Block::of(address))));
        }
        _ => {}
    }
    for Failed { seen, fault, .. } in failures {
        let site = fault
            .about
            .as_ref()
            .and_then(|node| facts.registry.site(address, node));
        causes
            .extend(site.map(|site| Cause::Reached(seen.vantage_point.clone(), Name::Site(site))));
        // A flow that got no answer, or one from another node, says nothing of the accused one.
        if fault.about.is_some() && (is_elsewhere(seen, fault) || seen.node.is_none()) {
            continue;
        }
        let identifier = seen.identifiers.first();
        let mut names = match (identifier, &fault.dead_node) {
            (Some(identifier), _) => vec![Name::Server(identifier.clone())],
            (None, Some(node)) => vec![Name::Node(node.clone())],
            (None, None) => zones.iter().cloned().map(Name::ServerOf).collect(),
        };
        let routers = seen.last_router().iter().filter(|&&at| is_public(at));
        names.extend(routers.clone().copied().map(Name::Behind));
        names.extend(seen.entry().map(|entry| Name::Node(entry.name.clone())));
        let reached = |name| Cause::Reached(seen.vantage_point.clone(), name);
        causes.extend(names.into_iter().map(reached));
        causes.extend(routers.map(|&router| Cause::Behind(router, identifier.cloned())));
    }
}
