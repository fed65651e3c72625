//! What earlier runs showed to be normal for one service.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::discovery::content::{Edition, Part};
use crate::model::{Answer, DAY, Depth, Identifier, Serial, Time, VantagePoint};

/// What has not been seen for this many seconds is forgotten.
pub(crate) const MEMORY: u32 = 30 * DAY;

/// A zone that changes every minute would otherwise leave 43,000 serials in a month.
const MAX_VERSIONS: usize = 64;

/// Beside those of the last run, a node keeps this many identifiers and routers. Some servers invent a
/// name for every answer.
const MAX_EARLIER_NAMES: usize = 200;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct KnownService {
    pub(crate) time: Option<Time>,
    /// By a name that stays the same from run to run.
    pub(crate) nodes: BTreeMap<String, KnownNode>,
    pub(crate) visits: BTreeMap<VantagePoint, Visit>,
    /// The vantage points that got no answer while most others did.
    pub(crate) silent: BTreeSet<VantagePoint>,
    /// In this list and the next two, the oldest comes first.
    pub(crate) editions: Vec<KnownEdition>,
    /// A false server's serials are here too, so that one which nobody else takes up can be noticed.
    pub(crate) serials: Vec<KnownSerial>,
    pub(crate) answers: Vec<KnownAnswer>,
    /// By question.
    #[serde(default)]
    pub(crate) signatures: BTreeMap<String, KnownSignatures>,
    pub(crate) is_resolver: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct KnownNode {
    /// What reports call it, if that is not its name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) label: Option<String>,
    /// Its entry in the operator's list.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) entry: Option<String>,
    pub(crate) identifiers: BTreeMap<Identifier, Option<Time>>,
    /// Like the identifiers, each with the time when it was last seen.
    pub(crate) routers: BTreeMap<IpAddr, Option<Time>>,
    /// It gave no identifier, and its trace found no public router.
    pub(crate) is_hidden: bool,
    /// By zone.
    #[serde(default)]
    pub(crate) paces: BTreeMap<String, Pace>,
    pub(crate) time: Option<Time>,
}

/// Where a vantage point's queries went.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Visit {
    pub(crate) node: Option<String>,
    /// Whether the service was the first hop, if a trace told.
    pub(crate) is_adjacent: Option<bool>,
    /// How far its traces showed routers, if it traced.
    #[serde(default)]
    pub(crate) depth: Option<Depth>,
    pub(crate) is_distant: bool,
    pub(crate) time: Option<Time>,
}

/// What most vantage points saw of a record set.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct KnownEdition {
    pub(crate) zone: String,
    pub(crate) serial: Option<Serial>,
    pub(crate) part: Part,
    pub(crate) content: String,
    pub(crate) ns_ttl: Option<u32>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct KnownSerial {
    pub(crate) zone: String,
    pub(crate) serial: Serial,
    pub(crate) first_seen: Time,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct KnownAnswer {
    pub(crate) question: String,
    pub(crate) answer: String,
    pub(crate) has_data: bool,
    /// The serial that it is known to belong to.
    #[serde(default)]
    pub(crate) serial: Option<Serial>,
    /// No node gave another answer that might have been honest.
    #[serde(default)]
    pub(crate) is_uniform: bool,
}

impl KnownAnswer {
    /// Whether it is data or a referral. Only records are written in quotes.
    pub(crate) fn has_records(&self) -> bool {
        self.answer.starts_with('"')
    }
}

/// How a node's serial has moved.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Pace {
    pub(crate) serial: Serial,
    /// The end of the run in which the node first had it.
    pub(crate) since: Time,
    /// Others had a higher one then.
    pub(crate) was_behind: bool,
    /// That was so before its last step too, as with a server that signs the zone by itself.
    pub(crate) counts_alone: bool,
}

/// The signatures of one of the apex's record sets, and when they were renewed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct KnownSignatures {
    pub(crate) inception: Time,
    pub(crate) expiration: Time,
    /// The percentage of their lifetime that the last few had left when they were replaced.
    pub(crate) left_at_renewals: Vec<u8>,
}

