//! Load tables, and the capacities of nodes.

use std::path::{Path, PathBuf};

use anyhow::anyhow;
use tracing::{debug, warn};

use crate::formats::traffic::store;
use crate::io::source::{self, Source};
use crate::io::table::{Layout, Row};
use crate::io::{InputError, Skipped, cells};
use crate::model::{Block, Counts, HOUR, Hour, Load, LoadBuilder, Time, Traffic, Weight, plural};

/// The names under which a table may give a row's hour, and its day.
const HOUR_COLUMNS: [&str; 4] = ["hour", "time", "timestamp", "datetime"];
const DAY_COLUMNS: [&str; 2] = ["day", "date"];

/// Adds up the load in one or more tables, or folders from `traffic extract`.
pub(crate) fn read_all(paths: &[PathBuf], weight: Weight) -> anyhow::Result<Load> {
    let mut builder = LoadBuilder::default();
    for path in paths {
        if store::is_one(path)
            && let Some(warning) = store::list::list(std::slice::from_ref(path))?.uneven_captures()
        {
            warn!("{warning}");
        }
        for warning in read(path, weight, &mut builder)?.warnings() {
            warn!("{warning}");
        }
    }
    let load = builder
        .finish()
        .map_err(|cause| anyhow!("{}: {cause}", paths[0].display()))?;
    debug!(
        "the load is of {} in {}",
        plural(load.blocks().count(), "block"),
        plural(load.hours.len(), "period")
    );
    Ok(load)
}

pub(crate) fn read(
    path: &Path,
    weight: Weight,
    load: &mut LoadBuilder,
) -> Result<Skipped, InputError> {
    let mut skipped = Skipped::default();
    if store::is_one(path) {
        read_store(path, weight, load)?;
    } else {
        for file in source::files_of(path)? {
            skipped.append(read_table(Source::open(&file)?, weight, load)?);
        }
    }
    Ok(skipped)
}

fn read_counts(path: &Path) -> Result<Traffic, InputError> {
    let filter = store::read::Filter {
        counts_only: true,
        ..Default::default()
    };
    store::read::read(&store::list::list(&[path.to_owned()])?, &filter)
}

fn weigh(counts: &Counts, weight: Weight) -> f64 {
    f64::from(match weight {
        Weight::Queries => counts.queries,
        Weight::Replies => counts.replies,
        Weight::GoodReplies => counts.good_replies,
    })
}

/// Each node's load in a folder from `traffic extract`.
pub(crate) fn read_by_node(path: &Path, weight: Weight) -> Result<Vec<(String, f64)>, InputError> {
    let traffic = read_counts(path)?;
    let mut loads = vec![0.0; traffic.nodes.len()];
    for row in &traffic.counts {
        loads[row.path.node] += weigh(&row.counts, weight);
    }
    Ok(traffic.nodes.into_iter().zip(loads).collect())
}

fn read_store(path: &Path, weight: Weight, load: &mut LoadBuilder) -> Result<(), InputError> {
    let traffic = read_counts(path)?;
    for (&hour, &seconds) in &traffic.captured_seconds {
        load.measured_for(Hour::Starting(hour), seconds.into());
    }
    for row in &traffic.counts {
        let block = Block::of(traffic.client(row.path).addr());
        load.add(block, Hour::Starting(row.hour), weigh(&row.counts, weight))
            .map_err(|cause| InputError::new(&path.display().to_string(), cause))?;
    }
    Ok(())
}

fn read_table(
    source: Source,
    weight: Weight,
    load: &mut LoadBuilder,
) -> Result<Skipped, InputError> {
    let column = weight.column();
    let layout = Layout::find(&source, &["block", column]).ok_or_else(|| {
        source.unexpected(&format!("a table with the columns block and {column}"))
    })?;
    let first_present = |names: &[&'static str]| {
        let present = names.iter().copied().find(|name| layout.has(name));
        present.unwrap_or(names[0])
    };
    let hour_column = first_present(&HOUR_COLUMNS);
    let day_column = first_present(&DAY_COLUMNS);
    // Rows come in runs of one hour, and dates are slow to parse, so the latest one is remembered.
    let mut latest_cells = None;
    let mut hour = Hour::All;
    layout.read_some(source, |row| {
        let cells = Some([hour_column, day_column].map(|column| row.get(column).map(String::from)));
        if cells != latest_cells {
            hour = hour_of_row(row, hour_column, day_column)?;
            latest_cells = cells;
        }
        let seconds = row.count("seconds")?;
        let count = row
            .count(column)?
            .ok_or_else(|| format!("{column} is empty"))?;
        load.add(row.parse_required("block", cells::block)?, hour, count)?;
        if let Some(seconds) = seconds {
            load.row_measured_for(hour, seconds);
        }
        Ok(())
    })
}

fn hour_of_row(row: &Row<'_>, hour_column: &str, day_column: &str) -> Result<Hour, String> {
    let hour = row.parse(hour_column, parse_hour)?;
    let day = row.parse(day_column, cells::time)?;
    Ok(match (hour, day.map(|day| day.floor(24 * HOUR))) {
        (Some(Hour::OfDay(hour)), Some(day)) => {
            Hour::Starting(Time(day.0.saturating_add(u32::from(hour) * HOUR)))
        }
        (Some(hour), _) => hour,
        (None, day) => day.map_or(Hour::All, Hour::Day),
    })
}

/// Takes `7`, `07:00`, or a date with any time within the hour.
fn parse_hour(cell: &str) -> Result<Hour, String> {
    let leading = cell
        .split([':', '.', ','])
        .next()
        .filter(|hour| hour.len() <= 2 && cell.matches('.').count() < 2);
    match leading.and_then(|hour| hour.parse().ok()) {
        Some(hour @ 0..24) if !cell.ends_with(['M', 'm']) => Ok(Hour::OfDay(hour)),
        Some(_) => Err("is neither an hour from 0 to 23 nor a date".to_owned()),
        None => cells::time(cell).map(|time| Hour::Starting(time.floor(HOUR))),
    }
}

/// Reads a table of `node` and `capacity`. A bad row is an error, because skipping it would leave
/// its node unchecked.
pub(crate) fn read_capacities(path: &Path) -> Result<Vec<(String, f64)>, InputError> {
    let source = Source::open(path)?;
    let layout = Layout::find(&source, &["node", "capacity"])
        .ok_or_else(|| source.unexpected("a table with the columns node and capacity"))?;
    let mut capacities = Vec::new();
    let skipped = layout.read_some(source, |row| {
        capacities.push((
            row.require("node")?.into_owned(),
            row.count("capacity")?.ok_or("capacity is empty")?,
        ));
        Ok(())
    })?;
    skipped
        .examples
        .into_iter()
        .next()
        .map_or(Ok(capacities), Err)
}
