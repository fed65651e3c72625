//! The small inputs of `fixtures/cases/counts`, each of which shows one way to miscount.

use crate::support::*;

const CASES: &str = "$PROJECT/fixtures/cases/counts";

#[test]
fn each_case_has_its_true_count() {
    for (case, count) in [
        ("one-block-three-cities.csv", 3),
        ("addresses-as-names.csv", 2),
        ("optional-word.csv", 3),
        ("optional-last-field.csv", 2),
        ("interceptor-with-site-code.csv", 3),
        ("swapped-bytes.csv", 3),
        ("home-routers.csv", 2),
        ("chaos-and-nsid.csv", 2),
        ("one-server-two-spellings.jsonl", 1),
        ("one-town-two-nodes.jsonl", 2),
        ("dnsdist-two-nodes.jsonl", 2),
        ("nsid-nonce.jsonl", 2),
        (
            "txt-with-client-address.jsonl --identity-name debug.example",
            3,
        ),
        ("interceptor-seen-by-a.csv", 3),
        ("interceptor-seen-by-z.csv", 3),
        ("block-of-4.csv", 1),
        ("block-of-5.csv", 1),
        ("country-centre.csv", 2),
    ] {
        assert_eq!(
            Scratch::new().nodes(&format!("{CASES}/{case}"))["node_count"],
            count,
            "{case}"
        );
    }
}

#[test]
fn where_the_evidence_cannot_decide_the_bounds_hold_the_true_count() {
    for (case, count) in [
        ("glued-site-word.csv", 3),
        ("site-word-then-number.csv", 3),
        ("two-moved-probes.csv", 2),
    ] {
        let service = Scratch::new().nodes(&format!("{CASES}/{case}"));
        let bounds = number(&service["at_least"])..=number(&service["at_most"]);
        let confidences = each(&service["nodes"], "confidence");
        let sure = confidences
            .iter()
            .filter(|&&confidence| confidence == "high")
            .count();
        assert!(bounds.contains(&(count as f64)) && sure <= count, "{case}");
    }
}

#[test]
fn a_survey_gives_a_verdict_only_on_evidence() {
    for (case, verdict) in [
        ("one-block-three-cities.csv", "anycast"),
        ("dnsdist-one-node.jsonl", "unicast"),
        ("unicast.csv", "unicast"),
        ("unicast-one-wrong-position.csv", "unknown"),
        ("private-service.jsonl", "unknown"),
    ] {
        let report = Scratch::new()
            .run(&format!("survey {CASES}/{case} --json"))
            .ok()
            .json();
        assert_eq!(report["services"][0]["verdict"], verdict, "{case}");
    }
}

#[test]
fn chaos_names_match_a_list_of_nsids() {
    Scratch::new()
        .run(&format!(
            "audit {CASES}/chaos-names.csv --truth {CASES}/nsid-list.csv"
        ))
        .ok();
}

#[test]
fn an_operators_own_code_is_not_taken_for_a_small_airport() {
    let service = Scratch::new().nodes(&format!("{CASES}/own-site-code.csv"));
    assert!(!list(&service["nodes"]).is_empty() && !service.to_string().contains("Nashua"));
}
