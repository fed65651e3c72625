//! Writes one capture's rows. They appear in the store only when the capture has been read to its end.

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
use super::{DAY, Kind, file_of};
use crate::model::{CountRow, Counts, HOUR, Sample, client_name};

/// Each day has two open files.
const MAX_DAYS: usize = 200;

const MICROS: i64 = 1_000_000;

pub(crate) struct Writer<'a> {
    store: &'a Path,
    files: BTreeMap<(Kind, u32), (SerializedFileWriter<File>, TempPath)>,
}

/// Client, service and IP version. Sorted rows repeat their neighbours, whose text is then shared.
fn ends(pairs: impl Iterator<Item = (IpNet, IpAddr)> + Clone) -> [Column; 3] {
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
        Column::Whole(
            pairs
                .map(|pair| if pair.1.is_ipv4() { 4 } else { 6 })
                .collect(),
        ),
    ]
}

/// The system's own error, where the library has only wrapped one.
fn plain(error: ParquetError) -> anyhow::Error {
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
        kind: Kind,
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
        append(writer, columns).map_err(plain)
    }

    /// Both lists are sorted by time.
    pub(crate) fn add(&mut self, samples: &[Sample], counts: &[CountRow]) -> anyhow::Result<()> {
        let day = |sample: &Sample| (sample.time / MICROS as u64) as u32 / DAY;
        for rows in samples.chunk_by(|a, b| day(a) == day(b)) {
            let times = Column::Whole(rows.iter().map(|row| row.time as i64).collect());
            let rtts = Column::Real(rows.iter().map(|row| row.rtt.ms()).collect());
            self.append(
                Kind::Samples,
                day(&rows[0]),
                [times]
                    .into_iter()
                    .chain(ends(rows.iter().map(|row| (row.client, row.service))))
                    .chain([rtts]),
            )?;
        }
        for rows in counts.chunk_by(|a, b| a.counts.last_seen / DAY == b.counts.last_seen / DAY) {
            let column = |(value, factor): (fn(&Counts) -> u32, i64)| {
                Column::Whole(
                    rows.iter()
                        .map(|row| i64::from(value(&row.counts)) * factor)
                        .collect(),
                )
            };
            let hours = column((|counts| counts.last_seen / HOUR * HOUR, MICROS));
            let amounts: [fn(&Counts) -> u32; 5] = [
                |c| c.queries,
                |c| c.tcp_queries,
                |c| c.replies,
                |c| c.good_replies,
                |c| c.truncated_replies,
            ];
            let rest = amounts
                .into_iter()
                .map(|value| (value, 1))
                .chain([((|counts| counts.last_seen) as fn(&Counts) -> u32, MICROS)])
                .map(column);
            self.append(
                Kind::Counts,
                rows[0].counts.last_seen / DAY,
                [hours]
                    .into_iter()
                    .chain(ends(rows.iter().map(|row| (row.client, row.service))))
                    .chain(rest),
            )?;
        }
        Ok(())
    }

    pub(crate) fn discard_samples(&mut self) {
        self.files.retain(|key, _| key.0 != Kind::Samples);
    }

    /// Puts the files in place of those of the captures that this one holds. The ledger comes last,
    /// so that a run that is killed here is put right by running it again.
    pub(crate) fn commit(
        self,
        node: &str,
        ledger: &mut Ledger,
        replaced: &[Ledger],
    ) -> anyhow::Result<()> {
        let mut ready = Vec::new();
        for ((kind, day), (writer, path)) in self.files {
            writer.into_inner().map_err(plain)?.sync_all()?;
            ready.push((path, file_of(self.store, kind, node, day, &ledger.id)));
            ledger.days.insert(day);
        }
        let kept: Vec<_> = ready.iter().map(|file| file.1.clone()).collect();
        for (path, place) in ready {
            fs::create_dir_all(place.parent().context("a table's file is in a folder")?)?;
            path.persist(&place)?;
        }
        for old in replaced {
            let files = old.days.iter().flat_map(|&day| {
                Kind::ALL.map(|kind| file_of(self.store, kind, node, day, &old.id))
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
