//! The last run of each watch, for Prometheus.

use std::collections::BTreeMap;

use super::status::{NodeRun, ServiceRun, StoredFinding, WatchStatus};
use crate::audit::{Kind, OverTransport, Served, Severity};
use crate::model::{Time, ratio};
use crate::render::page::clipped;
use crate::render::prometheus::{Line, labels, write_metric};

/// Names come from the network, so a server that invents them must not fill Prometheus. The nodes that
/// were seen first keep their series.
const MAX_NODES_OF_A_SERVICE: usize = 500;
const MAX_NAME_CHARS: usize = 100;

/// A gauge's name, its help text, and how to read it.
type Gauge<T> = (&'static str, &'static str, fn(&T, Time) -> Option<f64>);

const OF_A_WATCH: [Gauge<WatchStatus>; 4] = [
    (
        "last_run_timestamp_seconds",
        "When the last run was measured.",
        |watch, _| Some(watch.last_run.as_ref()?.time.0.into()),
    ),
    (
        "last_run_age_seconds",
        "The time since the last run was measured.",
        |watch, now| Some(now.0.saturating_sub(watch.last_run.as_ref()?.time.0).into()),
    ),
    (
        "run_interval_seconds",
        "How often a run is due.",
        |watch, _| watch.every.map(f64::from),
    ),
    (
        "checks_made_ratio",
        "The share of the last run's checks that could be made.",
        |watch, _| {
            let run = watch.last_run.as_ref()?;
            ratio(run.checks_made.into(), run.checks.into())
        },
    ),
];

const OF_A_SERVICE: [Gauge<ServiceRun>; 3] = [
    (
        "service_vantage_points",
        "The number of vantage points that queried the service.",
        |run, _| Some(run.asked.into()),
    ),
    (
        "service_reachability_ratio",
        "The share of the service's vantage points that got an answer.",
        |run, _| ratio(run.answered.into(), run.asked.into()),
    ),
    (
        "service_rtt_seconds",
        "The median RTT of the service's vantage points.",
        |run, _| Some(run.median_rtt_ms? / 1000.0),
    ),
];

const OF_A_NODE: [Gauge<NodeRun>; 6] = [
    (
        "node_reachability_ratio",
        "The share of the node's vantage points that got an answer.",
        |run, _| ratio(run.answered.into(), run.vantage_points.into()),
    ),
    (
        "node_rtt_seconds",
        "The median RTT of the node's vantage points.",
        |run, _| Some(run.median_rtt_ms? / 1000.0),
    ),
    (
        "node_serial",
        "The oldest serial that the node served.",
        |run, _| Some(run.serial?.0.into()),
    ),
    (
        "node_serial_lag_seconds",
        "How long a serial newer than the node's is known to have existed.",
        |run, _| run.serial.map(|_| run.lag_seconds.into()),
    ),
    (
        "node_signatures_left_seconds",
        "The time until the signatures on the node's SOA expire.",
        |run, now| Some(f64::from(run.signatures_expire?.0) - f64::from(now.0)),
    ),
    (
        "node_severity",
        "The node's most severe finding: 0 for none, 1 notice, 2 warning, 3 critical.",
        |run, _| {
            Some(
                run.worst
                    .map_or(0.0, |(severity, _)| f64::from(severity as u8 + 1)),
            )
        },
    ),
];

const OF_A_TRANSPORT: [Gauge<OverTransport>; 3] = [
    (
        "attempts",
        "The number of attempts in the last run.",
        |one, _| Some(one.attempts.into()),
    ),
    (
        "answered_ratio",
        "The share of the last run's attempts that were answered.",
        |one, _| one.answered_share(),
    ),
    (
        "query_rtt_seconds",
        "The median RTT of the last run's flows, without TCP's handshake.",
        |one, _| Some(one.median_rtt_ms?.ms() / 1000.0),
    ),
];

/// The series of one address or node, by their labels.
fn by_transport<'a>(
    own: &[(&str, &str)],
    served: &'a Served,
) -> [(String, Option<&'a OverTransport>); 2] {
    [("udp", &served.udp), ("tcp", &served.tcp)].map(|(name, one)| {
        (
            labels(&[own, &[("transport", name)]].concat()),
            (one.attempts > 0).then_some(one),
        )
    })
}

fn write_gauges<T>(
    text: &mut String,
    prefix: &str,
    gauges: &[Gauge<T>],
    series: &[(String, Option<&T>)],
    now: Time,
) {
    for (name, help, read) in gauges {
        let lines = series
            .iter()
            .filter_map(|(labels, item)| Some(Line::new(labels.clone(), read((*item)?, now)?)));
        write_metric(
            text,
            &format!("{prefix}{name}"),
            "gauge",
            help,
            lines.collect(),
        );
    }
}

/// A line for each kind and severity. A kind that has no finding gets a 0, so that a rule can see it rise.
fn count_findings<'a>(
    watch: &str,
    findings: impl Iterator<Item = &'a StoredFinding>,
    kinds: &[Kind],
) -> Vec<Line> {
    let usual = kinds.iter().map(|&kind| ((kind.usual_severity(), kind), 0));
    let mut counts: BTreeMap<(Severity, Kind), u32> = usual.collect();
    for finding in findings.map(StoredFinding::finding) {
        *counts.entry((finding.severity, finding.kind)).or_default() += 1;
    }
    let line = |((severity, kind), count): ((Severity, Kind), u32)| {
        let own = [
            ("watch", watch),
            ("kind", kind.name()),
            ("severity", severity.name()),
        ];
        Line::new(labels(&own), count.into())
    };
    counts.into_iter().map(line).collect()
}

