//! `probe` on paths with rate limits, firewalls, balancers and injectors, over IPv4 and IPv6.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::support::*;

const SERVICES: [&str; 2] = ["192.0.2.53", "2001:db8:5353::53"];

/// Runs `prepare`, and then probes both services from one vantage point into the file `out`.
fn probe_from(point: &str, prepare: &str, flags: &str) -> Scratch {
    let scratch = Scratch::new();
    let services = SERVICES.join(" ");
    let probe = format!("anyscope probe {services} --zone example --timeout 400ms -o out {flags}");
    scratch.lab("probe/paths", &format!("{prepare}\non {point} {probe}"));
    scratch
}

fn drop_at_core(rule: &str) -> String {
    format!(
        "on core nft 'add table inet t; add chain inet t c {{ type filter hook forward priority 0; }}
            add rule inet t c {rule} counter drop'"
    )
}

fn query<'a>(record: &'a Value, question: &str) -> &'a Value {
    let mut queries = list(&record["queries"]).iter();
    let found = queries.find(|query| query["question"].as_str().unwrap().starts_with(question));
    found.unwrap_or_else(|| panic!("no query for {question} in {record}"))
}

#[track_caller]
fn assert_nodes(scratch: &Scratch, expected: &[&str]) {
    for service in SERVICES {
        let nodes = scratch.nodes(&format!("out --service {service}"));
        assert_eq!(groups(&nodes), expected, "{service}");
    }
}

#[test]
fn every_address_behind_a_rate_limited_router_gets_that_router() {
    // Two crowded blocks share their traces. Eight lone addresses in each family must each wait.
    let crowded = (1..=100).flat_map(|n| [format!("198.19.0.{n}"), format!("2001:db8:a000::{n}")]);
    let lone = (1..=8).flat_map(|n| [format!("198.19.{n}.1"), format!("2001:db8:a00{n}::1")]);
    let scratch = Scratch::with("targets", Vec::from_iter(crowded.chain(lone)).join("\n"));
    let probe = "on plain anyscope probe --targets targets --flows 2 --timeout 400ms -o out";
    scratch.lab("probe/paths", probe);
    let records = scratch.records("out");
    let count = |test: fn(&Value) -> bool| records.iter().filter(|one| test(&one["trace"])).count();
    assert_eq!(count(|trace| trace["outcome"] == "router"), 2 * 216);
    assert_eq!(count(|trace| trace["learned_from"].is_string()), 2 * 198);
    assert!(count(|trace| trace["rate_limited"] == true) > 0);
}

#[test]
fn a_refusal_of_edns_is_recorded_whole_and_asked_again_without() {
    for (point, name, rcode) in [
        ("drops-edns", "dogwood", Value::Null),
        ("badvers", "elm", 16.into()),
        ("notimp", "fir", 4.into()),
    ] {
        let scratch = probe_from(point, "", "--flows 1 --attempts 1");
        assert_nodes(&scratch, &[name]);
        for record in scratch.records("out") {
            assert_eq!(record["queries"][0]["rcode"], rcode, "{point}");
            assert_eq!(record["trace"]["outcome"], "router", "{point}");
        }
    }
}

#[test]
fn where_udp_is_blocked_tcp_is_used_unless_that_is_forbidden() {
    let block = drop_at_core("udp dport 53");
    assert_nodes(&probe_from("plain", &block, "--attempts 1"), &["alder"]);
    let only_udp = probe_from("plain", &block, "--attempts 1 --transport udp --trace none");
    assert_nodes(&only_udp, &[]);
}

#[test]
fn a_fixed_transport_of_tcp_sends_no_udp() {
    let scratch = probe_from("plain", "", "--transport tcp");
    assert_nodes(&scratch, &["alder"]);
    for record in scratch.records("out") {
        assert!(
            list(&record["queries"])
                .iter()
                .all(|query| query["transport"] == "tcp")
        );
    }
}

#[test]
fn a_dropped_chaos_query_is_not_an_answer_without_an_identifier() {
    let scratch = probe_from("drops-chaos", "", "--flows 1 --attempts 1");
    for service in SERVICES {
        let tally = scratch.nodes(&format!("out --service {service}"))["observations"].take();
        assert_eq!(tally["dns"]["no_identifier"], 0);
        assert_eq!(tally["dns"]["other_query"], 1);
    }
}

