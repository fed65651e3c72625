//! `targets` and `survey`.

use std::fmt::Write;

use serde_json::{Value, json};

use crate::support::*;

const ZONE: &str = "--zone-file $PROJECT/fixtures/lab/survey/survey.zone";

fn verdicts(report: &Value) -> Vec<&str> {
    list(&report["services"])
        .iter()
        .map(|service| service["verdict"].as_str().unwrap())
        .collect()
}

#[test]
fn targets_has_a_row_for_each_address_and_filters_by_kind() {
    let targets = |flags: &str| {
        Scratch::new()
            .run(&format!("targets {ZONE} {flags}"))
            .ok()
            .out
    };
    assert!(targets("").starts_with(
        "address,name,zone\n192.0.2.1,a.provider.net.,aa.|bb.\n192.0.2.2,b.provider.net.,aa.\n"
    ));
    let rows = |flags| targets(flags).lines().count() - 1;
    assert_eq!(
        [
            "",
            "--tlds country-code",
            "--tlds generic",
            "--tlds internationalised",
            "BB"
        ]
        .map(rows),
        [6, 3, 2, 1, 2]
    );
    assert_eq!(Scratch::new().run("targets").ok().out.lines().count(), 27);
}

#[test]
fn zone_names_are_looked_up_at_the_chosen_resolver() {
    let scratch = Scratch::new();
    let outcome = scratch.lab(
        "probe/faults",
        "on first anyscope targets example none.example --resolver 192.0.2.53",
    );
    assert_eq!(
        outcome.out,
        "address,name,zone\n192.0.2.53,ns1.example.,example.\n192.0.2.54,ns2.example.,example.\n"
    );
    assert!(
        outcome.err.contains("none.example.: no such name"),
        "{}",
        outcome.err
    );
}

#[test]
fn a_lab_survey_runs_from_the_zone_file_to_the_report() {
    let scratch = Scratch::new();
    let script = format!(
        "anyscope targets {ZONE} > targets.csv; mkdir out
        for point in $VANTAGE_POINTS; do on $point anyscope probe --targets targets.csv --vp $point --flows 8 --target-rate 200 --timeout 300ms -o out/$point & done; wait"
    );
    scratch.lab("survey/survey", &script);
    let report = scratch
        .run("survey out --targets targets.csv --json")
        .ok()
        .json();
    assert_eq!(
        verdicts(&report),
        [
            "anycast",
            "anycast",
            "likely-anycast",
            "unicast",
            "unicast",
            "unknown"
        ]
    );
    assert_eq!([&report["lower_bound"], &report["upper_bound"]], [2, 3]);
    assert_eq!(
        report["providers"],
        json!([{"name": "provider.net", "addresses": ["192.0.2.1", "192.0.2.2"]}])
    );
    let zones: Vec<_> = list(&report["zones"])
        .iter()
        .map(|zone| {
            json!([
                zone["zone"],
                zone["anycast"],
                zone["nodes_seen"],
                zone["one_provider"]
            ])
        })
        .collect();
    assert_eq!(
        zones[..3],
        [
            json!(["aa.", 2, 4, true]),
            json!(["bb.", 1, 3, false]),
            json!(["shop.", 0, 3, null])
        ]
    );
    for command in [
        "survey out --targets targets.csv",
        "audit out",
        "diff out/v1 out/v3",
        "targets",
    ] {
        for format in ["table", "csv", "html"] {
            let outcome = scratch.run(&format!("{command} --format {format}"));
            assert!(
                outcome.code < 2 && !outcome.out.is_empty(),
                "{command} {format}: {}",
                outcome.err
            );
        }
    }
}

#[test]
fn the_cells_of_table_8_give_the_papers_bounds() {
    // Generic and country-code TLDs together. Each word is one vantage point's identifier and router.
    let cells = [
        (166, "odin:1 zeus:2"),
        (10, "odin:1 odin:2 zeus:1 zeus:2"),
        (3, "odin:1 zeus:"),
        (16, "odin:1 zeus:1"),
        (151, "odin: zeus:"),
        (1, "odin:1 :2"),
        (189, "odin:1 odin:2"),
        (106, "odin:1 odin:1"),
        (291, "odin: odin:"),
        (54, ":1 :2"),
        (45, ":1 :1"),
        (132, ": :"),
    ];
    let mut table = String::from("vantage_point,target,identifier,router,rtt_ms\n");
    for (service, words) in cells
        .iter()
        .flat_map(|&(count, words)| std::iter::repeat_n(words, count))
        .enumerate()
    {
        for (point, (name, router)) in words
            .split(' ')
            .filter_map(|word| word.split_once(':'))
            .enumerate()
        {
            let router = if router.is_empty() {
                String::new()
            } else {
                format!("198.18.{router}.1")
            };
            writeln!(table, "{point},2001:db8::{service:x},{name},{router},9").unwrap();
        }
    }
    let scratch = Scratch::with("t.csv", table);
    let report = scratch.run("survey t.csv --json").ok().json();
    assert_eq!(
        (
            list(&report["services"]).len(),
            &report["lower_bound"],
            &report["upper_bound"]
        ),
        (1164, &json!(166), &json!(375))
    );
    assert!(
        scratch
            .run("survey t.csv --all")
            .ok()
            .out
            .contains("176 (166)")
    );
}

