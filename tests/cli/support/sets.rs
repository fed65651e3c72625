//! The real data sets in `../shared/data`, as arguments for `anyscope nodes`.

mod igreedy;
mod places;
mod rtts;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;
use std::fs::File;
use std::io::Read;

use rand::SeedableRng;
use rand::rngs::ChaCha8Rng;
use rand::seq::IteratorRandom;
use serde_json::Value;

use super::worlds::kilometres;
use super::{Scratch, f_score, list, number, project, texts};

#[allow(unused_imports)]
pub use self::{places::*, rtts::*};

pub fn data(path: &str) -> String {
    project(&format!("../shared/data/{path}"))
}

pub fn unzipped(path: &str) -> String {
    let mut text = String::new();
    flate2::read::GzDecoder::new(File::open(data(path)).unwrap())
        .read_to_string(&mut text)
        .unwrap();
    text
}

pub fn opendns() -> String {
    let folder = data("atlas/opendns-2017");
    format!("{folder} --identity-name whoami.akamai.com --truth {folder}/truth.csv")
}

pub fn b_root() -> String {
    format!(
        "{} --truth {}",
        data("tables/b-root-2018.csv.gz"),
        data("tables/b-root-2018-sites.yml")
    )
}

pub fn e_root() -> String {
    let folder = data("atlas/e-root-2021");
    format!("{folder}/hostname-bind.json --truth {folder}/sites.yml")
}

pub fn f_root() -> String {
    let (folder, probes) = (data("atlas/f-root-2015"), data("atlas/probes-2018.json.gz"));
    format!("{folder}/traceroute.jsonl.gz --truth {folder}/sites.yml --vantage {probes}")
}

pub fn positions() -> String {
    format!("--vantage {}", data("atlas/probes-2018.json.gz"))
}

pub fn google() -> String {
    data("atlas/google-2017")
}

/// Of the members of Google's nodes, the share whose own ping is too quick to have reached their node.
pub fn impossible_members_of_google() -> f64 {
    let parse = |path: &str| serde_json::from_str::<Value>(&unzipped(path)).unwrap();
    let (pings, probes) = (
        parse("atlas/google-2017/ping.json.gz"),
        parse("atlas/probes-2018.json.gz"),
    );
    let rtt = |ping: &Value| {
        Some((
            ping["prb_id"].to_string(),
            ping["min"].as_f64().filter(|&rtt| rtt > 0.0)?,
        ))
    };
    let rtts = BTreeMap::from_iter(list(&pings).iter().filter_map(rtt));
    let position = |place: &Value| place["latitude"].as_f64().zip(place["longitude"].as_f64());
    let probes = list(probes.get("objects").unwrap_or(&probes)).iter();
    let probes = BTreeMap::from_iter(
        probes.filter_map(|probe| Some((probe["id"].to_string(), position(probe)?))),
    );
    let service = Scratch::new().nodes(&format!("{} {}", google(), positions()));
    let mut verdicts = Vec::new();
    for node in list(&service["nodes"]) {
        let Some(place) = position(&node["place"]) else {
            continue;
        };
        // Light in fibre goes 100 km there and back in a millisecond, and a town is 100 km wide.
        let is_impossible =
            |point| Some(kilometres(*probes.get(point)?, place) > 100.0 * (rtts.get(point)? + 1.0));
        verdicts.extend(
            texts(&node["vantage_points"])
                .into_iter()
                .filter_map(is_impossible),
        );
    }
    assert!(verdicts.len() > 4000, "{}", verdicts.len());
    verdicts
        .iter()
        .filter(|&&is_impossible| is_impossible)
        .count() as f64
        / verdicts.len() as f64
}

/// One operator's identifiers, grouped by their names alone with the built-in rules off.
pub struct Operator {
    pub name: String,
    pub true_nodes: usize,
    /// `at_least`, `node_count` and `at_most`.
    pub counts: [usize; 3],
    /// The true nodes that were found with exactly their identifiers.
    pub exact: usize,
}

