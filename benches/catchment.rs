//! `catchment`: sending beside zmap, collecting at 50,000 replies a second, and maps of the paper's size.
//!
//! The sender's pings pass the host's routing and firewall, where zmap hands finished frames to the interface.
//! No map is ten times this size, since IPv4 has fewer than 15 million usable blocks.

#[allow(dead_code)]
#[path = "../tests/cli/support/scratch.rs"]
mod scratch;

use std::net::Ipv4Addr;

use scratch::{Scratch, number};

/// The lab's hosts own the reserved range 240.0.0.0/4, which has a million blocks.
const LAB_BLOCKS: u32 = 1_000_000;
const PAPER_BLOCKS: u32 = 6_400_000;
const RUNS: usize = 5;

/// Each sender has one core, and the next hop counts and drops its packets. Then that hop passes them on.
const SCRIPT: &str = r#"
    . $PROJECT/fixtures/lab/catchment/bgp.sh
    on oslo-r1 ip route add blackhole 240.0.0.0/4
    on oslo-s1 ping -c 1 198.18.4.1 > /dev/null
    read -r gateway_mac device < <(on oslo-s1 ip -4 neighbour | awk '{ print $5, $3 }')
    count() { until [ -e done ]; do sleep 0.05; echo "$EPOCHREALTIME $(awk '/link/ { print $11 }' /proc/net/dev)"; done; }
    export -f count
    send() { rm -f done; on oslo-s1 taskset -c 1 bash -c count > $1 & sleep 0.2; on oslo-s1 taskset -c 0 "${@:2}" &> $1.log; touch done; wait $!; }
    touch nothing
    for run in $(seq $RUNS); do
        send zmap.$run zmap -C nothing -b nothing -M icmp_echoscan -i $device -G $gateway_mac -S 192.0.2.9 -T 1 -r 0 -c 1 -n $BLOCKS -o /dev/null 240.0.0.0/4
        send anyscope.$run anyscope catchment ping --source 192.0.2.9 --hitlist hitlist --round 1 --rate 10000000
        send keyed.$run env ANYSCOPE_CATCHMENT_KEY=secret anyscope catchment ping --source 192.0.2.9 --hitlist hitlist --round 1 --rate 10000000
    done
    on oslo-r1 ip route del blackhole 240.0.0.0/4
    on north ip route add local 240.0.0.0/4 dev lo; on core ip route add 240.0.0.0/4 via 198.18.1.2; on core ip rule add from 240.0.0.0/4 table 1000
    on oslo-s1 ping -c 1 -I 192.0.2.9 240.0.0.1 > /dev/null
    nsenter --net=/run/netns/oslo-s1 anyscope catchment collect --source 192.0.2.9 --node oslo --seconds 100 -o oslo.jsonl & collector=$!
    until_true test -s oslo.jsonl
    on oslo-s1 anyscope catchment ping --source 192.0.2.9 --hitlist hitlist --round 2 --rate 50000 2> paced
    sleep 1; kill $collector; wait $collector"#;

/// Packets a second on the wire, leaving out the first and the last tenth.
fn rate(samples: &str) -> f64 {
    let samples: Vec<(f64, f64)> = samples
        .lines()
        .map(|line| line.split_once(' ').unwrap())
        .map(|(time, count)| (time.parse().unwrap(), count.parse().unwrap()))
        .collect();
    let (first, last) = (samples[0].1, samples[samples.len() - 1].1);
    assert!(
        last - first >= f64::from(LAB_BLOCKS),
        "not all packets were sent"
    );
    let middle: Vec<_> = samples
        .iter()
        .filter(|sample| (0.1..0.9).contains(&((sample.1 - first) / (last - first))))
        .collect();
    (middle[middle.len() - 1].1 - middle[0].1) / (middle[middle.len() - 1].0 - middle[0].0)
}

