//! `efficiency report` on up to a million clients and 20 nodes. The peer is awk, which only finds each client's least time.

#[allow(dead_code)]
#[path = "../tests/cli/support/scratch.rs"]
mod scratch;

use std::net::Ipv4Addr;

use scratch::Scratch;

const NODES: u32 = 20;

fn main() {
    let scratch = Scratch::new();
    println!("| clients | command | seconds | MB |\n|--:|---|--:|--:|");
    for clients in [100_000, 1_000_000] {
        // Clients and nodes stand on a ring, and one client in five goes to the wrong node. As when each node's
        // pings are joined, the rows come node by node, and the clients in one shuffled order.
        let row = |(node, index): (u32, u32)| {
            let client = (u64::from(index) * 2_654_435_761 % u64::from(clients)) as u32;
            let time = |node: u32| 2.0 + 0.3 * f64::from((client % 1000).abs_diff(50 * node));
            let (name, used) = (
                Ipv4Addr::from_bits(10 << 24 | client),
                if client.is_multiple_of(5) {
                    client / 7
                } else {
                    client % 1000 / 50
                } % NODES,
            );
            match node {
                NODES => format!(
                    "{name},service,{:.2},{},n{used}",
                    time(used),
                    1 + client % 97
                ),
                _ => format!("{name},n{node},{:.2},{},", time(node), 1 + client % 97),
            }
        };
        let rows = (0..=NODES)
            .flat_map(|node| (0..clients).map(move |index| (node, index)))
            .map(row);
        scratch.write_lines(
            "times.csv",
            ["client,node,rtt_ms,queries,answered_by".to_owned()]
                .into_iter()
                .chain(rows),
        );
        let awk = "awk -F, '!($1 in least) || $3 < least[$1] { least[$1] = $3 }' times.csv";
        for (name, command) in [
            ("awk", awk),
            (
                "`efficiency report`",
                "anyscope efficiency report times.csv",
            ),
            (
                "the same, `--json`",
                "anyscope efficiency report times.csv --json",
            ),
        ] {
            println!("| {clients} | {name} | {} |", scratch.measure(command));
        }
    }
}
