//! The monitor's table of service levels. Its figures are those of `sla --standard rssac047`.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use serde::Serialize;

use super::place::Place;
use super::view::{Subject, View};
use crate::model::{Transport, ratio};
use crate::render::{Cell, Part, Tone};
use crate::report::sla::{verdict, with_unit};
use crate::sla::{AddressLevels, Figure, Measure, ServiceLevels};

const COLUMNS: [(&str, Measure, Option<Transport>); 5] = [
    (
        "available, UDP",
        Measure::AvailabilityPercent,
        Some(Transport::Udp),
    ),
    (
        "available, TCP",
        Measure::AvailabilityPercent,
        Some(Transport::Tcp),
    ),
    ("median RTT, UDP", Measure::MedianMs, Some(Transport::Udp)),
    ("median RTT, TCP", Measure::MedianMs, Some(Transport::Tcp)),
    ("time to publish", Measure::MedianUpdateMinutes, None),
];

#[derive(Serialize)]
pub(super) struct Row<'a> {
    watch: &'a str,
    address: IpAddr,
    runs: usize,
    /// Over the protocol that did worse.
    availability: Option<f64>,
    /// Over UDP, unless only TCP was answered.
    median_rtt_ms: Option<f64>,
    median_publication_seconds: Option<f64>,
    longest_publication_seconds: Option<f64>,
    unmeasured_minutes: usize,
    met: Option<bool>,
}

pub(super) fn of_address(levels: &ServiceLevels, address: IpAddr) -> Option<&AddressLevels> {
    let index = levels
        .addresses
        .binary_search_by_key(&address, |one| one.address);
    index.ok().map(|index| &levels.addresses[index])
}

fn figure(
    levels: &AddressLevels,
    measure: Measure,
    protocol: Option<Transport>,
) -> Option<&Figure> {
    let mut figures = levels.figures.iter();
    figures.find(|one| (one.measure, one.protocol) == (measure, protocol))
}

pub(super) fn data<'a>(levels: &ServiceLevels, places: &[Place<'a>]) -> Vec<Row<'a>> {
    let row = |place: &Place<'a>| {
        let own = of_address(levels, place.address)?;
        let shares = [&own.udp, &own.tcp].map(|one| ratio(one.answered as f64, one.queries as f64));
        let median_minutes =
            figure(own, Measure::MedianUpdateMinutes, None).and_then(|one| one.value);
        // An update is followed only for some hours past its day, and a node's lag for as long as it lasts.
        let spells = place.service.nodes.iter().flat_map(|node| &node.spells);
        let longest_lag = spells
            .map(|spell| spell.lag_seconds)
            .max()
            .filter(|&lag| lag > 0);
        Some(Row {
            watch: &place.watch.name,
            address: place.address,
            runs: place.service.runs,
            availability: shares.into_iter().flatten().reduce(f64::min),
            median_rtt_ms: own.udp.median_ms.or(own.tcp.median_ms),
            median_publication_seconds: median_minutes.map(|minutes| (60.0 * minutes).round()),
            longest_publication_seconds: own.longest_update_seconds.max(longest_lag).map(f64::from),
            unmeasured_minutes: own.unmeasured_minutes,
            met: own.met,
        })
    };
    places.iter().filter_map(row).collect()
}

fn figure_cell(figure: Option<&Figure>) -> Cell {
    match figure.and_then(|figure| Some((figure, figure.value?))) {
        None => Cell::Empty,
        Some((figure, value)) if figure.met == Some(false) => {
            Cell::state(with_unit(figure.measure, value), Tone::Critical)
        }
        Some((figure, value)) => Cell::Number(value, with_unit(figure.measure, value)),
    }
}

pub(super) fn section(
    levels: &Result<Arc<ServiceLevels>, String>,
    places: &[Place<'_>],
    site: Option<&View>,
) -> Vec<Part> {
    let levels = match levels {
        Ok(levels) => levels,
        Err(cause) => {
            return vec![Part::Text(format!(
                "The service levels cannot be worked out: {cause}"
            ))];
        }
    };
    let addresses = BTreeSet::from_iter(places.iter().map(|place| place.address));
    let row = |own: &AddressLevels| {
        let link = site.map(|view| view.link_to(Subject::Address(own.address)));
        let figures =
            COLUMNS.map(|(_, measure, protocol)| figure_cell(figure(own, measure, protocol)));
        let first = [Cell::marked(own.address, None, link), verdict(own.met)];
        first
            .into_iter()
            .chain(figures)
            .chain([Cell::count(own.unmeasured_minutes)])
            .collect()
    };
    let columns = [
        &["service", "result"][..],
        &COLUMNS.map(|column| column.0),
        &["minutes not measured"],
    ]
    .concat();
    let rows = addresses
        .into_iter()
        .filter_map(|address| of_address(levels, address));
    let mut parts = Part::section("Service levels by RSSAC047", &columns, rows.map(row));
    let remark = format!(
        "From {} to {} UTC. A result stays open unless both UDP and TCP were tried. `anyscope sla` gives the limits, \
         the incidents, and where the measurements fall short of the standard.",
        levels.start.to_the_minute(),
        levels.stop.to_the_minute()
    );
    parts.extend((!parts.is_empty()).then_some(Part::Text(remark)));
    parts
}
