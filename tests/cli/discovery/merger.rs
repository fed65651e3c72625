//! What `--method auto` does with each kind of evidence.

use serde_json::Value;

use crate::support::*;

const AMSTERDAM: &str = "52.37,4.90";
const SYDNEY: &str = "-33.87,151.21";
const LIMA: &str = "-12.05,-77.04";

/// Each item is a count of vantage points and their `identifier,router,rtt_ms,latitude,longitude`.
fn table(rows: &[(usize, &str)]) -> Scratch {
    let all = rows
        .iter()
        .flat_map(|&(count, row)| std::iter::repeat_n(row, count));
    let rows: String = all
        .enumerate()
        .map(|(point, row)| format!("{point},192.0.2.53,{row}\n"))
        .collect();
    Scratch::with(
        "t.csv",
        format!("vantage_point,target,identifier,router,rtt_ms,latitude,longitude\n{rows}"),
    )
}

fn auto(rows: &[(usize, &str)]) -> Value {
    table(rows).nodes("t.csv")
}

#[test]
fn thin_data_with_opaque_names_gives_t1_to_t4() {
    let service = auto(&[
        (1, "k7x2,198.18.1.1"),
        (1, "zeus,198.18.2.1"),
        (1, "zeus,198.18.3.1"),
        (1, "hera-2,198.18.4.1"),
        (1, "q9,198.18.4.1"),
        (1, "odin,198.18.5.1"),
        (1, "odin,198.18.6.1"),
        (1, "b52s,198.18.6.1"),
        (1, "left,198.18.7.1"),
        (1, "right,198.18.7.2"),
    ]);
    assert_eq!(
        groups(&service),
        ["b52s odin", "hera-2 q9", "k7x2", "left right", "zeus"]
    );
    assert!(list(&service["set_aside"]).is_empty());
}

#[test]
fn a_backbone_router_and_a_moved_probe_do_not_join_two_nodes() {
    let service = auto(&[
        (20, "odin,198.18.1.1"),
        (20, "thor,198.18.1.1"),
        (8, "odin,198.18.9.1"),
        (8, "thor,198.18.9.1"),
        (20, "zeus,198.18.2.1"),
        (8, "zeus,198.18.9.1"),
        (1, "zeus,198.18.1.1"),
    ]);
    assert_eq!(groups(&service), ["odin thor", "zeus"]);
    assert_eq!(service["nodes"][0]["refused_links"][0]["node"], "zeus");
    assert_eq!(
        texts(&service["nodes"][1]["routers"]),
        ["198.18.2.1", "198.18.9.1"]
    );
}

#[test]
fn private_router_does_not_join_two_nodes() {
    for router in ["10.0.0.1", "100.64.0.1", "fd00::1"] {
        assert_eq!(
            groups(&auto(&[
                (3, &format!("odin,{router}")),
                (3, &format!("zeus,{router}"))
            ])),
            ["odin", "zeus"]
        );
    }
    let one_witness = "vantage_point,target,identifier,router\n1,192.0.2.53,odin,10.0.0.1\n1,192.0.2.53,zeus,10.0.0.1";
    assert_eq!(
        groups(&Scratch::with("t.csv", one_witness).nodes("t.csv")),
        ["odin zeus"]
    );
}

#[test]
fn one_vantage_point_that_saw_two_identifiers_does_not_join_them() {
    let rows = "vantage_point,target,identifier,router\n1,192.0.2.53,odin,\n1,192.0.2.53,zeus,\n1,192.0.2.53,,198.18.1.1";
    assert_eq!(
        groups(&Scratch::with("t.csv", rows).nodes("t.csv")),
        ["odin", "zeus"]
    );
}

#[test]
fn several_routers_at_the_last_hop_are_evidence() {
    assert_eq!(
        groups(&auto(&[
            (1, "odin,198.18.1.1|198.18.2.1"),
            (1, "zeus,198.18.2.1|198.18.1.1")
        ])),
        ["odin zeus"]
    );
}

#[test]
fn the_hop_before_a_silent_router_is_evidence() {
    let trace = |probe: u8, hop: u8| {
        let hops = format!(
            r#"[{{"hop":1,"result":[{{"from":"198.18.{hop}.1"}}]}},{{"hop":2,"result":[{{"x":"*"}}]}},{{"hop":3,"result":[{{"from":"192.0.2.53"}}]}}]"#
        );
        format!(
            r#"{{"type":"traceroute","prb_id":{probe},"dst_addr":"192.0.2.53","result":{hops}}}"#
        )
    };
    let scratch = table(&[(1, "odin"), (1, "thor"), (1, "zeus")]);
    scratch.write(
        "traces.json",
        [trace(0, 1), trace(1, 1), trace(2, 2)].concat(),
    );
    assert_eq!(
        groups(&scratch.nodes("t.csv traces.json")),
        ["odin thor", "zeus"]
    );
}

