//! `anyscope demo`.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};
use std::{env, fs};

use anyhow::{Context, bail};

use super::output::OutputFlags;
use super::{nodes, tell};
use crate::discovery::audit::{DEFAULT_UPDATE_TIME, Standards, audit};
use crate::discovery::{Analysis, Knowledge, Method};
use crate::formats::gazetteer::GAZETTEER;
use crate::formats::sink::write_whole;
use crate::formats::source::Source;
use crate::formats::{observations, rules, truth};

const SCENARIO: &str = include_str!("../../fixtures/demo/scenario.toml");
const TRUTH: &str = include_str!("../../fixtures/demo/truth.csv");
const RECORDING: &[u8] = include_bytes!("../../fixtures/demo/recording.jsonl.gz");

/// Build a small Internet in namespaces, probe it, and count its nodes. Needs no root.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  anyscope demo -o demo")]
pub(super) struct Arguments {
    /// The folder for the observations and reports [default: a new temporary one].
    #[arg(short, long, value_name = "DIR")]
    output: Option<PathBuf>,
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
    let [scenario, truth, records, page] = [
        "scenario.toml",
        "truth.csv",
        "observations.jsonl",
        "report.html",
    ]
    .map(|name| folder.join(name));
    write_whole(Some(&scenario), SCENARIO.as_bytes())?;
    write_whole(Some(&truth), TRUTH.as_bytes())?;
    tell("Building a small Internet in network namespaces, and probing it...");
    let origin = match probe_in_lab(&scenario, &folder) {
        Ok(()) => "These probes were just sent in a lab on this machine.".to_owned(),
        Err(cause) => {
            let mut recording = Vec::new();
            Source::new("the recording", RECORDING)?
                .into_reader()
                .read_to_end(&mut recording)?;
            write_whole(Some(&records), &recording)?;
            format!("The lab could not be built here: {cause}. This is a recording of it instead.")
        }
    };
    let (loaded, truth, rules) = (
        observations::read(&[records], None)?,
        truth::read(&[truth])?,
        rules::built_in(),
    );
    let knowledge = Knowledge::new(&rules, &GAZETTEER);
    let analysis = Analysis::new(&loaded.observations, &knowledge);
    let mut report = nodes::report(&analysis, &truth, Method::Auto, true, None);
    report.preface.push(format!(
        "{origin} Its nodes are of the kinds T1 to T4: one or several routers before one or several servers. Its places and delays are made up."
    ));
    let standards = Standards {
        truth: &truth,
        baseline: None,
        anchors: &[],
        update_time: DEFAULT_UPDATE_TIME,
    };
    report.findings = audit(&analysis, &standards).findings;
    OutputFlags::default().write(&report)?;
    OutputFlags::to_file(page.clone()).write(&report)?;
    write_whole(
        None,
        format!("\nThe report, with a map: {}\n", page.display()).as_bytes(),
    )?;
    Ok(ExitCode::SUCCESS)
}

/// Another process enters the namespaces, so that this one can go on if the system refuses.
fn probe_in_lab(scenario: &Path, folder: &Path) -> anyhow::Result<()> {
    if cfg!(not(target_os = "linux")) {
        bail!("network namespaces need Linux");
    }
    let output = Command::new(env::current_exe()?)
        .arg("lab")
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
