//! `audit --routes`.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;
use serde_json::{Value, json};

use crate::support::network::{NOON, Network};
use crate::support::routes::{peer_table, prefix};
use crate::support::*;

const NETWORK: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 0);

/// The operator's /23 has two origins. `more` is added to that table.
fn audit_with(more: &[u8], arguments: &str) -> Outcome {
    let honest = [
        peer_table(4),
        prefix(NETWORK, 23, &[64_500, 64_501, 64_500, 64_501]),
    ]
    .concat();
    let roa = |asn| json!({"asn": asn, "prefix": "192.0.2.0/23", "maxLength": 23});
    let scratch = Scratch::with("routes", [&honest, more].concat());
    scratch
        .write("run", Network::new(1).run(NOON, |_, _| {}))
        .write("later", Network::new(1).run(NOON + 3 * 86_400, |_, _| {}))
        .write("honest", honest)
        .write("vrps.json", json!({"roas": [roa(json!("AS64500")), roa(json!(64_501))]}).to_string())
        .write("vrps.csv", "ASN,IP Prefix,Max Length,Trust Anchor\nAS64500,192.0.2.0/23,23,a\nAS64501,192.0.2.0/23,23,a\n");
    scratch.run(&format!("audit {arguments} --routes routes"))
}

fn audit(more: &[u8], flags: &str) -> Outcome {
    audit_with(more, &format!("run {flags} --json"))
}

fn route_results(report: &Value) -> BTreeSet<&str> {
    let own = list(&report["checks"])
        .iter()
        .filter(|check| check["check"] == "route");
    own.map(|check| check["result"].as_str().unwrap()).collect()
}

#[test]
fn several_origins_pass_if_something_vouches_for_them_and_are_unchecked_otherwise() {
    for (flags, result) in [
        ("--vrps vrps.json", "pass"),
        ("--vrps vrps.csv", "pass"),
        ("--baseline-routes honest", "pass"),
        ("", "unchecked"),
    ] {
        let report = audit(&[], flags).ok().json();
        assert_eq!(report["routes"][0]["origins"], json!([64_500, 64_501]));
        assert_eq!(route_results(&report), [result].into(), "{flags}");
    }
}

#[test]
fn a_more_specific_route_is_a_finding_once_several_peers_see_it() {
    for flags in ["--vrps vrps.json", "--baseline-routes honest"] {
        let report = audit(&prefix(NETWORK, 24, &[64_511; 2]), flags).json();
        assert_eq!(each(&report["findings"], "kind"), ["route"]);
        let report = audit(&prefix(NETWORK, 24, &[64_511]), flags).ok().json();
        assert_eq!(route_results(&report), ["unchecked"].into());
    }
}

#[test]
fn routes_from_another_time_pass_nothing() {
    let report = audit_with(&[], "later --vrps vrps.json --json").ok().json();
    assert_eq!(route_results(&report), ["unchecked"].into());
    assert_eq!(report["routes"][0]["last_seen"], "2026-06-01T12:00:00Z");
}

#[test]
fn the_headline_names_an_unexpected_route_that_is_no_finding() {
    let page = |more: &[u8]| {
        audit_with(more, "run --vrps vrps.json")
            .ok()
            .out
            .replace('\n', " ")
    };
    assert!(page(&prefix(NETWORK, 24, &[64_511])).contains("unexpected route for 192.0.2.0/24"));
    assert!(!page(&[]).contains("unexpected"));
}

#[test]
fn a_table_that_is_cut_off_keeps_its_routes_and_warns() {
    let outcome = audit(&prefix(NETWORK, 24, &[64_511; 2])[..30], "").ok();
    assert_eq!(list(&outcome.json()["routes"]).len(), 1);
    assert!(outcome.err.contains("record 3"), "{}", outcome.err);
}

#[test]
#[ignore = "needs ../shared/data"]
fn real_tables_and_updates_agree_with_bgpdump() {
    let files = std::fs::read_dir(sets::data("routes"))
        .unwrap()
        .map(|file| file.unwrap().path());
    let files = Vec::from_iter(
        files.filter(|path| path.extension().is_none_or(|extension| extension != "json")),
    );
    assert_eq!(files.len(), 7);
    for path in files {
        let path = path.display();
        let scratch = Scratch::new();
        let dump = scratch.shell(&format!("bgpdump -m {path}")).ok().out;
        // For each prefix, its origins and its peers.
        let mut expected: BTreeMap<IpNet, (BTreeSet<u64>, BTreeSet<&str>)> = BTreeMap::new();
        for line in dump.lines() {
            let fields = Vec::from_iter(line.split('|'));
            if matches!(fields[2], "A" | "B") {
                let path = fields[if fields[0].ends_with("_AP") { 7 } else { 6 }];
                let origin = path
                    .split(' ')
                    .next_back()
                    .filter(|_| !path.is_empty())
                    .unwrap_or(fields[4]);
                let (origins, peers) = expected
                    .entry(fields[5].parse::<IpNet>().unwrap().trunc())
                    .or_default();
                origins.extend(origin.parse::<u64>().ok());
                peers.insert(fields[3]);
            }
        }
        let step = expected.len().div_ceil(300);
        let services =
            BTreeSet::<IpAddr>::from_iter(expected.keys().step_by(step).map(IpNet::broadcast));
        let rows = String::from_iter(services.iter().map(|service| format!("a,{service},name\n")));
        scratch.write(
            "run.csv",
            format!("vantage_point,target,identifier\n{rows}"),
        );
        let outcome = scratch.run(&format!("audit run.csv --routes {path} --json"));
        assert_eq!(
            outcome.err.contains("routes before it"),
            path.to_string().contains("first-mb"),
            "{path}"
        );
        let report = outcome.json();
        let row = |route: &Value| {
            (
                route["prefix"].as_str().unwrap().parse().unwrap(),
                json!([route["origins"], route["peers"]]),
            )
        };
        let found = BTreeMap::<IpNet, Value>::from_iter(list(&report["routes"]).iter().map(row));
        expected.retain(|prefix, _| {
            prefix.prefix_len() > 0 && services.iter().any(|service| prefix.contains(service))
        });
        assert_eq!(found.len(), expected.len(), "{path}");
        for (prefix, (origins, peers)) in expected {
            assert_eq!(
                found[&prefix],
                json!([origins, peers.len()]),
                "{path} {prefix}"
            );
        }
    }
}
