//! Reads replies into a round, and finds the maps that arguments stand for.

use std::cell::RefCell;
use std::collections::HashMap;
use std::path::Path;

use anyhow::{bail, ensure};

use crate::catchment::map::{DEFAULT_LATE, Mapper, Round, Rules};
use crate::cli::{NamedPath, warn};
use crate::formats::catchment::{catchment_map, replies};
use crate::formats::wire::echo::RoundKey;
use crate::io::source::{self, Source};
use crate::model::{CatchmentMap, Heard, Stamp, plural, some_of};
use crate::report::catchment::map::faults;

/// Forged replies can name any round, so only this many rounds' keys are kept.
const MAX_KEYS: usize = 100;

pub(super) fn checker(secret: &str) -> impl Fn(&Stamp) -> bool {
    let keys = RefCell::new(HashMap::new());
    move |stamp| {
        let mut keys = keys.borrow_mut();
        if keys.len() == MAX_KEYS {
            keys.clear();
        }
        let key = keys
            .entry(stamp.round)
            .or_insert_with(|| RoundKey::new(&RoundKey::derive(secret, stamp.round)));
        key.check(stamp.target, stamp.sent) == stamp.check
    }
}

/// Opens each file that the arguments stand for, when its turn comes.
pub(super) fn sources(
    inputs: &[NamedPath],
) -> anyhow::Result<impl Iterator<Item = anyhow::Result<(Option<&str>, Source)>>> {
    let mut files = Vec::new();
    for input in inputs {
        files.extend(
            source::files_of(&input.path)?
                .into_iter()
                .map(|file| (input.name.as_deref(), file)),
        );
    }
    Ok(files
        .into_iter()
        .map(|(node, file)| Ok((node, Source::open(&file)?))))
}

pub(super) fn read_round<'a>(
    sources: impl Iterator<Item = anyhow::Result<(Option<&'a str>, Source)>>,
    rules: Rules<'_>,
    expected: &[String],
) -> anyhow::Result<Round> {
    let (asked, mut mapper, mut names) = (rules.round, Mapper::new(rules), Vec::new());
    for node in expected {
        mapper
            .hear(node, Heard::Expected)
            .map_err(anyhow::Error::msg)?;
    }
    for source in sources {
        let (node, source) = source?;
        names.push(source.name.clone());
        replies::read(source, node, &mut |node, heard| mapper.hear(node, heard))?
            .warnings()
            .iter()
            .for_each(warn);
    }
    let (round, names) = (mapper.finish(), some_of(names, 3));
    let (dropped, others) = (round.dropped, some_of(&round.other_rounds, 5));
    if round.map.blocks.is_empty() {
        ensure!(dropped.total() > 0, "{names}: there is no reply");
        let causes = [
            (round.failed_check, "failed the keyed check".to_owned()),
            (
                dropped.unsolicited - round.failed_check,
                "unsolicited".to_owned(),
            ),
            (dropped.late, "late".to_owned()),
            (
                dropped.other_round,
                if others.is_empty() {
                    "with another ICMP identifier than the round".to_owned()
                } else {
                    format!("of round {others}")
                },
            ),
        ];
        bail!(
            "{names}: every reply was dropped: {}",
            some_of(
                causes
                    .iter()
                    .filter(|cause| cause.0 > 0)
                    .map(|(count, cause)| format!("{count} {cause}")),
                4
            )
        );
    }
    if let (None, Some(number), false) = (asked, round.number, others.is_empty()) {
        warn(format!(
            "{names}: took round {number}, which has the most replies, and not {others}; --round of `catchment map` picks another"
        ));
    }
    Ok(round)
}

/// A map's table, or the replies of one round.
pub(in crate::cli) fn read_one_map(
    inputs: &[NamedPath],
    round: Option<u32>,
) -> anyhow::Result<CatchmentMap> {
    let mut sources = sources(inputs)?.peekable();
    if let Some(table) =
        sources.next_if(|first| matches!(first, Ok((_, source)) if catchment_map::is_one(source)))
    {
        let source = table?.1;
        let name = source.name.clone();
        ensure!(
            sources.next().is_none(),
            "{name} is a whole map, and cannot be joined with other files"
        );
        let (map, contested, skipped) = catchment_map::read(source)?;
        skipped.warnings().iter().for_each(warn);
        if contested > 0 {
            warn(format!(
                "{name}: {} with several nodes; each counts for the first by name",
                plural(contested, "block")
            ));
        }
        return Ok(map);
    }
    if let Some(Ok((_, first))) = sources.peek()
        && !replies::holds_replies(first)
    {
        return Err(first
            .unexpected("a table with the columns block and node, or a round's replies")
            .into());
    }
    let round = read_round(
        sources,
        Rules {
            round,
            hitlist: None,
            late: DEFAULT_LATE * 1_000_000,
            is_genuine: None,
        },
        &[],
    )?;
    faults(&round)
        .iter()
        .for_each(|fault| warn(format!("{}: {fault}", inputs[0].path.display())));
    Ok(round.map)
}

/// `maps/prepend-1.csv.gz` is `prepend-1`.
fn label(path: &Path) -> String {
    let mut name = path
        .file_name()
        .unwrap_or(path.as_os_str())
        .to_string_lossy()
        .into_owned();
    for extension in [
        ".gz", ".bz2", ".xz", ".zst", ".csv", ".tsv", ".txt", ".jsonl",
    ] {
        if name.len() > extension.len() && name.to_ascii_lowercase().ends_with(extension) {
            name.truncate(name.len() - extension.len());
        }
    }
    name
}

/// One at a time, each with its label. A folder is a map for each file, unless it holds collectors' files.
pub(super) fn maps(
    inputs: &[NamedPath],
) -> anyhow::Result<impl ExactSizeIterator<Item = anyhow::Result<(String, CatchmentMap)>>> {
    let mut found = Vec::new();
    for input in inputs {
        let mut files = source::files_of(&input.path)?;
        if input.path.is_dir() && replies::is_part_of_a_round(&Source::open(&files[0])?) {
            files = vec![input.path.clone()];
        }
        let name = input.name.as_ref().filter(|_| files.len() == 1);
        found.extend(
            files
                .into_iter()
                .map(|path| (name.cloned().unwrap_or_else(|| label(&path)), path)),
        );
    }
    let labels: Vec<String> = found.iter().map(|map| map.0.clone()).collect();
    Ok(found.into_iter().map(move |(label, path)| {
        let is_unique = labels.iter().filter(|other| **other == label).count() == 1;
        let label = if is_unique {
            label
        } else {
            path.display().to_string()
        };
        Ok((
            label,
            read_one_map(&[NamedPath { name: None, path }], None)?,
        ))
    }))
}
