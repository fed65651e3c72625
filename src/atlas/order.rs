//! What to ask Atlas for, what it costs, and how it is cut to fit the quotas.

use std::net::IpAddr;
use std::ops::Range;

use anyhow::{bail, ensure};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::model::grouped;

/// Credits for one result. A one-off costs double.
const DNS_CREDITS: u64 = 10;
const TRACEROUTE_CREDITS: u64 = 30;

const MAX_PROBES: u64 = 1000;
pub(super) const DAY: u64 = 86_400;

/// One item of a request's `probes`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Selection {
    #[serde(rename = "type")]
    pub(crate) kind: String,
    pub(crate) value: Value,
    pub(crate) requested: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) tags: Option<Value>,
}

/// An account's limits. Atlas raises them on request.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Quota {
    pub(crate) measurements: usize,
    pub(crate) daily_results: u64,
    pub(crate) daily_credits: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Order {
    /// Each with its zone, if it has one.
    pub(crate) targets: Vec<(IpAddr, Option<String>)>,
    pub(crate) probes: Vec<Selection>,
    /// Seconds between results, or none for a one-off.
    pub(crate) interval: Option<u32>,
    /// Seconds until a periodic order stops by itself.
    pub(crate) duration: Option<u32>,
}

/// For one round of a periodic order, or all of a one-off.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Cost {
    pub(crate) measurements: usize,
    pub(crate) results: u64,
    pub(crate) credits: u64,
}

impl Order {
    pub(crate) fn probe_count(&self) -> u64 {
        self.probes
            .iter()
            .map(|selection| selection.requested)
            .fold(0, u64::saturating_add)
    }

    pub(crate) fn cost(&self, targets: Range<usize>) -> Cost {
        let own = &self.targets[targets];
        let queries = own.len() + own.iter().filter(|(_, zone)| zone.is_some()).count();
        let each_probe = queries as u64 * DNS_CREDITS + own.len() as u64 * TRACEROUTE_CREDITS;
        Cost {
            measurements: queries + own.len(),
            results: (queries + own.len()) as u64 * self.probe_count(),
            credits: each_probe * self.probe_count() * if self.interval.is_none() { 2 } else { 1 },
        }
    }

    /// The credits in all; or for a periodic order with no end, in a day.
    pub(crate) fn credits(&self) -> u64 {
        self.cost(0..self.targets.len()).credits * self.rounds(self.duration.map_or(DAY, u64::from))
    }

    fn rounds(&self, seconds: u64) -> u64 {
        self.interval
            .map_or(1, |interval| seconds.div_ceil(interval.into()))
    }

    /// Ranges of targets that each fit the quotas. A periodic order must fit as a whole.
    pub(crate) fn batches(&self, quota: Quota) -> anyhow::Result<Vec<Range<usize>>> {
        ensure!(
            (1..=MAX_PROBES).contains(&self.probe_count()),
            "Atlas takes 1 to {MAX_PROBES} probes in a measurement, not {}",
            self.probe_count()
        );
        let rounds = self.rounds(self.duration.map_or(DAY, u64::from).min(DAY));
        let fits = |targets: Range<usize>| {
            let cost = self.cost(targets);
            cost.measurements <= quota.measurements
                && cost.results * rounds <= quota.daily_results
                && cost.credits * rounds <= quota.daily_credits
        };
        let (mut batches, mut start) = (Vec::new(), 0);
        while start < self.targets.len() {
            let end = (start + 1..=self.targets.len())
                .take_while(|&end| fits(start..end))
                .last();
            match end.filter(|&end| self.interval.is_none() || end == self.targets.len()) {
                Some(end) => batches.push(std::mem::replace(&mut start, end)..end),
                None => bail!(
                    "this does not fit the quotas of {} measurements at once, and {} results and {} credits a day; ask for fewer targets or probes, or less often",
                    quota.measurements,
                    grouped(quota.daily_results as usize),
                    grouped(quota.daily_credits as usize),
                ),
            }
        }
        Ok(batches)
    }

    /// The request for a batch. `mark` goes into every description, by which a lost reply is found.
    pub(super) fn request(
        &self,
        targets: Range<usize>,
        mark: &str,
        same_probes_as: Option<u64>,
        now: u32,
    ) -> Value {
        let mut definitions = Vec::new();
        for (address, zone) in &self.targets[targets] {
            let query = |class: &str, kind: &str, name: &str| {
                json!({
                    "type": "dns", "query_class": class, "query_type": kind, "query_argument": name, "protocol": "UDP",
                    "use_probe_resolver": false, "set_rd_bit": false, "set_nsid_bit": true, "set_do_bit": class == "IN",
                    "udp_payload_size": 1232, "include_abuf": true, "retry": 2, "timeout": 5000,
                })
            };
            let trace = json!({"type": "traceroute", "protocol": "ICMP", "paris": 16, "packets": 3, "size": 48, "first_hop": 1, "max_hops": 32});
            let soa = zone.as_ref().map(|zone| ("SOA", query("IN", "SOA", zone)));
            for (what, mut definition) in [("identity", query("CHAOS", "TXT", "hostname.bind"))]
                .into_iter()
                .chain(soa)
                .chain([("path", trace)])
            {
                definition["af"] = json!(if address.is_ipv4() { 4 } else { 6 });
                definition["target"] = json!(address);
                definition["description"] = json!(format!("{mark} {what} of {address}"));
                definition["tags"] = json!(["anyscope"]);
                if let Some(interval) = self.interval {
                    definition["interval"] = json!(interval);
                }
                definitions.push(definition);
            }
        }
        let probes = match same_probes_as {
            Some(id) => json!([{"type": "msm", "value": id, "requested": self.probe_count()}]),
            None => json!(self.probes),
        };
        let mut request = json!({"definitions": definitions, "probes": probes, "is_oneoff": self.interval.is_none()});
        if let Some(duration) = self.duration {
            request["stop_time"] = json!(now.saturating_add(duration));
        }
        request
    }
}
