//! What `traffic watch` serves, in Prometheus's text format.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::model::{Family, Quantiles};
use crate::render::prometheus::{Line, labels, write_metric};
use crate::traffic::alarm::{AlarmLimits, AlertKind, Detector, Scope};
use crate::traffic::histogram::{BUCKETS_MS, Histogram};

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct NodeState {
    /// For each family.
    #[serde(rename = "alarms")]
    pub(crate) histograms: [Histogram; 2],
    /// The time of the newest packet, in seconds since 1970.
    pub(crate) last_packet: u32,
    pub(crate) captures: u64,
    pub(crate) failed_captures: u64,
}

pub(crate) fn render(
    nodes: &BTreeMap<String, NodeState>,
    detector: &Detector,
    limits: &AlarmLimits,
    undelivered: usize,
    unreadable: usize,
) -> String {
    let mut text = String::new();

    let mut metric = |name: &str, kind: &str, help: &str, lines: Vec<Line>| {
        write_metric(&mut text, name, kind, help, lines)
    };
    let series = || {
        nodes.iter().flat_map(|(name, node)| {
            Family::ALL
                .map(Family::key)
                .into_iter()
                .zip(&node.histograms)
                .map(move |(family, figures)| {
                    (labels(&[("node", name), ("family", family)]), figures)
                })
        })
    };
    let each = |value: &dyn Fn(&Histogram) -> Option<f64>| {
        Vec::from_iter(
            series().filter_map(|(labels, figures)| Some(Line::new(labels, value(figures)?))),
        )
    };
    let per_node = |value: fn(&NodeState) -> f64| {
        Vec::from_iter(
            nodes
                .iter()
                .map(|(name, node)| Line::new(labels(&[("node", name)]), value(node))),
        )
    };

    let mut histogram = Vec::new();
    for (labels, figures) in series() {
        let mut count = 0.0;
        for (end, samples) in BUCKETS_MS
            .iter()
            .map(|ms| (ms / 1000.0).to_string())
            .chain(["+Inf".to_owned()])
            .zip(figures.buckets)
        {
            count += samples as f64;
            histogram.push(Line::with_suffix(
                "_bucket",
                format!("{labels},le=\"{end}\""),
                count,
            ));
        }
        histogram.extend([
            Line::with_suffix("_sum", labels.clone(), figures.sum_ms / 1000.0),
            Line::with_suffix("_count", labels, count),
        ]);
    }
    metric(
        "rtt_seconds",
        "histogram",
        "The RTTs of TCP handshakes.",
        histogram,
    );
    let parts: [fn(Quantiles) -> f64; 3] =
        [|times| times.p25, |times| times.median, |times| times.p75];
    for (name, part) in ["p25", "median", "p75"].into_iter().zip(parts) {
        metric(
            &format!("rtt_{name}_seconds"),
            "gauge",
            &format!(
                "The {name} of the RTTs in the latest window, if that window has enough samples."
            ),
            each(&|figures| Some(part(figures.window_quantiles(limits)?) / 1000.0)),
        );
    }
    metric(
        "window_samples",
        "gauge",
        "Handshakes in the latest window.",
        each(&|figures| Some(figures.window_samples() as f64)),
    );
    metric(
        "queries_total",
        "counter",
        "Queries over UDP and TCP.",
        each(&|figures| Some(figures.queries as f64)),
    );
    let mut medians = Vec::new();
    let mut baselines = Vec::new();
    let mut alerts = Vec::new();
    for (scope, families) in detector.all_series() {
        let (label, whose) = match scope {
            Scope::Node(node) => ("node", detector.node_name(node).to_owned()),
            Scope::Service => ("scope", "service".to_owned()),
            Scope::As(asn) => ("scope", asn.to_string()),
        };
        for (family, series) in Family::ALL.iter().zip(families) {
            let labels = labels(&[(label, &whose), ("family", family.key())]);
            let seconds = |ms: f64| Line::new(labels.clone(), ms / 1000.0);
            medians.extend(series.median_ms.map(seconds));
            baselines.extend(series.baseline_ms().map(seconds));
            alerts.extend(AlertKind::ALL.map(|kind| {
                let labels = format!("{labels},kind=\"{}\"", kind.name());
                Line::new(labels, f64::from(u8::from(series.is_firing(kind))))
            }));
        }
    }
    metric(
        "rtt_clients_median_seconds",
        "gauge",
        "The median RTT that alerts use, in which each host counts once.",
        medians,
    );
    metric(
        "rtt_baseline_seconds",
        "gauge",
        "The median RTT that alerts use, in earlier windows that were healthy.",
        baselines,
    );
    metric("alert", "gauge", "1 while an alert is firing.", alerts);
    metric(
        "unreadable_paths",
        "gauge",
        "Folders and files that cannot be listed now.",
        vec![Line::new(String::new(), unreadable as f64)],
    );
    metric(
        "last_packet_timestamp_seconds",
        "gauge",
        "The time of the newest packet that was read.",
        per_node(|node| node.last_packet.into()),
    );
    metric(
        "captures_total",
        "counter",
        "Captures that were read.",
        per_node(|node| node.captures as f64),
    );
    metric(
        "failed_captures_total",
        "counter",
        "Files that could not be read.",
        per_node(|node| node.failed_captures as f64),
    );
    metric(
        "undelivered_alerts",
        "gauge",
        "Alerts that have not been delivered to the webhook yet.",
        vec![Line::new(String::new(), undelivered as f64)],
    );
    text
}
