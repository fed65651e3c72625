//! Catchment rounds in labs: with real BGP, with captures, and on a fleet.

use std::collections::BTreeMap;

use crate::support::*;

/// `collect HOST NODE` returns once the collector listens, and `stop` ends them all.
const COLLECTORS: &str = r#"
    . $PROJECT/fixtures/lab/catchment/bgp.sh
    collectors=()
    collect() {
        rm -f $2.jsonl
        nsenter --net=/run/netns/$1 anyscope catchment collect $sources --node $2 --seconds 100 -o $2.jsonl 2>> collect.log & collectors+=($!)
        until_true test -s $2.jsonl
    }
    stop() { sleep 0.3; kill ${collectors[@]}; wait ${collectors[@]}; collectors=(); }
"#;

/// 256 blocks of IPv4 and 2 of IPv6, half of them at each node.
const TWO_NODES: &str = r#"
    sources="--source 192.0.2.9 --source 2001:db8:aaaa::9"
    { seq -f 198.19.%g.1 0 255; echo 2001:db8:1000::1; echo 2001:db8:2000::1; } > hitlist
    ping_round() { on oslo-s1 anyscope catchment ping $sources --hitlist hitlist "$@"; }
"#;

fn two_nodes(script: &str) -> (Scratch, String) {
    let scratch = Scratch::new();
    let messages = scratch
        .lab(
            "catchment/catchment",
            &format!("{COLLECTORS}{TWO_NODES}{script}"),
        )
        .err;
    (scratch, messages)
}

fn map(scratch: &Scratch, arguments: &str) -> serde_json::Value {
    scratch
        .run(&format!("catchment map --json {arguments}"))
        .ok()
        .json()
}

#[test]
fn with_real_bgp_the_map_is_the_routers_and_the_load_is_as_predicted() {
    let scratch = Scratch::new();
    let script = r#"
        sources="--source 192.0.2.9"
        edge ams 64500 192.0.2.0/24; edge syd 64500 192.0.2.0/24
        for n in 1 2 3; do host t$n 6450$n; done
        for n in 0 1 2 3 4; do edge c$n 6451$n 198.19.$((n * 16)).0/20; done
        link ams t1; link syd t2; link t1 t2; link t2 t3
        link c0 t1; link c1 t2; link c2 t3; link c3 t1; link c3 t3; link c4 syd; link c4 t3
        mark_syd='bgp_community.add((64500, 2));'
        policy ams 'bgp_community.add((64500, 1));'; policy syd "$mark_syd"
        for node in ams syd; do on $node ip address add 192.0.2.9 dev lo; serve $node 192.0.2.53; done
        # In each network one block ignores pings, and still sends queries.
        for n in 0 1 2 3 4; do on c$n nft "table ip f { chain in { type filter hook input priority 0; ip daddr 198.19.$((n * 16 + 7)).0/24 icmp type echo-request drop; }; }"; done
        start_bgp
        seq -f 198.19.%g.1 0 79 > hitlist
        round() {
            collect ams ams; collect syd syd
            on ams anyscope catchment ping $sources --hitlist hitlist --round $1
            stop
            anyscope catchment map ams.jsonl syd.jsonl -o $2.csv
            for n in 0 1 2 3 4; do birdc -s c$n/socket show route primary for 192.0.2.9 all | sed -n 's/.*community: (64500,1)/ams/p; s/.*community: (64500,2)/syd/p'; done > $2.tables
        }
        round 1 plain
        policy syd "$mark_syd bgp_path.prepend(64500); bgp_path.prepend(64500);"; converge
        round 2 prepended

        # Yesterday's load differs from today's by up to a tenth in each block.
        echo 'example SOA' > query; echo block,queries > load.csv
        for block in $(seq 0 79); do
            today=$(( (block / 16 + 1) * (20 + block * 37 % 41) ))
            echo "198.19.$block.0/24,$(( today * (90 + block * 13 % 21) / 100 ))" >> load.csv
            on c$((block / 16)) dnsperf -a 198.19.$block.1 -s 192.0.2.53 -d query -n $today -q 5 > /dev/null & asking+=($!)
            [ $((block % 8)) != 7 ] || { wait ${asking[@]}; asking=(); }
        done
        for node in ams syd; do nsd-control -c $node/nsd.conf stats_noreset | sed -n 's/^num.queries=//p' > $node.count; done"#;
    scratch.lab("empty", &format!("{COLLECTORS}{script}"));
    for (round, expected) in [
        ("plain", "ams syd syd ams syd"),
        ("prepended", "ams ams ams ams syd"),
    ] {
        let tables = scratch.read(&format!("{round}.tables"));
        let tables: Vec<_> = tables.lines().collect();
        assert_eq!(tables.join(" "), expected);
        let rows: String = (0..80)
            .filter(|block| block % 16 != 7)
            .map(|block| format!("198.19.{block}.0/24,{}\n", tables[block / 16]))
            .collect();
        assert_eq!(
            scratch.read(&format!("{round}.csv")),
            format!("block,node\n{rows}")
        );
    }
    let steps = scratch
        .run("catchment compare plain.csv prepended.csv --json")
        .ok()
        .json()["steps"]
        .take();
    assert_eq!(
        steps[0]["moves"],
        serde_json::json!([{"from": "syd", "to": "ams", "blocks": 30}])
    );
    let predicted = scratch
        .run("catchment predict prepended.csv --load load.csv --json")
        .ok()
        .json()["maps"][0]
        .take();
    let [ams, syd] = ["ams", "syd"].map(|node| {
        scratch
            .read(&format!("{node}.count"))
            .trim()
            .parse::<f64>()
            .unwrap()
    });
    let (share, counted) = (
        by_name(&predicted["nodes"], "share")["ams"],
        ams / (ams + syd),
    );
    println!(
        "predicted {share:.4} for ams; the servers counted {counted:.4} of {}",
        ams + syd
    );
    assert!(
        ams + syd > 9000.0
            && (share - counted).abs() < 0.01
            && number(&predicted["unmapped_share"]) > 0.03
    );
}

