//! The library, beside the command that it mirrors.

use std::time::Duration;

use anyscope::{AuditOptions, Kind, Measurements, Method, Observation, Severity, Verdict};

use crate::support::*;

fn read(file: &str) -> Measurements {
    Measurements::read(&[project(file)], None).unwrap()
}

#[test]
fn an_audit_against_a_baseline_has_the_commands_findings_and_results() {
    let [earlier, later] = [1, 2].map(|day| format!("fixtures/cases/audit/hijack-day{day}.jsonl"));
    let baseline = read(&earlier);
    let mut options = AuditOptions::default();
    options.baseline = Some(&baseline);
    let audit = read(&later).audit_with(&options).unwrap();
    let report = Scratch::new()
        .run(&format!(
            "audit $PROJECT/{later} --baseline $PROJECT/{earlier} --json"
        ))
        .json();

    let finding = &audit.findings[0];
    assert_eq!(
        (finding.kind(), finding.severity()),
        (Kind::Hijack, Severity::Critical)
    );
    assert_eq!(each(&report["findings"], "id"), [&finding.id]);
    let reasons = Vec::from_iter(list(&report["checks"]).iter().map(|check| &check["reason"]));
    assert_eq!(
        reasons,
        Vec::from_iter(audit.results.iter().map(|result| result.reason.as_str()))
    );
    assert!(audit.checks_made > read(&later).audit(None).checks_made);
}

#[test]
fn a_trust_anchor_makes_the_signatures_pass_and_a_missing_file_is_an_error() {
    let measurements = read("fixtures/formats/delegation/records.jsonl");
    let secure_nodes = |anchor: &str| {
        let mut options = AuditOptions::default();
        options.trust_anchors.push(project(anchor).into());
        let results = measurements.audit_with(&options).ok()?.results;
        Some(
            results
                .iter()
                .filter(|result| result.check == "signatures" && result.verdict == Verdict::Pass)
                .count(),
        )
    };
    assert_eq!(secure_nodes("fixtures/formats/delegation/root.ds"), Some(2));
    assert_eq!(secure_nodes("no-such-file"), None);
}

#[test]
fn built_observations_keep_any_identifier_and_their_routers() {
    let (service, router) = ([192, 0, 2, 53].into(), [198, 18, 0, 1].into());
    for identifier in [&b"timeout"[..], b"\xff\x00\x01"] {
        let answered =
            Observation::new("oslo", service).answered(identifier, Duration::from_millis(9));
        let seen = [answered.behind(router), Observation::new("perth", service)];
        let nodes = Measurements::from_observations(seen)
            .unwrap()
            .find_nodes(Method::Auto)[0]
            .nodes();
        let found = Vec::from_iter(nodes.iter().map(|node| {
            (
                &*node.identifiers[0],
                node.routers[0],
                node.vantage_points.len(),
            )
        }));
        assert_eq!(found, [(identifier, router, 1)]);
    }
}
