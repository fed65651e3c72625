//! How a trace reached the service, which tells one node from another where names do not.

use std::fmt;
use std::net::IpAddr;

use crate::discovery::Sighting;
use crate::model::{TraceOutcome, is_public};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Entrance {
    Public(IpAddr),
    Private(IpAddr),
    /// With the last hop that answered, if any did.
    Silent(Option<IpAddr>, u8),
    Adjacent,
}

impl Entrance {
    pub(crate) fn of(sighting: &Sighting<'_>) -> Option<Self> {
        let trace = sighting.trace?;
        let public = trace.routers().iter().find(|&&router| is_public(router));
        match (trace.outcome, public, trace.routers().first()) {
            (TraceOutcome::Adjacent, ..) => Some(Self::Adjacent),
            (_, Some(&router), _) => Some(Self::Public(router)),
            (_, _, Some(&router)) => Some(Self::Private(router)),
            (TraceOutcome::SilentRouter, ..) => {
                Some(Self::Silent(trace.last_hop.first().copied(), trace.gap))
            }
            _ => None,
        }
    }

    /// Where several routers answered at the last hop, each is a way in.
    pub(super) fn all_of(sighting: &Sighting<'_>) -> impl Iterator<Item = Self> {
        let others = sighting.routers().iter().copied().map(Self::Public);
        Self::of(sighting).into_iter().chain(others)
    }
}

/// The id of a masquerade without an identifier is made from this text, so it must not change.
impl fmt::Display for Entrance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Public(router) => write!(f, "the router {router}"),
            Self::Private(router) => write!(f, "the private router {router}"),
            Self::Silent(Some(hop), _) => write!(f, "a silent router after {hop}"),
            Self::Silent(None, _) => f.write_str("a silent router"),
            Self::Adjacent => f.write_str("no router at all"),
        }
    }
}
