//! `sla` on a month of five-minute runs, beside DuckDB, which only counts the same JSON by address and minute.

#[allow(dead_code)]
#[path = "../tests/cli/support/scratch.rs"]
mod scratch;

use scratch::{Scratch, project};

const DAYS: u32 = 30;
const RUNS_A_DAY: u32 = 288;
const VANTAGE_POINTS: u32 = 24;
const ADDRESSES: u32 = 12;

/// 1 November 2026.
const START: u32 = 1_793_491_200;

const DUCKDB: &str = r#"import duckdb
duckdb.sql("""SELECT target, time // 60, count(*) FROM read_json('runs/*.jsonl', format = 'newline_delimited',
    columns = {target: 'VARCHAR', time: 'BIGINT'}) GROUP BY ALL""").fetchall()"#;

/// An authoritative answer with the SOA record of `example.`.
fn message(serial: u32) -> String {
    let name = b"\x07example\0";
    let mut message = vec![0, 0, 0x84, 0, 0, 1, 0, 1, 0, 0, 0, 0];
    message.extend(name.iter().chain(&[0, 6, 0, 1]));
    message.extend([0xc0, 12, 0, 6, 0, 1, 0, 0, 1, 44, 0, 24, 0xc0, 12, 0xc0, 12]);
    message.extend(
        [serial, 7200, 900, 604_800, 300]
            .iter()
            .flat_map(|field| field.to_be_bytes()),
    );
    data_encoding::BASE64.encode(&message)
}

fn main() {
    let scratch = Scratch::with("count.py", DUCKDB);
    scratch.shell("mkdir runs").ok();
    let per_run = VANTAGE_POINTS * ADDRESSES;
    for day in 0..DAYS {
        let record = |test: u32| {
            let (run, point, address) = (
                day * RUNS_A_DAY + test / per_run,
                test % VANTAGE_POINTS,
                test / VANTAGE_POINTS % ADDRESSES,
            );
            let transport = if (run + point) % 10 == 0 {
                "tcp"
            } else {
                "udp"
            };
            let (time, rtt_ms, message) =
                (START + 300 * run + point, 5 + test % 97, message(run / 12));
            format!(
                r#"{{"anyscope":"observation","version":1,"vantage_point":"v{point}","target":"192.0.2.{address}","port":53,"zone":"example.","flow":0,"source_port":5000,"time":{time},"queries":[{{"phase":"before","question":"example. IN SOA","transport":"{transport}","edns":false,"attempts":1,"rtt_ms":{rtt_ms},"message":"{message}"}}]}}"#
            )
        };
        scratch.write_lines(
            &format!("runs/{day:02}.jsonl"),
            (0..RUNS_A_DAY * per_run).map(record),
        );
    }
    println!(
        "{} tests\n\n| command | seconds | MB |\n|---|--:|--:|",
        DAYS * RUNS_A_DAY * per_run
    );
    let duckdb = format!("{} count.py", project("target/python/bin/python"));
    for (name, command) in [
        ("DuckDB", duckdb.as_str()),
        ("`sla`", "anyscope sla runs --json"),
        (
            "`sla --standard rssac047`",
            "anyscope sla runs --standard rssac047 --json",
        ),
    ] {
        let each = (0..3).map(|_| scratch.measure(command));
        println!(
            "| {name} | {} |",
            each.min_by(|a, b| a.seconds.total_cmp(&b.seconds)).unwrap()
        );
    }
}
