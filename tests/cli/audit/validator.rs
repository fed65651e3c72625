//! The validator beside BIND's delv, on zones in which one signature is damaged at random.

use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use crate::support::*;

const SEEDS: u64 = 16;

const RECORDS: [&str; 9] = [
    "@ NS ns.elsewhere.",
    "www A 198.51.100.80",
    "@ MX 1 B.Elsewhere.",
    "@ MX 1 a.elsewhere.",
    "*.wild A 198.51.100.81",
    "alias CNAME x.wild",
    "deep.empty TXT text",
    "old DNAME wild",
    "plain NS ns.elsewhere.",
];

/// With the apex's own, these need every kind of proof.
const CHECKS: &str = "www/A www/TXT x.wild/A x.wild/TXT alias/A empty/A y.old/A plain/DS a.b.www/A";

/// `judge SIGNATURE ACTION OPTIONS...` prints the verdict of delv, and keeps the report of the audit.
const SCRIPT: &str = r#"
    . $PROJECT/fixtures/lab/audit/hierarchy.sh
    key=$(key child.test)
    awk '{ print "trust-anchors { child.test. static-ds", $4, $5, $6, "\"" $7 "\"; };" }' $key.ds > delv.conf
    judge() {
        sign child.test. whole.zone $key "${@:3}" < records
        awk -v chosen=$(($1 % $(awk '$4 == "RRSIG"' whole.zone | wc -l))) -v action=$2 '
            $4 == "RRSIG" && count++ == chosen { if (action == "drop") next; $13 = ($13 ~ /^A/ ? "B" : "A") substr($13, 2) }
            { print }' whole.zone > child.zone
        serve 192.0.2.53 child.test. child.zone
        local delv=pass flags=(--check child.test/MX) questions=(child.test/{SOA,NS,DNSKEY,MX})
        for check in $CHECKS; do flags+=(--check ${check/\//.child.test/}); questions+=(${check/\//.child.test/}); done
        anyscope probe 192.0.2.53 --zone child.test "${flags[@]}" --flows 1 --trace none --target-rate 500 -o run.jsonl
        for question in "${questions[@]}" $(grep -o 'anyscope-nx-[^ ]*' run.jsonl | head -1)/A; do
            delv -4 -a delv.conf +root=child.test @192.0.2.53 ${question/\// } > delv.out 2>&1 || true
            if grep -E 'resolution failed' delv.out | grep -qv ncache; then delv=fail; fi
        done
        case=$((case + 1))
        anyscope audit run.jsonl --trust-anchor $key.ds --json > $case.json || true
        echo $delv
    }
    case=0
"#;

#[test]
fn in_the_lab_the_audit_rejects_the_zones_that_delv_rejects() {
    let scratch = Scratch::with(
        "records",
        format!("$ORIGIN child.test.\n$TTL 60\n{}\n", RECORDS.join("\n")),
    );
    let cases = (0..SEEDS).map(|seed| {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let denial = ["", "-n -t 0", "-n -t 3 -s ab12 -p"][random.random_range(0..3)];
        let action = ["drop", "corrupt"][random.random_range(0..2)];
        format!("judge {} {action} {denial}\n", random.random::<u16>())
    });
    let cases: Vec<_> = cases.collect();
    let outcome = scratch.lab(
        "empty",
        &format!("CHECKS='{CHECKS}'{SCRIPT}{}", cases.concat()),
    );
    let by_delv: Vec<_> = outcome.out.lines().collect();
    assert_eq!(by_delv.len(), cases.len());
    assert!(
        by_delv.contains(&"pass") && by_delv.contains(&"fail"),
        "{by_delv:?}"
    );
    for (number, (case, expected)) in (1..).zip(cases.iter().zip(by_delv)) {
        let report: serde_json::Value =
            serde_json::from_str(&scratch.read(&format!("{number}.json"))).unwrap();
        let check = list(&report["checks"])
            .iter()
            .find(|one| one["check"] == "signatures")
            .unwrap();
        assert_eq!(check["result"], expected, "{case}{check}");
    }
}

#[test]
#[ignore = "needs ../shared/data"]
fn in_the_lab_the_real_root_zone_validates_with_the_built_in_anchors_at_its_own_time() {
    let script = format!(
        r#". $PROJECT/fixtures/lab/audit/hierarchy.sh
        zstdcat -f {} | awk '$4 != "SOA" || !seen++' > real.zone
        serve 192.0.2.53 . real.zone
        anyscope probe 192.0.2.53 --zone . --check se/DS --check www.se --check www.ae --flows 1 --trace none -o now
        start=$(awk '$4 == "RRSIG" && $5 == "SOA" {{ print $10 }}' real.zone)
        sed -E "s/\"time\":[0-9.]+/\"time\":$(date -ud "${{start:0:8}} +1 day" +%s)/" now > then"#,
        sets::data("zones/root-2021-signed.zone.gz")
    );
    let scratch = Scratch::new();
    scratch.lab("empty", &script);
    for (run, expected) in [("then", "pass"), ("now", "fail")] {
        let report = scratch.run(&format!("audit {run} --json")).json();
        let check = list(&report["checks"])
            .iter()
            .find(|one| one["check"] == "signatures");
        assert_eq!(check.unwrap()["result"], expected, "{report}");
    }
}
