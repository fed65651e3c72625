//! `traffic extract` on ENTRADA's tables.

use super::*;

const HEADER: &str = "time,src,dst,prot,tcp_hs_rtt,server_location\n";

#[test]
fn both_versions_of_entrada_are_imported_once_by_node() {
    let scratch = Scratch::new();
    for file in ["entrada1.parquet", "entrada2.parquet"] {
        let extract = format!("extract $PROJECT/fixtures/formats/{file} -o {file}");
        report(&scratch, &extract);
        assert_eq!(
            each(&report(&scratch, &extract)["captures"], "node"),
            ["ams", "syd"]
        );
        assert_eq!(
            overall(&scratch, &format!("{file} --node syd")),
            [5.0, 280.0, 10.0]
        );
        assert_eq!(
            report(&scratch, &format!("latency {file}"))["series"][0]["time"],
            "2026-01-01T00:00:00Z"
        );
    }
    let in_microseconds = scratch
        .write(
            "probe.csv",
            "time,src,dst,tcp_hs_rtt\n1767225600000,198.19.1.1,192.0.2.53,25000\n",
        )
        .run("traffic extract probe.csv -o out");
    assert!(in_microseconds.code == 2 && in_microseconds.err.contains("expected milliseconds"));
}

#[test]
fn two_servers_of_a_site_both_count_and_neither_counts_twice() {
    let table = |host: u8, rows: u64| {
        let row = |row: u64| {
            format!(
                "{},198.18.{}.{host},192.0.2.53,17,,ams\n",
                1_767_225_600_000 + 3 * row,
                row % 200
            )
        };
        HEADER.to_owned() + &String::from_iter((0..rows).map(row))
    };
    let scratch = Scratch::with("one.csv", table(1, 3000));
    scratch
        .write("two.csv", table(2, 3000))
        .write("grown.csv", table(1, 4000));
    let mut stored = Vec::new();
    for files in ["one.csv two.csv", "two.csv", "grown.csv"] {
        report(&scratch, &format!("extract {files} -o out"));
        stored.push(number(&report(&scratch, "load out")["queries"]));
    }
    assert_eq!(stored, [6000.0, 6000.0, 7000.0]);
}

#[test]
fn only_a_tcp_query_has_a_handshake_and_its_thousands_may_have_a_comma() {
    let rows = [
        ("17", "0"),
        ("udp", "0"),
        ("6", "80.5"),
        ("6", "\"1,250\""),
        ("TCP", "\"1,300\""),
    ];
    let row = |((protocol, rtt), second): ((&str, &str), u8)| {
        format!("176722560{second}000,198.19.1.{second},192.0.2.53,{protocol},{rtt},ams\n")
    };
    let scratch = Scratch::with(
        "in.csv",
        HEADER.to_owned() + &String::from_iter(rows.into_iter().zip(1..).map(row)),
    );
    report(&scratch, "extract in.csv -o out");
    assert_eq!(overall(&scratch, "out"), [3.0, 1250.0, 5.0]);
}

#[test]
fn a_table_without_replies_or_with_half_a_last_cell_gets_a_warning() {
    let log_of = |text: &str| {
        let scratch = Scratch::with("in.csv", text);
        scratch.run("traffic extract in.csv -o out").ok().err
    };
    let row = |id| format!("176722560000{id},198.19.1.1,192.0.2.53,0,250\n");
    let whole = format!("time,src,dst,rcode,tcp_hs_rtt\n{}{}", row(1), row(2));
    assert_eq!([log_of(&whole), log_of(whole.trim_end())], ["", ""]);
    assert!(log_of(&whole[..whole.len() - 2]).contains(r#"in.csv:3: the file ends in "25""#));
    assert!(log_of(&whole.replace("rcode", "other")).contains("has no column rcode"));
}

#[test]
fn a_row_without_a_location_goes_to_the_unnamed_node() {
    let row = |location| format!("1767225600000,198.19.1.1,192.0.2.53,17,,{location}\n");
    let rows = ["ams", "NULL", ""].map(row).concat();
    let scratch = Scratch::with("in.csv", format!("{HEADER}{rows}"));
    report(&scratch, "extract in.csv -o out");
    assert_eq!(
        by_name(&report(&scratch, "load out")["nodes"], "queries"),
        [("ams", 1.0), ("unnamed", 2.0)].into()
    );
}
