//! Counts that the evidence cannot settle get a range, and names are read for what they say.

use serde_json::Value;

use crate::support::*;

const AMSTERDAM: &str = "52.37,4.90";
const FRANKFURT: &str = "50.11,8.68";
const SYDNEY: &str = "-33.87,151.21";
const LIMA: &str = "-12.05,-77.04";
const SITES: [&str; 3] = ["ams", "fra", "syd"];

/// Each row is `vantage_point,identifier,router,rtt_ms,latitude,longitude`, or the start of that.
fn table(rows: impl IntoIterator<Item = String>) -> Scratch {
    let numbered = rows.into_iter().enumerate();
    let rows = String::from_iter(numbered.map(|(time, row)| format!("192.0.2.53,{time},{row}\n")));
    let header = "target,time,vantage_point,identifier,router,rtt_ms,latitude,longitude";
    Scratch::with("t.csv", format!("{header}\n{rows}"))
}

fn auto(vantage_points: usize, row: impl Fn(usize) -> String) -> Value {
    table((0..vantage_points).map(|point| format!("{point},{}", row(point)))).nodes("t.csv")
}

fn counts(service: &Value) -> [usize; 3] {
    ["at_least", "node_count", "at_most"].map(|key| number(&service[key]) as usize)
}

fn verdict(scratch: &Scratch) -> Value {
    scratch.run("survey t.csv --json").ok().json()["services"][0]["verdict"].take()
}

#[test]
fn a_learned_server_number_is_in_doubt_until_routers_confirm_it() {
    let name = |point: usize| format!("ns{}.{}.example.net", point % 2, SITES[point % 3]);
    assert_eq!(counts(&auto(36, name)), [3, 3, 6]);
    let one_router_a_site = |point| format!("{},198.18.{}.1", name(point), point % 3);
    assert_eq!(counts(&auto(36, one_router_a_site)), [3, 3, 3]);
    let one_router_a_server = |point| format!("{},198.18.{}.1", name(point), point % 6);
    assert_eq!(counts(&auto(36, one_router_a_server)), [3, 6, 6]);
}

#[test]
fn servers_that_the_same_vantage_points_reach_in_turn_are_one_node_behind_any_routers() {
    let rows = (0..24).flat_map(|point| {
        let row = move |server| {
            let site = point % 3;
            format!(
                "{point},{}{server}.example.net,198.18.{server}{site}.1",
                SITES[site]
            )
        };
        [1, 2].map(row)
    });
    assert_eq!(counts(&table(rows).nodes("t.csv")), [3, 3, 3]);
}

#[test]
fn a_number_after_a_word_for_a_site_names_the_node_and_software_does_not() {
    let software = ["knot", "nsd", "bind"];
    let service = auto(60, |point| {
        format!("{}.anycast{}.example.net", software[point % 3], point % 5)
    });
    assert_eq!(service["node_count"], 5);
    let service = auto(60, |point| {
        format!(
            "ns{}.pop{}.{}",
            point % 2,
            point % 5,
            ["eu", "us"][point % 5 / 3]
        )
    });
    assert_eq!(service["node_count"], 5);
}

#[test]
fn cloud_host_names_group_by_the_block_in_them() {
    let service = auto(40, |point| {
        format!("ip-10-{}-0-{}", point % 2, 17 + point % 8)
    });
    assert_eq!(service["node_count"], 2);
}

#[test]
fn one_name_behind_many_router_blocks_may_be_many_nodes() {
    let scratch =
        table((0..60).map(|point| format!("{point},ns{},198.18.{}.1", point % 2, point % 5)));
    assert_eq!(counts(&scratch.nodes("t.csv")), [1, 1, 5]);
    assert_eq!(verdict(&scratch), "unknown");
}

#[test]
fn one_name_in_three_places_is_counted_by_its_routers() {
    let places = [AMSTERDAM, SYDNEY, LIMA, FRANKFURT];
    let service = auto(40, |point| {
        format!("ns,198.18.{}.1,3,{}", point % 4, places[point % 4])
    });
    assert_eq!(service["node_count"], 4);
}

/// One host in Amsterdam, seen from there and from far away.
fn seen_in_one_place(point: usize) -> String {
    [
        format!("2,{AMSTERDAM}"),
        format!("250,{SYDNEY}"),
        format!("160,{LIMA}"),
    ][point % 3]
        .clone()
}

