//! How well names alone place the sites in the root letters' own lists.

use std::collections::BTreeMap;
use std::fs::File;

use serde_json::Value;

use super::super::worlds::kilometres;
use super::super::{Scratch, list, number, texts};
use super::data;

/// Counts of identifiers.
#[derive(Default)]
pub struct Placed {
    pub listed: usize,
    pub placed: usize,
    /// Within 150 km of the listed position.
    pub right: usize,
}

/// Each identifier is seen by three vantage points of its own.
pub fn placed_roots(flag: &str) -> Placed {
    let mut sums = Placed::default();
    for letter in 'a'..='m' {
        let file = File::open(data(&format!("root-servers-2025/{letter}.json"))).unwrap();
        let sites: Value = serde_json::from_reader(file).unwrap();
        let mut truth = BTreeMap::new();
        for site in list(&sites["Sites"]) {
            let position = (number(&site["Latitude"]), number(&site["Longitude"]));
            truth.extend(
                texts(&site["Identifiers"])
                    .into_iter()
                    .map(|name| (name, position)),
            );
        }
        if truth.is_empty() {
            continue;
        }
        let names = truth.keys().flat_map(|name| [name; 3]).enumerate();
        let rows =
            String::from_iter(names.map(|(point, name)| format!("{point},192.0.2.53,{name}\n")));
        let service = Scratch::with("t.csv", format!("vantage_point,target,identifier\n{rows}"))
            .nodes(&format!("t.csv {flag}"));
        sums.listed += truth.len();
        for node in list(&service["nodes"])
            .iter()
            .filter(|node| !node["place"].is_null())
        {
            let position = (
                number(&node["place"]["latitude"]),
                number(&node["place"]["longitude"]),
            );
            for name in texts(&node["identifiers"]) {
                sums.placed += 1;
                sums.right += usize::from(kilometres(truth[name], position) <= 150.0);
            }
        }
    }
    sums
}
