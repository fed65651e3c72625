//! `anyscope atlas`.

mod fetch;
mod manage;
mod start;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use indicatif::{ProgressBar, ProgressStyle};

use super::{read_secret, state_folder};
use crate::atlas::{Client, DEFAULT_API, DownloadEvent, Ledger};

const KEY_VARIABLE: &str = "ATLAS_API_KEY";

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
    /// The base URL of the Atlas API.
    #[arg(long, value_name = "URL", default_value = DEFAULT_API)]
    api: String,

    /// A file that holds the API key [default: the environment variable ATLAS_API_KEY].
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,

    /// The folder that records which measurements were started [default:
    /// ~/.local/state/anyscope/atlas].
    #[arg(long, value_name = "DIR")]
    state: Option<PathBuf>,
}

impl AtlasFlags {
    fn key(&self) -> anyhow::Result<Option<String>> {
        read_secret(self.key_file.as_deref(), KEY_VARIABLE)
    }

    fn client(&self) -> anyhow::Result<Client> {
        Client::new(&self.api, self.key()?)
    }

    fn client_with_key(&self) -> anyhow::Result<Client> {
        self.key()?.with_context(|| {
            format!("this needs an API key; put it in {KEY_VARIABLE}, or in a file for --key-file")
        })?;
        self.client()
    }

    fn ledger(&self) -> anyhow::Result<Ledger> {
        Ok(match &self.state {
            Some(folder) => Ledger::new(folder),
            None => Ledger::new(&state_folder("atlas")?),
        })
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

/// Shows a spinner for each download.
fn download_spinner() -> anyhow::Result<impl FnMut(DownloadEvent)> {
    let style = ProgressStyle::with_template("{spinner} {bytes} fetched, {bytes_per_sec}")?;
    let mut spinner = ProgressBar::hidden();
    Ok(move |event| match event {
        DownloadEvent::Started => spinner = ProgressBar::no_length().with_style(style.clone()),
        DownloadEvent::Received { bytes } => spinner.inc(bytes as u64),
        DownloadEvent::Ended => spinner.finish_and_clear(),
    })
}
