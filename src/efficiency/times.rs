//! From all tries to each client's least time to each node, and the node that it uses.

mod naming;

use std::ops::Range;

use self::naming::{assign_map_nodes, assign_servers};
use super::periods::{Period, Periods};
use crate::model::{
    Block, CatchmentMap, Client, Position, RoundTrip, RoundTrips, Rtt, SERVICE, Scope, TruthEntry,
};

pub(crate) struct Node {
    pub(crate) name: String,
    pub(crate) scope: Scope,
    pub(crate) position: Option<Position>,
    /// The clients that it has a time for.
    pub(crate) answers: usize,
    /// Those that tried it in vain, and have a time to the service.
    pub(crate) silences: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Service {
    /// The input has no time, and no try that went unanswered.
    Unmeasured,
    Silent,
    Measured(Rtt),
    /// The time to the node that a catchment map gives.
    Mapped(Rtt),
}

impl Service {
    pub(crate) fn rtt(self) -> Option<Rtt> {
        match self {
            Self::Measured(rtt) | Self::Mapped(rtt) => Some(rtt),
            Self::Unmeasured | Self::Silent => None,
        }
    }
}

pub(crate) struct ClientTimes {
    pub(crate) about: Client,
    /// Its queries; or 1 for all, if no client has any.
    pub(crate) weight: f64,
    pub(crate) service: Service,
    pub(crate) answered_by: Option<usize>,
    times: Range<usize>,
}

pub(crate) struct Times {
    /// Those with times of their own in order, then those known only from an answer.
    pub(crate) nodes: Vec<Node>,
    /// In order of their names.
    pub(crate) clients: Vec<ClientTimes>,
    pub(crate) is_weighted: bool,
    pub(crate) periods: Vec<Period>,
    times: Vec<(Rtt, u16)>,
    other_queries: f64,
}

/// What is known besides the times.
pub(crate) struct Known<'a> {
    pub(crate) map: Option<&'a CatchmentMap>,
    /// Names, scopes, positions and identifiers of nodes.
    pub(crate) entries: &'a [TruthEntry],
    /// The seconds of a period, for the course over time.
    pub(crate) period: u32,
}

