//! What users rely on: stored formats, JSON keys and the manual's examples.

use std::collections::BTreeSet;
use std::fs;

use serde_json::Value;

use crate::support::*;

/// Copies of the stored formats, and `f` for the demo's recordings.
fn stored() -> Scratch {
    let scratch = Scratch::new();
    scratch
        .shell("cp -r $PROJECT/fixtures/formats/. .; ln -s $PROJECT/fixtures/demo f")
        .ok();
    scratch
}

#[test]
fn a_file_of_every_stored_format_opens_whole() {
    let scratch = stored();
    for (command, key, expected) in [
        ("nodes f/recording.jsonl.gz", "/services/0/node_count", 7.0),
        (
            "nodes f/recording.jsonl.gz --rules rules.toml",
            "/services/0/node_count",
            7.0,
        ),
        (
            "catchment map f/catchment/baseline.jsonl.gz",
            "/blocks",
            192.0,
        ),
        (
            "catchment map ams=round.pcap --key-file round.key",
            "/blocks",
            2.0,
        ),
        (
            "catchment predict map.csv --load load.csv",
            "/maps/0/nodes/0/load",
            6.0,
        ),
        ("traffic latency traffic", "/overall/median_ms", 20.0),
        ("traffic load traffic", "/queries", 8.0),
        ("traffic solicit traffic", "/listed/0/queries", 4.0),
        (
            "efficiency report efficiency.jsonl",
            "/clients/0/alpha",
            4.0,
        ),
        (
            "atlas list --api http://127.0.0.1:9/api/v2 --state atlas-state",
            "/runs/0/measurements/0",
            12.0,
        ),
    ] {
        let outcome = scratch.run(&format!("{command} --json")).ok();
        assert!(
            outcome.json().pointer(key).map(number) == Some(expected)
                && !outcome.err.contains("skipped"),
            "{command}: {}{}",
            outcome.out,
            outcome.err
        );
    }
    // The ledger and the watcher's memory both know this capture.
    assert_eq!(
        scratch
            .run("traffic extract ams=capture.pcapng -o traffic --json")
            .ok()
            .json()["captures"][0]["result"],
        "replaced"
    );
    scratch.shell("mkdir in; cp capture.pcap in; anyscope traffic watch ams=in -o traffic --settle 0 --seconds 0 --listen 127.0.0.1:0").ok();
    assert!(
        scratch
            .read("traffic/watch.json")
            .contains(r#""captures":1,"#)
            && scratch
                .read("traffic/watch.json")
                .contains(r#""queries":7"#)
    );
}

#[test]
fn a_stored_delegation_is_audited_and_validated() {
    let report = stored()
        .run("audit delegation/records.jsonl --trust-anchor delegation/root.ds --json")
        .json();
    assert_eq!(each(&report["findings"], "kind"), ["delegation"]);
    let is_secure = |check: &&Value| check["check"] == "signatures" && check["result"] == "pass";
    assert_eq!(list(&report["checks"]).iter().filter(is_secure).count(), 2);
}

/// The records of a case, measured again. The very same ones would not be another run.
fn an_hour_later(case: &str) -> String {
    let records = Scratch::new().records(&project(&format!("fixtures/cases/audit/{case}")));
    let later = |mut record: Value| {
        record["time"] = (number(&record["time"]) + 3600.0).into();
        format!("{record}\n")
    };
    records.into_iter().map(later).collect()
}

#[test]
fn a_stored_finding_continues_and_a_stored_acceptance_holds() {
    let scratch = stored();
    scratch
        .write(
            "monitor/open/next.jsonl",
            an_hour_later("hijack-day2.jsonl"),
        )
        .write(
            "monitor/accepted/next.jsonl",
            an_hour_later("masq-day2.jsonl"),
        );
    let next_runs = "cd monitor; anyscope monitor monitor.toml --once --json";
    let report = scratch.shell(next_runs).ok().json();
    assert_eq!(each(&report["continuing"], "id"), ["71ffbabc5a84"]);
    assert_eq!(
        list(&report["new"]).len() + list(&report["resolved"]).len(),
        0
    );
    for watch in ["open", "accepted"] {
        let run = format!("monitor/state/records/{watch}/000003.zst");
        assert!(scratch.path(&run).exists(), "{watch} took no run");
    }
}

#[test]
fn a_history_of_version_1_keeps_its_rows_although_a_list_now_names_its_nodes() {
    let scratch = stored();
    scratch.write(
        "monitor/open/next.jsonl",
        an_hour_later("hijack-day2.jsonl"),
    );
    let script = "cd monitor
        rows() { sqlite3 state/history.sqlite 'SELECT id, watch, name FROM nodes; SELECT * FROM node_runs WHERE run <= 4'; }
        rows > ../before; mkdir accepted
        printf 'node,identifiers\\nAmsterdam,*.ams.example\\nFrankfurt,*.fra.example\\nLondon,*.lhr.example\\n' > list.csv
        sed -i 's/^folder = \"open\"/&\\ntruth = \"list.csv\"/' monitor.toml; grep -q truth monitor.toml
        anyscope monitor monitor.toml --once > out; rows > ../after
        sqlite3 state/history.sqlite 'PRAGMA user_version; SELECT count(DISTINCT node) FROM deliveries WHERE node BETWEEN 1 AND 3'";
    assert_eq!(scratch.shell(script).ok().out, "3\n3\n");
    assert!(scratch.read("before").contains("1|open|ns1.ams.example"));
    assert_eq!(scratch.read("before"), scratch.read("after"));
}

fn key_paths(value: &Value, path: &str, paths: &mut BTreeSet<String>) {
    match value {
        Value::Object(keys) => keys.iter().for_each(|(key, value)| {
            paths.insert(format!("{path}.{key}"));
            key_paths(value, &format!("{path}.{key}"), paths);
        }),
        Value::Array(items) => items
            .iter()
            .for_each(|item| key_paths(item, &format!("{path}[]"), paths)),
        _ => {}
    }
}

/// A key that goes from the snapshot is a broken promise. `ANYSCOPE_SNAPSHOT=update` only adds keys.
#[test]
fn the_json_keys_are_their_snapshot() {
    let (scratch, mut paths) = (stored(), BTreeSet::new());
    scratch.write("times.csv", "client,node,rtt_ms,queries,time,answered_by\nx,service,200,1,1767225600,c\nx,a,10,1,1767225600,\nx,b,10,1,1767225600,\nx,c,200,1,1767225600,\nx,d,5,1,,\n");
    scratch
        .write("monitor.toml", "version = 1\nstate = 'monitor'\n[[watch]]\nname = 'w'\nsource = 'folder'\nfolder = 'runs'\n")
        .write("as", "198.19.0.0 17 64496\n198.19.128.0 17 64497\n")
        .shell("anyscope demo traffic -o d; zcat f/recording.jsonl.gz | sed -n 1,40p > few; mkdir runs; cp f/recording.jsonl.gz runs")
        .ok();
    for command in [
        "nodes f/recording.jsonl.gz --truth f/truth.csv --by hour",
        "audit f/recording.jsonl.gz --truth f/truth.csv",
        "monitor monitor.toml --once",
        "sla f/recording.jsonl.gz",
        "diff few f/recording.jsonl.gz",
        "targets --zone-file $PROJECT/fixtures/lab/survey/survey.zone",
        "survey f/recording.jsonl.gz",
        "vantage recall f/recording.jsonl.gz",
        "vantage choose f/recording.jsonl.gz",
        "atlas list --api http://127.0.0.1:9/api/v2 --state atlas-state",
        "catchment map f/catchment/baseline.jsonl.gz --asn as",
        "catchment compare f/catchment/*.gz --asn as",
        "catchment predict map.csv --load load.csv",
        "traffic extract capture.pcap -o new",
        "traffic latency d/traffic --asn d/prefix2as.txt --split-at 2026-01-01T03:00",
        "traffic load d/traffic --asn d/prefix2as.txt",
        "traffic solicit traffic",
        "traffic switches d/ams.pcap d/syd.pcap",
        "traffic share rssac002.yaml",
        "efficiency report times.csv --without a --candidates d",
    ] {
        let words = command.split(' ').take(
            if command.starts_with(['c', 'v', 'e'])
                || command.starts_with("tr")
                || command.starts_with("at")
            {
                2
            } else {
                1
            },
        );
        let report = scratch.run(&format!("{command} --json")).json();
        assert_eq!(report["version"], 1);
        key_paths(
            &report,
            &format!("{} ", Vec::from_iter(words).join(" ")),
            &mut paths,
        );
    }
    let file = project("fixtures/interface/json-keys.txt");
    let known = BTreeSet::from_iter(fs::read_to_string(&file).unwrap().lines().map(String::from));
    assert!(
        known.is_subset(&paths),
        "these are gone: {:#?}",
        known.difference(&paths)
    );
    if std::env::var("ANYSCOPE_SNAPSHOT").is_ok_and(|value| value == "update") {
        return fs::write(
            file,
            String::from_iter(paths.iter().map(|path| format!("{path}\n"))),
        )
        .unwrap();
    }
    assert!(
        known == paths,
        "run this test with ANYSCOPE_SNAPSHOT=update to add {:#?}",
        paths.difference(&known)
    );
}

/// Blocks marked `sh online` need a network or a service, and are only parsed, by a unit test.
#[test]
fn the_manuals_examples_run_without_a_network() {
    let mut blocks = 0;
    for page in fs::read_dir(project("docs"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.extension().is_some_and(|extension| extension == "md"))
    {
        let text = fs::read_to_string(&page).unwrap();
        let script = Vec::from_iter(
            text.split("```sh\n")
                .skip(1)
                .map(|block| block.split("```").next().unwrap()),
        );
        blocks += script.len();
        let scratch = Scratch::with("script", script.concat());
        let outcome = scratch.shell(
            "cp -r $PROJECT/fixtures .; unshare --map-root-user --net bash -euo pipefail script",
        );
        assert_eq!(outcome.code, 0, "{}: {}", page.display(), outcome.err);
    }
    assert!(blocks >= 13, "{blocks}");
}

/// A block marked `console` has a command and the start of its output.
#[test]
fn the_manuals_commands_print_what_it_shows() {
    let mut blocks = 0;
    for entry in fs::read_dir(project("docs")).unwrap() {
        let text = fs::read_to_string(entry.unwrap().path()).unwrap_or_default();
        for block in text.split("```console\n$ ").skip(1) {
            let (command, shown) = block.split("```").next().unwrap().split_once('\n').unwrap();
            let scratch = Scratch::with("script", command);
            let printed = scratch.shell("cp -r $PROJECT/fixtures .; COLUMNS=110 unshare --map-root-user --net bash script").out;
            assert!(
                printed.starts_with(shown.trim_end_matches("…\n")),
                "{command}:\n{printed}"
            );
            blocks += 1;
        }
    }
    assert!(blocks >= 9, "{blocks}");
}

#[test]
fn completions_and_manual_pages_load() {
    let scratch = Scratch::new();
    let script = "source <(anyscope completions bash); COMP_WORDS=(anyscope catchment pre); COMP_CWORD=2; _anyscope anyscope pre catchment; echo ${COMPREPLY[@]}
        anyscope manual -o man; groff -man -Tutf8 -P-cbou man/anyscope-traffic-extract.1; anyscope manual | groff -man -Tutf8 -P-cbou";
    let out = Outcome::of(scratch.command("bash").args(["-ec", script]))
        .ok()
        .out;
    assert!(
        out.starts_with("predict\n")
            && out.contains("--blocks")
            && out.contains("anyscope-efficiency"),
        "{out}"
    );
}
