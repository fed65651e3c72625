//! `anyscope catchment predict`.

use std::collections::BTreeSet;
use std::path::PathBuf;

use anyhow::{Context, bail};

use super::input;
use crate::catchment::predict::{Capacities, Conditions, Prediction};
use crate::cli::lookup::GeoFlag;
use crate::cli::output::OutputFlags;
use crate::cli::{NamedPath, parse_interval, warn};
use crate::formats::catchment::load;
use crate::formats::catchment::round_files::{self, LabelledMap};
use crate::model::{Locator, Weight, some_of};
use crate::report::catchment::predict::PredictReport;
use crate::report::provenance::Provenance;

/// Predict each node's load under each catchment map, and say which maps keep every node within its
/// capacity.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  anyscope catchment predict baseline.csv prepended.csv --load load.csv --capacity ams=40k,syd=15k"
)]
pub(super) struct Arguments {
    /// The maps. Each is a table of block and node, or a file or folder with one round's replies.
    #[arg(value_name = "[LABEL=]MAP", required = true)]
    maps: Vec<NamedPath>,

    /// The load from each block: a folder from `traffic extract`, or a table with the columns block
    /// and queries (optionally hour, replies and good_replies).
    #[arg(long, value_name = "FILE|DIR", required = true)]
    load: Vec<PathBuf>,

    /// What counts as load.
    #[arg(long, value_enum, default_value = "queries")]
    weight: Weight,

    /// Each node's capacity per second, as in ams=40k, or a table with the columns node and
    /// capacity.
    #[arg(long, value_name = "NODE=RATE|FILE", value_delimiter = ',')]
    capacity: Vec<NamedPath>,

    /// The nodes' measured load, to compare with the prediction: values such as ams=9M, or a folder
    /// from `traffic extract`.
    #[arg(long, value_name = "NODE=COUNT|DIR", value_delimiter = ',')]
    measured: Vec<NamedPath>,

    /// The length of time that the load table covers, if it has no hour column.
    #[arg(long, value_name = "DURATION", default_value = "1d", value_parser = parse_interval)]
    period: u32,

    #[command(flatten)]
    geo: GeoFlag,

    #[command(flatten)]
    output: OutputFlags,
}

fn parse_amount(text: &str) -> Option<f64> {
    let units = [("k", 1e3), ("K", 1e3), ("M", 1e6), ("", 1.0)];
    let rate = units
        .iter()
        .find_map(|(unit, factor)| Some(text.strip_suffix(unit)?.parse::<f64>().ok()? * factor));
    rate.filter(|rate| rate.is_finite() && *rate >= 0.0)
}

fn read_capacities(items: &[NamedPath]) -> anyhow::Result<Capacities> {
    let mut rates = Vec::new();
    for NamedPath { name, path } in items {
        let text = path.to_string_lossy();
        match (name, parse_amount(&text)) {
            (Some(node), rate) => {
                let rate = rate.with_context(|| {
                    format!("--capacity {node}={text}: expected a rate such as 40000 or 40k")
                })?;
                rates.push((node.clone(), rate));
            }
            (None, Some(_)) => {
                bail!("--capacity {text}: expected NODE=RATE, and no comma within a number")
            }
            (None, None) => rates.extend(load::read_capacities(path)?),
        }
    }
    Ok(Capacities::new(rates)?)
}

fn read_measured(items: &[NamedPath], weight: Weight) -> anyhow::Result<Vec<(String, f64)>> {
    let mut measured = Vec::new();
    for NamedPath { name, path } in items {
        let text = path.to_string_lossy();
        match name {
            Some(node) => {
                let count = parse_amount(&text).with_context(|| {
                    format!("--measured {node}={text}: expected a number such as 9M")
                })?;
                measured.push((node.clone(), count));
            }
            None => measured.extend(load::read_by_node(path, weight)?),
        }
    }
    Ok(measured)
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let capacities = read_capacities(&arguments.capacity)?;
    let geo = arguments.geo.read()?;
    let load = load::read_all(&arguments.load, arguments.weight)?;
    let seconds = load.seconds(arguments.period.into());
    let conditions = Conditions {
        load: &load,
        seconds: &seconds,
        capacities: &capacities,
        locator: geo.as_ref().map(|geo| geo as &dyn Locator),
    };
    let mut maps = Vec::new();
    let mut sources = BTreeSet::new();
    let mut times = Vec::new();
    for LabelledMap { label, input } in round_files::list_maps(&input::inputs(&arguments.maps))? {
        let map = input::read_map(&[input], None)?;
        times.extend(map.span.into_iter().flatten());
        sources.extend(&map.sources);
        maps.push(Prediction::new(label, &map, &conditions));
    }
    let content = input::describe_maps(maps.len(), &sources);
    let unused = capacities.unused(&maps);
    if !unused.is_empty() {
        warn(format!(
            "--capacity names nodes that are in no map: {}",
            some_of(unused, 10)
        ));
    }
    arguments.output.write_from(
        &PredictReport {
            maps,
            hours: load.hours,
            seconds,
            weight: arguments.weight,
            measured: read_measured(&arguments.measured, arguments.weight)?,
            has_capacities: !capacities.is_empty(),
        },
        &Provenance::of_files(
            arguments
                .maps
                .iter()
                .map(|named| &named.path)
                .chain(&arguments.load),
        )
        .holding(content, times),
    )
}
