//! The report formats, and the study of vantage points.

use serde_json::json;

use crate::support::*;

pub const HOSTILE: [&str; 4] = [
    "=cmd|' /C calc'!A0",
    "</script><img src=x onerror=alert(1)>",
    "a\"];evil[\\N&lt;",
    "0x1b5b33316d",
];

/// A node for each hostile identifier. The first vantage point's name holds an escape code.
pub fn hostile() -> Scratch {
    let row = |(index, name): (usize, &&str)| {
        let row = |point| {
            format!(
                "\u{1b}[2J{index}{point},192.0.2.53,\"{}\",198.18.{index}.1,3,{index}0,9\n",
                name.replace('"', "\"\"")
            )
        };
        (0..3).map(row).collect::<String>()
    };
    let rows: String = HOSTILE.iter().enumerate().map(row).collect();
    Scratch::with(
        "t.csv",
        format!("vantage_point,target,identifier,router,rtt_ms,latitude,longitude\n{rows}"),
    )
}

#[test]
fn identifiers_stay_text_in_a_terminal_and_in_csv() {
    let scratch = hostile();
    assert!(
        !scratch
            .run("nodes t.csv --all --explain 198.18.0.1")
            .ok()
            .out
            .contains('\u{1b}')
    );
    scratch.run("nodes t.csv -o out.csv").ok();
    let rows: Vec<_> = csv::Reader::from_path(scratch.path("out.csv"))
        .unwrap()
        .into_records()
        .map(Result::unwrap)
        .collect();
    assert_eq!(rows.len(), 4);
    assert!(rows.iter().any(|row| row[2] == format!("'{}", HOSTILE[0])));
    assert!(rows.iter().flatten().all(|cell| !cell.starts_with('=')));
}

#[test]
fn graphviz_draws_the_identifiers_as_they_are() {
    let graph = hostile()
        .shell("anyscope nodes t.csv --format dot | dot -Tjson")
        .ok()
        .json();
    let drawn = list(&graph["objects"])
        .iter()
        .filter(|object| object["shape"] == "box");
    let mut labels: Vec<_> = drawn
        .map(|object| {
            list(&object["_ldraw_"]).last().unwrap()["text"]
                .as_str()
                .unwrap()
        })
        .collect();
    labels.sort_unstable();
    let mut expected = HOSTILE;
    expected.sort_unstable();
    assert_eq!(
        (labels, list(&graph["edges"]).len()),
        (expected.to_vec(), 4)
    );
}

#[test]
fn three_hundred_nodes_fit_a_terminal_and_ten_thousand_vantage_points_three_megabytes() {
    let scratch = Scratch::new();
    simulation::write(&scratch, 300, 10_000, false, 2);
    let table = |flag| {
        scratch
            .shell(&format!(
                "COLUMNS=80 anyscope nodes observations.csv {flag}"
            ))
            .ok()
            .out
    };
    assert!(table("").lines().count() < 70);
    assert!(table("--all").lines().count() > 300);
    assert!(
        table("")
            .lines()
            .chain(table("--all").lines())
            .all(|line| line.chars().count() <= 80)
    );
    scratch
        .run("nodes observations.csv --truth truth.csv -o report.html")
        .ok();
    assert!(scratch.read("report.html").len() < 3_000_000);
}

#[test]
fn a_node_with_nothing_to_compare_is_not_called_unlisted() {
    let row = |point: usize| {
        let name = ["b1-lax", "b1-sin", "odin"][point / 5];
        format!("{point},192.0.2.53,{name},198.18.{}.1\n", point / 5)
    };
    let rows: String = (0..15).map(row).collect();
    let scratch = Scratch::with(
        "t.csv",
        format!("vantage_point,target,identifier,router\n{rows}"),
    );
    scratch.write(
        "places.csv",
        "node,latitude,longitude\nLos Angeles,34.05,-118.24",
    );
    scratch.write("names.csv", "node,identifiers\nLos Angeles,*lax");
    for (list, not_comparable, words) in [
        (
            "places.csv",
            1,
            "seen but not listed 1, seen but not comparable 1\n",
        ),
        ("names.csv", 0, "seen but not listed 2\n"),
    ] {
        let score = scratch.nodes(&format!("t.csv --truth {list}"))["score"].take();
        assert_eq!(
            [&score["extra"], &score["not_comparable"]],
            [2, not_comparable]
        );
        let page = scratch.run(&format!("nodes t.csv --truth {list}")).ok().out;
        assert!(page.contains(words), "{page}");
    }
}

