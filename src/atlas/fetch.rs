//! Downloads results, a line each and otherwise as Atlas sent them.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::io::BufReader;
use std::ops::Range;

use anyhow::Context;
use reqwest::Method;
use serde_json::Value;
use serde_json::value::RawValue;
use tracing::{debug, info, warn};

use super::client::{ApiError, Client};
use super::measurement::{Lifetime, details};
use super::replies::Details;
use super::source::BuiltIn;
use crate::io::clock::now;
use crate::io::json_stream::{Item, JsonStream};
use crate::model::{Time, plural};

/// The longest period that one request covers. It is limited because a download that is cut off
/// must start again.
const SECONDS_PER_REQUEST: u32 = 6 * 3600;

/// The seconds between the built-in traces, which is assumed where Atlas gives no interval.
const USUAL_INTERVAL: u32 = 1800;

/// Probes report within minutes, and Atlas caches its list of the latest results for five.
const REPORTING_DELAY: u32 = 900;

/// A longer list of ids makes a URL that the API refuses.
const PROBES_PER_REQUEST: usize = 400;

const PROBE_FIELDS: &str = "id,geometry,country_code,asn_v4,asn_v6,tags";

/// Takes a line, and returns false once nobody reads any more.
pub(super) type Output<'a> = dyn FnMut(&[u8]) -> anyhow::Result<bool> + 'a;

pub(super) struct Fetcher<'a> {
    client: &'a Client,
    output: &'a mut Output<'a>,
    probes: BTreeSet<u64>,
    /// It turns false once the output is a pipe whose reader has gone.
    has_reader: bool,
    pub(super) results: usize,
    pub(super) damaged: usize,
}

impl<'a> Fetcher<'a> {
    pub(super) fn new(client: &'a Client, output: &'a mut Output<'a>) -> Self {
        Self {
            client,
            output,
            probes: BTreeSet::new(),
            has_reader: true,
            results: 0,
            damaged: 0,
        }
    }

    /// Fetches the results in a range of Unix seconds. Without a range, it fetches all results of a
    /// one-off measurement, or the last round of a periodic one.
    pub(super) fn measurement(&mut self, id: u64, range: Option<Range<u32>>) -> anyhow::Result<()> {
        let details = details(self.client, id)?;
        let built_in = BuiltIn::with_id(id);
        if let Some(kind) = built_in {
            warn_if_other_kind(id, kind, &details);
        }
        let result = match range {
            Some(range) => self.range(
                id,
                Lifetime::of(&details).clamp(range),
                &mut Self::write_result,
            ),
            None if built_in.is_some() || details.is_oneoff == Some(false) => {
                self.last_round(id, &details)
            }
            None => self.download(id, "results/?format=txt", None, &mut Self::write_result),
        };
        result.with_context(|| format!("measurement {id}"))
    }

    fn range(
        &mut self,
        id: u64,
        range: Range<u32>,
        take: &mut Taker<'_, 'a>,
    ) -> Result<(), ApiError> {
        for start in range.clone().step_by(SECONDS_PER_REQUEST as usize) {
            let end = start.saturating_add(SECONDS_PER_REQUEST).min(range.end);
            // Atlas does not document whether it includes the ends of a range, so we ask for more and
            // filter the results.
            let query = format!(
                "results/?format=txt&start={}&stop={end}",
                start.saturating_sub(1)
            );
            self.download(id, &query, Some(start..end), take)?;
        }
        Ok(())
    }

