//! The flags that say what to probe, how and from where, shared by `probe`, `fleet`, `agent` and `atlas`.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::ensure;
use hickory_proto::rr::RecordType;

use super::{parse_duration, parse_resolver, runtime, warn};
use crate::formats::observations::record::{Record, TraceMethod, Transport};
use crate::formats::reference::targets;
use crate::formats::wire::dns::{Question, canonical_name};
use crate::io::cells;
use crate::io::setting::{host_name, parse_position};
use crate::model::{Endpoint, Position, Prefixes, Target, plural, some_of};
use crate::probe::{self, Job, Plan, Settings, Unresolved};

#[derive(clap::Args)]
pub(super) struct TargetFlags {
    /// An address or host name, optionally with a port, such as 192.0.2.53, [2001:db8::53]:5353 or
    /// ns1.example.
    #[arg(value_name = "TARGET")]
    endpoints: Vec<Endpoint>,

    /// A target list: one address or name per line, or a table with the column address (optionally
    /// name, zone, checks and delegation).
    #[arg(long, value_name = "FILE")]
    targets: Vec<PathBuf>,

    /// Also query this zone at each target that has no zone in the target list.
    #[arg(long, value_name = "NAME", value_parser = canonical_name)]
    zone: Option<String>,

    /// Also send this query to every target, so that `audit` can compare the answers. The default
    /// type is A.
    #[arg(long, value_name = "NAME[/TYPE]", value_parser = Question::parse_check)]
    check: Vec<Question>,

    /// The port for targets that are given without one.
    #[arg(long, value_name = "N", default_value_t = 53, value_parser = clap::value_parser!(u16).range(1..))]
    port: u16,

    /// The resolver that looks up targets given by name [default: the system's resolver].
    #[arg(long, value_name = "ADDR", value_parser = parse_resolver)]
    resolver: Option<SocketAddr>,

    #[command(flatten)]
    exclude: ExcludeFlag,
}

#[derive(clap::Args)]
pub(super) struct ExcludeFlag {
    /// Never probe this address or prefix, or those listed in this file (one per line).
    #[arg(long, value_name = "PREFIX|FILE")]
    exclude: Vec<PathBuf>,
}

impl ExcludeFlag {
    pub(super) fn read(&self) -> anyhow::Result<Prefixes> {
        read_exclusions(&self.exclude)
    }
}

/// Each item is an address, a prefix, or a file of them.
pub(super) fn read_exclusions(items: &[PathBuf]) -> anyhow::Result<Prefixes> {
    let mut exclusions = Vec::new();
    for item in items {
        match cells::prefix(&item.to_string_lossy()) {
            Ok(prefix) => exclusions.push(prefix),
            Err(_) => exclusions.extend(targets::read_exclusions(item)?),
        }
    }
    Ok(Prefixes::new(exclusions))
}

impl TargetFlags {
    pub(super) fn is_empty(&self) -> bool {
        self.endpoints.is_empty() && self.targets.is_empty()
    }

    /// The targets, with names still unresolved.
    pub(super) fn plan(&self) -> anyhow::Result<Plan> {
        ensure!(
            !self.is_empty(),
            "name a target, or a list of them with --targets"
        );
        self.listed()
    }

    /// As [`Self::plan`], with the parent of every zone to be asked. A zone needs no target then.
    pub(super) fn plan_with_parents(&self) -> anyhow::Result<Plan> {
        let mut plan = self.listed()?;
        let of_names = plan.names.iter().filter_map(|name| name.zones.first());
        let zones = plan
            .jobs
            .iter()
            .filter_map(|job| job.zone.as_ref())
            .chain(of_names);
        plan.delegated = zones.chain(&self.zone).cloned().collect();
        ensure!(
            !plan.delegated.is_empty(),
            "--delegation needs a zone; name one with --zone, or in the target list"
        );
        ensure!(
            self.check.len() <= probe::MAX_CHECKS,
            "a target has more than the limit of {} checks",
            probe::MAX_CHECKS
        );
        Ok(plan)
    }

