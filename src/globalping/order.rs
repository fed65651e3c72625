//! What to measure, what that costs, and carrying it out within the limits.

use std::net::IpAddr;

use anyhow::{Context, bail, ensure};
use hickory_proto::rr::RecordType;
use reqwest::StatusCode;
use serde_json::{Value, json};
use tracing::{info, warn};

use super::client::{Client, Failure, Limits, retry};
use crate::formats::wire::dns::Question;
use crate::io::sink::Sink;
use crate::model::{grouped, plural, some_of};

/// As many as one measurement may have without a token.
pub(crate) const DEFAULT_PROBES: u32 = 50;
const PROBES_WITH_A_TOKEN: u32 = 500;

/// A set of probes is not used again once more than this share of it is offline.
const MOST_OFFLINE: f64 = 0.25;

/// The types that Globalping can ask for, and whose answers can be read from its text.
const CHECK_TYPES: [RecordType; 9] = {
    use RecordType::{A, AAAA, CNAME, DS, MX, NS, PTR, SRV, TXT};
    [A, AAAA, CNAME, DS, MX, NS, PTR, SRV, TXT]
};

/// A query for the SOA and a trace.
const TESTS_WITHOUT_CHECKS: u64 = 2;

pub(crate) struct Target {
    address: IpAddr,
    port: u16,
    /// Its SOA is asked for, with the NSID option.
    zone: String,
    checks: Vec<Question>,
}

pub(crate) fn check_type(check: &Question) -> anyhow::Result<()> {
    ensure!(
        CHECK_TYPES.contains(&check.kind),
        "Globalping cannot check {}; it takes the types {}",
        check.as_check(),
        some_of(CHECK_TYPES, usize::MAX)
    );
    Ok(())
}

impl Target {
    pub(crate) fn new(
        address: IpAddr,
        port: u16,
        zone: Option<String>,
        checks: Vec<Question>,
    ) -> anyhow::Result<Self> {
        checks.iter().try_for_each(check_type)?;
        let zone = zone.with_context(|| {
            format!(
                "name a zone that {address} serves, since Globalping cannot ask for hostname.bind"
            )
        })?;
        Ok(Self {
            address,
            port,
            zone,
            checks,
        })
    }
}

pub(crate) struct Order {
    pub(crate) targets: Vec<Target>,
    pub(crate) probes: u32,
    /// Places in Globalping's own words, such as `Europe` or `AS64500+Berlin`. None means the world.
    pub(crate) from: Vec<String>,
    /// The most credits to spend on tests beyond the free ones.
    pub(crate) max_credits: u64,
    pub(crate) over_tcp: bool,
}

/// An order under way.
struct Run<'a> {
    client: &'a Client,
    credits_left: u64,
    sink: &'a mut Sink,
    /// The latest measurement on the present set of probes, and their number.
    latest: Option<(String, u64)>,
    /// The share of those probes that were offline then.
    offline: f64,
}

/// A probe that has changed its address stays offline for ever in a set that is used again.
fn share_offline(measurement: &[u8]) -> f64 {
    let measurement: Value = serde_json::from_slice(measurement).unwrap_or_default();
    let results = measurement["results"]
        .as_array()
        .map_or(&[][..], Vec::as_slice);
    let offline = results
        .iter()
        .filter(|one| one["result"]["status"] == "offline");
    offline.count() as f64 / results.len().max(1) as f64
}

impl Order {
    pub(crate) fn tests(&self) -> u64 {
        self.tests_for_each_probe() * u64::from(self.probes)
    }

    fn tests_for_each_probe(&self) -> u64 {
        let tests = |target: &Target| TESTS_WITHOUT_CHECKS + target.checks.len() as u64;
        self.targets.iter().map(tests).sum()
    }

    fn query(&self, target: &Target, question: &Question) -> Value {
        let mut options = json!({"resolver": target.address, "port": target.port, "query": {"type": question.kind.to_string()}});
        if self.over_tcp {
            options["protocol"] = json!("TCP");
        }
        json!({"type": "dns", "target": question.name, "measurementOptions": options})
    }

    pub(crate) fn describe(&self) -> String {
        format!(
            "{}: {} and a trace to {} from {}.",
            plural(self.tests() as usize, "test"),
            if self.targets.iter().all(|target| target.checks.is_empty()) {
                "a DNS query"
            } else {
                "DNS queries"
            },
            plural(self.targets.len(), "target"),
            plural(self.probes as usize, "probe")
        )
    }

