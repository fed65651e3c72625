//! What operators' data holds besides plain captures, mostly from the small inputs of `fixtures/cases/operator`.

use super::*;

fn cases() -> Scratch {
    let scratch = Scratch::new();
    scratch
        .shell("cp -r $PROJECT/fixtures/cases/operator/* .")
        .ok();
    scratch
}

const WATCH: &str = "--seconds 0 --listen 127.0.0.1:0";

#[test]
fn watch_compares_each_client_with_its_own_past() {
    let scratch = cases();
    for (number, (arguments, expected)) in [
        (
            "syd=quiet-leak/syd ams=quiet-leak/ams",
            &["moved from ams to syd (jump)"][..],
        ),
        ("syd=quiet-leak/syd", &["were not seen before (jump)"]),
        (
            "ams=health-check/ams --threshold 100",
            &["(threshold)", "(jump)"],
        ),
        ("sin=drift/sin", &[]),
        ("ams=one-host/ams", &[]),
    ]
    .into_iter()
    .enumerate()
    {
        let log = scratch
            .run(&format!("traffic watch {arguments} -o out{number} {WATCH}"))
            .ok()
            .err;
        let alerts = Vec::from_iter(log.lines().filter(|line| line.contains("firing")));
        assert!(
            alerts.len() == expected.len()
                && alerts
                    .iter()
                    .zip(expected)
                    .all(|(alert, end)| alert.ends_with(end)),
            "{arguments}: {log}"
        );
    }
}

/// Five minutes of twenty hosts in one block.
fn window(number: u64, ms: f64) -> Vec<u8> {
    let one = |n: u64| {
        connection(
            START + (300 * number + 5 * n) * SECOND,
            &format!("198.19.1.{}", n % 20),
            2000 + n as u16,
            ms,
        )
    };
    pcap(&(0..60).flat_map(one).collect::<Packets>())
}

#[test]
fn a_lasting_jump_fires_until_it_is_relearned_and_a_chosen_as_has_its_own_alert() {
    let scratch = Scratch::with("as", "198.19.1.0 24 64500\n");
    let step = |number: u64, ms: f64, flags: &str| {
        let command = format!("traffic watch ams=in -o out --asn as --as 64500 {WATCH} {flags}");
        let log = scratch
            .write(&format!("in/{number}"), window(number, ms))
            .run(&command)
            .ok()
            .err;
        [
            log.matches("firing").count(),
            log.matches("resolved").count(),
            log.matches("AS64500").count(),
        ]
    };
    assert_eq!(step(0, 20.0, ""), [0, 0, 0]);
    assert_eq!(step(1, 90.0, ""), [2, 0, 1]);
    assert_eq!(step(900, 90.0, ""), [0, 0, 0]);
    assert_eq!(step(901, 90.0, "--relearn"), [0, 2, 1]);
    assert_eq!(step(902, 90.0, ""), [0, 0, 0]);
}

#[test]
fn an_alert_in_a_state_of_version_1_goes_on_and_ends() {
    let alarm = |firing: bool| {
        serde_json::json!({
            "window": [], "healthy_medians": [[1, 20.0]], "firing": [false, firing], "buckets": vec![0; 15], "sum_ms": 0.0, "queries": 0,
        })
    };
    let node = serde_json::json!({"alarms": [alarm(true), alarm(false)], "last_packet": 1, "captures": 1, "failed_captures": 0});
    let state = serde_json::json!({"version": 1, "files": {}, "captures": {}, "nodes": {"ams": node}, "outbox": []});
    let scratch = Scratch::with("out/watch.json", state.to_string());
    let step = |number, ms| {
        scratch
            .write(&format!("in/{number}"), window(number, ms))
            .run(&format!("traffic watch ams=in -o out {WATCH}"))
            .ok()
            .err
    };
    let log = step(0, 200.0);
    assert!(
        !log.contains("firing") && !log.contains("resolved"),
        "{log}"
    );
    assert!(step(1, 20.0).contains("resolved"));
}