/// Each item is one vantage point's `identifier,router,rtt_ms,latitude,longitude`.
fn survey(rows: &[&str]) -> (String, f64, f64) {
    let rows: String = rows
        .iter()
        .enumerate()
        .map(|(point, row)| format!("{point},192.0.2.53,{row}\n"))
        .collect();
    let scratch = Scratch::with(
        "t.csv",
        format!("vantage_point,target,identifier,router,rtt_ms,latitude,longitude\n{rows}"),
    );
    let report = scratch.run("survey t.csv --json").ok().json();
    (
        verdicts(&report)[0].to_owned(),
        number(&report["lower_bound"]),
        number(&report["upper_bound"]),
    )
}

#[test]
fn rtts_count_for_both_bounds_and_names_for_the_verdict_alone() {
    let (here, there) = ("same,,2,52.4,4.9", "same,,2,-33.9,151.2");
    assert_eq!(
        survey(&[here, here, there, there]),
        ("anycast".into(), 1.0, 1.0)
    );
    assert_eq!(
        survey(&[here, here, here, there]),
        ("unknown".into(), 0.0, 0.0)
    );
    assert_eq!(survey(&["b1-lax", "b1-mia"]), ("anycast".into(), 0.0, 1.0));
    assert_eq!(survey(&["b1-lax", "b2-lax"]), ("unicast".into(), 0.0, 0.0));
}

#[test]
fn interceptors_do_not_make_a_unicast_server_look_like_anycast() {
    let own = "ns1.registry.example,198.18.1.1";
    for stranger in [
        "dnsmasq,198.18.9.1",
        "router.lan,10.0.0.1",
        "rec3.isp.example.net,198.18.9.1",
        "res200.vie.rrdns.pch.net,198.18.9.1",
    ] {
        assert_eq!(
            survey(&[own, own, own, own, own, stranger]).0,
            "unicast",
            "{stranger}"
        );
    }
    assert_eq!(survey(&[own, own, "localhost,198.18.9.1"]).0, "unicast");
    assert_eq!(survey(&[own]).0, "unknown");
}

/// `survey` keeps its observations packed, and `nodes` does not.
#[test]
fn survey_and_nodes_read_the_same_observations() {
    let scratch = Scratch::new();
    let folder = project("fixtures/cases/counts");
    let mut inputs = vec![project("fixtures/demo/recording.jsonl.gz")];
    for name in [
        "dnsdist-two-nodes.jsonl",
        "nsid-nonce.jsonl",
        "country-centre.csv",
    ] {
        inputs.push(format!("{folder}/{name} {folder}/{name}"));
    }
    for seed in 0..15 {
        scratch.write(&format!("{seed}.csv"), worlds::World::new(seed).table);
        inputs.push(format!("{seed}.csv"));
    }
    for input in inputs {
        let [nodes, survey] =
            ["nodes", "survey"].map(|command| scratch.run(&format!("{command} {input}")).ok());
        let provenance = |page: &str| page.split("\n\n").nth(1).map(str::to_owned);
        assert_eq!(provenance(&survey.out), provenance(&nodes.out), "{input}");
        let repeats = |run: &Outcome| {
            run.err
                .lines()
                .find(|line| line.contains("repeats"))
                .map(str::to_owned)
        };
        assert_eq!(repeats(&survey), repeats(&nodes), "{input}");
        let judged = scratch.run(&format!("survey {input} --json")).json();
        let found = scratch.nodes(&input);
        let is_own = |node: &&Value| !node["reasons"].to_string().contains("foreign");
        assert_eq!(
            judged["services"][0]["node_count"],
            list(&found["nodes"]).iter().filter(is_own).count(),
            "{input}"
        );
    }
}
