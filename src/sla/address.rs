//! The service levels of one address.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::ops::Range;

use serde::Serialize;

use super::blame::{Blame, NodeNames};
use super::figure::{Figure, Measure, all_met};
use super::method::{Method, during};
use super::timeline::{self, Votes};
use super::updates::Updates;
use crate::discovery::Knowledge;
use crate::model::{
    Observations, Rtt, ServiceLimits, Target, Test, TestLog, Time, Transport, VantagePoint, median,
};

/// An address, and its tests.
pub(super) struct Subject<'l> {
    pub(super) address: IpAddr,
    pub(super) name: Option<String>,
    pub(super) provider: Option<String>,
    pub(super) zones: BTreeSet<String>,
    /// The numbers of the zones that its tests name.
    zone_numbers: BTreeSet<u16>,
    /// Sorted by vantage point.
    pub(super) series: Vec<(&'l VantagePoint, &'l [Test])>,
}

impl<'l> Subject<'l> {
    pub(super) fn tests(&self) -> Vec<&'l [Test]> {
        self.series.iter().map(|(_, tests)| *tests).collect()
    }

    pub(super) fn tests_during(&self, times: Range<Time>) -> impl Iterator<Item = &'l Test> {
        self.series
            .iter()
            .flat_map(move |(_, tests)| during(tests, &times))
    }
}

/// The addresses that were tested or are listed. The list's word counts for more than the input's.
pub(super) fn subjects<'l>(
    log: &'l TestLog,
    described: &Observations,
    targets: &[Target],
    knowledge: &Knowledge<'_>,
) -> Vec<Subject<'l>> {
    let mut listed = BTreeMap::<IpAddr, Vec<&Target>>::from_iter(
        log.tests.keys().map(|&address| (address, Vec::new())),
    );
    for target in targets {
        if let Some(address) = target.endpoint.address() {
            listed.entry(address).or_default().push(target);
        }
    }
    let subject = |(address, targets): (IpAddr, Vec<&Target>)| {
        let by_point = log.tests.get(&address).into_iter().flatten();
        let mut series: Vec<_> = by_point.map(|(point, tests)| (point, &tests[..])).collect();
        series.sort_unstable_by_key(|(point, _)| *point);
        let runs = series
            .iter()
            .flat_map(|(_, tests)| tests.chunk_by(|a, b| a.zone == b.zone));
        let zone_numbers: BTreeSet<u16> = runs.map(|run| run[0].zone).collect();
        let answered = zone_numbers
            .iter()
            .filter_map(|&zone| log.zones.get(zone.into()))
            .map(|zone| zone.to_string());
        let unanswered = described
            .unanswered_zones
            .iter()
            .filter(|(other, _)| *other == address)
            .map(|(_, zone)| zone.clone());
        let of_targets = targets
            .iter()
            .flat_map(|target| target.zones.iter().cloned());
        Subject {
            address,
            name: targets
                .iter()
                .find_map(|target| target.names.first())
                .or(described.names.get(&address))
                .map(|name| name.trim_end_matches('.').to_lowercase()),
            provider: targets
                .iter()
                .find_map(|target| target.provider.as_ref())
                .or(described.providers.get(&address))
                .cloned(),
            zones: of_targets.chain(answered).chain(unanswered).collect(),
            zone_numbers,
            series,
        }
    };
    listed
        .into_iter()
        .filter(|(address, _)| knowledge.includes(address))
        .map(subject)
        .collect()
}

#[derive(Default, Serialize)]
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
    /// The queries that were unanswered or over the limit, by node.
    pub(crate) nodes: Vec<Blame>,
}

/// A stretch of downtime, of a zone or of an address.
#[derive(Serialize)]
pub(crate) struct Incident {
    pub(crate) zone: Option<String>,
    /// For a zone, those of its addresses that failed most of their queries.
    pub(crate) addresses: Vec<IpAddr>,
    pub(crate) start: Time,
    pub(crate) stop: Time,
    pub(crate) minutes: usize,
    /// The unanswered queries, by node.
    pub(crate) nodes: Vec<Blame>,
}

pub(super) struct Assessed {
    pub(super) levels: AddressLevels,
    pub(super) incidents: Vec<Incident>,
    pub(super) nodes: NodeNames,
    /// The usual minutes between a vantage point's tests.
    pub(super) interval: usize,
    /// The usual number of vantage points with a result, in the measured minutes.
    pub(super) vantage_points: Option<u32>,
    pub(super) is_measured: Vec<bool>,
}

