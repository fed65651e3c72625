//! What `traffic watch` says when an alert starts or ends.

use serde_json::{Value, json};

use crate::model::{NodeIndex, Time};
use crate::render::page::percent;
use crate::traffic::alarm::{Alert, Detector, Onset, Scope};

fn status(alert: &Alert) -> &'static str {
    if alert.change.is_firing {
        "firing"
    } else {
        "resolved"
    }
}

pub(crate) fn sentence(alert: &Alert, detector: &Detector) -> String {
    let change = &alert.change;
    let clients = match change.jump.and_then(|jump| jump.service) {
        Some(service) => format!("the clients of {service}"),
        None => format!("the {} clients", alert.family.name()),
    };
    let clients = match alert.scope {
        Scope::Node(node) => format!("{clients} at {}", detector.node_name(node)),
        Scope::Service => format!("{clients} at all nodes"),
        Scope::As(asn) => format!("{clients} in {asn}"),
    };
    let mut kind = change.kind.name();
    let what = match change.jump {
        _ if !change.is_firing => format!(
            "{clients} are back at a median RTT of {:.0} ms",
            change.median_ms
        ),
        None => format!(
            "{clients} have a median RTT of {:.0} ms, against a limit of {:.0} ms",
            change.median_ms,
            change.limit_ms.unwrap_or_default()
        ),
        Some(jump) => {
            let share = percent(Some(jump.share));
            let mut what = format!(
                "{share} of {clients} are slow, with a median RTT of {:.0} ms",
                jump.slow_ms
            );
            what += &match jump.usual_ms {
                Some(usual) => format!(", compared with the usual {usual:.0} ms"),
                None => ", and were not seen before".to_owned(),
            };
            if let Some(from) = jump.from {
                let [from, to] = [from, jump.node].map(|node| detector.node_name(NodeIndex(node)));
                what += &format!("; they have moved from {from} to {to}");
            }
            if jump.onset == Onset::Ramp {
                kind = "ramp";
                what += &format!("; it has been rising since {}", Time(jump.rising_since));
            }
            what
        }
    };
    format!("{}: at {} {what} ({kind})", status(alert), change.time)
}

pub(crate) fn json(alert: &Alert, detector: &Detector) -> Value {
    let change = &alert.change;
    let (scope, asn) = match alert.scope {
        Scope::Node(_) => ("node", None),
        Scope::Service => ("service", None),
        Scope::As(asn) => ("as", Some(asn)),
    };
    json!({
        "version": 1,
        "text": sentence(alert, detector),
        "status": status(alert),
        "kind": change.kind.name(),
        "scope": scope,
        "asn": asn,
        "node": detector.node_name(change.node),
        "family": alert.family.key(),
        "time": change.time,
        "median_ms": change.median_ms,
        "limit_ms": change.limit_ms,
        "baseline_ms": change.baseline_ms,
        "samples": change.samples,
        "service": change.jump.and_then(|jump| jump.service),
        "onset": change.jump.map(|jump| jump.onset),
        "slow_share": change.jump.map(|jump| jump.share),
        "slow_ms": change.jump.map(|jump| jump.slow_ms),
        "usual_ms": change.jump.and_then(|jump| jump.usual_ms),
        "moved_from": change.jump.and_then(|jump| Some(detector.node_name(NodeIndex(jump.from?)))),
    })
}
