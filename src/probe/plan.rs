//! Turns a target list into the addresses to probe.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, SystemTime};

use futures_util::{StreamExt, stream};

use super::delegations::ask_both_sides;
use super::parent::Delegation;
use super::resolve::{LOOKUPS_AT_ONCE, Resolver};
use crate::formats::observations::record::{self, Record, TraceMethod, Transport};
use crate::formats::wire::dns::Question;
use crate::model::{Block, Delegations, Host, Position, Prefixes, Target};

/// With raw sockets and both address families, this many flows take half of the usual 1,024 descriptors.
pub(crate) const MAX_FLOWS: u16 = 128;
pub(crate) const MAX_ATTEMPTS: u8 = 10;

pub(crate) const DEFAULT_FLOWS: u16 = 4;
pub(crate) const DEFAULT_ATTEMPTS: u8 = 3;
pub(crate) const DEFAULT_RATE: f64 = 1000.0;
pub(crate) const DEFAULT_TARGET_RATE: f64 = 20.0;

/// In packets a second.
pub(crate) const RATES: std::ops::RangeInclusive<f64> = 0.01..=1e7;

/// Check names for one target. More would make each flow too long for its route to hold.
pub(crate) const MAX_CHECKS: usize = 32;

/// Where a block holds no more targets than this, as a zone's own servers do, each gets its own traces.
const MOST_UNSHARED_TARGETS: usize = 4;

#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub(crate) vantage_point: String,
    pub(crate) position: Option<Position>,
    /// At most one address of each family.
    pub(crate) sources: Vec<IpAddr>,
    pub(crate) flows: u16,
    pub(crate) rate: f64,
    pub(crate) target_rate: f64,
    pub(crate) trace: Option<TraceMethod>,
    pub(crate) whole_path: bool,
    pub(crate) timeout: Duration,
    pub(crate) attempts: u8,
    /// An ordinary query whose answer names the server.
    pub(crate) identity: Option<Question>,
    /// The only transport to use. Without one it is UDP, and TCP where that fails.
    pub(crate) transport: Option<Transport>,
}

impl Settings {
    /// A vantage point, with the gentlest way to probe.
    pub(crate) fn at(
        vantage_point: String,
        position: Option<Position>,
        sources: Vec<IpAddr>,
    ) -> Self {
        Self {
            vantage_point,
            position,
            sources,
            flows: 1,
            rate: 1.0,
            target_rate: 1.0,
            trace: None,
            whole_path: false,
            timeout: Duration::from_secs(2),
            attempts: 1,
            identity: None,
            transport: None,
        }
    }

    pub(super) fn allows(&self, transport: Transport) -> bool {
        self.transport.is_none_or(|only| only == transport)
    }

    pub(super) fn source_for(&self, target: IpAddr) -> Option<IpAddr> {
        (self.sources.iter().copied()).find(|source| source.is_ipv4() == target.is_ipv4())
    }

    /// The record of what a zone's parent said, if it was found.
    pub(crate) fn delegation_record(&self, zone: &str, delegation: Delegation) -> Option<Record> {
        (!delegation.lookups.is_empty()).then(|| Record {
            zone: Some(zone.to_owned()),
            delegation: Some(delegation.lookups),
            ..self.new_record()
        })
    }

    /// A record that starts now.
    pub(crate) fn new_record(&self) -> Record {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Record {
            anyscope: record::KIND.to_owned(),
            version: record::VERSION,
            vantage_point: self.vantage_point.clone(),
            latitude: self.position.map(Position::latitude),
            longitude: self.position.map(Position::longitude),
            time: now.as_millis() as f64 / 1000.0,
            ..Record::default()
        }
    }
}

/// One address and port to probe.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Job {
    pub(crate) address: IpAddr,
    pub(crate) interface: Option<String>,
    pub(crate) port: u16,
    pub(crate) name: Option<String>,
    pub(crate) zone: Option<String>,
    pub(crate) provider: Option<String>,
    /// Further questions, whose answers an audit compares.
    pub(crate) checks: Vec<Question>,
}

/// The blocks with so many targets that these share their traces.
pub(super) fn blocks_that_share_traces(jobs: &[Job]) -> BTreeSet<Block> {
    let mut targets = BTreeMap::<Block, usize>::new();
    for address in BTreeSet::from_iter(jobs.iter().map(|job| job.address)) {
        *targets.entry(Block::of(address)).or_default() += 1;
    }
    targets.retain(|_, count| *count > MOST_UNSHARED_TARGETS);
    targets.into_keys().collect()
}

/// A name that has no address.
pub(crate) struct Unresolved {
    pub(crate) name: String,
    pub(crate) port: u16,
    pub(crate) cause: String,
}

