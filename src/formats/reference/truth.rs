//! An operator's list of nodes: a table, or a site list of root-servers.org.

use std::collections::BTreeMap;
use std::path::PathBuf;

use tracing::{debug, warn};

use super::gazetteer::GAZETTEER;
use super::site_list;
use crate::io::source::{self, Source};
use crate::io::table::{Layout, Row};
use crate::io::{InputError, cells};
use crate::model::{Glob, Position, Truth, TruthEntry, grouped, quoted, some_of};

/// A data centre may be well outside the town that it is listed under, but not this far.
const FAR_FROM_TOWN_KM: f64 = 300.0;

const EXPECTED: &str = "a table with the column node, or a site list of root-servers.org";

const ALIASES: [(&str, &str); 5] = [
    ("nsid", "identifier"),
    ("hostname_bind", "identifier"),
    ("id_server", "identifier"),
    ("last_hop", "router"),
    ("target", "address"),
];
const KNOWN: [&str; 12] = [
    "node",
    "address",
    "routers",
    "router",
    "origins",
    "origin",
    "prefixes",
    "prefix",
    "latitude",
    "longitude",
    "scope",
    "listed",
];

/// A comma or semicolon may separate names too. Without a space after it, it may also be part of one.
fn patterns(cell: &str) -> Vec<Glob> {
    let mut patterns = Vec::new();
    for item in cells::items(cell) {
        let parts = Vec::from_iter(
            item.split([',', ';', '\n'])
                .map(str::trim)
                .filter(|part| !part.is_empty()),
        );
        let is_list = parts.len() > 1 && !parts.iter().any(|part| part.contains(' '));
        if !is_list || !item.contains([' ', '\n']) {
            patterns.push(item);
        }
        patterns.extend(parts.into_iter().filter(|_| is_list));
    }
    patterns
        .into_iter()
        .map(|pattern| Glob::new(pattern.trim_matches('"')))
        .collect()
}

/// A bad row is an error here: a score against part of a list would be wrong.
pub(crate) fn read(paths: &[PathBuf]) -> Result<Truth, InputError> {
    let mut entries = Vec::new();
    for path in paths {
        for file in source::files_of(path)? {
            entries.extend(read_source(Source::open(&file)?)?);
        }
    }
    let mut entries = combine(entries);
    let warnings = entries.iter_mut().filter_map(check_position).collect();
    Ok(Truth { entries, warnings })
}

/// Compares the position of an entry that is named `Town, CC` with that town's, and returns a warning.
///
/// A wrong sign or swapped coordinates are mended. Anything else is only marked, since the list may
/// mean another town of that name.
fn check_position(entry: &mut TruthEntry) -> Option<String> {
    let listed = entry.position?;
    let (town, country) = entry.name.split(" (").next()?.rsplit_once(", ")?;
    let towns = GAZETTEER.find_town(town, country);
    let is_near = |at: &Position| {
        towns
            .iter()
            .any(|town| town.position.is_within(FAR_FROM_TOWN_KM, *at))
    };
    if is_near(&listed) {
        return None;
    }
    let largest = towns.first()?.position;
    let (north, east) = (listed.latitude(), listed.longitude());
    let slips = [
        (north, -east),
        (-north, east),
        (-north, -east),
        (east, north),
    ];
    let mut slips = slips
        .into_iter()
        .filter_map(|(north, east)| Position::new(north, east).ok());
    let consequence = match slips.find(is_near) {
        Some(meant) => {
            entry.position = Some(meant);
            format!("using {:.2}, {:.2}", meant.latitude(), meant.longitude())
        }
        None => {
            entry.town_elsewhere = Some(largest);
            "no node near either place is called unlisted".to_owned()
        }
    };
    Some(format!(
        "the list puts {:?} at {north:.2}, {east:.2}, which is {} km from that town; {consequence}",
        entry.name,
        grouped(listed.km_to(largest) as usize),
    ))
}

fn read_source(source: Source) -> Result<Vec<TruthEntry>, InputError> {
    let name = source.name.clone();
    let unexpected = source.unexpected(EXPECTED);
    let layout = Layout::find(&source, &["node"]).filter(|_| !source.is_json());
    let entries = if let Some(layout) = layout {
        let layout = layout.with_aliases(&ALIASES);
        if let Some(warning) = layout
            .unread_columns(&name, &KNOWN, &["identifiers"])
            .filter(|_| !layout.has("identifier"))
        {
            warn!("{warning}");
        }
        let mut entries = Vec::new();
        let mut bare_names = Vec::new();
        let skipped = layout.read(source, |row| {
            let entry = read_row(row)?;
            bare_names.extend(row.is_one_cell_of_several().then(|| quoted(&entry.name)));
            entries.push(entry);
            Ok(())
        })?;
        if !bare_names.is_empty() {
            let names = some_of(bare_names, 3);
            warn!(
                "{name}: a line without a separator is taken for a node's name: {names}; start a note with #"
            );
        }
        if let Some(first) = skipped.examples.into_iter().next() {
            return Err(first);
        }
        entries
    } else {
        site_list::read(&name, &source.into_short_text()?)?.ok_or(unexpected)?
    };
    if entries.is_empty() {
        return Err(InputError::new(&name, "lists no node"));
    }
    debug!("{name}: an operator's list with {} entries", entries.len());
    Ok(entries)
}

fn read_row(row: &Row<'_>) -> Result<TruthEntry, String> {
    let either = |plural: &'static str, singular| {
        if row.get(plural).is_some() {
            plural
        } else {
            singular
        }
    };
    let addresses = row.parse("address", |cell| {
        cells::words(cell).map(cells::address).collect()
    })?;
    let routers = row.parse(either("routers", "router"), |cell| {
        cells::words(cell).map(cells::prefix).collect()
    })?;
    let origins = row.parse(either("origins", "origin"), cells::asns)?;
    let prefixes = row.parse(either("prefixes", "prefix"), |cell| {
        cells::words(cell).map(cells::prefix).collect()
    })?;
    let identifiers = row
        .get(either("identifiers", "identifier"))
        .unwrap_or_default();
    Ok(TruthEntry {
        addresses: addresses.unwrap_or_default(),
        identifiers: patterns(&identifiers),
        routers: routers.unwrap_or_default(),
        origins: origins.unwrap_or_default(),
        prefixes: prefixes.unwrap_or_default(),
        position: row.position()?,
        scope: row.get("scope").map(|scope| scope.to_lowercase()),
        listed: row.parse("listed", cells::yes_or_no)?.unwrap_or(true),
        ..TruthEntry::named(&row.require("node")?)
    })
}

/// Joins the entries that have the same name and addresses. Their order does not matter.
fn combine(entries: Vec<TruthEntry>) -> Vec<TruthEntry> {
    let mut combined: BTreeMap<_, TruthEntry> = BTreeMap::new();
    for entry in entries {
        let key = (entry.name.clone(), entry.addresses.clone());
        let known = combined.entry(key).or_insert_with(|| entry.clone());
        known.identifiers.extend(entry.identifiers);
        known.identifiers.sort_by(|a, b| a.as_str().cmp(b.as_str()));
        known.identifiers.dedup();
        known.routers.extend(entry.routers);
        known.routers.sort_unstable();
        known.routers.dedup();
        known.origins.extend(entry.origins);
        known.prefixes.extend(entry.prefixes);
        known.position = known.position.max(entry.position);
        known.scope = known.scope.take().max(entry.scope);
        known.listed |= entry.listed;
    }
    combined.into_values().collect()
}
