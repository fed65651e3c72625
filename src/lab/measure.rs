//! Runs anyscope's own measurements, or any other program, in a lab that has been built.

use std::env;
use std::ffi::{OsStr, OsString};
use std::io::{BufRead, BufReader, Cursor, Read};
use std::path::Path;
use std::process::{Command, ExitStatus, Stdio};

use anyhow::{Context, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::network::Lab;
use super::scenario::Scenario;

/// This same executable, with its output captured.
fn anyscope() -> anyhow::Result<Command> {
    let mut command = Command::new(env::current_exe()?);
    command.stdout(Stdio::piped()).stderr(Stdio::piped());
    Ok(command)
}

/// Probes every service from every vantage point at once, and returns the records.
pub(crate) fn probe_from_everywhere(lab: &Lab, scenario: &Scenario) -> anyhow::Result<Vec<u8>> {
    let mut running = Vec::new();
    for point in &scenario.vantage_points {
        let mut probe = anyscope()?;
        probe.args(["probe", "--vp", &point.name]);
        probe.args(["--zone", &scenario.zone, "--flows", "6"]);
        for service in scenario.all_services().iter() {
            probe.arg(service.addr().to_string());
        }
        if let Some(at) = point.position() {
            probe.arg(format!("--position={},{}", at.latitude(), at.longitude()));
        }
        running.push(lab.spawn(&point.name, &mut probe)?);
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
    Ok(records)
}

/// Pings `hitlist.txt` in `folder` from the first node, and returns the replies that all nodes
/// collected.
pub(crate) fn catchment_round(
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
    let start_on_first_server = |node: &str, arguments: &str| {
        let mut command = anyscope()?;
        command.args(arguments.split(' ')).current_dir(folder);
        lab.spawn(&format!("{node}-s1"), &mut command)
    };
    let mut collectors = Vec::new();
    for node in &scenario.nodes {
        let name = &node.name;
        let collect =
            format!("catchment collect --source {source} --node {name} --seconds 60 -o -");
        let mut collector = start_on_first_server(name, &collect)?;
        // A collector writes its first line once it is listening, so wait for that.
        let mut output = BufReader::new(collector.stdout.take().context("no pipe")?);
        let mut first_line = Vec::new();
        output.read_until(b'\n', &mut first_line)?;
        collectors.push((collector, Cursor::new(first_line).chain(output)));
    }
    let pinger = scenario.nodes.first().context("there is no node")?;
    let ping = format!("catchment ping --source {source} --hitlist hitlist.txt --round {round}");
    let ping = start_on_first_server(&pinger.name, &ping)?.wait_with_output()?;
    ensure!(
        ping.status.success(),
        "{}",
        String::from_utf8_lossy(&ping.stderr)
    );
    let mut replies = Vec::new();
    for (mut collector, mut output) in collectors {
        kill(Pid::from_raw(collector.id() as i32), Signal::SIGTERM)?;
        output.read_to_end(&mut replies)?;
        ensure!(collector.wait()?.success(), "a collector failed");
    }
    Ok(replies)
}

/// Runs a program in `folder`, with the names of the vantage points in `VANTAGE_POINTS`.
pub(crate) fn run_program(
    lab: &Lab,
    scenario: &Scenario,
    folder: &Path,
    program: &OsStr,
    arguments: &[OsString],
) -> anyhow::Result<ExitStatus> {
    lab.publish()?;
    let names: Vec<_> = scenario
        .vantage_points
        .iter()
        .map(|point| point.name.as_str())
        .collect();
    Command::new(program)
        .args(arguments)
        .current_dir(folder)
        .env("VANTAGE_POINTS", names.join(" "))
        .status()
        .with_context(|| format!("cannot run {}", program.display()))
}
