//! `anyscope traffic latency`.

use std::path::PathBuf;

use anyhow::ensure;

use super::{SelectionFlags, Tables, parse_time};
use crate::cli::output::OutputFlags;
use crate::cli::warn;
use crate::formats::observations;
use crate::model::Time;
use crate::report::traffic::latency::{LatencyReport, Rank};
use crate::report::traffic::transport::TransportReport;
use crate::traffic::{coverage, findings, latency, transport};

/// Rank nodes and client ASes by RTT, and report routing problems.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  anyscope traffic latency traffic --asn routeviews.pfx2as.gz -o latency.html"
)]
pub(super) struct Arguments {
    /// Folders that `traffic extract` has written.
    #[arg(value_name = "DIR", required_unless_present = "atlas")]
    folders: Vec<PathBuf>,

    /// What to rank by.
    #[arg(long, value_enum, default_value = "queries")]
    rank: Rank,

    /// Compare the RTTs before and after this time.
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    split_at: Option<Time>,

    /// Compare RTTs over UDP and over TCP in these Atlas results.
    #[arg(long, value_name = "FILE")]
    atlas: Vec<PathBuf>,

    #[command(flatten)]
    selection: SelectionFlags,

    #[command(flatten)]
    output: OutputFlags,
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let mut transports = Vec::new();
    if !arguments.atlas.is_empty() {
        let loaded = observations::read(&arguments.atlas, None)?;
        loaded.warnings().iter().for_each(warn);
        transports = transport::compare(&loaded.observations);
        ensure!(
            !transports.is_empty(),
            "in the results of --atlas, no probe has RTTs over both UDP and TCP to one address"
        );
    }
    if arguments.folders.is_empty() {
        return arguments.output.write(&TransportReport(transports));
    }
    arguments
        .selection
        .with_traffic(&arguments.folders, Tables::SamplesAndCounts, |located| {
            arguments.output.write_from(
                &LatencyReport {
                    located,
                    coverage: coverage::measure(located),
                    latency: latency::measure(located, arguments.split_at),
                    findings: findings::find(located),
                    transports,
                    split: arguments.split_at,
                    rank: arguments.rank,
                },
                &arguments.selection.provenance(&arguments.folders, located),
            )
        })
}