#[test]
fn captures_give_the_collectors_map_and_the_pings_are_well_formed_and_paced() {
    let (scratch, _) = two_nodes(
        r#"echo secret > key; echo other > wrong
        collect oslo-s1 oslo; collect lima-s1 lima
        nsenter --net=/run/netns/oslo-s1 dumpcap -q -i any -w oslo.pcap 2> oslo.log & first=$!
        nsenter --net=/run/netns/lima-s1 dumpcap -q -P -s 70 -i any -w lima.pcap 2> lima.log & second=$!
        until_true test -s oslo.pcap -a -s lima.pcap; sleep 0.5
        ping_round --round 70000 --rate 200 --key-file key --url https://example.net/why --exclude 198.19.5.0/24
        on north ping -c 1 -I 198.19.5.1 192.0.2.9 > /dev/null
        stop; sleep 1; kill $first $second; wait
        tshark -r oslo.pcap -Y 'icmp.type == 8 && ip.src == 192.0.2.9 && icmp.checksum.status == 1 && frame contains "example.net/why"' -T fields -e frame.time_relative -e ip.dst > pings 2> /dev/null"#,
    );
    let collected = map(
        &scratch,
        "oslo.jsonl lima.jsonl --hitlist hitlist --key-file key",
    );
    assert_eq!(
        by_name(&collected["nodes"], "blocks"),
        BTreeMap::from([("lima", 129.0), ("oslo", 128.0)])
    );
    assert_eq!(
        (each(&collected["nodes"], "collector"), &collected["round"]),
        (vec!["complete"; 2], &70_000.into())
    );
    assert_eq!(
        (
            number(&collected["pinged_blocks"]),
            &collected["nodes"][0]["kernel_dropped"]
        ),
        (258.0, &0.into())
    );
    let as_csv = |files: &str| {
        scratch
            .run(&format!("catchment map --format csv {files}"))
            .ok()
            .out
    };
    assert_eq!(
        as_csv("oslo=oslo.pcap lima=lima.pcap"),
        as_csv("oslo.jsonl lima.jsonl")
    );
    assert!(
        scratch
            .run("catchment map oslo.jsonl --key-file wrong")
            .err
            .contains("128 failed the keyed check")
    );

    let pings = scratch.read("pings");
    let pings: Vec<(f64, u8)> = pings
        .lines()
        .map(|line| line.split_once('\t').unwrap())
        .map(|(time, to)| {
            (
                time.parse().unwrap(),
                to.split('.').nth(2).unwrap().parse().unwrap(),
            )
        })
        .collect();
    assert!(pings.len() == 255 && pings.iter().all(|ping| ping.1 != 5));
    // A slow machine can only stretch these.
    assert!(pings.windows(21).all(|run| run[20].0 - run[0].0 > 0.06));
    let rising = pings
        .windows(2)
        .filter(|pair| pair[0].1 < pair[1].1)
        .count();
    assert!((100..155).contains(&rising), "{rising}");
}

