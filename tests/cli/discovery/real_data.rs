//! Other people's measurements. `tests/run` runs these where `../shared/data` exists.

use crate::support::sets::{self, data};
use crate::support::*;

#[test]
#[ignore = "needs ../shared/data"]
fn the_baselines_give_the_independent_counts() {
    let count = |set: String, method| {
        number(&Scratch::new().nodes(&format!("{set} --method {method}"))["node_count"])
    };
    assert_eq!(count(sets::opendns(), "chaos"), 211.0);
    assert!((14.0..=17.0).contains(&count(sets::opendns(), "ace")));
    assert!((99.0..=105.0).contains(&count(sets::f_root(), "traceroute")));
}

#[test]
#[ignore = "needs ../shared/data"]
fn opendns_has_its_23_nodes_with_or_without_readable_names() {
    let scratch = Scratch::new();
    for set in [sets::opendns(), sets::hashed_opendns(&scratch)] {
        let score = &scratch.nodes(&set)["score"];
        assert_eq!(
            (
                number(&score["true_positives"]),
                number(&score["false_merges"])
            ),
            (23.0, 0.0),
            "{score}"
        );
        assert!(
            number(&score["overcounts"]) <= 1.0 && number(&score["extra"]) <= 5.0,
            "{score}"
        );
    }
}

#[test]
#[ignore = "needs ../shared/data"]
fn auto_leads_on_subsets_of_opendns() {
    for size in [242, 1000] {
        let scores = sets::opendns_subsets(size, &["auto", "ace", "chaos"]);
        assert!(scores[0] > scores[1].max(scores[2]), "{size}: {scores:?}");
    }
}

#[test]
#[ignore = "needs ../shared/data"]
fn b_and_e_root_come_out_right_with_and_without_rules() {
    for rules in ["", "--no-built-in-rules"] {
        let b = Scratch::new().nodes(&format!("{} {rules}", sets::b_root()));
        assert_eq!(each(&b["nodes"], "name"), ["lax", "mia"]);
        assert_eq!(
            (
                number(&b["score"]["precision_authority"]),
                number(&b["score"]["recall"])
            ),
            (1.0, 1.0)
        );
        let e = Scratch::new().nodes(&format!("{} {rules}", sets::e_root()));
        assert!((105.0..=134.0).contains(&number(&e["node_count"])));
        assert_eq!(list(&e["set_aside"]).len(), 3);
        assert!(number(&e["score"]["true_positives"]) > 0.9 * number(&e["node_count"]));
    }
}

#[test]
#[ignore = "needs ../shared/data"]
fn rtts_halve_the_overcounts_of_f_roots_router_blocks() {
    let score = |method| {
        Scratch::new().nodes(&format!("{} --method {method}", sets::f_root()))["score"].take()
    };
    let (auto, blocks) = (score("auto"), score("traceroute"));
    assert!(2.0 * number(&auto["overcounts"]) <= number(&blocks["overcounts"]));
    assert!(number(&auto["recall"]) >= number(&blocks["recall"]));
}

#[test]
#[ignore = "needs ../shared/data"]
fn rtts_alone_count_no_node_twice_and_place_them_well() {
    let (mut near, mut all) = (0, 0);
    for (letter, least) in [("f", 36), ("k", 15)] {
        let result = sets::by_rtts(letter);
        assert!(
            result.found >= least && result.repeats == 0,
            "{letter}: {}, {}",
            result.found,
            result.repeats
        );
        (near, all) = (near + result.well_placed, all + result.found);
    }
    assert!(100 * near >= 95 * all, "{near} of {all}");
}

#[test]
#[ignore = "needs ../shared/data"]
fn the_pings_to_one_node_never_make_it_anycast() {
    let verdicts = sets::verdicts_on_single_nodes();
    assert!(verdicts.keys().eq(["unicast", "unknown"]), "{verdicts:?}");
}

#[test]
#[ignore = "needs ../shared/data"]
fn routers_split_the_towns_of_k_root_into_its_sites() {
    let scratch = Scratch::new();
    let (arguments, sites) = sets::k_root_with_routers(&scratch);
    assert_eq!(scratch.nodes(&arguments)["node_count"], sites);
}

#[test]
#[ignore = "needs ../shared/data"]
fn the_rules_group_identifiers_as_the_root_lists_do() {
    let (entries, exceptions) = ('a'..='m')
        .map(sets::grouping)
        .fold((0, 0), |sum, one| (sum.0 + one.0, sum.1 + one.1.len()));
    assert!(
        entries > 1000 && 20 * exceptions < entries,
        "{exceptions} of {entries}"
    );
}

