//! Times over UDP beside times over TCP: a section of `traffic latency`, or all of it.

use serde_json::{Value, json};

use crate::model::{Quantiles, plural};
use crate::render::chart::Titles;
use crate::render::chart::distributions::{self, Curve};
use crate::render::page::percent;
use crate::render::{Cell, Medium, Page, Part, Report, Table};
use crate::traffic::transport::{AGREEMENT, Transports};

const KEYS: [&str; 4] = ["udp_median_ms", "tcp_median_ms", "udp_p90_ms", "tcp_p90_ms"];
const NAMES: [&str; 4] = [
    "UDP median",
    "TCP median",
    "UDP 90th percentile",
    "TCP 90th percentile",
];

/// Each probe's value for each of the keys.
fn values(one: &Transports) -> [Vec<f64>; 4] {
    [0, 1, 2, 3].map(|key| {
        one.probes
            .iter()
            .map(|(_, times)| {
                if key < 2 {
                    times[key].median
                } else {
                    times[key - 2].p90
                }
            })
            .collect()
    })
}

fn medians(one: &Transports) -> [Option<f64>; 4] {
    values(one).map(|values| Some(Quantiles::of(values)?.median))
}

pub(super) fn json(all: &[Transports]) -> Value {
    let service = |one: &Transports| {
        let mut object = json!({"address": one.service, "vantage_points": one.probes.len(), "udp_queries": one.queries[0], "tcp_queries": one.queries[1], "agreement": one.agreement()});
        KEYS.into_iter()
            .zip(medians(one))
            .for_each(|(key, value)| object[key] = json!(value));
        object
    };
    all.iter().map(service).collect()
}

fn rows(all: &[Transports]) -> impl Iterator<Item = Vec<Cell>> {
    all.iter().map(|one| {
        [
            Cell::text(one.service),
            Cell::count(one.probes.len()),
            Cell::share(Some(one.agreement())),
        ]
        .into_iter()
        .chain(medians(one).map(|ms| Cell::number(ms, 1)))
        .collect()
    })
}

pub(super) fn parts(all: &[Transports]) -> Vec<Part> {
    let mut parts = Part::section(
        "UDP beside TCP, from Atlas",
        &[&["service", "vantage points", "agree"][..], &NAMES].concat(),
        rows(all),
    );
    if !all.is_empty() {
        parts.push(Part::Text(format!(
            "Each time is the median over the vantage points, in milliseconds. Times over TCP are halved, since they hold the handshake too. A vantage point agrees if its two medians are within {} ms or {}.",
            AGREEMENT.0,
            percent(Some(AGREEMENT.1))
        )));
    }
    for one in all {
        let curves = Vec::from_iter(
            NAMES
                .into_iter()
                .zip(values(one))
                .map(|(name, values)| Curve::plain(name, values)),
        );
        let titles = Titles {
            caption: &format!("The vantage points' times to {}.", one.service),
            x: "round-trip time (ms)",
            y: "vantage points (%)",
        };
        parts.push(Part::Drawing(distributions::draw(&titles, &curves)));
    }
    parts
}

/// It has at least one service.
pub(crate) struct TransportReport(pub(crate) Vec<Transports>);

impl Report for TransportReport {
    fn json(&self) -> Value {
        json!({"udp_and_tcp": json(&self.0)})
    }

    fn rows(&self) -> Table {
        Table::new(
            &[&["address", "vantage_points", "agreement"][..], &KEYS].concat(),
            rows(&self.0),
        )
    }

    fn page(&self, _: Medium) -> Page {
        let first = &self.0[0];
        let headline = format!(
            "For {} of {}, TCP gives the same round-trip time to {} as UDP.",
            percent(Some(first.agreement())),
            plural(first.probes.len(), "vantage point"),
            first.service
        );
        Page {
            title: "UDP beside TCP".to_owned(),
            headline,
            parts: parts(&self.0),
        }
    }
}
