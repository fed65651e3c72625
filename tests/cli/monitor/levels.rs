//! Service levels from a monitor's history.

use serde_json::{Value, json};

use super::{CONFIG, DAY};
use crate::support::generated::{Flow, Server};
use crate::support::registry::{NOVEMBER, Registry};
use crate::support::*;

const REGISTRY: Registry = Registry {
    servers: 2,
    nodes: 3,
    vantage_points_of_a_node: 2,
};

/// A run at each of these minutes of November. `change` gets the minute too.
fn add_runs(
    scratch: &Scratch,
    minutes: impl IntoIterator<Item = u32>,
    change: impl Fn(u32, u8, &str, &mut Flow),
) {
    for minute in minutes {
        let change = |server, node: &str, flow: &mut Flow| {
            // The history rounds RTTs to a tenth.
            flow.rtt_ms = flow.rtt_ms.round();
            change(minute, server, node, flow);
        };
        scratch.write(
            &format!("runs/{minute:07}"),
            REGISTRY.run(NOVEMBER + 60 * minute, change),
        );
    }
    assert!(scratch.run("monitor monitor.toml --once").code < 2);
}

fn honest(_: u32, _: u8, _: &str, _: &mut Flow) {}

fn sla(scratch: &Scratch, arguments: &str) -> Value {
    let mut report = scratch.run(&format!("sla --json {arguments}")).json();
    report["validation"].take();
    report
}

fn count(scratch: &Scratch, table: &str) -> usize {
    let query = format!("sqlite3 state/history.sqlite 'SELECT count(*) FROM {table}'");
    scratch.shell(&query).ok().out.trim().parse().unwrap()
}

#[test]
fn the_history_gives_what_its_files_give_with_and_without_its_summaries() {
    let scratch = Scratch::with("monitor.toml", CONFIG);
    // Beta is down across a midnight. Later one of Alpha's nodes is slow, and another lags.
    let mishaps = |minute, server, node: &str, flow: &mut Flow| match (minute, server, node) {
        (1400..1500, 2, _) => flow.servers.clear(),
        (2000..3000, 1, "ams") => flow.rtt_ms = 700.0,
        (2820..2940, 1, "fra") => flow.servers[0].serial = NOVEMBER / 3600 + 46,
        _ => {}
    };
    add_runs(
        &scratch,
        (0..3 * 1440)
            .step_by(30)
            .filter(|minute| !(600..900).contains(minute)),
        mishaps,
    );
    assert_eq!(
        count(&scratch, "summaries"),
        4,
        "two days are over, and there are two standards"
    );
    scratch.write("limits.toml", "version = 1\nudp_ms = 100\n");
    let all_flags = [
        "",
        "--standard rssac047",
        "--month 2024-11",
        "--start '2024-11-01 23:45' --stop '2024-11-03 01:10'",
        "--limits limits.toml",
        "--service 192.0.2.2",
    ];
    for flags in all_flags {
        assert_eq!(
            sla(&scratch, &format!("monitor.toml {flags}")),
            sla(&scratch, &format!("runs {flags}")),
            "{flags}"
        );
    }
    let report = sla(&scratch, "monitor.toml");
    assert_eq!(
        (
            &report["zones"][0]["downtime_minutes"],
            &report["unmeasured_minutes"]
        ),
        (&json!(90), &json!(300))
    );
    // A file that comes late changes a day that was summed up already.
    add_runs(&scratch, [720], honest);
    assert_eq!(sla(&scratch, "monitor.toml"), sla(&scratch, "runs"));
    assert_eq!(sla(&scratch, "monitor.toml")["unmeasured_minutes"], 270);
}

#[test]
fn a_month_can_be_reported_for_13_months_although_its_runs_are_gone() {
    let scratch = Scratch::with("monitor.toml", format!("keep = '2d'\n{CONFIG}"));
    let every_other_day = |days: std::ops::Range<u32>| days.step_by(2).map(|day| day * DAY / 60);
    add_runs(&scratch, every_other_day(0..30), honest);
    let november = sla(&scratch, "monitor.toml --month 2024-11");
    add_runs(&scratch, every_other_day(30..398), honest);
    assert!(count(&scratch, "runs") <= 2);
    assert_eq!(sla(&scratch, "monitor.toml --month 2024-11"), november);
    add_runs(&scratch, every_other_day(398..434), honest);
    let outcome = scratch.run("sla monitor.toml --month 2024-11");
    assert!(
        outcome.code == 2 && outcome.err.contains("nothing was measured"),
        "{}",
        outcome.err
    );
}

#[test]
fn the_monitors_table_counts_a_refusal_and_dropped_udp_as_unavailable() {
    let scratch = Scratch::with("monitor.toml", CONFIG);
    let refuse = |minute, server, _: &str, flow: &mut Flow| {
        flow.servers[0].is_failing = server == 1 && minute > 0
    };
    add_runs(&scratch, [0, 5, 10], refuse);
    let mut dropped = String::new();
    for mut record in REGISTRY
        .run(NOVEMBER + 900, |_, _, _| ())
        .lines()
        .map(|line| line.parse::<Value>().unwrap())
    {
        let is_beta = record["provider"] == "Beta";
        let queries = record["queries"].as_array_mut().unwrap().iter_mut();
        for query in queries.filter(|query| is_beta && query["transport"] == "udp") {
            (query["message"], query["rtt_ms"], query["failure"]) =
                (Value::Null, Value::Null, "timeout".into());
        }
        dropped += &format!("{record}\n");
    }
    scratch
        .write("runs/9", dropped)
        .run("monitor monitor.toml --once");
    let status = scratch
        .run("monitor monitor.toml --status --json")
        .ok()
        .json();
    let rows = list(&status["service_levels"]).iter();
    let rows = rows.map(|row| {
        (
            number(&row["availability"]),
            number(&row["runs"]),
            row["met"].clone(),
        )
    });
    assert_eq!(
        Vec::from_iter(rows),
        [(0.5, 4.0, json!(false)), (0.75, 4.0, json!(false))]
    );
}

