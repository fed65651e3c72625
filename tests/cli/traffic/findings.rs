//! The findings of `traffic latency`, on traffic modelled on the paper's cases.

use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use crate::support::capture::*;
use crate::support::*;

const NODES: [&str; 4] = ["ams", "iad", "sin", "syd"];
const HOURS: f64 = 24.0;

/// One connection. A case changes what the healthy world gives.
struct Client {
    /// 0 to 15. AS 0 has a quarter of the traffic, and a block near each node.
    network: usize,
    block: usize,
    is_ipv6: bool,
    hour: f64,
    node: usize,
    ms: f64,
    /// From 0 to 1.
    luck: f64,
}

/// Each finding as `kind node family AS`, and the findings in full.
fn findings(
    seed: u64,
    connections: usize,
    flags: &str,
    case: impl Fn(&mut Client) -> bool,
) -> (Vec<String>, serde_json::Value) {
    let mut random = ChaCha8Rng::seed_from_u64(seed);
    let mut nodes = NODES.map(|_| Packets::new());
    for index in 0..connections {
        let network = random.random_range(0..20usize).saturating_sub(4);
        let block = random.random_range(0..8);
        let node = if network == 0 { block } else { network } % NODES.len();
        let ms = [10.0, 14.0, 30.0, 55.0][if network == 0 { 0 } else { node }];
        let mut client = Client {
            network,
            block,
            is_ipv6: random.random_bool(0.3),
            hour: HOURS * index as f64 / connections as f64,
            node,
            ms,
            luck: random.random(),
        };
        if case(&mut client) {
            let block = client.block;
            let address = if client.is_ipv6 {
                format!("2001:db8:{network:x}0{block}::1")
            } else {
                format!("198.19.{}.1", 8 * network + block)
            };
            let noise = if random.random_bool(0.03) {
                400.0 * random.random::<f64>()
            } else {
                0.0
            };
            nodes[client.node].extend(connection(
                START + (client.hour * 3.6e9) as u64,
                &address,
                1024 + (index % 60_000) as u16,
                client.ms * random.random_range(0.85..1.2) + noise,
            ));
        }
    }
    let scratch = Scratch::with(
        "as",
        (0..16)
            .map(|n| {
                format!(
                    "198.19.{}.0 21 {}\n2001:db8:{n:x}00:: 40 {1}\n",
                    8 * n,
                    64_496 + n
                )
            })
            .collect::<String>(),
    );
    for (node, packets) in NODES.into_iter().zip(nodes) {
        scratch.write(node, pcap(&sorted(packets)));
    }
    scratch
        .run("traffic extract ams=ams iad=iad sin=sin syd=syd -o out")
        .ok();
    let found = scratch
        .run(&format!("traffic latency out --json {flags}"))
        .ok()
        .json()["findings"]
        .take();
    let word = |value: &serde_json::Value| value.as_str().unwrap().to_owned();
    let brief = |one: &serde_json::Value| {
        format!(
            "{} {} {} {}",
            word(&one["kind"]),
            word(&one["node"]),
            if word(&one["service"]).contains(':') {
                6
            } else {
                4
            },
            one["asn"]
        )
    };
    (list(&found).iter().map(brief).collect(), found)
}

/// The findings are the same for each of some seeds. Returns the last in full.
#[track_caller]
fn assert_findings(
    flags: &str,
    expected: &[&str],
    case: impl Fn(&mut Client) -> bool,
) -> serde_json::Value {
    let check = |(seed, connections)| {
        let (brief, full) = findings(seed, connections, flags, &case);
        assert_eq!(brief, expected, "seed {seed}: {full:#}");
        full
    };

    [(1, 8000), (2, 15_000), (3, 40_000)].map(check)[2].take()
}

fn move_to(client: &mut Client, node: usize, ms: f64) -> bool {
    client.node = node;
    client.ms = ms;
    true
}

#[test]
fn healthy_traffic_raises_nothing_though_day_and_night_change_its_median() {
    assert_findings("--asn as", &[], |_| true);
    let by_day = |client: &mut Client| {
        client.luck
            < 0.52
                + 0.48
                    * (std::f64::consts::TAU * client.hour / HOURS).sin()
                    * if client.node == 3 { 1.0 } else { -1.0 }
    };
    assert_findings("--asn as", &[], by_day);
}

#[test]
fn a_large_as_held_at_one_node_is_polarization_and_its_end_is_told() {
    let held = |until: f64| {
        move |client: &mut Client| {
            client.network != 0
                || client.hour >= until
                || move_to(
                    client,
                    0,
                    [8.0, 90.0, 100.0, 110.0, 30.0, 100.0, 160.0, 250.0][client.block],
                )
        }
    };
    let expected = ["polarization ams 4 64496", "polarization ams 6 64496"];
    assert!(assert_findings("--asn as", &expected, held(HOURS))[0]["until"].is_null());
    let ended = assert_findings("--asn as", &expected, held(10.0));
    assert!(
        ended[0]["until"]
            .as_str()
            .unwrap()
            .starts_with("2026-01-01T10:0")
            && ended[0]["evidence"][2]
                .as_str()
                .unwrap()
                .contains("median is 10 ms"),
        "{ended:#}"
    );
    // All its clients are equally far: only the end, or its size, speaks for polarization.
    let even = |until: f64| {
        move |client: &mut Client| {
            client.network != 0 || client.hour >= until || move_to(client, 0, 100.0)
        }
    };
    assert_eq!(
        assert_findings("--asn as", &expected, even(12.0))[0]["cause_is_sure"],
        true
    );
    assert_eq!(
        assert_findings("--asn as", &expected, even(HOURS))[0]["cause_is_sure"],
        false
    );
}

