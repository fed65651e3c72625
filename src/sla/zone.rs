//! The service levels of a zone's name servers together.

use std::collections::BTreeSet;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::address::Assessed;
use super::distribution::Distribution;
use super::figure::{Figure, Measure, all_met};
use super::incident::{self, Incident};
use super::method::{Method, during};
use super::subject::Subject;
use super::timeline::{self, Votes};
use crate::model::{
    RssacLimits, Rtt, ServiceLimits, Standard, Test, TestLog, Transport, VantagePoint, group_by,
};

/// Under Specification 10, a zone is up while this many of its name servers are.
const NEEDED_SERVERS: usize = 2;

#[derive(Serialize)]
pub(crate) struct ZoneLevels {
    pub(crate) zone: String,
    pub(crate) name_servers: usize,
    pub(crate) downtime_minutes: usize,
    pub(crate) unmeasured_minutes: usize,
    pub(crate) met: Option<bool>,
    pub(crate) figures: Vec<Figure>,
}

/// One address of a name server.
#[derive(Clone, Copy)]
struct Member<'z> {
    subject: &'z Subject<'z>,
    assessed: &'z Assessed,
}

impl<'z> Member<'z> {
    fn tests_of(&self, point: &VantagePoint) -> &'z [Test] {
        let found = self
            .subject
            .series
            .binary_search_by_key(&point, |(point, _)| point);
        found.map_or(&[], |index| self.subject.series[index].1)
    }
}

struct Zone<'z> {
    /// In the log, if any test names the zone.
    number: Option<u16>,
    /// The addresses of each name server. An address without a name is a server by itself.
    servers: Vec<Vec<Member<'z>>>,
    points: BTreeSet<&'z VantagePoint>,
    method: &'z Method,
}

/// All that the figures of one zone need. Those of two periods can be added up.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct ZoneSummary {
    name_servers: usize,
    measured_minutes: usize,
    pub(super) incidents: Vec<Incident>,
    /// Only RSSAC047 has these two.
    systems: Vec<SystemCounts>,
    delays_in_seconds: Distribution,
}

/// Over all intervals and vantage points, what the name servers did together over one transport.
#[derive(Serialize, Deserialize)]
struct SystemCounts {
    ip_version: u8,
    protocol: Transport,
    /// The servers that answered, each time at most k.
    answered: usize,
    /// The sum of k.
    needed: usize,
    /// Each time the k lowest.
    rtts_in_microseconds: Distribution,
}

impl ZoneSummary {
    /// `members` are the addresses that serve the zone.
    pub(super) fn of<'z>(
        name: &str,
        log: &TestLog,
        members: impl Iterator<Item = (&'z Subject<'z>, &'z Assessed)>,
        method: &'z Method,
    ) -> Self {
        let servers = group_by(members.map(|(subject, assessed)| {
            let server = subject
                .name
                .clone()
                .unwrap_or_else(|| subject.address.to_string());
            (server, Member { subject, assessed })
        }));
        let series = servers
            .values()
            .flatten()
            .flat_map(|member| &member.subject.series);
        let zone = Zone {
            number: log
                .zones
                .number(name)
                .and_then(|number| number.try_into().ok()),
            points: series.map(|(point, _)| *point).collect(),
            servers: servers.into_values().collect(),
            method,
        };
        let votes = zone.votes();
        let incident = |minutes: &Range<usize>| zone.incident(name, minutes);
        let mut summary = Self {
            name_servers: zone.servers.len(),
            measured_minutes: votes.voters().filter(|&count| count > 0).count(),
            incidents: votes.outages().iter().map(incident).collect(),
            ..Self::default()
        };
        if method.limits.standard() == Standard::Rssac047 && zone.servers.len() >= NEEDED_SERVERS {
            summary.systems = zone.systems();
            let members = zone.servers.iter().flatten();
            for delays in members.filter_map(|member| member.assessed.delays.get(&zone.number?)) {
                summary.delays_in_seconds.append(delays);
            }
        }
        summary
    }

