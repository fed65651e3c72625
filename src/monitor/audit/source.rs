//! Where a watch's runs come from.
//!
//! Every run is a file before it is audited: either one that somebody has put into a folder, or one that an
//! [`Instrument`] has written. So a run that cannot be audited now is still there later.

use std::ops::Range;
use std::path::{self, Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use super::measuring::{Atlas, Fleet, Globalping, Instrument, Probe};
use crate::io::InputError;
use crate::io::keys::Keys;
use crate::io::setting::parse_duration;
use crate::io::source::visible_files;
use crate::model::Time;

/// A daemon reads a file once it has not changed for this long.
const FILE_SETTLES: Duration = Duration::from_secs(10);

/// Probes report to Atlas within minutes.
const ATLAS_SETTLES: Duration = Duration::from_secs(600);

pub(super) enum Source {
    Folder {
        folder: PathBuf,
        settle: Duration,
    },
    /// It measures the watch's targets now.
    Live(Box<dyn Instrument>),
    /// It has the results of any period that ended `settle` ago.
    Archive {
        instrument: Box<dyn Instrument>,
        settle: Duration,
    },
}

/// A file is looked at again when either of these changes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct FileVersion {
    pub(super) bytes: i64,
    /// Microseconds since 1970.
    pub(super) modified: i64,
}

/// A file that can become a run.
pub(super) struct Input {
    pub(super) name: String,
    pub(super) file: PathBuf,
    pub(super) version: FileVersion,
    /// The watch has written it itself.
    pub(super) is_own: bool,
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
            "atlas" => Self::Archive {
                settle: keys.one("settle", parse_duration)?.unwrap_or(ATLAS_SETTLES),
                instrument: Box::new(Atlas::from_keys(keys)?),
            },
            "globalping" => Self::Live(Box::new(Globalping::from_keys(keys)?)),
            "fleet" => Self::Live(Box::new(Fleet::from_keys(keys, identity_name)?)),
            _ => Self::Live(Box::new(Probe::from_keys(keys, identity_name)?)),
        };
        if every.is_none() && !matches!(source, Self::Folder { .. }) {
            return Err(keys.missing("every", "say how often to measure, such as \"1h\""));
        }
        Ok(source)
    }

    fn folder(keys: &mut Keys<'_>, state: &Path) -> Result<Self, InputError> {
        let folder = keys.file("folder", |path| {
            path.is_dir().then_some(()).ok_or("is not a folder")
        })?;
        let settle = keys.one("settle", parse_duration)?.unwrap_or(FILE_SETTLES);
        keys.refuse_others()?;
        let folder = folder
            .ok_or_else(|| keys.missing("folder", "name the folder that the runs appear in"))?;
        let both = path::absolute(state).ok().zip(path::absolute(&folder).ok());
        if both.is_some_and(|(state, folder)| state.starts_with(folder)) {
            return Err(keys.wrong("folder", "must not contain the state folder"));
        }
        Ok(Self::Folder { folder, settle })
    }

    pub(super) fn instrument(&self) -> Option<&dyn Instrument> {
        match self {
            Self::Folder { .. } => None,
            Self::Live(instrument) | Self::Archive { instrument, .. } => Some(&**instrument),
        }
    }

    /// Whether the watch says which services a run must have. Otherwise the earlier runs do.
    pub(super) fn has_targets(&self) -> bool {
        matches!(self, Self::Live(_))
    }

    /// For how many seconds the newest run may be old before it is overdue.
    pub(super) fn allowance(&self, every: u32) -> u32 {
        match self {
            // A run's time is the middle of its period.
            Self::Archive { settle, .. } => every
                .saturating_mul(3)
                .saturating_add(settle.as_secs() as u32),
            // A measurement in which every query times out takes a while.
            _ => every.saturating_mul(2).max(every.saturating_add(60)),
        }
    }

    /// The next period to measure or fetch. `done` are times in periods that were delivered. A wrong clock may
    /// have put some of them into the future.
    pub(super) fn due(&self, every: u32, now: Time, done: &[Time]) -> Option<Range<Time>> {
        let Self::Archive { settle, .. } = self else {
            let start = now.floor(every);
            return done
                .first()
                .is_none_or(|last| last.floor(every) != start)
                .then_some(start..now);
        };
        let newest = now.minus(settle.as_secs() as u32).floor(every).minus(every);
        let last = done.iter().filter(|time| **time <= now).max();
        let start = last.map_or(newest, |last| last.floor(every).plus(every));
        (start <= newest).then_some(start..start.plus(every))
    }
}

impl Input {
    /// The name for a new file among the `waiting` ones of a watch's own. It starts with a number, since the
    /// clock may not put them in order.
    pub(super) fn own_name(waiting: &[Self], period: Time) -> String {
        let numbers = waiting.iter().filter_map(|one| Some(one.own_parts()?.0));
        format!("{}-{}.zst", numbers.max().unwrap_or(0) + 1, period.0)
    }

    fn own_parts(&self) -> Option<(u32, Time)> {
        let (number, period) = self
            .name
            .strip_suffix(".zst")?
            .split_once('-')
            .filter(|_| self.is_own)?;
        Some((number.parse().ok()?, Time(period.parse().ok()?)))
    }

    /// What the history calls it.
    pub(super) fn label(&self) -> String {
        self.own_parts()
            .map_or_else(|| self.name.clone(), |(_, period)| period.to_string())
    }
}

impl FileVersion {
    /// Returns `None` for anything but a regular file, or a link that leads nowhere and so cannot be read.
    pub(super) fn of(file: &Path) -> Option<Self> {
        let metadata = file.metadata().or_else(|_| file.symlink_metadata()).ok();
        let metadata = metadata.filter(|found| found.is_file() || found.is_symlink())?;
        let modified = metadata.modified().ok()?.duration_since(UNIX_EPOCH);
        Some(Self {
            bytes: metadata.len() as i64,
            modified: modified.unwrap_or_default().as_micros() as i64,
        })
    }

    /// How long ago the file was changed. One from the future is as old as it is ahead.
    pub(super) fn age(self, now: Time) -> Duration {
        Duration::from_secs(i64::from(now.0).abs_diff(self.modified / 1_000_000))
    }
}

/// Sorts `day9` before `day10`.
fn natural_order(name: &str) -> Vec<(usize, Vec<u8>)> {
    let pieces = name
        .as_bytes()
        .chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit());
    let key = |piece: &[u8]| {
        if !piece[0].is_ascii_digit() {
            return (usize::MAX, piece.to_vec());
        }
        let digits: Vec<u8> = piece
            .iter()
            .copied()
            .skip_while(|&digit| digit == b'0')
            .collect();
        (digits.len(), digits)
    };
    pieces.map(key).collect()
}

/// The files in a folder, in the order of their names.
pub(super) fn inputs(folder: &Path, is_own: bool) -> anyhow::Result<Vec<Input>> {
    let mut inputs = Vec::new();
    for file in visible_files(folder)? {
        let is_unfinished = file
            .extension()
            .is_some_and(|ending| ending == "partial" || ending == "tmp");
        if let Some(version) = FileVersion::of(&file).filter(|_| !is_unfinished) {
            inputs.push(Input {
                name: file.strip_prefix(folder)?.to_string_lossy().into_owned(),
                file,
                version,
                is_own,
            });
        }
    }
    inputs.sort_by_cached_key(|input| natural_order(&input.name));
    Ok(inputs)
}
