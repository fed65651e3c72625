//! The instruments: a local probe, the fleet, Globalping and Atlas.

use std::collections::BTreeSet;
use std::num::NonZeroU32;
use std::ops::Range;
use std::path::Path;

use hickory_proto::rr::RecordType;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;
use tracing::warn;

use super::targets::Targets;
use super::trouble::{Cause, Trouble};
use crate::atlas::{self, DEFAULT_API, Downloader, ResultSource, Wanted};
use crate::fleet::{self, BrokerAccess, EstimatedTask, NoProgress, RunOptions, Task, parse_name};
use crate::formats::observations::record::{Record, TraceMethod, Transport};
use crate::formats::wire::dns::Question;
use crate::globalping::{self, Order};
use crate::io::keys::Keys;
use crate::io::setting::{host_name, parse_duration, parse_position, read_secret};
use crate::io::sink::Sink;
use crate::io::{InputError, runtime, state};
use crate::model::Time;
use crate::probe::{self, Cost, Job, Settings};

const RECORD_QUEUE: usize = 1024;

/// That of the small files in which instruments remember their vantage points.
const MEMORY_VERSION: u32 = 1;

/// What a watch gets its records from, unless somebody hands them in.
pub(super) trait Instrument: Send + Sync {
    fn measure(&self, measurement: &mut Measurement<'_>) -> anyhow::Result<()>;

    /// Whether vantage points that fail are replaced by others.
    fn replaces_vantage_points(&self) -> bool {
        false
    }
}

pub(super) struct Measurement<'a> {
    pub(super) period: Range<Time>,
    /// Where the instrument may keep files from one run to the next.
    pub(super) folder: &'a Path,
    pub(super) sink: Sink,
    /// What is missing from the records.
    pub(super) troubles: Vec<Trouble>,
}

/// The source works, and has nothing for the period.
#[derive(Debug, thiserror::Error)]
#[error("there are no results from {} to {}", .0.start, .0.end)]
pub(super) struct NoResults(pub(super) Range<Time>);

impl Measurement<'_> {
    fn jobs(&mut self, targets: &Targets, settings: &Settings) -> anyhow::Result<Vec<Job>> {
        let memory = self.folder.join("addresses.json");
        targets.jobs(settings, &memory, &mut self.sink, &mut self.troubles)
    }
}

/// A damaged file must not stop the measurements.
fn recall<T: DeserializeOwned + Default>(memory: &Path) -> T {
    let read = state::read(memory, MEMORY_VERSION)
        .inspect_err(|error| warn!("{error:#}; it is made anew"));
    read.ok().flatten().unwrap_or_default()
}

/// The defaults are those of `probe`.
fn settings(keys: &mut Keys<'_>, identity_name: Option<&str>) -> Result<Settings, InputError> {
    let flows = |text: &str| {
        let flows = text
            .parse()
            .ok()
            .filter(|flows| (1..=probe::MAX_FLOWS).contains(flows));
        flows.ok_or(format!("expected 1 to {}", probe::MAX_FLOWS))
    };
    let gentlest = Settings::at(String::new(), None, Vec::new());
    let timeout = |text: &str| {
        parse_duration(text)
            .ok()
            .filter(|time| time.as_millis() > 0)
            .ok_or("expected a duration such as 2s")
    };
    Ok(Settings {
        flows: keys.one("flows", flows)?.unwrap_or(probe::DEFAULT_FLOWS),
        timeout: keys.one("timeout", timeout)?.unwrap_or(gentlest.timeout),
        attempts: probe::DEFAULT_ATTEMPTS,
        rate: probe::DEFAULT_RATE,
        target_rate: probe::DEFAULT_TARGET_RATE,
        transport: transport(keys)?,
        trace: Some(TraceMethod::Dns),
        identity: identity_name.map(|name| Question::internet(name, RecordType::TXT)),
        ..gentlest
    })
}

fn transport(keys: &mut Keys<'_>) -> Result<Option<Transport>, InputError> {
    keys.one("transport", |text| match &*text.to_ascii_lowercase() {
        "udp" => Ok(Transport::Udp),
        "tcp" => Ok(Transport::Tcp),
        _ => Err("expected udp or tcp; without the key, both are measured"),
    })
}

/// The content of the file that `key` names, or else of the environment variable.
fn secret(
    keys: &mut Keys<'_>,
    key: &'static str,
    variable: &str,
) -> Result<Option<String>, InputError> {
    let file = keys.file(key, |path| read_secret(Some(path), variable))?;
    Ok(read_secret(file.as_deref(), variable).ok().flatten())
}

/// For after the last key has been read, since a misspelt key is the likelier mistake.
fn require_targets(keys: &Keys<'_>, targets: &Targets) -> Result<(), InputError> {
    keys.refuse_others()?;
    if targets.is_empty() {
        return Err(keys.missing("targets", "name targets, a target_list or a zone"));
    }
    Ok(())
}

