//! `monitor --once` on a folder: the life of a finding, the reference, and the file.

mod daemon;
mod guide;
mod health;
mod levels;
mod sight;
mod silences;
mod site;

use std::net::IpAddr;

use serde_json::Value;

use crate::support::generated::Flow;
use crate::support::network::{NOON, Network};
use crate::support::*;

const CONFIG: &str = "version = 1\nstate = 'state'\n[[watch]]\nname = 'example'\nsource = 'folder'\nfolder = 'runs'\n";
const DAY: u32 = 86_400;

/// A monitor that gets a run a day.
struct Days {
    scratch: Scratch,
    network: Network,
    day: u32,
    report: Value,
}

fn honest(_: usize, _: &mut Flow) {}

fn masquerade(site: usize, flow: &mut Flow) {
    if site == 0 {
        flow.servers
            .iter_mut()
            .for_each(|server| server.identifier = None);
        flow.router = Some(IpAddr::from([203, 0, 113, 1]));
    }
}

fn outage(site: usize, flow: &mut Flow) {
    flow.servers.retain(|_| site != 0);
}

fn forging(www: &'static str) -> impl Fn(usize, &mut Flow) {
    move |site, flow| {
        for server in flow.servers.iter_mut().filter(|_| site == 0) {
            server.www = www;
        }
    }
}

impl Days {
    /// It has taken in one honest run.
    fn new(config: &str) -> Self {
        let scratch = Scratch::with("monitor.toml", config);
        let mut days = Self {
            scratch,
            network: Network::new(3),
            day: 0,
            report: Value::Null,
        };
        assert_eq!(days.next(honest), "");
        days
    }

    /// Each finding as its state and its kind. The exit code must agree.
    #[track_caller]
    fn once(&mut self) -> String {
        let outcome = self.scratch.run("monitor monitor.toml --once --json");
        self.report = outcome.json();
        let is_new_warning = each(&self.report["new"], "severity")
            .iter()
            .any(|&severity| severity != "notice");
        assert_eq!(outcome.code, i32::from(is_new_warning), "{}", outcome.err);
        let states = ["new", "continuing", "resolved"].into_iter();
        let words = states.flat_map(|state| {
            each(&self.report[state], "kind")
                .into_iter()
                .map(move |kind| format!("{state} {kind}"))
        });
        Vec::from_iter(words).join(", ")
    }

    #[track_caller]
    fn add(&mut self, records: &str) -> String {
        self.day += 1;
        self.scratch
            .write(&format!("runs/day{}.jsonl", self.day), records);
        self.once()
    }

    fn records(&mut self, change: impl FnMut(usize, &mut Flow)) -> String {
        self.network.run(NOON + DAY * self.day, change)
    }

    #[track_caller]
    fn next(&mut self, change: impl FnMut(usize, &mut Flow)) -> String {
        let records = self.records(change);
        self.add(&records)
    }

    fn accept(&self, flags: &str) {
        let id = self.report["new"][0]["id"].as_str().unwrap();
        self.scratch
            .run(&format!("monitor monitor.toml --accept {id} {flags}"))
            .ok();
    }

    fn query(&self, query: &str) -> String {
        self.scratch
            .shell(&format!("sqlite3 state/history.sqlite \"{query}\""))
            .ok()
            .out
    }
}

#[test]
fn a_masquerader_never_becomes_normal_and_ends_when_it_is_gone() {
    let mut days = Days::new(CONFIG);
    assert_eq!(days.next(masquerade), "new masquerade");
    for _ in 0..9 {
        assert_eq!(days.next(masquerade), "continuing masquerade");
    }
    assert_eq!(days.next(honest), "resolved masquerade");
    assert_eq!(days.once(), "");
    assert_eq!(days.next(masquerade), "new masquerade");
}

#[test]
fn a_finding_stays_open_while_its_vantage_points_are_away() {
    let mut days = Days::new(CONFIG);
    assert_eq!(days.next(outage), "new outage");
    let absent = days.network.vantage_points_of(0);
    let records = days.records(honest);
    let others = records
        .split_inclusive('\n')
        .filter(|line| !absent.iter().any(|name| line.contains(name)));
    assert_eq!(days.add(&String::from_iter(others)), "continuing outage");
    assert_eq!(days.next(honest), "resolved outage");
}

