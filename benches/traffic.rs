//! `traffic extract` beside tshark, on ten and a hundred times the packets, and under a SYN flood.

#[allow(dead_code)]
#[path = "../tests/cli"]
mod tests {
    pub mod support;
}

use std::fs::File;
use std::io::{BufWriter, Write};
use std::net::Ipv4Addr;

use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};
use tests::support::Scratch;
use tests::support::capture::{Packets, START, connection, pcap, sorted, tcp, udp};

/// Writes 10,000 events a second, a second at a time.
fn write(scratch: &Scratch, packets: usize, mut event: impl FnMut(u64) -> Packets) -> usize {
    let mut file = BufWriter::new(File::create(scratch.path("capture")).unwrap());
    file.write_all(&pcap(&[])).unwrap();
    let (mut written, mut times) = (0, (START..).step_by(100));
    while written < packets {
        let second = sorted(times.by_ref().take(10_000).flat_map(&mut event).collect());
        written += second.len();
        file.write_all(&pcap(&second)[pcap(&[]).len()..]).unwrap();
    }
    written
}

fn main() {
    let (scratch, mut random) = (Scratch::new(), ChaCha8Rng::seed_from_u64(1));
    println!("| command | packets | seconds | MB | packets a second |\n|---|--:|--:|--:|--:|");
    let run = |name: &str, packets: usize, command: &str| {
        let usage = scratch.measure(command);
        println!(
            "| {name} | {packets} | {usage} | {:.0} |",
            packets as f64 / usage.seconds
        );
    };
    let extract = "anyscope traffic extract capture -o";
    for size in [1_000_000, 10_000_000] {
        // A million clients, of whom a thousand send half of the queries. One query in twenty comes over TCP.
        let packets = write(&scratch, size, |time| {
            let number = 1e6f64.powf(random.random()) as u32;
            let client = if number % 4 == 3 {
                format!("2001:db8:{:x}::{:x}", number >> 8, number & 255)
            } else {
                Ipv4Addr::from_bits(10 << 24 | number).to_string()
            };
            match random.random_bool(0.05) {
                true => connection(
                    time,
                    &client,
                    random.random_range(1024..60_000),
                    random.random_range(5.0..200.0),
                ),
                false => vec![(time, udp(&client, 0)), (time + 50, udp(&client, 0x8400))],
            }
        });
        if size == 1_000_000 {
            run(
                "tshark",
                packets,
                "tshark -n -r capture -T fields -e frame.time_epoch -e ip.src -e ipv6.src -e tcp.analysis.ack_rtt -e dns.flags.rcode",
            );
        }
        run("`traffic extract`", packets, &format!("{extract} {size}"));
        run(
            "`traffic latency`",
            packets,
            &format!("anyscope traffic latency {size}"),
        );
    }
    let syn = |time| {
        vec![(
            time,
            tcp(
                &Ipv4Addr::from_bits(10 << 24 | random.random_range(0..1 << 24)).to_string(),
                random.random_range(1024..60_000),
                true,
                [1, 0],
                0x02,
                &[],
            ),
        )]
    };
    run(
        "`traffic extract`, a SYN flood",
        write(&scratch, 10_000_000, syn),
        &format!("{extract} flood"),
    );
}
