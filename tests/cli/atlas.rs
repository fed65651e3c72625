//! `atlas`, against a stand-in on loopback.

mod stress;

use std::process::Stdio;
use std::thread;
use std::time::Duration;

use serde_json::{Value, json};

use crate::support::stand_in::{Atlas, Fault, KEY};
use crate::support::*;

const HOUR: u64 = 3600;

/// 1 June 2026.
const MIDNIGHT: u64 = 1_780_272_000;

fn ping(probe: u64, time: u64) -> Value {
    json!({
        "type": "ping",
        "prb_id": probe,
        "timestamp": time,
        "dst_addr": "192.0.2.53",
        "min": 2.0,
    })
}

/// Measurement 7 has a result every ten minutes for a day, also on each full hour.
fn with_results() -> (Atlas, Vec<Value>) {
    let atlas = Atlas::start();
    let results = Vec::from_iter((0..144).map(|index| ping(index % 5, MIDNIGHT + 600 * index)));
    atlas.state().results.insert(7, results.clone());
    (atlas, results)
}

/// Runs `anyscope atlas` with the key, which must never show.
fn run(scratch: &Scratch, atlas: &Atlas, arguments: &str) -> Outcome {
    let outcome = scratch.shell(&format!(
        "ATLAS_API_KEY={KEY} anyscope atlas {arguments} --api {}",
        atlas.url
    ));
    assert!(
        !outcome.out.contains(KEY) && !outcome.err.contains(KEY),
        "{}",
        outcome.err
    );
    assert_eq!(scratch.shell(&format!("grep -rl {KEY} .")).out, "");
    outcome
}

#[test]
fn a_root_letter_pipes_into_nodes_with_positions_and_needs_no_key() {
    let atlas = Atlas::start();
    atlas.state().results.extend([
        (
            10_301,
            (0..250).map(|probe| ping(probe, MIDNIGHT)).collect(),
        ),
        (5001, Vec::new()),
    ]);
    let report = Scratch::new()
        .shell(&format!(
            "anyscope atlas fetch K --api {} | anyscope nodes - --json",
            atlas.url
        ))
        .ok()
        .json();
    let node = &report["services"][0]["nodes"][0];
    assert_eq!(
        (node["name"].as_str(), list(&node["vantage_points"]).len()),
        (Some("near Sydney, AU"), 250)
    );
    assert!(atlas.state().log.iter().all(|(_, has_key)| !has_key));
}

#[test]
fn faults_neither_lose_nor_repeat_a_result() {
    let (atlas, results) = with_results();
    let scratch = Scratch::new();
    atlas.state().faults.extend(
        [Fault::Status(429), Fault::CutOff, Fault::Status(502)].map(|fault| ("results", fault)),
    );
    run(
        &scratch,
        &atlas,
        &format!(
            "fetch 7 --start 2026-06-01 --stop {} -o out",
            MIDNIGHT + 13 * HOUR
        ),
    )
    .ok();
    assert_eq!(scratch.records("out"), results[..78]);
    assert!(atlas.state().faults.is_empty());
}

#[test]
fn an_error_or_an_empty_reply_leaves_the_old_file() {
    let (atlas, _) = with_results();
    let scratch = Scratch::with("out", "old");
    let refused = run(&scratch, &atlas, "fetch 7 8 -o out");
    assert!(
        refused.code == 2
            && refused.err.contains(
                "measurement 8: Atlas answered 404 Not Found: a fault with the key [key]"
            ),
        "{}",
        refused.err
    );
    assert!(
        run(
            &scratch,
            &atlas,
            "fetch 7 --start 1000000 --stop 1000100 -o out"
        )
        .ok()
        .err
        .contains("no results")
    );
    assert_eq!(scratch.read("out"), "old");
}

#[test]
fn the_key_is_sent_only_for_private_data_and_does_not_follow_a_redirect() {
    let (elsewhere, results) = with_results();
    let atlas = Atlas::start();
    let scratch = Scratch::new();
    let faults = [Fault::Status(403), Fault::Redirect(elsewhere.url.clone())];
    atlas
        .state()
        .faults
        .extend(faults.map(|fault| ("results", fault)));
    run(&scratch, &atlas, "fetch 7 -o out").ok();
    assert_eq!(scratch.records("out"), results);
    let with_key =
        |atlas: &Atlas| Vec::from_iter(atlas.state().log.iter().map(|(_, has_key)| *has_key));
    assert_eq!(
        [with_key(&atlas), with_key(&elsewhere)],
        [vec![false, false, true], vec![false]]
    );
}

