//! HTTP: the token, the limits, creating a measurement and waiting for it.

use std::io::Read;
use std::net::IpAddr;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};
use reqwest::blocking::{RequestBuilder, Response};
use reqwest::header::{CONTENT_TYPE, ETAG, HeaderValue, IF_NONE_MATCH};
use reqwest::{StatusCode, Url};
use serde::de::DeserializeOwned;
use serde_json::Value;
use tracing::{debug, warn};

use super::replies::{Created, ErrorReply, Limits, Measurement};
use crate::io::http;
use crate::model::{is_for_examples, is_public};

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

fn parse<T: DeserializeOwned>(body: &[u8]) -> Result<T, Failure> {
    serde_json::from_slice(body).map_err(|error| {
        Failure::Passing(
            format!("Globalping's reply is not as documented: {error}"),
            None,
        )
    })
}

/// Repeats what failed for a passing reason.
pub(super) fn retry<T>(attempt: impl FnMut() -> anyhow::Result<T>) -> anyhow::Result<T> {
    let pause_after = |error: &anyhow::Error, failures| match error.downcast_ref()? {
        Failure::Passing(_, asked) => Some(
            asked
                .unwrap_or(Duration::from_secs(1_u64 << failures))
                .min(LONGEST_PAUSE),
        ),
        Failure::Refused(..) => None,
    };
    http::retry(TRIES, pause_after, attempt)
}

/// The public service refuses addresses that lead nowhere on the Internet. Another may well take them.
pub(crate) fn check_address(api: &str, address: IpAddr) -> anyhow::Result<()> {
    let host = |api: &str| Some(Url::parse(api).ok()?.host_str()?.to_owned());
    let is_refused =
        host(api) == host(DEFAULT_API) && (!is_public(address) || is_for_examples(address));
    anyhow::ensure!(
        !is_refused,
        "Globalping refuses {address}, like every private and documentation address; nothing was measured"
    );
    Ok(())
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

    pub(super) fn api(&self) -> &str {
        self.root.as_str()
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
        let body = body_of(response).and_then(|body| parse::<ErrorReply>(&body));
        let error = body.unwrap_or_default().error;
        let mut detail =
            Vec::from_iter(error.message.into_iter().chain(error.params.into_values())).join("; ");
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
            (429, _) if error.kind == "too_many_requests" || retry_after.is_some() => {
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
        Ok(parse(&body_of(self.send(request)?)?)?)
    }

    /// One try.
    pub(super) fn create(&self, measurement: &Value) -> anyhow::Result<Created> {
        let request = self.with_token(self.http.post(self.root.join("measurements")?));
        let response = self.send(
            request
                .header(CONTENT_TYPE, "application/json")
                .body(measurement.to_string()),
        )?;
        let created: Created = parse(&body_of(response)?)?;
        let is_usable =
            !created.id.is_empty() && created.id.bytes().all(|byte| byte.is_ascii_alphanumeric());
        anyhow::ensure!(is_usable, "Globalping gave the measurement no usable id");
        Ok(created)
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
                let has_ended = parse::<Measurement>(&body)?.has_ended();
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_public_service_refuses_private_and_documentation_addresses() {
        for address in ["10.0.0.53", "192.0.2.53", "2001:db8::53"] {
            let address = address.parse().unwrap();
            assert!(check_address(DEFAULT_API, address).is_err(), "{address}");
            assert!(check_address("http://127.0.0.1:8000", address).is_ok());
        }
        assert!(check_address(DEFAULT_API, [193, 0, 14, 129].into()).is_ok());
    }
}
