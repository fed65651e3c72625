//! The command line: a file for each command, which parses, calls and prints.

mod agent;
mod atlas;
mod audit;
mod catchment;
mod demo;
mod diff;
mod efficiency;
mod fleet;
mod globalping;
mod input;
#[cfg(target_os = "linux")]
mod lab;
mod logging;
mod lookup;
mod manual;
mod measure;
mod monitor;
mod nodes;
mod output;
mod probe;
mod sla;
mod survey;
mod targets;
#[cfg(test)]
mod tests;
mod traffic;
mod vantage;

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::Context;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use indicatif::{ProgressBar, ProgressStyle};

use crate::io::runtime;
use crate::io::setting::{parse_duration, parse_interval, parse_resolver, read_secret};
use crate::render::visible;

/// Wrong usage, or an input that could not be read.
const EXIT_ERROR: u8 = 2;

/// As a shell reports a program that Ctrl-C ended.
const EXIT_INTERRUPTED: u8 = 130;

/// Shows what stands behind an anycast DNS address.
#[derive(Parser)]
#[command(
    version,
    max_term_width = 100,
    after_help = "Example, which needs no root and no Internet:\n  anyscope demo"
)]
struct Arguments {
    #[command(subcommand)]
    command: Command,

    /// Log each step to standard error; -vv logs more. RUST_LOG sets the level for each module.
    #[arg(short, long, global = true, action = clap::ArgAction::Count, help_heading = "Logging")]
    verbose: u8,
}

#[derive(Subcommand)]
enum Command {
    Demo(demo::Arguments),
    Probe(probe::Arguments),
    Nodes(nodes::Arguments),
    Audit(audit::Arguments),
    Monitor(monitor::Arguments),
    Sla(sla::Arguments),
    Diff(diff::Arguments),
    Targets(targets::Arguments),
    Survey(survey::Arguments),
    Vantage(vantage::Arguments),
    Atlas(atlas::Arguments),
    Globalping(globalping::Arguments),
    Agent(agent::Arguments),
    Fleet(Box<fleet::Arguments>),
    Catchment(Box<catchment::Arguments>),
    Traffic(Box<traffic::Arguments>),
    Efficiency(Box<efficiency::Arguments>),
    Completions(manual::Completions),
    Manual(manual::Manual),
    #[cfg(target_os = "linux")]
    #[command(hide = true)]
    Lab(lab::Arguments),
}

impl Command {
    /// Whether it runs unattended, so that its log needs times and levels.
    fn is_daemon(&self) -> bool {
        match self {
            Self::Agent(_) => true,
            Self::Monitor(arguments) => arguments.is_daemon(),
            Self::Traffic(arguments) => arguments.is_daemon(),
            _ => false,
        }
    }
}

/// Runs the command line of this process.
pub fn run() -> ExitCode {
    // ring is here anyway for DNSSEC, and builds with a C compiler alone. It is deprecated in rustls
    // only for lacking post-quantum key exchange.
    #[allow(deprecated)]
    rustls::crypto::ring::default_provider()
        .install_default()
        .ok();
    let matches = Arguments::command().get_matches();
    let arguments = Arguments::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    logging::start(arguments.verbose, arguments.command.is_daemon());
    output::note_files_of_flags(&matches);
    output::refuse_own_input(&matches)
        .and_then(|()| dispatch(arguments))
        .unwrap_or_else(|error| {
            tell(&format!("error: {error:#}"));
            ExitCode::from(EXIT_ERROR)
        })
}

fn dispatch(arguments: Arguments) -> anyhow::Result<ExitCode> {
    match arguments.command {
        Command::Demo(arguments) => demo::run(&arguments),
        Command::Probe(arguments) => probe::run(&arguments),
        Command::Nodes(arguments) => nodes::run(&arguments),
        Command::Audit(arguments) => audit::run(&arguments),
        Command::Monitor(arguments) => monitor::run(&arguments),
        Command::Diff(arguments) => diff::run(&arguments),
        Command::Targets(arguments) => targets::run(&arguments),
        Command::Sla(arguments) => sla::run(&arguments),
        Command::Survey(arguments) => survey::run(&arguments),
        Command::Atlas(arguments) => atlas::run(&arguments),
        Command::Globalping(arguments) => globalping::run(&arguments).map(|()| ExitCode::SUCCESS),
        Command::Agent(arguments) => agent::run(&arguments),
        Command::Fleet(arguments) => fleet::run(&arguments),
        Command::Catchment(arguments) => catchment::run(&arguments),
        Command::Traffic(arguments) => traffic::run(&arguments),
        Command::Efficiency(arguments) => efficiency::run(&arguments),
        Command::Completions(arguments) => manual::completions(&arguments),
        Command::Manual(arguments) => manual::manual(&arguments),
        Command::Vantage(arguments) => vantage::run(&arguments),
        #[cfg(target_os = "linux")]
        Command::Lab(arguments) => lab::run(&arguments),
    }
}

