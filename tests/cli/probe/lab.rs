//! `probe` and `nodes` in network namespaces, against NSD, Knot and BIND.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::support::*;

const SERVICES: [&str; 2] = ["192.0.2.53", "2001:db8:5353::53"];

/// Runs a command with no capability at all, as an ordinary user has.
const UNPRIVILEGED: &str = "setpriv --bounding-set=-all --inh-caps=-all";

fn router(record: &Value) -> Option<&str> {
    let hops = list(&record["trace"]["hops"])
        .iter()
        .filter(|hop| hop["kind"] == "time-exceeded");
    hops.max_by_key(|hop| hop["ttl"].as_u64())?["from"].as_str()
}

fn identifier(record: &Value) -> Option<&str> {
    record["queries"][0]["answers"][0].as_str()
}

#[test]
fn every_kind_of_node_is_found_over_ipv4_and_ipv6() {
    let scratch = Scratch::new();
    let script = format!(
        "mkdir out; for point in $VANTAGE_POINTS; do
            on $point {UNPRIVILEGED} anyscope probe {} --vp $point --zone example --flows 20 --target-rate 500 --timeout 500ms -o out/$point &
        done; wait",
        SERVICES.join(" ")
    );
    scratch.lab("probe/kinds", &script);
    let expected = [
        "",
        "0x00ff1b5b",
        "alder",
        "birch birch-nsid",
        "cedar cypress",
        "dogwood elm",
        "fir",
    ];
    for service in SERVICES {
        let nodes = |method| scratch.nodes(&format!("out --service {service} --method {method}"));
        assert_eq!(groups(&nodes("auto")), expected, "{service}");
        assert_eq!(groups(&nodes("ace")), expected, "{service}");
        assert_eq!(
            [
                number(&nodes("chaos")["node_count"]),
                number(&nodes("traceroute")["node_count"])
            ],
            [8.0, 8.0]
        );
        // Where BIND's rate limit drops every try at its own distance, that looks like one more silent hop.
        let silent = number(&nodes("auto")["observations"]["traces"]["silent_router"]);
        assert!((20.0..=22.0).contains(&silent), "{silent}");
    }
    // Behind a balancer, each flow's identifier comes with its own node's router.
    let pairs = |names: &[&str]| -> BTreeSet<String> {
        let records = names
            .iter()
            .flat_map(|name| scratch.records(&format!("out/{name}")));
        records
            .map(|record| format!("{:?} {:?}", identifier(&record), router(&record)))
            .collect()
    };
    assert_eq!(pairs(&["balanced"]), pairs(&["to-t1", "to-t2a"]));
    assert_eq!(pairs(&["balanced"]).len(), 4);
}

