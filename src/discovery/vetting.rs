//! Decides whose each answer is: the operator's, a masquerader's, or an interceptor's.
//!
//! The merger knows only the observations. This step adds the operator's list and earlier runs, and has
//! the last word: `nodes` and `audit` both take their verdicts from here. It changes no count.

mod entrance;
mod failure;
mod interception;
pub(crate) mod known;
mod operator;
mod ownership;
pub(crate) mod registry;
mod seen;
mod separate_results;

use std::collections::BTreeMap;
use std::net::IpAddr;

pub(crate) use self::entrance::Entrance;
pub(crate) use self::failure::{Failure, LameNode};
pub(crate) use self::interception::Sign;
pub(crate) use self::operator::Operator;
use self::registry::{Names, Registry, sure_entry};
pub(crate) use self::seen::{Excuse, Group, Owner, Seen, VettedNode, count_points, points_of};
use super::score::{Score, score};
use super::sighting::count_vantage_points;
use super::{Analysis, Discovery, Method, Reason, Service, SetAside, Sighting};
use crate::model::{Pairing, TruthEntry, is_public};

/// Among more vantage points than this, some are always intercepted, misplaced or cut off.
const MANY_VANTAGE_POINTS: usize = 100;

/// Studies of RIPE Atlas find about this share of the probes intercepted.
const INTERCEPTED_SHARE: f64 = 0.02;

/// One service, with its nodes and what is known of its operator.
pub(crate) struct Context<'a> {
    pub(crate) service: Service<'a>,
    pub(crate) discovery: &'a Discovery,
    pub(crate) operator: Operator<'a>,
    /// It is `None` if the operator's list has no entry for the service.
    pub(crate) score: Option<Score<'a>>,
    pub(crate) nodes: Vec<VettedNode<'a>>,
    /// The service is meant to answer from a cache.
    pub(crate) is_resolver: bool,
    pub(crate) registry: &'a Registry<'a>,
    names: Names,
    /// For each sighting, an index into `nodes`.
    node_of: Vec<Option<usize>>,
}

/// The verdicts on one service's answers.
pub(crate) struct Vetted<'a> {
    /// In the order of the service's sightings.
    pub(crate) seen: Vec<Seen<'a>>,
    pub(crate) lame: Vec<LameNode<'a>>,
}

impl<'a> Context<'a> {
    pub(crate) fn new(
        analysis: &Analysis<'_>,
        mut service: Service<'a>,
        discovery: &'a Discovery,
        entries: Vec<&'a TruthEntry>,
        registry: &'a Registry<'a>,
    ) -> Self {
        let node_of = separate_results::nodes_of(&service, discovery);
        separate_results::complete(&mut service, analysis.knowledge.pairing_window);
        let score =
            (!entries.is_empty()).then(|| score(&discovery.nodes, &entries, analysis.knowledge));
        let operator = Operator::new(&service, entries, registry.service(service.address));
        let matched = |index: usize| score.as_ref().map(|score| score.matches[index]);
        let numbered = || discovery.nodes.iter().enumerate();
        let sure_entries: Vec<_> = numbered()
            .map(|(index, node)| sure_entry(node, matched(index)))
            .collect();
        let names = registry.name(operator.known, &discovery.nodes, &sure_entries);
        let vet = |(index, found)| VettedNode {
            found,
            matched: matched(index),
            name: names.names[index].clone(),
            is_operators: true,
        };
        let mut nodes: Vec<_> = numbered().map(vet).collect();
        ownership::judge_nodes(&mut nodes, &service, discovery, &operator);
        Self {
            is_resolver: is_resolver(&service, &operator),
            service,
            discovery,
            operator,
            score,
            nodes,
            registry,
            names,
            node_of,
        }
    }