#[test]
fn a_followed_folder_has_no_gap_or_duplicate_after_a_restart() {
    let (atlas, results) = with_results();
    let scratch = Scratch::new();
    let follow = |every: &str, hours: u64| {
        run(
            &scratch,
            &atlas,
            &format!(
                "fetch 7 --every {every} --start {MIDNIGHT} --stop {} -o dir",
                MIDNIGHT + hours * HOUR
            ),
        )
    };
    atlas
        .state()
        .faults
        .push(("start=1780279199", Fault::Status(400)));
    assert_eq!(follow("1h", 5).code, 2);
    assert_eq!(
        scratch.shell("ls dir").out,
        "2026-06-01T000000Z_2026-06-01T010000Z.jsonl\n2026-06-01T010000Z_2026-06-01T020000Z.jsonl\n"
    );
    follow("1h", 5).ok();
    follow("4h", 24).ok();
    assert_eq!(scratch.run("diff dir").code, 0);
    follow("4h", 28).ok();
    assert!(scratch.run("diff dir").ok().err.contains("is empty"));
    scratch.shell("cat dir/* > all").ok();
    assert_eq!(scratch.records("all"), results);
    for command in ["survey", "audit"] {
        assert_eq!(scratch.run(&format!("{command} dir")).ok().err, "");
    }
    assert!(
        run(&scratch, &atlas, "fetch 9 --every 1h --once -o dir")
            .err
            .contains("use another folder")
    );
}

const TWO_TARGETS: &str = "start 192.0.2.53 2001:db8::53 --zone example --probes 10";

#[test]
fn the_cost_comes_first_and_can_stop_the_run() {
    let atlas = Atlas::start();
    let scratch = Scratch::new();
    // Two queries of 10 credits and a trace of 30, doubled for a one-off.
    assert!(
        run(&scratch, &atlas, &format!("{TWO_TARGETS} --dry-run"))
            .ok()
            .out
            .contains("2,000 credits in all")
    );
    assert!(
        run(
            &scratch,
            &atlas,
            &format!("{TWO_TARGETS} --every 1h --dry-run")
        )
        .ok()
        .out
        .contains("24,000 credits a day")
    );
    for flags in [
        "--max-credits 1999",
        "--every 1m",
        "--probes 1001",
        "10.0.0.1",
        "-o missing/out",
    ] {
        assert_eq!(
            run(
                &scratch,
                &atlas,
                &format!("start 192.0.2.53 192.0.2.54 --zone example {flags}")
            )
            .code,
            2,
            "{flags}"
        );
    }
    for selection in ["areas-ipv4", "areas-ipv6", "countries"] {
        let file = format!("$PROJECT/vantage/selections/{selection}.json");
        let arguments = format!("start 192.0.2.53 --selection {file} --dry-run");
        run(&scratch, &atlas, &arguments).ok();
    }
    assert!(atlas.state().log.is_empty());
}

#[test]
fn batches_fit_the_quota_and_use_the_same_probes() {
    let atlas = Atlas::start();
    let targets = String::from_iter((1..=40).map(|host| format!("192.0.2.{host}\n")));
    let scratch = Scratch::with("targets", targets);
    let probes = "--country nl,de --tags system-ipv4-works --probes 3";
    let arguments = format!("start --targets targets --zone example {probes} -o out");
    run(&scratch, &atlas, &arguments).ok();
    let state = atlas.state();
    assert_eq!(
        state
            .posts
            .iter()
            .map(|post| list(&post["definitions"]).len())
            .collect::<Vec<_>>(),
        [99, 21]
    );
    assert_eq!(
        state.posts[0]["probes"][1],
        json!({
            "type": "country",
            "value": "DE",
            "requested": 3,
            "tags": {"include": ["system-ipv4-works"]},
        })
    );
    assert_eq!(
        state.posts[1]["probes"],
        json!([{"type": "msm", "value": 2_000_000, "requested": 6}])
    );
    let asked = ["/0/query_argument", "/1/query_type", "/2/paris"]
        .map(|key| state.posts[0]["definitions"].pointer(key).unwrap().clone());
    assert_eq!(asked, [json!("hostname.bind"), json!("SOA"), json!(16)]);
    assert_eq!(
        scratch
            .records("out")
            .iter()
            .filter(|line| line["type"] == "ping")
            .count(),
        120
    );
}

#[test]
fn a_creation_with_an_unknown_outcome_is_checked_and_made_exactly_once() {
    for fault in [
        Fault::StatusAfter(504),
        Fault::CutOff,
        Fault::Status(429),
        Fault::Status(500),
    ] {
        let atlas = Atlas::start();
        let scratch = Scratch::new();
        atlas.state().faults.push(("POST", fault));
        run(&scratch, &atlas, &format!("{TWO_TARGETS} -o out")).ok();
        assert_eq!(
            (atlas.state().created.len(), scratch.records("out").len()),
            (6, 7)
        );
    }
}

