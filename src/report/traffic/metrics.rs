//! What `traffic watch` serves, in Prometheus's text format.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::model::{Family, Quantiles};
use crate::render::prometheus::{Line, labels, write_metric};
use crate::traffic::alarm::{Alarm, AlarmLimits, AlertKind, BUCKETS_MS};

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct NodeState {
    /// For each family.
    pub(crate) alarms: [Alarm; 2],
    /// The time of the newest packet, in seconds since 1970.
    pub(crate) last_packet: u32,
    pub(crate) captures: u64,
    pub(crate) failed_captures: u64,
}

pub(crate) fn render(
    nodes: &BTreeMap<String, NodeState>,
    limits: &AlarmLimits,
    undelivered: usize,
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
                .zip(&node.alarms)
                .map(move |(family, alarm)| (labels(&[("node", name), ("family", family)]), alarm))
        })
    };
    let each = |value: &dyn Fn(&Alarm) -> Option<f64>| {
        Vec::from_iter(
            series().filter_map(|(labels, alarm)| Some(Line::new(labels, value(alarm)?))),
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
    for (labels, alarm) in series() {
        let mut count = 0.0;
        for (end, samples) in BUCKETS_MS
            .iter()
            .map(|ms| (ms / 1000.0).to_string())
            .chain(["+Inf".to_owned()])
            .zip(alarm.buckets)
        {
            count += samples as f64;
            histogram.push(Line::with_suffix(
                "_bucket",
                format!("{labels},le=\"{end}\""),
                count,
            ));
        }
        histogram.extend([
            Line::with_suffix("_sum", labels.clone(), alarm.sum_ms / 1000.0),
            Line::with_suffix("_count", labels, count),
        ]);
    }
    metric(
        "rtt_seconds",
        "histogram",
        "Round-trip times of TCP handshakes.",
        histogram,
    );
    let parts: [fn(Quantiles) -> f64; 3] =
        [|times| times.p25, |times| times.median, |times| times.p75];
    for (name, part) in ["p25", "median", "p75"].into_iter().zip(parts) {
        metric(
            &format!("rtt_{name}_seconds"),
            "gauge",
            "Of the latest window, if it has enough samples.",
            each(&|alarm| Some(part(alarm.times(limits)?) / 1000.0)),
        );
    }
    metric(
        "rtt_baseline_seconds",
        "gauge",
        "The median of earlier, healthy windows.",
        each(&|alarm| Some(alarm.baseline_ms()? / 1000.0)),
    );
    metric(
        "window_samples",
        "gauge",
        "Handshakes in the latest window.",
        each(&|alarm| Some(alarm.samples() as f64)),
    );
    metric(
        "queries_total",
        "counter",
        "Queries over UDP and TCP.",
        each(&|alarm| Some(alarm.queries as f64)),
    );
    let alerts = series().flat_map(|(labels, alarm)| {
        AlertKind::ALL.map(|kind| {
            let labels = format!("{labels},kind=\"{}\"", kind.name());
            Line::new(labels, f64::from(u8::from(alarm.is_firing(kind))))
        })
    });
    metric(
        "alert",
        "gauge",
        "1 while an alert is firing.",
        alerts.collect(),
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
        "Alerts that the webhook has not taken yet.",
        vec![Line::new(String::new(), undelivered as f64)],
    );
    text
}
