//! Observations in a third of the memory, for a survey of thousands of services.
//!
//! A survey has millions of observations but looks at one service at a time. Apart from its RTTs and its
//! time, an observation repeats what others said. So each is kept as a row of numbers, and only the
//! service at hand is unpacked.

use std::collections::BTreeSet;
use std::hash::Hash;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use foldhash::HashMap;

use super::{
    Dns, DnsOutcome, Extent, Header, Identifier, Observation, Position, Rtt, Time, Trace,
    VantagePoint, Vantages, ZoneView, varying_parts,
};

/// Rows are sorted by service in chunks of this many, so that no list is ever copied to grow.
const ROWS_PER_CHUNK: usize = 1 << 18;

/// The number of a part that an observation lacks.
const ABSENT: u32 = u32::MAX;

#[derive(Clone, Copy)]
struct Row {
    service: u32,
    vantage: u32,
    dns: u32,
    zone: u32,
    trace: u32,
    time: Option<Time>,
    origin: u32,
    dns_rtt: Option<Rtt>,
    service_rtt: Option<Rtt>,
    last_hop_rtt: Option<Rtt>,
    ping: Option<Rtt>,
}

/// Distinct values, each with a number.
struct Numbered<Key, Value> {
    numbers: HashMap<Key, u32>,
    values: Vec<Value>,
}

impl<Key, Value> Default for Numbered<Key, Value> {
    fn default() -> Self {
        Self {
            numbers: HashMap::default(),
            values: Vec::new(),
        }
    }
}

impl<Key: Hash + Eq, Value> Numbered<Key, Value> {
    fn number(&mut self, key: Key, value: Value) -> u32 {
        if let Some(&known) = self.numbers.get(&key) {
            return known;
        }
        let number = self.values.len() as u32;
        self.values.push(value);
        self.numbers.insert(key, number);
        number
    }

    fn get(&self, number: u32) -> Option<&Value> {
        self.values.get(number as usize)
    }
}

/// Readers share equal values, so the address of one stands for its content, and is quicker to compare.
/// It stays valid, since the value is kept beside it.
fn address<T: ?Sized>(value: &Arc<T>) -> usize {
    Arc::as_ptr(value).addr()
}

/// What one reader has read.
#[derive(Default)]
pub(crate) struct Packer {
    services: Numbered<IpAddr, ()>,
    vantages: Numbered<(usize, Option<Position>), (VantagePoint, Option<Position>)>,
    /// Apart from the results, since one server answers for many zones.
    zones: Numbered<usize, Arc<ZoneView>>,
    /// The rows have the RTTs of these two.
    results: Numbered<([usize; 2], DnsFlags), Dns>,
    traces: Numbered<(usize, [u8; 4]), Trace>,
    chunks: Vec<Vec<Row>>,
}

type DnsFlags = (DnsOutcome, u8, u8, Option<Header>);

impl Packer {
    pub(crate) fn push(&mut self, service: IpAddr, mut observation: Observation) {
        let zone = observation.dns.as_mut().and_then(|dns| dns.zone.take());
        // A survey judges no health, and the rows have no room for it.
        observation
            .dns
            .iter_mut()
            .for_each(|dns| dns.counted = None);
        let vantage = (observation.vantage_point, observation.position);
        let trace = observation.trace.as_ref();
        let row = Row {
            service: self.services.number(service.to_canonical(), ()),
            vantage: (self.vantages).number((address(&vantage.0.0), vantage.1), vantage),
            time: observation.time,
            origin: observation.origin,
            ping: observation.ping,
            dns_rtt: observation.dns.as_ref().and_then(|dns| dns.rtt),
            service_rtt: trace.and_then(|trace| trace.service_rtt),
            last_hop_rtt: trace.and_then(|trace| trace.last_hop_rtt),
            zone: zone.map_or(ABSENT, |zone| self.zones.number(address(&zone), zone)),
            dns: observation.dns.map_or(ABSENT, |dns| self.number_of(dns)),
            trace: observation.trace.map_or(ABSENT, |trace| {
                let rest = [
                    trace.outcome as u8,
                    trace.gap,
                    trace.pairing as u8,
                    trace.depth as u8,
                ];
                self.traces.number((address(&trace.last_hop), rest), trace)
            }),
        };
        match self.chunks.last_mut() {
            Some(chunk) if chunk.len() < ROWS_PER_CHUNK => chunk.push(row),
            _ => {
                self.sort_last_chunk();
                let mut chunk = Vec::with_capacity(ROWS_PER_CHUNK);
                chunk.push(row);
                self.chunks.push(chunk);
            }
        }
    }

    fn number_of(&mut self, dns: Dns) -> u32 {
        // These have further RTTs in them, and so are like no other.
        if !dns.by_server.is_empty() || dns.over_tcp.is_some() {
            self.results.values.push(dns);
            return self.results.values.len() as u32 - 1;
        }
        let shared = [
            address(&dns.identifiers),
            dns.answers.as_ref().map_or(0, address),
        ];
        let flags = (dns.outcome, dns.tries, dns.lost_before_tcp, dns.header);
        self.results.number((shared, flags), dns)
    }

    fn sort_last_chunk(&mut self) {
        if let Some(chunk) = self.chunks.last_mut() {
            chunk.sort_unstable_by_key(|row| row.service);
        }
    }

    fn rows(&self, service: IpAddr) -> impl Iterator<Item = &Row> {
        let number = self.services.numbers.get(&service).into_iter();
        number.flat_map(|&number| {
            self.chunks.iter().flat_map(move |chunk| {
                let first = chunk.partition_point(|row| row.service < number);
                chunk[first..]
                    .iter()
                    .take_while(move |row| row.service == number)
            })
        })
    }

