//! `anyscope diff`.

use std::path::PathBuf;
use std::process::ExitCode;
use std::slice;

use anyhow::{bail, ensure};

use super::exit_code;
use super::input::InputFlags;
use super::output::OutputFlags;
use crate::discovery::Analysis;
use crate::discovery::diff::diff;
use crate::io::source::files_of;

/// Show the nodes that appeared or vanished between two runs, and the vantage points that moved.
///
/// Exits with 1 if a node appeared or vanished, or a vantage point moved.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  anyscope diff yesterday/ today/")]
pub(super) struct Arguments {
    /// The earlier observations: a file or a folder.
    old: PathBuf,

    /// The later observations. If they are omitted, the last two files in the folder OLD are
    /// compared.
    new: Option<PathBuf>,

    #[command(flatten)]
    input: InputFlags,

    #[command(flatten)]
    output: OutputFlags,
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let input = arguments.input.open()?;
    let runs = match &arguments.new {
        Some(new) => vec![arguments.old.clone(), new.clone()],
        None => {
            let mut files = files_of(&arguments.old)?;
            // `atlas fetch --every` leaves an empty file for a period without results.
            let is_empty = |file: &PathBuf| file.metadata().is_ok_and(|found| found.len() == 0);
            if let Some(last) = files.last().filter(|last| is_empty(last)) {
                super::warn(format!(
                    "{} is empty, so earlier runs are compared",
                    last.display()
                ));
            }
            files.retain(|file| !is_empty(file));
            files
        }
    };
    let [.., old, new] = &runs[..] else {
        bail!("name two runs, or a folder with a file for each")
    };
    let files = [old.clone(), new.clone()];
    let old = input.read(slice::from_ref(old))?;
    let new = input.read(slice::from_ref(new))?;
    let knowledge = input.knowledge();
    let report = diff(
        &Analysis::new(&old.observations, &knowledge),
        &Analysis::new(&new.observations, &knowledge),
    );
    ensure!(
        !report.services.is_empty(),
        "the two runs have no service in common"
    );
    arguments.output.write_from(
        &report,
        &input.provenance_with_services(&files, &[&old, &new]),
    )?;
    Ok(exit_code(report.found_something()))
}
