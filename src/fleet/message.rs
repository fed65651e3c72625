//! What agents and coordinators say to each other. Every message has a version.

use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::task::Task;
use crate::model::{plural, some_of};

pub(super) const VERSION: u32 = 1;

/// Names become parts of subjects and of paths.
pub(crate) fn parse_name(text: &str) -> Result<String, String> {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_');
    match (1..=80).contains(&text.len()) && text.bytes().all(allowed) {
        true => Ok(text.to_owned()),
        false => Err("expected up to 80 letters, digits, dashes and underscores".to_owned()),
    }
}

/// A time as it stands in a run's name.
pub(crate) fn name_stamp(seconds: u32) -> Result<String, jiff::Error> {
    let time = jiff::Timestamp::from_second(seconds.into())?;
    Ok(time.strftime("%Y%m%dT%H%M%SZ").to_string())
}

/// An agent's announcement of itself.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Presence {
    pub(crate) version: u32,
    pub(crate) software: String,
    pub(crate) latitude: Option<f64>,
    pub(crate) longitude: Option<f64>,
    /// The kinds of task that it can run.
    pub(crate) tasks: Vec<String>,
    /// The most packets a second that it sends.
    #[serde(default)]
    pub(crate) rate: Option<f64>,
    /// The measurement addresses that it pings from and collects on.
    #[serde(default)]
    pub(crate) anycast_sources: Vec<IpAddr>,
}

/// A later job with the same id replaces an earlier one. One without a task cancels it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Job {
    pub(crate) version: u32,
    pub(crate) id: String,
    /// Empty means all.
    pub(crate) agents: Vec<String>,
    /// Unix seconds.
    pub(crate) starts: u32,
    /// Seconds from the start of a run until it expires.
    pub(crate) lifetime: u32,
    /// Seconds between the runs of a schedule.
    pub(crate) every: Option<u32>,
    /// Kept as text, so that an agent can refuse a kind that it does not know.
    pub(crate) task: Option<Box<RawValue>>,
}

/// An agent's clock may be this many seconds behind the coordinator's.
const CLOCK_SKEW: u32 = 300;

impl Job {
    pub(crate) fn new(
        id: String,
        agents: Vec<String>,
        starts: u32,
        lifetime: u32,
        task: Option<&Task>,
    ) -> serde_json::Result<Self> {
        let task = task.map(serde_json::value::to_raw_value).transpose()?;
        Ok(Self {
            version: VERSION,
            id,
            agents,
            starts,
            lifetime,
            every: None,
            task,
        })
    }

    /// The name of the run that is due, and when it expires.
    pub(super) fn due(&self, now: u32) -> Option<(String, u32)> {
        self.task.as_ref()?;
        let (name, start) = match self.every {
            None => (
                self.id.clone(),
                Some(self.starts).filter(|&starts| starts <= now.saturating_add(CLOCK_SKEW))?,
            ),
            Some(every) => {
                let start = now - now.checked_sub(self.starts)?.checked_rem(every)?;
                (format!("{}_{}", self.id, name_stamp(start).ok()?), start)
            }
        };
        Some((name, start.saturating_add(self.lifetime))).filter(|&(_, expires)| now < expires)
    }

    /// A collector's task is a few bytes. The others can have a megabyte, and are not read for this.
    pub(super) fn only_listens(&self) -> bool {
        self.task
            .as_ref()
            .is_some_and(|task| task.get().len() < 1000)
            && matches!(self.task(), Ok(Task::CatchmentCollect(_)))
    }

    pub(crate) fn task(&self) -> Result<Task, String> {
        if self.version != VERSION {
            return Err(format!(
                "the job has version {}, and this agent knows {VERSION}",
                self.version
            ));
        }
        let text = self.task.as_ref().map_or("null", |task| task.get());
        serde_json::from_str(text)
            .map_err(|error| format!("this agent cannot run the task: {error}"))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Status {
    Done,
    /// It did nothing, or left out the targets that its reason names.
    Refused,
    Failed,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Outcome {
    pub(crate) status: Status,
    pub(crate) reason: Option<String>,
}

impl Outcome {
    pub(super) const DONE: Self = Self {
        status: Status::Done,
        reason: None,
    };

    pub(super) fn refused(reason: impl ToString) -> Self {
        Self {
            status: Status::Refused,
            reason: Some(reason.to_string()),
        }
    }

    pub(super) fn failed(reason: impl ToString) -> Self {
        Self {
            status: Status::Failed,
            reason: Some(reason.to_string()),
        }
    }

    pub(super) fn expired() -> Self {
        Self::failed("the job expired before it was done")
    }

    /// Done, but for the targets that the agent's policy forbids.
    pub(super) fn done_without(forbidden: &[impl std::fmt::Display]) -> Self {
        match forbidden.len() {
            0 => Self::DONE,
            count => Self::refused(format!(
                "{} not allowed here: {}",
                plural(count, "target"),
                some_of(forbidden, 3)
            )),
        }
    }
}

/// Some of an agent's results. All records of a target are in one part, and the last part has the outcome.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Part {
    pub(super) version: u32,
    /// Tasks other than `probe` name no targets. Their parts are numbered instead.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) number: Option<u64>,
    pub(super) targets: Vec<SocketAddr>,
    pub(super) records: Vec<Box<RawValue>>,
    pub(super) outcome: Option<Outcome>,
}

#[cfg(test)]
mod tests {
    use super::*;

    fn job(every: Option<u32>, task: &str) -> Job {
        let task = Some(RawValue::from_string(task.to_owned()).unwrap());
        Job {
            every,
            task,
            ..Job::new("j".to_owned(), Vec::new(), 1000, 10, None).unwrap()
        }
    }

    #[test]
    fn a_run_is_due_only_until_it_expires() {
        assert_eq!(job(None, "{}").due(1009), Some(("j".to_owned(), 1010)));
        assert_eq!(job(None, "{}").due(1010), None);
        assert_eq!(
            job(Some(60), "{}").due(1125),
            Some(("j_19700101T001840Z".to_owned(), 1130))
        );
        assert_eq!(
            [999, 1135].map(|now| job(Some(60), "{}").due(now)),
            [None, None]
        );
        assert_eq!(job(Some(0), "{}").due(1000), None);
    }

    #[test]
    fn a_task_of_an_unknown_kind_is_refused() {
        assert!(
            job(None, r#"{"kind": "shell", "command": "id"}"#)
                .task()
                .unwrap_err()
                .contains("unknown variant")
        );
    }
}