#[test]
fn a_folder_that_cannot_be_listed_is_named_and_the_others_are_read() {
    let scratch = Scratch::with("in/good/0", window(0, 20.0));
    let log = scratch
        .shell(&format!(
            "ln -s .. in/good/loop; anyscope traffic watch ams=in -o out {WATCH}"
        ))
        .ok()
        .err;
    assert!(
        log.contains("in/good/loop") && log.contains("not read"),
        "{log}"
    );
    assert_eq!(overall(&scratch, "out")[0], 60.0);
}

#[test]
fn a_cause_is_given_only_where_routing_can_help() {
    let scratch = cases();
    scratch
        .run("traffic extract iad=satellite/iad lax=satellite/lax -o a")
        .ok();
    let found = report(
        &scratch,
        "latency a --asn satellite/as.txt --geo satellite/geo.mmdb",
    );
    assert!(
        list(&found["findings"])
            .iter()
            .all(|finding| finding["cause_is_sure"] == false),
        "{found}"
    );
    scratch
        .run("traffic extract ams=polarized/ams iad=polarized/iad -o b")
        .ok();
    assert_eq!(
        each(
            &report(&scratch, "latency b --asn polarized/as.txt")["findings"],
            "kind"
        ),
        ["polarization"]
    );
}

#[test]
fn copies_tunnels_encryption_and_invented_handshakes_are_counted_rightly() {
    let scratch = cases();
    scratch.shell("lz4 -qc gre.pcap > one.lz4; (head -c 50 gre.pcap | lz4 -qc; tail -c +51 gre.pcap | lz4 -qc) > two.lz4").ok();
    for (number, (arguments, key, count, warning)) in [
        ("zero-gap/ams", "samples", 0, "C-DNS"),
        ("any-bond.pcap", "samples", 10, "each counts once"),
        ("gre.pcap", "samples", 1, ""),
        ("one.lz4", "samples", 1, ""),
        ("two.lz4", "samples", 1, ""),
        ("dot --port 853", "queries", 0, "encrypted"),
    ]
    .into_iter()
    .enumerate()
    {
        let run = scratch
            .run(&format!(
                "traffic extract n={arguments} -o out{number} --json"
            ))
            .ok();
        assert!(
            run.json()[key] == count && run.err.contains(warning),
            "{arguments}: {}{}",
            run.out,
            run.err
        );
    }
    let samples = |ports: &str, folder: &str| {
        number(&report(&scratch, &format!("extract n=dot {ports} -o {folder}"))["samples"])
    };
    let both = samples("--port 53 --port 853", "c");
    assert!(
        both == samples("", "a") + samples("--port 853", "b") && both == overall(&scratch, "c")[0]
    );
}

#[test]
fn every_tunnel_gives_what_tshark_finds_in_it() {
    let ethernet = [&[2; 12][..], &[8, 0]].concat();
    let udp =
        |port: u16, rest: &[u8]| [&[0xc0, 0][..], &port.to_be_bytes(), &[0; 4], rest].concat();
    for (protocol, header) in [
        (4, vec![]),
        (47, vec![0xb0, 0, 8, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0, 2]),
        (
            47,
            [
                &[0x10, 0, 0x88, 0xbe, 0, 0, 0, 1, 0x10, 0, 0, 0, 0, 0, 0, 0][..],
                &ethernet,
            ]
            .concat(),
        ),
        (
            17,
            udp(4789, &[&[8, 0, 0, 0, 0, 0, 1, 0][..], &ethernet].concat()),
        ),
        (
            17,
            udp(
                6081,
                &[&[0, 0, 0x65, 0x58, 0, 0, 1, 0][..], &ethernet].concat(),
            ),
        ),
    ] {
        let wrap = |(time, packet): (u64, Vec<u8>)| {
            let mut payload = [&header[..], &packet].concat();
            if protocol == 17 {
                let length = (payload.len() as u16).to_be_bytes();
                payload[4..6].copy_from_slice(&length);
            }
            (time, ip("203.0.113.1", "203.0.113.2", protocol, &payload))
        };
        let scratch = Scratch::with(
            "a",
            pcap(
                &connection(START, "198.19.1.1", 2000, 25.0)
                    .into_iter()
                    .map(wrap)
                    .collect::<Packets>(),
            ),
        );
        scratch.run("traffic extract a -o out").ok();
        let queries = scratch.shell("tshark -r a -Y dns").ok().out.lines().count();
        assert_eq!(
            overall(&scratch, "out"),
            [1.0, 25.0, queries as f64],
            "{header:?}"
        );
    }
}

