//! Inputs that are made to hurt, a full disk, and a name server that answers with garbage.

use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use crate::support::*;

#[test]
fn endless_deep_and_highly_compressed_inputs_are_refused_within_a_memory_cap() {
    let scratch = Scratch::new();
    let make = r#"cp -r $PROJECT/fixtures/formats/. .; head -c 64M /dev/zero | tr '\0' x | zstd -q > x.zst
        bomb() { (printf "$2" | zstd -q; for _ in $(seq 100); do cat x.zst; done) > $1; }
        bomb line '198.19.0.1\n'; bomb load 'block,queries\n'; bomb times 'client,node,rtt_ms\n'; bomb record '{"rtts_ms":"'
        bomb replies '{"anyscope":"catchment","version":1,"node":"a","started_us":0,"until_us":0,"ended":true}\n'
        bomb packet '\xd4\xc3\xb2\xa1\x02\0\x04\0\0\0\0\0\0\0\0\0\0\0\0\0\x01\0\0\0'
        python3 -c 'print("{\"rtts_ms\":" + "{\"a\":" * 10**6)' > deep.json; python3 -c 'print("start-period: queries-received\nb:\n" + "- " * 10**6)' > deep.yaml
        gzip < map.csv | gzip | gzip | gzip > layers"#;
    scratch.shell(make).ok();
    for (command, cause) in [
        (
            "catchment ping --source 127.0.0.1 --round 1 --dry-run --hitlist line",
            "longer than the limit",
        ),
        ("catchment map replies", "longer than the limit"),
        (
            "catchment compare map.csv map.csv --asn line",
            "longer than the limit",
        ),
        ("catchment compare map.csv layers", "compressed more than"),
        (
            "catchment predict map.csv --load load",
            "longer than the limit",
        ),
        ("efficiency report times", "longer than the limit"),
        ("efficiency report record", "larger than the limit"),
        ("efficiency report deep.json", "nested more than"),
        ("traffic extract packet -o out", "longer than the limit"),
        ("traffic share line", "larger than the limit"),
        ("traffic share deep.yaml", "nested more than"),
    ] {
        let outcome = scratch.shell(&format!("ulimit -v 1500000; anyscope {command}"));
        assert!(
            outcome.code == 2 && outcome.err.contains(cause),
            "{command}: {}",
            outcome.err
        );
    }
}

#[test]
fn a_damaged_parquet_file_is_an_error_that_names_it() {
    let scratch = Scratch::new();
    let name = scratch
        .shell("cp -r $PROJECT/fixtures/formats/traffic .; ls traffic/counts/*/*/*")
        .ok()
        .out;
    let (good, mut random) = (
        std::fs::read(scratch.path(name.trim())).unwrap(),
        ChaCha8Rng::seed_from_u64(1),
    );
    let mut refused = 0;
    for _ in 0..300 {
        let mut bytes = good.clone();
        bytes[random.random_range(0..good.len())] = random.random();
        let outcome = scratch
            .write(name.trim(), bytes)
            .run("traffic load traffic");
        assert!(
            outcome.code == 0 || outcome.code == 2 && outcome.err.contains(".parquet: "),
            "{}",
            outcome.err
        );
        refused += outcome.code / 2;
    }
    assert!(refused > 50, "{refused}");
}

#[test]
fn a_full_disk_leaves_what_was_there() {
    let scratch = Scratch::new();
    let script = "anyscope demo traffic -o d > /dev/null; mkdir disk; mount -t tmpfs -o size=64k tmpfs disk
        anyscope traffic extract $PROJECT/fixtures/formats/capture.pcap -o disk/t > /dev/null; echo good > disk/load.csv
        cat /dev/zero > disk/filler 2> /dev/null || true
        anyscope traffic extract d/ams.pcap -o disk/t || echo $? >> codes
        anyscope traffic load d/traffic -o disk/load.csv || echo $? >> codes
        cp disk/load.csv kept; find disk -name '.anyscope*' > litter; anyscope traffic load disk/t --json > after";
    let errors = scratch.lab("empty", script).err;
    assert_eq!(
        errors.matches("No space left on device").count(),
        2,
        "{errors}"
    );
    assert_eq!(
        ["codes", "kept", "litter"].map(|name| scratch.read(name)),
        ["2\n2\n", "good\n", ""]
    );
    assert!(scratch.read("after").contains(r#""queries": 8,"#));
}

#[test]
fn a_server_that_answers_with_garbage_gives_records_that_every_report_reads() {
    let scratch = Scratch::new();
    let script = "on closed-s1 python3 $PROJECT/fixtures/lab/probe/garbage.py 192.0.2.99 ready > served &
        timeout 20 sh -c 'until [ -e ready ]; do sleep 0.1; done'
        on first anyscope probe 192.0.2.99 --zone example --flows 32 --target-rate 1000 --timeout 100ms -o probed
        on first anyscope efficiency probe 192.0.2.53 --unicast a=192.0.2.99 --count 2 --timeout 500ms -o timed";
    scratch.lab("probe/faults", script);
    assert!(scratch.read("served").contains("tcp"));
    assert_eq!(scratch.records("probed").len(), 32);
    for command in [
        "nodes probed",
        "audit probed",
        "survey probed",
        "efficiency report timed",
    ] {
        for format in ["table", "json", "csv", "html"] {
            let outcome = scratch.run(&format!("{command} --format {format}"));
            assert!(
                outcome.code < 2
                    && !outcome
                        .out
                        .contains(|c: char| c.is_ascii_control() && c != '\n'),
                "{command}: {}",
                outcome.err
            );
        }
    }
}