#[test]
fn a_creation_that_cannot_be_checked_is_not_repeated() {
    let atlas = Atlas::start();
    let scratch = Scratch::new();
    atlas.state().faults.extend([
        ("POST", Fault::StatusAfter(502)),
        ("/my/", Fault::Status(403)),
    ]);
    assert!(
        run(&scratch, &atlas, TWO_TARGETS)
            .err
            .contains("so it is not repeated")
    );
    run(&scratch, &atlas, TWO_TARGETS).ok();
    assert_eq!(atlas.state().created.len(), 6);
}

#[test]
fn a_killed_run_resumes_without_paying_twice() {
    let atlas = Atlas::start();
    let scratch = Scratch::new();
    atlas.state().faults.push(("POST", Fault::Hang));
    let arguments = format!("{TWO_TARGETS} --quota-measurements 3 -o out");
    let mut command = scratch.command(BINARY);
    let mut child = command
        .args(format!("atlas {arguments} --api {}", atlas.url).split(' '))
        .env("ATLAS_API_KEY", KEY)
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    (0..3000)
        .take_while(|_| atlas.state().posts.is_empty())
        .for_each(|_| thread::sleep(Duration::from_millis(10)));
    child.kill().and_then(|()| child.wait()).unwrap();
    assert_eq!(atlas.state().created.len(), 3);
    run(&scratch, &atlas, &arguments).ok();
    assert_eq!(
        (atlas.state().created.len(), scratch.records("out").len()),
        (6, 7)
    );
}

#[test]
fn a_periodic_run_is_started_once_listed_and_stopped() {
    let atlas = Atlas::start();
    let scratch = Scratch::new();
    let start = || {
        run(&scratch, &atlas, &format!("{TWO_TARGETS} --every 1h"))
            .ok()
            .out
            .trim()
            .to_owned()
    };
    let state = || run(&scratch, &atlas, "list --json").ok().json()["runs"][0]["state"].take();
    let name = start();
    assert_eq!((start(), state()), (name.clone(), json!("running")));
    assert_eq!(
        run(&scratch, &atlas, &format!("fetch {name}"))
            .ok()
            .out
            .lines()
            .count(),
        7
    );
    assert!(
        run(&scratch, &atlas, "stop 12345")
            .err
            .contains("not started from here")
    );
    run(&scratch, &atlas, &format!("stop {name}")).ok();
    assert_eq!(state(), "over");
    let atlas = atlas.state();
    assert_eq!(
        (
            atlas.created.len(),
            atlas.stopped.len(),
            &atlas.created[0]["interval"]
        ),
        (6, 6, &json!(3600))
    );
}

#[test]
fn checks_and_tcp_reach_atlas_and_its_cost() {
    let (atlas, scratch) = (Atlas::start(), Scratch::new());
    let order = "start 192.0.2.53 --zone example --probes 10 --every 1h --for 1h \
                 --check www.example/AAAA --transport tcp";
    // The identifier, the SOA, the absent name, the keys and the check at 20 credits each, and a trace at 30.
    let cost = run(&scratch, &atlas, &format!("{order} --dry-run"))
        .ok()
        .out;
    assert!(
        cost.contains("6 measurements") && cost.contains("1,300 credits"),
        "{cost}"
    );
    run(&scratch, &atlas, order).ok();
    let state = atlas.state();
    let definitions = &state.created;
    assert!(
        definitions[..5]
            .iter()
            .all(|query| query["protocol"] == "TCP")
    );
    assert!(
        definitions[2]["query_argument"]
            .as_str()
            .unwrap()
            .starts_with("anyscope-nx-")
    );
    assert_eq!(definitions[3]["query_type"], "DNSKEY");
    assert_eq!(definitions[4]["query_argument"], "www.example.");
    assert_eq!(definitions[4]["query_type"], "AAAA");
}

#[test]
fn a_type_that_atlas_lacks_is_refused_before_any_request() {
    let atlas = Atlas::start();
    let refused = run(
        &Scratch::new(),
        &atlas,
        "start 192.0.2.53 --zone example --check example/CAA",
    );
    assert!(
        refused.code == 2 && refused.err.contains("cannot check example./CAA"),
        "{}",
        refused.err
    );
    assert!(atlas.state().log.is_empty());
}

#[test]
fn no_url_names_more_than_400_probes() {
    let atlas = Atlas::start();
    atlas.state().results.insert(
        10_301,
        (0..900).map(|probe| ping(probe, MIDNIGHT)).collect(),
    );
    run(&Scratch::new(), &atlas, "fetch 10301 --positions").ok();
    let state = atlas.state();
    let lists = state
        .log
        .iter()
        .filter_map(|(request, _)| request.split_once("id__in="));
    let counts = lists.map(|(_, rest)| {
        rest.split('&')
            .next()
            .unwrap()
            .replace("%2C", ",")
            .split(',')
            .count()
    });
    assert_eq!(counts.max(), Some(400));
}
