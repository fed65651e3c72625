//! Reads the tables of one store or several.

use std::collections::BTreeSet;
use std::fs::File;
use std::hash::Hash;
use std::net::IpAddr;

use ipnet::IpNet;
use parquet::data_type::ByteArray;
use parquet::errors::{ParquetError, Result};
use rustc_hash::FxHashMap;

use super::list::{Listing, TableFile};
use super::parquet::{Column, fault, read as read_columns};
use super::{DAY, TableKind};
use crate::io::InputError;
use crate::model::{
    ClientIndex, ClientPath, Counts, HOUR, IndexedCounts, IndexedSample, NodeIndex, Rtt,
    ServiceIndex, Time, Traffic,
};

/// What to read. Empty lists mean all.
#[derive(Clone, Default)]
pub(crate) struct Filter {
    pub(crate) start: Option<Time>,
    pub(crate) stop: Option<Time>,
    pub(crate) nodes: Vec<String>,
    pub(crate) services: Vec<IpAddr>,
    pub(crate) counts_only: bool,
}

impl Filter {
    /// Whether anything from `first` to `last` is wanted.
    fn meets(&self, first: Time, last: Time) -> bool {
        self.start.is_none_or(|start| last >= start) && self.stop.is_none_or(|stop| first < stop)
    }
}

/// Numbers the distinct values of a text column.
struct Numbering<T> {
    values: Vec<T>,
    known: FxHashMap<T, u32>,
    parse: fn(&str) -> Option<T>,
}

impl<T: Copy + Ord + Hash> Numbering<T> {
    fn new(parse: fn(&str) -> Option<T>) -> Self {
        Self {
            values: Vec::new(),
            known: FxHashMap::default(),
            parse,
        }
    }

    fn number(&mut self, text: &ByteArray) -> Result<u32> {
        let value = (self.parse)(text.as_utf8()?).ok_or_else(|| fault("an address is damaged"))?;
        Ok(*self.known.entry(value).or_insert_with(|| {
            self.values.push(value);
            self.values.len() as u32 - 1
        }))
    }

    /// Returns the sorted values, and for each number the position of its value among them.
    fn sorted(mut self) -> (Vec<T>, Vec<u32>) {
        self.values.sort_unstable();
        let mut places = vec![0; self.values.len()];
        (0..)
            .zip(&self.values)
            .for_each(|(place, value)| places[self.known[value] as usize] = place);
        (self.values, places)
    }
}

struct Reader<'a> {
    filter: &'a Filter,
    clients: Numbering<IpNet>,
    services: Numbering<IpAddr>,
    samples: Vec<IndexedSample>,
    counts: FxHashMap<(Time, ClientPath), Counts>,
}

fn seconds(micros: i64) -> Result<Time> {
    u32::try_from(micros / 1_000_000)
        .map(Time)
        .map_err(|_| fault("a time is out of range"))
}

impl Reader<'_> {
    fn path(
        &mut self,
        node: NodeIndex,
        client: &ByteArray,
        service: &ByteArray,
    ) -> Result<Option<ClientPath>> {
        let service = self.services.number(service)?;
        let wanted = &self.filter.services;
        if !wanted.is_empty() && !wanted.contains(&self.services.values[service as usize]) {
            return Ok(None);
        }
        Ok(Some(ClientPath {
            client: ClientIndex(self.clients.number(client)?),
            service: ServiceIndex(service),
            node,
        }))
    }

    fn take(&mut self, node: NodeIndex, columns: &[Column]) -> Result<()> {
        use Column::{Float, Integer, Text};
        match columns {
            [
                Integer(times),
                Text(clients),
                Text(services),
                _,
                Float(rtts),
            ] => {
                for row in 0..times.len() {
                    let time = seconds(times[row])?;
                    let rtt = Rtt::from_ms(rtts[row])
                        .ok_or_else(|| fault("a round-trip time is not above zero"))?;
                    if self.filter.meets(time, time)
                        && let Some(path) = self.path(node, &clients[row], &services[row])?
                    {
                        self.samples.push(IndexedSample { time, path, rtt });
                    }
                }
            }
            [
                _,
                Text(clients),
                Text(services),
                _,
                Integer(queries),
                Integer(tcp_queries),
                Integer(replies),
                Integer(good_replies),
                Integer(truncated_replies),
                Integer(last),
            ] => {
                for row in 0..last.len() {
                    let last_seen = seconds(last[row])?;
                    if self.filter.meets(last_seen.floor(HOUR), last_seen)
                        && let Some(path) = self.path(node, &clients[row], &services[row])?
                    {
                        let count = |column: &[i64]| column[row].clamp(0, u32::MAX.into()) as u32;
                        self.counts
                            .entry((last_seen.floor(HOUR), path))
                            .or_default()
                            .add(&Counts {
                                queries: count(queries),
                                tcp_queries: count(tcp_queries),
                                replies: count(replies),
                                good_replies: count(good_replies),
                                truncated_replies: count(truncated_replies),
                                last_seen: last_seen.0,
                            });
                    }
                }
            }
            _ => return Err(fault("has other columns")),
        }
        Ok(())
    }
}

pub(crate) fn read(listing: &Listing, filter: &Filter) -> std::result::Result<Traffic, InputError> {
    let files = &listing.files;
    let is_wanted = |file: &&TableFile| {
        let is_chosen = filter.nodes.is_empty()
            || filter
                .nodes
                .iter()
                .any(|node| node.eq_ignore_ascii_case(&file.node));
        is_chosen
            && filter.meets(file.day, Time(file.day.0.saturating_add(DAY - 1)))
            && !(filter.counts_only && file.kind == TableKind::Samples)
    };
    let nodes = Vec::from_iter(
        files
            .iter()
            .filter(is_wanted)
            .map(|file| file.node.clone())
            .collect::<BTreeSet<_>>(),
    );
    let mut reader = Reader {
        filter,
        clients: Numbering::new(|text| {
            text.parse::<IpAddr>()
                .map(IpNet::from)
                .or_else(|_| text.parse())
                .ok()
        }),
        services: Numbering::new(|text| text.parse().ok()),
        samples: Vec::new(),
        counts: FxHashMap::default(),
    };
    for file in files.iter().filter(is_wanted) {
        let name = file.path.display().to_string();
        let node = NodeIndex::among(&nodes, &file.node);
        let opened = File::open(&file.path).map_err(|error| InputError::new(&name, error))?;
        read_columns(opened, file.kind, |columns| reader.take(node, columns)).map_err(|error| {
            match error {
                ParquetError::General(cause) => InputError::new(&name, cause),
                other => InputError::new(&name, format!("is damaged ({other})")),
            }
        })?;
    }
    let (clients, client_places) = reader.clients.sorted();
    let (services, service_places) = reader.services.sorted();
    let renumbered = |path: ClientPath| ClientPath {
        client: ClientIndex(client_places[path.client.0 as usize]),
        service: ServiceIndex(service_places[path.service.0 as usize]),
        ..path
    };
    let mut samples = reader.samples;
    samples
        .iter_mut()
        .for_each(|sample| sample.path = renumbered(sample.path));
    samples.sort_unstable();
    let mut counts =
        Vec::from_iter(
            reader
                .counts
                .into_iter()
                .map(|((hour, path), counts)| IndexedCounts {
                    hour,
                    path: renumbered(path),
                    counts,
                }),
        );
    counts.sort_unstable_by_key(|row| (row.hour, row.path));
    Ok(Traffic {
        nodes,
        services,
        clients,
        samples,
        counts,
        captured_seconds: listing.captured_seconds(None),
    })
}