    fn unpack(&self, row: &Row) -> Observation {
        let (vantage_point, position) = self.vantages.values[row.vantage as usize].clone();
        Observation {
            vantage_point,
            position,
            time: row.time,
            origin: row.origin,
            ping: row.ping,
            dns: self.results.get(row.dns).map(|dns| Dns {
                rtt: row.dns_rtt,
                zone: self.zones.get(row.zone).cloned(),
                ..dns.clone()
            }),
            trace: self.traces.get(row.trace).map(|trace| Trace {
                service_rtt: row.service_rtt,
                last_hop_rtt: row.last_hop_rtt,
                ..trace.clone()
            }),
        }
    }
}

/// The observations of all services.
pub(crate) struct PackedObservations {
    /// Each with the place of its vantage points in the order of all names.
    parts: Vec<(Packer, Vec<u32>)>,
    vantage_points: usize,
    /// Sorted.
    pub(crate) services: Vec<IpAddr>,
    /// The exact repeats that unpacking has dropped so far.
    repeats: AtomicUsize,
}

impl PackedObservations {
    pub(crate) fn new(mut packers: Vec<Packer>) -> Self {
        for packer in &mut packers {
            packer.sort_last_chunk();
            packer.zones.numbers = HashMap::default();
            packer.results.numbers = HashMap::default();
            packer.traces.numbers = HashMap::default();
        }
        let vantages = packers.iter().flat_map(|packer| &packer.vantages.values);
        let names = BTreeSet::from_iter(vantages.map(|vantage| vantage.0.clone()));
        let names = Vec::from_iter(names);
        let services = packers
            .iter()
            .flat_map(|packer| packer.services.numbers.keys());
        let services = Vec::from_iter(BTreeSet::from_iter(services.copied()));
        let with_ranks = |packer: Packer| {
            let rank =
                |(name, _): &(VantagePoint, _)| names.partition_point(|other| other < name) as u32;
            let ranks = packer.vantages.values.iter().map(rank).collect();
            (packer, ranks)
        };
        Self {
            parts: packers.into_iter().map(with_ranks).collect(),
            vantage_points: names.len(),
            services,
            repeats: AtomicUsize::new(0),
        }
    }

    /// Gives observations their vantage point's position, unless they brought their own.
    pub(crate) fn locate(&mut self, vantages: &Vantages) {
        for (packer, _) in &mut self.parts {
            for (name, position) in &mut packer.vantages.values {
                *position = position.or_else(|| vantages.get(name).copied());
            }
        }
    }

    /// A service's rows, in the order of their vantage points.
    fn rows(&self, service: IpAddr) -> impl Iterator<Item = (&Packer, &Row)> {
        let mut rows = Vec::with_capacity(self.vantage_points);
        for (packer, ranks) in &self.parts {
            rows.extend(packer.rows(service).map(|row| {
                (
                    (ranks[row.vantage as usize], row.time, row.origin),
                    packer,
                    row,
                )
            }));
        }
        rows.sort_unstable_by_key(|row| row.0);
        rows.into_iter().map(|(_, packer, row)| (packer, row))
    }

    /// A service's observations, as [`super::Observations::settle`] leaves them.
    pub(crate) fn unpack(&self, service: IpAddr) -> Vec<Observation> {
        let mut observations =
            Vec::from_iter(self.rows(service).map(|(packer, row)| packer.unpack(row)));
        let repeats = super::observation::remove_repeats(&mut observations);
        self.repeats.fetch_add(repeats, Ordering::Relaxed);
        varying_parts::remove(&mut observations);
        observations
    }

    pub(crate) fn repeats(&self) -> usize {
        self.repeats.load(Ordering::Relaxed)
    }

    /// The identifiers of each of a service's observations, in the order of the vantage points.
    pub(crate) fn identifiers(&self, service: IpAddr) -> Vec<(&VantagePoint, &[Identifier])> {
        let rows = self.rows(service).map(|(packer, row)| {
            let identifiers = packer.results.get(row.dns).map(|dns| &dns.identifiers[..]);
            (
                &packer.vantages.values[row.vantage as usize].0,
                identifiers.unwrap_or_default(),
            )
        });
        rows.collect()
    }

    /// Of the services that are wanted. Repeats are counted until their service has been unpacked.
    pub(crate) fn extent(&self, is_wanted: impl Fn(&IpAddr) -> bool) -> Extent {
        let mut extent = Extent::default();
        for (packer, _) in &self.parts {
            let mut wanted = vec![false; packer.services.values.len()];
            for (service, &number) in &packer.services.numbers {
                wanted[number as usize] = is_wanted(service);
            }
            let mut took_part = vec![false; packer.vantages.values.len()];
            for row in packer
                .chunks
                .iter()
                .flatten()
                .filter(|row| wanted[row.service as usize])
            {
                took_part[row.vantage as usize] = true;
                extent.add(
                    row.time,
                    [row.dns != ABSENT, row.trace != ABSENT, row.ping.is_some()],
                );
            }
            let vantages = packer
                .vantages
                .values
                .iter()
                .zip(took_part)
                .filter(|(_, took_part)| *took_part);
            extent
                .vantage_points
                .extend(vantages.map(|(vantage, _)| vantage.0.clone()));
            extent.has_identifiers |= packer
                .results
                .values
                .iter()
                .any(|dns| !dns.identifiers.is_empty());
        }
        extent.observations -= self.repeats();
        extent
    }
}
