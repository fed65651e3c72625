//! The guide's way from nothing to a first alert, in its practice lab.

use serde_json::Value;

use crate::support::*;

/// Runs a script in the practice lab, in which `until_true` waits for a command to succeed.
fn practise(scratch: &Scratch, script: &str) -> Outcome {
    let prelude = "set -euo pipefail; . $PROJECT/fixtures/lab/guide/registry.sh
        until_true() { for _ in $(seq 600); do \"$@\" && return; sleep 0.1; done; return 1; }\n";
    scratch.lab("empty", &format!("{prelude}{script}"))
}

const INIT: &str = "anyscope monitor monitor.toml --init shop.test --resolver 192.0.2.9";

#[test]
fn the_guides_commands_print_what_it_shows() {
    let guide = std::fs::read_to_string(project("docs/guide.md")).unwrap();
    let blocks = guide
        .split("```console lab\n")
        .skip(1)
        .map(|block| block.split("```").next().unwrap());
    let (commands, shown): (Vec<_>, Vec<_>) = blocks
        .flat_map(str::lines)
        .partition(|line| line.starts_with("$ "));
    // A finding makes a command fail.
    let script = String::from_iter(
        commands
            .iter()
            .map(|line| format!("{{ {}; }} 2>&1 || test $? = 1\n", &line[2..])),
    );
    let printed = practise(&Scratch::new(), &script).out;
    let without_numbers = |text: &str| text.replace(|c: char| c.is_ascii_digit() || c == ' ', "");
    let mut lines = printed.lines().map(without_numbers);
    for line in shown.iter().filter(|line| !["…", ""].contains(line)) {
        let start = without_numbers(line.trim_end_matches('…'));
        assert!(
            lines.any(|line| line.starts_with(&start)),
            "{line} in\n{printed}"
        );
    }
    assert!(commands.len() > 8);
}

#[test]
fn init_names_the_providers_replaces_nothing_and_writes_nothing_for_an_unknown_zone() {
    let scratch = Scratch::new();
    let script = format!(
        "{INIT}; echo '# mine' >> monitor.toml; {INIT} 2> again || true
        anyscope monitor other.toml --init none.test --resolver 192.0.2.9 2> unknown || true"
    );
    practise(&scratch, &script);
    assert_eq!(
        Vec::from_iter(scratch.read("monitor-servers.csv").lines().skip(1)),
        [
            "192.0.2.53,ns.alpha.test.,shop.test.,yes,alpha.test",
            "192.0.2.54,ns.beta.test.,shop.test.,yes,beta.test"
        ]
    );
    assert!(
        scratch.read("again").contains("exists already")
            && scratch.read("monitor.toml").ends_with("# mine\n")
    );
    assert!(
        scratch
            .read("unknown")
            .contains("no name server of none.test.")
    );
    assert!(!scratch.path("other.toml").exists() && !scratch.path("other-servers.csv").exists());
}

#[test]
fn every_query_of_the_dashboard_has_data_in_a_prometheus_that_scrapes_the_monitor() {
    let dashboard = std::fs::read_to_string(project("vantage/grafana-dashboard.json")).unwrap();
    let dashboard: Value = serde_json::from_str(&dashboard).unwrap();
    let targets = list(&dashboard["panels"])
        .iter()
        .flat_map(|panel| list(&panel["targets"]));
    let queries = Vec::from_iter(
        targets.map(|target| target["expr"].as_str().unwrap().replace("$watch", ".*")),
    );
    let scratch = Scratch::with("queries", queries.join("\n") + "\n");
    let scraping = "global: {scrape_interval: 1s}\nscrape_configs: [{job_name: a, static_configs: [{targets: ['127.0.0.1:9954']}]}]";
    scratch.write("prometheus.yml", scraping);
    practise(
        &scratch,
        &format!(
            r#"
        {INIT}; echo 'trust_anchor = "root.ds"' >> monitor.toml; sed -i 's/^every = .*/every = "2s"/' monitor.toml
        anyscope monitor monitor.toml --seconds 120 2> log &
        prometheus --config.file prometheus.yml --storage.tsdb.path tsdb --web.listen-address 127.0.0.1:9090 2> prometheus.log &
        has_data() {{ curl -sf 127.0.0.1:9090/api/v1/query --data-urlencode "query=$1" > reply && grep -q '"value"' reply; }}
        until_true has_data anyscope_node_serial
        while read -r query; do has_data "$query" || echo "$query"; done < queries > without-data
        promtool check rules $PROJECT/vantage/monitor-alerts.yml"#
        ),
    );
    assert_eq!(scratch.read("without-data"), "");
    assert!(queries.len() > 8);
}

#[test]
fn the_demo_has_no_fault_but_its_masquerade() {
    let scratch = Scratch::new();
    assert!(
        scratch
            .run("demo -o demo")
            .ok()
            .out
            .contains("just sent in a lab")
    );
    let report = scratch
        .run("audit demo/observations.jsonl --sites demo/truth.csv --json")
        .json();
    assert_eq!(each(&report["findings"], "kind"), ["masquerade"]);
}
