//! `anyscope traffic watch`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use super::captures::{IngestFlags, inputs};
use crate::cli::lookup::AsnFlag;
use crate::cli::{NamedPath, parse_duration, parse_interval, stop_flag};
use crate::model::Asn;
use crate::monitor::traffic::ingest::IngestOptions;
use crate::monitor::traffic::watch::{self, WatchOptions};
use crate::traffic::alarm::{AlarmLimits, DEFAULT_JUMP};
use crate::traffic::findings::MIN_SAMPLES;

/// Follow folders of rotating captures, serve Prometheus metrics, and alert on latency.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  anyscope traffic watch ams=/var/captures -o traffic --threshold 100 --webhook http://127.0.0.1:9000/alerts"
)]
pub(super) struct Arguments {
    /// The folders that captures appear in.
    #[arg(value_name = "[NODE=]DIR", required = true)]
    folders: Vec<NamedPath>,

    /// The folder for the tables, as in `traffic extract`, and for the state to resume from.
    #[arg(short, long, value_name = "DIR")]
    output: PathBuf,

    #[command(flatten)]
    ingest: IngestFlags,

    /// Serve /metrics on this address.
    #[arg(long, value_name = "ADDR:PORT", default_value = "127.0.0.1:9953")]
    listen: SocketAddr,

    /// POST each alert and each recovery to this URL, as JSON.
    #[arg(
        long,
        value_name = "URL",
        env = "ANYSCOPE_WEBHOOK",
        hide_env_values = true
    )]
    webhook: Option<String>,

    /// Send the alerts to the Alertmanager at this URL.
    #[arg(long, value_name = "URL")]
    alertmanager: Option<String>,

    /// Alert when the median RTT of a node's clients is above this many milliseconds.
    #[arg(long, value_name = "MS", value_parser = parse_threshold)]
    threshold: Option<f64>,

    /// Alert when the RTT of many clients rises to this multiple of their usual RTT.
    #[arg(long, value_name = "FACTOR", default_value_t = DEFAULT_JUMP, value_parser = parse_jump)]
    jump: f64,

    /// Also alert on the clients of each of these ASes.
    #[arg(long = "as", value_name = "ASN", value_delimiter = ',')]
    #[arg(value_parser = super::parse_asn, requires = "asn")]
    ases: Vec<Asn>,

    #[command(flatten)]
    asn: AsnFlag,

    /// Discard the learned RTTs, so that the current RTTs become the usual ones.
    #[arg(long)]
    relearn: bool,

    /// The length of each window of traffic that is checked for alerts.
    #[arg(long, value_name = "DURATION", default_value = "5m", value_parser = parse_interval)]
    window: u32,

    /// Pool a window with earlier ones if it has fewer RTT samples than this.
    #[arg(long, value_name = "N", default_value_t = MIN_SAMPLES)]
    min_samples: usize,

    /// How often to look for new captures.
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = parse_duration)]
    every: Duration,

    /// Read a file once it has not changed for this long.
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = parse_duration)]
    settle: Duration,

    /// Stop after this long. With 0, read the existing captures and exit [default: at Ctrl-C or
    /// SIGTERM].
    #[arg(long, value_name = "N", value_parser = parse_duration)]
    seconds: Option<Duration>,
}

fn parse_threshold(text: &str) -> Result<f64, String> {
    parse_above(text.trim_end_matches("ms"), 0.0)
}

fn parse_jump(text: &str) -> Result<f64, String> {
    parse_above(text, 1.2)
}

fn parse_above(text: &str, least: f64) -> Result<f64, String> {
    text.parse()
        .ok()
        .filter(|value: &f64| *value > least && value.is_finite())
        .ok_or_else(|| format!("expected a number above {least}"))
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let options = WatchOptions {
        folders: inputs(&arguments.folders),
        ingest: IngestOptions {
            returns_samples: true,
            ..arguments.ingest.options(&arguments.output)
        },
        ases: arguments.ases.clone(),
        origins: arguments.asn.read()?,
        relearn: arguments.relearn,
        limits: AlarmLimits {
            window: arguments.window,
            min_samples: arguments.min_samples,
            threshold_ms: arguments.threshold,
            jump: arguments.jump,
        },
        listen: arguments.listen,
        webhook: arguments.webhook.clone(),
        alertmanager: arguments.alertmanager.clone(),
        scan_interval: arguments.every,
        settle_time: arguments.settle,
        time_limit: arguments.seconds,
    };
    watch::run(options, stop_flag()?)
}