#[test]
fn a_rule_keeps_apart_what_one_router_would_join() {
    let rows = [
        (9, "ns1.nl-ams.k.ripe.net,198.18.1.1"),
        (1, "ns2.nl-ams.k.ripe.net,198.18.2.1"),
        (1, "ns1.de-fra.k.ripe.net,198.18.1.1"),
    ];
    let service = auto(&rows);
    assert_eq!(each(&service["nodes"], "name"), ["de-fra", "nl-ams"]);
    assert_eq!(service["provider"], "RIPE NCC (K root)");
    assert_eq!(service["nodes"][0]["place"]["town"], "Amsterdam, NL");
}

#[test]
fn a_users_rule_goes_before_the_built_in_ones() {
    let scratch = table(&[(3, "b1-lax"), (3, "b2-lax")]);
    scratch.write(
        "rules.toml",
        "[[rule]]\nprovider = 'Us'\npattern = '(?<node>b\\d)-.*'",
    );
    assert_eq!(scratch.nodes("t.csv")["node_count"], 1);
    assert_eq!(
        each(&scratch.nodes("t.csv --rules rules.toml")["nodes"], "name"),
        ["b1", "b2"]
    );
}

#[test]
fn an_inferred_rule_can_be_kept() {
    let scratch = table(&[
        (2, "web1.oslo.acme"),
        (2, "web2.oslo.acme"),
        (2, "web1.riga.acme"),
        (1, "web3.riga.acme"),
    ]);
    let service = scratch.nodes("t.csv");
    assert_eq!(each(&service["nodes"], "basis"), ["inferred-rule"; 2]);
    let kept = scratch
        .write("rules.toml", texts(&service["inferred_rules"])[0])
        .nodes("t.csv --rules rules.toml");
    assert_eq!(
        (each(&kept["nodes"], "basis"), groups(&kept)),
        (vec!["rule"; 2], groups(&service))
    );
}

#[test]
fn routers_teach_which_number_names_the_node() {
    let service = auto(&[
        (3, "1-7.acme,198.18.7.1"),
        (3, "2-7.acme,198.18.7.1"),
        (3, "1-8.acme,198.18.8.1"),
        (3, "2-8.acme,198.18.8.1"),
        (1, "1-9.acme"),
        (1, "2-9.acme"),
    ]);
    assert_eq!(each(&service["nodes"], "name"), ["7", "8", "9"]);
}

#[test]
fn routers_overturn_the_habit_that_a_lone_number_names_a_server() {
    let rows = [
        (4, "n1.ams.acme,198.18.1.1"),
        (4, "n2.ams.acme,198.18.2.1"),
        (4, "n1.fra.acme,198.18.3.1"),
        (4, "n2.fra.acme,198.18.4.1"),
    ];
    assert_eq!(auto(&rows)["node_count"], 4);
}

#[test]
fn foreign_and_damaged_names_are_set_aside_but_a_lone_real_node_counts() {
    let service = auto(&[
        (30, "M-ORY-2"),
        (30, "M-NRT-DIXIE-1"),
        (1, "M-KTM"),
        (1, "0x4d0d4f52592d32"),
        (2, "dns1"),
        (1, "localhost.localdomain"),
        (1, "res200.vie.rrdns.pch.net"),
    ]);
    assert_eq!(each(&service["nodes"], "name"), ["ktm", "nrt-dixie", "ory"]);
    assert_eq!(
        each(&service["set_aside"], "reason"),
        [
            "corrupted",
            "foreign-name",
            "foreign-name",
            "foreign-name",
            "other-provider"
        ]
    );
}

#[test]
fn a_rare_opaque_name_is_an_interceptor_behind_a_known_router_and_a_node_behind_its_own() {
    let service = auto(&[
        (40, "9f31c2aa01,198.18.1.1"),
        (1, "77ab0c1d2e,198.18.1.1"),
        (1, "c0ffee1234,198.18.2.1"),
    ]);
    assert_eq!(groups(&service), ["9f31c2aa01", "c0ffee1234"]);
    assert_eq!(each(&service["set_aside"], "reason"), ["thin-support"]);
}

#[test]
fn rtts_tell_t5_from_t2() {
    let row = |router: u8, place: &str| format!("same,198.18.{router}.1,3,{place}");
    let service = auto(&[
        (3, &row(1, AMSTERDAM)),
        (2, &row(2, SYDNEY)),
        (1, "same,198.18.2.1"),
    ]);
    assert_eq!(
        list(&service["nodes"])
            .iter()
            .map(|node| list(&node["vantage_points"]).len())
            .collect::<Vec<_>>(),
        [3, 3]
    );
    assert_eq!(
        auto(&[(3, &row(1, AMSTERDAM)), (2, &row(2, AMSTERDAM))])["node_count"],
        1
    );
}

