//! `anyscope lab`, the hidden command behind `demo`, the tests and the benchmarks.

use std::ffi::OsString;
use std::fs;
use std::path::PathBuf;
use std::process::{ExitCode, ExitStatus};

use anyhow::Context;

use crate::io::sink::write_whole;
use crate::lab::{self, Lab, Scenario, measure};

/// Build a scenario in namespaces. For development: this command may change in any release.
#[derive(clap::Args)]
pub(super) struct Arguments {
    scenario: PathBuf,

    /// The folder for the servers' files and the results.
    #[arg(short, long, value_name = "DIR")]
    output: PathBuf,

    /// Run a catchment round on the folder's hitlist.txt, and write the replies to SCENARIO.jsonl.
    #[arg(long, value_name = "N")]
    round: Option<u32>,

    /// Run this in the lab. Without it, every vantage point probes every service.
    #[arg(last = true)]
    command: Vec<OsString>,
}

fn exit_code(status: ExitStatus) -> ExitCode {
    ExitCode::from(status.code().map_or(super::EXIT_ERROR, |code| code as u8))
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let name = || arguments.scenario.display().to_string();
    let text = fs::read_to_string(&arguments.scenario).with_context(name)?;
    let scenario = Scenario::parse(&name(), &text)?;
    if let Some(status) = lab::enter()? {
        return Ok(exit_code(status));
    }
    let folder = fs::canonicalize(&arguments.output)?;
    let lab = Lab::build(&scenario, &folder)?;
    if let Some(round) = arguments.round {
        let replies = measure::catchment_round(&lab, &scenario, &folder, round)?;
        write_whole(Some(&arguments.scenario.with_extension("jsonl")), &replies)?;
    } else if let Some((program, rest)) = arguments.command.split_first() {
        return measure::run_program(&lab, &scenario, &folder, program, rest).map(exit_code);
    } else {
        let records = measure::probe_from_everywhere(&lab, &scenario)?;
        write_whole(Some(&folder.join("observations.jsonl")), &records)?;
    }
    Ok(ExitCode::SUCCESS)
}
