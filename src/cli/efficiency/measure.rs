//! `anyscope efficiency probe` and `ping`, and the flags that they share with the fleet's jobs.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{anyhow, bail, ensure};
use futures_util::StreamExt;
use indicatif::{ProgressBar, ProgressStyle};
use rand::SeedableRng;
use rand::rngs::ChaCha8Rng;
use rand::seq::SliceRandom;

use super::UnicastFlag;
use crate::cli::measure::{ExcludeFlag, HereFlags, check_sources, parse_rate, parse_timeout};
use crate::cli::{EXIT_INTERRUPTED, interrupted, runtime, tell, warn};
use crate::fleet::Tries;
use crate::formats::observations::round_trips::read_clients;
use crate::io::sink::{Sink, write_whole};
use crate::model::{Destination, SERVICE, Scope, grouped, is_unicast, plural, some_of};
use crate::probe::timing::{ClientPinger, ask_all};
use crate::probe::{MAX_ATTEMPTS, Settings};

/// Time the service and each node's own address from this vantage point.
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

/// Ping a list of clients from this node's own address.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  anyscope efficiency ping load.csv --node ams --source 198.51.100.1 -o ams.jsonl"
)]
pub(super) struct Ping {
    #[command(flatten)]
    whom: PingFlags,

    /// This node's name.
    #[arg(long, value_name = "NAME", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    node: String,

    /// Its unicast address, which must be routed like the service. Give it twice for IPv4 and IPv6.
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
    /// Tries at each address, a second apart. Reports use the quickest.
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = clap::value_parser!(u8).range(1..=i64::from(MAX_ATTEMPTS)))]
    count: u8,

    /// Packets a second, in all.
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

    /// About how long so many addresses take.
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
    #[arg(long, value_name = "N", default_value_t = 53, value_parser = clap::value_parser!(u16).range(1..))]
    port: u16,

    #[command(flatten)]
    pub(in crate::cli) tries: TryFlags,
}

impl ProbeFlags {
    /// The service first. Addresses of the other family are left out, since their paths differ.
    pub(in crate::cli) fn destinations(&self) -> anyhow::Result<Vec<Destination>> {
        let at = |address| SocketAddr::new(address, self.port);
        let mut all = vec![Destination {
            node: SERVICE.to_owned(),
            address: at(self.service),
            scope: None,
        }];
        for entry in self.unicast.read()? {
            let scope = entry
                .scope
                .as_ref()
                .map(|scope| {
                    Scope::parse(scope)
                        .map_err(|cause| anyhow!("the scope {scope:?} of {} {cause}", entry.name))
                })
                .transpose()?;
            ensure!(
                !entry.addresses.contains(&self.service),
                "{} is given the service's address; it needs one of its own",
                entry.name
            );
            let own = entry
                .addresses
                .iter()
                .filter(|address| address.is_ipv4() == self.service.is_ipv4());
            all.extend(own.map(|&address| Destination {
                node: entry.name.clone(),
                address: at(address),
                scope,
            }));
        }
        ensure!(
            all.len() > 1,
            "name the nodes' own addresses, of the service's family, with --unicast"
        );
        Ok(all)
    }
}

#[derive(clap::Args)]
pub(in crate::cli) struct PingFlags {
    /// A table with the columns client and perhaps queries, as `traffic load` writes it; or one address a line.
    #[arg(value_name = "CLIENTS")]
    clients: PathBuf,

    #[command(flatten)]
    exclude: ExcludeFlag,

    /// The seed of the order.
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,

    #[command(flatten)]
    pub(in crate::cli) tries: TryFlags,
}

