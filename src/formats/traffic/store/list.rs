//! Finds the tables in one store or several.
//!
//! Where stores are combined, a capture that is contained in another is left out.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use anyhow::ensure;
use tracing::debug;

use super::ledger::{self, Ledger, Span};
use super::{TableKind, partition};
use crate::io::source::{Source, files_of};
use crate::io::{InputError, cells};
use crate::model::{HOUR, Time, grouped, some_of};

/// A pause of up to this many seconds between two captures counts as captured time, since a quiet
/// server may have had no packet in it.
const MAX_PAUSE: u32 = 120;

pub(crate) struct TableFile {
    pub(super) kind: TableKind,
    pub(crate) node: String,
    pub(crate) day: Time,
    pub(super) path: PathBuf,
}

impl TableFile {
    fn capture_id(&self) -> String {
        let stem = self.path.file_stem().unwrap_or_default();
        stem.to_string_lossy().into_owned()
    }

    fn capture(&self) -> Option<StoredCapture> {
        Some(StoredCapture {
            store: self.path.ancestors().nth(4)?.to_owned(),
            node: self.node.clone(),
            id: self.capture_id(),
        })
    }
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct LedgerFile {
    node: String,
    span: Span,
    path: PathBuf,
}

impl LedgerFile {
    fn name(&self) -> String {
        self.path.display().to_string()
    }

    fn read(&self) -> Result<Ledger, InputError> {
        Ledger::read(&self.path)
            .map(Option::unwrap_or_default)
            .map_err(|error| InputError::new(&self.name(), error.root_cause()))
    }

    fn capture(&self, ledger: &Ledger) -> StoredCapture {
        let store = self.path.ancestors().nth(3).unwrap_or(Path::new(""));
        StoredCapture {
            store: store.to_owned(),
            node: self.node.clone(),
            id: ledger.id.clone(),
        }
    }
}

/// What tells one capture from another across several stores.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct StoredCapture {
    store: PathBuf,
    node: String,
    id: String,
}

pub(crate) struct Listing {
    pub(crate) files: Vec<TableFile>,
    /// Sorted by node and then by time.
    ledgers: Vec<LedgerFile>,
}

fn is_in(path: &Path, levels_up: usize, folder: &str) -> bool {
    path.ancestors()
        .nth(levels_up)
        .and_then(Path::file_name)
        .is_some_and(|name| name == folder)
}

fn table_file(path: &Path) -> Option<TableFile> {
    Some(TableFile {
        kind: TableKind::ALL.into_iter().find(|kind| {
            is_in(path, 3, kind.name())
                && path
                    .extension()
                    .is_some_and(|extension| extension == "parquet")
        })?,
        node: partition(path, "node")?,
        day: cells::time(&partition(path, "day")?).ok()?,
        path: path.to_owned(),
    })
}

pub(crate) fn list(folders: &[PathBuf]) -> Result<Listing, InputError> {
    let mut listing = Listing {
        files: Vec::new(),
        ledgers: Vec::new(),
    };
    for folder in folders {
        let name = folder.display().to_string();
        let before = listing.files.len();
        if !folder.is_dir() {
            return Err(Source::open_binary(folder)?
                .unexpected("a folder that `traffic extract` has written"));
        }
        for path in files_of(
            &folder
                .canonicalize()
                .map_err(|error| InputError::new(&name, error))?,
        )? {
            listing.files.extend(table_file(&path));
            if is_in(&path, 2, ledger::FOLDER)
                && let Some(node) = partition(&path, "node")
                && let Some(span) = Ledger::times_of(&path)
            {
                listing.ledgers.push(LedgerFile { node, span, path });
            }
        }
        if listing.files.len() == before {
            return Err(InputError::new(
                &name,
                "has no samples or counts; `traffic extract CAPTURE -o DIR` writes them",
            ));
        }
    }
    listing.ledgers.sort();
    listing.ledgers.dedup();
    let redundant = listing.redundant_captures()?;
    let key = |file: &TableFile| (file.kind, file.node.clone(), file.day, file.capture_id());
    listing.files.retain(|file| {
        file.capture()
            .is_none_or(|capture| !redundant.contains(&capture))
    });
    listing.files.sort_by_cached_key(key);
    listing.files.dedup_by_key(|file| key(file));
    debug!(
        "found {} tables, and left out {} captures that others contain",
        listing.files.len(),
        redundant.len()
    );
    Ok(listing)
}

