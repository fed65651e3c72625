//! `anyscope atlas start`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, ensure};
use serde_json::json;

use super::{AtlasFlags, download_spinner};
use crate::atlas::{self, Downloader, Order, Quota, Selection, StartOptions, Started, Target};
use crate::cli::measure::{TargetFlags, TransportChoice};
use crate::cli::{parse_duration, parse_interval, tell};
use crate::formats::wire::dns::Question;
use crate::io::sink::{Sink, write_whole};
use crate::io::source::Source;
use crate::model::{grouped, is_public, plural};

/// Atlas's shortest interval, in seconds.
const MIN_INTERVAL: u32 = 60;

const AREAS: [&str; 6] = [
    "WW",
    "West",
    "North-Central",
    "South-Central",
    "North-East",
    "South-East",
];

/// Create identity, SOA and traceroute measurements on the same probes. This spends credits.
///
/// For a one-off run, it waits for the results and writes them. If it is interrupted, run the same
/// command again to resume.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  anyscope atlas start 192.0.2.53 --zone example --area WW --probes 200 -o results.jsonl"
)]
pub(super) struct Arguments {
    #[command(flatten)]
    targets: TargetFlags,

    /// Send the DNS queries over this transport. Atlas does not fall back from UDP to TCP, and TCP
    /// costs twice as much.
    #[arg(long, value_enum, default_value = "udp")]
    transport: TransportChoice,

    /// Repeat the measurements at this interval until they are stopped.
    #[arg(long, value_name = "DURATION", value_parser = parse_interval)]
    every: Option<u32>,

    /// Stop the periodic measurements after this long.
    #[arg(long = "for", value_name = "DURATION", value_parser = parse_interval, requires = "every")]
    duration: Option<u32>,

    /// Start the periodic measurements again if Atlas has stopped an identical earlier run.
    #[arg(long, requires = "every")]
    again: bool,

    /// How long to wait for the last probes of a one-off batch to report.
    #[arg(long, value_name = "DURATION", default_value = "20m", value_parser = parse_duration)]
    wait: Duration,

    /// Write a one-off run's results to this file.
    #[arg(short, long, value_name = "FILE", conflicts_with = "every")]
    output: Option<PathBuf>,

    #[command(flatten)]
    probes: ProbeFlags,

    #[command(flatten)]
    cost: CostFlags,

    #[command(flatten)]
    atlas: AtlasFlags,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Probes")]
struct ProbeFlags {
    /// How many probes to ask for in each area, country or AS.
    #[arg(long, value_name = "N", default_value_t = 50)]
    probes: u64,

    /// Select probes in this Atlas area [default: WW, worldwide].
    #[arg(long, value_delimiter = ',', value_parser = AREAS)]
    area: Vec<String>,

    /// Select probes in this country, given by its two-letter code.
    #[arg(long, value_name = "CODE", value_delimiter = ',')]
    country: Vec<String>,

    /// Select probes in this autonomous system.
    #[arg(long, visible_alias = "as", value_name = "ASN", value_delimiter = ',')]
    asn: Vec<u32>,

    /// Select only probes with these tags, such as system-ipv6-works.
    #[arg(long, value_name = "TAG", value_delimiter = ',')]
    tags: Vec<String>,

    /// Select the probes in this file, as written by `vantage choose --selection`.
    #[arg(long, value_name = "FILE")]
    selection: Vec<PathBuf>,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Cost")]
struct CostFlags {
    /// Show the cost, and create nothing.
    #[arg(long)]
    dry_run: bool,

    /// Refuse to spend more credits than this in total, or per day if the run has no end.
    #[arg(long, value_name = "N", default_value_t = 100_000)]
    max_credits: u64,

    /// Your account's limit on concurrent measurements.
    #[arg(long, value_name = "N", default_value_t = 100)]
    quota_measurements: usize,

    /// Your account's limit on results per day.
    #[arg(long, value_name = "N", default_value_t = 100_000)]
    quota_results: u64,