    /// Returns the records of the parents that the plan is to ask. With `adds_servers`, the name servers of
    /// both sides become targets.
    pub(super) async fn ask_parents(
        &self,
        plan: &mut Plan,
        settings: &Settings,
        adds_servers: bool,
    ) -> anyhow::Result<Vec<Record>> {
        let checks: Vec<_> = self.check.iter().map(Question::as_check).collect();
        let (mut records, mut without_parent) = (Vec::new(), Vec::new());
        for (zone, delegation) in plan.ask_parents(self.resolver, &settings.sources).await? {
            if let Some(cause) = delegation
                .failure
                .as_ref()
                .filter(|_| delegation.servers.is_empty())
            {
                warn(format!("{zone}: no name server was found: {cause}"));
            }
            if adds_servers {
                plan.add_servers(&zone, &delegation.servers, &checks);
            }
            match settings.delegation_record(&zone, delegation) {
                Some(record) => records.push(record),
                None => without_parent.extend((zone != ".").then_some(zone)),
            }
        }
        if !without_parent.is_empty() {
            warn(format!(
                "{}: the parent was not found, so the delegation cannot be checked",
                some_of(without_parent, 5)
            ));
        }
        Ok(records)
    }

    fn listed(&self) -> anyhow::Result<Plan> {
        let exclusions = self.exclude.read()?;
        let mut all: Vec<Target> = self.endpoints.iter().cloned().map(Target::from).collect();
        for path in &self.targets {
            let (listed, skipped) = targets::read(path)?;
            skipped.warnings().iter().for_each(warn);
            all.extend(listed);
        }
        let mut plan = Plan::new(self.port, exclusions);
        for mut target in all {
            target.zones.extend(self.zone.clone());
            target
                .checks
                .extend(self.check.iter().map(Question::as_check));
            plan.add(target);
        }
        let of_addresses = plan.jobs.iter().map(|job| job.checks.len());
        let most = of_addresses
            .chain(plan.names.iter().map(|name| name.checks.len()))
            .max();
        ensure!(
            most <= Some(probe::MAX_CHECKS),
            "a target has more than the limit of {} checks",
            probe::MAX_CHECKS
        );
        Ok(plan)
    }

    /// Adds the names' addresses to the plan.
    pub(super) async fn resolve(&self, plan: &mut Plan) -> anyhow::Result<Vec<Unresolved>> {
        plan.resolve(self.resolver).await
    }

    /// The addresses, for others to probe. A name without one gets a warning.
    pub(super) fn resolved(&self) -> anyhow::Result<Vec<Job>> {
        let mut plan = self.plan()?;
        for Unresolved { name, cause, .. } in runtime()?.block_on(self.resolve(&mut plan))? {
            warn(format!("{name}: {cause}"));
        }
        if plan.excluded > 0 {
            warn(format!("{} excluded", plural(plan.excluded, "target")));
        }
        ensure!(!plan.jobs.is_empty(), "no target is left");
        Ok(plan.jobs)
    }
}

#[derive(clap::Args)]
pub(super) struct PlaceFlags {
    /// This vantage point's latitude and longitude, in degrees.
    #[arg(long, value_name = "LAT,LON", value_parser = parse_position, allow_hyphen_values = true)]
    position: Option<Position>,

    /// Send from this address. Give the flag twice to set both an IPv4 and an IPv6 address.
    #[arg(long, value_name = "ADDR")]
    source: Vec<IpAddr>,
}

pub(super) fn check_sources(sources: &[IpAddr]) -> anyhow::Result<()> {
    let ipv4 = sources.iter().filter(|source| source.is_ipv4()).count();
    ensure!(
        ipv4 <= 1 && sources.len() - ipv4 <= 1,
        "--source takes at most one IPv4 and one IPv6 address"
    );
    Ok(())
}

impl PlaceFlags {
    pub(super) fn settings(&self, vantage_point: String) -> anyhow::Result<Settings> {
        check_sources(&self.source)?;
        Ok(Settings::at(
            vantage_point,
            self.position,
            self.source.clone(),
        ))
    }
}

#[derive(clap::Args)]
pub(super) struct HereFlags {
    /// This vantage point's name [default: the host name].
    #[arg(long, value_name = "NAME", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    vp: Option<String>,

