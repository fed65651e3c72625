//! Reads the values that both flags and configuration files hold.

use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use super::source::Source;
use crate::model::{Endpoint, Position};

/// Seconds, or numbers with units, such as `1.5h` or `1h30m`.
pub(crate) fn parse_duration(text: &str) -> Result<Duration, String> {
    let duration = match text.parse() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        // humantime wants a digit before the decimal point.
        Err(_) if text.starts_with('.') => humantime::parse_duration(&format!("0{text}")).ok(),
        Err(_) => humantime::parse_duration(text).ok(),
    };
    duration
        .filter(|duration| duration.as_secs() <= u32::MAX.into())
        .ok_or_else(|| "expected a duration such as 2s, 30m or 6h".to_owned())
}

/// A duration in whole seconds, at least one.
pub(crate) fn parse_interval(text: &str) -> Result<u32, String> {
    Some(parse_duration(text)?.as_secs() as u32)
        .filter(|&seconds| seconds > 0)
        .ok_or_else(|| "expected a second or more".to_owned())
}

pub(crate) fn parse_resolver(text: &str) -> Result<SocketAddr, String> {
    let endpoint: Endpoint = text.parse()?;
    let address = endpoint
        .address()
        .ok_or("expected an address, not a name")?;
    Ok(SocketAddr::new(address, endpoint.port.unwrap_or(53)))
}

pub(crate) fn parse_position(text: &str) -> Result<Position, String> {
    let degrees = |part: &str| part.trim().parse().ok();
    let pair = text
        .split_once(',')
        .and_then(|(north, east)| degrees(north).zip(degrees(east)));
    let (latitude, longitude) =
        pair.ok_or("expected latitude and longitude, such as 52.37,4.90")?;
    Position::new(latitude, longitude)
}

/// A secret is never an argument, since other users can read those.
pub(crate) fn read_secret(file: Option<&Path>, variable: &str) -> anyhow::Result<Option<String>> {
    let text = match file {
        Some(file) => Some(Source::open(file)?.into_short_text()?),
        None => std::env::var(variable).ok(),
    };
    Ok(text
        .map(|text| text.trim().to_owned())
        .filter(|secret| !secret.is_empty()))
}

pub(crate) fn host_name() -> String {
    std::fs::read_to_string("/proc/sys/kernel/hostname")
        .map_or("local".to_owned(), |name| name.trim().to_owned())
}
