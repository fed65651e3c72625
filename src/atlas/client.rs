//! HTTP: the key, retries, error bodies and paging.

use std::io::Read;
use std::time::Duration;

use reqwest::blocking::Response;
use reqwest::header::{AUTHORIZATION, CONTENT_TYPE, HeaderValue, LOCATION};
use reqwest::{Method, StatusCode, Url};
use serde::de::DeserializeOwned;
use serde_json::Value;
use tracing::debug;

use super::replies::{Created, ErrorReply, Page};
use crate::io::http;

pub(crate) const DEFAULT_API: &str = "https://atlas.ripe.net/api/v2/";

/// With pauses that double from the first, these tries span half a minute.
const TRIES: u32 = 7;
const FIRST_PAUSE: Duration = Duration::from_millis(500);
/// Atlas's manual asks for seconds or minutes of rest after a 429. This one doubles too.
const PAUSE_WHEN_LIMITED: Duration = Duration::from_secs(60);
const LONGEST_PAUSE: Duration = Duration::from_secs(600);

/// How long to wait for the first byte, and for each read after it. Atlas can be slow to start a
/// large download.
const TIMEOUT: Duration = Duration::from_secs(180);

const MAX_REDIRECTS: usize = 5;

/// At 500 a page, this is several times all probes that there are.
const MAX_PAGES: usize = 1000;

/// A page of 500 measurements is about a megabyte.
const MAX_BODY_BYTES: u64 = 64 << 20;

/// Why a request failed. The kind decides whether it is safe to repeat.
#[derive(Debug, thiserror::Error)]
pub(crate) enum ApiError {
    /// Atlas said no, so nothing happened.
    #[error("Atlas answered {status}: {detail}")]
    Refused { status: StatusCode, detail: String },
    /// Nothing happened, and it may work later.
    #[error("{0}")]
    Unreachable(String),
    /// Nothing happened, because there were too many requests. It has the pause that Atlas asks for.
    #[error("Atlas answered 429 Too Many Requests")]
    Limited(Option<Duration>),
    /// The request may or may not have had its effect.
    #[error("{0}")]
    Unknown(String),
    /// Trying again would not help, as with a full disk or a reply that makes no sense.
    #[error("{0:#}")]
    Fatal(anyhow::Error),
}

impl ApiError {
    /// Before the next attempt, after so many earlier failures. `None` if another would not help.
    fn pause(&self, failures: u32) -> Option<Duration> {
        let pause = match self {
            Self::Limited(asked) => asked.unwrap_or(PAUSE_WHEN_LIMITED * (1 << failures)),
            Self::Unreachable(_) | Self::Unknown(_) => FIRST_PAUSE * (1 << failures),
            Self::Refused { .. } | Self::Fatal(_) => return None,
        };
        Some(pause.min(LONGEST_PAUSE))
    }

    /// Whether a target has as many measurements as Atlas allows, counting other people's.
    pub(super) fn is_about_busy_target(&self) -> bool {
        matches!(self, Self::Refused { detail, .. } if detail.contains("measurements to the same target"))
    }

    pub(super) fn is_not_found(&self) -> bool {
        matches!(
            self,
            Self::Refused {
                status: StatusCode::NOT_FOUND,
                ..
            }
        )
    }
}

pub(crate) struct Client {
    http: reqwest::blocking::Client,
    base: Url,
    key: Option<String>,
}

impl Client {
    pub(crate) fn new(api: &str, key: Option<String>) -> anyhow::Result<Self> {
        let base = http::api_root(api, "/api/v2", key.is_some())?;
        Ok(Self {
            http: http::client(&base, TIMEOUT)?,
            base,
            key,
        })
    }

    pub(crate) fn api(&self) -> &str {
        self.base.as_str()
    }

    /// Runs `attempt` until it succeeds or is refused. It must be safe to repeat.
    pub(super) fn retry<T>(
        &self,
        attempt: impl FnMut() -> Result<T, ApiError>,
    ) -> Result<T, ApiError> {
        http::retry(TRIES, ApiError::pause, attempt)
    }

    /// One try. `path` is a path below the API, or a whole URL that Atlas gave.
    ///
    /// Atlas refuses even public data to an invalid key, so reading is tried without the key first.
    pub(super) fn send(
        &self,
        method: &Method,
        path: &str,
        body: Option<&Value>,
    ) -> Result<Response, ApiError> {
        let key = self.key.as_deref();
        if method != Method::GET || path.contains("measurements/my/") {
            return self.send_with(key, method, path, body);
        }
        match self.send_with(None, method, path, body) {
            Err(ApiError::Refused {
                status: StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN,
                ..
            }) if key.is_some() => self.send_with(key, method, path, body),
            result => result,
        }
    }

