//! `anyscope probe`.

mod recorder;

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::bail;
use futures_util::StreamExt;
use hickory_proto::rr::RecordType;
use ipnet::IpNet;
use tokio::sync::mpsc;

use self::recorder::Recorder;
use super::output::{Sink, write_whole};
use super::{parse_duration, parse_resolver, tell, warn};
use crate::formats::dns::{Question, canonical_name};
use crate::formats::record::{Record, TraceMethod};
use crate::formats::targets;
use crate::model::{Endpoint, Host, Position, Target, grouped, plural};
use crate::probe::{self, LOOKUPS_AT_ONCE, Plan, Resolver, Settings};

/// As a shell reports a program that Ctrl-C ended.
const EXIT_INTERRUPTED: u8 = 130;

/// Records that may wait for a slow reader before probing pauses.
const RECORD_QUEUE: usize = 1024;

/// Ask each target who it is and trace the way there, writing a line of JSON for each flow.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  anyscope probe 192.0.2.53 --zone example --vp office -o office.jsonl"
)]
pub(super) struct Arguments {
    /// An address or name, perhaps with a port: 192.0.2.53, [2001:db8::53]:5353, ns1.example.
    #[arg(value_name = "TARGET", required_unless_present = "targets")]
    endpoints: Vec<Endpoint>,

    /// A table with the column address (and name, zone), or one address or name a line.
    #[arg(long, value_name = "FILE")]
    targets: Vec<PathBuf>,

    /// This vantage point's name [default: the host name].
    #[arg(long, value_name = "NAME", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    vp: Option<String>,

    /// This vantage point's position, in degrees.
    #[arg(long, value_name = "LAT,LON", value_parser = parse_position, allow_hyphen_values = true)]
    position: Option<Position>,

    /// Send from this address. Give it twice for IPv4 and IPv6.
    #[arg(long, value_name = "ADDR")]
    source: Vec<IpAddr>,

    /// Also ask for this zone's SOA, NS and keys, where the target list names no zone.
    #[arg(long, value_name = "NAME", value_parser = canonical_name)]
    zone: Option<String>,

    /// The port of targets that name none.
    #[arg(long, value_name = "N", default_value_t = 53, value_parser = clap::value_parser!(u16).range(1..))]
    port: u16,

