//! `traffic` on files: what the tests of its commands share.

mod cases;
mod entrada;
mod extract;
mod findings;
mod live;
mod reports;

use serde_json::Value;

use crate::support::capture::*;
use crate::support::*;

fn report(scratch: &Scratch, arguments: &str) -> Value {
    scratch
        .run(&format!("traffic {arguments} --json"))
        .ok()
        .json()
}

/// Samples, median and queries.
fn overall(scratch: &Scratch, folder: &str) -> [f64; 3] {
    let overall = report(scratch, &format!("latency {folder}"))["overall"].take();
    ["samples", "median_ms", "queries"].map(|key| number(&overall[key]))
}

/// A connection every second, of 10, 20 and 30 ms in turn, and a query
/// over UDP with a good or a bad reply.
fn steady(seconds: u64) -> Packets {
    let second = |second: u64| {
        let time = START + second * SECOND;
        let client = if second % 3 == 2 {
            "2001:db8:1::7"
        } else {
            "198.19.1.7"
        };
        let exchange = [
            (time + 500_000, udp("198.19.2.9", 0)),
            (
                time + 500_100,
                udp("198.19.2.9", 0x8400 + 3 * (second % 2) as u16),
            ),
        ];
        connection(
            time,
            client,
            2000 + second as u16,
            10.0 * (1 + second % 3) as f64,
        )
        .into_iter()
        .chain(exchange)
    };
    (0..seconds).flat_map(second).collect()
}
