//! Asks Atlas about measurements: whether one is running, and which have a batch's marker.

use std::ops::Range;
use std::thread;
use std::time::Duration;

use anyhow::Context;
use tracing::{debug, warn};

use super::client::Client;
use super::replies::{Details, Moment, Status};

/// Atlas may list a new measurement late, so a search is made after each of these pauses.
const SEARCH_PAUSE_SECONDS: [u64; 3] = [1, 4, 15];

enum Stage {
    Running,
    Stopped,
    Failed,
}

impl Stage {
    /// Atlas's ids below 4 are the stages up to "ongoing", 4 is "stopped" and 5 is "forced to
    /// stop". Higher ids are kinds of failure.
    fn of(details: &Details) -> Self {
        match details
            .status
            .as_ref()
            .map(|(Status::Id(id) | Status::Whole { id, .. })| id)
        {
            None | Some(0..=3) => Self::Running,
            Some(4 | 5) => Self::Stopped,
            Some(_) => Self::Failed,
        }
    }
}

/// It is empty if Atlas does not know a new measurement yet.
pub(super) fn details(client: &Client, id: u64) -> anyhow::Result<Details> {
    match client.get(&format!("measurements/{id}/")) {
        Err(error) if error.is_not_found() => Ok(Details::default()),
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

    pub(super) fn of(details: &Details) -> Self {
        let time = |moment: &Option<Moment>| Some(moment.as_ref()?.time()?.0);
        let of_status = match &details.status {
            Some(Status::Whole { when, .. }) => time(when),
            _ => None,
        };
        // A measurement that was forced to stop may still show its planned end.
        let ends = time(&details.stop_time).into_iter().chain(of_status);
        let has_ended = !matches!(Stage::of(details), Stage::Running);
        Self {
            start: time(&details.start_time).unwrap_or(0),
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

pub(super) fn says_running(details: &Details, id: u64) -> bool {
    match Stage::of(details) {
        Stage::Running => true,
        Stage::Stopped => false,
        Stage::Failed => {
            let name = match &details.status {
                Some(Status::Whole {
                    name: Some(name), ..
                }) => name,
                _ => "failed",
            };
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
        let ours: Vec<Details> = client.list(&path).context(
            "cannot check whether a batch was created, so it is not repeated; \
             the key must be allowed to list measurements",
        )?;
        let marked = ours.iter().filter(|measurement| {
            measurement
                .description
                .as_ref()
                .is_some_and(|text| text.contains(marker))
        });
        let mut ids: Vec<u64> = marked.filter_map(|measurement| measurement.id).collect();
        if !ids.is_empty() {
            ids.sort_unstable();
            return Ok(ids);
        }
    }
    Ok(Vec::new())
}
