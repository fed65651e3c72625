//! `--method auto`: the graph and its components of the ACE paper, but an edge must earn its place.
//!
//! [`run`] is the method from top to bottom. `docs/methods.md` gives the reasons, and
//! [`super::thresholds`] the numbers. With `-v`, each step says what it did.

mod bounds;
mod cluster;
mod evidence;
mod explain;
mod hidden;
mod learning;
mod mix;
mod nameless;
mod physics;
mod profile;
mod rare_names;
mod screen;
mod servers;
mod ubiquitous;

pub(crate) use screen::is_too_fast;
use tracing::debug;
pub(crate) use ubiquitous::Ubiquitous;

use self::cluster::Clustering;
use self::mix::{Mix, PathElement};
use self::profile::Tie;
use self::servers::{Server, ServerId};
use super::content::{self, Variant};
use super::latency::{Neighbours, anchor, smallest_discs};
use super::naming::{Fit, Names, Scheme};
use super::sighting::count_vantage_points;
use super::thresholds::PLACES_OF_A_COMMON_NAME;
use super::{Discovery, Knowledge, Reason, Service, SetAside, Sighting, locate};
use crate::model::{Disc, some_of};

/// A log line names this many servers or nodes.
const NAMES_IN_LOG: usize = 6;

/// What every step knows about the service.
struct ServiceEvidence<'a> {
    service: &'a Service<'a>,
    knowledge: &'a Knowledge<'a>,
    names: Names<'a>,
    /// For each name.
    fits: Vec<Fit>,
    /// The words that nearly all of the service's names have.
    shared_words: Vec<String>,
    /// For each sighting.
    variants: Vec<Variant>,
    neighbours: Neighbours,
    /// Where the whole service is, if RTTs from several regions all fit one place.
    one_place: Option<Disc>,
    has_learned_scheme: bool,
}

impl<'a> ServiceEvidence<'a> {
    fn sightings(&self, members: &[usize]) -> impl Iterator<Item = &'a Sighting<'a>> {
        let all = &self.service.sightings;
        members.iter().map(|&member| &all[member])
    }

    /// The routers, or other path elements, that these sightings came by.
    fn mix<Elements: Iterator<Item = PathElement>>(
        &self,
        members: &[usize],
        elements: impl Fn(&'a Sighting<'a>) -> Elements,
    ) -> Mix {
        let mut mix = Mix::default();
        for sighting in self.sightings(members) {
            for element in elements(sighting) {
                mix.add(element, sighting.point, sighting.pairing);
            }
        }
        mix
    }

    fn vantage_points(&self, members: &[usize]) -> usize {
        count_vantage_points(self.sightings(members).map(|sighting| sighting.point))
    }

    /// The disc that best places the node which these sightings reached.
    fn anchor_of(&self, members: &[usize]) -> Option<Disc> {
        let ranges = smallest_discs(self.service, members.iter().copied());
        anchor(ranges.iter().map(|range| range.disc))
    }

    fn describe<'s>(&self, servers: impl Iterator<Item = &'s Server<'s>>) -> String {
        let names = servers.map(|server| &self.names.all[server.names[0]].shown);
        some_of(names.map(|name| format!("{name:?}")), NAMES_IN_LOG)
    }
}

/// A node before it is described.
#[derive(Default)]
struct Draft {
    servers: Vec<ServerId>,
    ties: Vec<Tie>,
    /// Indices into the service's sightings.
    members: Vec<usize>,
    /// The further nodes that it would be, if each of its doubtful joins were wrong.
    doubtful_joins: usize,
    /// The further nodes that may give the same answers as this one.
    hidden_nodes: usize,
    split_by_rtts: bool,
    by_rtts_alone: bool,
    /// No router confirms it, and a few wrong positions could have shown it.
    rests_on_positions: bool,
    /// Router blocks that were added because their RTTs fit this node.
    blocks_joined_by_rtts: usize,
}

/// The nodes so far, and how many more there may be that are not part of any.
#[derive(Default)]
struct Drafts {
    all: Vec<Draft>,
    /// Router blocks that could be neither counted nor explained.
    unresolved_blocks: usize,
    /// Places that too few vantage points show, nodes behind silent routers, and names set aside on a guess.
    possible_others: usize,
}

/// For each sighting, why it was set aside.
type Verdicts = Vec<Option<Reason>>;

