//! Downloads results, a line each and otherwise as Atlas sent them.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::io::BufReader;
use std::ops::Range;
use std::str::FromStr;

use anyhow::Context;
use reqwest::Method;
use serde_json::value::RawValue;

use super::client::{Client, Fault};
use crate::io::json_stream::{Item, JsonStream};
use crate::model::Time;

/// A built-in measurement's id is a base plus the offset of its letter, from A to M.
const LETTER_OFFSETS: [u64; 13] = [9, 10, 11, 12, 13, 4, 14, 15, 5, 16, 1, 8, 6];
const HOSTNAME_BIND_BASE: u64 = 10_300;
const TRACEROUTE_BASE: u64 = 5000;
const IPV6_STEP: u64 = 1000;

/// A cut-off download starts again, so none is for more than this many seconds of results.
const CHUNK: u32 = 6 * 3600;

/// The most that a page of probes holds.
const PROBES_PER_REQUEST: usize = 500;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Source {
    Measurement(u64),
    /// From 0 for A.
    RootLetter(usize),
    /// The name of a run that `atlas start` made.
    Run(String),
}

impl FromStr for Source {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.to_ascii_lowercase().as_bytes() {
            [letter @ b'a'..=b'm'] => Ok(Self::RootLetter(usize::from(letter - b'a'))),
            [_, _, ..] if text.starts_with("run-") => Ok(Self::Run(text.to_owned())),
            _ => text.parse().map(Self::Measurement).map_err(|_| {
                "expected a measurement id, a root letter from a to m, or a run's name".to_owned()
            }),
        }
    }
}

impl Source {
    /// A letter's hostname.bind and traceroute measurements.
    pub(crate) fn built_in(letter: usize, ipv6: bool) -> [u64; 2] {
        [HOSTNAME_BIND_BASE, TRACEROUTE_BASE]
            .map(|base| base + LETTER_OFFSETS[letter] + if ipv6 { IPV6_STEP } else { 0 })
    }
}

/// Takes a line, and returns false once nobody reads any more.
pub(crate) type Output<'a> = dyn FnMut(&[u8]) -> anyhow::Result<bool> + 'a;

pub(crate) struct Fetcher<'a> {
    client: &'a Client,
    output: &'a mut Output<'a>,
    probes: BTreeSet<u64>,
    open: bool,
    pub(crate) results: usize,
    pub(crate) damaged: usize,
}

impl<'a> Fetcher<'a> {
    pub(crate) fn new(client: &'a Client, output: &'a mut Output<'a>) -> Self {
        Self {
            client,
            output,
            probes: BTreeSet::new(),
            open: true,
            results: 0,
            damaged: 0,
        }
    }

    /// The results in a range of seconds. Without one: all of a one-off, or the latest of a periodic one.
    pub(crate) fn measurement(&mut self, id: u64, range: Option<Range<u32>>) -> anyhow::Result<()> {
        let result = match range {
            Some(range) => range.clone().step_by(CHUNK as usize).try_for_each(|start| {
                let end = start.saturating_add(CHUNK).min(range.end);
                // Whether Atlas includes the ends is not documented, so it is asked for more than is kept.
                let query = format!(
                    "results/?format=txt&start={}&stop={end}",
                    start.saturating_sub(1)
                );
                self.download(id, &query, Some(start..end))
            }),
            None => self.is_periodic(id).and_then(|periodic| {
                self.download(
                    id,
                    if periodic {
                        "latest/?format=txt"
                    } else {
                        "results/?format=txt"
                    },
                    None,
                )
            }),
        };
        result.with_context(|| format!("measurement {id}"))
    }

    /// All that a measurement has so far. A new one may not be known to the results call yet.
    pub(super) fn all_of(&mut self, id: u64) -> anyhow::Result<()> {
        match self.download(id, "results/?format=txt", None) {
            Err(fault) if fault.is_not_found() => Ok(()),
            result => result.with_context(|| format!("measurement {id}")),
        }
    }

    /// The distinct probes that have reported.
    pub(super) fn probe_count(&self) -> usize {
        self.probes.len()
    }