#[test]
fn an_accepted_change_is_learned_and_an_accepted_fault_alerts_when_it_returns() {
    let mut days = Days::new(CONFIG);
    assert_eq!(days.next(outage), "new outage");
    days.accept("");
    assert_eq!(
        [days.next(outage), days.next(honest), days.next(outage)],
        ["", "", "new outage"]
    );
    assert_eq!(days.next(honest), "resolved outage");
    assert_eq!(days.next(masquerade), "new masquerade");
    days.accept("--note 'our new node'");
    assert_eq!([days.next(masquerade), days.next(masquerade)], ["", ""]);
    assert!(
        days.scratch
            .run("monitor monitor.toml --status")
            .ok()
            .out
            .contains("our new node")
    );
    assert_eq!(
        days.scratch.run("monitor monitor.toml --accept 0123").code,
        2
    );
}

#[test]
fn to_accept_one_answer_is_not_to_accept_the_next_forgery() {
    let mut days = Days::new(CONFIG);
    assert_eq!(days.next(forging("203.0.113.65")), "new hijack");
    assert_eq!(days.next(forging("203.0.113.66")), "continuing hijack");
    let id = days.report["continuing"][0]["id"].as_str().unwrap();
    days.scratch
        .run(&format!("monitor monitor.toml --accept {id}"))
        .ok();
    assert_eq!(days.next(forging("203.0.113.66")), "");
    assert_eq!(days.next(forging("203.0.113.99")), "new hijack");
    days.accept("--until 2099-01-01");
    assert_eq!(days.next(forging("203.0.113.100")), "continuing hijack");
}

#[test]
fn to_accept_a_second_router_is_not_to_accept_every_copy_of_that_node() {
    let mut days = Days::new(CONFIG);
    days.scratch
        .write("list.csv", days.network.list())
        .write("monitor.toml", format!("{CONFIG}truth = 'list.csv'"));
    let moved = days.network.vantage_points_of(0).remove(0);
    let behind = |block: u8| {
        let moved = &moved;
        move |_, flow: &mut Flow| {
            if flow.vantage_point == *moved {
                flow.router = Some(IpAddr::from([198, 19, block, 1]));
            }
        }
    };
    assert_eq!(days.next(behind(1)), "new masquerade");
    days.accept("");
    assert_eq!(days.next(behind(1)), "");
    assert_eq!(days.next(behind(2)), "new masquerade");
}

#[test]
fn an_older_measurement_resolves_nothing() {
    let mut days = Days::new(CONFIG);
    let yesterday = days.network.run(NOON + 3600, honest);
    let just_before = days.network.run(NOON + DAY - 30, honest);
    assert_eq!(days.next(outage), "new outage");
    assert_eq!(days.add(&just_before), "continuing outage");
    assert_eq!(days.add(&yesterday), "continuing outage");
    assert_eq!(days.next(honest), "resolved outage");
}

#[test]
fn audit_reproduces_a_finding_from_the_kept_files() {
    let mut days = Days::new(CONFIG);
    days.next(outage);
    let files = "state/records/example/000002";
    let audit = days
        .scratch
        .run(&format!(
            "audit {files}.zst --reference {files}.reference.zst --json"
        ))
        .json();
    assert_eq!(days.report["new"][0]["run"], 2);
    for key in ["id", "nodes", "evidence"] {
        assert_eq!(audit["findings"][0][key], days.report["new"][0][key]);
    }
}

#[test]
fn old_runs_go_but_not_the_one_that_an_open_finding_began_in() {
    let mut days = Days::new(&format!("keep = '2d'\n{CONFIG}"));
    for _ in 0..7 {
        days.next(masquerade);
    }
    let runs = days.query("SELECT number FROM runs");
    assert!(
        runs.starts_with("2\n") && runs.ends_with("7\n8\n") && runs.lines().count() <= 4,
        "{runs}"
    );
    assert_eq!(
        days.scratch
            .shell("ls state/records/example")
            .out
            .lines()
            .count(),
        2 * runs.lines().count()
    );
    assert_eq!(days.query("SELECT DISTINCT run FROM node_runs"), runs);
}

