//! HTTP: the token, the limits, creating a measurement and waiting for it.

use std::io::Read;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, bail};
use reqwest::blocking::{RequestBuilder, Response};
use reqwest::header::{CONTENT_TYPE, ETAG, HeaderValue, IF_NONE_MATCH};
use reqwest::{StatusCode, Url};
use serde_json::Value;
use tracing::{debug, warn};

use crate::io::http;

pub(crate) const DEFAULT_API: &str = "https://api.globalping.io/v1/";
pub(crate) const TOKEN_VARIABLE: &str = "GLOBALPING_TOKEN";

const TIMEOUT: Duration = Duration::from_secs(30);

/// The service allows two requests a second for a measurement.
const POLL: Duration = Duration::from_millis(600);

/// It closes a measurement within 40 s.
const LONGEST_MEASUREMENT: Duration = Duration::from_secs(90);

const TRIES: u32 = 5;
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

/// 500 traces take a few megabytes.
const MAX_BODY_BYTES: u64 = 64 << 20;

/// What may still be spent.
pub(super) struct Limits {
    pub(super) free_tests: u64,
    /// The seconds until the free tests are renewed.
    pub(super) reset: u64,
    pub(super) credits: u64,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Failure {
    #[error("Globalping answered {0}: {1}")]
    Refused(StatusCode, String),
    /// It may work later.
    #[error("{0}")]
    Passing(String, Option<Duration>),
}

pub(crate) struct Client {
    http: reqwest::blocking::Client,
    root: Url,
    token: Option<String>,
}

fn body_of(response: Response) -> Result<Vec<u8>, Failure> {
    let mut body = Vec::new();
    let read = response.take(MAX_BODY_BYTES).read_to_end(&mut body);
    read.map(|_| body)
        .map_err(|_| Failure::Passing("Globalping's reply is cut off".to_owned(), None))
}

fn parse(body: &[u8]) -> Result<Value, Failure> {
    serde_json::from_slice(body)
        .map_err(|_| Failure::Passing("Globalping's reply is not JSON".to_owned(), None))
}

/// Repeats what failed for a passing reason.
pub(super) fn retry<T>(mut attempt: impl FnMut() -> anyhow::Result<T>) -> anyhow::Result<T> {
    for failures in 0..TRIES - 1 {
        let result = attempt();
        let Some(Failure::Passing(cause, asked)) =
            result.as_ref().err().and_then(|error| error.downcast_ref())
        else {
            return result;
        };
        let pause = asked
            .unwrap_or(Duration::from_secs(1 << failures))
            .min(LONGEST_PAUSE);
        warn!("{cause}; trying again in {} s", pause.as_secs());
        sleep(pause);
    }
    attempt()
}

impl Client {
    pub(crate) fn new(api: &str, token: Option<String>) -> anyhow::Result<Self> {
        let root = http::api_root(api, "/v1", token.is_some())?;
        let is_usable = token
            .as_deref()
            .is_none_or(|token| HeaderValue::from_str(token).is_ok());
        anyhow::ensure!(is_usable, "the token contains invalid characters");
        Ok(Self {
            http: http::client(&root, TIMEOUT)?,
            root,
            token,
        })
    }

    pub(super) fn has_token(&self) -> bool {
        self.token.is_some()
    }

    fn with_token(&self, request: RequestBuilder) -> RequestBuilder {
        match &self.token {
            Some(token) => request.bearer_auth(token),
            None => request,
        }
    }

