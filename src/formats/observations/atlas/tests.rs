use serde_json::json;

use super::*;
use crate::formats::wire::dns::tests::txt_reply;
use crate::formats::wire::dns::{HOSTNAME_BIND, Question};
use crate::model::{DnsOutcome, TraceOutcome};

fn read_text(text: &str) -> Vec<Option<(IpAddr, Observation)>> {
    read(text.as_bytes(), &mut Pool::default()).unwrap()
}

/// A result from probe 1 for 192.0.2.53, with these keys added.
fn one(mut keys: Value) -> Observation {
    keys["prb_id"] = json!(1);
    keys["dst_addr"] = json!("192.0.2.53");
    read_text(&keys.to_string()).remove(0).unwrap().1
}

fn abuf(name: &[u8]) -> String {
    let message = txt_reply(&Question::chaos(HOSTNAME_BIND), &[&[name]]);
    data_encoding::BASE64.encode(&message.to_vec().unwrap())
}

#[test]
fn without_abuf_the_summary_gives_the_identifier() {
    for rdata in [json!("a\\034b\\255"), json!(["a\\034", "b\\255"])] {
        let answers = json!([{"TYPE": "TXT", "NAME": "hostname.bind", "RDATA": rdata}]);
        let observation = one(json!({"type": "dns", "result": {"rt": 2.0, "answers": answers}}));
        assert_eq!(observation.identifiers()[0].bytes(), b"a\"b\xff");
    }
}

#[test]
fn a_bare_header_and_a_runt_are_answers_without_an_identifier() {
    let dns = |abuf| {
        one(json!({"type": "dns", "result": {"rt": 1.3, "abuf": abuf}}))
            .dns
            .unwrap()
    };
    let bare = dns("NSSAhAAAAAAAAAAA");
    assert_eq!(
        (bare.outcome, bare.identifiers.len()),
        (DnsOutcome::Answered, 0)
    );
    assert!(bare.header.unwrap().recursion_available);
    assert_eq!(dns("NSSA").rtt, Rtt::from_ms(1.3));
}

#[test]
fn local_errors_differ_from_time_outs() {
    for (keys, outcome) in [
        (json!({"error": {"timeout": 5000}}), DnsOutcome::NoReply),
        (
            json!({"error": {"socket": "no route"}}),
            DnsOutcome::NotSent,
        ),
        (json!({"error": {"TU_BAD_ADDR": true}}), DnsOutcome::NotSent),
        (json!({"dnserr": "failed"}), DnsOutcome::NotSent),
        (
            json!({"error": {"TUCONNECT": "Success"}, "result": {"abuf": abuf(b"a")}}),
            DnsOutcome::Answered,
        ),
    ] {
        assert_eq!(one(keys).dns.unwrap().outcome, outcome);
    }
}

#[test]
fn tcp_times_leave_out_the_handshake() {
    let observation =
        one(json!({"proto": "TCP", "result": {"rt": 20.0, "qt": 10.0, "abuf": abuf(b"a")}}));
    assert_eq!(observation.dns.unwrap().rtt, Rtt::from_ms(10.0));
}

#[test]
fn repeated_keys_and_old_spellings_are_read() {
    let text = format!(
        r#"{{"fw":"4400","prb_id":"7","address":"192.0.2.53","timestamp":5,"timestamp":"6",
            "result":{{"rt":1,"rt":2,"abuf":"{}"}}}}"#,
        abuf(b"ns1")
    );
    let (service, observation) = read_text(&text).remove(0).unwrap();
    assert_eq!(service.to_string(), "192.0.2.53");
    assert_eq!(
        (&*observation.vantage_point.0, observation.time),
        ("7", Some(Time(6)))
    );
    assert_eq!(observation.identifiers()[0].bytes(), b"ns1");
}

#[test]
fn each_entry_of_a_result_set_has_its_own_service_and_time() {
    let entries = json!([
        {"time": 10, "dst_addr": "192.0.2.1", "result": {"abuf": abuf(b"a")}},
        {"time": 11, "dst_name": "192.0.2.2", "error": {"socket": "x"}},
        {"time": 12, "error": {"nameserver": "none"}},
    ]);
    let read = read_text(&json!({"prb_id": 1, "type": "dns", "resultset": entries}).to_string());
    let times: Vec<_> = read
        .iter()
        .map(|item| item.as_ref().and_then(|item| item.1.time))
        .collect();
    assert_eq!(times, [Some(Time(10)), Some(Time(11)), None]);
}

#[test]
fn late_replies_and_empty_entries_are_no_routers() {
    let result = json!([
        {"error": "sendto failed"},
        {"hop": 1, "result": [{"from": "198.51.100.1", "rtt": 1.0}, {}, {"x": "*"}, {"from": "198.51.100.9", "late": 2}]},
        {"hop": 2, "result": [{"from": "192.0.2.53", "rtt": 2.0, "err": 4, "dup": true}]},
        {"hop": 3, "error": "x"},
    ]);
    let trace = one(json!({"type": "traceroute", "result": result}))
        .trace
        .unwrap();
    assert_eq!(trace.router(), Some([198, 51, 100, 1].into()));
}

#[test]
fn firmware_1_traces_are_text() {
    let text = "traceroute to 192.0.2.53 (192.0.2.53), 30 hops max NEWLINE 1 198.51.100.1 1.5 ms * \
                NEWLINE 2 192.0.2.53 2.5 ms 2.4 ms NEWLINE";
    let trace = one(json!({"fw": 1, "result": text})).trace.unwrap();
    assert_eq!(
        (trace.outcome, trace.service_rtt),
        (TraceOutcome::Router, Rtt::from_ms(2.4))
    );
}

#[test]
fn a_ping_takes_its_least_time_without_duplicates() {
    let result = json!([{"rtt": 9.0}, {"rtt": 1.0, "dup": 1}, {"x": "*"}]);
    assert_eq!(
        one(json!({"type": "ping", "min": 1.0, "result": result})).ping,
        Rtt::from_ms(9.0)
    );
    assert_eq!(one(json!({"min": -1, "sent": 0})).ping, None);
    assert_eq!(one(json!({"fw": 1, "min": 4.5})).ping, Rtt::from_ms(4.5));
}