    pub(crate) fn vet(&'a self, analysis: &Analysis<'_>) -> Vetted<'a> {
        let reasons: BTreeMap<usize, Reason> = self.discovery.reasons_for_setting_aside();
        let describe = |(index, sighting): (usize, &'a Sighting<'a>)| {
            let vantage_point = self.service.vantage_point(sighting);
            Seen {
                sighting,
                index,
                vantage_point,
                node: self.node_of[index].map(|node| &self.nodes[node]),
                earlier: self.operator.known.visits.get(vantage_point),
                knows_router: self.operator.knows_router(sighting),
                set_aside: reasons.get(&index).copied(),
                owner: Owner::Unknown,
                failure: None,
                signs: Vec::new(),
            }
        };
        let sightings = self.service.sightings.iter().enumerate();
        let mut seen: Vec<_> = sightings.map(describe).collect();
        for one in &mut seen {
            one.signs = interception::signs_on_path(self, one, &analysis.ubiquitous);
        }
        let has_names = ownership::judge_answers(&mut seen, &self.operator);
        let lame = failure::judge(self, &mut seen);
        // Where the operator has no names, none can be foreign to them.
        for one in seen
            .iter_mut()
            .filter(|one| has_names && one.signs.is_empty())
        {
            one.signs.extend(interception::sign_in_name(one));
        }
        Vetted { seen, lame }
    }

    /// What reports call the node or the list's entry that has this name.
    pub(crate) fn label<'s>(&'s self, name: &'s str) -> &'s str {
        self.names.label(name)
    }

    /// The nodes that a router leads to: by earlier runs, or else by this run, or else by the operator's list.
    /// Anyone may have a private router, so only the list can vouch for one.
    pub(crate) fn nodes_behind(&self, router: IpAddr) -> Vec<&String> {
        let known = self.operator.known.nodes.iter();
        let known =
            known.filter(|(_, node)| is_public(router) && node.routers.contains_key(&router));
        let named = || self.nodes.iter().filter(|node| node.is_named());
        let present =
            named().filter(|node| is_public(router) && node.found.routers.contains(&router));
        let entries = self.operator.entries.iter();
        let listed = entries.filter(|entry| entry.routers.iter().any(|net| net.contains(&router)));
        let listed = listed.map(|&entry| {
            let node =
                named().find(|node| node.entry().is_some_and(|its| std::ptr::eq(its, entry)));
            node.map_or(&entry.name, |node| &node.name)
        });
        let candidates: [Vec<&String>; 3] = [
            known.map(|(name, _)| name).collect(),
            present.map(|node| &node.name).collect(),
            listed.collect(),
        ];
        candidates
            .into_iter()
            .find(|names| !names.is_empty())
            .unwrap_or_default()
    }

    pub(crate) fn has_many_points(&self) -> bool {
        self.service.vantage_points.len() > MANY_VANTAGE_POINTS
    }

    /// Whether interceptors alone could account for so many of the service's vantage points.
    ///
    /// Each is intercepted or not by chance, so the limit is the binomial mean plus two standard
    /// deviations: 1 of 20, 4 of 100, or 28 of 1,000.
    pub(crate) fn are_few(&self, vantage_points: usize) -> bool {
        let mean = INTERCEPTED_SHARE * self.service.vantage_points.len() as f64;
        vantage_points as f64 <= mean + 2.0 * (mean * (1.0 - INTERCEPTED_SHARE)).sqrt()
    }
}

/// Adds the intercepted answers that the merger kept to those that it set aside.
pub(crate) fn set_aside_intercepted(
    analysis: &Analysis<'_>,
    service: Service<'_>,
    entries: Vec<&TruthEntry>,
    discovery: &mut Discovery,
) {
    if discovery.method != Method::Auto {
        return;
    }
    let registry = Registry::empty();
    let context = Context::new(analysis, service, discovery, entries, &registry);
    let mut rows = Vec::new();
    for seen in context.vet(analysis).seen {
        if let (None, Some(sign)) = (seen.set_aside, seen.signs.first()) {
            rows.push(SetAside {
                vantage_point: seen.vantage_point.clone(),
                identifier: seen.identifiers.first().cloned(),
                reason: sign.reason(),
                sighting: seen.index,
            });
        }
    }
    discovery.set_aside.extend(rows);
    discovery.set_aside.sort_unstable();
}

/// Most vantage points are offered recursion, and nothing says that the service is an authority.
fn is_resolver(service: &Service<'_>, operator: &Operator<'_>) -> bool {
    let all = || service.sightings.iter();
    let with_flag = |flag| all().filter(move |one| one.recursion_available() == Some(flag));
    let count = |flag| count_vantage_points(with_flag(flag).map(|one| one.point));
    if count(true) <= count(false) || all().any(|one| one.served_zone().is_some()) {
        return false;
    }
    if !operator.known.visits.is_empty() {
        return operator.known.is_resolver;
    }
    let is_listed = |one: &Sighting<'_>| {
        operator.entries_named(one).next().is_some()
            || one.pairing == Pairing::Strong && operator.is_behind_listed_router(one)
    };
    // Whoever asks for a zone expects its authority. One or two vantage points may all be intercepted.
    let zone_was_asked = all().any(|one| one.zone().is_some_and(|zone| zone.soa.is_some()));
    let may_be_interceptors = operator.has_list() || count(true) <= 2;
    with_flag(true).any(is_listed) || !(zone_was_asked && may_be_interceptors)
}
