//! Asks Atlas about measurements: whether one is running, and which have a batch's marker.

use std::ops::Range;
use std::thread;
use std::time::Duration;

use anyhow::Context;
use serde_json::Value;
use tracing::{debug, warn};

use super::client::Client;
use crate::io::cells;

/// Atlas may list a new measurement late, so a search is made after each of these pauses.
const SEARCH_PAUSE_SECONDS: [u64; 3] = [1, 4, 15];

enum Status {
    Running,
    Stopped,
    Failed,
}

impl Status {
    /// Atlas's ids below 4 are the stages up to "ongoing", 4 is "stopped" and 5 is "forced to
    /// stop". Higher ids are kinds of failure.
    fn of(details: &Value) -> Self {
        let status = &details["status"];
        match status["id"].as_u64().or(status.as_u64()) {
            None | Some(0..=3) => Self::Running,
            Some(4 | 5) => Self::Stopped,
            Some(_) => Self::Failed,
        }
    }
}

/// What Atlas says about a measurement. It is null if Atlas does not know a new one yet.
pub(super) fn details(client: &Client, id: u64) -> anyhow::Result<Value> {
    match client.get(&format!("measurements/{id}/")) {
        Err(error) if error.is_not_found() => Ok(Value::Null),
        result => result.with_context(|| format!("measurement {id}")),
    }
}

/// When a measurement has results, as far as Atlas tells.
#[derive(Clone, Copy)]
pub(super) struct Lifetime {
    pub(super) start: u32,
    /// `None` while it is running.
    pub(super) end: Option<u32>,
}

impl Lifetime {
    /// A slow trace or a slow clock may date a result this many seconds outside it.
    const SLACK: u32 = 600;

    pub(super) fn of(details: &Value) -> Self {
        let time = |value: &Value| {
            cells::time(value.to_string().trim_matches('"'))
                .ok()
                .map(|time| time.0)
        };
        // A measurement that was forced to stop may still show its planned end.
        let ends = [&details["stop_time"], &details["status"]["when"]]
            .into_iter()
            .filter_map(time);
        let has_ended = !matches!(Status::of(details), Status::Running);
        Self {
            start: time(&details["start_time"]).unwrap_or(0),
            end: ends.min().filter(|_| has_ended),
        }
    }

    pub(super) fn clamp(self, range: Range<u32>) -> Range<u32> {
        let end = self
            .end
            .map_or(u32::MAX, |end| end.saturating_add(Self::SLACK));
        range.start.max(self.start.saturating_sub(Self::SLACK))..range.end.min(end)
    }
}

/// Whether a measurement has yet to end. It warns if the measurement failed.
pub(super) fn is_running(client: &Client, id: u64) -> anyhow::Result<bool> {
    Ok(says_running(&details(client, id)?, id))
}

pub(super) fn says_running(details: &Value, id: u64) -> bool {
    match Status::of(details) {
        Status::Running => true,
        Status::Stopped => false,
        Status::Failed => {
            let name = details["status"]["name"].as_str().unwrap_or("failed");
            warn!("measurement {id} ended with the status {name}");
            false
        }
    }
}

/// The ids of our measurements whose description has a marker. A failed search is an error and
/// never an empty list, because the caller would then pay for the measurements again.
pub(super) fn find_marked(client: &Client, marker: &str) -> anyhow::Result<Vec<u64>> {
    let path = format!("measurements/my/?page_size=500&description__contains={marker}");
    for seconds in SEARCH_PAUSE_SECONDS {
        debug!("searching for {marker} in {seconds} s");
        thread::sleep(Duration::from_secs(seconds));
        let ours = client.list(&path).context(
            "cannot check whether a batch was created, so it is not repeated; \
             the key must be allowed to list measurements",
        )?;
        let marked = ours.iter().filter(|measurement| {
            measurement["description"]
                .as_str()
                .is_some_and(|text| text.contains(marker))
        });
        let mut ids: Vec<u64> = marked
            .filter_map(|measurement| measurement["id"].as_u64())
            .collect();
        if !ids.is_empty() {
            ids.sort_unstable();
            return Ok(ids);
        }
    }
    Ok(Vec::new())
}
