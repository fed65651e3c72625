//! A node's health: with real servers, in real rounds of RIPE Atlas, and in the monitor's reports.

use std::collections::BTreeMap;

use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use super::{CONFIG, Days, honest};
use crate::support::*;

#[test]
fn in_the_lab_a_dead_server_and_closed_tcp_name_their_node_and_only_their_address_family() {
    let scratch = Scratch::new();
    let script = "run() { for vp in a1 a2 a3 s1 s2 s3; do
            on $vp anyscope probe 192.0.2.53 2001:db8:5353::53 --zone example --vp $vp --flows 12 --timeout 500ms --target-rate 200 -o $1/$vp &
        done; wait; }
        drop() { on $1 nft \"add table inet t; add chain inet t c { type filter hook input priority 0; }; add rule inet t c $2\"; }
        mkdir before after; run before
        drop syd-s2 'meta nfproto ipv4 udp dport 53 drop'; drop ams-s1 'meta nfproto ipv6 tcp dport 53 reject with tcp reset'; run after
        on a1 anyscope probe 192.0.2.99 --zone example -o old
        on s1 anyscope monitor monitor.toml --once --json > watched";
    let source = "source = 'probe'\ntarget_list = 'targets.csv'\ntransport = 'tcp'\nevery = '1h'";
    scratch
        .write(
            "monitor.toml",
            CONFIG.replace("source = 'folder'\nfolder = 'runs'", source),
        )
        .write(
            "targets.csv",
            "address,name,zone,provider\n192.0.2.53,ns1.example,example,Acme\n",
        );
    scratch.lab("monitor/health", script);
    let before = scratch.run("audit before --json").ok().json();
    let tcp = &before["services"][0]["tcp"];
    assert_eq!(
        (number(&tcp["attempts"]), number(&tcp["answered"])),
        (6.0, 6.0)
    );

    let report = scratch.run("audit after --baseline before --json").json();
    let describe = |one: &Value| {
        format!(
            "{} {} {} {}",
            one["kind"], one["blame"], one["addresses"], one["nodes"]
        )
        .replace('"', "")
    };
    let mut findings: Vec<_> = list(&report["findings"]).iter().map(describe).collect();
    findings.sort();
    assert!(
        findings.len() == 2
            && findings[0].starts_with("degraded node [2001:db8:5353::53]")
            && findings[0].contains("ams")
            && findings[1].starts_with("degraded server [192.0.2.53]")
            && findings[1].contains("syd"),
        "{:#}",
        report["findings"]
    );

    let watched: Value = serde_json::from_str(&scratch.read("watched")).unwrap();
    let service = &watched["services"][0];
    assert_eq!(
        (&service["name"], &service["provider"]),
        (&json!("ns1.example"), &json!("Acme"))
    );
    assert!(number(&service["tcp"]["answered"]) > 0.0 && service["udp"]["attempts"] == 0);

    assert_eq!(groups(&scratch.nodes("old")), ["old"]);
    let old = scratch.run("audit old --json").ok().json();
    assert!(
        list(&old["checks"])
            .iter()
            .any(|one| one["check"] == "authority" && one["result"] == "pass")
    );
}

#[test]
fn a_listed_node_that_nobody_reaches_is_named_and_an_address_has_its_provider() {
    let mut days = Days::new(CONFIG);
    let list_of_nodes = days.network.list() + "Oslo,*.osl.example.net,\n";
    days.scratch
        .write("list.csv", list_of_nodes)
        .write("monitor.toml", format!("{CONFIG}truth = 'list.csv'\n"));
    let records = days
        .records(honest)
        .replace("\"flow\":", "\"provider\":\"Acme\",\"flow\":");
    assert_eq!(days.add(&records), "");
    let service = &days.report["services"][0];
    assert_eq!(
        (
            &service["unseen_nodes"],
            &service["provider"],
            &service["zone"]
        ),
        (&json!(["Oslo"]), &json!("Acme"), &json!("example."))
    );
    assert!(
        number(&service["udp"]["attempts"]) > 0.0
            && service["udp"]["answered"] == service["udp"]["attempts"]
    );
    let status = days.scratch.run("monitor monitor.toml --status").ok().out;
    assert!(
        status.contains(
            "In the whole period, no vantage point reached 1 listed node of 192.0.2.53: Oslo."
        ),
        "{status}"
    );
}

/// Replays the 24 rounds, in which `change` alters the answers of the node LHR for eight hours. Returns the
/// findings above a notice, each with its nodes and whether it has ended.
fn replay(mut change: impl FnMut(&mut Value)) -> String {
    let text = sets::unzipped("atlas/cloudflare-2015/id-server.jsonl.gz");
    let mut rounds: BTreeMap<u64, Vec<Value>> = BTreeMap::new();
    for result in text
        .lines()
        .map(|line| serde_json::from_str::<Value>(line).unwrap())
    {
        rounds
            .entry(result["timestamp"].as_u64().unwrap() / 3600)
            .or_default()
            .push(result);
    }
    let scratch = Scratch::with("monitor.toml", CONFIG);
    for (hour, mut results) in rounds.into_values().enumerate() {
        let is_changed = |result: &&mut Value| {
            (10..18).contains(&hour)
                && result["result"]["answers"][0]["RDATA"]
                    .to_string()
                    .contains("LHR")
        };
        results.iter_mut().filter(is_changed).for_each(&mut change);
        scratch.write(
            &format!("runs/{hour}"),
            results
                .iter()
                .map(|result| format!("{result}\n"))
                .collect::<String>(),
        );
    }
    let code = scratch.run("monitor monitor.toml --once").code;
    let query = "SELECT kind, detail ->> '$.finding.nodes[0]', ending FROM findings WHERE severity != 'notice'";
    let findings = scratch
        .shell(&format!(
            "sqlite3 state/history.sqlite \"{}\"",
            query.replace('$', "\\$")
        ))
        .ok()
        .out;
    assert_eq!(code, i32::from(!findings.is_empty()));
    findings
}

#[test]
#[ignore = "needs ../shared/data"]
fn real_rounds_raise_no_warning_and_a_node_that_is_made_late_lossy_or_gone_is_named() {
    assert_eq!(replay(|_| ()), "");
    let delay = |result: &mut Value| {
        result["result"]["rt"] = json!(number(&result["result"]["rt"]) + 150.0)
    };
    assert_eq!(replay(delay), "degraded|lhr|resolved\n");
    let mut random = ChaCha8Rng::seed_from_u64(1);
    let lose = |result: &mut Value| {
        if random.random_bool(0.4) {
            result.as_object_mut().unwrap().remove("result");
            result["error"] = json!({"timeout": 5000});
        }
    };
    assert_eq!(replay(lose), "degraded|lhr|resolved\n");
    let move_away = |result: &mut Value| {
        delay(result);
        result["result"].as_object_mut().unwrap().remove("abuf");
        result["result"]["answers"][0]["RDATA"] = json!("SIN");
    };
    assert_eq!(replay(move_away), "withdrawn|lhr|resolved\n");
}
