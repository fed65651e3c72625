//! `traffic` beside real parts: NSD behind real delay, dnsdist, Prometheus, and a webhook.

use std::time::Duration;

use serde_json::Value;

use crate::support::capture::*;
use crate::support::*;

const CAPTURE: &str = r#"
    . $PROJECT/fixtures/lab/catchment/bgp.sh
    capture() { nsenter --net=/run/netns/$1 dumpcap -q -s 128 -i any -f 'port 53 and host 192.0.2.53' -w $2 2> $2.log & capturing+=($!); until_true test -s $2; sleep 0.5; }
    stop() { sleep 1; kill ${capturing[@]}; wait ${capturing[@]}; capturing=(); }
"#;

#[test]
fn with_real_delay_the_medians_are_pings() {
    let scratch = Scratch::new();
    let script = r#"
        edge ams 64500 192.0.2.0/24; edge near 64501 198.19.1.0/24; edge far 64502 198.19.2.0/24
        link ams near 12; link ams far 85; start_bgp; serve ams 192.0.2.53
        capture ams server.pcap; capture far client.pcap
        ask() { for _ in $(seq 31); do on $1 dig +tcp -b $2 @192.0.2.53 example SOA > /dev/null; on ams ping -c 1 -I 192.0.2.53 $2; done | sed -n 's/.*time=\(.*\) ms/\1/p' | sort -n | sed -n 16p > $1.ping; }
        ask near 198.19.1.1; ask far 198.19.2.1; stop"#;
    scratch.lab("empty", &format!("{CAPTURE}{script}"));
    scratch
        .write("as", "198.19.1.0 24 64501\n198.19.2.0 24 64502\n")
        .run("traffic extract ams=server.pcap -o out")
        .ok();
    for (client, asn, delay) in [("near", 64_501, 12.0), ("far", 64_502, 85.0)] {
        let overall = scratch
            .run(&format!("traffic latency out --json --asn as --as {asn}"))
            .ok()
            .json()["overall"]
            .take();
        let ours = number(&overall["median_ms"]);
        let pings = scratch
            .read(&format!("{client}.ping"))
            .trim()
            .parse::<f64>()
            .unwrap();
        println!("{client}: {ours} ms from the capture, {pings} ms by ping");
        assert!(
            overall["samples"] == 31 && pings >= delay && (ours - pings).abs() < 1.0,
            "{overall} against {pings}"
        );
    }
    assert!(
        scratch
            .run("traffic extract client.pcap -o other")
            .ok()
            .err
            .contains("client.pcap: was taken at the client")
    );
}