#[test]
fn rtts_that_fit_one_place_join_servers_and_router_blocks() {
    let servers = |point: usize| {
        format!(
            "{point},{},,{}",
            ["odin", "thor"][point % 2],
            seen_in_one_place(point)
        )
    };
    let blocks = |point: usize| {
        format!(
            "{point},,198.18.{}.1,{}",
            point % 6,
            seen_in_one_place(point)
        )
    };
    for scratch in [table((0..60).map(servers)), table((0..60).map(blocks))] {
        assert_eq!(scratch.nodes("t.csv")["node_count"], 1);
        assert_eq!(verdict(&scratch), "unicast");
    }
}

#[test]
fn interceptors_that_share_only_the_top_level_domain_do_not_make_a_service_anycast() {
    let row = |point: usize| match point {
        0..4 => format!("{point},rec1.isp.example,,3,{SYDNEY}"),
        _ => format!("{point},ns1.nic.example,,{}", seen_in_one_place(point)),
    };
    let scratch = table((0..200).map(row));
    assert_eq!(groups(&scratch.nodes("t.csv")), ["ns1.nic.example"]);
    assert_eq!(verdict(&scratch), "unicast");
}

#[test]
fn the_operators_own_resolver_is_no_node() {
    let name = |point: usize| match point {
        0 => "resolver.home.example.net".to_owned(),
        _ => format!("ns1.{}.example.net", SITES[point % 3]),
    };
    assert_eq!(auto(60, name)["node_count"], 3);
}

#[test]
fn servers_that_were_each_seen_once_prove_no_node_by_their_routers() {
    let row = |point: usize| format!("{point},worker-{}@host,198.18.{}.1", 7 * point, point % 3);
    let scratch = table((0..18).map(row));
    assert_eq!(counts(&scratch.nodes("t.csv"))[0], 1);
    assert_eq!(verdict(&scratch), "likely-anycast");
}

#[test]
fn two_probes_that_were_moved_together_prove_no_node() {
    let row = |point: usize| match point {
        0 | 1 => format!(",,2,{LIMA}"),
        _ => format!(",,3,{}", [AMSTERDAM, SYDNEY][point % 2]),
    };
    assert_eq!(counts(&auto(40, row)), [2, 3, 3]);
}

#[test]
fn answers_that_tell_no_node_do_not_bound_the_count_at_zero() {
    assert_eq!(counts(&auto(12, |_| ",,20".to_owned())), [0, 0, 12]);
}

#[test]
fn the_parts_of_a_name_that_vary_with_the_query_or_the_client_are_left_out() {
    let forms: [fn(&str, usize, usize) -> String; 4] = [
        |name, point, query| format!("{name}-17800{point:03}{query}"),
        |name, point, query| format!("{name} {:08x}", 7919 * (4 * point + query) + 0x1000_0000),
        |name, point, query| {
            format!(
                "{name};t=17800000{query:02};req={:08x}",
                0x1234_5678 + 4 * point + query
            )
        },
        |name, point, _| format!("server {name} client 198.18.{point}.7"),
    ];
    for (form, queries) in forms.into_iter().flat_map(|form| [(form, 1), (form, 4)]) {
        let row = |point: usize, query| {
            let name = format!("ns1.{}.example", SITES[point % 3]);
            format!("{point},{}", form(&name, point, query))
        };
        let rows = (0..30).flat_map(|point| (0..queries).map(move |query| row(point, query)));
        assert_eq!(
            groups(&table(rows).nodes("t.csv")),
            SITES.map(|site| format!("ns1.{site}.example")),
            "{}",
            row(0, 0)
        );
    }
}

#[test]
fn server_names_that_happen_not_to_repeat_are_kept_whole() {
    let name = |point: usize| format!("{:012x}", 0x9e37_79b9_7f4a * (point + 1) % (1 << 48));
    assert_eq!(groups(&auto(25, name)).len(), 25);
    let service = auto(20, |point| format!("resolver 198.18.{}.{point}", point % 3));
    assert!(
        groups(&service).concat().contains("resolver 198.18.0.0"),
        "{service}"
    );
    let service = auto(24, |point| {
        format!("node {} {}", point % 16, ["eu", "us"][point % 2])
    });
    assert!(
        groups(&service).concat().contains("node 15 us"),
        "{service}"
    );
    let service = auto(8, |point| format!("{}-a{point}3fa9c", SITES[point % 3]));
    assert!(
        groups(&service).concat().contains("ams-a03fa9c"),
        "{service}"
    );
}

