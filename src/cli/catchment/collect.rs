//! `anyscope catchment collect`.

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::builder::NonEmptyStringValueParser;

use crate::cli::measure::check_sources;
use crate::cli::{interrupted, parse_duration, runtime, tell, warn};
use crate::model::{grouped, plural};
use crate::probe::collect;

/// Record the ping replies that arrive at this node. Run it at every node. It needs CAP_NET_RAW.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  anyscope catchment collect --source 192.0.2.9 --node ams --seconds 900 -o ams.jsonl"
)]
pub(super) struct Arguments {
    /// The measurement address that the pings are sent from. Give the flag twice to use both IPv4
    /// and IPv6.
    #[arg(long, value_name = "ADDR", required = true)]
    source: Vec<IpAddr>,

    /// This node's name.
    #[arg(long, value_name = "NAME", value_parser = NonEmptyStringValueParser::new())]
    node: String,

    /// Stop after this long [default: at Ctrl-C or SIGTERM].
    #[arg(long, value_name = "N", value_parser = parse_duration)]
    seconds: Option<Duration>,

    /// Write the replies to this file. It appears once the collector is listening.
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<()> {
    check_sources(&arguments.source)?;
    let options = collect::Options {
        sources: &arguments.source,
        node: &arguments.node,
        duration: arguments.seconds,
        output: &arguments.output,
    };
    let collected = runtime()?.block_on(collect::run(&options, interrupted()))?;
    let drops = match collected.kernel_dropped {
        Some(count) => grouped(count as usize),
        None => "an unknown number of".to_owned(),
    };
    tell(&format!(
        "{}: recorded {}; the kernel dropped {drops} packets",
        arguments.node,
        plural(collected.replies, "reply")
    ));
    if collected.kernel_dropped.is_some_and(|count| count > 0) {
        warn("the map will lack blocks of this node; lower the rate, or raise net.core.rmem_max");
    }
    Ok(())
}
