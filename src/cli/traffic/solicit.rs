//! `anyscope traffic solicit`.

use std::path::PathBuf;

use anyhow::Context;

use crate::cli::output::OutputFlags;
use crate::cli::{parse_interval, warn};
use crate::formats::traffic::dnsdist;
use crate::formats::traffic::store::list::list;
use crate::formats::traffic::store::read::{self, Filter};
use crate::formats::traffic::store::solicited::SolicitHistory;
use crate::io::clock::now;
use crate::io::sink::write_whole;
use crate::model::{HOUR, Time};
use crate::report::traffic::solicit::SolicitReport;
use crate::traffic::solicit::{self, RETRY_AFTER, SolicitOptions};

/// Each truncation costs a client two round trips, so no flag can ask for more than this share.
const MAX_SHARE: f64 = 0.1;

/// Rules that outlive this would go on truncating long after anyone looks.
const MAX_LIFETIME: u32 = 24 * HOUR;

/// List the client networks with too few RTT samples, and write dnsdist rules that make them retry
/// over TCP.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  anyscope traffic solicit traffic --dnsdist solicit.lua")]
pub(super) struct Arguments {
    /// A folder that `traffic extract` or `traffic watch` fills.
    #[arg(value_name = "DIR")]
    folder: PathBuf,

    /// Write the dnsdist rules to this file.
    #[arg(long, value_name = "FILE")]
    dnsdist: Option<PathBuf>,

    /// Include only traffic at these nodes.
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    node: Vec<String>,

    /// List a /24 or /56 if it has fewer RTT samples than this in the last hour.
    #[arg(long, value_name = "N", default_value_t = 3)]
    min_samples: usize,

    /// The share of a listed network's UDP replies to truncate, up to 0.1.
    #[arg(long, value_name = "SHARE", default_value_t = 0.01, value_parser = parse_share)]
    share: f64,

    /// The maximum number of truncated replies per second, over all networks.
    #[arg(long, value_name = "N", default_value_t = 100)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    rate: u32,

    /// List at most this many networks, the busiest first.
    #[arg(long, value_name = "N", default_value_t = 10_000)]
    max_blocks: usize,

    /// The rules expire after this long, which may be at most one day.
    #[arg(long, value_name = "DURATION", default_value = "1h", value_parser = parse_lifetime)]
    expires: u32,

    #[command(flatten)]
    output: OutputFlags,
}

fn parse_share(text: &str) -> Result<f64, String> {
    let share = text.strip_suffix('%').map_or(text.parse(), |percent| {
        percent.parse().map(|percent: f64| percent / 100.0)
    });
    share
        .ok()
        .filter(|&share| share > 0.0 && share <= MAX_SHARE)
        .ok_or_else(|| format!("expected a share above 0 and up to {MAX_SHARE}"))
}

fn parse_lifetime(text: &str) -> Result<u32, String> {
    Some(parse_interval(text)?)
        .filter(|&seconds| seconds <= MAX_LIFETIME)
        .ok_or_else(|| "expected a day at most".to_owned())
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let listing = list(std::slice::from_ref(&arguments.folder))?;
    listing.check_nodes(&arguments.node)?;
    let last_day = *listing.days().end();
    let filter = Filter {
        start: Some(Time(last_day.0.saturating_sub(RETRY_AFTER))),
        nodes: arguments.node.clone(),
        ..Filter::default()
    };
    let traffic = read::read(&listing, &filter)?;
    let end = traffic
        .end()
        .context("these nodes have no traffic in the folder's last week")?;
    if now().saturating_sub(end.0) > HOUR {
        warn(format!(
            "the newest packet is from {end}, so the list is for the hour before that"
        ));
    }
    let history = SolicitHistory::load(&arguments.folder, &arguments.node)?;
    let options = SolicitOptions {
        min_samples: arguments.min_samples,
        share: arguments.share,
        max_networks: arguments.max_blocks,
    };
    let choice = solicit::choose(&traffic, end, &options, &history.asked_since());
    let expires = Time(now().saturating_add(arguments.expires));
    if let Some(file) = &arguments.dnsdist {
        history.save(&choice.asked_since)?;
        let networks = choice.listed.iter().map(|(prefix, _)| *prefix);
        let rule = dnsdist::rule(networks, arguments.share, arguments.rate, expires);
        write_whole(Some(file), rule.as_bytes())?;
    }
    arguments.output.write(&SolicitReport {
        choice,
        end,
        expires: arguments.dnsdist.as_ref().map(|_| expires),
    })
}
