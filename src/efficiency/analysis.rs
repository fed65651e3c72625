//! Runs every analysis of efficiency, and holds the results for the report.

use std::collections::BTreeMap;

use tracing::debug;

use super::alpha::{self, Alpha, Summary};
use super::benefit::{self, Benefit, Gain};
use super::findings::{self, Finding};
use super::periods::Period;
use super::rtts::{ClientRtts, RttTable, ServiceRtt};
use super::unicast::{self, UnicastCheck};
use crate::model::{CatchmentMap, NodeIndex, RoundTrips, Scope, TruthEntry, ratio, some_of};

/// A period stands out if the share of clients that routing fails is this much above the share over
/// the whole run. The noise of single tries accounts for less.
const WORSE_PERIOD: f64 = 0.25;

pub(crate) struct Options<'a> {
    /// It tells which node a client reaches, where no identifier does.
    pub(crate) map: Option<&'a CatchmentMap>,
    /// The names, scopes, positions and identifiers of nodes.
    pub(crate) entries: &'a [TruthEntry],
    /// The names of places that have no node yet.
    pub(crate) candidates: &'a [String],
    /// Other names that must be those of nodes, so that a misspelt one is not passed over.
    pub(crate) required_nodes: &'a [String],
    /// The names of nodes whose benefit as a set is wanted.
    pub(crate) without: &'a [String],
    /// The length of a period, for α over time.
    pub(crate) period_seconds: u32,
}

/// The options name a node in a way that the input contradicts.
#[derive(Debug, thiserror::Error)]
pub(crate) enum WrongNode {
    #[error("there is no node {name}, only {}", some_of(.known, 20))]
    Unknown { name: String, known: Vec<String> },
    #[error("{0} answers for the service, so it cannot be a candidate")]
    CandidateAnswers(String),
}

/// A number of clients, and their share of the queries if those are known.
#[derive(Clone, Copy)]
pub(crate) struct ClientCount {
    pub(crate) clients: usize,
    pub(crate) share_of_queries: Option<f64>,
}

pub(crate) struct Analysis {
    pub(crate) table: RttTable,
    /// One for each of the table's clients.
    alphas: Vec<Option<Alpha>>,
    pub(crate) over_clients: Option<Summary>,
    pub(crate) over_queries: Option<Summary>,
    /// Without the clients of local nodes, whose α below 1 flatters the routing among global ones.
    pub(crate) over_global_clients: Option<Summary>,
    /// The benefit of each node alone, with the most valuable first.
    pub(crate) benefits: Vec<Benefit>,
    /// Sets of nodes that are worth far more together than alone.
    pub(crate) groups: Vec<Benefit>,
    /// The benefit of the set in [`Options::without`].
    pub(crate) without: Option<Benefit>,
    pub(crate) gains: Vec<Gain>,
    pub(crate) findings: Vec<Finding>,
    pub(crate) unicast_checks: BTreeMap<NodeIndex, UnicastCheck>,
    pub(crate) period_seconds: u32,
    /// The weight of all clients, including those that were not tried.
    total_weight: f64,
}

impl Analysis {
    pub(crate) fn new(round_trips: RoundTrips, options: &Options<'_>) -> Result<Self, WrongNode> {
        let mut entries = options.entries.to_vec();
        entries.extend(options.candidates.iter().map(|name| TruthEntry {
            scope: Some(Scope::Candidate.name().to_owned()),
            ..TruthEntry::named(name)
        }));
        let table = RttTable::new(round_trips, options.map, &entries, options.period_seconds);
        debug!(
            "{} clients, {} nodes and {} periods",
            table.clients.len(),
            table.nodes.len(),
            table.periods.len()
        );
        find_nodes(&table, options.candidates)?;
        find_nodes(&table, options.required_nodes)?;
        refuse_answering_candidate(&table)?;
        let without = find_nodes(&table, options.without)?;

        let alphas = alpha::of_each_client(&table);
        let benefits = benefit::of_each_node(&table);
        let weighted = table
            .clients
            .iter()
            .zip(&alphas)
            .filter_map(|(client, alpha)| Some(((*alpha)?, client.weight)));
        let has_local_nodes = table.nodes.iter().any(|node| node.scope == Scope::Local);
        let of_global_clients = table
            .clients
            .iter()
            .zip(&alphas)
            .filter_map(|(client, alpha)| {
                (table.nodes[client.answered_by?].scope == Scope::Global)
                    .then_some(((*alpha)?, 1.0))
            });
        Ok(Self {
            over_global_clients: alpha::summarise(of_global_clients).filter(|_| has_local_nodes),
            over_clients: alpha::summarise(weighted.clone().map(|(alpha, _)| (alpha, 1.0))),
            over_queries: alpha::summarise(weighted).filter(|_| table.is_weighted),
            groups: benefit::groups(&table, &benefits),
            without: (!without.is_empty()).then(|| benefit::of_set(&table, without)),
            gains: benefit::candidates(&table),
            findings: findings::find(&table, &alphas),
            unicast_checks: unicast::check(&table),
            period_seconds: options.period_seconds,
            total_weight: table.total_weight(),
            table,
            alphas,
            benefits,
        })
    }

