//! Finds out what the files and folders of a `catchment` command hold: maps, or a round's replies.

use std::path::{Path, PathBuf};

use anyhow::ensure;
use tracing::{debug, warn};

use super::replies::{self, OnEvent};
use super::{catchment_map, manycastr};
use crate::io::InputError;
use crate::io::source::{self, Source};
use crate::model::{CatchmentMap, plural};

const EXPECTED_MAP: &str = "a table with the columns block and node, or a round's replies";

/// The extensions that a label leaves out, in the order in which they are stripped.
const EXTENSIONS: [&str; 10] = [
    ".lz4", ".parquet", ".gz", ".bz2", ".xz", ".zst", ".csv", ".tsv", ".txt", ".jsonl",
];

/// A file or folder, with the name that the user gave it: a node for replies, a label for a map.
pub(crate) struct Input {
    pub(crate) name: Option<String>,
    pub(crate) path: PathBuf,
    /// Which of MAnycastR's origins to read.
    pub(crate) origin: Option<u32>,
}

impl Input {
    pub(crate) fn unnamed(path: PathBuf) -> Self {
        Self {
            name: None,
            path,
            origin: None,
        }
    }
}

/// The files that hold one round's replies. Each is opened only when its turn comes.
pub(crate) struct RoundFiles {
    files: Vec<Input>,
    /// The first file, if it is already open. Standard input cannot be opened twice.
    first: Option<Source>,
}

impl RoundFiles {
    /// A folder stands for the files in it.
    pub(crate) fn list(inputs: &[Input]) -> Result<Self, InputError> {
        let mut files = Vec::new();
        for input in inputs {
            for path in source::files_of(&input.path)? {
                let name = input.name.clone();
                files.push(Input {
                    name,
                    path,
                    origin: input.origin,
                });
            }
        }
        Ok(Self { files, first: None })
    }

    /// Passes on all that the files say, and returns their names for use in messages.
    pub(crate) fn read(mut self, on_event: OnEvent<'_>) -> Result<Vec<String>, InputError> {
        let mut names = Vec::new();
        for file in &self.files {
            let source = match self.first.take() {
                Some(source) => source,
                None => manycastr::open(&file.path)?,
            };
            debug!("reading the replies in {}", source.name);
            names.push(source.name.clone());
            for warning in
                replies::read(source, file.name.as_deref(), file.origin, on_event)?.warnings()
            {
                warn!("{warning}");
            }
        }
        Ok(names)
    }
}

/// The two forms in which a map can be given.
pub(crate) enum MapInput {
    Table(CatchmentMap),
    /// Replies that have yet to be turned into a map.
    Replies(Box<RoundFiles>),
}

/// Reads a map's table, or finds that the inputs hold replies. The first file decides.
pub(crate) fn open_map(inputs: &[Input]) -> anyhow::Result<MapInput> {
    let mut round = RoundFiles::list(inputs)?;
    if let Some(first) = round.files.first() {
        let source = manycastr::open(&first.path)?;
        if catchment_map::is_one(&source) {
            ensure!(
                round.files.len() == 1,
                "{} is a whole map, and cannot be joined with other files",
                source.name
            );
            return Ok(MapInput::Table(read_table(source)?));
        }
        if !replies::holds_replies(&source) {
            return Err(source.unexpected(EXPECTED_MAP).into());
        }
        round.first = Some(source);
    }
    Ok(MapInput::Replies(Box::new(round)))
}

fn read_table(source: Source) -> Result<CatchmentMap, InputError> {
    let name = source.name.clone();
    let table = catchment_map::read(source)?;
    for warning in table.skipped.warnings() {
        warn!("{warning}");
    }
    if table.contested_blocks > 0 {
        let blocks = plural(table.contested_blocks, "block");
        warn!(
            "{name}: {blocks} with several nodes; each is given to the node with the most rows, \
             and ties are spread evenly"
        );
    }
    debug!(
        "{name}: a map of {}",
        plural(table.map.blocks.len(), "block")
    );
    Ok(table.map)
}

/// Where one map is, and what reports call it.
pub(crate) struct LabelledMap {
    pub(crate) label: String,
    pub(crate) input: Input,
}

/// The maps that the inputs stand for, in order.
///
/// Each origin in a file of MAnycastR is a map of its own. So is each file in a folder, unless the folder holds collectors' files or
/// captures, which together make one. Maps that would share a label are called by their paths
/// instead.
pub(crate) fn list_maps(inputs: &[Input]) -> Result<Vec<LabelledMap>, InputError> {
    let mut maps = Vec::new();
    for input in inputs {
        let mut paths = source::files_of(&input.path)?;
        if input.path.is_dir() && replies::is_part_of_a_round(&Source::open(&paths[0])?) {
            paths = vec![input.path.clone()];
        }
        let given = input.name.as_ref().filter(|_| paths.len() == 1);
        for path in paths {
            let label = given.cloned().unwrap_or_else(|| label_of(&path));
            let mut origins = Vec::new();
            if path.is_file() {
                origins.extend(
                    manycastr::origins(manycastr::open(&path)?)?
                        .into_iter()
                        .map(Some),
                );
            }
            if origins.len() < 2 {
                origins = vec![None];
            }
            for origin in origins {
                let input = Input {
                    origin,
                    ..Input::unnamed(path.clone())
                };
                maps.push(LabelledMap {
                    label: with_origin(&label, origin),
                    input,
                });
            }
        }
    }
    let labels = Vec::from_iter(maps.iter().map(|map| map.label.clone()));
    for map in &mut maps {
        if labels.iter().filter(|label| **label == map.label).count() > 1 {
            map.label = with_origin(&map.input.path.display().to_string(), map.input.origin);
        }
    }
    Ok(maps)
}

fn with_origin(label: &str, origin: Option<u32>) -> String {
    origin.map_or(label.to_owned(), |origin| {
        format!("{label} origin {origin}")
    })
}

/// The label of `maps/prepend-1.csv.gz` is `prepend-1`.
fn label_of(path: &Path) -> String {
    let file_name = path.file_name().unwrap_or(path.as_os_str());
    let mut name = file_name.to_string_lossy().into_owned();
    for extension in EXTENSIONS {
        if name.len() > extension.len() && name.to_ascii_lowercase().ends_with(extension) {
            name.truncate(name.len() - extension.len());
        }
    }
    name
}
