//! The site lists of root-servers.org, in YAML or JSON.
//!
//! In September 2020 `Instances` and `Sites` swapped meanings: one is the list of places, and the
//! other the count inside a place.

use std::collections::HashMap;
use std::net::IpAddr;

use serde_json::Value;
use tracing::warn;

use crate::io::{InputError, cells, yaml};
use crate::model::{Asn, Glob, Position, TruthEntry, some_of};

/// No real entry stands for this many nodes. The limit bounds the work of matching.
const MAX_INSTANCES: f64 = 1000.0;

/// Returns `None` for text that is no site list.
pub(super) fn read(file: &str, text: &str) -> Result<Option<Vec<TruthEntry>>, InputError> {
    if !text.contains("Sites") && !text.contains("Instances") {
        return Ok(None);
    }
    let list = if text.trim_start().starts_with('{') {
        serde_json::from_str(text)
            .map_err(|error| InputError::at(file, error.line() as u64, error))?
    } else {
        yaml::parse(file, text)?
    };
    let Some(places) = list["Sites"].as_array().or(list["Instances"].as_array()) else {
        return Ok(None);
    };
    warn_of_gaps(file, places);
    let addresses: Vec<(&str, IpAddr)> = ["IPv4", "IPv6"]
        .into_iter()
        .filter_map(|family| Some((family, cells::address(list[family].as_str()?.trim()).ok()?)))
        .collect();
    let mut entries = Vec::new();
    for (index, place) in places.iter().enumerate() {
        if !text_of(&place["Status"]).eq_ignore_ascii_case("decommissioned") {
            let fail = |cause| InputError::new(file, format!("place {}: {cause}", index + 1));
            entries.extend(read_place(place, &addresses).map_err(fail)?);
        }
    }
    // Where sites have origins of their own, the operator's AS need not be one of them.
    if entries.iter().all(|entry| entry.origins.is_empty()) {
        for entry in &mut entries {
            entry.origins = origins_of(&list["ASN"]);
        }
    }
    // A town can have many entries, and each needs a name of its own.
    entries.sort_by_cached_key(|entry| format!("{entry:?}"));
    let mut seen: HashMap<String, usize> = HashMap::new();
    for entry in &mut entries {
        let number = seen.entry(entry.name.clone()).or_default();
        *number += 1;
        if *number > 1 {
            entry.name = format!("{} ({number})", entry.name);
        }
    }
    Ok(Some(entries))
}

/// Published lists give the same keys for every place, so one that lacks a key has probably lost a line.
fn warn_of_gaps(file: &str, places: &[Value]) {
    let has = |place: &Value, key: &str| place.get(key).is_some();
    for key in ["Town", "Country", "Latitude", "Longitude"] {
        let lacking = (1..).zip(places).filter(|(_, place)| !has(place, key));
        let numbers: Vec<String> = lacking
            .map(|(number, _)| format!("place {number}"))
            .collect();
        if (1..places.len()).contains(&numbers.len()) {
            warn!("{file}: {key} is missing from {}", some_of(numbers, 5));
        }
    }
}

/// A value as trimmed text. A missing one is empty.
fn text_of(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.trim().to_owned(),
        other => other.to_string(),
    }
}

fn origins_of(value: &Value) -> Vec<Asn> {
    cells::words(&text_of(value))
        .filter_map(|word| cells::asn(word).ok())
        .collect()
}

/// Returns `None` for a place that serves neither address family.
fn read_place(place: &Value, addresses: &[(&str, IpAddr)]) -> Result<Option<TruthEntry>, String> {
    let number = |key: &str| match text_of(&place[key]) {
        text if text.is_empty() => Ok(None),
        text => cells::number(&text)
            .map(Some)
            .map_err(|cause| format!("{key} {text:?} {cause}")),
    };
    let position = (number("Latitude")?.zip(number("Longitude")?))
        .map(|(latitude, longitude)| Position::new(latitude, longitude))
        .transpose()?;
    let instances = number("Instances")?.or(number("Sites")?).unwrap_or(1.0);
    let served: Vec<IpAddr> = (addresses.iter())
        .filter(|(family, _)| cells::yes_or_no(&text_of(&place[family])).unwrap_or(true))
        .map(|&(_, address)| address)
        .collect();
    if served.is_empty() && !addresses.is_empty() {
        return Ok(None);
    }
    let listed = place["Identifiers"]
        .as_array()
        .map_or(&[][..], Vec::as_slice);
    let mut name = [text_of(&place["Town"]), text_of(&place["Country"])].to_vec();
    name.retain(|part| !part.is_empty());
    Ok(Some(TruthEntry {
        addresses: served,
        origins: origins_of(&place["BGP Origin AS"]),
        identifiers: (listed.iter().map(text_of))
            .filter(|text| !text.is_empty())
            .map(|text| Glob::new(&text))
            .collect(),
        position: position.and_then(Position::unless_placeholder),
        scope: Some(text_of(&place["Type"]).to_lowercase()).filter(|scope| !scope.is_empty()),
        instances: instances.clamp(1.0, MAX_INSTANCES) as usize,
        ..TruthEntry::named(&name.join(", "))
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_layouts_give_the_same_entries() {
        let old = "IPv4: 192.0.2.53\nIPv6: 2001:db8::53\nInstances:\n\
                   - {Town: Oslo, Country: 'NO', IPv4: 'Yes', IPv6: 'No', Latitude: '59.9', Longitude: '10.7', Sites: 2}";
        let new = r#"{"IPv4": "192.0.2.53", "IPv6": "2001:db8::53", "Sites": [
            {"Town": "Oslo", "Country": "NO", "IPv4": true, "IPv6": false, "Latitude": 59.9, "Longitude": 10.7, "Instances": 2, "Status": ""},
            {"Town": "Gone", "Status": "decommissioned"}]}"#;
        let entries = read("old", old).unwrap().unwrap();
        assert_eq!(entries, read("new", new).unwrap().unwrap());
        assert_eq!(entries[0].name, "Oslo, NO");
        assert_eq!(entries[0].instances, 2);
        assert_eq!(entries[0].addresses.len(), 1);
    }

    #[test]
    fn an_alias_bomb_is_refused() {
        let error = read("x", "a: &a [1, 1]\nSites: [*a, *a]").unwrap_err();
        assert!(error.cause.contains("aliases"), "{error}");
    }
}
