//! `globalping`, against a stand-in that runs dig and traceroute in the lab.

use crate::support::*;

const PRELUDE: &str = r#"
    . $PROJECT/fixtures/lab/catchment/bgp.sh
    ip link set lo up; touch faults; echo 250 0 > limits
    python3 $PROJECT/fixtures/lab/globalping/stand_in.py 2> stand-in.log &
    until_true curl -so /dev/null 127.0.0.1:8000/v1/limits
    measure() { anyscope globalping 192.0.2.53 --zone example --probes 4 --api http://127.0.0.1:8000 "$@"; }
"#;

fn lab(script: &str) -> Scratch {
    let scratch = Scratch::new();
    scratch.lab("globalping/globalping", &format!("{PRELUDE}{script}"));
    scratch
}

#[test]
fn queries_and_traces_on_the_same_probes_count_the_nodes_despite_errors() {
    let scratch = lab("printf '%s\\n' 'POST 500' 'GET 429' 'GET 500' > faults; measure 2001:db8:5353::53 > out; cp limits left
        echo basel > offline; measure -o without");
    assert_eq!(
        (scratch.read("left").trim(), scratch.read("faults").trim()),
        ("234 0", "")
    );
    for service in ["192.0.2.53", "2001:db8:5353::53"] {
        let nodes = scratch.nodes(&format!("out --service {service}"));
        assert_eq!(groups(&nodes), ["ns1.ams.example", "ns1.fra.example"]);
        assert!(
            list(&nodes["nodes"])
                .iter()
                .all(|node| list(&node["routers"]).len() == 1
                    && list(&node["vantage_points"]).len() == 2)
        );
    }
    let report = scratch
        .run("audit without --baseline out --json")
        .ok()
        .json();
    assert!(
        list(&report["checks"])
            .iter()
            .any(|check| check["check"] == "content" && check["result"] == "pass")
    );
}

#[test]
fn a_check_name_costs_a_test_and_is_compared_between_nodes() {
    let scratch = lab(
        "measure --check example/MX --transport tcp > out; cp limits left
        measure --check example/CAA 2> refused || true",
    );
    assert_eq!(scratch.read("left").trim(), "238 0");
    assert!(
        scratch
            .read("refused")
            .contains("cannot check example./CAA")
    );
    assert_eq!(
        scratch.records("out")[1]["measurementOptions"]["protocol"],
        "TCP"
    );
    let report = scratch.run("audit out --json").ok().json();
    let of_answers = list(&report["checks"])
        .iter()
        .filter(|check| check["check"] == "answers");
    assert_eq!(
        of_answers.map(|check| &check["result"]).collect::<Vec<_>>(),
        ["pass"; 2]
    );
}

#[test]
fn credits_are_spent_only_where_that_is_allowed_and_the_token_never_shows() {
    let scratch = lab("export GLOBALPING_TOKEN=secret-token; echo 5 100 > limits
        measure --dry-run > dry; measure 2> refused || true; cp requests before; measure --max-credits 3 > out; cp limits left
        echo 250 0 > limits; echo POST 400 > faults; measure 2> fault || true; GLOBALPING_TOKEN=wrong measure 2> wrong || true");
    assert!(scratch.read("dry").starts_with("8 tests"));
    assert!(
        scratch.read("refused").contains("ask for 2 probes")
            && !scratch.read("before").contains("POST")
    );
    assert_eq!(scratch.read("left"), "0 97");
    assert!(
        scratch
            .read("fault")
            .contains("400 Bad Request: A fault for Bearer [token]")
    );
    assert!(scratch.read("wrong").contains("the token is not valid"));
    assert!(!scratch.read("requests").contains("/m0 token"));
}

#[test]
fn a_monitor_keeps_its_probes_and_sees_a_node_fail() {
    let scratch = lab(
        r#"printf '%s\n' 'version = 1' 'state = "state"' '[[watch]]' 'name = "world"' 'source = "globalping"' \
            'targets = "192.0.2.53"' 'zone = "example"' 'probes = 4' 'every = "1h"' 'api = "http://127.0.0.1:8000"' > monitor.toml
        anyscope monitor monitor.toml --once; sed -i s/m1/expired/ state/records/world/globalping.json; anyscope monitor monitor.toml --once
        kill $(cat servers/ams-s1/pid); sleep 1; anyscope monitor monitor.toml --once --json > report || true
        zstdcat state/records/world/000003.zst > third"#,
    );
    let report: serde_json::Value = serde_json::from_str(&scratch.read("report")).unwrap();
    assert_eq!(each(&report["new"], "kind"), ["outage"]);
    assert_eq!(scratch.records("third")[0]["locations"], "m3");
}

#[test]
fn a_failed_traceroute_is_no_query() {
    let measurement = r#"{"id": "m1", "type": "traceroute", "target": "192.0.2.53", "status": "finished", "results": [
        {"probe": {"city": "Oslo", "country": "NO", "asn": 64500}, "result": {"status": "failed", "rawOutput": "Timed out"}},
        {"probe": {"city": "Rome", "country": "IT", "asn": 64501}, "result": {"status": "finished", "resolvedAddress": "192.0.2.53",
            "hops": [{"resolvedAddress": "192.0.2.53", "timings": [{"rtt": 5}]}]}}]}"#;
    let scratch = Scratch::with("trace.json", measurement);
    scratch.write(
        "seen.csv",
        "vantage_point,target,identifier,rtt_ms\n1,192.0.2.53,odin,5\n",
    );
    let run = scratch.run("audit trace.json seen.csv --json").ok();
    assert!(
        run.err
            .contains("from Oslo NO AS64500 has the status failed"),
        "{}",
        run.err
    );
    assert_eq!(
        run.json()["services"][0]["udp"]["attempts"],
        1,
        "{}",
        run.err
    );
}

#[test]
#[ignore = "needs ../shared/data"]
fn the_specifications_examples_are_read() {
    let nodes =
        |file: &str| Scratch::new().nodes(&sets::data(&format!("globalping/api-{file}.json")));
    assert_eq!(groups(&nodes("dns")), ["gpdns-syd"]);
    assert_eq!(
        texts(&nodes("traceroute")["nodes"][0]["routers"]),
        ["172.68.208.3"]
    );
    assert_eq!(texts(&nodes("mtr")["nodes"][0]["routers"]), ["149.6.2.38"]);
}
