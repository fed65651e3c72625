//! What every HTTP client of ours has in common.

use std::net::IpAddr;
use std::time::Duration;

use reqwest::Url;
use reqwest::blocking::{Client, Response};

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
