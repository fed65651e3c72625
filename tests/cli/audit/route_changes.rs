//! `audit --routes` on updates: withdrawals, forged origins, and VRPs of another time.

use std::net::Ipv4Addr;
use std::ops::Range;

use serde_json::{Value, json};

use crate::support::generated::Flow;
use crate::support::network::{NOON, Network};
use crate::support::routes::{Update, peer_table, prefix};
use crate::support::*;

const NETWORK: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 0);
const OWN: &[u32] = &[64_496, 64_500];
const WITHDRAWAL: Update<'_> = Update {
    peer: 0,
    prefix: (NETWORK, 24),
    path: &[],
    set: &[],
    path_id: None,
};
const ANNOUNCEMENT: Update<'_> = Update {
    path: OWN,
    ..WITHDRAWAL
};

fn from(peers: Range<u8>, update: Update<'_>) -> Vec<u8> {
    peers
        .flat_map(|peer| Update { peer, ..update }.record())
        .collect()
}

/// In `table`, six peers have the operator's /24 and an upstream's aggregate.
fn scratch(updates: &[Vec<u8>]) -> Scratch {
    let table = [
        peer_table(6),
        prefix(NETWORK, 24, &[64_500; 6]),
        prefix([192, 0, 0, 0].into(), 16, &[64_496; 6]),
    ];
    let scratch = Scratch::with("updates", updates.concat());
    scratch
        .write("table", table.concat())
        .write("run", Network::new(1).run(NOON, |_, _| {}))
        .write(
            "list.csv",
            "node,identifiers,origins,prefixes\nall,*,64500|64501,192.0.2.0/24\n",
        );
    scratch
}

/// The results of the check, and then each finding about routes with its first evidence.
fn verdict(report: &Value) -> String {
    let mut checks = list(&report["checks"]).iter();
    let check = checks.find(|check| check["check"] == "route").unwrap();
    let findings = list(&report["findings"])
        .iter()
        .filter(|one| texts(&one["checks"]).contains(&"route"));
    let findings = findings.map(|one| format!("; {} {}", one["severity"], one["evidence"][0]));
    format!("{}{}", check["result"], String::from_iter(findings)).replace('"', "")
}

fn audit(updates: &[Vec<u8>], flags: &str) -> String {
    verdict(
        &scratch(updates)
            .run(&format!("audit run --json --routes updates {flags}"))
            .json(),
    )
}

#[test]
fn a_prefix_that_most_networks_lose_is_a_finding_although_an_aggregate_stays() {
    let lost = "fail; critical 192.0.2.0/24 was withdrawn in 5 of the 6 networks that had it, the last at 2026-06-01T11:00:00Z";
    assert_eq!(
        audit(&[from(0..5, WITHDRAWAL)], "--baseline-routes table"),
        lost
    );
    assert_eq!(
        audit(
            &[from(0..6, ANNOUNCEMENT), from(0..5, WITHDRAWAL)],
            "--truth list.csv"
        ),
        lost
    );
    let some = [from(0..6, ANNOUNCEMENT), from(0..2, WITHDRAWAL)];
    assert_eq!(audit(&some, "--baseline-routes table"), "pass");
    let flap = [from(0..6, WITHDRAWAL), from(0..6, ANNOUNCEMENT)];
    assert_eq!(audit(&flap, "--baseline-routes table"), "pass");
}

#[test]
fn updates_alone_do_not_show_what_the_other_peers_have() {
    let elsewhere = Update {
        prefix: ([203, 0, 113, 0].into(), 24),
        ..ANNOUNCEMENT
    };
    let updates = [
        from(0..2, ANNOUNCEMENT),
        from(0..2, WITHDRAWAL),
        from(2..6, elsewhere),
    ];
    assert_eq!(audit(&updates, "--truth list.csv"), "unchecked");
}

#[test]
fn the_operators_shorter_prefix_keeps_a_service_visible() {
    let shorter = Update {
        prefix: (NETWORK, 23),
        ..ANNOUNCEMENT
    };
    let updates = [
        from(0..6, shorter),
        from(0..6, ANNOUNCEMENT),
        from(0..6, WITHDRAWAL),
    ];
    assert_eq!(audit(&updates, "--truth list.csv"), "pass");
}