#[test]
fn a_leak_on_ipv4_is_one_shift_with_its_start_and_end() {
    let leak = |until: f64| {
        move |client: &mut Client| {
            client.is_ipv6
                || client.node > 1
                || !(9.0..until).contains(&client.hour)
                || move_to(client, 3, 280.0)
        }
    };
    for flags in ["--asn as", "", "--node syd"] {
        let found = assert_findings(flags, &["shift syd 4 null"], leak(13.0));
        assert!(number(&found[0]["median_ms"]) > 200.0, "{found:#}");
        let minute = |key: &str| found[0][key].as_str().unwrap()[11..16].to_owned();
        assert!(
            ["08:59", "09:00"].contains(&&*minute("since"))
                && ["12:59", "13:00"].contains(&&*minute("until")),
            "{found:#}"
        );
    }
    assert_findings("--asn as", &["shift syd 4 null"], leak(HOURS));
}

#[test]
fn an_as_that_passes_a_near_node_is_prefer_customer_and_one_without_any_a_distant_land() {
    assert_findings("--asn as", &["prefer-customer syd 6 64501"], |client| {
        client.network != 5 || !client.is_ipv6 || move_to(client, 3, 124.0)
    });
    let congested = |client: &mut Client| {
        ![6, 10].contains(&client.network)
            || client.is_ipv6
            || move_to(client, 2, 90.0 + 250.0 * client.luck)
    };
    let (mut brief, _) = findings(1, 8000, "--asn as --service 192.0.2.53", congested);
    brief.sort();
    assert_eq!(
        brief,
        ["distant-land sin 4 64502", "distant-land sin 4 64506"]
    );
}

#[test]
fn a_slow_time_that_ends_for_all_ases_at_once_is_one_finding() {
    let (brief, full) = findings(1, 15_000, "--asn as", |client| {
        client.is_ipv6 || client.hour >= 8.0 || move_to(client, 3, 280.0)
    });
    assert_eq!(brief, ["shift syd 4 null"], "{full:#}");
}

#[test]
fn one_busy_slow_client_is_no_finding_for_its_as() {
    assert_findings("--asn as", &[], |client| {
        if client.network == 5 {
            (client.block, client.ms) = if client.luck < 0.8 {
                (0, 250.0)
            } else {
                (1 + client.block % 2, 14.0)
            };
        }
        true
    });
}

#[test]
fn few_samples_give_no_finding() {
    let (brief, _) = findings(1, 70, "--asn as", |client| {
        (client.network != 0 && client.hour < 12.0) || move_to(client, 3, 280.0)
    });
    assert_eq!(brief, [""; 0]);
}

#[test]
fn the_demo_shows_each_finding_and_says_that_it_is_generated() {
    let scratch = Scratch::new();
    assert!(
        scratch
            .run("demo traffic -o demo")
            .ok()
            .out
            .starts_with("This traffic is generated")
    );
    let found = scratch
        .run("traffic latency demo/traffic --asn demo/prefix2as.txt --json")
        .ok()
        .json()["findings"]
        .take();
    assert_eq!(
        each(&found, "kind"),
        [
            "distant-land",
            "distant-land",
            "polarization",
            "polarization",
            "prefer-customer",
            "shift"
        ]
    );
}

#[test]
fn a_short_leak_of_a_few_ases_has_both_its_ends() {
    let leak = |client: &mut Client| {
        client.is_ipv6
            || ![4, 5, 8].contains(&client.network)
            || !(9.0..11.5).contains(&client.hour)
            || move_to(client, 3, 280.0)
    };
    let found = assert_findings("", &["shift syd 4 null"], leak);
    assert!(
        found[0]["since"].as_str() > Some("2026-01-01T08:5")
            && found[0]["until"]
                .as_str()
                .is_some_and(|until| until < "2026-01-01T11:4"),
        "{found:#}"
    );
}

#[test]
fn one_slow_host_is_no_finding_and_one_far_country_no_polarization() {
    let one_host = |client: &mut Client| {
        if client.network == 0 {
            client.block = if client.luck < 0.7 { 0 } else { client.block };
            move_to(client, 0, if client.block == 0 { 300.0 } else { 25.0 });
        }
        true
    };
    assert_findings("--asn as", &[], one_host);
    let far = |client: &mut Client| {
        client.network != 0 || move_to(client, 2, 80.0 + 28.0 * client.block as f64)
    };
    assert_findings(
        "--asn as",
        &["distant-land sin 4 64496", "distant-land sin 6 64496"],
        far,
    );
}
