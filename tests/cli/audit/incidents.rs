//! Six real incidents, rebuilt in a lab with BGP. `fixtures/lab/audit/incidents.sh` draws the network.

use super::findings;
use crate::support::*;

#[test]
fn each_incident_raises_its_finding_at_the_vantage_points_that_it_hit() {
    let scratch = Scratch::new();
    scratch.lab("empty", ". $PROJECT/fixtures/lab/audit/incidents.sh");
    let flags = "--baseline normal --truth list.csv --baseline-routes normal.mrt --update-time 2s";
    let audit = |incident: &str| {
        findings(
            &scratch,
            &format!("{incident} --routes {incident}.mrt {flags}"),
        )
    };
    assert_eq!(audit("afterwards"), [""; 0]);
    // The injector also answers for the second address, where that is asked through it.
    assert_eq!(
        findings(
            &scratch,
            &format!("i-root --service 198.19.0.53 {flags} --routes i-root.mrt")
        ),
        ["hijack beijing chile usa"]
    );
    assert_eq!(
        audit("route-53"),
        ["hijack beijing chile germany norway usa"]
    );
    assert_eq!(audit("k-root"), ["hijack beijing chile usa"]);
    assert_eq!(audit("c-root"), ["stale beijing chile germany norway usa"]);
    assert_eq!(audit("blackhole"), ["route beijing chile usa"]);
    assert_eq!(audit("eight-letters"), ["route beijing chile usa"]);

    // The route and what it did to the DNS are told as one event.
    for (incident, evidence) in [
        ("route-53", "route: 198.19.0.0/24 from AS64511"),
        ("k-root", "leak: "),
        ("blackhole", "outage: "),
        ("eight-letters", "masquerade: "),
    ] {
        let report = scratch
            .run(&format!(
                "audit {incident} --routes {incident}.mrt {flags} --json"
            ))
            .json();
        let lines = texts(&report["findings"][0]["evidence"]);
        assert!(
            lines.iter().any(|line| line.starts_with(evidence)),
            "{lines:?}"
        );
    }

    // Once the event is over, only the update file shows it.
    let report = scratch
        .run(&format!(
            "audit afterwards --routes collector/updates {flags} --json"
        ))
        .json();
    assert!(
        report["findings"]
            .to_string()
            .contains("198.19.2.0/24 from AS64511"),
        "{}",
        report["findings"]
    );
}