#[test]
#[ignore = "needs ../shared/data"]
fn inferred_schemes_count_what_the_rules_count() {
    let counts = |flag: &str| -> Vec<f64> {
        let report = Scratch::new()
            .run(&format!(
                "nodes {} --json {flag}",
                data("tables/cctld-2026.csv")
            ))
            .ok()
            .json();
        list(&report["services"])
            .iter()
            .map(|service| number(&service["node_count"]))
            .collect()
    };
    assert_eq!(counts("--no-built-in-rules"), counts(""));
}

#[test]
#[ignore = "needs ../shared/data"]
fn odd_atlas_results_and_scamper_files_are_read_whole() {
    for (path, services) in [
        ("atlas/odd/k-root-ping.jsonl", 1),
        ("atlas/odd/k-root-version-ipv6.jsonl", 1),
        ("scamper", 2),
    ] {
        let report = Scratch::new()
            .run(&format!("nodes --json {}", data(path)))
            .ok()
            .json();
        assert_eq!(
            (
                list(&report["services"]).len(),
                number(&report["damaged_records"])
            ),
            (services, 0.0),
            "{path}"
        );
        assert!(
            groups(&report["services"][0]).iter().all(String::is_empty),
            "{path} has no identifier"
        );
    }
    let sets = Scratch::new()
        .run(&format!(
            "nodes --json {}",
            data("atlas/odd/resultset.jsonl")
        ))
        .ok()
        .json();
    assert!(list(&sets["services"]).len() > 100 && sets["damaged_records"] == 0);
}

#[test]
#[ignore = "needs ../shared/data"]
fn chosen_probes_beat_random_ones_on_other_services() {
    let (chosen, random) = sets::held_out_choice(20);
    assert!(chosen > random, "{chosen} against {random}");
}

#[test]
#[ignore = "needs ../shared/data"]
fn the_root_zones_give_their_addresses_and_the_built_in_list() {
    let targets = |arguments: &str| Scratch::new().run(&format!("targets {arguments}")).ok();
    let (new, old) = (
        data("zones/root-2026.zone.gz"),
        data("zones/root-2021-signed.zone.gz"),
    );
    let rows = |family| {
        targets(&format!("--zone-file {new} {family}"))
            .out
            .lines()
            .count()
            - 1
    };
    assert_eq!((rows("-4"), rows("-6")), (4613, 4346));
    let signed = targets(&format!("--zone-file {old}"));
    assert!(
        signed.out.lines().count() == 1 + 6706 && !signed.err.contains("skipped"),
        "{}",
        signed.err
    );
    let sorted = |list: String| {
        list.lines()
            .map(str::to_owned)
            .collect::<std::collections::BTreeSet<_>>()
    };
    assert_eq!(
        sorted(targets(&format!(". --zone-file {new}")).out),
        sorted(targets("").out)
    );
}

#[test]
#[ignore = "needs ../shared/data"]
fn the_cctld_table_surveys_and_audits_as_known() {
    let table = data("tables/cctld-2026.csv");
    for rules in ["", "--no-built-in-rules"] {
        let survey = Scratch::new()
            .run(&format!("survey {table} --json {rules}"))
            .ok()
            .json();
        assert_eq!(
            each(&survey["services"], "verdict")
                .iter()
                .filter(|verdict| verdict.ends_with("anycast"))
                .count(),
            10
        );
        let denic = list(&survey["providers"])
            .iter()
            .find(|provider| texts(&provider["addresses"]).contains(&"194.0.0.53"));
        assert_eq!(
            texts(&denic.unwrap()["addresses"]),
            ["77.67.63.105", "194.0.0.53", "194.246.96.1"],
            "{rules}"
        );
        let findings = Scratch::new()
            .run(&format!("audit {table} --json {rules}"))
            .json()["findings"]
            .take();
        assert_eq!(each(&findings, "kind"), ["interception"]);
        assert_eq!(
            (
                texts(&findings[0]["vantage_points"]),
                list(&findings[0]["addresses"]).len()
            ),
            (vec!["1008554"], 10)
        );
    }
}