pub(super) struct Probe {
    targets: Targets,
    settings: Settings,
}

impl Probe {
    pub(super) fn from_keys(
        keys: &mut Keys<'_>,
        identity_name: Option<&str>,
    ) -> Result<Self, InputError> {
        let targets = Targets::from_keys(keys)?;
        let mut settings = settings(keys, identity_name)?;
        settings.vantage_point = keys
            .one("vantage_point", str::parse)?
            .unwrap_or_else(host_name);
        settings.position = keys.one("position", parse_position)?;
        require_targets(keys, &targets)?;
        Ok(Self { targets, settings })
    }
}

impl Instrument for Probe {
    fn measure(&self, measurement: &mut Measurement<'_>) -> anyhow::Result<()> {
        let jobs = measurement.jobs(&self.targets, &self.settings)?;
        runtime()?.block_on(async {
            let (records, mut queue) = mpsc::channel::<Vec<Record>>(RECORD_QUEUE);
            let write = async {
                while let Some(records) = queue.recv().await {
                    for record in records {
                        let line = serde_json::to_string(&record)? + "\n";
                        measurement.sink.write(line.as_bytes())?;
                    }
                }
                anyhow::Ok(())
            };
            tokio::try_join!(probe::run(self.settings.clone(), jobs, records), write).map(drop)
        })
    }
}

pub(super) struct Fleet {
    targets: Targets,
    settings: Settings,
    access: BrokerAccess,
    agents: Vec<String>,
}

impl Fleet {
    pub(super) fn from_keys(
        keys: &mut Keys<'_>,
        identity_name: Option<&str>,
    ) -> Result<Self, InputError> {
        let targets = Targets::from_keys(keys)?;
        let settings = settings(keys, identity_name)?;
        let url = keys.one("broker", str::parse)?;
        let user = keys.one("user", parse_name)?;
        let password = secret(keys, "password_file", "ANYSCOPE_BROKER_PASSWORD")?;
        let ca_file = keys.file("ca", Path::metadata)?;
        let agents = keys.all("agents", parse_name)?;
        require_targets(keys, &targets)?;
        let access = BrokerAccess {
            url: url.ok_or_else(|| keys.missing("broker", "give the URL of the fleet's broker"))?,
            user: user.unwrap_or_else(|| "coordinator".to_owned()),
            password,
            ca_file,
            replicas: None,
        };
        Ok(Self {
            targets,
            settings,
            access,
            agents,
        })
    }
}

impl Instrument for Fleet {
    fn measure(&self, measurement: &mut Measurement<'_>) -> anyhow::Result<()> {
        #[derive(Default, Serialize, Deserialize)]
        struct Served {
            agents: BTreeSet<String>,
        }
        let jobs = measurement.jobs(&self.targets, &self.settings)?;
        let summary = runtime()?.block_on(async {
            let task = EstimatedTask {
                seconds: Cost::of(&jobs, &[], &self.settings).seconds,
                task: Task::probe(jobs, &self.settings),
            };
            let options = RunOptions {
                agents: self.agents.clone(),
                deadline: None,
            };
            let broker = fleet::connect(&self.access).await?;
            fleet::run_tasks(
                &broker,
                &[task],
                &options,
                &mut measurement.sink,
                &mut NoProgress,
            )
            .await
        })?;
        let mut shortfalls = summary
            .map(|summary| summary.shortfalls)
            .unwrap_or_default();
        // Without a list, the agents that are online are asked. Those that have served the watch are expected.
        if self.agents.is_empty() {
            let memory = measurement.folder.join("agents.json");
            let mut served: Served = recall(&memory);
            for agent in &served.agents {
                shortfalls
                    .entry(agent.clone())
                    .or_insert(Some("is not online".to_owned()));
            }
            let has_finished = |(agent, shortfall): (&String, &Option<String>)| {
                shortfall.is_none().then(|| agent.clone())
            };
            served
                .agents
                .extend(shortfalls.iter().filter_map(has_finished));
            state::write(&memory, MEMORY_VERSION, &served)?;
        }
        let trouble = |(agent, shortfall): (String, Option<String>)| {
            let evidence = format!("the agent {agent} {}", shortfall?);
            Some(Trouble::new(Cause::Agent(agent), "", evidence))
        };
        measurement
            .troubles
            .extend(shortfalls.into_iter().filter_map(trouble));
        Ok(())
    }
}

pub(super) struct Globalping {
    targets: Targets,
    client: globalping::Client,
    probes: u32,
    from: Vec<String>,
    max_credits: u64,
    over_tcp: bool,
}