fn in_the_lab() {
    let scratch = Scratch::new();
    scratch.write_lines(
        "hitlist",
        (0..LAB_BLOCKS).map(|block| Ipv4Addr::from_bits(240 << 24 | block << 8 | 1).to_string()),
    );
    scratch.lab(
        "catchment/catchment",
        &format!("RUNS={RUNS} BLOCKS={LAB_BLOCKS}{SCRIPT}"),
    );
    let median = |tool: &str| {
        let mut rates: Vec<f64> = (1..=RUNS)
            .map(|run| rate(&scratch.read(&format!("{tool}.{run}"))))
            .collect();
        rates.sort_by(f64::total_cmp);
        rates[RUNS / 2]
    };
    println!("| sender | pings a second on one core | against zmap |\n|---|--:|--:|");
    for tool in ["zmap", "anyscope", "keyed"] {
        println!(
            "| {tool} | {:.0} | {:.2} |",
            median(tool),
            median(tool) / median("zmap")
        );
    }
    let map = scratch.run("catchment map oslo.jsonl --json").ok().json();
    println!(
        "\n{}; {} blocks collected, {} dropped by the kernel",
        scratch.read("paced").trim(),
        map["blocks"],
        map["nodes"][0]["kernel_dropped"]
    );
}

fn on_files() {
    let scratch = Scratch::new();
    // These addresses are only ever written to files. A multiplier that is prime to the count shuffles them.
    let address = |index: u32| {
        Ipv4Addr::from_bits(
            (1 << 24)
                + ((u64::from(index) * 2_654_435_761 % u64::from(PAPER_BLOCKS)) as u32) * 256
                + 1,
        )
    };
    let state = |node| {
        format!(
            r#"{{"anyscope":"catchment","version":1,"node":"n{node}","started_us":0,"until_us":1790000000000000,"ended":true,"kernel_dropped":0}}"#
        )
    };
    for node in 0..8 {
        let reply = |index: u32| {
            let (from, sent) = (
                address(index),
                1_780_000_000_000_000 + u64::from(index) * 100,
            );
            format!(r#"["{from}",{},1,"{from}",{sent},"0"]"#, sent + 50_000)
        };
        scratch.write_lines(
            &format!("replies-{node}"),
            [state(node)]
                .into_iter()
                .chain((node..PAPER_BLOCKS).step_by(8).map(reply)),
        );
    }
    scratch.write_lines(
        "hitlist",
        (0..PAPER_BLOCKS).map(|index| address(index).to_string()),
    );
    println!("\n| command | seconds | MB |\n|---|--:|--:|");
    for command in [
        "sort -u -t, -k1,1 replies-*",
        "anyscope catchment map replies-* -o map.csv",
        "anyscope catchment map replies-* --hitlist hitlist --json",
    ] {
        println!("| `{command}` | {} |", scratch.measure(command));
    }
    assert_eq!(
        number(&serde_json::from_str::<serde_json::Value>(&scratch.read("out")).unwrap()["blocks"]),
        f64::from(PAPER_BLOCKS)
    );
    // In each round one block in forty is silent, and one in a thousand has flipped.
    scratch.shell("for n in 0 1 2 3; do awk -F, -v n=$n 'NR > 1 && NR % 40 == n { next } NR % 1000 == 10 + n { print $1 \",n0\"; next } 1' map.csv > r$n.csv; done").ok();
    for rounds in [2, 96] {
        let maps: Vec<_> = (0..rounds)
            .map(|round| format!("{round}=r{}.csv", round % 4))
            .collect();
        println!(
            "| `anyscope catchment compare`, {rounds} rounds | {} |",
            scratch.measure(&format!("anyscope catchment compare {}", maps.join(" ")))
        );
    }
}

fn main() {
    let only = std::env::args().nth(1).filter(|word| word != "--bench");
    if only.as_deref() != Some("files") {
        in_the_lab();
    }
    if only.as_deref() != Some("lab") {
        on_files();
    }
}
