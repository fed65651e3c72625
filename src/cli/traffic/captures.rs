//! Finds the captures that arguments stand for, each with its node.

use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use anyhow::ensure;
use regex::Regex;

use crate::cli::{NamedPath, warn};
use crate::formats::wire::capture::Capture;
use crate::io::InputError;
use crate::io::source::{Source, files_of};

#[derive(clap::Args)]
pub(super) struct PortFlag {
    /// The name server's port.
    #[arg(long, value_name = "N", default_value_t = 53, value_parser = clap::value_parser!(u16).range(1..))]
    pub(super) port: u16,
}

pub(super) struct Found {
    pub(super) node: String,
    pub(super) path: PathBuf,
    /// Of its first packet, in nanoseconds.
    pub(super) start: u64,
    /// A pipe cannot be opened twice.
    pipe: Option<Capture>,
}

/// ENTRADA's files are named `{server}_{node}-{date}`.
static ENTRADA: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"^[^_]+_(.+?)-\d{4}-?\d\d-?\d\d").expect("the pattern is valid"));

/// The name that was given, or else the one in the file's name.
pub(super) fn node_of(input: &NamedPath, file: &Path) -> Option<String> {
    input
        .name
        .clone()
        .or_else(|| Some(ENTRADA.captures(file.file_name()?.to_str()?)?[1].to_owned()))
}

impl Found {
    pub(super) fn new(node: String, path: PathBuf, source: Source) -> Result<Self, InputError> {
        let mut capture = Capture::new(source)?;
        let start = capture.peek()?.unwrap_or(0);
        Ok(Self {
            node,
            start,
            pipe: (!path.is_file()).then_some(capture),
            path,
        })
    }

    pub(super) fn open(&mut self) -> Result<Capture, InputError> {
        self.pipe
            .take()
            .map_or_else(|| Capture::new(Source::open_binary(&self.path)?), Ok)
    }
}

/// In order of time. `unnamed` gives the node of an argument that names none.
pub(super) fn find(
    inputs: &[NamedPath],
    unnamed: impl Fn(&Path) -> String,
) -> anyhow::Result<Vec<Found>> {
    let mut found = Vec::new();
    for input in inputs {
        let (before, is_folder) = (found.len(), input.path.is_dir());
        for file in files_of(&input.path)? {
            let source = Source::open_binary(&file)?;
            if is_folder && !source.is_capture() {
                warn(format!(
                    "{}; passed over",
                    source.unexpected("a packet capture")
                ));
                continue;
            }
            found.push(Found::new(
                node_of(input, &file).unwrap_or_else(|| unnamed(&input.path)),
                file,
                source,
            )?);
        }
        ensure!(
            found.len() > before,
            "{}: the folder has no capture",
            input.path.display()
        );
    }
    found.sort_by(|a, b| (a.start, &a.node, &a.path).cmp(&(b.start, &b.node, &b.path)));
    Ok(found)
}
