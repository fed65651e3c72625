//! `anyscope traffic share`.

use std::path::PathBuf;

use crate::cli::output::OutputFlags;
use crate::cli::{tell, warn};
use crate::formats::traffic::rssac;
use crate::model::{plural, some_of};
use crate::report::provenance::Provenance;
use crate::traffic::share::Shares;

/// Report each service's share of the queries over time, and its share of TCP, from RSSAC002 files.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  anyscope traffic share RSSAC002-data/2020 -o share.html")]
pub(super) struct Arguments {
    /// RSSAC002 traffic-volume files, or folders that hold them.
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,

    #[command(flatten)]
    output: OutputFlags,
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let rssac::VolumeFiles {
        volumes,
        other_metrics,
        skipped,
    } = rssac::read(&arguments.files)?;
    skipped.warnings().iter().for_each(warn);
    if other_metrics > 0 {
        tell(&format!(
            "skipped {} of other metrics",
            plural(other_metrics, "file")
        ));
    }
    let shares = Shares::new(volumes);
    for (service, day) in &shares.conflicts {
        warn(format!(
            "{service} has two reports for {} that differ; the larger one is used",
            day.date()
        ));
    }
    let content = format!(
        "The daily volumes of {}",
        some_of(shares.services.keys(), 3)
    );
    let provenance =
        Provenance::of_files(&arguments.files).holding(content, shares.days.keys().copied());
    arguments.output.write_from(&shares, &provenance)
}
