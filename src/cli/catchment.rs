//! `anyscope catchment`.

mod atlas;
mod collect;
mod compare;
mod input;
mod map;
mod ping;
mod predict;
mod round;

use std::path::PathBuf;
use std::process::ExitCode;

pub(super) use input::read_map_at;

use super::read_secret;

/// Map which /24 and /48 blocks reach which node by pinging from the anycast prefix, and predict
/// each node's load.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  anyscope demo catchment")]
pub(super) struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    Ping(ping::Arguments),
    Collect(collect::Arguments),
    Round(round::Arguments),
    Map(map::Arguments),
    Compare(compare::Arguments),
    Predict(predict::Arguments),
}

#[derive(Default, clap::Args)]
struct KeyFlag {
    /// A file with a secret that authenticates each ping, so that forged replies can be dropped
    /// [default: the environment variable ANYSCOPE_CATCHMENT_KEY].
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
}

impl KeyFlag {
    fn read(&self) -> anyhow::Result<Option<String>> {
        let secret = read_secret(self.key_file.as_deref(), "ANYSCOPE_CATCHMENT_KEY")?;
        match (&self.key_file, secret) {
            (Some(file), None) => anyhow::bail!("{}: the key is empty", file.display()),
            (_, secret) => Ok(secret),
        }
    }
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<ExitCode> {
    match &arguments.command {
        Command::Ping(arguments) => return ping::run(arguments),
        Command::Round(arguments) => return round::run(arguments),
        Command::Collect(arguments) => collect::run(arguments)?,
        Command::Map(arguments) => map::run(arguments)?,
        Command::Compare(arguments) => compare::run(arguments)?,
        Command::Predict(arguments) => predict::run(arguments)?,
    }
    Ok(ExitCode::SUCCESS)
}
