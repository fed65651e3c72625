//! `anyscope agent`.

use std::net::IpAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use ipnet::IpNet;

use super::fleet::BrokerFlags;
use super::measure::{PlaceFlags, parse_rate};
use super::{runtime, state_folder};
use crate::fleet::{Agent, Policy, Spool, parse_name};
use crate::io::cells;
use crate::model::Prefixes;
use crate::probe::Settings;

/// Connect to a NATS broker, and run the fleet's jobs from this vantage point.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  anyscope agent --broker tls://broker.example --vp oslo --position 59.9,10.7"
)]
pub(super) struct Arguments {
    /// This vantage point's name, which is also its user name at the broker.
    #[arg(long, value_name = "NAME", value_parser = parse_name)]
    vp: String,

    #[command(flatten)]
    place: PlaceFlags,

    /// Probe only within these prefixes [default: port 53 of any public address].
    #[arg(long, value_name = "PREFIX", value_delimiter = ',', value_parser = cells::prefix)]
    allow: Vec<IpNet>,

    /// Take part in catchment rounds on this measurement address. The agent's name is then the
    /// node's name.
    #[arg(long, value_name = "ADDR")]
    anycast_source: Vec<IpAddr>,

    /// The maximum packets per second in total, even if a job asks for more.
    #[arg(long, value_name = "PPS", default_value_t = 1000.0, value_parser = parse_rate)]
    rate: f64,

    /// The maximum packets per second to any one address.
    #[arg(long, value_name = "PPS", default_value_t = 20.0, value_parser = parse_rate)]
    target_rate: f64,

    /// The folder that holds results until the broker has them [default:
    /// ~/.local/state/anyscope/agent-NAME].
    #[arg(long, value_name = "DIR")]
    spool: Option<PathBuf>,

    /// Pause probing while this many megabytes of results are waiting to be sent.
    #[arg(
        long,
        value_name = "MB",
        default_value_t = 256,
        value_parser = clap::value_parser!(u32).range(1..)
    )]
    spool_limit: u32,

    #[command(flatten)]
    broker: BrokerFlags,
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let folder = match &arguments.spool {
        Some(folder) => folder.clone(),
        None => state_folder(&format!("agent-{}", arguments.vp))?,
    };
    let agent = Agent {
        own: Settings {
            rate: arguments.rate,
            target_rate: arguments.target_rate,
            ..arguments.place.settings(arguments.vp.clone())?
        },
        policy: Policy {
            allowed: Prefixes::new(arguments.allow.clone()),
            anycast_sources: arguments.anycast_source.clone(),
        },
        spool: Spool::open(&folder, u64::from(arguments.spool_limit) << 20)?,
    };
    match runtime()?.block_on(agent.run(&arguments.broker.access(&arguments.vp)?))? {}
}