#[test]
fn a_killed_collector_leaves_a_readable_file_and_a_retry_takes_the_next_address() {
    let (scratch, _) = two_nodes(
        r#"on south nft 'table ip f { chain in { type filter hook input priority 0; ip daddr & 0.0.0.255 == 0.0.0.1 icmp type echo-request drop; }; }'
        for block in $(seq 120 135); do printf 'c613%02x00\t01,02\n' $block; done | sed '1i #fsdb -F t block octets' | bzip2 > hitlist
        collect oslo-s1 oslo; collect lima-s1 lima
        ping_round --round 1
        has() { [ $(grep -c '^\[' $1.jsonl) = 8 ]; }
        until_true has oslo; ping_round --round 1 --retry oslo.jsonl lima.jsonl; until_true has lima
        kill -9 ${collectors[@]}"#,
    );
    let report = map(&scratch, "oslo.jsonl lima.jsonl --hitlist hitlist");
    assert_eq!(
        (&report["response_rate"], &report["dropped"]["duplicate"]),
        (&1.0.into(), &0.into())
    );
    assert!(!each(&report["nodes"], "collector").contains(&"complete"));
}

#[test]
fn packets_that_the_kernel_drops_are_counted() {
    let (scratch, _) = two_nodes(
        r#"on north ip route add local 10.0.0.0/8 dev lo; on core ip route add 10.0.0.0/8 via 198.18.1.2
        on core ip rule add from 10.0.0.0/8 table 1000
        on oslo-s1 ping -c 1 -I 192.0.2.9 10.0.0.1 > /dev/null # finds the neighbours
        for net in $(seq 0 255); do seq -f 10.$net.%g.1 0 255; done > hitlist
        collect oslo-s1 oslo
        kill -STOP $collectors; for _ in 1 2 3 4; do ping_round --round 1 --rate 1000000; done; kill -CONT $collectors; stop"#,
    );
    let outcome = scratch.run("catchment map oslo.jsonl --json").ok();
    let report = outcome.json();
    let (dropped, kept) = (
        number(&report["nodes"][0]["kernel_dropped"]),
        number(&report["blocks"]) + number(&report["dropped"]["duplicate"]),
    );
    assert!(dropped > 0.0 && outcome.err.contains("the kernel at oslo dropped"));
    assert_eq!(dropped + kept, 4.0 * 65_536.0);
}

#[test]
fn nothing_is_sent_without_the_capability_the_address_or_a_clean_hitlist() {
    let (scratch, _) = two_nodes(
        r#"sent() { on oslo-s1 awk '/^Icmp: [0-9]/ { print $16 }' /proc/net/snmp; }
        sent > before
        try() { on oslo-s1 "$@" 2>> errors && echo passed >> errors || echo "exit $?" >> errors; }
        try setpriv --bounding-set -net_raw --inh-caps -net_raw anyscope catchment ping --source 192.0.2.9 --hitlist hitlist --round 1
        try anyscope catchment ping --source 192.0.2.10 --hitlist hitlist --round 1
        echo kept > old; try anyscope catchment collect --source 192.0.2.10 --node a --seconds 1 -o old
        cp hitlist bad; echo 198.19.300.1 >> bad; try anyscope catchment ping --source 192.0.2.9 --hitlist bad --round 1
        sent > after; ping_round --round 1; sent > later"#,
    );
    let errors = scratch.read("errors");
    for expected in [
        "CAP_NET_RAW",
        "does not have the address 192.0.2.10",
        "bad:259: \"198.19.300.1\" is not an IP address",
    ] {
        assert!(errors.contains(expected), "{errors}");
    }
    assert_eq!(
        (errors.matches("exit 2").count(), scratch.read("old")),
        (4, "kept\n".to_owned())
    );
    assert!(
        scratch.read("before") == scratch.read("after")
            && scratch.read("after") != scratch.read("later")
    );
}

