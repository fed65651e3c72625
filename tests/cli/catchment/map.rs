//! `catchment map`: from replies to a map.

use std::collections::BTreeMap;

use serde_json::json;

use super::report;
use crate::support::capture::{SECOND, ip, pcap};
use crate::support::*;

fn state(node: &str, started: u64, until: u64) -> String {
    json!({"anyscope": "catchment", "version": 1, "node": node, "started_us": started * SECOND, "until_us": until * SECOND, "ended": true, "kernel_dropped": 0}).to_string() + "\n"
}

fn reply(from: &str, target: &str, round: u32, sent: u64, received: u64) -> String {
    json!([from, received * SECOND, round, target, sent * SECOND, "0"]).to_string() + "\n"
}

fn plain(block: u8, sent: u64) -> String {
    let address = format!("198.19.{block}.1");
    reply(&address, &address, 7, sent, sent + 1)
}

#[test]
fn each_kind_of_bad_reply_is_dropped_and_counted() {
    let ams = [
        state("ams", 0, 5000),
        plain(1, 100),
        plain(2, 100),
        plain(2, 100),
        plain(3, 200),
        reply("198.19.4.9", "198.19.4.1", 7, 100, 101),
        reply("198.19.5.1", "198.19.5.1", 7, 100, 1001),
        reply("198.19.6.1", "198.19.6.1", 6, 100, 101),
        plain(99, 100),
        "[\"198.19.7.1\",5]\n".to_owned(),
    ];
    let scratch = Scratch::with("ams", ams.concat());
    scratch.write("syd", state("syd", 0, 5000) + &plain(3, 100));
    scratch.write(
        "hitlist",
        (1..=10)
            .map(|block| format!("198.19.{block}.1\n"))
            .collect::<String>(),
    );
    let map = report(&scratch, "map ams syd --hitlist hitlist");
    assert_eq!(
        map["dropped"],
        json!({"duplicate": 2, "unsolicited": 3, "late": 1, "other_round": 1})
    );
    assert_eq!(
        by_name(&map["nodes"], "blocks"),
        BTreeMap::from([("ams", 2.0), ("syd", 1.0)])
    );
    assert_eq!(
        (&map["response_rate"], &map["at_several_nodes"]),
        (
            &json!(0.3),
            &json!([{"block": "198.19.3.0/24", "nodes": ["syd", "ams"]}])
        )
    );
    assert_eq!(map, report(&scratch, "map syd ams --hitlist hitlist"));
    assert_eq!(report(&scratch, "map ams --late 20m")["dropped"]["late"], 0);
    assert_eq!(report(&scratch, "map ams --round 6")["blocks"], 1);
    assert!(
        scratch
            .run("catchment map ams --round 9")
            .err
            .contains("of round 6, 7")
    );
}

#[test]
fn a_missing_or_early_collector_is_named_first_and_even_beside_csv() {
    let scratch = Scratch::with(
        "in/ams",
        state("ams", 0, 500) + &plain(1, 100) + &plain(2, 400),
    );
    scratch.write("in/syd", state("syd", 0, 200) + &plain(3, 100));
    let map = report(&scratch, "map in --nodes ams,syd,gru");
    assert_eq!(
        (each(&map["nodes"], "collector"), &map["missing_collectors"]),
        (vec!["complete", "missing", "partial"], &json!(["gru"]))
    );
    assert!(
        scratch
            .run("catchment map in --nodes gru")
            .out
            .replace('\n', " ")
            .contains("The shares are off: replies at gru, syd")
    );
    assert!(
        scratch
            .run("catchment map in --nodes gru -o map.csv")
            .err
            .contains("the collector of gru is missing")
    );
}

fn listening_on(node: &str, sources: &[&str]) -> String {
    let mut state: serde_json::Value = serde_json::from_str(&state(node, 0, 500)).unwrap();
    state["sources"] = json!(sources);
    state.to_string() + "\n"
}

#[test]
fn reports_name_the_address_that_the_pings_came_from() {
    let replies = listening_on("lax", &["170.247.170.9"]) + &plain(1, 100);
    let scratch = Scratch::with("a", &replies);
    scratch.write("b", replies);
    scratch.write("load.csv", "block,queries\n198.19.1.0/24,5");
    for command in ["map a", "compare a b", "predict a --load load.csv"] {
        let page = scratch.run(&format!("catchment {command}")).ok().out;
        assert!(
            page.replace('\n', " ")
                .contains("pings from 170.247.170.9 (in the block of B-root)"),
            "{page}"
        );
    }
}

