//! `anyscope audit`.

use std::net::IpAddr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::ensure;

use super::input::InputFlags;
use super::output::OutputFlags;
use super::{exit_code, parse_duration, warn};
use crate::audit::{DEFAULT_UPDATE_TIME, Severity, Standards, audit, learn_from_baseline};
use crate::discovery::Analysis;
use crate::formats::reference::{routes, zone_file};
use crate::model::{Observation, ParentView, is_within};
use crate::monitor::audit::read_reference;

/// Check every node for outages, false or stale data, servers that are not the operator's, route
/// leaks and hijacks.
///
/// Exits with 1 if there is a finding, and with 2 if nothing could be checked.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  anyscope audit today/ --truth sites.csv --baseline yesterday/ --trust-anchor root.ds"
)]
pub(super) struct Arguments {
    /// Files or folders of observations, in any format that `nodes` reads.
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,

    /// The operator's list of nodes: a table, or a site list from root-servers.org.
    #[arg(long, visible_alias = "sites", value_name = "FILE")]
    truth: Vec<PathBuf>,

    /// The observations of an earlier run, to compare this run with.
    #[arg(long, value_name = "FILE")]
    baseline: Vec<PathBuf>,

    /// Compare with the reference that `monitor` had learned before this run. The monitor stores
    /// that file beside the run's records.
    #[arg(long, value_name = "FILE", conflicts_with = "baseline")]
    reference: Option<PathBuf>,

    /// DS or DNSKEY records to validate the recorded signatures with: the zone's own, or those of a
    /// zone above it. The root's are built in.
    #[arg(long, value_name = "FILE")]
    trust_anchor: Vec<PathBuf>,

    /// How long a zone update may take to reach every node [default: 1h].
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    update_time: Option<Duration>,

    /// The address, among those measured, whose data is the reference. Update delays are counted
    /// from it.
    #[arg(long, value_name = "ADDR")]
    primary: Option<IpAddr>,

    /// Report a zone that has not changed anywhere for this long.
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    max_age: Option<Duration>,

    /// BGP routes: MRT tables or update files, or saved replies of RIPEstat's looking-glass.
    #[arg(long, value_name = "FILE", num_args = 1..)]
    routes: Vec<PathBuf>,

    /// BGP routes from an earlier time, whose prefixes and origin ASes are treated as legitimate.
    #[arg(long, value_name = "FILE", num_args = 1.., requires = "routes")]
    baseline_routes: Vec<PathBuf>,

    /// Validated ROA payloads from an RPKI validator, as JSON or CSV.
    #[arg(long, value_name = "FILE", requires = "routes")]
    vrps: Vec<PathBuf>,

    /// Exit with 1 only for a finding of this severity or a higher one.
    #[arg(long, value_name = "SEVERITY", value_enum, default_value = "notice")]
    fail_on: Severity,

    #[command(flatten)]
    input: InputFlags,

    #[command(flatten)]
    output: OutputFlags,
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let input = arguments.input.open()?;
    let anchors = zone_file::read_all_anchors(&arguments.trust_anchor)?;
    let loaded = input.read(&arguments.files)?;
    let observations = &loaded.observations;
    let measured = observations
        .services
        .values()
        .flatten()
        .flat_map(Observation::zones);
    let is_anchored = |zone: &str| anchors.iter().any(|(owner, _)| owner == zone);
    let is_anchored_above = |view: &ParentView| {
        anchors
            .iter()
            .any(|(owner, _)| is_within(&view.zone, owner))
    };
    let is_used = measured.into_iter().any(|zone| is_anchored(&zone.name))
        || observations.parents.iter().any(is_anchored_above);
    if !anchors.is_empty() && !is_used {
        warn(
            "no trust anchor is for a zone that was measured, so no signature can be checked with one; an anchor above the zone needs probe --delegation",
        );
    }
    let primary = arguments.primary.map(|address| address.to_canonical());
    if let Some(primary) = primary {
        ensure!(
            observations.services.contains_key(&primary),
            "--primary {primary} is not among the measured addresses; probe it too"
        );
    }
    let truth = input.truth(&arguments.truth, &loaded.observations)?;
    let knowledge = input.knowledge();
    let analysis = Analysis::new(&loaded.observations, &knowledge);
    let routing = routes::read_routing(
        &arguments.routes,
        &arguments.baseline_routes,
        &arguments.vrps,
        &Vec::from_iter(analysis.addresses()),
    )?;
    let stored = arguments
        .reference
        .as_deref()
        .map(read_reference)
        .transpose()?
        .unwrap_or_default();
    let seconds = |duration: Duration| u32::try_from(duration.as_secs()).unwrap_or(u32::MAX);
    let mut standards = Standards {
        truth: &truth,
        reference: &stored,
        anchors: &anchors,
        routing: routing.as_ref(),
        update_time: arguments.update_time.map_or(DEFAULT_UPDATE_TIME, seconds),
        primary,
        max_age: arguments.max_age.map(seconds),
    };
    let reference;
    if !arguments.baseline.is_empty() {
        let earlier = input.read(&arguments.baseline)?;
        let baseline = Analysis::new(&earlier.observations, &knowledge);
        reference = learn_from_baseline(&baseline, &standards);
        standards.reference = &reference;
        if analysis
            .addresses()
            .all(|address| !reference.services.contains_key(&address))
        {
            warn("the baseline has no observation of any service that was measured");
        }
    }
    let report = audit(&analysis, &standards, None);
    let provenance = input
        .provenance(&arguments.files, &[&loaded])
        .snapshot_if(true);
    arguments.output.write_from(&report, &provenance)?;
    ensure!(
        !report.is_blind(),
        "nothing could be checked, since no probe reached a service"
    );
    Ok(exit_code(
        report
            .findings
            .iter()
            .any(|finding| finding.severity >= arguments.fail_on),
    ))
}
