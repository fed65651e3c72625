//! The prefixes of Internet exchanges, from PeeringDB: its dump, or its API's `ix`, `ixlan` and `ixpfx`.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::Deserialize;
use tracing::debug;

use super::gazetteer::GAZETTEER;
use crate::io::source::{self, Source};
use crate::io::{InputError, cells};
use crate::model::{Exchange, Exchanges};

const EXPECTED: &str = "PeeringDB's JSON with ix, ixlan and ixpfx";

/// A dump has the three lists under their names, and a reply of the API has one under `data`.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Document {
    ix: List,
    ixlan: List,
    ixpfx: List,
    data: Vec<Object>,
}

#[derive(Default, Deserialize)]
struct List {
    data: Vec<Object>,
}

/// An exchange has a country, a LAN an `ix_id`, and a prefix an `ixlan_id`.
#[derive(Deserialize)]
struct Object {
    id: u64,
    name: Option<String>,
    city: Option<String>,
    country: Option<String>,
    ix_id: Option<u64>,
    ixlan_id: Option<u64>,
    prefix: Option<String>,
}

/// Also returns the number of prefixes that could not be used.
pub(crate) fn read(paths: &[PathBuf]) -> Result<(Exchanges, usize), InputError> {
    let mut objects = Vec::new();
    for path in paths {
        for file in source::files_of(path)? {
            objects.extend(read_objects(Source::open(&file)?)?);
        }
    }
    let lans = objects.iter().filter_map(|lan| Some((lan.id, lan.ix_id?)));
    let exchange_of_lan = BTreeMap::from_iter(lans);
    let mut exchanges = BTreeMap::new();
    for object in &objects {
        if let Some(country) = &object.country {
            let towns = GAZETTEER.find_town(object.city.as_deref().unwrap_or_default(), country);
            let exchange = Exchange {
                name: object.name.clone().unwrap_or_default(),
                prefixes: Vec::new(),
                town: towns.first().copied().cloned(),
            };
            exchanges.insert(object.id, exchange);
        }
    }
    let mut unusable = 0;
    for object in &objects {
        let Some((lan, text)) = object.ixlan_id.zip(object.prefix.as_ref()) else {
            continue;
        };
        // PeeringDB now gives each exchange one LAN, with the same id.
        let exchange = exchanges.get_mut(exchange_of_lan.get(&lan).unwrap_or(&lan));
        match (exchange, cells::prefix(text.trim())) {
            (Some(exchange), Ok(prefix)) => exchange.prefixes.push(prefix),
            _ => unusable += 1,
        }
    }
    exchanges.retain(|_, exchange| !exchange.prefixes.is_empty());
    if let Some(path) = paths.first().filter(|_| exchanges.is_empty()) {
        let cause = format!("has no exchange with a prefix; expected {EXPECTED}");
        return Err(InputError::new(&path.display().to_string(), cause));
    }
    debug!("{} exchanges with prefixes", exchanges.len());
    Ok((Exchanges::new(exchanges.into_values().collect()), unusable))
}

fn read_objects(source: Source) -> Result<Vec<Object>, InputError> {
    if !source.is_json() {
        return Err(source.unexpected(EXPECTED));
    }
    let name = source.name.clone();
    let document: Document = serde_json::from_reader(source.into_reader()).map_err(|error| {
        InputError::at(
            &name,
            error.line() as u64,
            format!("{error}; expected {EXPECTED}"),
        )
    })?;
    let lists = [
        document.ix.data,
        document.ixlan.data,
        document.ixpfx.data,
        document.data,
    ];
    Ok(lists.into_iter().flatten().collect())
}
