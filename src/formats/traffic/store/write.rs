//! Writes one capture's rows.
//!
//! They appear in the store only when the capture has been read to its end.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::fs::{self, File};
use std::net::IpAddr;
use std::path::Path;

use anyhow::{Context, ensure};
use ipnet::IpNet;
use parquet::data_type::ByteArray;
use parquet::errors::ParquetError;
use parquet::file::writer::SerializedFileWriter;
use tempfile::TempPath;

use super::ledger::Ledger;
use super::parquet::{Column, append, create};
use super::{DAY, TableKind, file_of};
use crate::model::{CountRow, Counts, HOUR, Sample, client_name};

/// A capture may span this many days. Each day keeps two files open.
const MAX_DAYS: usize = 200;

const MICROS: i64 = 1_000_000;

pub(crate) struct Writer<'a> {
    store: &'a Path,
    files: BTreeMap<(TableKind, u32), (SerializedFileWriter<File>, TempPath)>,
}

/// The columns for client, service and IP version.
///
/// Sorted rows often repeat an address, so a row shares the text of the row before where it can.
fn address_columns(pairs: impl Iterator<Item = (IpNet, IpAddr)> + Clone) -> [Column; 3] {
    fn texts<T: Copy + PartialEq>(
        values: impl Iterator<Item = T>,
        show: impl Fn(T) -> String,
    ) -> Column {
        let mut last: Option<(T, ByteArray)> = None;
        let text = |value| {
            last.take_if(|last| last.0 != value);
            last.get_or_insert_with(|| (value, show(value).into_bytes().into()))
                .1
                .clone()
        };
        Column::Text(values.map(text).collect())
    }
    [
        texts(pairs.clone().map(|pair| pair.0), client_name),
        texts(pairs.clone().map(|pair| pair.1), |service| {
            service.to_string()
        }),
        Column::Integer(
            pairs
                .map(|pair| if pair.1.is_ipv4() { 4 } else { 6 })
                .collect(),
        ),
    ]
}

/// Takes an I/O error out of Parquet's wrapper, so that callers can recognise a full disk.
fn unwrap_io_error(error: ParquetError) -> anyhow::Error {
    match error {
        ParquetError::External(cause) => cause
            .downcast::<std::io::Error>()
            .map_or_else(anyhow::Error::from_boxed, |cause| (*cause).into()),
        other => other.into(),
    }
}

impl<'a> Writer<'a> {
    pub(crate) fn new(store: &'a Path) -> Self {
        Self {
            store,
            files: BTreeMap::new(),
        }
    }

    fn append(
        &mut self,
        kind: TableKind,
        day: u32,
        columns: impl Iterator<Item = Column>,
    ) -> anyhow::Result<()> {
        ensure!(
            self.files.len() <= 2 * MAX_DAYS,
            "the capture has packets of more than {MAX_DAYS} days; its times are probably damaged"
        );
        let (writer, _) = match self.files.entry((kind, day)) {
            Entry::Occupied(open) => open.into_mut(),
            Entry::Vacant(room) => {
                let new = |name: &Path| File::options().write(true).create_new(true).open(name);
                let (file, path) = tempfile::Builder::new()
                    .prefix(".anyscope-")
                    .make_in(self.store, new)?
                    .into_parts();
                room.insert((create(file, kind)?, path))
            }
        };
        append(writer, columns).map_err(unwrap_io_error)
    }

    /// Both lists are sorted by time.
    pub(crate) fn add(&mut self, samples: &[Sample], counts: &[CountRow]) -> anyhow::Result<()> {
        let day = |sample: &Sample| (sample.time / MICROS as u64) as u32 / DAY;
        for rows in samples.chunk_by(|a, b| day(a) == day(b)) {
            let times = Column::Integer(rows.iter().map(|row| row.time as i64).collect());
            let rtts = Column::Float(rows.iter().map(|row| row.rtt.ms()).collect());
            self.append(
                TableKind::Samples,
                day(&rows[0]),
                [times]
                    .into_iter()
                    .chain(address_columns(
                        rows.iter().map(|row| (row.client, row.service)),
                    ))
                    .chain([rtts]),
            )?;
        }
        for rows in counts.chunk_by(|a, b| a.counts.last_seen / DAY == b.counts.last_seen / DAY) {
            let column = |value: fn(&Counts) -> u32, factor: i64| {
                let values = rows
                    .iter()
                    .map(|row| i64::from(value(&row.counts)) * factor);
                Column::Integer(values.collect())
            };
            let hours = column(|counts| counts.last_seen / HOUR * HOUR, MICROS);
            let addresses = address_columns(rows.iter().map(|row| (row.client, row.service)));
            let amounts: [fn(&Counts) -> u32; 5] = [
                |counts| counts.queries,
                |counts| counts.tcp_queries,
                |counts| counts.replies,
                |counts| counts.good_replies,
                |counts| counts.truncated_replies,
            ];
            let last_seen = column(|counts| counts.last_seen, MICROS);
            let columns = [hours]
                .into_iter()
                .chain(addresses)
                .chain(amounts.into_iter().map(|amount| column(amount, 1)))
                .chain([last_seen]);
            self.append(TableKind::Counts, rows[0].counts.last_seen / DAY, columns)?;
        }
        Ok(())
    }

    pub(crate) fn discard_samples(&mut self) {
        self.files
            .retain(|(kind, _), _| *kind != TableKind::Samples);
    }

    /// Moves the files into the store, and removes those of the `replaced` captures.
    ///
    /// The ledger is saved last, so that running again repairs a run that was killed here.
    pub(crate) fn commit(
        self,
        node: &str,
        ledger: &mut Ledger,
        replaced: &[Ledger],
    ) -> anyhow::Result<()> {
        let mut ready = Vec::new();
        for ((kind, day), (writer, path)) in self.files {
            writer.into_inner().map_err(unwrap_io_error)?.sync_all()?;
            ready.push((path, file_of(self.store, kind, node, day, &ledger.id)));
            ledger.days.insert(day);
        }
        let kept: Vec<_> = ready.iter().map(|(_, place)| place.clone()).collect();
        for (path, place) in ready {
            fs::create_dir_all(place.parent().context("a table's file is in a folder")?)?;
            path.persist(&place)?;
        }
        for old in replaced {
            let files = old.days.iter().flat_map(|&day| {
                TableKind::ALL.map(|kind| file_of(self.store, kind, node, day, &old.id))
            });
            for file in files
                .chain([old.path(self.store, node)])
                .filter(|file| file.exists() && !kept.contains(file))
            {
                fs::remove_file(file)?;
            }
        }
        ledger.save(self.store, node)
    }
}
