//! Each service's share of the queries, and of TCP in them ("Old but Gold", Table 3 and Figure 15).

use std::collections::BTreeMap;

use crate::model::{DailyVolume, Family, Time, ratio};

#[derive(Default)]
pub(crate) struct ServiceVolume {
    /// Queries in each day that it reported.
    pub(crate) days: BTreeMap<Time, DailyVolume>,
    pub(crate) udp: [f64; 2],
    pub(crate) tcp: [f64; 2],
}

pub(crate) fn queries(day: &DailyVolume) -> f64 {
    day.udp.iter().chain(&day.tcp).sum()
}

impl ServiceVolume {
    pub(crate) fn queries(&self) -> f64 {
        self.udp.iter().chain(&self.tcp).sum()
    }

    /// The share of queries that came over TCP, in one family or in both.
    pub(crate) fn tcp_share(&self, family: Option<Family>) -> Option<f64> {
        let sum = |counts: &[f64; 2]| family.map_or(counts[0] + counts[1], |family| counts[family]);
        ratio(sum(&self.tcp), sum(&self.tcp) + sum(&self.udp))
    }
}

/// The sum over the services that reported one day.
#[derive(Default)]
pub(crate) struct DayTotal {
    pub(crate) queries: f64,
    pub(crate) services: usize,
}

#[derive(Default)]
pub(crate) struct Shares {
    pub(crate) services: BTreeMap<String, ServiceVolume>,
    pub(crate) days: BTreeMap<Time, DayTotal>,
    /// Services and days with two reports that differ. The larger counts.
    pub(crate) conflicts: Vec<(String, Time)>,
}

impl Shares {
    pub(crate) fn new(mut volumes: Vec<DailyVolume>) -> Self {
        volumes.sort_by(|a, b| {
            (&a.service, a.day)
                .cmp(&(&b.service, b.day))
                .then(queries(b).total_cmp(&queries(a)))
        });
        volumes.dedup();
        let mut shares = Self::default();
        for volume in volumes {
            let service = shares.services.entry(volume.service.clone()).or_default();
            if service.days.contains_key(&volume.day) {
                shares.conflicts.push((volume.service, volume.day));
                continue;
            }
            for family in Family::ALL {
                service.udp[family] += volume.udp[family];
                service.tcp[family] += volume.tcp[family];
            }
            let day = shares.days.entry(volume.day).or_default();
            day.queries += queries(&volume);
            day.services += 1;
            service.days.insert(volume.day, volume);
        }
        shares
    }

    pub(crate) fn is_complete(&self, day: Time) -> bool {
        self.days[&day].services == self.services.len()
    }

    /// A service's share of one day's queries, among the services that reported that day.
    pub(crate) fn share_on(&self, volume: &DailyVolume) -> Option<f64> {
        ratio(queries(volume), self.days[&volume.day].queries)
    }

    /// A service's share by its mean queries a day, so that a missing report does not lower it.
    pub(crate) fn share(&self, service: &ServiceVolume) -> Option<f64> {
        let mean = |service: &ServiceVolume| service.queries() / service.days.len() as f64;
        ratio(mean(service), self.services.values().map(mean).sum())
    }
}
