//! The measurements that an audit reports without judging them: what an address is, and how well it answers.

use serde::Serialize;

use super::health::{Reading, results_of};
use crate::discovery::vetting::Seen;
use crate::model::{Rtt, Tally, median, ratio};

/// What an address is for, as far as the input or the naming rules tell.
#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct Role {
    pub(crate) zone: Option<String>,
    /// Its name as a name server.
    pub(crate) name: Option<String>,
    pub(crate) provider: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub(crate) struct Served {
    pub(crate) udp: OverTransport,
    pub(crate) tcp: OverTransport,
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub(crate) struct OverTransport {
    pub(crate) attempts: u32,
    pub(crate) answered: u32,
    /// That of the flows' medians.
    pub(crate) median_rtt_ms: Option<Rtt>,
}

impl Served {
    pub(super) fn of(members: &[&Seen<'_>]) -> Self {
        let reading = Reading::of(results_of(members));
        let over = |attempts: Tally, rtts: Vec<Rtt>| OverTransport {
            attempts: attempts.all,
            answered: attempts.passed(),
            median_rtt_ms: median(rtts),
        };
        Self {
            udp: over(reading.udp, reading.udp_rtts),
            tcp: over(reading.tcp, reading.tcp_rtts),
        }
    }

    /// The share of the attempts that were answered, over the transport that did worse.
    pub(crate) fn worst_share(&self) -> Option<f64> {
        [self.udp, self.tcp]
            .into_iter()
            .filter_map(OverTransport::answered_share)
            .reduce(f64::min)
    }

    /// Those that were tried, each with its name.
    pub(crate) fn transports(&self) -> impl Iterator<Item = (&'static str, OverTransport)> + use<> {
        [("udp", self.udp), ("tcp", self.tcp)]
            .into_iter()
            .filter(|(_, one)| one.attempts > 0)
    }
}

impl OverTransport {
    pub(crate) fn answered_share(self) -> Option<f64> {
        ratio(self.answered.into(), self.attempts.into())
    }
}
