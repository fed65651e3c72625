//! What to measure, what that costs, and carrying it out within the limits.

use std::net::IpAddr;

use anyhow::{Context, bail, ensure};
use hickory_proto::rr::RecordType;
use reqwest::StatusCode;
use serde::Serialize;
use serde_json::{Value, json};
use tracing::{info, warn};

use super::client::{Client, Failure, check_address, retry};
use super::replies::{Created, Limits, Measurement};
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

/// One set of probes that is chosen anew.
#[derive(Debug, PartialEq)]
struct Draw<'a> {
    count: u32,
    /// Globalping spreads the probes evenly over them. None means the world.
    places: Vec<Place<'a>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Place<'a> {
    Continent(&'a str),
    Magic(&'a str),
}

/// Those with many probes come first, so that they go to different draws.
const CONTINENTS: [&str; 6] = ["EU", "NA", "AS", "SA", "AF", "OC"];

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

    /// Each has at most `most` probes. Two draws from one place may get the same probe, and nothing would
    /// tell, so the places are dealt out among them.
    fn draws(&self, most: u32) -> Vec<Draw<'_>> {
        let draws = self.probes.div_ceil(most);
        let mut places = Vec::from_iter(self.from.iter().map(|place| Place::Magic(place)));
        if places.is_empty() && draws > 1 {
            places.extend(CONTINENTS.map(Place::Continent));
        }
        let hands = places.len().clamp(1, draws as usize);
        if hands < draws as usize {
            warn!(
                "{} take {draws} draws from {}, so some probes may be drawn twice; name more places, or give a token",
                plural(self.probes as usize, "probe"),
                plural(hands, "place")
            );
        }
        let draw = |number: u32| Draw {
            count: (self.probes + number) / draws,
            places: places
                .iter()
                .copied()
                .skip(number as usize % hands)
                .step_by(hands)
                .collect(),
        };
        (0..draws).map(draw).collect()
    }

    /// Refuses what the service at `api` would.
    pub(crate) fn check_addresses(&self, api: &str) -> anyhow::Result<()> {
        self.targets
            .iter()
            .try_for_each(|target| check_address(api, target.address))
    }

    /// Writes each measurement as a line. `earlier` has the id of a measurement for each set of probes to
    /// use again, and is given the new ids. An empty one stands for a set that must be drawn anew.
    pub(crate) fn run(
        &self,
        client: &Client,
        earlier: &mut Vec<String>,
        sink: &mut Sink,
    ) -> anyhow::Result<()> {
        self.check_addresses(client.api())?;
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
        for draw in &self.draws(most) {
            run.latest = reused
                .next()
                .filter(|id| !id.is_empty())
                .map(|id| (id, draw.count.into()));
            for target in &targets {
                let query = self.query(target, &Question::internet(&target.zone, RecordType::SOA));
                let result = run.measure(query.clone(), draw);
                // Globalping forgets a measurement's probes after a week.
                let is_forgotten = matches!(
                    result.as_ref().map_err(|error| error.downcast_ref()),
                    Err(Some(Failure::Refused(StatusCode::UNPROCESSABLE_ENTITY, _)))
                );
                if is_forgotten && std::ptr::eq(*target, targets[0]) && run.latest.take().is_some()
                {
                    warn!("the earlier probes are no longer available, so new ones are chosen");
                    run.measure(query, draw)?;
                } else {
                    result?;
                }
                for check in &target.checks {
                    run.measure(self.query(target, check), draw)?;
                }
                // A name server does not answer a UDP trace, whose payload is no query.
                let trace = json!({"type": "traceroute", "target": target.address, "measurementOptions": {"protocol": "ICMP"}});
                run.measure(trace, draw)?;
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
        let available = limits.free_tests() + limits.credits().min(self.max_credits);
        if self.tests() <= available {
            return Ok(());
        }
        let fitting = available / self.tests_for_each_probe();
        let fewer = if fitting > 0 {
            format!(", or ask for {}", plural(fitting as usize, "probe"))
        } else {
            String::new()
        };
        let credits = if limits.credits() > self.max_credits {
            ", or let --max-credits pay for the rest"
        } else {
            ""
        };
        bail!(
            "this takes {}, and {} free ones are left; nothing was measured. Wait {} min{fewer}{credits}",
            plural(self.tests() as usize, "test"),
            grouped(limits.free_tests() as usize),
            limits.minutes_until_renewal()
        )
    }
}

impl Run<'_> {
    /// Measures on the latest measurement's probes, or else on those of a new draw.
    fn measure(&mut self, mut request: Value, draw: &Draw<'_>) -> anyhow::Result<()> {
        let count = draw.count;
        match &self.latest {
            Some((id, _)) => request["locations"] = json!(id),
            None => {
                request["limit"] = json!(count);
                if !draw.places.is_empty() {
                    request["locations"] = json!(draw.places);
                }
            }
        }
        let tests = self
            .latest
            .as_ref()
            .map_or(count.into(), |(_, probes)| *probes);
        let Created {
            id,
            probes_count: probes,
        } = retry(|| {
            // Someone else may use the same address or token meanwhile.
            let limits = self.client.limits()?;
            let credits = tests.saturating_sub(limits.free_tests());
            ensure!(
                credits <= self.credits_left,
                "the free tests have run out, and are renewed in {} min",
                limits.minutes_until_renewal()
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
        self.offline = serde_json::from_slice::<Measurement>(&line)
            .unwrap_or_default()
            .share_offline();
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_two_draws_share_a_place_while_there_are_enough() {
        let draws = |probes, from: &[&str]| {
            let from = from.iter().map(ToString::to_string).collect();
            let order = Order {
                targets: Vec::new(),
                probes,
                from,
                max_credits: 0,
                over_tcp: false,
            };
            let describe = |draw: &Draw<'_>| {
                format!("{} {}", draw.count, json!(draw.places)).replace(['"', '{', '}'], "")
            };
            Vec::from_iter(order.draws(DEFAULT_PROBES).iter().map(describe))
        };
        assert_eq!(draws(50, &[]), ["50 []"]);
        assert_eq!(
            draws(100, &[]),
            [
                "50 [continent:EU,continent:AS,continent:AF]",
                "50 [continent:NA,continent:SA,continent:OC]"
            ]
        );
        assert_eq!(
            draws(51, &["Asia", "BR"]),
            ["25 [magic:Asia]", "26 [magic:BR]"]
        );
        assert_eq!(draws(60, &["BR"]), ["30 [magic:BR]"; 2]);
    }
}
