//! `sla`. The standards' arithmetic has its tests in `src/sla/`.

use serde_json::{Value, json};

use crate::support::*;

/// Ten minutes of one vantage point's tests of two addresses. `cells` gives the identifier and the RTT.
fn table(cells: impl Fn(usize, usize) -> &'static str) -> Scratch {
    let row = |test: usize| {
        let (minute, server) = (test / 2, test % 2);
        format!(
            "v,192.0.2.{server},2026-11-30 23:5{minute},{}\n",
            cells(minute, server)
        )
    };
    let scratch = Scratch::with(
        "t.csv",
        format!(
            "vantage_point,target,time,identifier,rtt_ms\n{}",
            String::from_iter((0..20).map(row))
        ),
    );
    scratch.write("targets.csv", "address,name,zone,provider\n192.0.2.0,a.example,example,Alpha\n192.0.2.1,b.example,example,Beta\n");
    scratch
}

#[test]
fn an_outage_is_a_miss_of_its_provider_and_the_zone_and_names_the_node() {
    let scratch = table(|minute, server| {
        if server == 1 && minute > 6 {
            "timeout,"
        } else {
            "b1-lax,20"
        }
    });
    let outcome = scratch.run("sla t.csv --targets targets.csv --json");
    let report = outcome.json();
    let verdicts =
        |key: &str| Vec::from_iter(list(&report[key]).iter().map(|one| one["met"].clone()));
    // Nobody tried TCP, so the provider without a fault has not passed.
    assert_eq!(
        (outcome.code, verdicts("providers"), verdicts("zones")),
        (1, vec![Value::Null, json!(false)], vec![json!(false)])
    );
    assert_eq!(
        report["incidents"][0]["nodes"],
        json!([{"node": "lax", "queries": 3}])
    );
    let page = scratch
        .run("sla t.csv --targets targets.csv")
        .out
        .replace('\n', " ");
    for words in [
        "was missed by 1 of 2 addresses and the zone example.",
        "Addresses of Beta",
        "had no query over TCP",
        "at most 0.1 min (prorated)",
    ] {
        assert!(page.contains(words), "{words}: {page}");
    }
    let rows = scratch
        .run("sla t.csv --targets targets.csv --format csv")
        .out;
    assert!(
        rows.contains(",Beta,192.0.2.1,b.example,downtime_minutes,,,3,0.1,10,false"),
        "{rows}"
    );
}

#[test]
fn a_month_has_its_unmeasured_minutes_and_no_pass() {
    let scratch = table(|_, _| "b1-lax,20");
    let report = scratch.run("sla t.csv --month 2026-11 --json").ok().json();
    assert_eq!(
        (number(&report["unmeasured_minutes"]), &report["met"]),
        (43_190.0, &Value::Null)
    );
    assert_eq!(report["addresses"][0]["figures"][0]["limit"], 432.0);
    let page = scratch.run("sla t.csv --month 2026-11").out;
    assert!(
        page.contains("at most 432 min") && !page.contains("prorated"),
        "{page}"
    );
}

#[test]
fn own_limits_replace_the_standards() {
    let scratch = table(|_, _| "b1-lax,200");
    scratch.run("sla t.csv").ok();
    let outcome = scratch.run("sla t.csv --limits $PROJECT/fixtures/formats/limits.toml");
    assert!(
        outcome.code == 1 && outcome.out.contains("UDP within 100 ms"),
        "{}",
        outcome.out
    );
}

#[test]
fn a_period_or_an_input_without_tests_is_an_error() {
    let scratch = table(|_, _| "b1-lax,20");
    scratch.write(
        "untimed.csv",
        "vantage_point,target,identifier\nv,192.0.2.1,a\n",
    );
    for (arguments, cause) in [
        (
            "t.csv --month 2026-10",
            "the tests are from 2026-11-30 23:50 to 2026-11-30 23:59",
        ),
        ("t.csv --month 2026-13", "expected a month"),
        ("t.csv --start 2027-01-01T00:00", "stops before it starts"),
        ("t.csv --start 2020-01-01T00:00", "longer than 400 days"),
        ("untimed.csv", "holds no test"),
    ] {
        let outcome = scratch.run(&format!("sla {arguments}"));
        assert!(
            outcome.code == 2 && outcome.err.contains(cause),
            "{arguments}: {}",
            outcome.err
        );
    }
}

#[test]
fn overlapping_files_count_each_test_once() {
    let scratch = table(|_, _| "b1-lax,20");
    scratch.write("again.csv", scratch.read("t.csv"));
    let report = scratch.run("sla t.csv again.csv --json").ok().json();
    assert_eq!(
        (
            &report["addresses"][0]["udp"]["queries"],
            &report["no_tests"]["repeats"]
        ),
        (&json!(10), &json!(20))
    );
}

#[test]
fn a_server_that_refuses_the_zone_or_answers_only_over_tcp_is_down_and_one_that_refuses_its_name_is_not()
 {
    let query = |question: &str, transport: &str, rcode: Option<u8>| {
        let mut query = json!({"phase": "before", "question": question, "transport": transport, "edns": false, "attempts": 1});
        match rcode {
            // A header alone, as a terse server sends it.
            Some(rcode) => {
                (query["message"], query["rtt_ms"]) = (
                    json!(
                        data_encoding::BASE64.encode(&[0, 0, 0x84, rcode, 0, 0, 0, 0, 0, 0, 0, 0])
                    ),
                    json!(9),
                )
            }
            None => query["failure"] = json!("timeout"),
        }
        query
    };
    let (soa, name) = ("example. IN SOA", "hostname.bind. CH TXT");
    for (queries, downtime) in [
        (vec![query(soa, "udp", Some(5))], 1.0),
        (
            vec![query(soa, "udp", None), query(soa, "tcp", Some(0))],
            1.0,
        ),
        (vec![query(soa, "udp", Some(0))], 0.0),
        (vec![query(name, "udp", Some(5))], 0.0),
    ] {
        let record = json!({
            "anyscope": "observation", "version": 1, "vantage_point": "v", "target": "192.0.2.1", "port": 53, "zone": "example.",
            "flow": 0, "source_port": 5000, "time": 1_793_491_200, "queries": queries,
        });
        let outcome = Scratch::with("r.jsonl", record.to_string()).run("sla r.jsonl --json");
        let found = number(&outcome.json()["addresses"][0]["downtime_minutes"]);
        assert_eq!(found, downtime, "{record}: {}", outcome.err);
    }
}