    #[command(flatten)]
    place: PlaceFlags,
}

impl HereFlags {
    pub(super) fn settings(&self) -> anyhow::Result<Settings> {
        self.place
            .settings(self.vp.clone().unwrap_or_else(host_name))
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Probing")]
pub(super) struct MethodFlags {
    /// How many flows (source ports) to use for each target. A load balancer may send each flow to
    /// a different server.
    #[arg(long, value_name = "N", default_value_t = probe::DEFAULT_FLOWS, value_parser = clap::value_parser!(u16).range(1..=i64::from(probe::MAX_FLOWS)))]
    flows: u16,

    /// The kind of traceroute. dns sends the DNS query itself with low TTLs. udp and icmp need
    /// CAP_NET_RAW, and may take a different path from the query.
    #[arg(long, value_enum, default_value = "dns")]
    trace: Trace,

    /// Use only this transport [default: UDP, with fallback to TCP].
    #[arg(long, value_enum)]
    transport: Option<TransportChoice>,

    /// Trace every hop, not just the last ones.
    #[arg(long)]
    whole_path: bool,

    /// Also query this name in class IN, for services whose answer to it identifies the server.
    #[arg(long, value_name = "NAME", value_parser = canonical_name)]
    identity_name: Option<String>,

    /// The record type to query for --identity-name.
    #[arg(
        long,
        value_enum,
        value_name = "TYPE",
        default_value = "txt",
        ignore_case = true,
        requires = "identity_name"
    )]
    identity_type: IdentityType,

    /// Packets per second in total.
    #[arg(long, value_name = "PPS", default_value_t = probe::DEFAULT_RATE, value_parser = parse_rate)]
    rate: f64,

    /// Packets per second to any one address.
    #[arg(long, value_name = "PPS", default_value_t = probe::DEFAULT_TARGET_RATE, value_parser = parse_rate)]
    target_rate: f64,

    /// How long to wait for each reply.
    #[arg(long, value_name = "DURATION", default_value = "2s", value_parser = parse_timeout)]
    timeout: Duration,

    /// How many times to send a query that gets no reply.
    #[arg(long, value_name = "N", default_value_t = probe::DEFAULT_ATTEMPTS, value_parser = clap::value_parser!(u8).range(1..=i64::from(probe::MAX_ATTEMPTS)))]
    attempts: u8,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Trace {
    Dns,
    Udp,
    Icmp,
    None,
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub(super) enum TransportChoice {
    Udp,
    Tcp,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum IdentityType {
    Txt,
    A,
    Aaaa,
}

impl MethodFlags {
    pub(super) fn apply(&self, place: Settings) -> Settings {
        let kind = match self.identity_type {
            IdentityType::Txt => RecordType::TXT,
            IdentityType::A => RecordType::A,
            IdentityType::Aaaa => RecordType::AAAA,
        };
        Settings {
            flows: self.flows,
            rate: self.rate,
            target_rate: self.target_rate,
            trace: match self.trace {
                Trace::Dns => Some(TraceMethod::Dns),
                Trace::Udp => Some(TraceMethod::Udp),
                Trace::Icmp => Some(TraceMethod::Icmp),
                Trace::None => None,
            },
            transport: self.transport.map(|choice| match choice {
                TransportChoice::Udp => Transport::Udp,
                TransportChoice::Tcp => Transport::Tcp,
            }),
            whole_path: self.whole_path,
            timeout: self.timeout,
            attempts: self.attempts,
            identity: self
                .identity_name
                .as_ref()
                .map(|name| Question::internet(name, kind)),
            ..place
        }
    }
}

pub(super) fn parse_rate(text: &str) -> Result<f64, String> {
    let rate = text.parse().ok().filter(|rate| probe::RATES.contains(rate));
    rate.ok_or_else(|| {
        format!(
            "expected packets per second, from {} to {}",
            probe::RATES.start(),
            probe::RATES.end()
        )
    })
}

pub(super) fn parse_timeout(text: &str) -> Result<Duration, String> {
    Some(parse_duration(text)?)
        .filter(|time| time.as_millis() > 0)
        .ok_or_else(|| "expected a millisecond or more".to_owned())
}