#[test]
fn dnsdist_sends_the_listed_clients_and_no_others_back_over_tcp() {
    let scratch = Scratch::new();
    // .1 lacks samples, .2 has them, and .3 lacks them and never uses TCP.
    let script = r#"
        edge ams 64500 192.0.2.0/24; edge clients 64501 198.19.0.0/16; link ams clients; start_bgp; serve ams 127.0.0.1
        cat > dnsdist.conf <<END
            setSecurityPollSuffix(""); setLocal("192.0.2.53:53"); setACL({"0.0.0.0/0"}); newServer({address = "127.0.0.1"}):setUp()
            controlSocket("127.0.0.1:5199"); setKey("$(head -c 32 /dev/zero | base64)")
END
        on ams dnsdist --supervised -C dnsdist.conf &> dnsdist.log &
        until_true on clients dig -b 198.19.9.1 @192.0.2.53 example SOA +time=1 +tries=1 > /dev/null
        load() { on ams dnsdist -C dnsdist.conf -c -e "dofile('$PWD/$1')" >> console.log; }
        for _ in $(seq 100); do echo example SOA; done > queries
        ask() { on clients dig -b 198.19.$1.1 @192.0.2.53 -f queries "${@:2}" > /dev/null; }
        measure() { capture ams $1.pcap; for _ in $(seq $2); do ask 1; ask 2; ask 3 +ignore; ask 4; sleep 1; done; stop; anyscope traffic extract $1.pcap -o $1 > /dev/null; }

        capture ams first.pcap; ask 1; ask 2; ask 3; for _ in 1 2 3; do on clients dig -b 198.19.2.1 @192.0.2.53 +tcp example SOA > /dev/null; done; stop
        anyscope traffic extract first.pcap -o all > /dev/null
        anyscope traffic solicit all --share 10% --dnsdist rules.lua --json > first.json
        load rules.lua; load rules.lua; on ams dnsdist -C dnsdist.conf -c -e 'showRules()' > rules
        measure during 6
        anyscope traffic solicit all --share 10% --expires 1s --dnsdist rules.lua > /dev/null; load rules.lua; sleep 1
        measure after 1
        cp -r during/* all; anyscope traffic solicit all --json > second.json"#;
    scratch.lab("empty", &format!("{CAPTURE}{script}"));
    let read = |name: &str| serde_json::from_str::<Value>(&scratch.read(name)).unwrap();
    assert_eq!(
        each(&read("first.json")["listed"], "prefix"),
        ["198.19.1.0/24", "198.19.3.0/24"]
    );
    assert_eq!(
        scratch.read("rules").matches("tc=1").count(),
        1,
        "{}{}",
        scratch.read("rules"),
        scratch.read("console.log")
    );
    let over_tcp = |capture: &str| {
        scratch
            .shell(&format!(
                "tshark -r {capture}.pcap -Y 'tcp.flags == 2' -T fields -e ip.src"
            ))
            .ok()
            .out
    };
    let during = over_tcp("during");
    assert!(
        during.lines().all(|client| client == "198.19.1.1")
            && (3..120).contains(&during.lines().count()),
        "{during}"
    );
    assert_eq!(over_tcp("after"), "");
    let second = read("second.json");
    assert_eq!(
        (
            each(&second["listed"], "prefix"),
            each(&second["dropped"], "prefix")
        ),
        (vec!["198.19.4.0/24"], vec!["198.19.3.0/24"])
    );
}

#[test]
fn the_list_is_capped_and_a_block_is_dropped_even_if_its_truncated_replies_go_unseen() {
    let queries = |hour: u64, client: &'static str, count: u64| {
        (0..count).map(move |n| (START + hour * 3600 * SECOND + n, udp(client, 0)))
    };
    let scratch = Scratch::with(
        "a",
        pcap(&sorted(
            queries(0, "2001:db8:1:1ff::1", 500)
                .chain(queries(0, "198.19.1.1", 9))
                .collect(),
        )),
    );
    scratch.write(
        "b",
        pcap(&sorted(
            queries(2, "2001:db8:1:100::1", 1000)
                .chain(queries(2, "198.19.1.1", 9))
                .collect(),
        )),
    );
    let solicit = |capture: &str| {
        scratch
            .shell(&format!(
                "anyscope traffic extract {capture} -o out > /dev/null; \
             anyscope traffic solicit out --max-blocks 1 --dnsdist rules --json"
            ))
            .ok()
            .json()
    };
    let first = solicit("a");
    assert_eq!(
        (each(&first["listed"], "prefix"), &first["over_the_cap"]),
        (vec!["2001:db8:1:100::/56"], &1.into())
    );
    assert_eq!(
        each(&solicit("b")["dropped"], "prefix"),
        ["2001:db8:1:100::/56"]
    );
    assert!(
        scratch.read("rules").contains("198.19.1.0/24") && !scratch.read("rules").contains("2001")
    );
    assert_eq!(scratch.run("traffic solicit out --share 0.5").code, 2);
}

/// Five minutes with a connection every five seconds.
fn period(number: u64, ms: f64) -> Packets {
    (0..60)
        .flat_map(|n| {
            connection(
                START + (300 * number + 5 * n) * SECOND,
                "198.19.1.1",
                2000 + n as u16,
                ms,
            )
        })
        .collect()
}

#[test]
fn an_alert_is_posted_once_and_again_on_recovery_across_restarts_and_a_failing_webhook() {
    let scratch = Scratch::new();
    let server = tiny_http::Server::http("127.0.0.1:0").unwrap();
    let command = format!(
        "traffic watch ams=in -o out --listen 127.0.0.1:0 --settle 0 --seconds 0 --webhook http://{}/secret",
        server.server_addr()
    );
    // Adds a file and runs the watcher anew. Returns what the webhook took.
    let step = |name: &str, content: Vec<u8>, status: u16| {
        std::thread::scope(|scope| {
            let run = scope.spawn(|| {
                scratch
                    .write(&format!("in/{name}"), content)
                    .run(&command)
                    .ok()
            });
            let mut taken = Vec::new();
            while !run.is_finished() {
                if let Some(mut request) = server.recv_timeout(Duration::from_millis(20)).unwrap() {
                    let alert: Value = serde_json::from_reader(request.as_reader()).unwrap();
                    taken.extend((status == 200).then(|| {
                        format!(
                            "{} {} {}",
                            alert["status"], alert["node"], alert["median_ms"]
                        )
                        .replace('"', "")
                    }));
                    request.respond(tiny_http::Response::empty(status)).unwrap();
                }
            }
            assert!(!run.join().unwrap().err.contains("secret"));
            taken.join(", ")
        })
    };
    assert_eq!(step("0", pcap(&period(0, 55.0)), 200), "");
    assert_eq!(step("1", pcap(&period(1, 210.0)), 500), "");
    assert_eq!(
        step("junk", b"no capture".to_vec(), 200),
        "firing ams 210.0"
    );
    assert_eq!(step("2", pcap(&period(2, 210.0)[..100]), 200), "");
    assert_eq!(step("2", pcap(&period(2, 210.0)), 200), "");
    assert_eq!(step("copy-of-0", pcap(&period(0, 55.0)), 200), "");
    assert_eq!(step("3", pcap(&period(3, 56.0)), 200), "resolved ams 56.0");
    assert_eq!(
        scratch.run("traffic latency out --json").ok().json()["overall"]["samples"],
        240
    );
    assert!(scratch.read("out/watch.json").contains(r#""queries":240"#));
}

#[test]
fn a_capture_from_a_wrong_clock_does_not_silence_the_alerts() {
    let scratch = Scratch::new();
    let step = |number: u64, ms: f64| {
        let command = "traffic watch ams=in -o out --listen 127.0.0.1:0 --seconds 0";
        scratch
            .write(&format!("in/{number}"), pcap(&period(number, ms)))
            .run(command)
            .ok()
            .err
    };
    step(5, 55.0);
    assert!(step(6_000_000, 55.0).contains("in the future"));
    assert!(step(6, 210.0).contains(" WARN  firing: "));
    assert!(step(1, 55.0).contains("so it raises no alert"));
}

#[test]
fn prometheus_scrapes_the_metrics_and_the_shipped_rules_fire() {
    let scratch = Scratch::with("in/0", pcap(&period(0, 55.0)));
    scratch
        .write("slow", pcap(&period(1, 210.0)))
        .write("healthy", pcap(&period(2, 55.0)));
    let script = r#"
        . $PROJECT/fixtures/lab/catchment/bgp.sh; ip link set lo up
        anyscope traffic watch 'a"b=in' -o out --threshold 100 --every 100ms --settle 0 --seconds 200 2> watch.log & watcher=$!
        echo "{global: {scrape_interval: 500ms, evaluation_interval: 500ms}, rule_files: [$PROJECT/vantage/alerts.yml], scrape_configs: [{job_name: a, static_configs: [{targets: ['127.0.0.1:9953']}]}]}" > prometheus.yml
        prometheus --config.file prometheus.yml --storage.tsdb.path tsdb --web.listen-address 127.0.0.1:9090 2> prometheus.log &
        get() { curl -s --noproxy '*' "$@"; }
        holds() { get 127.0.0.1:9090/api/v1/query --data-urlencode "query=$1" | grep '"value"' > /dev/null; }
        latency_alerts='ALERTS{alertstate="firing",alertname=~"AnycastLatency.*"}'
        until_true holds 'anyscope_rtt_median_seconds{node="a\"b",family="ipv4"} == 0.055'
        holds "absent($latency_alerts)"
        cp slow in/1; until_true holds "count($latency_alerts) == 2"
        cp healthy in/2; until_true holds "absent($latency_alerts)"
        holds 'anyscope_rtt_seconds_bucket{le="0.075"} == 120'; holds 'ALERTS{alertname="AnycastCapturesStale"}'
        get 127.0.0.1:9953/metrics | promtool check metrics
        ss -Hltn 'sport = :9953' > listening; kill $watcher; wait $watcher"#;
    scratch.lab("empty", script);
    assert!(scratch.read("listening").contains("127.0.0.1:9953"));
    assert_eq!(
        ["firing", "resolved"].map(|status| scratch.read("watch.log").matches(status).count()),
        [2, 2]
    );
}
