//! The service levels of one address.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::blame::{self, Blame, NodeNames};
use super::distribution::Distribution;
use super::figure::{Figure, Measure, all_met};
use super::incident::{self, Incident};
use super::method::Method;
use super::subject::Subject;
use super::timeline::{self, Votes};
use super::updates::Updates;
use crate::model::{Replies, ServiceLimits, Test, Transport};

#[derive(Serialize)]
pub(crate) struct Queries {
    pub(crate) queries: usize,
    pub(crate) answered: usize,
    pub(crate) within_limit: usize,
    pub(crate) median_ms: Option<f64>,
}

#[derive(Serialize)]
pub(crate) struct AddressLevels {
    pub(crate) address: IpAddr,
    pub(crate) name: Option<String>,
    pub(crate) provider: Option<String>,
    pub(crate) downtime_minutes: usize,
    pub(crate) unmeasured_minutes: usize,
    pub(crate) met: Option<bool>,
    pub(crate) udp: Queries,
    pub(crate) tcp: Queries,
    pub(crate) figures: Vec<Figure>,
    pub(crate) longest_update_seconds: Option<u32>,
    /// The queries that were unanswered or over the limit, by node.
    pub(crate) nodes: Vec<Blame>,
}

/// What became of the queries over one protocol.
#[derive(Default, Serialize, Deserialize)]
struct Counts {
    queries: usize,
    answered: usize,
    within_limit: usize,
    /// The answers without an RTT.
    untimed: usize,
    rtts_in_microseconds: Distribution,
}

/// All that the figures of one address need. Those of two periods can be added up.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct AddressSummary {
    name: Option<String>,
    provider: Option<String>,
    /// For each measured minute, the vantage points that have a result.
    pub(super) vantage_points: Distribution,
    /// For each measured minute, the usual minutes between a vantage point's tests.
    pub(super) intervals: Distribution,
    pub(super) incidents: Vec<Incident>,
    udp: Counts,
    tcp: Counts,
    delays_in_seconds: Distribution,
    nodes: Vec<Blame>,
    pub(super) lacks_handshake: bool,
    pub(super) has_identifier_only: bool,
    pub(super) has_serial: bool,
}

/// A summary, and what the address's zones need beside it.
pub(super) struct Assessed {
    pub(super) summary: AddressSummary,
    pub(super) nodes: NodeNames,
    /// The usual minutes between a vantage point's tests.
    pub(super) interval: usize,
    pub(super) is_measured: Vec<bool>,
    /// By the zone's number.
    pub(super) delays: BTreeMap<u16, Distribution>,
}

pub(super) fn assess(
    subject: &Subject<'_>,
    method: &Method,
    updates: &Updates<'_>,
    nodes: NodeNames,
) -> Assessed {
    let (period, tests) = (method.period, subject.tests());
    let interval = timeline::usual_interval(&tests).max(method.interval());
    let mut votes = Votes::new(period.minutes());
    for own in &tests {
        votes.add(timeline::results(own, |_| true, interval, method));
    }
    let incident = |minutes: &Range<usize>| {
        let times = period.times_of(minutes);
        Incident {
            zone: None,
            addresses: [subject.address].into(),
            start: times.start,
            stop: times.end,
            minutes: minutes.len(),
            nodes: nodes.blame(&subject.series, &times, |test| method.unanswered(test)),
        }
    };
    let delays_of = |&zone: &u16| {
        let delays = updates.delays(subject.address, &tests, zone, method);
        (zone, Distribution::of(delays))
    };
    let delays: BTreeMap<_, _> = subject.zone_numbers.iter().map(delays_of).collect();
    let missed = |test: &Test| {
        if test.rtt.is_some() {
            usize::from(test.queries) - method.within_limit(test)
        } else {
            method.unanswered(test)
        }
    };
    let measured = || votes.voters().filter(|&count| count > 0);
    let any = |holds: fn(&Test) -> bool| subject.tests_during(period.times()).any(holds);
    let mut summary = AddressSummary {
        name: subject.name.clone(),
        provider: subject.provider.clone(),
        vantage_points: Distribution::of(measured()),
        intervals: Distribution::of(measured().map(|_| interval as u32)),
        incidents: votes.outages().iter().map(incident).collect(),
        udp: Counts::of(subject, Transport::Udp, method),
        tcp: Counts::of(subject, Transport::Tcp, method),
        delays_in_seconds: Distribution::default(),
        nodes: nodes.blame(&subject.series, &period.times(), missed),
        lacks_handshake: any(|test| test.lacks_handshake),
        has_identifier_only: any(|test| test.replies == Replies::IdentifierOnly),
        has_serial: any(|test| test.serial().is_some()),
    };
    for own in delays.values() {
        summary.delays_in_seconds.append(own);
    }
    Assessed {
        summary,
        nodes,
        interval,
        is_measured: votes.voters().map(|count| count > 0).collect(),
        delays,
    }
}

