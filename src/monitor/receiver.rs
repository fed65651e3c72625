//! Whoever takes alerts: a webhook or Alertmanager, over HTTP.

use std::time::Duration;

use reqwest::blocking::Client;
use reqwest::{StatusCode, Url};
use serde_json::Value;

use super::outbox::Channel;
use crate::io::http;
use crate::model::Time;

pub(super) const TIMEOUT: Duration = Duration::from_secs(10);

const ALERTMANAGER_API: &str = "/api/v2/alerts";

pub(super) enum Failure {
    /// The receiver would take no message now.
    Down(String),
    /// It may be only this message that the receiver does not take.
    Rejected(StatusCode),
}

pub(super) trait Receiver: Send {
    /// Returns the time by the receiver's clock, if it tells.
    fn post(&mut self, message: &Value) -> Result<Option<Time>, Failure>;
}

pub(super) struct HttpReceiver {
    url: Url,
    client: Client,
}

impl HttpReceiver {
    pub(super) fn new(channel: Channel, mut url: Url) -> anyhow::Result<Self> {
        if channel == Channel::Alertmanager {
            let base = url.path().trim_end_matches('/');
            let base = base.trim_end_matches(ALERTMANAGER_API);
            url.set_path(&format!("{base}{ALERTMANAGER_API}"));
        }
        let client = http::client(&url, TIMEOUT)?;
        Ok(Self { url, client })
    }
}

fn parse_date(text: &str) -> Option<Time> {
    let date = jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(text);
    date.ok()?.as_second().try_into().ok().map(Time)
}

impl Receiver for HttpReceiver {
    fn post(&mut self, message: &Value) -> Result<Option<Time>, Failure> {
        let request = self.client.post(self.url.clone());
        let request = request.header("Content-Type", "application/json");
        let reply = request.body(message.to_string()).send().map_err(|error| {
            Failure::Down(format!("{:#}", anyhow::Error::from(error.without_url())))
        })?;
        let date = reply.headers().get(reqwest::header::DATE);
        match reply.status().as_u16() {
            200..300 => Ok(date.and_then(|date| parse_date(date.to_str().ok()?))),
            408 | 429 | 502..=504 => Err(Failure::Down(format!("it answered {}", reply.status()))),
            _ => Err(Failure::Rejected(reply.status())),
        }
    }
}
