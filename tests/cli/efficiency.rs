//! `efficiency`: the paper's cases, tables with holes, and a lab with real BGP and delay.

use std::collections::BTreeMap;

use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use crate::support::*;

fn report(scratch: &Scratch, arguments: &str) -> Value {
    scratch
        .run(&format!("efficiency report {arguments} --json"))
        .ok()
        .json()
}

/// Each row is a client, its queries, and then pairs of a node and its times.
fn table(rows: &[&str]) -> Scratch {
    let mut text = "client,queries,node,rtt_ms,answered_by\n".to_owned();
    for words in rows.iter().map(|row| row.split(' ').collect::<Vec<_>>()) {
        for (node, times) in words[2..].iter().map(|word| word.split_once('=').unwrap()) {
            let (node, server) = node.split_once('@').unwrap_or((node, ""));
            times.split('/').for_each(|ms| {
                text += &format!("{},{},{node},{ms},{server}\n", words[0], words[1])
            });
        }
    }
    Scratch::with("t.csv", text)
}

fn alphas(report: &Value) -> BTreeMap<&str, Option<f64>> {
    list(&report["clients"])
        .iter()
        .map(|one| (one["client"].as_str().unwrap(), one["alpha"].as_f64()))
        .collect()
}

/// Each as `kind node better-node clients`, sorted.
fn findings(report: &Value) -> Vec<String> {
    let brief = |one: &Value| {
        format!(
            "{} {} {} {}",
            one["kind"],
            one["node"],
            one["better_node"],
            texts(&one["clients"]).join("+")
        )
        .replace('"', "")
    };
    let mut all: Vec<_> = list(&report["findings"]).iter().map(brief).collect();
    all.sort();
    all
}

#[test]
fn the_papers_two_outliers_have_their_alpha_and_their_finding() {
    let scratch = table(&[
        "tt103 3 service@k1.delhi=422/416/423/428/419 tokyo=2/2/3 delhi=422/418/415",
        "tt89 1 service@k2.denic=29/30/29 linx=4/3/3 ams-ix=12/11",
    ]);
    let found = report(&scratch, "t.csv --local denic");
    assert_eq!(
        alphas(&found),
        BTreeMap::from([("tt103", Some(208.0)), ("tt89", Some(29.0 / 3.0))])
    );
    assert_eq!(
        findings(&found),
        [
            "far-node delhi tokyo tt103",
            "local-node-worse denic linx tt89"
        ]
    );
    assert_eq!(
        [
            &found["clients"][0]["lost_ms"],
            &found["findings"][0]["share_of_queries"],
            &found["warnings"]
        ],
        [&json!(414.0), &json!(0.75), &json!([])]
    );
}

#[test]
fn benefits_follow_the_equations_and_twins_are_pointed_out() {
    let scratch = table(&[
        "eu 90 ams=10 lhr=10 nrt=200",
        "jp 10 AMS=200 lhr=250 nrt=20",
    ]);
    let found = report(&scratch, "t.csv --without AMS,lhr");
    assert_eq!(
        by_name(&found["nodes"], "benefit"),
        BTreeMap::from([("ams", 1.0), ("lhr", 1.0), ("nrt", 1.9)])
    );
    assert_eq!(
        (&found["without"]["benefit"], &found["together"]),
        (&json!(18.1), &json!([found["without"]]))
    );
    assert_eq!(
        report(&scratch, "t.csv --without ams,lhr,nrt")["without"]["benefit"],
        Value::Null
    );
    assert!(
        scratch
            .run("efficiency report t.csv --without fra")
            .err
            .contains("no node fra, only ams, lhr, nrt")
    );
    let reversed = scratch.shell("(head -1 t.csv; tail -n +2 t.csv | tac) | anyscope efficiency report - --without AMS,lhr --json");
    assert_eq!(reversed.ok().json(), found);
}

#[test]
fn a_missing_or_zero_time_gives_no_ratio() {
    let scratch = table(&[
        "whole 1 service=2 a=1 b=8",
        "zero 1 service=0 a=5 b=5",
        "no-nodes 1 service=9 a=0 b=",
        "one-node 1 service=50 a=50 b=-1",
        "silent 4 a= b=",
        "dead 0 c=",
    ]);
    let found = report(&scratch, "t.csv");
    assert_eq!(
        alphas(&found)
            .into_iter()
            .filter_map(|(client, alpha)| Some((client, alpha?)))
            .collect::<Vec<_>>(),
        [("whole", 2.0)]
    );
    assert_eq!(
        (
            &found["coverage"]["answered"],
            &found["alpha"]["well_served_share"]
        ),
        (&json!({"clients": 4, "share_of_queries": 0.5}), &json!(1.0))
    );
    assert_eq!(
        [
            &found["nodes"][0]["benefit"],
            &found["nodes"][0]["stranded_clients"],
            &found["nodes"][2]["benefit"]
        ],
        [&json!(4.5), &json!(1), &Value::Null]
    );
    assert_eq!(findings(&found), ["service-unreachable null null zero"]);
}

