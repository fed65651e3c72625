//! Checks whether RTTs over TCP can stand for those over UDP.
//!
//! It uses vantage points that measure both ("Old but Gold", section 2.2).

use std::net::IpAddr;

use crate::model::{Observations, Quantiles};

/// Two medians agree if they differ by at most this many milliseconds.
pub(crate) const AGREEMENT_MS: f64 = 2.0;

/// They also agree if they differ by at most this share of the one over UDP.
pub(crate) const AGREEMENT_SHARE: f64 = 0.1;

/// One vantage point's RTTs over both transports.
pub(crate) struct PairedTimes {
    pub(crate) udp: Quantiles,
    pub(crate) tcp: Quantiles,
}

impl PairedTimes {
    fn agree(&self) -> bool {
        let tolerance = AGREEMENT_MS.max(AGREEMENT_SHARE * self.udp.median);
        (self.udp.median - self.tcp.median).abs() <= tolerance
    }
}

/// The vantage points that measured one service over both transports, and their queries.
pub(crate) struct TransportComparison {
    pub(crate) service: IpAddr,
    pub(crate) vantage_points: Vec<PairedTimes>,
    pub(crate) udp_queries: usize,
    pub(crate) tcp_queries: usize,
}

impl TransportComparison {
    /// The share of vantage points whose medians agree.
    pub(crate) fn agreement(&self) -> f64 {
        let agreeing = self.vantage_points.iter().filter(|times| times.agree());
        agreeing.count() as f64 / self.vantage_points.len() as f64
    }
}

/// A query over TCP takes two round trips, so its time is halved.
pub(crate) fn compare(observations: &Observations) -> Vec<TransportComparison> {
    let mut all = Vec::new();
    for (&service, results) in &observations.services {
        let mut comparison = TransportComparison {
            service,
            vantage_points: Vec::new(),
            udp_queries: 0,
            tcp_queries: 0,
        };
        for own in results.chunk_by(|a, b| a.vantage_point == b.vantage_point) {
            let mut udp_ms = Vec::new();
            let mut tcp_ms = Vec::new();
            for dns in own.iter().filter_map(|one| one.dns.as_ref()) {
                match dns.over_tcp {
                    Some(two_round_trips) => tcp_ms.push(two_round_trips.ms() / 2.0),
                    None => udp_ms.extend(dns.rtt.map(|rtt| rtt.ms())),
                }
            }
            let udp_queries = udp_ms.len();
            let tcp_queries = tcp_ms.len();
            if let Some(udp) = Quantiles::of(udp_ms)
                && let Some(tcp) = Quantiles::of(tcp_ms)
            {
                comparison.vantage_points.push(PairedTimes { udp, tcp });
                comparison.udp_queries += udp_queries;
                comparison.tcp_queries += tcp_queries;
            }
        }
        if !comparison.vantage_points.is_empty() {
            all.push(comparison);
        }
    }
    all
}
