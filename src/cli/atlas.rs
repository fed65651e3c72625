//! `anyscope atlas`.

mod fetch;
mod manage;
mod start;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use indicatif::{ProgressBar, ProgressStyle};

use super::{read_secret, state_folder, tell, warn};
use crate::atlas::{Client, DEFAULT_API, Fetcher, Ledger};
use crate::io::sink::Sink;
use crate::model::plural;

const KEY_VARIABLE: &str = "ATLAS_API_KEY";

/// Lines are gathered up to this many bytes before they are written.
const BUFFER_BYTES: usize = 64 << 10;

/// Fetch results from RIPE Atlas, and start and stop measurements there.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  anyscope atlas fetch k | anyscope nodes -")]
pub(super) struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    Fetch(fetch::Arguments),
    Start(Box<start::Arguments>),
    List(manage::List),
    Stop(manage::Stop),
}

#[derive(clap::Args)]
#[command(next_help_heading = "Atlas")]
struct AtlasFlags {
    /// Where the API is.
    #[arg(long, value_name = "URL", default_value = DEFAULT_API)]
    api: String,

    /// A file with the API key [default: the variable ATLAS_API_KEY].
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,

    /// The folder that remembers what was started [default: ~/.local/state/anyscope/atlas].
    #[arg(long, value_name = "DIR")]
    state: Option<PathBuf>,
}

impl AtlasFlags {
    fn key(&self) -> anyhow::Result<Option<String>> {
        read_secret(self.key_file.as_deref(), KEY_VARIABLE)
    }

    fn client(&self) -> anyhow::Result<Client> {
        Client::new(&self.api, self.key()?, tell)
    }

    fn client_with_key(&self) -> anyhow::Result<Client> {
        self.key()?.with_context(|| {
            format!("this needs an API key; put it in {KEY_VARIABLE}, or in a file for --key-file")
        })?;
        self.client()
    }

    fn ledger(&self) -> anyhow::Result<Ledger> {
        Ok(Ledger::new(
            &self
                .state
                .clone()
                .map_or_else(|| state_folder("atlas"), Ok)?,
        ))
    }
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<ExitCode> {
    match &arguments.command {
        Command::Fetch(arguments) => fetch::run(arguments)?,
        Command::Start(arguments) => start::run(arguments)?,
        Command::List(arguments) => manage::list(arguments)?,
        Command::Stop(arguments) => manage::stop(arguments)?,
    }
    Ok(ExitCode::SUCCESS)
}

/// Streams what `work` fetches into a sink, with a progress bar. Returns the number of results.
fn download(
    client: &Client,
    sink: &mut Sink,
    work: impl FnOnce(&mut Fetcher<'_>) -> anyhow::Result<()>,
) -> anyhow::Result<usize> {
    let progress = ProgressBar::no_length().with_style(ProgressStyle::with_template(
        "{spinner} {bytes} fetched, {bytes_per_sec}",
    )?);
    let mut buffer = Vec::new();
    let mut output = |line: &[u8]| {
        buffer.extend_from_slice(line);
        progress.inc(line.len() as u64);
        if buffer.len() < BUFFER_BYTES {
            Ok(true)
        } else {
            sink.write(&std::mem::take(&mut buffer))
        }
    };
    let mut fetcher = Fetcher::new(client, &mut output);
    let result = work(&mut fetcher);
    let (results, damaged) = (fetcher.results, fetcher.damaged);
    progress.finish_and_clear();
    result?;
    sink.write(&buffer)?;
    if damaged > 0 {
        warn(format!(
            "Atlas sent {}, which had to be left out",
            plural(damaged, "damaged result")
        ));
    }
    Ok(results)
}
