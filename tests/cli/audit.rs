//! `audit`: each kind of finding, and what must raise none.

mod cases;
mod delegation;
mod incidents;
mod route_changes;
mod routes;
mod seeded;
mod validator;

use hickory_proto::op::{Message, MessageType, OpCode, Query};
use hickory_proto::rr::{Name, RData, Record, RecordType};
use serde_json::{Value, json};

use crate::support::*;

const TRUTH: &str = "--truth $PROJECT/fixtures/lab/audit/audit-truth.csv";
const PROBE: &str = "anyscope probe 192.0.2.53 192.0.2.54 --zone example --flows 2 --timeout 300ms";

/// Each finding as its kind and vantage points. The exit code must agree.
#[track_caller]
fn findings(scratch: &Scratch, arguments: &str) -> Vec<String> {
    let outcome = scratch.run(&format!("audit --json {arguments}"));
    let report = outcome.json();
    assert_eq!(
        outcome.code,
        i32::from(!list(&report["findings"]).is_empty())
    );
    let describe = |finding: &Value| {
        assert!(!list(&finding["evidence"]).is_empty());
        format!(
            "{} {}",
            finding["kind"].as_str().unwrap(),
            texts(&finding["vantage_points"]).join(" ")
        )
    };
    list(&report["findings"]).iter().map(describe).collect()
}

fn signed_zones() -> Scratch {
    let scratch = Scratch::new();
    scratch.shell("$PROJECT/fixtures/lab/audit/sign.sh").ok();
    scratch
}

