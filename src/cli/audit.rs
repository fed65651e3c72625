//! `anyscope audit`.

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use super::input::InputFlags;
use super::output::OutputFlags;
use super::{exit_code, parse_duration};
use crate::audit::{DEFAULT_UPDATE_TIME, Standards, audit};
use crate::discovery::Analysis;
use crate::formats::reference::zone_file;

/// Look for hijacked, masquerading, intercepted, unlisted, stale and unreachable nodes.
///
/// Exits with 1 if there is a finding.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  anyscope audit today/ --truth sites.csv --baseline yesterday/ --trust-anchor root.ds"
)]
pub(super) struct Arguments {
    /// Observations, as for `nodes`.
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,

    /// The operator's list: a table, or a site list of root-servers.org.
    #[arg(long, value_name = "FILE")]
    truth: Vec<PathBuf>,

    /// The observations of an earlier run.
    #[arg(long, value_name = "FILE")]
    baseline: Vec<PathBuf>,

    /// DS or DNSKEY records to validate the recorded signatures with.
    #[arg(long, value_name = "FILE")]
    trust_anchor: Vec<PathBuf>,

    /// How long a zone update may take to reach every node [default: 1h].
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    update_time: Option<Duration>,

    #[command(flatten)]
    input: InputFlags,

    #[command(flatten)]
    output: OutputFlags,
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let input = arguments.input.open()?;
    let mut anchors = Vec::new();
    for path in &arguments.trust_anchor {
        anchors.extend(zone_file::read_anchors(path)?);
    }
    let loaded = input.read(&arguments.files)?;
    let earlier = (!arguments.baseline.is_empty())
        .then(|| input.read(&arguments.baseline))
        .transpose()?;
    let truth = input.truth(&arguments.truth, &loaded.observations)?;
    let knowledge = input.knowledge();
    let baseline = earlier
        .as_ref()
        .map(|earlier| Analysis::new(&earlier.observations, &knowledge));
    let standards = Standards {
        truth: &truth,
        baseline: baseline.as_ref(),
        anchors: &anchors,
        update_time: arguments
            .update_time
            .map_or(DEFAULT_UPDATE_TIME, |time| time.as_secs() as u32),
    };
    let report = audit(&Analysis::new(&loaded.observations, &knowledge), &standards);
    arguments.output.write(&report)?;
    Ok(exit_code(!report.findings.is_empty()))
}
