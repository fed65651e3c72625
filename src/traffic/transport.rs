//! Whether times over TCP stand for those over UDP, by Atlas probes that measure both ("Old but Gold", section 2.2).

use std::net::IpAddr;

use crate::model::{Observations, Quantiles, VantagePoint};

/// Two medians agree if they are within this many milliseconds, or this share of the one over UDP.
pub(crate) const AGREEMENT: (f64, f64) = (2.0, 0.1);

pub(crate) struct Transports {
    pub(crate) service: IpAddr,
    /// Those with both: over UDP, and over TCP.
    pub(crate) probes: Vec<(VantagePoint, [Quantiles; 2])>,
    pub(crate) queries: [usize; 2],
}

impl Transports {
    /// The share of probes whose medians agree.
    pub(crate) fn agreement(&self) -> f64 {
        let agrees = |[udp, tcp]: &[Quantiles; 2]| {
            (udp.median - tcp.median).abs() <= AGREEMENT.0.max(AGREEMENT.1 * udp.median)
        };
        self.probes.iter().filter(|probe| agrees(&probe.1)).count() as f64
            / self.probes.len() as f64
    }
}

/// A query over TCP takes two round trips, so its time is halved.
pub(crate) fn compare(observations: &Observations) -> Vec<Transports> {
    let mut all = Vec::new();
    for (&service, results) in &observations.services {
        let mut found = Transports {
            service,
            probes: Vec::new(),
            queries: [0; 2],
        };
        for own in results.chunk_by(|a, b| a.vantage_point == b.vantage_point) {
            let mut times = [Vec::new(), Vec::new()];
            for dns in own.iter().filter_map(|one| one.dns.as_ref()) {
                times[usize::from(dns.over_tcp.is_some())].extend(
                    dns.over_tcp
                        .map(|both| both.ms() / 2.0)
                        .or(dns.rtt.map(|rtt| rtt.ms())),
                );
            }
            let counts = times.each_ref().map(Vec::len);
            if let [Some(udp), Some(tcp)] = times.map(Quantiles::of) {
                found
                    .probes
                    .push((own[0].vantage_point.clone(), [udp, tcp]));
                found.queries =
                    [0, 1].map(|transport| found.queries[transport] + counts[transport]);
            }
        }
        all.extend((!found.probes.is_empty()).then_some(found));
    }
    all
}
