//! Observations as tests of a service level: whether a query got a right answer at once, and how soon.
//!
//! A month has millions of them, so each is cut down to a few numbers while it is read.

use std::collections::BTreeMap;
use std::hash::Hash;
use std::net::IpAddr;
use std::sync::Arc;

use foldhash::HashMap;

use super::{
    Dns, DnsOutcome, Identifier, Observation, Rtt, Serial, Time, Transport, VantagePoint,
    ZoneFailure,
};

/// What the replies of a test were worth.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Replies {
    /// There were none, or they were answers to the question.
    Right,
    /// They were to a question for the identifier, which a server that serves its zones well may refuse.
    IdentifierOnly,
    /// An error, a referral, an answer without authority, or data that is forged or does not validate.
    Wrong,
}

/// The queries of one observation that went over one protocol. Tests sort by time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Test {
    pub(crate) time: Time,
    pub(crate) protocol: Transport,
    /// Tells apart tests that are otherwise equal.
    pub(crate) origin: u16,
    pub(crate) queries: u8,
    /// The queries whose first attempt got a reply.
    pub(crate) replied: u8,
    pub(crate) replies: Replies,
    /// The median.
    pub(crate) rtt: Option<Rtt>,
    /// The RTT is that of a TCP connection which was open already.
    pub(crate) lacks_handshake: bool,
    /// Read the two with [`Self::serial`]. Apart, they take less room than an option.
    pub(crate) has_serial: bool,
    pub(crate) serial: Serial,
    /// Numbers from [`TestLog`]'s tables. Zero stands for none.
    pub(crate) zone: u16,
    pub(crate) identifier: u32,
}

impl Test {
    pub(crate) fn serial(&self) -> Option<Serial> {
        self.has_serial.then_some(self.serial)
    }
}

/// Numbers values from one.
pub(crate) struct Numbered<T> {
    values: Vec<T>,
    numbers: HashMap<T, usize>,
}

impl<T> Default for Numbered<T> {
    fn default() -> Self {
        Self {
            values: Vec::new(),
            numbers: HashMap::default(),
        }
    }
}

impl<T: Hash + Eq + Clone> Numbered<T> {
    fn add(&mut self, value: &T) -> usize {
        self.number(value).unwrap_or_else(|| {
            self.values.push(value.clone());
            self.numbers.insert(value.clone(), self.values.len());
            self.values.len()
        })
    }

    pub(crate) fn number<Q: Hash + Eq + ?Sized>(&self, value: &Q) -> Option<usize>
    where
        T: std::borrow::Borrow<Q>,
    {
        self.numbers.get(value).copied()
    }

    /// In the order of their numbers.
    pub(crate) fn values(&self) -> &[T] {
        &self.values
    }

    pub(crate) fn get(&self, number: usize) -> Option<&T> {
        self.values.get(number.checked_sub(1)?)
    }

    /// Takes in the values of another table, and returns the new number for each of its own.
    pub(crate) fn merge(&mut self, values: &[T]) -> Vec<usize> {
        let renumbered = values.iter().map(|value| self.add(value));
        [0].into_iter().chain(renumbered).collect()
    }
}

/// The observations that are no tests, by the reason.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize)]
pub(crate) struct NoTests {
    pub(crate) without_time: usize,
    /// Traces, pings, and queries that never left the vantage point.
    pub(crate) without_query: usize,
    pub(crate) repeats: usize,
}

#[derive(Default)]
pub(crate) struct TestLog {
    /// After [`Self::sort`], each list is sorted.
    pub(crate) tests: BTreeMap<IpAddr, HashMap<VantagePoint, Vec<Test>>>,
    pub(crate) zones: Numbered<Arc<str>>,
    pub(crate) identifiers: Numbered<Identifier>,
    pub(crate) no_tests: NoTests,
}

fn judge(observation: &Observation, dns: &Dns) -> Replies {
    let is_wrong = |dns: &Dns| {
        let failure = dns
            .answers
            .as_ref()
            .and_then(|answers| answers.failure.as_ref());
        let lacks_authority = dns
            .zone
            .as_ref()
            .is_some_and(|zone| zone.soa.is_some() && !zone.authoritative);
        lacks_authority || failure.is_some_and(|(_, failure)| *failure != ZoneFailure::NoReply)
    };
    if observation.replies().any(is_wrong) {
        Replies::Wrong
    } else if observation
        .zones()
        .any(|zone| zone.authoritative || zone.serial.is_some())
    {
        Replies::Right
    } else if dns.outcome == DnsOutcome::Answered {
        Replies::IdentifierOnly
    } else if dns.header.is_some_and(|header| !header.rcode.is_answer()) {
        Replies::Wrong
    } else {
        Replies::Right
    }
}

