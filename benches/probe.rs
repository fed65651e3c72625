//! `probe` beside scamper: 9,000 lab addresses 15 hops away, a tenth of them behind a silent hop.
//! Then ten times as many, at ten times the rate. Then 9,000 addresses 9 hops away, 300 behind each
//! last router, with Linux's default ICMP limits at every hop.

#[allow(dead_code)]
#[path = "../tests/cli/support/scratch.rs"]
mod scratch;

use scratch::{Scratch, list};

const TARGETS: usize = 9000;

/// Both send 1,000 packets a second and wait 2 s for a reply. scamper keeps its two tries per hop.
const SCRIPT: &str = "mount -t tmpfs tmpfs /var
    sent() { on prober awk '/link/ { print $11 }' /proc/net/dev; }
    measure() { before=$(sent); on prober $2 /usr/bin/time -f '%e %M' -o $1.time \"${@:3}\"; echo $(($(sent) - before)) > $1.packets; }
    measure anyscope env anyscope probe --targets targets --flows 1 --rate 1000 --timeout 2s -o anyscope.jsonl
    measure scamper fakeroot scamper -O json -p 1000 -w 0 -c 'trace -P udp-paris -w 2' -f targets -o scamper.jsonl";

const TENFOLD: &str = "
    measure tenfold env anyscope probe --targets more --flows 1 --rate 10000 --timeout 2s -o tenfold.jsonl";

fn main() {
    let address = |index: usize| {
        let silent = if index.is_multiple_of(10) { 128 } else { 0 };
        format!("198.19.{}.{}\n", silent + index / 250, 1 + index % 250)
    };
    let scratch = Scratch::with("targets", (0..TARGETS).map(address).collect::<String>());
    let more = (0..9 * TARGETS).map(|index| {
        format!(
            "240.{}.{}.{}\n",
            index / 62_500,
            index / 250 % 250,
            1 + index % 250
        )
    });
    scratch.write("more", scratch.read("targets") + &String::from_iter(more));
    scratch.lab("probe/many", &format!("{SCRIPT}{TENFOLD}"));
    println!("Without ICMP limits");
    print_table(&scratch, &["anyscope", "scamper", "tenfold"]);

    // Each node has a /21, of which six blocks hold 50 addresses each.
    let limited = |index: usize| {
        let block = 8 * (index / 300) + index % 300 / 50;
        format!("198.19.{block}.{}\n", 1 + index % 50)
    };
    scratch.write("targets", String::from_iter((0..TARGETS).map(limited)));
    scratch.lab("probe/limited", SCRIPT);
    println!("\nWith default ICMP limits");
    print_table(&scratch, &["anyscope", "scamper"]);
}

fn print_table(scratch: &Scratch, tools: &[&str]) {
    println!(
        "| tool | seconds | peak MB | packets | routers found | silent routers | identifiers |"
    );
    println!("|---|--:|--:|--:|--:|--:|--:|");
    for &tool in tools {
        let usage = scratch.read(&format!("{tool}.time"));
        let (seconds, kilobytes) = usage.trim().split_once(' ').unwrap();
        let report = scratch
            .run(&format!("nodes {tool}.jsonl --method ace --json"))
            .ok()
            .json();
        let sum = |part: &str, key: &str| -> u64 {
            list(&report["services"])
                .iter()
                .filter_map(|service| service["observations"][part][key].as_u64())
                .sum()
        };
        println!(
            "| {tool} | {seconds} | {} | {} | {} | {} | {} |",
            // scamper splits into two processes, and `time` sees only one of them.
            if tool != "scamper" {
                format!("{:.0}", kilobytes.parse::<f64>().unwrap() / 1000.0)
            } else {
                "-".to_owned()
            },
            scratch.read(&format!("{tool}.packets")).trim(),
            sum("traces", "router"),
            sum("traces", "silent_router"),
            sum("dns", "identifier"),
        );
    }
}