#[test]
fn a_peer_that_withdraws_one_of_two_paths_keeps_the_other() {
    let with_id = |id, update| {
        from(
            0..3,
            Update {
                path_id: Some(id),
                ..update
            },
        )
    };
    let mut updates = vec![
        with_id(1, ANNOUNCEMENT),
        with_id(2, ANNOUNCEMENT),
        with_id(2, WITHDRAWAL),
    ];
    assert_eq!(audit(&updates, "--truth list.csv"), "pass");
    updates.push(with_id(1, WITHDRAWAL));
    assert!(audit(&updates, "--truth list.csv").starts_with("fail; critical"));
}

#[test]
fn an_as_set_passes_only_with_the_operators_ases() {
    let with = |set| {
        audit(
            &[from(
                0..3,
                Update {
                    set,
                    ..ANNOUNCEMENT
                },
            )],
            "--truth list.csv",
        )
    };
    assert_eq!(with(&[64_500, 64_501]), "pass");
    assert!(with(&[64_500, 64_666]).starts_with("fail; critical 192.0.2.0/24 from an AS set"));
}

#[test]
fn an_as_set_does_not_hide_a_new_neighbour() {
    let by_way_of = |path| {
        let set = &[64_500];
        let update = Update {
            path,
            set,
            ..ANNOUNCEMENT
        };
        let scratch = scratch(&[from(0..3, update)]);
        let report = scratch
            .write("earlier", from(0..3, ANNOUNCEMENT))
            .run("audit run --json --routes updates --baseline-routes earlier");
        verdict(&report.json())
    };
    assert_eq!([by_way_of(&[64_496]), by_way_of(OWN)], ["pass", "pass"]);
    let forged = by_way_of(&[64_666]);
    assert!(
        forged.contains("; notice 192.0.2.0/24 from an AS set comes by way of AS64666"),
        "{forged}"
    );
}

#[test]
fn the_advice_for_a_withdrawal_is_not_that_for_a_strangers_route() {
    let report = scratch(&[from(0..5, WITHDRAWAL)])
        .run("audit run --json --routes updates --baseline-routes table")
        .json();
    assert!(each(&report["findings"], "advice")[0].contains("BGP sessions"));
}

#[test]
fn a_new_neighbour_of_the_origin_is_a_notice_unless_the_dns_has_a_fault_too() {
    let forged = |peers| {
        [from(
            peers,
            Update {
                path: &[64_666, 64_500, 64_500],
                ..ANNOUNCEMENT
            },
        )]
    };
    let verdict_of = |peers| audit(&forged(peers), "--baseline-routes table");
    assert!(
        verdict_of(0..2)
            .contains("; notice 192.0.2.0/24 from AS64500 comes by way of AS64666 in 2 networks")
    );
    assert!(!verdict_of(0..1).contains("AS64666"));
    let scratch = scratch(&forged(0..2));
    let forge = |site, flow: &mut Flow| {
        flow.servers
            .iter_mut()
            .filter(|_| site == 0)
            .for_each(|one| one.www = "203.0.113.66")
    };
    let report = scratch
        .write("run", Network::new(1).run(NOON, forge))
        .run("audit run --json --routes updates --baseline-routes table")
        .json();
    assert_eq!(each(&report["findings"], "severity"), ["critical"]);
    assert!(report["findings"].to_string().contains("by way of AS64666"));
}

#[test]
fn an_old_export_hides_no_hijack_and_makes_no_own_route_invalid() {
    let judge = |path, roas: &[(u32, &str, u32)]| {
        let roa = |&(asn, prefix, expires): &(u32, &str, u32)| json!({"asn": asn, "prefix": prefix, "maxLength": 24, "expires": expires});
        let scratch = scratch(&[from(
            0..3,
            Update {
                path,
                ..ANNOUNCEMENT
            },
        )]);
        scratch.write(
            "vrps",
            json!({"roas": Vec::from_iter(roas.iter().map(roa))}).to_string(),
        );
        let outcome = scratch.run("audit run --json --routes updates --vrps vrps --truth list.csv");
        (
            verdict(&outcome.json()),
            outcome.err.contains("export of VRPs is too old"),
        )
    };
    let (old, upstream) = (
        (64_500, "192.0.2.0/24", NOON - 86_400),
        (64_496, "192.0.0.0/16", NOON + 86_400),
    );
    let invalid = "fail; critical 192.0.2.0/24 from AS64666 is invalid in the RPKI";
    assert_eq!(judge(&[64_666], &[old]), (invalid.to_owned(), true));
    assert_eq!(judge(OWN, &[old, upstream]), ("unchecked".to_owned(), true));
    // It expired after the route was seen, and before the measurement.
    assert_eq!(
        judge(OWN, &[(64_500, "192.0.2.0/24", NOON - 60)]),
        ("pass".to_owned(), false)
    );
}

