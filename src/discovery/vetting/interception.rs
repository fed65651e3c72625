//! The signs that something near the vantage point answers in the service's place.
//!
//! Any of these shows an interceptor:
//!
//! - The answer offers recursion, or arrives sooner than the RTT of the path allows.
//! - The same identifier that is not the operator's answers for many services.
//! - The trace ends at the vantage point's first hop or just behind it, while the answer takes
//!   three times as long as the way there, and 10 ms more. That is a proxy, however faithful.
//! - The service is the first hop, where the baseline or the list has a router.
//! - The identifier is not the operator's, and no traceroute ties it to a separate node.
//! - The merger sets the answer aside for another reason, unless the list or the baseline has its
//!   identifier, or the service has no identifiers to compare it with.
//! - Few vantage points get an error for a zone that the others get answers for.

use super::{Context, Entrance, Failure, Owner, Seen};
use crate::discovery::Reason;
use crate::discovery::merge::{Ubiquitous, is_too_fast};
use crate::model::{Depth, Identifier, Pairing, Rtt, TraceOutcome};

/// A route change can make an honest answer a few times quicker than a later trace. So an answer with
/// one of the service's own names must be this many times quicker, and by this much.
const COPIED_NAME_FACTOR: f64 = 10.0;
const COPIED_NAME_MARGIN_MS: f64 = 20.0;

/// What a vantage point's first hop is taken to cost, where the trace has no time for it.
const FIRST_HOP_MS: f64 = 1.0;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Sign {
    Recursion,
    NoRecursion,
    TooFast {
        answer: Rtt,
        path: Rtt,
    },
    Ubiquitous(Identifier),
    /// The service is the first hop, and was not in the earlier run.
    NewlyAdjacent,
    /// The service is the first hop, and the list has a router for the node.
    AdjacentButListed,
    /// The trace ends at the first hop, and the answer takes much longer than the way there.
    SlowFirstHop {
        answer: Rtt,
    },
    /// With the zone.
    Error(Failure, String),
    ForeignName {
        names: Vec<Identifier>,
        has_router: bool,
    },
    SetAside(Reason, Vec<Identifier>),
}

impl Sign {
    pub(crate) fn is_in_name(&self) -> bool {
        matches!(self, Self::ForeignName { .. } | Self::SetAside(..))
    }

    /// What `nodes` calls it.
    pub(crate) fn reason(&self) -> Reason {
        match self {
            Self::Recursion => Reason::Recursion,
            Self::NoRecursion => Reason::OtherFlags,
            Self::TooFast { .. } => Reason::TooFast,
            Self::Ubiquitous(_) => Reason::Ubiquitous,
            Self::NewlyAdjacent | Self::AdjacentButListed | Self::SlowFirstHop { .. } => {
                Reason::Proxy
            }
            Self::Error(..) => Reason::ErrorOnPath,
            Self::ForeignName { .. } => Reason::ForeignName,
            Self::SetAside(reason, _) => *reason,
        }
    }
}

/// The signs in an answer's flags, its RTT and its trace.
pub(super) fn signs_on_path(
    context: &Context<'_>,
    seen: &Seen<'_>,
    ubiquitous: &Ubiquitous<'_>,
) -> Vec<Sign> {
    let is_in_doubt = seen.set_aside.is_some() || seen.identifiers.is_empty();
    let mut signs = Vec::new();
    // A server of the operator's may have recursion left on. It still serves the zone as its own.
    let is_own_server =
        !is_in_doubt && (seen.served_zone().is_some() || seen.knows_router == Some(true));
    if seen.recursion_available() == Some(true) && !is_own_server && !context.is_resolver {
        signs.push(Sign::Recursion);
    }
    if seen.set_aside == Some(Reason::OtherFlags) && context.is_resolver {
        signs.push(Sign::NoRecursion);
    }
    let answer = seen.dns.and_then(|dns| dns.rtt);
    if let Some((answer, path)) = answer.zip(context.service.path_rtts[seen.point as usize]) {
        // The last packet of a trace made of queries is one more answer, and a busy server may have held it up.
        let on_flow = seen.trace.filter(|_| seen.pairing == Pairing::Strong);
        let at_router = on_flow.and_then(|trace| trace.last_hop_rtt);
        let least = at_router.map_or(path, |router| router.min(path));
        let is_far_too_fast = answer.ms() * COPIED_NAME_FACTOR < least.ms()
            && answer.ms() + COPIED_NAME_MARGIN_MS < least.ms();
        if is_far_too_fast || seen.set_aside.is_some() && is_too_fast(answer, path) {
            signs.push(Sign::TooFast { answer, path });
        }
    }
    let mut names = seen.identifiers.iter().filter(|_| is_in_doubt);
    let shared = names.find(|name| ubiquitous.contains(name));
    signs.extend(shared.cloned().map(Sign::Ubiquitous));
    signs.extend(missing_router(seen));
    if !context.service.address.is_loopback() {
        signs.extend(slow_first_hop(seen));
    }
    signs
}

fn missing_router(seen: &Seen<'_>) -> Option<Sign> {
    if Entrance::of(seen) != Some(Entrance::Adjacent) || seen.dns.is_none() {
        return None;
    }
    let has_listed_router = seen.entry().is_some_and(|entry| !entry.routers.is_empty());
    match seen.earlier.and_then(|visit| visit.is_adjacent) {
        Some(was_adjacent) => (!was_adjacent).then_some(Sign::NewlyAdjacent),
        None => has_listed_router.then_some(Sign::AdjacentButListed),
    }
}

/// A proxy ends the trace where it stands, but has to fetch the answer from afar.
fn slow_first_hop(seen: &Seen<'_>) -> Option<Sign> {
    let (trace, answer) = (seen.trace?, seen.dns?.rtt?);
    let is_adjacent = trace.outcome == TraceOutcome::Adjacent;
    let is_next = trace.depth == Depth::FirstHops && trace.router().is_some();
    if !(is_adjacent || is_next && seen.knows_router != Some(true)) {
        return None;
    }
    // A trace made of queries has the proxy's delay in its last packet.
    let way_there = match (seen.pairing, trace.last_hop_rtt) {
        (Pairing::Strong, None) if is_adjacent => Rtt::from_ms(FIRST_HOP_MS),
        (Pairing::Strong, first_hop) => first_hop,
        _ => trace.service_rtt,
    };
    is_too_fast(way_there?, answer).then_some(Sign::SlowFirstHop { answer })
}

/// The sign in an answer that has none on its path.
pub(super) fn sign_in_name(seen: &Seen<'_>) -> Option<Sign> {
    let names = || seen.identifiers.to_vec();
    match seen.owner {
        Owner::Operator | Owner::Masquerader => None,
        Owner::Interceptor => Some(Sign::ForeignName {
            names: names(),
            has_router: !seen.routers().is_empty(),
        }),
        _ => Some(Sign::SetAside(seen.set_aside?, names())),
    }
}
