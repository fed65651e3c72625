//! What `efficiency report` could not tell, and why.

use std::collections::BTreeSet;

use super::unicast_warnings;
use crate::efficiency::analysis::Analysis;
use crate::efficiency::findings::Kind;
use crate::efficiency::rtts::ServiceRtt;
use crate::model::{NodeIndex, plural, some_of};
use crate::render::Medium;

const NO_SERVICE: &str =
    "α needs RTTs to the service, or --map to tell which node each client uses.";
const NO_UNICAST_CHECK: &str = "Whether the nodes' unicast addresses are routed like the service \
    was not checked. That check needs an RTT to both addresses, and the name of the node that \
    answered.";
const NO_QUERIES: &str = "The input has no query counts, so every client has the same weight. Give \
    the counts with --load.";
const IDEAL_ROUTING: &str = "A node's benefit is the factor by which RTTs would rise without it, \
    if every client reached its lowest-RTT node. Real routing is worse than that.";

pub(super) fn list(analysis: &Analysis, medium: Medium) -> Vec<String> {
    // A warning starts with "the", so this makes a sentence of it.
    let mut caveats: Vec<String> = unicast_warnings(analysis)
        .into_iter()
        .map(|warning| format!("T{}.", &warning[1..]))
        .collect();
    let unmeasured_nodes = reached_but_unmeasured(analysis);
    if !unmeasured_nodes.is_empty() {
        let names = BTreeSet::from_iter(analysis.node_names(&unmeasured_nodes));
        caveats.push(format!(
            "There is no α for {}, because the input has no RTT to the node that is reached: {}.",
            plural(unmeasured_nodes.len(), "client"),
            some_of(names, medium.most(5))
        ));
    }
    caveats.extend(silence_within_loss(analysis));
    caveats.extend(quickest_node_unmeasured(analysis));
    let tried_service = analysis.count(|client, _| client.service != ServiceRtt::Unmeasured);
    if unmeasured_nodes.is_empty() && tried_service.clients == 0 {
        caveats.push(NO_SERVICE.to_owned());
    } else if analysis.unicast_checks.is_empty() {
        caveats.push(NO_UNICAST_CHECK.to_owned());
    }
    caveats.extend(incomplete_alphas(analysis));
    caveats.extend(unknown_queries(analysis));
    caveats.push(IDEAL_ROUTING.to_owned());
    caveats
}

/// The node of each client that has an RTT neither to the service nor, in its place, to that node.
fn reached_but_unmeasured(analysis: &Analysis) -> Vec<NodeIndex> {
    let clients = analysis.table.clients.iter();
    clients
        .filter(|client| client.service == ServiceRtt::Unmeasured && client.has_answered())
        .filter_map(|client| client.answered_by)
        .collect()
}

/// Such as "3 clients", or `None` for no client.
fn some_clients(count: usize) -> Option<String> {
    (count > 0).then(|| plural(count, "client"))
}

fn silence_within_loss(analysis: &Analysis) -> Option<String> {
    if analysis
        .findings
        .iter()
        .any(|finding| finding.kind == Kind::ServiceUnreachable)
    {
        return None;
    }
    let silent = analysis.count(|client, _| {
        client.service == ServiceRtt::Silent && analysis.table.reaches_a_node(client)
    });
    let clients = some_clients(silent.clients)?;
    Some(format!(
        "{clients} had no reply from the service. The nodes' unicast addresses show about as much \
         loss, so this is not a finding."
    ))
}

fn quickest_node_unmeasured(analysis: &Analysis) -> Option<String> {
    let affected = analysis.count(|client, alpha| {
        let lacks_rtt = |node| analysis.table.rtt_to(client, node).is_none();
        alpha.is_some_and(|alpha| alpha.value() < 1.0) && client.answered_by.is_some_and(lacks_rtt)
    });
    let clients = some_clients(affected.clients)?;
    Some(format!(
        "For {clients}, the node that answered is the fastest, but there is no RTT to its unicast \
         address. The benefits ignore that node for those clients, and so are too high."
    ))
}

fn incomplete_alphas(analysis: &Analysis) -> Option<String> {
    let incomplete = analysis.count(|_, alpha| alpha.is_some_and(|alpha| !alpha.is_complete));
    let clients = some_clients(incomplete.clients)?;
    Some(format!(
        "α may be too low for {clients} without an RTT to every global node."
    ))
}

fn unknown_queries(analysis: &Analysis) -> Option<String> {
    if !analysis.table.is_weighted {
        return Some(NO_QUERIES.to_owned());
    }
    let unknown = analysis.count(|client, _| client.about.queries.is_none());
    let clients = some_clients(unknown.clients)?;
    Some(format!(
        "There are no query counts for {clients}, so they have no weight."
    ))
}
