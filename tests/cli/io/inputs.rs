//! Files as people save them, and bad ones.

use crate::support::*;

const TABLE: &str = "vantage_point,target,identifier\n1,192.0.2.53,odin\n2,192.0.2.53,zeus\n";

fn ping(probe: u32) -> String {
    format!(r#"{{"type":"ping","prb_id":{probe},"dst_addr":"192.0.2.53","min":5.0}}"#)
}

#[test]
fn compression_is_found_from_the_content_and_may_have_several_parts() {
    let scratch = Scratch::with("t.csv", TABLE);
    for packer in ["gzip", "bzip2", "xz", "zstd"] {
        let script = format!(
            "(head -2 t.csv | {packer}; tail -1 t.csv | {packer}) | anyscope nodes - --json"
        );
        assert_eq!(
            groups(&scratch.shell(&script).ok().json()["services"][0]),
            ["odin", "zeus"],
            "{packer}"
        );
    }
}

#[test]
fn formats_mix_in_a_folder_and_other_files_there_are_passed_over() {
    let trace = r#"{"type":"cycle-start"}
        {"type":"trace","src":"203.0.113.1","dst":"192.0.2.53","stop_reason":"COMPLETED","hops":[{"addr":"198.18.1.1","probe_ttl":1},{"addr":"192.0.2.53","probe_ttl":2}]}"#;
    let scratch = Scratch::with("in/a.csv", TABLE);
    scratch.write(
        "in/b.json",
        format!(r#"{{"7": [{}], "8": [{}]}}"#, ping(7), ping(8)),
    );
    let outcome = scratch
        .write("in/c", trace)
        .write("in/README", "Notes")
        .run("nodes in --method ace --json")
        .ok();
    let service = &outcome.json()["services"][0];
    assert_eq!(
        (
            number(&service["observations"]["total"]),
            number(&service["node_count"])
        ),
        (5.0, 3.0)
    );
    assert!(
        outcome.err.contains("in/README: looks like text"),
        "{}",
        outcome.err
    );
}

#[test]
fn json_from_powershell_opens() {
    let text = format!(
        "\u{feff}{{\r\n \"value\": [\r\n{},\r\n{}],\r\n \"Count\": 2}}",
        ping(1),
        ping(2)
    );
    let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(
        Scratch::with("t.json", utf16).nodes("t.json")["observations"]["pings"],
        2
    );
}

#[test]
fn a_damaged_record_is_skipped_counted_and_reported_with_its_line() {
    let scratch = Scratch::with(
        "t.jsonl",
        format!(
            "{}\n{{\"prb_id\": oops}}\n{}\n{}",
            ping(1),
            ping(2),
            &ping(3)[..30]
        ),
    );
    let outcome = scratch
        .write("t.csv", format!("{TABLE}3,192.0.2.999,x\n"))
        .run("nodes t.jsonl t.csv --json")
        .ok();
    for message in [
        "t.jsonl:2: damaged JSON",
        "t.jsonl:4: the file is cut off",
        "t.csv:4: target \"192.0.2.999\" is not an IP address",
    ] {
        assert!(outcome.err.contains(message), "{}", outcome.err);
    }
    assert_eq!(outcome.json()["damaged_records"], 3);
    assert_eq!(outcome.json()["services"][0]["observations"]["total"], 4);
}

#[test]
fn a_cut_off_download_keeps_what_came_before() {
    let scratch = Scratch::with(
        "t.json",
        format!("[{}]", (0..5000).map(ping).collect::<Vec<_>>().join(",")),
    );
    let outcome = scratch
        .shell("gzip t.json; head -c 9000 t.json.gz > cut; anyscope nodes cut --json")
        .ok();
    assert!(
        outcome.err.contains("cut:1: the file is cut off"),
        "{}",
        outcome.err
    );
    assert!((1000.0..5000.0).contains(&number(
        &outcome.json()["services"][0]["observations"]["total"]
    )));
}

#[test]
fn a_file_with_nothing_usable_says_what_it_looks_like() {
    for (content, message) in [
        (&b""[..], "an empty file"),
        (b"\xd4\xc3\xb2\xa1\x02\x00", "a packet capture"),
        (b"<html>502</html>", "HTML"),
        (b"[]", "expected anyscope records"),
        (b"name,age\nx,1", "begins \"name,age\""),
        (
            br#"{"error":{"status":404,"detail":"Not found."}}"#,
            "an error from the Atlas API: \"Not found.\"",
        ),
        (
            br#"{"anyscope":"observation","version":9}"#,
            "needs a newer anyscope",
        ),
    ] {
        let outcome = Scratch::with("input", content).run("nodes input");
        assert!(
            outcome.code == 2 && outcome.err.contains(message) && outcome.err.contains("input"),
            "{}",
            outcome.err
        );
    }
}

#[test]
fn a_bad_list_is_an_error_and_leaves_the_old_report() {
    let scratch = Scratch::with("t.csv", TABLE);
    scratch
        .write("truth.csv", "node,latitude,longitude\na,1,2\nb,95.2,3")
        .write("out.json", "old");
    let outcome = scratch.run("nodes t.csv --truth truth.csv -o out.json");
    assert_eq!(
        outcome.err,
        "error: truth.csv:3: latitude \"95.2\" is outside -90..90\n"
    );
    assert_eq!(
        (outcome.code, scratch.read("out.json").as_str()),
        (2, "old")
    );
}

#[test]
fn a_mistake_in_a_lab_scenario_is_named_with_its_line() {
    let outcome = Scratch::with("lab.toml", "# A lab.\nservices = 7\n").run("lab lab.toml -o .");
    assert_eq!(outcome.code, 2);
    assert!(
        outcome.err.contains("lab.toml:2: invalid type"),
        "{}",
        outcome.err
    );
}

#[test]
fn positions_come_from_a_table_or_from_atlas() {
    let scratch = Scratch::with("t.json", ping(7));
    for positions in [
        "Vantage Point;Longitude;Latitude\n7,0;151,21;-33,87",
        r#"{"count":1,"results":[{"id":7,"geometry":{"type":"Point","coordinates":[151.21,-33.87]}},{"id":8,"geometry":null}]}"#,
        r#"{"meta":{},"objects":[{"id":7,"latitude":-33.87,"longitude":151.21}]}"#,
    ] {
        assert_eq!(
            scratch
                .write("where", positions)
                .nodes("t.json --vantage where")["nodes"][0]["name"],
            "near Sydney, AU"
        );
    }
}

#[test]
fn an_endless_record_is_refused_within_a_memory_cap() {
    let script = r#"ulimit -v 1000000; (printf '{"a":"'; head -c 400M /dev/zero | tr '\0' x) | anyscope nodes - || echo "exit ${PIPESTATUS[1]}""#;
    let outcome = Scratch::new().shell(script);
    assert!(
        outcome.err.contains("larger than the limit") && outcome.out == "exit 2\n",
        "{}",
        outcome.err
    );
}

#[test]
fn a_full_disk_is_an_error_and_a_closed_pipe_is_not() {
    let scratch = Scratch::new();
    simulation::write(&scratch, 100, 2000, false, 1);
    assert!(
        scratch
            .run("nodes observations.csv > /dev/full")
            .err
            .contains("cannot write standard output")
    );
    assert_eq!(
        scratch
            .shell("anyscope nodes observations.csv --json | head -1")
            .ok()
            .err,
        ""
    );
}
