//! The service levels of a zone's name servers together.

use std::collections::BTreeSet;
use std::ops::Range;

use serde::Serialize;

use super::address::{Assessed, Incident, Subject};
use super::figure::{Figure, Measure, all_met};
use super::method::{Method, during};
use super::timeline::{self, Votes};
use super::updates::Updates;
use crate::model::{
    RssacLimits, Rtt, ServiceLimits, Test, TestLog, Transport, VantagePoint, group_by,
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

pub(super) fn assess(
    name: &str,
    log: &TestLog,
    subjects: &[Subject<'_>],
    assessed: &[Assessed],
    method: &Method,
    updates: &Updates,
) -> (ZoneLevels, Vec<Incident>) {
    let members = subjects.iter().zip(assessed);
    let members = members.filter(|(subject, _)| subject.zones.contains(name));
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
    let incidents: Vec<Incident> = votes
        .outages()
        .iter()
        .map(|minutes| zone.incident(name, minutes))
        .collect();
    let downtime_minutes = incidents.iter().map(|incident| incident.minutes).sum();
    let figures = match &method.limits {
        ServiceLimits::Rssac047(limits) if zone.servers.len() < NEEDED_SERVERS => {
            vec![Figure::percent(
                Measure::AvailabilityPercent,
                0,
                0,
                limits.system_availability_percent,
            )]
        }
        ServiceLimits::Icann(limits) => {
            let allowance = method.allowance(limits.zone_downtime_minutes);
            vec![Figure::downtime(
                downtime_minutes,
                votes.unmeasured(),
                method.period.minutes(),
                allowance,
            )]
        }
        ServiceLimits::Rssac047(limits) => zone.system_figures(limits, updates),
    };
    let levels = ZoneLevels {
        zone: name.to_owned(),
        name_servers: zone.servers.len(),
        downtime_minutes,
        unmeasured_minutes: votes.unmeasured(),
        met: all_met(figures.iter().map(|figure| figure.met)),
        figures,
    };
    (levels, incidents)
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
        let (mut addresses, mut nodes) = (Vec::new(), Vec::new());
        for Member { subject, assessed } in self.servers.iter().flatten() {
            let tests = || {
                subject
                    .tests_during(times.clone())
                    .filter(|test| self.is_about(test))
            };
            if 2 * tests().filter(|test| !self.method.passes(test)).count() > tests().count() {
                addresses.push(subject.address);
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

    fn system_figures(&self, limits: &RssacLimits, updates: &Updates) -> Vec<Figure> {
        let mut figures = Vec::new();
        for ip_version in [4, 6] {
            let has_version =
                |member: &&Member<'_>| member.subject.address.is_ipv4() == (ip_version == 4);
            let servers = self
                .servers
                .iter()
                .map(|server| Vec::from_iter(server.iter().filter(has_version)));
            let servers: Vec<_> = servers.filter(|server| !server.is_empty()).collect();
            if servers.is_empty() {
                continue;
            }
            for (protocol, limit_ms) in [
                (Transport::Udp, limits.system_udp_ms),
                (Transport::Tcp, limits.system_tcp_ms),
            ] {
                let (answered, needed, rtts) = self.best_answers(&servers, protocol);
                let own = [
                    Figure::percent(
                        Measure::AvailabilityPercent,
                        answered,
                        needed,
                        limits.system_availability_percent,
                    ),
                    Figure::median(Measure::MedianMs, rtts, Rtt::ms, limit_ms),
                ];
                figures.extend(own.map(|figure| Figure {
                    ip_version: Some(ip_version),
                    ..figure.over(protocol)
                }));
            }
        }
        let limit = limits.system_update_minutes;
        let members = self
            .servers
            .iter()
            .flatten()
            .flat_map(|member| self.number.map(|zone| (member.subject, zone)));
        let delays = members.flat_map(|(subject, zone)| {
            updates.delays(subject.address, &subject.tests(), zone, limit, self.method)
        });
        figures.extend(
            Some(Figure::median_update(delays.collect(), limit))
                .filter(|figure| figure.measurements > 0),
        );
        figures
    }

    /// Over all intervals and vantage points: the sum of the servers that answered, each time at most k,
    /// the sum of k, and the k lowest RTTs. Where untested servers could have made up k, nothing is counted.
    fn best_answers(
        &self,
        servers: &[Vec<&Member<'_>>],
        protocol: Transport,
    ) -> (usize, usize, Vec<Rtt>) {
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
        (all_answered, all_needed, all_rtts)
    }
}