    /// Writes each measurement as a line. `earlier` has the id of a measurement for each set of probes to
    /// use again, and is given the new ids. An empty one stands for a set that must be drawn anew.
    pub(crate) fn run(
        &self,
        client: &Client,
        earlier: &mut Vec<String>,
        sink: &mut Sink,
    ) -> anyhow::Result<()> {
        self.check_limits(&retry(|| client.limits())?)?;
        // Globalping checks the address family only when it draws the probes.
        let mut targets = Vec::from_iter(&self.targets);
        targets.sort_by_key(|target| target.address.is_ipv4());
        let most = if client.has_token() {
            PROBES_WITH_A_TOKEN
        } else {
            DEFAULT_PROBES
        };
        let mut reused = std::mem::take(earlier).into_iter();
        let mut run = Run {
            client,
            credits_left: self.max_credits,
            sink,
            latest: None,
            offline: 0.0,
        };
        for drawn in (0..self.probes).step_by(most as usize) {
            let count = most.min(self.probes - drawn);
            run.latest = reused
                .next()
                .filter(|id| !id.is_empty())
                .map(|id| (id, count.into()));
            for target in &targets {
                let query = self.query(target, &Question::internet(&target.zone, RecordType::SOA));
                let result = run.measure(query.clone(), count, &self.from);
                // Globalping forgets a measurement's probes after a week.
                let is_forgotten = matches!(
                    result.as_ref().map_err(|error| error.downcast_ref()),
                    Err(Some(Failure::Refused(StatusCode::UNPROCESSABLE_ENTITY, _)))
                );
                if is_forgotten && std::ptr::eq(*target, targets[0]) && run.latest.take().is_some()
                {
                    warn!("the earlier probes are no longer available, so new ones are chosen");
                    run.measure(query, count, &self.from)?;
                } else {
                    result?;
                }
                for check in &target.checks {
                    run.measure(self.query(target, check), count, &self.from)?;
                }
                // A name server does not answer a UDP trace, whose payload is no query.
                let trace = json!({"type": "traceroute", "target": target.address, "measurementOptions": {"protocol": "ICMP"}});
                run.measure(trace, count, &self.from)?;
            }
            let mut id = run.latest.take().map(|(id, _)| id).unwrap_or_default();
            if run.offline > MOST_OFFLINE {
                id.clear();
            }
            earlier.push(id);
        }
        Ok(())
    }

    fn check_limits(&self, limits: &Limits) -> anyhow::Result<()> {
        let available = limits.free_tests + limits.credits.min(self.max_credits);
        if self.tests() <= available {
            return Ok(());
        }
        let fitting = available / self.tests_for_each_probe();
        let fewer = if fitting > 0 {
            format!(", or ask for {}", plural(fitting as usize, "probe"))
        } else {
            String::new()
        };
        let credits = if limits.credits > self.max_credits {
            ", or let --max-credits pay for the rest"
        } else {
            ""
        };
        bail!(
            "this takes {}, and {} free ones are left; nothing was measured. Wait {} min{fewer}{credits}",
            plural(self.tests() as usize, "test"),
            grouped(limits.free_tests as usize),
            limits.reset.div_ceil(60)
        )
    }
}

impl Run<'_> {
    /// Measures on the latest measurement's probes, or else on `count` new ones.
    fn measure(&mut self, mut request: Value, count: u32, from: &[String]) -> anyhow::Result<()> {
        match &self.latest {
            Some((id, _)) => request["locations"] = json!(id),
            None => {
                request["limit"] = json!(count);
                if !from.is_empty() {
                    request["locations"] =
                        from.iter().map(|place| json!({"magic": place})).collect();
                }
            }
        }
        let tests = self
            .latest
            .as_ref()
            .map_or(count.into(), |(_, probes)| *probes);
        let (id, probes) = retry(|| {
            // Someone else may use the same address or token meanwhile.
            let limits = self.client.limits()?;
            let credits = tests.saturating_sub(limits.free_tests);
            ensure!(
                credits <= self.credits_left,
                "the free tests have run out, and are renewed in {} min",
                limits.reset.div_ceil(60)
            );
            self.credits_left -= credits;
            self.client.create(&request)
        })?;
        if self.latest.is_none() && probes < count.into() {
            warn!("only {probes} of the {count} requested probes are available");
        }
        info!(
            "{} measurement {id}, on {}",
            request["type"].as_str().unwrap_or_default(),
            plural(probes as usize, "probe")
        );
        let mut line = self.client.wait_for(&id)?;
        line.retain(|byte| !matches!(byte, b'\n' | b'\r'));
        line.push(b'\n');
        self.sink.write(&line)?;
        self.offline = share_offline(&line);
        // An offline probe keeps its place in the list and may come back, so the count never falls.
        self.latest = Some((
            id,
            if self.latest.is_some() {
                tests.max(probes)
            } else {
                probes
            },
        ));
        Ok(())
    }
}
