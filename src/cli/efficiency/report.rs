//! `anyscope efficiency report`.

use std::net::IpAddr;
use std::path::PathBuf;

use anyhow::Context;

use super::UnicastFlag;
use crate::cli::catchment::read_map_at;
use crate::cli::lookup::{GeoFlag, ScopeFlags};
use crate::cli::output::OutputFlags;
use crate::cli::{parse_interval, warn};
use crate::efficiency::analysis::{Analysis, Options};
use crate::efficiency::{input, observed};
use crate::formats::observations::{self, round_trips};
use crate::formats::reference::vantages;
use crate::io::source::Unread;
use crate::model::{Locator, RoundTrip, RoundTrips, TruthEntry, Vantages, plural, some_of};
use crate::report::efficiency::{EfficiencyReport, unicast_warnings};
use crate::report::provenance::Provenance;

/// Report each client's routing efficiency, each node's benefit, routing problems, and the best
/// place for a new node.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  anyscope efficiency report ams.jsonl syd.jsonl --map map.csv -o efficiency.html"
)]
pub(super) struct Arguments {
    /// Records of `efficiency probe` or `efficiency ping`, tables with the columns client, node and
    /// rtt_ms, or results of Atlas or MAnycastR.
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,

    /// Also report how much RTTs would rise if these nodes were all removed.
    #[arg(long, value_name = "NODE", value_delimiter = ',')]
    without: Vec<String>,

    /// Treat these names in the input as candidate locations for a new node, and rank them.
    #[arg(long, value_name = "NODE", value_delimiter = ',')]
    candidates: Vec<String>,

    /// A catchment map, which gives the node that each client reaches.
    #[arg(long, value_name = "MAP")]
    map: Option<PathBuf>,

    /// Weight clients by their queries, from a table with the columns queries and either client (an
    /// address) or block.
    #[arg(long, value_name = "FILE")]
    load: Option<PathBuf>,

    /// Report the efficiency factor α separately for each period of this length.
    #[arg(long, value_name = "DURATION", default_value = "1h", value_parser = parse_interval)]
    period: u32,

    /// The anycast address, if the input has several addresses. In Atlas results, the others are
    /// taken to be the nodes' unicast addresses.
    #[arg(long, value_name = "ADDR")]
    service: Option<IpAddr>,

    #[command(flatten)]
    unicast: UnicastFlag,

    #[command(flatten)]
    scopes: ScopeFlags,

    /// Positions of the clients: a table, or RIPE Atlas's probe list or archive.
    #[arg(long, value_name = "FILE")]
    vantage: Vec<PathBuf>,

    #[command(flatten)]
    geo: GeoFlag,

    #[command(flatten)]
    output: OutputFlags,
}

fn read_tries(arguments: &Arguments, unicast: &[TruthEntry]) -> anyhow::Result<RoundTrips> {
    let mut tries = RoundTrips::of(arguments.service);
    let observation_files = round_trips::read_files(&arguments.files, &mut tries)?;
    if !observation_files.is_empty() {
        let loaded =
            observations::read_sources(observation_files.into_iter().map(Unread::open), None)?;
        loaded.warnings().iter().for_each(warn);
        observed::add(&mut tries, &loaded.observations, arguments.service, unicast)?;
    }
    input::check(&tries, arguments.service)?;
    Ok(tries)
}

/// Adds the positions and queries that the flags give.
fn describe_clients(arguments: &Arguments, tries: &mut RoundTrips) -> anyhow::Result<()> {
    let geo = arguments.geo.read()?;
    let mut positions = Vantages::new();
    for path in &arguments.vantage {
        let skipped = vantages::read(path, &mut positions)?;
        skipped.warnings().iter().for_each(warn);
    }
    let locator = geo.as_ref().map(|geo| geo as &dyn Locator);
    input::locate_clients(tries, &positions, locator);
    if let Some(path) = &arguments.load {
        let (load, skipped) = round_trips::read_clients(path, &["block", "client", "address"])?;
        skipped.warnings().iter().for_each(warn);
        input::assign_queries(tries, &load).with_context(|| path.display().to_string())?;
    }
    Ok(())
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let mut entries = arguments.unicast.read()?;
    let mut tries = read_tries(arguments, &entries)?;
    describe_clients(arguments, &mut tries)?;
    let service = some_of(arguments.service.iter().chain(&tries.services).take(1), 1);
    let content = format!(
        "RTTs between {} and the nodes{}{service}",
        plural(tries.clients.len(), "client"),
        if service.is_empty() { "" } else { " of " }
    );
    let times = tries
        .tries
        .iter()
        .map(|one| one.time)
        .filter(|&time| time != RoundTrip::UNDATED);
    let provenance = Provenance::of_files(&arguments.files).holding(content, times);
    entries.extend(arguments.scopes.entries()?);
    let map = arguments.map.clone().map(read_map_at).transpose()?;
    let options = Options {
        map: map.as_ref(),
        entries: &entries,
        candidates: &arguments.candidates,
        required_nodes: &arguments.scopes.local,
        without: &arguments.without,
        period_seconds: arguments.period,
    };
    let analysis = Analysis::new(tries, &options)?;
    if arguments.output.hides_page() {
        unicast_warnings(&analysis).iter().for_each(warn);
    }
    arguments
        .output
        .write_from(&EfficiencyReport { analysis }, &provenance)
}
