//! What every check knows of the service, and where it leaves its results.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::LazyLock;

use ipnet::IpNet;

use super::Standards;
use super::check::{Check, Mark, Marks};
use super::finding::{Finding, Kind, Severity};
use super::names::stable_names;
use super::prepared::{Prepared, serves_zone};
use super::reference::{KnownService, Visit};
use super::validator::Signed;
use crate::discovery::content::Edition;
use crate::discovery::score::{Score, score};
use crate::discovery::sighting::count_vantage_points;
use crate::discovery::{Discovery, Knowledge, Service, Sighting};
use crate::model::{Block, Identifier, TruthEntry, is_public, some_of};

/// Among more vantage points than this, some are always intercepted, misplaced or cut off.
pub(super) const MANY_VANTAGE_POINTS: usize = 100;

/// Studies of RIPE Atlas find up to this share of the probes intercepted.
const INTERCEPTED_SHARE: f64 = 0.02;

/// One service under audit.
pub(super) struct ServiceAudit<'a> {
    pub(super) service: &'a Service<'a>,
    pub(super) discovery: &'a Discovery,
    pub(super) standards: &'a Standards<'a>,
    pub(super) entries: Vec<&'a TruthEntry>,
    pub(super) score: Option<Score<'a>>,
    pub(super) known: &'a KnownService,
    pub(super) has_baseline: bool,
    /// The service is meant to answer from a cache.
    pub(super) is_resolver: bool,
    listed_routers: Vec<IpNet>,
    known_blocks: BTreeSet<Block>,
    /// The identifiers of the known nodes that have no known router.
    untraced_names: BTreeSet<&'a Identifier>,

    // One item for each node.
    pub(super) names: Vec<String>,
    /// Its name, or the lack of one, is not the operator's.
    pub(super) strangers: Vec<bool>,

    // One item for each sighting.
    pub(super) node_of: &'a [Option<usize>],
    pub(super) signed: &'a [Signed],
    pub(super) parts: &'a [Vec<(Edition<'a>, &'a str)>],
    pub(super) marks: Vec<Marks>,
    /// The kind of the finding that explains it.
    pub(super) claims: Vec<Option<Kind>>,

    /// For each sighting that lags, for how many seconds a newer serial has existed.
    pub(super) lags: BTreeMap<usize, u32>,
    /// The sightings of findings that are accepted only for a time.
    pub(super) tolerated: BTreeSet<usize>,
    /// Three checks look for false data, and what they find in one sighting is one finding.
    false_data: BTreeMap<usize, Vec<FalseData>>,
    pub(super) findings: Vec<Finding>,
    pub(super) accepted: Vec<Finding>,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct FalseData {
    pub(super) check: Check,
    /// What is false, in words that stay the same from run to run.
    pub(super) subject: String,
    /// The data itself, where the subject does not hold it.
    pub(super) data: String,
    pub(super) evidence: String,
}

impl<'a> ServiceAudit<'a> {
    pub(super) fn new(
        prepared: &'a Prepared<'a>,
        discovery: &'a Discovery,
        knowledge: &Knowledge<'_>,
        standards: &'a Standards<'a>,
    ) -> Self {
        static NOTHING_KNOWN: LazyLock<KnownService> = LazyLock::new(KnownService::default);
        let service = &prepared.service;
        let entries = standards.truth.of(service.address);
        let known = standards.reference.services.get(&service.address);
        let has_baseline = known.is_some();
        let known = known.unwrap_or(&NOTHING_KNOWN);
        let listed_routers = entries
            .iter()
            .flat_map(|entry| entry.routers.iter().copied());
        let known_routers = known
            .nodes
            .values()
            .flat_map(|node| node.routers.keys().copied());
        let count = service.sightings.len();
        Self {
            service,
            discovery,
            standards,
            score: (!entries.is_empty())
                .then(|| score(&discovery.nodes, &entries, knowledge.rules)),
            known,
            has_baseline,
            is_resolver: is_resolver(service, known, !entries.is_empty()),
            listed_routers: listed_routers
                .filter(|prefix| prefix.addr().is_ipv4() == service.address.is_ipv4())
                .collect(),
            known_blocks: known_routers
                .filter(|&router| is_public(router))
                .map(Block::of)
                .collect(),
            untraced_names: known
                .nodes
                .values()
                .filter(|node| node.routers.is_empty())
                .flat_map(|node| node.identifiers.keys())
                .collect(),
            entries,
            names: stable_names(discovery, known),
            strangers: vec![false; discovery.nodes.len()],
            node_of: &prepared.node_of,
            signed: &prepared.signed,
            parts: &prepared.parts,
            marks: vec![[Mark::Skipped; Check::ALL.len()]; count],
            claims: vec![None; count],
            lags: BTreeMap::new(),
            tolerated: BTreeSet::new(),
            false_data: BTreeMap::new(),
            findings: Vec::new(),
            accepted: Vec::new(),
        }
    }