    /// Each probe's latest result, unless it is old. Atlas's own `latest` reaches back a week, so it has
    /// probes that left days ago, and nothing of a measurement that ended before.
    fn last_round(&mut self, id: u64, details: &Details) -> Result<(), ApiError> {
        let freshness = details
            .interval
            .unwrap_or(USUAL_INTERVAL)
            .saturating_mul(2)
            .saturating_add(REPORTING_DELAY);
        let lifetime = Lifetime::of(details);
        let mut latest: BTreeMap<u64, (Option<Time>, Vec<u8>)> = BTreeMap::new();
        let keep = &mut |_: &mut Self, result: ProbeResult<'_>| {
            if latest
                .get(&result.probe)
                .is_none_or(|(time, _)| *time < result.time)
            {
                latest.insert(result.probe, (result.time, result.json.to_vec()));
            }
            Ok(())
        };
        match lifetime.end {
            Some(end) => self.range(
                id,
                lifetime.clamp(end.saturating_sub(freshness)..u32::MAX),
                keep,
            )?,
            None => self.download(id, "latest/?format=txt", None, keep)?,
        }
        let newest = latest
            .values()
            .filter_map(|(time, _)| *time)
            .max()
            .map_or(0, |time| time.0)
            .min(now());
        if !latest.is_empty() && now() - newest > freshness {
            warn!(
                "the newest result of measurement {id} is from {}, so this shows that time",
                Time(newest)
            );
        }
        let all = latest.len();
        latest.retain(|_, (time, _)| {
            time.is_some_and(|time| time.0.saturating_add(freshness) >= newest)
        });
        if latest.len() < all {
            info!(
                "measurement {id}: left out the old results of {}",
                plural(all - latest.len(), "probe")
            );
        }
        latest.iter().try_for_each(|(&probe, (time, json))| {
            self.write_result(ProbeResult {
                probe,
                time: *time,
                json,
            })
        })
    }

    fn write_result(&mut self, result: ProbeResult<'_>) -> Result<(), ApiError> {
        self.probes.insert(result.probe);
        self.results += 1;
        self.write(result.json).map_err(ApiError::Fatal)
    }

    /// Fetches all that a measurement has so far. A 404 is no error, because Atlas may not know a
    /// new measurement yet.
    pub(super) fn all_results(&mut self, id: u64) -> anyhow::Result<()> {
        match self.download(id, "results/?format=txt", None, &mut Self::write_result) {
            Err(error) if error.is_not_found() => Ok(()),
            result => result.with_context(|| format!("measurement {id}")),
        }
    }

    /// The distinct probes that have reported.
    pub(super) fn probe_count(&self) -> usize {
        self.probes.len()
    }

    fn download(
        &mut self,
        id: u64,
        query: &str,
        range: Option<Range<u32>>,
        take: &mut Taker<'_, 'a>,
    ) -> Result<(), ApiError> {
        // What an earlier try delivered is not written again.
        let mut written = HashSet::new();
        let hasher = RandomState::new();
        let client = self.client;
        let damaged_before = self.damaged;
        client.retry(|| {
            self.damaged = damaged_before;
            if !self.has_reader {
                return Ok(());
            }
            let response =
                client.send(&Method::GET, &format!("measurements/{id}/{query}"), None)?;
            let mut stream = JsonStream::new(BufReader::new(response));
            while let Some((_, item)) = stream
                .next()
                .map_err(|refusal| ApiError::Fatal(anyhow::anyhow!(refusal.cause)))?
            {
                let Item::Object(object) = item else {
                    self.damaged += 1;
                    continue;
                };
                for ProbeResult { probe, time, json } in results_in(object, &mut self.damaged) {
                    let wanted = range
                        .as_ref()
                        .zip(time)
                        .is_none_or(|(range, time)| range.contains(&time.0));
                    if wanted && self.has_reader && written.insert(hasher.hash_one(json)) {
                        take(self, ProbeResult { probe, time, json })?;
                    }
                }
                if !self.has_reader {
                    return Ok(());
                }
            }
            if stream.was_cut_off() {
                return Err(ApiError::Unknown("the download was cut off".to_owned()));
            }
            if written.is_empty() && self.damaged > damaged_before {
                let cause = "Atlas sent something other than results";
                return Err(ApiError::Unknown(cause.to_owned()));
            }
            debug!("measurement {id}: {}", plural(written.len(), "result"));
            Ok(())
        })
    }

    /// Writes an object as one line. JSON has no raw line break inside a string, so removing them
    /// changes no value.
    fn write(&mut self, object: &[u8]) -> anyhow::Result<()> {
        let line: Vec<u8> = object
            .iter()
            .copied()
            .filter(|byte| !matches!(byte, b'\n' | b'\r'))
            .chain([b'\n'])
            .collect();
        self.has_reader = (self.output)(&line)?;
        Ok(())
    }

    /// Adds a line with the position of each probe that has reported.
    pub(super) fn positions(&mut self) -> anyhow::Result<()> {
        let ids: Vec<String> = self.probes.iter().map(u64::to_string).collect();
        for batch in ids.chunks(PROBES_PER_REQUEST) {
            if !self.has_reader {
                break;
            }
            let query = format!(
                "probes/?page_size={PROBES_PER_REQUEST}&fields={PROBE_FIELDS}&id__in={}",
                batch.join(",")
            );
            let probes = match self.client.list::<Value>(&query) {
                Ok(probes) => probes,
                Err(error) => {
                    warn!(
                        "the probes' positions are missing, but `--vantage` can add them from Atlas's archive: {error}"
                    );
                    break;
                }
            };
            for probe in probes {
                self.write(probe.to_string().as_bytes())?;
            }
        }
        Ok(())
    }
}

/// The ids of the built-in measurements are partly inferred, so Atlas's own description is checked.
fn warn_if_other_kind(id: u64, kind: BuiltIn, details: &Details) {
    let (found, expected) = match kind {
        BuiltIn::HostnameBind => (&details.query_argument, "hostname.bind"),
        BuiltIn::Soa => (&details.query_type, "SOA"),
        BuiltIn::Traceroute => (&details.kind, "traceroute"),
    };
    if let Some(found) = found.as_ref().filter(|found| !found.starts_with(expected)) {
        warn!("measurement {id} should be {expected}, but Atlas says {found:?}");
    }
}

/// What is done with each result of a download.
type Taker<'t, 'a> = dyn FnMut(&mut Fetcher<'a>, ProbeResult<'_>) -> Result<(), ApiError> + 't;

/// One result, as Atlas sent it.
struct ProbeResult<'a> {
    probe: u64,
    time: Option<Time>,
    json: &'a [u8],
}

/// The results in a JSON object. It is usually one result, but the `latest` call may send an object
/// that holds a list of results for each probe.
fn results_in<'a>(object: &'a [u8], damaged: &mut usize) -> Vec<ProbeResult<'a>> {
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
        let time = number("timestamp").and_then(Time::from_seconds);
        return vec![ProbeResult {
            probe: probe as u64,
            time,
            json: object,
        }];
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
