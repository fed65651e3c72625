//! What `traffic latency`, `load`, `switches` and `share` report.

use std::collections::BTreeMap;

use serde_json::json;

use super::{overall, report, steady};
use crate::support::capture::*;
use crate::support::*;

#[test]
fn coverage_filters_and_the_split_count_what_they_say() {
    let scratch = Scratch::with("c", pcap(&steady(6)));
    scratch
        .write("as", "198.19.0.0\t16\t64496\n2001:db8::\t32\t64497\n")
        .run("traffic extract ams=c -o out")
        .ok();
    let all = report(
        &scratch,
        "latency out --asn as --split-at '2026-01-01 00:00:02'",
    );
    assert_eq!(
        all["coverage"]["clients"],
        json!({"seen": 3, "sampled": 2, "share": 2.0 / 3.0, "share_of_queries": 0.5})
    );
    assert_eq!(
        (
            &all["coverage"]["hours"][0]["ases"]["share_of_queries"],
            &all["overall"]["ipv6"]["median_ms"]
        ),
        (&json!(1.0), &json!(30.0))
    );
    assert_eq!(
        [
            &all["overall"]["ipv6"]["before"]["samples"],
            &all["overall"]["ipv6"]["after"]["samples"]
        ],
        [0, 2]
    );
    assert_eq!(
        overall(&scratch, "out --asn as --as AS64497"),
        [2.0, 30.0, 2.0]
    );
    assert_eq!(
        overall(
            &scratch,
            "out --node AMS --start '2026-01-01 00:00:01' --stop '2026-01-01 00:00:03'"
        )[..2],
        [2.0, 25.0]
    );
}

#[test]
fn the_load_table_and_the_folder_predict_the_same() {
    let scratch = Scratch::with("a", pcap(&steady(6)));
    scratch.write(
        "b",
        pcap(
            &(0..4)
                .map(|hour| (START + hour * 3600 * SECOND, udp("198.19.3.3", 0)))
                .collect::<Vec<_>>(),
        ),
    );
    scratch.write(
        "map.csv",
        "block,node\n198.19.1.0/24,x\n198.19.2.0/24,x\n198.19.3.0/24,y\n",
    );
    scratch
        .shell("anyscope traffic extract ams=a gru=b -o out; anyscope traffic load out -o load.csv")
        .ok();
    assert!(
        scratch
            .read("load.csv")
            .contains("198.19.2.0/24,2026-01-01T00:00:00Z,ams,6,6,3,198.19.2.9,3600\n")
    );
    let predict = |load: &str| {
        scratch
            .run(&format!("catchment predict map.csv --json --load {load}"))
            .ok()
            .json()
    };
    assert_eq!(
        (
            predict("load.csv"),
            &predict("out")["maps"][0]["unmapped_share"]
        ),
        (predict("out"), &json!(0.125))
    );
    for command in ["traffic load out", "catchment predict map.csv --load out"] {
        assert!(
            scratch
                .run(command)
                .ok()
                .err
                .contains("those of ams only 6;"),
            "{command}"
        );
    }
    scratch.write(
        "uneven.csv",
        "block,hour,queries,seconds\n198.19.1.0/24,0,600,60\n198.19.3.0/24,0,3600,3600\n",
    );
    assert_eq!(
        predict("uneven.csv")["maps"][0]["nodes"][0]["peak_rate"],
        10.0
    );
    // Six seconds of capture with ten mapped queries and two others.
    scratch
        .shell("anyscope traffic extract a -o short; anyscope traffic load short -o short.csv")
        .ok();
    assert_eq!(
        ["short", "short.csv"]
            .map(|load| number(&predict(load)["maps"][0]["nodes"][0]["peak_rate"])),
        [2.0; 2]
    );
    assert_eq!(
        report(&scratch, "load out --local gru")["local_share"],
        0.25
    );
}

#[test]
fn switches_are_counted_in_order_of_time_across_rotated_files() {
    let at = |queries: &[(u64, &str)]| {
        pcap(
            &queries
                .iter()
                .map(|&(second, client)| (START + second * SECOND, udp(client, 0)))
                .collect::<Vec<_>>(),
        )
    };
    let mover = "198.19.1.1";
    let stayer = "198.19.2.2";
    let scratch = Scratch::with("ams/z", at(&[(1, mover), (2, stayer), (3, mover)]));
    scratch
        .write("ams/a", at(&[(7, mover), (8, stayer)]))
        .write("syd", at(&[(4, mover), (5, mover), (6, "2001:db8::1")]));
    let found = report(&scratch, "switches ams=ams syd=syd");
    assert_eq!(
        ["queries", "switches", "clients", "switching_clients"].map(|key| number(&found[key])),
        [8.0, 2.0, 3.0, 1.0]
    );
    assert_eq!(found, report(&scratch, "switches syd ams"));
    assert!(
        scratch
            .run("traffic switches ams")
            .err
            .contains("two or more")
    );
}

#[test]
fn a_missing_report_does_not_lower_a_services_share() {
    let file = |service: &str, day: u8, udp: u32| {
        format!(
            "---\nservice: {service}\nstart-period: 2020-01-0{day}T00:00:00Z\nmetric: traffic-volume\ndns-udp-queries-received-ipv4: {udp}\ndns-tcp-queries-received-ipv4: 10\n"
        )
    };
    let scratch = Scratch::with("in/1", file("a", 1, 290));
    scratch
        .write("in/2", file("a", 2, 290))
        .write("in/3", file("b", 1, 90))
        .write("in/4", file("B.", 1, 90))
        .write("in/5", "start-period: x\nmetric: load-time\n");
    let services = report(&scratch, "share in")["services"].take();
    assert_eq!(
        (
            by_name(&services, "share"),
            by_name(&services, "tcp_share")["b"]
        ),
        (BTreeMap::from([("a", 0.75), ("b", 0.25)]), 0.1)
    );
    assert_eq!(
        [
            &services[0]["days"][0]["all_reported"],
            &services[0]["days"][1]["all_reported"]
        ],
        [true, false]
    );
}

#[test]
fn atlas_times_over_tcp_are_halved_and_paired_by_probe() {
    let result = |probe: u32, proto: &str, rt: f64| {
        let result = json!({
            "prb_id": probe,
            "type": "dns",
            "proto": proto,
            "dst_addr": "192.0.2.53",
            "result": {"rt": rt},
        });
        format!("{result}\n")
    };
    let scratch = Scratch::with(
        "a",
        [
            result(1, "UDP", 20.0),
            result(1, "TCP", 41.0),
            result(2, "UDP", 40.0),
            result(2, "TCP", 200.0),
            result(3, "UDP", 900.0),
        ]
        .concat(),
    );
    let service = report(&scratch, "latency --atlas a")["udp_and_tcp"][0].take();
    assert_eq!(
        [
            "vantage_points",
            "agreement",
            "udp_median_ms",
            "tcp_median_ms"
        ]
        .map(|key| number(&service[key])),
        [2.0, 0.5, 30.0, 60.25]
    );
}
