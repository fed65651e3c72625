//! What a trace says about the router in front of a service.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Rtt, is_public};

/// After five silent hops RIPE Atlas tries this hop limit. It is no path length.
const LAST_RESORT_TTL: u8 = 255;

/// Private hops up to this one are the vantage point's own: its router, its modem and its provider's NAT.
const PRIVATE_FIRST_HOPS: u8 = 3;

/// One packet of a trace, and what came back.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Hop {
    pub(crate) ttl: u8,
    pub(crate) kind: HopKind,
    pub(crate) from: Option<IpAddr>,
    pub(crate) rtt: Option<Rtt>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum HopKind {
    Silence,
    TimeExceeded,
    Unreachable,
    Reply,
}

/// The classes of the ACE paper's Table 3, with its "no ICMP reply" split in two.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum TraceOutcome {
    Router,
    SeveralRouters,
    /// The service answered, but not the hop before it.
    SilentRouter,
    /// The service did not answer.
    NoReply,
    /// The trace ended at an address other than the service's.
    AnotherTarget,
    /// The service is the first hop.
    Adjacent,
}

/// How sure it is that a trace and an identifier belong to one node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) enum Pairing {
    /// One trace, paired with several identifiers for lack of times. Some of the pairs may be false.
    Ambiguous,
    /// Separate measurements, between which the route may have changed.
    Weak,
    /// One flow.
    Strong,
}

/// How far from the vantage point a trace's last hop is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Depth {
    /// No router answered.
    Nowhere,
    /// It is the vantage point's own.
    FirstHops,
    SecondHop,
    Further,
}

impl Depth {
    fn of(ttl: Option<u8>) -> Self {
        match ttl {
            None => Self::Nowhere,
            Some(..=1) => Self::FirstHops,
            Some(2) => Self::SecondHop,
            Some(_) => Self::Further,
        }
    }
}

/// The end of a path.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Trace {
    pub(crate) outcome: TraceOutcome,
    /// The last hop that answered before the service, or before the trace died. Sorted.
    pub(crate) last_hop: Arc<[IpAddr]>,
    /// The reverse name of one of them, where the input has it. A thin pointer keeps traces small.
    pub(crate) last_hop_name: Option<Arc<String>>,
    pub(crate) depth: Depth,
    /// The silent hops between `last_hop` and the service.
    pub(crate) gap: u8,
    pub(crate) last_hop_rtt: Option<Rtt>,
    pub(crate) service_rtt: Option<Rtt>,
    /// Applies where the observation holds an identifier too.
    pub(crate) pairing: Pairing,
}

impl Trace {
    /// A trace of which only the routers are known. None at all means a silent router.
    pub(crate) fn from_routers(mut routers: Vec<IpAddr>, pairing: Pairing) -> Self {
        routers.sort_unstable();
        routers.dedup();
        Self {
            outcome: match routers.len() {
                0 => TraceOutcome::SilentRouter,
                1 => TraceOutcome::Router,
                _ => TraceOutcome::SeveralRouters,
            },
            depth: Depth::of(routers.first().map(|_| u8::MAX)),
            last_hop: routers.into(),
            last_hop_name: None,
            gap: 0,
            last_hop_rtt: None,
            service_rtt: None,
            pairing,
        }
    }

    pub(crate) fn failed(outcome: TraceOutcome) -> Self {
        Self {
            outcome,
            ..Self::from_routers(Vec::new(), Pairing::Weak)
        }
    }

    /// Classifies the packets of a trace, which may come in any order.
    pub(crate) fn from_hops(service: IpAddr, hops: &[Hop], pairing: Pairing) -> Self {
        let arrivals = || hops.iter().filter(|hop| hop.from == Some(service));
        let Some(distance) = arrivals().map(|hop| hop.ttl).min() else {
            return Self::dead_end(hops);
        };
        let before = || {
            hops.iter()
                .filter(|hop| hop.ttl < distance && hop.from.is_some())
        };
        let last = before()
            .map(|hop| hop.ttl)
            .max()
            .filter(|_| distance != LAST_RESORT_TTL);
        let at_last = || before().filter(|hop| Some(hop.ttl) == last);
        let mut trace = Self::from_routers(at_last().filter_map(|hop| hop.from).collect(), pairing);
        trace.gap = last.map_or(0, |last| distance - last - 1);
        trace.depth = Depth::of(last);
        trace.last_hop_rtt = at_last().filter_map(|hop| hop.rtt).min();
        trace.service_rtt = arrivals().filter_map(|hop| hop.rtt).min();
        if distance <= 1 {
            trace.outcome = TraceOutcome::Adjacent;
        } else if trace.gap > 0 {
            trace.outcome = TraceOutcome::SilentRouter;
        }
        trace
    }