#[test]
fn a_fleet_runs_a_whole_round_and_does_not_start_without_a_collector() {
    let (scratch, messages) = two_nodes(
        r#"$PROJECT/vantage/make-certificates IP:198.18.1.1 2>/dev/null
        export COORDINATOR_PASSWORD=pw-coordinator OSLO_PASSWORD=pw-oslo LIMA_PASSWORD=pw-lima ANYSCOPE_BROKER=tls://198.18.1.1
        coordinate() { ANYSCOPE_BROKER_PASSWORD=pw-coordinator on core anyscope "$@" --ca ca.pem; }
        on core ip route add 198.18.4.0/24 via 198.18.3.2; on core ip route add 198.18.6.0/24 via 198.18.5.2
        on core nats-server -c $PROJECT/vantage/nats-server.conf 2> broker.log &
        until_true coordinate fleet list > /dev/null 2>&1
        for node in oslo lima; do
            ANYSCOPE_BROKER_PASSWORD=pw-$node on $node-s1 anyscope agent --vp $node --ca ca.pem --rate 20000 ${sources//--source/--anycast-source} 2> $node.log &
        done
        online() { coordinate fleet list | grep '^2 of' > /dev/null; }; until_true online
        on south nft 'table ip f { chain in { type filter hook input priority 0; ip daddr 198.19.200.1 drop; }; }'
        { echo 198.19.200.2; echo 10.0.0.1; seq 0 24999 | awk '{ printf "2001:db8:%x::1\n", 4096 + $1 }'; } >> hitlist
        on core ip -6 route add blackhole 2001:db8::/32
        echo secret > key
        for client in 1000 2000; do on oslo-s1 ping -c 1 -W 1 -I 2001:db8:aaaa::9 2001:db8:$client::1 > /dev/null || true; done # finds the neighbours
        coordinate catchment round $sources --hitlist hitlist --round 5 --rate 20000 --attempts 2 --wait 1s --key-file key -o round.jsonl
        ! coordinate catchment round --source 192.0.2.77 --agents oslo --hitlist hitlist --round 6 -o never
        on lima-s1 ip address del 192.0.2.9/32 dev lo
        ! coordinate catchment round $sources --hitlist hitlist --round 6 -o never"#,
    );
    let report = map(&scratch, "round.jsonl --key-file key");
    assert_eq!(
        by_name(&report["nodes"], "blocks"),
        BTreeMap::from([("lima", 128.0 + 4096.0), ("oslo", 128.0 + 4096.0)])
    );
    assert_eq!(
        (
            each(&report["nodes"], "collector"),
            &report["dropped"]["duplicate"]
        ),
        (vec!["complete"; 2], &0.into())
    );
    for expected in [
        "attempt 2: 1 ping",
        "1 target not allowed here: 10.0.0.1",
        "not started with --anycast-source 192.0.2.77",
        "lima cannot collect, and nothing was sent",
    ] {
        assert!(messages.contains(expected), "{expected}: {messages}");
    }
    assert!(!scratch.path("never").exists());
}

#[test]
fn the_demo_needs_no_other_program_and_its_recordings_agree_with_it() {
    let scratch = Scratch::new();
    let out = Outcome::of(
        scratch
            .command(BINARY)
            .args(["demo", "catchment", "-o", "demo"])
            .env("PATH", ""),
    )
    .ok()
    .out;
    assert!(
        out.contains("just sent in a lab") && out.contains("within its capacity under prepended."),
        "{out}"
    );
    for round in ["baseline", "prepended"] {
        let recorded = scratch
            .run(&format!(
                "catchment map --format csv $PROJECT/fixtures/demo/catchment/{round}.jsonl.gz"
            ))
            .ok()
            .out;
        assert_eq!(
            (recorded.lines().count(), &recorded),
            (193, &scratch.read(&format!("demo/{round}.csv")))
        );
    }
}

#[test]
fn a_restarted_collector_keeps_its_earlier_replies() {
    let scratch = Scratch::with("hitlist", "127.0.1.1\n127.0.2.1\n");
    let script = "ip link set lo up; collect='anyscope catchment collect --source 127.0.0.1 --node a -o a'
        $collect --seconds 60 & timeout 20 sh -c 'until [ -s a ]; do sleep 0.1; done'
        anyscope catchment ping --source 127.0.0.1 --hitlist hitlist --round 1; kill $!; wait $!; $collect --seconds 0";
    assert!(
        scratch
            .lab("empty", script)
            .err
            .contains("the earlier replies are now in a.1")
    );
    assert_eq!(
        scratch.run("catchment map a a.1 --json").ok().json()["blocks"],
        2
    );
}
