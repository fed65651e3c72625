//! `anyscope catchment map`.

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, ensure};

use super::{KeyFlag, input};
use crate::catchment::coverage::{self, Coverage};
use crate::catchment::map::{DEFAULT_LATE, Rules};
use crate::catchment::split;
use crate::cli::lookup::{AsnFlag, GeoFlag};
use crate::cli::output::OutputFlags;
use crate::cli::{NamedPath, parse_duration, warn};
use crate::formats::catchment::hitlist;
use crate::formats::observations;
use crate::formats::reference::truth;
use crate::model::Bins;
use crate::model::{Block, CatchmentMap, Locator, Stamp, some_of};
use crate::report::catchment::map::{MapReport, faults};

/// Turn a round's replies into a map of blocks to nodes. `-o FILE.csv` saves the map.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  anyscope catchment map ams.jsonl syd=syd.pcap --hitlist hitlist.txt -o map.csv"
)]
pub(super) struct Arguments {
    /// Collectors' files, captures (with their node), or CSV from Verfploeter or MAnycastR.
    #[arg(value_name = "[NODE=]FILE", required = true)]
    files: Vec<NamedPath>,

    /// The list that was pinged. It gives the response rate, and replies from other addresses are dropped.
    #[arg(long, value_name = "FILE")]
    hitlist: Option<PathBuf>,

    /// The round to map [default: the one with the most replies].
    #[arg(long, value_name = "N")]
    round: Option<u32>,

    /// Drop replies that came longer than this after their ping [default: 15m].
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    late: Option<Duration>,

    /// The nodes that should have a collector.
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    nodes: Vec<String>,

    #[command(flatten)]
    key: KeyFlag,

    #[command(flatten)]
    asn: AsnFlag,

    #[command(flatten)]
    geo: GeoFlag,

    /// Compare coverage and agreement with these Atlas results for the service's identifiers.
    #[arg(long, value_name = "FILE")]
    atlas: Vec<PathBuf>,

    /// The service, where those results are of several.
    #[arg(long, value_name = "ADDR", requires = "atlas")]
    service: Option<IpAddr>,

    /// A list that gives each node's identifiers, where they do not hold its name.
    #[arg(long, value_name = "FILE", requires = "atlas")]
    truth: Vec<PathBuf>,

    #[command(flatten)]
    output: OutputFlags,
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let geo = arguments.geo.read()?;
    let hitlist = arguments
        .hitlist
        .as_deref()
        .map(hitlist::read)
        .transpose()?;
    hitlist
        .iter()
        .flat_map(|(_, skipped)| skipped.warnings())
        .for_each(warn);
    let secret = arguments.key.read()?;
    let checker = secret.as_deref().map(input::checker);
    let rules = Rules {
        round: arguments.round,
        hitlist: hitlist.as_ref().map(|read| &read.0),
        late: arguments
            .late
            .unwrap_or(Duration::from_secs(DEFAULT_LATE))
            .as_micros() as u64,
        is_genuine: checker
            .as_ref()
            .map(|checker| checker as &dyn Fn(&Stamp) -> bool),
    };
    let round = input::read_round(input::sources(&arguments.files)?, rules, &arguments.nodes)?;
    drop(hitlist);
    if arguments.output.hides_page() {
        faults(&round).iter().for_each(warn);
    }
    let blocks = || round.map.blocks.iter().copied();
    let place = |geo: &dyn Locator| {
        let mut bins = Bins::default();
        blocks().for_each(|entry| {
            bins.add(
                geo.locate(entry.block().prefix()).position,
                Some(entry.index()),
                1.0,
            )
        });
        bins
    };
    let report = MapReport {
        splits: arguments
            .asn
            .read()?
            .map(|origins| split::find(blocks(), &origins)),
        bins: geo.map(|geo| place(&geo)),
        coverage: (!arguments.atlas.is_empty())
            .then(|| beside_atlas(arguments, &round.map))
            .transpose()?,
        round,
    };
    arguments.output.write(&report)
}

fn beside_atlas(arguments: &Arguments, map: &CatchmentMap) -> anyhow::Result<Coverage> {
    let loaded = observations::read(&arguments.atlas, None)?;
    loaded.warnings().iter().for_each(warn);
    let services = &loaded.observations.services;
    ensure!(
        arguments.service.is_some() || services.len() == 1,
        "the Atlas results are of {}; choose one with --service",
        some_of(services.keys(), 4)
    );
    let service = arguments
        .service
        .or(services.keys().next().copied())
        .context("there are no Atlas results")?;
    let results = services
        .get(&service)
        .with_context(|| format!("the input has no observation of {service}"))?;
    let of_family = loaded
        .observations
        .sources
        .iter()
        .filter(|(_, block)| block.is_ipv6() == Block::of(service).is_ipv6());
    let sources: std::collections::BTreeMap<_, _> =
        of_family.map(|(point, block)| (point, *block)).collect();
    ensure!(
        !sources.is_empty(),
        "the results of --atlas do not give their probes' addresses (the key `from`)"
    );
    let mut truth = truth::read(&arguments.truth)?;
    truth.readdress(service);
    Ok(coverage::compare(
        map,
        results,
        &sources,
        &truth.of(service),
    ))
}
