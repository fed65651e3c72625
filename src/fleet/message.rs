//! What agents and coordinators say to each other. Every message has a version.
//!
//! Each message is JSON with `"version": 1`. A job with `--check` or `--transport` has version 2,
//! so that an agent which does not know those options refuses it. A job with the key `compress`
//! asks for parts of version 2, each of which holds a version 1 part, compressed with zstd and
//! encoded in base64. An agent that does not know that key sends plain parts.
//!
//! A task has a `kind`: `probe`, `catchment-ping`, `catchment-collect`, `efficiency-probe` or
//! `efficiency-ping`. Parts of the last three have a `number` in place of targets. Long lists of
//! pings are split into several jobs. An agent refuses a kind or version that it does not know.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::task::{Refusal, Task};
use crate::model::{plural, some_of};

pub(super) const VERSION: u32 = 1;

/// A job has the lowest version that can express its task, so that older agents run what they can.
const NEWEST_JOB_VERSION: u32 = 2;

/// How often an agent announces itself.
pub(super) const HEARTBEAT: Duration = Duration::from_secs(10);

/// Checks the name of an agent, a run or a schedule. Names become parts of subjects and of paths,
/// so few characters are allowed.
pub(crate) fn parse_name(text: &str) -> Result<String, String> {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_');
    match (1..=80).contains(&text.len()) && text.bytes().all(allowed) {
        true => Ok(text.to_owned()),
        false => Err("expected up to 80 letters, digits, dashes and underscores".to_owned()),
    }
}

/// Formats a time for use in a run's name.
pub(super) fn time_in_name(seconds: u32) -> Result<String, jiff::Error> {
    let time = jiff::Timestamp::from_second(seconds.into())?;
    Ok(time.strftime("%Y%m%dT%H%M%SZ").to_string())
}

/// Reads the time in a run's name. That of a schedule's run stands last.
pub(super) fn start_of_run(name: &str) -> Option<u32> {
    let read = |part: &str| jiff::civil::DateTime::strptime("%Y%m%dT%H%M%SZ", part).ok();
    let time = name.rsplit(['-', '_']).find_map(read)?;
    let time = jiff::tz::Offset::UTC.to_timestamp(time).ok()?;
    time.as_second().try_into().ok()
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

/// A task for some agents. A later job with the same id replaces an earlier one, and cancels it if
/// the later one has no task.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Job {
    pub(crate) version: u32,
    pub(crate) id: String,
    /// The agents that are to run it. An empty list means all agents.
    pub(crate) agents: Vec<String>,
    /// Unix seconds.
    pub(crate) starts: u32,
    /// Seconds from the start of a run until it expires.
    pub(crate) lifetime: u32,
    /// Seconds between the runs of a schedule.
    pub(crate) every: Option<u32>,
    /// Kept as text, so that an agent can refuse a kind that it does not know.
    pub(crate) task: Option<Box<RawValue>>,
    /// The coordinator reads compressed parts. An older agent ignores this, and sends plain ones.
    #[serde(default)]
    pub(super) compress: bool,
}

/// An agent's clock may be this many seconds behind the coordinator's.
const MAX_CLOCK_SKEW: u32 = 300;

/// A collector's task is always shorter than this.
const MAX_COLLECTOR_TASK_BYTES: usize = 1000;

/// A run that an agent should start now.
#[derive(Debug, PartialEq)]
pub(super) struct DueRun {
    pub(super) name: String,
    /// Unix seconds.
    pub(super) expires: u32,
}

impl Job {
    pub(crate) fn new(
        id: String,
        agents: Vec<String>,
        starts: u32,
        lifetime: u32,
        task: Option<&Task>,
    ) -> serde_json::Result<Self> {
        let version = task.map_or(VERSION, Task::job_version);
        let task = task.map(serde_json::value::to_raw_value).transpose()?;
        Ok(Self {
            version,
            id,
            agents,
            starts,
            lifetime,
            every: None,
            task,
            compress: true,
        })
    }

    /// When the job's first run expires, in Unix seconds.
    pub(super) fn expires(&self) -> u32 {
        self.starts.saturating_add(self.lifetime)
    }

    /// The job that cancels this one.
    pub(super) fn cancellation(&self) -> Self {
        Self {
            task: None,
            ..self.clone()
        }
    }

    /// The run that has started and not yet expired, if there is one.
    pub(super) fn due(&self, now: u32) -> Option<DueRun> {
        self.task.as_ref()?;
        let run = match self.every {
            None if self.starts > now.saturating_add(MAX_CLOCK_SKEW) => return None,
            None => DueRun {
                name: self.id.clone(),
                expires: self.expires(),
            },
            Some(every) => {
                let start = now - now.checked_sub(self.starts)?.checked_rem(every)?;
                DueRun {
                    name: format!("{}_{}", self.id, time_in_name(start).ok()?),
                    expires: start.saturating_add(self.lifetime),
                }
            }
        };
        (now < run.expires).then_some(run)
    }

    /// Whether the task is to collect a round's replies. The size is checked first, because other
    /// tasks can hold a megabyte, which is too much to parse several times a second.
    pub(super) fn is_for_collector(&self) -> bool {
        self.task
            .as_ref()
            .is_some_and(|task| task.get().len() < MAX_COLLECTOR_TASK_BYTES)
            && matches!(self.task(), Ok(Task::CatchmentCollect(_)))
    }

