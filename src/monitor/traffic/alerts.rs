//! Turns what the latency alarm says into alerts, and keeps them in an outbox beside the tables.

use std::collections::BTreeSet;
use std::path::Path;

use rusqlite::Connection;
use serde_json::Value;

use crate::audit::{Kind, Severity, id_of};
use crate::model::{Family, Time};
use crate::monitor::alert::Alert;
use crate::monitor::outbox::{self, Channel, Outbox};
use crate::traffic::alarm::{AlertKind, Detector, Scope};

/// It is hidden, since readers of the folder take its files for tables.
const FILE: &str = ".alerts.sqlite";

/// All alerts of this daemon have it.
const WATCH: &str = "traffic";

pub(super) fn open_outbox(store: &Path) -> anyhow::Result<Connection> {
    outbox::open(&store.join(FILE))
}

/// `whose` is a node's name or an AS number, and empty for the whole service.
fn id(kind: &str, family: &str, scope: &str, whose: &str) -> String {
    id_of(
        Kind::Degraded,
        &format!("latency {kind} {family} {scope} {whose}"),
    )
}

/// `message` is what the webhook gets of the alarm. The first release queued those too.
fn alert_of(message: &Value, now: Time) -> Alert {
    let text = |key: &str| match &message[key] {
        Value::String(text) => text.clone(),
        Value::Null => String::new(),
        other => other.to_string(),
    };
    // The first alerts had no scope, since all were about a node.
    let scope = Some(text("scope"))
        .filter(|scope| !scope.is_empty())
        .unwrap_or("node".into());
    let (label, whose) = match &*scope {
        "node" => ("node", text("node")),
        _ => ("asn", text("asn")),
    };
    let id = id(&text("kind"), &text("family"), &scope, &whose);
    let severity = Severity::Warning;
    let labels = [
        ("alertname", "AnycastLatency".to_owned()),
        ("watch", WATCH.to_owned()),
        ("id", id.clone()),
        ("kind", text("kind")),
        ("severity", severity.name().to_owned()),
        ("family", text("family")),
        ("address", text("service")),
        (label, whose),
    ];
    let labels = labels.into_iter().filter(|(_, value)| !value.is_empty());
    Alert {
        watch: WATCH.to_owned(),
        id,
        severity,
        since: serde_json::from_value(message["time"].clone()).unwrap_or(now),
        labels: labels
            .map(|(name, value)| (name.to_owned(), value))
            .collect(),
        ..Alert::from_message(message, now)
    }
}

fn firing_ids(detector: &Detector) -> BTreeSet<String> {
    let mut ids = BTreeSet::new();
    for (scope, families) in detector.all_series() {
        let (scope, whose) = match scope {
            Scope::Node(node) => ("node", detector.node_name(node).to_owned()),
            Scope::Service => ("service", String::new()),
            Scope::As(asn) => ("as", serde_json::json!(asn).to_string()),
        };
        for (family, series) in Family::ALL.into_iter().zip(families) {
            let firing = AlertKind::ALL
                .into_iter()
                .filter(|&kind| series.is_firing(kind));
            ids.extend(firing.map(|kind| id(kind.name(), family.key(), scope, &whose)));
        }
    }
    ids
}

/// Queues the messages, and ends the alerts that the detector no longer follows, as those of an AS that is not
/// watched any more.
pub(super) fn queue(
    database: &Connection,
    channels: &[Channel],
    messages: &[Value],
    detector: &Detector,
    now: Time,
) -> anyhow::Result<()> {
    let transaction =
        rusqlite::Transaction::new_unchecked(database, rusqlite::TransactionBehavior::Immediate)?;
    let outbox = Outbox(&transaction);
    for alert in messages.iter().map(|message| alert_of(message, now)) {
        if alert.is_firing {
            outbox.fire(channels, &alert, true)?;
        } else if !outbox.end(&alert)? && channels.contains(&Channel::Webhook) {
            // The first release kept no note of what it had sent.
            outbox.queue(Channel::Webhook, &alert)?;
        }
    }
    let firing = firing_ids(detector);
    for alert in outbox.firing_of(WATCH)? {
        if !firing.contains(&alert.id) {
            outbox.end(&alert.withdrawn("unwatched"))?;
        }
    }
    for &channel in channels {
        outbox.refused(channel, now)?;
    }
    Ok(transaction.commit()?)
}