#[test]
#[ignore = "needs ../shared/data"]
fn real_results_pass_through_atlas_fetch_unchanged() {
    let results: Vec<serde_json::Value> = serde_json::from_str(
        &std::fs::read_to_string(data("atlas/e-root-2021/hostname-bind.json")).unwrap(),
    )
    .unwrap();
    let atlas = stand_in::Atlas::start();
    atlas
        .state()
        .results
        .extend([(10_313, results.clone()), (5013, Vec::new())]);
    atlas.state().faults.extend([
        ("10313/results", stand_in::Fault::CutOff),
        ("probes", stand_in::Fault::Status(503)),
    ]);
    let scratch = Scratch::new();
    let time = |result: &serde_json::Value| result["timestamp"].as_u64().unwrap();
    let first = results.iter().map(time).min().unwrap();
    let last = results.iter().map(time).max().unwrap();
    scratch
        .run(&format!(
            "atlas fetch e --start {first} --stop {} --api {} -o e.jsonl",
            last + 1,
            atlas.url
        ))
        .ok();
    let lines = |all: &[serde_json::Value]| {
        std::collections::BTreeSet::from_iter(all.iter().map(ToString::to_string))
    };
    assert!(lines(&scratch.records("e.jsonl")[..results.len()]) == lines(&results));
    assert_eq!(scratch.nodes("e.jsonl")["node_count"], 134);
}

#[test]
#[ignore = "needs ../shared/data"]
fn traceroutes_read_the_same_by_lines_as_in_an_array() {
    let scratch = Scratch::new();
    scratch.shell("zcat $PROJECT/../shared/data/atlas/f-root-2015/traceroute.jsonl.gz | sed '9000s/^/junk/' > lines; (echo [; sed 's/$/,/; /^junk/s/.*/junk/' lines; echo ]) > array").ok();
    let [lines, array] =
        ["lines", "array"].map(|file| scratch.run(&format!("nodes {file} --json")).ok());
    assert!(
        lines.out == array.out && lines.err.contains("lines:9000: not a JSON object"),
        "{}",
        lines.err
    );
}

#[test]
#[ignore = "needs ../shared/data"]
fn hardly_any_member_of_googles_nodes_is_ruled_out_by_its_rtt() {
    let share = sets::impossible_members_of_google();
    assert!(share < 0.03, "{share}");
}

#[test]
#[ignore = "needs ../shared/data"]
fn home_routers_make_no_nodes_of_b_root() {
    let service = Scratch::new().nodes(&format!("{} {}", sets::b_root(), sets::positions()));
    assert_eq!(each(&service["nodes"], "name"), ["lax", "mia"]);
}

#[test]
#[ignore = "needs ../shared/data"]
fn without_rules_the_bounds_hold_the_true_count_of_every_operator() {
    let operators = sets::operators();
    let is_outside =
        |one: &&sets::Operator| !(one.counts[0]..=one.counts[2]).contains(&one.true_nodes);
    let describe = |one: &sets::Operator| {
        format!(
            "{}: {} {:?} {}",
            one.name, one.true_nodes, one.counts, one.exact
        )
    };
    let outside = Vec::from_iter(operators.iter().filter(is_outside).map(describe));
    assert!(outside.is_empty(), "{outside:#?}");
    let exact = operators
        .iter()
        .filter(|one| one.counts[1] == one.true_nodes);
    assert!(exact.count() >= 20);
}

#[test]
#[ignore = "needs ../shared/data"]
fn the_upper_bound_by_rtts_holds_for_few_vantage_points_too() {
    for size in [20, 100, 1000] {
        let thinned = sets::by_thinned_rtts(size, 0.0);
        assert!(
            thinned.above_bounds <= 1 && thinned.repeats == 0,
            "{size}: {thinned:?}"
        );
    }
}

#[test]
#[ignore = "needs ../shared/data"]
fn rtts_show_more_nodes_than_igreedy_finds_and_wrong_positions_add_fewer() {
    let whole = sets::by_thinned_rtts(10_000, 0.0);
    assert!(
        whole.found > whole.by_igreedy[0] && whole.repeats == 0,
        "{whole:?}"
    );
    let noisy = sets::by_thinned_rtts(3000, 0.015);
    assert!(noisy.repeats < noisy.by_igreedy[1], "{noisy:?}");
}

#[test]
#[ignore = "needs ../shared/data"]
fn names_alone_place_the_root_servers_rightly_or_not_at_all() {
    for (flag, least_percent) in [("", 90), ("--no-built-in-rules", 75)] {
        let sets::Placed {
            listed,
            placed,
            right,
        } = sets::placed_roots(flag);
        assert!(
            100 * right >= least_percent * listed && 100 * right >= 97 * placed,
            "{flag}: {right} of {placed} of {listed}"
        );
    }
}
