//! `traffic extract`: from captures to a folder of samples and counts.

use std::collections::BTreeMap;

use serde_json::json;

use super::{overall, report, steady};
use crate::support::capture::*;
use crate::support::*;

pub(super) fn duckdb(scratch: &Scratch, query: &str) -> String {
    scratch.write("query.sql", query);
    let script =
        "import duckdb\nfor row in duckdb.sql(open('query.sql').read()).fetchall(): print(*row)";
    Outcome::of(
        scratch
            .command(&project("target/python/bin/python"))
            .args(["-c", script]),
    )
    .ok()
    .out
}

#[test]
fn every_link_type_container_and_snap_length_gives_the_same() {
    let scratch = Scratch::new();
    let packets = steady(6);
    let links: [(u32, &[u8], &[u8]); 5] = [
        (1, &[0; 12], &[]),
        (1, b"123456123456\x88\xa8\0\x01\x81\0\0\x02", &[]),
        (113, &[0; 14], &[]),
        (276, &[], &[0; 18]),
        (0, &[0, 0], &[]),
    ];
    for (index, (link, before, after)) in links.into_iter().enumerate() {
        let frame = |(time, ip): &(u64, Vec<u8>)| {
            (
                *time,
                [
                    before,
                    if ip[0] >> 4 == 4 {
                        &[8, 0]
                    } else {
                        &[0x86, 0xdd]
                    },
                    after,
                    ip,
                    &[0; 6],
                ]
                .concat(),
            )
        };
        scratch.write(
            &format!("in/{index}"),
            pcap_of(link, &packets.iter().map(frame).collect::<Vec<_>>()),
        );
    }
    scratch.write("in/raw", pcap(&packets));
    scratch
        .shell("cd in; editcap -F pcapng 0 ng; editcap -F nsecpcap 0 ns; editcap -F pcapng ns ngns; editcap -s 74 0 short
            editcap -r 0 ../head 1-15; editcap -r 2 ../tail 16-99; mergecap -w two-links ../head ../tail
            { xz < ../head; xz < ../tail; } > joined; zstd -q 3 -o zst; bzip2 -k raw")
        .ok();
    for file in std::fs::read_dir(scratch.path("in"))
        .unwrap()
        .map(|entry| entry.unwrap().file_name().into_string().unwrap())
    {
        scratch
            .shell(&format!(
                "cat in/{file} | anyscope traffic extract - -o out/{file}"
            ))
            .ok();
        assert_eq!(
            overall(&scratch, &format!("out/{file}")),
            [6.0, 20.0, 12.0],
            "{file}"
        );
    }
}

#[test]
fn no_packet_counts_twice_however_the_capture_comes_again() {
    let packets = steady(9);
    let scratch = Scratch::with("whole", pcap(&packets));
    // Each cut goes through a handshake.
    scratch
        .write("a", pcap(&packets[..13]))
        .write("b", pcap(&packets[13..14]))
        .write("c", pcap(&packets[14..32]))
        .write("d", pcap(&packets[32..]));
    scratch
        .shell("gzip -k whole; editcap -F pcapng whole whole.ng; editcap -r whole overlap 20-45")
        .ok();
    for (index, runs) in [
        "whole;whole;whole.gz whole.ng",
        "d c b a",
        "a;b;c;d;c;d",
        "a b c d;whole;c",
        "a;whole",
    ]
    .into_iter()
    .enumerate()
    {
        for flags in ["", "--blocks"] {
            let folder = format!("out{index}{flags}");
            runs.split(';').for_each(|files| {
                drop(
                    scratch
                        .run(&format!("traffic extract {files} -o {folder} {flags}"))
                        .ok(),
                )
            });
            assert_eq!(
                overall(&scratch, &folder),
                [9.0, 20.0, 18.0],
                "{runs} {flags}"
            );
        }
    }
    assert_eq!(
        scratch
            .shell("grep -rl 198.19.1.7 out1--blocks out1 | cut -d/ -f1 | sort -u")
            .ok()
            .out,
        "out1\n"
    );
    scratch
        .shell(
            "editcap whole holed 10-40; \
         for part in whole holed a overlap; do anyscope traffic extract $part -o $part.out; done",
        )
        .ok();
    assert_eq!(
        report(&scratch, "extract whole holed whole.gz -o whole.out")["queries"],
        18
    );
    for folders in [
        "whole.out",
        "a.out holed.out whole.out overlap.out --node unnamed",
        "whole.out a.out",
    ] {
        let outcome = scratch.run(&format!("traffic load {folders} --json"));
        assert!(
            outcome.err.contains("shares some packets") && folders.contains("overlap")
                || outcome.json()["queries"] == 18,
            "{folders}"
        );
    }
    assert!(
        scratch
            .run("traffic load out1 overlap.out")
            .err
            .contains("would count twice")
    );
    let refused = scratch.run("traffic extract overlap -o out1");
    assert!(
        refused.code == 2 && refused.err.contains("shares some of its packets"),
        "{}",
        refused.err
    );
    assert_eq!(overall(&scratch, "out1"), [9.0, 20.0, 18.0]);
}

#[test]
fn a_repeat_across_two_files_gives_no_sample() {
    let mut packets = connection(START, "198.19.1.7", 2000, 50.0);
    let again = packets
        .iter()
        .map(|(time, packet)| (time + SECOND, packet.clone()))
        .collect::<Vec<_>>();
    packets.truncate(2);
    let scratch = Scratch::with("a", pcap(&packets));
    scratch.write("b", pcap(&again));
    assert_eq!(report(&scratch, "extract a b -o both")["samples"], 0);
    assert_eq!(report(&scratch, "extract b -o alone")["samples"], 1);
}

#[test]
fn folders_combine_by_copying_and_duckdb_reads_them_as_they_are() {
    let scratch = Scratch::with("ns1.example_ams-2026-01-01_00_00_00.pcap", pcap(&steady(3)));
    let late = (0..2)
        .flat_map(|day| {
            connection(
                START + 86_399 * SECOND + day * SECOND,
                "198.19.9.9",
                2000,
                80.0,
            )
        })
        .collect::<Vec<_>>();
    scratch.write("late.pcap", pcap(&late));
    scratch
        .shell(
            "anyscope traffic extract ns1* -o one; \
         anyscope traffic extract 'São Paulo=late.pcap' -o two --blocks; \
         mkdir traffic; cp -r one/* two/* traffic",
        )
        .ok();
    assert_eq!(
        by_name(&report(&scratch, "latency traffic")["nodes"], "samples"),
        BTreeMap::from([("São Paulo", 2.0), ("ams", 3.0)])
    );
    assert_eq!(
        report(&scratch, "latency traffic"),
        report(&scratch, "latency two one traffic")
    );
    let manual = std::fs::read_to_string(project("docs/traffic.md")).unwrap();
    let query = manual
        .split("```sql")
        .nth(1)
        .unwrap()
        .split("```")
        .next()
        .unwrap();
    assert_eq!(
        duckdb(&scratch, query),
        "São Paulo 2026-01-01 4 1 80.0\nSão Paulo 2026-01-02 4 1 80.0\nams 2026-01-01 4 2 15.0\nams 2026-01-01 6 1 30.0\n"
    );
    let counts = duckdb(
        &scratch,
        "select client, sum(queries), sum(replies), sum(good_replies) from 'traffic/counts/*/*/*.parquet' group by 1 order by 1",
    );
    assert_eq!(
        counts,
        "198.19.1.7 2 0 0\n198.19.2.9 3 3 2\n198.19.9.0/24 2 0 0\n2001:db8:1::7 1 0 0\n"
    );
}

#[test]
fn a_cut_capture_keeps_what_came_before_and_an_unknown_link_is_named() {
    let whole = pcap(&steady(3));
    let scratch = Scratch::with("cut", &whole[..whole.len() - 9]);
    let outcome = scratch.run("traffic extract cut -o out").ok();
    assert!(
        outcome.err.contains("ends in mid-packet after packet 17"),
        "{}",
        outcome.err
    );
    assert_eq!(overall(&scratch, "out"), [3.0, 20.0, 6.0]);
    scratch
        .write("radio", pcap_of(127, &steady(1)))
        .write("text", "hello");
    for (arguments, cause) in [
        ("extract radio -o out", "link type 127"),
        ("extract text -o out", "expected a packet capture"),
        (
            "extract cut --port 54 -o out",
            "no capture has a DNS packet",
        ),
        ("latency cut", "looks like a packet capture"),
        ("latency out --node ams", "only unnamed"),
        (
            "load out --start 2027-01-01",
            "the traffic is from 2026-01-01",
        ),
    ] {
        let refused = scratch.run(&format!("traffic {arguments}"));
        assert!(
            refused.code == 2 && refused.err.contains(cause),
            "{}",
            refused.err
        );
    }
}

#[test]
fn a_server_that_opens_many_connections_itself_is_no_client() {
    let outbound = |number: u16| {
        let time = START + u64::from(number) * SECOND;
        let mut packets = connection(time, "198.19.9.9", 3000 + number, 30.0);
        packets[1].0 = packets[2].0 - 20;
        packets
    };
    let own = Vec::from_iter((0..30).flat_map(outbound));
    let scratch = Scratch::with("client", pcap(&own));
    scratch.write("server", pcap(&sorted([own, steady(9)].concat())));
    let samples = |name: &str| {
        report(&scratch, &format!("extract {name} -o {name}.out"))["captures"][0].take()
    };
    assert_eq!(
        (
            &samples("server")["samples"],
            &samples("client")["taken_at_client"]
        ),
        (&json!(9), &json!(true))
    );
    assert!(
        scratch
            .run("traffic load server.out --start 20260101")
            .err
            .contains("write a date as")
    );
}

#[test]
fn a_syn_flood_pushes_out_old_handshakes_and_says_so() {
    let flood = (0..450_000u32).map(|n| {
        (
            START + u64::from(n),
            tcp(
                &format!("10.{}.{}.{}", n >> 16, n >> 8 & 255, n & 255),
                9,
                true,
                [n, 0],
                0x02,
                &[],
            ),
        )
    });
    let scratch = Scratch::with(
        "flood",
        pcap(&sorted(
            flood
                .chain(connection(START + 300_000, "198.19.1.7", 2000, 120.0))
                .collect(),
        )),
    );
    let outcome = scratch.run("traffic extract flood -o out").ok();
    assert!(
        outcome
            .err
            .contains("a SYN flood evicted 200,000 handshakes"),
        "{}",
        outcome.err
    );
    assert_eq!(overall(&scratch, "out"), [1.0, 120.0, 1.0]);
}

#[test]
#[ignore = "needs ../shared/data"]
fn real_captures_give_their_known_values_and_agree_with_tshark() {
    let scratch = Scratch::new();
    let folder = project("../shared/data/captures");
    for file in std::fs::read_dir(&folder)
        .unwrap()
        .map(|entry| entry.unwrap().file_name().into_string().unwrap())
    {
        let ours =
            report(&scratch, &format!("extract {folder}/{file} -o {file}"))["captures"][0].take();
        let tshark = |filter: &str, fields: &str| {
            scratch
                .shell(&format!(
                    "xz -dcf {folder}/{file} | \
                 tshark -n -r - -Y '{filter} && !icmp && !icmpv6' -T fields -e {fields}"
                ))
                .ok()
                .out
        };
        let flags = tshark("dns", "udp.length -e dns.flags.response");
        let count = |flag: &str, only_udp: bool| {
            flags
                .lines()
                .map(|line| line.split_once('\t').unwrap())
                .filter(|cells| !only_udp || !cells.0.is_empty())
                .flat_map(|cells| cells.1.split(','))
                .filter(|cell| *cell == flag)
                .count()
        };
        assert_eq!(
            [&ours["udp_queries"], &ours["queries"], &ours["replies"]],
            [count("0", true), count("0", false), count("1", false)],
            "{file}"
        );
        assert_eq!(
            ours["taken_at_client"],
            file.contains("dnso1tcp") || file.contains("1qtcppadd"),
            "{file}"
        );
        if ours["samples"] != 0 {
            // tshark gives an ACK the time since the segment that it acknowledges.
            let theirs = tshark(
                "tcp.dstport == 53 && tcp.seq == 1 && tcp.ack == 1 && tcp.analysis.ack_rtt",
                "frame.time_epoch -e tcp.analysis.ack_rtt",
            );
            let theirs: String = theirs
                .lines()
                .map(|line| line.replace("000\t", " "))
                .map(|line| format!("{}\n", &line[..line.len() - 3]))
                .collect();
            assert_eq!(
                duckdb(
                    &scratch,
                    &format!(
                        "select printf('%d.%06d %.6f', epoch_us(time) // 1000000, epoch_us(time) % 1000000, rtt_ms / 1000) from '{file}/samples/*/*/*.parquet' order by time"
                    )
                ),
                theirs,
                "{file}"
            );
        }
    }
    let live = report(&scratch, "latency nsd-live.pcap.xz");
    assert_eq!(
        [
            &live["overall"]["samples"],
            &live["overall"]["ipv6"]["samples"],
            &live["overall"]["queries"]
        ],
        [106, 23, 10_326 + 106]
    );
    assert!(
        (number(&live["overall"]["median_ms"]) - 40.47).abs() < 0.006,
        "{}",
        live["overall"]
    );
    assert_eq!(
        (
            overall(&scratch, "entrada-tcp-handshake.pcap")[1],
            number(
                &report(&scratch, "latency entrada-tcp-syn-retransmission.pcap")["overall"]["samples"]
            )
        ),
        (5.688, 0.0)
    );
    let roots = report(&scratch, "share $PROJECT/../shared/data/rssac002")["services"].take();
    assert_eq!(
        (
            list(&roots).len(),
            by_name(&roots, "queries")["a.root-servers.net"]
        ),
        (3, 4_534_700_796.0)
    );
}
