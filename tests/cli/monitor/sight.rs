//! What the monitor says when it cannot see, and what it does about that.

use super::{CONFIG, DAY, Days, forging, honest, outage};
use crate::support::network::NOON;
use crate::support::*;

#[test]
fn a_file_that_is_no_run_stays_a_finding_and_more_of_them_alert_again() {
    let mut days = Days::new(CONFIG);
    assert_eq!(days.add("no records"), "new blind");
    assert_eq!(days.next(honest), "continuing blind");
    assert_eq!(days.add(""), "new blind");
    days.accept("");
    assert_eq!(days.once(), "");
    assert_eq!(days.add("nor this"), "new blind");
    days.scratch.shell("rm runs/day5.jsonl").ok();
    assert_eq!(days.once(), "resolved blind");
}

#[test]
fn a_missing_service_does_not_hide_that_no_run_comes() {
    let mut days = Days::new(CONFIG);
    assert_eq!(
        days.next(|_, flow| flow.service = [192, 0, 2, 54].into()),
        "new blind"
    );
    assert!(days.report.to_string().contains("lacks 192.0.2.53"));
    // With `every`, these runs of long ago are overdue.
    days.scratch
        .write("monitor.toml", format!("{CONFIG}every = '1d'"));
    assert_eq!(days.once(), "new blind, continuing blind");
}

#[test]
fn most_vantage_points_cannot_go_unnoticed() {
    let mut days = Days::new(CONFIG);
    let left = days.network.vantage_points_of(0);
    let only_those = |days: &mut Days| {
        let records = days.records(honest);
        let lines = records.split_inclusive('\n');
        days.add(&String::from_iter(
            lines.filter(|line| left.iter().any(|name| line.contains(name))),
        ))
    };
    assert_eq!(only_those(&mut days), "new blind");
    days.accept("");
    assert_eq!([only_those(&mut days), only_those(&mut days)], ["", ""]);
}

#[test]
fn a_late_file_is_audited_and_a_copy_is_not() {
    let mut days = Days::new(CONFIG);
    let late = days.network.run(NOON + 3600, forging("203.0.113.66"));
    assert_eq!(days.next(honest), "");
    assert_eq!(days.add(&late), "new hijack");
    assert_eq!(days.next(honest), "resolved hijack");
    days.scratch
        .shell("touch runs/*; gzip runs/day3.jsonl")
        .ok();
    assert_eq!(
        (&*days.once(), &days.report["watches"][0]["last_run"]),
        ("", &4.into())
    );
    let ancient = days.network.run(NOON - 100 * DAY, honest);
    assert_eq!(days.add(&ancient), "new blind");
}

#[test]
fn a_fault_that_comes_and_goes_within_one_call_still_exits_with_1() {
    let mut days = Days::new(CONFIG);
    days.scratch
        .write("runs/x1", days.network.run(NOON + 3600, outage));
    days.scratch
        .write("runs/x2", days.network.run(NOON + 7200, honest));
    assert_eq!(days.scratch.run("monitor monitor.toml --once").code, 1);
}

#[test]
fn one_failing_watch_does_not_stop_another() {
    let mut days = Days::new(CONFIG);
    let broken = "[[watch]]\nname = '../x'\nsource = 'fleet'\nbroker = 'nats://127.0.0.1:9'\ntargets = '127.0.0.1'\nevery = '1h'
        [[watch]]\nname = 'y'\nsource = 'folder'\nfolder = 'gone'";
    days.scratch
        .write("monitor.toml", format!("{CONFIG}{broken}"));
    assert_eq!(days.next(outage), "new blind, new blind, new outage");
    assert_eq!(
        days.scratch.shell("ls state/records").out,
        "%2E%2E%2Fx\nexample\n"
    );
    days.scratch.run("monitor monitor.toml --status").ok();
}

#[test]
fn runs_wait_for_a_list_that_is_away() {
    let mut days = Days::new(CONFIG);
    days.scratch
        .write("monitor.toml", format!("{CONFIG}truth = 'list.csv'"));
    assert_eq!(days.next(outage), "new blind");
    days.scratch.write("list.csv", days.network.list());
    assert_eq!(days.once(), "new outage, resolved blind");
}

#[test]
fn an_empty_history_beside_records_is_no_fresh_start() {
    let days = Days::new(CONFIG);
    for damage in [
        "truncate -s 0 state/history.sqlite",
        "rm state/history.sqlite*",
    ] {
        days.scratch.shell(damage).ok();
        let outcome = days.scratch.run("monitor monitor.toml --once");
        assert!(
            outcome.code == 2 && outcome.err.contains("or empty"),
            "{}",
            outcome.err
        );
    }
}

#[test]
fn the_periods_on_atlas_that_were_missed_are_fetched() {
    let atlas = stand_in::Atlas::start();
    let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
    let ping = |minutes: u64| serde_json::json!({"type": "ping", "prb_id": 1, "timestamp": now - 60 * minutes, "dst_addr": "192.0.2.53", "min": 2.0});
    atlas
        .state()
        .results
        .insert(7, (0..600).map(ping).collect());
    let source = |settle| {
        let keys = format!(
            "source = 'atlas'\nmeasurements = [7]\nevery = '1h'\nsettle = {settle}\napi = '{}'",
            atlas.url
        );
        CONFIG.replace("source = 'folder'\nfolder = 'runs'", &keys)
    };
    let scratch = Scratch::new();
    let last_run = |settle: u64| {
        // The present hour has lasted that long, so the test is the same at any minute.
        scratch.write("monitor.toml", source(settle + now % 3600 + 1800));
        scratch
            .run("monitor monitor.toml --once --json")
            .ok()
            .json()["watches"][0]["last_run"]
            .clone()
    };
    assert_eq!([last_run(5 * 3600), last_run(0), last_run(0)], [1, 6, 6]);
}

#[test]
fn a_file_that_grows_is_a_run_only_with_its_new_records() {
    let mut days = Days::new(CONFIG);
    let mut grow = |hour: u32, is_hijacked: bool| {
        let www = if is_hijacked {
            "203.0.113.66"
        } else {
            "198.51.100.10"
        };
        let added = days.network.run(NOON + 3600 * hour, forging(www));
        let file = "runs/day1.jsonl";
        days.scratch.write(file, days.scratch.read(file) + &added);
        days.once()
    };
    assert_eq!(
        [grow(1, false), grow(2, true), grow(3, false)],
        ["", "new hijack", "resolved hijack"]
    );
}

#[test]
fn files_that_all_come_late_and_a_link_to_nothing_are_findings() {
    let mut days = Days::new(CONFIG);
    let mut add_late = |hours: u32| {
        let late = days.network.run(NOON - 3600 * hours, honest);
        days.add(&late)
    };
    assert_eq!(
        [add_late(4), add_late(3), add_late(2)],
        ["", "", "new blind"]
    );
    assert_eq!(add_late(1), "continuing blind");
    assert_eq!(days.next(honest), "resolved blind");
    days.scratch.shell("ln -s nowhere runs/link").ok();
    assert_eq!(days.once(), "new blind");
}
