//! What every HTTP client of ours has in common.

use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

use reqwest::Url;
use reqwest::blocking::{Client, Response};
use serde::de::{Deserialize, DeserializeOwned, Deserializer};
use tracing::warn;

/// A URL often holds a secret, so the error does not quote it.
pub(crate) fn parse_url(text: &str) -> Result<Url, &'static str> {
    let url = Url::parse(text)
        .ok()
        .filter(|url| matches!(url.scheme(), "http" | "https"));
    url.ok_or("is not an http or https URL")
}

fn is_loopback(url: &Url) -> bool {
    let host = url.host_str().unwrap_or_default();
    host == "localhost"
        || host
            .trim_matches(['[', ']'])
            .parse()
            .is_ok_and(|address: IpAddr| address.is_loopback())
}

/// The root of an API, with a final slash. `usual_path` is added to a URL that has no path.
pub(crate) fn api_root(text: &str, usual_path: &str, has_secret: bool) -> anyhow::Result<Url> {
    let mut root = parse_url(text).map_err(|cause| anyhow::anyhow!("--api {cause}"))?;
    let path = root.path().trim_end_matches('/');
    root.set_path(&format!(
        "{}/",
        if path.is_empty() { usual_path } else { path }
    ));
    let is_exposed = has_secret && root.scheme() == "http" && !is_loopback(&root);
    anyhow::ensure!(
        !is_exposed,
        "the key would be sent unencrypted; give --api an https URL"
    );
    Ok(root)
}

/// It neither repeats a request nor follows a redirect, since only the caller knows whether that is safe.
pub(crate) fn client(url: &Url, timeout: Duration) -> reqwest::Result<Client> {
    let builder = Client::builder()
        .user_agent(concat!("anyscope/", env!("CARGO_PKG_VERSION")))
        .redirect(reqwest::redirect::Policy::none())
        .retry(reqwest::retry::never())
        .timeout(timeout);
    if is_loopback(url) {
        builder.no_proxy()
    } else {
        builder
    }
    .build()
}

pub(crate) fn retry_after(response: &Response) -> Option<Duration> {
    let seconds = response
        .headers()
        .get(reqwest::header::RETRY_AFTER)?
        .to_str()
        .ok()?;
    seconds.parse().ok().map(Duration::from_secs)
}

/// Makes up to `tries` attempts. `pause_after` gets a failure and the number of those before it, and gives
/// no pause for one that must not be repeated.
pub(crate) fn retry<T, E: fmt::Display>(
    tries: u32,
    pause_after: impl Fn(&E, u32) -> Option<Duration>,
    mut attempt: impl FnMut() -> Result<T, E>,
) -> Result<T, E> {
    for failures in 0..tries - 1 {
        match attempt() {
            Err(error) if let Some(pause) = pause_after(&error, failures) => {
                warn!("{error}; trying again in {:.1} s", pause.as_secs_f64());
                std::thread::sleep(pause);
            }
            result => return result,
        }
    }
    attempt()
}

/// For a key whose value may be of an unexpected type, where the rest of a reply is still of use.
pub(crate) fn lenient<'de, D: Deserializer<'de>, T: DeserializeOwned + Default>(
    deserializer: D,
) -> Result<T, D::Error> {
    let value = serde_json::Value::deserialize(deserializer)?;
    Ok(serde_json::from_value(value).unwrap_or_default())
}