impl Counts {
    fn of(subject: &Subject<'_>, protocol: Transport, method: &Method) -> Self {
        let (mut counts, mut rtts) = (Self::default(), Vec::new());
        let tests = subject.tests_during(method.period.times());
        for test in tests.filter(|test| test.protocol == protocol) {
            let answered = method.answered(test);
            counts.queries += usize::from(test.queries);
            counts.answered += answered;
            counts.within_limit += method.within_limit(test);
            match test.rtt {
                Some(rtt) => rtts.extend((answered > 0).then_some(rtt.microseconds())),
                None => counts.untimed += answered,
            }
        }
        counts.rtts_in_microseconds = Distribution::of(rtts);
        counts
    }

    fn append(&mut self, later: &Self) {
        self.queries += later.queries;
        self.answered += later.answered;
        self.within_limit += later.within_limit;
        self.untimed += later.untimed;
        self.rtts_in_microseconds
            .append(&later.rtts_in_microseconds);
    }

    /// Also adds the protocol's figures.
    fn conclude(&self, protocol: Transport, method: &Method, figures: &mut Vec<Figure>) -> Queries {
        let by_rtts = Figure::median_rtt(&self.rtts_in_microseconds, method.rtt_limit_ms(protocol));
        let median_ms = by_rtts.value;
        match method.limits {
            ServiceLimits::Icann(limits) => {
                let share = |part| {
                    Figure::percent(
                        Measure::WithinLimitPercent,
                        part,
                        self.queries,
                        limits.within_limit_percent,
                    )
                };
                let mut figure = share(self.within_limit);
                // Answers without an RTT may have been in time.
                let at_best = share(self.within_limit + self.untimed);
                figure.met.take_if(|met| Some(*met) != at_best.met);
                figures.push(figure.over(protocol));
            }
            ServiceLimits::Rssac047(limits) => {
                let available = Figure::percent(
                    Measure::AvailabilityPercent,
                    self.answered,
                    self.queries,
                    limits.availability_percent,
                );
                figures.extend([available, by_rtts].map(|figure| figure.over(protocol)));
            }
        }
        Queries {
            queries: self.queries,
            answered: self.answered,
            within_limit: self.within_limit,
            median_ms,
        }
    }
}

impl AddressSummary {
    pub(super) fn append(&mut self, later: Self) {
        self.name = later.name.or(self.name.take());
        self.provider = later.provider.or(self.provider.take());
        self.vantage_points.append(&later.vantage_points);
        self.intervals.append(&later.intervals);
        incident::append(&mut self.incidents, later.incidents);
        self.udp.append(&later.udp);
        self.tcp.append(&later.tcp);
        self.delays_in_seconds.append(&later.delays_in_seconds);
        self.nodes = blame::add_up(self.nodes.drain(..).chain(later.nodes));
        self.lacks_handshake |= later.lacks_handshake;
        self.has_identifier_only |= later.has_identifier_only;
        self.has_serial |= later.has_serial;
    }

    pub(super) fn conclude(&self, address: IpAddr, method: &Method) -> AddressLevels {
        let minutes = method.period.minutes();
        let downtime_minutes = incident::downtime(&self.incidents);
        let unmeasured_minutes = minutes - self.vantage_points.count();
        let mut figures = Vec::new();
        if let ServiceLimits::Icann(limits) = method.limits {
            let allowance = method.allowance(limits.address_downtime_minutes);
            figures.push(Figure::downtime(
                downtime_minutes,
                unmeasured_minutes,
                minutes,
                allowance,
            ));
        }
        let udp = self.udp.conclude(Transport::Udp, method, &mut figures);
        let tcp = self.tcp.conclude(Transport::Tcp, method, &mut figures);
        figures
            .iter_mut()
            .for_each(|figure| figure.allow_for_gaps(unmeasured_minutes, minutes));
        figures.extend(update_figure(&self.delays_in_seconds, &method.limits));
        AddressLevels {
            address,
            name: self.name.clone(),
            provider: self.provider.clone(),
            downtime_minutes,
            unmeasured_minutes,
            met: all_met(figures.iter().map(|figure| figure.met)),
            udp,
            tcp,
            figures,
            longest_update_seconds: self.delays_in_seconds.max(),
            nodes: self.nodes.clone(),
        }
    }
}

/// A period without a new serial has no figure.
fn update_figure(delays: &Distribution, limits: &ServiceLimits) -> Option<Figure> {
    let figure = match limits {
        ServiceLimits::Icann(limits) => Figure::percent(
            Measure::UpdatesInTimePercent,
            delays.count_if(|seconds| f64::from(seconds) <= 60.0 * limits.update_minutes),
            delays.count(),
            limits.within_limit_percent,
        ),
        ServiceLimits::Rssac047(limits) => Figure::median_update(delays, limits.update_minutes),
    };
    (figure.measurements > 0).then_some(figure)
}
