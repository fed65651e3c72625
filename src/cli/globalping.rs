//! `anyscope globalping`.

use std::path::PathBuf;

use super::measure::{TargetFlags, TransportChoice};
use super::{read_secret, tell, warn};
use crate::globalping::{Client, DEFAULT_API, DEFAULT_PROBES, Order, TOKEN_VARIABLE, Target};
use crate::io::sink::{Sink, write_whole};
use crate::model::is_public;

/// Query and trace a service from Globalping's probes around the world. It needs no account.
///
/// Each target costs two Globalping tests per probe, and each check one more. Without a token, 250
/// tests per hour are free.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  anyscope globalping 192.0.2.53 --zone example | anyscope nodes -"
)]
pub(super) struct Arguments {
    #[command(flatten)]
    targets: TargetFlags,

    /// How many probes to measure from.
    #[arg(long, value_name = "N", default_value_t = DEFAULT_PROBES, value_parser = clap::value_parser!(u32).range(1..=100_000))]
    probes: u32,

    /// Use probes in this continent, country, city or AS, such as Asia or BR [default: worldwide].
    #[arg(long, value_name = "PLACE", value_delimiter = ',')]
    from: Vec<String>,

    /// Send the DNS queries by this transport.
    #[arg(long, value_enum, default_value = "udp")]
    transport: TransportChoice,

    /// Spend up to this many of the token's credits if the free tests are not enough.
    #[arg(long, value_name = "N", default_value_t = 0)]
    max_credits: u64,

    /// Show the cost, and measure nothing.
    #[arg(long)]
    dry_run: bool,

    /// Write the measurements to this file.
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,

    /// The base URL of the Globalping API.
    #[arg(long, value_name = "URL", default_value = DEFAULT_API)]
    api: String,

    /// A file that holds an API token [default: the environment variable GLOBALPING_TOKEN, if set].
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let jobs = arguments.targets.resolved()?;
    let are_public = jobs.iter().all(|job| is_public(job.address));
    let targets = jobs
        .into_iter()
        .map(|job| Target::new(job.address, job.port, job.zone, job.checks));
    let order = Order {
        targets: targets.collect::<anyhow::Result<_>>()?,
        probes: arguments.probes,
        from: arguments.from.clone(),
        max_credits: arguments.max_credits,
        over_tcp: matches!(arguments.transport, TransportChoice::Tcp),
    };
    match order.check_addresses(&arguments.api) {
        // A documentation address may stand in for a real one, to see the cost.
        Err(refusal) if arguments.dry_run && are_public => warn(refusal.to_string()),
        checked => checked?,
    }
    if arguments.dry_run {
        return write_whole(None, format!("{}\n", order.describe()).as_bytes());
    }
    let client = Client::new(
        &arguments.api,
        read_secret(arguments.token_file.as_deref(), TOKEN_VARIABLE)?,
    )?;
    let mut sink = Sink::open_for_records(arguments.output.as_deref())?;
    tell(&order.describe());
    order.run(&client, &mut Vec::new(), &mut sink)?;
    sink.finish()
}