#[test]
fn latency_lists_blocks() {
    let scratch = cases();
    scratch.run("traffic extract n=two-blocks.pcap -o out").ok();
    let found = report(&scratch, "latency out");
    let blocks = list(&found["blocks"]);
    assert!(
        blocks.len() == 2 && blocks[0]["median_ms"] != blocks[1]["median_ms"],
        "{found}"
    );
}

#[test]
fn each_mode_of_manycastr_goes_where_it_belongs() {
    let scratch = cases();
    let json = |command: &str| scratch.run(&format!("{command} --json")).ok().json();
    let maps = json("catchment predict manycastr/two-origins.csv --load manycastr/load.csv");
    assert_eq!(
        each(&maps["maps"], "name"),
        ["two-origins origin 1", "two-origins origin 2"]
    );
    assert_eq!(
        json("catchment compare manycastr/two-origins.csv")["steps"][0]["flipped"],
        2
    );
    assert_eq!(
        json("catchment map manycastr/two-origins.csv --origin-id 1")["nodes"][0]["blocks"],
        3
    );
    assert_eq!(
        json("catchment map manycastr/catchment.parquet")["blocks"],
        1
    );
    for (file, cause) in [
        ("two-origins", "--origin-id"),
        ("unicast-latency", "efficiency report"),
        ("traceroute", "routers"),
    ] {
        let run = scratch.run(&format!("catchment map manycastr/{file}.csv"));
        assert!(run.code == 2 && run.err.contains(cause), "{}", run.err);
    }
    scratch.write(
        "service.csv",
        "# Measurement type: Anycast latency\nrx,addr,ttl,rtt\nams,192.0.2.1,50,280\n",
    );
    let clients =
        json("efficiency report manycastr/unicast-latency.csv service.csv")["clients"].take();
    assert!(
        list(&clients).iter().any(|client| client["alpha"] == 70.0),
        "{clients}"
    );
    assert!(
        !scratch
            .run("catchment compare map.csv map.csv --asn braces.pfx2as")
            .ok()
            .err
            .contains("skipped")
    );
}

#[test]
fn blocks_at_two_nodes_do_not_all_go_to_the_first_name() {
    let rows = |row: fn(u8, &str) -> String| {
        String::from_iter((0..200).flat_map(|block| ["ams", "syd"].map(|node| row(block, node))))
    };
    let scratch = Scratch::with(
        "table",
        "block,node\n".to_owned() + &rows(|block, node| format!("198.19.{block}.0/24,{node}\n")),
    );
    scratch.write(
        "replies",
        "rx,addr\n".to_owned() + &rows(|block, node| format!("{node},198.19.{block}.1\n")),
    );
    let maps = scratch
        .run("catchment compare table replies --json")
        .ok()
        .json()["maps"]
        .take();
    for map in list(&maps) {
        assert!(
            (80.0..120.0).contains(&number(&map["nodes"][0]["blocks"])),
            "{map}"
        );
    }
}

#[test]
fn a_prediction_names_its_overload_and_stands_beside_the_measured_load() {
    let command = "catchment predict manycastr/two-origins.csv --load manycastr/load.csv --capacity ams=2.5,syd=2.5 --measured ams=6,syd=4";
    let scratch = cases();
    assert!(
        scratch
            .run(command)
            .ok()
            .out
            .replace('\n', " ")
            .contains("Overloaded: syd at 120% under two-origins origin 1")
    );
    assert_eq!(
        scratch.run(&format!("{command} --json")).json()["maps"][1]["nodes"][0]["measured_share"],
        0.6
    );
    assert!(
        scratch
            .run(&format!("{command} --format html"))
            .out
            .contains("above capacity")
    );
}

