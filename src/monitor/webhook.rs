//! Posts alerts in order, until the receiver has taken each.
//!
//! While the receiver is down, nothing is sent out of turn. An alert that it rejects is another matter:
//! it may be rejected for ever, so the later ones go past it.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use reqwest::blocking::Client;
use reqwest::{StatusCode, Url};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tracing::{debug, warn};

use crate::io::http;

const TIMEOUT: Duration = Duration::from_secs(10);

/// This keeps a receiver that rejects everything from being flooded.
const PAUSE_FOR_EACH_REJECTION: Duration = Duration::from_secs(1);

/// While the webhook is unreachable, only this many of the latest alerts are kept.
pub(super) const MAX_WAITING_ALERTS: usize = 1000;

/// The alerts that have not been delivered yet. A daemon saves it with the rest of its state.
#[derive(Default, Serialize, Deserialize)]
#[serde(transparent)]
pub(super) struct Outbox(VecDeque<Value>);

impl Outbox {
    pub(super) fn push(&mut self, alert: Value) {
        self.0.push_back(alert);
        if self.0.len() > MAX_WAITING_ALERTS {
            debug!("the outbox is full, so its oldest alert is dropped");
            self.0.pop_front();
        }
    }

    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn clear(&mut self) {
        self.0.clear();
    }

    pub(super) fn deliver(&mut self, webhook: &mut Webhook) {
        let mut settled = vec![false; self.0.len()];
        webhook.deliver(self.0.make_contiguous(), |index| settled[index] = true);
        let mut settled = settled.into_iter();
        self.0.retain(|_| settled.next() == Some(false));
    }
}

/// Whether two alerts are about the same thing, so that the later one says what holds now.
fn have_one_subject(a: &Value, b: &Value) -> bool {
    let keys = [
        "/watch",
        "/id",
        "/node",
        "/family",
        "/asn",
        "/kind",
        "/0/labels",
    ];
    keys.iter().all(|key| a.pointer(key) == b.pointer(key))
}

enum Failure {
    /// The receiver would take no alert now.
    Down(anyhow::Error),
    /// It may be only this alert that the receiver does not take.
    Rejected(StatusCode),
}

pub(super) struct Webhook {
    /// What the log calls the receiver.
    name: &'static str,
    url: Url,
    client: Client,
    /// Only the first failure in a row is a warning.
    is_failing: bool,
    /// After a failure it pauses as long as the attempt took, so that timeouts cannot take up
    /// all of the daemon's time.
    next_attempt: Instant,
}

impl Webhook {
    pub(super) fn new(name: &'static str, url: Url) -> anyhow::Result<Self> {
        let client = http::client(&url, TIMEOUT)?;
        Ok(Self {
            name,
            url,
            client,
            is_failing: false,
            next_attempt: Instant::now(),
        })
    }

    /// Posts the alerts, and calls `settle` with the index of each that need not be sent again.
    pub(super) fn deliver(&mut self, alerts: &[Value], mut settle: impl FnMut(usize)) {
        let start = Instant::now();
        if start < self.next_attempt || alerts.is_empty() {
            return;
        }
        let mut rejected: Vec<(usize, StatusCode)> = Vec::new();
        let mut outage = None;
        for (index, alert) in alerts.iter().enumerate() {
            match self.post(alert) {
                Ok(()) => settle(index),
                Err(Failure::Down(error)) => {
                    outage = Some(format!("{error:#}"));
                    break;
                }
                Err(Failure::Rejected(status)) => {
                    rejected.push((index, status));
                    continue;
                }
            }
            // The receiver works, so it meant its refusals. Nor may an outdated alert follow this one.
            let is_final = |&mut (earlier, status): &mut (usize, StatusCode)| {
                status.is_client_error() || have_one_subject(&alerts[earlier], alert)
            };
            for (earlier, status) in rejected.extract_if(.., is_final) {
                warn!(
                    "{} answered {status} to one alert and accepts others, so that one is dropped",
                    self.name
                );
                settle(earlier);
            }
        }
        let cause = outage.or(rejected
            .first()
            .map(|(_, status)| format!("it answered {status}")));
        match &cause {
            Some(cause) if self.is_failing => debug!("{} failed again: {cause}", self.name),
            Some(cause) => warn!(
                "{} did not take an alert, which will be sent again: {cause}",
                self.name
            ),
            None => debug!("{} has taken every alert", self.name),
        }
        self.is_failing = cause.is_some();
        if self.is_failing {
            self.next_attempt =
                Instant::now() + start.elapsed() + PAUSE_FOR_EACH_REJECTION * rejected.len() as u32;
        }
    }

    fn post(&self, alert: &Value) -> Result<(), Failure> {
        let request = self
            .client
            .post(self.url.clone())
            .header("Content-Type", "application/json");
        let reply = request.body(alert.to_string()).send();
        let status = reply
            .map_err(|error| Failure::Down(error.without_url().into()))?
            .status();
        match status.as_u16() {
            200..300 => Ok(()),
            408 | 429 | 502..=504 => Err(Failure::Down(anyhow::anyhow!("it answered {status}"))),
            _ => Err(Failure::Rejected(status)),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// Each alert has a subject, and the status that it is answered with. Returns those left to send.
    fn left_after(alerts: &[(&str, u16)]) -> Vec<Value> {
        #[allow(deprecated)]
        rustls::crypto::ring::default_provider()
            .install_default()
            .ok();
        let server = tiny_http::Server::http("127.0.0.1:0").unwrap();
        let url = http::parse_url(&format!("http://{}/", server.server_addr())).unwrap();
        let mut outbox = Outbox(
            alerts
                .iter()
                .map(|(id, status)| json!({"id": id, "status": status}))
                .collect(),
        );
        std::thread::scope(|scope| {
            scope.spawn(|| {
                for mut request in server.incoming_requests() {
                    let alert: Value = serde_json::from_reader(request.as_reader()).unwrap();
                    let status = alert["status"].as_u64().unwrap() as u16;
                    request.respond(tiny_http::Response::empty(status)).unwrap();
                }
            });
            outbox.deliver(&mut Webhook::new("the webhook", url).unwrap());
            server.unblock();
        });
        outbox.0.iter().map(|alert| alert["id"].clone()).collect()
    }

    #[test]
    fn a_rejected_alert_blocks_no_later_one() {
        assert!(left_after(&[("a", 400), ("b", 200)]).is_empty());
        assert_eq!(left_after(&[("a", 500), ("b", 200)]), ["a"]);
        assert!(left_after(&[("a", 500), ("a", 200)]).is_empty());
    }

    #[test]
    fn nothing_is_lost_or_sent_out_of_turn_while_the_receiver_takes_nothing() {
        assert_eq!(left_after(&[("a", 503), ("b", 200)]), ["a", "b"]);
        assert_eq!(left_after(&[("a", 401), ("b", 401)]), ["a", "b"]);
    }
}
