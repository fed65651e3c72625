//! `anyscope catchment predict`.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::{Context, anyhow, bail, ensure};

use super::input;
use crate::catchment::predict::Prediction;
use crate::cli::lookup::GeoFlag;
use crate::cli::output::OutputFlags;
use crate::cli::{NamedPath, parse_interval, warn};
use crate::formats::catchment::load;
use crate::formats::traffic::store;
use crate::model::Bins;
use crate::model::{LoadBuilder, Locator, Weight, some_of};
use crate::report::catchment::predict::PredictReport;

/// Weigh maps by load, and say which of them keeps every node within its capacity.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  anyscope catchment predict baseline.csv prepended.csv --load load.csv --capacity ams=40k,syd=15k"
)]
pub(super) struct Arguments {
    /// Maps: tables of block and node, or each round's replies in one file or folder.
    #[arg(value_name = "[LABEL=]MAP", required = true)]
    maps: Vec<NamedPath>,

    /// A table of block and queries (and hour, replies, good_replies), or a folder from `traffic extract`.
    #[arg(long, value_name = "FILE|DIR", required = true)]
    load: Vec<PathBuf>,

    /// What counts as load.
    #[arg(long, value_enum, default_value = "queries")]
    weight: Weight,

    /// What a node can take in a second, as in ams=40k; or a table of node and capacity.
    #[arg(long, value_name = "NODE=RATE|FILE", value_delimiter = ',')]
    capacity: Vec<NamedPath>,

    /// The time that a load table without hours covers.
    #[arg(long, value_name = "DURATION", default_value = "1d", value_parser = parse_interval)]
    period: u32,

    #[command(flatten)]
    geo: GeoFlag,

    #[command(flatten)]
    output: OutputFlags,
}

fn parse_capacity(text: &str) -> Option<f64> {
    let units = [("k", 1e3), ("K", 1e3), ("M", 1e6), ("", 1.0)];
    let rate = units
        .iter()
        .find_map(|(unit, factor)| Some(text.strip_suffix(unit)?.parse::<f64>().ok()? * factor));
    rate.filter(|rate| rate.is_finite() && *rate >= 0.0)
}

/// By the node's name in lower case.
fn capacities(items: &[NamedPath]) -> anyhow::Result<BTreeMap<String, f64>> {
    let mut all = Vec::new();
    for NamedPath { name, path } in items {
        match name {
            Some(node) => {
                let rate = parse_capacity(&path.to_string_lossy());
                all.push((
                    node.clone(),
                    rate.with_context(|| {
                        format!(
                            "--capacity {node}={}: expected a rate such as 40000 or 40k",
                            path.display()
                        )
                    })?,
                ));
            }
            None if parse_capacity(&path.to_string_lossy()).is_some() => bail!(
                "--capacity {}: expected NODE=RATE, and no comma within a number",
                path.display()
            ),
            None => all.extend(load::read_capacities(path)?),
        }
    }
    let mut capacities = BTreeMap::new();
    for (node, rate) in all {
        ensure!(
            capacities
                .insert(node.to_lowercase(), rate)
                .is_none_or(|other| other == rate),
            "{node} is given two capacities"
        );
    }
    Ok(capacities)
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let (capacities, geo) = (capacities(&arguments.capacity)?, arguments.geo.read()?);
    let mut builder = LoadBuilder::default();
    for path in &arguments.load {
        if store::is_one(path) {
            store::list::list(std::slice::from_ref(path))?
                .uneven_captures()
                .iter()
                .for_each(warn);
        }
        load::read(path, arguments.weight, &mut builder)?
            .warnings()
            .iter()
            .for_each(warn);
    }
    let load = builder
        .finish()
        .map_err(|cause| anyhow!("{}: {cause}", arguments.load[0].display()))?;
    let (seconds, mut maps) = (load.seconds(arguments.period.into()), Vec::new());
    for map in input::maps(&arguments.maps)? {
        let (label, map) = map?;
        let place = |geo: &dyn Locator| {
            let mut bins = Bins::default();
            for (block, rows) in load.blocks() {
                bins.add(
                    geo.locate(block.prefix()).position,
                    map.node_of(block),
                    rows.iter().map(|row| row.1).sum(),
                );
            }
            bins
        };
        maps.push((
            Prediction::new(label, &map, &load, &seconds, &capacities),
            geo.as_ref().map(|geo| place(geo)),
        ));
    }
    let is_used = |name: &&String| {
        maps.iter()
            .flat_map(|map| &map.0.nodes)
            .any(|node| node.name.to_lowercase() == **name)
    };
    let unused: Vec<_> = capacities.keys().filter(|name| !is_used(name)).collect();
    if !unused.is_empty() {
        warn(format!(
            "--capacity names nodes that are in no map: {}",
            some_of(unused, 10)
        ));
    }
    arguments.output.write(&PredictReport {
        maps,
        hours: load.hours,
        seconds,
        weight: arguments.weight,
        has_capacities: !capacities.is_empty(),
    })
}
