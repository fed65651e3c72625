//! `anyscope catchment map`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::ensure;

use super::atlas::AtlasFlags;
use super::{KeyFlag, input};
use crate::catchment::map::{DEFAULT_MAX_DELAY, Round, Rules};
use crate::catchment::split;
use crate::cli::lookup::{AsnFlag, GeoFlag};
use crate::cli::measure::read_exclusions;
use crate::cli::output::OutputFlags;
use crate::cli::{NamedPath, parse_duration, warn};
use crate::formats::catchment::hitlist;
use crate::formats::catchment::round_files::{self, MapInput};
use crate::formats::wire::echo::StampChecker;
use crate::model::{Stamp, is_unicast, plural};
use crate::report::catchment::map::{MapReport, faults};
use crate::report::provenance::Provenance;

/// Turn a round's replies into a map of blocks to nodes. `-o FILE.csv` saves the map.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  anyscope catchment map ams.jsonl syd=syd.pcap --hitlist hitlist.txt -o map.csv"
)]
pub(super) struct Arguments {
    /// Files from `catchment collect`, packet captures given as NODE=FILE, results of
    /// Verfploeter or MAnycastR, or a saved map.
    #[arg(value_name = "[NODE=]FILE", required = true)]
    files: Vec<NamedPath>,

    /// The hitlist that was pinged. With it, the report gives the response rate and drops replies
    /// from other addresses.
    #[arg(long, value_name = "FILE")]
    hitlist: Option<PathBuf>,

    /// What `catchment ping` left out of the hitlist: an address, a prefix or a file of them.
    #[arg(long, value_name = "PREFIX|FILE", requires = "hitlist")]
    exclude: Vec<PathBuf>,

    /// The round to map [default: the one with the most replies].
    #[arg(long, value_name = "N")]
    round: Option<u32>,

    /// The origin_id to map, if a MAnycastR file has several.
    #[arg(long, value_name = "N")]
    origin_id: Option<u32>,

    /// Drop replies that arrived more than this long after their ping [default: 15m].
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    late: Option<Duration>,

    /// The nodes that should have a collector, so that a missing one is reported.
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    nodes: Vec<String>,

    #[command(flatten)]
    key: KeyFlag,

    #[command(flatten)]
    asn: AsnFlag,

    #[command(flatten)]
    geo: GeoFlag,

    #[command(flatten)]
    atlas: AtlasFlags,

    #[command(flatten)]
    output: OutputFlags,
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let geo = arguments.geo.read()?;
    let round = read_round(arguments)?;
    if arguments.output.hides_page() {
        faults(&round).iter().for_each(warn);
    }
    let content = format!(
        "Replies of {} to pings{}",
        plural(round.map.blocks.len(), "block"),
        input::sent_from(&round.map.sources)
    );
    let provenance = Provenance::of_files(arguments.files.iter().map(|named| &named.path))
        .holding(content, round.map.span.into_iter().flatten());
    let blocks = round.map.blocks.iter().copied();
    let report = MapReport {
        splits: arguments
            .asn
            .read()?
            .map(|origins| split::find(blocks, &origins)),
        bins: geo.map(|geo| round.blocks_by_place(&geo)),
        coverage: match &arguments.atlas.atlas[..] {
            [] => None,
            files => Some(arguments.atlas.compare(files, &round.map)?),
        },
        round,
    };
    arguments.output.write_from(&report, &provenance)
}

fn read_round(arguments: &Arguments) -> anyhow::Result<Round> {
    let mut hitlist = None;
    if let Some(path) = &arguments.hitlist {
        let (mut addresses, skipped) = hitlist::read(path)?;
        skipped.warnings().iter().for_each(warn);
        let exclusions = read_exclusions(&arguments.exclude)?;
        addresses.remove(|address| exclusions.contains(address) || !is_unicast(address));
        hitlist = Some(addresses);
    }
    let checker = arguments.key.read()?.map(StampChecker::new);
    let is_genuine = checker.map(|checker| move |stamp: &Stamp| checker.is_genuine(stamp));
    let rules = Rules {
        round: arguments.round,
        hitlist: hitlist.as_ref(),
        max_delay: arguments.late.unwrap_or(DEFAULT_MAX_DELAY).as_micros() as u64,
        is_genuine: is_genuine
            .as_ref()
            .map(|check| check as &dyn Fn(&Stamp) -> bool),
    };
    let mut inputs = input::inputs(&arguments.files);
    inputs
        .iter_mut()
        .for_each(|input| input.origin = arguments.origin_id);
    match round_files::open_map(&inputs)? {
        MapInput::Replies(files) => input::read_round(*files, rules, &arguments.nodes),
        MapInput::Table(map) => {
            let Arguments {
                round,
                origin_id,
                late,
                nodes,
                ..
            } = arguments;
            ensure!(
                round.is_none()
                    && origin_id.is_none()
                    && late.is_none()
                    && nodes.is_empty()
                    && is_genuine.is_none(),
                "a saved map has no replies, so it takes no --round, --origin-id, --late, --nodes or key"
            );
            let round = Round::of_saved_map(map, hitlist.as_ref());
            round.require_blocks()?;
            Ok(round)
        }
    }
}