impl Globalping {
    pub(super) fn from_keys(keys: &mut Keys<'_>) -> Result<Self, InputError> {
        let targets = Targets::from_keys(keys)?;
        let token = secret(keys, "token_file", globalping::TOKEN_VARIABLE)?;
        let client = keys.one("api", |api| globalping::Client::new(api, token.clone()))?;
        let client = client.map_or_else(
            || globalping::Client::new(globalping::DEFAULT_API, token),
            Ok,
        );
        let source = Self {
            targets,
            client: client.map_err(|error| InputError::new("Globalping", error))?,
            probes: keys
                .one("probes", str::parse::<NonZeroU32>)?
                .map_or(globalping::DEFAULT_PROBES, NonZeroU32::get),
            from: keys.all("from", str::parse)?,
            max_credits: keys.one("max_credits", str::parse)?.unwrap_or(0),
            over_tcp: transport(keys)? == Some(Transport::Tcp),
        };
        let targets = &source.targets;
        keys.refuse_others()?;
        if !targets.may_have_zone() {
            return Err(keys.missing(
                "zone",
                "Globalping cannot ask for hostname.bind, so name a zone",
            ));
        }
        let mut checks = targets
            .checks
            .iter()
            .flat_map(|text| Question::parse_check(text));
        if let Some(error) = checks.find_map(|check| globalping::check_type(&check).err()) {
            return Err(keys.missing("checks", &error.to_string()));
        }
        Ok(source)
    }
}

impl Instrument for Globalping {
    /// The same probes are used for as long as most of them last, since a finding is resolved only when those
    /// that saw it measure again.
    fn measure(&self, measurement: &mut Measurement<'_>) -> anyhow::Result<()> {
        #[derive(Default, Serialize, Deserialize)]
        struct Chosen {
            choice: String,
            measurements: Vec<String>,
        }
        let jobs = measurement.jobs(
            &self.targets,
            &Settings::at(String::new(), None, Vec::new()),
        )?;
        let has_ipv6 = jobs.iter().any(|job| job.address.is_ipv6());
        let targets = jobs
            .into_iter()
            .map(|job| globalping::Target::new(job.address, job.port, job.zone, job.checks));
        let order = Order {
            targets: targets.collect::<anyhow::Result<_>>()?,
            probes: self.probes,
            from: self.from.clone(),
            max_credits: self.max_credits,
            over_tcp: self.over_tcp,
        };
        let choice = format!(
            "{} probes from {:?}, IPv6 {has_ipv6}",
            self.probes, self.from
        );
        let memory = measurement.folder.join("globalping.json");
        let mut chosen: Chosen = recall(&memory);
        if chosen.choice != choice {
            chosen = Chosen {
                choice,
                measurements: Vec::new(),
            };
        }
        order.run(
            &self.client,
            &mut chosen.measurements,
            &mut measurement.sink,
        )?;
        state::write(&memory, MEMORY_VERSION, &chosen)
    }

    fn replaces_vantage_points(&self) -> bool {
        true
    }
}

pub(super) struct Atlas {
    client: atlas::Client,
    wanted: Wanted,
}

impl Atlas {
    pub(super) fn from_keys(keys: &mut Keys<'_>) -> Result<Self, InputError> {
        let named = keys.all("measurements", |text| match text.parse() {
            Ok(ResultSource::Run(_)) | Err(_) => {
                Err("expected a measurement id, or a root letter from a to m")
            }
            Ok(source) => Ok(source),
        })?;
        let ipv6 = keys.one("ipv6", str::parse)?.unwrap_or(false);
        let key = secret(keys, "key_file", "ATLAS_API_KEY")?;
        let client = keys.one("api", |api| atlas::Client::new(api, key.clone()))?;
        keys.refuse_others()?;
        if named.is_empty() {
            return Err(keys.missing("measurements", "list measurement ids or root letters"));
        }
        let fail = |error| InputError::new("Atlas", error);
        let mut measurements = atlas::measurement_ids(&named, ipv6, || {
            anyhow::bail!(
                "a watch takes measurement ids or root letters, and not the name of a run"
            )
        })
        .map_err(fail)?;
        measurements.extend(named.iter().filter_map(|source| match source {
            ResultSource::RootLetter(letter) => Some(letter.soa(ipv6)),
            _ => None,
        }));
        Ok(Self {
            client: client
                .map_or_else(|| atlas::Client::new(DEFAULT_API, key), Ok)
                .map_err(fail)?,
            wanted: Wanted {
                measurements,
                positions: true,
            },
        })
    }
}

impl Instrument for Atlas {
    fn measure(&self, measurement: &mut Measurement<'_>) -> anyhow::Result<()> {
        let mut downloader = Downloader {
            client: &self.client,
            on_event: &mut drop,
        };
        let period = &measurement.period;
        let seconds = period.start.0..period.end.0;
        if downloader.download(&self.wanted, Some(seconds), &mut measurement.sink)? == 0 {
            return Err(NoResults(period.clone()).into());
        }
        Ok(())
    }
}