    /// Your account's limit on credits per day.
    #[arg(long, value_name = "N", default_value_t = 1_000_000)]
    quota_credits: u64,
}

impl ProbeFlags {
    fn selections(&self) -> anyhow::Result<Vec<Selection>> {
        let select = |kind: &str, value| Selection {
            kind: kind.to_owned(),
            value,
            requested: self.probes,
            tags: None,
        };
        let mut all: Vec<Selection> = self
            .area
            .iter()
            .map(|area| select("area", json!(area)))
            .collect();
        all.extend(
            self.country
                .iter()
                .map(|country| select("country", json!(country.to_uppercase()))),
        );
        all.extend(self.asn.iter().map(|asn| select("asn", json!(asn))));
        for path in &self.selection {
            let unexpected = || {
                format!(
                    "{}: expected a probe selection, as `vantage choose --selection` writes it",
                    path.display()
                )
            };
            let listed = parse_selection(&Source::open(path)?.into_short_text()?)
                .with_context(unexpected)?;
            ensure!(!listed.is_empty(), "{}: selects no probe", path.display());
            all.extend(listed);
        }
        if all.is_empty() {
            all.push(select("area", json!("WW")));
        }
        for selection in all.iter_mut().filter(|_| !self.tags.is_empty()) {
            selection.tags = Some(json!({"include": self.tags}));
        }
        Ok(all)
    }
}

/// Reads a list of selections, or a whole request that has one. It is parsed straight from the
/// text, so that an error names its line.
fn parse_selection(text: &str) -> serde_json::Result<Vec<Selection>> {
    #[derive(serde::Deserialize)]
    struct Request {
        probes: Vec<Selection>,
    }
    if text.trim_start().starts_with('[') {
        serde_json::from_str(text)
    } else {
        serde_json::from_str(text).map(|request: Request| request.probes)
    }
}

/// Atlas closes a one-off measurement about this many minutes after its start.
const MINUTES_FOR_A_BATCH: usize = 10;

fn describe(order: &Order, batches: usize, quota: Quota) -> String {
    let time = match (order.days(quota), batches * MINUTES_FOR_A_BATCH) {
        _ if order.interval.is_some() => String::new(),
        (days @ 2.., minutes) => format!(
            " Under the daily quotas it takes about {}.",
            plural((days as usize).max(minutes / 1440), "day")
        ),
        (_, minutes @ 120..) => format!(" It takes about {} hours.", minutes / 60),
        (_, minutes) => format!(" It takes about {minutes} minutes."),
    };
    let span = match (order.interval, order.duration) {
        (Some(_), None) => "a day, until it is stopped",
        _ => "in all",
    };
    format!(
        "{} of {} on {}, in {batches} {}: {} {span}.{time}",
        plural(
            order.cost(0..order.targets.len()).measurements,
            "measurement"
        ),
        plural(order.targets.len(), "target"),
        plural(order.probe_count() as usize, "probe"),
        if batches == 1 { "batch" } else { "batches" },
        plural(order.credits() as usize, "credit"),
    )
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let mut jobs = arguments.targets.resolved()?;
    jobs.sort_by_key(|job| job.address.is_ipv6());
    for job in &jobs {
        job.checks.iter().try_for_each(atlas::check_type)?;
        ensure!(
            job.port == 53,
            "Atlas can query only port 53, not {}",
            job.port
        );
        ensure!(
            is_public(job.address),
            "Atlas probes refuse the private address {}",
            job.address
        );
    }
    ensure!(
        arguments.every.is_none_or(|every| every >= MIN_INTERVAL),
        "--every must be {MIN_INTERVAL} seconds or more"
    );
    let with_checks = jobs.iter().filter(|job| !job.checks.is_empty());
    let order = Order {
        checks: with_checks
            .map(|job| {
                (
                    job.address,
                    job.checks.iter().map(Question::as_check).collect(),
                )
            })
            .collect(),
        over_tcp: matches!(arguments.transport, TransportChoice::Tcp),
        asks_for_keys: true,
        targets: jobs
            .into_iter()
            .map(|job| Target {
                address: job.address,
                zone: job.zone,
            })
            .collect(),
        probes: arguments.probes.selections()?,
        interval: arguments.every,
        duration: arguments.duration,
    };
    let CostFlags {
        dry_run,
        max_credits,
        quota_measurements,
        quota_results,
        quota_credits,
    } = arguments.cost;
    let quota = Quota {
        measurements: quota_measurements,
        daily_results: quota_results,
        daily_credits: quota_credits,
    };
    let cost = describe(&order, order.batches(0, quota)?.len(), quota);
    if dry_run {
        return write_whole(None, format!("{cost}\n").as_bytes());
    }
    tell(&cost);
    ensure!(
        order.credits() <= max_credits,
        "that is more than --max-credits allows ({}); nothing was created",
        grouped(max_credits as usize)
    );
    let mut downloader = Downloader {
        client: &arguments.atlas.client_with_key()?,
        on_event: &mut download_spinner()?,
    };
    let ledger = arguments.atlas.ledger()?;
    // The output is opened first, so that a wrong path costs no credits.
    let sink = Sink::open_for_records(arguments.output.as_deref())?;
    let options = StartOptions {
        order,
        again: arguments.again,
        quota,
        max_wait: arguments.wait.as_secs() as u32,
    };
    match atlas::start(&mut downloader, &ledger, options, sink)? {
        Started::Periodic { run } => {
            tell(&format!(
                "`anyscope atlas fetch {run} --every 1h -o DIR` follows it, \
                 and `anyscope atlas stop {run}` ends it"
            ));
            write_whole(None, format!("{run}\n").as_bytes())
        }
        Started::OneOff { run, results } => {
            tell(&format!("{run}: fetched {}", plural(results, "result")));
            Ok(())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_selection_is_a_list_or_a_request_and_an_error_has_its_line() {
        let list = r#"[{"type": "area", "value": "WW", "requested": 5}]"#;
        assert_eq!(parse_selection(list).unwrap().len(), 1);
        assert_eq!(
            parse_selection(&format!(r#"{{"probes": {list}}}"#))
                .unwrap()
                .len(),
            1
        );
        let wrong = format!("\n\n{}", list.replace('5', "null"));
        assert_eq!(parse_selection(&wrong).err().unwrap().line(), 3);
    }
}
