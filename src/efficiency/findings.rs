//! The routing issues of RIPE-393, section 5, and the check of its assumption on unicast addresses.

use std::collections::BTreeMap;

use serde::Serialize;

use super::alpha::Alpha;
use super::times::{ClientTimes, Service, Times};
use crate::model::{Quantiles, Rtt, Scope, ratio};

/// Two times to one node differ if they are this many milliseconds apart, and this share of the lesser.
const DIFFERENT: (f64, f64) = (5.0, 0.2);

/// So far apart, it is not jitter. Less counts where this share of a node's clients err to one side.
const BEYOND_JITTER: (f64, f64) = (25.0, 0.5);
const ONE_SIDED: f64 = 0.1;

/// Silence from the service is a finding if it is this many standard deviations above what loss gives, and a
/// sure one if it is also so many times that.
const BEYOND_LOSS: (f64, f64) = (3.0, 10.0);

/// Fewer clients cannot tell the rate of loss, so their silence is always a finding, if perhaps an unsure one.
const MIN_FOR_LOSS: usize = 30;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Kind {
    ServiceUnreachable,
    FarNode,
    LocalNodeWorse,
}

impl Kind {
    pub(crate) fn name(self) -> &'static str {
        ["service-unreachable", "far-node", "local-node-worse"][self as usize]
    }

    pub(crate) fn remedy(self) -> &'static str {
        match self {
            Self::ServiceUnreachable => {
                "An upstream that prefers a no-export route passes on none. Announce a covering prefix without no-export."
            }
            Self::FarNode => {
                "Often the near node's AS path is the longer one. Prepend less there, or equally everywhere."
            }
            Self::LocalNodeWorse => {
                "The local node's route has leaked, or beats the prepended global ones. Check its no-export, and prepend less on the global nodes."
            }
        }
    }
}

pub(crate) struct Finding {
    pub(crate) kind: Kind,
    /// The node that the clients reach, and the one that they should.
    pub(crate) node: Option<usize>,
    pub(crate) better_node: Option<usize>,
    /// False where the node is only inferred from the times, or the service may have been left out or lost.
    pub(crate) is_sure: bool,
    /// Indices of clients, the busiest first.
    pub(crate) clients: Vec<usize>,
    pub(crate) weight: f64,
    /// Of α, and of the time lost.
    pub(crate) medians: Option<(f64, f64)>,
}

fn differ_by((ms, share): (f64, f64), a: Rtt, b: Rtt) -> bool {
    (a.ms() - b.ms()).abs() > ms.max(share * a.min(b).ms())
}

fn differ(a: Rtt, b: Rtt) -> bool {
    differ_by(DIFFERENT, a, b)
}

/// How many clients would miss the service by loss alone. Those that reach it tell how often the usual global node
/// is missed. Tries without a reply are counted apart from those that the input lacks.
fn lost_by_chance(times: &Times, were_tried: bool) -> f64 {
    let (mut served, mut answers) = (0, vec![0; times.nodes.len()]);
    for client in times
        .clients
        .iter()
        .filter(|client| matches!(client.service, Service::Measured(_)))
    {
        served += 1;
        times.of(client).for_each(|(_, node)| answers[node] += 1);
    }
    let timed = times
        .nodes
        .iter()
        .zip(answers)
        .filter(|(node, answers)| node.scope == Scope::Global && *answers > 0);
    let mut lost = Vec::from_iter(timed.map(|(node, answers)| {
        if were_tried {
            node.silences
        } else {
            served - answers - node.silences
        }
    }));
    lost.sort_unstable();
    let answered = times
        .clients
        .iter()
        .filter(|client| times.has_answered(client))
        .count();
    // A node that many cannot reach has a fault of its own.
    let most = lost
        .get(lost.len().saturating_sub(1) / 2)
        .map_or(0, |median| 2 * median + 5);
    let sum: usize = lost.iter().map(|&count| count.min(most)).sum();
    ratio((sum * answered) as f64, (lost.len() * served) as f64).unwrap_or(0.0)
}

type Key = (Kind, Option<usize>, Option<usize>, bool);