    pub(crate) fn node_name(&self, node: NodeIndex) -> &str {
        &self.table.nodes[node].name
    }

    pub(crate) fn node_names(&self, nodes: &[NodeIndex]) -> Vec<&str> {
        nodes.iter().map(|&node| self.node_name(node)).collect()
    }

    pub(crate) fn clients(&self) -> impl Iterator<Item = (&ClientRtts, Option<Alpha>)> + Clone {
        self.table.clients.iter().zip(self.alphas.iter().copied())
    }

    /// Counts the clients that meet a condition.
    pub(crate) fn count(
        &self,
        matches: impl Fn(&ClientRtts, Option<Alpha>) -> bool,
    ) -> ClientCount {
        let mut clients = 0;
        let mut weight = 0.0;
        for (client, _) in self
            .clients()
            .filter(|&(client, alpha)| matches(client, alpha))
        {
            clients += 1;
            weight += client.weight;
        }
        ClientCount {
            clients,
            share_of_queries: self.share_of_queries(weight),
        }
    }

    /// This is `None` where no queries are known.
    pub(crate) fn share_of_queries(&self, weight: f64) -> Option<f64> {
        ratio(weight, self.total_weight).filter(|_| self.table.is_weighted)
    }

    /// The periods in which routing failed many more clients than the least RTTs show.
    pub(crate) fn bad_periods(&self) -> Vec<&Period> {
        let has_failed = |client: &ClientRtts, alpha: Option<Alpha>| match alpha {
            Some(alpha) => alpha.is_bad(),
            None => client.service == ServiceRtt::Silent && client.has_answered(),
        };
        let failed = self.count(has_failed).clients;
        let judged = self
            .count(|client, alpha| alpha.is_some() || has_failed(client, alpha))
            .clients;
        let overall_share = ratio(failed as f64, judged as f64).unwrap_or(0.0);
        let periods = &self.table.periods;
        // A period at the edge of a run may hold too few of the clients to be compared.
        let is_comparable = |period: &Period| {
            periods.len() > 1 && 2 * (period.clients + period.unreachable) >= judged
        };
        periods
            .iter()
            .filter(|period| is_comparable(period))
            .filter(|period| period.failed_share() >= overall_share + WORSE_PERIOD)
            .collect()
    }
}

fn find_nodes(table: &RttTable, names: &[String]) -> Result<Vec<NodeIndex>, WrongNode> {
    let find = |name: &String| {
        let found = table
            .nodes
            .iter()
            .position(|node| node.name.eq_ignore_ascii_case(name));
        found.map(NodeIndex).ok_or_else(|| WrongNode::Unknown {
            name: name.clone(),
            known: table.nodes.iter().map(|node| node.name.clone()).collect(),
        })
    };
    names.iter().map(find).collect()
}

fn refuse_answering_candidate(table: &RttTable) -> Result<(), WrongNode> {
    let mut answering = table
        .clients
        .iter()
        .filter_map(|client| Some(&table.nodes[client.answered_by?]));
    match answering.find(|node| node.scope == Scope::Candidate) {
        Some(node) => Err(WrongNode::CandidateAnswers(node.name.clone())),
        None => Ok(()),
    }
}