/// The distinct targets, in the order first given.
#[derive(Debug, Default)]
pub(crate) struct Plan {
    pub(crate) jobs: Vec<Job>,
    /// Targets that are still names.
    pub(crate) names: Vec<Target>,
    /// The addresses that those names turned into.
    pub(crate) resolved: BTreeMap<String, BTreeSet<IpAddr>>,
    pub(crate) excluded: usize,
    /// The zones whose parent is to be asked.
    pub(crate) delegated: BTreeSet<String>,
    default_port: u16,
    exclusions: Prefixes,
    index: BTreeMap<(IpAddr, Option<String>, u16), usize>,
}

impl Plan {
    pub(crate) fn new(default_port: u16, exclusions: Prefixes) -> Self {
        Self {
            default_port,
            exclusions,
            ..Self::default()
        }
    }

    /// Replaces the names by their addresses. Without a `resolver`, the system's is asked.
    pub(crate) async fn resolve(
        &mut self,
        resolver: Option<SocketAddr>,
    ) -> anyhow::Result<Vec<Unresolved>> {
        let mut failures = Vec::new();
        if self.names.is_empty() {
            return Ok(failures);
        }
        let resolver = &Resolver::new(resolver)?;
        let look_up = |target: Target| match target.endpoint.host.clone() {
            Host::Name(name) => {
                Some(async move { (resolver.addresses(&name).await, name, target) })
            }
            Host::Address(..) => None,
        };
        let lookups = std::mem::take(&mut self.names)
            .into_iter()
            .filter_map(look_up);
        let mut lookups = stream::iter(lookups).buffered(LOOKUPS_AT_ONCE);
        while let Some((result, name, target)) = lookups.next().await {
            self.add_addresses(&target, &name, result.iter().flatten().copied());
            failures.extend(result.err().map(|cause| Unresolved {
                name,
                port: target.endpoint.port.unwrap_or(self.default_port),
                cause: format!("cannot resolve: {cause}"),
            }));
        }
        Ok(failures)
    }

    /// Adds the addresses of a target that is given by name.
    pub(crate) fn add_addresses(
        &mut self,
        target: &Target,
        name: &str,
        addresses: impl Iterator<Item = IpAddr>,
    ) {
        for address in addresses {
            let mut target = target.clone();
            target.names.insert(0, name.to_owned());
            target.endpoint.host = Host::Address(address, None);
            self.add(target);
            self.resolved
                .entry(name.to_owned())
                .or_default()
                .insert(address);
        }
    }

    /// Asks both sides of each zone in [`Self::delegated`].
    pub(crate) async fn ask_parents(
        &self,
        resolver: Option<SocketAddr>,
        sources: &[IpAddr],
    ) -> anyhow::Result<Vec<(String, Delegation)>> {
        let zones: Vec<_> = self.delegated.iter().map(String::as_str).collect();
        let found = ask_both_sides(
            resolver,
            &zones,
            self.default_port,
            &self.exclusions,
            sources,
        )
        .await?;
        Ok(self.delegated.iter().cloned().zip(found).collect())
    }

    /// Adds a zone's name servers, each with these checks and those that the zone's targets have.
    pub(crate) fn add_servers(
        &mut self,
        zone: &str,
        servers: &BTreeMap<String, BTreeSet<IpAddr>>,
        checks: &[String],
    ) {
        let same_zone = self
            .jobs
            .iter()
            .find(|job| job.zone.as_deref() == Some(zone));
        let inherited = same_zone
            .iter()
            .flat_map(|job| &job.checks)
            .map(Question::as_check);
        let checks: Vec<_> = inherited.chain(checks.iter().cloned()).collect();
        let mut found = Delegations::default();
        found.add_zone(zone, servers);
        for target in found.targets() {
            let address = target.endpoint.address();
            let job =
                address.and_then(|address| self.index.get(&(address, None, self.default_port)));
            // An address that is a target already keeps its own zone's checks.
            let checks = if job.is_some() {
                Vec::new()
            } else {
                checks.clone()
            };
            self.add(Target { checks, ..target });
        }
    }

    /// Adds a target. An address that serves several zones is asked about the first.
    pub(crate) fn add(&mut self, target: Target) {
        self.delegated
            .extend(target.zones.first().filter(|_| target.asks_parent).cloned());
        let Host::Address(address, interface) = target.endpoint.host.clone() else {
            if !self.names.contains(&target) {
                self.names.push(target);
            }
            return;
        };
        if self.exclusions.contains(address) {
            self.excluded += 1;
            return;
        }
        let port = target.endpoint.port.unwrap_or(self.default_port);
        let key = (address, interface.clone(), port);
        let index = *self.index.entry(key).or_insert(self.jobs.len());
        if index == self.jobs.len() {
            self.jobs.push(Job {
                address,
                interface,
                port,
                name: None,
                zone: None,
                provider: None,
                checks: Vec::new(),
            });
        }
        let job = &mut self.jobs[index];
        job.name = job.name.take().or(target.names.into_iter().next());
        job.zone = job.zone.take().or(target.zones.into_iter().next());
        job.provider = job.provider.take().or(target.provider);
        for check in target
            .checks
            .iter()
            .flat_map(|text| Question::parse_check(text))
        {
            if !job.checks.contains(&check) {
                job.checks.push(check);
            }
        }
    }
}