impl Listing {
    /// Fails if one of these names, in any case, is not a node of the listing.
    pub(crate) fn check_nodes(&self, nodes: &[String]) -> anyhow::Result<()> {
        let known = BTreeSet::from_iter(self.files.iter().map(|file| &file.node));
        for node in nodes {
            let is_known = known.iter().any(|name| name.eq_ignore_ascii_case(node));
            ensure!(
                is_known,
                "there is no node {node}, only {}",
                some_of(&known, 10)
            );
        }
        Ok(())
    }

    /// The first and the last day that have a table.
    pub(crate) fn days(&self) -> RangeInclusive<Time> {
        let days = || self.files.iter().map(|file| file.day);
        days().min().unwrap_or(Time(0))..=days().max().unwrap_or(Time(0))
    }

    /// The captures that another one contains. Only ledgers that overlap in time are opened.
    fn redundant_captures(&self) -> Result<BTreeSet<StoredCapture>, InputError> {
        let files = &self.ledgers;
        let mut redundant = BTreeSet::new();
        // The node's earlier captures that had not ended when the current one began.
        let mut overlapping = Vec::<usize>::new();
        let mut opened: BTreeMap<usize, Ledger> = BTreeMap::new();
        for (index, file) in files.iter().enumerate() {
            overlapping.retain(|&other| {
                files[other].node == file.node && files[other].span.last_us >= file.span.first_us
            });
            opened.retain(|other, _| overlapping.contains(other));
            for &other in &overlapping {
                for one in [index, other] {
                    if let Entry::Vacant(entry) = opened.entry(one) {
                        entry.insert(files[one].read()?);
                    }
                }
                if !opened[&index].shares_packets_with(&opened[&other]) {
                    continue;
                }
                let contains =
                    |whole, part| opened[&whole].holds(std::slice::from_ref(&opened[&part]));
                let (whole, part) = if contains(other, index) {
                    (other, index)
                } else if contains(index, other) {
                    (index, other)
                } else {
                    let cause = format!(
                        "its capture shares some packets with that of {}, which would count \
                         twice; extract the node's captures into one folder",
                        files[other].name()
                    );
                    return Err(InputError::new(&file.name(), cause));
                };
                let [whole, part] = [whole, part].map(|one| files[one].capture(&opened[&one]));
                if part != whole {
                    redundant.insert(part);
                }
            }
            overlapping.push(index);
        }
        Ok(redundant)
    }

    /// A warning on the nodes that were captured for much less time than all together.
    pub(crate) fn uneven_captures(&self) -> Option<String> {
        let total = |node| self.captured_seconds(node).into_values().sum::<u32>();
        let all = total(None);
        let nodes = BTreeSet::from_iter(self.ledgers.iter().map(|file| &*file.node));
        let short = Vec::from_iter(
            nodes
                .into_iter()
                .map(|node| (node, total(Some(node))))
                .filter(|&(_, own)| all.saturating_sub(own) > MAX_PAUSE.max(all / 10))
                .map(|(node, own)| format!("{node} only {}", grouped(own as usize))),
        );
        (!short.is_empty()).then(|| {
            format!(
                "the captures cover {} seconds, but those of {}; \
                 the load of such a node's blocks is too low",
                grouped(all as usize),
                some_of(short, 5)
            )
        })
    }

    /// For each hour, the seconds of it in which this node, or any, was captured.
    pub(super) fn captured_seconds(&self, node: Option<&str>) -> BTreeMap<Time, u32> {
        let seconds = |micros: u64| (micros / 1_000_000).min(u64::from(u32::MAX - HOUR)) as u32;
        let mut spans: Vec<_> = self
            .ledgers
            .iter()
            .filter(|file| node.is_none_or(|node| node == file.node))
            .map(|file| [file.span.first_us, file.span.last_us].map(seconds))
            .collect();
        spans.sort_unstable();
        let mut hours = BTreeMap::new();
        let mut reached = None::<u32>;
        for [first, last] in spans {
            let mut from = reached
                .filter(|&reached| first <= reached + MAX_PAUSE)
                .unwrap_or(first);
            while from <= last {
                let to = (Time(from).floor(HOUR).0 + HOUR).min(last + 1);
                *hours.entry(Time(from).floor(HOUR)).or_default() += to - from;
                from = to;
            }
            reached = Some(from);
        }
        hours
    }
}
