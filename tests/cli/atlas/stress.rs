//! What Atlas does to a client besides answering: old results, ended measurements, busy targets.

use serde_json::json;

use super::{HOUR, MIDNIGHT, TWO_TARGETS, ping, run, with_results};
use crate::support::stand_in::{Atlas, Fault};
use crate::support::*;

#[test]
fn the_latest_results_leave_out_probes_that_left_days_ago() {
    let (atlas, scratch) = (Atlas::start(), Scratch::new());
    let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
    let results = vec![
        ping(1, now - 100),
        ping(2, now - 5 * 24 * HOUR),
        ping(3, now - 400),
    ];
    atlas.state().results.insert(10_301, results.clone());
    run(&scratch, &atlas, "fetch 10301 -o out").ok();
    assert_eq!(
        scratch.records("out"),
        [results[0].clone(), results[2].clone()]
    );
}

#[test]
fn a_download_that_fails_halfway_gives_a_pipe_nothing_and_lost_positions_cost_no_result() {
    let (atlas, scratch) = (Atlas::start(), Scratch::new());
    atlas
        .state()
        .results
        .insert(7, (0..5000).map(|probe| ping(probe, MIDNIGHT)).collect());
    let half = run(&scratch, &atlas, "fetch 7 8");
    assert_eq!((half.code, half.out.as_str()), (2, ""));
    run(&scratch, &atlas, "fetch 7 8 -o half");
    assert!(scratch.run("nodes half.partial").err.contains("unfinished"));
    atlas.state().faults.push(("probes", Fault::Status(400)));
    let whole = run(&scratch, &atlas, "fetch 7 --positions").ok();
    assert!(whole.out.lines().count() == 5000 && whole.err.contains("positions are missing"));
}

#[test]
fn an_ended_periodic_measurement_gives_its_last_round_and_bounds_a_range() {
    let ((atlas, results), scratch) = (with_results(), Scratch::new());
    let details = json!({"is_oneoff": false, "interval": 3000, "start_time": MIDNIGHT, "stop_time": MIDNIGHT + 24 * HOUR});
    atlas.state().details.insert(7, details);
    run(&scratch, &atlas, "fetch 7 -o last").ok();
    assert!(
        scratch.records("last").len() == 5
            && scratch
                .records("last")
                .iter()
                .all(|result| results[139..].contains(result))
    );
    run(&scratch, &atlas, "fetch 7 --start 2020-01-01 -o all").ok();
    assert_eq!(scratch.records("all"), results);
    run(
        &scratch,
        &atlas,
        "fetch 7 --start 2020-01-01 --every 12h -o folder",
    )
    .ok();
    assert!(atlas.state().log.len() < 30, "{:#?}", atlas.state().log);
}

#[test]
fn a_run_that_atlas_has_stopped_starts_anew_only_on_request() {
    let (atlas, scratch) = (Atlas::start(), Scratch::new());
    let order = format!("{TWO_TARGETS} --every 1h");
    run(&scratch, &atlas, &order).ok();
    atlas
        .state()
        .details
        .insert(2_000_001, json!({"status": {"id": 5}}));
    let again = run(&scratch, &atlas, &order);
    assert!(
        again.code == 2 && again.err.contains("stopped 1 of the 6"),
        "{}",
        again.err
    );
    run(&scratch, &atlas, &format!("{order} --again")).ok();
    let state = atlas.state();
    assert_eq!((state.created.len(), state.stopped.len()), (12, 5));
}

#[test]
fn a_busy_target_is_put_off_and_nothing_is_paid_twice() {
    for leaves_it_out in [false, true] {
        let atlas = Atlas::start();
        let targets = String::from_iter((1..=9).map(|host| format!("192.0.2.{host}\n")));
        let scratch = Scratch::with("targets", &targets);
        let order = "start --targets targets --probes 2 --quota-measurements 8 -o out";
        let results = || scratch.read("out").matches("dst_addr").count();
        atlas.state().busy_target = Some("192.0.2.6");
        let first = run(&scratch, &atlas, order);
        assert!(
            first.code == 2 && first.err.contains("to 192.0.2.6 at present"),
            "{}",
            first.err
        );
        assert_eq!(results(), 16);
        if leaves_it_out {
            scratch.write("targets", targets.replace("192.0.2.6\n", ""));
        } else {
            atlas.state().busy_target = None;
        }
        run(&scratch, &atlas, order).ok();
        assert_eq!(
            [results(), atlas.state().created.len()],
            [if leaves_it_out { 16 } else { 18 }; 2]
        );
    }
}

#[test]
fn each_address_family_gets_probes_of_its_own() {
    let (atlas, scratch) = (Atlas::start(), Scratch::new());
    run(
        &scratch,
        &atlas,
        &format!("{TWO_TARGETS} --tags system-ipv4-stable-30d"),
    )
    .ok();
    let tags = Vec::from_iter(
        atlas
            .state()
            .posts
            .iter()
            .map(|post| post["probes"][0]["tags"]["include"].clone()),
    );
    assert_eq!(
        tags,
        [
            json!(["system-ipv4-stable-30d"]),
            json!(["system-ipv6-stable-30d"])
        ]
    );
}

#[test]
fn a_large_order_says_how_many_days_it_takes() {
    let targets = (0..1000).map(|host| format!("198.19.{}.{}\n", host / 250, host % 250 + 1));
    let scratch = Scratch::with("targets", String::from_iter(targets));
    let cost = run(
        &scratch,
        &Atlas::start(),
        "start --targets targets --zone example --probes 250 --dry-run",
    )
    .ok()
    .out;
    assert!(
        cost.contains("25,000,000 credits") && cost.contains("25 days"),
        "{cost}"
    );
}

#[test]
fn a_batch_that_is_still_running_is_asked_about_sparingly() {
    let (atlas, scratch) = (Atlas::start(), Scratch::new());
    atlas
        .state()
        .details
        .extend((2_000_000..2_000_060).map(|id| (id, json!({"status": {"id": 2}}))));
    let targets = Vec::from_iter((1..=30).map(|host| format!("192.0.2.{host}"))).join(" ");
    run(
        &scratch,
        &atlas,
        &format!("start {targets} --probes 1 --wait 8s"),
    )
    .ok();
    // One request creates the batch, 60 fetch its results, and one the positions.
    assert!(
        atlas.state().log.len() <= 62 + 4,
        "{}",
        atlas.state().log.len()
    );
}
