//! `anyscope traffic extract`.

use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::atomic::Ordering;

use anyhow::ensure;

use super::captures::{IngestFlags, inputs};
use crate::cli::output::OutputFlags;
use crate::cli::{EXIT_ERROR, EXIT_INTERRUPTED, NamedPath, progress_bar, stop_flag, tell};
use crate::formats::traffic::captures::{self, UNNAMED_NODE};
use crate::monitor::traffic::extract::{self, Extraction};
use crate::render::Format;
use crate::report::traffic::extract::{CaptureOutcome, ExtractReport};

/// Extract TCP handshake RTTs and query counts from packet captures, and store them as Parquet
/// tables.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  anyscope traffic extract ams=captures/ams syd=syd.pcap.gz -o traffic"
)]
pub(super) struct Arguments {
    /// pcap or pcapng files, ENTRADA tables, folders of either, or - for standard input. Without
    /// NODE=, the node comes from an ENTRADA-style file name or from a table's server_location
    /// column.
    #[arg(value_name = "[NODE=]CAPTURE", required = true)]
    captures: Vec<NamedPath>,

    /// The folder for the tables. New data is added to what it already holds.
    #[arg(short, long, value_name = "DIR")]
    output: PathBuf,

    #[command(flatten)]
    ingest: IngestFlags,

    /// The summary's format.
    #[arg(long, value_enum)]
    format: Option<Format>,

    /// Short for --format json.
    #[arg(long, conflicts_with = "format")]
    json: bool,
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let files = captures::find(&inputs(&arguments.captures), |_| UNNAMED_NODE.to_owned())?;
    let options = arguments.ingest.options(&arguments.output);
    let stop = stop_flag()?;
    let progress = progress_bar("captures", files.len());
    let Extraction { captures, failures } =
        extract::run(files, &options, &stop, || progress.inc(1))?;
    progress.finish_and_clear();
    for error in &failures {
        tell(&format!("error: {error:#}"));
    }
    let code = if !failures.is_empty() {
        EXIT_ERROR
    } else if stop.load(Ordering::Relaxed) {
        EXIT_INTERRUPTED
    } else {
        let has_dns = captures
            .iter()
            .any(|capture| capture.result != CaptureOutcome::Empty);
        ensure!(has_dns, "no capture has a DNS packet");
        0
    };
    if !captures.is_empty() {
        let format = arguments.format.or(arguments.json.then_some(Format::Json));
        OutputFlags::in_format(format).write(&ExtractReport(captures))?;
    }
    Ok(ExitCode::from(code))
}