    /// The ids of the built-in measurements are partly inferred, so their descriptions are checked too.
    fn is_periodic(&self, id: u64) -> Result<bool, Fault> {
        let built_in = (0..LETTER_OFFSETS.len())
            .flat_map(|letter| [false, true].map(|ipv6| Source::built_in(letter, ipv6)))
            .find(|ids| ids.contains(&id));
        let about = match self.client.get(&format!("measurements/{id}/")) {
            Err(fault) if fault.is_not_found() => serde_json::Value::Null,
            result => result?,
        };
        if let Some([identity, _]) = built_in {
            let (key, expected) = if id == identity {
                ("query_argument", "hostname.bind")
            } else {
                ("type", "traceroute")
            };
            if let Some(found) = about[key]
                .as_str()
                .filter(|found| !found.starts_with(expected))
            {
                (self.client.tell)(&format!(
                    "warning: measurement {id} should be {expected}, but Atlas says {found:?}"
                ));
            }
        }
        Ok(built_in.is_some() || about["is_oneoff"] == false)
    }

    fn download(&mut self, id: u64, query: &str, range: Option<Range<u32>>) -> Result<(), Fault> {
        // What an earlier try delivered is not written again.
        let (mut written, hasher) = (HashSet::new(), RandomState::new());
        let (client, damaged_before) = (self.client, self.damaged);
        client.retry(|| {
            self.damaged = damaged_before;
            if !self.open {
                return Ok(());
            }
            let response =
                client.send(&Method::GET, &format!("measurements/{id}/{query}"), None)?;
            let mut stream = JsonStream::new(BufReader::new(response));
            while let Some((_, item)) = stream
                .next()
                .map_err(|refusal| Fault::Local(anyhow::anyhow!(refusal.cause)))?
            {
                let Item::Object(object) = item else {
                    self.damaged += 1;
                    continue;
                };
                for (probe, time, result) in results_in(object, &mut self.damaged) {
                    let wanted = range
                        .as_ref()
                        .zip(time)
                        .is_none_or(|(range, time)| range.contains(&time.0));
                    if wanted && self.open && written.insert(hasher.hash_one(result)) {
                        self.probes.insert(probe);
                        self.results += 1;
                        self.write(result).map_err(Fault::Local)?;
                    }
                }
                if !self.open {
                    return Ok(());
                }
            }
            match (
                stream.was_cut_off(),
                written.is_empty() && self.damaged > damaged_before,
            ) {
                (true, _) => Err(Fault::Unknown("the download was cut off".to_owned())),
                (_, true) => Err(Fault::Unknown(
                    "Atlas sent something other than results".to_owned(),
                )),
                _ => Ok(()),
            }
        })
    }

    /// A line break in JSON is never inside a string, so taking it out changes nothing.
    fn write(&mut self, object: &[u8]) -> anyhow::Result<()> {
        let line: Vec<u8> = object
            .iter()
            .copied()
            .filter(|byte| !matches!(byte, b'\n' | b'\r'))
            .chain([b'\n'])
            .collect();
        self.open = (self.output)(&line)?;
        Ok(())
    }

    /// Adds a line with the position of each probe that has reported.
    pub(crate) fn positions(&mut self) -> anyhow::Result<()> {
        let ids: Vec<String> = self.probes.iter().map(u64::to_string).collect();
        for batch in ids.chunks(PROBES_PER_REQUEST) {
            if !self.open {
                break;
            }
            let query = format!(
                "probes/?page_size={PROBES_PER_REQUEST}&fields=id,geometry,country_code,asn_v4,asn_v6&id__in={}",
                batch.join(",")
            );
            for probe in self.client.list(&query).context("the probes' positions")? {
                self.write(probe.to_string().as_bytes())?;
            }
        }
        Ok(())
    }
}

/// A result with its probe and time; or those of `latest`, which may come in lists keyed by probe.
fn results_in<'a>(object: &'a [u8], damaged: &mut usize) -> Vec<(u64, Option<Time>, &'a [u8])> {
    let keys: Option<BTreeMap<String, &RawValue>> = serde_json::from_slice(object).ok();
    let number = |key: &str| {
        keys.as_ref()?
            .get(key)?
            .get()
            .trim_matches('"')
            .parse::<f64>()
            .ok()
    };
    if let Some(probe) = number("prb_id") {
        return vec![(
            probe as u64,
            number("timestamp").and_then(Time::from_seconds),
            object,
        )];
    }
    let lists = keys.as_ref().and_then(|keys| {
        keys.values()
            .map(|list| serde_json::from_str::<Vec<&RawValue>>(list.get()).ok())
            .collect::<Option<Vec<_>>>()
    });
    *damaged += usize::from(lists.is_none());
    lists
        .into_iter()
        .flatten()
        .flatten()
        .flat_map(|result| results_in(result.get().as_bytes(), damaged))
        .collect()
}