    fn send(&self, request: RequestBuilder) -> Result<Response, Failure> {
        let unreachable = |error: reqwest::Error| {
            Failure::Passing(
                format!(
                    "cannot reach Globalping: {:#}",
                    anyhow!(error.without_url())
                ),
                None,
            )
        };
        let response = request.send().map_err(unreachable)?;
        let status = response.status();
        debug!("{}: {status}", response.url().path());
        if status.is_success() || status == StatusCode::NOT_MODIFIED {
            return Ok(response);
        }
        let retry_after = http::retry_after(&response);
        let reset = response
            .headers()
            .get("X-RateLimit-Reset")
            .and_then(|value| value.to_str().ok()?.parse::<u64>().ok());
        let body = body_of(response)
            .and_then(|body| parse(&body))
            .unwrap_or_default();
        let error = &body["error"];
        let fields = error["params"]
            .as_object()
            .into_iter()
            .flatten()
            .filter_map(|(_, message)| message.as_str());
        let mut detail =
            Vec::from_iter(error["message"].as_str().into_iter().chain(fields)).join("; ");
        if let Some(token) = &self.token {
            detail = detail.replace(token, "[token]");
        }
        Err(match (status.as_u16(), reset) {
            (401, _) => Failure::Refused(status, "the token is not valid".to_owned()),
            (429, Some(seconds)) if retry_after.is_none() => Failure::Refused(
                status,
                format!(
                    "{detail} The limit is renewed in {} min",
                    seconds.div_ceil(60)
                ),
            ),
            (429, _) if error["type"] == "too_many_requests" || retry_after.is_some() => {
                Failure::Passing(format!("Globalping answered {status}"), retry_after)
            }
            (500.., _) => Failure::Passing(
                format!("Globalping answered {status}: {detail}"),
                retry_after,
            ),
            _ => Failure::Refused(status, detail),
        })
    }

    pub(super) fn limits(&self) -> anyhow::Result<Limits> {
        let request = self.with_token(self.http.get(self.root.join("limits")?));
        let reply = parse(&body_of(self.send(request)?)?)?;
        let create = &reply["rateLimit"]["measurements"]["create"];
        Ok(Limits {
            free_tests: create["remaining"]
                .as_u64()
                .context("Globalping does not say how many tests are left")?,
            reset: create["reset"].as_u64().unwrap_or(3600),
            credits: reply["credits"]["remaining"].as_u64().unwrap_or(0),
        })
    }

    /// One try. Returns the measurement's id and its number of probes.
    pub(super) fn create(&self, measurement: &Value) -> anyhow::Result<(String, u64)> {
        let request = self.with_token(self.http.post(self.root.join("measurements")?));
        let response = self.send(
            request
                .header(CONTENT_TYPE, "application/json")
                .body(measurement.to_string()),
        )?;
        let reply = parse(&body_of(response)?)?;
        match reply["id"]
            .as_str()
            .filter(|id| !id.is_empty() && id.bytes().all(|byte| byte.is_ascii_alphanumeric()))
        {
            Some(id) => Ok((id.to_owned(), reply["probesCount"].as_u64().unwrap_or(0))),
            None => bail!("Globalping gave the measurement no usable id"),
        }
    }

    /// The measurement as it came, once it has ended. Anyone may read it, so the token is not sent.
    pub(super) fn wait_for(&self, id: &str) -> anyhow::Result<Vec<u8>> {
        let url = self.root.join(&format!("measurements/{id}"))?;
        let start = Instant::now();
        let mut tag: Option<HeaderValue> = None;
        let mut body = Vec::new();
        while start.elapsed() < LONGEST_MEASUREMENT {
            sleep(POLL);
            let has_ended = retry(|| {
                let request = tag.iter().fold(self.http.get(url.clone()), |request, tag| {
                    request.header(IF_NONE_MATCH, tag)
                });
                let response = self.send(request)?;
                if response.status() == StatusCode::NOT_MODIFIED {
                    return Ok(false);
                }
                let new_tag = response.headers().get(ETAG).cloned();
                body = body_of(response)?;
                let has_ended = parse(&body)?["status"] != "in-progress";
                tag = new_tag;
                Ok(has_ended)
            });
            if has_ended.with_context(|| format!("measurement {id}"))? {
                return Ok(body);
            }
        }
        warn!("measurement {id} did not finish, so its partial results are stored");
        Ok(body)
    }
}