/// Writes a line to standard error. If that is closed, there is nobody left to tell.
fn tell(message: &str) {
    writeln!(io::stderr(), "{}", visible(message)).ok();
}

fn warn(message: impl AsRef<str>) {
    tell(&format!("warning: {}", message.as_ref()));
}

/// It is drawn only on a terminal.
fn progress_bar(unit: &str, length: usize) -> ProgressBar {
    let style = ProgressStyle::with_template(&format!("{{wide_bar}} {{pos}}/{{len}} {unit}"));
    ProgressBar::new(length as u64).with_style(style.expect("the template is valid"))
}

/// A file, perhaps with a name before it, as in `ams=capture.pcap`.
#[derive(Clone)]
struct NamedPath {
    name: Option<String>,
    path: PathBuf,
}

impl From<&str> for NamedPath {
    /// A path that exists is taken whole, since partitions have names like `node=ams`.
    fn from(text: &str) -> Self {
        match text.split_once('=').filter(|(name, _)| {
            !name.is_empty() && !name.contains('/') && !Path::new(text).exists()
        }) {
            Some((name, path)) => Self {
                name: Some(name.to_owned()),
                path: path.into(),
            },
            None => Self {
                name: None,
                path: text.into(),
            },
        }
    }
}

/// For `audit` and `diff`.
fn exit_code(found_something: bool) -> ExitCode {
    ExitCode::from(u8::from(found_something))
}

async fn interrupted() -> anyhow::Result<()> {
    #[cfg(unix)]
    {
        use tokio::signal::unix::{SignalKind, signal};
        let (mut interrupt, mut terminate) = (
            signal(SignalKind::interrupt())?,
            signal(SignalKind::terminate())?,
        );
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    }
    #[cfg(not(unix))]
    tokio::signal::ctrl_c().await?;
    Ok(())
}

/// A folder of ours where the XDG specification keeps state.
fn state_folder(name: &str) -> anyhow::Result<PathBuf> {
    let set = std::env::var_os("XDG_STATE_HOME")
        .filter(|folder| !folder.is_empty())
        .map(PathBuf::from);
    let base = set.or_else(|| Some(std::env::home_dir()?.join(".local/state")));
    Ok(base
        .context("there is no home folder; set XDG_STATE_HOME")?
        .join("anyscope")
        .join(name))
}

/// Returns a flag that Ctrl-C or SIGTERM sets.
///
/// A second signal ends the process, in case it is stuck reading a pipe.
fn stop_flag() -> anyhow::Result<Arc<AtomicBool>> {
    let flag = Arc::new(AtomicBool::new(false));
    let runtime = runtime()?;
    let shared = Arc::clone(&flag);
    std::thread::spawn(move || {
        if runtime.block_on(interrupted()).is_ok() {
            shared.store(true, Ordering::Relaxed);
            if runtime.block_on(interrupted()).is_ok() {
                std::process::exit(EXIT_INTERRUPTED.into());
            }
        }
    });
    Ok(flag)
}

/// A flag that is set at each SIGHUP.
fn reload_flag() -> anyhow::Result<Arc<AtomicBool>> {
    let flag = Arc::new(AtomicBool::new(false));
    #[cfg(unix)]
    {
        use tokio::signal::unix::{SignalKind, signal};
        let (runtime, shared) = (runtime()?, Arc::clone(&flag));
        let mut hangups = runtime.block_on(async { signal(SignalKind::hangup()) })?;
        std::thread::spawn(move || {
            while runtime.block_on(hangups.recv()).is_some() {
                shared.store(true, Ordering::Relaxed);
            }
        });
    }
    Ok(flag)
}
