//! Posts alerts, in order, until the receiver has taken each.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use reqwest::Url;
use reqwest::blocking::Client;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tracing::{debug, warn};

use crate::atlas::is_loopback;

const TIMEOUT: Duration = Duration::from_secs(10);

/// While the webhook is unreachable, only this many of the latest alerts are kept.
const MAX_WAITING_ALERTS: usize = 1000;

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
}

pub(super) struct Webhook {
    url: Url,
    client: Client,
    /// Only the first failure in a row is a warning.
    is_failing: bool,
    /// After a failure it pauses as long as the attempt took, so that timeouts cannot take up
    /// all of the daemon's time.
    next_attempt: Instant,
}

impl Webhook {
    /// A webhook's URL often holds a secret, so no message quotes it.
    pub(super) fn new(url: &str) -> anyhow::Result<Self> {
        let url = Url::parse(url)
            .ok()
            .filter(|url| matches!(url.scheme(), "http" | "https"))
            .context("--webhook is not an http or https URL")?;
        let builder = Client::builder()
            .timeout(TIMEOUT)
            .redirect(reqwest::redirect::Policy::none());
        let client = if is_loopback(&url) {
            builder.no_proxy()
        } else {
            builder
        }
        .build()?;
        Ok(Self {
            url,
            client,
            is_failing: false,
            next_attempt: Instant::now(),
        })
    }

    /// Posts the waiting alerts until one fails. That one stays in the outbox for the next call.
    pub(super) fn deliver(&mut self, outbox: &mut Outbox) {
        if Instant::now() < self.next_attempt {
            return;
        }
        while let Some(alert) = outbox.0.front() {
            let start = Instant::now();
            if let Err(error) = self.post(alert) {
                if self.is_failing {
                    debug!("the webhook failed again: {error:#}");
                } else {
                    warn!("the webhook did not take an alert, which will be sent again: {error:#}");
                }
                self.is_failing = true;
                self.next_attempt = Instant::now() + start.elapsed();
                return;
            }
            self.is_failing = false;
            outbox.0.pop_front();
            debug!("the webhook took an alert, with {} left", outbox.len());
        }
    }

    fn post(&self, alert: &Value) -> anyhow::Result<()> {
        let reply = self
            .client
            .post(self.url.clone())
            .header("Content-Type", "application/json")
            .body(alert.to_string())
            .send()
            .map_err(reqwest::Error::without_url)?;
        let status = reply.status();
        ensure!(status.is_success(), "it answered {status}");
        Ok(())
    }
}
