//! What one vantage point saw of one service, whatever tool measured it.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::{
    Answers, Attempts, Block, Delivery, Identifier, ParentView, Position, Rcode, Response, Rtt,
    Time, Trace, ZoneView, varying_parts,
};

/// The name of a place that probes are sent from.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct VantagePoint(pub(crate) Arc<str>);

impl fmt::Display for VantagePoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// Where the vantage points are.
pub(crate) type Vantages = HashMap<VantagePoint, Position>;

/// One flow, one Atlas result or one table row.
///
/// Observations sort by vantage point and then by time.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Observation {
    pub(crate) vantage_point: VantagePoint,
    pub(crate) time: Option<Time>,
    /// Tells apart results that are otherwise equal: the flow's port, or the Atlas measurement.
    pub(crate) origin: u32,
    pub(crate) dns: Option<Dns>,
    pub(crate) trace: Option<Trace>,
    /// An RTT that came with no DNS answer and no trace.
    pub(crate) ping: Option<Rtt>,
    pub(crate) position: Option<Position>,
}

impl Observation {
    pub(crate) fn new(vantage_point: VantagePoint, time: Option<Time>) -> Self {
        Self {
            vantage_point,
            time,
            origin: 0,
            dns: None,
            trace: None,
            ping: None,
            position: None,
        }
    }

    pub(crate) fn identifiers(&self) -> &[Identifier] {
        self.dns.as_ref().map_or(&[], |dns| &dns.identifiers)
    }

    /// Behind a balancer, each server's replies stand by themselves.
    pub(crate) fn replies(&self) -> impl Iterator<Item = &Dns> {
        let servers = self.dns.iter().flat_map(|dns| &dns.by_server);
        self.dns.iter().chain(servers.map(|server| &server.dns))
    }

    pub(crate) fn zones(&self) -> impl Iterator<Item = &ZoneView> {
        self.replies().filter_map(|dns| dns.zone.as_deref())
    }

    pub(crate) fn zone_names(&self) -> impl Iterator<Item = &str> {
        self.replies().filter_map(Dns::zone_name)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) enum DnsOutcome {
    /// A query for the identifier got a reply, with any rcode.
    Answered,
    /// A query for something else got a reply; one for the identifier was not sent, or got none.
    AnsweredOther,
    NoReply,
    /// The query never left the vantage point.
    NotSent,
}

/// The parts of a reply's header that tell one kind of server from another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Header {
    pub(crate) rcode: Rcode,
    pub(crate) recursion_available: bool,
}

/// The DNS side of an observation.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Dns {
    pub(crate) outcome: DnsOutcome,
    /// The names of one server, sorted.
    pub(crate) identifiers: Arc<[Identifier]>,
    /// Where several servers answered within the flow, what each of them said. Otherwise empty.
    pub(crate) by_server: Box<[ServerReplies]>,
    /// The queries that were sent, as far as the input tells.
    pub(crate) tries: u8,
    /// Where only the fallback to TCP got a reply, the queries that were lost over UDP. Otherwise zero.
    pub(crate) lost_before_tcp: u8,
    /// Tables do not have it.
    pub(crate) header: Option<Header>,
    pub(crate) rtt: Option<Rtt>,
    /// For a query over TCP, the time with its handshake.
    pub(crate) over_tcp: Option<Rtt>,
    /// Without it, this is one query over UDP. Read it with [`Self::delivery`].
    pub(crate) counted: Option<Delivery>,
    pub(crate) zone: Option<Arc<ZoneView>>,
    pub(crate) answers: Option<Arc<Answers>>,
    /// Its distinct replies about the zone's data, in the order in which they came.
    pub(crate) responses: Box<[Arc<Response>]>,
}

/// One server's part in a flow that several servers answered.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct ServerReplies {
    pub(crate) dns: Dns,
    /// It answered along the route that the flow was traced on. Several such servers took turns
    /// behind a balancer; any other answered before or after a change of route.
    pub(crate) on_route: bool,
}

impl Dns {
    pub(crate) fn new(outcome: DnsOutcome) -> Self {
        Self {
            outcome,
            identifiers: Arc::default(),
            by_server: Box::default(),
            tries: 1,
            lost_before_tcp: 0,
            header: None,
            rtt: None,
            over_tcp: None,
            counted: None,
            zone: None,
            answers: None,
            responses: Box::default(),
        }
    }

    pub(crate) fn answered(&self) -> bool {
        matches!(
            self.outcome,
            DnsOutcome::Answered | DnsOutcome::AnsweredOther
        )
    }

    /// Most resolvers give up on a server that is silent over UDP, so a fallback to TCP does not count.
    pub(crate) fn answered_over_udp(&self) -> bool {
        self.answered() && self.lost_before_tcp == 0
    }

    pub(crate) fn delivery(&self) -> Delivery {
        self.counted.unwrap_or_else(|| Delivery {
            udp: self.attempts(),
            ..Delivery::default()
        })
    }

    /// Says of a single query that it went over TCP.
    pub(crate) fn count_as_tcp(&mut self) {
        self.counted = Some(Delivery {
            tcp: self.attempts(),
            ..Delivery::default()
        });
    }

