//! Target lists and exclusion lists.

use std::net::IpAddr;
use std::path::Path;
use std::sync::LazyLock;

use ipnet::IpNet;
use tracing::warn;

use crate::formats::wire::dns::{Question, canonical_name};
use crate::io::source::{self, Source};
use crate::io::table::{Layout, Row};
use crate::io::{InputError, Skipped, cells};
use crate::model::{Endpoint, Target};

const EXPECTED: &str = "a table with the column address, or one address or name a line";

pub(crate) fn read(path: &Path) -> Result<(Vec<Target>, Skipped), InputError> {
    let mut targets = Vec::new();
    let mut all_skipped = Skipped::default();
    for file in source::files_of(path)? {
        let source = Source::open(&file)?;
        let (name, unexpected) = (source.name.clone(), source.unexpected(EXPECTED));
        let before = targets.len();
        let mut skipped = Skipped::default();
        match Layout::find(&source, &["address"]) {
            Some(layout) => {
                skipped = layout.read(source, |row| read_row(row).map(|row| targets.push(row)))?
            }
            None if source.is_json() || source.head().contains(&0) => return Err(unexpected),
            None => {
                for (line, text) in entries(&source.into_text()?) {
                    match text.parse::<Endpoint>() {
                        Ok(endpoint) => targets.push(endpoint.into()),
                        Err(cause) => skipped.add(InputError::at(&name, line, cause)),
                    }
                }
            }
        }
        if targets.len() == before {
            let first = skipped.examples.into_iter().next();
            return Err(first.map_or(unexpected, |first| InputError {
                cause: format!("{}; expected {EXPECTED}", first.cause),
                ..first
            }));
        }
        all_skipped.append(skipped);
    }
    Ok((targets, all_skipped))
}

/// The built-in list of the root servers.
pub(crate) fn root_servers() -> Vec<Target> {
    let mut targets = Vec::new();
    let source = Source::new(
        "targets/root-servers.csv",
        &include_bytes!("../../../targets/root-servers.csv")[..],
    );
    let read = source.ok().and_then(|source| {
        Layout::find(&source, &["address"])?
            .read(source, |row| read_row(row).map(|row| targets.push(row)))
            .ok()
    });
    read.expect("a test checks the built-in list");
    targets
}

/// Each root server's address with a name such as `E-root`.
pub(crate) static ROOT_LETTERS: LazyLock<Vec<(IpAddr, String)>> = LazyLock::new(|| {
    let named = root_servers().into_iter().filter_map(|target| {
        let letter = target.names.first()?.chars().next()?.to_ascii_uppercase();
        Some((target.endpoint.address()?, format!("{letter}-root")))
    });
    named.collect()
});

fn read_row(row: &Row<'_>) -> Result<Target, String> {
    let names = row.get("name").unwrap_or_default();
    let zones = row.get("zone").unwrap_or_default();
    let checks = row
        .get("checks")
        .or_else(|| row.get("check"))
        .unwrap_or_default();
    let check = |text| Question::parse_check(text).map(|question| question.as_check());
    Ok(Target {
        checks: cells::words(&checks).map(check).collect::<Result<_, _>>()?,
        asks_parent: row.get("delegation").map_or(Ok(false), |cell| {
            cells::yes_or_no(&cell).map_err(|cause| format!("delegation {cell:?} {cause}"))
        })?,
        provider: row.get("provider").map(|cell| cell.to_string()),
        endpoint: row.require("address")?.parse()?,
        names: cells::items(&names).map(str::to_owned).collect(),
        zones: cells::words(&zones)
            .map(canonical_name)
            .collect::<Result<_, _>>()?,
    })
}

/// The lines that say something, without `#` comments, and without what a spreadsheet puts around them.
fn entries(text: &str) -> impl Iterator<Item = (u64, &str)> {
    (1..)
        .zip(text.lines())
        .filter_map(|(number, line)| Some((number, entry(line)?)))
}

pub(crate) fn entry(line: &str) -> Option<&str> {
    let padding =
        |c: char| c.is_whitespace() || matches!(c, ',' | ';' | '"' | '\u{feff}' | '\u{1a}');
    Some(line.split('#').next()?.trim_matches(padding)).filter(|entry| !entry.is_empty())
}

/// One address or prefix a line. A bad line is an error: going on could probe someone who opted out.
pub(crate) fn read_exclusions(path: &Path) -> Result<Vec<IpNet>, InputError> {
    let mut prefixes = Vec::new();
    for file in source::files_of(path)? {
        let source = Source::open(&file)?;
        let name = source.name.clone();
        let before = prefixes.len();
        for (line, text) in entries(&source.into_text()?) {
            if !["address", "prefix"]
                .iter()
                .any(|header| text.eq_ignore_ascii_case(header))
            {
                let fail = |cause| InputError::at(&name, line, format!("{text:?} {cause}"));
                prefixes.push(cells::prefix(text).map_err(fail)?);
            }
        }
        if prefixes.len() == before {
            warn!("{name}: the exclusion list is empty, so no address is excluded");
        }
    }
    Ok(prefixes)
}