#[test]
fn compare_sets_each_map_beside_its_atlas_results() {
    let scratch = cases();
    let result = |probe: u8, name: &str| {
        serde_json::json!({
            "type": "dns", "prb_id": probe, "from": format!("198.18.{probe}.1"), "dst_addr": "192.0.2.53", "timestamp": 1,
            "result": {"rt": 5, "answers": [{"TYPE": "TXT", "NAME": "hostname.bind", "RDATA": [name]}]},
        })
    };
    scratch
        .write("one", format!("{}\n{}", result(0, "a"), result(2, "b")))
        .write("two", format!("{}\n{}", result(0, "b"), result(2, "b")));
    let atlas = scratch
        .run("catchment compare x=map.csv y=map.csv --atlas one --atlas two --json")
        .ok()
        .json()["atlas"]
        .take();
    assert!(
        atlas[0]["agreement"] == 1.0
            && atlas[1]["agreement"] == 0.5
            && atlas[1]["nodes"][1]["share_of_vantage_points"] == 1.0,
        "{atlas}"
    );
}

#[test]
fn efficiency_reads_more_files_than_may_be_open_and_gives_alpha_without_local_nodes() {
    let scratch = Scratch::new();
    for client in 0..100 {
        let rows =
            format!("vantage_point,target,rtt_ms\n{client},192.0.2.53,20\n{client},192.0.2.1,10\n");
        scratch.write(&format!("in/{client}"), rows);
    }
    assert_eq!(
        scratch
            .shell("ulimit -n 50; anyscope efficiency report in --service 192.0.2.53 --json")
            .ok()
            .json()["alpha"]["median"],
        2.0
    );
    scratch.write(
        "t",
        "client,node,rtt_ms,answered_by\na,service,40,g\na,g,10,\nb,service,1,l\nb,g,10,\nb,l,1,\n",
    );
    assert_eq!(
        scratch
            .run("efficiency report t --local l --json")
            .ok()
            .json()["global_alpha"]["mean"],
        4.0
    );
}

#[test]
fn alerts_have_ids_reach_alertmanager_and_end_when_their_as_is_dropped() {
    let scratch = Scratch::with("as", "198.19.1.0 24 64500\n");
    scratch
        .write("in/0", window(0, 20.0))
        .write("in/1", window(1, 90.0));
    let script = format!(
        ". $PROJECT/fixtures/lab/catchment/bgp.sh; ip link set lo up
        python3 $PROJECT/fixtures/lab/monitor/webhook.py 2> webhook.log & until_true curl -sf 127.0.0.1:9000
        watch='anyscope traffic watch ams=in -o out {WATCH} --webhook http://127.0.0.1:9000 --alertmanager http://127.0.0.1:9000'
        touch down; $watch --as 64500 --asn as; rm down; $watch"
    );
    scratch.lab("empty", &script);
    let (for_alertmanager, for_webhook): (Vec<_>, Vec<_>) = scratch
        .records("alerts")
        .into_iter()
        .partition(|alert| alert.is_array());
    let of_as: Vec<_> = for_webhook
        .iter()
        .filter(|alert| alert["scope"] == "as")
        .collect();
    assert_eq!(
        [&of_as[0]["status"], &of_as[1]["status"]],
        ["firing", "resolved"]
    );
    assert_eq!((&of_as[0]["id"], for_webhook.len()), (&of_as[1]["id"], 3));
    let of_node = for_webhook
        .iter()
        .find(|alert| alert["scope"] == "node")
        .unwrap();
    let mut labels = for_alertmanager
        .iter()
        .flat_map(list)
        .map(|alert| &alert["labels"]);
    assert!(labels.any(|own| own["id"] == of_node["id"]
        && own["node"] == "ams"
        && own["severity"] == of_node["severity"]));
}

#[test]
fn manycastrs_latency_run_in_parquet_is_of_the_anycast_address() {
    let scratch = Scratch::new();
    // Without the metadata, one address at two nodes would show a unicast run.
    let write = "COPY (SELECT unnest(['ams', 'syd']) AS rx, '198.19.1.1' AS addr, 50 AS ttl, 20.5::DOUBLE AS rtt)
        TO 'run.parquet' (KV_METADATA {measurement_type: 'latency'})";
    super::extract::duckdb(&scratch, write);
    let map = scratch.run("catchment map run.parquet --json").ok().json();
    assert_eq!(map["blocks"], 1);
}
