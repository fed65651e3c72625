//! `anyscope demo`.

mod catchment;
mod monitor;
mod nodes;
mod traffic;

use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};
use std::{env, fs};

use anyhow::{Context, bail};
use clap::Parser;

use crate::io::sink::write_whole;
use crate::io::source::Source;

/// Show what anyscope does on a simulated network. It needs no root and no Internet access.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  anyscope demo -o demo")]
pub(super) struct Arguments {
    #[arg(value_enum, default_value = "nodes")]
    topic: Topic,

    /// The folder for the measurements and reports [default: a new temporary one].
    #[arg(short, long, value_name = "DIR")]
    output: Option<PathBuf>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Topic {
    /// Probe a service, and count its nodes.
    Nodes,
    /// Map catchments under two routing policies, and predict the load.
    Catchment,
    /// Find latency problems in generated captures.
    Traffic,
    /// Monitor a generated week with an outage, a stale node and a hijack.
    Monitor,
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let folder = match &arguments.output {
        Some(folder) => folder.clone(),
        None => tempfile::Builder::new()
            .prefix("anyscope-demo-")
            .tempdir()?
            .keep(),
    };
    fs::create_dir_all(&folder)
        .with_context(|| format!("cannot make the folder {}", folder.display()))?;
    super::output::note_demo();
    match arguments.topic {
        Topic::Nodes => nodes::run(&folder)?,
        Topic::Catchment => catchment::run(&folder)?,
        Topic::Monitor => monitor::run(&folder)?,
        Topic::Traffic => traffic::run(&folder)?,
    }
    Ok(ExitCode::SUCCESS)
}

/// Runs one of our commands in this process. Its words have no spaces.
fn run_command(line: &str) -> anyhow::Result<()> {
    super::dispatch(super::Arguments::try_parse_from(
        ["anyscope"].into_iter().chain(line.split(' ')),
    )?)
    .map(drop)
}

/// Shows a command and its report, and saves that as a page too.
fn show_command(line: &str, page: &str) -> anyhow::Result<()> {
    write_whole(None, format!("\n$ anyscope {line}\n").as_bytes())?;
    run_command(line)?;
    run_command(&format!("{line} -o {page}"))
}

/// Where the system refuses a lab, the recording goes to the file that the lab would have written.
/// Returns a sentence that says which it was.
fn measure_in_lab(
    scenario: &Path,
    folder: &Path,
    flags: &[&str],
    (recording, file): (&'static [u8], &Path),
) -> anyhow::Result<String> {
    let Err(cause) = run_lab(scenario, folder, flags) else {
        return Ok("These probes were just sent in a lab on this machine.".to_owned());
    };
    let mut bytes = Vec::new();
    Source::new("the recording", recording)?
        .into_reader()
        .read_to_end(&mut bytes)?;
    write_whole(Some(file), &bytes)?;
    Ok(format!(
        "The lab could not be built here: {cause}. This is a recording of it instead."
    ))
}

/// Another process enters the namespaces, so that this one can go on if the system refuses.
fn run_lab(scenario: &Path, folder: &Path, flags: &[&str]) -> anyhow::Result<()> {
    if cfg!(not(target_os = "linux")) {
        bail!("network namespaces need Linux");
    }
    let output = Command::new(env::current_exe()?)
        .arg("lab")
        .args(flags)
        .arg("-o")
        .arg(folder)
        .arg(std::path::absolute(scenario)?)
        .output()?;
    if !output.status.success() {
        bail!(
            "{}",
            String::from_utf8_lossy(&output.stderr)
                .trim()
                .trim_start_matches("error: ")
        );
    }
    Ok(())
}
