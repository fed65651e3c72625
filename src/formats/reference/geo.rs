//! MaxMind's databases, and the places in them.

use std::cell::RefCell;
use std::io::Read;
use std::path::Path;

use ipnet::IpNet;
use maxminddb::{LookupResult, Reader, WithinOptions, path};
use rustc_hash::FxHashMap;
use tracing::debug;

use crate::io::InputError;
use crate::io::source::Source;
use crate::model::{Location, Locator, Position};

/// The largest commercial ones have about 400 MB.
const MAX_DATABASE_BYTES: u64 = 1 << 30;

/// Guesses from the start of a file, since a MaxMind database has its magic number at the end.
/// It starts with a tree of small numbers and so with two zero bytes, which even UTF-16 does not.
pub(crate) fn may_be_database(source: &Source) -> bool {
    source.head().starts_with(&[0, 0])
}

/// Reads a database whose type must contain one of the words in `kinds`.
pub(crate) fn open_database(
    source: Source,
    expected: &str,
    kinds: &[&str],
) -> Result<Reader<Vec<u8>>, InputError> {
    let name = source.name.clone();
    let unexpected = source.unexpected(expected);
    let mut bytes = Vec::new();
    let read = source
        .into_reader()
        .take(MAX_DATABASE_BYTES)
        .read_to_end(&mut bytes);
    if read.map_err(|error| InputError::new(&name, error))? as u64 == MAX_DATABASE_BYTES {
        return Err(InputError::new(
            &name,
            format!("larger than the limit of {} MiB", MAX_DATABASE_BYTES >> 20),
        ));
    }
    let database = Reader::from_source(bytes).map_err(|_| unexpected)?;
    let kind = &database.metadata().database_type;
    if !kinds.iter().any(|word| kind.to_uppercase().contains(word)) {
        return Err(InputError::new(
            &name,
            format!("is a {kind:?} database; expected {expected}"),
        ));
    }
    debug!("{name}: a MaxMind database of the type {kind}");
    Ok(database)
}

pub(crate) struct Geo {
    database: Reader<Vec<u8>>,
    /// The records decoded so far, by their offset. Many prefixes share one record.
    decoded: RefCell<FxHashMap<usize, Location>>,
}

impl Geo {
    pub(crate) fn open(path: &Path) -> Result<Self, InputError> {
        let kinds = ["CITY", "COUNTRY", "ENTERPRISE", "LOCATION"];
        Ok(Self {
            database: open_database(
                Source::open_binary(path)?,
                "a MaxMind City database",
                &kinds,
            )?,
            decoded: RefCell::default(),
        })
    }

    /// The record that covers the prefix, or else that of the largest network inside it.
    fn find(&self, prefix: IpNet) -> Option<LookupResult<'_, Vec<u8>>> {
        let found = self.database.lookup(prefix.network()).ok()?;
        let network = found.network().ok()?;
        if network.prefix() <= prefix.prefix_len() {
            return Some(found);
        }
        let parts = self
            .database
            .within(prefix.to_string().parse().ok()?, WithinOptions::default())
            .ok()?;
        parts
            .flatten()
            .min_by_key(|part| part.network().map_or(u8::MAX, |network| network.prefix()))
    }
}

fn decode(found: &LookupResult<'_, Vec<u8>>) -> Location {
    let degrees = |key: &str| {
        found
            .decode_path::<f64>(&path!["location", key])
            .ok()
            .flatten()
    };
    let country = found
        .decode_path::<&str>(&path!["country", "iso_code"])
        .ok()
        .flatten();
    Location {
        position: (degrees("latitude").zip(degrees("longitude")))
            .and_then(|(north, east)| Position::new(north, east).ok()?.unless_placeholder()),
        country: country.and_then(|code| code.as_bytes().try_into().ok()),
    }
}

impl Locator for Geo {
    fn locate(&self, prefix: IpNet) -> Location {
        let Some(found) = self.find(prefix) else {
            return Location::default();
        };
        let Some(offset) = found.offset() else {
            return Location::default();
        };
        let mut decoded = self.decoded.borrow_mut();
        *decoded.entry(offset).or_insert_with(|| decode(&found))
    }
}
