//! The small inputs of `fixtures/cases/audit`.

use std::collections::BTreeSet;

use crate::support::*;

const KNOWN: &str = "--baseline clean.jsonl --truth truth.csv";

fn run(arguments: &str) -> Outcome {
    Scratch::new().shell(&format!(
        "cd $PROJECT/fixtures/cases/audit; anyscope {arguments} --json"
    ))
}

#[test]
fn each_case_raises_its_kind_of_finding_and_no_other() {
    for (arguments, kinds) in [
        (format!("clean.jsonl {KNOWN}").as_str(), &[][..]),
        (&format!("outage.jsonl {KNOWN}"), &["outage"]),
        (&format!("copycat.jsonl {KNOWN}"), &["masquerade"]),
        ("all-silent.csv", &["outage"]),
        ("lame-servfail.jsonl --truth lame-truth.csv", &["lame"]),
        ("lame-refused.jsonl --truth lame-truth.csv", &["lame"]),
        (
            "servfail-nameless.jsonl --baseline servfail-baseline.jsonl",
            &["lame"],
        ),
        (
            "hijack-day2.jsonl --baseline hijack-day1.jsonl",
            &["hijack"],
        ),
        ("one-address-stale.jsonl", &["stale"]),
        ("forged-name.jsonl", &["hijack"]),
        (
            "leak.csv --truth leak-truth.csv --baseline leak-baseline.csv",
            &["leak"],
        ),
        ("own-constant-name.csv", &[]),
        ("wrong-sign.csv --truth wrong-sign-list.json", &[]),
    ] {
        let report = run(&format!("audit {arguments}")).json();
        let found = BTreeSet::from_iter(each(&report["findings"], "kind"));
        assert_eq!(Vec::from_iter(found), kinds, "{arguments}");
    }
}

#[test]
fn diff_sees_an_outage() {
    assert_eq!(run("diff clean.jsonl outage.jsonl").code, 1);
}

#[test]
fn a_listed_position_far_from_its_town_is_named() {
    let outcome = run("audit wrong-sign.csv --truth wrong-sign-list.json").ok();
    assert!(outcome.err.contains("Washington"), "{}", outcome.err);
}

#[test]
fn every_node_has_a_result_and_a_reason_for_every_check() {
    let report = run(&format!("audit clean.jsonl {KNOWN}")).ok().json();
    let checks = &report["checks"];
    assert_eq!(
        list(checks).len() as f64,
        16.0 * number(&report["node_count"])
    );
    assert_eq!(
        BTreeSet::from_iter(each(checks, "result")),
        ["pass", "unchecked"].into()
    );
    assert!(
        each(checks, "reason")
            .iter()
            .all(|reason| !reason.is_empty())
    );
}

#[test]
fn fail_on_sets_which_findings_exit_with_1() {
    let code = |severity| {
        run(&format!(
            "audit one-address-stale.jsonl --fail-on {severity}"
        ))
        .code
    };
    assert_eq!(["notice", "warning", "critical"].map(code), [1, 1, 0]);
}

#[test]
fn a_finding_keeps_its_id_from_day_to_day() {
    let id =
        |day| run(&format!("audit masq-day{day}.jsonl {KNOWN}")).json()["findings"][0]["id"].take();
    assert!(id(1).is_string() && id(1) == id(2));
}

#[test]
fn a_check_name_that_fails_and_a_zone_that_is_rolled_back_are_not_clean() {
    for (case, baseline, kind) in [
        ("name-fails-everywhere", "before", "lame"),
        ("name-dropped-at-one-node", "before", "lame"),
        ("rolled-back", "before-rollback", "stale"),
    ] {
        let report = Scratch::new()
            .shell(&format!("cd $PROJECT/fixtures/audit; anyscope audit {case}.jsonl.zst --baseline {baseline}.jsonl.zst --json"))
            .json();
        assert_eq!(each(&report["findings"], "kind"), [kind], "{case}");
    }
}

#[test]
fn a_service_that_answers_only_over_tcp_has_an_outage() {
    let report = Scratch::new()
        .run("audit $PROJECT/fixtures/audit/only-over-tcp.jsonl.zst --json")
        .json();
    assert_eq!(each(&report["findings"], "kind"), ["outage"]);
    assert!(
        report["findings"]
            .to_string()
            .contains("over TCP were answered"),
        "{report}"
    );
}

#[test]
fn an_update_that_shows_only_within_flows_is_no_hijack() {
    Scratch::new().run("audit $PROJECT/fixtures/audit/update-within-a-flow.jsonl.zst --truth $PROJECT/fixtures/lab/audit/audit-truth.csv").ok();
}

/// The nameless node has the new NS records, and the update reaches another node within its flows.
#[test]
fn a_nameless_node_may_be_the_first_to_take_an_update_that_is_seen_to_arrive() {
    let packed = std::fs::read(project(
        "fixtures/audit/nameless-node-updated-first.jsonl.zst",
    ));
    let scratch = Scratch::with("run", zstd::decode_all(&packed.unwrap()[..]).unwrap());
    let kinds = |arguments: &str| {
        let report = scratch.run(&format!("audit {arguments} --json")).json();
        each(&report["findings"], "kind").join(" ")
    };
    assert_eq!(kinds("run"), "masquerade");
    assert_eq!(kinds("run --baseline run"), "");
    scratch
        .shell("grep -v honest-fra run > no-update-seen")
        .ok();
    assert_eq!(kinds("no-update-seen"), "hijack");
}
