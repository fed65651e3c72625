//! Posts alerts, in order, until the receiver has taken each.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use anyhow::Context;
use reqwest::Url;
use reqwest::blocking::Client;
use serde_json::Value;

use crate::atlas::is_loopback;
use crate::cli::warn;

const TIMEOUT: Duration = Duration::from_secs(10);

pub(super) struct Webhook {
    url: Url,
    client: Client,
    is_failing: bool,
    /// After a failure, captures get at least as much time as the attempt took.
    next_attempt: Instant,
}

impl Webhook {
    /// Such a URL often holds a secret, so no message quotes it.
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

    pub(super) fn deliver(&mut self, outbox: &mut VecDeque<Value>) {
        while let Some(alert) = outbox
            .front()
            .filter(|_| Instant::now() >= self.next_attempt)
        {
            let start = Instant::now();
            let sent = self
                .client
                .post(self.url.clone())
                .header("Content-Type", "application/json")
                .body(alert.to_string())
                .send();
            let fault = match sent {
                Ok(reply) if reply.status().is_success() => {
                    (self.is_failing, _) = (false, outbox.pop_front());
                    continue;
                }
                Ok(reply) => format!("it answered {}", reply.status()),
                Err(error) => format!("{:#}", anyhow::Error::from(error.without_url())),
            };
            if !std::mem::replace(&mut self.is_failing, true) {
                warn(format!(
                    "the webhook did not take an alert, which will be sent again: {fault}"
                ));
            }
            self.next_attempt = Instant::now() + start.elapsed();
            return;
        }
    }
}