#[test]
fn each_fault_in_the_lab_raises_its_own_finding_and_no_other() {
    let scratch = signed_zones();
    scratch.lab("audit/audit", &format!("for point in $VANTAGE_POINTS; do on $point {PROBE} --vp $point -o $point.jsonl & done; wait
        on honest-ams anyscope probe 192.0.2.53 --zone example --flows 24 --target-rate 200 --vp owner | grep -F ns1.ams > owner"));
    for anchor in ["anchor.ds", "anchor.key"] {
        let audit = |more: &str| {
            findings(
                &scratch,
                &format!("honest-*.jsonl {more} {TRUTH} --trust-anchor {anchor}"),
            )
        };
        assert_eq!(audit(""), [""; 0]);
        for kind in [
            "hijack",
            "masquerade",
            "interception",
            "unlisted",
            "stale",
            "unreachable",
        ] {
            assert_eq!(audit(&format!("{kind}.jsonl")), [format!("{kind} {kind}")]);
        }
        assert_eq!(audit("forgery.jsonl"), ["hijack forgery"]);
    }
    assert_eq!(
        findings(
            &scratch,
            &format!("*.jsonl {TRUTH} --trust-anchor anchor.ds")
        )
        .len(),
        7
    );
    let wrong_key = |zone| format!("{zone} IN DS 1 13 2 {}", "ab".repeat(32));
    scratch.write("wrong.ds", wrong_key("example."));
    scratch.write("other.ds", wrong_key("test."));
    let with_wrong_anchor = findings(&scratch, "honest-*.jsonl --trust-anchor wrong.ds");
    assert_eq!(with_wrong_anchor.len(), 1, "{with_wrong_anchor:?}");
    for (anchor, warns) in [("other.ds", true), ("anchor.ds", false)] {
        let outcome = scratch.run(&format!("audit honest-*.jsonl --trust-anchor {anchor}"));
        assert_eq!(outcome.err.contains("no trust anchor is for a zone"), warns);
    }

    // With no list and no anchor, the other nodes and an earlier run still tell.
    scratch.shell("cat honest-*.jsonl > earlier").ok();
    assert_eq!(
        findings(&scratch, "honest-ams.jsonl honest-fra.jsonl hijack.jsonl"),
        ["hijack hijack"]
    );
    assert_eq!(
        findings(&scratch, "earlier masquerade.jsonl --baseline earlier"),
        ["masquerade masquerade"]
    );
    assert_eq!(
        findings(&scratch, "hijack.jsonl --trust-anchor anchor.ds"),
        ["hijack hijack"]
    );
    assert!(
        scratch
            .run("audit forgery.jsonl")
            .ok()
            .out
            .contains("no trust anchor")
    );

    // The copied identifier does not make the hijacker a part of the node.
    let nodes = scratch.nodes("honest-ams.jsonl hijack.jsonl");
    assert_eq!(
        list(&nodes["nodes"])
            .iter()
            .map(|node| texts(&node["vantage_points"]))
            .collect::<std::collections::BTreeSet<_>>(),
        [vec!["hijack"], vec!["honest-ams"]].into()
    );

    // Nor is the name's owner blamed, whichever of the two comes first, and with no routers in the list.
    scratch.shell("cut -d, -f1-3 $PROJECT/fixtures/lab/audit/audit-truth.csv > names.csv; sed s/owner/a-owner/ owner > a-owner").ok();
    for owner in ["owner", "a-owner"] {
        for truth in [TRUTH, "--truth names.csv"] {
            assert_eq!(
                findings(
                    &scratch,
                    &format!(
                        "{owner} honest-fra.jsonl hijack.jsonl {truth} --trust-anchor anchor.ds"
                    )
                ),
                ["hijack hijack"]
            );
        }
        let scored = scratch.nodes(&format!("{owner} hijack.jsonl {TRUTH}"));
        let listed = list(&scored["nodes"])
            .iter()
            .find(|node| node["match"]["outcome"] == "true_positive");
        assert_eq!(texts(&listed.unwrap()["vantage_points"]), [owner]);
    }

    // Signatures count as of the observation: those that expired in February 2020 were good in January.
    let then: Vec<String> = scratch
        .records("stale.jsonl")
        .into_iter()
        .filter(|record| record["target"] == "192.0.2.53")
        .map(|mut record| {
            record["time"] = json!(1_579_000_000);
            record.to_string()
        })
        .collect();
    assert_eq!(
        findings(
            scratch.write("then", then.join("\n")),
            "then --trust-anchor anchor.ds"
        ),
        [""; 0]
    );
}

#[test]
fn twenty_honest_runs_with_loss_and_zone_updates_raise_nothing() {
    let scratch = signed_zones();
    // Each run sees an update arrive at one server after another. The fourth is always one behind.
    let script = format!(
        "on core nft 'add table inet t; add chain inet t c {{ type filter hook forward priority 0; }}; add rule inet t c numgen random mod 25 0 drop'
        load() {{ cp update-$2.zone servers/$1/zone; kill -HUP $(cat servers/$1/pid); }}
        for run in $(seq 20); do
            mkdir run-$run
            for point in honest-ams honest-fra honest-anonymous; do on $point {PROBE} --vp $point -o run-$run/$point 2>/dev/null & done
            for server in ams-s1 anonymous-s1 fra-s1; do sleep 0.2; load $server $run; done
            wait
            load ams-s2 $run
        done"
    );
    scratch.lab("audit/audit", &script);
    let serials = scratch
        .shell("cat run-*/* | grep -oE 'hostmaster.test. [0-9]+' | sort -u | wc -l")
        .ok()
        .out;
    assert!(serials.trim().parse::<u32>().unwrap() >= 20, "{serials}");
    for run in 1..=20 {
        let baseline = format!("--baseline run-{}", (run - 1).max(1));
        for standards in [
            format!("{TRUTH} --trust-anchor anchor.ds {baseline}"),
            TRUTH.to_owned(),
            baseline,
        ] {
            assert_eq!(
                findings(&scratch, &format!("run-{run} {standards}")),
                [""; 0],
                "run {run}, {standards}"
            );
        }
    }
    assert_eq!(
        findings(&scratch, &format!("run-* {TRUTH} --trust-anchor anchor.ds")),
        [""; 0]
    );
}

/// An Atlas result with one record, whose NSID names the server.
fn atlas(probe: u32, time: u32, server: &str, kind: RecordType, data: &str) -> String {
    let zone = Name::from_ascii("example.").unwrap();
    let mut message = Message::new(1, MessageType::Response, OpCode::Query);
    message.metadata.authoritative = true;
    message.add_query(Query::query(zone.clone(), kind));
    message.add_answer(Record::from_rdata(
        zone,
        60,
        RData::try_from_str(kind, data).unwrap(),
    ));
    let mut edns = hickory_proto::op::Edns::new();
    edns.options_mut()
        .insert(hickory_proto::rr::rdata::opt::EdnsOption::Unknown(
            3,
            server.into(),
        ));
    message.set_edns(edns);
    let abuf = data_encoding::BASE64.encode(&message.to_vec().unwrap());
    json!({"type": "dns", "prb_id": probe, "timestamp": time, "dst_addr": "192.0.2.53", "result": {"rt": 20, "abuf": abuf}}).to_string()
}

/// 1 June 2026.
const NOON: u32 = 1_780_315_200;

/// Each item is a server, the minutes after noon, and the serial.
fn serials(answers: &[(&str, u32, u32)]) -> Vec<String> {
    let result = |(probe, &(server, minutes, serial)): (u32, &(&str, u32, u32))| {
        atlas(
            probe,
            NOON + 60 * minutes,
            server,
            RecordType::SOA,
            &format!("ns1.test. h.test. {serial} 1 1 1 1"),
        )
    };
    findings(
        &Scratch::with("t.json", (1..).zip(answers).map(result).collect::<String>()),
        "t.json",
    )
}

#[test]
fn a_serial_is_stale_only_once_it_has_lagged_longer_than_an_update_takes() {
    assert_eq!(serials(&[("b1-lax", 0, 8), ("b1-mia", 30, 7)]), [""; 0]);
    assert_eq!(serials(&[("b1-lax", 0, 8), ("b1-mia", 90, 7)]), ["stale 2"]);
    assert_eq!(
        serials(&[("b1-lax", 0, u32::MAX), ("b1-mia", 90, 1)]),
        [""; 0]
    );
    assert_eq!(
        serials(&[("b1-lax", 0, 1), ("b1-mia", 90, u32::MAX)]),
        ["stale 2"]
    );
}

#[test]
fn serials_that_spell_dates_show_a_lag_in_one_snapshot() {
    assert_eq!(
        serials(&[("b1-lax", 0, 2_026_052_800), ("b1-mia", 0, 2_026_051_000)]),
        ["stale 2"]
    );
    // This zone may simply have changed today for the first time in weeks, so that is only a notice.
    assert_eq!(
        serials(&[("b1-lax", 0, 2_026_060_100), ("b1-mia", 0, 2_026_051_000)]),
        ["stale 2"]
    );
    assert_eq!(
        serials(&[("b1-lax", 0, 2_026_010_102), ("b1-mia", 0, 2_026_010_101)]),
        [""; 0]
    );
}

#[test]
fn name_servers_that_no_honest_node_serves_are_a_hijack() {
    let result = |probe, server, data| atlas(probe, NOON, server, RecordType::NS, data);
    let honest = [
        result(1, "b1-lax", "ns1.test."),
        result(2, "b1-mia", "NS1.test."),
        result(3, "b2-lax", "ns1.test."),
    ]
    .concat();
    assert_eq!(
        findings(
            &Scratch::with("t.json", honest + &result(4, "b1-lax", "ns.evil.test.")),
            "t.json"
        ),
        ["hijack 4"]
    );
}

fn table(rows: &str) -> Scratch {
    let honest: String = (1..=8)
        .map(|point| {
            format!(
                "{point},192.0.2.53,1000,ns1.n{}.example,198.18.{0}.1,30\n",
                point % 3
            )
        })
        .collect();
    Scratch::with(
        "t.csv",
        format!("vantage_point,target,time,identifier,router,rtt_ms\n{honest}{rows}"),
    )
}

#[test]
fn a_stranger_is_a_masquerade_behind_its_own_router_and_an_interception_without() {
    assert_eq!(
        findings(
            &table("9,192.0.2.53,1000,mirror.campus.edu,198.18.9.1,30"),
            "t.csv"
        ),
        ["masquerade 9"]
    );
    assert_eq!(
        findings(&table("9,192.0.2.53,1000,,198.18.9.1,30"), "t.csv"),
        ["masquerade 9"]
    );
    assert_eq!(
        findings(
            &table("9,192.0.2.53,1000,mirror.campus.edu,198.18.1.1,30"),
            "t.csv"
        ),
        ["interception 9"]
    );
}

#[test]
fn an_answer_too_quick_for_its_path_is_an_interception_even_with_a_real_name() {
    let rows = "9,192.0.2.53,1000,ns1.n1.example,,0.6\n9,192.0.2.53,1010,,198.18.1.1,45";
    assert_eq!(findings(&table(rows), "t.csv"), ["interception 9"]);
}

#[test]
fn a_stripped_identifier_a_lost_answer_and_a_new_router_raise_nothing() {
    for rows in [
        "9,192.0.2.53,1000,,198.18.1.1,30",
        "9,192.0.2.53,1000,,,30",
        "9,192.0.2.53,1000,,198.18.9.1,",
        "9,192.0.2.53,1000,ns1.n1.example,198.18.9.1,30",
        "9,192.0.2.53,1000,,,\n9,192.0.2.54,1000,x,,5",
    ] {
        assert_eq!(findings(&table(rows), "t.csv"), [""; 0], "{rows}");
    }
}

#[test]
fn a_file_that_is_no_trust_anchor_is_an_error() {
    let scratch = table("");
    for (content, message) in [
        ("<TrustAnchor>", "expected DS or DNSKEY"),
        (
            "; key\nexample. DS 1 13 2 abcd",
            "anchor:2: a damaged DS record",
        ),
    ] {
        let outcome = scratch
            .write("anchor", content)
            .run("audit t.csv --trust-anchor anchor");
        assert!(
            outcome.code == 2 && outcome.err.contains(message),
            "{}",
            outcome.err
        );
    }
}

/// Three honest nodes at serial 100, as Atlas shows them: SOA, NS and trace are separate results.
/// Probe 9 asks a server with a copied name, behind `router`.
fn beside_honest_nodes(soa: &str, ns: &str, router: u8) -> Scratch {
    let results = |probe, server, soa: &str, ns, router: u8| {
        let hops = json!([{"hop": 1, "result": [{"from": format!("198.18.{router}.1")}]}, {"hop": 2, "result": [{"from": "192.0.2.53"}]}]);
        let trace = json!({"type": "traceroute", "prb_id": probe, "timestamp": NOON + 20, "dst_addr": "192.0.2.53", "result": hops});
        let soa = atlas(
            probe,
            NOON,
            server,
            RecordType::SOA,
            &format!("{soa} 1 1 1 1"),
        );
        [
            soa,
            atlas(probe, NOON + 10, server, RecordType::NS, ns),
            trace.to_string(),
        ]
        .concat()
    };
    let honest = [(1, "b1-lax"), (2, "b1-mia"), (3, "b1-ams")]
        .map(|(probe, server)| results(probe, server, "a. h. 100", "a.", probe as u8));
    let scratch = Scratch::with("honest", honest.concat());
    scratch.write("ninth", results(9, "b1-lax", soa, ns, router));
    scratch.write(
        "truth.csv",
        "node,identifiers,routers\nlax,*lax,198.18.1.1\nmia,*mia,198.18.2.1\nams,*ams,198.18.3.1",
    );
    scratch
}

#[test]
fn a_copied_name_and_a_higher_serial_do_not_hide_a_hijack() {
    assert_eq!(
        findings(
            &beside_honest_nodes("evil. h. 101", "a.", 9),
            "honest ninth --truth truth.csv"
        ),
        ["hijack 9"]
    );
    assert_eq!(
        findings(
            &beside_honest_nodes("evil. h. 999", "a.", 9),
            "honest ninth"
        ),
        ["hijack 9"]
    );
}

#[test]
fn an_update_that_renames_every_name_server_is_none() {
    assert_eq!(
        findings(
            &beside_honest_nodes("b. h. 101", "b.", 1),
            "honest ninth --truth truth.csv"
        ),
        [""; 0]
    );
}

#[test]
fn separate_ns_results_belong_to_the_serial_beside_them() {
    let scratch = beside_honest_nodes("a. h. 100", "evil.", 1);
    assert_eq!(
        findings(&scratch, "honest ninth --truth truth.csv"),
        ["hijack 9"]
    );
    assert_eq!(scratch.nodes("honest ninth")["node_count"], 4);
}

#[test]
fn the_baseline_shows_a_hijack_of_every_node() {
    assert_eq!(
        findings(
            &beside_honest_nodes("evil. h. 100", "a.", 1),
            "ninth --baseline honest"
        ),
        ["hijack 9"]
    );
}

#[test]
fn a_masquerader_with_many_witnesses_is_still_one() {
    let rows: String = (10..16)
        .map(|point| format!("{point},192.0.2.53,1000,campus-box,198.18.9.1,30\n"))
        .collect();
    let honest = ["ams", "fra", "lhr", "syd"]
        .iter()
        .zip(1..)
        .map(|(town, n)| format!("{n},192.0.2.53,1000,ns1.{town}.example,198.18.{n}.1,30\n"));
    let scratch = Scratch::with(
        "t.csv",
        format!(
            "vantage_point,target,time,identifier,router,rtt_ms\n{rows}{}",
            honest.collect::<String>()
        ),
    );
    assert_eq!(
        findings(&scratch, "t.csv"),
        ["masquerade 10 11 12 13 14 15"]
    );
}