#[test]
fn a_collector_is_partial_if_it_lacks_an_address_that_others_took_replies_on() {
    let both = ["192.0.2.9", "2001:db8::9"];
    let scratch = Scratch::with(
        "ams",
        listening_on("ams", &both) + &plain(1, 100) + &plain(2, 100),
    );
    scratch.write("syd", listening_on("syd", &both[..1]) + &plain(3, 100));
    scratch.write("typo", listening_on("gru", &["192.0.2.8"]));
    let over_ipv6 = reply("2001:db8:1::1", "2001:db8:1::1", 7, 100, 101);
    scratch.write("ams6", listening_on("ams", &both) + &over_ipv6);
    for (files, statuses, sources) in [
        ("ams syd", &["complete", "complete"][..], &both[..1]),
        ("ams ams6 syd", &["complete", "partial"], &both),
        (
            "ams syd typo",
            &["complete", "complete", "partial"],
            &both[..1],
        ),
    ] {
        let map = report(&scratch, &format!("map {files}"));
        assert_eq!(each(&map["nodes"], "collector"), statuses, "{files}");
        assert_eq!(texts(&map["sources"]), sources, "{files}");
    }
    let warning = scratch.run("catchment map ams typo -o map.csv").err;
    assert!(
        warning.contains("gru did not listen on 192.0.2.9"),
        "{warning}"
    );
}

#[test]
fn a_cut_file_that_was_joined_with_another_gives_no_reply_to_the_wrong_node() {
    let cut = state("ams", 0, 500) + &plain(1, 100) + &plain(2, 100)[..20];
    let scratch = Scratch::with("all", cut + &state("syd", 0, 500) + &plain(3, 100));
    let outcome = scratch.run("catchment map all --format csv").ok();
    assert_eq!(
        outcome.out,
        "block,node\n198.19.1.0/24,ams\n198.19.3.0/24,syd\n"
    );
    assert!(
        outcome.err.contains("all:3: is not a whole reply"),
        "{}",
        outcome.err
    );
    scratch.write(
        "newer",
        scratch
            .read("all")
            .replace("\"version\":1", "\"version\":2"),
    );
    assert!(
        scratch
            .run("catchment map newer")
            .err
            .contains("has version 2")
    );
}

#[test]
fn another_tools_pings_are_read_from_a_capture() {
    let echo = |kind: u8, id: u8, from: &str, to: &str| {
        ip(from, to, 1, &[kind, 0, 0, 0, 0, id, 0, 1, 9, 9])
    };
    let from = |id: u8, address: &str| echo(0, id, address, "192.0.2.9");
    let packets = [
        (0, echo(8, 1, "192.0.2.9", "198.19.3.1")),
        (1, from(1, "198.19.1.1")),
        (2, from(2, "198.19.2.1")),
        (3, echo(0, 1, "192.0.2.53", "198.19.9.9")),
        (1000 * SECOND, from(1, "198.19.3.1")),
    ];
    let scratch = Scratch::with("a.pcap", pcap(&packets));
    let map = report(&scratch, "map ams=a.pcap");
    assert_eq!(
        (&map["blocks"], &map["dropped"]),
        (
            &json!(2),
            &json!({"duplicate": 0, "unsolicited": 1, "late": 1, "other_round": 0})
        )
    );
    assert_eq!(texts(&map["sources"]), ["192.0.2.9"]);
    assert_eq!(
        report(&scratch, "map ams=a.pcap --round 1")["dropped"]["other_round"],
        1
    );
    assert!(
        scratch
            .run("catchment map a.pcap")
            .err
            .contains("give it as NODE=a.pcap")
    );
}

#[test]
fn a_capture_that_is_empty_ends_early_or_lacks_the_check_is_named() {
    let capture = |parity: u8, blocks: u8, kept: usize| {
        let reply = |block: u8| {
            let time = u64::from(block) * SECOND;
            let payload = [
                &[0, 0, 0, 0, 0, 1, 0, 0][..],
                b"asc1",
                &[0, 0, 0, 1],
                &time.to_be_bytes(),
                &[0; 8],
                &[198, 19, block, 1],
            ]
            .concat();
            (
                time,
                ip(&format!("198.19.{block}.1"), "192.0.2.9", 1, &payload)[..kept].to_vec(),
            )
        };
        pcap(&Vec::from_iter((parity..blocks).step_by(2).map(reply)))
    };
    let scratch = Scratch::with("ams", capture(0, 200, 56));
    let errors = |blocks, kept, flags: &str| {
        scratch
            .write("syd", capture(1, blocks, kept))
            .run(&format!("catchment map ams=ams syd=syd --json {flags}"))
            .err
    };
    assert_eq!(errors(200, 56, ""), "");
    assert!(errors(0, 56, "").contains("capture of syd has no reply"));
    assert!(errors(100, 56, "").contains("syd missed a part"));
    scratch.write("key", "secret");
    assert!(errors(200, 40, "--key-file key").contains("syd: the snap length"));
}