pub(super) fn run<'a>(
    service: &'a Service<'a>,
    knowledge: &'a Knowledge<'a>,
    ubiquitous: &Ubiquitous<'_>,
    discovery: &mut Discovery,
) {
    let _span = tracing::debug_span!("merge", service = %service.address).entered();
    let names = Names::of(service, knowledge);
    let scheme = Scheme::of(service, &names, knowledge.gazetteer);
    let neighbours = Neighbours::of(service);
    let mut evidence = ServiceEvidence {
        service,
        knowledge,
        names,
        fits: scheme.fits,
        shared_words: scheme.shared_words,
        variants: content::variants(service),
        one_place: neighbours.one_place(),
        neighbours,
        has_learned_scheme: false,
    };

    // 1. Set aside the answers that flags, RTTs or a foreign name show not to be the service's.
    let mut verdicts = screen::screen(&evidence, ubiquitous);

    // 2. The identifiers that one reply or one flow gave are one server.
    let mut servers = servers::find(&evidence, &verdicts);
    let (identifiers, found) = (evidence.names.all.len(), servers.len());
    debug!("{identifiers} identifiers belong to {found} servers");

    // 3. Join the servers that names, balancers or routers tie together.
    let mut clustering = Clustering::of(&evidence, &servers);

    // 4. Learn from that how the other names are made, and join again with what they say.
    let mut rare = rare_names::find(&evidence, &servers, &clustering);
    let inferred = learning::rules(&evidence, &servers, &rare, &clustering);
    discovery.inferred_rules.clone_from(&inferred);
    evidence.has_learned_scheme = !inferred.is_empty();
    if learning::settle_doubts(&mut servers, &clustering) || evidence.has_learned_scheme {
        learning::label(&evidence, &mut servers, &inferred);
        clustering = Clustering::of(&evidence, &servers);
        rare = rare_names::find(&evidence, &servers, &clustering);
    }

    // 5. Set aside the rare names that only seem to belong, and join again without them.
    if rare.iter().any(Option::is_some) {
        for (server, &reason) in servers.iter().zip(&rare) {
            for &member in &server.members {
                verdicts[member] = verdicts[member].or(reason);
            }
        }
        servers.retain(|server| verdicts[server.members[0]].is_none());
        clustering = Clustering::of(&evidence, &servers);
    }

    // 6. Split a group whose RTTs cannot come from one place.
    let mut drafts = physics::split_groups(&evidence, &servers, &clustering);
    let are_all_split = drafts.all.iter().all(|draft| draft.split_by_rtts);
    if are_all_split && drafts.all.len() >= PLACES_OF_A_COMMON_NAME.count() {
        debug!("every identifier answers in several places, so none tells the nodes apart");
        (servers, drafts) = Default::default();
    }

    // 7. Sightings without an identifier join the node behind their router, or make one.
    nameless::add(&evidence, &servers, &verdicts, &mut drafts);

    // 8. Place each node, and take out the members that cannot have reached it.
    let describe = |draft| explain::describe(&evidence, &servers, draft);
    let mut described: Vec<_> = drafts.all.iter_mut().map(describe).collect();
    let nodes = described.iter_mut().map(|one| &mut one.node);
    locate::place(nodes, service, knowledge);
    let settle =
        |(draft, one)| physics::settle(&evidence, &servers, draft, one, &mut discovery.impossible);
    let mut described: Vec<_> = drafts.all.iter_mut().zip(described).map(settle).collect();

    // 9. Say how sure each node is, and the count.
    let guesses = rare.iter().filter(|&&why| why == Some(Reason::Unconfirmed));
    drafts.possible_others += guesses.count();
    discovery.bounds = Some(bounds::judge(&mut described, &drafts, &evidence.neighbours));
    discovery.nodes = explain::finish(described, &drafts.all, &servers);
    discovery.unresolved_blocks = drafts.unresolved_blocks;
    discovery.set_aside = set_aside(service, &verdicts);
    discovery.provider = scheme.provider;
}

fn set_aside(service: &Service<'_>, verdicts: &Verdicts) -> Vec<SetAside> {
    let mut rows = Vec::new();
    for (index, (sighting, verdict)) in service.sightings.iter().zip(verdicts).enumerate() {
        let Some(reason) = *verdict else { continue };
        let vantage_point = service.vantage_point(sighting);
        debug!(
            "set aside {:?} from {:?}: {}",
            some_of(sighting.identifiers, NAMES_IN_LOG),
            vantage_point.0,
            reason.describe().1
        );
        let row = |identifier| SetAside {
            vantage_point: vantage_point.clone(),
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
