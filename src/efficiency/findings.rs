//! Finds the routing issues of RIPE-393, section 5.

use std::collections::BTreeMap;

use serde::Serialize;
use tracing::debug;

use super::alpha::Alpha;
use super::rtts::{ClientRtts, RttTable, ServiceRtt};
use super::unicast::SAME_PATH;
use crate::model::{ClientIndex, NodeIndex, Quantiles, Rtt, Scope, ratio};

/// Packet loss alone leaves some clients without a reply from the service. Their number is a
/// finding if it lies this many standard deviations above what loss would give.
const MIN_DEVIATIONS_ABOVE_LOSS: f64 = 3.0;

/// That finding is sure if the number is also this many times what loss would give.
const SURE_FACTOR_ABOVE_LOSS: f64 = 10.0;

/// Fewer clients than this cannot tell the rate of loss. Their silence is always a finding, though
/// it may be an unsure one.
const MIN_CLIENTS_FOR_LOSS: usize = 30;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Kind {
    ServiceUnreachable,
    FarNode,
    LocalNodeWorse,
}

impl Kind {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::ServiceUnreachable => "service-unreachable",
            Self::FarNode => "far-node",
            Self::LocalNodeWorse => "local-node-worse",
        }
    }

    pub(crate) fn remedy(self) -> &'static str {
        match self {
            Self::ServiceUnreachable => {
                "An upstream that prefers a no-export route passes no route on to its customers. \
                 Announce a covering prefix without no-export."
            }
            Self::FarNode => {
                "Often the near node's AS path is the longer one. Prepend less there, or equally everywhere."
            }
            Self::LocalNodeWorse => {
                "The local node's route has leaked, or is preferred over the prepended routes of \
                 the global nodes. Check its no-export, and prepend less on the global nodes."
            }
        }
    }
}

/// What is wrong for a client. Clients with the same diagnosis make one finding.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Diagnosis {
    kind: Kind,
    node: Option<NodeIndex>,
    better_node: Option<NodeIndex>,
    is_sure: bool,
}

pub(crate) struct Finding {
    pub(crate) kind: Kind,
    /// The node that the clients reach.
    pub(crate) node: Option<NodeIndex>,
    /// The node that they should reach.
    pub(crate) better_node: Option<NodeIndex>,
    /// False if the node is only inferred from the RTTs. For an unreachable service, false if
    /// packet loss or a try that the input lacks may be the cause.
    pub(crate) is_sure: bool,
    /// The client with the most queries comes first.
    pub(crate) clients: Vec<ClientIndex>,
    pub(crate) weight: f64,
    pub(crate) median_alpha: Option<f64>,
    pub(crate) median_lost_ms: Option<f64>,
}

impl Finding {
    fn new(
        diagnosis: Diagnosis,
        mut clients: Vec<ClientIndex>,
        table: &RttTable,
        alphas: &[Option<Alpha>],
    ) -> Self {
        let weight = |client: &ClientIndex| table.client(*client).weight;
        clients.sort_by(|a, b| weight(b).total_cmp(&weight(a)));
        let median = |value: fn(Alpha) -> f64| {
            let known = clients.iter().filter_map(|client| alphas[client.get()]);
            Quantiles::of(known.map(value).collect()).map(|all| all.median)
        };
        Self {
            kind: diagnosis.kind,
            node: diagnosis.node,
            better_node: diagnosis.better_node,
            is_sure: diagnosis.is_sure,
            weight: clients.iter().map(weight).sum(),
            median_alpha: median(Alpha::value),
            median_lost_ms: median(Alpha::lost_ms),
            clients,
        }
    }

    /// Whether there surely is a problem, even if the node that causes it is only inferred.
    pub(crate) fn surely_exists(&self) -> bool {
        self.is_sure || self.kind != Kind::ServiceUnreachable
    }
}

/// The two ways in which a client can lack an RTT to an address.
#[derive(Clone, Copy)]
enum Absence {
    /// The input has a try that got no reply.
    NoReply,
    /// The input has no try. Some tools leave out the tries that failed.
    NotInInput,
}