    fn send_with(
        &self,
        key: Option<&str>,
        method: &Method,
        path: &str,
        body: Option<&Value>,
    ) -> Result<Response, ApiError> {
        let local = |error| {
            ApiError::Fatal(
                anyhow::Error::new(error).context("Atlas gave a link that is not a URL"),
            )
        };
        let mut url = self.base.join(path).map_err(local)?;
        for _ in 0..=MAX_REDIRECTS {
            let mut request = self.http.request(method.clone(), url.clone());
            // Links and redirects may lead anywhere, and the key goes only to the API's own origin.
            if let Some(key) = key.filter(|_| url.origin() == self.base.origin()) {
                let mut value = HeaderValue::from_str(&format!("Key {key}")).map_err(|_| {
                    ApiError::Fatal(anyhow::anyhow!("the API key contains invalid characters"))
                })?;
                value.set_sensitive(true);
                request = request.header(AUTHORIZATION, value);
            }
            if let Some(body) = body {
                request = request
                    .header(CONTENT_TYPE, "application/json")
                    .body(body.to_string());
            }
            let response = request.send().map_err(|error| {
                let was_never_sent = error.is_connect();
                let cause = self.redact(&format!(
                    "cannot reach Atlas: {:#}",
                    anyhow::Error::new(error.without_url())
                ));
                if was_never_sent {
                    ApiError::Unreachable(cause)
                } else {
                    ApiError::Unknown(cause)
                }
            })?;
            debug!(
                "{method} {}: {}",
                self.redact(url.path()),
                response.status()
            );
            let location = response
                .headers()
                .get(LOCATION)
                .and_then(|value| value.to_str().ok());
            match location.filter(|_| response.status().is_redirection() && method == Method::GET) {
                Some(location) => url = url.join(location).map_err(local)?,
                None if response.status().is_success() => return Ok(response),
                None => return Err(self.error_of(response)),
            }
        }
        Err(ApiError::Fatal(anyhow::anyhow!(
            "Atlas sent too many redirects"
        )))
    }

    fn error_of(&self, response: Response) -> ApiError {
        let status = response.status();
        let retry_after = http::retry_after(&response);
        let body: ErrorReply = read_json(response).unwrap_or_default();
        let detail = self.redact(&body.reasons());
        match status {
            StatusCode::TOO_MANY_REQUESTS => ApiError::Limited(retry_after),
            _ if status.is_client_error() && status != StatusCode::REQUEST_TIMEOUT => {
                ApiError::Refused { status, detail }
            }
            _ => ApiError::Unknown(format!("Atlas answered {status}: {detail}")),
        }
    }

    /// Removes the key from a text, because an error body may quote it.
    fn redact(&self, text: &str) -> String {
        self.key
            .as_ref()
            .map_or_else(|| text.to_owned(), |key| text.replace(key, "[key]"))
    }

    pub(super) fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T, ApiError> {
        self.retry(|| read_json(self.send(&Method::GET, path, None)?))
    }

    /// Repeats only what surely had no effect.
    pub(super) fn post(&self, path: &str, body: &Value) -> Result<Created, ApiError> {
        let pause_after = |error: &ApiError, failures| {
            error
                .pause(failures)
                .filter(|_| !matches!(error, ApiError::Unknown(_)))
        };
        http::retry(TRIES, pause_after, || {
            let response = self.send(&Method::POST, path, Some(body))?;
            // Whatever the reply says, the measurements may exist now.
            read_json(response).map_err(|error| ApiError::Unknown(error.to_string()))
        })
    }

    pub(super) fn delete(&self, path: &str) -> Result<(), ApiError> {
        self.retry(|| self.send(&Method::DELETE, path, None).map(drop))
    }

    /// The `results` of every page.
    pub(super) fn list<T: DeserializeOwned>(&self, path: &str) -> Result<Vec<T>, ApiError> {
        let mut items = Vec::new();
        let mut next = path.to_owned();
        for _ in 0..MAX_PAGES {
            let page: Page<T> = self.get(&next)?;
            items.extend(page.results);
            match page.next {
                Some(link) if link != next => next = link,
                Some(_) => break,
                None => return Ok(items),
            }
        }
        Err(ApiError::Fatal(anyhow::anyhow!(
            "Atlas sent too many pages"
        )))
    }
}

fn read_json<T: DeserializeOwned>(response: Response) -> Result<T, ApiError> {
    let reader = std::io::BufReader::new(response.take(MAX_BODY_BYTES));
    serde_json::from_reader(reader).map_err(|error| {
        if error.is_data() {
            ApiError::Fatal(anyhow::anyhow!(
                "Atlas's reply is not as documented: {error}"
            ))
        } else {
            ApiError::Unknown("Atlas's reply is cut off, or not JSON".to_owned())
        }
    })
}
