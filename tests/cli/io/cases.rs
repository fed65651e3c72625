//! Files as people make them by hand or with other tools, mostly from `fixtures/cases/input`.

use anyscope::{Confidence, Measurements, Method, OperatorList};

use crate::support::*;

fn cases() -> Scratch {
    let scratch = Scratch::new();
    scratch.shell("cp $PROJECT/fixtures/cases/input/* .").ok();
    scratch
}

#[test]
fn other_column_names_quotes_dots_and_commas_read_like_the_clean_table() {
    let scratch = cases();
    let clean = scratch.nodes("observations.csv --truth truth.csv");
    assert_eq!(clean["score"]["true_positives"], 3);
    for arguments in [
        "other-column-names.csv --truth truth.csv",
        "dig-quotes.csv --truth truth.csv",
        "observations.csv --truth truth-final-dot.csv",
        "observations.csv --truth truth-comma-list.csv",
    ] {
        assert_eq!(scratch.nodes(arguments), clean, "{arguments}");
    }
    let warnings = scratch
        .shell("sed 1s/identifier/who/ observations.csv | anyscope nodes -")
        .ok()
        .err;
    assert!(
        warnings.contains("not read: who") && warnings.contains("is identifier"),
        "{warnings}"
    );
    assert_eq!(
        list(
            &scratch
                .run("efficiency report no-break-space.csv --json")
                .json()["clients"]
        )
        .len(),
        2
    );
}

#[test]
fn failure_words_and_the_output_of_other_tools_give_the_right_nodes() {
    let scratch = cases();
    for (file, count) in [
        ("failure-words.csv", 1),
        ("atlas-stream.jsonl", 2),
        ("dig.txt", 1),
    ] {
        let report = scratch.run(&format!("nodes {file} --json")).ok().json();
        assert!(
            report["services"][0]["node_count"] == count && report["damaged_records"] == 0,
            "{file}: {report}"
        );
    }
    for file in ["traceroute.txt", "mtr.json"] {
        assert_eq!(scratch.nodes(file)["address"], "127.0.1.1");
    }
    assert_eq!(
        scratch.run("nodes atlas-ping-4500.json --json").ok().json()["damaged_records"],
        0
    );
    assert_eq!(
        texts(&scratch.nodes("tracelb-clump.json")["nodes"][0]["routers"]),
        ["198.51.100.1", "198.51.100.2"]
    );
}

#[test]
fn a_zone_file_needs_an_origin_and_may_have_classless_zones() {
    let scratch = cases();
    let refused = scratch.run("targets --zone-file no-origin.zone");
    assert!(refused.code == 2 && refused.err.contains("--origin"));
    let count = |flags: &str| {
        list(
            &scratch
                .run(&format!("targets --zone-file {flags} --json"))
                .ok()
                .json()["targets"],
        )
        .len()
    };
    assert_eq!(
        [
            count("no-origin.zone --origin example"),
            count("classless.zone")
        ],
        [3, 2]
    );
    let plan = scratch.shell("anyscope targets --zone-file classless.zone > list; touch nobody; anyscope probe --targets list --exclude nobody --dry-run").ok();
    assert!(
        !plan.err.contains("skipped") && plan.err.contains("exclusion list is empty"),
        "{}",
        plan.err
    );
}

#[test]
fn a_report_may_replace_a_report_in_an_input_folder_but_no_measurement() {
    let scratch = cases();
    scratch
        .shell("mkdir in; cp observations.csv in/run.csv")
        .ok();
    assert_eq!(scratch.run("nodes in -o in/run.csv").code, 2);
    assert_eq!(scratch.read("in/run.csv"), scratch.read("observations.csv"));
    for report in ["a.html", "a.json", "a.csv"].repeat(2) {
        scratch.run(&format!("nodes in -o in/{report}")).ok();
    }
}

#[test]
fn huge_records_are_refused_within_a_gibibyte() {
    let scratch = cases();
    let zeros = "0,".repeat(35_000_000);
    scratch
        .write("flat.json", format!("{{\"prb_id\":[{zeros}0]}}"))
        .write("inner.json", format!("{{\"prb_id\":{{\"a\":[{zeros}0]}}}}"));
    scratch.write("list.yml", "- a\n".repeat(25_000_000));
    for arguments in [
        "flat.json",
        "inner.json",
        "observations.csv --truth list.yml",
    ] {
        let run = scratch.shell(&format!("ulimit -d 1048576; anyscope nodes {arguments}"));
        assert!(
            run.code == 2 && run.err.contains("limit"),
            "{arguments}: {}",
            run.err
        );
    }
}

#[test]
fn a_page_says_what_it_was_made_from_and_names_the_service() {
    let scratch = cases();
    let page = scratch
        .shell("sed s/192.0.2.53/192.203.230.10/ observations.csv > e.csv; anyscope nodes e.csv")
        .ok()
        .out
        .replace('\n', " ");
    for words in [
        "E-root (192.203.230.10) shows 3 nodes",
        "from 6 vantage points",
        "2026-03-14 10:00 to 2026-03-16 12:00 UTC",
        "Read from e.csv",
        "spans 2 days",
    ] {
        assert!(page.contains(words), "{words}: {page}");
    }
    assert!(!scratch.run("nodes e.csv --by day").out.contains("spans"));
}