/// Each identifier is seen by two vantage points of its own.
pub fn operators() -> Vec<Operator> {
    let table = std::fs::read_to_string(data("identifiers/operators.tsv")).unwrap();
    let mut all: BTreeMap<&str, BTreeMap<&str, BTreeSet<&str>>> = BTreeMap::new();
    for row in table.lines().skip(1) {
        let cells = Vec::from_iter(row.split('\t'));
        all.entry(cells[0])
            .or_default()
            .entry(cells[2])
            .or_default()
            .insert(cells[1]);
    }
    let count = |(name, nodes): (&str, BTreeMap<&str, BTreeSet<&str>>)| {
        let mut table = String::from("vantage_point\ttarget\tidentifier\n");
        for (point, identifier) in nodes
            .values()
            .flatten()
            .flat_map(|name| [name; 2])
            .enumerate()
        {
            writeln!(table, "{point}\t192.0.2.53\t{identifier}").unwrap();
        }
        let service = Scratch::with("names.tsv", table).nodes("names.tsv --no-built-in-rules");
        let found = list(&service["nodes"])
            .iter()
            .map(|node| BTreeSet::from_iter(texts(&node["identifiers"])));
        let found = BTreeSet::from_iter(found);
        Operator {
            name: name.to_owned(),
            true_nodes: nodes.len(),
            counts: ["at_least", "node_count", "at_most"].map(|key| number(&service[key]) as usize),
            exact: nodes
                .values()
                .filter(|names| found.contains(*names))
                .count(),
        }
    };
    all.into_iter().map(count).collect()
}

/// OpenDNS with each identifier replaced by its hash. It is a table, so flags and times are gone too.
pub fn hashed_opendns(scratch: &Scratch) -> String {
    let mut table = String::from("vantage_point,target,identifier\n");
    let mut truth = String::from("node,identifiers\n");
    for node in list(&scratch.nodes(&format!("{} --method chaos", opendns()))["nodes"]) {
        let digest = ring::digest::digest(
            &ring::digest::SHA256,
            texts(&node["identifiers"])[0].as_bytes(),
        );
        let hash = data_encoding::HEXLOWER.encode(&digest.as_ref()[..8]);
        for point in texts(&node["vantage_points"]) {
            writeln!(table, "{point},208.67.222.222,{hash}").unwrap();
        }
        if let Some(entry) = node["match"]["entry"].as_str() {
            writeln!(truth, "{entry},{hash}").unwrap();
        }
    }
    scratch
        .write("hashed.csv", table)
        .write("hashed-truth.csv", truth);
    format!(
        "hashed.csv {} --truth hashed-truth.csv",
        data("atlas/opendns-2017/traceroute.json.gz")
    )
}

/// The mean F-score of each method on 20 seeded subsets of OpenDNS's probes.
pub fn opendns_subsets(size: usize, methods: &[&str]) -> Vec<f64> {
    let mut by_probe: BTreeMap<u64, String> = BTreeMap::new();
    for file in ["whoami", "traceroute"] {
        let results: Vec<Value> =
            serde_json::from_str(&unzipped(&format!("atlas/opendns-2017/{file}.json.gz"))).unwrap();
        for result in results {
            writeln!(
                by_probe
                    .entry(result["prb_id"].as_u64().unwrap())
                    .or_default(),
                "{result}"
            )
            .unwrap();
        }
    }
    let mut means = vec![0.0; methods.len()];
    for seed in 0..20 {
        let chosen = by_probe
            .values()
            .map(String::as_str)
            .sample(&mut ChaCha8Rng::seed_from_u64(seed), size);
        let scratch = Scratch::with("subset.jsonl", chosen.concat());
        let truth = data("atlas/opendns-2017/truth.csv");
        for (mean, method) in means.iter_mut().zip(methods) {
            let arguments = format!(
                "subset.jsonl --identity-name whoami.akamai.com --truth {truth} --method {method}"
            );
            *mean += f_score(&scratch.nodes(&arguments)) / 20.0;
        }
    }
    means
}