    pub(super) fn append(&mut self, later: Self) {
        self.name_servers = self.name_servers.max(later.name_servers);
        self.measured_minutes += later.measured_minutes;
        incident::append(&mut self.incidents, later.incidents);
        self.delays_in_seconds.append(&later.delays_in_seconds);
        let transport = |counts: &SystemCounts| (counts.ip_version, counts.protocol);
        for next in later.systems {
            match self
                .systems
                .binary_search_by_key(&transport(&next), transport)
            {
                Ok(index) => {
                    let own = &mut self.systems[index];
                    own.answered += next.answered;
                    own.needed += next.needed;
                    own.rtts_in_microseconds.append(&next.rtts_in_microseconds);
                }
                Err(index) => self.systems.insert(index, next),
            }
        }
    }

    pub(super) fn conclude(&self, name: &str, method: &Method) -> ZoneLevels {
        let minutes = method.period.minutes();
        let downtime_minutes = incident::downtime(&self.incidents);
        let unmeasured_minutes = minutes - self.measured_minutes;
        let mut figures = match &method.limits {
            ServiceLimits::Icann(limits) => {
                let allowance = method.allowance(limits.zone_downtime_minutes);
                vec![Figure::downtime(
                    downtime_minutes,
                    unmeasured_minutes,
                    minutes,
                    allowance,
                )]
            }
            ServiceLimits::Rssac047(limits) => self.system_figures(limits),
        };
        figures
            .iter_mut()
            .for_each(|figure| figure.allow_for_gaps(unmeasured_minutes, minutes));
        ZoneLevels {
            zone: name.to_owned(),
            name_servers: self.name_servers,
            downtime_minutes,
            unmeasured_minutes,
            met: all_met(figures.iter().map(|figure| figure.met)),
            figures,
        }
    }

    fn system_figures(&self, limits: &RssacLimits) -> Vec<Figure> {
        let availability = |answered, needed| {
            Figure::percent(
                Measure::AvailabilityPercent,
                answered,
                needed,
                limits.system_availability_percent,
            )
        };
        if self.systems.is_empty() {
            return vec![availability(0, 0)];
        }
        let of_transport = |counts: &SystemCounts| {
            let limit_ms = match counts.protocol {
                Transport::Udp => limits.system_udp_ms,
                Transport::Tcp => limits.system_tcp_ms,
            };
            let own = [
                availability(counts.answered, counts.needed),
                Figure::median_rtt(&counts.rtts_in_microseconds, limit_ms),
            ];
            own.map(|figure| Figure {
                ip_version: Some(counts.ip_version),
                ..figure.over(counts.protocol)
            })
        };
        let updates = Figure::median_update(&self.delays_in_seconds, limits.system_update_minutes);
        let updates = (updates.measurements > 0).then_some(updates);
        self.systems
            .iter()
            .flat_map(of_transport)
            .chain(updates)
            .collect()
    }
}

/// RSSAC047's k: two thirds of all servers but one.
fn needed_of(servers: usize) -> usize {
    (2 * servers.saturating_sub(1)).div_ceil(3).max(1)
}

