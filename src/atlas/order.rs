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

/// A service to measure. If it has a zone, it is also asked for that zone's SOA.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(from = "TargetArray", into = "TargetArray")]
pub(crate) struct Target {
    pub(crate) address: IpAddr,
    pub(crate) zone: Option<String>,
}

/// In the ledger, a target is the array `[address, zone]`.
type TargetArray = (IpAddr, Option<String>);

impl From<TargetArray> for Target {
    fn from((address, zone): TargetArray) -> Self {
        Self { address, zone }
    }
}

impl From<Target> for TargetArray {
    fn from(target: Target) -> Self {
        (target.address, target.zone)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Order {
    pub(crate) targets: Vec<Target>,
    pub(crate) probes: Vec<Selection>,
    /// Seconds between results, or none for a one-off.
    pub(crate) interval: Option<u32>,
    /// Seconds until a periodic order stops by itself.
    pub(crate) duration: Option<u32>,
}

/// What a one-off order costs, or one repetition of a periodic order.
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
        let targets = &self.targets[targets];
        let queries = targets.len()
            + targets
                .iter()
                .filter(|target| target.zone.is_some())
                .count();
        let credits_per_probe =
            queries as u64 * DNS_CREDITS + targets.len() as u64 * TRACEROUTE_CREDITS;
        Cost {
            measurements: queries + targets.len(),
            results: (queries + targets.len()) as u64 * self.probe_count(),
            credits: credits_per_probe
                * self.probe_count()
                * if self.interval.is_none() { 2 } else { 1 },
        }
    }

    /// The credits for the whole order, or for one day if it is periodic and has no end.
    pub(crate) fn credits(&self) -> u64 {
        self.cost(0..self.targets.len()).credits
            * self.repetitions(self.duration.map_or(DAY, u64::from))
    }

    fn repetitions(&self, seconds: u64) -> u64 {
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
        let repetitions = self.repetitions(self.duration.map_or(DAY, u64::from).min(DAY));
        let fits = |targets: Range<usize>| {
            let cost = self.cost(targets);
            cost.measurements <= quota.measurements
                && cost.results * repetitions <= quota.daily_results
                && cost.credits * repetitions <= quota.daily_credits
        };
        let mut batches = Vec::new();
        let mut start = 0;
        while start < self.targets.len() {
            let end = (start + 1..=self.targets.len())
                .take_while(|&end| fits(start..end))
                .last();
            match end.filter(|&end| self.interval.is_none() || end == self.targets.len()) {
                Some(end) => {
                    batches.push(start..end);
                    start = end;
                }
                None => bail!(
                    "this does not fit the quotas of {} measurements at once, and {} results and \
                     {} credits a day; ask for fewer targets or probes, or less often",
                    quota.measurements,
                    grouped(quota.daily_results as usize),
                    grouped(quota.daily_credits as usize),
                ),
            }
        }
        Ok(batches)
    }

    /// The request that creates a batch. `marker` goes into every description, so that the
    /// measurements can be found if the reply is lost.
    pub(super) fn request(
        &self,
        targets: Range<usize>,
        marker: &str,
        same_probes_as: Option<u64>,
        now: u32,
    ) -> Value {
        let mut definitions = Vec::new();
        for Target { address, zone } in &self.targets[targets] {
            let identity = ("identity", dns_definition("CHAOS", "TXT", "hostname.bind"));
            let soa = zone
                .as_ref()
                .map(|zone| ("SOA", dns_definition("IN", "SOA", zone)));
            let path = ("path", traceroute_definition());
            for (what, mut definition) in [Some(identity), soa, Some(path)].into_iter().flatten() {
                definition["af"] = json!(if address.is_ipv4() { 4 } else { 6 });
                definition["target"] = json!(address);
                definition["description"] = json!(format!("{marker} {what} of {address}"));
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
        let mut request = json!({
            "definitions": definitions,
            "probes": probes,
            "is_oneoff": self.interval.is_none(),
        });
        if let Some(duration) = self.duration {
            request["stop_time"] = json!(now.saturating_add(duration));
        }
        request
    }
}

fn dns_definition(class: &str, kind: &str, name: &str) -> Value {
    json!({
        "type": "dns",
        "query_class": class,
        "query_type": kind,
        "query_argument": name,
        "protocol": "UDP",
        "use_probe_resolver": false,
        "set_rd_bit": false,
        "set_nsid_bit": true,
        "set_do_bit": class == "IN",
        "udp_payload_size": 1232,
        "include_abuf": true,
        "retry": 2,
        "timeout": 5000,
    })
}

fn traceroute_definition() -> Value {
    json!({
        "type": "traceroute",
        "protocol": "ICMP",
        "paris": 16,
        "packets": 3,
        "size": 48,
        "first_hop": 1,
        "max_hops": 32,
    })
}
