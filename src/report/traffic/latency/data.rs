//! The JSON of `traffic latency`.

use serde_json::{Value, json};

use super::{LatencyReport, coverage, transport};
use crate::model::{Family, Quantiles};
use crate::traffic::latency::{Group, Summary};

fn times(summary: &Summary) -> Value {
    let part = |value: fn(Quantiles) -> f64| summary.times.map(value);
    json!({
        "samples": summary.samples,
        "median_ms": part(|times| times.median),
        "p25_ms": part(|times| times.p25),
        "p75_ms": part(|times| times.p75),
        "iqr_ms": part(Quantiles::iqr),
        "p10_ms": part(|times| times.p10),
        "p90_ms": part(|times| times.p90),
    })
}

/// The keys of `head` come first.
fn group(report: &LatencyReport<'_>, mut head: Value, group: &Group) -> Value {
    let with_queries = |summary: &Summary| {
        let mut object = times(summary);
        object["queries"] = summary.queries.into();
        object
    };
    if let (Value::Object(head), Value::Object(all)) = (&mut head, with_queries(&group.all)) {
        head.extend(all);
    }
    for family in Family::ALL {
        let name = family.key();
        head[name] = with_queries(&group.families[family]);
        head[name]["top_node"] =
            json!(group.top_node[family].map(|(node, _)| report.located.node(node)));
        if report.split.is_some() {
            let [before, after] = &group.sides[family];
            head[name]["before"] = times(before);
            head[name]["after"] = times(after);
        }
    }
    head
}

pub(super) fn blocks<'a>(report: &'a LatencyReport<'_>) -> impl Iterator<Item = Value> + 'a {
    let ranked = report
        .ranked(&report.latency.blocks, |one| &one.all)
        .into_iter();
    ranked.map(|(&block, one)| {
        group(
            report,
            json!({"block": block, "asn": report.asn_of(block)}),
            one,
        )
    })
}

pub(super) fn json(report: &LatencyReport<'_>) -> Value {
    let latency = &report.latency;
    let located = report.located;
    let nodes = report
        .ranked(&latency.nodes, |one| &one.all)
        .into_iter()
        .map(|(&node, one)| group(report, json!({"name": located.node(node)}), one));
    let ases = report
        .ranked(&latency.ases, |one| &one.all)
        .into_iter()
        .map(|(&asn, one)| {
            group(
                report,
                json!({"asn": asn, "name": located.as_name(asn)}),
                one,
            )
        });
    let series = latency.series.iter().map(|(time, [ipv4, ipv6])| {
        json!({
            "time": time,
            "ipv4": times(ipv4),
            "ipv6": times(ipv6),
        })
    });
    json!({
        "coverage": coverage::json(&report.coverage, located.origins.is_some()),
        "overall": group(report, json!({}), &latency.overall),
        "nodes": Value::from_iter(nodes),
        "ases": Value::from_iter(ases),
        "findings": report.findings,
        "split_at": report.split,
        "series": Value::from_iter(series),
        "udp_and_tcp": transport::json(&report.transports),
    })
}
