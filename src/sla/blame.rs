//! Names the nodes that failed tests went to.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::ops::Range;

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use crate::discovery::{Analysis, Knowledge, Method};
use crate::model::{Dns, DnsOutcome, Observation, Observations, Test, TestLog, Time, VantagePoint};

/// So many vantage points are enough to tell which node an identifier belongs to.
const WITNESSES: usize = 20;

/// A node that a vantage point reached more tests away than this says little of where it goes now.
const SEARCHED_TESTS: usize = 2000;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Blame {
    /// `None` if no test of these vantage points gave a node's identifier.
    pub(crate) node: Option<String>,
    pub(crate) queries: usize,
}

/// The node of each identifier at one address, by the identifier's number.
pub(super) struct NodeNames(FxHashMap<u32, String>);

fn identifiers(tests: &[Test]) -> BTreeSet<u32> {
    let runs = tests.chunk_by(|a, b| a.identifier == b.identifier);
    runs.map(|run| run[0].identifier).collect()
}

impl NodeNames {
    /// For a log whose identifiers are the names of nodes.
    pub(super) fn as_logged(series: &[(&VantagePoint, &[Test])], log: &TestLog) -> Self {
        let numbers: BTreeSet<u32> = series
            .iter()
            .flat_map(|(_, tests)| identifiers(tests))
            .collect();
        let named = numbers.into_iter().filter_map(|number| {
            let name = log.identifiers.get(number as usize)?.bytes();
            Some((number, String::from_utf8_lossy(name).into_owned()))
        });
        Self(named.collect())
    }

    pub(super) fn of(
        address: IpAddr,
        series: &[(&VantagePoint, &[Test])],
        log: &TestLog,
        knowledge: &Knowledge<'_>,
    ) -> Self {
        let mut observations = Observations::default();
        let mut witnesses = FxHashMap::<u32, usize>::default();
        for &(point, tests) in series {
            for number in identifiers(tests) {
                let count = witnesses.entry(number).or_default();
                *count += 1;
                let Some(identifier) = log
                    .identifiers
                    .get(number as usize)
                    .filter(|_| *count <= WITNESSES)
                else {
                    continue;
                };
                // Each stands by itself, since a route that changed within a month shows no balancer.
                let alone = VantagePoint(format!("{point} {identifier}").into());
                let dns = Dns {
                    identifiers: [identifier.clone()].into(),
                    ..Dns::new(DnsOutcome::Answered)
                };
                observations.push(
                    address,
                    Observation {
                        dns: Some(dns),
                        ..Observation::new(alone, None)
                    },
                );
            }
        }
        observations.settle();
        let analysis = Analysis::new(&observations, knowledge);
        let nodes = analysis
            .service(address)
            .map(|service| analysis.discover(&service, Method::Auto).nodes);
        let mut names = FxHashMap::default();
        for node in nodes.iter().flatten() {
            let numbers = node
                .identifiers
                .iter()
                .filter_map(|identifier| log.identifiers.number(identifier));
            names.extend(numbers.map(|number| (number as u32, node.name.clone())));
        }
        Self(names)
    }

    /// Adds up `missed` over the tests within some times, the worst node first. A test without an
    /// identifier went to the node that its vantage point last reached, or else next reached.
    pub(super) fn blame(
        &self,
        series: &[(&VantagePoint, &[Test])],
        times: &Range<Time>,
        missed: impl Fn(&Test) -> usize,
    ) -> Vec<Blame> {
        let node_of = |test: &Test| self.0.get(&test.identifier);
        let mut queries = BTreeMap::<Option<&String>, usize>::new();
        for (_, tests) in series {
            let (before, rest) =
                tests.split_at(tests.partition_point(|test| test.time < times.start));
            let own = &rest[..rest.partition_point(|test| test.time < times.end)];
            if own.iter().all(|test| missed(test) == 0) {
                continue;
            }
            let mut nearest = before
                .iter()
                .rev()
                .take(SEARCHED_TESTS)
                .chain(rest.iter().take(own.len() + SEARCHED_TESTS));
            let mut node = nearest.find_map(node_of);
            for test in own {
                node = node_of(test).or(node);
                *queries.entry(node).or_default() += missed(test);
            }
        }
        let blame = |(node, queries): (Option<&String>, usize)| Blame {
            node: node.cloned(),
            queries,
        };
        add_up(queries.into_iter().map(blame))
    }
}

/// One item for each node that has any queries, the worst first.
pub(super) fn add_up(parts: impl IntoIterator<Item = Blame>) -> Vec<Blame> {
    let mut sums = BTreeMap::<Option<String>, usize>::new();
    for part in parts.into_iter().filter(|part| part.queries > 0) {
        *sums.entry(part.node).or_default() += part.queries;
    }
    let mut all: Vec<Blame> = sums
        .into_iter()
        .map(|(node, queries)| Blame { node, queries })
        .collect();
    all.sort_by_key(|blame| Reverse(blame.queries));
    all
}