impl Zone<'_> {
    /// A query that timed out names no zone, and counts for all zones of its address.
    fn is_about(&self, test: &Test) -> bool {
        test.zone == 0 || Some(test.zone) == self.number
    }

    /// For one vantage point, a server is up if it answers at all of the addresses that were tested.
    fn votes(&self) -> Votes {
        let minutes = self.method.period.minutes();
        let needed = match self.method.limits {
            ServiceLimits::Icann(_) => NEEDED_SERVERS,
            ServiceLimits::Rssac047(_) => needed_of(self.servers.len()),
        };
        let mut votes = Votes::new(minutes);
        // With one server in the input, the zone surely has others that nobody tested.
        for point in self
            .points
            .iter()
            .filter(|_| self.servers.len() >= NEEDED_SERVERS)
        {
            let mut counts = vec![(0, 0); minutes];
            for server in &self.servers {
                let of_address = |member: &Member<'_>| {
                    timeline::results(
                        member.tests_of(point),
                        |test| self.is_about(test),
                        member.assessed.interval,
                        self.method,
                    )
                };
                let both = |a: Vec<Option<bool>>, b: Vec<Option<bool>>| {
                    a.into_iter()
                        .zip(b)
                        .map(|(a, b)| a.into_iter().chain(b).min())
                        .collect()
                };
                let results = server
                    .iter()
                    .map(of_address)
                    .reduce(both)
                    .unwrap_or_default();
                for ((up, down), result) in counts.iter_mut().zip(results) {
                    *up += usize::from(result == Some(true));
                    *down += usize::from(result == Some(false));
                }
            }
            let is_known =
                |&(up, down): &(usize, usize)| up >= needed || self.servers.len() - down < needed;
            votes.add(
                counts
                    .iter()
                    .map(|count| is_known(count).then_some(count.0 >= needed)),
            );
        }
        votes
    }

    fn incident(&self, name: &str, minutes: &Range<usize>) -> Incident {
        let times = self.method.period.times_of(minutes);
        let unanswered = |test: &Test| {
            if self.is_about(test) {
                self.method.unanswered(test)
            } else {
                0
            }
        };
        let (mut addresses, mut nodes) = (BTreeSet::new(), Vec::new());
        for Member { subject, assessed } in self.servers.iter().flatten() {
            let tests = || {
                subject
                    .tests_during(times.clone())
                    .filter(|test| self.is_about(test))
            };
            if 2 * tests().filter(|test| !self.method.passes(test)).count() > tests().count() {
                addresses.insert(subject.address);
                nodes.extend(assessed.nodes.blame(&subject.series, &times, unanswered));
            }
        }
        Incident {
            zone: Some(name.to_owned()),
            addresses,
            start: times.start,
            stop: times.end,
            minutes: minutes.len(),
            nodes: super::blame::add_up(nodes),
        }
    }

    /// For IPv4 and IPv6, as far as the zone has them, each over UDP and TCP.
    fn systems(&self) -> Vec<SystemCounts> {
        let mut systems = Vec::new();
        for ip_version in [4, 6] {
            let has_version =
                |member: &&Member<'_>| member.subject.address.is_ipv4() == (ip_version == 4);
            let servers = self
                .servers
                .iter()
                .map(|server| Vec::from_iter(server.iter().filter(has_version)));
            let servers: Vec<_> = servers.filter(|server| !server.is_empty()).collect();
            if !servers.is_empty() {
                let count = |protocol| self.best_answers(&servers, ip_version, protocol);
                systems.extend([Transport::Udp, Transport::Tcp].map(count));
            }
        }
        systems
    }

    /// Where untested servers could have made up k, nothing is counted.
    fn best_answers(
        &self,
        servers: &[Vec<&Member<'_>>],
        ip_version: u8,
        protocol: Transport,
    ) -> SystemCounts {
        let (method, needed) = (self.method, needed_of(servers.len()));
        let (mut all_answered, mut all_needed, mut all_rtts) = (0, 0, Vec::new());
        for point in &self.points {
            let mut tests = Vec::new();
            for (server, members) in servers.iter().enumerate() {
                let own = members
                    .iter()
                    .flat_map(|member| during(member.tests_of(point), &method.period.times()));
                let own = own.filter(|test| test.protocol == protocol && self.is_about(test));
                tests.extend(
                    own.map(|test| (test.time.floor(60 * method.interval() as u32), server, test)),
                );
            }
            // A server's first test in an interval is its test.
            tests.sort_unstable();
            tests.dedup_by_key(|(interval, server, _)| (*interval, *server));
            for own in tests.chunk_by(|a, b| a.0 == b.0) {
                let passed = || {
                    own.iter()
                        .map(|(_, _, test)| test)
                        .filter(|test| method.passes(test))
                };
                if passed().count() >= needed || own.len() == servers.len() {
                    let mut rtts: Vec<Rtt> = passed().filter_map(|test| test.rtt).collect();
                    rtts.sort_unstable();
                    all_rtts.extend(rtts.into_iter().take(needed));
                    all_answered += passed().count().min(needed);
                    all_needed += needed;
                }
            }
        }
        SystemCounts {
            ip_version,
            protocol,
            answered: all_answered,
            needed: all_needed,
            rtts_in_microseconds: Distribution::of(all_rtts.into_iter().map(Rtt::microseconds)),
        }
    }
}
