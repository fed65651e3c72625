//! Where a watch's runs come from.
//!
//! A source offers inputs by name: a folder its files, and the others the period that is due. The
//! history knows which names were taken, so a restart neither skips nor repeats one.

use std::ops::Range;
use std::path::{self, Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, ensure};

use super::measuring::{self, Fleet, Globalping};
use super::targets::Targets;
use crate::atlas::{self, Client, DEFAULT_API, Downloader, ResultSource, Wanted};
use crate::io::InputError;
use crate::io::keys::Keys;
use crate::io::setting::parse_duration;
use crate::io::sink::Sink;
use crate::io::source::visible_files;
use crate::model::Time;
use crate::probe::Settings;

/// A daemon reads a file once it has not changed for this long.
const FILE_SETTLES: Duration = Duration::from_secs(10);

/// Probes report to Atlas within minutes.
const ATLAS_SETTLES: Duration = Duration::from_secs(600);

pub(super) enum Source {
    Folder {
        folder: PathBuf,
        settle: Duration,
    },
    Probe(Targets, Settings),
    Fleet(Targets, Settings, Fleet),
    Globalping(Targets, Globalping),
    Atlas {
        client: Client,
        wanted: Wanted,
        settle: Duration,
    },
}

/// What can become a run.
pub(super) struct Input {
    pub(super) name: String,
    /// A file that has changed its size is taken again.
    pub(super) bytes: u64,
    pub(super) file: Option<PathBuf>,
    /// A file that is still being written is not.
    pub(super) is_ready: bool,
    period: Range<u32>,
}

impl Source {
    /// It reads the last keys of a watch, and refuses any that are left.
    pub(super) fn from_keys(
        keys: &mut Keys<'_>,
        state: &Path,
        every: Option<u32>,
        identity_name: Option<&str>,
    ) -> Result<Self, InputError> {
        const KINDS: [&str; 5] = ["folder", "probe", "fleet", "atlas", "globalping"];
        let expected = format!("expected one of {}", KINDS.join(", "));
        let kind = keys.one("source", |text| {
            KINDS
                .into_iter()
                .find(|&kind| kind == text)
                .ok_or(&expected)
        })?;
        let source = match kind.ok_or_else(|| keys.missing("source", &expected))? {
            "folder" => Self::folder(keys, state)?,
            "atlas" => Self::atlas(keys)?,
            "globalping" => {
                let targets = Targets::from_keys(keys)?;
                let globalping = Globalping::from_keys(keys, &targets)?;
                Self::Globalping(targets, globalping)
            }
            kind => Self::measuring(keys, kind, identity_name)?,
        };
        if every.is_none() && !matches!(source, Self::Folder { .. }) {
            return Err(keys.missing("every", "say how often to measure, such as \"1h\""));
        }
        Ok(source)
    }

    fn folder(keys: &mut Keys<'_>, state: &Path) -> Result<Self, InputError> {
        let existing = keys.existing_path();
        let folder = keys.one("folder", |text| {
            let folder = existing(text)?;
            let both = path::absolute(state).ok().zip(path::absolute(&folder).ok());
            match both {
                _ if !folder.is_dir() => Err("is not a folder".to_owned()),
                Some((state, folder)) if state.starts_with(&folder) => {
                    Err("must not contain the state folder".to_owned())
                }
                _ => Ok(folder),
            }
        })?;
        let settle = keys.one("settle", parse_duration)?.unwrap_or(FILE_SETTLES);
        keys.refuse_others()?;
        let folder = folder
            .ok_or_else(|| keys.missing("folder", "name the folder that the runs appear in"))?;
        Ok(Self::Folder { folder, settle })
    }

    fn atlas(keys: &mut Keys<'_>) -> Result<Self, InputError> {
        let named = keys.all("measurements", |text| match text.parse() {
            Ok(ResultSource::Run(_)) | Err(_) => {
                Err("expected a measurement id, or a root letter from a to m")
            }
            Ok(source) => Ok(source),
        })?;
        let ipv6 = keys.one("ipv6", str::parse)?.unwrap_or(false);
        let key = measuring::secret(keys, "key_file", "ATLAS_API_KEY")?;
        let client = keys.one("api", |api| Client::new(api, key.clone()))?;
        let settle = keys.one("settle", parse_duration)?.unwrap_or(ATLAS_SETTLES);
        keys.refuse_others()?;
        if named.is_empty() {
            return Err(keys.missing("measurements", "list measurement ids or root letters"));
        }
        let fail = |error| InputError::new("Atlas", error);
        let mut measurements = atlas::measurement_ids(&named, ipv6, || {
            anyhow::bail!(
                "a watch takes measurement ids or root letters, and not the name of a run"
            )
        })
        .map_err(fail)?;
        measurements.extend(named.iter().filter_map(|source| match source {
            ResultSource::RootLetter(letter) => Some(letter.soa(ipv6)),
            _ => None,
        }));
        Ok(Self::Atlas {
            client: client
                .map_or_else(|| Client::new(DEFAULT_API, key), Ok)
                .map_err(fail)?,
            wanted: Wanted {
                measurements,
                positions: true,
            },
            settle,
        })
    }