impl TestLog {
    /// With `has_bad_data`, its replies count as wrong however right they look.
    pub(crate) fn push(&mut self, service: IpAddr, observation: &Observation, has_bad_data: bool) {
        self.push_as(
            service,
            observation,
            has_bad_data,
            observation.identifiers().first(),
        );
    }

    /// The same, with another identifier in place of its own.
    pub(crate) fn push_as(
        &mut self,
        service: IpAddr,
        observation: &Observation,
        has_bad_data: bool,
        identifier: Option<&Identifier>,
    ) {
        let Some(dns) = observation
            .dns
            .as_ref()
            .filter(|dns| dns.outcome != DnsOutcome::NotSent)
        else {
            self.no_tests.without_query += 1;
            return;
        };
        let Some(time) = observation.time else {
            self.no_tests.without_time += 1;
            return;
        };
        let replies = if has_bad_data {
            Replies::Wrong
        } else {
            judge(observation, dns)
        };
        let zone = observation.zone_names().next().map_or(0, |zone| {
            self.zones
                .number(zone)
                .unwrap_or_else(|| self.zones.add(&zone.into()))
        });
        let identifier = identifier.map_or(0, |name| self.identifiers.add(name));
        let serials = observation.zones().filter_map(|zone| zone.serial);
        let serial = serials.reduce(|lowest, other| other.older(lowest));
        let of_service = self.tests.entry(service.to_canonical()).or_default();
        let tests = of_service
            .entry(observation.vantage_point.clone())
            .or_default();
        let delivery = dns.delivery();
        for (protocol, attempts) in [
            (Transport::Udp, delivery.udp),
            (Transport::Tcp, delivery.tcp),
        ] {
            let with_handshake = dns.over_tcp.filter(|_| protocol == Transport::Tcp);
            tests.extend((attempts.queries > 0).then(|| Test {
                time,
                protocol,
                origin: observation.origin as u16,
                queries: attempts.queries,
                replied: attempts.answered_at_once,
                replies,
                rtt: with_handshake.or(attempts.rtt),
                lacks_handshake: protocol == Transport::Tcp
                    && with_handshake.is_none()
                    && attempts.rtt.is_some(),
                has_serial: serial.is_some(),
                serial: serial.unwrap_or(Serial(0)),
                zone: zone.try_into().unwrap_or(0),
                identifier: identifier as u32,
            }));
        }
    }

    pub(crate) fn append(&mut self, other: Self) {
        let (zones, identifiers) = (
            self.zones.merge(&other.zones.values),
            self.identifiers.merge(&other.identifiers.values),
        );
        for (service, by_point) in other.tests {
            for (point, tests) in by_point {
                let renumber = |test: Test| Test {
                    zone: zones[usize::from(test.zone)].try_into().unwrap_or(0),
                    identifier: identifiers[test.identifier as usize] as u32,
                    ..test
                };
                let own = self
                    .tests
                    .entry(service)
                    .or_default()
                    .entry(point)
                    .or_default();
                own.reserve_exact(tests.len());
                own.extend(tests.into_iter().map(renumber));
            }
        }
        self.no_tests.without_time += other.no_tests.without_time;
        self.no_tests.without_query += other.no_tests.without_query;
    }

    /// Sorts the tests, and removes those that overlapping files gave twice.
    pub(crate) fn settle(&mut self) {
        self.sort();
        for tests in self.tests.values_mut().flat_map(HashMap::values_mut) {
            let before = tests.len();
            tests.dedup();
            self.no_tests.repeats += before - tests.len();
        }
    }

    pub(crate) fn sort(&mut self) {
        for tests in self.tests.values_mut().flat_map(HashMap::values_mut) {
            // The tables' numbers depend on the order of the input, so they must not decide this one.
            tests.sort_unstable_by(|a, b| {
                let names = |test: &Test| {
                    (
                        self.zones.get(test.zone.into()),
                        self.identifiers.get(test.identifier as usize),
                    )
                };
                let unnumbered = |test: &Test| Test {
                    zone: 0,
                    identifier: 0,
                    ..*test
                };
                unnumbered(a)
                    .cmp(&unnumbered(b))
                    .then_with(|| names(a).cmp(&names(b)))
            });
        }
    }

    /// The first and the last time of any test.
    pub(crate) fn span(&self) -> Option<(Time, Time)> {
        let all = self.tests.values().flat_map(HashMap::values);
        let ends = all.flat_map(|tests| tests.first().into_iter().chain(tests.last()));
        ends.map(|test| test.time).fold(None, Time::widen)
    }
}
