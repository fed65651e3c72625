//! What to ask Atlas for, what it costs, and how it is cut to fit the quotas.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::Range;

use anyhow::{bail, ensure};
use hickory_proto::rr::{DNSClass, RecordType};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::formats::wire::dns::{HOSTNAME_BIND, Question, absent_name};
use crate::model::grouped;

/// Credits for one result. A one-off costs double.
const DNS_CREDITS: u64 = 10;
const DNS_OVER_TCP_CREDITS: u64 = 20;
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

impl Selection {
    /// Fewer than half of the probes that work over IPv4 do over IPv6, so each family gets its own.
    fn for_family(&self, is_ipv4: bool) -> Self {
        if ["probes", "msm"].contains(&self.kind.as_str()) {
            return self.clone();
        }
        let (own, other) = if is_ipv4 {
            ("system-ipv4-", "system-ipv6-")
        } else {
            ("system-ipv6-", "system-ipv4-")
        };
        let mut tags = self
            .tags
            .clone()
            .filter(Value::is_object)
            .unwrap_or_else(|| json!({}));
        let given = Vec::from_iter(
            tags["include"]
                .as_array()
                .into_iter()
                .flatten()
                .filter_map(Value::as_str),
        );
        let names_own_family = given.iter().any(|tag| tag.starts_with(own));
        let adapted = given.iter().map(|&tag| {
            if names_own_family {
                tag.to_owned()
            } else {
                tag.replace(other, own)
            }
        });
        let mut included = Vec::from_iter(adapted);
        if !included.iter().any(|tag| tag.starts_with(own)) {
            included.push(format!("{own}works"));
        }
        tags["include"] = json!(included);
        Self {
            tags: Some(tags),
            ..self.clone()
        }
    }
}

/// An account's limits. Atlas raises them on request.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Quota {
    pub(crate) measurements: usize,
    pub(crate) daily_results: u64,
    pub(crate) daily_credits: u64,
}

/// A service to measure. If it has a zone, it is also asked for that zone's SOA.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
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
    /// Further questions for some targets, as `--check` takes them.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) checks: BTreeMap<IpAddr, Vec<String>>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) over_tcp: bool,
    /// The targets with checks are also asked for their zone's keys. A stored order keeps its questions.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) asks_for_keys: bool,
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

    /// The questions for one target, each with the words for it in a measurement's description.
    fn questions(&self, target: &Target, marker: &str) -> Vec<(String, Question)> {
        let mut questions = vec![("identity".to_owned(), Question::chaos(HOSTNAME_BIND))];
        let checks = self.checks.get(&target.address);
        if let Some(zone) = &target.zone {
            questions.push(("SOA".to_owned(), Question::internet(zone, RecordType::SOA)));
            // Each question costs credits, so these are asked only of those who ask for checks.
            if checks.is_some() {
                let absent = Question::internet(&absent_name(marker, zone), RecordType::A);
                questions.push(("absent name".to_owned(), absent));
                let keys = Question::internet(zone, RecordType::DNSKEY);
                questions.extend(self.asks_for_keys.then(|| ("keys".to_owned(), keys)));
            }
        }
        let checks = checks.into_iter().flatten();
        let checks = checks.flat_map(|text| Question::parse_check(text));
        questions.extend((1..).map(|number| format!("check {number}")).zip(checks));
        questions
    }

    pub(crate) fn cost(&self, targets: Range<usize>) -> Cost {
        let targets = &self.targets[targets];
        let queries = targets
            .iter()
            .map(|target| self.questions(target, "").len());
        let queries: usize = queries.sum();
        let query_credits = match self.over_tcp {
            true => DNS_OVER_TCP_CREDITS,
            false => DNS_CREDITS,
        };
        let credits_per_probe =
            queries as u64 * query_credits + targets.len() as u64 * TRACEROUTE_CREDITS;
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

    /// The days that the daily quotas stretch a one-off order over.
    pub(crate) fn days(&self, quota: Quota) -> u64 {
        let cost = self.cost(0..self.targets.len());
        cost.results
            .div_ceil(quota.daily_results.max(1))
            .max(cost.credits.div_ceil(quota.daily_credits.max(1)))
    }

    /// Whether the two ask the same of their targets, from the same probes.
    pub(super) fn is_like(&self, other: &Self) -> bool {
        let has_same_checks =
            |target: &Target| self.checks.get(&target.address) == other.checks.get(&target.address);
        (&self.probes, self.interval, self.duration, self.over_tcp)
            == (
                &other.probes,
                other.interval,
                other.duration,
                other.over_tcp,
            )
            && self
                .targets
                .iter()
                .all(|target| has_same_checks(target) || !other.targets.contains(target))
    }

    /// Ranges of the targets from `first` on, each of one address family and within the quotas. A periodic
    /// order must fit as a whole.
    pub(crate) fn batches(&self, first: usize, quota: Quota) -> anyhow::Result<Vec<Range<usize>>> {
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
        let is_possible = self.interval.is_none() || fits(0..self.targets.len());
        let mut batches = Vec::new();
        let mut start = first;
        while start < self.targets.len() {
            let has_its_family = |end: usize| {
                self.targets[end - 1].address.is_ipv4() == self.targets[start].address.is_ipv4()
            };
            let end = (start + 1..=self.targets.len())
                .take_while(|&end| has_its_family(end) && fits(start..end))
                .last();
            match end.filter(|_| is_possible) {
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
        let is_ipv4 = self.targets[targets.start].address.is_ipv4();
        let mut definitions = Vec::new();
        for target in &self.targets[targets] {
            let address = target.address;
            let questions = self.questions(target, marker).into_iter();
            let queries =
                questions.map(|(what, question)| (what, dns_definition(&question, self.over_tcp)));
            let path = ("path".to_owned(), traceroute_definition());
            for (what, mut definition) in queries.chain([path]) {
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
            None => self
                .probes
                .iter()
                .map(|selection| json!(selection.for_family(is_ipv4)))
                .collect(),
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

/// Refuses a type that neither Atlas's API reference nor its own command line lists.
pub(crate) fn check_type(check: &Question) -> anyhow::Result<()> {
    const TYPES: [&str; 20] = [
        "A",
        "AAAA",
        "ANY",
        "CNAME",
        "DNSKEY",
        "DS",
        "HINFO",
        "MX",
        "NAPTR",
        "NS",
        "NSEC",
        "NSEC3",
        "NSEC3PARAM",
        "PTR",
        "RRSIG",
        "SOA",
        "SRV",
        "SSHFP",
        "TLSA",
        "TXT",
    ];
    anyhow::ensure!(
        TYPES.contains(&&*check.kind.to_string()),
        "Atlas cannot check {}; it takes the types {}",
        check.as_check(),
        TYPES.join(", ")
    );
    Ok(())
}

fn dns_definition(question: &Question, over_tcp: bool) -> Value {
    let (class, name) = match question.class {
        DNSClass::CH => ("CHAOS", question.name.trim_end_matches('.')),
        _ => ("IN", question.name.as_str()),
    };
    json!({
        "type": "dns",
        "query_class": class,
        "query_type": question.kind.to_string(),
        "query_argument": name,
        "protocol": if over_tcp { "TCP" } else { "UDP" },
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
