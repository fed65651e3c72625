//! What earlier runs showed to be normal. `--baseline` makes it from one run, and `monitor` keeps it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::discovery::content::{Edition, Part};
use crate::model::{Identifier, Serial, Time, VantagePoint};

/// What has not been seen for this many seconds is forgotten.
const MEMORY: u32 = 30 * 86_400;

/// A zone that changes every minute would otherwise leave 43,000 serials in a month.
const MAX_VERSIONS: usize = 64;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Reference {
    pub(crate) services: BTreeMap<IpAddr, KnownService>,
    /// By the id of a finding.
    pub(crate) accepted: BTreeMap<String, Acceptance>,
}

/// Someone has said that a finding is normal.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Acceptance {
    pub(crate) note: Option<String>,
    /// Nothing is learned from what is accepted only for a time.
    pub(crate) until: Option<Time>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct KnownService {
    pub(super) time: Option<Time>,
    /// By a name that stays the same from run to run.
    pub(super) nodes: BTreeMap<String, KnownNode>,
    pub(super) visits: BTreeMap<VantagePoint, Visit>,
    /// The vantage points that got no answer while most others did.
    pub(super) silent: BTreeSet<VantagePoint>,
    /// In this list and the next two, the oldest comes first.
    pub(super) editions: Vec<KnownEdition>,
    /// A false server's serials are here too, so that one which nobody else takes up can be noticed.
    pub(super) serials: Vec<KnownSerial>,
    pub(super) answers: Vec<KnownAnswer>,
    pub(super) is_resolver: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct KnownNode {
    pub(super) identifiers: BTreeMap<Identifier, Option<Time>>,
    /// Like the identifiers, each with the time when it was last seen.
    pub(super) routers: BTreeMap<IpAddr, Option<Time>>,
    /// It gave no identifier, and its trace found no public router.
    pub(super) is_hidden: bool,
    pub(super) time: Option<Time>,
}

/// Where a vantage point's queries went.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Visit {
    pub(super) node: Option<String>,
    /// Whether the service was the first hop, if a trace told.
    pub(super) is_adjacent: Option<bool>,
    pub(super) is_distant: bool,
    pub(super) time: Option<Time>,
}

/// What most vantage points saw of a record set.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct KnownEdition {
    pub(super) zone: String,
    pub(super) serial: Option<Serial>,
    pub(super) part: Part,
    pub(super) content: String,
    pub(super) ns_ttl: Option<u32>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct KnownSerial {
    pub(super) zone: String,
    pub(super) serial: Serial,
    pub(super) first_seen: Time,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct KnownAnswer {
    pub(super) question: String,
    pub(super) answer: String,
    pub(super) has_data: bool,
}

impl Reference {
    /// Adds what a newer run taught, and forgets what is old.
    pub(crate) fn absorb(&mut self, lessons: Self) {
        for (address, lesson) in lessons.services {
            self.services.entry(address).or_default().absorb(lesson);
        }
        let times = self.services.values().filter_map(|service| service.time);
        if let Some(newest) = times.max() {
            self.services.retain(|_, service| {
                service
                    .time
                    .is_none_or(|time| newest.seconds_from(time) <= MEMORY)
            });
        }
    }
}

impl KnownService {
    pub(super) fn edition(&self, (zone, serial, part): Edition<'_>) -> Option<&KnownEdition> {
        let mut newest_first = self.editions.iter().rev();
        newest_first
            .find(|known| known.serial == Some(serial) && known.part == part && known.zone == zone)
    }

    pub(super) fn has_content(&self, content: &str) -> bool {
        self.editions.iter().any(|known| known.content == content)
    }

    pub(super) fn first_seen(&self, zone: &str, serial: Serial) -> Option<Time> {
        let known = self
            .serials
            .iter()
            .find(|known| known.serial == serial && known.zone == zone);
        known.map(|known| known.first_seen)
    }

    fn absorb(&mut self, lesson: Self) {
        self.time = self.time.max(lesson.time);
        let now = self.time;
        let is_recent = |time: Option<Time>| {
            now.zip(time)
                .is_none_or(|(now, time)| now.seconds_from(time) <= MEMORY)
        };
        for (name, seen) in lesson.nodes {
            let node = self.nodes.entry(name).or_default();
            node.identifiers.extend(seen.identifiers);
            node.identifiers.retain(|_, time| is_recent(*time));
            node.routers.extend(seen.routers);
            node.routers.retain(|_, time| is_recent(*time));
            node.is_hidden = seen.is_hidden;
            node.time = seen.time;
        }
        self.nodes.retain(|_, node| is_recent(node.time));
        if !lesson.visits.is_empty() {
            self.is_resolver = lesson.is_resolver;
            self.silent = lesson.silent;
        }
        self.visits.extend(lesson.visits);
        self.visits.retain(|_, visit| is_recent(visit.time));
        for serial in lesson.serials {
            if self.first_seen(&serial.zone, serial.serial).is_none() {
                self.serials.push(serial);
            }
        }
        self.serials
            .drain(..self.serials.len().saturating_sub(MAX_VERSIONS));
        keep_latest(&mut self.editions, lesson.editions);
        keep_latest(&mut self.answers, lesson.answers);
    }
}

fn keep_latest<T: PartialEq>(known: &mut Vec<T>, latest: Vec<T>) {
    known.retain(|item| !latest.contains(item));
    known.drain(..known.len().saturating_sub(MAX_VERSIONS));
    known.extend(latest);
}