    pub(super) fn sighting(&self, index: usize) -> &'a Sighting<'a> {
        &self.service.sightings[index]
    }

    pub(super) fn sightings<'m>(
        &self,
        members: &'m [usize],
    ) -> impl Iterator<Item = &'a Sighting<'a>> + Clone + use<'a, 'm> {
        let service = self.service;
        members
            .iter()
            .map(move |&member| &service.sightings[member])
    }

    pub(super) fn count_points(&self, members: &[usize]) -> usize {
        count_vantage_points(self.sightings(members).map(|sighting| sighting.point))
    }

    /// The sightings that no finding explains yet.
    pub(super) fn open(&self) -> Vec<(usize, &'a Sighting<'a>)> {
        let all = self.service.sightings.iter().enumerate();
        all.filter(|(index, _)| self.claims[*index].is_none())
            .collect()
    }

    pub(super) fn has_many_points(&self) -> bool {
        self.service.vantage_points.len() > MANY_VANTAGE_POINTS
    }

    /// Whether the sighting is of a node whose name, or the lack of one, is the operator's.
    pub(super) fn is_operators(&self, index: usize) -> bool {
        self.node_of[index].is_some_and(|node| !self.strangers[node])
    }

    pub(super) fn entry_of(&self, index: usize) -> Option<&'a TruthEntry> {
        Some(self.score.as_ref()?.matches[self.node_of[index]?].entry?.0)
    }

    pub(super) fn earlier_visit(&self, sighting: &Sighting<'_>) -> Option<&'a Visit> {
        self.known.visits.get(self.service.vantage_point(sighting))
    }

    pub(super) fn reached_a_named_node_before(&self, sighting: &Sighting<'_>) -> bool {
        let node = self
            .earlier_visit(sighting)
            .and_then(|visit| self.known.nodes.get(visit.node.as_ref()?));
        node.is_some_and(|node| !node.identifiers.is_empty())
    }

    pub(super) fn is_behind_listed_router(&self, sighting: &Sighting<'_>) -> bool {
        let is_listed = |router| {
            self.listed_routers
                .iter()
                .any(|prefix| prefix.contains(router))
        };
        sighting.routers().iter().any(is_listed)
    }

    /// Whether the sighting's router is the operator's, if there is a router and anything to go by.
    ///
    /// The list's routers decide where it has any, since the earlier run may have held a stranger.
    pub(super) fn knows_router(&self, sighting: &Sighting<'_>) -> Option<bool> {
        let routers = sighting.routers();
        if routers.is_empty() {
            None
        } else if !self.listed_routers.is_empty() {
            Some(self.is_behind_listed_router(sighting))
        } else {
            let is_known = |&router: &IpAddr| self.known_blocks.contains(&Block::of(router));
            let is_known = routers.iter().any(is_known);
            // The earlier run may have lost this node's traces to a rate limit.
            let was_untraced = || {
                sighting
                    .identifiers
                    .iter()
                    .any(|name| self.untraced_names.contains(name))
            };
            (is_known || !self.known_blocks.is_empty() && !was_untraced()).then_some(is_known)
        }
    }

    /// Records a result, unless the sighting has a weightier one for this check.
    pub(super) fn mark(&mut self, check: Check, index: usize, mark: Mark) {
        let known = &mut self.marks[index][check as usize];
        if mark.weight() > known.weight() {
            *known = mark;
        }
    }

    pub(super) fn mark_all(&mut self, check: Check, members: &[usize], mark: Mark) {
        for &member in members {
            self.mark(check, member, mark);
        }
    }

    /// The names of the sightings' nodes, or failing those of their vantage points.
    pub(super) fn subject_of(&self, members: &[usize]) -> String {
        let nodes = members.iter().filter_map(|&member| self.node_of[member]);
        let names = BTreeSet::from_iter(nodes.map(|node| &self.names[node]));
        let points = self
            .sightings(members)
            .map(|sighting| self.service.vantage_point(sighting));
        if names.is_empty() {
            some_of(BTreeSet::from_iter(points), usize::MAX)
        } else {
            some_of(names, usize::MAX)
        }
    }

    /// Fails a check for some sightings. `subject` tells the finding from others of its kind.
    pub(super) fn report(
        &mut self,
        kind: Kind,
        check: Check,
        subject: &str,
        members: &[usize],
        evidence: Vec<String>,
    ) {
        let failures = Vec::from_iter(members.iter().map(|&member| (member, check)));
        let finding = self.describe(kind, subject, members, evidence);
        self.report_failures(finding, &failures);
    }

    fn report_failures(&mut self, mut finding: Finding, failures: &[(usize, Check)]) {
        let kind = finding.kind;
        finding
            .checks
            .extend(failures.iter().map(|&(_, check)| check));
        let accepted = &self.standards.reference.accepted;
        let is_unchanged = finding.parts.iter().all(|part| accepted.contains_key(part));
        if let Some(acceptance) = accepted.get(&finding.id)
            && (is_unchanged || acceptance.until.is_some())
        {
            for &(member, check) in failures {
                self.marks[member][check as usize] = Mark::Accepted;
            }
            if acceptance.until.is_some() || kind.is_passing() {
                self.tolerated
                    .extend(failures.iter().map(|&(member, _)| member));
            }
            return self.accepted.push(finding);
        }
        // A node that is unlisted, stale or leaked is the operator's, so the other checks still apply.
        let explains = !matches!(
            kind,
            Kind::Unlisted | Kind::Stale | Kind::Leak | Kind::Route
        );
        for &(member, check) in failures {
            self.mark(check, member, Mark::Fail(self.findings.len()));
            self.claims[member] = self.claims[member].or(explains.then_some(kind));
        }
        self.findings.push(finding);
    }

    fn describe(
        &self,
        kind: Kind,
        subject: &str,
        members: &[usize],
        evidence: Vec<String>,
    ) -> Finding {
        let address = self.service.address;
        // An interceptor belongs to its vantage point, whichever service it answers for.
        let subject = if kind == Kind::Interception {
            subject.to_owned()
        } else {
            format!("{address} {subject}")
        };
        let mut finding = Finding::new(kind, &subject, evidence);
        finding.addresses.insert(address);
        for &member in members.iter().filter(|_| kind != Kind::Route) {
            let sighting = self.sighting(member);
            finding
                .vantage_points
                .insert(self.service.vantage_point(sighting).clone());
            finding.routers.extend(sighting.routers());
            // A real server's name, passed on by proxies, must not join their findings into one.
            if kind != Kind::Interception || !self.is_operators(member) {
                finding
                    .identifiers
                    .extend(sighting.identifiers.iter().cloned());
            }
            let node = self.node_of[member].filter(|_| kind != Kind::Interception);
            finding
                .nodes
                .extend(node.map(|node| self.names[node].clone()));
        }
        if kind == Kind::Masquerade {
            let public = finding.routers.iter().filter(|&&router| is_public(router));
            for block in BTreeSet::from_iter(public.map(|&router| Block::of(router))) {
                finding.add_data(&block.to_string());
            }
        }
        if matches!(kind, Kind::Hijack | Kind::Masquerade) && self.is_scattered(members) {
            finding.severity = Severity::Notice;
            let reason = "so few of the vantage points see it that it is more likely an \
                interceptor near them than a node";
            finding.evidence.push(reason.to_owned());
        }
        finding
    }

    /// Whether some sightings look like the interceptors that any large set of vantage points has.
    fn is_scattered(&self, members: &[usize]) -> bool {
        let points = self.count_points(members);
        if !self.has_many_points()
            || points as f64 > INTERCEPTED_SHARE * self.service.vantage_points.len() as f64
        {
            return false;
        }
        let mut by_node: BTreeMap<usize, Vec<usize>> = BTreeMap::new();
        for &member in members {
            if let Some(node) = self.node_of[member] {
                by_node.entry(node).or_default().push(member);
            }
        }
        !by_node.iter().any(|(&node, own)| {
            let points = self.count_points(own);
            points > 1 && 2 * points >= self.discovery.nodes[node].seen_from.len()
        })
    }

    pub(super) fn blame(&mut self, members: &[usize], fault: &FalseData) {
        for &member in members {
            self.false_data
                .entry(member)
                .or_default()
                .push(fault.clone());
        }
    }

    pub(super) fn is_blamed(&self, index: usize) -> bool {
        self.false_data.contains_key(&index)
    }

    /// Makes one finding of the sightings that have the same false data.
    pub(super) fn report_hijacks(&mut self) {
        let mut groups: BTreeMap<String, Vec<(usize, FalseData)>> = BTreeMap::new();
        let mut subject_of_source = BTreeMap::new();
        for (member, faults) in std::mem::take(&mut self.false_data) {
            let sighting = self.sighting(member);
            let first = faults
                .iter()
                .min()
                .map(|fault| fault.subject.clone())
                .unwrap_or_default();
            let subject = subject_of_source
                .entry((sighting.point, sighting.identifiers))
                .or_insert(first);
            let group = groups.entry(subject.clone()).or_default();
            group.extend(faults.into_iter().map(|fault| (member, fault)));
        }
        for (subject, faults) in groups {
            let members = Vec::from_iter(faults.iter().map(|&(member, _)| member));
            let failures =
                Vec::from_iter(faults.iter().map(|(member, fault)| (*member, fault.check)));
            let evidence = BTreeSet::from_iter(faults.iter().map(|(_, fault)| &fault.evidence));
            let evidence = evidence.into_iter().cloned().collect();
            let mut finding = self.describe(Kind::Hijack, &subject, &members, evidence);
            for (subject, data) in BTreeSet::from_iter(
                faults
                    .iter()
                    .map(|(_, fault)| (&fault.subject, &fault.data)),
            ) {
                finding.add_data(&format!("{subject} {data}"));
            }
            self.report_failures(finding, &failures);
        }
        // The same server's other answers, in which a packet was lost, have the same cause.
        let sources = self
            .service
            .sightings
            .iter()
            .zip(&self.claims)
            .filter(|(_, claim)| **claim == Some(Kind::Hijack));
        let sources = BTreeSet::from_iter(
            sources.map(|(sighting, _)| (sighting.point, sighting.identifiers)),
        );
        for (index, sighting) in self.open() {
            let is_complete = sighting.zone().is_some_and(|zone| zone.serial_held);
            if !is_complete && sources.contains(&(sighting.point, sighting.identifiers)) {
                self.claims[index] = Some(Kind::Hijack);
            }
        }
    }
}

/// Most vantage points are offered recursion, and nothing says that the service is an authority.
fn is_resolver(service: &Service<'_>, known: &KnownService, is_listed: bool) -> bool {
    let with_flag = |flag| {
        let matching = service
            .sightings
            .iter()
            .filter(|sighting| sighting.recursion_available() == Some(flag));
        count_vantage_points(matching.map(|sighting| sighting.point))
    };
    let offered = with_flag(true);
    if offered <= with_flag(false) || service.sightings.iter().any(serves_zone) {
        return false;
    }
    if !known.visits.is_empty() {
        return known.is_resolver;
    }
    // Whoever asks for a zone expects its authority. One or two vantage points may all be intercepted.
    let zone_was_asked = service
        .sightings
        .iter()
        .any(|sighting| sighting.zone().is_some_and(|zone| zone.soa.is_some()));
    !(zone_was_asked && (is_listed || offered <= 2))
}