    fn measuring(
        keys: &mut Keys<'_>,
        kind: &str,
        identity_name: Option<&str>,
    ) -> Result<Self, InputError> {
        let targets = Targets::from_keys(keys)?;
        let has_no_target = targets.is_empty();
        let settings = measuring::settings(keys, identity_name)?;
        let source = match kind {
            "fleet" => Fleet::from_keys(keys)?.map(|fleet| Self::Fleet(targets, settings, fleet)),
            _ => Some(Self::Probe(targets, measuring::place_here(keys, settings)?)),
        };
        keys.refuse_others()?;
        if has_no_target {
            return Err(keys.missing("targets", "name targets, a target_list or a zone"));
        }
        source.ok_or_else(|| keys.missing("broker", "give the URL of the fleet's broker"))
    }

    /// Whether the watch says which services a run must have. Otherwise the earlier runs do.
    pub(super) fn has_targets(&self) -> bool {
        !matches!(self, Self::Folder { .. } | Self::Atlas { .. })
    }

    /// For how many seconds the newest run may be old before it is overdue.
    pub(super) fn allowance(&self, every: u32) -> u32 {
        match self {
            // A run's time is the middle of its period.
            Self::Atlas { settle, .. } => every
                .saturating_mul(3)
                .saturating_add(settle.as_secs() as u32),
            // A measurement in which every query times out takes a while.
            _ => every.saturating_mul(2).max(every.saturating_add(60)),
        }
    }

    /// The inputs that there are now, the oldest first. `at_once` waits neither for a period nor for a file.
    pub(super) fn offer(
        &self,
        every: Option<u32>,
        now: Time,
        at_once: bool,
    ) -> anyhow::Result<Vec<Input>> {
        let every = every.unwrap_or(1);
        let period = match self {
            Self::Folder { folder, settle } => {
                return files(folder, if at_once { Duration::ZERO } else { *settle });
            }
            Self::Atlas { settle, .. } => {
                let end = Time(now.0.saturating_sub(settle.as_secs() as u32))
                    .floor(every)
                    .0;
                end.saturating_sub(every)..end
            }
            _ if at_once => now.0..now.0,
            _ => now.floor(every).0..now.0,
        };
        Ok(vec![Input {
            name: Time(period.start).to_string(),
            bytes: 0,
            file: None,
            is_ready: true,
            period,
        }])
    }

    /// Writes an input's records. `gaps` gets a line for each part that is missing from them.
    pub(super) fn fetch(
        &self,
        input: &Input,
        own_folder: &Path,
        sink: &mut Sink,
        gaps: &mut Vec<String>,
    ) -> anyhow::Result<()> {
        let mut jobs = |targets: &Targets, settings: &Settings, sink: &mut Sink| {
            targets.jobs(settings, &own_folder.join("addresses.json"), sink, gaps)
        };
        match self {
            Self::Folder { folder, .. } => {
                let file = folder.join(&input.name);
                sink.copy_from(
                    std::fs::File::open(&file).with_context(|| file.display().to_string())?,
                )
            }
            Self::Probe(targets, settings) => {
                measuring::probe(jobs(targets, settings, sink)?, settings, sink)
            }
            Self::Fleet(targets, settings, fleet) => {
                fleet.run(jobs(targets, settings, sink)?, settings, sink)
            }
            Self::Globalping(targets, globalping) => {
                let jobs = jobs(
                    targets,
                    &Settings::at(String::new(), None, Vec::new()),
                    sink,
                )?;
                globalping.run(jobs, &own_folder.join("globalping.json"), sink)
            }
            Self::Atlas { client, wanted, .. } => {
                let mut downloader = Downloader {
                    client,
                    on_event: &mut drop,
                };
                let results = downloader.download(wanted, Some(input.period.clone()), sink)?;
                ensure!(
                    results > 0,
                    "Atlas has no results from {} to {}",
                    input.name,
                    Time(input.period.end)
                );
                Ok(())
            }
        }
    }
}

/// Sorts `day9` before `day10`.
pub(super) fn natural_order(name: &str) -> Vec<(usize, Vec<u8>)> {
    let pieces = name
        .as_bytes()
        .chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit());
    let key = |piece: &[u8]| match piece[0].is_ascii_digit() {
        true => {
            let digits = Vec::from_iter(piece.iter().copied().skip_while(|&digit| digit == b'0'));
            (digits.len(), digits)
        }
        false => (usize::MAX, piece.to_vec()),
    };
    pieces.map(key).collect()
}

fn files(folder: &Path, settle: Duration) -> anyhow::Result<Vec<Input>> {
    let mut inputs = Vec::new();
    for file in visible_files(folder)? {
        let is_unfinished = file
            .extension()
            .is_some_and(|ending| ending == "partial" || ending == "tmp");
        let Some(metadata) = file
            .metadata()
            .ok()
            .filter(|found| found.is_file() && !is_unfinished)
        else {
            continue;
        };
        let age = metadata
            .modified()?
            .elapsed()
            .unwrap_or_else(|ahead| ahead.duration());
        inputs.push(Input {
            name: file.strip_prefix(folder)?.to_string_lossy().into_owned(),
            bytes: metadata.len(),
            file: Some(file),
            is_ready: age >= settle,
            period: 0..0,
        });
    }
    inputs.sort_by_cached_key(|input| natural_order(&input.name));
    Ok(inputs)
}
