//! A zone under a signed root and TLD, with NSD and a validating Unbound.

use serde_json::Value;

use crate::support::*;

/// `step NAME` keeps what `audit` and a monitor find, and whether Unbound resolves the check name.
const PRELUDE: &str = r#"
    . $PROJECT/fixtures/lab/audit/hierarchy.sh
    printf '%s\n' 'version = 1' 'state = "state"' '[[watch]]' 'name = "child"' 'source = "probe"' 'zone = "child.test"' \
        'resolver = "192.0.2.9"' 'checks = "www.child.test"' 'trust_anchor = "root.ds"' 'every = "1h"' 'flows = 1' \
        'timeout = "300ms"' > monitor.toml
    step() {
        anyscope probe --zone child.test --delegation --resolver 192.0.2.9 --check www.child.test --flows 1 \
            --timeout 300ms --trace none --target-rate 200 -o $1.jsonl
        anyscope audit $1.jsonl --trust-anchor root.ds --json > $1.audit || [ $? = 1 ]
        anyscope monitor monitor.toml --once --json > $1.monitor || [ $? = 1 ]
        dig @192.0.2.9 www.child.test +short > $1.resolved
    }
    first=$(key child.test)
    publish $first; delegate "$SERVERS" "$(cat $first.ds)"
"#;

fn lab(script: &str) -> Scratch {
    let scratch = Scratch::new();
    scratch.lab("empty", &format!("{PRELUDE}{script}"));
    scratch
}

fn report(scratch: &Scratch, file: &str) -> Value {
    serde_json::from_str(&scratch.read(file)).unwrap()
}

fn describe(findings: &[Value]) -> Vec<String> {
    let describe = |finding: &Value| {
        let [severity, kind] = ["severity", "kind"].map(|key| finding[key].as_str().unwrap());
        format!(
            "{severity} {kind} {}",
            texts(&finding["addresses"]).join(" ")
        )
    };
    findings.iter().map(describe).collect()
}

/// The monitor must have the same findings open as the audit.
#[track_caller]
fn findings(scratch: &Scratch, step: &str) -> Vec<String> {
    let found = describe(list(&report(scratch, &format!("{step}.audit"))["findings"]));
    let monitor = report(scratch, &format!("{step}.monitor"));
    let open = [list(&monitor["new"]), list(&monitor["continuing"])].concat();
    assert_eq!(describe(&open), found, "{step}");
    found
}

#[test]
fn in_the_lab_a_rollover_of_the_key_or_the_algorithm_raises_nothing() {
    let scratch = lab(r#"
        second=$(key child.test) third=$(key child.test RSASHA256)
        delegate "$SERVERS" "$(cat $first.ds $second.ds)"; step ds-added
        publish $second; step key-replaced
        delegate "$SERVERS" "$(cat $second.ds)"; step ds-removed
        publish "$second $third"; step algorithm-added
        delegate "$SERVERS" "$(cat $third.ds)"; step ds-replaced
        publish $third; step algorithm-removed"#);
    for step in [
        "ds-added",
        "key-replaced",
        "ds-removed",
        "algorithm-added",
        "ds-replaced",
        "algorithm-removed",
    ] {
        assert_eq!(scratch.read(&format!("{step}.resolved")), "198.51.100.80\n");
        assert_eq!(findings(&scratch, step), [""; 0]);
        let report = report(&scratch, &format!("{step}.audit"));
        let is_new = |one: &&Value| one["check"] == "signatures" || one["check"] == "delegation";
        let results: Vec<_> = list(&report["checks"])
            .iter()
            .filter(is_new)
            .map(|one| &one["result"])
            .collect();
        assert_eq!(results, ["pass"; 4], "{step}");
    }
}

#[test]
fn in_the_lab_each_fault_of_the_delegation_is_one_finding_that_ends_with_it() {
    let scratch = lab(r#"
        delegate "$SERVERS" "$(cat $(key child.test).ds)"; step wrong-ds
        delegate "$SERVERS" "$(cat $first.ds)"; step mended
        delegate "${SERVERS/192.0.2.54/192.0.2.55}" "$(cat $first.ds)"; step stale-glue
        delegate "$SERVERS" "$(cat $first.ds)"; step mended-again
        echo 'old. 60 SOA old. old. 1 1 1 1 1' > old.zone; serve 192.0.2.55 old. old.zone
        delegate "$SERVERS" "$(cat $first.ds)" 'child.test. 60 NS old.test.' 'old.test. 60 A 192.0.2.55'; step lame
        anyscope targets child.test --resolver 192.0.2.9 > list.csv
        anyscope probe --targets list.csv --resolver 192.0.2.9 --flows 1 --trace none | anyscope audit - --json > listed || true"#);
    assert_eq!(scratch.read("wrong-ds.resolved"), "");
    assert_eq!(
        findings(&scratch, "wrong-ds"),
        ["critical delegation 192.0.2.53 192.0.2.54"]
    );
    for step in ["mended", "mended-again"] {
        assert_eq!(findings(&scratch, step), [""; 0]);
    }
    for step in ["stale-glue", "lame"] {
        assert_eq!(findings(&scratch, step), ["warning delegation 192.0.2.55"]);
    }
    assert_eq!(
        describe(list(&report(&scratch, "listed")["findings"])),
        ["warning delegation 192.0.2.55"]
    );
}

#[test]
fn in_the_lab_a_zone_that_cannot_be_looked_up_is_measured_at_its_last_addresses() {
    let scratch = lab(
        "step before; stop resolver; stop 192.0.2.53; stop 192.0.2.54
        sed s/,.192.0.2.55.// $PROJECT/fixtures/formats/delegation/addresses.json > stored
        cmp stored state/records/child/addresses.json
        anyscope monitor monitor.toml --once --json > after || true",
    );
    let found = describe(list(&report(&scratch, "after")["new"]));
    assert_eq!(found, ["critical outage 192.0.2.53 192.0.2.54"]);
}