pub(super) fn assess(
    subject: &Subject<'_>,
    method: &Method,
    updates: &Updates,
    nodes: NodeNames,
) -> Assessed {
    let (period, tests) = (method.period, subject.tests());
    let interval = timeline::usual_interval(&tests).max(method.interval());
    let mut votes = Votes::new(period.minutes());
    for own in &tests {
        votes.add(timeline::results(own, |_| true, interval, method));
    }
    let unanswered = |test: &Test| method.unanswered(test);
    let incident = |minutes: &Range<usize>| {
        let times = period.times_of(minutes);
        Incident {
            zone: None,
            addresses: vec![subject.address],
            start: times.start,
            stop: times.end,
            minutes: minutes.len(),
            nodes: nodes.blame(&subject.series, &times, unanswered),
        }
    };
    let incidents: Vec<Incident> = votes.outages().iter().map(incident).collect();
    let downtime_minutes = incidents.iter().map(|incident| incident.minutes).sum();
    let mut figures = Vec::new();
    if let ServiceLimits::Icann(limits) = method.limits {
        let allowance = method.allowance(limits.address_downtime_minutes);
        figures.push(Figure::downtime(
            downtime_minutes,
            votes.unmeasured(),
            period.minutes(),
            allowance,
        ));
    }
    let [udp, tcp] = [Transport::Udp, Transport::Tcp]
        .map(|protocol| queries(subject, protocol, method, &mut figures));
    let delays = |limit| {
        let of_zone = |&zone: &u16| updates.delays(subject.address, &tests, zone, limit, method);
        subject.zone_numbers.iter().flat_map(of_zone).collect()
    };
    figures.extend(update_figure(delays, &method.limits));
    let missed = |test: &Test| {
        if test.rtt.is_some() {
            usize::from(test.queries) - method.within_limit(test)
        } else {
            unanswered(test)
        }
    };
    Assessed {
        levels: AddressLevels {
            address: subject.address,
            name: subject.name.clone(),
            provider: subject.provider.clone(),
            downtime_minutes,
            unmeasured_minutes: votes.unmeasured(),
            met: all_met(figures.iter().map(|figure| figure.met)),
            udp,
            tcp,
            figures,
            nodes: nodes.blame(&subject.series, &period.times(), missed),
        },
        incidents,
        nodes,
        interval,
        vantage_points: median(votes.voters().filter(|&count| count > 0)),
        is_measured: votes.voters().map(|count| count > 0).collect(),
    }
}

/// Counts the queries over one protocol, and adds their figures.
fn queries(
    subject: &Subject<'_>,
    protocol: Transport,
    method: &Method,
    figures: &mut Vec<Figure>,
) -> Queries {
    let mut counts = Queries::default();
    let (mut rtts, mut untimed) = (Vec::new(), 0);
    for test in subject
        .tests_during(method.period.times())
        .filter(|test| test.protocol == protocol)
    {
        let answered = method.answered(test);
        counts.queries += usize::from(test.queries);
        counts.answered += answered;
        counts.within_limit += method.within_limit(test);
        match test.rtt {
            Some(rtt) => rtts.extend((answered > 0).then_some(rtt)),
            None => untimed += answered,
        }
    }
    let by_rtts = Figure::median(
        Measure::MedianMs,
        rtts,
        Rtt::ms,
        method.rtt_limit_ms(protocol),
    );
    counts.median_ms = by_rtts.value;
    match method.limits {
        ServiceLimits::Icann(limits) => {
            let share = |part| {
                Figure::percent(
                    Measure::WithinLimitPercent,
                    part,
                    counts.queries,
                    limits.within_limit_percent,
                )
            };
            let mut figure = share(counts.within_limit);
            // Answers without an RTT may have been in time.
            figure
                .met
                .take_if(|met| Some(*met) != share(counts.within_limit + untimed).met);
            figures.push(figure.over(protocol));
        }
        ServiceLimits::Rssac047(limits) => {
            let available = Figure::percent(
                Measure::AvailabilityPercent,
                counts.answered,
                counts.queries,
                limits.availability_percent,
            );
            figures.extend([available, by_rtts].map(|figure| figure.over(protocol)));
        }
    }
    counts
}

/// `delays` takes the limit in minutes. A period without a new serial has no figure.
fn update_figure(delays: impl Fn(f64) -> Vec<u32>, limits: &ServiceLimits) -> Option<Figure> {
    let figure = match limits {
        ServiceLimits::Icann(limits) => {
            let delays = delays(limits.update_minutes);
            let in_time = delays
                .iter()
                .filter(|&&delay| f64::from(delay) <= 60.0 * limits.update_minutes);
            Figure::percent(
                Measure::UpdatesInTimePercent,
                in_time.count(),
                delays.len(),
                limits.within_limit_percent,
            )
        }
        ServiceLimits::Rssac047(limits) => {
            Figure::median_update(delays(limits.update_minutes), limits.update_minutes)
        }
    };
    (figure.measurements > 0).then_some(figure)
}