#[test]
fn rare_names_are_set_aside_by_degrees() {
    let rare = |number: usize| {
        format!(
            "{}{}ox",
            char::from(b'a' + number as u8 % 26),
            ["a", "e"][number / 26]
        )
    };
    let count = |rare_names: usize| {
        let name = |point: usize| match point.checked_sub(120) {
            Some(number) => rare(number),
            None => ["odin", "thor", "zeus"][point % 3].to_owned(),
        };
        counts(&auto(120 + rare_names, name))
    };
    let all = Vec::from_iter((0..24).map(count));
    assert_eq!((all[5], all[23]), ([1, 3, 8], [1, 26, 26]));
    assert!(
        all.windows(2)
            .all(|pair| pair[1][1].abs_diff(pair[0][1]) <= 2),
        "{all:?}"
    );
}

#[test]
fn of_two_unknown_words_that_come_in_every_combination_neither_is_surely_the_site() {
    let service = auto(60, |point| {
        format!(
            "{}.{}.example.net",
            ["red", "green", "blue"][point % 3],
            ["alpha", "bravo"][point % 2]
        )
    });
    assert_eq!(counts(&service), [1, 3, 6]);
}

#[test]
fn a_counter_with_gaps_names_the_node_beside_one_that_every_site_has_in_full() {
    let sites = ["1.ams", "4.ams", "2.fra", "3.syd", "7.syd"];
    let service = auto(40, |point| {
        format!("{}{}.example", ["a", "n"][point % 2], sites[point % 5])
    });
    assert_eq!(counts(&service), [3, 5, 10]);
}

#[test]
fn two_sprayed_vantage_points_do_not_join_what_steady_ones_keep_apart() {
    let steady = (0..6).map(|point| {
        format!(
            "{point},{},198.18.{}.1",
            ["odin", "thor"][point % 2],
            point % 2
        )
    });
    let sprayed = (0..16).map(|flow| {
        format!(
            "s{},{},198.18.{}.1",
            flow / 8,
            ["odin", "thor"][flow % 2],
            flow / 2 % 2
        )
    });
    assert_eq!(
        counts(&table(steady.chain(sprayed)).nodes("t.csv")),
        [2, 2, 2]
    );
}

#[test]
fn one_vantage_point_proves_no_node_by_an_unknown_name_and_a_router() {
    let row = |point: usize| {
        if point == 0 {
            "thor,198.18.1.1"
        } else {
            "odin,198.18.2.1"
        }
        .to_owned()
    };
    assert_eq!(counts(&auto(30, row)), [1, 2, 2]);
}

#[test]
fn rtts_that_only_allow_one_place_join_no_servers() {
    let row = |point: usize| match point % 3 {
        0 => format!("odin,,2,{AMSTERDAM}"),
        1 => format!("thor,,250,{SYDNEY}"),
        _ => format!("zeus,,160,{LIMA}"),
    };
    assert_eq!(counts(&auto(30, row)), [1, 3, 3]);
}

#[test]
fn neither_loopback_nor_a_pool_in_one_town_is_called_anycast() {
    let pool = table(
        (0..9).map(|point| format!("{point},cache-{},,{},{AMSTERDAM}", point % 3, 11 + point)),
    );
    assert_eq!(verdict(&pool), "unknown");
    let own_hosts = table((0..9).map(|point| {
        format!(
            "{point},host{0},,1,{1}",
            point % 3,
            [AMSTERDAM, SYDNEY, LIMA][point % 3]
        )
    }));
    assert_eq!(verdict(&own_hosts), "anycast");
    own_hosts.write(
        "t.csv",
        own_hosts.read("t.csv").replace("192.0.2.53", "127.0.0.1"),
    );
    assert_eq!(verdict(&own_hosts), "unknown");
}

#[test]
fn servers_named_after_towns_are_one_node_behind_one_router() {
    let row = |point: usize| format!("{},198.18.1.1", ["paris", "tokyo", "denver"][point % 3]);
    let service = auto(18, row);
    assert_eq!(counts(&service), [1, 1, 1]);
    assert!(service["nodes"][0]["place"].is_null());
}

#[test]
fn routers_do_not_prove_two_nodes_whose_names_give_one_town() {
    let row = |point: usize| {
        format!(
            "ns{0}.fra.example.net,198.18.0.{0},2,{FRANKFURT}",
            1 + point % 2
        )
    };
    assert_eq!(counts(&auto(12, row)), [1, 2, 2]);
}

