//! `anyscope efficiency report`.

use std::net::IpAddr;
use std::path::PathBuf;

use anyhow::{Context, bail, ensure};
use ipnet::IpNet;

use super::UnicastFlag;
use crate::cli::catchment::read_one_map;
use crate::cli::lookup::{GeoFlag, ScopeFlags};
use crate::cli::output::OutputFlags;
use crate::cli::{NamedPath, parse_interval, warn};
use crate::efficiency::observed;
use crate::efficiency::times::{Known, Times};
use crate::formats::observations::{self, round_trips};
use crate::formats::reference::vantages;
use crate::io::source::{Source, files_of};
use crate::model::{
    Block, Locator, Observations, RoundTrips, Scope, TruthEntry, VantagePoint, Vantages, plural,
    some_of,
};
use crate::report::efficiency::EfficiencyReport;

/// Each client's efficiency, each node's benefit, routing problems, and where to put the next node.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  anyscope efficiency report ams.jsonl syd.jsonl --map map.csv -o efficiency.html"
)]
pub(super) struct Arguments {
    /// Records of `efficiency probe` or `ping`, tables of client, node and rtt_ms, or Atlas results.
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,

    /// Also give the benefit of these nodes together.
    #[arg(long, value_name = "NODE", value_delimiter = ',')]
    without: Vec<String>,

    /// These are places without a node yet. Rank them.
    #[arg(long, value_name = "NODE", value_delimiter = ',')]
    candidates: Vec<String>,

    /// A catchment map, which tells the node that each client uses.
    #[arg(long, value_name = "MAP")]
    map: Option<PathBuf>,

    /// The clients' queries: a table of client (an address) or block, and queries.
    #[arg(long, value_name = "FILE")]
    load: Option<PathBuf>,

    /// The length of a period, for α over time.
    #[arg(long, value_name = "DURATION", default_value = "1h", value_parser = parse_interval)]
    period: u32,

