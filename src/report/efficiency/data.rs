//! The JSON of `efficiency report`.

use serde_json::{Value, json};

use super::unicast_warnings;
use crate::efficiency::alpha::{Alpha, Summary};
use crate::efficiency::analysis::{Analysis, ClientCount};
use crate::efficiency::benefit::{Benefit, Gain};
use crate::efficiency::findings::Finding;
use crate::efficiency::periods::Period;
use crate::efficiency::rtts::ClientRtts;

/// A finding names this many of its clients. `clients[]` has them all.
const MAX_NAMED: usize = 1000;

pub(super) fn client(analysis: &Analysis, client: &ClientRtts, alpha: Option<Alpha>) -> Value {
    json!({
        "client": client.about.name,
        "alpha": alpha.map(Alpha::value),
        "lost_ms": alpha.map(Alpha::lost_ms),
        "answered_by": client.answered_by.map(|node| analysis.node_name(node)),
        "best_node": alpha.map(|alpha| analysis.node_name(alpha.best_node)),
        "complete": alpha.map(|alpha| alpha.is_complete),
    })
}

fn client_count(count: ClientCount) -> Value {
    json!({"clients": count.clients, "share_of_queries": count.share_of_queries})
}

fn summary(summary: &Summary) -> Value {
    json!({
        "mean": summary.mean,
        "median": summary.median,
        "p90": summary.p90,
        "well_served_share": summary.good_share,
        "mean_lost_ms": summary.mean_lost_ms,
        "median_lost_ms": summary.median_lost_ms,
        "p90_lost_ms": summary.p90_lost_ms,
    })
}

fn period(period: &Period) -> Value {
    json!({
        "start": period.start,
        "clients": period.clients,
        "badly_served": period.badly_served,
        "unreachable": period.unreachable,
        "mean": period.mean,
        "median": period.median,
        "weighted_mean": period.weighted_mean,
    })
}

/// Adds the keys that a node and a set of nodes have in common.
fn with_benefit(mut object: Value, benefit: &Benefit) -> Value {
    object["benefit"] = json!(benefit.value);
    object["lost_ms"] = json!(benefit.lost_ms);
    object["slower_clients"] = json!(benefit.slower_clients);
    object["stranded_clients"] = json!(benefit.stranded_clients);
    object
}

fn node(analysis: &Analysis, benefit: &Benefit) -> Value {
    let index = benefit.nodes[0];
    let node = &analysis.table.nodes[index];
    let unicast_check = analysis
        .unicast_checks
        .get(&index)
        .map(|check| json!({"compared": check.compared, "differing": check.differing.len()}));
    let object = json!({
        "name": node.name,
        "scope": node.scope,
        "timed_clients": node.measured_clients,
        "unicast_check": unicast_check,
    });
    with_benefit(object, benefit)
}

fn node_set(analysis: &Analysis, benefit: &Benefit) -> Value {
    let names = analysis.node_names(&benefit.nodes);
    with_benefit(json!({"nodes": names}), benefit)
}

fn candidate(analysis: &Analysis, gain: &Gain) -> Value {
    json!({
        "name": analysis.node_name(gain.node),
        "saved_ms": gain.saved_ms,
        "benefit": gain.benefit,
        "quicker_clients": gain.quicker_clients,
    })
}

fn finding(analysis: &Analysis, finding: &Finding) -> Value {
    let named = finding.clients.iter().take(MAX_NAMED);
    let names = named.map(|&client| &*analysis.table.client(client).about.name);
    json!({
        "kind": finding.kind,
        "node": finding.node.map(|node| analysis.node_name(node)),
        "better_node": finding.better_node.map(|node| analysis.node_name(node)),
        "cause_is_sure": finding.is_sure,
        "client_count": finding.clients.len(),
        "clients": Value::from_iter(names),
        "queries": analysis.table.is_weighted.then_some(finding.weight),
        "share_of_queries": analysis.share_of_queries(finding.weight),
        "median_alpha": finding.median_alpha,
        "median_lost_ms": finding.median_lost_ms,
        "remedy": finding.kind.remedy(),
    })
}

pub(super) fn json(analysis: &Analysis) -> Value {
    json!({
        "coverage": {
            "clients": analysis.table.clients.len(),
            "answered": client_count(analysis.count(|client, _| client.has_answered())),
            "with_alpha": client_count(analysis.count(|_, alpha| alpha.is_some())),
        },
        "alpha": analysis.over_clients.as_ref().map(summary),
        "weighted_alpha": analysis.over_queries.as_ref().map(summary),
        "global_alpha": analysis.over_global_clients.as_ref().map(summary),
        "periods": Value::from_iter(analysis.table.periods.iter().map(period)),
        "nodes": Value::from_iter(analysis.benefits.iter().map(|one| node(analysis, one))),
        "without": analysis.without.as_ref().map(|one| node_set(analysis, one)),
        "together": Value::from_iter(analysis.groups.iter().map(|one| node_set(analysis, one))),
        "candidates": Value::from_iter(analysis.gains.iter().map(|one| candidate(analysis, one))),
        "findings": Value::from_iter(analysis.findings.iter().map(|one| finding(analysis, one))),
        "warnings": unicast_warnings(analysis),
    })
}
