//! `anyscope efficiency probe` and `ping`, and the flags that they share with the fleet's jobs.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::builder::NonEmptyStringValueParser;
use indicatif::{ProgressBar, ProgressStyle};

use super::UnicastFlag;
use crate::cli::measure::{ExcludeFlag, HereFlags, check_sources, parse_rate, parse_timeout};
use crate::cli::{EXIT_INTERRUPTED, interrupted, runtime, tell, warn};
use crate::fleet::Tries;
use crate::io::sink::{Sink, write_whole};
use crate::model::{Destination, grouped, plural, some_of};
use crate::probe::timing::{ClientPinger, ClientWithQueries, ask_all};
use crate::probe::{MAX_ATTEMPTS, Settings, recipients};

/// Measure the RTT from this vantage point to the service and to each node's unicast address.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  anyscope efficiency probe 192.0.2.53 --unicast ams=198.51.100.1,syd=203.0.113.1 -o here.jsonl"
)]
pub(super) struct Probe {
    #[command(flatten)]
    what: ProbeFlags,

    #[command(flatten)]
    here: HereFlags,

    /// Write the records to this file.
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
}

/// Ping a list of clients from this node's unicast address.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  anyscope efficiency ping load.csv --node ams --source 198.51.100.1 -o ams.jsonl"
)]
pub(super) struct Ping {
    #[command(flatten)]
    whom: PingFlags,

    /// This node's name.
    #[arg(long, value_name = "NAME", value_parser = NonEmptyStringValueParser::new())]
    node: String,

    /// This node's unicast address, which must be announced like the service. Give the flag twice
    /// to use both IPv4 and IPv6.
    #[arg(long, value_name = "ADDR")]
    source: Vec<IpAddr>,

    /// Write the records to this file.
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,

    /// Say what would be sent, and send nothing.
    #[arg(long)]
    dry_run: bool,
}

#[derive(clap::Args)]
pub(in crate::cli) struct TryFlags {
    /// How many probes to send to each address, one second apart. Reports use the lowest RTT.
    #[arg(
        long,
        value_name = "N",
        default_value_t = 5,
        value_parser = clap::value_parser!(u8).range(1..=i64::from(MAX_ATTEMPTS))
    )]
    count: u8,

    /// Packets per second in total.
    #[arg(long, value_name = "PPS", default_value_t = 1000.0, value_parser = parse_rate)]
    rate: f64,

    /// How long to wait for a reply.
    #[arg(long, value_name = "DURATION", default_value = "2s", value_parser = parse_timeout)]
    timeout: Duration,
}

impl TryFlags {
    pub(in crate::cli) fn tries(&self) -> Tries {
        Tries {
            count: self.count,
            rate: self.rate,
            timeout_ms: self.timeout.as_millis() as u32,
        }
    }

    /// Estimates how many seconds it takes to measure this many addresses.
    pub(in crate::cli) fn seconds(&self, addresses: usize) -> f64 {
        f64::from(self.count) * (addresses as f64 / self.rate + self.timeout.as_secs_f64().max(1.0))
    }

    fn apply(&self, settings: Settings) -> Settings {
        Settings {
            attempts: self.count,
            rate: self.rate,
            timeout: self.timeout,
            ..settings
        }
    }
}

#[derive(clap::Args)]
pub(in crate::cli) struct ProbeFlags {
    /// The anycast address.
    service: IpAddr,

    #[command(flatten)]
    unicast: UnicastFlag,

    /// The name servers' port.
    #[arg(
        long,
        value_name = "N",
        default_value_t = 53,
        value_parser = clap::value_parser!(u16).range(1..)
    )]
    port: u16,

    #[command(flatten)]
    pub(in crate::cli) tries: TryFlags,
}

impl ProbeFlags {
    /// The service, followed by the nodes' own addresses.
    pub(in crate::cli) fn destinations(&self) -> anyhow::Result<Vec<Destination>> {
        let service = SocketAddr::new(self.service, self.port);
        recipients::destinations(service, &self.unicast.read()?)
    }
}

#[derive(clap::Args)]
pub(in crate::cli) struct PingFlags {
    /// The clients to ping: one address per line, or a table with the columns client and optionally
    /// queries, as `traffic load` writes it.
    #[arg(value_name = "CLIENTS")]
    clients: PathBuf,

    #[command(flatten)]
    exclude: ExcludeFlag,

    /// The seed for shuffling the order of the clients.
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,

    #[command(flatten)]
    pub(in crate::cli) tries: TryFlags,
}

impl PingFlags {
    /// The clients that may be pinged, in the order of sending.
    pub(in crate::cli) fn clients(&self) -> anyhow::Result<Vec<ClientWithQueries>> {
        recipients::read_clients(&self.clients, &self.exclude.read()?, self.seed)
    }
}

pub(super) fn probe(arguments: &Probe) -> anyhow::Result<()> {
    let settings = arguments.what.tries.apply(arguments.here.settings()?);
    let destinations = arguments.what.destinations()?;
    let mut sink = Sink::open_for_records(arguments.output.as_deref())?;
    let records = runtime()?.block_on(ask_all(&settings, &destinations))?;
    let lines = String::from_iter(records.iter().map(|record| record.line() + "\n"));
    sink.write(lines.as_bytes())?;
    sink.finish()?;
    let silent = Vec::from_iter(
        records
            .iter()
            .filter(|record| !record.has_reply())
            .map(|record| &record.node),
    );
    if !silent.is_empty() {
        warn(format!("no reply from {}", some_of(&silent, 10)));
    }
    tell(&format!(
        "{} of {} answered",
        records.len() - silent.len(),
        plural(records.len(), "address")
    ));
    Ok(())
}

pub(super) fn ping(arguments: &Ping) -> anyhow::Result<ExitCode> {
    check_sources(&arguments.source)?;
    let tries = &arguments.whom.tries;
    let mut clients = arguments.whom.clients()?;
    recipients::keep_clients_with_source(&mut clients, &arguments.source)?;
    if arguments.dry_run {
        let plan = format!(
            "Would send {} to {}, in about {} s.\n",
            plural(clients.len() * usize::from(tries.count), "ping"),
            plural(clients.len(), "client"),
            grouped(tries.seconds(clients.len()) as usize)
        );
        write_whole(None, plan.as_bytes())?;
        return Ok(ExitCode::SUCCESS);
    }
    let mut sink = Sink::open_for_records(arguments.output.as_deref())?;
    let style = ProgressStyle::with_template("{wide_bar} {pos}/{len} clients, {eta} left")?;
    let progress = ProgressBar::new(clients.len() as u64).with_style(style);
    let here = Settings::at(arguments.node.clone(), None, arguments.source.clone());
    let pinged = runtime()?.block_on(async {
        let pinger = ClientPinger::open(tries.apply(here), &clients)?;
        pinger
            .write_records(&clients, &mut sink, interrupted(), || progress.inc(1))
            .await
    })?;
    progress.finish_and_clear();
    let summary = format!(
        "{} of {} answered",
        grouped(pinged.answered),
        plural(pinged.clients, "client")
    );
    if pinged.clients < clients.len() {
        let kept = match sink.finish_early()? {
            Some(path) => format!("; kept in {}", path.display()),
            None => String::new(),
        };
        tell(&format!("stopped early: {summary}{kept}"));
        return Ok(ExitCode::from(EXIT_INTERRUPTED));
    }
    sink.finish()?;
    tell(&summary);
    Ok(ExitCode::SUCCESS)
}
