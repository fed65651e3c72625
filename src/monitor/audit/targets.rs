//! What a watch measures. Names are looked up for each run, and a lookup that fails leaves the last result.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};

use anyhow::ensure;
use serde::{Deserialize, Serialize};
use tracing::warn;

use super::trouble::{Cause, Trouble};
use crate::formats::reference::targets;
use crate::formats::wire::dns::{Question, canonical_name};
use crate::io::keys::Keys;
use crate::io::setting::parse_resolver;
use crate::io::sink::Sink;
use crate::io::{InputError, runtime, state};
use crate::model::{Endpoint, Host, Prefixes, Target};
use crate::probe::{self, Delegation, Job, Plan, Settings};

const MEMORY_VERSION: u32 = 1;

pub(super) struct Targets {
    endpoints: Vec<Endpoint>,
    lists: Vec<PathBuf>,
    zone: Option<String>,
    resolver: Option<SocketAddr>,
    exclusions: Vec<PathBuf>,
    pub(super) checks: Vec<String>,
    /// Whether to ask the zones' parents. Without the key, that is done where a zone is all that is named.
    delegation: Option<bool>,
}

type Addresses = BTreeMap<String, BTreeSet<IpAddr>>;

/// What the lookups of a run gave.
#[derive(Default, Serialize, Deserialize)]
struct Memory {
    /// For the targets that are given by name.
    names: Addresses,
    /// Each zone's name servers.
    zones: BTreeMap<String, Addresses>,
}

impl Targets {
    pub(super) fn from_keys(keys: &mut Keys<'_>) -> Result<Self, InputError> {
        Ok(Self {
            endpoints: keys.all("targets", str::parse)?,
            lists: keys.files("target_list", targets::read)?,
            zone: keys.one("zone", canonical_name)?,
            resolver: keys.one("resolver", parse_resolver)?,
            exclusions: keys.files("exclude", targets::read_exclusions)?,
            checks: keys.all("checks", |text| {
                Question::parse_check(text).map(|check| check.as_check())
            })?,
            delegation: keys.one("delegation", str::parse)?,
        })
    }

    pub(super) fn is_empty(&self) -> bool {
        self.endpoints.is_empty() && self.lists.is_empty() && self.zone.is_none()
    }

    pub(super) fn may_have_zone(&self) -> bool {
        self.zone.is_some() || !self.lists.is_empty()
    }

    /// Writes what the parents say to `sink`. Each name whose addresses are not known is a trouble.
    pub(super) fn jobs(
        &self,
        settings: &Settings,
        memory: &Path,
        sink: &mut Sink,
        troubles: &mut Vec<Trouble>,
    ) -> anyhow::Result<Vec<Job>> {
        let last: Memory = state::read(memory, MEMORY_VERSION)
            .unwrap_or_else(|error| {
                warn!("{error:#}; the addresses of the last run are not used");
                None
            })
            .unwrap_or_default();
        let mut now = Memory::default();
        let mut plan = self.plan(troubles)?;
        let adds_servers =
            self.endpoints.is_empty() && self.lists.is_empty() || self.delegation == Some(true);
        let runtime = runtime()?;
        runtime.block_on(self.resolve_names(&mut plan, &last.names, &mut now.names, troubles))?;
        for (zone, mut delegation) in
            runtime.block_on(plan.ask_parents(self.resolver, &settings.sources))?
        {
            if adds_servers {
                complete(&zone, &mut delegation, last.zones.get(&zone), troubles);
                plan.add_servers(&zone, &delegation.servers, &self.checks);
                now.zones.insert(zone.clone(), delegation.servers.clone());
            }
            let record = settings.delegation_record(&zone, delegation);
            if let Some(record) = record.filter(|_| self.delegation != Some(false)) {
                sink.write((serde_json::to_string(&record)? + "\n").as_bytes())?;
            }
        }
        ensure!(
            !plan.jobs.is_empty(),
            "no target has an address that may be probed"
        );
        let is_within_limit = |job: &Job| job.checks.len() <= probe::MAX_CHECKS;
        ensure!(
            plan.jobs.iter().all(is_within_limit),
            "a target has more than {} checks",
            probe::MAX_CHECKS
        );
        if !(now.names.is_empty() && now.zones.is_empty()) {
            state::write(memory, MEMORY_VERSION, &now)?;
        }
        Ok(plan.jobs)
    }

    fn plan(&self, troubles: &mut Vec<Trouble>) -> anyhow::Result<Plan> {
        let mut all: Vec<_> = self.endpoints.iter().cloned().map(Target::from).collect();
        for path in &self.lists {
            let (listed, skipped) = targets::read(path)?;
            let name = path.display().to_string();
            let trouble = |line| Trouble::new(Cause::Targets, &name, line);
            troubles.extend(skipped.warnings().into_iter().map(trouble));
            all.extend(listed);
        }
        let mut exclusions = Vec::new();
        for path in &self.exclusions {
            exclusions.extend(targets::read_exclusions(path)?);
        }
        let mut plan = Plan::new(53, Prefixes::new(exclusions));
        plan.delegated
            .extend(self.zone.clone().filter(|_| all.is_empty()));
        for mut target in all {
            target.zones.extend(self.zone.clone());
            target.checks.extend(self.checks.clone());
            target.asks_parent = self.delegation.unwrap_or(target.asks_parent);
            plan.add(target);
        }
        Ok(plan)
    }

    async fn resolve_names(
        &self,
        plan: &mut Plan,
        last: &Addresses,
        now: &mut Addresses,
        troubles: &mut Vec<Trouble>,
    ) -> anyhow::Result<()> {
        let named = plan.names.clone();
        for failure in plan.resolve(self.resolver).await? {
            let (name, cause) = (&failure.name, &failure.cause);
            let mut report = |sequel| {
                let evidence = format!("{name}: {cause}{sequel}");
                troubles.push(Trouble::new(Cause::Targets, name, evidence));
            };
            let Some(addresses) = last.get(name) else {
                report("");
                continue;
            };
            report("; its last addresses are used");
            let host = Host::Name(failure.name.clone());
            for target in named.iter().filter(|target| target.endpoint.host == host) {
                plan.add_addresses(target, &failure.name, addresses.iter().copied());
            }
        }
        *now = std::mem::take(&mut plan.resolved);
        Ok(())
    }
}

/// A zone that is down cannot name its servers, and is then most in need of being measured.
fn complete(
    zone: &str,
    delegation: &mut Delegation,
    last: Option<&Addresses>,
    troubles: &mut Vec<Trouble>,
) {
    for (server, addresses) in last.into_iter().flatten() {
        let lacks_addresses = delegation
            .servers
            .get(server)
            .is_some_and(BTreeSet::is_empty);
        if delegation.failure.is_some() || lacks_addresses {
            delegation
                .servers
                .entry(server.clone())
                .or_default()
                .extend(addresses);
        }
    }
    if let Some(cause) = &delegation.failure {
        warn!("{zone}: {cause}; the parent's servers and those of the last run are probed");
    }
    // The audit reports a name that is known to have no address.
    let is_looked_up = |server: &str| {
        delegation
            .lookups
            .iter()
            .any(|one| one.question.starts_with(&format!("{server} ")))
    };
    let unknown = delegation
        .servers
        .iter()
        .filter(|(server, all)| all.is_empty() && !is_looked_up(server));
    let trouble = |server| Trouble::new(Cause::Targets, server, format!("{server} has no address"));
    troubles.extend(unknown.map(|(server, _)| trouble(server)));
}