fn judge(
    times: &Times,
    client: &ClientTimes,
    alpha: Option<Alpha>,
    others_have_service: bool,
) -> Option<Key> {
    if client.service == Service::Silent
        || (client.service == Service::Unmeasured
            && others_have_service
            && client.answered_by.is_none())
    {
        return times.deployed(client).next().map(|_| {
            (
                Kind::ServiceUnreachable,
                None,
                None,
                client.service == Service::Silent,
            )
        });
    }
    let alpha = alpha.filter(|alpha| alpha.is_bad())?;
    let mut alike = times
        .deployed(client)
        .filter(|time| !differ(time.0, alpha.service));
    let node = client.answered_by.or(alike
        .next()
        .filter(|_| alike.next().is_none())
        .map(|time| time.1));
    // If that node's own address is as quick as the best, the node is right and the path to it is not.
    if node
        .and_then(|node| times.to_node(client, node))
        .is_some_and(|own| !differ(own, alpha.best) || own < alpha.best)
    {
        return None;
    }
    let is_local = node.is_some_and(|node| times.nodes[node].scope == Scope::Local);
    Some((
        if is_local {
            Kind::LocalNodeWorse
        } else {
            Kind::FarNode
        },
        node,
        Some(alpha.best_node),
        client.answered_by.is_some(),
    ))
}

/// The one with the most queries first.
pub(crate) fn find(times: &Times, alphas: &[Option<Alpha>]) -> Vec<Finding> {
    // Where few clients have a time to the service, the rest were simply not asked for one.
    let measured = times
        .clients
        .iter()
        .filter(|client| matches!(client.service, Service::Measured(_)))
        .count();
    let mut groups: BTreeMap<Key, Vec<usize>> = BTreeMap::new();
    for (index, (client, &alpha)) in times.clients.iter().zip(alphas).enumerate() {
        if let Some(key) = judge(times, client, alpha, 2 * measured >= times.clients.len()) {
            groups.entry(key).or_default().push(index);
        }
    }
    let finding = |((kind, node, better_node, is_sure), mut clients): (Key, Vec<usize>)| {
        clients.sort_by(|&a, &b| times.clients[b].weight.total_cmp(&times.clients[a].weight));
        let median = |value: fn(Alpha) -> f64| {
            Some(
                Quantiles::of(
                    clients
                        .iter()
                        .filter_map(|&client| alphas[client])
                        .map(value)
                        .collect(),
                )?
                .median,
            )
        };
        let medians = median(Alpha::value).zip(median(Alpha::lost_ms));
        Finding {
            kind,
            node,
            better_node,
            is_sure,
            weight: clients
                .iter()
                .map(|&client| times.clients[client].weight)
                .sum(),
            medians,
            clients,
        }
    };
    let mut findings = Vec::from_iter(groups.into_iter().map(finding));
    findings.retain_mut(|finding| {
        if finding.kind != Kind::ServiceUnreachable {
            return true;
        }
        let (count, chance) = (
            finding.clients.len() as f64,
            lost_by_chance(times, finding.is_sure),
        );
        finding.is_sure &= count >= BEYOND_LOSS.1 * chance;
        times.clients.len() < MIN_FOR_LOSS || count > chance + BEYOND_LOSS.0 * (2.0 * chance).sqrt()
    });
    findings.sort_by(|a, b| b.weight.total_cmp(&a.weight));
    findings
}

/// The clients that a node answered, and that have a time to its own address too.
#[derive(Default)]
pub(crate) struct UnicastCheck {
    pub(crate) compared: usize,
    /// Those whose two times differ, each with the service's less the node's.
    pub(crate) differing: Vec<(usize, f64)>,
}

/// By node.
pub(crate) fn check_unicast(times: &Times) -> BTreeMap<usize, UnicastCheck> {
    let mut checks: BTreeMap<usize, UnicastCheck> = BTreeMap::new();
    for (index, client) in times.clients.iter().enumerate() {
        if let (Service::Measured(service), Some(node)) = (client.service, client.answered_by)
            && let Some(own) = times.to_node(client, node)
        {
            let check = checks.entry(node).or_default();
            check.compared += 1;
            check
                .differing
                .extend(differ(service, own).then(|| (index, service.ms() - own.ms())));
        }
    }
    for (&node, check) in &mut checks {
        let excess: f64 = check.differing.iter().map(|one| one.1.signum()).sum();
        let is_one_sided = excess.abs() >= ONE_SIDED * check.compared as f64
            && (excess.abs() >= 0.5 * check.differing.len() as f64);
        check.differing.retain(|&(index, gap)| {
            let client = &times.clients[index];
            let pair = client.service.rtt().zip(times.to_node(client, node));
            (is_one_sided && gap * excess > 0.0)
                || pair.is_some_and(|(a, b)| differ_by(BEYOND_JITTER, a, b))
        });
    }
    checks
}