#[test]
fn a_unicast_address_that_is_routed_otherwise_is_a_warning_and_no_finding() {
    let outcome = table(&["x 1 service@a=90 a=10 b=60"])
        .run("efficiency report t.csv --json")
        .ok();
    assert!(
        outcome
            .err
            .contains("the unicast address of a is not routed like the service"),
        "{}",
        outcome.err
    );
    assert_eq!(findings(&outcome.json()), [""; 0]);
}

#[test]
fn candidates_are_ranked_by_the_time_that_they_save_and_change_nothing_else() {
    let scratch = table(&[
        "eu 80 service=10 ams=10 fra=5 gru=200",
        "br 20 service=200 ams=200 fra=210 gru=10",
    ]);
    let found = report(&scratch, "t.csv --candidates fra,gru");
    assert_eq!(
        (
            &found["candidates"][0]["name"],
            by_name(&found["candidates"], "saved_ms")
        ),
        (&json!("gru"), BTreeMap::from([("fra", 4.0), ("gru", 38.0)]))
    );
    assert_eq!(
        (alphas(&found)["br"], list(&found["nodes"]).len()),
        (Some(1.0), 1)
    );
}

#[test]
fn atlas_results_give_alpha_over_time() {
    let result = |hour: u32, address: &str, name: &str, rt: f64| {
        json!({"prb_id": 7, "type": "dns", "timestamp": 1_767_225_600 + 3600 * hour, "dst_addr": address, "result": {"rt": rt, "answers": [{"NAME": "hostname.bind", "TYPE": "TXT", "RDATA": [name]}]}}).to_string() + "\n"
    };
    let hour = |hour, name, rt| {
        [
            result(hour, "192.0.2.53", name, rt),
            result(hour, "198.51.100.1", "x1", 10.0),
            result(hour, "203.0.113.1", "y1", 80.0),
        ]
        .concat()
    };
    let scratch = Scratch::with("a.json", hour(0, "y1", 80.0) + &hour(1, "y1", 90.0));
    let found = report(
        &scratch,
        "a.json --unicast ams=198.51.100.1,syd=203.0.113.1",
    );
    assert_eq!(
        (
            findings(&found),
            [&found["periods"][0]["mean"], &found["periods"][1]["mean"]]
        ),
        (
            vec!["far-node syd ams 7".to_owned()],
            [&json!(8.0), &json!(9.0)]
        )
    );
    assert!(
        scratch
            .run("efficiency report a.json")
            .err
            .contains("--service")
    );
}

#[test]
fn a_node_without_times_is_not_taken_for_one_with_a_like_name() {
    let scratch = table(&[
        "192.0.2.1 1 us-sjc=10 ams=90",
        "198.51.100.1 1 us-sjc=90 ams=10",
        "203.0.113.1 1 us-sjc=20 ams=10",
    ]);
    scratch.write(
        "map.csv",
        "block,node\n192.0.2.0/24,us-mia\n198.51.100.0/24,ams2\n203.0.113.0/24,AMS\n",
    );
    assert_eq!(
        Vec::from_iter(alphas(&report(&scratch, "t.csv --map map.csv")).into_values()),
        [None, None, Some(1.0)]
    );
    assert!(
        scratch
            .run("efficiency report t.csv --map map.csv")
            .out
            .contains("There is no α for 2 clients")
    );
}

#[test]
fn hours_that_were_much_worse_than_the_least_times_are_told() {
    let row = |hour: u32, service: &str| {
        let time = 1_767_225_600 + 3600 * hour;
        format!("x,service,{service},{time}\nx,a,10,{time}\nx,b,300,{time}\n")
    };
    let scratch = Scratch::with(
        "t.csv",
        [
            "client,node,rtt_ms,time\n".to_owned(),
            row(0, "10"),
            row(1, ""),
            row(2, "300"),
        ]
        .concat(),
    );
    let found = report(&scratch, "t.csv");
    let periods = Vec::from_iter(
        list(&found["periods"])
            .iter()
            .map(|one| json!([one["mean"], one["badly_served"], one["unreachable"]])),
    );
    assert_eq!(
        json!(periods),
        json!([[1.0, 0, 0], [null, 0, 1], [30.0, 1, 0]])
    );
    assert!(
        scratch
            .run("efficiency report t.csv")
            .ok()
            .out
            .replace('\n', " ")
            .contains("much worse in 2 of 3 periods")
    );
}

