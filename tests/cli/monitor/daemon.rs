//! The monitor as a daemon, beside NSD, Prometheus and Alertmanager.

use std::collections::BTreeMap;

use serde_json::Value;

use super::{CONFIG, honest, outage};
use crate::support::network::{NOON, Network};
use crate::support::*;

const PRELUDE: &str = r#"
    . $PROJECT/fixtures/lab/catchment/bgp.sh
    ip link set lo up; touch alerts; python3 $PROJECT/fixtures/lab/monitor/webhook.py 2> webhook.log &
    start() { anyscope monitor monitor.toml --seconds 250 -o status.html 2>> log & monitor=$!; }
    has_runs() { [ "$(sqlite3 -cmd '.timeout 5000' state/history.sqlite 'SELECT count(*) FROM runs' 2> /dev/null || echo 0)" -ge $1 ]; }
"#;

/// Each alert as its status and kind. One that is repeated after a kill counts once.
fn alerts(scratch: &Scratch) -> Vec<String> {
    let mut alerts = scratch.records("alerts");
    alerts.dedup_by_key(|alert| (alert["id"].clone(), alert["status"].clone()));
    let describe = |alert: &Value| {
        format!(
            "{} {}",
            alert["status"].as_str().unwrap(),
            alert["kind"].as_str().unwrap()
        )
    };
    alerts.iter().map(describe).collect()
}

#[test]
fn a_fault_gives_one_alert_and_one_recovery_despite_kills_and_a_webhook_that_is_down() {
    let source = "source = 'probe'\ntargets = '127.0.0.53'\nzone = 'example'\nevery = '1s'\nflows = 2\ntimeout = '500ms'";
    let config = CONFIG.replace("source = 'folder'\nfolder = 'runs'", source);
    let scratch = Scratch::with(
        "monitor.toml",
        format!("webhook = 'http://127.0.0.1:9000/'\n{config}"),
    );
    let script = r#"
        on() { "${@:2}"; }
        mkdir ams; serve ams 127.0.0.53
        sed -i 's/^zone:/pattern:/; s/name: example/name: added/' ams/nsd.conf
        nsd-control -c ams/nsd.conf reconfig; nsd-control -c ams/nsd.conf addzone example added; sleep 1
        start; until_true has_runs 2; anyscope monitor monitor.toml --once 2> second.log || true
        RANDOM=53
        kill_ten_times() { for _ in $(seq 10); do sleep $((RANDOM % 2)).$((RANDOM % 100)); kill -9 $monitor; wait $monitor || true; start; done; }
        is_open() { anyscope monitor monitor.toml --status --json | grep -q '"lame"'; }
        is_over() { ! is_open; }
        touch down; nsd-control -c ams/nsd.conf delzone example
        kill_ten_times; until_true is_open; rm down; until_true grep -q firing alerts
        touch down; nsd-control -c ams/nsd.conf addzone example added
        kill_ten_times; until_true is_over; rm down; until_true grep -q resolved alerts; sleep 3
        kill $monitor; wait $monitor; sqlite3 state/history.sqlite 'PRAGMA integrity_check' > integrity"#;
    scratch.lab("empty", &format!("{PRELUDE}{script}"));
    assert_eq!(
        alerts(&scratch),
        ["firing lame", "resolved lame"],
        "{}",
        scratch.read("log")
    );
    assert!(scratch.read("second.log").contains("another anyscope"));
    assert_eq!(scratch.read("integrity"), "ok\n");
}

/// A folder that holds an honest run, and `outage` and `recovery` beside it.
fn with_runs(settings: &str) -> Scratch {
    let mut network = Network::new(3);
    let scratch = Scratch::with("monitor.toml", format!("{settings}\n{CONFIG}settle = 0"));
    scratch
        .write("runs/1", network.run(NOON, honest))
        .write("outage", network.run(NOON + 3600, outage))
        .write("recovery", network.run(NOON + 7200, honest));
    scratch
}

#[test]
fn a_full_disk_raises_an_alert_and_loses_no_history() {
    let scratch = with_runs("webhook = 'http://127.0.0.1:9000/'");
    let script = "
        mkdir state; mount -t tmpfs -o size=4m tmpfs state; start; until_true has_runs 1
        cat /dev/zero > state/filler 2> /dev/null || true; mv outage runs/2; until_true grep -q blind alerts
        curl -s 127.0.0.1:9954/ > page; rm state/filler; mv recovery runs/3; until_true has_runs 3
        until_true grep -q 'resolved: outage' alerts; until_true grep -q 'resolved: blind' alerts";
    scratch.lab("empty", &format!("{PRELUDE}{script}"));
    let mut alerts = alerts(&scratch);
    alerts.sort();
    assert_eq!(
        alerts,
        [
            "firing blind",
            "firing outage",
            "resolved blind",
            "resolved outage"
        ]
    );
    assert!(scratch.read("page").contains("runs cannot be stored"));
}