/// Estimates how many clients would lack an RTT to the service by packet loss alone.
///
/// The clients that do reach the service show how often a typical global node is missed in the same
/// way, and the service is taken to be missed as often.
fn expected_by_loss(table: &RttTable, absence: Absence) -> f64 {
    let mut served = 0;
    let mut answers = vec![0; table.nodes.len()];
    for client in table
        .clients
        .iter()
        .filter(|client| client.service.is_measured())
    {
        served += 1;
        table.rtts_of(client).for_each(|one| answers[one.node] += 1);
    }
    let mut misses: Vec<usize> = table
        .nodes
        .iter()
        .zip(answers)
        .filter(|(node, answers)| node.scope == Scope::Global && *answers > 0)
        .map(|(node, answers)| match absence {
            Absence::NoReply => node.silent_clients,
            Absence::NotInInput => served - answers - node.silent_clients,
        })
        .collect();
    misses.sort_unstable();
    // A node that is missed far more often than the median has a fault of its own, so it is capped.
    let median = misses.get(misses.len().saturating_sub(1) / 2);
    let cap = median.map_or(0, |median| 2 * median + 5);
    let sum: usize = misses.iter().map(|&count| count.min(cap)).sum();
    let answered = table
        .clients
        .iter()
        .filter(|client| client.has_answered())
        .count();
    ratio((sum * answered) as f64, (misses.len() * served) as f64).unwrap_or(0.0)
}

/// The node that a client probably reaches: the only one whose RTT matches that to the service.
fn infer_node(table: &RttTable, client: &ClientRtts, service: Rtt) -> Option<NodeIndex> {
    let mut matching = table
        .deployed_rtts(client)
        .filter(|one| !SAME_PATH.is_exceeded(one.rtt, service));
    let first = matching.next()?;
    matching.next().is_none().then_some(first.node)
}

/// `service_was_tried` says whether the measurement as a whole tried the service.
fn diagnose(
    table: &RttTable,
    client: &ClientRtts,
    alpha: Option<Alpha>,
    service_was_tried: bool,
) -> Option<Diagnosis> {
    let is_silent = client.service == ServiceRtt::Silent;
    let is_absent = client.service == ServiceRtt::Unmeasured && client.answered_by.is_none();
    if is_silent || (is_absent && service_was_tried) {
        return table.reaches_a_node(client).then_some(Diagnosis {
            kind: Kind::ServiceUnreachable,
            node: None,
            better_node: None,
            is_sure: is_silent,
        });
    }
    let alpha = alpha.filter(|alpha| alpha.is_bad())?;
    let node = client
        .answered_by
        .or_else(|| infer_node(table, client, alpha.service));
    // If that node's own address is as quick as the best node, the client reaches the right node
    // over a bad path. The unicast check reports that.
    let own_rtt = node.and_then(|node| table.rtt_to(client, node));
    if own_rtt.is_some_and(|own| !SAME_PATH.is_exceeded(own, alpha.best) || own < alpha.best) {
        return None;
    }
    let is_local = node.is_some_and(|node| table.nodes[node].scope == Scope::Local);
    Some(Diagnosis {
        kind: if is_local {
            Kind::LocalNodeWorse
        } else {
            Kind::FarNode
        },
        node,
        better_node: Some(alpha.best_node),
        is_sure: client.answered_by.is_some(),
    })
}

/// Weighs an unreachable service against packet loss. It may make the finding unsure, and returns
/// whether the finding stands at all.
fn stands_out_from_loss(finding: &mut Finding, table: &RttTable) -> bool {
    let absence = if finding.is_sure {
        Absence::NoReply
    } else {
        Absence::NotInInput
    };
    let count = finding.clients.len() as f64;
    let expected = expected_by_loss(table, absence);
    debug!("{count} clients have no RTT to the service, and loss would explain {expected:.1}");
    finding.is_sure &= count >= SURE_FACTOR_ABOVE_LOSS * expected;
    let deviation = (2.0 * expected).sqrt();
    table.clients.len() < MIN_CLIENTS_FOR_LOSS
        || count > expected + MIN_DEVIATIONS_ABOVE_LOSS * deviation
}

/// The finding with the most queries comes first.
pub(super) fn find(table: &RttTable, alphas: &[Option<Alpha>]) -> Vec<Finding> {
    // If fewer than half of the clients have an RTT to the service, the rest were not asked for
    // one.
    let measured = table
        .clients
        .iter()
        .filter(|client| client.service.is_measured());
    let service_was_tried = 2 * measured.count() >= table.clients.len();
    let mut groups: BTreeMap<Diagnosis, Vec<ClientIndex>> = BTreeMap::new();
    for ((index, client), &alpha) in table.indexed_clients().zip(alphas) {
        if let Some(diagnosis) = diagnose(table, client, alpha, service_was_tried) {
            groups.entry(diagnosis).or_default().push(index);
        }
    }
    let mut findings: Vec<_> = groups
        .into_iter()
        .map(|(diagnosis, clients)| Finding::new(diagnosis, clients, table, alphas))
        .collect();
    findings.retain_mut(|finding| {
        finding.kind != Kind::ServiceUnreachable || stands_out_from_loss(finding, table)
    });
    findings.sort_by(|a, b| b.weight.total_cmp(&a.weight));
    findings
}