/// K root's real names, with three vantage points for each, and each site behind a made-up router of its own.
/// Returns the arguments and the number of sites.
pub fn k_root_with_routers(scratch: &Scratch) -> (String, usize) {
    let file = File::open(data("root-servers-2025/k.json")).unwrap();
    let sites: Value = serde_json::from_reader(file).unwrap();
    let active = list(&sites["Sites"])
        .iter()
        .filter(|site| site["Status"] != "decommissioned");
    let sites = BTreeSet::from_iter(
        active
            .map(|site| texts(&site["Identifiers"]))
            .filter(|names| !names.is_empty()),
    );
    let mut table = String::from("vantage_point,target,identifier,router\n");
    for (site, names) in sites.iter().enumerate() {
        for (point, name) in names.iter().flat_map(|name| [name; 3]).enumerate() {
            writeln!(table, "{site}-{point},193.0.14.129,{name},198.18.{site}.1").unwrap();
        }
    }
    scratch.write("k-root.csv", table);
    ("k-root.csv".to_owned(), sites.len())
}

/// Of a letter's listed entries with identifiers: their number, and those that the rules group otherwise.
pub fn grouping(letter: char) -> (usize, Vec<String>) {
    let sites: Value = serde_json::from_reader(
        File::open(data(&format!("root-servers-2025/{letter}.json"))).unwrap(),
    )
    .unwrap();
    // I root lists only the code of a name such as `s1.dex`.
    let said = |listed: &str| {
        if letter == 'i' {
            format!("s1.{listed}")
        } else {
            listed.to_owned()
        }
    };
    let entries: Vec<(&str, BTreeSet<String>)> = (list(&sites["Sites"]).iter())
        .filter(|site| site["Status"] != "decommissioned" && !list(&site["Identifiers"]).is_empty())
        .map(|site| {
            (
                site["Town"].as_str().unwrap(),
                texts(&site["Identifiers"]).into_iter().map(said).collect(),
            )
        })
        .collect();
    if entries.is_empty() {
        return (0, Vec::new());
    }
    let names = entries.iter().flat_map(|entry| &entry.1);
    let rows: String = names
        .enumerate()
        .map(|(point, name)| format!("{point},192.0.2.53,{name}\n"))
        .collect();
    let service =
        Scratch::with("t.csv", format!("vantage_point,target,identifier\n{rows}")).nodes("t.csv");
    let found: Vec<BTreeSet<String>> = (list(&service["nodes"]).iter())
        .map(|node| {
            texts(&node["identifiers"])
                .into_iter()
                .map(str::to_owned)
                .collect()
        })
        .collect();
    let exceptions = entries.iter().filter(|entry| !found.contains(&entry.1));
    (
        entries.len(),
        exceptions.map(|entry| entry.0.to_owned()).collect(),
    )
}

/// Chooses `budget` probes on two ccTLDs' servers and scores them on the third's. Returns the mean
/// recall of the choice and of random picks, over the three ways to do so.
pub fn held_out_choice(budget: usize) -> (f64, f64) {
    let path = data("tables/cctld-2026.csv");
    let table = std::fs::read_to_string(&path).unwrap();
    let mut zones: BTreeMap<&str, BTreeSet<&str>> = BTreeMap::new();
    for row in table
        .lines()
        .skip(1)
        .map(|line| line.split(',').collect::<Vec<_>>())
    {
        zones.entry(row[2]).or_default().insert(row[1]);
    }
    let (mut chosen, mut random) = (0.0, 0.0);
    for services in zones.values() {
        let held_out = services.iter().copied().collect::<Vec<_>>().join(",");
        let report = Scratch::new()
            .run(&format!(
                "vantage choose {path} --budget {budget} --hold-out {held_out} --json"
            ))
            .ok()
            .json();
        chosen += report["held_out"]["recall"].as_f64().unwrap() / zones.len() as f64;
        random += report["held_out"]["random_recall"]["mean"]
            .as_f64()
            .unwrap()
            / zones.len() as f64;
    }
    (chosen, random)
}