#[test]
fn a_report_never_replaces_its_input() {
    let replies = state("ams", 0, 5000) + &plain(1, 100);
    let scratch = Scratch::with("ams", &replies);
    for command in ["map ams -o ./ams", "map x=ams -o ams"] {
        let outcome = scratch.run(&format!("catchment {command}"));
        assert!(
            outcome.code == 2 && outcome.err.contains("is an input too"),
            "{}",
            outcome.err
        );
    }
    assert_eq!(scratch.read("ams"), replies);
    scratch
        .write("old", "x")
        .run("catchment map ams --nodes old -o old")
        .ok();
}

#[test]
fn manycastr_is_read_below_a_long_header_and_with_short_rows() {
    let workers: String = (0..150)
        .map(|id| format!("# \t * ID: {id}, hostname: w{id}\n"))
        .collect();
    let scratch = Scratch::with(
        "m.csv",
        workers
            + "rx,addr,ttl,rtt\nams,198.19.1.1,50,3.5\nsyd,2001:db8:1::1,50\nams,198.19.2.1,50,1000000\n",
    );
    let map = report(&scratch, "map m.csv");
    assert_eq!(
        (by_name(&map["nodes"], "blocks"), &map["dropped"]["late"]),
        (BTreeMap::from([("ams", 1.0), ("syd", 1.0)]), &json!(1))
    );
}

#[test]
fn manycastrs_times_are_read_in_either_unit() {
    for zeros in ["000000", "000000000"] {
        let rows = format!(
            "rx,rx_time,addr,ttl,tx_time,tx\nams,1767225601{zeros},198.19.1.1,55,1767225600{zeros},ams\n"
        );
        let report = Scratch::with("m.csv", rows)
            .run("catchment map m.csv")
            .ok()
            .out;
        assert!(report.contains("2026-01-01"), "{report}");
    }
}

#[test]
fn a_saved_map_is_read_again_and_an_excluded_block_is_not_silent() {
    let scratch = Scratch::with(
        "ams",
        state("ams", 0, 5000) + &plain(1, 100) + &plain(2, 100),
    );
    scratch.write(
        "hitlist",
        String::from_iter((1..=5).map(|block| format!("198.19.{block}.1\n"))),
    );
    scratch.run("catchment map ams -o map.csv").ok();
    for input in ["ams", "map.csv"] {
        let rate = |flags: &str| {
            report(&scratch, &format!("map {input} --hitlist hitlist {flags}"))["response_rate"]
                .take()
        };
        assert_eq!(
            [rate(""), rate("--exclude 198.19.5.0/24")],
            [0.4, 0.5],
            "{input}"
        );
    }
}

#[test]
fn a_node_whose_name_may_mean_no_node_is_kept_with_a_warning() {
    for (name, is_doubtful) in [
        ("NA", true),
        ("#N/A", true),
        ("Unknown", true),
        ("nap", false),
    ] {
        let map = format!("block,node\n198.19.1.0/24,ams\n198.19.2.0/24,{name}\n");
        let outcome = Scratch::with("map.csv", map)
            .run("catchment map map.csv --json")
            .ok();
        assert_eq!(list(&outcome.json()["nodes"]).len(), 2, "{name}");
        let warning = format!("map.csv: {name:?} is read as the name of a node");
        assert_eq!(
            outcome.err.contains(&warning),
            is_doubtful,
            "{}",
            outcome.err
        );
    }
}