#[test]
fn the_fallbacks_at_most_double_the_queries_to_a_dead_address() {
    let block = drop_at_core("th dport 53");
    for record in probe_from("plain", &block, "--flows 2 --trace none").records("out") {
        let queries = list(&record["queries"]).iter();
        let attempts: f64 = queries.map(|query| number(&query["attempts"])).sum();
        // Three questions with three attempts each come before any fallback.
        assert!((10.0..=18.0).contains(&attempts), "{record}");
    }
}

#[test]
fn a_balancer_is_no_change_of_route() {
    let scratch = probe_from("balanced", "", "--flows 1");
    for record in scratch.records("out") {
        assert_eq!(record["identifier_change"], "balancer", "{record}");
    }
    assert_nodes(&scratch, &["birch cedar cypress"]);
    assert_eq!(list(&scratch.nodes("out")["nodes"][0]["routers"]).len(), 1);
}

#[test]
fn checks_are_recorded_with_referrals_and_a_name_that_cannot_exist() {
    let list = "printf 'address,checks\\n192.0.2.53,ns1.example\\n2001:db8:5353::53,ns1.example\\n' > list";
    let flags = "--flows 1 --targets list --check www.example --check child.example/NS";
    for record in probe_from("plain", list, flags).records("out") {
        assert_eq!(texts(&query(&record, "www.")["answers"]), ["198.51.100.10"]);
        assert_eq!(texts(&query(&record, "ns1.")["answers"]), ["192.0.2.53"]);
        assert_eq!(query(&record, "anyscope-nx-")["rcode"], 3);
        let message = query(&record, "child.")["message"].as_str().unwrap();
        let message = data_encoding::BASE64.decode(message.as_bytes()).unwrap();
        let referral = hickory_proto::op::Message::from_vec(&message).unwrap();
        assert_eq!(referral.authorities.len(), 1);
        assert_eq!(referral.additionals.len(), 1);
    }
}

#[test]
fn both_replies_are_kept_where_an_injector_races_the_server() {
    let inject = "exec 3< <(on core python3 $PROJECT/fixtures/lab/probe/inject.py); read -r <&3";
    for record in probe_from("plain", inject, "--flows 1 --check www.example").records("out") {
        let first = query(&record, "www.");
        let both = [first, &first["second_reply"]].map(|reply| texts(&reply["answers"])[0]);
        assert_eq!(
            BTreeSet::from(both),
            ["198.51.100.10", "203.0.113.66"].into()
        );
        assert!(query(&record, "example. IN SOA")["second_reply"].is_null());
    }
}

#[test]
fn compressed_records_are_whole_also_when_the_run_is_killed() {
    let targets = Vec::from_iter((1..=250).map(|n| format!("198.19.0.{n}")));
    let scratch = Scratch::with("targets", targets.join("\n"));
    let script = "for pair in gz:gzip zst:zstd; do name=${pair%:*} tool=${pair#*:}
            on plain anyscope probe 192.0.2.53 -o whole.$name
            $tool -dc whole.$name > whole-$name
            nsenter --net=/run/netns/plain anyscope probe --targets targets --rate 50 -o killed.$name &
            for try in $(seq 300); do
                [ -n \"$($tool -dc < killed.$name.partial 2>/dev/null)\" ] && break; sleep 0.1
            done
            kill -KILL $!; wait $! || true
            $tool -dc < killed.$name.partial > killed-$name
        done";
    scratch.lab("probe/paths", script);
    for name in ["gz", "zst"] {
        assert_eq!(scratch.records(&format!("whole-{name}")).len(), 4);
        assert!((4..1000).contains(&scratch.records(&format!("killed-{name}")).len()));
        assert_eq!(
            groups(&scratch.nodes(&format!("killed.{name}.partial"))),
            ["hazel"]
        );
        let missing = scratch.run(&format!("nodes killed.{name}"));
        assert!(
            missing.err.contains("an unfinished run is in"),
            "{}",
            missing.err
        );
    }
}