#[test]
fn a_watch_that_stops_leaves_its_servers_unmeasured_and_the_zone_open() {
    let second = "[[watch]]\nname = 'second'\nsource = 'folder'\nfolder = 'other'\n";
    let scratch = Scratch::with("monitor.toml", format!("{CONFIG}{second}"));
    let four = Registry {
        servers: 4,
        ..REGISTRY
    }
    .run(NOVEMBER, |_, _, _| ());
    scratch.write("other/0", Vec::from_iter(four.lines().skip(12)).join("\n"));
    let down = |minute, _, _: &str, flow: &mut Flow| flow.servers.retain(|_| minute != 4320);
    add_runs(&scratch, [0, 4315, 4320, 4325], down);
    let report = sla(&scratch, "monitor.toml --start 2024-11-04");
    let zone = &report["zones"][0];
    assert_eq!(
        [
            &zone["name_servers"],
            &zone["downtime_minutes"],
            &zone["met"]
        ],
        [&json!(4), &json!(0), &Value::Null]
    );
}

#[test]
fn a_hidden_primary_is_no_name_server() {
    let scratch = Scratch::with("monitor.toml", format!("{CONFIG}primary = '192.0.2.3'\n"));
    scratch.write(
        "runs/0",
        Registry {
            servers: 3,
            ..REGISTRY
        }
        .run(NOVEMBER, |_, _, _| ()),
    );
    add_runs(&scratch, [], honest);
    assert_eq!(
        each(&sla(&scratch, "monitor.toml")["addresses"], "address"),
        ["192.0.2.1", "192.0.2.2"]
    );
}

#[test]
fn a_history_of_version_2_gets_its_tests_from_its_records() {
    let scratch = Scratch::new();
    scratch
        .shell("cp -r $PROJECT/fixtures/formats/monitor-2/. .")
        .ok();
    let report = sla(&scratch, "monitor.toml");
    assert_eq!(report, sla(&scratch, "state/records/example/*[0-9].zst"));
    assert_eq!(
        report["addresses"][0]["nodes"],
        json!([{"node": "gru", "queries": 30}])
    );
    assert_eq!(
        (count(&scratch, "tests"), count(&scratch, "node_hours")),
        (4, 28)
    );
    let status = scratch
        .run("monitor monitor.toml --status --json")
        .ok()
        .json();
    assert_eq!(each(&status["continuing"], "kind"), ["outage"]);
}

#[test]
fn an_address_that_has_been_frozen_for_days_still_misses_its_updates() {
    let scratch = Scratch::with("monitor.toml", CONFIG);
    let freeze = |minute, server, _: &str, flow: &mut Flow| {
        if minute > 120 && server == 2 {
            flow.servers[0].serial = NOVEMBER / 3600 + 2;
        }
    };
    add_runs(&scratch, (0..2 * 1440 + 300).step_by(60), freeze);
    for input in ["runs", "monitor.toml"] {
        let report = sla(
            &scratch,
            &format!("{input} --start 2024-11-02 --stop 2024-11-03"),
        );
        let verdicts = Vec::from_iter(list(&report["addresses"]).iter().map(|one| &one["met"]));
        assert_eq!(verdicts, [true, false], "{input}");
    }
}

#[test]
fn a_long_run_counts_to_its_end_and_blames_the_node_that_was_reached_last() {
    let run_at = |minute: u32| {
        REGISTRY.run(NOVEMBER + 60 * minute, |server, _, flow| {
            match (minute, server) {
                (6..8, 1) => {
                    flow.servers[0] = Server::honest("ns1.fra.alpha.example", NOVEMBER / 3600)
                }
                (8.., 1) => flow.servers.clear(),
                _ => {}
            }
        })
    };
    let scratch = Scratch::with("monitor.toml", CONFIG);
    scratch
        .write("runs/all", String::from_iter((0..10).map(run_at)))
        .run("monitor monitor.toml --once");
    let incident = sla(&scratch, "monitor.toml")["incidents"][1].take();
    assert_eq!(
        (
            number(&incident["minutes"]),
            each(&incident["nodes"], "node")
        ),
        (2.0, vec!["fra"])
    );
    let status = scratch.run("monitor monitor.toml --status --json").json();
    assert!(
        number(&status["service_levels"][0]["availability"]) < 0.9,
        "{status}"
    );
}

#[test]
fn one_stray_serial_makes_nobody_late_and_a_month_that_was_hardly_measured_is_not_met() {
    let scratch = Scratch::with("monitor.toml", CONFIG);
    add_runs(&scratch, (0..240).step_by(10), |minute, server, _, flow| {
        if (minute, server, &*flow.vantage_point) == (30, 1, "near-ams-1") {
            flow.servers[0].serial += 900;
        }
    });
    assert_eq!(sla(&scratch, "runs")["met"], true);
    assert_eq!(sla(&scratch, "runs --standard rssac047")["met"], true);
    assert_eq!(
        sla(&scratch, "runs --standard rssac047 --month 2024-11")["met"],
        Value::Null
    );
}