#[test]
fn atlas_probes_are_compared_by_their_blocks() {
    let result = |probe: u32, block: u8, name: &str| {
        let mut result = json!({"prb_id": probe, "type": "dns", "from": format!("198.19.{block}.77"), "dst_addr": "192.0.2.53", "timestamp": 1_700_000_000});
        match name {
            "" => result["error"] = json!({"timeout": 5000}),
            _ => {
                result["result"] = json!({"rt": 5.0, "answers": [{"NAME": "hostname.bind", "TYPE": "TXT", "RDATA": [name]}]})
            }
        }
        result.to_string() + "\n"
    };
    let results = [
        result(1, 1, "b1-lax"),
        result(2, 1, "b2-lax"),
        result(3, 2, "b1-lax"),
        result(4, 8, "b1-mia"),
        result(5, 9, ""),
        result(6, 3, "resolver"),
    ];
    let scratch = Scratch::with("atlas.json", results.concat());
    scratch.write(
        "round",
        [
            state("LAX", 0, 500),
            plain(1, 9),
            state("MIA", 0, 500),
            plain(2, 9),
            plain(3, 9),
            plain(4, 9),
        ]
        .concat(),
    );
    let atlas = report(&scratch, "map round --atlas atlas.json")["atlas"].take();
    assert_eq!(
        [&atlas["considered"], &atlas["responding"]],
        [
            &json!({"vantage_points": 6, "blocks": 5}),
            &json!({"vantage_points": 5, "blocks": 4})
        ]
    );
    assert_eq!(
        ["only_atlas_blocks", "only_map_blocks", "agreement"].map(|key| number(&atlas[key])),
        [1.0, 1.0, 2.0 / 3.0]
    );
    assert_eq!(
        (
            &atlas["disagreeing"][0]["vantage_point"],
            &atlas["unmatched_identifiers"]
        ),
        (&json!("3"), &json!(["resolver"]))
    );
}

#[test]
#[ignore = "needs ../shared/data"]
fn the_tangled_rounds_give_their_authors_counts() {
    let (scratch, folder) = (Scratch::new(), project("../shared/data"));
    for round in [
        "baseline",
        "prepend-1xSYD",
        "prepend-2xSYD",
        "prepend-3xSYD",
    ] {
        let stats = std::fs::read_to_string(format!("{folder}/verfploeter/{round}.stats")).unwrap();
        let rows = stats
            .lines()
            .map(|line| line.split(',').collect::<Vec<_>>())
            .filter(|cells| cells.len() == 3);
        let theirs: BTreeMap<_, f64> = rows
            .filter_map(|cells| Some((cells[0], cells[1].parse().ok()?)))
            .collect();
        let map = report(
            &scratch,
            &format!(
                "map {folder}/verfploeter/{round}.csv.gz --hitlist {folder}/verfploeter/hitlist.txt"
            ),
        );
        assert_eq!(
            (theirs.len(), by_name(&map["nodes"], "blocks")),
            (3, theirs)
        );
    }
}

#[test]
#[ignore = "needs ../shared/data"]
fn every_kind_of_lookup_table_is_read() {
    let rows = [
        "1.0.0.1",
        "1.1.1.9",
        "1.128.0.1",
        "1.128.1.1",
        "81.2.69.142",
        "2001:218::1",
    ]
    .iter()
    .zip("ababab".chars());
    let scratch = Scratch::with(
        "m.csv",
        rows.fold("rx,addr\n".to_owned(), |table, (address, node)| {
            table + &format!("{node},{address}\n")
        }),
    );
    let map = |flags: &str| {
        report(
            &scratch,
            &format!(
                "map m.csv {}",
                flags.replace('@', &project("../shared/data/lookup/"))
            ),
        )
    };
    for table in [
        "routeviews-v4.pfx2as.gz --asn @routeviews-v6.pfx2as.gz",
        "GeoLite2-ASN-Test.mmdb",
    ] {
        let divided = map(&format!("--asn @{table}"))["divided"].take();
        assert!(
            list(&divided["ases"]).iter().any(|one| one["asn"] == 1221),
            "{divided}"
        );
        assert_eq!(divided["prefixes"][0]["prefix"], "1.128.0.0/11");
    }
    assert!(number(&map("--asn @ip2asn-v4-excerpt.tsv")["divided"]["ases_seen"]) >= 1.0);
    let places = map("--geo @GeoLite2-City-Test.mmdb")["places"].take();
    assert_eq!(
        (
            &places["placed_blocks"],
            &places["bins"][1]["latitude"],
            &places["bins"][1]["longitude"]
        ),
        (&json!(2), &json!(51.0), &json!(-1.0))
    );
    assert!(
        scratch
            .run("catchment map m.csv --geo $PROJECT/../shared/data/lookup/GeoLite2-ASN-Test.mmdb")
            .err
            .contains("is a \"GeoLite2-ASN\" database")
    );
}
