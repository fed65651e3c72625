//! Connects the readers of maps and replies to the mapper, for all the commands that need a map.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::path::PathBuf;

use anyhow::Context;

use crate::catchment::map::{Mapper, Round, Rules};
use crate::cli::{NamedPath, warn};
use crate::formats::catchment::round_files::{self, Input, MapInput, RoundFiles};
use crate::formats::reference::targets::ROOT_LETTERS;
use crate::model::{Block, CatchmentMap, plural, some_of};
use crate::report::catchment::map::faults;

pub(super) fn inputs(arguments: &[NamedPath]) -> Vec<Input> {
    let input = |NamedPath { name, path }| Input {
        name,
        path,
        origin: None,
    };
    arguments.iter().cloned().map(input).collect()
}

/// `expected` names the nodes that should have a collector.
pub(super) fn read_round(
    files: RoundFiles,
    rules: Rules<'_>,
    expected: &[String],
) -> anyhow::Result<Round> {
    let round_was_chosen = rules.round.is_some();
    let mut mapper = Mapper::new(rules);
    mapper
        .expect_collectors(expected)
        .map_err(anyhow::Error::msg)?;
    let names = some_of(files.read(&mut |node, event| mapper.add(node, event))?, 3);
    let round = mapper.finish();
    round.require_blocks().with_context(|| names.clone())?;
    if let Some(number) = round.number
        && !round_was_chosen
        && !round.other_rounds.is_empty()
    {
        let others = some_of(&round.other_rounds, 5);
        warn(format!(
            "{names}: took round {number}, which has the most replies, and not {others}; use \
             `catchment map --round` to choose another"
        ));
    }
    Ok(round)
}

/// Reads a map's table, or maps the replies of one round.
pub(super) fn read_map(inputs: &[Input], round: Option<u32>) -> anyhow::Result<CatchmentMap> {
    let files = match round_files::open_map(inputs)? {
        MapInput::Table(map) => return Ok(map),
        MapInput::Replies(files) => *files,
    };
    let rules = Rules {
        round,
        ..Rules::default()
    };
    let round = read_round(files, rules, &[])?;
    for fault in faults(&round) {
        warn(format!("{}: {fault}", inputs[0].path.display()));
    }
    Ok(round.map)
}

/// The words that name the service after "pings", such as ` from 170.247.170.9 (in the block of B-root)`.
pub(super) fn sent_from(sources: &BTreeSet<IpAddr>) -> String {
    let describe = |&source: &IpAddr| {
        let same_block = |(root, _): &&(IpAddr, String)| Block::of(*root) == Block::of(source);
        match ROOT_LETTERS.iter().find(same_block) {
            Some((_, letter)) => format!("{source} (in the block of {letter})"),
            None => source.to_string(),
        }
    };
    match sources.is_empty() {
        true => String::new(),
        false => format!(" from {}", some_of(sources.iter().map(describe), 4)),
    }
}

/// What several maps are, as the start of a sentence.
pub(super) fn describe_maps(count: usize, sources: &BTreeSet<IpAddr>) -> String {
    let maps = plural(count, "catchment map");
    match sources.is_empty() {
        true => maps,
        false => format!("{maps} of pings{}", sent_from(sources)),
    }
}

/// Reads the map that one file or folder holds.
pub(in crate::cli) fn read_map_at(path: PathBuf) -> anyhow::Result<CatchmentMap> {
    read_map(&[Input::unnamed(path)], None)
}
