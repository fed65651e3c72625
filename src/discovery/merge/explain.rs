//! Turns groups into nodes that carry their reasons, and the links that were refused.

use rustc_hash::{FxHashMap, FxHashSet};

use super::evidence::{Admitted, Score};
use super::mix::{Destinations, PathElement, Shared, routers_of};
use super::profile::Profile;
use super::servers::{Server, add_labels, contradict};
use super::{Draft, ServiceEvidence};
use crate::discovery::latency::anchor;
use crate::discovery::node::Refusal;
use crate::discovery::{Basis, Node};
use crate::model::plural;

/// A node lists this many refused links. A backbone router would give hundreds that say the same.
const MAX_REFUSALS: usize = 12;

/// A node, with what it takes to compare it with the others.
pub(super) struct Described<'a> {
    pub(super) node: Node,
    pub(super) profile: Profile<'a>,
    /// Its name alone shows that the service gave it.
    pub(super) is_vouched: bool,
    /// No router confirms it, and a few wrong positions could have shown it.
    pub(super) rests_on_positions: bool,
}

/// Adds to each node what only a look at all of them shows.
pub(super) fn finish(
    described: Vec<Described<'_>>,
    drafts: &[Draft],
    servers: &[Server<'_>],
) -> Vec<Node> {
    let parts = described.into_iter().map(|one| (one.node, one.profile));
    let (mut nodes, profiles): (Vec<Node>, Vec<Profile<'_>>) = parts.unzip();
    let destinations = Destinations::of(profiles.iter().map(|profile| profile.routers.counts()));
    let mut holders = FxHashMap::default();
    for identifier in nodes.iter().flat_map(|node| &node.identifiers) {
        *holders.entry(identifier.clone()).or_insert(0) += 1;
    }
    for (index, (node, draft)) in nodes.iter_mut().zip(drafts).enumerate() {
        let is_also_elsewhere = |identifier| holders[identifier] > 1;
        node.twin = !node.identifiers.is_empty() && node.identifiers.iter().all(is_also_elsewhere);
        node.refused = refusals(index, &profiles, &destinations);
        let owner = |router| destinations.owner(PathElement::Router(router));
        // A router that nearly always leads elsewhere came from a route change.
        node.routers
            .retain(|&router| owner(router).is_none_or(|owner| owner == index));
        let own_routers = node.routers.iter().filter_map(|&one| owner(one)).count();
        let of_place = std::mem::take(&mut node.reasons);
        node.reasons = reasons(node, draft, &profiles[index], own_routers, servers);
        node.reasons.extend(of_place);
    }
    nodes
}

pub(super) fn describe<'a>(
    evidence: &ServiceEvidence<'_>,
    servers: &[Server<'a>],
    draft: &mut Draft,
) -> Described<'a> {
    draft.members.sort_unstable();
    let own = || draft.servers.iter().map(|&server| &servers[server]);
    let mut labels = Vec::new();
    for server in own() {
        add_labels(&mut labels, &server.labels);
    }
    // A name with a place in it reads best.
    labels.sort_by_key(|label| label.reading.place.is_none());
    let basis = match own().find(|server| !server.labels.is_empty()) {
        Some(server) if server.labels[0].rule.is_inferred() => Basis::InferredRule,
        Some(_) => Basis::Rule,
        None if !draft.servers.is_empty() => Basis::Identifier,
        None if draft.by_rtts_alone => Basis::Times,
        None => Basis::Router,
    };
    let mut node = Node::gather(evidence.service, draft.members.clone(), basis);
    // One flow may have given names that a rule puts in two nodes. Each keeps its own.
    node.identifiers.retain(|identifier| {
        let name = evidence.names.get(identifier);
        let label = name.and_then(|name| name.label.as_ref());
        label.is_none_or(|label| !contradict(std::slice::from_ref(label), &labels))
    });
    node.links
        .retain(|link| node.identifiers.binary_search(&link.identifier).is_ok());
    let mut names = own().flat_map(|server| &server.names);
    node.foreign = !draft.servers.is_empty() && names.all(|&name| evidence.fits[name].is_alien());
    let identifier = |&name: &usize| evidence.names.all[name].identifier;
    let longest_name = |server: &Server<'_>| {
        let identifiers = server.names.iter().map(identifier);
        identifiers.max_by_key(|name| name.bytes().len())
    };
    node.servers = own().filter_map(longest_name).cloned().collect();
    if let Some(label) = labels.first() {
        node.name.clone_from(&label.reading.node);
    } else if let Some(server) = own().min_by_key(|server| std::cmp::Reverse(server.support)) {
        node.name
            .clone_from(&evidence.names.all[server.names[0]].shown);
    }
    node.twin = draft.split_by_rtts;
    // Blocks and earlier hops may join servers, but prove nothing about a node, so it has only routers.
    let of_members = Profile::without_paths(evidence, &draft.members, labels);
    let further_servers = draft.servers.len().saturating_sub(1);
    let profile = Profile {
        routers: evidence.mix(&draft.members, routers_of),
        repeats: of_members.repeats.saturating_sub(further_servers),
        ties: draft.ties.iter().copied().collect(),
        is_nameless: draft.servers.is_empty(),
        anchor: anchor(node.discs()),
        ..of_members
    };
    // Where the service's names follow a scheme, the operator's words alone may be a resolver's too.
    let is_outside_the_scheme = basis == Basis::Identifier && evidence.has_learned_scheme;
    Described {
        is_vouched: own().any(|server| server.is_vouched(evidence)) && !is_outside_the_scheme,
        rests_on_positions: draft.rests_on_positions,
        profile,
        node,
    }
}

