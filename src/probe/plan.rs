//! Turns a target list into the addresses to probe, and says what that will cost.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, SystemTime};

use super::search::{ATTEMPTS_AT_ROUTER, MAX_TTL};
use crate::formats::observations::record::{self, Record, TraceMethod};
use crate::formats::wire::dns::Question;
use crate::model::{Host, Position, Prefixes, Target};

/// What a TCP exchange sends besides the query: SYN, ACK and FIN.
pub(super) const TCP_OVERHEAD_PACKETS: u64 = 3;

/// With raw sockets and both address families, this many flows take half of the usual 1,024 descriptors.
pub(crate) const MAX_FLOWS: u16 = 128;
pub(crate) const MAX_ATTEMPTS: u8 = 10;

/// In packets a second.
pub(crate) const RATES: std::ops::RangeInclusive<f64> = 0.01..=1e7;

/// The length of a usual Internet path, for estimates.
const USUAL_HOPS: u64 = 15;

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
        }
    }

    pub(super) fn source_for(&self, target: IpAddr) -> Option<IpAddr> {
        (self.sources.iter().copied()).find(|source| source.is_ipv4() == target.is_ipv4())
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
}

/// The distinct targets, in the order first given.
#[derive(Debug, Default)]
pub(crate) struct Plan {
    pub(crate) jobs: Vec<Job>,
    /// Targets that are still names.
    pub(crate) names: Vec<Target>,
    pub(crate) excluded: usize,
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

    /// Adds a target. An address that serves several zones is asked about the first.
    pub(crate) fn add(&mut self, target: Target) {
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
            });
        }
        let job = &mut self.jobs[index];
        job.name = job.name.take().or(target.names.into_iter().next());
        job.zone = job.zone.take().or(target.zones.into_iter().next());
    }

    /// A name is counted as two addresses, since resolving it would already send packets.
    pub(crate) fn cost_of(jobs: &[Job], names: &[Target], settings: &Settings) -> Cost {
        let named = names.iter().flat_map(|name| [!name.zones.is_empty(); 2]);
        let has_zone = jobs.iter().map(|job| job.zone.is_some()).chain(named);
        let mut cost = Cost::default();
        let mut slowest = 0;
        for has_zone in has_zone {
            let (usual, most) = flow_packets(settings, has_zone);
            let flows = u64::from(settings.flows);
            cost.packets += usual * flows;
            cost.most_packets += most * flows + u64::from(settings.attempts);
            slowest = slowest.max(usual * flows);
        }
        cost.seconds =
            (cost.packets as f64 / settings.rate).max(slowest as f64 / settings.target_rate);
        cost
    }
}

#[derive(Debug, Default)]
pub(crate) struct Cost {
    /// If every target answers at once.
    pub(crate) packets: u64,
    /// If every query needs every attempt and fallback, and every trace the longest path.
    pub(crate) most_packets: u64,
    pub(crate) seconds: f64,
}

fn flow_packets(settings: &Settings, has_zone: bool) -> (u64, u64) {
    let identity = 2 + u64::from(settings.identity.is_some());
    // SOA, NS, DNSKEY and SOA again; or without a zone, one query in class IN for the NSID.
    let queries = identity + if has_zone { 4 } else { 1 };
    let (trace, longest_trace, after) = match settings.trace {
        None => (0, 0, 0),
        Some(method) => (
            if settings.whole_path {
                USUAL_HOPS + 1
            } else {
                3
            },
            u64::from(MAX_TTL) * u64::from(ATTEMPTS_AT_ROUTER),
            u64::from(method != TraceMethod::Dns || settings.whole_path),
        ),
    };
    let worst_query = 2 * u64::from(settings.attempts) + 1 + TCP_OVERHEAD_PACKETS;
    (
        queries + trace + after,
        (queries + 1) * worst_query + longest_trace,
    )
}