#[test]
fn all_shows_the_whole_of_a_list_in_a_cell() {
    let row = |index: usize| {
        let (point, service) = (index % 4, index / 4);
        format!("{point},192.0.2.{service},example,ns1.example.net,198.18.0.1\n")
    };
    let rows: String = (0..24).map(row).collect();
    let scratch = Scratch::with(
        "t.csv",
        format!("vantage_point,target,zone,identifier,router\n{rows}"),
    );
    for format in ["table", "html"] {
        let page = |flag| {
            let command = format!("COLUMNS=250 anyscope survey t.csv --format {format} {flag}");
            scratch.shell(&command).ok().out
        };
        assert!(page("").contains("192.0.2.3 and 2 more"));
        assert!(page("--all").contains("192.0.2.3, 192.0.2.4, 192.0.2.5"));
    }
}

#[test]
fn history_shows_the_nodes_of_each_period() {
    let rows = "vantage_point,target,time,identifier
        1,192.0.2.53,2026-01-01 10:05,b1-lax\n2,192.0.2.53,2026-01-01 10:55,b1-mia
        1,192.0.2.53,2026-01-01 11:05,b2-lax\n2,192.0.2.53,2026-01-01 11:55,b2-lax";
    let scratch = Scratch::with("t.csv", rows);
    let csv = scratch.run("nodes t.csv --by hour --format csv").ok().out;
    assert!(
        csv.ends_with(
            "192.0.2.53,2026-01-01T10:00:00Z,2,2,lax|mia\n192.0.2.53,2026-01-01T11:00:00Z,1,2,lax\n"
        ),
        "{csv}"
    );
    assert_eq!(list(&scratch.nodes("t.csv --by day")["history"]).len(), 1);
    assert!(
        scratch
            .run("nodes t.csv --by hour --format html")
            .ok()
            .out
            .contains("The nodes seen in each period")
    );
}

const TWO_SERVICES: &str = "vantage_point,target,identifier
    1,192.0.2.1,b1-lax\n2,192.0.2.1,b1-lax\n3,192.0.2.1,b1-lax\n4,192.0.2.1,b1-mia
    1,192.0.2.2,s1.sth\n2,192.0.2.2,s1.amx\n3,192.0.2.2,s1.sth\n4,192.0.2.2,s1.sth";

#[test]
fn recall_is_seeded_and_counts_against_the_list() {
    let scratch = Scratch::with("t.csv", TWO_SERVICES);
    scratch.write(
        "truth.csv",
        "node,identifiers\nlax,*lax\nmia,*mia\nams,*ams\nsin,*sin",
    );
    let run = |seed| {
        scratch
            .run(&format!(
                "vantage recall t.csv --service 192.0.2.1 --truth truth.csv --json --seed {seed}"
            ))
            .ok()
            .json()
    };
    let sizes = run(1)["services"][0]["sizes"].take();
    assert_eq!(sizes[1]["vantage_point_count"], 2);
    assert_eq!(
        ["min", "max"].map(|key| number(&sizes[1]["recall"][key])),
        [0.25, 0.5]
    );
    assert!((number(&sizes[1]["recall"]["mean"]) - 0.375).abs() < 0.02);
    assert!(run(1) == run(1) && run(1)["services"] != run(2)["services"]);
}

#[test]
fn the_choice_covers_all_services_and_is_an_atlas_selection() {
    let scratch = Scratch::with("t.csv", TWO_SERVICES);
    scratch
        .run("vantage choose t.csv --selection probes.json")
        .ok();
    assert_eq!(
        scratch.records("probes.json"),
        [json!([{"type": "probes", "value": "2,4", "requested": 2}])]
    );
    let doubled = scratch
        .run("vantage choose t.csv --witnesses 2 --json")
        .ok()
        .json();
    assert_eq!(
        (
            list(&doubled["vantage_points"]).len(),
            number(&doubled["nodes_short_of_witnesses"])
        ),
        (3, 2.0)
    );
}
