//! The command line: a file for each command, which parses, calls and prints.

mod audit;
mod demo;
mod diff;
mod input;
#[cfg(target_os = "linux")]
mod lab;
mod nodes;
mod output;
mod probe;
mod survey;
mod targets;
mod vantage;

use std::io::{self, Write};
use std::net::SocketAddr;
use std::process::ExitCode;
use std::time::Duration;

use clap::{Parser, Subcommand};

use crate::model::Endpoint;
use crate::report::visible;

/// Wrong usage, or an input that could not be read.
const EXIT_ERROR: u8 = 2;

/// Shows what stands behind an anycast DNS address.
#[derive(Parser)]
#[command(
    version,
    max_term_width = 100,
    after_help = "Start with `anyscope demo`, which needs no root and no Internet."
)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Demo(demo::Arguments),
    Probe(probe::Arguments),
    Nodes(nodes::Arguments),
    Audit(audit::Arguments),
    Diff(diff::Arguments),
    Targets(targets::Arguments),
    Survey(survey::Arguments),
    Vantage(vantage::Arguments),
    #[cfg(target_os = "linux")]
    #[command(hide = true)]
    Lab(lab::Arguments),
}

/// Runs the command line of this process.
pub fn run() -> ExitCode {
    let result = match Arguments::parse().command {
        Command::Demo(arguments) => demo::run(&arguments),
        Command::Probe(arguments) => probe::run(&arguments),
        Command::Nodes(arguments) => nodes::run(&arguments),
        Command::Audit(arguments) => audit::run(&arguments),
        Command::Diff(arguments) => diff::run(&arguments),
        Command::Targets(arguments) => targets::run(&arguments),
        Command::Survey(arguments) => survey::run(&arguments),
        Command::Vantage(arguments) => vantage::run(&arguments),
        #[cfg(target_os = "linux")]
        Command::Lab(arguments) => lab::run(&arguments),
    };
    result.unwrap_or_else(|error| {
        tell(&format!("error: {error:#}"));
        ExitCode::from(EXIT_ERROR)
    })
}

/// Writes a line to standard error. If that is closed, there is nobody left to tell.
fn tell(message: &str) {
    writeln!(io::stderr(), "{}", visible(message)).ok();
}

fn warn(message: impl AsRef<str>) {
    tell(&format!("warning: {}", message.as_ref()));
}

/// Seconds, or a number with `ms`, `s`, `m`, `h` or `d`.
fn parse_duration(text: &str) -> Result<Duration, String> {
    let units = [
        ("ms", 0.001),
        ("s", 1.0),
        ("m", 60.0),
        ("h", 3600.0),
        ("d", 86_400.0),
        ("", 1.0),
    ];
    let seconds = units
        .iter()
        .find_map(|(unit, factor)| Some(text.strip_suffix(unit)?.parse::<f64>().ok()? * factor));
    (seconds.filter(|seconds| (0.0..=f64::from(u32::MAX)).contains(seconds)))
        .map(Duration::from_secs_f64)
        .ok_or_else(|| "expected a duration such as 2s, 30m or 6h".to_owned())
}

fn parse_resolver(text: &str) -> Result<SocketAddr, String> {
    let endpoint: Endpoint = text.parse()?;
    let address = endpoint
        .address()
        .ok_or("expected an address, not a name")?;
    Ok(SocketAddr::new(address, endpoint.port.unwrap_or(53)))
}

/// For `audit` and `diff`.
fn exit_code(found_something: bool) -> ExitCode {
    ExitCode::from(u8::from(found_something))
}