#[test]
fn prometheus_and_alertmanager_see_a_fault_start_and_end() {
    let scratch = with_runs("alertmanager = 'http://127.0.0.1:9093'");
    let prometheus = format!(
        "global: {{scrape_interval: 1s, evaluation_interval: 1s}}\nrule_files: ['{}']\n\
         scrape_configs: [{{job_name: anyscope, static_configs: [{{targets: ['127.0.0.1:9954']}}]}}]",
        project("vantage/monitor-alerts.yml")
    );
    scratch.write("prometheus.yml", prometheus);
    scratch.write(
        "alertmanager.yml",
        "route: {receiver: nobody}\nreceivers: [{name: nobody}]",
    );
    let script = r#"
        prometheus --config.file prometheus.yml --storage.tsdb.path tsdb --web.listen-address 127.0.0.1:9090 2> prometheus.log &
        prometheus-alertmanager --config.file alertmanager.yml --storage.path silences --web.listen-address 127.0.0.1:9093 --cluster.listen-address= 2> alertmanager.log &
        active() { curl -sf 127.0.0.1:9093/api/v2/alerts > active && grep -qE "$1" active; }
        ruled() { curl -sf 127.0.0.1:9090/api/v1/alerts > ruled && grep -q "$1" ruled; }
        start; mv outage runs/2; until_true active '"kind":"outage"'; until_true ruled AnycastOpenFinding
        curl -sf 127.0.0.1:9954/metrics | tee metrics | promtool check metrics
        curl -sf '127.0.0.1:9954/?period=1d' > page
        mv recovery runs/3; until_true active '^\[\]'; until_true grep -q 'No warning' status.html"#;
    scratch.lab("empty", &format!("{PRELUDE}{script}"));
    let metrics = scratch.read("metrics");
    for line in [
        r#"anyscope_node_reachability_ratio{watch="example",service="192.0.2.53",node="ams"} 0"#,
        r#"anyscope_node_answered_ratio{watch="example",service="192.0.2.53",node="ams",transport="udp"} 0"#,
        r#"anyscope_node_answered_ratio{watch="example",service="192.0.2.53",node="fra",transport="udp"} 1"#,
        r#"anyscope_service_info{watch="example",service="192.0.2.53",zone="example.",name="",provider=""} 1"#,
        r#"anyscope_node_serial{watch="example",service="192.0.2.53",node="fra"} 100"#,
        r#"anyscope_open_findings{watch="example",kind="outage",severity="critical"} 1"#,
    ] {
        assert!(
            metrics.lines().any(|own| own == line),
            "{line} in {metrics}"
        );
    }
    assert!(scratch.read("page").contains("outage at the node ams"));
}

#[test]
fn a_reload_ends_a_renamed_watchs_alert_and_a_wrong_file_changes_nothing() {
    let scratch = with_runs(
        "webhook = 'http://127.0.0.1:9000/'\nurl = 'https://status.example'\nheartbeat = 'http://127.0.0.1:9000/beat'",
    );
    let script = r#"
        start; until_true grep -q 'GET /beat' webhook.log; mv outage runs/2; until_true grep -q outage alerts
        printf '\nevry = 5' >> monitor.toml; kill -HUP $monitor; until_true grep -q 'not reloaded.*evry' alerts
        curl -sf 127.0.0.1:9954/ > page; rm runs/2
        sed -i "/evry/d; s/'example'/'renamed'/" monitor.toml; kill -HUP $monitor; until_true has_runs 3
        until_true grep -q 'unwatched: outage' alerts; until_true grep -q 'resolved: blind' alerts; kill $monitor; wait $monitor"#;
    scratch.lab("empty", &format!("{PRELUDE}{script}"));
    assert_eq!(alerts(&scratch).len(), 4, "{}", scratch.read("alerts"));
    let first = &scratch.records("alerts")[0];
    let id = first["id"].as_str().unwrap();
    assert_eq!(
        first["url"],
        format!("https://status.example/?finding={id}#{id}")
    );
    assert!(scratch.read("page").contains(&format!("id=\"{id}\"")));
}

#[test]
fn alerts_that_the_released_version_queued_are_sent_once_and_resolved() {
    let scratch = Scratch::new();
    let script = "
        cp -r $PROJECT/fixtures/formats/monitor-alerts/. .; mkdir runs; sed -i s/9093/9000/ monitor.toml
        until_true curl -sf 127.0.0.1:9000; anyscope monitor monitor.toml --once
        sed -i 's/\"w\"/\"other\"/' monitor.toml; anyscope monitor monitor.toml --once";
    scratch.lab("empty", &format!("{PRELUDE}{script}"));
    let (for_alertmanager, for_webhook): (Vec<_>, Vec<_>) = scratch
        .records("alerts")
        .into_iter()
        .partition(Value::is_array);
    assert_eq!(each(&for_webhook.into(), "status"), ["firing", "resolved"]);
    // The alert with the old labels has ended, and so has the one that took its place.
    let last_of_each: BTreeMap<_, _> = (for_alertmanager.iter().flat_map(list))
        .map(|alert| {
            (
                alert["labels"].to_string(),
                alert["endsAt"].as_str().unwrap(),
            )
        })
        .collect();
    let now = scratch.shell("date -u +%FT%TZ").out;
    assert!(
        last_of_each.len() == 2 && last_of_each.values().all(|end| **end <= *now),
        "{last_of_each:?}"
    );
}