#[test]
fn a_box_that_answers_at_once_on_three_continents_is_no_proven_node() {
    let row = |point: usize| match point {
        0..3 => format!("pi.hole,,0.6,{}", [AMSTERDAM, SYDNEY, LIMA][point]),
        _ => format!("ns1.{}.example.net", SITES[point % 3]),
    };
    assert_eq!(counts(&auto(11, row))[0], 3);
}

#[test]
fn one_far_vantage_point_of_few_behind_another_router_may_show_a_copied_name() {
    let row = |point: usize| match point {
        0 => format!("ns1.ams.example,198.18.9.1,1.5,{SYDNEY}"),
        _ => format!(
            "ns1.{},198.18.{}.1,2,{}",
            ["ams.example", "fra.example"][point % 2],
            point % 2,
            [AMSTERDAM, FRANKFURT][point % 2]
        ),
    };
    assert_eq!(counts(&auto(12, row)), [2, 2, 3]);
}

#[test]
fn one_trace_behind_a_router_of_its_own_is_a_node_beside_named_ones() {
    let row = |point: usize| match point {
        0 => ",198.18.9.1".to_owned(),
        _ => format!("ns1.{}.example,198.18.{}.1", SITES[point % 2], point % 2),
    };
    assert_eq!(counts(&auto(7, row)), [2, 3, 3]);
}

#[test]
fn a_number_after_a_dash_names_the_node_only_where_sites_are_known_to_lack_the_first() {
    let seen_by = |each: usize, names: [&str; 5]| {
        let name = |point: usize| format!("ns-{}.example.net", names[point % 5]);
        counts(&auto(5 * each, name))[1]
    };
    let with_gaps = ["ams-2", "ams-4", "fra-3", "syd-6", "lim-1"];
    assert_eq!(seen_by(4, with_gaps), 5);
    // So few vantage points may simply have missed the other servers.
    assert_eq!(seen_by(1, with_gaps), 4);
    assert_eq!(seen_by(4, ["ams-1", "ams-2", "fra-1", "syd-1", "lim-1"]), 4);
}

#[test]
fn one_quick_ping_among_slow_neighbours_adds_a_node_to_a_large_service_but_proves_none() {
    const NAIROBI: &str = "-1.29,36.82";
    let with_lone_ping = |towns: &[&str], slow_neighbours: usize| {
        let near = towns.iter().flat_map(|town| vec![format!("2,{town}"); 10]);
        let far = vec![format!("200,{NAIROBI}"); slow_neighbours];
        let rows = near.chain(far).chain([format!("2,{NAIROBI}")]).enumerate();
        let rows: String = rows
            .map(|(at, row)| format!("{at},192.0.2.53,{row}\n"))
            .collect();
        let header = "vantage_point,target,rtt_ms,latitude,longitude";
        let service = Scratch::with("t.csv", format!("{header}\n{rows}")).nodes("t.csv");
        counts(&service)[..2].to_vec()
    };
    let four = [AMSTERDAM, SYDNEY, LIMA, "35.68,139.69"];
    assert_eq!(with_lone_ping(&four, 1), [4, 5]);
    // Among so many in one town, one may well be misplaced.
    assert_eq!(with_lone_ping(&four, 30), [4, 4]);
    assert_eq!(with_lone_ping(&[AMSTERDAM], 1), [1, 1]);
}

#[test]
fn scattered_objections_that_wrong_positions_explain_prove_no_second_node() {
    let (atlanta, columbus, miami) = ("33.75,-84.39", "39.96,-83.0", "25.76,-80.19");
    let groups = [
        (3, FRANKFURT, 200),
        (300, SYDNEY, 5),
        (8, atlanta, 1),
        (10, columbus, 1),
        (17, miami, 1),
    ];
    let rows = groups
        .iter()
        .flat_map(|(ms, town, count)| vec![format!("{ms},{town}"); *count]);
    let rows: String = (1..)
        .zip(rows)
        .map(|(at, row)| format!("{at},192.0.2.53,{row}\n"))
        .collect();
    let header = "vantage_point,target,rtt_ms,latitude,longitude";
    let scratch = Scratch::with("t.csv", format!("{header}\n{rows}"));
    assert_eq!(counts(&scratch.nodes("t.csv"))[0], 1);
    assert_ne!(verdict(&scratch), "anycast");
}
