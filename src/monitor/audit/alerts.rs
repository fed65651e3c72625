//! Tells the webhook and Alertmanager when a finding starts and when it ends.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use tracing::{debug, info, warn};

use super::config::Config;
use super::history::History;
use crate::audit::tracking::Ending;
use crate::io::clock::now;
use crate::model::Time;
use crate::monitor::webhook::{Outbox, Webhook};
use crate::report::monitor::StoredFinding;

const WEBHOOK: &str = "webhook";
const ALERTMANAGER: &str = "alertmanager";

/// Alertmanager forgets its alerts when it restarts, so it is told of the open ones this often.
const REMIND_EVERY: Duration = Duration::from_secs(60);

/// It ends an alert that it is not reminded of. A monitor that has died must not seem to report a recovery.
const ALERT_LASTS: u32 = 30 * 86_400;

fn for_webhook(finding: &StoredFinding) -> Value {
    let mut alert = json!({
        "version": 1,
        "text": finding.sentence(),
        "status": if finding.tracked.end.is_some() { "resolved" } else { "firing" },
    });
    if let (Value::Object(alert), Value::Object(keys)) = (&mut alert, finding.json()) {
        alert.extend(keys);
    }
    alert
}

fn for_alertmanager(stored: &StoredFinding) -> Value {
    let finding = &stored.tracked.finding;
    let lasts = if stored.tracked.end.is_some() {
        0
    } else {
        ALERT_LASTS
    };
    json!({
        "labels": {
            "alertname": "AnycastFinding",
            "watch": stored.watch,
            "id": finding.id,
            "kind": finding.kind,
            "severity": finding.severity,
        },
        "annotations": {
            "summary": stored.sentence(),
            "description": finding.sentences().join("\n"),
            "advice": finding.advice(),
        },
        "startsAt": stored.tracked.since.min(Time(now())),
        "endsAt": Time(now().saturating_add(lasts)),
    })
}

/// Queues the alerts for a finding that has just started or ended.
pub(super) fn announce(
    config: &Config,
    history: &History,
    finding: &StoredFinding,
) -> anyhow::Result<()> {
    if finding.tracked.finding.severity < config.notify {
        return Ok(());
    }
    // The graver finding's own alert follows, and a recovery before it would mislead.
    let is_escalated = matches!(finding.tracked.end, Some((_, Ending::Escalated)));
    if config.webhook.is_some() && !is_escalated {
        history.queue(WEBHOOK, &for_webhook(finding))?;
    }
    if config.alertmanager.is_some() {
        history.queue(ALERTMANAGER, &json!([for_alertmanager(finding)]))?;
    }
    Ok(())
}

pub(super) fn log(config: &Config, finding: &StoredFinding) {
    match finding.tracked.end {
        _ if finding.tracked.finding.severity < config.notify => debug!("{}", finding.sentence()),
        None => warn!("{}", finding.sentence()),
        Some(_) => info!("{}", finding.sentence()),
    }
}

pub(super) fn undelivered(config: &Config, history: &History) -> anyhow::Result<usize> {
    let mut count = 0;
    for (receiver, url) in [
        (WEBHOOK, &config.webhook),
        (ALERTMANAGER, &config.alertmanager),
    ] {
        if url.is_some() {
            count += history.queued(receiver)?.len();
        }
    }
    Ok(count)
}

/// One receiver of alerts.
pub(super) struct Receiver {
    name: &'static str,
    webhook: Webhook,
    /// The alerts that it has taken, and that a full disk keeps in the outbox.
    taken: BTreeSet<i64>,
    /// The alerts that could not be stored.
    unstored: Outbox,
    reminded: Option<Instant>,
}

impl Receiver {
    pub(super) fn all(config: &Config) -> anyhow::Result<Vec<Self>> {
        let api = config.alertmanager.clone().map(|mut url| {
            let base = url
                .path()
                .trim_end_matches('/')
                .trim_end_matches("/api/v2/alerts");
            url.set_path(&format!("{base}/api/v2/alerts"));
            url
        });
        let mut receivers = Vec::new();
        for (name, title, url) in [
            (WEBHOOK, "the webhook", config.webhook.clone()),
            (ALERTMANAGER, "Alertmanager", api),
        ] {
            if let Some(url) = url {
                let webhook = Webhook::new(title, url)?;
                receivers.push(Self {
                    name,
                    webhook,
                    taken: BTreeSet::new(),
                    unstored: Outbox::default(),
                    reminded: None,
                });
            }
        }
        Ok(receivers)
    }

    /// For a finding that says that the history cannot be written.
    pub(super) fn announce_unstored(&mut self, finding: &StoredFinding) {
        self.unstored.push(match self.name {
            WEBHOOK => for_webhook(finding),
            _ => json!([for_alertmanager(finding)]),
        });
    }

    pub(super) fn deliver(&mut self, config: &Config, history: &History) -> anyhow::Result<()> {
        self.unstored.deliver(&mut self.webhook);
        self.taken
            .retain(|&number| history.dequeue(number).is_err());
        let mut queued = history.queued(self.name)?;
        queued.retain(|(number, _)| !self.taken.contains(number));
        let (numbers, alerts): (Vec<i64>, Vec<Value>) = queued.into_iter().unzip();
        self.webhook.deliver(&alerts, |index| {
            if history.dequeue(numbers[index]).is_err() {
                self.taken.insert(numbers[index]);
            }
        });
        let is_due = self
            .reminded
            .is_none_or(|time| time.elapsed() >= REMIND_EVERY);
        if self.name == ALERTMANAGER && alerts.is_empty() && is_due {
            self.reminded = Some(Instant::now());
            let mut open = Vec::new();
            for watch in &config.watches {
                let findings = history.open_findings(&watch.name)?;
                let notified = findings
                    .iter()
                    .filter(|open| open.tracked.finding.severity >= config.notify);
                open.extend(notified.map(for_alertmanager));
            }
            self.webhook.deliver(
                Some(open)
                    .filter(|open| !open.is_empty())
                    .map(Value::Array)
                    .as_slice(),
                drop,
            );
        }
        Ok(())
    }
}