    fn attempts(&self) -> Attempts {
        let queries = u8::from(self.outcome != DnsOutcome::NotSent);
        Attempts {
            sent: queries * self.tries.max(1),
            answered: self.answered().into(),
            queries,
            answered_at_once: (self.answered() && self.tries <= 1).into(),
            rtt: self.rtt,
        }
    }

    /// The zone that it answered for, or failed to.
    pub(crate) fn zone_name(&self) -> Option<&str> {
        let failed = || Some(self.answers.as_ref()?.failure.as_ref()?.0.as_str());
        self.zone.as_ref().map(|zone| &*zone.name).or_else(failed)
    }
}

/// Observations by service. After [`Self::settle`], the order of the input has left no mark.
#[derive(Clone, Debug, Default)]
pub(crate) struct Observations {
    pub(crate) services: BTreeMap<IpAddr, Vec<Observation>>,
    /// The blocks that vantage points sent from, where the input tells.
    pub(crate) sources: BTreeSet<(VantagePoint, Block)>,
    /// What services are called, where that is known.
    pub(crate) names: BTreeMap<IpAddr, String>,
    /// Who runs them, where a target list said so.
    pub(crate) providers: BTreeMap<IpAddr, String>,
    /// The zones that a service was asked for on flows that got no reply.
    pub(crate) unanswered_zones: BTreeSet<(IpAddr, String)>,
    /// What the zones' parents said.
    pub(crate) parents: BTreeSet<ParentView>,
    repeats: usize,
}

/// How much some observations cover.
#[derive(Default)]
pub(crate) struct Extent {
    pub(crate) observations: usize,
    pub(crate) vantage_points: foldhash::HashSet<VantagePoint>,
    /// Whether there are DNS results, traces and pings.
    pub(crate) kinds: [bool; 3],
    pub(crate) has_identifiers: bool,
    /// The first and the last time.
    pub(crate) span: Option<(Time, Time)>,
}

impl Extent {
    pub(crate) fn of<'a>(observations: impl IntoIterator<Item = &'a Observation>) -> Self {
        let mut extent = Self::default();
        for one in observations {
            extent.add(
                one.time,
                [one.dns.is_some(), one.trace.is_some(), one.ping.is_some()],
            );
            extent.has_identifiers |= !one.identifiers().is_empty();
            if !extent.vantage_points.contains(&one.vantage_point) {
                extent.vantage_points.insert(one.vantage_point.clone());
            }
        }
        extent
    }

    pub(super) fn add(&mut self, time: Option<Time>, kinds: [bool; 3]) {
        self.observations += 1;
        self.kinds = std::array::from_fn(|kind| self.kinds[kind] || kinds[kind]);
        self.span = time.into_iter().fold(self.span, Time::widen);
    }
}

/// A shorter list is not worth sorting before its end.
const SETTLE_FROM: usize = 1 << 14;

pub(super) fn remove_repeats(observations: &mut Vec<Observation>) -> usize {
    let before = observations.len();
    observations.sort_unstable();
    observations.dedup();
    before - observations.len()
}

impl Observations {
    pub(crate) fn push(&mut self, service: IpAddr, observation: Observation) {
        let service = service.to_canonical();
        let observations = self.services.entry(service).or_default();
        // Repeats go before the list grows, so that memory follows what is distinct.
        if observations.len() == observations.capacity() && observations.len() >= SETTLE_FROM {
            self.repeats += remove_repeats(observations);
            observations.reserve_exact(observations.len());
        }
        observations.push(observation);
    }

    pub(crate) fn append(&mut self, other: Self) {
        self.repeats += other.repeats;
        for (service, observations) in other.services {
            match self.services.contains_key(&service) {
                true => observations
                    .into_iter()
                    .for_each(|one| self.push(service, one)),
                false => drop(self.services.insert(service, observations)),
            }
        }
    }

    /// The service as a report calls it, such as `E-root (192.203.230.10)`.
    pub(crate) fn title(&self, service: IpAddr) -> String {
        let name = self
            .names
            .get(&service)
            .map(|name| name.trim_end_matches('.'));
        name.map_or(service.to_string(), |name| format!("{name} ({service})"))
    }

    /// Sorts, and removes exact repeats and the parts of identifiers that vary. Returns how many
    /// repeats there were.
    pub(crate) fn settle(&mut self) -> usize {
        let settle = |(_, observations): (_, &mut Vec<Observation>)| {
            let repeats = remove_repeats(observations);
            observations.shrink_to_fit();
            varying_parts::remove(observations);
            repeats
        };
        std::mem::take(&mut self.repeats) + self.services.par_iter_mut().map(settle).sum::<usize>()
    }

    /// Gives observations their vantage point's position, unless they brought their own.
    pub(crate) fn locate(&mut self, vantages: &Vantages) {
        for observation in self.services.values_mut().flatten() {
            if observation.position.is_none() {
                observation.position = vantages.get(&observation.vantage_point).copied();
            }
        }
    }
}