    /// Flows to each target. Load balancers may send each to another server.
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = clap::value_parser!(u16).range(1..=128))]
    flows: u16,

    /// How to trace. udp and icmp need CAP_NET_RAW, and take a flow of their own.
    #[arg(long, value_enum, default_value = "dns")]
    trace: Trace,

    /// Trace every hop, not just the last ones.
    #[arg(long)]
    whole_path: bool,

    /// Also ask this ordinary query, whose answer names the server.
    #[arg(long, value_name = "NAME", value_parser = canonical_name)]
    identity_name: Option<String>,

    /// The type of that query.
    #[arg(
        long,
        value_enum,
        value_name = "TYPE",
        default_value = "txt",
        ignore_case = true,
        requires = "identity_name"
    )]
    identity_type: IdentityType,

    /// The resolver for names among the targets [default: the system's].
    #[arg(long, value_name = "ADDR", value_parser = parse_resolver)]
    resolver: Option<SocketAddr>,

    /// Write the records to this file.
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,

    /// Packets a second, in all.
    #[arg(long, value_name = "PPS", default_value_t = 1000.0, value_parser = parse_rate, help_heading = "Politeness")]
    rate: f64,

    /// Packets a second to one address.
    #[arg(long, value_name = "PPS", default_value_t = 20.0, value_parser = parse_rate, help_heading = "Politeness")]
    target_rate: f64,

    /// Never probe this address or prefix, or those in this file (one a line).
    #[arg(long, value_name = "PREFIX|FILE", help_heading = "Politeness")]
    exclude: Vec<PathBuf>,

    /// How long to wait for each reply.
    #[arg(long, value_name = "DURATION", default_value = "2s", value_parser = parse_duration, help_heading = "Politeness")]
    timeout: Duration,

    /// Tries for each query.
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..=10), help_heading = "Politeness")]
    attempts: u8,

    /// Show how many packets the run would send, and send none.
    #[arg(long, help_heading = "Politeness")]
    dry_run: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Trace {
    Dns,
    Udp,
    Icmp,
    None,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum IdentityType {
    Txt,
    A,
    Aaaa,
}

fn parse_rate(text: &str) -> Result<f64, String> {
    let rate = text.parse().ok().filter(|rate| (0.01..=1e7).contains(rate));
    rate.ok_or_else(|| "expected packets a second, from 0.01 to 10000000".to_owned())
}

fn parse_position(text: &str) -> Result<Position, String> {
    let degrees = |part: &str| part.trim().parse().ok();
    let pair = text
        .split_once(',')
        .and_then(|(north, east)| degrees(north).zip(degrees(east)));
    let (latitude, longitude) =
        pair.ok_or("expected latitude and longitude, such as 52.37,4.90")?;
    Position::new(latitude, longitude)
}

impl Arguments {
    fn settings(&self) -> anyhow::Result<Settings> {
        if self.source.iter().filter(|source| source.is_ipv4()).count() > 1
            || self.source.iter().filter(|source| source.is_ipv6()).count() > 1
        {
            bail!("--source takes at most one IPv4 and one IPv6 address");
        }
        if self.timeout.is_zero() {
            bail!("--timeout must be more than zero");
        }
        let kind = match self.identity_type {
            IdentityType::Txt => RecordType::TXT,
            IdentityType::A => RecordType::A,
            IdentityType::Aaaa => RecordType::AAAA,
        };
        let host_name = || {
            std::fs::read_to_string("/proc/sys/kernel/hostname")
                .map_or("local".to_owned(), |name| name.trim().to_owned())
        };
        Ok(Settings {
            vantage_point: self.vp.clone().unwrap_or_else(host_name),
            position: self.position,
            sources: self.source.clone(),
            flows: self.flows,
            rate: self.rate,
            target_rate: self.target_rate,
            trace: match self.trace {
                Trace::Dns => Some(TraceMethod::Dns),
                Trace::Udp => Some(TraceMethod::Udp),
                Trace::Icmp => Some(TraceMethod::Icmp),
                Trace::None => None,
            },
            whole_path: self.whole_path,
            timeout: self.timeout,
            attempts: self.attempts,
            identity: self
                .identity_name
                .as_ref()
                .map(|name| Question::internet(name, kind)),
        })
    }

    fn exclusions(&self) -> anyhow::Result<Vec<IpNet>> {
        let mut prefixes = Vec::new();
        for item in &self.exclude {
            let text = item.to_string_lossy();
            match text
                .parse::<IpNet>()
                .or_else(|_| text.parse::<IpAddr>().map(IpNet::from))
            {
                Ok(prefix) => prefixes.push(prefix),
                Err(_) => prefixes.extend(targets::read_exclusions(item)?),
            }
        }
        Ok(prefixes)
    }

    fn plan(&self, exclusions: &[IpNet]) -> anyhow::Result<Plan> {
        let mut all: Vec<Target> = self.endpoints.iter().cloned().map(Target::from).collect();
        for path in &self.targets {
            let (listed, skipped) = targets::read(path)?;
            skipped.warnings().iter().for_each(warn);
            all.extend(listed);
        }
        let mut plan = Plan::default();
        for mut target in all {
            target.zones.extend(self.zone.clone());
            plan.add(target, self.port, exclusions);
        }
        Ok(plan)
    }
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let (settings, exclusions) = (arguments.settings()?, arguments.exclusions()?);
    let mut plan = arguments.plan(&exclusions)?;
    if arguments.dry_run {
        write_whole(None, describe(&plan, &settings).as_bytes())?;
        return Ok(ExitCode::SUCCESS);
    }
    let sink = Sink::open(arguments.output.as_deref())?;
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let (records, queue) = mpsc::channel(RECORD_QUEUE);
    let recorder = Recorder::start(sink, queue);
    let finished = runtime.block_on(async {
        let work = async {
            resolve(&mut plan, arguments, &settings, &exclusions, &records).await?;
            recorder.expect(plan.jobs.len() * usize::from(settings.flows));
            probe::run(settings.clone(), plan.jobs.clone(), records.clone()).await
        };
        tokio::select! {
            biased;
            result = interrupted() => result.map(|()| false),
            () = records.closed() => Ok(false),
            result = work => result.map(|()| true),
        }
    });
    drop((runtime, records));
    let (sink, summary) = recorder.finish()?;
    if summary.pipe_closed {
        return Ok(ExitCode::SUCCESS);
    }
    if !finished? {
        let kept = sink
            .finish_early()?
            .map(|path| format!(" in {}", path.display()));
        tell(&format!(
            "stopped early; kept {}{}",
            plural(summary.records, "whole record"),
            kept.unwrap_or_default()
        ));
        return Ok(ExitCode::from(EXIT_INTERRUPTED));
    }
    sink.finish()?;
    summary.tell(plan.excluded);
    Ok(ExitCode::SUCCESS)
}

async fn interrupted() -> anyhow::Result<()> {
    #[cfg(unix)]
    {
        use tokio::signal::unix::{SignalKind, signal};
        let (mut interrupt, mut terminate) = (
            signal(SignalKind::interrupt())?,
            signal(SignalKind::terminate())?,
        );
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    }
    #[cfg(not(unix))]
    tokio::signal::ctrl_c().await?;
    Ok(())
}

/// Adds the names' addresses to the plan. A name without one gives a record of that failure.
async fn resolve(
    plan: &mut Plan,
    arguments: &Arguments,
    settings: &Settings,
    exclusions: &[IpNet],
    records: &mpsc::Sender<Record>,
) -> anyhow::Result<()> {
    let names = std::mem::take(&mut plan.names);
    if names.is_empty() {
        return Ok(());
    }
    let resolver = &Resolver::new(arguments.resolver, settings.timeout)?;
    let lookups = names
        .into_iter()
        .filter_map(|target| match target.endpoint.host.clone() {
            Host::Name(name) => {
                Some(async move { (resolver.addresses(&name).await, name, target) })
            }
            Host::Address(..) => None,
        });
    let mut lookups = futures_util::stream::iter(lookups).buffered(LOOKUPS_AT_ONCE);
    while let Some((result, name, mut target)) = lookups.next().await {
        target.names.insert(0, name.clone());
        for &address in result.iter().flatten() {
            target.endpoint.host = Host::Address(address, None);
            plan.add(target.clone(), arguments.port, exclusions);
        }
        if let Err(cause) = result {
            let failure = Record {
                port: target.endpoint.port.unwrap_or(arguments.port),
                name: Some(name),
                error: Some(format!("cannot resolve: {cause}")),
                ..settings.new_record()
            };
            drop(records.send(failure).await);
        }
    }
    Ok(())
}

fn describe(plan: &Plan, settings: &Settings) -> String {
    let cost = plan.cost(settings);
    let mut text = format!(
        "Would send about {} to {} on {} each, in about {} s.\nWith every retry and fallback, at most {}.\n",
        plural(cost.packets as usize, "packet"),
        plural(plan.jobs.len() + plan.names.len(), "target"),
        plural(settings.flows.into(), "flow"),
        grouped(cost.seconds.ceil() as usize),
        grouped(cost.most_packets as usize),
    );
    if !plan.names.is_empty() {
        text += &format!(
            "Names are not resolved in a dry run; each of the {} counts as two addresses.\n",
            plan.names.len()
        );
    }
    if plan.excluded > 0 {
        text += &format!("Excluded: {}.\n", plural(plan.excluded, "target"));
    }
    text
}