impl KnownService {
    pub(crate) fn edition(&self, (zone, serial, part): Edition<'_>) -> Option<&KnownEdition> {
        let mut newest_first = self.editions.iter().rev();
        newest_first
            .find(|known| known.serial == Some(serial) && known.part == part && known.zone == zone)
    }

    pub(crate) fn has_content(&self, content: &str) -> bool {
        self.editions.iter().any(|known| known.content == content)
    }

    /// The newest first.
    pub(crate) fn answers_to(&self, question: &str) -> impl Iterator<Item = &KnownAnswer> {
        let newest_first = self.answers.iter().rev();
        newest_first.filter(move |known| known.question == question)
    }

    pub(crate) fn has_answer(&self, answer: &Answer) -> bool {
        let shown = answer.to_string();
        self.answers_to(&answer.question)
            .any(|known| known.answer == shown)
    }

    pub(crate) fn first_seen(&self, zone: &str, serial: Serial) -> Option<Time> {
        let known = self
            .serials
            .iter()
            .find(|known| known.serial == serial && known.zone == zone);
        known.map(|known| known.first_seen)
    }

    /// Brings forward what a wrong clock has dated after `now`, since it would never grow old.
    pub(crate) fn date_no_later_than(&mut self, now: Time) {
        let mut times: Vec<&mut Time> = self.time.iter_mut().collect();
        for node in self.nodes.values_mut() {
            times.extend(&mut node.time);
            times.extend(node.identifiers.values_mut().flatten());
            times.extend(node.routers.values_mut().flatten());
            times.extend(node.paces.values_mut().map(|pace| &mut pace.since));
        }
        times.extend(self.visits.values_mut().flat_map(|visit| &mut visit.time));
        times.extend(self.serials.iter_mut().map(|known| &mut known.first_seen));
        for time in times {
            *time = now.min(*time);
        }
    }

    /// Adds what a newer run taught, and forgets what was last seen before `oldest`.
    pub(crate) fn absorb(&mut self, lesson: Self, oldest: Time) {
        self.time = self.time.max(lesson.time);
        let is_recent = |time: Option<Time>| time.is_none_or(|time| time >= oldest);
        for (name, seen) in lesson.nodes {
            let node = self.nodes.entry(name).or_default();
            add_names(&mut node.identifiers, seen.identifiers, oldest);
            add_names(&mut node.routers, seen.routers, oldest);
            node.paces.extend(seen.paces);
            node.label = seen.label;
            node.entry = seen.entry.or(node.entry.take());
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
        self.signatures.extend(lesson.signatures);
        // One entry for each answer is enough, unless it shows that a serial has had two answers.
        let all = self.answers.clone();
        self.answers.retain(|old| {
            let is_same = |other: &KnownAnswer| {
                (&other.question, &other.answer) == (&old.question, &old.answer)
            };
            let shares_serial = |other: &KnownAnswer| {
                !is_same(other)
                    && other.question == old.question
                    && other.serial.is_some()
                    && other.serial == old.serial
            };
            !lesson.answers.iter().any(is_same) || all.iter().any(shares_serial)
        });
        keep_latest(&mut self.answers, lesson.answers);
    }
}

fn add_names<T: Ord>(
    known: &mut BTreeMap<T, Option<Time>>,
    seen: BTreeMap<T, Option<Time>>,
    oldest: Time,
) {
    let mut earlier: Vec<_> = std::mem::replace(known, seen).into_iter().collect();
    earlier
        .retain(|(name, time)| !known.contains_key(name) && time.is_none_or(|time| time >= oldest));
    earlier.sort_by_key(|&(_, time)| std::cmp::Reverse(time));
    known.extend(earlier.into_iter().take(MAX_EARLIER_NAMES));
}

fn keep_latest<T: PartialEq>(known: &mut Vec<T>, latest: Vec<T>) {
    known.retain(|item| !latest.contains(item));
    known.drain(..known.len().saturating_sub(MAX_VERSIONS));
    known.extend(latest);
}
