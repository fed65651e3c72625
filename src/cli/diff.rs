//! `anyscope diff`.

use std::path::PathBuf;
use std::process::ExitCode;
use std::slice;

use anyhow::ensure;

use super::exit_code;
use super::input::InputFlags;
use super::output::OutputFlags;
use crate::discovery::Analysis;
use crate::discovery::diff::diff;

/// Show the nodes that appeared or vanished between two runs, and the vantage points that moved.
///
/// Exits with 1 if there are any.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  anyscope diff yesterday/ today/")]
pub(super) struct Arguments {
    /// The earlier observations: a file or a folder.
    old: PathBuf,

    /// The later ones.
    new: PathBuf,

    #[command(flatten)]
    input: InputFlags,

    #[command(flatten)]
    output: OutputFlags,
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let input = arguments.input.open()?;
    let (old, new) = (
        input.read(slice::from_ref(&arguments.old))?,
        input.read(slice::from_ref(&arguments.new))?,
    );
    let knowledge = input.knowledge();
    let report = diff(
        &Analysis::new(&old.observations, &knowledge),
        &Analysis::new(&new.observations, &knowledge),
    );
    ensure!(
        !report.services.is_empty(),
        "the two runs have no service in common"
    );
    arguments.output.write(&report)?;
    Ok(exit_code(report.found_something()))
}
