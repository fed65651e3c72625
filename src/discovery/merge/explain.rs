//! Turns groups into nodes that carry a confidence, its reasons, and the links that were refused.

use rustc_hash::{FxHashMap, FxHashSet};

use super::Case;
use super::cluster::light_apart;
use super::mix::{Destinations, Mix, Way};
use super::servers::{Server, add_labels, contradict};
use crate::discovery::latency::anchor;
use crate::discovery::locate::REGION_KM;
use crate::discovery::naming::Label;
use crate::discovery::node::Refusal;
use crate::discovery::{Basis, Confidence, Node};
use crate::model::{Disc, is_public, plural};

/// A node lists this many refused links. A backbone router would give hundreds that say the same.
const MAX_REFUSALS: usize = 12;

/// Without a rule, it takes this many witnesses to be sure of a node.
const SURE_WITNESSES: usize = 3;

/// A node before it is described.
pub(super) struct Draft {
    pub(super) servers: Vec<usize>,
    pub(super) members: Vec<usize>,
    pub(super) split_by_light: bool,
    pub(super) by_times_alone: bool,
    /// Router blocks that were added because their times fit this node.
    pub(super) joined_by_times: usize,
}

impl Draft {
    pub(super) fn new(servers: Vec<usize>, members: Vec<usize>) -> Self {
        Self {
            servers,
            members,
            split_by_light: false,
            by_times_alone: false,
            joined_by_times: 0,
        }
    }
}

/// What the refusals need to know of each node.
struct Summary<'a> {
    labels: Vec<Label<'a>>,
    variant: u32,
    discs: Vec<Disc>,
    mix: Mix,
}

pub(super) fn nodes(case: &Case<'_>, servers: &[Server<'_>], drafts: Vec<Draft>) -> Vec<Node> {
    let (mut nodes, summaries): (Vec<Node>, Vec<Summary<'_>>) = drafts
        .iter()
        .map(|draft| gather(case, servers, draft))
        .unzip();
    let destinations = Destinations::of(summaries.iter().map(|summary| &summary.mix).enumerate());
    let mut holders = FxHashMap::default();
    for identifier in nodes.iter().flat_map(|node| &node.identifiers) {
        *holders.entry(identifier.clone()).or_insert(0) += 1;
    }
    for (index, (node, draft)) in nodes.iter_mut().zip(&drafts).enumerate() {
        node.twin = !node.identifiers.is_empty()
            && node
                .identifiers
                .iter()
                .all(|identifier| holders[identifier] > 1);
        node.refused = refusals(index, &summaries, &destinations);
        // A router that nearly always leads elsewhere came from a route change.
        node.routers.retain(|&router| {
            destinations
                .owner(Way::Router(router))
                .is_none_or(|owner| owner == index)
        });
        let own_routers = node
            .routers
            .iter()
            .filter(|&&router| destinations.owner(Way::Router(router)).is_some())
            .count();
        judge(node, draft, &summaries[index], own_routers, servers);
    }
    nodes
}

fn gather<'a>(case: &Case<'_>, servers: &[Server<'a>], draft: &Draft) -> (Node, Summary<'a>) {
    let own = || draft.servers.iter().map(|&server| &servers[server]);
    let mut labels = Vec::new();
    for server in own() {
        add_labels(&mut labels, &server.labels);
    }
    // A name with a place in it reads best.
    labels.sort_by_key(|label| label.reading.place.is_none());
    let basis = match own().find(|server| !server.labels.is_empty()) {
        Some(server) if server.inferred => Basis::InferredRule,
        Some(_) => Basis::Rule,
        None if !draft.servers.is_empty() => Basis::Identifier,
        None if draft.by_times_alone => Basis::Times,
        None => Basis::Router,
    };
    let mut node = Node::gather(case.service, draft.members.clone(), basis);
    // One flow may have given names that a rule puts in two nodes. Each keeps its own.
    node.identifiers.retain(|identifier| {
        let label = case
            .names
            .get(identifier)
            .and_then(|name| name.label.as_ref());
        label.is_none_or(|label| !contradict(std::slice::from_ref(label), &labels))
    });
    node.links
        .retain(|link| node.identifiers.binary_search(&link.identifier).is_ok());
    node.foreign = !draft.servers.is_empty()
        && own()
            .flat_map(|server| &server.names)
            .all(|&name| case.fits[name].is_alien());
    let longest_name = |server: &Server<'_>| {
        server
            .names
            .iter()
            .map(|&name| case.names.all[name].identifier)
            .max_by_key(|name| name.bytes().len())
    };
    node.servers = own().filter_map(longest_name).cloned().collect();
    if let Some(label) = labels.first() {
        node.name.clone_from(&label.reading.node);
        node.inferred_code = label
            .reading
            .place
            .clone()
            .filter(|_| basis == Basis::InferredRule);
    } else if let Some(server) = own().min_by_key(|server| std::cmp::Reverse(server.support)) {
        node.name.clone_from(&case.names.all[server.names[0]].shown);
    }
    let mut mix = Mix::default();
    for sighting in draft
        .members
        .iter()
        .map(|&member| &case.service.sightings[member])
    {
        for &router in sighting
            .routers()
            .iter()
            .filter(|&&router| is_public(router))
        {
            mix.add(Way::Router(router), sighting.witness, sighting.pairing);
        }
    }
    let summary = Summary {
        labels,
        variant: case.variants[draft.members[0]],
        discs: node.discs(),
        mix,
    };
    (node, summary)
}