#[test]
fn routinators_column_not_after_says_when_a_vrp_expires() {
    let scratch = scratch(&[from(0..3, ANNOUNCEMENT)]);
    let judge = |not_after: &str| {
        let row = format!("x,AS64500,192.0.2.0/24,24,2020-01-01 00:00:00,{not_after} 00:00:00");
        let header = "URI,ASN,IP Prefix,Max Length,Not Before,Not After";
        scratch.write("vrps", format!("{header}\n{row}\n"));
        let outcome = scratch.run("audit run --json --routes updates --vrps vrps");
        (verdict(&outcome.json()), outcome.err.contains("too old"))
    };
    assert_eq!(judge("2040-01-01"), ("pass".to_owned(), false));
    assert_eq!(judge("2021-01-01"), ("unchecked".to_owned(), true));
}

#[test]
fn a_file_of_the_wrong_kind_and_a_grouped_origin_are_refused_with_advice() {
    let scratch = scratch(&[from(0..3, ANNOUNCEMENT)]);
    scratch
        .write("vrps", r#"{"roas": []}"#)
        .write("list.csv", "node,origins\nams,\"64,500\"\n");
    for (flags, advice) in [
        ("--routes vrps", "give it to --vrps"),
        ("--routes updates --vrps vrps", "holds no ROA"),
        (
            "--routes updates --truth list.csv",
            "list.csv:2: origins \"64,500\" may be one AS number or several",
        ),
    ] {
        let outcome = scratch.run(&format!("audit run {flags}"));
        assert!(
            outcome.code == 2 && outcome.err.contains(advice),
            "{}",
            outcome.err
        );
    }
}

#[test]
fn a_table_counts_at_its_own_time_whatever_the_order_of_the_files() {
    let scratch = scratch(&[from(0..6, WITHDRAWAL)]);
    for files in ["table updates", "updates table"] {
        let report = scratch
            .run(&format!(
                "audit run --json --truth list.csv --routes {files}"
            ))
            .json();
        assert_eq!(verdict(&report), "pass", "{files}");
    }
}

#[test]
fn a_prefix_that_a_later_table_lacks_is_withdrawn_by_the_peers_that_have_other_routes() {
    let elsewhere = |peers: usize| {
        [
            peer_table(6),
            prefix([203, 0, 113, 0].into(), 24, &vec![64_496; peers]),
        ]
    };
    let lost = audit(&elsewhere(6), "--baseline-routes table");
    assert!(
        lost.starts_with("fail; critical 192.0.2.0/24 was withdrawn in 6 of the 6"),
        "{lost}"
    );
    // The other sessions may be down, and a file that is cut off may have had it.
    assert_eq!(audit(&elsewhere(1), "--baseline-routes table"), "unchecked");
    let cut_off = [elsewhere(6).concat(), peer_table(6)[..20].to_vec()];
    assert_eq!(audit(&cut_off, "--baseline-routes table"), "unchecked");
}

#[test]
fn a_withdrawal_names_the_unknown_origin_of_an_aggregate() {
    let takeover = Update {
        prefix: (NETWORK, 23),
        path: &[64_496, 64_511],
        ..WITHDRAWAL
    };
    let scratch = scratch(&[from(0..6, WITHDRAWAL), from(0..6, takeover)]);
    let report = scratch
        .run("audit run --json --routes updates --baseline-routes table")
        .json();
    let evidence = report["findings"][0]["evidence"].to_string();
    assert!(
        evidence.contains("was withdrawn") && evidence.contains("AS64511"),
        "{evidence}"
    );
}