    /// A trace that did not reach the service.
    fn dead_end(hops: &[Hop]) -> Self {
        let end = hops.iter().map(|hop| hop.ttl).max();
        let is_final = |hop: &Hop| {
            hop.kind == HopKind::Unreachable || (Some(hop.ttl) == end && hop.from.is_some())
        };
        // A router that rejects packets does so at every hop limit from its own on.
        let mut distances: BTreeMap<IpAddr, u8> = BTreeMap::new();
        for (router, ttl) in hops.iter().filter_map(|hop| Some((hop.from?, hop.ttl))) {
            let distance = distances.entry(router).or_insert(ttl);
            *distance = ttl.min(*distance);
        }
        let furthest = distances.values().copied().max();
        let is_private = !distances.keys().any(|&router| is_public(router));
        distances.retain(|_, distance| Some(*distance) == furthest);
        Self {
            last_hop: distances.into_keys().collect(),
            depth: match furthest {
                Some(..=PRIVATE_FIRST_HOPS) if is_private => Depth::FirstHops,
                _ => Depth::of(furthest),
            },
            ..Self::failed(if hops.iter().any(is_final) {
                TraceOutcome::AnotherTarget
            } else {
                TraceOutcome::NoReply
            })
        }
    }

    /// Takes the reverse name of the last hop from those of all hops.
    pub(crate) fn with_names<'n>(
        mut self,
        names: impl IntoIterator<Item = (IpAddr, &'n str)>,
    ) -> Self {
        // Tools repeat the address where it has no name.
        let is_wanted = |(hop, name): &(IpAddr, &str)| {
            self.last_hop.contains(hop) && name.parse::<IpAddr>().is_err() && !name.is_empty()
        };
        let first = names.into_iter().filter(is_wanted).min();
        self.last_hop_name =
            first.map(|(_, name)| Arc::new(name.trim_end_matches('.').to_lowercase()));
        self
    }

    pub(crate) fn reached_service(&self) -> bool {
        ![TraceOutcome::NoReply, TraceOutcome::AnotherTarget].contains(&self.outcome)
    }

    /// Everything that answered just before the service.
    pub(crate) fn routers(&self) -> &[IpAddr] {
        if self.gap == 0 && self.reached_service() {
            &self.last_hop
        } else {
            &[]
        }
    }

    /// The router in the paper's strict sense: the only responder just before the service.
    pub(crate) fn router(&self) -> Option<IpAddr> {
        match self.routers() {
            [router] => Some(*router),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Hops as `ttl:last-octet`, with `*` for silence. The service is `.53`.
    fn classify(path: &str) -> Trace {
        let address = |octet: u8| IpAddr::from([192, 0, 2, octet]);
        let hops: Vec<Hop> = path
            .split(' ')
            .map(|hop| {
                let (ttl, from) = hop.split_once(':').unwrap();
                let from = from.parse().ok().map(address);
                Hop {
                    ttl: ttl.parse().unwrap(),
                    kind: from.map_or(HopKind::Silence, |_| HopKind::TimeExceeded),
                    from,
                    rtt: None,
                }
            })
            .collect();
        Trace::from_hops(address(53), &hops, Pairing::Weak)
    }

    #[test]
    fn traces_fall_into_the_classes_of_table_3() {
        for (path, outcome) in [
            ("1:1 2:2 2:* 3:53", TraceOutcome::Router),
            ("3:53 2:2 2:3", TraceOutcome::SeveralRouters),
            ("1:1 2:* 3:53", TraceOutcome::SilentRouter),
            ("1:1 2:* 3:*", TraceOutcome::NoReply),
            ("1:1 2:2", TraceOutcome::AnotherTarget),
            ("1:53", TraceOutcome::Adjacent),
        ] {
            assert_eq!(classify(path).outcome, outcome, "{path}");
        }
    }

    #[test]
    fn the_hop_before_a_silent_one_is_kept_but_is_no_router() {
        let trace = classify("1:1 2:2 4:53");
        assert_eq!((trace.gap, trace.last_hop.len()), (1, 1));
        assert_eq!(trace.router(), None);
    }

    #[test]
    fn a_trace_that_dies_keeps_its_last_hop_but_has_no_router() {
        for (path, last, depth) in [
            ("1:1 2:2 3:* 4:*", 2, Depth::SecondHop),
            ("1:1 2:* 3:*", 1, Depth::FirstHops),
            ("1:1 2:1 3:1", 1, Depth::FirstHops),
        ] {
            let trace = classify(path);
            assert_eq!(*trace.last_hop, [IpAddr::from([192, 0, 2, last])], "{path}");
            assert_eq!((trace.depth, trace.router()), (depth, None));
        }
    }

    #[test]
    fn hop_255_is_no_path_length() {
        let trace = classify("1:1 2:* 255:53");
        assert_eq!(trace.outcome, TraceOutcome::SilentRouter);
        assert!(trace.last_hop.is_empty());
    }
}
