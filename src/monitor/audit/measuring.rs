//! The sources that measure: a local probe, the fleet, and Globalping.

use std::num::NonZeroU32;
use std::path::Path;

use hickory_proto::rr::RecordType;
use tokio::sync::mpsc;

use super::targets::Targets;
use crate::fleet::{self, BrokerAccess, EstimatedTask, NoProgress, RunOptions, Task, parse_name};
use crate::formats::observations::record::{Record, TraceMethod, Transport};
use crate::formats::wire::dns::Question;
use crate::globalping::{self, Order};
use crate::io::keys::Keys;
use crate::io::setting::{host_name, parse_duration, parse_position, read_secret};
use crate::io::sink::Sink;
use crate::io::{InputError, runtime, state};
use crate::probe::{self, Cost, Job, Settings};

const RECORD_QUEUE: usize = 1024;

/// The defaults are those of `probe`.
pub(super) fn settings(
    keys: &mut Keys<'_>,
    identity_name: Option<&str>,
) -> Result<Settings, InputError> {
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

pub(super) fn place_here(keys: &mut Keys<'_>, settings: Settings) -> Result<Settings, InputError> {
    Ok(Settings {
        vantage_point: keys
            .one("vantage_point", str::parse)?
            .unwrap_or_else(host_name),
        position: keys.one("position", parse_position)?,
        ..settings
    })
}

pub(super) fn probe(jobs: Vec<Job>, settings: &Settings, sink: &mut Sink) -> anyhow::Result<()> {
    runtime()?.block_on(async {
        let (records, mut queue) = mpsc::channel::<Vec<Record>>(RECORD_QUEUE);
        let write = async {
            while let Some(records) = queue.recv().await {
                for record in records {
                    sink.write((serde_json::to_string(&record)? + "\n").as_bytes())?;
                }
            }
            anyhow::Ok(())
        };
        tokio::try_join!(probe::run(settings.clone(), jobs, records), write).map(drop)
    })
}

pub(super) struct Fleet {
    access: BrokerAccess,
    agents: Vec<String>,
}

impl Fleet {
    /// `None` without a broker.
    pub(super) fn from_keys(keys: &mut Keys<'_>) -> Result<Option<Self>, InputError> {
        let url = keys.one("broker", str::parse)?;
        let user = keys
            .one("user", parse_name)?
            .unwrap_or_else(|| "coordinator".to_owned());
        let password = secret(keys, "password_file", "ANYSCOPE_BROKER_PASSWORD")?;
        let ca_file = keys.one("ca", keys.existing_path())?;
        let agents = keys.all("agents", parse_name)?;
        Ok(url.map(|url| Self {
            access: BrokerAccess {
                url,
                user,
                password,
                ca_file,
                replicas: None,
            },
            agents,
        }))
    }

    pub(super) fn run(
        &self,
        jobs: Vec<Job>,
        settings: &Settings,
        sink: &mut Sink,
    ) -> anyhow::Result<()> {
        runtime()?.block_on(async {
            let task = EstimatedTask {
                seconds: Cost::of(&jobs, &[], settings).seconds,
                task: Task::probe(jobs, settings),
            };
            let options = RunOptions {
                agents: self.agents.clone(),
                deadline: None,
            };
            let broker = fleet::connect(&self.access).await?;
            fleet::run_tasks(&broker, &[task], &options, sink, &mut NoProgress)
                .await
                .map(drop)
        })
    }
}

pub(super) struct Globalping {
    client: globalping::Client,
    probes: u32,
    from: Vec<String>,
    max_credits: u64,
    over_tcp: bool,
}

impl Globalping {
    pub(super) fn from_keys(keys: &mut Keys<'_>, targets: &Targets) -> Result<Self, InputError> {
        let token = secret(keys, "token_file", globalping::TOKEN_VARIABLE)?;
        let client = keys.one("api", |api| globalping::Client::new(api, token.clone()))?;
        let client = client.map_or_else(
            || globalping::Client::new(globalping::DEFAULT_API, token),
            Ok,
        );
        let source = Self {
            client: client.map_err(|error| InputError::new("Globalping", error))?,
            probes: keys
                .one("probes", str::parse::<NonZeroU32>)?
                .map_or(globalping::DEFAULT_PROBES, NonZeroU32::get),
            from: keys.all("from", str::parse)?,
            max_credits: keys.one("max_credits", str::parse)?.unwrap_or(0),
            over_tcp: transport(keys)? == Some(Transport::Tcp),
        };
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

    /// The same probes are used in every run, since a finding ends only when those that saw it measure
    /// again. `memory` is the file that names their latest measurements.
    pub(super) fn run(&self, jobs: Vec<Job>, memory: &Path, sink: &mut Sink) -> anyhow::Result<()> {
        #[derive(Default, serde::Serialize, serde::Deserialize)]
        struct Chosen {
            choice: String,
            measurements: Vec<String>,
        }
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
        let earlier = state::read::<Chosen>(memory, 1)?.filter(|earlier| earlier.choice == choice);
        let mut measurements = earlier.unwrap_or_default().measurements;
        order.run(&self.client, &mut measurements, sink)?;
        state::write(
            memory,
            1,
            &Chosen {
                choice,
                measurements,
            },
        )
    }
}

/// The content of the file that `key` names, or else of the environment variable.
pub(super) fn secret(
    keys: &mut Keys<'_>,
    key: &'static str,
    variable: &str,
) -> Result<Option<String>, InputError> {
    let folder = keys.folder();
    let from_file = keys.one(key, |text| read_secret(Some(&folder.join(text)), variable))?;
    Ok(from_file.unwrap_or_else(|| read_secret(None, variable).ok().flatten()))
}
