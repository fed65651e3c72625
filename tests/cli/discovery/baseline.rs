//! The paper's three methods, pairing, and the score.

use std::fmt::Write;

use serde_json::json;

use crate::support::*;

#[test]
fn the_f_root_column_of_table_6_scores_88_89_and_45_percent() {
    let mut truth = String::from("node,identifiers,listed\n");
    let mut table = String::from("vantage_point,target,identifier,router\n");
    for node in 0..49 {
        writeln!(
            truth,
            "n{node},*.n{node},{}",
            if node < 47 { "yes" } else { "no" }
        )
        .unwrap();
    }
    // 21 listed nodes, 3 of them a second time, 2 unpublished ones and a masquerader.
    let names = (0..21)
        .chain(47..49)
        .map(|node| format!("a.n{node}"))
        .chain((0..3).map(|node| format!("b.n{node}")));
    for (point, name) in names.chain([String::new()]).enumerate() {
        writeln!(table, "{point},192.0.2.53,{name},198.18.{point}.1").unwrap();
    }
    let service = Scratch::with("t.csv", table)
        .write("truth.csv", truth)
        .nodes("t.csv --truth truth.csv --method ace");
    let score = &service["score"];
    let counts = [
        "true_positives",
        "overcounts",
        "missing_authority",
        "extra",
        "false_negatives",
    ]
    .map(|key| number(&score[key]));
    assert_eq!(
        (number(&service["node_count"]), counts),
        (27.0, [21.0, 3.0, 2.0, 1.0, 26.0])
    );
    let percents = ["precision_authority", "precision_oracle", "recall"]
        .map(|key| (100.0 * number(&score[key])).round());
    assert_eq!(percents, [88.0, 89.0, 45.0]);
}

#[test]
fn each_method_goes_by_its_own_evidence() {
    let table = "vantage_point,target,identifier,router
        1,192.0.2.53,t2,198.18.1.1\n2,192.0.2.53,t2,198.18.2.1
        3,192.0.2.53,t3a,198.18.3.1\n4,192.0.2.53,t3b,198.18.3.2\n5,192.0.2.53,t3c,198.18.3.2
        6,192.0.2.53,alone,198.18.1.1|198.18.3.1";
    let scratch = Scratch::with("t.csv", table);
    assert_eq!(
        groups(&scratch.nodes("t.csv --method ace")),
        ["alone", "t2", "t3a t3b t3c"]
    );
    assert_eq!(scratch.nodes("t.csv --method chaos")["node_count"], 5);
    assert_eq!(scratch.nodes("t.csv --method traceroute")["node_count"], 3);
}

#[test]
fn a_trace_pairs_with_the_nearest_answer_within_the_window() {
    let table = "vantage_point,target,time,identifier,router
        1,192.0.2.53,1000,early,\n1,192.0.2.53,1010,,198.18.1.1
        1,192.0.2.53,5000,late,\n1,192.0.2.53,4990,,198.18.2.1
        1,192.0.2.53,900000,,198.18.3.1\n1,192.0.2.54,1001,,198.18.4.1
        2,192.0.2.53,,untimed,\n2,192.0.2.53,70,,198.18.5.1";
    let service = Scratch::with("t.csv", table).nodes("t.csv --method ace");
    let mut pairs: Vec<_> = list(&service["nodes"])
        .iter()
        .map(|node| json!([node["identifiers"], node["routers"]]).to_string())
        .collect();
    pairs.sort_unstable();
    let expected = [
        r#"[["early"],["198.18.1.1"]]"#,
        r#"[["late"],["198.18.2.1"]]"#,
        r#"[["untimed"],["198.18.5.1"]]"#,
        r#"[[],["198.18.3.1"]]"#,
    ];
    assert_eq!(pairs, expected);
}

#[test]
fn a_swallowed_node_is_a_false_negative_and_a_false_merge() {
    let scratch = Scratch::with(
        "t.csv",
        "vantage_point,target,identifier,router\n1,192.0.2.53,a,198.18.1.1\n2,192.0.2.53,b,198.18.1.1",
    );
    let score = &scratch
        .write("truth.csv", "node,identifiers\nA,A\nB,b\nC,c")
        .nodes("t.csv --truth truth.csv --method ace")["score"];
    assert_eq!(
        ["true_positives", "false_negatives", "false_merges"].map(|key| number(&score[key])),
        [1.0, 2.0, 1.0]
    );
}

#[test]
fn a_ratio_without_a_denominator_is_null() {
    let scratch = Scratch::with("t.csv", "vantage_point,target,identifier\n1,192.0.2.53,\n");
    let score = &scratch
        .write("truth.csv", "node,identifiers\nA,a")
        .nodes("t.csv --truth truth.csv")["score"];
    assert!(score["precision_authority"].is_null() && score["recall"] == 0.0);
}

#[test]
fn a_site_list_matches_by_identifier_or_by_place_and_allows_for_instances() {
    let sites = json!({"IPv4": "192.0.2.99", "Sites": [
        {"Town": "Amsterdam", "Latitude": 52.37, "Longitude": 4.9, "Instances": 2},
        {"Town": "Paris", "Latitude": 48.86, "Longitude": 2.35, "Instances": 1},
        {"Town": "Somewhere", "Identifiers": ["c01.NRT.eroot"]},
        {"Town": "Lima", "Latitude": -12.0, "Longitude": -77.0},
        {"Town": "Gone", "Status": "decommissioned"},
    ]});
    let names = [
        "c01.AMS", "p01.ams", "c01.CDG", "p01.cdg", "c02.NRT", "c01.SYD",
    ];
    let rows: String = names
        .iter()
        .enumerate()
        .map(|(point, name)| format!("{point},192.0.2.53,{name}.eroot\n"))
        .collect();
    let scratch = Scratch::with("t.csv", format!("vantage_point,target,identifier\n{rows}"));
    let outcome = scratch
        .write("sites.json", sites.to_string())
        .run("nodes t.csv --truth sites.json --json")
        .ok();
    assert!(
        outcome.err.contains("the list is for 192.0.2.99"),
        "{}",
        outcome.err
    );
    let service = &outcome.json()["services"][0];
    let figures = ["true_positives", "overcounts", "extra", "recall"]
        .map(|key| number(&service["score"][key]));
    assert_eq!(figures, [4.0, 1.0, 1.0, 0.75]);
    let how = |name: &str| {
        list(&service["nodes"])
            .iter()
            .find(|node| node["name"] == name)
            .unwrap()["match"]["by"]
            .clone()
    };
    assert_eq!([how("ams-p"), how("nrt-c")], ["place", "identifier"]);
}
