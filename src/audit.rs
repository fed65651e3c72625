//! Looks for hijacked, masquerading and intercepted answers (ACE paper, section 4.1), and for nodes
//! that are unlisted, stale or out of reach.
//!
//! Each check runs on one service and claims the sightings that it explains, so that one cause gives
//! one finding. [`causes`] then joins what several services show of the same cause.

mod causes;
mod hijack;
mod identity;
mod interception;
mod reach;
mod reference;
mod signatures;
mod stale;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use self::reference::Reference;
use self::signatures::{Signed, Validator};
use crate::discovery::content::{Edition, dated_parts};
use crate::discovery::score::{Score, score};
use crate::discovery::{Analysis, Discovery, Method, Service, Sighting};
use crate::model::{Anchor, Identifier, Pairing, Truth, VantagePoint};

/// With NOTIFY an update takes seconds. Without, it waits for the SOA's refresh: half an hour at the root.
pub(crate) const DEFAULT_UPDATE_TIME: u32 = 3600;

/// The gravest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) enum Kind {
    Hijack,
    Masquerade,
    Interception,
    Unlisted,
    Stale,
    Unreachable,
}

impl Kind {
    pub(crate) fn name(self) -> &'static str {
        [
            "hijack",
            "masquerade",
            "interception",
            "unlisted",
            "stale",
            "unreachable",
        ][self as usize]
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Finding {
    pub(crate) kind: Kind,
    pub(crate) addresses: BTreeSet<IpAddr>,
    pub(crate) vantage_points: BTreeSet<VantagePoint>,
    pub(crate) identifiers: BTreeSet<Identifier>,
    pub(crate) routers: BTreeSet<IpAddr>,
    pub(crate) evidence: Vec<String>,
}

/// What the answers are compared with. Any of it may be missing.
pub(crate) struct Standards<'a> {
    pub(crate) truth: &'a Truth,
    pub(crate) baseline: Option<&'a Analysis<'a>>,
    /// Each with its zone.
    pub(crate) anchors: &'a [(String, Anchor)],
    /// How long a zone update may take to reach every node, in seconds.
    pub(crate) update_time: u32,
}

#[derive(Default)]
pub(crate) struct Audit {
    pub(crate) findings: Vec<Finding>,
    /// What could not be checked and why, with the services that it applies to.
    pub(crate) unchecked: BTreeMap<&'static str, BTreeSet<IpAddr>>,
    pub(crate) services: usize,
    pub(crate) nodes: usize,
}

/// One service under audit.
struct Case<'a> {
    service: &'a Service<'a>,
    discovery: &'a Discovery,
    score: Option<Score<'a>>,
    reference: Reference<'a>,
    /// For each sighting: its node, what its signatures show, its dated content, and whether a finding explains it.
    node_of: Vec<Option<usize>>,
    signed: Vec<Signed>,
    parts: Vec<Vec<(Edition<'a>, &'a str)>>,
    claimed: Vec<bool>,
    audit: &'a mut Audit,
}

pub(crate) fn audit(analysis: &Analysis<'_>, standards: &Standards<'_>) -> Audit {
    let mut audit = Audit::default();
    let mut validator = Validator::new(standards.anchors, analysis.observations);
    let reach = reach::Reach::of(analysis.observations);
    for service in analysis.services() {
        let discovery = analysis.discover(&service, Method::Auto);
        let node_of = nodes_of(&service, &discovery);
        let parts = dated_parts(&service);
        let service = with_context(service, analysis.knowledge.pairing_window);
        let entries = standards.truth.of(service.address);
        let score = (!entries.is_empty())
            .then(|| score(&discovery.nodes, &entries, analysis.knowledge.rules));
        audit.services += 1;
        audit.nodes += discovery.nodes.len();
        let mut case = Case {
            parts,
            reference: Reference::new(service.address, &entries, standards.baseline),
            node_of,
            signed: service
                .sightings
                .iter()
                .map(|sighting| validator.check(sighting))
                .collect(),
            claimed: vec![false; service.sightings.len()],
            service: &service,
            discovery: &discovery,
            score,
            audit: &mut audit,
        };
        let strangers = identity::strangers(&case);
        hijack::check(&mut case, &strangers);
        interception::check(&mut case, analysis);
        identity::check(&mut case, &strangers);
        interception::check_foreign_names(&mut case);
        stale::check(&mut case, standards.update_time);
        reach.check(&mut case);
        case.note_gaps(standards);
    }
    audit.findings = causes::join(std::mem::take(&mut audit.findings));
    audit
}

