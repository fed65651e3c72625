//! Availability, RTT and publication delay over a period, beside the thresholds of RSSAC047.

use std::collections::BTreeMap;
use std::net::IpAddr;

use serde::Serialize;

use super::status::{ServiceHistory, ServiceRun, WatchStatus};
use crate::model::{Serial, Spread, Time, ratio};
use crate::render::{Cell, Part};

const AVAILABILITY: f64 = 0.96;
const RTT_MS: f64 = 250.0;
const PUBLICATION_SECONDS: f64 = 65.0 * 60.0;

const DIFFERENCES: &str = "RSSAC047 asks each root letter for 96% availability, a median RTT of \
    250 ms over UDP, and a median publication delay of 65 minutes. These figures are not an \
    RSSAC047 measurement. RSSAC047 sends single queries every five minutes with a timeout of 4 s, \
    and assesses UDP and TCP separately. Here a vantage point counts as answered if any query of a \
    run was answered, the RTT is the median of the runs' medians, and a delay is only as precise \
    as the interval between runs.";

#[derive(Serialize)]
pub(super) struct ServiceLevels<'a> {
    watch: &'a str,
    address: IpAddr,
    runs: usize,
    availability: Option<f64>,
    median_rtt_ms: Option<f64>,
    /// From a serial's first sight anywhere until a node has it, over all nodes and serials.
    median_publication_seconds: Option<f64>,
    longest_publication_seconds: Option<f64>,
}

/// When the service first served each serial.
fn first_sights(watch: &WatchStatus, service: &ServiceHistory) -> BTreeMap<Serial, Time> {
    let mut sights = BTreeMap::new();
    for run in service.nodes.iter().flat_map(|node| &node.runs) {
        if let Some(serial) = run.serial {
            let time = watch.runs[watch.position_of(run.run)].time;
            sights
                .entry(serial)
                .and_modify(|first: &mut Time| *first = time.min(*first))
                .or_insert(time);
        }
    }
    sights
}

/// A node that has not caught up counts with its delay so far. One that was away when a serial came does not count.
fn publication_delays(
    watch: &WatchStatus,
    service: &ServiceHistory,
    published: &BTreeMap<Serial, Time>,
) -> Vec<f64> {
    let mut delays = Vec::new();
    for node in &service.nodes {
        let served = node
            .runs
            .iter()
            .filter_map(|run| Some((watch.runs[watch.position_of(run.run)].time, run.serial?)));
        let served = Vec::from_iter(served);
        for (&serial, &since) in published {
            let (before, after) =
                served.split_at(served.partition_point(|&(time, _)| time < since));
            let was_behind = before.last().is_some_and(|(_, own)| own.precedes(serial));
            if was_behind && after.first().is_some_and(|&(time, _)| time == since) {
                let caught_up = after
                    .iter()
                    .find(|(_, own)| !own.precedes(serial))
                    .or(after.last());
                delays.extend(caught_up.map(|(time, _)| f64::from(time.seconds_from(since))));
            }
        }
    }
    delays
}

pub(super) fn of(watch: &WatchStatus) -> Vec<ServiceLevels<'_>> {
    let sights = Vec::from_iter(
        watch
            .services
            .values()
            .map(|service| first_sights(watch, service)),
    );
    let mut all = Vec::new();
    for ((&address, service), own) in watch.services.iter().zip(&sights) {
        // Addresses that share a serial are fed from one source. Another provider counts by itself.
        let related = sights
            .iter()
            .filter(|other| other.keys().any(|serial| own.contains_key(serial)));
        let mut published = own.clone();
        for (&serial, &time) in related.flatten() {
            published
                .entry(serial)
                .and_modify(|first| *first = time.min(*first))
                .or_insert(time);
        }
        let delays = Spread::of(publication_delays(watch, service, &published));
        let sum = |count: fn(&ServiceRun) -> u32| {
            service.runs.iter().map(|run| f64::from(count(run))).sum()
        };
        let rtts = Spread::of(
            service
                .runs
                .iter()
                .filter_map(|run| run.median_rtt_ms)
                .collect(),
        );
        all.push(ServiceLevels {
            watch: &watch.name,
            address,
            runs: service.runs.len(),
            availability: ratio(sum(|run| run.answered), sum(|run| run.asked)),
            median_rtt_ms: rtts.map(|rtts| rtts.median),
            median_publication_seconds: delays.map(|delays| delays.median),
            longest_publication_seconds: delays.map(|delays| delays.max),
        });
    }
    all
}

pub(super) fn section(levels: &[ServiceLevels<'_>]) -> Vec<Part> {
    let row = |service: &ServiceLevels<'_>| {
        let verdicts = [
            (
                "availability",
                service.availability.map(|share| share >= AVAILABILITY),
            ),
            ("RTT", service.median_rtt_ms.map(|rtt| rtt <= RTT_MS)),
            (
                "publication delay",
                service
                    .median_publication_seconds
                    .map(|delay| delay <= PUBLICATION_SECONDS),
            ),
        ];
        let words = verdicts.iter().filter_map(|(what, is_met)| match is_met {
            Some(true) => None,
            Some(false) => Some(format!("{what} MISSED")),
            None => Some(format!("{what} not measured")),
        });
        let words = Vec::from_iter(words);
        let minutes = |seconds: Option<f64>| Cell::number(seconds.map(|seconds| seconds / 60.0), 0);
        vec![
            Cell::text(service.address),
            Cell::text(service.watch),
            Cell::count(service.runs),
            Cell::fine_share(service.availability),
            Cell::number(service.median_rtt_ms, 1),
            minutes(service.median_publication_seconds),
            minutes(service.longest_publication_seconds),
            if words.is_empty() {
                Cell::text("all met")
            } else {
                Cell::list(words)
            },
        ]
    };
    let columns = [
        "service",
        "watch",
        "runs",
        "available (96%)",
        "median RTT (250 ms)",
        "median delay (65 min)",
        "longest delay (min)",
        "thresholds",
    ];
    let mut parts = Part::section(
        "Service levels, compared with RSSAC047's thresholds",
        &columns,
        levels.iter().map(row),
    );
    parts.extend((!parts.is_empty()).then(|| Part::Text(DIFFERENCES.to_owned())));
    parts
}