pub(super) fn render(
    watches: &[WatchStatus],
    own_findings: &[StoredFinding],
    undelivered: usize,
    now: Time,
) -> String {
    let mut services = Vec::new();
    let mut nodes = BTreeMap::new();
    let (mut service_transports, mut node_transports) = (Vec::new(), BTreeMap::new());
    let mut roles = Vec::new();
    let mut left_out = Vec::new();
    let mut findings = count_findings("", own_findings.iter(), &[]);
    let (mut silenced, mut unconfirmed) = (Vec::new(), Vec::new());
    for watch in watches {
        for (address, service) in watch
            .services
            .iter()
            .filter(|(_, one)| one.latest.is_some())
        {
            let own = [
                ("watch", watch.name.as_str()),
                ("service", &address.to_string()),
            ];
            services.push((labels(&own), service.latest.as_ref()));
            service_transports.extend(by_transport(&own, &service.served));
            let role = [
                ("zone", &service.role.zone),
                ("name", &service.role.name),
                ("provider", &service.role.provider),
            ];
            let role = role.map(|(label, value)| (label, value.as_deref().unwrap_or_default()));
            roles.push(Line::new(labels(&[&own[..], &role].concat()), 1.0));
            let mut named = service.nodes.iter().filter(|node| !node.name.is_empty());
            for node in named.by_ref().take(MAX_NODES_OF_A_SERVICE) {
                let name = clipped(&node.name, MAX_NAME_CHARS);
                nodes
                    .entry(labels(&[own[0], own[1], ("node", &name)]))
                    .or_insert(node.latest.as_ref());
                node_transports.extend(by_transport(
                    &[own[0], own[1], ("node", &name)],
                    &node.served,
                ));
            }
            for name in &service.unseen_nodes {
                nodes
                    .entry(labels(&[
                        own[0],
                        own[1],
                        ("node", &clipped(name, MAX_NAME_CHARS)),
                    ]))
                    .or_insert(None);
            }
            left_out.push(Line::new(labels(&own), named.count() as f64));
        }
        let open = |is_counted: fn(&&StoredFinding) -> bool, kinds| {
            count_findings(&watch.name, watch.open.iter().filter(is_counted), kinds)
        };
        findings.extend(open(|one| one.quiet_reason().is_none(), &Kind::ALL));
        silenced.extend(open(|one| one.silence.is_some(), &[]));
        unconfirmed.extend(open(
            |one| one.silence.is_none() && one.is_unconfirmed(),
            &[],
        ));
    }
    let nodes = Vec::from_iter(nodes);
    let mut text = String::new();
    let of_watches = Vec::from_iter(
        watches
            .iter()
            .map(|watch| (labels(&[("watch", &watch.name)]), Some(watch))),
    );
    write_gauges(&mut text, "", &OF_A_WATCH, &of_watches, now);
    write_gauges(&mut text, "", &OF_A_SERVICE, &services, now);
    write_gauges(&mut text, "", &OF_A_NODE, &nodes, now);
    write_gauges(
        &mut text,
        "service_",
        &OF_A_TRANSPORT,
        &service_transports,
        now,
    );
    let node_transports: Vec<_> = node_transports.into_iter().collect();
    write_gauges(&mut text, "node_", &OF_A_TRANSPORT, &node_transports, now);
    let reached = nodes.iter().map(|(labels, run)| {
        Line::new(
            labels.clone(),
            run.map_or(0.0, |run| run.vantage_points.into()),
        )
    });
    for (name, help, lines) in [
        (
            "node_vantage_points",
            "The number of vantage points that reached the node in the last run.",
            reached.collect(),
        ),
        (
            "nodes_without_metrics",
            "The number of nodes that have no metrics, because of the limit on time series.",
            left_out,
        ),
        (
            "service_info",
            "The zone, the name and the provider of the address. Its value is 1.",
            roles,
        ),
        (
            "open_findings",
            "The number of open findings that are confirmed and not silenced.",
            findings,
        ),
        (
            "silenced_findings",
            "The number of open findings that are silenced.",
            silenced,
        ),
        (
            "unconfirmed_findings",
            "The number of open findings that wait for more runs.",
            unconfirmed,
        ),
        (
            "undelivered_alerts",
            "The number of alerts that have not been delivered yet.",
            vec![Line::new(String::new(), undelivered as f64)],
        ),
    ] {
        write_metric(&mut text, name, "gauge", help, lines);
    }
    text
}