#[test]
fn records_of_two_services_are_never_mixed() {
    let record = |(node, address, ms): (&str, &str, f64)| {
        json!({"anyscope": "efficiency", "version": 1, "vantage_point": "x", "client": "x", "node": node, "address": address, "time": 1, "rtts_ms": [ms]}).to_string() + "\n"
    };
    let records = [
        ("service", "192.0.2.53", 10.0),
        ("a", "198.51.100.1", 10.0),
        ("service", "2001:db8::53", 200.0),
        ("a", "2001:db8:1::1", 20.0),
    ];
    let scratch = Scratch::with("r", records.map(record).concat());
    assert!(
        scratch
            .run("efficiency report r")
            .err
            .contains("choose one with --service")
    );
    assert!(
        scratch
            .run("efficiency report r --service 192.0.2.1")
            .err
            .contains("no result for --service")
    );
    let alpha = |service: &str| alphas(&report(&scratch, &format!("r --service {service}")))["x"];
    assert_eq!(
        ["192.0.2.53", "2001:db8::53"].map(alpha),
        [Some(1.0), Some(10.0)]
    );
}

#[test]
fn load_without_times_counts_against_the_coverage() {
    let scratch = table(&["2001:db8::1 1 service=100", "2001:DB8:0::1 1 a=10"]);
    scratch.write(
        "load.csv",
        "block,queries\n2001:db8::/48,200\n192.0.2.0/24,800\n",
    );
    let found = report(&scratch, "t.csv --load load.csv");
    assert_eq!(
        found["coverage"]["with_alpha"],
        json!({"clients": 1, "share_of_queries": 0.2})
    );
    assert_eq!(
        alphas(&found),
        BTreeMap::from([("2001:db8::1", Some(10.0))])
    );
}

#[test]
fn loss_and_jitter_raise_nothing_but_an_outage_among_them_does() {
    for (seed, loss, cut_off) in [(1, 0.1, 0), (2, 0.002, 0), (3, 0.01, 300), (4, 0.0, 1)] {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let rows = Vec::from_iter((0..1500).map(|client| {
            let mut time = |node: usize| {
                let ms = 8.0 + 40.0 * (client % 4usize).abs_diff(node) as f64
                    - 3.0 * random.random::<f64>().max(0.001).ln();
                Some(format!("{ms:.1}")).filter(|_| !random.random_bool(loss))
            };
            let service = time(client % 4)
                .filter(|_| client >= cut_off)
                .map_or("=".to_owned(), |ms| format!("@n{}={ms}", client % 4));
            let nodes =
                [0, 1, 2, 3].map(|node| format!("n{node}={}", time(node).unwrap_or_default()));
            format!("c{client} 1 service{service} {}", nodes.join(" "))
        }));
        let found = report(
            &table(&Vec::from_iter(rows.iter().map(String::as_str))),
            "t.csv",
        );
        let kinds = each(&found["findings"], "kind");
        assert_eq!(
            (kinds.len(), &found["warnings"]),
            (cut_off.min(1), &json!([])),
            "{seed}: {kinds:?}"
        );
        assert!(
            list(&found["findings"])
                .iter()
                .all(|one| one["kind"] == "service-unreachable" && one["cause_is_sure"] == true)
        );
    }
}

#[test]
fn a_reply_without_a_time_is_no_outage_and_an_absurd_time_is_refused() {
    let outcome = table(&["x 1 service@a=0 a=5 b=9", "y 1 service=1e30/10 a=5 b=9"])
        .run("efficiency report t.csv --json")
        .ok();
    assert!(
        outcome
            .err
            .contains("t.csv:5: rtt_ms \"1e30\" is over a minute"),
        "{}",
        outcome.err
    );
    assert_eq!(findings(&outcome.json()), [""; 0]);
}

#[test]
fn a_candidate_saves_nothing_where_a_local_node_is_quicker_already() {
    let scratch = table(&["x 1 service@nbo=2 ams=150 jnb=12"]);
    assert_eq!(
        report(&scratch, "t.csv --candidates jnb")["candidates"][0]["saved_ms"],
        0.0
    );
    assert!(
        scratch
            .run("efficiency report t.csv --candidates nbo")
            .err
            .contains("cannot be a candidate")
    );
}

