//! `anyscope lab`, the hidden command behind `demo`, the tests and the benchmarks.

use std::ffi::OsString;
use std::io::{BufRead, BufReader, Cursor, Read};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, ExitStatus, Stdio};
use std::{env, fs};

use anyhow::{Context, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::io::sink::write_whole;
use crate::lab::{self, Lab, Scenario};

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
    let scenario = Scenario::parse(&fs::read_to_string(&arguments.scenario).with_context(name)?)
        .with_context(name)?;
    if let Some(status) = lab::enter()? {
        return Ok(exit_code(status));
    }
    let folder = fs::canonicalize(&arguments.output)?;
    let lab = Lab::build(&scenario, &folder)?;
    if let Some(round) = arguments.round {
        let replies = map_catchments(&lab, &scenario, &folder, round)?;
        return write_whole(Some(&arguments.scenario.with_extension("jsonl")), &replies)
            .map(|()| ExitCode::SUCCESS);
    }
    let Some((program, rest)) = arguments.command.split_first() else {
        return probe_from_everywhere(&lab, &scenario, &folder).map(|()| ExitCode::SUCCESS);
    };
    lab.publish()?;
    let names: Vec<_> = scenario
        .vantage_points
        .iter()
        .map(|point| point.name.as_str())
        .collect();
    let mut command = Command::new(program);
    command
        .args(rest)
        .current_dir(&folder)
        .env("VANTAGE_POINTS", names.join(" "));
    Ok(exit_code(command.status().with_context(|| {
        format!("cannot run {}", program.display())
    })?))
}

fn map_catchments(
    lab: &Lab,
    scenario: &Scenario,
    folder: &Path,
    round: u32,
) -> anyhow::Result<Vec<u8>> {
    let source = scenario
        .services
        .first()
        .context("there is no service")?
        .addr();
    let start = |node: &str, line: String| {
        let mut command = Command::new(env::current_exe()?);
        command
            .args(line.split(' '))
            .current_dir(folder)
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        lab.spawn(&format!("{node}-s1"), &mut command)
    };
    let (mut collectors, mut replies) = (Vec::new(), Vec::new());
    for node in &scenario.nodes {
        let mut collector = start(
            &node.name,
            format!(
                "catchment collect --source {source} --node {} --seconds 60 -o -",
                node.name
            ),
        )?;
        // Its first line says that it is listening.
        let (mut output, mut first) = (
            BufReader::new(collector.stdout.take().context("no pipe")?),
            Vec::new(),
        );
        output.read_until(b'\n', &mut first)?;
        collectors.push((collector, Cursor::new(first).chain(output)));
    }
    let pinger = scenario.nodes.first().context("there is no node")?;
    let ping = start(
        &pinger.name,
        format!("catchment ping --source {source} --hitlist hitlist.txt --round {round}"),
    )?
    .wait_with_output()?;
    ensure!(
        ping.status.success(),
        "{}",
        String::from_utf8_lossy(&ping.stderr)
    );
    for (mut collector, mut output) in collectors {
        kill(Pid::from_raw(collector.id() as i32), Signal::SIGTERM)?;
        output.read_to_end(&mut replies)?;
        ensure!(collector.wait()?.success(), "a collector failed");
    }
    Ok(replies)
}

fn probe_from_everywhere(lab: &Lab, scenario: &Scenario, folder: &Path) -> anyhow::Result<()> {
    let mut running = Vec::new();
    for point in &scenario.vantage_points {
        let mut probe = Command::new(env::current_exe()?);
        probe.args([
            "probe",
            "--vp",
            &point.name,
            "--zone",
            &scenario.zone,
            "--flows",
            "6",
        ]);
        probe.args(
            scenario
                .all_services()
                .iter()
                .map(|service| service.addr().to_string()),
        );
        probe.args(
            point
                .position()
                .map(|at| format!("--position={},{}", at.latitude(), at.longitude())),
        );
        running.push(lab.spawn(
            &point.name,
            probe.stdout(Stdio::piped()).stderr(Stdio::piped()),
        )?);
    }
    let mut records = Vec::new();
    for probe in running {
        let output = probe.wait_with_output()?;
        ensure!(
            output.status.success(),
            "a probe failed: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        records.extend(output.stdout);
    }
    write_whole(Some(&folder.join("observations.jsonl")), &records)
}