    pub(crate) fn task(&self) -> Result<Task, Refusal> {
        if !(VERSION..=NEWEST_JOB_VERSION).contains(&self.version) {
            return Err(Refusal::UnknownVersion {
                found: self.version,
                known: NEWEST_JOB_VERSION,
            });
        }
        let text = self.task.as_ref().map_or("null", |task| task.get());
        serde_json::from_str(text).map_err(Refusal::Unreadable)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Status {
    Done,
    /// The agent did nothing, or left out the targets that the reason names.
    Refused,
    Failed,
}

/// How a run ended at one agent.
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

    /// The reason, or an empty text if the agent gave none.
    pub(super) fn reason(&self) -> &str {
        self.reason.as_deref().unwrap_or_default()
    }

    /// The outcome of a run that did everything except the targets that the agent's policy forbids.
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

/// One message of an agent's results. All records of a target are in one part, and the last part
/// has the outcome.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Part {
    pub(super) version: u32,
    /// Tasks other than `probe` name no targets. Their parts are numbered instead.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) number: Option<u64>,
    pub(super) targets: Vec<SocketAddr>,
    pub(super) records: Vec<Box<RawValue>>,
    pub(super) outcome: Option<Outcome>,
    /// In the spool, it says that the part is to be sent compressed.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(super) compress: bool,
}

/// A part of version 1 in an envelope.
#[derive(Serialize, Deserialize)]
struct CompressedPart {
    version: u32,
    /// In base64.
    zstd: String,
}

const COMPRESSED_VERSION: u32 = 2;

/// No agent makes a part of more than a megabyte.
const MAX_PART_BYTES: usize = 16 << 20;

impl Part {
    /// The message for a part that was read from the spool.
    pub(super) fn to_message(spooled: Vec<u8>) -> anyhow::Result<Vec<u8>> {
        if !serde_json::from_slice::<Self>(&spooled).is_ok_and(|part| part.compress) {
            return Ok(spooled);
        }
        let zstd = data_encoding::BASE64.encode(&zstd::bulk::compress(&spooled, 6)?);
        Ok(serde_json::to_vec(&CompressedPart {
            version: COMPRESSED_VERSION,
            zstd,
        })?)
    }

    pub(super) fn from_message(message: &[u8]) -> Option<Self> {
        let part: Self = match serde_json::from_slice::<CompressedPart>(message) {
            Ok(CompressedPart {
                version: COMPRESSED_VERSION,
                zstd,
            }) => {
                let packed = data_encoding::BASE64.decode(zstd.as_bytes()).ok()?;
                serde_json::from_slice(&zstd::bulk::decompress(&packed, MAX_PART_BYTES).ok()?)
                    .ok()?
            }
            _ => serde_json::from_slice(message).ok()?,
        };
        Some(part).filter(|part| part.version == VERSION)
    }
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

    fn due_run(name: &str, expires: u32) -> Option<DueRun> {
        Some(DueRun {
            name: name.to_owned(),
            expires,
        })
    }

    #[test]
    fn a_run_is_due_only_until_it_expires() {
        assert_eq!(job(None, "{}").due(1009), due_run("j", 1010));
        assert_eq!(job(None, "{}").due(1010), None);
        assert_eq!(
            job(Some(60), "{}").due(1125),
            due_run("j_19700101T001840Z", 1130)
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
                .to_string()
                .contains("unknown variant")
        );
    }

    #[test]
    fn only_a_job_with_checks_or_a_transport_has_a_version_that_old_agents_refuse() {
        use crate::formats::observations::record::Transport;
        use crate::formats::wire::dns::Question;
        use crate::probe::{self, Settings};
        let version = |checks: &[&str], transport| {
            let target = probe::Job {
                address: [192, 0, 2, 53].into(),
                interface: None,
                port: 53,
                name: None,
                zone: None,
                provider: None,
                checks: checks
                    .iter()
                    .flat_map(|text| Question::parse_check(text))
                    .collect(),
            };
            let settings = Settings {
                transport,
                ..Settings::at(String::new(), None, Vec::new())
            };
            let task = Task::probe(vec![target.clone()], &settings);
            let job = Job::new("j".to_owned(), Vec::new(), 0, 1, Some(&task)).unwrap();
            let Ok(Task::Probe(read)) = job.task() else {
                panic!("the task was not read back");
            };
            assert_eq!(read.checks().unwrap(), [target.checks]);
            assert_eq!(read.settings(&settings).unwrap().transport, transport);
            job.version
        };
        assert_eq!(version(&[], None), 1);
        assert_eq!(version(&["www.example/AAAA"], None), 2);
        assert_eq!(version(&[], Some(Transport::Tcp)), 2);
    }

    #[test]
    fn a_probe_target_travels_as_an_array() {
        let text = r#"["192.0.2.53:53","example.",null]"#;
        let target: crate::fleet::task::ProbeTarget = serde_json::from_str(text).unwrap();
        assert_eq!(target.zone.as_deref(), Some("example."));
        assert_eq!(serde_json::to_string(&target).unwrap(), text);
    }
}
