//! Times over UDP beside times over TCP: a section of `traffic latency`, or all of it.

use serde_json::{Value, json};

use crate::model::{Quantiles, plural};
use crate::render::chart::Titles;
use crate::render::chart::distributions::{self, Curve};
use crate::render::page::percent;
use crate::render::{Cell, Medium, Page, Part, Report, Table};
use crate::traffic::transport::{AGREEMENT_MS, AGREEMENT_SHARE, PairedTimes, TransportComparison};

const KEYS: [&str; 4] = ["udp_median_ms", "tcp_median_ms", "udp_p90_ms", "tcp_p90_ms"];
const NAMES: [&str; 4] = [
    "UDP median",
    "TCP median",
    "UDP 90th percentile",
    "TCP 90th percentile",
];

/// For each of [`KEYS`], the value of each vantage point.
fn values(one: &TransportComparison) -> [Vec<f64>; 4] {
    let figures: [fn(&PairedTimes) -> f64; 4] = [
        |times| times.udp.median,
        |times| times.tcp.median,
        |times| times.udp.p90,
        |times| times.tcp.p90,
    ];
    figures.map(|figure| one.vantage_points.iter().map(figure).collect())
}

fn medians(one: &TransportComparison) -> [Option<f64>; 4] {
    values(one).map(|values| Some(Quantiles::of(values)?.median))
}

pub(super) fn json(all: &[TransportComparison]) -> Value {
    let service = |one: &TransportComparison| {
        let mut object = json!({
            "address": one.service,
            "vantage_points": one.vantage_points.len(),
            "udp_queries": one.udp_queries,
            "tcp_queries": one.tcp_queries,
            "agreement": one.agreement(),
        });
        KEYS.into_iter()
            .zip(medians(one))
            .for_each(|(key, value)| object[key] = json!(value));
        object
    };
    all.iter().map(service).collect()
}

fn rows(all: &[TransportComparison]) -> impl Iterator<Item = Vec<Cell>> {
    all.iter().map(|one| {
        [
            Cell::text(one.service),
            Cell::count(one.vantage_points.len()),
            Cell::share(Some(one.agreement())),
        ]
        .into_iter()
        .chain(medians(one).map(|ms| Cell::number(ms, 1)))
        .collect()
    })
}

pub(super) fn parts(all: &[TransportComparison]) -> Vec<Part> {
    let mut parts = Part::section(
        "RTTs over UDP and TCP, from Atlas",
        &[&["service", "vantage points", "agree"][..], &NAMES].concat(),
        rows(all),
    );
    if !all.is_empty() {
        parts.push(Part::Text(format!(
            "Each RTT is the median over the vantage points, in milliseconds. Response times over \
             TCP are halved, because they include the handshake. A vantage point agrees if its \
             two medians are within {} ms or {}.",
            AGREEMENT_MS,
            percent(Some(AGREEMENT_SHARE))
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
            caption: &format!("The vantage points' RTTs to {}.", one.service),
            x: "RTT (ms)",
            y: "vantage points (%)",
        };
        parts.push(Part::Drawing(distributions::draw(&titles, &curves)));
    }
    parts
}

/// It has at least one service.
pub(crate) struct TransportReport(pub(crate) Vec<TransportComparison>);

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
            "For {} of {}, TCP gives the same RTT to {} as UDP.",
            percent(Some(first.agreement())),
            plural(first.vantage_points.len(), "vantage point"),
            first.service
        );
        Page {
            title: "RTTs over UDP and TCP".to_owned(),
            headline,
            parts: parts(&self.0),
        }
    }
}