impl Times {
    pub(crate) fn new(all: RoundTrips, known: &Known<'_>) -> Self {
        let RoundTrips {
            clients,
            nodes: names,
            scopes,
            servers,
            mut tries,
            other_queries,
            ..
        } = all;
        let (sorted, places) = names.sorted();
        let service = sorted.iter().position(|name| name == SERVICE);
        let mut order = Vec::from_iter(0..clients.len());
        order.sort_unstable_by(|&a, &b| clients[a].name.cmp(&clients[b].name));

        for one in &mut tries {
            // The service gets the last number, and the nodes after it move up.
            let place = places[usize::from(one.node)];
            one.node = if Some(place) == service {
                RoundTrip::NOBODY
            } else {
                (place - usize::from(service.is_some_and(|service| place > service))) as u16
            };
        }
        let (mut tries, ends) = by_client(tries, order.len());
        let mut names = Vec::from_iter(sorted.into_iter().filter(|name| name != SERVICE));
        let server_nodes = assign_servers(&tries, servers.all(), &mut names, known.entries);
        let map_nodes = known.map.map_or(Vec::new(), |map| {
            assign_map_nodes(&map.nodes, &mut names, known.entries)
        });

        let describe = |name: String| {
            let entries = || {
                known
                    .entries
                    .iter()
                    .filter(|entry| entry.name.eq_ignore_ascii_case(&name))
            };
            let listed = entries().filter_map(|entry| Scope::parse(entry.scope.as_deref()?).ok());
            Node {
                scope: listed
                    .chain(scopes.get(&name.to_lowercase()).copied())
                    .max()
                    .unwrap_or_default(),
                position: entries().find_map(|entry| entry.position),
                answers: 0,
                silences: 0,
                name,
            }
        };
        let mut nodes = Vec::from_iter(names.into_iter().map(describe));
        for (server, &node) in servers.all().iter().zip(&server_nodes) {
            nodes[node].scope = nodes[node].scope.max(
                scopes
                    .get(&server.to_lowercase())
                    .copied()
                    .unwrap_or_default(),
            );
        }
        let is_weighted = clients
            .iter()
            .any(|client| client.queries.is_some_and(|queries| queries > 0.0));
        let (mut times, mut settled, mut periods) = (
            Vec::new(),
            Vec::with_capacity(order.len()),
            Periods::new(known.period),
        );
        for client in order {
            let own =
                &mut tries[client.checked_sub(1).map_or(0, |before| ends[before])..ends[client]];
            let about = clients[client].clone();
            let (weight, start) = (
                if is_weighted {
                    about.queries.unwrap_or(0.0)
                } else {
                    1.0
                },
                times.len(),
            );
            let (mut service, mut answered_by) = (Service::Unmeasured, None);
            let server_node =
                |one: &RoundTrip| server_nodes.get(usize::from(one.answered_by)).copied();
            own.sort_unstable_by_key(|one| {
                (
                    one.node,
                    one.rtt.is_none(),
                    one.rtt,
                    server_node(one).is_none(),
                    server_node(one),
                )
            });
            let has_service = own
                .iter()
                .any(|one| one.node == RoundTrip::NOBODY && one.rtt.is_some());
            for best in own.chunk_by(|a, b| a.node == b.node).map(|run| run[0]) {
                if best.node == RoundTrip::NOBODY {
                    answered_by = server_node(&best);
                    service = match (best.rtt, answered_by) {
                        (Some(rtt), _) => Service::Measured(rtt),
                        (None, Some(_)) => Service::Unmeasured,
                        (None, None) => Service::Silent,
                    };
                } else if let Some(rtt) = best.rtt {
                    nodes[usize::from(best.node)].answers += 1;
                    times.push((rtt, best.node));
                } else {
                    nodes[usize::from(best.node)].silences += usize::from(has_service);
                }
            }
            times[start..].sort_unstable();
            let address = || about.name.split('/').next()?.parse().ok();
            if answered_by.is_none()
                && let Some(node) = known.map.and_then(|map| map.node_of(Block::of(address()?)))
            {
                answered_by = Some(map_nodes[node]);
                let there = times[start..]
                    .iter()
                    .find(|time| usize::from(time.1) == map_nodes[node]);
                service = there
                    .filter(|_| service == Service::Unmeasured)
                    .map_or(service, |time| Service::Mapped(time.0));
            }
            periods.add(own, &nodes, weight);
            settled.push(ClientTimes {
                about,
                weight,
                service,
                answered_by,
                times: start..times.len(),
            });
        }
        Self {
            nodes,
            clients: settled,
            is_weighted,
            periods: periods.finish(),
            times,
            other_queries,
        }
    }

    /// A client's times with their nodes, the least first.
    pub(crate) fn of(&self, client: &ClientTimes) -> impl Iterator<Item = (Rtt, usize)> {
        self.times[client.times.clone()]
            .iter()
            .map(|&(rtt, node)| (rtt, usize::from(node)))
    }

    /// The same, without the candidates.
    pub(crate) fn deployed(&self, client: &ClientTimes) -> impl Iterator<Item = (Rtt, usize)> {
        self.of(client)
            .filter(|time| self.nodes[time.1].scope != Scope::Candidate)
    }

    pub(crate) fn to_node(&self, client: &ClientTimes, node: usize) -> Option<Rtt> {
        self.of(client)
            .find(|time| time.1 == node)
            .map(|time| time.0)
    }

    pub(crate) fn has_answered(&self, client: &ClientTimes) -> bool {
        !client.times.is_empty() || client.service.rtt().is_some()
    }

    pub(crate) fn total_weight(&self) -> f64 {
        self.other_queries + self.clients.iter().map(|client| client.weight).sum::<f64>()
    }
}

/// Groups by client in one pass, which is several times as fast as sorting tens of millions.
/// Also returns where each group ends.
fn by_client(tries: Vec<RoundTrip>, clients: usize) -> (Vec<RoundTrip>, Vec<usize>) {
    let mut ends = vec![0; clients + 1];
    tries
        .iter()
        .for_each(|one| ends[one.client as usize + 1] += 1);
    (1..ends.len()).for_each(|client| ends[client] += ends[client - 1]);
    let mut grouped = tries.clone();
    for one in tries {
        grouped[ends[one.client as usize]] = one;
        ends[one.client as usize] += 1;
    }
    (grouped, ends)
}