    /// The anycast address, where the input has several. In Atlas results, the others are the nodes' own.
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

fn add_observations(
    all: &mut RoundTrips,
    observations: &Observations,
    service: Option<IpAddr>,
    unicast: &[TruthEntry],
) -> anyhow::Result<()> {
    let is_unnamed = |address: &&IpAddr| {
        unicast
            .iter()
            .all(|entry| !entry.addresses.contains(address))
    };
    let unnamed = Vec::from_iter(observations.services.keys().filter(is_unnamed));
    let service = service.or((unnamed.len() == 1 && !unicast.is_empty()).then(|| *unnamed[0]));
    ensure!(
        service.is_some() || unnamed.is_empty(),
        "the results are for {}; name the anycast address with --service, and the nodes with --unicast",
        some_of(&unnamed, 4)
    );
    let warnings =
        observed::add(all, observations, service, unicast).map_err(anyhow::Error::msg)?;
    warnings.iter().for_each(warn);
    Ok(())
}

fn read(arguments: &Arguments, unicast: &[TruthEntry]) -> anyhow::Result<RoundTrips> {
    let (mut all, mut others) = (RoundTrips::of(arguments.service), Vec::new());
    for path in &arguments.files {
        for file in files_of(path)? {
            let source = Source::open(&file)?;
            match source {
                _ if round_trips::is_one(&source) => round_trips::read(source, &mut all)?.warnings().iter().for_each(warn),
                _ if observations::may_be_one(&source) => others.push(source),
                _ => return Err(source.unexpected("records of `efficiency`, a table with the columns client, node and rtt_ms, or Atlas results").into()),
            }
        }
    }
    if !others.is_empty() {
        let loaded = observations::read_sources(others)?;
        loaded.warnings().iter().for_each(warn);
        add_observations(&mut all, &loaded.observations, arguments.service, unicast)?;
    }
    ensure!(
        all.services.len() < 2,
        "the input is of the services {}; choose one with --service",
        some_of(&all.services, 4)
    );
    ensure!(
        arguments.service.is_none() || !all.services.is_empty(),
        "the input has no result for --service"
    );
    if all.left_out > 0 {
        warn(format!(
            "left out, being of another service or family: {}",
            plural(all.left_out, "record")
        ));
    }
    ensure!(
        all.tries.iter().any(|one| one.rtt.is_some()),
        "the input has no round-trip time above zero"
    );
    Ok(all)
}

/// Adds the queries and positions that the flags give.
fn describe_clients(arguments: &Arguments, all: &mut RoundTrips) -> anyhow::Result<()> {
    let (geo, mut positions) = (arguments.geo.read()?, Vantages::new());
    for path in &arguments.vantage {
        vantages::read(path, &mut positions)?
            .warnings()
            .iter()
            .for_each(warn);
    }
    let prefix = |name: &str| {
        name.parse::<IpAddr>()
            .map(IpNet::from)
            .or_else(|_| name.parse())
            .ok()
    };
    for client in all
        .clients
        .iter_mut()
        .filter(|client| client.position.is_none() && (geo.is_some() || !positions.is_empty()))
    {
        client.position = positions
            .get(&VantagePoint(client.name.clone()))
            .copied()
            .or_else(|| geo.as_ref()?.locate(prefix(&client.name)?).position);
    }
    let Some(path) = &arguments.load else {
        return Ok(());
    };
    let (load, skipped) = round_trips::read_clients(path, &["block", "client", "address"])?;
    skipped.warnings().iter().for_each(warn);
    // The clients of one block share its load.
    let key = |name: &str| {
        prefix(name).and_then(|own| {
            [own, Block::of(own.addr()).prefix()]
                .into_iter()
                .find(|key| load.contains_key(key))
        })
    };
    let mut sharers = rustc_hash::FxHashMap::<IpNet, f64>::default();
    all.clients
        .iter()
        .filter_map(|client| key(&client.name))
        .for_each(|key| *sharers.entry(key).or_default() += 1.0);
    ensure!(
        sharers.keys().any(|key| load[key].is_some()),
        "{}: has queries for none of the clients",
        path.display()
    );
    let untried = load.iter().filter(|(key, _)| !sharers.contains_key(key));
    all.other_queries = untried.filter_map(|(_, queries)| *queries).sum();
    all.clients.iter_mut().for_each(|client| {
        client.queries = key(&client.name).and_then(|key| Some(load[&key]? / sharers[&key]))
    });
    Ok(())
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let mut entries = arguments.unicast.read()?;
    let mut all = read(arguments, &entries)?;
    describe_clients(arguments, &mut all)?;
    entries.extend(arguments.scopes.entries()?);
    entries.extend(arguments.candidates.iter().map(|name| TruthEntry {
        scope: Some(Scope::Candidate.name().to_owned()),
        ..TruthEntry::named(name)
    }));
    let map = arguments
        .map
        .clone()
        .map(|path| read_one_map(&[NamedPath { name: None, path }], None))
        .transpose()?;
    let times = Times::new(
        all,
        &Known {
            map: map.as_ref(),
            entries: &entries,
            period: arguments.period,
        },
    );
    let find = |name: &String| {
        let found = times
            .nodes
            .iter()
            .position(|node| node.name.eq_ignore_ascii_case(name));
        found.with_context(|| {
            format!(
                "there is no node {name}, only {}",
                some_of(times.nodes.iter().map(|node| &node.name), 20)
            )
        })
    };
    arguments
        .candidates
        .iter()
        .chain(&arguments.scopes.local)
        .try_for_each(|name| find(name).map(drop))?;
    let mut answering = times.clients.iter().filter_map(|client| client.answered_by);
    if let Some(node) = answering.find(|&node| times.nodes[node].scope == Scope::Candidate) {
        bail!(
            "{} answers for the service, so it is no candidate",
            times.nodes[node].name
        );
    }
    let without = arguments
        .without
        .iter()
        .map(find)
        .collect::<anyhow::Result<Vec<_>>>()?;
    let report = EfficiencyReport::new(
        times,
        Some(without).filter(|nodes| !nodes.is_empty()),
        arguments.period,
    );
    if arguments.output.hides_page() {
        report.unicast_warnings().iter().for_each(warn);
    }
    arguments.output.write(&report)
}
