//! Finds the tables in one store or several, and leaves out those whose packets another capture has too.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use super::ledger::{self, Ledger};
use super::{Kind, partition};
use crate::io::source::{Source, files_of};
use crate::io::{InputError, cells};
use crate::model::{HOUR, Time, grouped, some_of};

/// A shorter pause between two captures, in seconds, is a quiet server and no gap.
const QUIET: u32 = 120;

pub(crate) struct TableFile {
    pub(super) kind: Kind,
    pub(crate) node: String,
    pub(crate) day: Time,
    pub(super) path: PathBuf,
}

pub(crate) struct Listing {
    pub(crate) files: Vec<TableFile>,
    /// Each capture's node, the microseconds of its first and last packet, and its ledger. Sorted.
    captures: Vec<(String, (u64, u64), PathBuf)>,
}

fn is_in(path: &Path, levels_up: usize, folder: &str) -> bool {
    path.ancestors()
        .nth(levels_up)
        .and_then(Path::file_name)
        .is_some_and(|name| name == folder)
}

fn table_file(path: &Path) -> Option<TableFile> {
    Some(TableFile {
        kind: Kind::ALL.into_iter().find(|kind| {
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
        captures: Vec::new(),
    };
    for folder in folders {
        let (name, before) = (folder.display().to_string(), listing.files.len());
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
            if let (true, Some(node), Some(times)) = (
                is_in(&path, 2, ledger::FOLDER),
                partition(&path, "node"),
                Ledger::times_of(&path),
            ) {
                listing.captures.push((node, times, path));
            }
        }
        if listing.files.len() == before {
            return Err(InputError::new(
                &name,
                "has no samples or counts; `traffic extract CAPTURE -o DIR` writes them",
            ));
        }
    }
    listing.captures.sort();
    listing.captures.dedup();
    let held = listing.held_by_others()?;
    let key = |file: &TableFile| {
        (
            file.kind,
            file.node.clone(),
            file.day,
            file.path
                .file_stem()
                .unwrap_or_default()
                .to_string_lossy()
                .into_owned(),
        )
    };
    listing.files.retain(|file| {
        file.path
            .ancestors()
            .nth(4)
            .is_none_or(|store| !held.contains(&(store.to_owned(), file.node.clone(), key(file).3)))
    });
    listing.files.sort_by_cached_key(key);
    listing.files.dedup_by_key(|file| key(file));
    Ok(listing)
}

impl Listing {
    /// The store, node and id of each capture that another has whole. Only those that overlap in time are opened.
    fn held_by_others(&self) -> Result<BTreeSet<(PathBuf, String, String)>, InputError> {
        let (mut held, mut running) = (BTreeSet::new(), Vec::<usize>::new());
        let mut opened: BTreeMap<usize, Ledger> = BTreeMap::new();
        let name = |index: usize| self.captures[index].2.display().to_string();
        for (index, (node, times, _)) in self.captures.iter().enumerate() {
            running.retain(|&other| {
                self.captures[other].0 == *node && self.captures[other].1.1 >= times.0
            });
            opened.retain(|other, _| running.contains(other));
            for &other in &running {
                for one in [index, other]
                    .into_iter()
                    .filter(|one| !opened.contains_key(one))
                    .collect::<Vec<_>>()
                {
                    let ledger = Ledger::read(&self.captures[one].2)
                        .map_err(|error| InputError::new(&name(one), error.root_cause()))?;
                    opened.insert(one, ledger.unwrap_or_default());
                }
                if opened[&index].shares_packets_with(&opened[&other]) {
                    let pair =
                        [(other, index), (index, other)]
                            .into_iter()
                            .find(|(whole, part)| {
                                opened[whole].holds(std::slice::from_ref(&opened[part]))
                            });
                    let cause = || {
                        format!(
                            "its capture shares some packets with that of {}, which would count twice; extract the node's captures into one folder",
                            name(other)
                        )
                    };
                    let (whole, part) =
                        pair.ok_or_else(|| InputError::new(&name(index), cause()))?;
                    let place = |one: usize| {
                        (
                            self.captures[one]
                                .2
                                .ancestors()
                                .nth(3)
                                .unwrap_or(Path::new(""))
                                .to_owned(),
                            node.clone(),
                            opened[&one].id.clone(),
                        )
                    };
                    held.extend(Some(place(part)).filter(|part| *part != place(whole)));
                }
            }
            running.push(index);
        }
        Ok(held)
    }

    /// A warning on the nodes that were captured for much less time than all together.
    pub(crate) fn uneven_captures(&self) -> Option<String> {
        let total = |node| self.captured_seconds(node).into_values().sum::<u32>();
        let (all, nodes) = (
            total(None),
            BTreeSet::from_iter(self.captures.iter().map(|capture| &*capture.0)),
        );
        let short = Vec::from_iter(
            nodes
                .into_iter()
                .map(|node| (node, total(Some(node))))
                .filter(|&(_, own)| all.saturating_sub(own) > QUIET.max(all / 10))
                .map(|(node, own)| format!("{node} only {}", grouped(own as usize))),
        );
        (!short.is_empty()).then(|| format!("the captures cover {} seconds, but those of {}; the load of such a node's blocks is too low", grouped(all as usize), some_of(short, 5)))
    }

    /// For each hour, the seconds of it in which this node, or any, was captured.
    pub(super) fn captured_seconds(&self, node: Option<&str>) -> BTreeMap<Time, u32> {
        let own = self
            .captures
            .iter()
            .filter(|capture| node.is_none_or(|node| node == capture.0));
        let mut spans = Vec::from_iter(own.map(|(_, (first, last), _)| {
            [first, last].map(|micros| (micros / 1_000_000).min(u64::from(u32::MAX - HOUR)) as u32)
        }));
        spans.sort_unstable();
        let (mut hours, mut reached) = (BTreeMap::new(), None::<u32>);
        for [first, last] in spans {
            let mut from = reached
                .filter(|&reached| first <= reached + QUIET)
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