#[test]
fn identifiers_agree_with_dig_and_routers_with_scamper() {
    let scratch = Scratch::new();
    let points = ["to-t1", "to-t2a", "to-t2b", "to-binary"];
    // scamper confines itself to a folder in /var and to another user, which the lab does not have.
    let script = format!(
        "mount -t tmpfs tmpfs /var; for point in {}; do for service in {}; do
            for trace in dns udp icmp; do
                on $point anyscope probe $service --flows 1 --target-rate 500 --trace $trace --whole-path -o $point-$service.$trace
            done
            on $point dig @$service +nsid +norecurse CH TXT hostname.bind > $point-$service.dig
            on $point fakeroot scamper -O json -p 1000 -c 'trace -P icmp-paris' -i $service -o $point-$service.scamper
        done; done",
        points.join(" "),
        SERVICES.join(" ")
    );
    scratch.lab("probe/kinds", &script);
    for name in points
        .iter()
        .flat_map(|point| SERVICES.map(|service| format!("{point}-{service}")))
    {
        let (ours, dig) = (
            &scratch.records(&format!("{name}.dns"))[0],
            scratch.read(&format!("{name}.dig")),
        );
        assert_eq!(
            identifier(ours),
            dig.lines()
                .find(|line| line.starts_with("hostname.bind."))
                .and_then(|line| line.split('"').nth(1))
        );
        let nsid = ours["queries"][0]["nsid"].as_str().unwrap();
        let hex = nsid.strip_prefix("0x").map_or(
            data_encoding::HEXLOWER.encode(nsid.as_bytes()),
            str::to_owned,
        );
        assert!(
            dig.replace(' ', "").contains(&format!("NSID:{hex}(")),
            "{dig}"
        );
        let scamper = scratch
            .records(&format!("{name}.scamper"))
            .into_iter()
            .find(|object| object["type"] == "trace")
            .unwrap();
        let path = |hops: &Value, ttl: &str, from: &str| -> BTreeSet<String> {
            list(hops)
                .iter()
                .map(|hop| format!("{} {}", hop[ttl], hop[from]))
                .collect()
        };
        let routers = |file: &str| {
            scratch.nodes(&format!("{name}.{file} --method traceroute"))["nodes"][0]["routers"]
                .take()
        };
        for trace in ["dns", "udp", "icmp"] {
            let ours = &scratch.records(&format!("{name}.{trace}"))[0];
            assert_eq!(
                path(&ours["trace"]["hops"], "ttl", "from"),
                path(&scamper["hops"], "probe_ttl", "addr"),
                "{name} {trace}"
            );
            assert_eq!(list(&routers(trace)), list(&routers("scamper")));
        }
    }
}

#[test]
fn binds_own_limit_on_chaos_answers_costs_no_identifier_or_router() {
    let scratch = Scratch::new();
    scratch.lab(
        "probe/kinds",
        "on to-t2a anyscope probe 192.0.2.53 --flows 8 -o out",
    );
    assert!(scratch.records("out").iter().all(
        |record| identifier(record) == Some("birch") && record["trace"]["outcome"] == "router"
    ));
}

#[test]
fn packet_loss_gives_no_wrong_router() {
    let scratch = Scratch::new();
    let script = "on first anyscope probe 192.0.2.53 --flows 1 -o clean
        on core nft 'add table inet t; add chain inet t c { type filter hook forward priority 0; }; add rule inet t c numgen inc mod 7 0 drop'
        on first anyscope probe 192.0.2.53 --flows 12 --target-rate 500 --timeout 400ms -o lossy";
    scratch.lab("probe/faults", script);
    let attempts = |record: &Value| {
        list(&record["queries"])
            .iter()
            .any(|query| number(&query["attempts"]) > 1.0)
    };
    assert!(scratch.records("lossy").iter().any(attempts));
    let (clean, lossy) = (scratch.nodes("clean"), scratch.nodes("lossy"));
    assert_eq!(
        (groups(&lossy), &lossy["nodes"][0]["routers"]),
        (groups(&clean), &clean["nodes"][0]["routers"])
    );
    assert!(number(&lossy["observations"]["traces"]["router"]) >= 10.0);
}

#[test]
fn a_route_change_during_a_trace_pairs_nothing() {
    let scratch = Scratch::new();
    // The first packet with a low TTL moves `first` to the routes of `second`, which are table 1001.
    let script = "on core nft 'add table ip t; add set ip t moved { type ipv4_addr; flags dynamic; }
            add chain ip t c { type filter hook prerouting priority -150; }
            add rule ip t c ip ttl < 10 add @moved { ip saddr }; add rule ip t c ip saddr @moved meta mark set 1'
        on core ip rule add fwmark 1 table 1001 priority 1
        on first anyscope probe 192.0.2.53 --vp first --flows 1 -o changed
        on second anyscope probe 192.0.2.53 --vp second --flows 1 -o steady";
    assert!(
        scratch
            .lab("probe/faults", script)
            .err
            .contains("the identifier changed")
    );
    let (changed, steady) = (
        &scratch.records("changed")[0],
        &scratch.records("steady")[0],
    );
    assert_eq!(
        (identifier(changed), router(changed)),
        (Some("near"), router(steady))
    );
    assert_eq!(changed["identifier_changed"], true);
    for method in ["ace", "auto"] {
        let service = scratch.nodes(&format!("changed steady --method {method}"));
        assert_eq!(groups(&service), ["far", "near"]);
        assert_eq!(service["observations"]["combined"]["identifier_changed"], 1);
    }
}