#[test]
fn a_vantage_point_whose_queries_are_intercepted_gets_no_alpha() {
    let mut rows = "vantage_point,target,identifier,rtt_ms\n".to_owned();
    for client in ["a", "b", "c"] {
        rows += &format!(
            "{client},192.0.2.53,ns.syd,90\n{client},198.51.100.1,ns.ams,10\n{client},203.0.113.1,ns.syd,90\n"
        );
    }
    rows += "home,192.0.2.53,,1\nhome,198.51.100.1,,1\nhome,203.0.113.1,,1\n";
    let found = report(
        &Scratch::with("t.csv", rows),
        "t.csv --unicast ams=198.51.100.1,syd=203.0.113.1",
    );
    assert_eq!(
        (alphas(&found)["a"], alphas(&found)["home"]),
        (Some(9.0), None)
    );
}

#[test]
fn with_real_bgp_each_mistake_gives_its_finding_and_both_sides_agree() {
    let scratch = Scratch::with(
        "nodes.csv",
        "node,address,scope\nams,198.51.100.1,global\nsyd,203.0.113.1,global\nfra,198.19.200.1,local\n",
    );
    scratch.write(
        "clients.csv",
        "client,queries\n198.19.0.1,70\n198.19.1.1,20\n198.19.2.1,10\n",
    );
    // The client 198.19.0.1 is behind t1, .1.1 behind t2, and .2.1 is the router isp. isp's customer is `stub`.
    let script = r#"
        . $PROJECT/fixtures/lab/catchment/bgp.sh
        edge ams 64500 192.0.2.0/24 198.51.100.0/24; edge syd 64510 192.0.2.0/24 203.0.113.0/24; edge fra 64520 192.0.2.0/24 198.19.200.0/24
        host t1 64501; host t2 64502; edge isp 64503 198.19.2.0/24; echo 'accept;' > isp/policy
        edge eu 64504 198.19.0.0/24; edge au 64505 198.19.1.0/24; edge stub 64506 198.19.3.0/24
        link ams t1 30; link syd t2 30; link t1 t2 150; link eu t1; link au t2; link isp t1; link fra isp 90; link stub isp
        policy fra 'if net = 192.0.2.0/24 then reject;'
        start_bgp; serve ams 192.0.2.53 198.51.100.1; serve syd 192.0.2.53 203.0.113.1; serve fra 192.0.2.53 198.19.200.1
        probe() {
            n=0; for client in eu au isp stub; do
                on $client anyscope efficiency probe 192.0.2.53 --unicast nodes.csv --source 198.19.$n.1 --vp 198.19.$n.1 -o $1/$client & probing+=($!); n=$((n + 1))
            done; wait ${probing[@]}; probing=()
        }
        mkdir healthy prepended no-export replies pings
        probe healthy
        policy ams 'if net = 192.0.2.0/24 then { bgp_path.prepend(64500); bgp_path.prepend(64500); bgp_path.prepend(64500); }'; converge
        probe prepended
        for node in ams syd; do on $node ip address add 192.0.2.9 dev lo; on $node anyscope catchment collect --source 192.0.2.9 --node $node --seconds 6 -o replies/$node & work+=($!); until_true test -s replies/$node; done
        cut -d, -f1 clients.csv | tail -n +2 | on ams anyscope catchment ping --source 192.0.2.9 --hitlist - --round 1
        on ams anyscope efficiency ping clients.csv --node ams --source 198.51.100.1 -o pings/ams & work+=($!)
        on syd anyscope efficiency ping clients.csv --node syd --source 203.0.113.1 -o pings/syd; wait ${work[@]}
        policy ams ''; policy fra 'if net = 192.0.2.0/24 then bgp_community.add((65535, 65281));'; converge
        probe no-export"#;
    scratch.lab("empty", script);
    let [healthy, prepended, no_export] =
        ["healthy", "prepended", "no-export"].map(|folder| report(&scratch, folder));
    assert_eq!(
        (findings(&healthy), &healthy["warnings"]),
        (vec![], &json!([]))
    );
    assert_eq!(
        findings(&prepended),
        ["far-node syd ams 198.19.0.1+198.19.2.1+198.19.3.1"]
    );
    assert_eq!(
        findings(&no_export),
        [
            "local-node-worse fra ams 198.19.2.1",
            "service-unreachable null null 198.19.3.1"
        ]
    );
    let server_side = report(&scratch, "pings --map replies");
    assert_eq!(
        (
            findings(&server_side),
            &server_side["findings"][0]["share_of_queries"]
        ),
        (
            vec!["far-node syd ams 198.19.0.1+198.19.2.1".to_owned()],
            &json!(0.8)
        )
    );
    for (client, alpha) in alphas(&server_side) {
        let (servers, clients) = (alpha.unwrap(), alphas(&prepended)[client].unwrap());
        println!("{client}: α is {servers:.2} from the nodes, and {clients:.2} from the client");
        assert!((servers / clients - 1.0).abs() < 0.1);
    }
}
