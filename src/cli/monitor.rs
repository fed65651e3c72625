//! `anyscope monitor`.

mod init;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use anyhow::ensure;

use super::output::OutputFlags;
use super::{
    EXIT_ERROR, exit_code, parse_duration, parse_interval, parse_resolver, reload_flag, stop_flag,
    tell, warn,
};
use crate::audit::Acceptance;
use crate::formats::wire::dns::canonical_name;
use crate::io::cells;
use crate::io::clock::now;
use crate::model::Time;
use crate::monitor::audit::{self, Config, DaemonOptions};
use crate::render::Format;

/// Audit services on a schedule, keep their history, and alert when something changes.
///
/// It runs until Ctrl-C or SIGTERM, and serves a status site and Prometheus metrics. SIGHUP reloads
/// the configuration.
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  anyscope monitor monitor.toml --init example\n  anyscope monitor monitor.toml\n  anyscope monitor monitor.toml --once -o status.html"
)]
pub(super) struct Arguments {
    /// The configuration file, in TOML.
    #[arg(value_name = "FILE")]
    file: PathBuf,

    /// Look up this zone's name servers, write FILE and a list of them beside it, and exit.
    #[arg(long, value_name = "ZONE", value_parser = canonical_name, conflicts_with_all = ["once", "status", "accept", "revoke", "seconds", "listen"])]
    init: Option<String>,

    /// The resolver for --init, and for the configuration that it writes [default: the system's].
    #[arg(long, value_name = "ADDR", value_parser = parse_resolver, requires = "init")]
    resolver: Option<SocketAddr>,

    /// Process the available runs and exit, for use from cron. Exits with 1 if a warning or
    /// a critical finding has fired meanwhile.
    #[arg(long)]
    once: bool,

    /// Only report the stored history. This is safe while the daemon is running.
    #[arg(long, conflicts_with_all = ["once", "accept", "revoke"])]
    status: bool,

    /// Accept the open finding with this id as normal. Without --once, the command then exits.
    #[arg(long, value_name = "ID")]
    accept: Vec<String>,

    /// Take back the acceptance or the silence of the finding with this id.
    #[arg(long, value_name = "ID")]
    revoke: Vec<String>,

    /// A note that records why the finding was accepted.
    #[arg(long, value_name = "TEXT", requires = "accept")]
    note: Option<String>,

    /// Only silence the finding, until this time (UTC). It stays open, and nothing is learned from it.
    #[arg(long, value_name = "TIME", value_parser = cells::time, requires = "accept")]
    until: Option<Time>,

    /// Serve the status site and /metrics on this address [default: `listen` in the configuration
    /// file, or 127.0.0.1:9954].
    #[arg(long, value_name = "ADDR:PORT")]
    listen: Option<SocketAddr>,

    /// How far back the timeline and the statistics go.
    #[arg(long, value_name = "DURATION", default_value = "7d", value_parser = parse_interval)]
    period: u32,

    /// Stop after this long.
    #[arg(long, value_name = "N", value_parser = parse_duration, conflicts_with = "once")]
    seconds: Option<Duration>,

    #[command(flatten)]
    output: OutputFlags,
}

impl Arguments {
    pub(super) fn is_daemon(&self) -> bool {
        let changes_findings = !self.accept.is_empty() || !self.revoke.is_empty();
        !self.once && !self.status && self.init.is_none() && !changes_findings
    }
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<ExitCode> {
    if let Some(zone) = &arguments.init {
        init::write(&arguments.file, zone, arguments.resolver)?;
        return Ok(ExitCode::SUCCESS);
    }
    let config = Arc::new(Config::read(&arguments.file)?);
    if arguments.is_daemon() {
        let options = DaemonOptions {
            listen: arguments.listen.unwrap_or(config.listen),
            page: arguments.output.file().map(PathBuf::from),
            period: arguments.period,
            time_limit: arguments.seconds,
            reload: reload_flag()?,
        };
        return audit::run(config, &options, stop_flag()?).map(|()| ExitCode::SUCCESS);
    }
    ensure!(
        arguments.until.is_none_or(|until| until.0 > now()),
        "--until is in the past"
    );
    let acceptance = Acceptance {
        note: arguments.note.clone(),
        until: arguments.until,
    };
    let mut changes = Vec::new();
    for id in &arguments.revoke {
        let (sentences, fired) = audit::revoke(&config, id)?;
        sentences.iter().for_each(|sentence| tell(sentence));
        changes.extend(fired);
    }
    for id in &arguments.accept {
        for sentence in audit::accept(&config, id, &acceptance)? {
            tell(&sentence);
        }
    }
    let mut failures = Vec::new();
    if arguments.once {
        let round = audit::run_once(Arc::clone(&config), stop_flag()?)?;
        changes.extend(round.changes);
        failures = round.failures;
    } else if !arguments.status {
        return Ok(ExitCode::SUCCESS);
    }
    // Only a page needs the runs before the last.
    let output = &arguments.output;
    let is_page = output.format() == Format::Html || output.file().is_some();
    let period = (is_page || arguments.status).then_some(arguments.period);
    let mut status = audit::status(&config, period)?;
    config.warnings(&status).into_iter().for_each(warn);
    status.changes = arguments.once.then_some(changes);
    output.write_with_page(&status)?;
    failures
        .iter()
        .for_each(|error| tell(&format!("error: {error}")));
    Ok(match failures[..] {
        [] => exit_code(status.has_warning_fired()),
        _ => ExitCode::from(EXIT_ERROR),
    })
}