impl PingFlags {
    /// Each with its queries. Shuffled, so that no network gets its pings all at once.
    pub(in crate::cli) fn clients(&self) -> anyhow::Result<Vec<(IpAddr, Option<f64>)>> {
        let (exclusions, (listed, skipped)) = (
            self.exclude.read()?,
            read_clients(&self.clients, &["client", "address"])?,
        );
        if let Some(first) = skipped.examples.first() {
            bail!(
                "{first}; the list has {}, and nothing was sent",
                plural(skipped.count, "bad line")
            );
        }
        if let Some(block) = listed
            .keys()
            .find(|client| client.prefix_len() < client.max_prefix_len())
        {
            bail!(
                "{}: {block} is no address; pings need traffic that was extracted without --blocks",
                self.clients.display()
            );
        }
        let mut clients = Vec::from_iter(
            listed
                .iter()
                .map(|(client, &queries)| (client.addr(), queries))
                .filter(|client| is_unicast(client.0) && !exclusions.contains(client.0)),
        );
        if clients.len() < listed.len() {
            tell(&format!(
                "left out, being excluded or no unicast address: {}",
                plural(listed.len() - clients.len(), "client")
            ));
        }
        ensure!(
            !clients.is_empty(),
            "{}: no client is left to ping",
            self.clients.display()
        );
        clients.shuffle(&mut ChaCha8Rng::seed_from_u64(self.seed));
        Ok(clients)
    }
}

pub(super) fn probe(arguments: &Probe) -> anyhow::Result<()> {
    let settings = arguments.what.tries.apply(arguments.here.settings()?);
    let (destinations, mut sink) = (
        arguments.what.destinations()?,
        Sink::open(arguments.output.as_deref())?,
    );
    let records = runtime()?.block_on(ask_all(&settings, &destinations))?;
    sink.write(
        records
            .iter()
            .map(|record| record.line() + "\n")
            .collect::<String>()
            .as_bytes(),
    )?;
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
    let (mut clients, tries) = (arguments.whom.clients()?, &arguments.whom.tries);
    let listed = clients.len();
    clients.retain(|client| {
        arguments.source.is_empty()
            || arguments
                .source
                .iter()
                .any(|source| source.is_ipv4() == client.0.is_ipv4())
    });
    if clients.len() < listed {
        tell(&format!(
            "left out, having no --source of their family: {}",
            plural(listed - clients.len(), "client")
        ));
    }
    ensure!(!clients.is_empty(), "no client is left to ping");
    if arguments.dry_run {
        let (pings, seconds) = (
            plural(clients.len() * usize::from(tries.count), "ping"),
            grouped(tries.seconds(clients.len()) as usize),
        );
        write_whole(
            None,
            format!(
                "Would send {pings} to {}, in about {seconds} s.\n",
                plural(clients.len(), "client")
            )
            .as_bytes(),
        )?;
        return Ok(ExitCode::SUCCESS);
    }
    let mut sink = Sink::open(arguments.output.as_deref())?;
    let progress = ProgressBar::new(clients.len() as u64).with_style(ProgressStyle::with_template(
        "{wide_bar} {pos}/{len} clients, {eta} left",
    )?);
    let (mut done, mut answered) = (0, 0);
    runtime()?.block_on(async {
        let pinger = ClientPinger::open(
            tries.apply(Settings::at(
                arguments.node.clone(),
                None,
                arguments.source.clone(),
            )),
            &clients,
        )?;
        let mut records = std::pin::pin!(pinger.run(&clients).take_until(interrupted()));
        while let Some(record) = records.next().await
            && sink.write((record.line() + "\n").as_bytes())?
        {
            (done, answered) = (done + 1, answered + usize::from(record.has_reply()));
            progress.inc(1);
        }
        anyhow::Ok(())
    })?;
    progress.finish_and_clear();
    let summary = format!(
        "{} of {} answered",
        grouped(answered),
        plural(done, "client")
    );
    if done < clients.len() {
        tell(&format!(
            "stopped early: {summary}{}",
            sink.finish_early()?.map_or(String::new(), |path| format!(
                "; kept in {}",
                path.display()
            ))
        ));
        return Ok(ExitCode::from(EXIT_INTERRUPTED));
    }
    sink.finish()?;
    tell(&summary);
    Ok(ExitCode::SUCCESS)
}
