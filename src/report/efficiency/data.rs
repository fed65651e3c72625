//! The JSON of `efficiency report`.

use serde_json::{Value, json};

use super::EfficiencyReport;
use crate::efficiency::alpha::{Alpha, Summary};
use crate::efficiency::benefit::Benefit;
use crate::efficiency::findings::Finding;
use crate::efficiency::times::ClientTimes;
use crate::model::ratio;

/// A finding names this many of its clients. `clients[]` has them all.
const MAX_NAMED: usize = 1000;

pub(super) fn client(
    report: &EfficiencyReport,
    client: &ClientTimes,
    alpha: Option<Alpha>,
) -> Value {
    json!({
        "client": client.about.name,
        "alpha": alpha.map(Alpha::value),
        "lost_ms": alpha.map(Alpha::lost_ms),
        "answered_by": client.answered_by.map(|node| report.name(node)),
        "best_node": alpha.map(|alpha| report.name(alpha.best_node)),
        "complete": alpha.map(|alpha| alpha.is_complete),
    })
}

pub(super) fn json(report: &EfficiencyReport) -> Value {
    let (times, total) = (&report.times, report.times.total_weight());
    let counted = |(clients, share): (usize, Option<f64>)| json!({"clients": clients, "share_of_queries": share});
    let summary = |one: &Summary| {
        json!({
            "mean": one.mean, "median": one.median, "p90": one.p90, "well_served_share": one.good_share,
            "mean_lost_ms": one.mean_lost_ms, "median_lost_ms": one.median_lost_ms, "p90_lost_ms": one.p90_lost_ms,
        })
    };
    let benefit = |mut object: Value, one: &Benefit| {
        (object["benefit"], object["lost_ms"]) = (json!(one.value), json!(one.lost_ms));
        (object["slower_clients"], object["stranded_clients"]) =
            (json!(one.clients), json!(one.stranded));
        object
    };
    let set = |one: &Benefit| benefit(json!({"nodes": report.names(&one.nodes)}), one);
    let node = |one: &Benefit| {
        let (node, check) = (&times.nodes[one.nodes[0]], report.checks.get(&one.nodes[0]));
        let unicast = check
            .map(|check| json!({"compared": check.compared, "differing": check.differing.len()}));
        benefit(
            json!({"name": node.name, "scope": node.scope, "timed_clients": node.answers, "unicast_check": unicast}),
            one,
        )
    };
    let finding = |one: &Finding| {
        json!({
            "kind": one.kind,
            "node": one.node.map(|node| report.name(node)),
            "better_node": one.better_node.map(|node| report.name(node)),
            "cause_is_sure": one.is_sure,
            "client_count": one.clients.len(),
            "clients": Value::from_iter(one.clients.iter().take(MAX_NAMED).map(|&client| &*times.clients[client].about.name)),
            "queries": times.is_weighted.then_some(one.weight),
            "share_of_queries": ratio(one.weight, total).filter(|_| times.is_weighted),
            "median_alpha": one.medians.map(|medians| medians.0),
            "median_lost_ms": one.medians.map(|medians| medians.1),
            "remedy": one.kind.remedy(),
        })
    };
    json!({
        "coverage": {"clients": times.clients.len(), "answered": counted(report.count(|client, _| times.has_answered(client))), "with_alpha": counted(report.count(|_, alpha| alpha.is_some()))},
        "alpha": report.summaries[0].as_ref().map(summary),
        "weighted_alpha": report.summaries[1].as_ref().map(summary),
        "periods": Value::from_iter(times.periods.iter().map(|one| json!({"start": one.start, "clients": one.clients, "badly_served": one.badly_served, "unreachable": one.unreachable, "mean": one.mean, "median": one.median, "weighted_mean": one.weighted_mean}))),
        "nodes": Value::from_iter(report.benefits.iter().map(node)),
        "without": report.without.as_ref().map(set),
        "together": Value::from_iter(report.groups.iter().map(set)),
        "candidates": Value::from_iter(report.gains.iter().map(|one| json!({"name": report.name(one.node), "saved_ms": one.saved_ms, "benefit": one.benefit, "quicker_clients": one.clients}))),
        "findings": Value::from_iter(report.findings.iter().map(finding)),
        "warnings": report.unicast_warnings(),
    })
}