#[test]
fn a_bad_file_names_its_line_and_key_and_makes_no_state() {
    for (config, message) in [
        (
            CONFIG.replace("folder = ", "foldr = "),
            "monitor.toml:6: foldr: is an unknown key",
        ),
        (
            format!("{CONFIG}every = 'often'"),
            "monitor.toml:7: every: expected a duration",
        ),
        (format!("{CONFIG}every = 1h"), "monitor.toml:7: every: "),
        (
            format!("{CONFIG}truth = ['missing.csv']"),
            "monitor.toml:7: truth: missing.csv",
        ),
        (
            CONFIG.replace("'folder'", "'pigeon'"),
            "monitor.toml:5: source: expected one of",
        ),
        (CONFIG.replace("= 1", "= 2"), "monitor.toml:1: version"),
        (
            CONFIG.replace("name = 'example'\n", ""),
            "monitor.toml:3: name: is missing",
        ),
        (
            CONFIG.replace("[[watch]]", "[watch]"),
            "monitor.toml:3: watch: expected [[watch]]",
        ),
        (
            format!("{CONFIG}[[watch]]\nname = 'Example'"),
            "monitor.toml:8: name: another watch",
        ),
        (
            format!("webhook = 'secret'\n{CONFIG}"),
            "monitor.toml:1: webhook: is not an http",
        ),
    ] {
        let scratch = Scratch::with("monitor.toml", config);
        let outcome = scratch
            .write("runs/a", "")
            .run("monitor monitor.toml --once");
        assert!(
            outcome.code == 2 && outcome.err.contains(message),
            "{}",
            outcome.err
        );
        assert!(!scratch.path("state").exists());
    }
}

#[test]
fn a_root_letter_on_atlas_is_fetched_with_its_soa_results() {
    let atlas = stand_in::Atlas::start();
    let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
    let ping = |minutes: u64| serde_json::json!({"type": "ping", "prb_id": 1, "timestamp": now - 60 * minutes, "dst_addr": "192.0.2.53", "min": 2.0});
    let results = Vec::from_iter((0..180).map(ping));
    atlas
        .state()
        .results
        .extend([(10_301, results), (5001, Vec::new()), (10_001, Vec::new())]);
    let source = format!(
        "source = 'atlas'\nmeasurements = ['k']\nevery = '1h'\napi = '{}'",
        atlas.url
    );
    let scratch = Scratch::with(
        "monitor.toml",
        CONFIG.replace("source = 'folder'\nfolder = 'runs'", &source),
    );
    assert_eq!(
        scratch
            .run("monitor monitor.toml --once --json")
            .ok()
            .json()["watches"][0]["last_run"],
        1
    );
    assert!(
        atlas
            .state()
            .log
            .iter()
            .any(|(line, _)| line.contains("/10001/results"))
    );
}

#[test]
fn probes_that_are_intercepted_now_and_then_raise_only_notices() {
    let scratch = Scratch::with("monitor.toml", format!("notify = 'notice'\n{CONFIG}"));
    for hour in 0..24 {
        scratch.write(&format!("runs/{hour}"), month::run(hour, 2, 400));
    }
    scratch.run("monitor monitor.toml --once").ok();
    let severities =
        scratch.shell("sqlite3 state/history.sqlite 'SELECT DISTINCT severity FROM findings'");
    assert_eq!(severities.out, "notice\n");
}

#[test]
fn the_demo_finds_its_four_faults_and_its_page_works_in_chromium() {
    let scratch = Scratch::new();
    scratch.run("demo monitor -o .").ok();
    let findings =
        scratch.shell("sqlite3 state/history.sqlite 'SELECT kind, ending FROM findings'");
    assert_eq!(
        findings.out,
        "outage|resolved\nwithdrawn|escalated\nwithdrawn|resolved\nstale|resolved\nhijack|\n"
    );
    let levels = &scratch
        .run("monitor monitor.toml --status --json")
        .ok()
        .json()["service_levels"][0];
    // Three of 30 vantage points had no answer in five of 168 runs, and a forged one in seven.
    assert!(
        (number(&levels["availability"]) - (1.0 - 36.0 / 5040.0)).abs() < 1e-9,
        "{levels}"
    );
    // One node was last seen behind 31 hours after an update.
    assert_eq!(levels["longest_publication_seconds"], 31.0 * 3600.0);
    let browser =
        scratch.shell("unshare --map-root-user --net node $PROJECT/tests/browser/monitor.js");
    assert!(browser.ok().out.contains("all checks passed"));
}
