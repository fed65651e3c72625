//! Load tables, and the capacities of nodes.

use std::path::Path;

use crate::formats::traffic::store;
use crate::io::source::{self, Source};
use crate::io::table::Layout;
use crate::io::{InputError, Skipped, cells};
use crate::model::{Block, HOUR, Hour, LoadBuilder, Time, Weight};

pub(crate) fn read(
    path: &Path,
    weight: Weight,
    load: &mut LoadBuilder,
) -> Result<Skipped, InputError> {
    let (column, mut skipped) = (weight.column(), Skipped::default());
    if store::is_one(path) {
        let filter = store::read::Filter {
            counts_only: true,
            ..Default::default()
        };
        let traffic = store::read::read(&store::list::list(&[path.to_owned()])?, &filter)?;
        traffic
            .captured_seconds
            .iter()
            .for_each(|(&hour, &seconds)| load.measured_for(Hour::Starting(hour), seconds.into()));
        for row in &traffic.counts {
            let count = [
                row.counts.queries,
                row.counts.replies,
                row.counts.good_replies,
            ][weight as usize];
            let added = load.add(
                Block::of(traffic.client(row.path).addr()),
                Hour::Starting(row.hour),
                count.into(),
            );
            added.map_err(|cause| InputError::new(&path.display().to_string(), cause))?;
        }
        return Ok(skipped);
    }
    for file in source::files_of(path)? {
        let source = Source::open(&file)?;
        let layout = Layout::find(&source, &["block", column]).ok_or_else(|| {
            source.unexpected(&format!("a table with the columns block and {column}"))
        })?;
        let [hours, days] = [
            &["hour", "time", "timestamp", "datetime"][..],
            &["day", "date"],
        ]
        .map(|names| {
            names
                .iter()
                .copied()
                .find(|name| layout.has(name))
                .unwrap_or(names[0])
        });
        // Rows come in runs of one hour, and dates are slow to read.
        let mut last = (None, Hour::All);
        skipped.append(layout.read_some(source, |row| {
            let cells = Some([hours, days].map(|column| row.get(column).map(String::from)));
            if cells != last.0 {
                let when = match (
                    row.parse(hours, hour)?,
                    row.parse(days, cells::time)?
                        .map(|day| day.floor(24 * HOUR)),
                ) {
                    (Some(Hour::OfDay(hour)), Some(day)) => {
                        Hour::Starting(Time(day.0.saturating_add(u32::from(hour) * HOUR)))
                    }
                    (Some(hour), _) => hour,
                    (None, day) => day.map_or(Hour::All, Hour::Day),
                };
                last = (cells, when);
            }
            let seconds = row.count("seconds")?;
            let count = row
                .count(column)?
                .ok_or_else(|| format!("{column} is empty"))?;
            load.add(row.parse_required("block", cells::block)?, last.1, count)?;
            seconds
                .into_iter()
                .for_each(|seconds| load.row_measured_for(last.1, seconds));
            Ok(())
        })?);
    }
    Ok(skipped)
}

/// `7`, `07:00`, or any time within the hour.
fn hour(cell: &str) -> Result<Hour, String> {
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

/// A table of `node` and `capacity`. A bad row is an error: the answer would not hold for its node.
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