#[test]
fn a_page_names_the_reference_files_the_service_and_the_time() {
    let scratch = Scratch::new();
    scratch
        .shell("cp -r $PROJECT/fixtures/demo/* .; touch earlier.html")
        .ok();
    for (command, words) in [
        (
            "audit recording.jsonl.gz --truth truth.csv",
            "Read from recording.jsonl.gz, with the sites in truth.csv.",
        ),
        (
            "diff recording.jsonl.gz recording.jsonl.gz",
            "vantage points to 192.0.2.53, measured at",
        ),
        (
            "vantage choose recording.jsonl.gz",
            "vantage points to 192.0.2.53, measured at",
        ),
        (
            "catchment map catchment/baseline.jsonl.gz",
            "of 192 blocks to pings, measured at 2026-12-21",
        ),
    ] {
        scratch.run(&format!("{command} -o earlier.html"));
        let page = scratch.read("earlier.html");
        assert!(
            page.contains(words) && !page.contains("earlier.html"),
            "{command}"
        );
    }
}

#[test]
fn a_partial_survey_counts_what_was_measured_and_tells_what_would_fail_together() {
    let scratch = cases();
    let others = String::from_iter((0..1500).map(|n| format!("2001:db8::{n:x},,other\n")));
    scratch.write("list", format!("address,name,zone\n192.0.2.53,a.nic.example,tld\n192.0.2.54,b.nic.example,tld\n{others}"));
    scratch
        .shell("sed s/192.0.2.53/192.0.2.54/ observations.csv > b.csv")
        .ok();
    let survey = |flags: &str| {
        scratch
            .run(&format!(
                "survey observations.csv b.csv --targets list {flags}"
            ))
            .ok()
    };
    assert!(
        survey("")
            .out
            .starts_with("Among 2 services, anycast is certain for 2 (100%)")
    );
    scratch
        .shell("echo 192.0.2.55,c.nic.example,tld >> list")
        .ok();
    assert!(survey("").out.contains(" 2 of 2 "));
    let shared = survey("--json").json()["zones"][1]["shared"].take();
    assert!(
        shared[0]["what"] == "node"
            && shared[1]["what"] == "router"
            && list(&shared[0]["addresses"]).len() == 2,
        "{shared}"
    );
    let has_last_row = |flags| survey(flags).out.contains("2001:db8::5db");
    assert!(!has_last_row("") && has_last_row("--format html") && has_last_row("--all"));
}

#[test]
fn a_long_table_reads_the_same_on_any_number_of_threads() {
    let row = |row: usize| match row % 4001 {
        4000 => "7,no-address,ns1\n".to_owned(),
        _ => format!(
            "{},192.0.2.{},ns{}.site{}\n",
            row / 5,
            row % 5,
            row % 2,
            row % 7
        ),
    };
    let rows = String::from_iter((0..20_000).map(row));
    let scratch = Scratch::with("t.csv", format!("vantage_point,target,identifier\n{rows}"));
    for command in ["nodes", "survey"] {
        let [one, five] = [1, 5].map(|threads| {
            scratch
                .shell(&format!(
                    "RAYON_NUM_THREADS={threads} anyscope {command} t.csv"
                ))
                .ok()
        });
        assert!(
            one.out == five.out && one.out.contains("19,996 observations"),
            "{}",
            five.out
        );
        assert!(
            one.err == five.err && one.err.contains("t.csv:8003:"),
            "{}",
            five.err
        );
    }
}

#[test]
fn the_output_is_the_same_on_any_number_of_threads() {
    let scratch = Scratch::new();
    for command in ["nodes", "audit", "survey"] {
        let on = |threads: u8| {
            let run = scratch.shell(&format!("RAYON_NUM_THREADS={threads} anyscope {command} $PROJECT/fixtures/cases/counts $PROJECT/fixtures/demo/recording.jsonl.gz --json"));
            (run.json(), run.err)
        };
        assert!(on(1) == on(5), "{command}");
    }
}

#[test]
fn the_library_takes_a_reader_and_positions_and_gives_places_bounds_and_findings() {
    let table = "vantage_point,target,identifier,router,rtt_ms\na,192.0.2.53,one,198.51.100.1,2\nb,192.0.2.53,one,198.51.100.1,3\n";
    let mut measurements = Measurements::from_reader("table", table.as_bytes(), None).unwrap();
    assert!(
        measurements.find_nodes(Method::Auto)[0].nodes()[0]
            .place
            .is_none()
    );
    for name in ["a", "b"] {
        measurements.add_position(name, 52.4, 4.9).unwrap();
    }
    let place = measurements.find_nodes(Method::Auto)[0]
        .nodes()
        .remove(0)
        .place
        .unwrap();
    assert!(place.town.unwrap().starts_with("Amsterdam") && place.uncertainty_km < 400.0);
    assert!(measurements.add_position("a", 95.0, 0.0).is_err());

    let intercepted = Measurements::read(
        &[project("fixtures/cases/counts/interceptor-seen-by-a.csv")],
        None,
    )
    .unwrap();
    assert!(
        !intercepted.find_nodes(Method::Auto)[0]
            .set_aside()
            .is_empty()
    );

    let mut demo =
        Measurements::read(&[project("fixtures/demo/recording.jsonl.gz")], None).unwrap();
    demo.add_rules(project("targets/rules.toml")).unwrap();
    let service = demo.find_nodes(Method::Auto).remove(0);
    assert!(service.bounds().contains(&7), "{service:?}");
    assert!(
        service
            .nodes()
            .iter()
            .any(|node| node.confidence == Some(Confidence::High))
    );
    let audit = demo.audit(Some(
        &OperatorList::read(project("fixtures/demo/truth.csv")).unwrap(),
    ));
    assert!(
        audit
            .findings
            .iter()
            .any(|finding| finding.kind == "masquerade"),
        "{audit:?}"
    );
}