#[test]
fn failures_are_records_and_a_missing_capability_is_named() {
    let scratch = Scratch::new();
    let script = format!(
        "# The test reads the core's every \"unreachable\", and the default limit allows only the first few.
        on core sysctl -qw net.ipv4.icmp_ratelimit=0
        on first {UNPRIVILEGED} anyscope probe 192.0.2.99 192.0.2.77 --flows 1 --timeout 500ms -o closed
        on closed-s1 nft 'add table ip t; add chain ip t c {{ type filter hook input priority 0; }}; add rule ip t c udp dport 53 drop'
        on first {UNPRIVILEGED} anyscope probe 192.0.2.99 --flows 1 --timeout 300ms --attempts 1 -o filtered
        ! on first {UNPRIVILEGED} anyscope probe 192.0.2.53 --trace icmp
        ! on first anyscope probe 192.0.2.53 --source 203.0.113.9"
    );
    let errors = scratch.lab("probe/faults", &script).err;
    assert!(
        errors.contains("CAP_NET_RAW")
            && errors.contains("203.0.113.9 is not an address of this host"),
        "{errors}"
    );
    let records = [scratch.records("closed"), scratch.records("filtered")].concat();
    let mut outcomes: Vec<_> = records
        .iter()
        .map(|record| {
            (
                record["trace"]["outcome"].as_str().unwrap(),
                record["ping"]["rtt_ms"].is_f64(),
            )
        })
        .collect();
    outcomes.sort_unstable();
    assert_eq!(
        outcomes,
        [
            ("another-target", false),
            ("no-reply", true),
            ("router", true)
        ]
    );
}

#[test]
fn nine_thousand_targets_fit_in_1024_file_descriptors() {
    let targets: String = (0..9000)
        .map(|index| format!("198.19.{}.{}\n", index / 250, 1 + index % 250))
        .collect();
    let scratch = Scratch::with("targets", targets);
    scratch.lab(
        "probe/many",
        "ulimit -n 1024; on prober anyscope probe --targets targets --flows 1 --rate 8000 -o out",
    );
    let records = scratch.records("out");
    assert_eq!(
        records
            .iter()
            .filter(|record| identifier(record) == Some("open")
                && record["trace"]["outcome"] == "router")
            .count(),
        9000
    );
}

#[test]
fn the_demo_probes_its_lab_with_no_other_program() {
    let scratch = Scratch::new();
    let text = scratch
        .shell(&format!("PATH= {BINARY} demo -o demo"))
        .ok()
        .out;
    assert!(
        text.contains("were just sent")
            && text.contains("An audit adds this warning: masquerade")
            && text.contains("demo/report.html"),
        "{text}"
    );
    let score = |method| {
        scratch.nodes(&format!(
            "demo/observations.jsonl --truth demo/truth.csv --method {method}"
        ))["score"]
            .take()
    };
    assert_eq!(
        ["true_positives", "overcounts", "extra"].map(|key| number(&score("auto")[key])),
        [6.0, 0.0, 1.0]
    );
    assert!(
        number(&score("chaos")["overcounts"]) > 0.0
            && number(&score("traceroute")["overcounts"]) > 0.0
    );
    assert!(scratch.read("demo/report.html").contains("<svg"));
}

#[test]
fn where_namespaces_are_refused_the_demo_says_so_and_uses_its_recording() {
    let script = "unshare --map-root-user sh -c 'echo 0 > /proc/sys/user/max_user_namespaces; anyscope demo -o demo'";
    let text = Scratch::new().shell(script).ok().out;
    assert!(
        text.contains("refuses network namespaces") && text.starts_with("192.0.2.53 shows 7 nodes"),
        "{text}"
    );
}