fn refusals(index: usize, profiles: &[Profile<'_>], destinations: &Destinations) -> Vec<Refusal> {
    let own = &profiles[index];
    let mut elements = Vec::from_iter(own.routers.counts());
    elements.sort_unstable_by_key(|&(element, count)| (std::cmp::Reverse(count), element));
    let mut told = FxHashSet::default();
    let mut refusals = Vec::new();
    for (element, ours) in elements {
        let PathElement::Router(router) = element else {
            continue;
        };
        for &(other, theirs) in destinations.groups(element).iter().take(MAX_REFUSALS) {
            if other == index || refusals.len() == MAX_REFUSALS || !told.insert(other) {
                continue;
            }
            let them = &profiles[other];
            let evidence = Score::of(own, them, &Shared::default(), Admitted::Direct).explain();
            let [here, there] = [own, them].map(|profile| profile.routers.total());
            let reason = format!(
                "{evidence}; the router carries {ours} of {here} traced vantage points here, and \
                 {theirs} of {there} there"
            );
            refusals.push(Refusal {
                router,
                other,
                reason,
            });
        }
    }
    refusals
}

fn reasons(
    node: &Node,
    draft: &Draft,
    profile: &Profile<'_>,
    own_routers: usize,
    servers: &[Server<'_>],
) -> Vec<String> {
    let seen_from = plural(node.seen_from.len(), "vantage point");
    let (name, identifiers) = (&node.name, plural(node.identifiers.len(), "identifier"));
    let finds = format!("finds the node name {name:?} in {identifiers}");
    let basis = match (node.basis, profile.labels.first()) {
        (Basis::Rule, Some(by)) => &format!("the naming rule for {} {finds}", by.rule.provider),
        (_, Some(_)) => &format!("an inferred naming rule {finds}"),
        (Basis::Router, _) => "no identifier names it; only its routers tell it from the others",
        (Basis::Times, _) => "no identifier or router shows it, but its RTTs fit no other node",
        _ if node.foreign => {
            "its identifier does not fit the service's naming, but it has a router of its own"
        }
        _ => &format!("it has {identifiers}, which no naming rule matches"),
    };
    let mut reasons = vec![format!("seen from {seen_from}"), basis.to_owned()];
    let has_unread_name = (draft.servers.iter()).any(|&one| servers[one].labels.is_empty());
    if has_unread_name && draft.servers.len() > 1 {
        reasons.push(format!(
            "its {} servers share their routers or their address block, or alternate behind a \
             load balancer",
            draft.servers.len()
        ));
    }
    if own_routers > 0 {
        reasons.push(format!("{} of its own", plural(own_routers, "router")));
    }
    let mut add_doubt = |doubt: &str, remedy: &str| {
        reasons.push(format!("{doubt}; {remedy} would settle that"));
    };
    if !node.is_proven {
        let remedy = "traceroutes or RTTs from more vantage points";
        add_doubt("nothing proves that it is a separate node", remedy);
    }
    if let most @ 2.. = draft.doubtful_joins + 1 {
        let doubt = format!("its servers may be up to {most} nodes");
        add_doubt(&doubt, "traceroutes from more vantage points");
    }
    if let most @ 2.. = draft.hidden_nodes + 1 {
        let doubt = format!("it may be up to {most} nodes that give the same answers");
        add_doubt(&doubt, "RTTs from vantage points near them");
    }
    if draft.split_by_rtts {
        let too_short = "the RTTs are too short for both to be one place";
        reasons.push(format!(
            "the same identifiers also answer elsewhere, and {too_short}"
        ));
    }
    if profile.variant != 0 {
        reasons.push("its content differs from most nodes' under the same SOA serial".to_owned());
    }
    if draft.blocks_joined_by_rtts > 0 {
        let blocks = plural(draft.blocks_joined_by_rtts, "router block");
        reasons.push(format!("{blocks} added because the RTTs fit this place"));
    }
    reasons
}