#[test]
fn wrong_positions_do_not_split_a_named_node() {
    let row = |router: u8, place: &str| format!("b1-ams,198.18.{router}.1,3,{place}");
    for rows in [
        [
            (5, row(1, AMSTERDAM)),
            (1, row(2, SYDNEY)),
            (1, row(3, LIMA)),
        ],
        [
            (5, row(1, AMSTERDAM)),
            (2, row(1, SYDNEY)),
            (0, String::new()),
        ],
    ] {
        let service = auto(&rows.each_ref().map(|(count, row)| (*count, row.as_str())));
        assert_eq!(service["node_count"], 1);
        assert_eq!(service["nodes"][0]["place"]["source"], "name-and-times");
    }
}

#[test]
fn rtts_overrule_a_place_code() {
    let service = auto(&[(3, &format!("b1-lax,,2,{SYDNEY}"))]);
    let place = &service["nodes"][0]["place"];
    assert_eq!(
        (place["town"].as_str(), number(&place["uncertainty_km"])),
        (Some("Sydney, AU"), 200.0)
    );
}

#[test]
fn rtts_alone_count_the_discs_that_cannot_meet() {
    let scratch = table(&[
        (2, &format!(",,2,{AMSTERDAM}")),
        (1, &format!(",,4,{SYDNEY}")),
        (1, &format!(",,150,{LIMA}")),
    ]);
    for method in ["latency", "auto"] {
        assert_eq!(
            each(
                &scratch.nodes(&format!("t.csv --method {method}"))["nodes"],
                "name"
            ),
            ["near Amsterdam, NL", "near Sydney, AU"]
        );
    }
}

#[test]
fn a_constant_names_no_node() {
    assert_eq!(
        auto(&[(3, "none,198.18.1.1"), (3, "none,198.18.2.1")])["node_count"],
        2
    );
}

#[test]
fn explain_gives_the_reasons_and_the_refused_links() {
    let scratch = table(&[
        (3, "b1-lax,198.18.1.1"),
        (3, "b2-lax,198.18.1.1"),
        (2, "b1-mia,198.18.1.1"),
        (1, "eero"),
    ]);
    let text = scratch.run("nodes t.csv --explain B2-LAX").ok().out;
    assert!(
        text.starts_with("lax is a node of 192.0.2.53, with high confidence."),
        "{text}"
    );
    assert!(
        text.contains("to mia through 198.18.1.1: their names say"),
        "{text}"
    );
    let text = scratch.run("nodes t.csv --explain mia").ok().out;
    assert!(
        text.contains("that would be lax: their names say"),
        "{text}"
    );
    assert!(
        scratch
            .run("nodes t.csv --explain eero")
            .err
            .contains("set aside")
    );
}

#[test]
fn nodes_with_one_vantage_point_raise_the_estimate() {
    let service = auto(&[
        (1, "b1-lax"),
        (1, "b1-mia"),
        (1, "b1-ams"),
        (1, "b1-sin"),
        (2, "b1-scl"),
    ]);
    assert_eq!(service["completeness"]["estimated_nodes"], 8);
}

#[test]
fn a_plain_style_that_names_no_places_is_no_rule() {
    assert_eq!(
        groups(&auto(&[(6, "NSA,198.18.1.1"), (6, "NSB,198.18.1.1")])),
        ["NSA NSB"]
    );
    assert_eq!(
        groups(&auto(&[(6, "LHR,198.18.1.1"), (6, "AMS,198.18.1.1")])),
        ["AMS", "LHR"]
    );
}

#[test]
fn a_carriers_block_does_not_join_the_nodes_on_its_links() {
    assert_eq!(
        auto(&[
            (5, "odin,198.18.1.1"),
            (5, "zeus,198.18.1.5"),
            (5, "hera,198.18.1.9")
        ])["node_count"],
        3
    );
    assert_eq!(
        auto(&[
            (5, "ns1.ams.example,198.18.1.1"),
            (5, "ns1.syd.example,198.18.1.5")
        ])["node_count"],
        2
    );
}

#[test]
fn one_resolver_with_a_tenth_of_the_vantage_points_is_no_node() {
    assert_eq!(
        groups(&auto(&[
            (30, "ns1.example.net"),
            (3, "resolver7.isp.com"),
            (1, "dns2")
        ])),
        ["ns1.example.net"]
    );
}