/// Atlas asks for the SOA in a measurement of its own. Such a result goes with the only node that
/// its vantage point reached.
fn nodes_of(service: &Service<'_>, discovery: &Discovery) -> Vec<Option<usize>> {
    let mut node_of = discovery.node_of_sightings(service);
    let mut start = 0;
    for own in service.sightings.chunk_by(|a, b| a.point == b.point) {
        let nodes = &mut node_of[start..start + own.len()];
        start += own.len();
        let reached: BTreeSet<usize> = nodes.iter().flatten().copied().collect();
        for (node, sighting) in nodes.iter_mut().zip(own).filter(|_| reached.len() == 1) {
            if node.is_none() && sighting.identifiers.is_empty() && !sighting.is_anonymous() {
                *node = reached.first().copied();
            }
        }
    }
    node_of
}

/// Lends an answer about the zone the trace and the name that its vantage point saw nearest in time.
fn with_context(mut service: Service<'_>, window: u32) -> Service<'_> {
    for own in service.sightings.chunk_by_mut(|a, b| a.point == b.point) {
        let others = own.to_vec();
        for result in own.iter_mut().filter(|result| {
            result.zone().is_some_and(|zone| zone.authoritative) && !result.unsteady
        }) {
            let apart = |other: &&Sighting<'_>| {
                other
                    .time
                    .zip(result.time)
                    .map_or(0, |(a, b)| a.seconds_from(b))
            };
            let near = others
                .iter()
                .filter(|other| apart(other) <= window && !other.unsteady);
            let traced = near
                .clone()
                .filter(|other| other.trace.is_some())
                .min_by_key(apart);
            let named = near
                .filter(|other| !other.identifiers.is_empty())
                .min_by_key(apart);
            if let Some(named) =
                named.filter(|_| result.identifiers.is_empty() && !result.is_anonymous())
            {
                result.identifiers = named.identifiers;
            }
            if let Some(traced) = traced.filter(|_| result.trace.is_none()) {
                (result.trace, result.pairing) = (traced.trace, Pairing::Weak);
            }
        }
    }
    service
}

impl<'a> Case<'a> {
    /// The sightings that no finding explains yet.
    fn open(&self) -> impl Iterator<Item = (usize, &'a Sighting<'a>)> {
        self.service
            .sightings
            .iter()
            .enumerate()
            .filter(|(index, _)| !self.claimed[*index])
    }

    fn report(&mut self, kind: Kind, members: &[usize], evidence: Vec<String>) {
        let sightings = || {
            members
                .iter()
                .map(|&member| &self.service.sightings[member])
        };
        self.audit.findings.push(Finding {
            kind,
            addresses: [self.service.address].into(),
            vantage_points: sightings()
                .map(|sighting| self.service.vantage_point(sighting).clone())
                .collect(),
            identifiers: sightings()
                .flat_map(|sighting| sighting.identifiers)
                .cloned()
                .collect(),
            routers: sightings().flat_map(Sighting::routers).copied().collect(),
            evidence,
        });
        // An unlisted node is the operator's, so it can be stale as well.
        for &member in members.iter().filter(|_| kind != Kind::Unlisted) {
            self.claimed[member] = true;
        }
    }

    fn note(&mut self, gap: &'static str) {
        self.audit
            .unchecked
            .entry(gap)
            .or_default()
            .insert(self.service.address);
    }

    fn note_gaps(&mut self, standards: &Standards<'_>) {
        let none = |test: &dyn Fn(&Sighting<'_>) -> bool| !self.service.sightings.iter().any(test);
        let no_content = none(&|sighting| {
            sighting
                .zone()
                .is_some_and(|zone| zone.soa.is_some() || zone.ns.is_some())
        });
        let has = |wanted: Signed| self.signed.contains(&wanted);
        let gaps = [
            (
                self.score.is_none(),
                "unlisted nodes: there is no list (--truth)",
            ),
            (
                !self.reference.has_baseline,
                "routers, content and serials against an earlier run (--baseline)",
            ),
            (
                no_content,
                "hijack and stale: no SOA or NS was asked (probe --zone)",
            ),
            (
                !no_content && standards.anchors.is_empty(),
                "signatures: there is no trust anchor (--trust-anchor)",
            ),
            (
                !standards.anchors.is_empty() && has(Signed::NoAnchor),
                "signatures: no trust anchor is for this zone",
            ),
            (
                has(Signed::Unknown),
                "some signatures: their keys or time were not recorded, or their algorithm is not supported",
            ),
            (
                none(&|sighting| !sighting.routers().is_empty()),
                "masquerade: no trace found a router",
            ),
            (
                none(&|sighting| sighting.recursion_available().is_some()),
                "recursion: the input has no DNS flags",
            ),
            (
                self.discovery.nodes.len() < 2,
                "nodes against each other: fewer than two were seen",
            ),
        ];
        for (_, gap) in gaps.into_iter().filter(|(applies, _)| *applies) {
            self.note(gap);
        }
    }
}
