//! `anyscope traffic extract`.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Mutex;
use std::sync::atomic::Ordering;
use std::thread;

use anyhow::ensure;
use indicatif::{ProgressBar, ProgressStyle};

use super::captures::{self, Found};
use super::ingest::{IngestFlags, UNNAMED, stop_flag};
use crate::cli::output::OutputFlags;
use crate::cli::{EXIT_ERROR, EXIT_INTERRUPTED, NamedPath, tell};
use crate::io::sink::lock_folder;
use crate::render::Format;
use crate::report::traffic::extract::{ExtractReport, Fate};

/// Each takes up to about 120 MB.
const MAX_THREADS: usize = 4;

/// Turn captures into handshake times and counts of queries, as Parquet.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  anyscope traffic extract ams=captures/ams syd=syd.pcap.gz -o traffic"
)]
pub(super) struct Arguments {
    /// pcap or pcapng files, folders of them, or - for a pipe. Without NODE=, a name as ENTRADA gives it tells the node.
    #[arg(value_name = "[NODE=]CAPTURE", required = true)]
    captures: Vec<NamedPath>,

    /// The folder for the tables. What it holds already stays.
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
    let found = captures::find(&arguments.captures, |_| UNNAMED.to_owned())?;
    let (_lock, stop) = (lock_folder(&arguments.output)?, stop_flag()?);
    let progress = ProgressBar::new(found.len() as u64).with_style(ProgressStyle::with_template(
        "{wide_bar} {pos}/{len} captures",
    )?);
    // A node's captures go in order, since each may finish the handshakes of the one before.
    let mut by_node: BTreeMap<String, Vec<Found>> = BTreeMap::new();
    found
        .into_iter()
        .for_each(|one| by_node.entry(one.node.clone()).or_default().push(one));
    let threads = thread::available_parallelism()
        .map_or(1, usize::from)
        .min(MAX_THREADS)
        .min(by_node.len());
    let queue = Mutex::new(by_node.into_values());
    let work = || {
        let captures = std::iter::from_fn(|| queue.lock().ok()?.next())
            .flatten()
            .take_while(|_| !stop.load(Ordering::Relaxed));
        Vec::from_iter(
            captures
                .map(|mut one| {
                    arguments
                        .ingest
                        .ingest(&mut one, &arguments.output, &stop, |_| {})
                        .map(|done| done.0)
                })
                .inspect(|_| progress.inc(1)),
        )
    };
    let results: Vec<_> = thread::scope(|scope| {
        Vec::from_iter((0..threads).map(|_| scope.spawn(work)))
            .into_iter()
            .flat_map(|thread| {
                thread
                    .join()
                    .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            })
            .collect()
    });
    progress.finish_and_clear();
    let (mut done, mut code) = (
        Vec::new(),
        if stop.load(Ordering::Relaxed) {
            EXIT_INTERRUPTED
        } else {
            0
        },
    );
    for result in results {
        match result {
            Ok(extracted) => done.push(extracted),
            Err(error) => {
                tell(&format!("error: {error:#}"));
                code = EXIT_ERROR;
            }
        }
    }
    ensure!(
        code != 0 || done.iter().any(|one| one.result != Fate::Empty),
        "no capture has a DNS packet"
    );
    done.sort_by(|a, b| a.node.cmp(&b.node));
    if !done.is_empty() {
        OutputFlags::in_format(arguments.format.or(arguments.json.then_some(Format::Json)))
            .write(&ExtractReport(done))?;
    }
    Ok(ExitCode::from(code))
}
