//! `audit --routes` beside bgpdump, on a generated MRT table of 400 MB.

#[allow(dead_code)]
#[path = "../tests/cli"]
mod tests {
    pub mod support;
}

use std::io::{BufWriter, Write};
use std::net::Ipv4Addr;

use tests::support::Scratch;
use tests::support::routes::{peer_table, prefix};

const PEERS: usize = 11;
const PREFIXES: u32 = 1_000_000;

fn main() {
    let scratch = Scratch::new();
    let mut table = BufWriter::new(std::fs::File::create(scratch.path("table")).unwrap());
    table.write_all(&peer_table(PEERS as u16)).unwrap();
    let first = Ipv4Addr::new(192, 0, 0, 0).to_bits();
    for block in 0..PREFIXES {
        let record = prefix(
            Ipv4Addr::from_bits(first + 256 * block),
            24,
            &[64_500 + block % 10; PEERS],
        );
        table.write_all(&record).unwrap();
    }
    table.flush().unwrap();
    let megabytes = scratch.path("table").metadata().unwrap().len() / 1_000_000;
    println!("| command, on {megabytes} MB | seconds | MB |\n|---|--:|--:|");
    println!(
        "| `bgpdump -m` | {} |",
        scratch.measure("bgpdump -m -O /dev/null table")
    );
    let audit = "anyscope audit $PROJECT/fixtures/cases/audit/clean.jsonl --routes table";
    println!("| `audit --routes` | {} |", scratch.measure(audit));
    assert!(scratch.read("out").contains("192.0.2.0/24"));
}
