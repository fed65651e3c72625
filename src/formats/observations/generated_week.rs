//! The hourly runs of `demo monitor`: a week of a service with seven nodes.
//!
//! - On Tuesday, gru stops answering for five hours. Then its route is withdrawn for a day.
//! - From Thursday, sin gets no zone updates for a day and a half.
//! - On Sunday evening, a server with lax's name and a false address draws some of its clients.

use std::net::IpAddr;
use std::ops::Range;

use super::generated::{Flow, Server};
use crate::model::Time;

/// Monday, 1 June 2026.
const START: u32 = 1_780_272_000;
const HOURS: u32 = 7 * 24;
const HOURS_BETWEEN_UPDATES: u32 = 6;

const OUTAGE: Range<u32> = 33..38;
const WITHDRAWAL: Range<u32> = 38..62;
const STALENESS: Range<u32> = 80..116;
const HIJACK: Range<u32> = 161..HOURS;

/// Each node's code, its vantage points, and their least RTT in milliseconds.
const NODES: [(&str, u32, f64); 7] = [
    ("ams", 6, 9.0),
    ("fra", 5, 11.0),
    ("iad", 4, 14.0),
    ("lax", 5, 17.0),
    ("gru", 3, 22.0),
    ("sin", 4, 31.0),
    ("syd", 3, 19.0),
];
const IAD: usize = 2;

fn flow(hour: u32, home: usize, number: u32) -> Flow {
    let (code, _, rtt_ms) = NODES[home];
    let is_withdrawn = code == "gru" && WITHDRAWAL.contains(&hour);
    let node = if is_withdrawn { IAD } else { home };
    let updated = if code == "sin" && STALENESS.contains(&hour) {
        STALENESS.start
    } else {
        hour
    };
    let name = format!("ns{}.{}.example.net", 1 + number % 2, NODES[node].0);
    let mut server = Server::honest(&name, 100 + updated / HOURS_BETWEEN_UPDATES);
    let mut router = [198, 18, node as u8, 1];
    if code == "lax" && number > 1 && HIJACK.contains(&hour) {
        server.www = "203.0.113.66";
        router = [203, 0, 113, 1];
    }
    let is_down = code == "gru" && OUTAGE.contains(&hour);
    Flow {
        vantage_point: format!("near-{code}-{}", number + 1),
        position: None,
        service: IpAddr::from([192, 0, 2, 53]),
        time: START + 3600 * hour,
        number: 0,
        servers: if is_down { Vec::new() } else { vec![server] },
        router: Some(router.into()),
        rtt_ms: rtt_ms + f64::from(3 * number) + if is_withdrawn { 110.0 } else { 0.0 },
    }
}

/// Each run's file name and records.
pub(crate) fn runs() -> impl Iterator<Item = (String, String)> {
    (0..HOURS).map(|hour| {
        let flows = (0..NODES.len())
            .flat_map(|node| (0..NODES[node].1).map(move |number| flow(hour, node, number)));
        let name = format!(
            "{}T{:02}.jsonl",
            Time(START + 3600 * hour).date(),
            hour % 24
        );
        (
            name,
            flows
                .map(|flow| format!("{}\n", flow.record(|| false)))
                .collect(),
        )
    })
}