fn refusals(index: usize, summaries: &[Summary<'_>], destinations: &Destinations) -> Vec<Refusal> {
    let own = &summaries[index];
    let mut ways: Vec<(Way, usize)> = own.mix.counts().collect();
    ways.sort_unstable_by_key(|&(way, count)| (std::cmp::Reverse(count), way));
    let mut told = FxHashSet::default();
    let mut refusals = Vec::new();
    for (way, ours) in ways {
        let Way::Router(router) = way else { continue };
        for &(other, theirs) in destinations.groups(way).iter().take(MAX_REFUSALS) {
            if other == index || refusals.len() == MAX_REFUSALS || !told.insert(other) {
                continue;
            }
            let them = &summaries[other];
            let reason = if own.variant != them.variant {
                "they serve different content under one serial".to_owned()
            } else if contradict(&own.labels, &them.labels) {
                "their names say that they are different nodes".to_owned()
            } else if light_apart(&own.discs, &them.discs) > 0 {
                "their round-trip times put them in different places".to_owned()
            } else {
                let (our_total, their_total) = (own.mix.total(), them.mix.total());
                format!(
                    "it carries {ours} of {our_total} traced vantage points here, and {theirs} of {their_total} there"
                )
            };
            refusals.push(Refusal {
                router,
                other,
                reason,
            });
        }
    }
    refusals
}

fn judge(
    node: &mut Node,
    draft: &Draft,
    summary: &Summary<'_>,
    own_routers: usize,
    servers: &[Server<'_>],
) {
    let witnesses = node.witnesses.len();
    let located = anchor(&summary.discs).is_some_and(|disc| disc.radius_km() <= REGION_KM);
    let named = matches!(node.basis, Basis::Rule | Basis::InferredRule);
    let signs = usize::from(!draft.servers.is_empty())
        + usize::from(named)
        + usize::from(own_routers > 0)
        + usize::from(located);
    node.confidence = Some(match node.basis {
        _ if node.foreign => Confidence::Low,
        Basis::Rule if witnesses > 1 => Confidence::High,
        // Without a name, another block of routers may lead to the same node.
        Basis::Router | Basis::Times if signs >= 1 && witnesses >= SURE_WITNESSES => {
            Confidence::Medium
        }
        Basis::Router | Basis::Times => Confidence::Low,
        _ if signs >= 2 && witnesses >= SURE_WITNESSES && (own_routers > 0 || located) => {
            Confidence::High
        }
        _ if signs >= 2 => Confidence::Medium,
        _ => Confidence::Low,
    });
    let unlabelled = draft
        .servers
        .iter()
        .filter(|&&server| servers[server].labels.is_empty())
        .count();
    let identifiers = plural(node.identifiers.len(), "identifier");
    let mut reasons = vec![format!("seen from {}", plural(witnesses, "vantage point"))];
    reasons.push(match (node.basis, summary.labels.first()) {
        (Basis::Rule, Some(label)) => format!(
            "the rule for {} reads {:?} in {identifiers}",
            label.rule.provider, node.name
        ),
        (_, Some(_)) => format!("an inferred rule reads {:?} in {identifiers}", node.name),
        (Basis::Router, _) => {
            "no identifier names it; only its routers tell it from the others".to_owned()
        }
        (Basis::Times, _) => {
            "no identifier or router tells it; its round-trip times rule out every other node"
                .to_owned()
        }
        _ if node.foreign => {
            "its name is foreign to the service, but it has a router of its own".to_owned()
        }
        _ => format!("{identifiers}, which no rule reads"),
    });
    let mut add = |applies: bool, reason: String| reasons.extend(applies.then_some(reason));
    add(
        unlabelled > 0 && draft.servers.len() > 1,
        format!(
            "its {} servers are reached through the same mix of routers",
            draft.servers.len()
        ),
    );
    add(
        own_routers > 0,
        format!("{} of its own", plural(own_routers, "router")),
    );
    add(
        own_routers == 0 && node.basis == Basis::Identifier,
        "no router of its own is known, so it may be a server of another node".to_owned(),
    );
    add(
        draft.split_by_light,
        "the same names answer elsewhere too, further away than light could travel".to_owned(),
    );
    add(
        summary.variant != 0,
        "it serves other content than most nodes under the same serial".to_owned(),
    );
    add(
        draft.joined_by_times > 0,
        format!(
            "{} added because the times fit this place",
            plural(draft.joined_by_times, "router block")
        ),
    );
    node.reasons = reasons;
}
